//! The parameters: those that DST and BEST share, and those of each.

use std::time::Duration;

use super::wire::MAX_QUERIES;
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{millis, parameters, secs};

parameters! {
    pub(super) struct Common {
        /// Whether hellos check and grade the links, and bring lost updates to light.
        beacons: bool = (false, true),
        /// Time between hellos while neighbours come and go.
        beacon_min: Duration = (secs(1), secs(1)) in millis(50)..=secs(60),
        /// Time between hellos once nothing changes.
        beacon_max: Duration = (secs(4), secs(4)) in millis(50)..=secs(60),
        /// Longest random wait before a broadcast; an eighth of `update_interval` is added.
        jitter: Duration = (millis(10), millis(10)) in Duration::ZERO..=secs(1),
        /// Average time between datagrams of the table, at least; more than four neighbours stretch it.
        update_interval: Duration = (Duration::ZERO, millis(100)) in Duration::ZERO..=secs(10),
        /// Whether a neighbour's table corrects the other neighbours' paths that run through it.
        correct_paths: bool = (true, false),
        /// Least time between the updates that one neighbour's data packets cause.
        check_interval: Duration = (Duration::ZERO, millis(400)) in Duration::ZERO..=secs(10),
        /// Whether such an update, and BEST's first, ask for the neighbours' tables in return.
        request_tables: bool = (false, true),
        /// Whether to exchange tables with a neighbour whose data comes by a path it has not reported.
        check_unreported: bool = (false, true),
        /// Whether a reply's path overrules the other neighbours' tables, if they leave no path to its target.
        trust_replies: bool = (false, false),
        /// Whether a packet is kept after a failed link, at a relay without a route, or when check B finds our path no longer than was thought.
        salvage: bool = (false, true),
    }
}

parameters! {
    pub(super) struct Dst {
        /// Wait for an answer to the zero-hop query.
        zero_query_timeout: Duration = (millis(30), millis(80)) in millis(1)..=secs(10),
        /// Wait for an answer to the first flooded query.
        query_send_timeout: Duration = (secs(5), millis(500)) in millis(10)..=secs(60),
        /// The wait doubles with each flood, up to this.
        query_max_timeout: Duration = (secs(5), secs(2)) in millis(10)..=secs(600),
        /// Time after a flooded query during which no other for its target is forwarded.
        query_receive_timeout: Duration = (millis(4500), millis(400)) in millis(10)..=secs(60),
        /// Floods after which the waiting packets are given up; 0 leaves that to their timeout.
        query_attempts: u8 = (0, 3),
        /// How far a flooded query goes.
        max_hops: u8 = (17, 64) in 1..=255,
        /// Whether the table in a reply is read even by a node that has no path to the querier.
        read_all_replies: bool = (false, true),
        /// Queries and replies that may share one message.
        queries_per_message: usize = (1, MAX_QUERIES) in 1..=MAX_QUERIES,
        /// Time between searches for a way round a lossy link in use; 0 for none.
        detour_interval: Duration = (Duration::ZERO, secs(10)) in Duration::ZERO..=secs(3600),
        /// Packets that may wait for a route.
        buffer_size: usize = (50, 256) in 1..=1024,
        /// How long a packet may wait for a route.
        buffer_timeout: Duration = (secs(30), secs(5)) in millis(1)..=secs(600),
    }
}

parameters! {
    pub(super) struct Best {
        /// Whether the update that a data packet causes goes only to the neighbour that sent it.
        unicast_corrections: bool = (true, false),
        /// Whether shorter and equally long new paths are announced too.
        announce_all: bool = (false, true),
        /// Longest wait before such a change is announced.
        announce_delay: Duration = (secs(1), secs(1)) in Duration::ZERO..=secs(60),
        /// Least time between queries for a destination to which a source has no path; 0 for none.
        query_interval: Duration = (Duration::ZERO, Duration::ZERO) in Duration::ZERO..=secs(600),
        /// Packets that may wait for a route.
        buffer_size: usize = (0, 64) in 0..=1024,
        /// How long a packet may wait for a route.
        buffer_timeout: Duration = (secs(1), secs(1)) in millis(1)..=secs(600),
    }
}

impl Common {
    pub fn links(&self) -> Settings {
        let sensing = if self.beacons {
            Sensing::hellos(self.beacon_min, self.beacon_max)
        } else {
            Sensing::Timeout(Duration::MAX)
        };
        Settings::new(sensing, Scale::COARSE)
    }
}

impl Dst {
    pub fn seeks_detours(&self) -> bool {
        !self.detour_interval.is_zero()
    }
}
