//! The contract between a routing protocol and its driver, and the parts that protocols share.
//!
//! Start at [`Protocol`].
#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

mod addr;
mod context;
mod contract;
mod counts;
mod cursor;
mod duplicates;
mod geo;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code, unused_imports))]
pub(crate) mod harness;
pub(crate) mod link;
pub(crate) mod multicast;
mod neighbours;
mod packet;
pub(crate) mod parameters;
mod pending;
mod prefetch;
mod rate;
pub(crate) mod relays;
mod reports;
mod rng;
mod searches;
mod sequence;
pub(crate) mod stack;
mod time;
mod update_timer;
pub(crate) mod wire;

pub use addr::Addr;
pub use context::{Context, Message, Rejection};
pub(crate) use context::{Effect, explain};
pub use contract::{Event, Frame, Interests, Protocol, Setup, View};
pub(crate) use counts::Counts;
pub(crate) use cursor::Cursor;
pub(crate) use duplicates::DuplicateCache;
pub(crate) use geo::Plane;
pub use geo::{Fix, Position};
pub use packet::{DropReason, Packet};
pub(crate) use parameters::{Profile, parameters};
pub(crate) use pending::PendingQueue;
pub(crate) use prefetch::prefetch;
#[cfg(feature = "sim")]
pub(crate) use prefetch::prefetch_start;
pub(crate) use rate::{RateLimit, TokenBucket};
pub use reports::{LinkEvent, NeighbourInfo, RouteInfo};
pub use rng::Rng;
pub(crate) use searches::Searches;
pub(crate) use sequence::Sequence;
pub use time::Time;
pub(crate) use time::{earliest, millis, scaled, secs};
pub(crate) use update_timer::UpdateTimer;

/// A hash map whose order depends only on what was done to it, so that runs repeat on any platform.
pub(crate) type Map<K, V> = indexmap::IndexMap<K, V, rustc_hash::FxBuildHasher>;
/// The set that goes with [`Map`].
pub(crate) type Set<K> = indexmap::IndexSet<K, rustc_hash::FxBuildHasher>;
