//! The router as `status`, `routes` and `neighbours` show it.

use std::net::IpAddr;

use ipnet::Ipv4Net;

use super::Router;
use crate::daemon::control::report::{NeighbourRow, RouteRow};
use crate::node::name::Name;
use crate::node::relay_check;
use crate::node::services::transit::Egress;
use crate::protocols::Forwarding;
use crate::routing::Addr;
use crate::routing::link::Relaying;

impl Router {
    pub fn mesh(&self) -> &[Ipv4Net] {
        &self.plan.mesh
    }

    /// Whether a host with this address is in the mesh, or on a LAN that a node shares with it.
    pub fn is_shared(&self, address: IpAddr) -> bool {
        self.networks.is_shared(address, self.prefixes.lookup(address).map(|offer| offer.prefix))
    }

    pub fn routes_on(&self, interface: u32) -> bool {
        self.interfaces.port(interface).is_some()
    }

    pub fn problems(&self) -> Vec<String> {
        let failing = self.interfaces.ports.iter().filter_map(|port| {
            Some(format!("{}: cannot send: {}", port.link.name, port.failing.as_ref()?.1))
        });
        self.announcements
            .is_address_duplicate(self.log.now())
            .then(|| self.duplicate_message())
            .into_iter()
            .chain(failing)
            .chain(relay_check::describe(self.relaying).map(str::to_owned))
            .collect()
    }

    /// What makes it work less well than it could.
    pub fn warnings(&self) -> Vec<String> {
        let rules = self.rule_failure.iter().map(|cause| {
            format!("packets for announced prefixes cross this node encapsulated, since {cause}")
        });
        self.redirect_failure
            .iter()
            .cloned()
            .chain(rules)
            .chain(self.multicast.warnings())
            .collect()
    }

    pub fn relaying(&self) -> Option<Relaying> {
        self.relay_check.verdict
    }

    pub(super) fn name_of(&self, node: Addr) -> Option<Name> {
        self.announcements.name_of(self.log.now(), node)
    }

    /// Some protocols list destinations for which they set no route.
    pub fn want_names(&mut self) {
        let now = self.log.now();
        let neighbours = self.stack.neighbours(now).into_iter().map(|link| link.info.address);
        for node in neighbours.chain(self.stack.routes(now).iter().map(|route| route.destination)) {
            self.announcements.want_name(now, node);
        }
    }

    pub fn neighbours(&self) -> Vec<NeighbourRow> {
        let mut neighbours = self.stack.neighbours(self.log.now());
        neighbours.sort_by_key(|link| link.info.address);
        neighbours
            .into_iter()
            .map(|link| NeighbourRow {
                name: self.name_of(link.info.address),
                interface: self.interface_to(link.info.address),
                link,
            })
            .collect()
    }

    pub fn routes(&self) -> Vec<RouteRow> {
        let mut routes = self.stack.routes(self.log.now());
        routes.sort_by_key(|route| (route.destination, !route.active, route.hops));
        let nodes = routes.into_iter().map(|route| {
            let allowed = self.is_routable(route.destination);
            RouteRow {
                destination: route.destination.to_string(),
                name: self.name_of(route.destination),
                owner: None,
                next_hop: route.next_hop,
                interface: route.next_hop.and_then(|next_hop| self.interface_to(next_hop)),
                hops: route.hops,
                cost: route.cost,
                sequence: route.sequence,
                active: route.active && allowed,
                state: state(route.active, allowed),
                detail: if allowed { route.detail } else { "outside the mesh and --accept".into() },
            }
        });
        let mut offers: Vec<_> = self.announcements.offers().collect();
        offers.sort_by_key(|offer| (offer.prefix, offer.metric.cost));
        let prefixes = offers.into_iter().map(|offer| {
            let next_hop = self.next_hops.get(&offer.owner).copied();
            let refusal = self.refusal(&offer);
            let chosen = self.prefixes.get(offer.prefix);
            let active = chosen.is_some_and(|chosen| chosen.owner == offer.owner)
                && self.fib.is_installed(offer.prefix.into());
            let is_encapsulated = active
                && self.config.protocol.forwarding == Forwarding::Kernel
                && self.own_egress_to(&offer) == Egress::Encapsulated;
            let flags = [
                (offer.no_uplink, "no uplink"),
                (offer.silent, "silent"),
                (offer.metric.lossy, "lossy path"),
                (is_encapsulated, "encapsulated"),
            ];
            let remarks = flags.into_iter().filter_map(|(holds, remark)| holds.then_some(remark));
            let remarks =
                String::from_iter(remarks.chain(refusal).flat_map(|remark| ["; ", remark]));
            RouteRow {
                destination: offer.prefix.to_string(),
                name: self.name_of(offer.owner),
                owner: Some(offer.owner),
                next_hop,
                interface: next_hop.and_then(|next_hop| self.interface_to(next_hop)),
                hops: Some(offer.hops.into()),
                cost: Some(offer.metric.cost.into()),
                sequence: None,
                active,
                state: state(active, refusal.is_none()),
                detail: format!("behind {}{remarks}", offer.owner),
            }
        });
        nodes.chain(prefixes).collect()
    }

    fn interface_to(&self, neighbour: Addr) -> Option<String> {
        self.interfaces.port_to(neighbour).map(|port| port.link.name.clone())
    }
}

fn state(active: bool, allowed: bool) -> String {
    match (allowed, active) {
        (false, _) => "unused",
        (true, false) => "standby",
        (true, true) => "active",
    }
    .into()
}
