//! What may reach what through this host, and the kernel's settings that follow from it.
//!
//! | From, to   | Mesh, shared LAN        | Uplink                            | Private      |
//! |------------|-------------------------|-----------------------------------|--------------|
//! | Mesh       | yes                     | public and announced, masqueraded | replies only |
//! | Shared LAN | yes                     | the same                          | replies only |
//! | Uplink     | replies, port forwards  | as before                         | as before    |
//! | Private    | as before               | as before                         | as before    |
//!
//! Linux forwards by the interface on which a packet arrives, and then to anywhere. So each interface
//! that we make forward gets a [`barrier`], which needs no nftables. One that forwarded already is
//! its owner's affair, except on a gateway, whose [`filter`] holds the whole table.

pub(crate) mod barrier;
pub(crate) mod closure;
pub(crate) mod filter;
mod sysctls;

use barrier::Barrier;
use filter::Filter;
use ipnet::{IpNet, Ipv4Net};

use super::host::{Family, Host, Sysctl};
use super::networks::{Network, Networks, Role, is_default};
use crate::routing::Set;

#[derive(Debug, Default)]
pub(crate) struct Wanted {
    /// Settings that open nothing.
    pub tuning: Vec<Sysctl>,
    /// To be set only once all of the following is in place.
    pub forwarding: Vec<Sysctl>,
    pub barrier: Barrier,
    pub filters: Vec<Filter>,
    /// Whether nothing is left open if the kernel refuses them.
    pub filters_are_optional: bool,
    /// For the interface in front of the TUN device.
    pub guard: Option<Guard>,
    /// What stays closed although it was to be shared, and why.
    pub problems: Vec<String>,
}

/// A tc filter for unicasts from the air. The first prefix that has the destination says whether the
/// packet passes, and without one it is dropped.
pub(crate) type Guard = Vec<(Ipv4Net, bool)>;

/// A setting's value as it would be without the daemon.
pub(crate) type Original<'a> = &'a dyn Fn(&str) -> Option<u32>;

pub(crate) fn wanted(host: &Host, networks: &Networks, original: Original<'_>) -> Wanted {
    let mut wanted = Wanted {
        tuning: sysctls::tuning(host, networks, original),
        barrier: Barrier::new(host, &networks.setup),
        filters_are_optional: !networks.setup.gateway,
        ..Wanted::default()
    };
    for family in Family::ALL {
        let sharing = Sharing::new(host, networks, family, original);
        let mut entrances = sharing.entrances();
        let is_filtered = networks.setup.gateway && family == Family::Ipv4;
        if let Err(cause) = wanted.barrier.add(&sharing, &entrances)
            && !is_filtered
        {
            sharing.do_without_barrier(cause, &mut entrances, &mut wanted);
        }
        if family == Family::Ipv4 && sharing.must_keep_plain_ip_out(&entrances) {
            wanted.guard = Some(sharing.own_addresses().collect());
        }
        wanted.forwarding.extend(sysctls::forwarding(&sharing, &entrances));
        let forwards = !entrances.is_empty() || sharing.forwarded_already("all");
        if networks.setup.gateway && forwards {
            wanted.filters.push(filter::of_gateway(&sharing));
        } else if let Some(filter) = filter::of_port_forwards(&sharing) {
            wanted.filters.push(filter);
        }
    }
    wanted
}

/// What is shared in one address family.
struct Sharing<'a> {
    host: &'a Host,
    networks: &'a Networks,
    family: Family,
    original: Original<'a>,
    /// Without default routes.
    announced: Vec<IpNet>,
    announces_default: bool,
    lans: Vec<(&'a str, IpNet)>,
    uplinks: Set<&'a str>,
}

impl<'a> Sharing<'a> {
    fn new(host: &'a Host, networks: &'a Networks, family: Family, original: Original<'a>) -> Self {
        let is_ours = |prefix: &IpNet| Family::of(*prefix) == family;
        Self {
            host,
            networks,
            family,
            original,
            announced: networks.announced().filter(is_ours).collect(),
            announces_default: networks.offered().any(|it| is_ours(&it) && is_default(it)),
            lans: networks.lans().into_iter().filter(|(_, prefix)| is_ours(prefix)).collect(),
            uplinks: networks.uplink_interfaces(family),
        }
    }

