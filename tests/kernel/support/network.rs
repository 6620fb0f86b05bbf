//! What `ip` would do to a host's interfaces, addresses and routes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use netlink_packet_core::{Emitable, NLM_F_CREATE, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use nix::libc;

use super::Host;
use super::netlink::{Batch, Netlink};

/// The protocol number of the daemon's routes.
pub const OURS: u8 = 77;
/// From here on, tables have copies of the routes for what is forwarded.
const BARRIER_TABLES: u32 = 0xf000_0000;
/// What NetworkManager gives a route through Wi-Fi.
const WIFI_METRIC: u32 = 600;

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub prefix: IpNet,
    pub gateway: Option<Ipv4Addr>,
    pub interface: u32,
    pub table: u32,
    pub metric: u32,
}

impl Host {
    fn netlink(&self) -> Netlink {
        self.visit(Netlink::open).unwrap()
    }

    #[track_caller]
    fn request(&self, kind: u16, flags: u16, message: &impl Emitable) {
        self.netlink().request(kind, flags, message).unwrap();
    }

    pub fn interface(&self, name: &str) -> Option<u32> {
        self.visit(|| nix::net::if_::if_nametoindex(name)).ok()
    }

    /// A new pair of interfaces, both called `name`, down and without addresses.
    pub fn add_veth(&self, name: &str, other: &Self) {
        let (mut near, mut far) = (named(name), named(name));
        far.attributes.push(LinkAttribute::NetNsFd(other.namespace.as_raw_fd()));
        let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far)));
        near.attributes.push(LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]));
        self.request(libc::RTM_NEWLINK, NLM_F_CREATE, &near);
    }

    /// The same, ready for use.
    pub fn wire(&self, name: &str, own: &str, other: &Self, theirs: &str) {
        self.add_veth(name, other);
        for (host, address) in [(self, own), (other, theirs)] {
            host.add_address(name, address);
            host.set_up(name, true);
        }
    }

    pub fn delete_interface(&self, name: &str) {
        self.request(libc::RTM_DELLINK, 0, &named(name));
    }

    pub fn set_up(&self, name: &str, up: bool) {
        let mut link = named(name);
        link.header.change_mask = LinkFlags::Up;
        link.header.flags.set(LinkFlags::Up, up);
        self.request(libc::RTM_SETLINK, 0, &link);
    }

    pub fn set_mtu(&self, name: &str, mtu: u32) {
        let mut link = named(name);
        link.attributes.push(LinkAttribute::Mtu(mtu));
        self.request(libc::RTM_SETLINK, 0, &link);
    }

    pub fn set_mac(&self, name: &str, mac: [u8; 6]) {
        let mut link = named(name);
        link.attributes.push(LinkAttribute::Address(mac.into()));
        self.request(libc::RTM_SETLINK, 0, &link);
    }

    /// What a TAP device tells `ethtool`, in Mb/s.
    #[allow(unsafe_code)]
    pub fn set_speed(&self, name: &str, speed: u16) {
        const ETHTOOL_SSET: u32 = 2;
        let socket = self.visit(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
        // `struct ethtool_cmd`.
        let mut settings = [0u8; 44];
        settings[..4].copy_from_slice(&ETHTOOL_SSET.to_ne_bytes());
        settings[12..14].copy_from_slice(&speed.to_ne_bytes());
        let mut request = libc::ifreq {
            ifr_name: std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0) as _),
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: settings.as_mut_ptr().cast() },
        };
        // SAFETY: the request reads `request`, and the 44 bytes that it points to.
        let status =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        assert_eq!(status, 0, "{}", std::io::Error::last_os_error());
    }

    pub fn add_address(&self, name: &str, address: &str) {
        self.request(libc::RTM_NEWADDR, NLM_F_CREATE, &self.address_message(name, address));
    }

    pub fn remove_address(&self, name: &str, address: &str) {
        self.request(libc::RTM_DELADDR, 0, &self.address_message(name, address));
    }

    fn address_message(&self, name: &str, address: &str) -> AddressMessage {
        let (net, mut message) = (address.parse::<IpNet>().unwrap(), AddressMessage::default());
        message.header.family = family(net);
        message.header.prefix_len = net.prefix_len();
        message.header.index = self.interface(name).unwrap();
        message.attributes.push(AddressAttribute::Local(net.addr()));
        message
    }

    pub fn add_route(&self, prefix: &str, gateway: &str) {
        let mut route = static_route(prefix.parse().unwrap(), RouteType::Unicast);
        route.attributes.push(RouteAttribute::Priority(WIFI_METRIC));
        route.attributes.push(RouteAttribute::Gateway(gateway.parse::<IpAddr>().unwrap().into()));
        self.request(libc::RTM_NEWROUTE, NLM_F_CREATE, &route);
    }

    /// As many routes as a full table's worth of another daemon's.
    pub fn add_blackholes(&self, count: u32) {
        let (netlink, first) = (self.netlink(), Ipv4Addr::new(198, 18, 0, 0).to_bits());
        for addresses in Vec::from_iter(first..first + count).chunks(500) {
            let mut batch = Batch::default();
            for &address in addresses {
                let prefix = IpAddr::from(Ipv4Addr::from_bits(address)).into();
                let route = static_route(prefix, RouteType::BlackHole);
                batch.push(libc::RTM_NEWROUTE, NLM_F_CREATE, &route);
            }
            assert!(netlink.execute(&batch).unwrap().is_empty());
        }
    }

    /// Deletes the daemon's routes.
    pub fn flush_routes(&self) {
        for route in self.routes(OURS) {
            let mut message = static_route(route.prefix, RouteType::Unspec);
            (message.header.protocol, message.header.scope) = (OURS.into(), RouteScope::NoWhere);
            self.request(libc::RTM_DELROUTE, 0, &message);
        }
    }

    /// The kernel's unicast routes with this protocol number, in order of their prefixes.
    pub fn routes(&self, protocol: u8) -> Vec<Route> {
        let (netlink, mut routes) = (self.netlink(), Vec::new());
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut query = RouteMessage::default();
            (query.header.address_family, query.header.protocol) = (family, protocol.into());
            query.header.table = 0;
            let note = |payload: &[u8]| routes.extend(describe(payload, protocol));
            netlink.dump(libc::RTM_GETROUTE, &query, note).unwrap();
        }
        routes.retain(|route| !route.prefix.addr().is_multicast() && route.table < BARRIER_TABLES);
        routes.sort_by_key(|route| route.prefix);
        routes
    }

    /// The daemon's route to exactly this prefix or host.
    pub fn route(&self, to: impl ToString) -> Option<Route> {
        let to = to.to_string();
        let prefix = to.parse().unwrap_or_else(|_| IpNet::from(to.parse::<IpAddr>().unwrap()));
        self.routes(OURS).into_iter().find(|route| route.prefix == prefix)
    }

    /// The daemon's policy rules of both families.
    pub fn rules(&self) -> String {
        let all = ["ip -4 -d rule", "ip -6 -d rule"].map(|list| self.tool(list)).concat();
        all.split_inclusive('\n').filter(|rule| rule.contains(&format!("proto {OURS}"))).collect()
    }

    pub fn next_hop(&self, to: Ipv4Addr) -> Option<Ipv4Addr> {
        self.route(to)?.gateway
    }

    /// From now on, notes the prefix of every IPv4 route that is deleted. Calling the result lists them.
    pub fn watch_deletions(&self) -> impl Fn() -> Vec<IpNet> + use<> {
        let open = || netlink_sys::Socket::new(netlink_sys::protocols::NETLINK_ROUTE);
        let mut socket = self.visit(open).unwrap();
        socket.bind_auto().unwrap();
        socket.add_membership(libc::RTNLGRP_IPV4_ROUTE).unwrap();
        socket.set_non_blocking(true).unwrap();
        move || {
            let mut deleted = Vec::new();
            while let Ok((datagram, _)) = socket.recv_from_full() {
                let messages = super::netlink::messages(&datagram);
                let deletions = messages.filter(|each| each.message_type() == libc::RTM_DELROUTE);
                deleted.extend(deletions.filter_map(|each| describe(each.payload(), OURS)));
            }
            deleted.retain(|route| route.table < BARRIER_TABLES);
            deleted.into_iter().map(|route| route.prefix).collect()
        }
    }
}

