//! An 802.11g radio in ad hoc mode: rates that follow the signal, fading, beacons, and no RTS.

mod phy;
mod rate_control;

use anyhow::{Result, anyhow, ensure};
use phy::{ACK_BYTES, NOISE_DBM, RATES, Rate, SIFS, SIGNAL_AT_RANGE, SLOT};
use rate_control::{Chain, RateControl};

use super::events::{Events, Kind, Nanos};
use super::fading::Fading;
use super::geography::{Geography, TOLERANCE};
use super::mac::{MICROSECOND, Mac, Outgoing, Purpose, Report, Spent};
use super::propagation::{Propagation, on_the_ground};
use super::settings::Settings;
use super::stations::{Outcome, Stations};
use crate::routing::link::{Medium, Observation};
use crate::routing::{Map, Rng};
use crate::scenario::Scenario;

/// The standard deviation from frame to frame, unless `--fading` replaces it. `--shadowing` adds to it.
const FADING_DB: f64 = 3.0;
/// The QoS data header, LLC and the checksum.
const FRAMING: usize = 38;
const BEACON_BYTES: usize = 84;
const BEACON_INTERVAL: Nanos = 1_024_000_000;
/// The best-effort class.
const AIFS: Nanos = SIFS + 3 * SLOT;
const WINDOW_MIN: u64 = 16;
const WINDOW_MAX: u64 = 1024;

#[derive(Clone, Copy)]
struct Job {
    to: Option<usize>,
    bytes: usize,
    purpose: Purpose,
    is_beacon: bool,
    tries: usize,
    /// The addressee has it, and will discard a repeat.
    accepted: bool,
}

/// A transmission as one node gets it.
#[derive(Clone, Copy)]
struct Arrival {
    sender: usize,
    start: Nanos,
    end: Nanos,
    mean_dbm: f32,
}

#[derive(Clone, Default)]
struct Node {
    off: bool,
    /// The frame that is contending or on the air, and one that waits behind a beacon.
    job: Option<Job>,
    next: Option<Job>,
    beacon_due: bool,
    rate: Option<Rate>,
    chain: Chain,
    rate_controls: Map<usize, RateControl>,
    /// Those within reach of its frame on the air.
    in_reach: Vec<usize>,
    /// What is on the air here, and what overlapped that.
    arrivals: Vec<Arrival>,
    sending_time: Nanos,
    sensing_time: Nanos,
    sensed_until: Nanos,
}

pub(super) struct Wifi<'a> {
    geography: Geography<'a>,
    propagation: Propagation,
    sensed_dbm: f32,
    fading: Fading,
    broadcast_rate: Rate,
    overhearing: bool,
    nodes: Vec<Node>,
    stations: Stations,
    spent: Spent,
    rng: Rng,
}

/// Refuses the flags that this radio would have to ignore.
pub(super) fn check(settings: &Settings) -> Result<()> {
    ensure!(
        settings.rate == 1e6,
        "--channel 802.11g picks each link's rate by itself: drop --rate"
    );
    ensure!(settings.rts_threshold == 0, "--channel 802.11g sends no RTS: drop --rts-threshold");
    Rate::of_bits_per_second(settings.basic_rate).map(drop).ok_or_else(|| {
        let rates: Vec<_> = RATES.iter().map(|rate| format!("{}Mb", rate.mbit_s)).collect();
        anyhow!("with --channel 802.11g, --basic-rate must be one of {}", rates.join(", "))
    })
}

/// How much weaker than at the range a signal may be, for 1,000 bytes at the lowest rate.
pub(super) fn margin_db() -> f64 {
    f64::from(SIGNAL_AT_RANGE - RATES[0].needs(1000))
}

pub(super) fn fading(settings: &Settings) -> Fading {
    Fading::new(settings, FADING_DB)
}

/// Microseconds for 1,000 bytes at the best rate, with a mean signal `level_db` above that at the
/// range. `chance` is that of a frame whose mean signal exceeds its needs by so many decibels.
pub(super) fn expected_airtime(level_db: f64, chance: impl Fn(f64) -> f64) -> f64 {
    let airtime = |rate: Rate| {
        let time = (AIFS + WINDOW_MIN / 2 * SLOT + rate.exchange(1000)) / MICROSECOND;
        time as f64 / chance(level_db + f64::from(SIGNAL_AT_RANGE - rate.needs(1000)))
    };
    RATES.into_iter().map(airtime).fold(f64::INFINITY, f64::min)
}

