//! Turns next hops and announced prefixes into kernel routes and rules, as far as they are allowed.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::Router;
use super::data::IPV6_MIN_MTU;
use crate::linux::fib::{Key, Target};
use crate::linux::redirect::NEXT_HOP;
use crate::node::host::{Family, Rule};
use crate::node::reach::barrier::{Verdict, is_barrier};
use crate::node::services::announcements::Offer;
use crate::node::services::transit::{Egress, Host};
use crate::protocols::Forwarding;
use crate::routing::{Addr, Map, Set, Time};

pub(super) fn host(address: Addr) -> IpNet {
    Ipv4Net::from(Ipv4Addr::from(address)).into()
}

fn ipv4(prefix: IpNet) -> Option<Ipv4Net> {
    if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None }
}

/// The one route of a table that rules lead to.
fn default_route(table: u32) -> Key {
    Key { table: Some(table), prefix: IpNet::default() }
}

impl Router {
    /// The networks behind this node, and its further addresses.
    pub(super) fn announced_prefixes(&self) -> impl Iterator<Item = IpNet> {
        let aliases = self.plan.aliases.iter().map(|&alias| host(alias));
        self.config.options.announce.iter().copied().chain(aliases)
    }

    /// The addresses whose packets enter the mesh here.
    pub(super) fn own_sources(&self) -> Vec<Ipv4Net> {
        let all = self.announced_prefixes().chain([host(self.address)]);
        Ipv4Net::aggregate(&all.filter_map(ipv4).collect())
    }

    pub(super) fn is_routable(&self, node: Addr) -> bool {
        self.plan.allows(host(node), &self.config.options.accept)
            && self.networks.objection(host(node)).is_none()
    }

