//! The time that a full packet needs on one link.
//!
//! It is measured, by a series of probes or from the driver's figures under real traffic. The signal
//! gives only a first guess, and shows how a link has changed since its measurement.

use std::time::Duration;

use super::cost::{LONGEST_AIRTIME, OVERHEAD};
use super::interface::{Interface, Pace};
use super::{Medium, Observation, Station};
use crate::routing::{Time, millis};

pub(super) const PACKET_BITS: f32 = 12_000.0;
/// What a stream's frames save of that where about six share one transmission.
const SAVED_BY_AGGREGATES: f32 = OVERHEAD * 5.0 / 6.0;
/// In microseconds, at a [`Pace`] of 1: a link of which only its medium is known.
const TYPICAL: f32 = 700.0;
/// A neighbour without a signal is first heard at the edge of range, and so is taken to be slow.
const UNMEASURED_FACTOR: f32 = 3.0;
/// Without a signal, lost broadcasts are the sign of a slow link. Measured: heeding the latest losses
/// as well as their mean raises delivery among moving nodes from 92% to 99%.
const LOSS_WEIGHT: f32 = 15.0;
/// A measurement of such a link stands up to this mean loss, and up to twice this of late.
const MOST_LOSS: f32 = 0.2;
/// In Mb/s, for a wired link that tells no speed. A cable of 100 Mb/s is thus preferred to it.
const UNKNOWN_SPEED: f32 = 70.0;
/// A wired link is not shared with the traffic that comes back, or with the next hop.
const WIRED_SHARE: f32 = 0.5;

/// A measurement has errors too, so the guess keeps this weight beside it.
const GUESS_WEIGHT: f32 = 0.2;

/// Under traffic the driver's average follows every fade, so on a measured link it is smoothed over
/// this time.
const SMOOTHING: Duration = millis(400);
/// The signal of a link at rest is averaged over so many samples, at least [`SMOOTHING`] apart.
const MOST_SAMPLES: f32 = 16.0;
/// Over two standard deviations of mac80211's average under fading: more restarts that mean.
const WAVERING_DB: f32 = 2.0;
/// A measurement allows for fades of this much, so only a change beyond them alters it.
const FADES_DB: f32 = 3.0;
/// A larger change of the signal shows that one end has moved.
const MOVED_DB: f32 = 8.0;
/// In dBm: 15 dB above what a hello needs, so one that is lost here has collided and not faded.
const STRONG_SIGNAL: f32 = -79.0;
/// How much weaker than its average a link is taken to be when all its hellos go missing: three
/// standard deviations of fading.
const LARGEST_BIAS_DB: f32 = 9.0;

/// Rate control knows a link only while this many frames cross it within [`WINDOW`].
const BULK_FRAMES: u32 = 24;
const WINDOW: Duration = millis(500);
/// The weight of one reading under traffic.
const READING_GAIN: f32 = 1.0 / 6.0;
/// Collisions slow every busy link. If that raised its cost, traffic would move to an idle link and
/// back, so traffic marks a link down only by what goes beyond this factor.
const TOLERATED_SLOWDOWN: f32 = 1.5;

/// In microseconds, at a [`Pace`] of 1. This is Shannon's law for a receiver 10 dB short of ideal,
/// and a logistic curve for the frames that fade away at the edge of range.
pub(in crate::routing) fn by_signal(signal_dbm: f32) -> f32 {
    let bits = libm::log2f(1.0 + libm::exp10f((signal_dbm.min(-65.0) + 87.0) / 10.0));
    2200.0 / bits * (1.0 + libm::expf((-93.0 - signal_dbm) / 1.75))
}

/// What the driver's figures make of a full packet, in microseconds.
pub(super) fn by_driver(station: &Station) -> Option<f32> {
    let saved = if station.aggregates { SAVED_BY_AGGREGATES } else { 0.0 };
    let by_rate = station.rate_mbit_s.map(|rate| PACKET_BITS / rate + OVERHEAD);
    // The expected throughput allows for retries, and on an idle link for single frames.
    let expected = station.throughput_mbit_s.map(|throughput| PACKET_BITS / throughput);
    let least = station.rate_mbit_s.map_or(OVERHEAD, |rate| PACKET_BITS / rate + saved);
    Some(expected.map(|time| time.max(least)).or(by_rate)? - saved)
}

