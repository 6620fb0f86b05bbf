//! What this node offers, which node a packet for another's prefix is bound for, and asking for and
//! granting the source-specific routes that take it there.

use std::cmp::Reverse;
use std::net::IpAddr;

use etherparse::IpNumber;
use ipnet::{IpNet, Ipv4Net};

use super::announcements::{Health, Offer, OwnPrefixes, PathMetric};
use super::prefixes::connection_lifetime;
use super::transit::wire::{self, Item};
use super::transit::{Egress, Exit, Key};
use super::{Output, Services};
use crate::node::events::{Event, kind};
use crate::node::networks::{Standing, is_default};
use crate::node::policy::{host, ipv4};
use crate::routing::stack::Stack;
use crate::routing::{Addr, Rejection, Set, Time};

impl Services {
    pub fn set_uplink(&mut self, now: Time, health: Health) {
        if std::mem::replace(&mut self.uplink, health) != health {
            self.announce(now);
            self.prefixes.offers_changed();
        }
    }

    /// `None` if the prefix is left out of announcements.
    pub(super) fn health_of(&self, prefix: IpNet) -> Option<Health> {
        match (self.policy.networks.standing(prefix), is_default(prefix)) {
            (Standing::Routed, true) => Some(self.uplink),
            (Standing::Routed | Standing::BeyondUplink, _) => Some(Health::Good),
            (Standing::Unrouted, _) => Some(Health::Doubtful),
            (Standing::Lost, true) => Some(Health::Lost),
            (Standing::Lost | Standing::Absent, _) => None,
        }
    }

    pub(super) fn announce(&mut self, now: Time) {
        let aliases = self.policy.plan.aliases.iter().map(|&alias| (host(alias), Health::Good));
        let networks =
            self.policy.announce.iter().filter_map(|&it| Some((it, self.health_of(it)?)));
        let own = OwnPrefixes {
            prefixes: networks.chain(aliases).collect(),
            urgent: self.policy.offered().next().is_some(),
            priority: self.policy.gateway_priority,
            mtu: self.mtu,
        };
        self.announcements.announce(now, own);
    }

    pub(super) fn read_announcements(
        &mut self,
        now: Time,
        stack: &Stack,
        from: Addr,
        body: &[u8],
    ) -> Result<(), Rejection> {
        let ((cost, lossy), two_way) = (stack.hop_cost(now, from), stack.is_two_way(from));
        let link = PathMetric { cost, lossy, one_way: two_way != Some(true), mtu: self.mtu };
        let mut must_ask = false;
        let hears_us = || {
            must_ask = two_way.is_none();
            must_ask && self.echo.hears_us(now, from)
        };
        let heard = |origin| self.names.want(now, origin);
        let outcome = self.announcements.receive(now, from, link, body, heard, hears_us);
        if let Some(request) = must_ask.then(|| self.echo.ask(now, from)).flatten() {
            self.send(kind::PROBE, Some(from), request);
        }
        outcome
    }

    /// Follows the offers and the next hops. True if the host's routes and rules must be made again.
    pub fn update(&mut self, now: Time, stack: &Stack) -> bool {
        if self.prefixes.is_review_due(now) {
            self.review_owners(now, stack);
        }
        if self.announcements.take_changed() {
            self.prefixes.offers_changed();
        }
        let chosen = self.prefixes.is_choice_due(now) && self.choose_owners(now);
        for (to, items) in self.transit.tick(now, |owner| self.next_hops.get(&owner).copied()) {
            self.send_items(stack, to, &items);
        }
        let has_client_moved = self.clients.take_changed();
        if has_client_moved {
            self.choose_clients_gateways(now);
        }
        self.clients.take_changed() | self.transit.take_changed() | has_client_moved | chosen
    }

