//! Requests for source-specific routes, and the replies. A datagram is a run of them, for one neighbour.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Exit, Key};
use crate::node::services::announcements::LEAST_MTU;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Request,
    Grant,
    Refusal,
}

/// A reply repeats its request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Item {
    pub kind: Kind,
    pub key: Key,
    pub exit: Exit,
}

type Prefix = (u8, Ipv4Addr);
type Fields = (Kind, Prefix, Prefix, Addr, u16);

pub(crate) fn encode(mut items: &[Item], max_datagram: usize) -> impl Iterator<Item = Vec<u8>> {
    let prefix = |net: Ipv4Net| (net.prefix_len(), net.addr());
    let fields = move |&Item { kind, key, exit }: &Item| -> Fields {
        (kind, prefix(key.source), prefix(key.destination), exit.owner, exit.mtu)
    };
    std::iter::from_fn(move || {
        let (datagram, count) =
            wire::pack(WireId::Transit, max_datagram, items.iter().map(fields))?;
        items = &items[count..];
        Some(datagram)
    })
}

pub(crate) fn decode(body: &[u8]) -> Result<Vec<Item>, Rejection> {
    let prefix = |(length, address): Prefix| {
        let net = Ipv4Net::new(address, length).ok();
        net.filter(|net| *net == net.trunc()).ok_or(Rejection::Malformed)
    };
    let item = |(kind, source, destination, owner, mtu): Fields| {
        let key = Key { source: prefix(source)?, destination: prefix(destination)? };
        Ok(Item { kind, key, exit: Exit { owner, mtu: mtu.max(LEAST_MTU) } })
    };
    wire::unpack(body)?.into_iter().map(item).collect()
}
