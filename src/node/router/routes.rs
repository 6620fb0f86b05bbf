//! Turns next hops and announced prefixes into routes and rules, as far as they are allowed.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::data::IPV6_MIN_MTU;
use super::{Node, Output};
use crate::node::events::Event;
use crate::node::host::{Family, RouteKey, Rule, Target};
use crate::node::policy::{host, ipv4};
use crate::node::reach::barrier::{Verdict, is_barrier};
use crate::node::services::announcements::Offer;
use crate::node::services::transit::{Egress, Host};
use crate::routing::{Addr, Map, Set};

/// Where routes to the node lead while its TUN device is hidden: the "IPv4 dummy address" of
/// RFC 7600, which no host has.
pub(crate) const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

/// The one route of a table that rules lead to.
pub(super) fn default_route(table: u32) -> RouteKey {
    RouteKey { table: Some(table), prefix: IpNet::default() }
}

impl Node {
    pub(super) fn set_route(&mut self, destination: Addr, next_hop: Option<Addr>) {
        self.tell(Event::Count("route_change"));
        if let Some(next_hop) = next_hop {
            self.note("route", destination, format_args!("via {next_hop}"));
            if !self.policy().is_routable(destination) {
                let why = format!("its route to {destination} is outside the mesh and --accept");
                self.tell(Event::refused("not_accepted", next_hop, why));
            }
        } else {
            self.note("route", destination, "withdrawn");
        }
        self.services.route_changed(self.now, destination, next_hop);
        if self.services.prefixes.get(host(destination)).is_none() {
            let target = self.node_target(destination);
            self.keys(host(destination)).for_each(|key| self.put(Output::Route(key, target)));
        }
    }

    /// Each of the mesh's routes is there for the host, and again for what the barrier confines.
    fn keys(&self, prefix: IpNet) -> impl Iterator<Item = RouteKey> + use<> {
        let confined = RouteKey { table: Some(self.barrier.table), prefix };
        [prefix.into()]
            .into_iter()
            .chain(self.barrier.covers(Family::of(prefix)).then_some(confined))
    }

    pub(super) fn rebuild_routes(&mut self) {
        let ending_here = self.services.transit.granted().filter(|(key, route)| {
            route.exit.owner == self.address && key.source.prefix_len() == 32
        });
        self.path_mtus =
            ending_here.map(|(key, route)| (key.source.addr().into(), route.exit.mtu)).collect();
        let rules = self.wanted_rules();
        let is_node =
            |&table: &u32| table != self.settings.placement.table && Addr(table).is_host();
        let tables = Set::from_iter(rules.iter().map(|rule| rule.table).filter(is_node));
        // The tables of the old rules stay until those have gone.
        let stale = Vec::from_iter(self.tables.difference(&tables).copied());
        self.put(Output::Routes(self.wanted_routes(tables.iter().chain(&stale).copied())));
        self.put(Output::Rules(rules));
        stale.into_iter().for_each(|table| self.put(Output::Route(default_route(table), None)));
        self.tables = tables;
    }

    /// Each of `tables` is named after the node that it leads to.
    fn wanted_routes(&self, tables: impl Iterator<Item = u32>) -> Map<RouteKey, Target> {
        let to_self = |prefix| self.own_target(prefix, self.node_mtu());
        // Two halves are more specific than the subnet's own route, which is thus left alone.
        let halves = (self.plan.mesh.iter())
            .flat_map(|mesh| mesh.subnets(mesh.prefix_len() + 1).into_iter().flatten());
        let unrouted = halves.map(|half| (half.into(), to_self(half.into())));
        let nodes = self.services.next_hops.keys().map(|&it| (host(it), self.node_target(it)));
        let announced = self.services.prefixes.all().filter(|it| !self.is_kept_apart(it));
        let announced = announced.map(|it| (it.prefix, self.prefix_target(&it)));
        let tables = tables.map(|table| {
            let target = match Addr(table) {
                own if own == self.address => to_self(IpNet::default()),
                neighbour => self.neighbour_target(neighbour, None),
            };
            (default_route(table), target)
        });
        // The rules of source-specific routes can skip a default route there, but not a prohibition.
        let is_prohibited = self.barrier.routes.get(&IpNet::default()) == Some(&Verdict::Prohibit);
        let rest =
            is_prohibited.then(|| (default_route(self.barrier.table), to_self(IpNet::default())));
        let ordinary = unrouted.chain(nodes).chain(announced).chain(self.client_routes());
        let ordinary =
            ordinary.flat_map(|(prefix, target)| self.keys(prefix).map(move |key| (key, target)));
        let all = rest.into_iter().chain(ordinary).chain(tables).chain(self.multicast_routes());
        all.chain(self.fallback_route()).filter_map(|(key, target)| Some((key, target?))).collect()
    }

