//! What lies at the edges of a lab: uplinks to a mock internet, and clients.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use etherparse::Ethernet2Header;
use ipnet::Ipv4Net;

use super::Lab;
use super::folder::check_name;
use super::namespace::Namespace;
use super::wiring::Wiring;
use crate::linux::access::{AccessSocket, MAX_FRAME};
use crate::node::dhcp::{Kind, Message};
use crate::node::host::{DEFAULT_PREFIX, Interface};
use crate::node::name::DOMAIN;
use crate::node::pool::Pool;
use crate::routing::{Addr, millis, secs};

/// The name of the mock internet's host, and its address (RFC 5737).
const INTERNET: &str = "internet";
const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
/// Each uplink has a /30 of the range for benchmarks (RFC 2544), which counts as public.
const UPLINKS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const CABLE: &str = "eth0";
const ACCESS_POINT: &str = "ap0";

#[derive(Default)]
pub(super) struct Edges {
    internet: Option<Namespace>,
    pub clients: BTreeMap<String, Client>,
    /// Whether the cable of each node that has one is in.
    pub uplinks: BTreeMap<usize, bool>,
}

pub(super) struct Client {
    namespace: Namespace,
    /// The far end of its cable.
    port: String,
    pub node: usize,
    pub address: Option<Addr>,
}

/// A host that is no node.
pub(super) struct Edge<'a> {
    pub namespace: &'a Namespace,
    pub address: Option<Addr>,
    /// Its own `resolv.conf`.
    pub resolver: Option<PathBuf>,
}

impl Lab {
    pub(super) fn edge(&self, name: &str) -> Option<Edge<'_>> {
        if let Some(Client { namespace, address, .. }) = self.edges.clients.get(name) {
            return Some(Edge { namespace, address: *address, resolver: Some(self.resolver()) });
        }
        let namespace = self.edges.internet.as_ref().filter(|_| name == INTERNET)?;
        Some(Edge { namespace, address: Some(SERVER.into()), resolver: None })
    }

    fn resolver(&self) -> PathBuf {
        self.folder.path.join("resolv.conf")
    }

    /// Plugs a node's uplink in, or pulls it. The node keeps its address and route either way.
    pub(super) fn set_uplink(&mut self, node: usize, is_in: bool) -> Result<()> {
        let (name, port) = (&self.topology.names[node], format!("uplink{node}"));
        ensure!(is_in || self.edges.uplinks.contains_key(&node), "node {name} has no uplink");
        let internet = match &mut self.edges.internet {
            Some(internet) => internet,
            none => {
                let internet = Namespace::new()?;
                Wiring::of(&internet)?.add_address("lo", SERVER.into())?;
                none.insert(internet)
            }
        };
        let far = Wiring::of(internet)?;
        if !self.edges.uplinks.contains_key(&node) {
            let address = |end| Ipv4Addr::from_bits(UPLINKS.to_bits() + 4 * node as u32 + end);
            let near = Wiring::of(&self.nodes[node].namespace)?;
            near.add_cable(CABLE, &port, internet)?;
            far.add_address(&port, Ipv4Net::new(address(1), 30)?)?;
            near.add_address(CABLE, Ipv4Net::new(address(2), 30)?)?;
            near.set_up(CABLE, true)?;
            near.set_default_route(address(1))?;
        }
        far.set_up(&port, is_in)?;
        self.edges.uplinks.insert(node, is_in);
        Ok(())
    }

    /// Makes a client at a node's access point, or moves one there. Returns its address.
    pub(super) fn place_client(&mut self, name: &str, node: usize) -> Result<Addr> {
        check_name(name).map_err(anyhow::Error::msg).context("that is no name for a client")?;
        ensure!(self.node(name).is_err() && name != INTERNET, "the name {name} is taken");
        let here = &self.nodes[node].namespace;
        let wiring = Wiring::of(here)?;
        if wiring.link(ACCESS_POINT).is_err() {
            wiring.add_bridge(ACCESS_POINT, node)?;
        }
        if let Some(client) = self.edges.clients.get_mut(name) {
            let old = std::mem::replace(&mut client.node, node);
            Wiring::of(&self.nodes[old].namespace)?.move_to(&client.port, here)?;
        } else {
            let (namespace, port) =
                (Namespace::new()?, format!("client{}", self.edges.clients.len()));
            wiring.add_cable(&port, CABLE, &namespace)?;
            self.edges.clients.insert(name.into(), Client { namespace, port, node, address: None });
        }
        let (pool, resolver) = (Pool(DEFAULT_PREFIX), self.resolver());
        std::fs::write(resolver, format!("nameserver {}\nsearch {DOMAIN}\n", pool.router()))?;
        let client = self.edges.clients.get_mut(name).context("the client has gone")?;
        wiring.add_to_bridge(&client.port, ACCESS_POINT)?;
        let own = Wiring::of(&client.namespace)?;
        own.set_up(CABLE, true)?;
        let (link, old) = (own.link(CABLE)?, client.address);
        let address = client.namespace.visit(|| lease(&link, old))?;
        if client.address.replace(address) != Some(address) {
            link.addresses.iter().try_for_each(|&net| own.remove_address(CABLE, net))?;
            own.add_address(CABLE, Ipv4Net::new(address.into(), pool.0.prefix_len())?)?;
            own.set_default_route(pool.router().into())?;
        }
        Ok(address)
    }
}

/// Asks once, as a phone does when it has joined an access point. The lease is never renewed.
fn lease(link: &Interface, old: Option<Addr>) -> Result<Addr> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mac, began) = (link.mac.context("it has no hardware address")?, Instant::now());
    runtime.block_on(async {
        let (socket, mut buffer) = (AccessSocket::open(link.index)?, [0; MAX_FRAME]);
        let mut wanted = old;
        while began.elapsed() < secs(10) {
            let kind = if wanted.is_some() { Kind::Request } else { Kind::Discover };
            // The cable may have no carrier yet.
            _ = socket.send(&Message::new(kind, mac, wanted).request());
            tokio::time::sleep(millis(50)).await;
            while let Some(frame) = socket.next(&mut buffer) {
                let reply = frame.get(Ethernet2Header::LEN..).and_then(Message::decode);
                match reply.filter(|it| it.client == mac).map(|it| (it.kind, it.address)) {
                    Some((Kind::Ack, Some(address))) => return Ok(address),
                    Some((Kind::Offer | Kind::Nak, address)) => wanted = address,
                    _ => {}
                }
            }
        }
        bail!(
            "the client gets no address\nIts node's daemon needs `clients = [\"{ACCESS_POINT}\"]`, which \
             `manetd lab up --config FILE` gives to all."
        )
    })
}
