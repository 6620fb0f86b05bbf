use super::{Movement, Switch};
use crate::routing::Rng;

/// More flows than this are only counted in a warning.
const FLOWS_NAMED: usize = 20;

/// Traffic from one node to another, named by their ids: constant-bit-rate UDP, or a TCP transfer.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Flow {
    pub source: u32,
    pub destination: u32,
    pub start: f64,
    pub stop: f64,
    pub interval: f64,
    /// Bytes of payload per interval.
    pub size: u32,
    /// The most in one packet: ns-2's UDP agent cuts up anything larger.
    pub segment: u32,
    /// Spread each gap over ±50%.
    pub jitter: bool,
    pub max_packets: u64,
    /// Then it sends segments of `size` bytes as fast as it may.
    pub tcp: Option<Tcp>,
}

/// One of ns-2's one-way TCP agents, with its sink.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tcp {
    pub variant: Variant,
    /// The most segments in flight.
    pub window: u32,
    /// How long the sink may delay an acknowledgement, in seconds.
    pub ack_delay: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Variant {
    /// ns-2's Agent/TCP: slow start after every loss
    Tahoe,
    /// Fast recovery from one loss in a window (RFC 5681)
    Reno,
    /// Fast recovery from several (RFC 6582)
    Newreno,
}

impl Tcp {
    /// ns-2's `interval_` of Agent/TCPSink/DelAck.
    pub const ACK_DELAY: f64 = 0.1;
}

impl Variant {
    /// Its class in ns-2, after `Agent/`.
    pub fn class(self) -> &'static str {
        match self {
            Self::Tahoe => "TCP",
            Self::Reno => "TCP/Reno",
            Self::Newreno => "TCP/Newreno",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Traffic {
    pub flows: Vec<Flow>,
    /// When radios are switched off and on, in order of time.
    pub switches: Vec<Switch>,
}

impl Traffic {
    /// A warning that names the flows which send nothing in a run of this length.
    pub fn never_started(&self, movement: &Movement, duration: f64) -> Option<String> {
        let presence = movement.switches_by_node();
        let lacks_source = |flow: &Flow| {
            let switches = presence.get(&flow.source).map_or(&[][..], Vec::as_slice);
            let (past, future) =
                switches.split_at(switches.partition_point(|it| it.time <= flow.start));
            past.last().is_some_and(|it| !it.on)
                && future.first().is_none_or(|it| it.time >= flow.stop.min(duration))
        };
        let mut silent = self.flows.iter().filter_map(|flow| match flow.start {
            start if start >= duration => Some((flow, format!("is due at {start:.1} s"))),
            start if start >= flow.stop || flow.max_packets == 0 => {
                Some((flow, "is stopped at once".into()))
            }
            _ => lacks_source(flow).then(|| (flow, "has an absent source".into())),
        });
        let name =
            |(flow, why): (&Flow, _)| format!("{} to {} {why}", flow.source, flow.destination);
        let mut named = Vec::from_iter(silent.by_ref().take(FLOWS_NAMED).map(name));
        let (count, all) = (named.len() + silent.count(), self.flows.len());
        named.extend((count > FLOWS_NAMED).then(|| format!("and {} more", count - FLOWS_NAMED)));
        let named = named.join(", ");
        (count > 0).then(|| {
            format!("{count} of {all} flows never start in a run of {duration} s: {named}")
        })
    }
}

impl Flow {
    /// The sizes of the packets sent each time.
    pub fn segments(&self) -> impl Iterator<Item = u32> + use<> {
        let (size, segment) = (self.size, self.segment);
        (0..size.div_ceil(segment)).map(move |index| segment.min(size - index * segment))
    }

    /// A TCP flow counts for nothing, since the channel limits it.
    pub fn expected_packets(&self, duration: f64) -> f64 {
        if self.tcp.is_some() {
            return 0.0;
        }
        let sendings = ((self.stop.min(duration) - self.start) / self.interval)
            .clamp(0.0, self.max_packets as f64);
        sendings * f64::from(self.size.div_ceil(self.segment))
    }
}

/// The times at which one flow sends, or for TCP the time at which it starts. They depend on nothing but the seed and the flow's number.
pub(crate) struct Schedule {
    flow: Flow,
    rng: Rng,
    next: f64,
    sent: u64,
}

impl Schedule {
    pub fn new(flow: &Flow, seed: u64, number: usize) -> Self {
        Self {
            flow: flow.clone(),
            rng: Rng::stream(seed, "gaps", number as u64),
            next: flow.start,
            sent: 0,
        }
    }
}

impl Iterator for Schedule {
    type Item = f64;

    fn next(&mut self) -> Option<f64> {
        let time = self.next;
        self.sent += 1;
        self.next = match self.flow.jitter {
            _ if self.flow.tcp.is_some() => f64::INFINITY,
            true => time + self.flow.interval * self.rng.uniform(0.5, 1.5),
            false => self.flow.start + self.flow.interval * self.sent as f64,
        };
        (time < self.flow.stop && self.sent <= self.flow.max_packets).then_some(time)
    }
}
