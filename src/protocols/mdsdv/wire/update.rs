//! The one message of the incremental exchange: a hello, and then any of four sections.

use serde::{Deserialize, Serialize};

use super::{Entries, Entry, Head, Layout};
use crate::routing::link::Hello;
use crate::routing::{Addr, Rejection, wire};

const CHANGES: u8 = 1;
const REPLAY: u8 = 2;
const REPLAY_REQUEST: u8 = 3;
const REQUEST: u8 = 4;

/// "Repeat your changes after number `since`."
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::protocols::mdsdv) struct ReplayRequest {
    pub neighbour: Addr,
    pub since: u64,
    pub urgent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::protocols::mdsdv) struct Request {
    pub destination: Addr,
    pub urgent: bool,
    pub kind: RequestKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::protocols::mdsdv) enum RequestKind {
    /// `via` is to come up with this sequence number, from the destination if need be.
    SequenceNumber {
        via: Addr,
        sequence: u16,
    },
    /// Any neighbour with a route that costs less than `below` is to say so.
    Route {
        below: u8,
    },
    Search(Search),
}

/// A flooded request, which only the destination answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::protocols::mdsdv) struct Search {
    /// The newest of the destination's numbers that it has met on its way.
    pub sequence: Option<u16>,
    pub id: u8,
    pub hops_left: u8,
}

/// The changes numbered above `after` and up to `through`, less those since superseded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::protocols::mdsdv) struct Span {
    pub after: u64,
    pub through: u64,
    /// Retractions up to this number may have been forgotten.
    pub floor: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocols::mdsdv) struct Replay<'a> {
    pub span: Span,
    pub entries: Entries<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub(in crate::protocols::mdsdv) struct Update<'a> {
    pub hello: Hello,
    /// The sender's own.
    pub sequence: u16,
    /// The number of the sender's latest change, which stands for its whole table.
    pub version: u64,
    /// The latest changes, the last of them numbered `version`.
    pub changes: Option<Entries<'a>>,
    pub replay: Option<Replay<'a>>,
    pub replay_requests: Vec<ReplayRequest>,
    pub requests: Vec<Request>,
}

impl<'a> Update<'a> {
    /// Reads what follows [`Head::Incremental`]. Sections of an unknown type are skipped.
    pub fn decode(sender: Addr, bytes: &'a [u8]) -> Result<Self, Rejection> {
        let ((hello, sequence, version), mut rest) = wire::split(bytes)?;
        let (replay_requests, requests) = (Vec::new(), Vec::new());
        let mut update = Self {
            hello,
            sequence,
            version,
            changes: None,
            replay: None,
            replay_requests,
            requests,
        };
        while !rest.is_empty() {
            let ((kind, length), after): ((u8, u16), _) = wire::split(rest)?;
            let section;
            (section, rest) = after.split_at_checked(length.into()).ok_or(Rejection::Malformed)?;
            match kind {
                CHANGES => update.changes = Some(Layout::Incremental.read(sender, section)?),
                REPLAY => {
                    let (span, list) = wire::split(section)?;
                    let entries = Layout::Incremental.read(sender, list)?;
                    update.replay = Some(Replay { span, entries });
                }
                REPLAY_REQUEST => update.replay_requests.push(wire::split(section)?.0),
                REQUEST => update.requests.push(wire::split(section)?.0),
                _ => {}
            }
        }
        let possible = update.changes.is_none_or(|changes| changes.len() as u64 <= version)
            && update.replay.is_none_or(|Replay { span, .. }| {
                span.after <= span.through && span.through.max(span.floor) <= version
            });
        if possible { Ok(update) } else { Err(Rejection::Malformed) }
    }
}

/// An update being put together.
#[derive(Debug)]
pub(in crate::protocols::mdsdv) struct Draft {
    start: Vec<u8>,
    pub changes: Vec<Entry>,
    pub replay: Option<(Span, Vec<Entry>)>,
    pub replay_requests: Vec<ReplayRequest>,
    pub requests: Vec<Request>,
}

impl Draft {
    /// The most that an entry, an ask or a request can take.
    const ITEM: usize = Layout::Incremental.stride(4);
    /// The most that the version and the framing of both lists can take.
    const FRAMING: usize = 9 + 2 * 5 + 3 * 9;

    pub fn new(hello: &Hello, sequence: u16) -> Self {
        let mut start = Head::Incremental.encode();
        wire::append(&mut start, &(hello, sequence));
        Self {
            start,
            changes: Vec::new(),
            replay: None,
            replay_requests: Vec::new(),
            requests: Vec::new(),
        }
    }

    /// How many entries, asks and requests it holds.
    pub fn items(&self) -> usize {
        let replayed = self.replay.as_ref().map_or(0, |(_, entries)| entries.len());
        self.changes.len() + replayed + self.replay_requests.len() + self.requests.len()
    }

    /// How many items are sure to fit in a datagram of `size` bytes.
    pub fn capacity(&self, size: usize) -> usize {
        size.min(u16::MAX.into()).saturating_sub(self.start.len() + Self::FRAMING) / Self::ITEM
    }

    pub fn encode(self, sender: Addr, version: u64) -> Vec<u8> {
        let (mut bytes, mut body) = (self.start, Vec::new());
        wire::append(&mut bytes, &version);
        let mut section = |kind: u8, write: &dyn Fn(&mut Vec<u8>)| {
            body.clear();
            write(&mut body);
            wire::append(&mut bytes, &(kind, body.len() as u16));
            bytes.extend_from_slice(&body);
        };
        if !self.changes.is_empty() {
            section(CHANGES, &|body| Layout::Incremental.append(body, sender, &self.changes));
        }
        if let Some((span, entries)) = &self.replay {
            section(REPLAY, &|body| {
                wire::append(body, span);
                Layout::Incremental.append(body, sender, entries);
            });
        }
        for ask in &self.replay_requests {
            section(REPLAY_REQUEST, &|body| wire::append(body, ask));
        }
        for request in &self.requests {
            section(REQUEST, &|body| wire::append(body, request));
        }
        bytes
    }
}
