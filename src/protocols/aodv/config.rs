//! The parameters. Where RFC 3561, section 10, has a name for one, that is its name here.

use std::time::Duration;

use crate::routing::{millis, parameters, secs};

parameters! {
    /// `paper` is ns-2.35's AODV.
    pub(crate) struct Config {
        /// How long a route outlives its last packet.
        active_route_timeout: Duration = (secs(10), secs(3)) in secs(1)..=secs(3600),
        /// The lifetime that a destination gives its replies.
        my_route_timeout: Duration = (secs(10), secs(6)) in secs(1)..=secs(3600),
        /// The lifetime of the route back to the originator of a request.
        reverse_route_timeout: Duration = (secs(6), millis(5600)) in secs(1)..=secs(3600),
        /// How long the sequence number of an invalid route is remembered.
        delete_period: Duration = (secs(120), secs(15)) in secs(2)..=secs(36_000),
        /// Whether hearing a neighbour gives a route to it, and data keeps the way back alive.
        two_way_routes: bool = (false, true),

        /// The TTL of the first request for a destination at an unknown distance.
        ttl_start: u8 = (30, 2) in 1..=255,
        /// What each further request adds to the TTL.
        ttl_increment: u8 = (2, 2) in 1..=255,
        /// The TTL after which requests cover the whole network.
        ttl_threshold: u8 = (7, 6),
        /// The TTL of a request that covers the whole network.
        net_diameter: u8 = (30, 35) in 1..=255,
        /// Network-wide requests after the first, before a search fails.
        rreq_retries: u8 = (3, 2) in 0..=16,
        /// The time allowed per hop, unless timestamps have measured it.
        node_traversal_time: Duration = (millis(30), millis(20)) in millis(1)..=secs(10),
        /// Whether requests carry a timestamp for the reply to echo.
        timestamps: bool = (true, false),
        /// Hops added to a ring's TTL in working out how long to wait.
        timeout_buffer: u8 = (0, 2),
        /// Whether the wait doubles with each network-wide request, or grows only by the first wait.
        binary_backoff: bool = (false, true),
        /// The longest wait for a reply.
        max_reply_wait: Duration = (secs(10), secs(2)) in millis(10)..=secs(600),
        /// If not 0, an overdue request waits for the next packet or the next multiple of this.
        retry_tick: Duration = (millis(500), secs(0)) in secs(0)..=secs(10),
        /// The pause after a failed search.
        search_pause: Duration = (secs(10), secs(0)) in secs(0)..=secs(600),
        /// Requests that a node may originate in a second.
        rreq_ratelimit: u32 = (100_000, 10) in 1..=100_000,
        /// New requests accepted from one neighbour in a second.
        neighbour_ratelimit: u32 = (100_000, 200) in 1..=100_000,
        /// Copies of requests that may be heard in a second before flood control starts.
        calm_requests: u32 = (100_000, 100) in 1..=100_000,
        /// About how many neighbours relay a request under flood control, or act on a search's first in a crowd.
        crowd_relays: u8 = (255, 6) in 1..=255,
        /// The longest random delay before a broadcast is passed on.
        jitter: Duration = (millis(10), millis(10)) in secs(0)..=secs(1),

        /// Whether requests carry the D flag, so that only the destination replies.
        destination_only: bool = (false, false),
        /// Whether requests carry the G flag, so that a relay that replies tells the destination.
        gratuitous_replies: bool = (false, true),
        /// Whether a destination raises its sequence number for every reply.
        fresh_replies: bool = (true, false),
        /// Whether a relay passes on a search's first reply even if it has as good a route.
        relay_first_reply: bool = (false, true),

        /// Time between hellos on a node that handles data; 0 for none.
        hello_interval: Duration = (secs(0), secs(1)) in secs(0)..=secs(600),
        /// Hellos that may be missed before a link is checked.
        allowed_hello_loss: u8 = (3, 2) in 1..=100,
        /// The first wait for a reply's acknowledgement; 0 asks for none.
        next_hop_wait: Duration = (secs(0), millis(60)) in secs(0)..=secs(10),
        /// How long a neighbour whose link failed stays on the blacklist.
        blacklist_timeout: Duration = (secs(0), secs(30)) in secs(0)..=secs(3600),
        /// The head start that other paths get over a blacklisted link that answers a probe.
        blacklist_delay: Duration = (millis(80), millis(80)) in secs(0)..=secs(10),
        /// Whether a link is probed before a request may move a route in use onto it.
        probe_new_hops: bool = (false, true),
        /// The delivery ratio, there and back, below which a link is routed around.
        min_quality: f64 = (0.0, 0.6) in 0.0..=1.0,

        /// The longest route that a relay repairs itself; 0 for no local repair.
        max_repair_ttl: u8 = (30, 10),
        /// Hops added to the TTL of a repair.
        local_add_ttl: u8 = (2, 2),
        /// Whether to repair as ns-2 does: only past the middle of a path, with retries, telling nobody.
        silent_repair: bool = (true, false),
        /// Whether packets caught by a break are routed again rather than dropped.
        salvage: bool = (false, true),
        /// Whether errors are always broadcast, and a break is reported even without precursors.
        broadcast_errors: bool = (true, false),
        /// Whether precursors are kept when a route expires or breaks here.
        lasting_precursors: bool = (true, false),
        /// Errors that a node may send in a second.
        rerr_ratelimit: u32 = (100_000, 10) in 1..=100_000,
        /// The silence after a start; 0 also turns off every other precaution for restarts.
        reboot_wait: Duration = (secs(0), millis(500)) in secs(0)..=secs(600),

        /// Packets that may wait for routes.
        buffer_packets: usize = (64, 1024) in 1..=4096,
        /// Packets that may wait for one destination.
        buffer_per_destination: usize = (64, 64) in 1..=4096,
        /// How long a packet may wait.
        buffer_timeout: Duration = (secs(30), secs(7)) in millis(10)..=secs(600),
        /// The gap between packets that a new route sets free.
        release_gap: Duration = (millis(10), secs(0)) in secs(0)..=secs(1),
    }
}

parameters! {
    /// What TAODV adds. Its paper gives only the speed.
    pub(crate) struct TacticalConfig {
        /// The fastest that a destination may have moved since its position was learnt, in m/s.
        max_speed: f64 = (8.0, 8.0) in 0.0..=1000.0,
        /// Metres allowed for the error of position fixes.
        position_error: f64 = (0.0, 15.0) in 0.0..=100_000.0,
        /// Requests of a search that are localised before it floods.
        localised_attempts: u8 = (2, 1),
        /// The load, in packets, above which a node counts itself into a route's load.
        busy_load: usize = (4, 8),
        /// The load, in packets, at which a node refuses to relay requests.
        full_load: usize = (56, 48),
        /// Whether the load includes the frames that wait for the radio.
        count_backlog: bool = (false, true),
        /// Whether a full node refuses even network-wide requests.
        refuse_floods: bool = (true, false),
    }
}
