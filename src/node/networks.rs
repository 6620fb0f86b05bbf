//! The role of each of the host's networks: the mesh, a shared LAN, the uplink, or private.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

use super::host::{Action, Family, Host, Interface, LOCAL_TABLE, MAIN_TABLE, Route, Rule};
use super::pool::Pool;
use crate::routing::{Addr, Map, Set};

/// Worse than any that a network manager gives, so that the host's own routes win.
pub(crate) const DEFAULT_METRIC: u32 = 30_000;

/// RFC 1918, RFC 6598, RFC 4193, and link-local addresses.
pub(super) const PRIVATE_RANGES: [IpNet; 7] = [
    ipv4_range(10, 0, 8),
    ipv4_range(172, 16, 12),
    ipv4_range(192, 168, 16),
    ipv4_range(100, 64, 10),
    ipv4_range(169, 254, 16),
    ipv6_range(0xfc00, 7),
    ipv6_range(0xfe80, 10),
];

const fn ipv4_range(first: u8, second: u8, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(first, second, 0, 0)), length)
}

const fn ipv6_range(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)), length)
}

/// A default route, or one of the halves by which a VPN overrides it.
pub(crate) fn is_default(prefix: IpNet) -> bool {
    prefix.prefix_len() <= 1
}

fn overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}

/// What the owner has asked for, and where the node stands on the host.
#[derive(Clone, Debug, Default)]
pub(crate) struct Setup {
    pub address: Option<Addr>,
    pub mesh: Vec<Ipv4Net>,
    /// The interfaces that were named, and those of them on which the node routes.
    pub interfaces: Vec<String>,
    pub usable: Vec<Interface>,
    /// Those that serve clients.
    pub clients: Vec<String>,
    pub tun: Option<String>,
    /// The interface on which the daemon's packets seem to arrive. It has our tc filters.
    pub tun_front: Option<String>,
    pub kernel_forwards: bool,
    pub gateway: bool,
    pub announce: Vec<IpNet>,
    /// Those of them to which the host has had a working route since the daemon began.
    pub routed_before: Vec<IpNet>,
    /// Whether another node offers a default route.
    pub has_other_gateway: bool,
    pub accept: Vec<IpNet>,
    /// Of the daemon's routes. The metric is `None` unless the owner gave one.
    pub table: u32,
    pub metric: Option<u32>,
    pub protocol: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Mesh,
    SharedLan,
    /// Private too, unless the node announces a default route.
    Uplink,
    Private,
}

/// What one of the host's own routes leads to.
#[derive(Clone, Debug)]
pub(super) struct Network {
    pub route: Route,
    pub interface: String,
    pub role: Role,
}

/// Whether the host reaches a prefix that it is to announce.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Routed,
    /// Only a default route leads there.
    BeyondUplink,
    /// It has never had a route there. Its NAT rules may still take the packets.
    Unrouted,
    /// Its route is down, or it is a gateway without one, and it has been so from the start.
    Absent,
    Lost,
}

impl Standing {
    pub fn is_offered(self) -> bool {
        !matches!(self, Self::Absent | Self::Lost)
    }
}

type LinkedRoute<'a> = (&'a Route, &'a Interface);

#[derive(Clone, Debug, Default)]
pub(crate) struct Networks {
    pub(super) setup: Setup,
    pub(super) all: Vec<Network>,
    /// The default routes that the host uses, other than through a node of the mesh.
    defaults: Vec<Route>,
    /// Those of them that work without the mesh.
    uplinks: Vec<Route>,
    standings: Map<IpNet, Standing>,
    /// The interfaces whose routes are to give way to others while they have no carrier.
    pub(super) replaceable: Set<(String, Family)>,
    /// The host's own.
    addresses: Vec<IpNet>,
    /// The parts of the mesh's prefix that the host routes elsewhere.
    holes: Vec<IpNet>,
}

