//! The flow monitor: packet sockets on one interface that show which flows the kernel forwards.
//! They also send and receive the daemon's ARP.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::task::Context;

use nix::libc;
use nix::sys::socket::{self, LinkAddr, MsgFlags, SockaddrLike, sockopt};
use socket2::{Domain, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load, NETWORK_HEADER};
use super::capture::Capture;
use super::udp::CONTROL_PRIORITY;
use crate::node::arp::{self, Arp, Kind, Mac};
use crate::node::router::{FlowFilter, Seen};
use crate::routing::Addr;

/// mac80211 reads 256 + 6 as 802.11's voice class, and `pfifo_fast` reads the low bits as its first
/// band. Plain 6 would leave ARP in best effort on a radio.
const PROBE_PRIORITY: i32 = 256 + CONTROL_PRIORITY;
/// A link header, and all of ARP or an IPv4 header's addresses.
const SNAP_LEN: u32 = 128;
const WHOLE: u32 = u32::MAX;
/// It gets no copies: it sends again by itself, about as soon as we could.
const TCP: u8 = libc::IPPROTO_TCP as u8;
/// Odd and without a pattern (2³² over the golden ratio), so that similar flows get distinct hashes.
const HASH_FACTOR: u32 = 0x9e37_79b1;

pub(crate) struct FlowMonitor {
    /// Gets the flows that are not muted, the kernel's ARP requests, and broadcasts from our address.
    capture: Capture,
    /// Being bound to ARP, it costs forwarded packets nothing. It also comes after the ingress filters
    /// of tc and nftables, so that a link which they cut does not seem to work.
    arp: Readable<Socket>,
    interface: u32,
    /// Whether what leaves is wanted whole.
    copies: bool,
}

impl FlowMonitor {
    pub fn open(interface: u32, flow_filter: FlowFilter<'_>) -> io::Result<Self> {
        let capture = Capture::open()?;
        attach_fitting(capture.socket.get(), flow_filter)?;
        let everything = link_address(interface, libc::ETH_P_ALL, [0; 6]);
        socket::bind(capture.socket.get().as_raw_fd(), &everything)?;
        let arp = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        arp_filter(flow_filter.own).attach(&arp)?;
        // A priority above 6 is a privilege, which a sandbox may withhold.
        socket::setsockopt(&arp, sockopt::Priority, &PROBE_PRIORITY)
            .or_else(|_| socket::setsockopt(&arp, sockopt::Priority, &CONTROL_PRIORITY))?;
        socket::bind(arp.as_raw_fd(), &link_address(interface, libc::ETH_P_ARP, [0; 6]))?;
        Ok(Self { capture, arp: Readable::new(arp)?, interface, copies: flow_filter.copies })
    }

    pub fn set_filter(&mut self, flow_filter: FlowFilter<'_>) -> io::Result<()> {
        self.copies = flow_filter.copies;
        attach_fitting(self.capture.socket.get(), flow_filter)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.capture.socket.is_ready(cx) || self.arp.is_ready(cx)
    }

    /// `None` when nothing is waiting. A frame may say nothing. A packet that has left may come with a
    /// copy, which can be sent again after a link break.
    pub fn next<'a>(&self, buffer: &'a mut [u8]) -> Option<(Option<Seen>, Option<&'a [u8]>)> {
        let receive = |socket: &Socket| Ok(socket::recvfrom(socket.as_raw_fd(), buffer)?);
        if let Some(read) = self.arp.read(receive) {
            let seen = read.ok().and_then(|(length, link)| seen(buffer.get(..length)?, link?));
            return Some((seen, None));
        }
        let Ok(frame) = self.capture.read(buffer)? else {
            return Some((None, None));
        };
        let seen = frame.link.and_then(|link| seen(frame.payload(buffer), link));
        let is_copied =
            self.copies && matches!(seen, Some(Seen::Sent { protocol, .. }) if protocol != TCP);
        Some((seen, is_copied.then(|| frame.packet(buffer)).flatten()))
    }

    /// It goes ahead of data.
    pub fn send_arp(&self, bytes: &[u8], to: Mac) -> io::Result<()> {
        let to = link_address(self.interface, libc::ETH_P_ARP, to);
        socket::sendto(self.arp.get().as_raw_fd(), bytes, &to, MsgFlags::empty())?;
        Ok(())
    }
}

