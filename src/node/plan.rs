//! From the configuration and the host's interfaces to where the node routes, and under which address.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use crate::node::host::Interface;
use crate::node::pool::Pool;
use crate::routing::Addr;
use crate::suggest::did_you_mean;

/// Below this, the protocols' messages and the tunnel's header would not fit.
const MIN_MTU: usize = 576;

const ABSENT: &str = "there is no such interface";

/// Where the owner has asked the node to route.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scope {
    pub interfaces: Vec<String>,
    /// The mesh's addresses besides each interface's subnet.
    pub prefix: Vec<Ipv4Net>,
    /// The interfaces on which to serve clients.
    pub clients: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// The node's name; `None` until an interface has an address.
    pub address: Option<Addr>,
    pub usable: Vec<Interface>,
    /// The other interfaces, each with what it is waiting for.
    pub waiting: BTreeMap<String, String>,
    pub mesh: Vec<Ipv4Net>,
    /// The node's further addresses in the mesh.
    pub aliases: Vec<Addr>,
    /// The host's networks outside the mesh, with its own address in each.
    pub local: Vec<Ipv4Net>,
    /// Those of them whose interface has no carrier.
    pub unplugged: Vec<Ipv4Net>,
    /// The interfaces that serve clients, and why each of the others that are up does not.
    pub clients: Vec<Interface>,
    pub not_serving: BTreeMap<String, String>,
    /// Those of the former, and of their bridge ports, that have a carrier.
    pub client_ports: Vec<u32>,
}

impl Plan {
    /// The node keeps its `current` address for as long as the host has it.
    pub fn new(scope: &Scope, links: &[Interface], current: Option<Addr>) -> Self {
        let ours = || {
            scope.interfaces.iter().filter_map(|name| links.iter().find(|link| link.name == *name))
        };
        let in_prefix =
            |net: &Ipv4Net| scope.prefix.iter().any(|prefix| prefix.contains(&net.addr()));
        let candidates = |link: &Interface| {
            let suits = |net: &Ipv4Net| match scope.prefix[..] {
                [] => net.prefix_len() < 32 && !is_from_another_network(link, net),
                _ => in_prefix(net),
            };
            let mut nets: Vec<_> = link
                .addresses
                .iter()
                .copied()
                .filter(|net| suits(net) && Addr::from(net.addr()).is_host())
                .collect();
            nets.sort_by_key(|net| {
                (net.addr().is_link_local(), Some(net.addr().into()) != current)
            });
            nets
        };
        let chosen: Vec<Ipv4Net> =
            ours().filter_map(|link| candidates(link).first().copied()).collect();
        let mut mesh: Vec<_> =
            chosen.iter().filter(|net| net.prefix_len() < 32).map(Ipv4Net::trunc).collect();
        mesh.extend(&scope.prefix);
        mesh.sort();
        mesh.dedup();
        let in_mesh = |net: &Ipv4Net| mesh.iter().any(|prefix| prefix.contains(&net.addr()));

        let by_preference = chosen
            .iter()
            .min_by_key(|net| (net.addr().is_link_local(), Some(net.addr().into()) != current));
        let address = by_preference.map(|net| Addr::from(net.addr()));
        let all_addresses = || links.iter().flat_map(|link| &link.addresses);
        let mut aliases: Vec<_> =
            all_addresses().filter(|net| in_mesh(net)).map(|net| Addr::from(net.addr())).collect();
        aliases.sort();
        aliases.dedup();
        // Every node that serves clients has their router's address.
        let router = address.and_then(|it| Pool::of(&mesh, it)).map(Pool::router);
        let is_for_clients = |alias: Addr| {
            Some(alias) == router && all_addresses().any(|net| *net == Ipv4Addr::from(alias).into())
        };
        aliases.retain(|&alias| Some(alias) != address && !is_for_clients(alias));
        let local = all_addresses().copied().filter(|net| !in_mesh(net)).collect();

        let unplugged = links.iter().filter(|link| !link.carrier).flat_map(|it| &it.addresses);
        let unplugged = unplugged.copied().collect();

        let mut plan = Self { address, aliases, local, unplugged, mesh, ..Self::default() };
        for name in &scope.interfaces {
            match links
                .iter()
                .find(|link| link.name == *name)
                .map(|link| (link, obstacle(link, scope, address)))
            {
                Some((link, None)) if plan.usable.contains(link) => {}
                Some((link, None)) => plan.usable.push(link.clone()),
                Some((_, Some(obstacle))) => drop(plan.waiting.insert(name.clone(), obstacle)),
                None => {
                    let names: Vec<_> =
                        links.iter().map(|link| &link.name).filter(|name| *name != "lo").collect();
                    plan.waiting
                        .insert(name.clone(), format!("{ABSENT}{}", did_you_mean(name, &names)));
                }
            }
        }
        for link in links.iter().filter(|link| link.up && scope.clients.contains(&link.name)) {
            match plan.obstacle_to_clients(link) {
                _ if address.is_none() => {}
                Some(obstacle) => drop(plan.not_serving.insert(link.name.clone(), obstacle)),
                None => plan.clients.push(link.clone()),
            }
        }
        let leads_to_clients = |link: &&Interface| {
            let master = link.master.as_ref().map(|(_, name)| name);
            link.carrier && plan.clients.iter().any(|it| it == *link || Some(&it.name) == master)
        };
        plan.client_ports = links.iter().filter(leads_to_clients).map(|link| link.index).collect();
        plan
    }

