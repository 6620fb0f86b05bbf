//! What is said of links and routes, to a protocol and to users.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Addr;

/// News of the unicast link to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum LinkEvent {
    /// It has stopped answering, perhaps only for a moment. Use a standby route if there is one,
    /// and otherwise keep using it. `Confirmed` or `Lost` follows.
    Suspect,
    /// It answered after `Suspect` or [`Context::probe`](super::Context::probe).
    Confirmed,
    /// It is gone, or was never there.
    Lost,
    /// The two-way delivery ratio of recent unicasts, from 0 to 1, which is 1 / ETX. It starts at
    /// 1, and is sent when it has changed markedly. Outages that end in `Lost` do not count.
    Quality(f32),
    /// Its cost has changed. A clean link costs 1 on a fast cable, or where all links are alike, and
    /// otherwise 1 for each 25 µs that a full packet needs. Above 32 the figure grows more slowly:
    /// by 16 for each doubling.
    Cost(u8),
    /// It can be used. Only for the built-in protocols that keep routes through idle neighbours.
    #[doc(hidden)]
    Up,
}

impl fmt::Display for LinkEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Suspect => f.write_str("suspect"),
            Self::Confirmed => f.write_str("confirmed"),
            Self::Lost => f.write_str("lost"),
            Self::Cost(cost) => write!(f, "cost {cost}"),
            Self::Up => f.write_str("up"),
            Self::Quality(share) => write!(f, "quality {share:.2}"),
        }
    }
}

/// One row of `manetd routes`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RouteInfo {
    /// Where it leads.
    pub destination: Addr,
    /// The first hop; `None` where the protocol aims at a place and not along a path.
    pub next_hop: Option<Addr>,
    /// Its length, if known.
    pub hops: Option<u32>,
    /// The sum of its links' costs; see [`LinkEvent::Cost`].
    pub cost: Option<f32>,
    /// The destination's sequence number.
    pub sequence: Option<u32>,
    /// False for a standby route.
    pub active: bool,
    /// Whatever else the protocol has to say, in a few words.
    pub detail: String,
}

impl RouteInfo {
    /// An active route through `next_hop`.
    pub fn new(destination: Addr, next_hop: Addr, hops: u32) -> Self {
        let (next_hop, hops) = (Some(next_hop), Some(hops));
        Self {
            destination,
            next_hop,
            hops,
            cost: None,
            sequence: None,
            active: true,
            detail: String::new(),
        }
    }
}

/// One row of `manetd neighbours`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NeighbourInfo {
    /// Who it is.
    pub address: Addr,
    /// One word: `up`, `one-way`, `suspect`, `held` (in hold-down) or `lost`.
    pub state: String,
    /// Seconds since it was last heard.
    pub heard_s: f64,
    /// The delivery ratio, from 0 to 1.
    pub quality: Option<f32>,
    /// See [`LinkEvent::Cost`].
    pub cost: Option<f32>,
}

impl NeighbourInfo {
    /// A working neighbour, last heard `silence` ago.
    pub fn new(address: Addr, silence: std::time::Duration) -> Self {
        Self {
            address,
            state: "up".into(),
            heard_s: silence.as_secs_f64(),
            quality: None,
            cost: None,
        }
    }
}
