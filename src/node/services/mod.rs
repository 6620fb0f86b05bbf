//! What the nodes of a mesh do for each other besides routing. It works alike with every protocol.
//!
//! Each service is a state machine of its own. [`Services`] joins them to each other and to the
//! stack, which is kept apart so that a simulation without services pays nothing for them.

mod addresses;
pub(crate) mod announcements;
pub(crate) mod clients;
mod echo;
mod flood;
mod leases;
mod names;
mod owners;
pub(crate) mod prefixes;
pub(crate) mod sessions;
pub(crate) mod topology;
pub(crate) mod transit;

use std::borrow::Cow;
use std::collections::VecDeque;
use std::time::Duration;

use addresses::Addresses;
use announcements::{Announcements, Health};
use clients::Clients;
use echo::Echo;
use flood::{Budget, Flood};
use ipnet::Ipv4Net;
use names::Names;
use prefixes::Prefixes;
use sessions::{Endpoints, Keys, SEAL_LEN, Sessions, Verdict};
use topology::{Report, Sender, Topology};
use transit::Transit;

use super::entropy::Entropy;
use super::events::{Event, kind};
use super::mismatch::{Mismatch, Mismatches};
use super::name::Name;
use super::policy::Policy;
use crate::routing::link::LinkInfo;
use crate::routing::relays::Header;
use crate::routing::stack::Stack;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, Position, Rejection, Set, Time, earliest, secs};

/// After this much silence a node counts as isolated, and probes its address again with the next
/// neighbour.
const ISOLATED_AFTER: Duration = secs(60);

pub(crate) struct Services {
    address: Addr,
    entropy: Entropy,
    policy: Policy,
    /// See [`Policy::sources`].
    sources: [Vec<Ipv4Net>; 2],
    /// The least of the interfaces'.
    mtu: u16,
    pub uplink: Health,
    /// This node is a gateway, and yet sends its own packets to another.
    pub gives_way: bool,
    /// Whether another node offers a default route.
    pub has_other_gateway: bool,
    echo: Echo,
    pub position: Option<Position>,
    /// Whether anyone listens to [`Event::Change`].
    pub explains: bool,
    /// False if the host cannot hold source-specific routes.
    pub grants_routes: bool,
    /// The protocol's, which may outlive it for a while.
    pub next_hops: Map<Addr, Addr>,
    last_heard: Option<Time>,
    is_duplicate: bool,
    budget: Budget,
    pub sessions: Option<Sessions>,
    pub mismatches: Mismatches,
    pub announcements: Announcements,
    pub addresses: Addresses,
    pub names: Names,
    pub clients: Clients,
    pub prefixes: Prefixes,
    pub transit: Transit,
    pub topology: Topology,
    outputs: VecDeque<Output>,
}

pub(crate) enum Output {
    /// For [`wire::PORT`] of one neighbour or of all. It has yet to be sealed.
    Send {
        kind: &'static str,
        to: Option<Addr>,
        datagram: Vec<u8>,
    },
    Event(Event),
}

/// What is left of a datagram once its key has been checked.
pub(crate) enum Opened<'a> {
    Genuine(Cow<'a, [u8]>),
    /// It has been seen before, perhaps on another interface.
    Replayed,
    /// Keep it [`sessions::Waiting`].
    Unproven,
    /// What waits of this sender's may be received again.
    Proven,
    /// It was refused, or was part of a handshake.
    Nothing,
}

