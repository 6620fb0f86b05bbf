use std::time::Duration;

use crate::routing::{millis, parameters, secs};

parameters! {
    pub(super) struct Config {
        /// Mean time between beacons. With `link_hellos` it is the longest.
        beacon_interval: Duration = (millis(1500), secs(2)) in millis(100)..=secs(60),
        /// For how many of those intervals a neighbour may be silent.
        patience: f64 = (4.5, 3.5) in 1.0..=100.0,
        /// Carry the link layer's hellos, which check links in both directions and measure loss.
        link_hellos: bool = (false, true),
        /// Whether a packet goes round a void. Otherwise it is forwarded greedily or not at all.
        perimeter: bool = (true, true),
        /// The radio's range in metres, where the driver does not know it.
        range: f64 = (250.0, 250.0) in 1.0..=1e6,
        /// A destination floods its location when its data is aimed this far off, in ranges.
        step: f64 = (0.4, 0.4) in 0.001..=100.0,
        /// How long a location is used.
        lifetime: Duration = (secs(60), secs(60)) in secs(1)..=secs(86_400),
        /// Longest wait before a flood is repeated.
        jitter: Duration = (millis(20), millis(20)) in Duration::ZERO..=secs(1),
        /// How long a packet waits for a location.
        hold_time: Duration = (secs(5), secs(5)) in millis(10)..=secs(600),
    }
}
