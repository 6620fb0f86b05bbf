//! Who is where and who sends what: generators, file readers and writers, and the metrics of a run.

mod build;
pub(crate) mod capture;
pub(crate) mod details;
pub(crate) mod export;
mod faults;
pub(crate) mod given;
#[cfg(feature = "lab")]
pub(crate) mod graph;
pub(crate) mod ignored;
pub(crate) mod metrics;
mod mobility;
mod movement;
pub(crate) mod multicast;
mod patterns;
pub(crate) mod read;
mod spec;
#[cfg(feature = "lab")]
pub(crate) mod topology;
mod traffic;
pub(crate) mod units;

pub(crate) use build::Scenario;
pub(crate) use movement::{Movement, Point, Switch, Track};
pub(crate) use spec::Spec;
pub(crate) use traffic::{Flow, Schedule, Tcp, Traffic, Variant};

/// Limits far above real use, so that a mistake is refused before it fills the memory.
pub(crate) mod limits {
    /// Of a file that is read whole, and of one that is read as a stream.
    pub const FILE_BYTES: u64 = 256 << 20;
    pub const STREAM_BYTES: u64 = 16 << 30;
    /// Of one line, or one tag of XML, in a stream.
    pub const ITEM_BYTES: usize = 1 << 20;
    pub const TCP_WINDOW: u32 = 10_000;
    pub const NODES: usize = 100_000;
    pub const WAYPOINTS: usize = 20_000_000;
    pub const FLOWS: usize = 1_000_000;
    pub const PACKETS: f64 = 2e8;
    pub const SECONDS: f64 = 1e7;
    pub const METRES: f64 = 1e7;
    pub const PACKET_BYTES: u32 = 65_000;
}
