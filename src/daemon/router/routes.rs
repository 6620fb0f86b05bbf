//! Turns next hops and announced prefixes into kernel routes, as far as they are allowed.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::Router;
use super::data::IPV6_MIN_MTU;
use crate::daemon::directory::Offer;
use crate::daemon::kernel::routes::Target;
use crate::protocols::Forwarding;
use crate::routing::{Addr, Map};

pub(super) fn host(address: Addr) -> IpNet {
    Ipv4Net::from(Ipv4Addr::from(address)).into()
}

impl Router {
    pub(super) fn is_routable(&self, node: Addr) -> bool {
        self.plan.allows(host(node), &self.config.options.accept)
    }

    /// Why an offer cannot be used, if it cannot.
    pub(super) fn objection(&self, offer: &Offer) -> Option<&'static str> {
        let options = &self.config.options;
        let owner_is_reachable = self.is_routable(offer.owner)
            || offer.hops == 1
            || self.config.protocol.forwarding == Forwarding::Tunnel;
        if offer.prefix != offer.prefix.trunc() {
            Some("it is not a valid prefix")
        } else if options.announce.contains(&offer.prefix) {
            Some("this node announces it too")
        } else if !self.plan.allows(offer.prefix, &options.accept) {
            Some("it is this host's own, or --accept does not allow it")
        } else {
            (!owner_is_reachable).then_some("its owner is outside the mesh's prefix")
        }
    }

    /// True if a prefix has come, gone or changed its owner.
    pub(super) fn choose_prefixes(&mut self) -> bool {
        let mut prefixes = std::mem::take(&mut self.prefixes);
        let changed = prefixes.choose(self.directory.offers().filter(|offer| {
            let objection = self.objection(offer).inspect(|objection| {
                let Offer { prefix, owner, .. } = offer;
                self.journal.complain(
                    "offer",
                    Some(*owner),
                    format_args!("not using {prefix}, which {owner} announces: {objection}"),
                );
            });
            objection.is_none()
        }));
        for &prefix in &changed {
            self.journal.note(
                "prefix",
                prefix,
                prefixes
                    .get(prefix)
                    .map_or("withdrawn".into(), |offer| format!("behind {}", offer.owner)),
            );
        }
        self.prefixes = prefixes;
        !changed.is_empty()
    }

    pub(super) fn set_route(&mut self, destination: Addr, next_hop: Option<Addr>) {
        self.journal.count("route_change");
        if let Some(next_hop) = next_hop {
            self.journal.note("route", destination, format_args!("via {next_hop}"));
            self.next_hops.insert(destination, next_hop);
            if !self.is_routable(destination) {
                self.journal.reject(
                    "not_accepted",
                    next_hop,
                    format_args!("its route to {destination} is outside the mesh and --accept"),
                );
            }
        } else {
            self.journal.note("route", destination, "withdrawn");
            self.next_hops.swap_remove(&destination);
            self.directory.doubt(destination);
        }
        let prefix = host(destination);
        self.routes.set(
            prefix,
            self.prefixes.get(prefix).map_or_else(
                || self.node_target(destination),
                |_| self.tun_target(prefix, self.prefix_mtu()),
            ),
        );
    }

    pub(super) fn rebuild_routes(&mut self) {
        // Two halves are more specific than the subnet's own route, which is thus left alone.
        let halves = self
            .plan
            .mesh
            .iter()
            .flat_map(|mesh| mesh.subnets(mesh.prefix_len() + 1).into_iter().flatten())
            .map(IpNet::from);
        let unrouted =
            halves.filter_map(|half| Some((half, self.tun_target(half, self.node_mtu())?)));
        let nodes =
            self.next_hops.keys().filter_map(|&node| Some((host(node), self.node_target(node)?)));
        let announced = self
            .prefixes
            .all()
            .filter_map(|prefix| Some((prefix, self.tun_target(prefix, self.prefix_mtu())?)));
        let wanted: Map<_, _> = unrouted.chain(nodes).chain(announced).collect();
        self.routes.set_all(wanted);
    }

    pub(super) fn commit_routes(&mut self) {
        for (prefix, error) in self.routes.commit() {
            self.journal.count("route_refused");
            self.journal.complain(
                "refused",
                None,
                format_args!("the kernel refuses a route to {prefix}: {error}"),
            );
        }
    }

    fn node_target(&self, node: Addr) -> Option<Target> {
        let next_hop = *self.next_hops.get(&node).filter(|_| self.is_routable(node))?;
        let interface = self.air.port_to(next_hop)?.link.index;
        Some(Target {
            interface,
            gateway: Some(next_hop.into()),
            source: Some(self.address.into()),
            mtu: None,
        })
    }

    fn tun_target(&self, prefix: IpNet, mtu: usize) -> Option<Target> {
        let is_ipv4 = prefix.addr().is_ipv4();
        let mtu = Some(if is_ipv4 { mtu } else { mtu.max(IPV6_MIN_MTU) })
            .filter(|&mtu| mtu < self.tun_mtu());
        let source = is_ipv4.then_some(self.address.into());
        Some(Target {
            interface: self.tun.as_ref()?.index,
            gateway: None,
            source,
            mtu: mtu.map(|mtu| mtu as u32),
        })
    }
}
