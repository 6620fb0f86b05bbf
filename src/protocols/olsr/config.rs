use std::time::Duration;

use crate::routing::{millis, parameters, secs};

parameters! {
    /// The `paper` values are those of RFC 3626, 18.
    pub(super) struct Config {
        /// Time between HELLOs. With `link_hellos` it is the longest.
        hello_interval: Duration = (secs(2), secs(2)) in millis(100)..=secs(60),
        /// Time between TCs.
        tc_interval: Duration = (secs(5), secs(5)) in millis(100)..=secs(300),
        /// For how many of its intervals a message is valid.
        validity: u32 = (3, 6) in 1..=12,
        /// Longest wait of a message, during which others may join its packet.
        max_jitter: Duration = (millis(500), millis(50)) in Duration::ZERO..=secs(5),
        /// How willing this node is to relay, from 0 for never to 7 for always.
        willingness: u8 = (3, 3) in 0..=7,
        /// Which neighbours a TC names: 0 for MPR selectors, 1 for MPRs too, 2 for all.
        tc_redundancy: u8 = (0, 2) in 0..=2,
        /// Give a link up when the driver reports it lost, and reroute the packets.
        use_link_reports: bool = (false, true),
        /// Carry the link layer's hellos and costs, and route by cost. These messages are not RFC 3626's.
        link_hellos: bool = (false, true),
        /// Least average spacing of messages triggered by a change, for each neighbour; 0 for none.
        trigger_share: Duration = (Duration::ZERO, millis(250)) in Duration::ZERO..=secs(10),
        /// Ask a new neighbour to which there was no route for its topology table. This is not RFC 3626's.
        request_tables: bool = (false, true),
        /// How long a packet without a route is held.
        hold_time: Duration = (Duration::ZERO, secs(3)) in Duration::ZERO..=secs(600),
    }
}

impl Config {
    pub fn hello_validity(&self) -> Duration {
        self.hello_interval * self.validity
    }

    pub fn tc_validity(&self) -> Duration {
        self.tc_interval * self.validity
    }
}
