//! One node's settings, and as much of a kernel as it needs: interfaces, routes and rules.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use ipnet::{IpNet, Ipv4Net};

use crate::node::arp::Mac;
use crate::node::diagnosis::Diagnosis;
use crate::node::entropy::Entropy;
use crate::node::events::Event;
use crate::node::history::Change;
use crate::node::host::{Interface, MAIN_TABLE, Placement, RouteKey, Rule, Target};
use crate::node::multicast::Groups;
use crate::node::networks::{Networks, Setup};
use crate::node::plan::{Plan, Scope};
use crate::node::reach::barrier::Barrier;
use crate::node::router::{NEXT_HOP, Node, Surroundings};
use crate::node::services::announcements::Health;
use crate::node::services::sessions::Keys;
use crate::node::settings::{Relay, Settings};
use crate::protocols::{Choice, Forwarding};
use crate::routing::link::Medium;
use crate::routing::{Addr, Fix, Map, Position, Profile, Set, Time};

pub(super) const AIR: u32 = 1;
pub(super) const CABLE: u32 = 2;
const TUN: u32 = 3;
pub(super) const LAN: u32 = 9;
pub(super) const ACCESS_POINT: u32 = 4;

/// The first fields are the owner's to change, through [`super::Mesh::change`].
pub(super) struct Host {
    pub address: Addr,
    pub aliases: Vec<Addr>,
    pub name: String,
    pub choice: Choice,
    pub keys: Option<Keys>,
    pub announce: Vec<IpNet>,
    pub has_cable: bool,
    pub serves_clients: bool,
    pub uplink: Health,
    pub priority: u8,
    pub relay: Relay,
    pub can_move: bool,
    pub mtu: usize,
    pub multicast_route: bool,
    pub place: Position,
    /// A byte of its hardware addresses.
    pub card: u8,
    /// Its hardware addresses follow from it.
    pub serial: usize,
    pub node: Option<Node>,
    pub events: Vec<Event>,
    /// What the node has given to each interface's programs, or to the LAN.
    pub multicast: Vec<(u32, Vec<u8>)>,
    pub diagnosis: Diagnosis,
    /// What it has logged, in all its lives.
    pub log: Vec<Change>,
    /// What it has sent to its clients.
    pub client_frames: Vec<Vec<u8>>,
    pub routes: Map<RouteKey, Target>,
    pub rules: Set<Rule>,
    /// The neighbours that the kernel's ARP has found on each interface. It never asks again by itself.
    pub resolved: Map<(u32, Addr), Mac>,
    /// The earliest deadline on the agenda.
    pub armed: Option<Time>,
}

/// Where the kernel sends a packet.
#[derive(Debug, PartialEq)]
pub(super) enum Hop {
    /// To a program, a LAN or the uplink.
    Here,
    Node,
    Neighbour(u32, Addr),
}

fn name_of(interface: u32) -> &'static str {
    if interface == AIR { "wlan0" } else { "eth0" }
}

impl Host {
    pub fn new(index: usize) -> Self {
        Self {
            address: Addr::of_node(index),
            aliases: Vec::new(),
            name: format!("pi{index}"),
            choice: Choice::default(),
            keys: None,
            announce: Vec::new(),
            has_cable: false,
            serves_clients: false,
            uplink: Health::Good,
            priority: 0,
            relay: Relay::Always,
            can_move: false,
            mtu: 1500,
            multicast_route: false,
            place: Position::from_metres(100.0 * index as f64, 0.0),
            card: 0,
            node: None,
            events: Vec::new(),
            multicast: Vec::new(),
            diagnosis: Diagnosis::default(),
            log: Vec::new(),
            client_frames: Vec::new(),
            routes: Map::default(),
            rules: Set::default(),
            resolved: Map::default(),
            armed: None,
            serial: index,
        }
    }

    pub fn mac(&self, interface: u32) -> Mac {
        [2, 0, self.card, interface as u8, (self.serial >> 8) as u8, self.serial as u8]
    }

