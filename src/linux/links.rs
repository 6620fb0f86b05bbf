//! The host's interfaces and their IPv4 addresses.

use std::io;
use std::net::IpAddr;

use ipnet::Ipv4Net;
use netlink_packet_core::{
    NLM_F_CREATE, NLM_F_EXCL, NlasIterator, Parseable, parse_string, parse_u32,
};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};
use nix::libc;

use super::attributes::{Attributes, Request};
use super::netlink::Netlink;
use super::sysctl;
use crate::node::host::Interface;

const LINK_HEADER_LEN: usize = 16;
const TUNNELS: [&str; 11] = [
    "wireguard",
    "amneziawg",
    "tun",
    "ovpn",
    "ovpn-dco",
    "xfrm",
    "vti",
    "vti6",
    "ipip",
    "gre",
    "sit",
];

pub(crate) fn dump_links(netlink: &Netlink) -> io::Result<Vec<Interface>> {
    let (mut links, mut masters) = (Vec::new(), Vec::new());
    netlink.dump(libc::RTM_GETLINK, &LinkHeader::default(), |payload| {
        let Some(link) = link(payload) else { return };
        masters.extend(master(payload).map(|master| (links.len(), master)));
        links.push(link);
    })?;
    for (port, (kind, index)) in masters {
        let name = links.iter().find(|link| link.index == index).map(|link| link.name.clone());
        links[port].master = name.map(|name| (kind, name));
    }
    let mut query = AddressMessage::default();
    query.header.family = AddressFamily::Inet;
    netlink.dump(libc::RTM_GETADDR, &query, |payload| {
        let Ok(message) = AddressMessage::parse(payload) else { return };
        let Some(link) = links.iter_mut().find(|link| link.index == message.header.index) else {
            return;
        };
        for attribute in &message.attributes {
            if let AddressAttribute::Local(IpAddr::V4(address)) = attribute {
                let net = Ipv4Net::new(*address, message.header.prefix_len).ok();
                link.addresses.extend(net);
                if !message.header.flags.contains(AddressHeaderFlags::Permanent) {
                    link.leases.extend(net);
                }
            }
        }
    })?;
    Ok(links)
}

/// Reads a few attributes of the dozens, so that one from a newer kernel cannot hide an interface.
fn link(payload: &[u8]) -> Option<Interface> {
    let header = LinkHeader::parse(payload).ok()?;
    let is_ethernet = header.link_layer_type == LinkLayerType::Ether;
    let uses_arp = is_ethernet && !header.flags.contains(LinkFlags::Noarp);
    let (up, carrier) =
        (header.flags.contains(LinkFlags::Up), header.flags.contains(LinkFlags::LowerUp));
    let mut link =
        Interface { index: header.index, up, carrier, is_ethernet, ..Interface::default() };
    for attribute in NlasIterator::new(payload.get(LINK_HEADER_LEN..)?).flatten() {
        match attribute.kind() {
            libc::IFLA_IFNAME => link.name = parse_string(attribute.value()).ok()?,
            libc::IFLA_MTU => link.mtu = parse_u32(attribute.value()).ok()? as usize,
            libc::IFLA_ADDRESS if uses_arp => link.mac = attribute.value().try_into().ok(),
            libc::IFLA_PERM_ADDRESS => link.permanent_mac = attribute.value().try_into().ok(),
            libc::IFLA_LINKINFO if !uses_arp => {
                let kind = Attributes::after(0, attribute.value()).text(libc::IFLA_INFO_KIND);
                link.is_tunnel = kind.is_some_and(|kind| TUNNELS.contains(&kind));
            }
            _ => {}
        }
    }
    Some(link)
}

/// Its kind and its index. A VRF leaves the frames to the interface.
fn master(payload: &[u8]) -> Option<(String, u32)> {
    let attributes = Attributes::after(LINK_HEADER_LEN, payload);
    let kind = attributes.nested(libc::IFLA_LINKINFO)?.bytes(libc::IFLA_INFO_SLAVE_KIND)?;
    Some((
        parse_string(kind).ok().filter(|kind| kind != "vrf")?,
        attributes.u32(libc::IFLA_MASTER)?,
    ))
}

pub(crate) fn set_up(netlink: &Netlink, index: u32, up: bool) -> io::Result<()> {
    let flags = if up { LinkFlags::Up } else { LinkFlags::empty() };
    let header = LinkHeader { index, flags, change_mask: LinkFlags::Up, ..LinkHeader::default() };
    netlink.request(libc::RTM_SETLINK, 0, &header)
}

pub(crate) fn set_mtu(netlink: &Netlink, index: u32, mtu: usize) -> io::Result<()> {
    let header = [0, index, 0, 0].map(u32::to_ne_bytes);
    let request =
        Request::new(header.as_flattened()).with(libc::IFLA_MTU, &(mtu as u32).to_ne_bytes());
    netlink.request(libc::RTM_SETLINK, 0, &request)
}

pub(crate) fn add_address(netlink: &Netlink, link: &Interface, net: Ipv4Net) -> io::Result<()> {
    let mut request = address_request(link, net);
    if net.prefix_len() < 31 {
        request = request.with(libc::IFA_BROADCAST, &net.broadcast().octets());
    }
    netlink.request(libc::RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL, &request)
}

/// Spares the subnet's later addresses, which Linux by default removes with the first.
pub(crate) fn remove_address(netlink: &Netlink, link: &Interface, net: Ipv4Net) -> io::Result<()> {
    let key = format!("net/ipv4/conf/{}/promote_secondaries", link.name);
    let raised = sysctl::read(&key) == Some(0) && sysctl::write(&key, 1).is_ok();
    let outcome = netlink.request(libc::RTM_DELADDR, 0, &address_request(link, net));
    if raised {
        sysctl::write(&key, 0)?;
    }
    outcome
}

/// `struct ifaddrmsg`, and the address.
fn address_request(link: &Interface, net: Ipv4Net) -> Request {
    let header = [[libc::AF_INET as u8, net.prefix_len(), 0, 0], link.index.to_ne_bytes()];
    let octets = net.addr().octets();
    Request::new(header.as_flattened())
        .with(libc::IFA_LOCAL, &octets)
        .with(libc::IFA_ADDRESS, &octets)
}
