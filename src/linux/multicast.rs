//! Multicast packets on one interface: taking or copying them, and handing them to local programs.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::Context;

use ipnet::IpNet;
use nix::libc;
use nix::sys::socket::{self, LinkAddr, MsgFlags, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Protocol, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load, NETWORK_HEADER};
use super::capture::{ETHERNET_HEADER_LEN, OffloadHeader, finished_packet};
use super::flow_monitor::link_address;
use super::netlink::Netlink;
use super::raw::RawSender;
use super::tc::{Action, Filters, Slot};
use crate::node::arp::{BROADCAST, Mac};
use crate::node::host::Interface;
use crate::node::ip;
use crate::node::multicast::{Carried, LINK_PORTS};

/// A frame to this address never leaves: a tc filter turns it back into the interface's input.
pub(super) const DELIVERY_MAC: Mac = *b"\x06mcast";
/// IEEE 802's first EtherType for local use. A LAN's hellos are not IP, so that no firewall can make two
/// nodes forward.
const HELLO_TYPE: i32 = 0x88b5;
/// Room for the fragments of a few large datagrams. It is only taken when used.
const BUFFER_BYTES: usize = 1 << 20;

sockopt_impl!(
    /// Changes which frames the device lets through, for as long as the socket is open.
    Membership,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_ADD_MEMBERSHIP,
    libc::packet_mreq
);

/// `kind` is one that needs no address.
pub(super) fn add_membership(socket: &Socket, interface: u32, kind: i32) -> io::Result<()> {
    let (mr_ifindex, mr_type) = (interface as i32, kind as u16);
    let request = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
    Ok(socket::setsockopt(socket, Membership, &request)?)
}

/// Packet sockets that get a copy of the packets to some groups.
pub(crate) struct GroupCapture(Vec<Readable<Socket>>);

/// What a capture has read.
pub(crate) enum Captured<'a> {
    Packet(&'a [u8]),
    /// Several datagrams that the device was to cut apart.
    Segmented,
    /// The interface has gone down.
    Error,
}

impl GroupCapture {
    pub fn of_sent(link: &Interface, carried: &Carried) -> io::Result<Self> {
        let outgoing = Filter::on(Load::PacketType)
            .unless_equal(libc::PACKET_OUTGOING.into(), Filter::reject());
        let filter = outgoing.then(to_everyone(carried, link.is_ethernet));
        Ok(Self(vec![open(link.index, libc::ETH_P_ALL, filter)?]))
    }

    /// Being bound to IP, it comes after the ingress filters of tc and nftables. So it sees only what
    /// the host's programs may get, but also the groups that none of them has joined.
    pub fn of_lan(interface: u32, carried: &Carried) -> io::Result<Self> {
        let families = [(libc::ETH_P_IP, true), (libc::ETH_P_IPV6, false)].into_iter();
        let needed =
            families.filter(|it| carried.groups.iter().any(|net| net.addr().is_ipv4() == it.1));
        let open = |(family, _)| {
            let socket = open(interface, family, to_everyone(carried, true))?;
            add_membership(socket.get(), interface, libc::PACKET_MR_ALLMULTI)?;
            Ok(socket)
        };
        needed.map(open).collect::<io::Result<_>>().map(Self)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.0.iter().any(|socket| socket.is_ready(cx))
    }

    /// `None` when nothing is waiting.
    pub fn next<'a>(&self, buffer: &'a mut [u8]) -> Option<Captured<'a>> {
        let mut receive =
            |socket: &Socket| Ok(socket::recvfrom::<LinkAddr>(socket.as_raw_fd(), buffer)?);
        let read = self.0.iter().find_map(|socket| socket.read(&mut receive))?;
        let Ok((length, Some(link))) = read else { return Some(Captured::Error) };
        let link_header = if link.hatype() == libc::ARPHRD_ETHER { ETHERNET_HEADER_LEN } else { 0 };
        let packet = buffer.get_mut(..length).and_then(|read| finished_packet(read, link_header));
        Some(packet.map_or(Captured::Segmented, Captured::Packet))
    }
}

fn open(interface: u32, ether_type: i32, filter: Filter) -> io::Result<Readable<Socket>> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    filter.attach(&socket)?;
    socket::setsockopt(&socket, OffloadHeader, &true)?;
    // A container may refuse it, and only bursts suffer.
    let _ = socket::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
    socket::bind(socket.as_raw_fd(), &link_address(interface, ether_type, [0; 6]))?;
    Readable::new(socket)
}

