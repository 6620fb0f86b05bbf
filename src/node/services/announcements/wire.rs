//! Announcement datagrams. Each item has a type and a length, so that a node can skip types that it
//! does not know.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::node::name::Name;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

pub(crate) const MAX_PREFIXES: usize = 24;
const ANNOUNCEMENT: u8 = 1;
const ADDRESS_PROBE: u8 = 2;
/// The metric of the announcement that follows. Older daemons skip it, and do not pass it on.
const METRIC: u8 = 3;
/// The name of the origin of the address probe that follows. Older daemons drop this too.
const NAME: u8 = 16;
const NAME_REQUEST: u8 = 17;
const NAME_ANSWER: u8 = 18;
/// So many addresses fit a datagram at the least MTU.
pub(super) const MAX_NAMES_ASKED: usize = 128;

/// Identifies one run of a daemon. It is random, to tell a restart from a repeat, and a duplicate
/// address from our own message.
pub(super) type Instance = [u8; 4];

/// The start of every item, which also names it in a flood.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub origin: Addr,
    pub instance: Instance,
    pub sequence: u16,
}

/// What a path, or one link, is like.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Metric {
    pub cost: u16,
    /// Whether one of its links loses many frames.
    pub lossy: bool,
    pub mtu: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Item {
    /// These prefixes are behind the origin. None at all withdraws them.
    Announcement {
        stamp: Stamp,
        hops: u8,
        period_s: u8,
        prefixes: Vec<IpNet>,
        metric: Option<Metric>,
    },
    /// Duplicate address detection: the origin uses this address. `conflict` names another instance
    /// that it has heard using it.
    AddressProbe { stamp: Stamp, conflict: Option<Instance>, name: Option<Name> },
}

/// Between neighbours, and not flooded.
#[derive(Debug, PartialEq)]
pub(super) enum NameItem {
    Request(Vec<Addr>),
    Answer(Addr, Name),
}

impl NameItem {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self {
            Self::Request(nodes) => append_value(&mut bytes, NAME_REQUEST, nodes),
            Self::Answer(node, name) => append_value(&mut bytes, NAME_ANSWER, &(node, name)),
        }
        bytes
    }
}

impl Item {
    pub fn encode(&self) -> Vec<u8> {
        let (mut bytes, mut body) = (Vec::new(), Vec::new());
        let kind = match self {
            Self::Announcement { stamp, hops, period_s, prefixes, metric } => {
                metric.iter().for_each(|metric| append_value(&mut bytes, METRIC, metric));
                wire::append(&mut body, &(stamp, hops, period_s));
                for prefix in prefixes {
                    match prefix {
                        IpNet::V4(net) => {
                            wire::append(&mut body, &(4u8, net.prefix_len(), net.addr()))
                        }
                        IpNet::V6(net) => {
                            wire::append(&mut body, &(6u8, net.prefix_len(), net.addr()))
                        }
                    }
                }
                ANNOUNCEMENT
            }
            Self::AddressProbe { stamp, conflict, name } => {
                name.iter().for_each(|name| append_value(&mut bytes, NAME, name));
                wire::append(&mut body, &(stamp, conflict));
                ADDRESS_PROBE
            }
        };
        append_item(&mut bytes, kind, &body);
        bytes
    }
}

pub(crate) fn append_item(datagram: &mut Vec<u8>, kind: u8, body: &[u8]) {
    wire::append(datagram, &(kind, body.len() as u16));
    datagram.extend(body);
}

/// Adds an item whose body is one value.
pub(crate) fn append_value(datagram: &mut Vec<u8>, kind: u8, value: &impl Serialize) {
    let mut body = Vec::new();
    wire::append(&mut body, value);
    append_item(datagram, kind, &body);
}

/// The type and the body of each item.
pub(crate) fn split_items(datagram: &[u8]) -> Result<Vec<(u8, &[u8])>, Rejection> {
    let (mut rest, mut items) = (wire::body(WireId::Announcements, datagram)?, Vec::new());
    while !rest.is_empty() {
        let ((kind, length), after) = wire::split::<(u8, u16)>(rest)?;
        let body;
        (body, rest) = after.split_at_checked(length.into()).ok_or(Rejection::Malformed)?;
        items.push((kind, body));
    }
    Ok(items)
}

pub(super) fn decode(datagram: &[u8]) -> Result<Vec<Item>, Rejection> {
    let (mut items, mut metric, mut name) = (Vec::new(), None, None);
    for (kind, body) in split_items(datagram)? {
        match kind {
            METRIC => metric = Some(wire::split(body)?.0),
            ANNOUNCEMENT => {
                let ((stamp, hops, period_s), list) = wire::split(body)?;
                let (prefixes, metric) = (prefixes(list)?, metric.take());
                items.push(Item::Announcement { stamp, hops, period_s, prefixes, metric });
            }
            NAME => name = Some(wire::split(body)?.0),
            ADDRESS_PROBE => {
                let ((stamp, conflict), _) = wire::split(body)?;
                items.push(Item::AddressProbe { stamp, conflict, name: name.take() });
            }
            _ => {}
        }
    }
    Ok(items)
}

pub(super) fn decode_names(datagram: &[u8]) -> Result<Vec<NameItem>, Rejection> {
    let mut items = Vec::new();
    for (kind, body) in split_items(datagram)? {
        match kind {
            NAME_REQUEST => items.push(NameItem::Request(wire::split(body)?.0)),
            NAME_ANSWER => {
                let ((node, name), _) = wire::split(body)?;
                items.push(NameItem::Answer(node, name));
            }
            _ => {}
        }
    }
    Ok(items)
}

fn prefixes(mut list: &[u8]) -> Result<Vec<IpNet>, Rejection> {
    let mut prefixes = Vec::new();
    while let [family, length, rest @ ..] = list
        && prefixes.len() < MAX_PREFIXES
    {
        let address;
        (address, list) = match family {
            4 => wire::split::<Ipv4Addr>(rest).map(|(address, rest)| (address.into(), rest))?,
            6 => wire::split::<Ipv6Addr>(rest).map(|(address, rest)| (address.into(), rest))?,
            _ => return Err(Rejection::Malformed),
        };
        prefixes.push(IpNet::new(address, *length).map_err(|_| Rejection::Malformed)?);
    }
    if list.is_empty() { Ok(prefixes) } else { Err(Rejection::Malformed) }
}
