//! The flow monitor: packet sockets on one interface that show which flows the kernel forwards.
//! They also send and receive the daemon's ARP.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::task::Context;

use nix::libc;
use nix::sys::socket::{self, LinkAddr, MsgFlags, SockaddrLike, sockopt};
use socket2::{Domain, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load};
use super::udp::CONTROL_PRIORITY;
use crate::node::arp::{self, Arp, Mac};
use crate::node::router::{FlowFilter, Seen};
use crate::routing::Addr;

/// mac80211 reads 256 + 6 as 802.11's voice class, and `pfifo_fast` reads the low bits as its first
/// band. Plain 6 would leave ARP in best effort on a radio.
const PROBE_PRIORITY: i32 = 256 + CONTROL_PRIORITY;
/// All of ARP, and an IPv4 header's addresses.
const SNAP_LEN: usize = arp::MARKED_LEN;
/// Of a broadcast from our own address, whose tag is checked.
const WHOLE_LEN: usize = 1500;
/// Odd and without a pattern (2³² over the golden ratio), so that similar flows get distinct hashes.
const HASH_FACTOR: u32 = 0x9e37_79b1;

pub(crate) struct FlowMonitor {
    socket: Readable<Socket>,
    /// Gets the probes that the daemon answers. Being bound to ARP it comes after the ingress filters
    /// of tc and nftables, so that a link which they cut does not seem to work.
    urgent: Readable<Socket>,
    interface: u32,
}

impl FlowMonitor {
    pub fn open(interface: u32, flow_filter: FlowFilter<'_>) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        attach_fitting(&socket, flow_filter, filter)?;
        // A priority above 6 is a privilege, which a sandbox may withhold.
        socket::setsockopt(&socket, sockopt::Priority, &PROBE_PRIORITY)
            .or_else(|_| socket::setsockopt(&socket, sockopt::Priority, &CONTROL_PRIORITY))?;
        socket::bind(socket.as_raw_fd(), &link_address(interface, libc::ETH_P_ALL, [0; 6]))?;
        let urgent = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        let for_us = Filter::on(Load::PacketType).reject_any_of(&[libc::PACKET_OTHERHOST.into()]);
        let accept = Filter::accept(SNAP_LEN as u32);
        for_us.then(if_urgent(accept)).then(Filter::reject()).attach(&urgent)?;
        socket::bind(urgent.as_raw_fd(), &link_address(interface, libc::ETH_P_ARP, [0; 6]))?;
        Ok(Self { socket: Readable::new(socket)?, urgent: Readable::new(urgent)?, interface })
    }

    pub fn set_filter(&self, flow_filter: FlowFilter<'_>) -> io::Result<()> {
        attach_fitting(self.socket.get(), flow_filter, filter)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.socket.is_ready(cx) || self.urgent.is_ready(cx)
    }

    /// `None` when nothing is waiting; `Some(None)` for a frame that says nothing.
    pub fn next(&self) -> Option<Option<Seen>> {
        let mut bytes = [0; WHOLE_LEN];
        let mut receive =
            |socket: &Socket| Ok(socket::recvfrom::<LinkAddr>(socket.as_raw_fd(), &mut bytes)?);
        let read = self.urgent.read(&mut receive).or_else(|| self.socket.read(&mut receive))?;
        Some(read.ok().and_then(|(length, link)| seen(bytes.get(..length)?, link?)))
    }

    /// It goes ahead of data.
    pub fn send_arp(&self, bytes: &[u8], to: Mac) -> io::Result<()> {
        let to = link_address(self.interface, libc::ETH_P_ARP, to);
        socket::sendto(self.socket.get().as_raw_fd(), bytes, &to, MsgFlags::empty())?;
        Ok(())
    }
}

impl AsFd for FlowMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.get().as_fd()
    }
}

pub(crate) fn seen(bytes: &[u8], link: LinkAddr) -> Option<Seen> {
    let address =
        |offset: usize| Some(Addr(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?)));
    if i32::from(u16::from_be(link.protocol())) == libc::ETH_P_ARP {
        let arp = Arp::decode(bytes)?;
        if link.pkttype() == libc::PACKET_OUTGOING {
            return (!arp.is_reply()).then_some(Seen::Asked(arp.target));
        }
        return Some(Seen::Arp(arp));
    }
    let (source, destination, from) =
        (address(12)?, address(16)?, link.addr().filter(|_| link.halen() == 6));
    Some(match link.pkttype() {
        libc::PACKET_OUTGOING => Seen::Sent { source, destination, protocol: bytes[9] },
        libc::PACKET_HOST => Seen::Received { source, destination, from },
        _ => Seen::DuplicateAddress { from, packet: bytes.to_vec() },
    })
}

