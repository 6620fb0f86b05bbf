//! Which node a packet for an announced prefix is bound for, and asking for and granting the
//! source-specific routes that take it there.

use std::net::IpAddr;

use etherparse::IpNumber;
use ipnet::IpNet;

use super::Router;
use super::routes::host;
use crate::daemon::control::report;
use crate::node::ip;
use crate::node::services::announcements::Offer;
use crate::node::services::transit::wire::{self, Item};
use crate::node::services::transit::{Egress, Key, Path};
use crate::protocols::Forwarding;
use crate::routing::{Addr, DropReason, Rejection, Time};

/// How many owners of a prefix get an ICMP error, where it is not known which one the packet passed.
const MAX_GUESSES: usize = 4;

impl Router {
    /// The prefix that takes a packet, and its owner.
    pub(super) fn owner_of(&self, source: IpAddr, destination: IpAddr) -> Option<(IpNet, Addr)> {
        let chosen = self.prefixes.lookup(destination).map(|offer| (offer.prefix, offer.owner));
        let specific = self.specific_route(source, destination);
        let specific = specific.map(|(key, path, _)| (key.destination.into(), path.owner));
        // Of equals, this takes the last.
        let best = chosen.into_iter().chain(specific).max_by_key(|(prefix, _)| prefix.prefix_len());
        best.filter(|&(prefix, _)| !self.is_beaten_by_mesh(prefix, destination))
    }

    /// The node that a packet is bound for, as far as this one can tell.
    pub(super) fn exit_node(&self, source: Addr, destination: Addr) -> Addr {
        let owner = self.owner_of(IpAddr::V4(source.into()), IpAddr::V4(destination.into()));
        owner.map_or(destination, |(_, owner)| owner)
    }

    pub(super) fn egress_to(&self, owner: Addr, header: &ip::Header) -> Egress {
        let route = self.specific_route(header.source, header.destination);
        route
            .filter(|(_, path, _)| path.owner == owner)
            .map_or(Egress::Encapsulated, |(.., egress)| egress)
    }

    /// For the kernel's route, which all of this node's sources share.
    pub(super) fn own_egress_to(&self, offer: &Offer) -> Egress {
        let IpNet::V4(destination) = offer.prefix else { return Egress::Encapsulated };
        let mut egresses = self.sources.iter().map(|&source| {
            let route = self.transit.get(Key { source, destination });
            route
                .filter(|route| route.path.owner == offer.owner)
                .map_or(Egress::Pending, |it| it.egress)
        });
        match egresses.next() {
            _ if !self.can_go_plain(offer) => Egress::Encapsulated,
            Some(first) if egresses.clone().all(|egress| egress == first) => first,
            _ => Egress::Pending,
        }
    }

    fn can_go_plain(&self, offer: &Offer) -> bool {
        self.config.protocol.forwarding == Forwarding::Kernel && self.is_routable(offer.owner)
    }

