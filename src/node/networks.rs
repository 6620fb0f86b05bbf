//! The role of each of the host's networks: the mesh, a shared LAN, the uplink, or private.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

use super::host::{Action, Family, Host, Interface, MAIN_TABLE, Route, Rule};
use crate::routing::{Addr, Set};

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

/// What the owner has asked for, and where the node stands on the host.
#[derive(Clone, Debug, Default)]
pub(crate) struct Setup {
    pub address: Option<Addr>,
    pub mesh: Vec<Ipv4Net>,
    /// The interfaces that were named, and those of them on which the node routes.
    pub interfaces: Vec<String>,
    pub usable: Vec<Interface>,
    pub tun: Option<String>,
    /// The interface on which the daemon's packets seem to arrive. It has our tc filters.
    pub tun_front: Option<String>,
    pub kernel_forwards: bool,
    pub gateway: bool,
    pub announce: Vec<IpNet>,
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

#[derive(Clone, Debug, Default)]
pub(crate) struct Networks {
    pub(super) setup: Setup,
    pub(super) all: Vec<Network>,
    /// The default routes that the host uses, and whether the interface of each has a carrier.
    uplinks: Vec<(Route, bool)>,
    /// The parts of the mesh's prefix that the host routes elsewhere.
    holes: Vec<IpNet>,
}

impl Networks {
    pub fn new(host: &Host, setup: Setup) -> Self {
        let mut networks = Self { setup, ..Self::default() };
        let link = |route: &Route| host.links.iter().find(|link| link.index == route.interface);
        let routes = host.routes.iter().filter_map(|route| Some((route, link(route)?)));
        let routes = Vec::from_iter(routes.filter(|(_, link)| link.name != "lo"));
        let mut defaults = routes.clone();
        defaults.retain(|(route, link)| {
            is_default(route.prefix)
                && networks.role(route, &link.name) != Role::Mesh
                && networks.consults(host, route)
        });
        let rank = |(route, link): &(&Route, &Interface)| {
            (!link.carrier, route.prefix.prefix_len() == 0, route.metric)
        };
        let place = |route: &Route| (Family::of(route.prefix), route.table);
        let in_use = defaults.iter().filter(|each| {
            defaults
                .iter()
                .all(|other| place(other.0) != place(each.0) || rank(each) <= rank(other))
        });
        networks.uplinks = in_use.map(|&(route, link)| (route.clone(), link.carrier)).collect();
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

    /// Whether the table of this route can take the host's or the mesh's packets for the internet.
    fn consults(&self, host: &Host, route: &Route) -> bool {
        let overlaps = |a: IpNet, b: IpNet| a.contains(&b) || b.contains(&a);
        let leads_there = |rule: &Rule| {
            let mut sources = self.mesh().chain(self.announced());
            (rule.action, rule.table) == (Action::Lookup, route.table)
                && is_default(rule.to)
                && (is_default(rule.from) || sources.any(|source| overlaps(source, rule.from)))
        };
        route.table == MAIN_TABLE || host.rules_of(Family::of(route.prefix)).any(leads_there)
    }

    fn role(&self, route: &Route, interface: &str) -> Role {
        let leads_into_mesh = self.mesh().any(|mesh| {
            mesh.contains(&route.prefix) || route.gateway.is_some_and(|it| mesh.contains(&it))
        });
        let is_beside = |(uplink, _): &(Route, bool)| {
            (uplink.interface, Family::of(uplink.prefix))
                == (route.interface, Family::of(route.prefix))
        };
        if self.routes_on(interface) && leads_into_mesh {
            Role::Mesh
        } else if self.announced().any(|prefix| prefix.contains(&route.prefix)) {
            Role::SharedLan
        } else if !self.routes_on(interface) && self.uplinks.iter().any(is_beside) {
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

    /// The announced prefixes, other than default routes.
    pub(super) fn announced(&self) -> impl Iterator<Item = IpNet> {
        self.setup.announce.iter().copied().filter(|&prefix| !is_default(prefix))
    }

    /// The networks that the host reaches without the mesh.
    pub(super) fn own(&self) -> impl Iterator<Item = &Network> {
        self.all.iter().filter(|network| network.role != Role::Mesh)
    }

    /// Each announced prefix with the interfaces by which the host reaches it.
    pub(super) fn lans(&self) -> Set<(&str, IpNet)> {
        let mut lans = Set::default();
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

    pub(super) fn uplink_interfaces(&self, family: Family) -> Set<&str> {
        let uplinks = self.all.iter().filter(|it| it.role == Role::Uplink);
        let of_family = uplinks.filter(|it| Family::of(it.route.prefix) == family);
        of_family.map(|it| it.interface.as_str()).collect()
    }

    fn working_uplinks(&self, family: Family) -> impl Iterator<Item = &Route> {
        let working = self.uplinks.iter().filter(|(_, carrier)| *carrier).map(|(route, _)| route);
        working.filter(move |route| Family::of(route.prefix) == family)
    }

    /// Whether a default route works. What goes back onto the mesh's interface gets no NAT.
    pub fn has_uplink(&self, family: Family) -> bool {
        let is_on_the_air =
            |route: &Route| self.setup.usable.iter().any(|it| it.index == route.interface);
        self.working_uplinks(family).any(|route| !(self.setup.gateway && is_on_the_air(route)))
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
        if is_node
            || names().next().is_some()
            || PRIVATE_RANGES.iter().any(|it| it.contains(&prefix))
        {
            return None;
        }
        let uplinks = || self.working_uplinks(Family::of(prefix));
        let is_preferred = uplinks().any(|own| metric.is_none_or(|ours| own.metric <= ours));
        // The kernel then prefers the host's route, and ours is ready for when that goes.
        let is_harmless = prefix.prefix_len() == 0
            && uplinks().any(|own| {
                own.table == MAIN_TABLE
                    && (own.prefix.prefix_len() > 0
                        || own.metric < metric.unwrap_or(DEFAULT_METRIC))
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
