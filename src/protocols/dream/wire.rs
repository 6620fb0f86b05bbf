//! Control messages and the header of a data packet.
//!
//! For the sake of later versions, unknown kinds of message, unknown flags and trailing bytes are
//! ignored.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::{Array, SmallVec};

use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Position, Rejection};

pub(super) const MAX_RECIPIENTS: usize = 16;
const MAX_LOCATION: usize = 29;
pub(super) const MAX_UPDATE: usize = MAX_LOCATION + 7;
/// What comes before the updates in a message, at most.
pub(super) const UPDATES_PREFIX: usize = wire::HEADER_LEN + 3;
pub(super) const MAX_HEADER: usize = 5 + 4 * MAX_RECIPIENTS + 2 * MAX_LOCATION;

const UPDATES: u8 = 0;
const ACK: u8 = 1;
const SEARCH: u8 = 2;
const STARTING: u8 = 1;
const WANTS_ACK: u8 = 1;

/// Empty means every neighbour.
pub(super) type Recipients = SmallVec<[Addr; MAX_RECIPIENTS]>;

/// What a node has said of itself.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Location {
    pub node: Addr,
    /// Counts the node's updates, from a random start.
    pub sequence: u32,
    /// No two nodes need agree on the time.
    pub age_ms: u32,
    /// `None` if it has no fix.
    pub motion: Option<Motion>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Motion {
    pub position: Position,
    pub speed_cm_s: u16,
    /// In 256ths of a turn clockwise from north. DREAM sends 0.
    pub heading: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Update {
    pub location: Location,
    /// Of the way from the origin to the sender, in which a good link counts 1.
    pub cost: u8,
    pub reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Reach {
    /// Repeated within so many metres of the origin.
    Short(u32),
    Long,
    /// The answer to a search, which every node repeats however often it has heard it.
    Answer,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ack {
    /// Of the packet, and so where the acknowledgement is going.
    pub source: Addr,
    pub id: u32,
    pub recipients: Recipients,
}

/// Flooded, to ask a node for a location update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Search {
    pub wanted: Addr,
    /// Random, to tell one flood from another.
    pub id: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Control {
    Updates {
        /// The sender has just started, and knows nobody.
        starting: bool,
        updates: SmallVec<[Update; 2]>,
    },
    Ack(Ack),
    Search(Search),
}

/// How a packet is travelling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Mode {
    #[default]
    Cone,
    ReversePath,
    Flood,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Header {
    pub mode: Mode,
    /// How often it has been sent on afresh. Only within one attempt is a second visit a repeat.
    pub attempt: u8,
    pub wants_ack: bool,
    pub recipients: Recipients,
    pub locations: SmallVec<[Location; 2]>,
}

impl Control {
    pub fn encode(&self, wire_id: WireId) -> Vec<u8> {
        match self {
            Self::Updates { starting, updates } => {
                let flags = if *starting { STARTING } else { 0 };
                with_list(wire::encode(wire_id, &(UPDATES, flags)), updates)
            }
            Self::Ack(Ack { source, id, recipients }) => {
                with_list(wire::encode(wire_id, &(ACK, source, id)), recipients)
            }
            Self::Search(search) => wire::encode(wire_id, &(SEARCH, search)),
        }
    }

    /// `None` for a kind of message that this version does not know.
    pub fn decode(wire_id: WireId, datagram: &[u8]) -> Result<Option<Self>, Rejection> {
        match wire::body(wire_id, datagram)? {
            [UPDATES, flags, rest @ ..] => {
                let (updates, _) = split_list::<[Update; 2]>(rest, u8::MAX.into())?;
                check(updates.iter().all(|update| update.location.is_possible()))?;
                Ok(Some(Self::Updates { starting: flags & STARTING != 0, updates }))
            }
            [ACK, rest @ ..] => {
                let ((source, id), rest) = wire::split::<(Addr, u32)>(rest)?;
                check(source.is_host())?;
                let (recipients, _) = split_list(rest, MAX_RECIPIENTS)?;
                Ok(Some(Self::Ack(Ack { source, id, recipients })))
            }
            [SEARCH, rest @ ..] => {
                let (search, _) = wire::split::<Search>(rest)?;
                check(search.wanted.is_host())?;
                Ok(Some(Self::Search(search)))
            }
            [] | [UPDATES] => Err(Rejection::Malformed),
            _ => Ok(None),
        }
    }
}

impl Header {
    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(MAX_HEADER);
        let flags = if self.wants_ack { WANTS_ACK } else { 0 };
        wire::append(&mut bytes, &(self.mode, self.attempt, flags));
        with_list(with_list(bytes, &self.recipients), &self.locations).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Rejection> {
        let ((mode, attempt, flags), rest) = wire::split::<(Mode, u8, u8)>(bytes)?;
        let (recipients, rest) = split_list(rest, MAX_RECIPIENTS)?;
        let (locations, _) = split_list::<[Location; 2]>(rest, 2)?;
        check(locations.iter().all(Location::is_possible))?;
        Ok(Self { mode, attempt, wants_ack: flags & WANTS_ACK != 0, recipients, locations })
    }
}

impl Location {
    fn is_possible(&self) -> bool {
        self.node.is_host() && self.motion.is_none_or(|motion| motion.position.is_possible())
    }
}

fn check(is_possible: bool) -> Result<(), Rejection> {
    if is_possible { Ok(()) } else { Err(Rejection::Malformed) }
}

/// Adds a count of one byte and then the items.
fn with_list(mut bytes: Vec<u8>, items: &[impl Serialize]) -> Vec<u8> {
    bytes.push(items.len() as u8);
    items.iter().for_each(|item| wire::append(&mut bytes, item));
    bytes
}

fn split_list<A>(bytes: &[u8], most: usize) -> Result<(SmallVec<A>, &[u8]), Rejection>
where
    A: Array<Item: DeserializeOwned>,
{
    let (&count, mut rest) = bytes.split_first().ok_or(Rejection::Malformed)?;
    check(usize::from(count) <= most)?;
    let mut items = SmallVec::new();
    for _ in 0..count {
        let item;
        (item, rest) = wire::split(rest)?;
        items.push(item);
    }
    Ok((items, rest))
}
