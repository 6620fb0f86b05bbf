//! Which node a packet for an announced prefix is bound for, and asking for and granting the
//! source-specific routes that take it there.

use std::net::IpAddr;

use etherparse::IpNumber;
use ipnet::IpNet;

use super::announcements::Offer;
use super::transit::wire::{self, Item};
use super::transit::{Egress, Exit, Key};
use super::{Output, Services};
use crate::node::events::{Event, kind};
use crate::node::policy::{host, ipv4};
use crate::routing::stack::Stack;
use crate::routing::{Addr, Rejection, Set, Time};

impl Services {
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
        self.transit.take_changed() || chosen
    }

    /// Why an offer cannot be used, if it cannot.
    pub fn refusal(&self, offer: &Offer) -> Option<&'static str> {
        self.policy.refusal(offer.prefix, offer.owner, offer.hops)
    }

    /// True if a prefix has come or gone, or changed its owner or its MTU.
    pub(super) fn choose_owners(&mut self, now: Time) -> bool {
        let mtus = Vec::from_iter(self.prefixes.all().map(|offer| offer.metric.mtu));
        let mut warned = Set::default();
        let usable =
            self.announcements.offers().filter(|&Offer { prefix, owner, hops, .. }| {
                let refusal = self.policy.refusal(prefix, owner, hops);
                if let Some(refusal) = refusal.filter(|_| warned.insert(owner)) {
                    let text = format!("not using {prefix}, which {owner} announces: {refusal}");
                    let warning = Event::Warning { kind: "offer", about: Some(owner), text };
                    self.outputs.push_back(Output::Event(warning));
                }
                refusal.is_none()
            });
        let changed = self.prefixes.choose(now, usable);
        for &prefix in &changed {
            ipv4(prefix).into_iter().for_each(|prefix| self.transit.release(now, prefix));
            if self.explains {
                let owner = self.prefixes.get(prefix).map(|it| format!("behind {}", it.owner));
                self.tell(Event::change("prefix", prefix, owner.as_deref().unwrap_or("withdrawn")));
            }
        }
        !changed.is_empty() || !self.prefixes.all().map(|offer| offer.metric.mtu).eq(mtus)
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
        let chosen = self.prefixes.lookup(destination).map(|offer| (offer.prefix, offer.owner));
        let specific = self.specific_route(source, destination);
        let specific = specific.map(|(key, exit, _)| (key.destination.into(), exit.owner));
        // Of equals, this takes the last.
        let best = chosen.into_iter().chain(specific).max_by_key(|(prefix, _)| prefix.prefix_len());
        best.filter(|&(prefix, _)| !self.policy.is_beaten_by_mesh(prefix, destination))
    }

    /// The node that a packet is bound for, as far as this one can tell.
    pub fn exit_node(&self, source: Addr, destination: Addr) -> Addr {
        let owner = self.owner_of(IpAddr::V4(source.into()), IpAddr::V4(destination.into()));
        owner.map_or(destination, |(_, owner)| owner)
    }

    pub fn egress_to(&self, owner: Addr, source: IpAddr, destination: IpAddr) -> Egress {
        self.specific_route(source, destination)
            .filter(|(_, exit, _)| exit.owner == owner)
            .map_or(Egress::Encapsulated, |(.., egress)| egress)
    }

    /// For the kernel's route, which all of this node's sources share.
    pub fn own_egress_to(&self, offer: &Offer) -> Egress {
        let IpNet::V4(destination) = offer.prefix else { return Egress::Encapsulated };
        let mut egresses = self.sources.iter().map(|&source| {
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

    fn can_go_plain(&self, offer: &Offer) -> bool {
        self.policy.kernel_forwards && self.policy.is_routable(offer.owner)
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
        let is_own = self.sources.iter().any(|&own| IpNet::from(own).contains(&source));
        if is_own || self.specific_route(source, destination).is_none() {
            self.prefixes.used(now, offer.prefix, protocol);
        }
        if let IpNet::V4(destination) = offer.prefix
            && is_own
            && self.can_go_plain(&offer)
        {
            let exit = Exit { owner: offer.owner, mtu: offer.metric.mtu };
            for &source in &self.sources {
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
