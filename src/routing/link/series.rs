//! A series of probes, which measures one link.
//!
//! Each round is a plain probe and then a train: two full frames back to back, of which the second is
//! answered. The train takes longer than the plain probe by their airtime. On a radio the rounds also
//! make rate control find the link's rate, which the driver may then tell.

use std::time::Duration;

use super::Probe;
use super::airtime::PACKET_BITS;
use super::cost::LONGEST_AIRTIME;
use crate::routing::{Addr, Time, millis, secs};

/// Rate control starts at the lowest rate, where a full frame takes long, and tries another with each
/// of these plain probes.
const WARM_UP: usize = 14;
const RADIO_ROUNDS: usize = 16;
/// These are enough if the result is within this factor of what the signal suggests.
const AGREEING_ROUNDS: usize = 6;
const AGREEMENT: f32 = 1.3;
/// On a wired link in use, enough to empty the bucket of a shaper that allows bursts of 32 kB.
const THOROUGH_ROUNDS: usize = 16;
/// On a slow link the warm-up and the trains each end when they have taken this long, after
/// [`LEAST_ROUNDS`].
const MOST_SPENT: Duration = millis(24);
const LEAST_ROUNDS: usize = 5;
/// In microseconds. A quicker frame on a wire cannot be timed on a busy host.
const LEAST_TIMED: f32 = 400.0;
/// A link drops full frames if it loses this many trains more than chance explains.
const TRAINS_LOST: usize = 4;
/// The series is given up after this many lost probes, and one more for every two answered.
const PROBES_LOST: usize = 2;

/// The round trips of one kind of probe.
#[derive(Debug, Default)]
struct Trips {
    answered: Vec<Duration>,
    lost: usize,
}

impl Trips {
    fn quickest(&self) -> Option<Duration> {
        self.answered.iter().min().copied()
    }

    fn are_enough(&self, wanted: usize) -> bool {
        let count = self.answered.len();
        count >= wanted
            || (count >= LEAST_ROUNDS && self.quickest() >= Some(MOST_SPENT / count as u32))
    }
}

#[derive(Debug)]
pub(super) struct Series {
    pub neighbour: Addr,
    pub interface: u32,
    pub is_radio: bool,
    rounds: usize,
    /// Whether the probe under way is a train, and when it left.
    awaited: Option<(bool, Time)>,
    plain: Trips,
    trains: Trips,
    /// The driver's figure before each train, in microseconds.
    readings: Vec<f32>,
}

/// What a series has found. Airtimes are in microseconds.
pub(super) enum Finding {
    NoAnswer,
    DropsFullFrames,
    /// A wired link that is too quick to time.
    Quick,
    Airtime {
        timed: f32,
        claimed: Option<f32>,
    },
}

impl Series {
    pub fn new(neighbour: Addr, interface: u32, is_radio: bool, is_in_use: bool) -> Self {
        let wired_rounds = if is_in_use { THOROUGH_ROUNDS } else { LEAST_ROUNDS };
        Self {
            neighbour,
            interface,
            is_radio,
            rounds: if is_radio { RADIO_ROUNDS } else { wired_rounds },
            awaited: None,
            plain: Trips::default(),
            trains: Trips::default(),
            readings: Vec::new(),
        }
    }

    /// Returns the probe, and when it counts as lost.
    pub fn send(&mut self, now: Time, is_train: bool) -> (Probe, Time) {
        self.awaited = Some((is_train, now));
        let patience =
            self.round_trip().map_or(secs(1), |it| (it * 100).clamp(millis(250), secs(2)));
        let (neighbour, interface) = (self.neighbour, self.interface);
        (Probe { neighbour, interface, urgent: false, is_train }, now + patience)
    }

    /// Returns about how long the probe and its answer were on the air, and whether a train is to
    /// follow at once. `None` if no answer was awaited.
    pub fn answered(&mut self, now: Time, reading: Option<f32>) -> Option<(Duration, bool)> {
        let (is_train, sent_at) = self.awaited.take()?;
        let trips = if is_train { &mut self.trains } else { &mut self.plain };
        trips.answered.push(now - sent_at);
        // The rest is time spent waiting for others.
        let on_air = (now - sent_at).min(trips.quickest()?.mul_f32(1.25));
        self.readings.extend(reading.filter(|_| is_train));
        Some((on_air, !is_train && (!self.is_radio || self.plain.are_enough(WARM_UP))))
    }

    /// Counts the probe that is under way as lost. If there was one, says whether it was a train.
    pub fn time_out(&mut self) -> Option<bool> {
        let (is_train, _) = self.awaited.take()?;
        if is_train { &mut self.trains } else { &mut self.plain }.lost += 1;
        Some(is_train)
    }

    /// The quickest.
    pub fn round_trip(&self) -> Option<Duration> {
        self.plain.quickest()
    }

    /// The mean of the driver's figures. Rate control is still settling during the first rounds.
    fn claimed(&self) -> Option<f32> {
        let readings = &self.readings[self.readings.len() / 3..];
        let logarithms = readings.iter().copied().map(libm::logf).sum::<f32>();
        (!readings.is_empty()).then(|| libm::expf(logarithms / readings.len() as f32))
    }

    /// `None` while more rounds are needed. `guess` is what the driver is expected to claim.
    pub fn finding(&self, mtu: usize, guess: Option<f32>) -> Option<Finding> {
        let Self { plain, trains, .. } = self;
        let count = trains.answered.len();
        let claimed = self.claimed();
        let agrees = claimed.zip(guess).is_some_and(|(a, b)| a.max(b) < AGREEMENT * a.min(b));
        if plain.lost >= PROBES_LOST + plain.answered.len() / 2 {
            return Some(Finding::NoAnswer);
        } else if trains.lost >= TRAINS_LOST + 2 * plain.lost + 2 * count {
            return Some(Finding::DropsFullFrames);
        } else if !trains.are_enough(if agrees { AGREEING_ROUNDS } else { self.rounds }) {
            return None;
        }
        let for_a_packet = |train: Duration, plain: Duration| {
            let airtime = train.saturating_sub(plain).as_micros() as f32 * PACKET_BITS;
            (airtime / (2 * 8 * mtu) as f32).clamp(1.0, LONGEST_AIRTIME)
        };
        if !self.is_radio {
            // Noise only lengthens a round trip, and a shaper lets the first few pass.
            let last = *trains.answered[count - 3..].iter().min()?;
            let timed = for_a_packet(last, sorted(&plain.answered)[plain.answered.len() / 2]);
            let slow = Finding::Airtime { timed, claimed: None };
            return Some(if timed < LEAST_TIMED { Finding::Quick } else { slow });
        }
        // Most trains also meet other frames, or a try at a rate that fails.
        let best = &sorted(&trains.answered)[..count.div_ceil(3)];
        let mean = best.iter().sum::<Duration>() / best.len() as u32;
        let timed = for_a_packet(mean, plain.quickest()?);
        Some(Finding::Airtime { timed, claimed })
    }
}

fn sorted(samples: &[Duration]) -> Vec<Duration> {
    let mut sorted = samples.to_vec();
    sorted.sort();
    sorted
}
