//! Source-specific routes (RFC 9079), made on demand, by which the kernel forwards packets for an
//! announced prefix to the owner that their source chose. Like a protocol, it does no I/O.
//!
//! A node sends such packets as plain IP only to a next hop that has granted a route for their
//! source and destination. That neighbour is then responsible for the rest of the path. It asks its
//! own next hop, and encapsulates the packets if that one refuses or is silent. Every hop thus
//! forwards towards the same owner, so the path loops only if the protocol's does.

#[cfg(feature = "daemon")]
mod rules;
#[cfg(all(test, feature = "daemon"))]
mod tests;
pub(crate) mod wire;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
#[cfg(feature = "daemon")]
pub(crate) use rules::Host;
use wire::{Item, Kind};

use crate::routing::{Addr, Map, Time, earliest, millis, secs};

/// The kernel tries rules one by one, for every packet.
const MAX_ROUTES: usize = 512;
/// Between requests for a route in use.
const REFRESH: Duration = secs(1);
/// Between requests to a new next hop, so that three fit into [`PATIENCE`].
const RETRY: Duration = millis(80);
/// Packets wait this long for a grant, and are then encapsulated. It is one ARP retry.
const PATIENCE: Duration = millis(250);
/// How many packets may wait, for a grant or for ARP, and how long: as long as the kernel would.
pub(crate) const MAX_HELD: usize = 256;
pub(crate) const LONGEST_WAIT: Duration = secs(1);
/// Three and a half refreshes, as for hellos in RFC 8966, B.
const GRANT_LIFETIME: Duration = millis(3500);
/// Longer than a grant, so that no packet reaches a neighbour that has dropped the route.
const ROUTE_LIFETIME: Duration = secs(5);
/// How long a node keeps asking after its own last packet.
const IDLE_LIFETIME: Duration = secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub source: Ipv4Net,
    pub destination: Ipv4Net,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Exit {
    pub owner: Addr,
    /// The least MTU between the source and the owner.
    pub mtu: u16,
}

/// What is to be done with a route's packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Egress {
    Plain(Addr),
    /// There is no next hop yet, or it has only just been asked.
    Pending,
    Encapsulated,
}

pub(crate) struct Route {
    pub exit: Exit,
    pub egress: Egress,
    /// When it falls back on encapsulation, unless a grant comes first.
    egress_ends: Time,
    next_hop: Option<Addr>,
    next_request: Time,
    /// Until when this node's own packets need it.
    own_until: Time,
    /// The neighbour that asked last, until when it needs the route, and until when others do.
    requester: Option<(Addr, Time, Time)>,
}

pub(crate) struct Transit {
    own: Addr,
    routes: Map<Key, Route>,
    /// It may be too early, never too late.
    deadline: Option<Time>,
    changed: bool,
}

impl Route {
    fn new(exit: Exit) -> Self {
        let (egress_ends, next_request) = (Time::NEVER, Time::NEVER);
        let (egress, own_until) = (Egress::Pending, Time::ZERO);
        Self { exit, egress, egress_ends, next_hop: None, next_request, own_until, requester: None }
    }

    /// Whether anyone but `user` relies on it. `None` stands for this node.
    fn is_shared(&self, now: Time, user: Option<Addr>) -> bool {
        (user.is_some() && now < self.own_until)
            || self.requester.is_some_and(|(last, until, others)| {
                now < others || (now < until && user != Some(last))
            })
    }
}

impl Transit {
    pub fn new(own: Addr) -> Self {
        Self { own, routes: Map::default(), deadline: None, changed: false }
    }

    /// This node has packets of its own for the route.
    pub fn want(&mut self, now: Time, key: Key, exit: Exit) {
        if let Some(route) = self.admit(now, key, exit, None) {
            route.own_until = now + IDLE_LIFETIME;
        }
    }

    /// This node has given up the owner that it used for `destination`.
    pub fn release(&mut self, now: Time, destination: Ipv4Net) {
        for (_, route) in self.routes.iter_mut().filter(|(key, _)| key.destination == destination) {
            (route.own_until, self.deadline) = (Time::ZERO, Some(now));
        }
    }

