//! The one message: a byte of flags, perhaps a hello, and entries of twelve bytes each.
//!
//! An entry is the destination, sequence (4 bytes), cost (2), hops (1) and kind (1). A request has
//! the oldest acceptable sequence number, a random id and the hops left in those places.

use crate::routing::link::Hello;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

const ENTRY_LEN: usize = 12;
const HAS_HELLO: u8 = 1;
const NEWCOMER: u8 = 2;
const ROUTE: u8 = 0;
const FLOODED: u8 = 1;
const FLOODED_FOR_ANY: u8 = 2;
const DIRECTED: u8 = 3;

/// A distance. The sequence number is odd exactly if it is infinite.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Metric {
    pub sequence: u32,
    pub cost: u16,
    pub hops: u8,
}

impl Metric {
    pub fn origin(sequence: u32) -> Self {
        Self { sequence, cost: 0, hops: 0 }
    }

    pub fn is_finite(self) -> bool {
        self.sequence.is_multiple_of(2)
    }

    /// The metric of a broken route: infinite, with the next odd sequence number. The hop count is
    /// kept, as a hint of how far to search.
    pub fn broken(self) -> Self {
        Self { sequence: self.sequence | 1, cost: u16::MAX, ..self }
    }

    /// The same route from one link further away, unless that is too far to count.
    pub fn extended(self, link_cost: u8) -> Option<Self> {
        if !self.is_finite() {
            return Some(self.broken());
        }
        let cost = self.cost.checked_add(crate::routing::link::units(link_cost) as u16)?;
        Some(Self { cost, hops: self.hops.checked_add(1)?, ..self })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    /// The oldest sequence number that will do; `None` if the asker knows of none.
    pub sequence: Option<u32>,
    /// Random, to tell a retry from a duplicate.
    pub id: u16,
    pub hops_left: u8,
    /// Only for nodes whose own route is no longer than `hops_left`. Needs a `sequence`.
    pub directed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Route(Addr, Metric),
    Request(Addr, Request),
}

impl Entry {
    fn write(self, bytes: &mut Vec<u8>) {
        let (destination, sequence, word, hops, kind) = match self {
            Self::Route(to, Metric { sequence, cost, hops }) => (to, sequence, cost, hops, ROUTE),
            Self::Request(to, Request { sequence, id, hops_left, directed }) => {
                let kind = match sequence {
                    None => FLOODED_FOR_ANY,
                    Some(_) if directed => DIRECTED,
                    Some(_) => FLOODED,
                };
                (to, sequence.unwrap_or(0), id, hops_left, kind)
            }
        };
        bytes.extend(destination.0.to_be_bytes());
        bytes.extend(sequence.to_be_bytes());
        bytes.extend(word.to_be_bytes());
        bytes.extend([hops, kind]);
    }

    /// `None` for an unknown kind, or an address that no node can have.
    fn read(bytes: &[u8; ENTRY_LEN]) -> Option<Self> {
        let [a0, a1, a2, a3, s0, s1, s2, s3, w0, w1, hops, kind] = *bytes;
        let destination = Addr(u32::from_be_bytes([a0, a1, a2, a3]));
        let (sequence, word) = (u32::from_be_bytes([s0, s1, s2, s3]), u16::from_be_bytes([w0, w1]));
        match kind {
            _ if !destination.is_host() => None,
            ROUTE => Some(Self::Route(destination, Metric { sequence, cost: word, hops })),
            FLOODED | FLOODED_FOR_ANY | DIRECTED => {
                let sequence = (kind != FLOODED_FOR_ANY).then_some(sequence);
                let request =
                    Request { sequence, id: word, hops_left: hops, directed: kind == DIRECTED };
                Some(Self::Request(destination, request))
            }
            _ => None,
        }
    }
}

/// What precedes the entries.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Preamble {
    pub hello: Option<Hello>,
    /// The sender has just started, and would like a full dump.
    pub newcomer: bool,
}

/// As many datagrams as the entries need. Only the first has the preamble.
pub(super) fn encode(mut preamble: Preamble, mut entries: &[Entry], limit: usize) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    while datagrams.is_empty() || !entries.is_empty() {
        let Preamble { hello, newcomer } = std::mem::take(&mut preamble);
        let flags = (u8::from(hello.is_some()) * HAS_HELLO) | (u8::from(newcomer) * NEWCOMER);
        let mut bytes = wire::encode(WireId::Dsdv, &flags);
        if let Some(hello) = hello {
            wire::append(&mut bytes, &hello);
        }
        let (fitting, rest) =
            entries.split_at(entries.len().min((limit - bytes.len()) / ENTRY_LEN));
        bytes.reserve(fitting.len() * ENTRY_LEN);
        fitting.iter().for_each(|entry| entry.write(&mut bytes));
        datagrams.push(bytes);
        entries = rest;
    }
    datagrams
}

pub(super) fn decode(bytes: &[u8]) -> Result<(Preamble, impl Iterator<Item = Entry>), Rejection> {
    let (&flags, rest) =
        wire::body(WireId::Dsdv, bytes)?.split_first().ok_or(Rejection::Malformed)?;
    let (hello, rest) = match flags & HAS_HELLO {
        0 => (None, rest),
        _ => wire::split(rest).map(|(hello, rest)| (Some(hello), rest))?,
    };
    let (entries, []) = rest.as_chunks() else { return Err(Rejection::Malformed) };
    let preamble = Preamble { hello, newcomer: flags & NEWCOMER != 0 };
    Ok((preamble, entries.iter().filter_map(Entry::read)))
}
