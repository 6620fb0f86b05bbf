//! Control messages, and the header of a data packet.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::routing::link::Hello;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Position, Rejection};

pub(super) const MAX_HEADER: usize = 46;
/// So many fit the smallest datagram.
pub(super) const MAX_WANTED: usize = 100;

/// A position is `None` if the node has no fix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Control {
    Beacon {
        position: Option<Position>,
        hello: Option<Hello>,
    },
    /// Flooded. Each of the `wanted` answers with one of its own.
    Location {
        node: Addr,
        sequence: u32,
        position: Option<Position>,
        wanted: Vec<Addr>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Header {
    Aimed(Aim),
    /// A node on its way had no position to go by.
    Flooded,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Aim {
    /// D in the paper.
    pub target: Position,
    /// Of the node that sent it last.
    pub sender: Position,
    /// A relay has found the source's `target` far off, and corrected it.
    pub was_off: bool,
    /// `None` in greedy mode.
    pub perimeter: Option<Perimeter>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Perimeter {
    /// Where greedy forwarding failed: Lp.
    pub entry: Position,
    /// Where it entered this face, in millionths of the way from there to the target: Lf.
    pub crossing: u32,
    /// The first edge that it took on this face: e0.
    pub first_edge: (Addr, Addr),
}

impl Control {
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(WireId::Gpsr, self)
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        let message = wire::decode(WireId::Gpsr, datagram)?;
        let (Self::Beacon { position, .. } | Self::Location { position, .. }) = &message;
        let is_possible = position.is_none_or(Position::is_possible)
            && !matches!(&message, Self::Location { node, wanted, .. } if !node.is_host() || wanted.len() > MAX_WANTED);
        if is_possible { Ok(message) } else { Err(Rejection::Malformed) }
    }
}

impl Header {
    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(MAX_HEADER);
        wire::append(&mut bytes, self);
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (header, _) = wire::split(bytes).ok()?;
        let Self::Aimed(aim) = header else { return Some(header) };
        let mut places =
            [aim.target, aim.sender].into_iter().chain(aim.perimeter.map(|it| it.entry));
        places.all(Position::is_possible).then_some(header)
    }
}