/// Accepts what [`Carried::select`] does, and the same with a TTL of 0, which Linux would send on.
pub(super) fn to_everyone(carried: &Carried, is_ethernet: bool) -> Filter {
    let (accept, reject) = (|| Filter::accept(u32::MAX), Filter::reject);
    let of_family =
        |ether_type: i32, then| Filter::on(Load::EtherType).if_equal(ether_type as u32, then);
    let if_byte = |at, value: i32, then| Filter::on(Load::IpByte(at)).if_equal(value as u32, then);
    let to = |destination: IpNet, then: Filter| {
        let (ether_type, start, address, mask) = match destination {
            IpNet::V4(net) => {
                let wide = |address: std::net::Ipv4Addr| u128::from(address.to_bits()) << 96;
                (libc::ETH_P_IP, 16, wide(net.addr()), wide(net.netmask()))
            }
            IpNet::V6(net) => (libc::ETH_P_IPV6, 24, net.addr().to_bits(), net.netmask().to_bits()),
        };
        let word = |bits: u128, index: u32| (bits >> (96 - 32 * index)) as u32;
        let words = (0..4).filter(|&index| word(mask, index) != 0);
        let matches = words.fold(then, |then, index| {
            let masked = Filter::on(Load::IpWord(start + 4 * index)).and(word(mask, index));
            masked.if_equal(word(address, index), then)
        });
        of_family(ether_type, matches)
    };
    // 128 is an echo request.
    let icmpv6 = Filter::on(Load::IpByte(40)).unless_equal(128, reject());
    let ipv6 =
        if_byte(6, libc::IPPROTO_HOPOPTS, reject()).then(if_byte(6, libc::IPPROTO_ICMPV6, icmpv6));
    let broadcast = || {
        // Only the first fragment has a port.
        let first =
            Filter::on(Load::Port(NETWORK_HEADER)).reject_any_of(&LINK_PORTS.map(u32::from));
        let udp = Filter::on(Load::IpHalf(6)).and(0x1fff).if_equal(0, first).then(accept());
        if_byte(9, libc::IPPROTO_UDP, udp)
    };
    // Unicast leaves at once.
    let unicast = is_ethernet.then(|| Filter::on(Load::Byte(0)).and(1).if_equal(0, reject()));
    (unicast.into_iter())
        .chain([of_family(libc::ETH_P_IP, if_byte(9, libc::IPPROTO_IGMP, reject()))])
        .chain([of_family(libc::ETH_P_IPV6, ipv6)])
        .chain(carried.exceptions.iter().map(|&group| to(group.into(), reject())))
        .chain(carried.groups.iter().map(|&group| to(group, accept())))
        .chain(carried.broadcasts.iter().map(|&it| to(IpAddr::V4(it).into(), broadcast())))
        .chain([reject()])
        .collect()
}

/// The hellos by which the nodes on a LAN elect its forwarder.
pub(crate) struct LanHellos(Readable<Socket>);

impl LanHellos {
    pub fn open(interface: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
        socket::bind(socket.as_raw_fd(), &link_address(interface, HELLO_TYPE, [0; 6]))?;
        Readable::new(socket).map(Self)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.0.is_ready(cx)
    }

    pub fn next<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let receive = |it: &Socket| Ok(socket::recv(it.as_raw_fd(), buffer, MsgFlags::empty())?);
        let length = self.0.read(receive)?.ok()?;
        Some(&buffer[..length])
    }
}

pub(crate) fn send_lan_hello(raw: &RawSender, interface: u32, hello: &[u8]) -> io::Result<()> {
    raw.send_as(HELLO_TYPE, hello, BROADCAST, interface)
}

pub(crate) fn send_to_lan(raw: &RawSender, interface: u32, packet: &[u8]) -> io::Result<()> {
    let header = ip::header(packet).ok_or(io::ErrorKind::InvalidData)?;
    raw.send_frame(packet, group_mac(header.destination), interface)
}

/// The Ethernet address of a group (RFC 1112, 6.4 and RFC 2464, 7).
fn group_mac(group: IpAddr) -> Mac {
    match group {
        _ if !group.is_multicast() => crate::node::arp::BROADCAST,
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

/// Makes packets arrive on an interface, and can take the host's own away from it.
pub(crate) struct Delivery {
    interface: u32,
    filters: Filters,
    has_filter: bool,
    /// For IPv4 and IPv6, opened when first needed.
    raw: [Option<Socket>; 2],
}

impl Delivery {
    pub fn new(netlink: Rc<Netlink>, interface: u32) -> Self {
        let filters = Filters::new(netlink, interface, [Slot::DELIVERY, Slot::GROUPS_OUT]);
        Self { interface, filters, has_filter: false, raw: [None, None] }
    }

    /// Makes the filter if it is missing. Without it, packets arrive with a TTL of 0.
    pub fn install(&mut self, link: &Interface, is_wanted: bool) -> io::Result<()> {
        self.has_filter = false;
        if !is_wanted {
            self.filters.remove(Slot::DELIVERY);
            return Ok(());
        }
        link.mac.ok_or(io::Error::other("it has no Ethernet addresses"))?;
        let ours =
            Filter::if_frame_to(DELIVERY_MAC, Filter::accept(u32::MAX)).then(Filter::reject());
        self.filters.set(Slot::DELIVERY, &ours, Action::ReceiveOn(self.interface))?;
        self.has_filter = true;
        Ok(())
    }

    pub fn deliver(&mut self, raw: &RawSender, mut packet: Vec<u8>) -> io::Result<()> {
        if self.has_filter {
            return raw.send_frame(&packet, DELIVERY_MAC, self.interface);
        }
        let group = ip::header(&packet).ok_or(io::ErrorKind::InvalidData)?.destination;
        // The kernel gives such a packet to local members, and does not send it.
        ip::set_ttl(&mut packet, 0);
        let to = SocketAddr::new(group, 0);
        let socket = match &mut self.raw[usize::from(group.is_ipv6())] {
            Some(socket) => socket,
            none => {
                let whole = Some(Protocol::from(libc::IPPROTO_RAW));
                let socket = Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), whole)?;
                socket.bind_device_by_index_v4(self.interface.try_into().ok())?;
                // It would otherwise get a copy of every packet of its protocol.
                Filter::reject().attach(&socket)?;
                none.insert(socket)
            }
        };
        socket.send_to(&packet, &to.into()).map(drop)
    }

    /// What the host sends to these destinations goes to this TUN device, and no longer on the air.
    pub fn divert(&self, link: &Interface, wanted: Option<(&Carried, u32)>) -> io::Result<()> {
        let Some((carried, tun)) = wanted else {
            self.filters.remove(Slot::GROUPS_OUT);
            return Ok(());
        };
        let program = to_everyone(carried, link.is_ethernet);
        self.filters.set(Slot::GROUPS_OUT, &program, Action::SendOn(tun))
    }
}