impl<'a> Wifi<'a> {
    pub fn new(
        scenario: &'a Scenario,
        settings: &Settings,
        overhearing: bool,
        events: &mut Events,
    ) -> Self {
        let (count, propagation) = (scenario.movement.len(), Propagation::new(settings));
        let (fading, height) = (fading(settings), scenario.movement.greatest_height());
        // A frame that cannot fade up to the lowest rate's needs has no effect.
        let margin_db = f64::from(SIGNAL_AT_RANGE - RATES[0].needs(ACK_BYTES));
        let heard = propagation.beyond(propagation.range, margin_db + fading.greatest_db(), height);
        let reach = settings
            .sense_range
            .map_or(heard, |far| propagation.beyond(far, 0.0, height).max(heard));
        let mut rng = Rng::stream(scenario.seed, "mac", 0);
        (0..count).for_each(|node| events.push(rng.below(BEACON_INTERVAL), Kind::Beacon, node));
        Self {
            geography: Geography::new(scenario, reach, propagation.range * TOLERANCE),
            propagation,
            sensed_dbm: settings.sense_range.map_or(NOISE_DBM, |far| {
                SIGNAL_AT_RANGE + propagation.decibels(far * far, on_the_ground)
            }),
            fading,
            broadcast_rate: Rate::of_bits_per_second(settings.basic_rate).unwrap_or(RATES[0]),
            overhearing,
            nodes: vec![Node::default(); count],
            stations: Stations::new(count),
            spent: Spent::default(),
            rng,
        }
    }

    fn take_next(&mut self, now: Nanos, index: usize, events: &mut Events) {
        let node = &mut self.nodes[index];
        if node.job.is_some() {
            return;
        }
        let beacon = Job {
            to: None,
            bytes: BEACON_BYTES,
            purpose: Purpose::Link,
            is_beacon: true,
            tries: 0,
            accepted: false,
        };
        node.job =
            if std::mem::take(&mut node.beacon_due) { Some(beacon) } else { node.next.take() };
        self.contend(now, index, events);
    }

    fn contend(&mut self, from: Nanos, index: usize, events: &mut Events) {
        if let Some(job) = self.nodes[index].job {
            let slots = self.rng.below(WINDOW_MAX.min(WINDOW_MIN << job.tries));
            events.push(from + AIFS + slots * SLOT, Kind::Backoff, index);
        }
    }

    /// A frame that began within the last slot has not been noticed yet: that is how two collide.
    fn backoff_ended(&mut self, now: Nanos, index: usize, events: &mut Events) {
        let sensed = self.nodes[index].arrivals.iter().filter(|arrival| {
            arrival.end > now && arrival.start + SLOT <= now && arrival.mean_dbm >= self.sensed_dbm
        });
        match (sensed.map(|arrival| arrival.end).max(), self.nodes[index].job) {
            (Some(busy_until), _) => self.contend(busy_until, index, events),
            (None, Some(job)) => self.transmit(now, index, job, events),
            (None, None) => {}
        }
    }

    fn choose_rate(&mut self, now: Nanos, index: usize, job: Job) -> Rate {
        let Some(to) = job.to else {
            return if job.is_beacon { RATES[0] } else { self.broadcast_rate };
        };
        let node = &mut self.nodes[index];
        if job.tries == 0 {
            node.chain = node.rate_controls.entry(to).or_default().chain(now, &mut self.rng);
        }
        RATES[usize::from(node.chain[job.tries])]
    }

    fn transmit(&mut self, now: Nanos, index: usize, job: Job, events: &mut Events) {
        self.geography.advance(now);
        let rate = self.choose_rate(now, index, job);
        let end = now
            + if job.to.is_some() { rate.exchange(job.bytes) } else { rate.duration(job.bytes) };
        let mut in_reach = std::mem::take(&mut self.nodes[index].in_reach);
        in_reach.clear();
        let (near, places) = self.geography.near(index);
        for &(other, apart) in near {
            let ends = || (places[index], places[other as usize]);
            let mean_dbm = SIGNAL_AT_RANGE + self.propagation.decibels(apart, ends);
            let listener = &mut self.nodes[other as usize];
            listener.arrive(Arrival { sender: index, start: now, end, mean_dbm });
            if mean_dbm >= self.sensed_dbm {
                let sensed = end.saturating_sub(listener.sensed_until.max(now));
                listener.sensing_time += sensed;
                self.spent[job.purpose as usize].1 += sensed;
                listener.sensed_until = listener.sensed_until.max(end);
            }
            in_reach.push(other as usize);
        }
        let node = &mut self.nodes[index];
        // A node's own frame drowns all others.
        node.arrive(Arrival { sender: index, start: now, end, mean_dbm: 0.0 });
        (node.in_reach, node.rate) = (in_reach, Some(rate));
        node.sending_time += end - now;
        self.spent[job.purpose as usize].0 += end - now;
        events.push(end, Kind::FrameEnd, index);
    }

    #[inline(always)]
    fn faded(&mut self, mean_dbm: f32) -> f32 {
        let shadowed = mean_dbm + self.fading.deviation_db as f32 * self.rng.normal() as f32;
        shadowed + self.fading.multipath_db(&mut self.rng) as f32
    }

