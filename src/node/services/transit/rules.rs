//! The policy rules that put source-specific routes into effect.
//!
//! A rule picks a table that holds one default route. The table's number is the next hop's address,
//! or this node's own for the route to the daemon. The rules match only what comes from the mesh, so
//! the host's own traffic never takes a prefix that `--accept` does not allow.

use ipnet::Ipv4Net;

use super::{Egress, Transit};
use crate::node::host::{MAIN_TABLE, Rule};
use crate::node::networks::is_default;
use crate::node::reach::barrier::SOURCE_SPECIFIC_PRIORITIES;
use crate::routing::Set;

/// For each length of destination: the host's routes, 33 lengths of source, and two last rules.
const PRIORITIES_PER_LENGTH: u32 = SOURCE_SPECIFIC_PRIORITIES / 33;
/// After the main and the default table.
const ICMP_PRIORITY: u32 = 32_800;
/// "Destination unreachable", of which "fragmentation needed" is one, and "time exceeded".
const ICMP_ERRORS: [u8; 2] = [3, 11];

/// What the rules depend on besides the routes.
#[derive(Default)]
pub(crate) struct Host<'a> {
    pub interfaces: Vec<&'a str>,
    /// The table of the daemon's ordinary routes.
    pub table: u32,
    /// The barrier's, if packets from the mesh may not see the host's own routes.
    pub barrier: Option<u32>,
    pub first_priority: u32,
    /// The number that marks the rules as ours.
    pub protocol: u8,
    pub announced: Vec<Ipv4Net>,
    /// The prefixes whose route in that table leads to a neighbour.
    pub plain: Vec<Ipv4Net>,
    /// Whether a packet may be too large for the way on.
    pub mtus_differ: bool,
}

impl Transit {
    pub fn rules(&self, host: &Host<'_>) -> Set<Rule> {
        let (mut rules, daemon, protocol) = (Set::default(), self.own.0, host.protocol);
        let mut add = |to: Ipv4Net, step: u8, from: Ipv4Net, table, suppress| {
            let priority = host.first_priority
                + u32::from(32 - to.prefix_len()) * PRIORITIES_PER_LENGTH
                + u32::from(step);
            rules.extend(host.interfaces.iter().map(|&name| {
                let (interface, from, to) = (name.to_owned(), from.into(), to.into());
                Rule { priority, from, to, interface, table, suppress, protocol, ..Rule::default() }
            }));
        };
        let relayed =
            Vec::from_iter(self.granted().filter(|(_, route)| route.exit.owner != self.own));
        let mut destinations = Set::from_iter(host.plain.iter().copied());
        for (key, route) in &relayed {
            let table =
                if let Egress::Plain(next_hop) = route.egress { next_hop.0 } else { daemon };
            add(key.destination, 33 - key.source.prefix_len(), key.source, table, None);
            destinations.insert(key.destination);
        }
        let any = Ipv4Net::default();
        for &to in destinations.iter().filter(|to| to.prefix_len() < 32) {
            // More specific routes come first: the mesh's own, and a LAN's after NAT has been undone.
            // A VPN's two halves of the default route are not meant.
            for table in [MAIN_TABLE, host.table].map(|table| host.barrier.unwrap_or(table)) {
                add(to, 0, any, table, Some(to.prefix_len().max(1)));
            }
        }
        // A packet that nobody asked a route for must not follow this node's own choice as plain
        // IP: the next hop may have chosen otherwise, and send it back.
        host.plain.iter().for_each(|&to| add(to, 35, any, daemon, None));
        for &own in host
            .announced
            .iter()
            .filter(|own| host.barrier.is_none() || !is_default((**own).into()))
        {
            if destinations.iter().any(|wider| *wider != own && wider.contains(&own)) {
                // What this node announces leaves the mesh here, or goes no further.
                let plain = host.plain.iter().filter(|wider| wider.contains(&own));
                add(own, 34, any, MAIN_TABLE, plain.map(Ipv4Net::prefix_len).max());
                add(own, 35, any, daemon, None);
            }
        }
        if host.mtus_differ || !relayed.is_empty() {
            // A relay must be able to answer a sender that it has no route to.
            rules.extend(ICMP_ERRORS.map(|kind| Rule {
                priority: ICMP_PRIORITY,
                interface: "lo".into(),
                icmp_type: Some(kind),
                table: daemon,
                protocol,
                ..Rule::default()
            }));
        }
        rules
    }
}
