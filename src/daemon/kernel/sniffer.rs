//! A packet socket on one interface. It shows which flows the kernel is forwarding, and it sends
//! ARP probes and sees their answers.

use std::io;
use std::os::fd::AsRawFd;
use std::task::Context;

use nix::libc;
use nix::sys::socket::{self, LinkAddr, MsgFlags, SockaddrLike, sockopt};
use socket2::{Domain, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load};
use crate::routing::Addr;

const ARP_LEN: usize = 28;
const ARP_START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
/// The 802.11 voice class, so that a probe does not wait behind data.
const PROBE_PRIORITY: i32 = 6;

pub(crate) type Mac = [u8; 6];

pub(crate) enum Sighting {
    /// A neighbour asked for our link address, or answered our question.
    Arp {
        from: Addr,
        mac: Mac,
        is_reply: bool,
    },
    /// The kernel asked for this neighbour's link address.
    Asked(Addr),
    Sent {
        source: Addr,
        destination: Addr,
    },
    Received {
        source: Addr,
        destination: Addr,
        from: Option<Mac>,
    },
    /// A broadcast came from elsewhere with our own address as its source.
    Namesake(Option<Mac>),
}

/// What to look for, besides namesakes.
#[derive(Clone, Copy)]
pub(crate) struct Focus<'a> {
    pub own: Addr,
    pub sent: bool,
    pub received: bool,
    /// Whether whole packets are wanted too.
    pub copies: bool,
    /// The daemon's own traffic is no flow.
    pub control_ports: [u16; 2],
    /// Flows that are known to be busy, as source and destination.
    pub muted: &'a [(Addr, Addr)],
}

pub(crate) struct Sniffer {
    socket: Readable<Socket>,
    interface: u32,
}

impl Sniffer {
    pub fn open(interface: u32, focus: Focus<'_>) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        filter(focus).attach(&socket)?;
        socket::setsockopt(&socket, sockopt::Priority, &PROBE_PRIORITY)?;
        socket::bind(socket.as_raw_fd(), &link_address(interface, libc::ETH_P_ALL, [0; 6]))?;
        Ok(Self { socket: Readable::new(socket)?, interface })
    }

    pub fn refocus(&self, focus: Focus<'_>) -> io::Result<()> {
        filter(focus).attach(self.socket.get())
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.socket.is_ready(cx)
    }

    /// `None` when nothing is waiting; `Some(None)` for a frame that says nothing.
    pub fn next(&self) -> Option<Option<Sighting>> {
        let mut bytes = [0; ARP_LEN];
        let read = self
            .socket
            .read(|socket| Ok(socket::recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut bytes)?))?;
        Some(read.ok().and_then(|(length, link)| sighting(bytes.get(..length)?, link?)))
    }

    /// Asks `neighbour` for its link address: by unicast if that is known already.
    pub fn probe(&self, own: (Addr, Mac), neighbour: Addr, mac: Option<Mac>) -> io::Result<()> {
        let request = [
            &ARP_START[..],
            &[ARP_REQUEST],
            &own.1,
            &own.0.0.to_be_bytes(),
            &[0; 6],
            &neighbour.0.to_be_bytes(),
        ]
        .concat();
        let to = link_address(self.interface, libc::ETH_P_ARP, mac.unwrap_or([0xff; 6]));
        socket::sendto(self.socket.get().as_raw_fd(), &request, &to, MsgFlags::empty())?;
        Ok(())
    }
}

pub(crate) fn sighting(bytes: &[u8], link: LinkAddr) -> Option<Sighting> {
    let address =
        |offset: usize| Some(Addr(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?)));
    if i32::from(u16::from_be(link.protocol())) == libc::ETH_P_ARP {
        let (&operation, rest) = bytes.strip_prefix(&ARP_START)?.split_first()?;
        if link.pkttype() == libc::PACKET_OUTGOING {
            return address(24).filter(|_| operation == ARP_REQUEST).map(Sighting::Asked);
        }
        return Some(Sighting::Arp {
            from: address(14)?,
            mac: *rest.first_chunk()?,
            is_reply: operation == ARP_REPLY,
        });
    }
    let (source, destination, from) =
        (address(12)?, address(16)?, link.addr().filter(|_| link.halen() == 6));
    Some(match link.pkttype() {
        libc::PACKET_OUTGOING => Sighting::Sent { source, destination },
        libc::PACKET_HOST => Sighting::Received { source, destination, from },
        _ => Sighting::Namesake(from),
    })
}

fn filter(focus: Focus<'_>) -> Filter {
    let accept = || Filter::accept(ARP_LEN as u32);
    let only_if = |what, value| Filter::on(what).if_equal(value, accept()).then(Filter::reject());
    // The socket is not shown its own probes, so a request that leaves is the kernel's.
    let arp = Filter::on(Load::PacketType)
        .if_equal(libc::PACKET_OUTGOING.into(), only_if(Load::Byte(7), ARP_REQUEST.into()))
        .then(only_if(Load::Word(24), focus.own.0));
    let direction = |kind: u8, wanted| {
        Filter::default()
            .unless_equal(if wanted { kind.into() } else { u32::MAX }, Filter::reject())
    };
    Filter::on(Load::EtherType)
        .if_equal(libc::ETH_P_ARP as u32, if focus.sent { arp } else { Filter::reject() })
        .unless_equal(libc::ETH_P_IP as u32, Filter::reject())
        .load(Load::PacketType)
        .if_equal(libc::PACKET_BROADCAST.into(), only_if(Load::Word(12), focus.own.0))
        .unless_equal(
            if focus.sent { libc::PACKET_OUTGOING.into() } else { u32::MAX },
            direction(libc::PACKET_HOST, focus.received),
        )
        .then(quiet_flows(focus, 0))
        .then(accept())
}

/// Rejects the daemon's own traffic and busy flows, given where the IPv4 header starts.
pub(super) fn quiet_flows(focus: Focus<'_>, start: u32) -> Filter {
    let control = focus.control_ports.iter().fold(Filter::on(Load::Port(start)), |ports, &port| {
        ports.if_equal(port.into(), Filter::reject())
    });
    let flows = Filter::on(Load::Byte(start + 9)).if_equal(libc::IPPROTO_UDP as u32, control);
    focus.muted.iter().fold(flows, |flows, (source, destination)| {
        flows.load(Load::Word(start + 16)).if_equal(
            destination.0,
            Filter::on(Load::Word(start + 12)).if_equal(source.0, Filter::reject()),
        )
    })
}

#[allow(unsafe_code)]
pub(crate) fn link_address(interface: u32, ether_type: i32, mac: Mac) -> LinkAddr {
    let [a, b, c, d, e, f] = mac;
    let raw = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (ether_type as u16).to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 6,
        sll_addr: [a, b, c, d, e, f, 0, 0],
    };
    // SAFETY: nix has no safe way to make the address that bind and sendto need. `raw` is a whole sockaddr_ll.
    unsafe { LinkAddr::from_raw((&raw const raw).cast(), Some(size_of_val(&raw) as u32)) }
        .expect("the family is AF_PACKET")
}
