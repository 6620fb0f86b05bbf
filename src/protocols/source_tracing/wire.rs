//! The messages. DST and BEST differ only in the protocol id.
//!
//! A table's entries follow in order of address: the step from the previous destination (LEB128),
//! the distance (LEB128), and the predecessor's difference from the destination (zigzag LEB128). A
//! long table is split into spans of addresses. Each part replaces only its own span, so a lost one
//! withdraws nothing.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::routing::link::Hello;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

/// With these limits the longest head leaves room for entries in the smallest datagram.
pub(super) const MAX_QUERIES: usize = 32;
pub(super) const MAX_WANTED: usize = 16;
pub(super) const UNREACHABLE: u16 = u16::MAX;
pub(super) const ALL_ADDRESSES: RangeInclusive<Addr> = Addr(0)..=Addr(u32::MAX);
const MAX_ENTRY_LEN: usize = 13;

/// Changes whenever a node sends a table unlike its last. Only equality means anything.
pub(super) type Version = [u8; 2];

/// What precedes the entries.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Head {
    Table(Part),
    Hello(Hello, Version),
    /// These neighbours are asked for their tables.
    Request(Vec<Addr>),
}

/// The head of a table, or of one datagram of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Part {
    pub version: Version,
    /// The first and last address that the entries speak for; `None` for all.
    pub span: Option<(Addr, Addr)>,
    /// Every neighbour is asked for its table.
    pub wants_all: bool,
    pub wanted: Vec<Addr>,
    pub queries_and_replies: Vec<QueryOrReply>,
}

/// What makes a table a query or a reply update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum QueryOrReply {
    Query { querier: Addr, target: Addr, hops: u8 },
    Reply { querier: Addr, target: Addr },
}

/// One route of the sender's. Its route to itself is implied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub destination: Addr,
    pub distance: u16,
    /// The second-to-last hop.
    pub predecessor: Addr,
}

impl Part {
    /// A destination in this range that has no entry is unreachable.
    pub fn range(&self) -> RangeInclusive<Addr> {
        self.span.map_or(ALL_ADDRESSES, |(first, last)| first..=last)
    }

    pub fn is_last(&self) -> bool {
        self.range().end() == ALL_ADDRESSES.end()
    }
}

impl QueryOrReply {
    /// The querier and the target.
    pub fn ends(self) -> (Addr, Addr) {
        let (Self::Query { querier, target, .. } | Self::Reply { querier, target }) = self;
        (querier, target)
    }
}

/// A datagram without entries. The head is followed by an extension, for now always empty.
pub(super) fn encode(id: WireId, head: &Head) -> Vec<u8> {
    wire::encode(id, &(head, Vec::<u8>::new()))
}

/// The datagrams for `entries`, which are in order of address. Each stands alone, so losing one
/// leaves its range out of date and harms no other. The last carries the requests, queries and replies.
pub(super) fn encode_table(
    id: WireId,
    mut last: Part,
    entries: impl Iterator<Item = Entry>,
    limit: usize,
) -> Vec<Vec<u8>> {
    let widest = Part { span: Some((Addr(0), Addr(0))), ..last.clone() };
    let room = limit.saturating_sub(encode(id, &Head::Table(widest)).len() + MAX_ENTRY_LEN);
    let finish = |part, body: &[u8]| [&encode(id, &Head::Table(part)), body].concat();

    let (mut datagrams, mut body) = (Vec::new(), Vec::with_capacity(256));
    let (mut first, mut previous) = (Addr(0), Addr(0));
    for entry in entries {
        if body.len() > room {
            let span = Some((first, Addr(entry.destination.0 - 1)));
            datagrams.push(finish(Part { version: last.version, span, ..Part::default() }, &body));
            body.clear();
            (first, previous) = (entry.destination, entry.destination);
        }
        put_number(&mut body, entry.destination.0 - previous.0);
        put_number(&mut body, entry.distance.into());
        let offset = entry.predecessor.0.wrapping_sub(entry.destination.0) as i32;
        put_number(&mut body, ((offset << 1) ^ (offset >> 31)) as u32);
        previous = entry.destination;
    }
    last.span = (!datagrams.is_empty()).then_some((first, *ALL_ADDRESSES.end()));
    datagrams.push(finish(last, &body));
    datagrams
}

/// Reads a datagram, and leaves its entries in `entries`.
pub(super) fn decode(
    id: WireId,
    datagram: &[u8],
    entries: &mut Vec<Entry>,
) -> Result<Head, Rejection> {
    entries.clear();
    let ((head, _extension), body): ((Head, Vec<u8>), _) = wire::split(wire::body(id, datagram)?)?;
    let sound = match &head {
        Head::Table(part) => {
            part.queries_and_replies.len() <= MAX_QUERIES
                && !part.range().is_empty()
                && read_entries(body, part.range(), entries).is_some()
        }
        Head::Hello(..) | Head::Request(_) => body.is_empty(),
    };
    if sound { Ok(head) } else { Err(Rejection::Malformed) }
}

fn read_entries(
    mut body: &[u8],
    range: RangeInclusive<Addr>,
    entries: &mut Vec<Entry>,
) -> Option<()> {
    let (mut destination, mut least_gap) = (*range.start(), 0);
    while !body.is_empty() {
        let gap = take_number(&mut body).filter(|&gap| gap >= least_gap)?;
        destination = Addr(destination.0.checked_add(gap)?);
        let distance =
            take_number(&mut body).filter(|it| (1..UNREACHABLE.into()).contains(it))? as u16;
        let folded = take_number(&mut body)?;
        let offset = (folded >> 1) ^ (folded & 1).wrapping_neg();
        let predecessor = Addr(destination.0.wrapping_add(offset));
        entries.push(Entry { destination, distance, predecessor });
        least_gap = 1;
    }
    (destination <= *range.end()).then_some(())
}

/// Seven bits a byte, the lowest first; the top bit says that more follow.
fn put_number(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> Option<u32> {
    let mut number = 0u64;
    for shift in [0, 7, 14, 21, 28] {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number.try_into().ok();
        }
    }
    None
}
