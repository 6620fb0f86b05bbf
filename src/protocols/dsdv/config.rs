use std::time::Duration;

use crate::routing::{millis, parameters, secs};

parameters! {
    /// The `paper` values are those of ns-2.
    pub(super) struct Config {
        /// Longest time between full dumps, each with a new sequence number.
        period: Duration = (secs(15), secs(15)) in millis(100)..=secs(600),
        /// The first full dump comes within this time.
        first_dump: Duration = (secs(2), secs(2)) in Duration::ZERO..=secs(60),
        /// Longest random delay before an update.
        jitter: Duration = (millis(10), millis(10)) in Duration::ZERO..=secs(1),
        /// Least time between triggered updates.
        trigger_gap: Duration = (secs(1), millis(20)) in millis(10)..=secs(60),
        /// Their least average spacing, for each neighbour and each frame waiting for the radio.
        trigger_share: Duration = (Duration::ZERO, millis(40)) in Duration::ZERO..=secs(1),
        /// Send a full dump in place of an update that holds over three entries and a third of the table.
        promote_updates: bool = (true, false),
        /// The settling time first assumed for a destination.
        settling_time: Duration = (secs(6), secs(6)) in Duration::ZERO..=secs(600),
        /// The weight of the past in the average settling time.
        settling_weight: f64 = (0.875, 0.875) in 0.0..=1.0,
        /// How many settling times a changed route waits before it is advertised.
        damping: f64 = (2.0, 0.0) in 0.0..=10.0,
        /// Leave a working next hop only for a cheaper route, or for the answer to a request, not merely a newer one.
        keep_next_hop: bool = (false, true),
        /// Without hellos, how many periods a neighbour may be silent for.
        neighbour_periods: u32 = (3, 3) in 1..=100,
        /// How many periods a route lasts unless its next hop repeats it; 0 is for ever.
        route_periods: u32 = (0, 4) in 0..=100,
        /// Send hellos, which check links in both directions, measure loss and carry changes.
        beacons: bool = (false, true),
        /// Time between hellos while neighbours come and go.
        min_beacon_interval: Duration = (secs(1), secs(1)) in millis(50)..=secs(60),
        /// Time between hellos while nothing changes.
        max_beacon_interval: Duration = (secs(2), secs(2)) in millis(50)..=secs(60),
        /// Break routes when the driver reports a link lost, and reroute the packets.
        use_link_reports: bool = (false, true),
        /// Ask a destination for a new sequence number when a packet has no route to it.
        requests: bool = (false, true),
        /// Packets held for one destination that has no route.
        hold_per_destination: usize = (5, 64) in 1..=1024,
        /// Packets held in all.
        hold_total: usize = (1024, 256) in 1..=4096,
        /// How long a packet is held.
        hold_time: Duration = (secs(3600), secs(3)) in millis(10)..=secs(86_400),
    }
}
