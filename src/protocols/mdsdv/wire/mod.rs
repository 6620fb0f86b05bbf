//! MDSDV's messages and the header on its data packets.

mod entries;
mod update;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(super) use entries::{Entries, Entry, Layout};
pub(super) use update::{Draft, ReplayRequest, Request, RequestKind, Search, Span, Update};

use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

/// How every message begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Head {
    Hello {
        sequence: u16,
    },
    /// A list of [`Layout::Periodic`] follows.
    Update {
        sequence: u16,
    },
    /// Likewise.
    FullDump {
        sequence: u16,
    },
    /// The sender has lost its link to `lost`. A node that is stopping names itself.
    Error {
        sequence: u16,
        lost: Addr,
    },
    Failure(Failure),
    /// An [`Update`] follows.
    Incremental,
}

/// Tells a source that its route to `destination` through `first_hop` is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Failure {
    pub source: Addr,
    pub destination: Addr,
    pub first_hop: Addr,
    pub hops_left: u8,
}

impl Head {
    /// The most bytes before a list's entries.
    pub const MAX_LEN: usize = wire::HEADER_LEN + 5;

    pub fn encode(&self) -> Vec<u8> {
        wire::encode(WireId::Mdsdv, self)
    }

    /// Also returns what follows.
    pub fn decode(id: WireId, datagram: &[u8]) -> Result<(Self, &[u8]), Rejection> {
        match wire::split(wire::body(id, datagram)?)? {
            (Self::Hello { .. } | Self::Error { .. } | Self::Failure(_), [_, ..]) => {
                Err(Rejection::Malformed)
            }
            message => Ok(message),
        }
    }
}

/// What a data packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DataHeader {
    /// Where the source sent it.
    pub first_hop: Addr,
    /// Where the receiver is to send it.
    pub second_hop: Addr,
}

impl DataHeader {
    pub const LEN: usize = 8;

    pub fn encode(self) -> Bytes {
        let both = u64::from(self.first_hop.0) << 32 | u64::from(self.second_hop.0);
        Bytes::copy_from_slice(&both.to_be_bytes())
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let both = u64::from_be_bytes(*bytes.first_chunk()?);
        Some(Self { first_hop: Addr((both >> 32) as u32), second_hop: Addr(both as u32) })
    }
}
