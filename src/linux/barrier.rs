//! Keeps the rules of a [`Barrier`], and its routes that throw and prohibit, equal to what is wanted.

use std::io;
use std::rc::Rc;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::route::{RouteScope, RouteType};
use nix::libc;

use super::fib;
use super::netlink::Netlink;
use super::rules::RuleTable;
use crate::node::host::{Placement, Rule};
use crate::node::reach::barrier::{Barrier, Verdict, is_barrier, table_of};
use crate::routing::Set;

/// Worse than that of the mesh's routes in the same table. IPv6 keeps the very worst for itself.
const METRIC: u32 = u32::MAX - 1;

/// Removes all of it when dropped.
pub(crate) struct BarrierKeeper {
    netlink: Rc<Netlink>,
    rules: RuleTable,
    /// The tables that may have routes of ours.
    tables: Set<u32>,
}

impl BarrierKeeper {
    pub fn new(netlink: Rc<Netlink>) -> Self {
        Self { rules: RuleTable::new(netlink.clone()), netlink, tables: Set::default() }
    }

    /// Learns which of `all` the kernel's rules are ours, or those of a crashed daemon on `interfaces`.
    pub fn reread(&mut self, all: &[Rule], interfaces: &[String]) {
        let tables = Vec::from_iter(interfaces.iter().map(|name| table_of(name)));
        self.rules.reread(all, |rule| is_barrier(rule) && tables.contains(&rule.table));
        self.tables.extend(self.rules.installed().map(|rule| rule.table));
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.installed()
    }

    pub fn set(&mut self, wanted: &Barrier) -> io::Result<()> {
        let protocol = wanted.rules.first().map_or(0, |rule| rule.protocol);
        let placement = Placement { table: wanted.table, metric: METRIC, protocol };
        self.tables.extend((!wanted.routes.is_empty()).then_some(wanted.table));
        let mut found = self.routes()?;
        for (verdict, kind) in
            [(Verdict::Prohibit, RouteType::Prohibit), (Verdict::Throw, RouteType::Throw)]
        {
            for (&prefix, _) in wanted.routes.iter().filter(|(_, it)| **it == verdict) {
                let mut route = fib::removal(placement, prefix.into());
                (route.header.kind, route.header.scope) = (kind, RouteScope::Universe);
                let is_replaced = |(at, to, _): &mut (Placement, IpNet, _)| {
                    (at.table, *to) == (wanted.table, prefix)
                };
                if !found.extract_if(.., is_replaced).eq([(placement, prefix, kind)]) {
                    self.netlink.request(
                        libc::RTM_NEWROUTE,
                        NLM_F_CREATE | NLM_F_REPLACE,
                        &route,
                    )?;
                }
            }
        }
        self.rules.set(wanted.rules.iter().cloned().collect())?;
        found.sort_by_key(|&(.., kind)| kind != RouteType::Throw);
        for (placement, prefix, _) in found {
            self.netlink.request(libc::RTM_DELROUTE, 0, &fib::removal(placement, prefix.into()))?;
        }
        self.tables.retain(|&table| table == wanted.table && !wanted.routes.is_empty());
        Ok(())
    }

    fn routes(&self) -> io::Result<Vec<(Placement, IpNet, RouteType)>> {
        let mut routes = Vec::new();
        if !self.tables.is_empty() {
            fib::dump_routes(&self.netlink, 0, |message| {
                let ours = fib::describe(message)
                    .filter(|(at, ..)| self.tables.contains(&at.table) && at.metric == METRIC);
                routes.extend(ours.map(|(at, prefix, _)| (at, prefix, message.header.kind)));
            })?;
        }
        Ok(routes)
    }
}

impl Drop for BarrierKeeper {
    fn drop(&mut self) {
        let _ = self.set(&Barrier::default());
    }
}
