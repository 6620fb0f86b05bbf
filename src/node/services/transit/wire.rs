//! Requests for source-specific routes, and the replies. They are items of a unicast announcement
//! datagram, so older daemons skip them silently.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::{Exit, Key};
use crate::node::services::announcements::{LEAST_MTU, append_value, split_items};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

const REQUEST: u8 = 4;
const GRANT: u8 = 5;
const REFUSAL: u8 = 6;
const LONGEST_ITEM: usize = 19;

#[derive(Clone, Copy, Debug, PartialEq)]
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

pub(crate) fn encode(items: &[Item], max_datagram: usize) -> Vec<Vec<u8>> {
    let datagram = |items: &[Item]| {
        let mut datagram = wire::header(WireId::Announcements).to_vec();
        for Item { kind, key, exit } in items {
            let kind = match kind {
                Kind::Request => REQUEST,
                Kind::Grant => GRANT,
                Kind::Refusal => REFUSAL,
            };
            let [source, destination] =
                [key.source, key.destination].map(|net| (net.prefix_len(), net.addr()));
            append_value(&mut datagram, kind, &(source, destination, exit.owner, exit.mtu));
        }
        datagram
    };
    items.chunks((max_datagram - wire::HEADER_LEN) / LONGEST_ITEM).map(datagram).collect()
}

pub(crate) fn decode(datagram: &[u8]) -> Result<Vec<Item>, Rejection> {
    let prefix = |(length, address): Prefix| {
        Ipv4Net::new(address, length)
            .ok()
            .filter(|net| *net == net.trunc())
            .ok_or(Rejection::Malformed)
    };
    let mut items = Vec::new();
    for (kind, body) in split_items(datagram)? {
        let kind = match kind {
            REQUEST => Kind::Request,
            GRANT => Kind::Grant,
            REFUSAL => Kind::Refusal,
            _ => continue,
        };
        let ((source, destination, owner, mtu), _) =
            wire::split::<(Prefix, Prefix, Addr, u16)>(body)?;
        let key = Key { source: prefix(source)?, destination: prefix(destination)? };
        items.push(Item { kind, key, exit: Exit { owner, mtu: mtu.max(LEAST_MTU) } });
    }
    Ok(items)
}
