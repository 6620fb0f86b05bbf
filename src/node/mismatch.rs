//! Neighbours that are ignored because they are set up otherwise, so that `status` can name them.

use std::fmt;
use std::time::Duration;

use crate::routing::{Addr, Map, Time, secs, wire};

/// Anyone in range can send such a datagram, so only so many are named.
const MOST_NAMED: usize = 8;
/// One that has left is not named for long.
const MEMORY: Duration = secs(120);

/// How a neighbour differs from this node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mismatch {
    Version(u8),
    HasKey,
    NoKey,
    OtherKey,
    Plaintext,
    Encrypts,
    Protocol,
    Tunnel,
}

impl Mismatch {
    /// These show only once a datagram has been read.
    pub const OF_ROUTING: [Self; 2] = [Self::Protocol, Self::Tunnel];

    /// Whether a rejection of this kind shows a mismatch.
    pub fn is_kind(kind: &str) -> bool {
        let others = [Self::Version(0), Self::HasKey, Self::NoKey, Self::Plaintext];
        others.iter().chain(&Self::OF_ROUTING).any(|it| it.kind() == kind)
    }

    /// As the counters name it.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Version(_) => "other_version",
            Self::HasKey => "keyed",
            Self::NoKey | Self::OtherKey => "unauthenticated",
            Self::Plaintext | Self::Encrypts => "other_encryption",
            Self::Protocol => "other_protocol",
            Self::Tunnel => "other_forwarding",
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
            Self::Protocol => "it runs another protocol; give both the same --proto",
            Self::Tunnel => "it forwards through the tunnel; give both the same --forwarding",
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
        self.forget_if(neighbour, |it| !Mismatch::OF_ROUTING.contains(&it));
    }

    /// It has sent what may be a message of this node's protocol.
    pub fn forget_protocol(&mut self, neighbour: Addr) {
        self.forget_if(neighbour, |it| it == Mismatch::Protocol);
    }

    fn forget_if(&mut self, neighbour: Addr, is_over: impl Fn(Mismatch) -> bool) {
        if self.0.get(&neighbour).is_some_and(|&(mismatch, _)| is_over(mismatch)) {
            self.0.shift_remove(&neighbour);
        }
    }

    #[cfg(feature = "daemon")]
    pub fn recent(&self, now: Time) -> impl Iterator<Item = (Addr, Mismatch)> {
        let recent = self.0.iter().filter(move |(_, (_, heard_at))| now < *heard_at + MEMORY);
        recent.map(|(&neighbour, &(mismatch, _))| (neighbour, mismatch))
    }
}
