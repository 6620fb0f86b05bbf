//! A host's interfaces, routes, rules and settings, as plain values.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::routing::Addr;

pub(crate) const DEFAULT_TABLE: u32 = 253;
pub(crate) const MAIN_TABLE: u32 = 254;
pub(crate) const LOCAL_TABLE: u32 = 255;
/// Where `--join` and the lab put a mesh.
pub(crate) const DEFAULT_PREFIX: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), 16);

#[derive(Clone, Debug, Default)]
pub(crate) struct Host {
    pub links: Vec<Interface>,
    /// The unicast routes that are not the daemon's, once for each next hop. Those of the local
    /// table are the host's own addresses.
    pub routes: Vec<Route>,
    /// Empty for a family in which the kernel has no policy routing.
    pub rules: Vec<Rule>,
}

impl Host {
    pub fn rules_of(&self, family: Family) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| Family::of(rule.from) == family)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(prefix: IpNet) -> Self {
        if prefix.addr().is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    /// The prefix of the default route.
    pub fn any(self) -> IpNet {
        match self {
            Self::Ipv4 => Ipv4Net::default().into(),
            Self::Ipv6 => Ipv6Net::default().into(),
        }
    }

    /// The path of an interface's setting under /proc/sys.
    pub fn setting(self, device: &str, name: &str) -> String {
        format!("net/ipv{}/conf/{device}/{name}", if self == Self::Ipv4 { 4 } else { 6 })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Interface {
    pub index: u32,
    pub name: String,
    pub up: bool,
    pub carrier: bool,
    /// Its packets travel inside others, as a VPN's do.
    pub is_tunnel: bool,
    pub mtu: usize,
    /// Whether its frames begin with an Ethernet header, as Wi-Fi's do too.
    pub is_ethernet: bool,
    /// `None` unless it is Ethernet or Wi-Fi, and uses ARP.
    pub mac: Option<[u8; 6]>,
    /// The one it was made with, which a network manager's random addresses do not change.
    pub permanent_mac: Option<[u8; 6]>,
    pub addresses: Vec<Ipv4Net>,
    /// Those of the addresses that expire, as DHCP's do.
    pub leases: Vec<Ipv4Net>,
    /// The kind and the name of the bridge or bond that takes all its frames.
    pub master: Option<(String, String)>,
}

impl Interface {
    pub fn has_address(&self, address: Addr) -> bool {
        self.addresses.iter().any(|net| address == net.addr().into())
    }

    /// The leases that come from someone else's network, unless `--prefix` says that it is the mesh.
    pub fn foreign_leases(&self) -> impl Iterator<Item = &Ipv4Net> {
        self.leases.iter().filter(|net| !DEFAULT_PREFIX.contains(&net.addr()))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Route {
    pub prefix: IpNet,
    pub table: u32,
    pub metric: u32,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
}

/// Where our routes go, and how they are marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub table: u32,
    pub metric: u32,
    pub protocol: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Target {
    pub interface: u32,
    pub gateway: Option<Ipv4Addr>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

/// What a route is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RouteKey {
    /// `None` for the table of the [`Placement`].
    pub table: Option<u32>,
    pub prefix: IpNet,
}

impl From<IpNet> for RouteKey {
    fn from(prefix: IpNet) -> Self {
        Self { table: None, prefix }
    }
}

/// A rule of policy routing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rule {
    pub priority: u32,
    /// These two also give the family.
    pub from: IpNet,
    pub to: IpNet,
    /// Where the packet came in; `lo` for the host's own. Empty for any.
    pub interface: String,
    pub icmp_type: Option<u8>,
    pub mark: Option<u32>,
    /// Others' rules may select by more.
    pub has_other_selector: bool,
    pub action: Action,
    /// The kernel keeps it for every action.
    pub table: u32,
    /// Routes with a prefix of this length or less do not count.
    pub suppress: Option<u8>,
    /// The number that marks whose it is.
    pub protocol: u8,
}

/// In the order in which a set of rules can be added without dropping what it is to let through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Action {
    #[default]
    Lookup,
    Nop,
    /// Go on at the rule of this priority.
    Goto(u32),
    Blackhole,
    Other,
}

/// One setting, by its path under /proc/sys.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sysctl {
    pub key: String,
    pub value: u32,
    /// The values with which routing works at all; empty if any will do.
    pub workable: &'static [u32],
    /// Set only once, since another program may manage that interface.
    pub once: bool,
}

impl Sysctl {
    /// As `sysctl -w` takes it, where a dot in an interface's name is written as a slash.
    pub fn assignment(&self) -> String {
        let parts = Vec::from_iter(self.key.split('/').map(|part| part.replace('.', "/")));
        format!("{}={}", parts.join("."), self.value)
    }
}
