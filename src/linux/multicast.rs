//! Multicast packets on one interface: capturing them, and handing them to local programs.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::Context;

use ipnet::IpNet;
use nix::libc;
use nix::sys::socket::{self, LinkAddr, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Protocol, Socket, Type};

use super::Readable;
use super::bpf::{Filter, Load};
use super::capture::{ETHERNET_HEADER_LEN, OffloadHeader, finished_packet};
use super::flow_monitor::link_address;
use super::netlink::Netlink;
use super::tc::{Action, Filters, Slot};
use crate::node::arp::Mac;
use crate::node::host::Interface;

/// A frame to this address never leaves: a tc filter turns it back into the interface's input.
pub(super) const DELIVERY_MAC: Mac = *b"\x06mcast";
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
    pub fn of_sent(interface: u32, groups: &[IpNet]) -> io::Result<Self> {
        let outgoing = Filter::on(Load::PacketType)
            .unless_equal(libc::PACKET_OUTGOING.into(), Filter::reject());
        Ok(Self(vec![open(interface, libc::ETH_P_ALL, outgoing.then(to_groups(groups)))?]))
    }

    /// Being bound to IP, it comes after the ingress filters of tc and nftables. So it sees only
    /// what the host's programs may get.
    pub fn of_received(interface: u32, groups: &[IpNet]) -> io::Result<Self> {
        let families = [(libc::ETH_P_IP, true), (libc::ETH_P_IPV6, false)].into_iter();
        let needed = families.filter(|&(_, v4)| groups.iter().any(|it| it.addr().is_ipv4() == v4));
        let filter = || {
            Filter::on(Load::PacketType)
                .if_equal(libc::PACKET_OTHERHOST.into(), Filter::reject())
                .then(Filter::if_frame_to(DELIVERY_MAC, Filter::reject()))
                .then(to_groups(groups))
        };
        needed
            .map(|(family, _)| open(interface, family, filter()))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Has the device take the groups that this host has not joined, too.
    pub fn take_all_groups(&self, interface: u32) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: interface as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.0
            .iter()
            .try_for_each(|socket| Ok(socket::setsockopt(socket.get(), Membership, &request)?))
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.0.iter().any(|socket| socket.is_ready(cx))
    }

    /// `None` when nothing is waiting. With `ask_kernel`, that is so even if the runtime has yet to
    /// notice a packet.
    pub fn next<'a>(&self, buffer: &'a mut [u8], ask_kernel: bool) -> Option<Captured<'a>> {
        let mut receive =
            |socket: &Socket| Ok(socket::recvfrom::<LinkAddr>(socket.as_raw_fd(), buffer)?);
        let read = self.0.iter().find_map(|socket| match socket.read(&mut receive) {
            None if ask_kernel => receive(socket.get()).ok().map(Ok),
            read => read,
        })?;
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

/// Accepts a packet to one of the groups, unless it is IGMP or has hop-by-hop options, as MLD has.
fn to_groups(groups: &[IpNet]) -> Filter {
    let of_family =
        |ether_type: i32, then| Filter::on(Load::EtherType).if_equal(ether_type as u32, then);
    let unless = |at, protocol: i32| {
        Filter::on(Load::IpByte(at)).if_equal(protocol as u32, Filter::reject())
    };
    let mut filter = of_family(libc::ETH_P_IP, unless(9, libc::IPPROTO_IGMP))
        .then(of_family(libc::ETH_P_IPV6, unless(6, libc::IPPROTO_HOPOPTS)));
    for group in groups {
        let (ether_type, start, address, mask) = match group {
            IpNet::V4(net) => {
                let wide = |address: std::net::Ipv4Addr| u128::from(address.to_bits()) << 96;
                (libc::ETH_P_IP, 16, wide(net.addr()), wide(net.netmask()))
            }
            IpNet::V6(net) => (libc::ETH_P_IPV6, 24, net.addr().to_bits(), net.netmask().to_bits()),
        };
        let word = |bits: u128, index: u32| (bits >> (96 - 32 * index)) as u32;
        let words = (0..4).filter(|&index| word(mask, index) != 0);
        let matches = words.fold(Filter::accept(u32::MAX), |then, index| {
            let masked = Filter::on(Load::IpWord(start + 4 * index)).and(word(mask, index));
            masked.if_equal(word(address, index), then)
        });
        filter = filter.then(of_family(ether_type, matches));
    }
    filter.then(Filter::reject())
}

/// The Ethernet address of a group (RFC 1112, 6.4 and RFC 2464, 7).
pub(crate) fn group_mac(group: IpAddr) -> Mac {
    match group {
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
        let filters = Filters::new(netlink, interface, [Slot::DELIVERY, Slot::POLICING]);
        Self { interface, filters, has_filter: false, raw: [None, None] }
    }

    /// Makes the filter if it is missing. Without it, [`Delivery::loop_back`] has to do.
    pub fn install(&mut self, link: &Interface) -> io::Result<()> {
        self.has_filter = false;
        link.mac.ok_or(io::Error::other("it has no Ethernet addresses"))?;
        let ours =
            Filter::if_frame_to(DELIVERY_MAC, Filter::accept(u32::MAX)).then(Filter::reject());
        self.filters.set(Slot::DELIVERY, &ours, Action::ReceiveOn(self.interface))?;
        self.has_filter = true;
        Ok(())
    }

    /// Where to send a frame so that it arrives here unchanged, if that works.
    pub fn mac(&self) -> Option<Mac> {
        self.has_filter.then_some(DELIVERY_MAC)
    }

    /// For a packet with a TTL of 0, which the kernel gives to local members and does not send.
    pub fn loop_back(&mut self, packet: &[u8], group: IpAddr) -> io::Result<()> {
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
        socket.send_to(packet, &to.into()).map(drop)
    }

    /// What the host sends to these groups goes to the TUN device, and no longer on the air.
    pub fn divert(&self, groups: &[IpNet], tun: Option<u32>) -> io::Result<()> {
        match tun.filter(|_| !groups.is_empty()) {
            Some(tun) => self.filters.set(Slot::POLICING, &to_groups(groups), Action::SendOn(tun)),
            None => {
                self.filters.remove(Slot::POLICING);
                Ok(())
            }
        }
    }
}