impl Networks {
    pub fn new(host: &Host, setup: Setup) -> Self {
        let mut networks = Self { setup, ..Self::default() };
        let link = |route: &Route| host.links.iter().find(|link| link.index == route.interface);
        let routes = host.routes.iter().filter_map(|route| Some((route, link(route)?)));
        let (local, mut routes): (Vec<_>, Vec<_>) =
            routes.partition(|(route, link)| route.table == LOCAL_TABLE || link.name == "lo");
        networks.addresses = local.iter().map(|(route, _)| route.prefix).collect();
        routes.retain(|(route, _)| !is_default(route.prefix) || networks.consults(host, route));
        networks.find_uplinks(&routes);
        let standing = |&prefix: &IpNet| (prefix, networks.judge(prefix, &routes));
        networks.standings = networks.setup.announce.iter().map(standing).collect();
        let place = |(route, link): &LinkedRoute<'_>| (link.name.clone(), Family::of(route.prefix));
        let replaceable = routes.iter().filter(|it| networks.is_replaceable(it));
        networks.replaceable = replaceable.map(place).collect();
        routes.retain(|it| it.1.carrier || !networks.replaceable.contains(&place(it)));
        networks.all = Vec::from_iter(routes.into_iter().map(|(route, link)| Network {
            role: networks.role(route, &link.name),
            route: route.clone(),
            interface: link.name.clone(),
        }));
        let is_hole =
            |prefix: &IpNet| networks.mesh().any(|it| it != *prefix && it.contains(prefix));
        networks.holes = networks.own().map(|it| it.route.prefix).filter(is_hole).collect();
        networks
    }

    fn find_uplinks(&mut self, routes: &[LinkedRoute<'_>]) {
        let working = || routes.iter().filter(|(_, link)| link.carrier);
        let defaults = || working().filter(|(route, _)| is_default(route.prefix));
        let rank = |route: &Route| (route.prefix.prefix_len() == 0, route.metric);
        let place = |route: &Route| (Family::of(route.prefix), route.table);
        let in_use = Vec::from_iter(defaults().filter(|(each, link)| {
            defaults().all(|(other, _)| place(other) != place(each) || rank(each) <= rank(other))
                && !self.leads_into_mesh(each, &link.name)
        }));
        let is_vpn = |(route, link): &LinkedRoute<'_>| {
            link.is_tunnel
                || route.prefix.prefix_len() == 1
                || (route.table != MAIN_TABLE && route.gateway.is_none() && link.mac.is_some())
        };
        // A VPN needs a way out for its own packets. Without one of the host's, that is the mesh.
        let has_way_out = working().any(|it @ (route, link)| {
            (route.gateway.is_some() || is_default(route.prefix))
                && !is_vpn(it)
                && !self.leads_into_mesh(route, &link.name)
        });
        let router = self.pool().map(|pool| IpAddr::V4(pool.router().into()));
        // On the mesh's interface, only the next hop tells the uplink from the mesh.
        let uplinks = in_use.iter().filter(|it @ (route, link)| {
            (has_way_out || !is_vpn(it))
                // The host is another node's client.
                && route.gateway.is_none_or(|next_hop| Some(next_hop) != router)
                && (route.gateway.is_some() || !self.routes_on(&link.name))
                && self.setup.tun.as_ref() != Some(&link.name)
        });
        self.uplinks = uplinks.map(|it| it.0.clone()).collect();
        self.defaults = in_use.iter().map(|it| it.0.clone()).collect();
    }