fn filter(flow_filter: FlowFilter<'_>) -> Filter {
    let accept = || Filter::accept(SNAP_LEN as u32);
    let only_if = |what, value, length: usize| {
        Filter::on(what).if_equal(value, Filter::accept(length as u32)).then(Filter::reject())
    };
    // The socket is not shown its own probes, so a request that leaves is the kernel's.
    let asked = only_if(Load::Byte(arp::OPERATION_OFFSET), arp::REQUEST.into(), SNAP_LEN);
    let arp = if_urgent(Filter::reject())
        .load(Load::Byte(arp::OPERATION_OFFSET))
        .if_equal(arp::EXPERIMENTAL.into(), Filter::reject())
        .load(Load::PacketType)
        .if_equal(
            libc::PACKET_OUTGOING.into(),
            if flow_filter.sent { asked } else { Filter::reject() },
        )
        // The kernel may have asked in the name of another of our addresses (`arp_announce`).
        .if_equal(libc::PACKET_HOST.into(), accept())
        .unless_equal(libc::PACKET_BROADCAST.into(), Filter::reject())
        .load(Load::Word(arp::TARGET_OFFSET))
        .if_equal(flow_filter.own.0, accept())
        // An announcement's sender is also its target.
        .xor_word(arp::SENDER_OFFSET)
        .if_equal(0, accept())
        .then(Filter::reject());
    let direction = |kind: u8, wanted| {
        Filter::default()
            .unless_equal(if wanted { kind.into() } else { u32::MAX }, Filter::reject())
    };
    Filter::on(Load::EtherType)
        .if_equal(libc::ETH_P_ARP as u32, arp)
        .unless_equal(libc::ETH_P_IP as u32, Filter::reject())
        .load(Load::PacketType)
        .if_equal(
            libc::PACKET_BROADCAST.into(),
            only_if(Load::Word(12), flow_filter.own.0, WHOLE_LEN),
        )
        .unless_equal(
            if flow_filter.sent { libc::PACKET_OUTGOING.into() } else { u32::MAX },
            direction(libc::PACKET_HOST, flow_filter.received),
        )
        .then(quiet_flows(flow_filter, 0))
        .then(accept())
}

/// Runs `then` for an ARP packet that is an urgent probe.
fn if_urgent(then: Filter) -> Filter {
    let [a, b, c, d, ..] = arp::URGENT;
    let request = Filter::on(Load::Byte(arp::OPERATION_OFFSET)).if_equal(arp::REQUEST.into(), then);
    Filter::on(Load::Word(arp::TARGET_MAC_OFFSET))
        .if_equal(u32::from_be_bytes([a, b, c, d]), request)
}

/// Rejects the daemon's own traffic, multicast and busy flows, given where the IPv4 header starts.
pub(super) fn quiet_flows(flow_filter: FlowFilter<'_>, start: u32) -> Filter {
    let control =
        flow_filter.control_ports.iter().fold(Filter::on(Load::Port(start)), |ports, &port| {
            ports.if_equal(port.into(), Filter::reject())
        });
    let flows = Filter::if_multicast(Filter::reject())
        .load(Load::Byte(start + 9))
        .if_equal(libc::IPPROTO_UDP as u32, control);
    if flow_filter.muted.is_empty() {
        return flows;
    }
    // Comparing hashes takes one instruction a flow, which keeps the filter within `optmem_max`.
    let hash =
        |&(source, destination): &(Addr, Addr)| source.0.wrapping_mul(HASH_FACTOR) ^ destination.0;
    let hashes: Vec<_> = flow_filter.muted.iter().map(hash).collect();
    flows
        .load(Load::Word(start + 12))
        .times(HASH_FACTOR)
        .xor_word(start + 16)
        .reject_any_of(&hashes)
}

/// The old filter and the new must fit in `net.core.optmem_max` together. If they do not, fewer
/// flows are muted, which costs only the daemon's time.
pub(super) fn attach_fitting(
    socket: &Socket,
    mut flow_filter: FlowFilter<'_>,
    filter: impl Fn(FlowFilter<'_>) -> Filter,
) -> io::Result<()> {
    loop {
        match filter(flow_filter).attach(socket) {
            Err(error)
                if error.kind() == io::ErrorKind::OutOfMemory && !flow_filter.muted.is_empty() =>
            {
                flow_filter.muted = &flow_filter.muted[..flow_filter.muted.len() / 2];
            }
            outcome => return outcome,
        }
    }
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
