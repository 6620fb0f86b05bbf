use std::time::Duration;

use super::wire::MAX_RECIPIENTS;
use crate::routing::{millis, parameters, secs};

parameters! {
    pub(super) struct Config {
        /// The radio's range in metres, where the driver does not know it.
        range: f64 = (250.0, 250.0) in 1.0..=1e6,
        /// How far a node travels between location updates, in ranges.
        step: f64 = (0.1, 0.1) in 0.001..=100.0,
        /// Nodes this near the origin of a short update repeat it, in ranges.
        short_reach: f64 = (0.5, 0.0) in 0.0..=100.0,
        /// One update in so many is long, and crosses the whole network.
        long_every: u32 = (13, 13) in 1..=10_000,
        /// Longest time between long updates.
        long_period: Duration = (secs(23), secs(60)) in millis(100)..=secs(3600),
        /// Whether `long_period` holds for a node at rest too.
        updates_at_rest: bool = (false, true),
        /// Longest wait for a node's first update.
        start_delay: Duration = (secs(2), millis(100)) in Duration::ZERO..=secs(60),
        /// How long a location or a silent neighbour is remembered.
        lifetime: Duration = (secs(86_400), secs(80)) in secs(1)..=secs(86_400),
        /// Whether a new or restarted neighbour is told this node's location.
        greet: bool = (false, true),
        /// Longest wait before a broadcast is repeated.
        jitter: Duration = (millis(10), millis(20)) in Duration::ZERO..=secs(1),
        /// Most location updates in one message.
        batch: usize = (1, 40) in 1..=255,
        /// A routine update heard this often is not repeated; 0 repeats all.
        redundancy: u8 = (0, 3),
        /// Least angle between the cone's axis and its edge, in degrees.
        min_angle: f64 = (0.0, 30.0) in 0.0..=90.0,
        /// The cone holds the destination with this probability, whatever speed it has announced; 0 to use that speed.
        cone_probability: f64 = (0.0, 0.0) in 0.0..=1.0,
        /// With `cone_probability`: speeds are taken to be uniform from this, in m/s.
        speed_min: f64 = (0.0, 0.0) in 0.0..=1000.0,
        /// With `cone_probability`: speeds are taken to be uniform up to this, in m/s.
        speed_max: f64 = (20.0, 20.0) in 0.0..=1000.0,
        /// Whether a destination that is surely in range is the only recipient.
        direct_delivery: bool = (false, true),
        /// Whether a relay with an empty cone floods the packet, instead of leaving that to the source.
        flood_empty_cone: bool = (true, false),
        /// Most neighbours that a packet is handed to. With 1 it goes by unicast.
        recipients: usize = (MAX_RECIPIENTS, 1) in 1..=MAX_RECIPIENTS,
        /// Whether any neighbour nearer the destination will do when the cone is empty.
        widen: bool = (false, true),
        /// Whether data carries the locations of its source and its destination.
        carry_locations: bool = (false, true),
        /// Whether the destination acknowledges each packet, and the source floods it otherwise.
        acknowledge: bool = (true, false),
        /// The wait for an acknowledgement, or for the first answer to a search.
        ack_timeout: Duration = (millis(500), millis(500)) in millis(10)..=secs(60),
        /// Whether a packet that the cone fails follows the reverse path of the destination's updates.
        trails: bool = (false, true),
        /// Floods a second in search of nodes that are likely to answer, and as many for the rest.
        flood_rate: u32 = (5, 5) in 1..=1000,
        /// How long a packet waits for a reverse path.
        hold_time: Duration = (secs(5), secs(5)) in millis(10)..=secs(600),
    }
}

impl Config {
    /// The speed that a node stays below with `cone_probability` (section 4.1), if that is set.
    pub fn assumed_speed(&self) -> Option<f64> {
        let (low, high) = (self.speed_min.min(self.speed_max), self.speed_min.max(self.speed_max));
        (self.cone_probability > 0.0).then_some(low + self.cone_probability * (high - low))
    }
}

parameters! {
    /// What iDREAM adds.
    pub(super) struct Prediction {
        /// The share of the distance a node has travelled by which its predicted position may be wrong.
        uncertainty: f64 = (0.5, 0.5) in 0.0..=2.0,
    }
}