    /// The others' clients need none in the tunnel, whose MTU the mesh's own route has.
    fn client_routes(&self) -> impl Iterator<Item = (IpNet, Option<Target>)> {
        let clients = &self.services.clients;
        clients.all().map(|client| client.claim.address).filter_map(|address| {
            let target = match clients.interface_of(address) {
                Some(interface) => {
                    Target { interface, source: Some(host(self.address).addr()), ..<_>::default() }
                }
                None if self.settings.kernel_forwards() && self.policy().is_routable(address) => {
                    self.own_target(host(address), self.inner_mtu(u16::MAX))?
                }
                None => return None,
            };
            Some((host(address), Some(target)))
        })
    }

    fn wanted_rules(&self) -> Set<Rule> {
        let Some(first_priority) = self.barrier.first_priority else { return Set::default() };
        let plain = (self.services.prefixes.all())
            .filter(|offer| matches!(self.services.own_egress_to(offer), Egress::Plain(_)))
            .filter(|offer| !self.is_kept_apart(offer));
        let mtus_differ = self.ports.iter().any(|port| port.link.mtu > self.mtu());
        let mut rules = self.services.transit.rules(&Host {
            interfaces: self.ports.iter().map(|port| port.link.name.as_str()).collect(),
            table: self.settings.placement.table,
            barrier: self.barrier.confines_mesh.then_some(self.barrier.table),
            first_priority,
            protocol: self.settings.placement.protocol,
            announced: self.policy().announced().filter_map(ipv4).collect(),
            plain: plain.filter_map(|offer| ipv4(offer.prefix)).collect(),
            mtus_differ: mtus_differ && self.settings.kernel_forwards(),
        });
        rules.extend(self.fallback_rules());
        rules
    }

    /// Whether one of `all` the host's rules is one that [`Output::Rules`] stands for, perhaps from before a crash.
    pub fn owns_rule(&self, rule: &Rule, all: &[Rule]) -> bool {
        let is_for_the_mesh = self.settings.scope.interfaces.contains(&rule.interface)
            || self.is_fallback_rule(rule, all)
            || (rule.icmp_type.is_some() && self.plan.is_in_mesh(Addr(rule.table)));
        rule.protocol == self.settings.placement.protocol && is_for_the_mesh && !is_barrier(rule)
    }

    /// The node then grants no routes through itself, until it is resumed.
    pub fn rule_refused(&mut self, why: String) {
        self.set_rule_failure(Some(why));
    }

    pub(super) fn set_rule_failure(&mut self, failure: Option<String>) {
        (self.services.grants_routes, self.rule_failure) =
            (failure.is_none() && !self.is_leaf(), failure);
    }

    fn node_target(&self, node: Addr) -> Option<Target> {
        let next_hop = self
            .services
            .next_hops
            .get(&node)
            .filter(|_| self.policy().is_routable(node) && !self.is_leaf());
        self.neighbour_target(*next_hop?, self.path_mtus.get(&node).copied())
    }

    pub(super) fn prefix_target(&self, offer: &Offer) -> Option<Target> {
        let mtu = offer.metric.mtu;
        match self.services.own_egress_to(offer) {
            Egress::Plain(next_hop) => self.neighbour_target(next_hop, Some(mtu)),
            Egress::Pending => self.own_target(offer.prefix, self.node_mtu().min(mtu.into())),
            Egress::Encapsulated => self.own_target(offer.prefix, self.inner_mtu(mtu)),
        }
    }

    fn neighbour_target(&self, neighbour: Addr, mtu: Option<u16>) -> Option<Target> {
        let link = &self.port_to(neighbour)?.link;
        Some(Target {
            interface: link.index,
            gateway: Some(neighbour.into()),
            source: Some(host(self.address).addr()),
            mtu: mtu.filter(|&mtu| usize::from(mtu) < link.mtu).map(u32::from),
        })
    }

    /// Leads to [`Node::route`].
    fn own_target(&self, prefix: IpNet, mtu: usize) -> Option<Target> {
        let (tun, is_ipv4) = (self.tun?, prefix.addr().is_ipv4());
        let front = self.tun_front.filter(|_| is_ipv4);
        let mtu = if is_ipv4 { mtu } else { mtu.max(IPV6_MIN_MTU) };
        Some(Target {
            interface: front.unwrap_or(tun),
            gateway: front.map(|_| NEXT_HOP),
            source: match is_ipv4 {
                true => Some(host(self.address).addr()),
                false => self.policy().networks.ipv6_source(prefix),
            },
            mtu: (mtu < self.tun_mtu()).then_some(mtu as u32),
        })
    }
}
