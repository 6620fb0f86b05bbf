//! A gateway's packet filter, NAT and MSS clamp, in the terms of nftables.

use ipnet::IpNet;

use super::Sharing;
use crate::node::host::{Family, Interface};
use crate::node::networks::PRIVATE_RANGES;

/// The chains whose counters show what the host's own firewall, which lies between them, drops.
pub(crate) const OFFERED: &str = "before_firewall";
pub(crate) const PASSED: &str = "after_firewall";
/// The chain that counts the packets of flows with [`WITHOUT_NAT`].
pub(crate) const LEAVING: &str = "leaving";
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
        // After the usual 100, so that NAT rules of the host's own come first.
        ("masquerading", Some((Hook::Nat, 110)), gateway.outward(Step::Masquerade)),
        ("after_nat", Some((Hook::Postrouting, 120)), gateway.outward(Step::Goto(LEAVING))),
        (LEAVING, None, gateway.leaving()),
    ];
    let chains = chains.map(|(name, hook, rules)| Chain { name, hook, rules });
    Filter { family: sharing.family, chains: chains.into() }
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
        self.mesh.iter().map(|name| vec![Step::To(name.clone())]).chain(lans)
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
        rules.extend(self.shared_sources().map(|from| [from, vec![Goto("from_shared")]].concat()));
        for &uplink in &sharing.uplinks {
            let inward = |to| [vec![From(uplink.into())], to, vec![Goto("to_shared")]].concat();
            rules.extend(self.shared_destinations().map(inward));
        }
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
        rules.extend(sharing.uplinks.iter().map(|&name| vec![To(name.into()), Goto("to_uplink")]));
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
        for &uplink in &self.sharing.uplinks {
            let sources = self.shared_sources().filter(|from| from[0] != Step::From(uplink.into()));
            rules.extend(
                sources.map(|from| [from, vec![Step::To(uplink.into()), step.clone()]].concat()),
            );
        }
        rules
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
        self.mesh
            .iter()
            .map(move |it| [Step::From(it.clone())].into_iter().chain(elsewhere()).collect())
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