    /// The interfaces that must forward.
    fn entrances(&self) -> Set<&'a str> {
        let (setup, is_ipv4) = (&self.networks.setup, self.family == Family::Ipv4);
        let mut entrances = Set::default();
        if is_ipv4 && setup.kernel_forwards {
            entrances.extend(setup.usable.iter().map(|link| link.name.as_str()));
        }
        // An IPv6 prefix of one address is the node's own.
        let has_lan = self.announced.iter().any(|it| it.prefix_len() < 128);
        if self.announces_default || has_lan || (is_ipv4 && !setup.clients.is_empty()) {
            let lans = self.lans.iter().map(|&(interface, _)| interface);
            entrances.extend(lans.filter(|name| !(is_ipv4 && self.networks.routes_on(name))));
            entrances.extend(self.uplinks.iter().filter(|_| self.announces_default));
            entrances.extend(setup.tun.as_deref());
            entrances.extend(setup.tun_front.as_deref().filter(|_| is_ipv4));
        }
        entrances
    }

    fn forwarded_already(&self, interface: &str) -> bool {
        let is_on = |device, name| {
            (self.original)(&self.family.setting(device, name)).is_some_and(|value| value != 0)
        };
        match self.family {
            Family::Ipv4 => is_on(interface, "forwarding"),
            Family::Ipv6 => is_on("all", "forwarding") || is_on(interface, "force_forwarding"),
        }
    }

    fn networks(&self) -> impl Iterator<Item = &'a Network> {
        self.networks.all.iter().filter(|it| Family::of(it.route.prefix) == self.family)
    }

    fn is_private(&self, network: &Network) -> bool {
        network.role == Role::Private || (network.role == Role::Uplink && !self.announces_default)
    }

    /// The private subnets that have an interface in common with the mesh.
    fn private_on_the_air(&self) -> impl Iterator<Item = &'a Network> {
        self.networks().filter(|it| {
            self.is_private(it)
                && self.networks.routes_on(&it.interface)
                && !is_default(it.route.prefix)
                && !self.networks.mesh().any(|mesh| it.route.prefix.contains(&mesh))
        })
    }

    /// In tunnel mode the interface forwards for the daemon alone: plain IP is not authenticated.
    fn must_keep_plain_ip_out(&self, entrances: &Set<&str>) -> bool {
        let setup = &self.networks.setup;
        let is_opened = |front| entrances.contains(front) && !self.forwarded_already(front);
        !setup.kernel_forwards && setup.tun_front.as_deref().is_some_and(is_opened)
    }

    fn own_addresses(&self) -> impl Iterator<Item = (Ipv4Net, bool)> {
        self.host.links.iter().flat_map(|link| &link.addresses).map(|net| (net.addr().into(), true))
    }

    /// A tc filter can still keep a relay's packets within the mesh. Other interfaces stay closed.
    fn do_without_barrier(&self, cause: &str, entrances: &mut Set<&str>, wanted: &mut Wanted) {
        let setup = &self.networks.setup;
        let can_guard =
            self.family == Family::Ipv4 && setup.kernel_forwards && !self.announces_default;
        let guarded =
            setup.tun_front.as_deref().filter(|it| can_guard && !self.forwarded_already(it));
        if guarded.is_some() {
            let holes = self.networks().filter_map(|it| match it.route.prefix {
                IpNet::V4(net) if self.is_private(it) => {
                    setup.mesh.iter().any(|mesh| *mesh != net && mesh.contains(&net)).then_some(net)
                }
                _ => None,
            });
            let announced = self.announced.iter().filter_map(|prefix| match prefix {
                IpNet::V4(prefix) => Some(prefix),
                IpNet::V6(_) => None,
            });
            let shared = setup.mesh.iter().chain(announced).map(|&prefix| (prefix, true));
            let holes = holes.map(|hole| (hole, false));
            wanted.guard = Some(self.own_addresses().chain(holes).chain(shared).collect());
        }
        if !self.networks().any(|it| self.is_private(it)) {
            return;
        }
        let is_safe = |name: &str| self.forwarded_already(name) || Some(name) == guarded;
        let mut closed = Vec::from_iter(entrances.extract_if(.., |name| !is_safe(name)));
        closed.retain(|&name| Some(name) != setup.tun.as_deref());
        if !closed.is_empty() {
            let switch = Sysctl {
                key: self.family.setting("all", "forwarding"),
                value: 1,
                workable: &[],
                once: false,
            };
            wanted.problems.push(format!(
                "nothing is forwarded from {}: {cause}, so the mesh could not be kept out of this host's other \
                 networks. If your own firewall does that, run `sysctl -w {}`",
                closed.join(" or "),
                switch.assignment()
            ));
        }
    }
}
