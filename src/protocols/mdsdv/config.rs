use std::time::Duration;

use super::disjoint::MAX_ROUTES;
use crate::routing::{millis, parameters, secs};

parameters! {
    pub(crate) struct Config {
        /// Whether to send changes and use only routes that cannot loop, instead of periodic tables.
        incremental: bool = (false, true),
        /// Routes kept per destination.
        max_routes: usize = (8, 4) in 2..=MAX_ROUTES,
        /// Whether data packets name their second hop, where they can carry a header.
        second_hop: bool = (true, true),
        /// Whether a relay that cannot follow a packet's route tells the source.
        failure_packets: bool = (true, true),
        /// Whether it does so even when it has another route for the packet.
        report_reroutes: bool = (true, true),
        /// Whether failure packets are routed, instead of being sent straight to the source.
        relay_failures: bool = (true, true),
        /// Least time between failure packets about one route; 0 also lifts the limit of ten a second.
        failure_interval: Duration = (Duration::ZERO, secs(1)) in Duration::ZERO..=secs(60),
        /// Packets held for one destination without a route.
        queue_per_destination: usize = (5, 64) in 0..=1024,
        /// Packets held in all.
        queue_total: usize = (256, 256) in 0..=4096,
        /// How long a packet is held.
        queue_timeout: Duration = (secs(30), secs(3)) in millis(1)..=secs(3600),
        /// Periodic: time between updates, shortened at random by up to a quarter.
        period: Duration = (secs(10), secs(10)) in millis(50)..=secs(3600),
        /// Periodic: the first message comes within this time.
        first_update: Duration = (secs(2), secs(2)) in Duration::ZERO..=secs(3600),
        /// Periodic: the longest random delay of a message.
        jitter: Duration = (millis(10), millis(10)) in Duration::ZERO..=secs(1),
        /// Periodic: silence after which a neighbour is lost.
        neighbour_timeout: Duration = (secs(30), secs(30)) in millis(100)..=secs(86_400),
        /// Periodic: how long a route of several hops lasts without being renewed.
        route_lifetime: Duration = (secs(25), secs(25)) in millis(250)..=secs(86_400),
        /// Periodic: whether a new neighbour gets a full dump, and not only one that returns.
        dump_to_new: bool = (false, true),
        /// Incremental: time between hellos while neighbours come and go.
        hello_min: Duration = (secs(1), secs(1)) in millis(50)..=secs(60),
        /// Incremental: time between hellos once nothing changes.
        hello_max: Duration = (secs(4), secs(4)) in millis(50)..=secs(60),
        /// Incremental: hello intervals of silence after which a neighbour is lost.
        hello_patience: f64 = (3.5, 3.5) in 1.5..=100.0,
        /// Incremental: bytes a second that a node and its neighbours together spend on idle routes.
        background_rate: u32 = (4000, 4000) in 100..=10_000_000,
        /// Incremental: bytes a second that a node spends on routes in use and new destinations.
        urgent_rate: u32 = (4000, 4000) in 500..=10_000_000,
        /// Incremental: the first wait for the answer to an urgent request; it then doubles.
        request_timeout: Duration = (millis(100), millis(100)) in millis(10)..=secs(10),
        /// Incremental: how long a lost destination is remembered, to keep loops out.
        forget_after: Duration = (secs(120), secs(120)) in secs(10)..=secs(3600),
    }
}