    /// Whether the host lacks this interface, and routes on another. One file may serve many hosts.
    pub fn does_without(&self, name: &str) -> bool {
        !self.usable.is_empty() && self.waiting.get(name).is_some_and(|why| why.starts_with(ABSENT))
    }

    pub fn pool(&self) -> Option<Pool> {
        Pool::of(&self.mesh, self.address?)
    }

    fn obstacle_to_clients(&self, link: &Interface) -> Option<String> {
        Some(match (self.pool().map(Pool::router), link.leases.first()) {
            _ if link.mac.is_none() => "it is neither Ethernet nor Wi-Fi".into(),
            (_, Some(lease)) => {
                format!("it has the lease {lease}, so its network has a DHCP server")
            }
            (None, _) => "the mesh's subnet is smaller than a /28".into(),
            (Some(router), _) if self.is_own(router) => {
                format!("{router} is kept for the clients' router; give this node another address")
            }
            _ => return None,
        })
    }

    /// The interface to hide the TUN device behind: the one that has the node's address, or else the
    /// first that can.
    pub fn tun_front(&self) -> Option<&Interface> {
        let candidates = self.usable.iter().filter(|link| link.mac.is_some());
        candidates.min_by_key(|link| self.address.is_none_or(|own| !link.has_address(own)))
    }

    pub fn is_in_mesh(&self, address: Addr) -> bool {
        self.mesh.iter().any(|prefix| prefix.contains(&Ipv4Addr::from(address)))
    }

    pub fn is_own(&self, address: Addr) -> bool {
        self.address == Some(address) || self.aliases.contains(&address)
    }

    /// Whether a neighbour may make us install a route to `prefix`.
    pub fn allows(&self, prefix: IpNet, accept: &[IpNet]) -> bool {
        let accepted = accept.iter().any(|accepted| accepted.contains(&prefix));
        prefix == prefix.trunc()
            && match prefix {
                IpNet::V4(net) => {
                    let first = Addr::from(net.addr());
                    let is_edge = |mesh: &Ipv4Net| {
                        mesh.prefix_len() < 31
                            && [mesh.network(), mesh.broadcast()].contains(&net.addr())
                    };
                    let is_possible = match net.prefix_len() {
                        32 => {
                            first.is_host() && !self.is_own(first) && !self.mesh.iter().any(is_edge)
                        }
                        // Such as the default route, and its lower half.
                        length => first.is_host() || (first.0 == 0 && length < 8),
                    };
                    let is_mesh_host = net.prefix_len() == 32 && self.is_in_mesh(first);
                    let is_local = net.addr().is_link_local()
                        || self.local.iter().any(|local| match self.unplugged.contains(local) {
                            true => net == local.addr().into(),
                            false => local.contains(&net),
                        });
                    is_possible && (is_mesh_host || (accepted && !is_local))
                }
                IpNet::V6(net) => {
                    accepted
                        && !(net.addr().is_multicast()
                            || net.addr().is_unicast_link_local()
                            || net.addr().is_loopback())
                }
            }
    }
}

/// A lease from someone else's network, or the address that a DHCP client falls back on beside it.
fn is_from_another_network(link: &Interface, net: &Ipv4Net) -> bool {
    link.foreign_leases().any(|lease| lease == net || net.addr().is_link_local())
}

