//! A packet socket that shows which hardware address each control datagram came from, as a UDP
//! socket cannot. It never wakes the daemon: the datagram itself does, and reaches this socket first.

use std::io;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, LinkAddr};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Socket, Type};

use super::bpf::{Filter, Load};
use super::flow_monitor::link_address;
use crate::node::arp::{Mac, is_unicast};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map};

/// An IPv4 header up to the end of its source address.
const SNAP_LEN: usize = 16;
/// Frames read at once, and senders kept until their datagrams are read.
const MAX_PENDING: usize = 256;

sockopt_impl!(
    /// Spares the kernel running the socket's filter on every frame that leaves.
    IgnoreOutgoing,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_IGNORE_OUTGOING,
    bool
);

pub(crate) struct Senders {
    socket: Socket,
    pending: Map<Addr, Mac>,
}

impl Senders {
    pub fn open(interface: u32, control_ports: [u16; 2]) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        filter(control_ports).attach(&socket)?;
        // Before Linux 4.20 the filter has to reject them.
        let _ = socket::setsockopt(&socket, IgnoreOutgoing, &true);
        socket::bind(socket.as_raw_fd(), &link_address(interface, libc::ETH_P_ALL, [0; 6]))?;
        Ok(Self { socket, pending: Map::default() })
    }

    /// The source of the latest frame from `sender`, if one has come since the last call for it.
    pub fn take(&mut self, sender: Addr) -> Option<Mac> {
        let mut header = [0; SNAP_LEN];
        for _ in 0..MAX_PENDING {
            let Ok((SNAP_LEN, Some(link))) =
                socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut header)
            else {
                break;
            };
            if self.pending.len() >= MAX_PENDING {
                self.pending.retain(|&address, _| address == sender);
            }
            let [.., a, b, c, d] = header;
            let mac = link.addr().filter(|&mac| is_unicast(mac));
            self.pending.extend(mac.map(|mac| (Addr(u32::from_be_bytes([a, b, c, d])), mac)));
        }
        self.pending.swap_remove(&sender)
    }
}

/// The tunnel's frames are left out: they are many, and a control datagram comes before them.
fn filter(control_ports: [u16; 2]) -> Filter {
    let id = wire::HEADER_LEN as u32 - 1;
    let tunnel = [WireId::TunnelData, WireId::TunnelAck].map(|id| id as u32);
    let own_port = Filter::on(Load::UdpPayloadByte(id)).reject_any_of(&tunnel);
    let accept = || Filter::accept(SNAP_LEN as u32);
    Filter::on(Load::PacketType)
        .reject_any_of(&[libc::PACKET_OUTGOING, libc::PACKET_OTHERHOST].map(u32::from))
        .load(Load::EtherType)
        .unless_equal(libc::ETH_P_IP as u32, Filter::reject())
        .load(Load::Byte(9))
        .unless_equal(libc::IPPROTO_UDP as u32, Filter::reject())
        .load(Load::Port(0))
        .if_equal(control_ports[0].into(), own_port.then(accept()))
        .if_equal(control_ports[1].into(), accept())
        .then(Filter::reject())
}