impl Services {
    pub fn new(address: Addr, entropy: Entropy) -> Self {
        Self {
            address,
            policy: Policy::default(),
            sources: Default::default(),
            mtu: 0,
            uplink: Health::Good,
            gives_way: false,
            has_other_gateway: false,
            echo: Echo::default(),
            position: None,
            explains: false,
            grants_routes: true,
            next_hops: Map::default(),
            last_heard: None,
            is_duplicate: false,
            budget: Budget::default(),
            sessions: None,
            mismatches: Mismatches::default(),
            announcements: Announcements::new(address, entropy.rng()),
            addresses: Addresses::new(address, entropy.rng()),
            names: Names::new(address, entropy.rng()),
            prefixes: Prefixes::default(),
            transit: Transit::new(address),
            topology: Topology::new(address, entropy.rng()),
            clients: Clients::new(address, entropy.rng()),
            outputs: VecDeque::new(),
            entropy,
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Takes up the settings and the host's state, and chooses the prefixes' owners anew.
    pub fn follow(&mut self, now: Time, policy: Policy, name: Name, mtu: u16) {
        (self.sources, self.policy, self.mtu) = (policy.sources(), policy, mtu);
        if std::mem::replace(&mut self.names.own, name) != self.names.own {
            self.addresses.name_changed(now);
        }
        self.announce(now);
        self.choose_owners(now);
    }

    #[cfg(feature = "daemon")]
    pub fn set_mtu(&mut self, now: Time, mtu: u16) {
        self.mtu = mtu;
        self.announce(now);
    }

    /// True if the neighbours should be greeted, since they may now be able to read this node.
    pub fn set_keys(&mut self, keys: Option<&Keys>) -> bool {
        let had = self.sessions.as_ref().map(Sessions::keys);
        let is_new = keys.is_some() && had != keys;
        match (&mut self.sessions, keys.cloned()) {
            (Some(sessions), Some(keys)) => sessions.set_keys(keys),
            (sessions, keys) => {
                *sessions = keys.map(|keys| Sessions::new(self.address, keys, self.entropy.clone()))
            }
        }
        is_new
    }

    /// There may be new neighbours, as when an interface has come up.
    pub fn greet(&mut self, now: Time) {
        if let Some(greeting) = self.sessions.as_mut().map(|sessions| sessions.greeting(now)) {
            self.send(kind::CHALLENGE, None, greeting);
        }
    }

    /// What sealing adds to a datagram.
    pub fn seal_len(&self) -> usize {
        if self.sessions.is_some() { SEAL_LEN } else { 0 }
    }

    /// Seals the datagram that begins at `start`, if there is a key.
    pub fn seal(
        &mut self,
        now: Time,
        to: Option<Addr>,
        port: u16,
        bytes: &mut Vec<u8>,
        start: usize,
    ) {
        if let Some(sessions) = &mut self.sessions {
            sessions.seal(now, to, port, bytes, start);
        }
    }

    /// Every datagram from a neighbour comes here first, the protocol's too.
    pub fn open<'a>(&mut self, now: Time, ends: Endpoints, datagram: &'a [u8]) -> Opened<'a> {
        let verdict = match (wire::parse(datagram), &mut self.sessions) {
            (Err(Rejection::OtherVersion(it)), _) => Verdict::Mismatch(Mismatch::Version(it)),
            (_, Some(sessions)) => sessions.open(now, ends, datagram),
            (Ok((WireId::Sealed, _)), None) => Verdict::Mismatch(Mismatch::HasKey),
            (_, None) => Verdict::Genuine(datagram.into()),
        };
        match verdict {
            Verdict::Genuine(payload) => {
                // AODV's and OLSR's messages are the same in every version.
                if ends.port == wire::PORT || self.sessions.is_some() {
                    self.mismatches.forget(ends.from);
                }
                if self.last_heard.replace(now).is_none_or(|last| now - last > ISOLATED_AFTER) {
                    self.addresses.first_neighbour_heard(now);
                    self.clients.claim_soon(now, |_| true);
                    self.announcements.announce_soon(now);
                }
                return Opened::Genuine(payload);
            }
            Verdict::Replayed => return Opened::Replayed,
            Verdict::Mismatch(mismatch) => {
                self.mismatches.heard(now, ends.from, mismatch);
                self.tell(Event::mismatch(ends.from, mismatch));
            }
            Verdict::Early => self.tell(Event::Count("before_handshake")),
            Verdict::Unproven => return Opened::Unproven,
            Verdict::Handshake { is_over: true } => {
                self.mismatches.forget(ends.from);
                return Opened::Proven;
            }
            Verdict::Handshake { is_over: false } => {}
        }
        Opened::Nothing
    }

