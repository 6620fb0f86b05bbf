//! What the user and the protocol can set.

use std::time::Duration;

use super::Scale;
use crate::routing::{millis, parameters, secs};

parameters! {
    pub(crate) struct LinkConfig {
        /// Whether a link costs its expected airtime, where the driver knows the medium.
        link_airtime: bool = (false, true),
        /// Whether to use the radio driver's signal, rate and failure counts, in place of most probes.
        link_station_data: bool = (false, true),
        /// Least time between probes of a link that carries data in kernel mode.
        link_interval: Duration = (millis(70), millis(50)) in millis(5)..=secs(60),
        /// Most of the time that one link's probes may take, judged by their RTT.
        link_share: f64 = (0.02, 0.02) in 0.001..=1.0,
        /// Least wait for an answer before probing again.
        link_retry: Duration = (millis(30), millis(30)) in millis(2)..=secs(10),
        /// Unanswered probes after which a link is suspect.
        link_suspect: u32 = (3, 3) in 1..=100,
        /// Least silence after which a link is lost.
        link_timeout: Duration = (millis(260), millis(260)) in millis(10)..=secs(60),
        /// Most by which a busy channel may put off that verdict.
        link_patience: Duration = (secs(2), secs(2)) in Duration::ZERO..=secs(60),
        /// Most packets kept, to be sent another way if their link proves broken.
        link_copies: usize = (64, 64) in 0..=1024,
        /// How long a packet other than a flow's first may wait at its source. At a relay, half of it.
        link_max_wait: Duration = (secs(86_400), millis(800)) in millis(10)..=secs(86_400),
        /// How long the tunnel gathers frames into one acknowledgement.
        link_ack_delay: Duration = (millis(4), millis(4)) in Duration::ZERO..=millis(200),
        /// The most multicast that each node may send into the mesh, in kbit/s; 0 follows the channel.
        multicast_rate: u32 = (400, 0) in 0..=1_000_000,
        /// Whether only a reduced set of nodes relays multicast.
        multicast_relay_set: bool = (true, true),
        /// Whether neighbours ask each other for the multicast packets that they have missed.
        multicast_repair: bool = (true, true),
    }
}

impl LinkConfig {
    /// With the times that watch a link made longer, for air that is this much slower than Wi-Fi's.
    pub(super) fn stretched(&self, factor: f32) -> Self {
        Self {
            link_interval: self.link_interval.mul_f32(factor),
            link_retry: self.link_retry.mul_f32(factor),
            link_timeout: self.link_timeout.mul_f32(factor),
            link_patience: self.link_patience.mul_f32(factor.sqrt()),
            ..self.clone()
        }
    }
}

/// What a protocol wants of the link layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub sensing: Sensing,
    pub scale: Scale,
    /// Whether a link is given up when probes say so, and not only when it falls silent.
    pub heeds_probes: bool,
}

/// How a neighbour is found and lost.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Sensing {
    /// By hellos, which check both directions and measure loss.
    Hellos {
        /// The hello interval while neighbours come and go. It is longer in a dense neighbourhood.
        min_interval: Duration,
        /// Between hellos once nothing changes.
        max_interval: Duration,
        /// How many of its announced intervals a neighbour may be silent for.
        patience: f64,
    },
    /// As in the papers: whoever is heard is a neighbour, until it is lost or this long silent.
    Timeout(Duration),
    /// For protocols that keep no routes through idle neighbours. They are told what probes find,
    /// but not when a neighbour comes or goes.
    OnDemand {
        /// How long a silent neighbour is remembered.
        memory: Duration,
        /// A link that is lost twice within this time is held down.
        flapping: Duration,
        hold_down: Duration,
    },
}

impl Settings {
    pub fn new(sensing: Sensing, scale: Scale) -> Self {
        Self { sensing, scale, heeds_probes: true }
    }
}

impl Default for Settings {
    fn default() -> Self {
        let never = Duration::ZERO;
        let sensing = Sensing::OnDemand { memory: secs(30), flapping: never, hold_down: never };
        Self::new(sensing, Scale::FINE)
    }
}

impl Sensing {
    /// A neighbour is lost after 3.5 intervals, as in RFC 8966, appendix B.
    pub fn hellos(min_interval: Duration, max_interval: Duration) -> Self {
        Self::Hellos { min_interval, max_interval, patience: 3.5 }
    }

    pub(super) fn has_hellos(self) -> bool {
        matches!(self, Self::Hellos { .. })
    }

    pub(super) fn is_on_demand(self) -> bool {
        matches!(self, Self::OnDemand { .. })
    }
}