    /// The mean and the actual signal of the frame that `sender` has just ended, if `at` decodes it.
    fn decode(&mut self, now: Nanos, at: usize, sender: usize, needed: f32) -> Option<(f32, f32)> {
        let node = self.nodes.get(at).filter(|node| !node.off)?;
        let frame = *node.arrivals.iter().find(|it| it.sender == sender && it.end == now)?;
        let others = (node.arrivals.iter())
            .filter(|it| it.sender != sender && it.start < frame.end && it.end > frame.start);
        let interference: f32 =
            others.map(|it| libm::exp10f((it.mean_dbm - NOISE_DBM) / 10.0)).sum();
        let signal = self.faded(frame.mean_dbm);
        (signal >= needed + 10.0 * libm::log10f(1.0 + interference))
            .then_some((frame.mean_dbm, signal))
    }

    fn frame_ended(
        &mut self,
        now: Nanos,
        index: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        let (Some(mut job), Some(rate)) = (self.nodes[index].job, self.nodes[index].rate) else {
            return false;
        };
        let (in_reach, mut acknowledged) = (std::mem::take(&mut self.nodes[index].in_reach), false);
        let needed = rate.needs(job.bytes);
        for &other in &in_reach {
            let is_addressed = job.to.is_none_or(|to| to == other);
            if !is_addressed && !self.overhearing {
                continue;
            }
            let Some((mean, signal)) = self.decode(now, other, index, needed) else { continue };
            if !is_addressed {
                report.overheard.push(other as u32);
                continue;
            }
            self.stations.heard(now, other, index, Some(signal));
            if !job.is_beacon && (job.to.is_none() || !std::mem::replace(&mut job.accepted, true)) {
                report.received.push(other as u32);
            }
            acknowledged = job.to.is_some() && self.faded(mean) >= rate.of_ack().needs(ACK_BYTES);
        }
        self.nodes[index].in_reach = in_reach;
        report.sender = index;
        let node = &mut self.nodes[index];
        if let Some(control) = job.to.and_then(|to| node.rate_controls.get_mut(&to)) {
            control.tried(node.chain[job.tries], acknowledged);
        }
        if job.to.is_some() && !acknowledged && job.tries + 1 < node.chain.len() {
            self.nodes[index].job = Some(Job { tries: job.tries + 1, ..job });
            self.contend(now, index, events);
            return !report.received.is_empty() || !report.overheard.is_empty();
        }
        if let Some(to) = job.to {
            let (retries, rate_mbit_s) = (job.tries as u32, Some(rate.mbit_s));
            let control = node.rate_controls.get(&to);
            let throughput_mbit_s = control.and_then(RateControl::expected_throughput);
            let outcome = Outcome { acknowledged, retries, rate_mbit_s, throughput_mbit_s };
            self.stations.sent(now, index, to, outcome);
        }
        self.nodes[index].job = None;
        self.take_next(now, index, events);
        report.finished = (!job.is_beacon).then_some(acknowledged || job.to.is_none());
        !job.is_beacon
    }
}

impl Node {
    fn arrive(&mut self, arrival: Arrival) {
        let on_air = self.arrivals.iter().filter(|other| other.end >= arrival.start);
        let since = on_air.map(|other| other.start).min().unwrap_or(arrival.start);
        self.arrivals.retain(|other| other.end >= since);
        self.arrivals.push(arrival);
    }
}

impl Mac for Wifi<'_> {
    fn send(
        &mut self,
        now: Nanos,
        node: usize,
        Outgoing { to, bytes, purpose }: Outgoing,
        events: &mut Events,
    ) {
        let bytes = bytes + FRAMING;
        self.nodes[node].next =
            Some(Job { to, bytes, purpose, is_beacon: false, tries: 0, accepted: false });
        self.take_next(now, node, events);
    }

    fn handle(
        &mut self,
        now: Nanos,
        kind: Kind,
        node: usize,
        events: &mut Events,
        report: &mut Report,
    ) -> bool {
        match kind {
            Kind::FrameEnd => return self.frame_ended(now, node, events, report),
            Kind::Beacon => {
                events.push(now + BEACON_INTERVAL, Kind::Beacon, node);
                self.geography.advance(now);
                self.nodes[node].beacon_due =
                    !self.nodes[node].off && self.geography.is_present(node);
                self.take_next(now, node, events);
            }
            _ => self.backoff_ended(now, node, events),
        }
        false
    }

    fn switch(&mut self, node: usize, on: bool) {
        self.nodes[node].off = !on;
    }

    fn spent(&self) -> &Spent {
        &self.spent
    }

    fn busy_time(&self, node: usize) -> (Nanos, Nanos) {
        (self.nodes[node].sending_time, self.nodes[node].sensing_time)
    }

    fn observe(&self, now: Nanos, node: usize, neighbour: usize) -> Observation {
        let station = self.stations.get(now, node, neighbour);
        Observation { medium: Medium::Radio, station, ..Observation::default() }
    }
}