fn named(name: &str) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.into()));
    link
}

fn family(net: IpNet) -> AddressFamily {
    if net.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn static_route(prefix: IpNet, kind: RouteType) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = family(prefix);
    route.header.destination_prefix_length = prefix.prefix_len();
    route.header.table = libc::RT_TABLE_MAIN;
    (route.header.protocol, route.header.kind) = (RouteProtocol::Static, kind);
    route.attributes.push(RouteAttribute::Destination(prefix.addr().into()));
    route
}

fn describe(payload: &[u8], protocol: u8) -> Option<Route> {
    let RouteMessage { header, attributes, .. } = RouteMessage::parse(payload).unwrap();
    let mut address = match header.address_family {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    let (mut gateway, mut interface, mut table, mut metric) = (None, 0, 0, 0);
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(to)) => address = to.into(),
            RouteAttribute::Destination(RouteAddress::Inet6(to)) => address = to.into(),
            RouteAttribute::Gateway(RouteAddress::Inet(via)) => gateway = Some(via),
            RouteAttribute::Oif(index) => interface = index,
            RouteAttribute::Table(number) => table = number,
            RouteAttribute::Priority(number) => metric = number,
            _ => {}
        }
    }
    let prefix = IpNet::new(address, header.destination_prefix_length).unwrap();
    let is_cached = header.flags.contains(netlink_packet_route::route::RouteFlags::Cloned);
    let route = Route { prefix, gateway, interface, table, metric };
    (u8::from(header.protocol) == protocol && !is_cached).then_some(route)
}
