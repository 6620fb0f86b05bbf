//! Policy routing that confines what arrives on the interfaces that we make forward.
//!
//! Their packets look at one table before any of the host's. It has the mesh's routes, throws what is
//! shared back to the host's own rules, and prohibits the rest. A network that appears later is thus
//! private from the start, and stays so if the daemon crashes.

use ipnet::IpNet;
use sha2::{Digest, Sha256};

use super::Sharing;
use crate::node::host::{Action, Family, Host, LOCAL_TABLE, MAIN_TABLE, Rule};
use crate::node::networks::{Role, Setup, is_default};
use crate::routing::{Map, Set};

/// Our rules come in one block: first those of source-specific routes, then the barrier's three.
const FIRST_PRIORITY: u32 = 2000;
pub(crate) const SOURCE_SPECIFIC_PRIORITIES: u32 = 33 * 36;
const BARRIER_PRIORITIES: u32 = 3;
/// Other tables of ours are numbered by a node's address, and no host has one of class E.
const FIRST_TABLE: u32 = 0xf000_0000;

/// Named after an interface, so that a daemon finds what a crashed one left, and leaves another's alone.
pub(crate) fn table_of(interface: &str) -> u32 {
    let digest = Sha256::digest(interface);
    FIRST_TABLE + u32::from_be_bytes([0, digest[0], digest[1], digest[2]])
}

/// The rules of source-specific routes look at its table too, but suppress a part of it.
pub(crate) fn is_barrier(rule: &Rule) -> bool {
    rule.table >> 24 == FIRST_TABLE >> 24 && rule.suppress.is_none()
}

/// The types of route that only decide about a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Throw,
    Prohibit,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Barrier {
    pub table: u32,
    pub rules: Vec<Rule>,
    /// The mesh's own routes beat these. The router adds them.
    pub routes: Map<IpNet, Verdict>,
    /// Whether the mesh's interfaces are behind it.
    pub confines_mesh: bool,
    /// Where the rules of source-specific routes begin; `None` if the kernel has no rules.
    pub first_priority: Option<u32>,
    /// The priority of someone else's rule that keeps those from taking effect.
    pub overruled_by: Option<u32>,
}

impl Barrier {
    pub(super) fn new(host: &Host, setup: &Setup) -> Self {
        let takes_all = |rule: &&Rule| {
            let Rule { priority, table, protocol, .. } = **rule;
            **rule == Rule { priority, table, protocol, ..Rule::default() }
                && priority <= FIRST_PRIORITY + SOURCE_SPECIFIC_PRIORITIES
                && [setup.table, MAIN_TABLE].contains(&table)
        };
        Self {
            table: setup.interfaces.first().map_or(FIRST_TABLE, |first| table_of(first)),
            first_priority: host.rules_of(Family::Ipv4).next().map(|_| FIRST_PRIORITY),
            overruled_by: host.rules.iter().find(takes_all).map(|rule| rule.priority),
            ..Self::default()
        }
    }

    /// Why the rules of source-specific routes cannot work, if they cannot.
    pub fn obstacle(&self) -> Option<String> {
        if self.first_priority.is_none() {
            return Some("the kernel has no policy routing (IP_MULTIPLE_TABLES)".into());
        }
        let priority = self.overruled_by?;
        Some(format!(
            "the `ip rule` of priority {priority} comes before the daemon's; give it one above 3200"
        ))
    }

    /// Whether the mesh's routes of this family belong in the table.
    pub fn covers(&self, family: Family) -> bool {
        self.routes.contains_key(&family.any())
    }