    /// Starts the node or reloads it, as the daemon does.
    pub fn apply(&mut self, now: Time, seed: u64) {
        let addresses = [self.address].into_iter().chain(self.aliases.iter().copied());
        let link = |index| Interface {
            index,
            name: name_of(index).into(),
            up: true,
            carrier: true,
            mtu: self.mtu,
            mac: Some(self.mac(index)),
            addresses: addresses.clone().map(|it| Ipv4Net::new_assert(it.into(), 16)).collect(),
            ..Interface::default()
        };
        let links =
            Vec::from_iter(self.has_cable.then_some(CABLE).into_iter().chain([AIR]).map(link));
        let scope = Scope {
            interfaces: links.iter().map(|it| it.name.clone()).collect(),
            prefix: vec![],
            clients: vec!["ap0".into()],
        };
        let access_point = Interface {
            name: "ap0".into(),
            up: self.serves_clients,
            addresses: vec![],
            ..link(ACCESS_POINT)
        };
        let plan = Plan::new(&scope, &[&links[..], &[access_point]].concat(), None);
        let tunnel = self.keys.as_ref().filter(|it| it.encrypts).map(|_| Forwarding::Tunnel);
        let choice =
            Choice { forwarding: tunnel.or(self.choice.forwarding), ..self.choice.clone() };
        let settings = Rc::new(Settings {
            protocol: choice.select(Profile::Field).unwrap(),
            choice,
            scope,
            keys: self.keys.clone(),
            relay: self.relay,
            gateway: false,
            gateway_priority: self.priority,
            announce: self.announce.clone(),
            accept: vec![IpNet::default(), "::/0".parse().unwrap()],
            placement: Placement { table: MAIN_TABLE, metric: 1, protocol: 77 },
            has_own_metric: false,
            groups: Groups::new(&[], self.multicast_route).unwrap(),
        });
        // The host has no routes of its own, so it is taken to reach what it announces.
        let setup = Setup { announce: Vec::new(), ..settings.setup(&plan) };
        let new = || Node::new(self.address, settings.clone(), Entropy::seeded(seed));
        let node = self.node.get_or_insert_with(new);
        node.set_position(now, Some(Fix::moving(self.place, 0.0, 0.0)));
        node.configure(now, settings, plan);
        let medium = |index| Medium::Wired { mbit_s: Some(if index == AIR { 50.0 } else { 1e3 }) };
        node.set_interfaces(now, links.into_iter().map(|link| (link.clone(), medium(link.index))));
        node.set_uplink(now, self.uplink);
        let surroundings = Surroundings {
            networks: Networks::new(&Default::default(), setup),
            barrier: Barrier { first_priority: Some(2000), ..Barrier::default() },
            name: self.name.parse().unwrap(),
            tun: Some(TUN),
            can_move: self.can_move,
            ..Surroundings::default()
        };
        node.resume(now, surroundings);
    }

    /// As after a power cut.
    pub fn clear(&mut self) {
        (self.node, self.routes, self.rules, self.resolved, self.armed) = Default::default();
        self.diagnosis = Diagnosis::default();
    }

    pub fn review(&mut self, now: Time) {
        self.log.extend(self.diagnosis.review(now, self.node.as_mut(), Vec::new()));
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.aliases.iter().chain([&self.address]).any(|&own| address == Ipv4Addr::from(own))
    }

    /// `entrance` is `None` for the host's own packets.
    pub fn look_up(&self, entrance: Option<u32>, from: IpAddr, to: IpAddr) -> Option<Hop> {
        if self.is_own(to) {
            return Some(Hop::Here);
        }
        // Each of the host's own packets is the first of its connection.
        let from = if self.is_own(from) { Ipv4Addr::UNSPECIFIED.into() } else { from };
        let mut rules = Vec::from_iter(self.rules.iter().filter(|rule| {
            rule.interface
                == entrance.map_or(if from.is_unspecified() { "lo" } else { "ap0" }, name_of)
                && rule.icmp_type.is_none()
                && rule.from.contains(&from)
                && rule.to.contains(&to)
        }));
        rules.sort_by_key(|rule| rule.priority);
        let tables = rules.iter().map(|rule| (rule.table, rule.suppress));
        tables.chain([(MAIN_TABLE, None)]).find_map(|(table, suppress)| {
            let (length, hop) = self.longest_match(table, to)?;
            suppress.is_none_or(|most| length > most).then_some(hop)
        })
    }

    /// Of equals, the host's own route to what it announces wins.
    fn longest_match(&self, table: u32, to: IpAddr) -> Option<(u8, Hop)> {
        let routes = self.routes.iter().filter(|(key, _)| key.table.unwrap_or(MAIN_TABLE) == table);
        let ours = routes.map(|(key, target)| match target.gateway.filter(|&it| it != NEXT_HOP) {
            Some(neighbour) => (key.prefix, Hop::Neighbour(target.interface, neighbour.into())),
            None if target.interface == ACCESS_POINT => (key.prefix, Hop::Here),
            None => (key.prefix, Hop::Node),
        });
        let own = self.announce.iter().filter(|_| table == MAIN_TABLE).map(|&it| (it, Hop::Here));
        let matching = ours.chain(own).filter(|(prefix, _)| prefix.contains(&to));
        matching.map(|(prefix, hop)| (prefix.prefix_len(), hop)).max_by_key(|&(length, _)| length)
    }

    /// How often it has sent, counted, dropped or rejected this kind of thing.
    pub fn count(&self, name: &str) -> usize {
        let is_meant = |event: &&Event| match **event {
            Event::Sent(kind, _)
            | Event::Count(kind)
            | Event::Dropped(kind)
            | Event::Rejected { kind, .. } => kind == name,
            _ => false,
        };
        self.events.iter().filter(is_meant).count()
    }
}
