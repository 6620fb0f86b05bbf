//! The router as `status`, `routes` and `neighbours` show it.

use ipnet::Ipv4Net;

use super::Router;
use crate::daemon::control::report::{NeighbourRow, RouteRow};
use crate::routing::Addr;

impl Router {
    pub fn mesh(&self) -> &[Ipv4Net] {
        &self.plan.mesh
    }

    pub fn problems(&self) -> Vec<String> {
        let failing = self.air.ports.iter().filter_map(|port| {
            Some(format!("{}: cannot send: {}", port.link.name, port.failing.as_ref()?.1))
        });
        self.directory
            .is_address_disputed(self.journal.now())
            .then(|| self.dispute())
            .into_iter()
            .chain(failing)
            .collect()
    }

    pub fn neighbours(&self) -> Vec<NeighbourRow> {
        let mut neighbours = self.stack.neighbours(self.journal.now());
        neighbours.sort_by_key(|link| link.info.address);
        neighbours
            .into_iter()
            .map(|link| NeighbourRow { interface: self.interface_to(link.info.address), link })
            .collect()
    }

    pub fn routes(&self) -> Vec<RouteRow> {
        let mut routes = self.stack.routes(self.journal.now());
        routes.sort_by_key(|route| (route.destination, !route.active, route.hops));
        let nodes = routes.into_iter().map(|route| {
            let allowed = self.is_routable(route.destination);
            RouteRow {
                destination: route.destination.to_string(),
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
        let mut offers: Vec<_> = self.directory.offers().collect();
        offers.sort_by_key(|offer| (offer.prefix, offer.hops));
        let prefixes = offers.into_iter().map(|offer| {
            let next_hop = self.next_hops.get(&offer.owner).copied();
            let remark = self.objection(&offer).map(|objection| format!("; {objection}"));
            let chosen = self.prefixes.get(offer.prefix);
            let active = chosen.is_some_and(|chosen| chosen.owner == offer.owner)
                && self.routes.is_installed(offer.prefix);
            RouteRow {
                destination: offer.prefix.to_string(),
                owner: Some(offer.owner),
                next_hop,
                interface: next_hop.and_then(|next_hop| self.interface_to(next_hop)),
                hops: Some(offer.hops.into()),
                cost: None,
                sequence: None,
                active,
                state: state(active, remark.is_none()),
                detail: format!(
                    "behind {}{}",
                    offer.owner,
                    remark.unwrap_or_else(|| if offer.doubted {
                        "; silent".into()
                    } else {
                        String::new()
                    })
                ),
            }
        });
        nodes.chain(prefixes).collect()
    }

    fn interface_to(&self, neighbour: Addr) -> Option<String> {
        self.air.port_to(neighbour).map(|port| port.link.name.clone())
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