    /// Why an offer cannot be used, if it cannot.
    pub(super) fn refusal(&self, offer: &Offer) -> Option<&'static str> {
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
            let unreachable =
                (!owner_is_reachable).then_some("its owner is outside the mesh's prefix");
            self.networks.objection(offer.prefix).or(unreachable)
        }
    }

    /// True if a prefix has come or gone, or changed its owner or its MTU.
    pub(super) fn choose_prefixes(&mut self) -> bool {
        let (mut prefixes, now) = (std::mem::take(&mut self.prefixes), self.log.now());
        let mtus = Vec::from_iter(prefixes.all().map(|offer| offer.metric.mtu));
        let changed = prefixes.choose(
            now,
            self.announcements.offers().filter(|offer| {
                let refusal = self.refusal(offer).inspect(|refusal| {
                    let Offer { prefix, owner, .. } = offer;
                    self.log.warn_once(
                        "offer",
                        Some(*owner),
                        format_args!("not using {prefix}, which {owner} announces: {refusal}"),
                    );
                });
                refusal.is_none()
            }),
        );
        for &prefix in &changed {
            ipv4(prefix).into_iter().for_each(|prefix| self.transit.release(now, prefix));
            self.log.note(
                "prefix",
                prefix,
                prefixes
                    .get(prefix)
                    .map_or("withdrawn".into(), |offer| format!("behind {}", offer.owner)),
            );
        }
        self.prefixes = prefixes;
        !changed.is_empty() || !self.prefixes.all().map(|offer| offer.metric.mtu).eq(mtus)
    }

    fn review_owners(&mut self, now: Time) {
        let protocol = &self.config.protocol;
        if protocol.forwarding == Forwarding::Kernel {
            return self.prefixes.review(now, |offer| self.next_hops.contains_key(&offer.owner));
        }
        let routes = self.stack.routes(now).into_iter().filter(|route| route.active);
        let routed = Set::from_iter(routes.map(|route| route.destination));
        // A position says where a node was, and not that it can be reached.
        let by_position = protocol.descriptor.needs_position;
        self.prefixes
            .review(now, |offer| routed.contains(&offer.owner) && !(by_position && offer.silent))
    }

    /// Brings the kernel up to date with the offers and the source-specific routes.
    pub(super) fn update_routes(&mut self) {
        let now = self.log.now();
        if self.prefixes.is_review_due(now) {
            self.review_owners(now);
        }
        if self.announcements.take_changed() {
            self.prefixes.offers_changed();
        }
        let chosen = self.prefixes.is_choice_due(now) && self.choose_prefixes();
        self.send_requests(now);
        if self.transit.take_changed() || chosen {
            self.rebuild_routes();
        }
        self.commit_routes();
    }

    pub(super) fn set_route(&mut self, destination: Addr, next_hop: Option<Addr>) {
        self.log.count("route_change");
        if let Some(next_hop) = next_hop {
            self.log.note("route", destination, format_args!("via {next_hop}"));
            self.next_hops.insert(destination, next_hop);
            if !self.is_routable(destination) {
                self.log.reject(
                    "not_accepted",
                    next_hop,
                    format_args!("its route to {destination} is outside the mesh and --accept"),
                );
            }
        } else {
            self.log.note("route", destination, "withdrawn");
            self.next_hops.swap_remove(&destination);
        }
        self.transit.route_changed(self.log.now(), destination);
        if self.prefixes.get(host(destination)).is_none() {
            let target = self.node_target(destination);
            self.keys(host(destination)).for_each(|key| self.fib.set(key, target));
        }
    }

    /// Each of the mesh's routes is there for the host, and again for what the barrier confines.
    fn keys(&self, prefix: IpNet) -> impl Iterator<Item = Key> + use<> {
        let confined = Key { table: Some(self.barrier.table), prefix };
        [prefix.into()]
            .into_iter()
            .chain(self.barrier.covers(Family::of(prefix)).then_some(confined))
    }

    pub(super) fn rebuild_routes(&mut self) {
        let ending_here = self.transit.granted().filter(|(key, route)| {
            route.path.owner == self.address && key.source.prefix_len() == 32
        });
        self.path_mtus =
            ending_here.map(|(key, route)| (key.source.addr().into(), route.path.mtu)).collect();
        // Two halves are more specific than the subnet's own route, which is thus left alone.
        let halves = self
            .plan
            .mesh
            .iter()
            .flat_map(|mesh| mesh.subnets(mesh.prefix_len() + 1).into_iter().flatten())
            .map(IpNet::from);
        let unrouted = halves.map(|half| (half, self.daemon_target(half, self.node_mtu())));
        let nodes = self.next_hops.keys().map(|&node| (host(node), self.node_target(node)));
        let announced = self.prefixes.all().map(|offer| (offer.prefix, self.prefix_target(&offer)));
        let rules = self.wanted_rules();
        // The tables of the old rules stay until those have gone.
        let tables =
            self.tables_of(rules.iter().chain(self.rules.installed())).into_iter().map(|table| {
                let target = match Addr(table) {
                    own if own == self.address => {
                        self.daemon_target(IpNet::default(), self.node_mtu())
                    }
                    neighbour => self.neighbour_target(neighbour, None),
                };
                (default_route(table), target)
            });
        // The rules of source-specific routes can skip a default route there, but not a prohibition.
        let is_prohibited = self.barrier.routes.get(&IpNet::default()) == Some(&Verdict::Prohibit);
        let rest = is_prohibited.then(|| {
            (
                default_route(self.barrier.table),
                self.daemon_target(IpNet::default(), self.node_mtu()),
            )
        });
        let ordinary = unrouted.chain(nodes).chain(announced);
        let ordinary =
            ordinary.flat_map(|(prefix, target)| self.keys(prefix).map(move |key| (key, target)));
        let all = rest.into_iter().chain(ordinary).chain(tables).chain(self.multicast_routes());
        let wanted: Map<_, _> = all.filter_map(|(key, target)| Some((key, target?))).collect();
        self.fib.set_all(wanted);
        self.new_rules = Some(rules);
    }

    fn wanted_rules(&self) -> Set<Rule> {
        let Some(first_priority) = self.barrier.first_priority else { return Set::default() };
        let plain = self
            .prefixes
            .all()
            .filter(|offer| matches!(self.own_egress_to(offer), Egress::Plain(_)));
        let mtus_differ =
            self.interfaces.ports.iter().any(|port| port.link.mtu > self.interfaces.mtu());
        self.transit.rules(&Host {
            interfaces: self.interfaces.ports.iter().map(|port| port.link.name.as_str()).collect(),
            table: self.config.placement.table,
            barrier: self.barrier.confines_mesh.then_some(self.barrier.table),
            first_priority,
            protocol: self.config.placement.protocol,
            announced: self.announced_prefixes().filter_map(ipv4).collect(),
            plain: plain.filter_map(|offer| ipv4(offer.prefix)).collect(),
            mtus_differ: mtus_differ && self.config.protocol.forwarding == Forwarding::Kernel,
        })
    }

    /// The tables that are named after a node.
    fn tables_of<'a>(&self, rules: impl Iterator<Item = &'a Rule>) -> Set<u32> {
        let is_node = |&table: &u32| table != self.config.placement.table && Addr(table).is_host();
        rules.map(|rule| rule.table).filter(is_node).collect()
    }

    /// Learns what the kernel really holds, so that the next commit mends the difference.
    pub(super) fn reread_routes(&mut self, rules: &[Rule]) -> std::io::Result<()> {
        let placement = self.config.placement;
        self.rules.reread(rules, |rule| {
            let is_for_the_mesh = self.config.options.interfaces.contains(&rule.interface)
                || (rule.icmp_type.is_some() && self.plan.is_in_mesh(Addr(rule.table)));
            rule.protocol == placement.protocol && is_for_the_mesh && !is_barrier(rule)
        });
        self.rule_failure = match (self.barrier.first_priority, self.barrier.overruled_by) {
            (None, _) => Some("the kernel has no policy routing (IP_MULTIPLE_TABLES)".into()),
            (_, ahead) => ahead.map(|priority| {
                format!("the `ip rule` of priority {priority} comes before the daemon's; give it one above 3200")
            }),
        };
        let interfaces: Vec<_> =
            self.interfaces.indexes().chain(self.tun.as_ref().map(|tun| tun.index)).collect();
        self.fib.reread(placement, &interfaces)
    }

    pub(super) fn commit_routes(&mut self) {
        for (Key { prefix, .. }, error) in self.fib.commit() {
            self.log.count("route_refused");
            self.log.warn_once(
                "refused",
                None,
                format_args!("the kernel refuses a route to {prefix}: {error}"),
            );
        }
        let Some(rules) = self.new_rules.take() else { return };
        let (old, new) = (self.tables_of(self.rules.installed()), self.tables_of(rules.iter()));
        if let Err(error) = self.rules.set(rules) {
            let failure = format!("the kernel refuses a policy rule: {error}");
            self.log.warn_once("rule", None, &failure);
            self.rule_failure = Some(failure);
        }
        old.difference(&new).for_each(|&table| self.fib.set(default_route(table), None));
        self.commit_routes();
    }

    fn node_target(&self, node: Addr) -> Option<Target> {
        let next_hop = *self.next_hops.get(&node).filter(|_| self.is_routable(node))?;
        self.neighbour_target(next_hop, self.path_mtus.get(&node).copied())
    }

    fn prefix_target(&self, offer: &Offer) -> Option<Target> {
        let mtu = offer.metric.mtu;
        match self.own_egress_to(offer) {
            Egress::Plain(next_hop) => self.neighbour_target(next_hop, Some(mtu)),
            Egress::Pending => self.daemon_target(offer.prefix, self.node_mtu().min(mtu.into())),
            Egress::Encapsulated => self.daemon_target(offer.prefix, self.inner_mtu(mtu)),
        }
    }

    fn neighbour_target(&self, neighbour: Addr, mtu: Option<u16>) -> Option<Target> {
        let link = &self.interfaces.port_to(neighbour)?.link;
        Some(Target {
            interface: link.index,
            gateway: Some(neighbour.into()),
            source: Some(self.address.into()),
            mtu: mtu.filter(|&mtu| usize::from(mtu) < link.mtu).map(u32::from),
        })
    }

    fn daemon_target(&self, prefix: IpNet, mtu: usize) -> Option<Target> {
        let (tun, is_ipv4) = (self.tun.as_ref()?.index, prefix.addr().is_ipv4());
        let redirect = self.redirect.as_ref().filter(|_| is_ipv4);
        let mtu = if is_ipv4 { mtu } else { mtu.max(IPV6_MIN_MTU) };
        Some(Target {
            interface: redirect.map_or(tun, |redirect| redirect.interface),
            gateway: redirect.map(|_| NEXT_HOP),
            source: is_ipv4.then_some(self.address.into()),
            mtu: (mtu < self.tun_mtu()).then_some(mtu as u32),
        })
    }
}