    fn judge(&self, prefix: IpNet, routes: &[LinkedRoute<'_>]) -> Standing {
        let family = Family::of(prefix);
        let has_uplink = self.uplinks(family).next().is_some();
        let was_routed = self.setup.routed_before.contains(&prefix);
        let down = if was_routed { Standing::Lost } else { Standing::Absent };
        if is_default(prefix) {
            let mut own = routes.iter().map(|(route, _)| route.prefix);
            let is_known = own.any(|it| is_default(it) && Family::of(it) == family);
            return match (has_uplink, is_known || was_routed || self.setup.gateway) {
                (true, _) => Standing::Routed,
                (false, true) => down,
                (false, false) => Standing::Unrouted,
            };
        }
        let own = Vec::from_iter(routes.iter().filter(|(route, link)| {
            !is_default(route.prefix) && !self.is_meshs_own(route, &link.name)
        }));
        let around = own.iter().map(|(route, _)| route.prefix).filter(|it| it.contains(&prefix));
        let nearest = around.max_by_key(IpNet::prefix_len);
        let leading_there = own
            .iter()
            .filter(|(route, _)| Some(route.prefix) == nearest || prefix.contains(&route.prefix));
        match leading_there.map(|(_, link)| link.carrier).max() {
            _ if self.addresses.contains(&prefix) => Standing::Routed,
            Some(true) => Standing::Routed,
            Some(false) => down,
            None if self.addresses.iter().any(|&it| overlap(it, prefix)) => Standing::Routed,
            // A network manager takes the route away with the carrier.
            None if was_routed => Standing::Lost,
            None if has_uplink => Standing::BeyondUplink,
            None => Standing::Unrouted,
        }
    }

    /// Linux goes on using a route whose interface has lost its carrier, unless it is told otherwise
    /// beforehand: it weighs a route's next hops only at that moment.
    fn is_replaceable(&self, (route, link): &LinkedRoute<'_>) -> bool {
        let Setup { interfaces, announce, accept, .. } = &self.setup;
        let is_replaceable = match is_default(route.prefix) {
            true => {
                announce.iter().chain(accept).any(|&it| is_default(it) && overlap(it, route.prefix))
            }
            false => announce.iter().any(|&it| !is_default(it) && overlap(it, route.prefix)),
        };
        is_replaceable && !interfaces.contains(&link.name)
    }

    /// Whether the table of this route can take the host's or the mesh's packets for the internet.
    fn consults(&self, host: &Host, route: &Route) -> bool {
        let leads_there = |rule: &Rule| {
            let mut sources = self.mesh().chain(self.announced());
            (rule.action, rule.table) == (Action::Lookup, route.table)
                && is_default(rule.to)
                && (is_default(rule.from) || sources.any(|source| overlap(source, rule.from)))
        };
        route.table == MAIN_TABLE || host.rules_of(Family::of(route.prefix)).any(leads_there)
    }

    /// The route of the mesh's subnet, or of a part of it.
    fn is_meshs_own(&self, route: &Route, interface: &str) -> bool {
        self.routes_on(interface) && self.mesh().any(|mesh| mesh.contains(&route.prefix))
    }

    fn leads_into_mesh(&self, route: &Route, interface: &str) -> bool {
        let is_node = |next_hop: IpAddr| self.mesh().any(|mesh| mesh.contains(&next_hop));
        self.is_meshs_own(route, interface)
            || (self.routes_on(interface) && route.gateway.is_some_and(is_node))
    }

    fn role(&self, route: &Route, interface: &str) -> Role {
        let is_beside = |uplink: &Route| {
            let has_next_hop = uplink.gateway.is_some_and(|it| route.prefix.contains(&it));
            uplink.interface == route.interface && (has_next_hop || !self.routes_on(interface))
        };
        if self.leads_into_mesh(route, interface) {
            Role::Mesh
        } else if self.announced().any(|prefix| prefix.contains(&route.prefix)) {
            Role::SharedLan
        } else if self.uplinks(Family::of(route.prefix)).any(is_beside) {
            Role::Uplink
        } else {
            Role::Private
        }
    }

    pub(super) fn routes_on(&self, interface: &str) -> bool {
        self.setup.usable.iter().any(|link| link.name == interface)
    }

    pub(super) fn mesh(&self) -> impl Iterator<Item = IpNet> {
        self.setup.mesh.iter().map(|&prefix| prefix.into())
    }

    pub fn standing(&self, prefix: IpNet) -> Standing {
        self.standings.get(&prefix).copied().unwrap_or(Standing::Routed)
    }

    /// The next [`Setup::routed_before`].
    pub fn routed_so_far(&self) -> Vec<IpNet> {
        let routed = |it: &IpNet| matches!(self.standing(*it), Standing::Routed | Standing::Lost);
        self.setup.announce.iter().copied().filter(routed).collect()
    }

    /// The prefixes to announce that have not been withdrawn.
    pub(super) fn offered(&self) -> impl Iterator<Item = IpNet> {
        self.setup.announce.iter().copied().filter(|&prefix| self.standing(prefix).is_offered())
    }

    /// Those other than default routes.
    pub(super) fn announced(&self) -> impl Iterator<Item = IpNet> {
        self.offered().filter(|&prefix| !is_default(prefix))
    }

    /// The host's address that others have a route to, and that is most like `destination`.
    pub fn ipv6_source(&self, destination: IpNet) -> Option<IpAddr> {
        let IpAddr::V6(destination) = destination.addr() else { return None };
        let shared =
            self.addresses.iter().filter(|it| self.announced().any(|lan| lan.contains(*it)));
        let own = shared.filter_map(|it| match it {
            IpNet::V6(net) if net.prefix_len() == 128 => Some(net.addr()),
            _ => None,
        });
        own.min_by_key(|address| address.to_bits() ^ destination.to_bits()).map(IpAddr::V6)
    }

    /// The networks that the host reaches without the mesh.
    pub(super) fn own(&self) -> impl Iterator<Item = &Network> {
        self.all.iter().filter(|network| network.role != Role::Mesh)
    }

    fn pool(&self) -> Option<Pool> {
        Pool::of(&self.setup.mesh, self.setup.address?)
    }

    /// The shared LANs: each announced prefix with the interfaces by which the host reaches it, and
    /// the mesh's own with those of the clients.
    pub(super) fn lans<'a>(&'a self) -> Set<(&'a str, IpNet)> {
        let of_clients = |name: &'a String| Some((name.as_str(), self.pool()?.0.into()));
        let mut lans = Set::from_iter(self.setup.clients.iter().filter_map(of_clients));
        for prefix in self.announced() {
            let around = || self.own().filter(|it| it.route.prefix.contains(&prefix));
            let longest = around().map(|it| it.route.prefix.prefix_len()).max();
            let nearest = around().filter(|it| {
                Some(it.route.prefix.prefix_len()) == longest
                    && (!is_default(it.route.prefix) || it.role == Role::Uplink)
            });
            let within = self.own().filter(|it| prefix.contains(&it.route.prefix));
            lans.extend(nearest.chain(within).map(|it| (it.interface.as_str(), prefix)));
        }
        lans
    }

