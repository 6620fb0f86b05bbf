//! Keeps our part of the kernel's routing table equal to what is wanted.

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
use crate::routing::{Map, Set};

/// Few enough that all their error replies fit in the socket's buffer.
const ROUTES_PER_BATCH: usize = 64;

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
    pub source: Option<Ipv4Addr>,
    pub mtu: Option<u32>,
}

pub(crate) struct RouteTable {
    netlink: Rc<Netlink>,
    placement: Placement,
    wanted: Map<IpNet, Target>,
    installed: Map<IpNet, Target>,
    changed: Set<IpNet>,
}

impl RouteTable {
    pub fn new(netlink: Rc<Netlink>, placement: Placement) -> Self {
        Self {
            netlink,
            placement,
            wanted: Map::default(),
            installed: Map::default(),
            changed: Set::default(),
        }
    }

    pub fn is_installed(&self, prefix: IpNet) -> bool {
        self.installed.contains_key(&prefix)
    }

    /// Takes effect at the next [`RouteTable::commit`].
    pub fn set(&mut self, prefix: IpNet, target: Option<Target>) {
        let before = match target {
            Some(target) => self.wanted.insert(prefix, target),
            None => self.wanted.swap_remove(&prefix),
        };
        if before != target {
            self.changed.insert(prefix);
        }
    }

    pub fn set_all(&mut self, wanted: Map<IpNet, Target>) {
        self.changed.extend(self.wanted.keys().filter(|prefix| !wanted.contains_key(*prefix)));
        self.changed.extend(
            wanted
                .iter()
                .filter(|(prefix, target)| self.wanted.get(*prefix) != Some(target))
                .map(|route| route.0),
        );
        self.wanted = wanted;
    }

    /// Returns the routes that the kernel refused. They are not tried again until something changes.
    pub fn commit(&mut self) -> Vec<(IpNet, io::Error)> {
        let changed = std::mem::take(&mut self.changed);
        let differing: Vec<_> = changed
            .into_iter()
            .filter(|prefix| self.wanted.get(prefix) != self.installed.get(prefix))
            .collect();
        let mut refused = Vec::new();
        for prefixes in differing.chunks(ROUTES_PER_BATCH) {
            for &prefix in prefixes {
                match self.wanted.get(&prefix) {
                    Some(&target) => self.installed.insert(prefix, target),
                    None => self.installed.swap_remove(&prefix),
                };
            }
            for (prefix, error) in self.send(prefixes) {
                if self.installed.swap_remove(&prefix).is_some() {
                    // The route that was to be replaced leads the wrong way.
                    let stale = removal(self.placement, prefix);
                    let _ = self.netlink.request(libc::RTM_DELROUTE, 0, &stale);
                    refused.push((prefix, error));
                }
            }
        }
        refused
    }

    /// Returns the changes that failed.
    fn send(&self, prefixes: &[IpNet]) -> Vec<(IpNet, io::Error)> {
        let mut batch = Batch::default();
        for &prefix in prefixes {
            match self.wanted.get(&prefix) {
                Some(&target) => batch.push(
                    libc::RTM_NEWROUTE,
                    NLM_F_CREATE | NLM_F_REPLACE,
                    &addition(self.placement, prefix, target),
                ),
                None => batch.push(libc::RTM_DELROUTE, 0, &removal(self.placement, prefix)),
            }
        }
        match (self.netlink.execute(&batch), prefixes) {
            (Ok(failures), _) => failures
                .into_iter()
                .filter_map(|(index, error)| Some((*prefixes.get(index)?, error)))
                .collect(),
            (Err(error), &[only]) => vec![(only, error)],
            // There is no telling how far the kernel got, and a repeat does no harm.
            (Err(_), _) => prefixes.chunks(1).flat_map(|one| self.send(one)).collect(),
        }
    }

    /// Learns what the kernel really holds, so that the next commit restores what is missing and
    /// removes what is stale. Routes through other `interfaces` than ours may be another daemon's.
    pub fn reread(&mut self, placement: Placement, interfaces: &[u32]) -> io::Result<()> {
        let protocols = [self.placement.protocol, placement.protocol];
        let (mut installed, mut misplaced) = (Map::default(), Vec::new());
        for protocol in Set::from_iter(protocols) {
            for family in [AddressFamily::Inet, AddressFamily::Inet6] {
                let mut query = RouteMessage::default();
                (query.header.address_family, query.header.protocol) = (family, protocol.into());
                query.header.table = 0;
                self.netlink.dump(libc::RTM_GETROUTE, &query, |payload| {
                    match describe(payload) {
                        Some((found, prefix, target)) if found.protocol == protocol => {
                            let ours = interfaces.contains(&target.interface)
                                || self.installed.get(&prefix) == Some(&target);
                            if ours && found == placement {
                                installed.insert(prefix, target);
                            } else if ours {
                                misplaced.push((found, prefix));
                            }
                        }
                        _ => {}
                    }
                })?;
            }
        }
        for (found, prefix) in misplaced {
            let _ = self.netlink.request(libc::RTM_DELROUTE, 0, &removal(found, prefix));
        }
        self.changed.extend(installed.keys().chain(self.wanted.keys()));
        (self.installed, self.placement) = (installed, placement);
        Ok(())
    }
}

impl Drop for RouteTable {
    fn drop(&mut self) {
        self.set_all(Map::default());
        self.commit();
    }
}

fn removal(placement: Placement, prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family =
        if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    message.header.destination_prefix_length = prefix.prefix_len();
    message.header.protocol = placement.protocol.into();
    message.header.scope = RouteScope::NoWhere;
    message.attributes = vec![
        RouteAttribute::Destination(prefix.addr().into()),
        RouteAttribute::Table(placement.table),
        RouteAttribute::Priority(placement.metric),
    ];
    message
}

fn addition(placement: Placement, prefix: IpNet, target: Target) -> RouteMessage {
    let mut message = removal(placement, prefix);
    // One scope for all: a route of link scope would capture datagrams meant to go straight to a neighbour.
    (message.header.kind, message.header.scope) = (RouteType::Unicast, RouteScope::Universe);
    message.attributes.push(RouteAttribute::Oif(target.interface));
    if let Some(gateway) = target.gateway {
        message.header.flags = RouteFlags::Onlink;
        message.attributes.push(RouteAttribute::Gateway(RouteAddress::Inet(gateway)));
    }
    message
        .attributes
        .extend(target.source.map(|source| RouteAttribute::PrefSource(RouteAddress::Inet(source))));
    message
        .attributes
        .extend(target.mtu.map(|mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)])));
    message
}

fn describe(payload: &[u8]) -> Option<(Placement, IpNet, Target)> {
    let RouteMessage { header, attributes, .. } = RouteMessage::parse(payload).ok()?;
    let mut placement =
        Placement { table: header.table.into(), metric: 0, protocol: header.protocol.into() };
    let mut address: IpAddr = if header.address_family == AddressFamily::Inet {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let mut target = Target::default();
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(destination)) => {
                address = destination.into()
            }
            RouteAttribute::Destination(RouteAddress::Inet6(destination)) => {
                address = destination.into()
            }
            RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => target.gateway = Some(gateway),
            RouteAttribute::PrefSource(RouteAddress::Inet(source)) => target.source = Some(source),
            RouteAttribute::Oif(interface) => target.interface = interface,
            RouteAttribute::Table(table) => placement.table = table,
            RouteAttribute::Priority(metric) => placement.metric = metric,
            RouteAttribute::Metrics(metrics) => {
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