    /// Takes the body of an opened datagram for [`wire::PORT`]. False if `id` is no service's.
    pub fn receive(
        &mut self,
        now: Time,
        stack: &mut Stack,
        ends: Endpoints,
        id: WireId,
        body: &[u8],
    ) -> bool {
        let from = ends.from;
        let is_flood = self.floods().iter().any(|(_, flood)| flood.id == id);
        if is_flood || id == WireId::Names {
            self.budget.heard(now, stack.relays(now), body.len());
        }
        let body = match if is_flood { stack.flood_heard(now, from, body) } else { Ok(body) } {
            Ok(body) => body,
            Err(why) => {
                self.tell(Event::rejected(from, why));
                return true;
            }
        };
        let outcome = match id {
            WireId::Announcements => self.read_announcements(now, stack, from, body),
            WireId::Echo => self.echo.receive(now, from, body).map(|reply| {
                reply.into_iter().for_each(|reply| self.send(kind::PROBE, Some(from), reply))
            }),
            WireId::Addresses => {
                let news =
                    self.addresses.receive(now, from, body, stack.relays(now), &mut self.names);
                news.map(|news| _ = news.then(|| self.greet_newcomer(now)))
            }
            WireId::Clients => self.read_claims(now, from, body),
            WireId::Names => self.names.receive(now, body),
            WireId::Topology => {
                let (cost, is_lossy) = stack.hop_cost(now, from);
                self.topology.receive(now, Sender { address: from, cost, is_lossy }, body)
            }
            WireId::Transit if ends.to.is_some() => self.read_requests(now, stack, from, body),
            WireId::Transit => Err(Rejection::Malformed),
            _ => return false,
        };
        outcome.unwrap_or_else(|why| self.tell(Event::rejected(from, why)));
        true
    }

    pub fn route_changed(&mut self, now: Time, destination: Addr, next_hop: Option<Addr>) {
        if let Some(next_hop) = next_hop {
            self.names.want(now, destination);
            self.clients.remove(destination);
            self.next_hops.insert(destination, next_hop);
        } else {
            self.next_hops.swap_remove(&destination);
        }
        self.transit.route_changed(now, destination);
    }

    /// Counts in the names that a look at the topology has brought.
    pub fn address_of(&mut self, now: Time, name: &str) -> Option<Addr> {
        for report in self.topology.reports() {
            if self.names.get(now, report.address).is_none() {
                self.names.learn(now, report.address, report.name.clone());
            }
        }
        self.names.address_of(now, name)
    }

