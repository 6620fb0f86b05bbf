//! The routes that this node's traffic is using, and the flows that it relays (RFC 4728, 3.5).

use std::time::Duration;

use bytes::Bytes;

use super::config::Config;
use super::expiring::Expiring;
use super::path::{Path, link_position};
use super::table::RouteCache;
use super::wire::{DataHeader, Route};
use crate::routing::{Addr, Packet, Time, secs};

const MAX_FLOWS: usize = 8192;
/// As in ns-2, a new flow's source route is sent in this many packets, and then once in each
/// interval.
const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCEMENT_INTERVAL: Duration = secs(5);

/// The route in use to one destination.
struct OwnFlow {
    route: Route,
    /// Shared by all its packets when there is no flow state.
    header: Bytes,
    cache_version: u64,
    id: u16,
    ttl: u8,
    announcements_owed: u8,
    announced: Time,
}

impl OwnFlow {
    fn new(id: u16, route: Route) -> Self {
        Self {
            header: DataHeader::encode(&route, None),
            route,
            cache_version: 0,
            id,
            ttl: 0,
            announcements_owed: ANNOUNCEMENTS,
            announced: Time::ZERO,
        }
    }

    /// With flow state: the route if the relays may need it, and otherwise nothing.
    fn next_header(&mut self, now: Time, ttl: u8, lifetime: Duration) -> Bytes {
        if std::mem::replace(&mut self.ttl, ttl) != ttl {
            self.announcements_owed = ANNOUNCEMENTS;
        }
        let due = self.announced + ANNOUNCEMENT_INTERVAL.min(lifetime / 2);
        if self.announcements_owed == 0 && now <= due {
            return Bytes::new();
        }
        (self.announcements_owed, self.announced) =
            (self.announcements_owed.saturating_sub(1), now);
        DataHeader::encode(&self.route, Some((self.id, lifetime.as_secs() as u16)))
    }
}

/// Where to send packets that come without a route.
struct RelayedFlow {
    /// As on the hop from this node.
    route: Route,
    /// A packet with another TTL has come another way, perhaps in a circle.
    ttl: u8,
}

pub(super) struct Flows {
    own: Expiring<Addr, OwnFlow>,
    relayed: Expiring<(Addr, Addr), RelayedFlow>,
    idle_timeout: Duration,
    pin_routes: bool,
    flow_state: bool,
    /// Odd, which marks a default flow.
    last_id: u16,
}

impl Flows {
    pub fn new(config: &Config) -> Self {
        Self {
            own: Expiring::new(MAX_FLOWS),
            relayed: Expiring::new(MAX_FLOWS),
            idle_timeout: config.idle_timeout,
            pin_routes: config.pin_routes,
            flow_state: config.flow_state,
            last_id: u16::MAX,
        }
    }

    /// The route for this node's own traffic. It changes only when it breaks or a shorter is known.
    pub fn choose(&mut self, now: Time, cache: &mut RouteCache, to: Addr) -> Option<&Route> {
        self.current(now, cache, to).map(|flow| &flow.route)
    }

    /// Gives one of this node's packets its header, and names the next hop.
    pub fn stamp(
        &mut self,
        now: Time,
        cache: &mut RouteCache,
        packet: &mut Packet,
    ) -> Option<Addr> {
        let (flow_state, lifetime) = (self.flow_state, self.idle_timeout);
        let flow = self.current(now, cache, packet.destination)?;
        packet.header = if flow_state {
            flow.next_header(now, packet.ttl, lifetime)
        } else {
            flow.header.clone()
        };
        Some(flow.route.next_hop())
    }

    fn current(&mut self, now: Time, cache: &mut RouteCache, to: Addr) -> Option<&mut OwnFlow> {
        let (until, cache_version) = (now + self.idle_timeout, cache.version());
        let flow = self.own.get(now, to);
        if flow.is_none_or(|flow| flow.cache_version != cache_version) {
            match cache.promote(now, to) {
                Some(nodes) if flow.is_none_or(|flow| nodes.len() < flow.route.nodes.len()) => {
                    self.last_id = self.last_id.wrapping_add(2);
                    self.own.insert(now, to, until, OwnFlow::new(self.last_id, Route::new(nodes)));
                }
                None if !self.pin_routes => return None,
                _ => {}
            }
        }
        let flow = self.own.renew(now, to, until)?;
        flow.cache_version = cache_version;
        Some(flow)
    }

    pub fn announce_again(&mut self, now: Time, destination: Addr) {
        if let Some(flow) = self.own.get_mut(now, destination) {
            flow.announcements_owed = ANNOUNCEMENTS;
        }
    }

    /// Ends this node's flows over a link, and names their destinations.
    pub fn remove_link(&mut self, now: Time, from: Addr, to: Addr, mut ended: impl FnMut(Addr)) {
        self.own.retain(now, |destination, flow| {
            let broken = link_position(&flow.route.nodes, from, to).is_some();
            if broken {
                ended(destination);
            }
            !broken
        });
    }

    pub fn in_use(&self, now: Time) -> impl Iterator<Item = &Path> {
        self.own.iter(now).map(|(_, flow)| &flow.route.nodes)
    }

    pub fn establish(&mut self, now: Time, packet: &Packet, route: Route) {
        let flow = RelayedFlow { route, ttl: packet.ttl };
        self.relayed.insert(now, ends(packet), now + self.idle_timeout, flow);
    }

    /// The route of a packet that came without one.
    pub fn follow(&mut self, now: Time, packet: &Packet) -> Option<&Route> {
        let flow = self.relayed.renew(now, ends(packet), now + self.idle_timeout)?;
        (flow.ttl == packet.ttl).then_some(&flow.route)
    }

    /// The latest route between a packet's ends, whether or not the packet took it.
    pub fn latest(&self, now: Time, packet: &Packet) -> Option<&Route> {
        self.relayed.get(now, ends(packet)).map(|flow| &flow.route)
    }
}

fn ends(packet: &Packet) -> (Addr, Addr) {
    (packet.source, packet.destination)
}
