//! What `ip` would do to the cables, bridges and addresses of one namespace.

use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use nix::libc;

use super::namespace::Namespace;
use crate::linux::links;
use crate::linux::netlink::Netlink;
use crate::node::host::Interface;

pub(super) struct Wiring(Netlink);

fn named(name: &str, attributes: impl IntoIterator<Item = LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.extend([LinkAttribute::IfName(name.into())].into_iter().chain(attributes));
    link
}

fn in_namespace(namespace: &Namespace) -> LinkAttribute {
    LinkAttribute::NetNsFd(namespace.as_fd().as_raw_fd())
}

impl Wiring {
    pub fn of(namespace: &Namespace) -> Result<Self> {
        namespace.visit(|| Ok(Self(Netlink::open()?)))
    }

    pub fn link(&self, name: &str) -> Result<Interface> {
        let found = links::dump_links(&self.0)?.into_iter().find(|link| link.name == name);
        found.with_context(|| format!("there is no interface {name}"))
    }

    fn add(&self, link: &LinkMessage) -> std::io::Result<()> {
        self.0.request(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, link)
    }

    /// Both ends are down.
    pub fn add_cable(&self, near: &str, far: &str, to: &Namespace) -> Result<()> {
        let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(named(far, [in_namespace(to)]))));
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]);
        self.add(&named(near, [kind]))
            .with_context(|| format!("cannot make the veth device {near}"))
    }

    /// It gets a hardware address of its own, which would otherwise follow its ports'.
    pub fn add_bridge(&self, name: &str, node: usize) -> Result<()> {
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Bridge)]);
        let mac = [&[2, 0xa9][..], &(node as u32).to_be_bytes()].concat();
        let bridge = named(name, [kind, LinkAttribute::Address(mac)]);
        self.add(&bridge).with_context(|| format!("cannot make the bridge {name}"))?;
        self.set_up(name, true)
    }

    pub fn add_to_bridge(&self, port: &str, bridge: &str) -> Result<()> {
        let change = named(port, [LinkAttribute::Controller(self.link(bridge)?.index)]);
        self.0.request(libc::RTM_SETLINK, 0, &change)?;
        self.set_up(port, true)
    }

    pub fn move_to(&self, name: &str, namespace: &Namespace) -> Result<()> {
        Ok(self.0.request(libc::RTM_SETLINK, 0, &named(name, [in_namespace(namespace)]))?)
    }

    pub fn set_up(&self, name: &str, up: bool) -> Result<()> {
        Ok(links::set_up(&self.0, self.link(name)?.index, up)?)
    }

    pub fn add_address(&self, name: &str, net: Ipv4Net) -> Result<()> {
        Ok(links::add_address(&self.0, &self.link(name)?, net)?)
    }

    pub fn remove_address(&self, name: &str, net: Ipv4Net) -> Result<()> {
        Ok(links::remove_address(&self.0, &self.link(name)?, net)?)
    }

    pub fn set_default_route(&self, next_hop: Ipv4Addr) -> Result<()> {
        let mut route = RouteMessage::default();
        (route.header.address_family, route.header.table) =
            (AddressFamily::Inet, libc::RT_TABLE_MAIN);
        (route.header.protocol, route.header.kind) = (RouteProtocol::Static, RouteType::Unicast);
        route.attributes.push(RouteAttribute::Gateway(next_hop.into()));
        Ok(self.0.request(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &route)?)
    }
}