    /// Fails with the reason if the host's rules leave no place for ours.
    pub(super) fn add(
        &mut self,
        sharing: &Sharing<'_>,
        entrances: &Set<&str>,
    ) -> Result<(), &'static str> {
        // Clients are new to the host, so whatever it forwarded before was not meant for them. A
        // gateway's filter keeps them in.
        let setup = &sharing.networks.setup;
        let has_clients = |name: &str| {
            sharing.family == Family::Ipv4
                && !setup.gateway
                && setup.clients.iter().any(|it| it == name)
        };
        let opened = entrances
            .iter()
            .copied()
            .filter(|name| !sharing.forwarded_already(name) || has_clients(name));
        let opened = Vec::from_iter(opened);
        if opened.is_empty() {
            return Ok(());
        }
        let usual = FIRST_PRIORITY + SOURCE_SPECIFIC_PRIORITIES + BARRIER_PRIORITIES;
        let end = first_of_others(sharing, &opened)?.min(usual);
        let start = end
            .checked_sub(BARRIER_PRIORITIES)
            .ok_or("an `ip rule` of a priority below 3 leaves no place before it")?;
        let is_mesh = |name: &&str| sharing.networks.routes_on(name);
        if sharing.family == Family::Ipv4 && opened.iter().any(is_mesh) {
            let first = start.checked_sub(SOURCE_SPECIFIC_PRIORITIES);
            (self.confines_mesh, self.overruled_by) = (true, first.is_none().then_some(end));
            self.first_priority = first.or(self.first_priority);
        }
        self.add_rules(sharing, &opened, start);
        self.add_routes(sharing);
        Ok(())
    }

    fn add_rules(&mut self, sharing: &Sharing<'_>, opened: &[&str], start: u32) {
        let (setup, any) = (&sharing.networks.setup, sharing.family.any());
        let rule = |step: u32, interface: &str, from, action| Rule {
            priority: start + step,
            from,
            to: any,
            interface: interface.to_owned(),
            action,
            table: self.table,
            protocol: setup.protocol,
            ..Rule::default()
        };
        let admit = |interface, from| rule(0, interface, from, Action::Goto(start + 2));
        let refuse = |interface, from| rule(1, interface, from, Action::Blackhole);
        let is_ipv4 = sharing.family == Family::Ipv4;
        for &name in opened {
            self.rules.push(rule(2, name, any, Action::Lookup));
            let is_wholly_shared = (sharing.announces_default && sharing.uplinks.contains(name))
                || (is_ipv4 && sharing.networks.routes_on(name))
                || setup.tun.as_deref() == Some(name);
            if is_wholly_shared {
                self.rules.extend((!is_ipv4).then(|| admit(name, any)));
            } else {
                // A private network may have the same interface as a LAN.
                let lans = sharing.lans.iter().filter(|(interface, _)| *interface == name);
                self.rules.extend(lans.map(|&(_, prefix)| admit(name, prefix)));
                self.rules.extend(is_ipv4.then(|| refuse(name, any)));
            }
        }
        if is_ipv4 {
            let private =
                sharing.private_on_the_air().filter(|it| opened.contains(&&*it.interface));
            self.rules.extend(private.map(|it| refuse(&it.interface, it.route.prefix)));
            return;
        }
        // IPv6 has one switch for all interfaces, those yet to come too. So all others are refused,
        // except the host itself. Naming a source spares the kernel's own lookups, which have none.
        let names = sharing.host.links.iter().map(|link| link.name.as_str());
        let spared = names.filter(|name| sharing.forwarded_already(name)).chain(["lo"]);
        self.rules.extend(spared.map(|name| admit(name, any)));
        // A `goto` needs a rule to go to, whatever else is missing. This one changes nothing.
        self.rules.push(rule(2, "lo", any, Action::Nop));
        self.rules.extend(any.subnets(1).into_iter().flatten().map(|half| refuse("", half)));
    }

    fn add_routes(&mut self, sharing: &Sharing<'_>) {
        let mut shared = Set::from_iter(sharing.announced.iter().copied());
        // The owner's own routes through a neighbour. The mesh's prefix has ours.
        let beyond =
            sharing.networks().filter(|it| it.role == Role::Mesh).map(|it| it.route.prefix);
        shared.extend(beyond.filter(|it| !sharing.networks.mesh().any(|mesh| mesh.contains(it))));
        if sharing.announces_default {
            let uplinks = sharing.networks().filter(|it| it.role == Role::Uplink);
            shared.extend(uplinks.map(|it| it.route.prefix).filter(|it| !is_default(*it)));
            shared.insert(sharing.family.any());
        }
        let private =
            sharing.networks().filter(|it| sharing.is_private(it)).map(|it| it.route.prefix);
        let exceptions = private.filter(|prefix| {
            // A spare default route does not close the one that is shared.
            !(sharing.announces_default && is_default(*prefix))
                && shared.iter().any(|it| it.contains(prefix))
        });
        self.routes.insert(sharing.family.any(), Verdict::Prohibit);
        self.routes.extend(shared.iter().map(|&prefix| (prefix, Verdict::Throw)));
        self.routes.extend(exceptions.map(|prefix| (prefix, Verdict::Prohibit)));
    }
}

/// The priority of the first rule that could route a packet from these interfaces past the barrier.
/// `wg-quick`, for one, puts its rules just before all that exist.
fn first_of_others(sharing: &Sharing<'_>, opened: &[&str]) -> Result<u32, &'static str> {
    let mut rules = sharing.host.rules_of(sharing.family).peekable();
    match rules.peek() {
        None => return Err("the kernel has no policy routing (IP_MULTIPLE_TABLES)"),
        Some(first) if (first.priority, first.table) == (0, LOCAL_TABLE) => {}
        // The barrier would take the packets for the host itself.
        Some(_) => return Err("`ip rule` does not begin with the local table"),
    }
    let others = rules.filter(|rule| {
        matches!(rule.action, Action::Lookup | Action::Goto(_))
            && rule.table != LOCAL_TABLE
            && rule.protocol != sharing.networks.setup.protocol
            && !is_barrier(rule)
            && (rule.interface.is_empty() || opened.contains(&rule.interface.as_str()))
    });
    Ok(others.map(|rule| rule.priority).min().unwrap_or(u32::MAX))
}