    fn specific_route(&self, source: IpAddr, destination: IpAddr) -> Option<(Key, Path, Egress)> {
        let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) else {
            return None;
        };
        self.transit.lookup(source, destination).map(|(key, route)| (key, route.path, route.egress))
    }

    /// As in the FIB, the mesh's own prefix beats a wider one such as a default route.
    fn is_beaten_by_mesh(&self, prefix: IpNet, destination: IpAddr) -> bool {
        let mut meshes = self.plan.mesh.iter().map(|&mesh| IpNet::from(mesh));
        meshes.any(|mesh| mesh.contains(&destination) && prefix.contains(&mesh))
    }

    /// A packet is leaving. If it entered the mesh here, its prefix is in use and needs a route.
    pub(super) fn note_use(&mut self, source: IpAddr, destination: IpAddr, protocol: IpNumber) {
        let offer = self.prefixes.lookup(destination);
        let Some(offer) = offer.filter(|it| !self.is_beaten_by_mesh(it.prefix, destination)) else {
            return self.note_masqueraded(source, destination);
        };
        let is_own = self.sources.iter().any(|&own| IpNet::from(own).contains(&source));
        let now = self.log.now();
        if is_own || self.specific_route(source, destination).is_none() {
            self.prefixes.used(now, offer.prefix, protocol);
        }
        if let IpNet::V4(destination) = offer.prefix
            && is_own
            && self.can_go_plain(&offer)
        {
            let path = Path { owner: offer.owner, mtu: offer.metric.mtu };
            for &source in &self.sources {
                self.transit.want(now, Key { source, destination }, path);
            }
        }
    }

    /// A relay that masquerades all it sends needs the routes that it has granted for its own address.
    fn note_masqueraded(&mut self, source: IpAddr, destination: IpAddr) {
        let (IpNet::V4(own), IpAddr::V4(address)) = (host(self.address), destination) else {
            return;
        };
        let granted = self.transit.granted().filter(|(key, route)| {
            source == own.addr()
                && route.path.owner != self.address
                && key.destination.contains(&address)
                && !self.is_beaten_by_mesh(key.destination.into(), destination)
        });
        if let Some((key, route)) = granted.max_by_key(|(key, _)| key.destination.prefix_len()) {
            self.transit.want(self.log.now(), Key { source: own, ..key }, route.path);
        }
    }

    pub(super) fn transit_datagram(
        &mut self,
        now: Time,
        from: Addr,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let mut replies = Vec::new();
        for item in wire::decode(datagram)? {
            let acceptable = self.may_grant(&item);
            replies.extend(self.transit.receive(now, from, item, acceptable));
        }
        // The neighbour acts on a grant at once, and its packets must find the rules in place.
        if !replies.is_empty() {
            self.update_routes();
            self.send_items(from, &replies);
        }
        Ok(())
    }

    /// A neighbour can only have packets sent to a node that announces their destination.
    fn may_grant(&self, Item { key, path, .. }: &Item) -> bool {
        let destination = IpNet::from(key.destination);
        if self.config.protocol.forwarding == Forwarding::Tunnel
            || host(self.address) == key.source.into()
        {
            false
        } else if path.owner == self.address {
            self.announced_prefixes().any(|own| own == destination)
        } else {
            self.rule_failure.is_none()
                && self.announcements.is_offered(destination, path.owner)
                && self.is_routable(path.owner)
                && self.plan.allows(destination, &[IpNet::default()])
        }
    }

    pub(super) fn send_requests(&mut self, now: Time) {
        let requests = self.transit.tick(now, |owner| self.next_hops.get(&owner).copied());
        for (neighbour, items) in requests {
            self.send_items(neighbour, &items);
        }
    }

    fn send_items(&mut self, to: Addr, items: &[Item]) {
        for datagram in wire::encode(items, self.interfaces.max_datagram()) {
            self.interfaces.send(report::TRANSIT, Some(to), &datagram);
        }
    }

    /// For a packet that no prefix of ours takes. If it is this host's ICMP error about a packet
    /// that it relayed, it goes to the node where that packet entered the mesh.
    pub(super) fn return_error(&mut self, header: &ip::Header, packet: &[u8]) {
        let is_own = matches!(header.source, IpAddr::V4(source) if self.plan.is_own(source.into()));
        let Some(cause) = ip::quoted(packet).and_then(ip::header).filter(|_| is_own) else {
            self.send_icmp(ip::UNREACHABLE, packet);
            return self.log.dropped(DropReason::NoRoute);
        };
        let mut owners = Vec::from_iter(
            self.specific_route(cause.destination, cause.source).map(|it| it.1.owner),
        );
        if owners.is_empty() && self.icmp_rate.allow(self.log.now()) {
            let mut offers = Vec::from_iter(
                self.announcements.offers().filter(|it| it.prefix.contains(&cause.source)),
            );
            let longest = offers.iter().map(|offer| offer.prefix.prefix_len()).max();
            offers
                .retain(|it| Some(it.prefix.prefix_len()) == longest && self.is_routable(it.owner));
            offers.sort_by_key(|offer| offer.metric.cost);
            owners.extend(offers.iter().take(MAX_GUESSES).map(|offer| offer.owner));
        }
        owners.retain(|&owner| owner != self.address);
        if owners.is_empty() {
            self.log.dropped(DropReason::NoRoute);
        }
        owners.into_iter().for_each(|owner| self.encapsulate(owner, packet));
    }
}
