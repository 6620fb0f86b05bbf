//! The mesh's default route on a host that has one of its own.
//!
//! It stands in a table apart, which rules consult just before the main one, and so after a VPN's.
//! A connection that began through the mesh has the node's address, and so stays there. While a
//! gateway gives way to another, so do its new connections and its LANs. A client that has brought
//! its own gateway along keeps to it.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::Node;
use super::routes::default_route;
use crate::node::host::{Family, MAIN_TABLE, RouteKey, Rule, Target};
use crate::node::policy::host;
use crate::node::reach::barrier::table_of;
use crate::node::services::announcements::Offer;

/// The mark of packets that leave by the host's own uplink whatever its state.
pub(crate) const OWN_UPLINK: u32 = 0x6d61_6e03;
/// Of the rules for that mark, for the host's more specific routes, and for our table.
const PRIORITIES: [u32; 3] = [32_763, 32_764, 32_765];

impl Node {
    /// What the mesh sends to a gateway must leave by its uplink, so it follows no other's.
    pub(super) fn is_kept_apart(&self, offer: &Offer) -> bool {
        offer.prefix == IpNet::default() && self.policy().is_gateway()
    }

    fn fallback_table(&self) -> u32 {
        table_of(self.settings.scope.interfaces.first().map_or("", |it| it)) + (1 << 24)
    }

    fn fallback(&self) -> Option<Offer> {
        let policy = self.policy();
        let has_own = policy.is_gateway() || policy.networks.defaults(Family::Ipv4).count() > 0;
        let has_rules = self.barrier.first_priority.is_some();
        self.services.prefixes.get(IpNet::default()).filter(|_| has_own && has_rules)
    }

    pub(super) fn fallback_route(&self) -> Option<(RouteKey, Option<Target>)> {
        Some((default_route(self.fallback_table()), self.prefix_target(&self.fallback()?)))
    }

    pub(super) fn fallback_rules(&self) -> Vec<Rule> {
        let ([marked, specific, last], mut rules) = (PRIORITIES, Vec::new());
        let main = Rule {
            table: MAIN_TABLE,
            protocol: self.settings.placement.protocol,
            ..<_>::default()
        };
        let mut sources = Vec::from_iter(self.fallback().map(|_| ("lo", host(self.address))));
        if self.services.gives_way {
            rules.push(Rule { priority: marked, mark: Some(OWN_UPLINK), ..main.clone() });
            // A new connection has no source yet.
            sources.push(("lo", host(Ipv4Addr::UNSPECIFIED.into())));
            let (networks, lans) = (&self.policy().networks, self.policy().networks.lans());
            let is_ours = |it: &(&str, IpNet)| it.1.addr().is_ipv4() && !networks.routes_on(it.0);
            sources.extend(lans.into_iter().filter(is_ours));
        } else if self.policy().is_gateway() {
            sources.extend(self.services.clients.attached().filter_map(|(interface, claim)| {
                let link = self.plan.clients.iter().find(|link| link.index == interface)?;
                (claim.gateway? != self.address).then(|| (link.name.as_str(), host(claim.address)))
            }));
        }
        for (interface, from) in sources {
            let rule = Rule { from, interface: interface.into(), ..main.clone() };
            rules.push(Rule { priority: specific, suppress: Some(0), ..rule.clone() });
            rules.push(Rule { priority: last, table: self.fallback_table(), ..rule });
        }
        rules
    }

    pub(super) fn is_fallback_rule(&self, rule: &Rule, all: &[Rule]) -> bool {
        PRIORITIES.contains(&rule.priority)
            && all.iter().any(|it| it.table == self.fallback_table())
    }
}
