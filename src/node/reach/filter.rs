//! A gateway's packet filter, NAT and MSS clamp, in the terms of nftables.

use ipnet::IpNet;

use super::Sharing;
use crate::node::host::{Family, Interface};
use crate::node::networks::{PRIVATE_RANGES, Role, is_default};

/// The chains whose counters show what the host's own firewall, which lies between them, drops.
pub(crate) const OFFERED: &str = "before_firewall";
pub(crate) const PASSED: &str = "after_firewall";
/// The chain that counts the packets of flows with [`WITHOUT_NAT`].
pub(crate) const LEAVING: &str = "leaving";
const MASQUERADING: &str = "masquerading";
/// After the usual 100, so that NAT rules of the host's own come first.
const NAT_HOOK: Option<(Hook, i32)> = Some((Hook::Nat, 110));
/// The conntrack mark of a flow that began without NAT. It gets NAT only once its entry is deleted.
pub(crate) const WITHOUT_NAT: u32 = 0x6d61_6e01;
/// That of a flow which came from the mesh with a source from elsewhere. The source may be forged,
/// so what looks like a reply to it opens no private network.
const FOREIGN_SOURCE: u32 = 0x6d61_6e02;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Filter {
    pub family: Family,
    pub chains: Vec<Chain>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chain {
    pub name: &'static str,
    /// With its priority.
    pub hook: Option<(Hook, i32)>,
    pub rules: Vec<Vec<Step>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Hook {
    Forward,
    Nat,
    Postrouting,
}

/// A rule ends at its first step that does not match.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// Interfaces.
    From(String),
    NotFrom(String),
    To(String),
    NotTo(String),
    Source(IpNet),
    NotSource(IpNet),
    Destination(IpNet),
    /// The next hop, in IPv4.
    Via(IpNet),
    NotVia(IpNet),
    /// What conntrack knows. Nothing matches a packet that it has found invalid.
    Original,
    Reply,
    Related,
    Snat,
    Dnat,
    Mark(u32),
    NotMark(u32),

    SetMark(u32),
    Count,
    ClampMss,
    Masquerade,
    Accept,
    Drop,
    Goto(&'static str),
}

type Rules = Vec<Vec<Step>>;

pub(super) fn of_gateway(sharing: &Sharing<'_>) -> Filter {
    let gateway = Gateway::new(sharing);
    let chains = [
        ("entering", Some((Hook::Forward, -1010)), gateway.entering()),
        ("from_shared", None, gateway.shared_to_anywhere()),
        ("to_uplink", None, gateway.shared_to_uplink()),
        ("to_private", None, gateway.shared_to_private()),
        ("to_shared", None, gateway.uplink_to_shared()),
        (OFFERED, Some((Hook::Forward, -1000)), [gateway.counting(), gateway.clamping()].concat()),
        (PASSED, Some((Hook::Forward, 1000)), gateway.counting()),
        (
            MASQUERADING,
            NAT_HOOK,
            [gateway.outward(Step::Masquerade), gateway.port_forwards()].concat(),
        ),
        ("after_nat", Some((Hook::Postrouting, 120)), gateway.outward(Step::Goto(LEAVING))),
        (LEAVING, None, gateway.leaving()),
    ];
    let chains = chains.map(|(name, hook, rules)| Chain { name, hook, rules });
    Filter { family: sharing.family, chains: chains.into() }
}

/// For a node that announces a default route by hand.
pub(super) fn of_port_forwards(sharing: &Sharing<'_>) -> Option<Filter> {
    let rules = Some(Gateway::new(sharing).port_forwards()).filter(|rules| !rules.is_empty())?;
    let chains = vec![Chain { name: MASQUERADING, hook: NAT_HOOK, rules }];
    Some(Filter { family: sharing.family, chains })
}

struct Gateway<'a> {
    sharing: &'a Sharing<'a>,
    /// The interfaces of the mesh, with those that may join it at any moment.
    mesh: Vec<String>,
    private_ranges: Vec<IpNet>,
}

impl<'a> Gateway<'a> {
    fn new(sharing: &'a Sharing<'a>) -> Self {
        let setup = &sharing.networks.setup;
        let is_client = |name: &String| {
            let has_lease =
                |link: &Interface| link.name == *name && link.foreign_leases().count() > 0;
            !sharing.networks.routes_on(name) && sharing.host.links.iter().any(has_lease)
        };
        let mesh = setup.interfaces.iter().filter(|name| !is_client(name)).chain(&setup.tun);
        let ranges = PRIVATE_RANGES.into_iter().filter(|&it| Family::of(it) == sharing.family);
        Self { sharing, mesh: mesh.cloned().collect(), private_ranges: ranges.collect() }
    }

    /// One rule's start for each way of arriving from the mesh or a shared LAN.
    fn shared_sources(&self) -> impl Iterator<Item = Vec<Step>> {
        let mesh = self.mesh.iter().map(|name| vec![Step::From(name.clone())]);
        let lan = |&(name, prefix): &(&str, _)| vec![Step::From(name.into()), Step::Source(prefix)];
        mesh.chain(self.sharing.lans.iter().map(lan))
    }

    fn shared_destinations(&self) -> impl Iterator<Item = Vec<Step>> {
        let lans =
            self.sharing.lans.iter().filter(|(name, _)| !self.sharing.uplinks.contains(name));
        let lans =
            lans.map(|&(name, prefix)| vec![Step::To(name.into()), Step::Destination(prefix)]);
        let mesh = self.mesh.iter().map(|name| {
            let not_out = self.beside_mesh(name).map(Step::NotVia);
            [Step::To(name.clone())].into_iter().chain(not_out).collect()
        });
        mesh.chain(lans)
    }

    /// The next hops of an uplink that has an interface in common with the mesh.
    fn beside_mesh(&self, interface: &str) -> impl Iterator<Item = IpNet> + use<> {
        let (subnets, family) =
            (self.sharing.networks.uplink_beside_mesh(interface), self.sharing.family);
        subnets.into_iter().filter(move |&it| Family::of(it) == family)
    }

    /// One rule's part for each way of leaving by an uplink.
    fn ways_out(&self) -> Rules {
        let mut ways = Rules::new();
        for &name in &self.sharing.uplinks {
            let to = Step::To(name.into());
            match self.sharing.networks.routes_on(name) {
                true => {
                    ways.extend(self.beside_mesh(name).map(|it| vec![to.clone(), Step::Via(it)]))
                }
                false => ways.push(vec![to]),
            }
        }
        ways
    }

    /// The uplink's own subnets, where it has an interface in common with the mesh.
    fn uplink_on_the_air(&self) -> impl Iterator<Item = (&'a str, IpNet)> {
        let on_the_air = self.sharing.networks().filter(|it| {
            it.role == Role::Uplink
                && self.sharing.networks.routes_on(&it.interface)
                && !is_default(it.route.prefix)
        });
        on_the_air.map(|it| (it.interface.as_str(), it.route.prefix))
    }

    fn entering(&self) -> Rules {
        use Step::*;
        let (sharing, mut rules) = (self.sharing, Rules::new());
        // With br_netfilter, what a LAN's bridge only switches comes this way too.
        for &(name, _) in sharing.lans.iter().filter(|(name, _)| !sharing.networks.routes_on(name))
        {
            rules.push(vec![From(name.into()), To(name.into()), Accept]);
        }
        // Anyone on the air can claim such a source, so at best it counts as the mesh.
        for network in
            sharing.private_on_the_air().filter(|it| !sharing.forwarded_already(&it.interface))
        {
            rules.push(vec![From(network.interface.clone()), Source(network.route.prefix), Drop]);
        }
        let inward = |from: Vec<Step>| {
            self.shared_destinations()
                .map(move |to| [&from[..], &to, &[Goto("to_shared")]].concat())
        };
        for (name, subnet) in self.uplink_on_the_air() {
            let from = vec![From(name.into()), Source(subnet)];
            let as_before = if sharing.forwarded_already(name) { Accept } else { Drop };
            rules.extend(inward(from.clone()).chain([[from, vec![as_before]].concat()]));
        }
        rules.extend(self.shared_sources().map(|from| [from, vec![Goto("from_shared")]].concat()));
        rules.extend(sharing.uplinks.iter().flat_map(|&name| inward(vec![From(name.into())])));
        let opened = sharing.entrances().into_iter().filter(|it| !sharing.forwarded_already(it));
        rules.extend(opened.map(|name| vec![From(name.into()), Drop]));
        rules
    }

    fn shared_to_anywhere(&self) -> Rules {
        use Step::*;
        let sharing = self.sharing;
        let known = sharing.networks.mesh().chain(sharing.announced.iter().copied());
        let foreign = known.filter(|&it| Family::of(it) == sharing.family).map(NotSource);
        // A mark of the owner's is left alone.
        let mut rules = vec![foreign.chain([Original, Mark(0), SetMark(FOREIGN_SOURCE)]).collect()];
        rules.extend(sharing.private_on_the_air().map(|network| {
            vec![
                To(network.interface.clone()),
                Destination(network.route.prefix),
                Goto("to_private"),
            ]
        }));
        rules.extend(self.shared_destinations().map(|to| [to, vec![Accept]].concat()));
        rules.extend(self.ways_out().into_iter().map(|to| [to, vec![Goto("to_uplink")]].concat()));
        rules.push(vec![Goto("to_private")]);
        rules
    }

    fn shared_to_uplink(&self) -> Rules {
        use Step::*;
        let announced = self.sharing.announced.iter().map(|&it| vec![Destination(it), Accept]);
        let private =
            self.private_ranges.iter().map(|&it| vec![Destination(it), Goto("to_private")]);
        announced.chain(private).collect()
    }

    fn shared_to_private(&self) -> Rules {
        use Step::*;
        let mut rules =
            Rules::from([Reply, Related].map(|it| vec![it, NotMark(FOREIGN_SOURCE), Accept]));
        // A port that the owner has published, such as a container's, is a service of the host.
        if self.sharing.forwarded_already("all") {
            rules.push(vec![Original, Dnat, Accept]);
        }
        rules.push(vec![Drop]);
        rules
    }

    fn uplink_to_shared(&self) -> Rules {
        use Step::*;
        let mut rules = vec![vec![Reply, Accept], vec![Related, Accept], vec![Dnat, Accept]];
        for &uplink in self.sharing.uplinks.iter().filter(|it| self.sharing.forwarded_already(it)) {
            let as_before = |&range| vec![From(uplink.into()), Source(range), Accept];
            rules.extend(self.private_ranges.iter().map(as_before));
        }
        rules.push(vec![Drop]);
        rules
    }

    /// Applies `step` to what goes from the mesh or a shared LAN to the uplink.
    fn outward(&self, step: Step) -> Rules {
        let mut rules = Rules::new();
        let not_uplink = Vec::from_iter(self.uplink_on_the_air().map(|it| Step::NotSource(it.1)));
        for out in self.ways_out() {
            let turns_back = |from: &[Step]| matches!((&from[0], &out[..]), (Step::From(a), [Step::To(b)]) if a == b);
            let sources = self.shared_sources().filter(|from| !turns_back(from));
            rules.extend(
                sources.map(|from| {
                    [&from[..], &not_uplink, &out, std::slice::from_ref(&step)].concat()
                }),
            );
        }
        rules
    }

    /// A node would answer by the gateway of its own choice. So while there is another, a forwarded
    /// connection gets this one's address.
    fn port_forwards(&self) -> Rules {
        use Step::*;
        let sharing = self.sharing;
        let applies = sharing.networks.setup.has_other_gateway
            && sharing.announces_default
            && sharing.family == Family::Ipv4;
        let rules = sharing.uplinks.iter().filter(|_| applies).flat_map(|&name| {
            let rule = move |to| [vec![From(name.into()), Dnat], to, vec![Masquerade]].concat();
            self.shared_destinations().map(rule)
        });
        rules.collect()
    }

    /// Linux decides on NAT at a flow's first packet, which may have gone elsewhere.
    fn leaving(&self) -> Rules {
        use Step::*;
        let mut rules = vec![vec![Snat, Accept], vec![Reply, Dnat, Accept]];
        let near = self.sharing.announced.iter().chain(&self.private_ranges);
        rules.extend(near.map(|&prefix| vec![Reply, Destination(prefix), Accept]));
        rules.extend([Original, Reply].map(|it| vec![it, SetMark(WITHOUT_NAT), Count]));
        rules.push(vec![Drop]);
        rules
    }

    /// The start of a rule for each way from the mesh to elsewhere.
    fn out_of_mesh(&self) -> impl Iterator<Item = Vec<Step>> {
        let elsewhere = || self.mesh.iter().cloned().map(Step::NotTo);
        let from = self.mesh.iter().map(|it| vec![Step::From(it.clone())]);
        let beside = self.ways_out().into_iter().filter(|out| out.len() > 1);
        from.map(move |from| from.into_iter().chain(elsewhere()).collect()).chain(beside)
    }

    fn counting(&self) -> Rules {
        self.out_of_mesh().map(|rule| [rule, vec![Step::Count]].concat()).collect()
    }

    fn clamping(&self) -> Rules {
        let elsewhere = || self.mesh.iter().cloned().map(Step::NotFrom);
        let inward = self
            .mesh
            .iter()
            .map(|it| [Step::To(it.clone())].into_iter().chain(elsewhere()).collect());
        self.out_of_mesh().chain(inward).map(|rule| [rule, vec![Step::ClampMss]].concat()).collect()
    }
}