#[derive(Clone, Copy, Debug)]
struct Signal {
    smoothed: f32,
    smoothed_at: Time,
    /// The mean since it last wavered, how many samples that holds, and when it took the last.
    mean: f32,
    samples: f32,
    sampled_at: Time,
    /// What it was when the link came to rest.
    at_rest: f32,
}

impl Signal {
    fn new(now: Time, dbm: f32) -> Self {
        Self {
            smoothed: dbm,
            smoothed_at: now,
            mean: dbm,
            samples: 1.0,
            sampled_at: now,
            at_rest: dbm,
        }
    }

    /// The mean is long at rest, so that costs settle, and restarts when the node moves.
    fn sample(&mut self, now: Time, dbm: f32, is_measured: bool) {
        let passed = now - std::mem::replace(&mut self.smoothed_at, now);
        let gain = if is_measured { passed.div_duration_f32(SMOOTHING).min(1.0) } else { 1.0 };
        self.smoothed += (dbm - self.smoothed) * gain;
        if (self.smoothed - self.mean).abs() >= if is_measured { FADES_DB } else { WAVERING_DB } {
            self.samples = 0.0;
        } else if now < self.sampled_at + SMOOTHING {
            return;
        }
        (self.samples, self.sampled_at) = (MOST_SAMPLES.min(self.samples + 1.0), now);
        self.mean += (self.smoothed - self.mean) / self.samples;
    }
}

#[derive(Debug, Default)]
pub(super) struct Airtime {
    pub medium: Medium,
    pub mtu: usize,
    signal: Option<Signal>,
    /// How many dB too high the signal is, because the weakest frames were lost.
    bias_db: f32,
    /// The share of recent broadcasts that were lost.
    missed: f32,
    aggregates: bool,
    pub first_seen: Time,
    pub moved_at: Option<Time>,
    /// In microseconds.
    measured: Option<f32>,
    /// The driver's last figure, which means something only after a burst of frames.
    pub reading: Option<f32>,
    /// When the present count of frames began, and the driver's counter then.
    window: Option<(Time, u32)>,
    pub rate_mbit_s: Option<f32>,
    /// What [`Airtime::expected`] needs of the signal: the guess, and the change since measuring.
    by_signal: (f32, f32),
}

impl Airtime {
    /// Says whether the link has moved.
    pub fn observe(&mut self, now: Time, seen: Observation, interface: &Interface) -> bool {
        if seen.medium != self.medium {
            *self = Self { medium: seen.medium, first_seen: now, ..Self::default() };
            if let Medium::Wired { mbit_s } = seen.medium {
                self.rate_mbit_s = mbit_s;
            }
        }
        self.mtu = seen.mtu;
        let Some(station) = seen.station.filter(|_| self.medium == Medium::Radio) else {
            return false;
        };
        self.reading = by_driver(&station);
        let stretch = interface.stretch();
        let is_bulk = self.carried_bulk(now, station.packets, WINDOW.mul_f32(stretch));
        if let Some(reading) = self.reading.filter(|_| is_bulk) {
            self.rate_mbit_s = station.rate_mbit_s.map(|rate| rate / stretch);
            self.follow_traffic(reading * stretch, interface.pace);
        }
        let Some(dbm) = station.signal_dbm else { return false };
        let signal = self.signal.get_or_insert_with(|| Signal::new(now, dbm));
        let before = signal.mean;
        signal.sample(now, dbm, self.measured.is_some());
        let has_moved = (signal.mean - signal.at_rest).abs() > MOVED_DB;
        if has_moved {
            (signal.at_rest, self.moved_at, self.measured) = (signal.mean, Some(now), None);
        }
        let is_new =
            std::mem::replace(&mut self.aggregates, interface.aggregates) != self.aggregates;
        if has_moved || is_new || signal.mean != before || self.by_signal.0 == 0.0 {
            self.follow_signal();
        }
        has_moved
    }

    fn carried_bulk(&mut self, now: Time, packets: u32, window: Duration) -> bool {
        let (began, before) = *self.window.get_or_insert((now, packets));
        // A driver that has forgotten the station counts from zero again.
        let sent = packets.checked_sub(before).filter(|_| now <= began + window);
        let is_bulk = sent >= Some(BULK_FRAMES) && now >= began + window / 4;
        if is_bulk || sent.is_none() {
            self.window = Some((now, packets));
        }
        is_bulk
    }