    /// What other nodes have reported of their links so far. Asks them again if that is due.
    pub fn look(&mut self, now: Time, target: Option<Addr>) -> Vec<Report> {
        if let Some(query) = self.topology.look(now, target) {
            self.send(kind::TOPOLOGY, None, query);
        }
        self.topology.reports().cloned().collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.announcements.deadline(),
            self.addresses.deadline(),
            self.names.deadline(),
            self.clients.deadline(),
            self.prefixes.deadline(),
            self.transit.deadline(),
            self.topology.deadline(),
            self.sessions.as_ref().and_then(Sessions::deadline),
        ])
    }

    /// Does what is due, short of [`Services::update`]. `complete` adds to this node's
    /// report what only the whole node knows, given the query's target.
    pub fn tick(
        &mut self,
        now: Time,
        stack: &mut Stack,
        complete: &dyn Fn(&mut Report, Option<Addr>),
    ) {
        if self.clients.is_due(now) {
            self.choose_clients_gateways(now);
            self.clients.tick(now);
        }
        self.announcements.tick(now);
        self.addresses.tick(now, &mut self.names);
        self.broadcast(now, stack);
        if let Some(it) = self.sessions.as_mut().and_then(|it| it.tick(now, stack.max_message)) {
            self.send(kind::CHALLENGE, None, it);
        }
        self.note_duplicate(now);
        // The stack has a table of next hops only where the kernel forwards.
        let next_hop = |target| {
            let mut routes = stack.routes(now).into_iter();
            routes.find(|route| route.active && route.destination == target)?.next_hop
        };
        let describe = |target: Option<Addr>, heard: &Set<Addr>| {
            let present = |link: &LinkInfo| {
                topology::Link::present(link, !heard.contains(&link.info.address))
            };
            let mut report = Report {
                name: self.names.own.clone(),
                position: self.position,
                keys: self.sessions.as_ref().map_or(Vec::new(), |it| it.keys().fingerprints()),
                route: target.and_then(|target| Some((target, next_hop(target)?))),
                links: stack.neighbours(now).iter().filter_map(present).collect(),
                ..Report::of(self.address)
            };
            complete(&mut report, target);
            report
        };
        for (to, datagram) in self.topology.tick(now, stack.max_message, &describe) {
            self.send(kind::TOPOLOGY, to, datagram);
        }
    }

    pub fn set_leaf(&mut self, is_leaf: bool) {
        self.floods().into_iter().for_each(|(_, flood)| flood.is_leaf = is_leaf);
    }

    /// Every service's flood, and what the counters call its datagrams.
    fn floods(&mut self) -> [(&'static str, &mut Flood); 3] {
        [
            (kind::CLIENTS, &mut self.clients.flood),
            (kind::ANNOUNCEMENT, &mut self.announcements.flood),
            (kind::ADDRESS, &mut self.addresses.flood),
        ]
    }

    /// Sends what is due of the floods and the names, as far as their budget allows.
    fn broadcast(&mut self, now: Time, stack: &mut Stack) {
        let (mut budget, mut datagrams) = (std::mem::take(&mut self.budget), Vec::new());
        let (room, is_due) = (stack.max_message, |due: Time| due <= now);
        for (kind, flood) in self.floods() {
            if flood.deadline().is_some_and(is_due) {
                let datagram = flood.datagram(now, stack.relays(now), &mut budget, room);
                datagrams.extend(datagram.map(|datagram| (kind, datagram)));
            }
        }
        let wait = budget.wait_for_quiet(now);
        if self.names.deadline().is_some_and(is_due) && !wait.is_zero() {
            self.names.put_off(now + wait);
        }
        for datagram in self.names.tick(now, room) {
            budget.sent(now, stack.relays(now), datagram.len());
            datagrams.push((kind::NAME, datagram));
        }
        self.budget = budget;
        datagrams.into_iter().for_each(|(kind, datagram)| self.send(kind, None, datagram));
    }

    /// Withdraws this node's prefixes.
    pub fn stop(&mut self, now: Time, stack: &mut Stack) {
        if let Some(datagram) = self.announcements.farewell(now, stack.relays(now)) {
            self.send(kind::ANNOUNCEMENT, None, datagram);
        }
    }

    /// A broadcast with our address as its source has come from another radio. Anyone can send such a
    /// frame, so with a key it takes the probes within to prove a duplicate.
    pub fn own_address_heard(&mut self, now: Time, goes_first: bool, datagram: Option<&[u8]>) {
        self.addresses.duplicate_heard(now, goes_first, self.sessions.is_none());
        let ends = Endpoints { from: self.address, to: None, port: wire::PORT };
        if let Some((sessions, datagram)) = self.sessions.as_mut().zip(datagram)
            && let Ok(payload) = sessions.verify(ends, datagram)
            && let Ok((_, body)) = wire::body(WireId::Addresses, &payload).and_then(Header::split)
        {
            self.addresses.receive_from_duplicate(now, body, &mut self.names);
        }
    }

    fn note_duplicate(&mut self, now: Time) {
        let is_duplicate = self.addresses.is_duplicate(now);
        if std::mem::replace(&mut self.is_duplicate, is_duplicate) == is_duplicate {
            return;
        }
        let state = if is_duplicate { "duplicate" } else { "unique" };
        self.tell(Event::change("address", self.address, state));
    }

    pub fn problem(&self, now: Time) -> Option<String> {
        let cure = match self.addresses.can_move() {
            true => "one of the two will move by itself",
            false => "give one of the two a new address",
        };
        self.addresses.is_duplicate(now).then(|| {
            format!("duplicate address: another node is also using {}; {cure}", self.address)
        })
    }

    fn send(&mut self, kind: &'static str, to: Option<Addr>, datagram: Vec<u8>) {
        self.outputs.push_back(Output::Send { kind, to, datagram });
    }

    fn tell(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub fn has_output(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// Call [`Services::update`] first: a neighbour acts on a grant at once, and its packets must
    /// find the route in place.
    pub fn output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}
