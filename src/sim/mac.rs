//! What the channels have in common: frame timing, and how they report to the layer above.

use super::events::{Events, Kind, Nanos};
use super::settings::Settings;
use crate::routing::link::Observation;

pub(super) const MICROSECOND: Nanos = 1000;
/// 192 bits of preamble and header at 1 Mb/s.
const PREAMBLE: Nanos = 192 * MICROSECOND;
/// What ns-2 adds to a packet for the 802.11 header and checksum.
pub(super) const DATA_HEADER: usize = 34;

pub(super) struct Rates {
    /// Nanoseconds per byte.
    unicast: f64,
    basic: f64,
}

impl Rates {
    pub fn new(settings: &Settings) -> Self {
        Self { unicast: 8e9 / settings.rate, basic: 8e9 / settings.basic_rate }
    }

    pub fn data_airtime(&self, bytes: usize, unicast: bool) -> Nanos {
        PREAMBLE
            + ((bytes + DATA_HEADER) as f64 * if unicast { self.unicast } else { self.basic })
                as Nanos
    }

    pub fn control_airtime(&self, bytes: usize) -> Nanos {
        PREAMBLE + (bytes as f64 * self.basic) as Nanos
    }
}

/// What a frame is for, with its RTS, CTS and acknowledgement.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Data,
    Control,
    /// ARP, probes and beacons.
    Link,
}

/// For each [`Purpose`], the time that all nodes have spent sending, and sensing.
pub(super) type Spent = [(Nanos, Nanos); 3];

pub(super) struct Outgoing {
    /// `None` for a broadcast. It may be a node that does not exist.
    pub to: Option<usize>,
    pub bytes: usize,
    pub purpose: Purpose,
}

/// What became of the frame that a node was sending.
#[derive(Default)]
pub(super) struct Report {
    pub sender: usize,
    /// Who has just received it: as an addressee, or by overhearing if that was asked for.
    pub received: Vec<u32>,
    pub overheard: Vec<u32>,
    /// The MAC is done with it, with or without success, and can take another.
    pub finished: Option<bool>,
}

/// A channel with the MACs of all its nodes. Each node sends one frame at a time.
pub(super) trait Mac {
    fn send(&mut self, now: Nanos, node: usize, frame: Outgoing, events: &mut Events);
    /// True if `report` has been filled in.
    fn handle(
        &mut self,
        now: Nanos,
        kind: Kind,
        node: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool;
    /// An event of this node's is about to come.
    fn prefetch(&self, _node: usize) {}
    /// A radio that is off neither receives nor answers.
    fn switch(&mut self, node: usize, on: bool);
    /// Time spent sending, and time spent sensing others.
    fn busy_time(&self, node: usize) -> (Nanos, Nanos);
    fn spent(&self) -> &Spent;

    /// What the driver of `node`'s radio could tell of a neighbour.
    fn observe(&self, _now: Nanos, _node: usize, _neighbour: usize) -> Observation {
        Observation::default()
    }
}