impl AsFd for FlowMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.arp.get().as_fd()
    }
}

pub(crate) fn seen(bytes: &[u8], link: LinkAddr) -> Option<Seen> {
    let address =
        |offset: usize| Some(Addr(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?)));
    if i32::from(u16::from_be(link.protocol())) == libc::ETH_P_ARP {
        let arp = Arp::decode(bytes)?;
        if link.pkttype() == libc::PACKET_OUTGOING {
            return (arp.kind == Kind::KernelRequest).then_some(Seen::Asked(arp.target));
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

/// Accepts requests for our address, replies to us, and announcements.
fn arp_filter(own: Addr) -> Filter {
    let accept = || Filter::accept(arp::MARKED_LEN as u32);
    Filter::on(Load::Byte(arp::OPERATION_OFFSET))
        .if_equal(arp::EXPERIMENTAL.into(), Filter::reject())
        .load(Load::PacketType)
        // The kernel may have asked in the name of another of our addresses (`arp_announce`).
        .if_equal(libc::PACKET_HOST.into(), accept())
        .unless_equal(libc::PACKET_BROADCAST.into(), Filter::reject())
        .load(Load::Word(arp::TARGET_OFFSET))
        .if_equal(own.0, accept())
        // An announcement's sender is also its target.
        .xor_word(arp::SENDER_OFFSET)
        .if_equal(0, accept())
        .then(Filter::reject())
}

fn filter(flow_filter: FlowFilter<'_>) -> Filter {
    let only_if = |what, value, then: Filter| {
        Filter::on(what).unless_equal(value, Filter::reject()).then(then)
    };
    let wanted = |kind: u8, is_wanted| if is_wanted { kind.into() } else { u32::MAX };
    let sent = wanted(libc::PACKET_OUTGOING, flow_filter.sent);
    // Only the kernel's requests have a target hardware address of zeros.
    let request = only_if(Load::IpWord(arp::TARGET_MAC_OFFSET), 0, Filter::accept(SNAP_LEN));
    let asked = only_if(Load::IpByte(arp::OPERATION_OFFSET), arp::REQUEST.into(), request);
    // Whole, since its tag is checked.
    let duplicate = only_if(Load::IpWord(12), flow_filter.own.0, Filter::accept(WHOLE));
    let copy = Filter::on(Load::IpByte(9)).unless_equal(TCP.into(), Filter::accept(WHOLE));
    Filter::on(Load::EtherType)
        .if_equal(libc::ETH_P_ARP as u32, only_if(Load::PacketType, sent, asked))
        .unless_equal(libc::ETH_P_IP as u32, Filter::reject())
        .load(Load::PacketType)
        .if_equal(libc::PACKET_BROADCAST.into(), duplicate)
        .unless_equal(
            sent,
            Filter::default()
                .unless_equal(wanted(libc::PACKET_HOST, flow_filter.received), Filter::reject()),
        )
        .then(quiet_flows(flow_filter))
        .load(Load::PacketType)
        .if_equal(wanted(libc::PACKET_OUTGOING, flow_filter.copies), copy)
        .then(Filter::accept(SNAP_LEN))
}

/// Rejects busy flows, multicast and the daemon's own traffic. Most packets are of busy flows, so
/// those come first.
fn quiet_flows(flow_filter: FlowFilter<'_>) -> Filter {
    // Comparing hashes takes one instruction a flow, which keeps the filter within `optmem_max`.
    let hash =
        |&(source, destination): &(Addr, Addr)| source.0.wrapping_mul(HASH_FACTOR) ^ destination.0;
    let hashes: Vec<_> = flow_filter.muted.iter().map(hash).collect();
    let ports = flow_filter.control_ports.map(u32::from);
    let control = Filter::on(Load::Port(NETWORK_HEADER)).reject_any_of(&ports);
    Filter::on(Load::IpWord(12))
        .times(HASH_FACTOR)
        .xor(Load::IpWord(16))
        .reject_any_of(&hashes)
        .then(Filter::if_multicast(Filter::reject()))
        .load(Load::IpByte(9))
        .if_equal(libc::IPPROTO_UDP as u32, control)
}

/// The old filter and the new must fit in `net.core.optmem_max` together. If they do not, fewer
/// flows are muted, which costs only the daemon's time.
fn attach_fitting(socket: &Socket, mut flow_filter: FlowFilter<'_>) -> io::Result<()> {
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
