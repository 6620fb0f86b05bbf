//! Dumps the host's interfaces and their IPv4 addresses.

use std::io;
use std::net::IpAddr;

use ipnet::Ipv4Net;
use netlink_packet_core::{NlasIterator, Parseable, parse_string, parse_u32};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};
use nix::libc;

use super::netlink::Netlink;

const LINK_HEADER_LEN: usize = 16;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Link {
    pub index: u32,
    pub name: String,
    pub up: bool,
    pub carrier: bool,
    pub mtu: usize,
    /// `None` unless it is Ethernet or Wi-Fi, and uses ARP.
    pub mac: Option<[u8; 6]>,
    pub addresses: Vec<Ipv4Net>,
}

pub(crate) fn dump_links(netlink: &Netlink) -> io::Result<Vec<Link>> {
    let mut links = Vec::new();
    netlink
        .dump(libc::RTM_GETLINK, &LinkHeader::default(), |payload| links.extend(link(payload)))?;
    let mut query = AddressMessage::default();
    query.header.family = AddressFamily::Inet;
    netlink.dump(libc::RTM_GETADDR, &query, |payload| {
        let Ok(message) = AddressMessage::parse(payload) else { return };
        let Some(link) = links.iter_mut().find(|link| link.index == message.header.index) else {
            return;
        };
        for attribute in &message.attributes {
            if let AddressAttribute::Local(IpAddr::V4(address)) = attribute {
                link.addresses.extend(Ipv4Net::new(*address, message.header.prefix_len));
            }
        }
    })?;
    Ok(links)
}

/// Reads three attributes of the dozens, so that one from a newer kernel cannot hide an interface.
fn link(payload: &[u8]) -> Option<Link> {
    let header = LinkHeader::parse(payload).ok()?;
    let uses_arp =
        header.link_layer_type == LinkLayerType::Ether && !header.flags.contains(LinkFlags::Noarp);
    let (up, carrier) =
        (header.flags.contains(LinkFlags::Up), header.flags.contains(LinkFlags::LowerUp));
    let mut link = Link { index: header.index, up, carrier, ..Link::default() };
    for attribute in NlasIterator::new(payload.get(LINK_HEADER_LEN..)?).flatten() {
        match attribute.kind() {
            libc::IFLA_IFNAME => link.name = parse_string(attribute.value()).ok()?,
            libc::IFLA_MTU => link.mtu = parse_u32(attribute.value()).ok()? as usize,
            libc::IFLA_ADDRESS if uses_arp => link.mac = attribute.value().try_into().ok(),
            _ => {}
        }
    }
    Some(link)
}
