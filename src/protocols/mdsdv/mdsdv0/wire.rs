//! Every message but the failure packet: a fixed part, any errors, and any routes.

use serde::{Deserialize, Serialize};

use super::super::wire::{Entries, Entry, Head, Layout};
use crate::routing::link::Hello;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

/// The sender is new or isolated, and asks for full dumps.
pub(super) const HELLO: u8 = 1;
/// The routes are the sender's table, and not to be flooded.
pub(super) const DUMP: u8 = 2;
/// The sender and the receiver are to flood an update for the link between them.
pub(super) const NEW_LINK: u8 = 4;
pub(super) const MAX_ERRORS: usize = 8;
const LAYOUT: Layout = Layout::Incremental;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Error {
    /// Table 4.4. The two ends are the link's id.
    Link {
        reporter: Addr,
        lost: Addr,
    },
    Route(Search),
}

/// Some node has data for `destination` and no route. The destination is to flood an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Search {
    pub destination: Addr,
    /// The newest of its sequence numbers that is known along the way.
    pub sequence: Option<u16>,
    pub id: u16,
    pub hops_left: u8,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Header {
    /// Unknown ones are ignored.
    pub flags: u8,
    /// The sender's own.
    pub sequence: u16,
    pub hello: Option<Hello>,
    pub errors: Vec<Error>,
}

impl Header {
    /// How many routes are sure to fit after it in a datagram of `size` bytes.
    pub fn capacity(&self, size: usize) -> usize {
        (size - self.start().len() - 1) / LAYOUT.stride(4)
    }

    pub fn encode(&self, sender: Addr, entries: &[Entry]) -> Vec<u8> {
        let mut bytes = self.start();
        LAYOUT.append(&mut bytes, sender, entries);
        bytes
    }

    /// Reads what follows the head.
    pub fn decode(
        sender: Addr,
        head: Head,
        bytes: &[u8],
    ) -> Result<(Self, Entries<'_>), Rejection> {
        let (header, rest): (Self, _) = wire::split(bytes)?;
        if head != Head::Incremental || header.errors.len() > MAX_ERRORS {
            return Err(Rejection::Malformed);
        }
        Ok((header, LAYOUT.read(sender, rest)?))
    }

    fn start(&self) -> Vec<u8> {
        wire::encode(WireId::Mdsdv0, &(Head::Incremental, self))
    }
}
