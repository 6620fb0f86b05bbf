use std::time::Duration;

use super::super::Config as Shared;
use super::super::disjoint::MAX_ROUTES;
use crate::routing::{Profile, millis, parameters, secs};

parameters! {
    pub(super) struct Config {
        /// Whether to check links, use only routes that cannot loop, and search for lost ones.
        hardened: bool = (false, true),
        /// Time between a node's new sequence numbers, shortened at random by up to a quarter.
        period: Duration = (secs(10), secs(30)) in millis(250)..=secs(3600),
        /// The longest random delay of a message.
        jitter: Duration = (millis(10), millis(10)) in Duration::ZERO..=secs(1),
        /// Routes kept per destination.
        max_routes: usize = (8, 4) in 2..=MAX_ROUTES,
        /// Whether data packets name their second hop, where they can carry a header.
        second_hop: bool = (true, false),
        /// Whether a relay that cannot follow a packet's route tells the source.
        failure_packets: bool = (true, false),
        /// Least time between failure packets about one route; 0 also lifts the limit of ten a second.
        failure_interval: Duration = (Duration::ZERO, secs(1)) in Duration::ZERO..=secs(60),
        /// Packets held for one destination without a route.
        queue_per_destination: usize = (5, 64) in 0..=1024,
        /// Packets held in all.
        queue_total: usize = (256, 256) in 0..=4096,
        /// How long a packet is held.
        queue_timeout: Duration = (secs(30), secs(3)) in millis(1)..=secs(3600),
        /// Not hardened: the first message comes within this time.
        first_message: Duration = (secs(2), secs(2)) in Duration::ZERO..=secs(3600),
        /// Not hardened: silence after which a neighbour is lost.
        neighbour_timeout: Duration = (secs(30), secs(30)) in millis(100)..=secs(86_400),
        /// Hardened: time between available messages while neighbours come and go.
        hello_min: Duration = (secs(1), secs(1)) in millis(50)..=secs(60),
        /// Hardened: time between available messages once nothing changes.
        hello_max: Duration = (secs(2), secs(2)) in millis(50)..=secs(60),
    }
}

impl Config {
    /// The same settings in the form that MDSDV's node takes.
    pub fn shared(&self) -> Shared {
        Shared {
            incremental: self.hardened,
            period: self.period,
            route_lifetime: self.period * 5 / 2,
            forget_after: self.period * 7,
            jitter: self.jitter,
            max_routes: self.max_routes,
            second_hop: self.second_hop,
            failure_packets: self.failure_packets,
            failure_interval: self.failure_interval,
            queue_per_destination: self.queue_per_destination,
            queue_total: self.queue_total,
            queue_timeout: self.queue_timeout,
            first_update: self.first_message,
            neighbour_timeout: self.neighbour_timeout,
            hello_min: self.hello_min,
            hello_max: self.hello_max,
            ..Shared::new(Profile::Paper)
        }
    }
}