    /// Takes in a neighbour's item, and returns the reply to a request. Only a request that is
    /// `acceptable` can be granted.
    pub fn receive(&mut self, now: Time, from: Addr, item: Item, acceptable: bool) -> Option<Item> {
        let Item { kind, key, exit } = item;
        if kind == Kind::Request {
            let route = acceptable.then(|| self.admit(now, key, exit, Some(from))).flatten();
            let Some(route) = route else { return Some(Item { kind: Kind::Refusal, ..item }) };
            let others = route
                .requester
                .map(|(last, until, others)| if last == from { others } else { until });
            route.requester = Some((from, now + ROUTE_LIFETIME, others.unwrap_or(Time::ZERO)));
            if others.is_none() {
                (self.changed, self.deadline) = (true, Some(now));
            }
            return Some(Item { kind: Kind::Grant, ..item });
        }
        let route = self.routes.get_mut(&key)?;
        if route.next_hop == Some(from) && route.exit.owner == exit.owner {
            let egress =
                if kind == Kind::Grant { Egress::Plain(from) } else { Egress::Encapsulated };
            self.changed |= std::mem::replace(&mut route.egress, egress) != egress;
            (route.egress_ends, route.next_request) = (now + GRANT_LIFETIME, now + REFRESH);
        }
        None
    }

    /// `None` if the table is full, or others rely on the route leading to another owner.
    fn admit(&mut self, now: Time, key: Key, exit: Exit, user: Option<Addr>) -> Option<&mut Route> {
        let is_new = match self.routes.get(&key) {
            Some(route) if route.exit.owner == exit.owner => false,
            Some(route) if route.is_shared(now, user) => return None,
            None if self.routes.len() >= MAX_ROUTES => return None,
            _ => true,
        };
        if is_new {
            self.routes.insert(key, Route::new(exit));
            (self.changed, self.deadline) = (true, Some(now));
        }
        let route = self.routes.get_mut(&key)?;
        if exit.mtu < route.exit.mtu || (exit != route.exit && !route.is_shared(now, user)) {
            (route.exit, self.changed) = (exit, true);
        }
        Some(route)
    }

    /// The protocol's route to `node` has changed.
    pub fn route_changed(&mut self, now: Time, node: Addr) {
        if self.routes.values().any(|route| route.exit.owner == node) {
            self.deadline = Some(now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Follows the protocol's next hops, and returns the requests for each neighbour.
    pub fn tick(
        &mut self,
        now: Time,
        next_hop: impl Fn(Addr) -> Option<Addr>,
    ) -> Map<Addr, Vec<Item>> {
        let mut requests: Map<_, Vec<_>> = Map::default();
        if self.deadline.take_if(|due| *due <= now).is_none() {
            return requests;
        }
        self.routes.retain(|&key, route| {
            let before = (route.egress, route.requester.is_some());
            route.requester.take_if(|(_, until, _)| *until <= now);
            let ends = route.requester.map_or(route.own_until, |(_, until, _)| until);
            if ends <= now {
                self.changed = true;
                return false;
            }
            let next_hop = next_hop(route.exit.owner).filter(|_| route.exit.owner != self.own);
            if std::mem::replace(&mut route.next_hop, next_hop) != next_hop {
                route.egress = Egress::Pending;
                (route.egress_ends, route.next_request) =
                    next_hop.map_or((Time::NEVER, Time::NEVER), |_| (now + PATIENCE, now));
            }
            if route.egress_ends <= now {
                (route.egress, route.egress_ends) = (Egress::Encapsulated, Time::NEVER);
            }
            if let Some(next_hop) = next_hop.filter(|_| route.next_request <= now) {
                route.next_request =
                    now + if route.egress == Egress::Pending { RETRY } else { REFRESH };
                let request = Item { kind: Kind::Request, key, exit: route.exit };
                requests.entry(next_hop).or_default().push(request);
            }
            self.changed |= before != (route.egress, route.requester.is_some());
            let due = ends.min(route.egress_ends).min(route.next_request);
            self.deadline = earliest([self.deadline, Some(due)]);
            true
        });
        requests
    }

    /// Whether the kernel's routes and rules must be made again.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn get(&self, key: Key) -> Option<&Route> {
        self.routes.get(&key)
    }

    /// The longest match of the destination, and then of the source. Every node orders routes so.
    /// A packet can thus only pass from a route to a more specific one, and never back.
    pub fn lookup(&self, source: Ipv4Addr, destination: Ipv4Addr) -> Option<(Key, &Route)> {
        let matching = (self.routes.iter()).filter(|(key, _)| {
            key.source.contains(&source) && key.destination.contains(&destination)
        });
        let best =
            matching.max_by_key(|(key, _)| (key.destination.prefix_len(), key.source.prefix_len()));
        best.map(|(&key, route)| (key, route))
    }

    /// The routes that neighbours have asked for.
    pub fn granted(&self) -> impl Iterator<Item = (Key, &Route)> {
        let granted = self.routes.iter().filter(|(_, route)| route.requester.is_some());
        granted.map(|(&key, route)| (key, route))
    }
}