    /// The interface by which the host's own routes send to a group, unless it is the mesh's.
    pub(super) fn way_past_mesh(&self, group: IpNet) -> Option<&str> {
        let around = self.all.iter().filter(|Network { route, .. }| {
            route.prefix.contains(&group) && (route.table == MAIN_TABLE || is_default(route.prefix))
        });
        let best = around.max_by_key(|it| (it.route.prefix.prefix_len(), !it.route.metric))?;
        (!self.routes_on(&best.interface)).then_some(&best.interface)
    }

    pub(super) fn uplink_interfaces(&self, family: Family) -> Set<&str> {
        let uplinks = self.all.iter().filter(|it| it.role == Role::Uplink);
        let of_family = uplinks.filter(|it| Family::of(it.route.prefix) == family);
        of_family.map(|it| it.interface.as_str()).collect()
    }

    pub fn uplinks(&self, family: Family) -> impl Iterator<Item = &Route> {
        self.uplinks.iter().filter(move |route| Family::of(route.prefix) == family)
    }

    /// The subnets on the interfaces by which a gateway reaches the internet.
    pub(super) fn uplink_subnets(&self) -> impl Iterator<Item = (&str, IpNet)> {
        let is_gateway = self.setup.announce.iter().any(|&prefix| is_default(prefix));
        let is_uplink =
            move |index| is_gateway && self.uplinks.iter().any(|it| it.interface == index);
        let subnets =
            self.own().filter(|it| it.route.gateway.is_none() && !is_default(it.route.prefix));
        subnets
            .filter(move |it| is_uplink(it.route.interface))
            .map(|it| (it.interface.as_str(), it.route.prefix))
    }