fn obstacle(link: &Interface, scope: &Scope, address: Option<Addr>) -> Option<String> {
    let name = &link.name;
    let is_client = scope.prefix.is_empty()
        && link.addresses.iter().all(|net| is_from_another_network(link, net));
    Some(match link.addresses.first() {
        _ if let Some((kind, master)) = &link.master => format!(
            "it is a port of the {kind} {master}, which takes its frames; run manetd on {master}, or \
             free it with `ip link set {name} nomaster`"
        ),
        _ if !link.up => format!("it is down; try --join NAME, or `ip link set {name} up`"),
        _ if let Some(lease) = link.foreign_leases().next().filter(|_| is_client) => format!(
            "its address {lease} is a lease, so it seems to be in another network; try --join NAME, or \
             --prefix {} if that is the mesh",
            lease.trunc()
        ),
        None if address.is_none() => {
            format!(
                "it has no IPv4 address; try --join NAME, or `ip address add 10.77.0.5/16 dev {name}`"
            )
        }
        Some(net) if address.is_none() && scope.prefix.is_empty() => {
            format!("its address {net} does not say how large the mesh is; name that with --prefix")
        }
        Some(net) if address.is_none() => format!("its address {net} is outside --prefix"),
        _ if !link.carrier => "it has no carrier; has it joined an ad hoc network?".into(),
        _ if link.mtu < MIN_MTU => {
            format!("its MTU is {}, and must be at least {MIN_MTU}", link.mtu)
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(name: &str, addresses: &[&str]) -> Interface {
        let addresses = addresses.iter().map(|text| text.parse().unwrap()).collect();
        Interface {
            name: name.into(),
            up: true,
            carrier: true,
            mtu: 1500,
            addresses,
            ..Interface::default()
        }
    }

    fn on(interfaces: &[&str]) -> Scope {
        Scope {
            interfaces: interfaces.iter().map(|&name| name.into()).collect(),
            ..Scope::default()
        }
    }

    #[test]
    fn the_address_is_the_first_real_one_and_then_sticks() {
        let links =
            [link("wlan0", &["169.254.1.1/16", "10.77.0.1/16"]), link("eth0", &["10.77.0.2/16"])];
        let plan = Plan::new(&on(&["wlan0", "eth0", "wlan9"]), &links, None);
        assert_eq!(
            (plan.address, &plan.aliases, plan.usable.len()),
            (Some(Addr::of_node(0)), &vec![Addr::of_node(1)], 2)
        );
        assert!(plan.waiting["wlan9"].contains("did you mean \"wlan0\""));
        assert_eq!(
            Plan::new(&on(&["wlan0", "eth0"]), &links, Some(Addr::of_node(1))).address,
            Some(Addr::of_node(1))
        );
    }

    #[test]
    fn a_lease_is_the_meshs_only_in_the_usual_or_a_named_prefix() {
        let leased = |addresses: &[&str]| {
            let link = link("wlan0", addresses);
            [
                Interface { leases: link.addresses[..1].to_vec(), ..link },
                self::link("eth0", &["10.9.0.1/16"]),
            ]
        };
        let mesh = |scope: &Scope, addresses| {
            let plan = Plan::new(scope, &leased(addresses), None);
            plan.waiting.get("wlan0").cloned().unwrap_or_else(|| format!("{:?}", plan.mesh))
        };
        for scope in [on(&["wlan0"]), on(&["wlan0", "eth0"])] {
            assert!(mesh(&scope, &["192.168.1.50/24"]).contains("192.168.1.50/24 is a lease"));
            assert!(mesh(&scope, &["192.168.1.50/24", "169.254.3.4/16"]).contains("is a lease"));
        }
        assert_eq!(mesh(&on(&["wlan0"]), &["10.77.3.4/16"]), "[10.77.0.0/16]");
        assert_eq!(mesh(&on(&["wlan0"]), &["192.168.1.50/24", "10.5.0.1/16"]), "[10.5.0.0/16]");
        let named = Scope { prefix: vec!["192.168.1.0/24".parse().unwrap()], ..on(&["wlan0"]) };
        assert_eq!(mesh(&named, &["192.168.1.50/24"]), "[192.168.1.0/24]");
    }

    #[test]
    fn a_port_of_a_bridge_is_not_used() {
        let master = Some(("bridge".into(), "br0".into()));
        let port = Interface { master, ..link("wlan0", &["10.77.0.1/16"]) };
        let plan = Plan::new(&on(&["wlan0"]), &[port], None);
        assert!(plan.usable.is_empty() && plan.waiting["wlan0"].contains("run manetd on br0"));
    }

    #[test]
    fn a_mesh_may_have_link_local_addresses() {
        let plan = Plan::new(&on(&["wlan0"]), &[link("wlan0", &["169.254.1.1/16"])], None);
        assert!(plan.allows("169.254.7.7/32".parse().unwrap(), &[]));
    }

    #[test]
    fn only_the_mesh_and_what_is_accepted_is_allowed() {
        let plan = Plan::new(
            &on(&["wlan0"]),
            &[link("wlan0", &["10.77.0.1/16"]), link("eth0", &["192.168.1.5/24"])],
            None,
        );
        let allows = |prefix: &str, accept: &[&str]| {
            plan.allows(
                prefix.parse().unwrap(),
                &accept.iter().map(|text| text.parse().unwrap()).collect::<Vec<_>>(),
            )
        };
        assert!(allows("10.77.3.4/32", &[]));
        for prefix in [
            "0.0.0.0/0",
            "0.0.0.0/1",
            "128.0.0.0/1",
            "10.78.0.1/32",
            "10.77.5.0/24",
            "192.168.2.0/24",
            "fd00::/64",
        ] {
            assert!(!allows(prefix, &[]) && allows(prefix, &["0.0.0.0/0", "::/0"]), "{prefix}");
        }
        for prefix in [
            "10.77.0.1/32",
            "10.1.2.3/7",
            "10.77.255.255/32",
            "127.0.0.0/8",
            "224.0.0.1/32",
            "224.0.0.0/4",
            "169.254.0.0/16",
            "169.254.7.7/32",
            "192.168.1.128/25",
            "fe80::/64",
        ] {
            assert!(!allows(prefix, &["0.0.0.0/0", "::/0"]), "{prefix}");
        }
    }
}