    /// Why an offer cannot be used, if it cannot.
    pub fn refusal(&self, offer: &Offer) -> Option<&'static str> {
        let Offer { prefix, owner, hops, health, .. } = *offer;
        let is_no_better =
            health == Health::Doubtful && self.policy.offered().any(|it| it == prefix);
        let is_void = health == Health::Lost || is_no_better;
        self.policy
            .refusal(prefix, owner, hops)
            .or(is_void.then_some("its owner does not reach it"))
    }

    /// True if a prefix has come or gone, or changed its owner or its MTU.
    pub(super) fn choose_owners(&mut self, now: Time) -> bool {
        let mtus = Vec::from_iter(self.prefixes.all().map(|offer| offer.metric.mtu));
        let (mut usable, mut warned) = (Vec::new(), Set::default());
        for offer @ Offer { prefix, owner, health, .. } in self.announcements.offers() {
            match self.refusal(&offer) {
                None => usable.push(offer),
                Some(refusal) if health != Health::Lost && warned.insert(owner) => {
                    let text = format!("not using {prefix}, which {owner} announces: {refusal}");
                    let warning = Event::Warning { kind: "offer", about: Some(owner), text };
                    self.outputs.push_back(Output::Event(warning));
                }
                Some(_) => {}
            }
        }
        self.has_other_gateway = self.announcements.has_gateway();
        self.prefixes.is_gateway = self.policy.is_gateway();
        let changed = self.prefixes.choose(now, usable.into_iter());
        let gives_way = self.must_give_way();
        let has_turned = std::mem::replace(&mut self.gives_way, gives_way) != gives_way;
        self.choose_clients_gateways(now);
        for &prefix in &changed {
            ipv4(prefix).into_iter().for_each(|prefix| self.transit.release(now, prefix));
            if self.explains {
                let owner = self.prefixes.get(prefix).map(|it| format!("behind {}", it.owner));
                self.tell(Event::change("prefix", prefix, owner.as_deref().unwrap_or("withdrawn")));
            }
        }
        has_turned
            || !changed.is_empty()
            || !self.prefixes.all().map(|offer| offer.metric.mtu).eq(mtus)
    }

    /// A gateway ranks its own uplink like any other's, but as the nearest.
    fn must_give_way(&self) -> bool {
        let default = IpNet::default();
        let other = self.prefixes.get(default).filter(|_| self.policy.is_gateway());
        let Some((other, health)) = other.zip(self.health_of(default)) else { return false };
        let is_reachable =
            !self.prefixes.has_failed(other.owner) && (self.gives_way || !other.is_in_doubt());
        other.grade() < (health, Reverse(self.policy.gateway_priority))
            && (is_reachable || health == Health::Doubtful)
    }

    /// The addresses whose packets for `destination` enter the mesh here.
    fn sources(&self, destination: IpNet) -> &[Ipv4Net] {
        &self.sources[usize::from(is_default(destination))]
    }

    /// Whether a packet is for a network of this node's, and `prefix` could only bring it back.
    pub fn would_return(&self, prefix: IpNet, source: IpAddr, destination: IpAddr) -> bool {
        let is_for_another = || {
            self.sources[1].iter().any(|&own| IpNet::from(own).contains(&source))
                || self.own_client(source).is_some()
                || self
                    .specific_route(source, destination)
                    .is_some_and(|it| it.1.owner != self.address)
        };
        let mut own = self.policy.offered().filter(|own| own.contains(&destination));
        own.any(|own| prefix.contains(&own) && !(prefix == own && is_for_another()))
    }

    fn review_owners(&mut self, now: Time, stack: &Stack) {
        if self.policy.kernel_forwards {
            return self.prefixes.review(now, |offer| self.next_hops.contains_key(&offer.owner));
        }
        let routes = stack.routes(now).into_iter().filter(|route| route.active);
        let routed = Set::from_iter(routes.map(|route| route.destination));
        // A position says where a node was, and not that it can be reached.
        let by_position = self.policy.routes_by_position;
        self.prefixes
            .review(now, |offer| routed.contains(&offer.owner) && !(by_position && offer.silent))
    }

    /// The prefix that takes a packet, and its owner.
    pub fn owner_of(&self, source: IpAddr, destination: IpAddr) -> Option<(IpNet, Addr)> {
        if let Some(client) = self.client(destination) {
            return Some((destination.into(), client.place()));
        }
        let chosen = self.prefixes.lookup(destination).map(|offer| {
            (offer.prefix, self.clients_gateway(source, offer.prefix).unwrap_or(offer.owner))
        });
        let specific = self.specific_route(source, destination);
        let specific = specific.map(|(key, exit, _)| (key.destination.into(), exit.owner));
        // Of equals, this takes the last.
        let best = chosen.into_iter().chain(specific).max_by_key(|(prefix, _)| prefix.prefix_len());
        best.filter(|&(prefix, _)| !self.policy.is_beaten_by_mesh(prefix, destination))
    }

    /// The gateway that a client of this node's keeps to, if `prefix` is the default route.
    fn clients_gateway(&self, source: IpAddr, prefix: IpNet) -> Option<Addr> {
        let client = self.own_client(source).filter(|_| prefix == IpNet::default())?;
        client.claim.gateway.filter(|&gateway| gateway != self.address)
    }

    /// The node that a packet is bound for, as far as this one can tell.
    pub fn exit_node(&self, source: Addr, destination: Addr) -> Addr {
        let owner = self.owner_of(IpAddr::V4(source.into()), IpAddr::V4(destination.into()));
        owner.map_or(destination, |(_, owner)| owner)
    }

    pub fn egress_to(&self, owner: Addr, source: IpAddr, destination: IpAddr) -> Egress {
        self.specific_route(source, destination)
            .filter(|(_, exit, _)| exit.owner == owner && self.client(destination).is_none())
            .map_or(Egress::Encapsulated, |(.., egress)| egress)
    }

    /// For the kernel's route, which all of this node's sources share.
    pub fn own_egress_to(&self, offer: &Offer) -> Egress {
        let IpNet::V4(destination) = offer.prefix else { return Egress::Encapsulated };
        let mut egresses = self.sources(offer.prefix).iter().map(|&source| {
            let route = self.transit.get(Key { source, destination });
            route
                .filter(|route| route.exit.owner == offer.owner)
                .map_or(Egress::Pending, |it| it.egress)
        });
        match egresses.next() {
            _ if !self.can_go_plain(offer) => Egress::Encapsulated,
            Some(first) if egresses.clone().all(|egress| egress == first) => first,
            _ => Egress::Pending,
        }
    }

    /// Clients come and go too fast for routes of their own, and each may have another gateway.
    fn can_go_plain(&self, offer: &Offer) -> bool {
        self.policy.kernel_forwards
            && self.policy.is_routable(offer.owner)
            && self.clients.attached().len() == 0
    }

    pub fn specific_route(
        &self,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<(Key, Exit, Egress)> {
        let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) else {
            return None;
        };
        self.transit.lookup(source, destination).map(|(key, route)| (key, route.exit, route.egress))
    }

    /// A packet is leaving. If it entered the mesh here, its prefix is in use and needs a route.
    pub fn note_use(&mut self, now: Time, source: IpAddr, destination: IpAddr, protocol: IpNumber) {
        let offer = self.prefixes.lookup(destination);
        let Some(offer) = offer.filter(|it| !self.policy.is_beaten_by_mesh(it.prefix, destination))
        else {
            return self.note_masqueraded(now, source, destination);
        };
        if let Some(gateway) = self.clients_gateway(source, offer.prefix) {
            self.clients.keep_gateway(source, now + connection_lifetime(protocol));
            if gateway != offer.owner {
                return;
            }
        }
        let is_own =
            self.sources(offer.prefix).iter().any(|&own| IpNet::from(own).contains(&source));
        if is_own || self.specific_route(source, destination).is_none() {
            self.prefixes.used(now, offer.prefix, protocol);
        }
        if let IpNet::V4(destination) = offer.prefix
            && is_own
            && self.can_go_plain(&offer)
        {
            let exit = Exit { owner: offer.owner, mtu: offer.metric.mtu };
            for source in self.sources(offer.prefix).to_vec() {
                self.transit.want(now, Key { source, destination }, exit);
            }
        }
    }

    /// A relay that masquerades all it sends needs the routes that it has granted for its own address.
    fn note_masqueraded(&mut self, now: Time, source: IpAddr, destination: IpAddr) {
        let (IpNet::V4(own), IpAddr::V4(address)) = (host(self.address), destination) else {
            return;
        };
        let granted = self.transit.granted().filter(|(key, route)| {
            source == own.addr()
                && route.exit.owner != self.address
                && key.destination.contains(&address)
                && !self.policy.is_beaten_by_mesh(key.destination.into(), destination)
        });
        if let Some((key, route)) = granted.max_by_key(|(key, _)| key.destination.prefix_len()) {
            self.transit.want(now, Key { source: own, ..key }, route.exit);
        }
    }

    pub(super) fn read_requests(
        &mut self,
        now: Time,
        stack: &Stack,
        from: Addr,
        body: &[u8],
    ) -> Result<(), Rejection> {
        let mut replies = Vec::new();
        for item in wire::decode(body)? {
            let acceptable = self.may_grant(&item);
            replies.extend(self.transit.receive(now, from, item, acceptable));
        }
        self.send_items(stack, from, &replies);
        Ok(())
    }

    /// A neighbour can only have packets sent to a node that announces their destination.
    fn may_grant(&self, Item { key, exit, .. }: &Item) -> bool {
        let destination = IpNet::from(key.destination);
        if !self.policy.kernel_forwards || host(self.address) == key.source.into() {
            false
        } else if exit.owner == self.address {
            self.policy.announced().any(|own| own == destination)
        } else {
            self.grants_routes
                && self.announcements.is_offered(destination, exit.owner)
                && self.policy.is_routable(exit.owner)
                && self.policy.plan.allows(destination, &[IpNet::default()])
        }
    }

    fn send_items(&mut self, stack: &Stack, to: Addr, items: &[Item]) {
        for datagram in wire::encode(items, stack.max_message) {
            self.send(kind::TRANSIT, Some(to), datagram);
        }
    }
}