    /// The host's own shared LANs that have the subnet of its uplink, each with the cure.
    pub fn clashes(&self) -> impl Iterator<Item = String> {
        let is_uplink = |name: &str| self.uplink_subnets().any(|(uplink, _)| uplink == name);
        let lans = self
            .all
            .iter()
            .filter(move |it| it.role == Role::SharedLan && !is_uplink(&it.interface));
        lans.filter_map(|Network { route: Route { prefix, .. }, interface, .. }| {
            let (uplink, _) = self.uplink_subnets().find(|(_, subnet)| subnet == prefix)?;
            Some(format!(
                "the LAN {prefix} on {interface} has the subnet of the uplink {uplink}; give the LAN \
                 another subnet"
            ))
        })
    }

    pub(super) fn defaults(&self, family: Family) -> impl Iterator<Item = &Route> {
        self.defaults.iter().filter(move |route| Family::of(route.prefix) == family)
    }

    /// Where an uplink shares the mesh's interface: its next hops, and their subnets.
    pub(super) fn uplink_beside_mesh(&self, interface: &str) -> Set<IpNet> {
        let link = self.setup.usable.iter().find(|link| link.name == interface);
        let is_there = |route: &&Route| link.is_some_and(|link| link.index == route.interface);
        let next_hops = self.uplinks.iter().filter(is_there).filter_map(|route| route.gateway);
        let subnet = |next_hop: IpAddr| {
            let own = self.own().map(|it| &it.route).filter(is_there).map(|route| route.prefix);
            let around = own.filter(|it| !is_default(*it) && it.contains(&next_hop));
            around.max_by_key(IpNet::prefix_len).unwrap_or(next_hop.into())
        };
        next_hops.map(subnet).collect()
    }

    /// Why a route through the mesh to `prefix` would take traffic from the host's own routes.
    pub fn objection(&self, prefix: IpNet) -> Option<&'static str> {
        let Setup { accept, metric, .. } = &self.setup;
        let names = || accept.iter().filter(|name| name.contains(&prefix) && !is_default(**name));
        let takes_from = |own: &IpNet| own.contains(&prefix) && !names().any(|it| own.contains(it));
        let is_node = prefix.prefix_len() == 32 && self.mesh().any(|mesh| mesh.contains(&prefix));
        let mut routes = self.own().map(|it| &it.route.prefix).filter(|it| !is_default(**it));
        let is_taken =
            if is_node { self.holes.iter().any(takes_from) } else { routes.any(takes_from) };
        if is_taken {
            return Some(
                "the host has a route of its own there, and --accept names nothing inside it",
            );
        }
        // A gateway keeps another's default route out of the main table.
        if is_node
            || (prefix == IpNet::default() && self.offered().any(|own| own == prefix))
            || names().next().is_some()
            || PRIVATE_RANGES.iter().any(|it| it.contains(&prefix))
        {
            return None;
        }
        let uplinks = || self.defaults(Family::of(prefix));
        let is_preferred = uplinks().any(|own| metric.is_none_or(|ours| own.metric <= ours));
        // The kernel then prefers the host's route, and ours is ready for when that goes.
        let is_harmless = prefix.prefix_len() == 0
            && uplinks().all(|own| {
                // A VPN's rule comes before the main table.
                own.table != MAIN_TABLE
                    || own.prefix.prefix_len() > 0
                    || own.metric < metric.unwrap_or(DEFAULT_METRIC)
            });
        (is_preferred && !is_harmless).then_some(
            "public addresses go by the host's own uplink, unless --metric is lower than its",
        )
    }

    /// Whether the host's packets for this address go into the mesh or a shared LAN. `installed` is
    /// the longest prefix of another node's that contains it.
    pub fn is_shared(&self, address: IpAddr, installed: Option<IpNet>) -> bool {
        let ours =
            self.mesh().chain(installed).filter(|it| it.contains(&address) && !is_default(*it));
        let own = self.own().map(|it| it.route.prefix).filter(|it| it.contains(&address));
        let [ours, own] =
            [ours.map(|it| it.prefix_len()).max(), own.map(|it| it.prefix_len()).max()];
        let is_node = self.mesh().any(|mesh| mesh.contains(&address));
        self.announced().any(|prefix| prefix.contains(&address))
            || ours > own
            || (is_node && ours == own)
    }
}
