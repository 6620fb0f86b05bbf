//! The FIB: keeps our routes in the kernel equal to those that are wanted.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteScope, RouteType,
};
use nix::libc;

use super::netlink::{Batch, Netlink};
use crate::node::host::{LOCAL_TABLE, Placement, Route, RouteKey, Target};
use crate::routing::{Map, Set};

/// Few enough that all their error replies fit in the socket's buffer.
const ROUTES_PER_BATCH: usize = 64;

pub(crate) struct Fib {
    netlink: Rc<Netlink>,
    placement: Placement,
    wanted: Map<RouteKey, Target>,
    installed: Map<RouteKey, Target>,
    changed: Set<RouteKey>,
}

impl Fib {
    pub fn new(netlink: Rc<Netlink>, placement: Placement) -> Self {
        Self {
            netlink,
            placement,
            wanted: Map::default(),
            installed: Map::default(),
            changed: Set::default(),
        }
    }

    pub fn is_installed(&self, key: RouteKey) -> bool {
        self.installed.contains_key(&key)
    }

    /// Takes effect at the next [`Fib::commit`].
    pub fn set(&mut self, key: RouteKey, target: Option<Target>) {
        let before = match target {
            Some(target) => self.wanted.insert(key, target),
            None => self.wanted.swap_remove(&key),
        };
        if before != target {
            self.changed.insert(key);
        }
    }

    pub fn set_all(&mut self, wanted: Map<RouteKey, Target>) {
        self.changed.extend(self.wanted.keys().filter(|key| !wanted.contains_key(*key)));
        self.changed.extend(
            wanted
                .iter()
                .filter(|(key, target)| self.wanted.get(*key) != Some(target))
                .map(|route| route.0),
        );
        self.wanted = wanted;
    }

    /// Returns the routes that the kernel refused. They are not tried again until something changes.
    pub fn commit(&mut self) -> Vec<(RouteKey, io::Error)> {
        let changed = std::mem::take(&mut self.changed);
        let differing: Vec<_> = changed
            .into_iter()
            .filter(|key| self.wanted.get(key) != self.installed.get(key))
            .collect();
        let mut refused = Vec::new();
        for keys in differing.chunks(ROUTES_PER_BATCH) {
            for &key in keys {
                match self.wanted.get(&key) {
                    Some(&target) => self.installed.insert(key, target),
                    None => self.installed.swap_remove(&key),
                };
            }
            for (key, error) in self.send(keys) {
                if self.installed.swap_remove(&key).is_some() {
                    // The route that was to be replaced leads the wrong way.
                    let stale = removal(self.placement, key);
                    let _ = self.netlink.request(libc::RTM_DELROUTE, 0, &stale);
                    refused.push((key, error));
                }
            }
        }
        refused
    }

    /// Returns the changes that failed.
    fn send(&self, keys: &[RouteKey]) -> Vec<(RouteKey, io::Error)> {
        let mut batch = Batch::default();
        for &key in keys {
            match self.wanted.get(&key) {
                Some(&target) => batch.push(
                    libc::RTM_NEWROUTE,
                    NLM_F_CREATE | NLM_F_REPLACE,
                    &addition(self.placement, key, target),
                ),
                None => batch.push(libc::RTM_DELROUTE, 0, &removal(self.placement, key)),
            }
        }
        match (self.netlink.execute(&batch), keys) {
            (Ok(failures), _) => failures
                .into_iter()
                .filter_map(|(index, error)| Some((*keys.get(index)?, error)))
                .collect(),
            (Err(error), &[only]) => vec![(only, error)],
            // There is no telling how far the kernel got, and a repeat does no harm.
            (Err(_), _) => keys.chunks(1).flat_map(|one| self.send(one)).collect(),
        }
    }

    /// Learns what the kernel really holds, so that the next commit restores what is missing and
    /// removes what is stale. Routes through other `interfaces` than ours may be another daemon's.
    pub fn reread(&mut self, placement: Placement, interfaces: &[u32]) -> io::Result<()> {
        let protocols = [self.placement.protocol, placement.protocol];
        let (mut installed, mut misplaced) = (Map::default(), Vec::new());
        for protocol in Set::from_iter(protocols) {
            dump_routes(&self.netlink, protocol, |message| {
                let Some((found, prefix, target)) = describe(message) else { return };
                let aside = RouteKey { table: Some(found.table), prefix };
                let key = if self.wanted.contains_key(&aside) { aside } else { prefix.into() };
                let ours = interfaces.contains(&target.interface)
                    || self.installed.get(&key) == Some(&target);
                let table = key.table.unwrap_or(placement.table);
                if ours && found == (Placement { table, ..placement }) {
                    installed.insert(key, target);
                } else if ours {
                    misplaced.push((found, prefix));
                }
            })?;
        }
        for (found, prefix) in misplaced {
            let _ = self.netlink.request(libc::RTM_DELROUTE, 0, &removal(found, prefix.into()));
        }
        self.changed.extend(installed.keys().chain(self.wanted.keys()));
        (self.installed, self.placement) = (installed, placement);
        Ok(())
    }
}