    fn follow_traffic(&mut self, reading: f32, pace: Pace) {
        if self.measured.is_none() {
            self.set_measured(self.expected(0.0, pace).unwrap_or(reading));
        }
        let Some(measured) = &mut self.measured else { return };
        let plausible = measured.clamp(reading / TOLERATED_SLOWDOWN, reading);
        *measured *= libm::powf(plausible / *measured, READING_GAIN);
    }

    fn guess(&self, signal_dbm: f32) -> f32 {
        by_signal(signal_dbm) - if self.aggregates { SAVED_BY_AGGREGATES } else { 0.0 }
    }

    fn follow_signal(&mut self) {
        let Some(Signal { mean, at_rest, .. }) = self.signal else { return };
        let change = mean - self.bias_db - at_rest;
        let change = change * (change.abs() / FADES_DB - 1.0).clamp(0.0, 1.0);
        let factor = if self.measured.is_some() && change != 0.0 {
            self.guess(at_rest + change) / self.guess(at_rest)
        } else {
            1.0
        };
        let basis = if self.measured.is_some() { at_rest } else { mean - self.bias_db };
        self.by_signal = (self.guess(basis), factor);
    }

    /// The driver averages only the frames that got through, so a link at the edge of range shows
    /// the same signal however far it fades. The share of hellos `missed` tells the rest.
    pub fn allow_for_missed(&mut self, missed: f32) {
        self.missed = missed;
        let Some(signal) = self.signal_dbm() else { return };
        let bias = LARGEST_BIAS_DB * missed * ((STRONG_SIGNAL - signal) / 6.0).clamp(0.0, 1.0);
        if (bias - self.bias_db).abs() >= 1.0 || (bias < 0.1 && self.bias_db >= 0.1) {
            self.bias_db = bias;
            self.follow_signal();
        }
    }

    /// Takes the result of a series of probes, and returns the [`Pace`] that it shows.
    pub fn set_measured(&mut self, airtime: f32) -> f32 {
        self.measured = Some(airtime);
        self.signal.iter_mut().for_each(|signal| signal.at_rest = signal.mean);
        self.follow_signal();
        airtime / self.signal_dbm().map_or(TYPICAL, |signal| self.guess(signal))
    }

    /// In microseconds, or `None` if all links are alike. Without a signal, the hello `loss` is the
    /// best sign of a slow radio link.
    pub fn expected(&self, loss: f32, pace: Pace) -> Option<f32> {
        let airtime = match (self.medium, self.signal, self.measured) {
            (Medium::Uniform, ..) => return None,
            (Medium::Wired { mbit_s }, _, measured) => {
                let nominal = PACKET_BITS / mbit_s.unwrap_or(UNKNOWN_SPEED);
                let guess = if pace.is_known() { TYPICAL * pace.factor } else { 0.0 };
                measured.unwrap_or(guess).max(nominal)
            }
            (Medium::Radio, Some(_), Some(measured)) => {
                let (guess, change) = self.by_signal;
                measured * libm::powf(guess * pace.factor / measured, GUESS_WEIGHT) * change
            }
            (Medium::Radio, Some(_), None) => self.by_signal.0 * pace.factor,
            (Medium::Radio, None, Some(measured)) if loss < MOST_LOSS && !self.is_fading() => {
                measured
            }
            (Medium::Radio, None, _) => {
                TYPICAL
                    * UNMEASURED_FACTOR
                    * pace.if_marked()
                    * (1.0 + LOSS_WEIGHT * loss.max(self.missed))
            }
        };
        Some(airtime.min(LONGEST_AIRTIME))
    }

    /// The part of its airtime that a link takes from other traffic.
    pub fn share(&self) -> f32 {
        if self.medium == Medium::Radio { 1.0 } else { WIRED_SHARE }
    }

    /// Whether a link without a signal has lately lost many broadcasts.
    pub fn is_fading(&self) -> bool {
        self.signal.is_none() && self.missed >= 2.0 * MOST_LOSS
    }

    pub fn is_measured(&self) -> bool {
        self.measured.is_some()
    }

    /// Whether anything tells this link from the others of its interface.
    pub fn is_distinct(&self) -> bool {
        self.signal.is_some() || self.measured > Some(0.0)
    }

    pub fn forget(&mut self) {
        self.measured = None;
        self.follow_signal();
    }

    pub fn signal_dbm(&self) -> Option<f32> {
        self.signal.map(|signal| signal.mean)
    }
}
