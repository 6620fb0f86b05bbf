use std::time::Duration;

use super::path::MAX_HOPS;
use super::wire::{MAX_ERRORS, MAX_SALVAGE};
use crate::routing::{millis, parameters, secs};

const OFF: Duration = Duration::ZERO;

parameters! {
    /// `paper` has the values of ns-2.35.
    pub(super) struct Config {
        /// The longest route.
        max_hops: usize = (15, MAX_HOPS) in 1..=MAX_HOPS,
        /// Paths cached from replies.
        primary_cache: usize = (30, 128) in 1..=4096,
        /// Paths cached from passing traffic.
        secondary_cache: usize = (64, 256) in 1..=4096,
        /// How long a cached path lasts unless it is seen again; 0 for ever.
        cache_lifetime: Duration = (OFF, secs(3)) in OFF..=secs(3600),
        /// How long a route in use outlasts its last packet.
        idle_timeout: Duration = (secs(60), secs(10)) in secs(1)..=secs(3600),
        /// Keep a route in use even after the cache has let it go.
        pin_routes: bool = (false, true),
        /// Learn only links that a unicast has crossed, and learn and forget both directions.
        two_way_links: bool = (false, true),
        /// Learn from unicasts between other nodes, and shorten their routes (simulator only).
        overhearing: bool = (true, false),
        /// Leave the source route out of packets once the relays know it.
        flow_state: bool = (true, false),
        /// Route over one-way links too: each hop is a broadcast, acknowledged by a route of its own.
        one_way_links: bool = (false, false),
        /// With `one_way_links`: the wait for an acknowledgement, which may need a search first.
        ack_timeout: Duration = (millis(500), millis(500)) in millis(10)..=secs(60),

        /// How long to wait for the neighbours' answer before flooding; 0 to flood at once.
        ring_timeout: Duration = (millis(30), millis(30)) in OFF..=secs(5),
        /// The wait after the first attempt at discovery.
        request_period: Duration = (secs(2), millis(300)) in millis(10)..=secs(60),
        /// How many times longer each further wait is.
        backoff_factor: u32 = (4, 2) in 1..=16,
        /// The longest wait between attempts.
        max_request_period: Duration = (secs(10), secs(2)) in millis(10)..=secs(600),
        /// How long the back-off is remembered once it has run out.
        backoff_memory: Duration = (secs(3600), secs(2)) in secs(1)..=secs(3600),
        /// Attempts at discovery per second, for all destinations together; 0 for no limit.
        request_rate: u32 = (0, 10) in 0..=10_000,
        /// Messages of each class taken from one neighbour per second; 0 for no limit.
        neighbour_rate: u32 = (0, 100) in 0..=100_000,
        /// Others' requests are ignored while more frames than this wait; 0 for no limit.
        max_backlog: usize = (0, 25) in 0..=10_000,
        /// The longest random delay of a request, or of its target's reply.
        jitter: Duration = (millis(10), millis(10)) in OFF..=secs(1),
        /// How many copies of one request its target answers; 0 for all.
        max_replies: u8 = (0, 2) in 0..=16,
        /// Nodes up to this many hops from the initiator may answer from their caches.
        cached_reply_hops: usize = (MAX_HOPS, 1) in 0..=MAX_HOPS,
        /// About how many of a crowd of neighbours answer from their caches.
        crowd_replies: u8 = (255, 3) in 1..=255,
        /// How long an answer from the cache is held back for each hop of its route.
        reply_holdoff: Duration = (OFF, millis(2)) in OFF..=millis(100),

        /// This node's own packets that may wait for a route.
        buffer_size: usize = (64, 1024) in 1..=4096,
        /// How many of them may be for one destination.
        buffer_per_destination: usize = (64, 64) in 1..=4096,
        /// How long they may wait.
        buffer_timeout: Duration = (secs(30), secs(4)) in millis(10)..=secs(600),
        /// Waiting packets are looked at after this time, or up to twice as long.
        buffer_check: Duration = (millis(30), millis(10)) in millis(1)..=secs(1),
        /// The gap between packets that a reply sets free.
        release_gap: Duration = (millis(30), OFF) in OFF..=secs(1),

        /// How many times a packet may be given a new route after a break.
        max_salvage: u8 = (MAX_SALVAGE, 7) in 0..=MAX_SALVAGE,
        /// Salvage only along nodes that the packet has not visited.
        loop_free_salvage: bool = (false, true),
        /// How long a relay keeps a packet that it cannot salvage yet; 0 to drop it at once.
        salvage_timeout: Duration = (secs(30), millis(500)) in OFF..=secs(600),
        /// After a break, take back the packets queued for that neighbour (simulator only).
        recall: bool = (true, true),
        /// How many recent errors ride on a request.
        piggybacked_errors: usize = (1, 4) in 0..=MAX_ERRORS,
        /// The least time between errors to one source about one link.
        error_holdoff: Duration = (OFF, millis(100)) in OFF..=secs(10),
        /// Errors sent per second; 0 for no limit.
        error_rate: u32 = (0, 50) in 0..=10_000,
        /// How long a lost neighbour is not even tried, unless it is heard from.
        down_time: Duration = (OFF, secs(1)) in OFF..=secs(60),
        /// How long a link that has failed is a last resort; 0 also turns off checks on links.
        distrust_time: Duration = (OFF, secs(20)) in OFF..=secs(3600),
        /// The head start that other requests and replies get over those with such a link.
        distrust_delay: Duration = (OFF, millis(80)) in OFF..=secs(5),
        /// A link with a lower delivery ratio, there and back, counts as failed.
        min_quality: f64 = (0.0, 0.5) in 0.0..=1.0,
    }
}

impl Config {
    /// Turns off what `one_way_links` rules out.
    pub fn in_effect(&self) -> Self {
        match self.one_way_links {
            // A broadcast must name its next hop, and an answer from a cache needs a way back.
            true => Self {
                two_way_links: false,
                overhearing: false,
                flow_state: false,
                cached_reply_hops: 0,
                ..self.clone()
            },
            false => self.clone(),
        }
    }
}