impl Drop for Fib {
    fn drop(&mut self) {
        self.set_all(Map::default());
        self.commit();
    }
}

/// Calls `each` with the routes of all tables that are marked with `protocol`, or with any for 0.
pub(super) fn dump_routes(
    netlink: &Netlink,
    protocol: u8,
    mut each: impl FnMut(&RouteMessage),
) -> io::Result<()> {
    [AddressFamily::Inet, AddressFamily::Inet6].into_iter().try_for_each(|family| {
        let mut query = RouteMessage::default();
        (query.header.address_family, query.header.protocol) = (family, protocol.into());
        query.header.table = 0;
        netlink.dump(libc::RTM_GETROUTE, &query, |payload| {
            let Ok(message) = RouteMessage::parse(payload) else { return };
            if message.header.address_family == family
                && [0, message.header.protocol.into()].contains(&protocol)
            {
                each(&message);
            }
        })
    })
}

/// The unicast and local routes that are not marked with `our_protocol`, other than link-local ones.
pub(crate) fn host_routes(netlink: &Netlink, our_protocol: u8) -> io::Result<Vec<Route>> {
    let mut routes = Vec::new();
    dump_routes(netlink, 0, |message| {
        let Some((Placement { table, metric, protocol }, prefix, target)) = describe(message)
        else {
            return;
        };
        let kind = if table == LOCAL_TABLE { RouteType::Local } else { RouteType::Unicast };
        if message.header.kind != kind
            || protocol == our_protocol
            || prefix.addr().is_multicast()
            || matches!(prefix.addr(), IpAddr::V6(it) if it.is_unicast_link_local())
        {
            return;
        }
        let (interface, gateway) = (target.interface, target.gateway.map(IpAddr::from));
        let route = Route { prefix, table, metric, interface, gateway };
        for attribute in &message.attributes {
            if let RouteAttribute::MultiPath(hops) = attribute {
                routes.extend(hops.iter().map(|hop| {
                    let gateway = hop.attributes.iter().find_map(|attribute| match *attribute {
                        RouteAttribute::Gateway(RouteAddress::Inet(it)) => Some(it.into()),
                        _ => None,
                    });
                    Route { interface: hop.interface_index, gateway, ..route }
                }));
            }
        }
        routes.extend((interface != 0).then_some(route));
    })?;
    Ok(routes)
}

pub(super) fn removal(placement: Placement, RouteKey { table, prefix }: RouteKey) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family =
        if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    message.header.destination_prefix_length = prefix.prefix_len();
    message.header.protocol = placement.protocol.into();
    message.header.scope = RouteScope::NoWhere;
    message.attributes = vec![
        RouteAttribute::Destination(prefix.addr().into()),
        RouteAttribute::Table(table.unwrap_or(placement.table)),
        RouteAttribute::Priority(placement.metric),
    ];
    message
}

fn addition(placement: Placement, key: RouteKey, target: Target) -> RouteMessage {
    let mut message = removal(placement, key);
    // One scope for all: a route of link scope would capture datagrams meant to go straight to a neighbour.
    (message.header.kind, message.header.scope) = (RouteType::Unicast, RouteScope::Universe);
    message.attributes.push(RouteAttribute::Oif(target.interface));
    if let Some(gateway) = target.gateway {
        message.header.flags = RouteFlags::Onlink;
        message.attributes.push(RouteAttribute::Gateway(RouteAddress::Inet(gateway)));
    }
    message
        .attributes
        .extend(target.source.map(|source| RouteAttribute::PrefSource(source.into())));
    message
        .attributes
        .extend(target.mtu.map(|mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)])));
    message
}

pub(super) fn describe(message: &RouteMessage) -> Option<(Placement, IpNet, Target)> {
    let RouteMessage { header, attributes, .. } = message;
    let mut placement =
        Placement { table: header.table.into(), metric: 0, protocol: header.protocol.into() };
    let mut address: IpAddr = if header.address_family == AddressFamily::Inet {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let mut target = Target::default();
    for attribute in attributes {
        match *attribute {
            RouteAttribute::Destination(RouteAddress::Inet(destination)) => {
                address = destination.into()
            }
            RouteAttribute::Destination(RouteAddress::Inet6(destination)) => {
                address = destination.into()
            }
            RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => target.gateway = Some(gateway),
            RouteAttribute::PrefSource(RouteAddress::Inet(it)) => target.source = Some(it.into()),
            RouteAttribute::PrefSource(RouteAddress::Inet6(it)) => target.source = Some(it.into()),
            RouteAttribute::Oif(interface) => target.interface = interface,
            RouteAttribute::Table(table) => placement.table = table,
            RouteAttribute::Priority(metric) => placement.metric = metric,
            RouteAttribute::Metrics(ref metrics) => {
                target.mtu = metrics.iter().find_map(|metric| {
                    if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None }
                });
            }
            _ => {}
        }
    }
    let is_cached_exception = header.flags.contains(RouteFlags::Cloned);
    Some((
        placement,
        IpNet::new(address, header.destination_prefix_length)
            .ok()
            .filter(|_| !is_cached_exception)?,
        target,
    ))
}
