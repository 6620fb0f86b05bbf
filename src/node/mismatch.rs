//! Neighbours whose datagrams cannot be read, so that `status` can name them.

use std::fmt;
use std::time::Duration;

use crate::routing::{Addr, Map, Time, secs, wire};

/// Anyone in range can send such a datagram, so only so many are named.
const MOST_NAMED: usize = 8;
const MEMORY: Duration = secs(300);

/// How a neighbour differs from this node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mismatch {
    Version(u8),
    HasKey,
    NoKey,
    OtherKey,
    Plaintext,
    Encrypts,
}

impl Mismatch {
    /// As the counters name it.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Version(_) => "other_version",
            Self::HasKey => "keyed",
            Self::NoKey | Self::OtherKey => "unauthenticated",
            Self::Plaintext | Self::Encrypts => "other_encryption",
        }
    }
}

/// What is wrong, and the cure.
impl fmt::Display for Mismatch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match *self {
            Self::Version(theirs) => {
                let ours = wire::VERSION;
                let behind = if theirs < ours { "that" } else { "this" };
                return write!(
                    out,
                    "it uses wire version {theirs}, and this node {ours}; upgrade manetd on {behind} node"
                );
            }
            Self::HasKey => "it uses a key, and this node has none; give both the same",
            Self::NoKey => "it has no key, and this node has one; give both the same",
            Self::OtherKey => "it has another key; compare the fingerprints in `manetd status`",
            Self::Plaintext => "it runs with --plaintext, and this node encrypts; set both alike",
            Self::Encrypts => "it encrypts, and this node runs with --plaintext; set both alike",
        })
    }
}

/// Each with when it was last heard.
#[derive(Default)]
pub(crate) struct Mismatches(Map<Addr, (Mismatch, Time)>);

impl Mismatches {
    pub fn heard(&mut self, now: Time, neighbour: Addr, mismatch: Mismatch) {
        self.0.retain(|_, (_, heard_at)| now < *heard_at + MEMORY);
        if self.0.len() < MOST_NAMED || self.0.contains_key(&neighbour) {
            self.0.insert(neighbour, (mismatch, now));
        }
    }

    /// It has sent a datagram that this node can read.
    pub fn forget(&mut self, neighbour: Addr) {
        self.0.shift_remove(&neighbour);
    }

    #[cfg(feature = "daemon")]
    pub fn recent(&self, now: Time) -> impl Iterator<Item = (Addr, Mismatch)> {
        let recent = self.0.iter().filter(move |(_, (_, heard_at))| now < *heard_at + MEMORY);
        recent.map(|(&neighbour, &(mismatch, _))| (neighbour, mismatch))
    }
}
