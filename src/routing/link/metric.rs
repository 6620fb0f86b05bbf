//! What a link costs: the time that a full packet is expected to take on it.
//!
//! The signal gives a first estimate for every neighbour at no cost in airtime. Cards misreport it
//! by several decibels, so the rate and the retries of real traffic correct it.

use std::time::Duration;

use super::{Medium, Observation, Station};
use crate::routing::{Time, millis, secs};

/// A link's cost is the airtime of a packet of 1,500 bytes.
const PACKET_BITS: f32 = 12_000.0;
/// Microseconds that an 802.11g frame takes besides its bits: back-off, preamble and
/// acknowledgement.
const OFDM_OVERHEAD: f32 = 185.0;
/// The same for 802.11b, with its two long preambles of 192 µs.
const DSSS_OVERHEAD: f32 = 550.0;
/// Rates in Mb/s, and the signal in dBm at which half the frames arrive. For OFDM these are the
/// least sensitivities that IEEE 802.11 allows (table 17-18), which common cards beat by 8 dB.
const SENSITIVITIES: [(f32, f32); 10] = [
    (1.0, -94.0),
    (2.0, -92.0),
    (6.0, -90.0),
    (9.0, -89.0),
    (12.0, -87.0),
    (18.0, -85.0),
    (24.0, -82.0),
    (36.0, -78.0),
    (48.0, -74.0),
    (54.0, -73.0),
];
/// The scale of a logistic curve that stands for fading of about 3 dB.
const FADING_DB: f32 = 1.75;
/// In microseconds: about seven tries at 1 Mb/s, after which the MAC gives up.
const LONGEST_AIRTIME: f32 = 100_000.0;

/// The driver's figure is an average already, so closer samples would repeat each other. Measured:
/// half or twice this delivers the same.
const SAMPLE_INTERVAL: Duration = millis(400);
/// The signal of a link at rest is averaged over so many samples. Measured: half or twice this
/// delivers the same.
const MOST_SAMPLES: f32 = 16.0;
/// Three standard deviations of mac80211's average under such fading: more shows movement.
const MOVEMENT_DB: f32 = 2.5;
/// In dBm: 15 dB above what a hello needs, so one that is lost here has collided and not faded.
const STRONG_SIGNAL: f32 = -79.0;
/// How much weaker than its average a link is taken to be when all its hellos go missing: three
/// standard deviations of fading. In the simulator, anything from 7 to 11 does equally well.
const LARGEST_BIAS_DB: f32 = 9.0;
/// In dBm, for a driver that gives a rate but no signal: the middle of [`SENSITIVITIES`].
const NOMINAL_SIGNAL: f32 = -82.0;

/// Rate control needs about this many frames to settle. Measured: half or twice this delivers the
/// same.
const FRAMES_PER_CORRECTION: u32 = 32;
/// Small, so that one bad reading does no harm. Measured: half or twice this delivers the same.
const CORRECTION_STEP_DB: f32 = 0.25;
/// Most of the 21 dB between the slowest rate and the fastest.
const LARGEST_CORRECTION_DB: f32 = 15.0;
/// Collisions slow every busy link. If that raised its cost, traffic would move to an idle link and
/// back, so a link is marked down only when it is this much slower than expected. Measured: half or
/// twice this delivers the same.
const TOLERATED_SLOWDOWN: f32 = 1.6;
/// The smallest step between two rates, from 48 to 54 Mb/s.
const TOLERATED_SPEEDUP: f32 = 1.1;
/// Without traffic a correction shrinks by one step in this time, so that an avoided link gets
/// another try. Measured: half or twice this delivers the same.
const CORRECTION_FADES: Duration = secs(15);
/// Microseconds assumed for a radio link of which nothing is known: the airtime at 6 Mb/s.
const UNMEASURED: f32 = 2200.0;

/// How airtime becomes a whole number. A link whose medium is unknown costs 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Scale {
    unit_us: f32,
    most: u8,
    /// Added to every link's cost, to keep traffic from passing through this node.
    pub(super) transit_penalty: u8,
}

impl Scale {
    /// A cable costs 1, and a radio link from 3 at 54 Mb/s to 60 at 1 Mb/s.
    pub const FINE: Self = Self { unit_us: 150.0, most: 60, transit_penalty: 0 };
    /// From 1 to 12, for protocols that pay much for every change of cost.
    pub const COARSE: Self = Self { unit_us: 480.0, most: 12, transit_penalty: 0 };

    pub(super) fn most(self) -> u8 {
        self.most
    }

    /// Converts airtime to a cost. The `present` cost is kept until it is clearly wrong, so that
    /// routes do not flap.
    pub(super) fn cost(self, airtime_us: f32, present: Option<u8>) -> u8 {
        let exact = (airtime_us / self.unit_us).clamp(1.0, self.most.into());
        let stands = |cost: &u8| (exact - f32::from(*cost)).abs() < 0.7_f32.max(0.15 * exact);
        present.filter(stands).unwrap_or(libm::roundf(exact) as u8)
    }
}

/// Adds a link's cost to a path's, which must fit a byte. Above 128, links count for less, so that
/// 70 hops of the worst links or 254 of the best still fit.
#[inline]
pub(crate) fn extend_path(path: u8, link: u8) -> u8 {
    const EXACT: u8 = 128;
    const REDUCED: u8 = 192;
    match path.saturating_add(link) {
        sum @ ..=EXACT => sum,
        _ if path >= REDUCED => path.saturating_add(1),
        sum => {
            let base = path.max(EXACT);
            (base + (sum - base).div_ceil(8)).min(REDUCED)
        }
    }
}

fn frame_time(rate_mbit_s: f32) -> f32 {
    (if rate_mbit_s < 6.0 { DSSS_OVERHEAD } else { OFDM_OVERHEAD }) + PACKET_BITS / rate_mbit_s
}

/// In microseconds, at the rate that suits the signal best, with its retries.
fn airtime_at(signal_dbm: f32) -> f32 {
    let at_rate = |&(rate, needed): &(f32, f32)| {
        frame_time(rate) * (1.0 + libm::expf((needed - signal_dbm) / FADING_DB))
    };
    SENSITIVITIES.iter().map(at_rate).fold(LONGEST_AIRTIME, f32::min)
}

#[derive(Debug, Default)]
pub(super) struct Metric {
    pub medium: Medium,
    /// The mean signal since it last moved, and how many samples that holds.
    signal: Option<(f32, f32)>,
    sampled_at: Time,
    /// How many dB too high the mean is, because the weakest frames were lost.
    bias_db: f32,
    correction_db: f32,
    corrected_at: Time,
    /// Packets and retries at the last correction.
    counters: Option<(u32, u32)>,
    /// The driver's figure, once enough frames have been sent to believe it.
    rate_mbit_s: Option<f32>,
    /// In microseconds, by the driver's figures or by probes.
    airtime: Option<f32>,
}

impl Metric {
    pub fn observe(&mut self, now: Time, Observation { medium, station }: Observation) {
        if medium != self.medium {
            *self = Self { medium, ..Self::default() };
        }
        match (medium, station) {
            (Medium::Cable { mbit_s }, _) if mbit_s > 0.0 => {
                (self.rate_mbit_s, self.airtime) = (Some(mbit_s), Some(PACKET_BITS / mbit_s));
            }
            (Medium::Radio, Some(station)) => {
                let sampled = station.signal_dbm.is_some_and(|signal| self.sample(now, signal));
                if self.correct(now, &station) || sampled {
                    self.airtime = Some(airtime_at(self.corrected_signal()));
                }
            }
            _ => {}
        }
    }

    /// Adds a sample of the signal. The mean is long at rest, so that costs settle, and restarts
    /// when the node moves.
    fn sample(&mut self, now: Time, signal: f32) -> bool {
        self.signal = Some(match self.signal {
            Some((mean, count)) if (signal - mean).abs() < MOVEMENT_DB => {
                if now < self.sampled_at + SAMPLE_INTERVAL {
                    return false;
                }
                let count = MOST_SAMPLES.min(count + 1.0);
                (mean + (signal - mean) / count, count)
            }
            _ => (signal, 1.0),
        });
        self.sampled_at = now;
        true
    }

    /// The driver averages only the frames that got through, so a link at the edge of range shows
    /// the same signal however far it fades. The share of hellos `missed` tells the rest.
    pub fn allow_for_missed(&mut self, missed: f32) {
        let Some(signal) = self.signal_dbm() else { return };
        let bias = LARGEST_BIAS_DB * missed * ((STRONG_SIGNAL - signal) / 6.0).clamp(0.0, 1.0);
        if (bias - self.bias_db).abs() >= 1.0 || (bias < 0.1 && self.bias_db >= 0.1) {
            self.bias_db = bias;
            self.airtime = Some(airtime_at(self.corrected_signal()));
        }
    }

    /// Corrects the signal by one step towards the rate and retries that real traffic gets.
    fn correct(&mut self, now: Time, station: &Station) -> bool {
        let (packets, retries) = *self.counters.get_or_insert((station.packets, station.retries));
        let Some(sent) =
            station.packets.checked_sub(packets).filter(|_| station.retries >= retries)
        else {
            // The driver has forgotten the station, and counts from zero again.
            self.counters = None;
            return false;
        };
        let rate = station.rate_mbit_s.filter(|&rate| rate > 0.0 && sent >= FRAMES_PER_CORRECTION);
        let step = match rate {
            Some(rate) => {
                let tries = 1.0 + (station.retries - retries) as f32 / sent as f32;
                (self.counters, self.rate_mbit_s) =
                    (Some((station.packets, station.retries)), Some(rate));
                self.step_towards(frame_time(rate) * tries)
            }
            None if now >= self.corrected_at + CORRECTION_FADES && self.correction_db != 0.0 => {
                -CORRECTION_STEP_DB * self.correction_db.signum()
            }
            None => return false,
        };
        self.correction_db =
            (self.correction_db + step).clamp(-LARGEST_CORRECTION_DB, LARGEST_CORRECTION_DB);
        self.corrected_at = now;
        true
    }

    fn step_towards(&self, measured: f32) -> f32 {
        let signal = self.corrected_signal();
        let expected = airtime_at(signal);
        // If the signal already allows the top rate, a radio faster than 802.11g is no reason to
        // raise it.
        let could_improve = expected > TOLERATED_SPEEDUP * airtime_at(signal + 6.0);
        if measured > expected * TOLERATED_SLOWDOWN {
            -CORRECTION_STEP_DB
        } else if measured * TOLERATED_SPEEDUP < expected && could_improve {
            CORRECTION_STEP_DB
        } else {
            0.0
        }
    }

    fn corrected_signal(&self) -> f32 {
        self.signal_dbm().unwrap_or(NOMINAL_SIGNAL) - self.bias_db + self.correction_db
    }

    /// A probe with so many bytes of padding took this much longer than a plain one.
    pub fn timed(&mut self, bytes: usize, took: Duration) {
        let rate = 8.0 * bytes as f32 / (took.as_micros() as f32).max(1.0);
        let airtime = frame_time(rate.min(54.0));
        // Noise only lengthens an RTT, so a lower result is believed more readily.
        self.airtime = Some(self.airtime.map_or(airtime, |old| airtime.min(old.midpoint(airtime))));
        self.rate_mbit_s = Some(rate.min(54.0));
    }

    /// The airtime in microseconds, or `None` if the medium is unknown. Without a signal, the hello
    /// `loss` is the best sign of a slow link, since hellos go at the lowest rate.
    pub fn airtime(&self, loss: f32) -> Option<f32> {
        match self.medium {
            Medium::Radio if self.signal.is_none() => {
                let by_loss = UNMEASURED * (1.0 + 15.0 * loss);
                Some(match self.airtime {
                    Some(measured) if loss < 0.2 => measured,
                    measured => by_loss.max(measured.unwrap_or(0.0)),
                })
            }
            _ => self.airtime,
        }
    }

    pub fn is_measured(&self) -> bool {
        self.airtime.is_some()
    }

    pub fn signal_dbm(&self) -> Option<f32> {
        self.signal.map(|(mean, _)| mean)
    }

    pub fn rate_mbit_s(&self) -> Option<f32> {
        self.rate_mbit_s
    }

    /// Whether only probes can tell the rate.
    pub fn needs_rate_probes(&self) -> bool {
        self.medium == Medium::Radio && self.signal.is_none() && self.counters.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The airtime after a minute of 200 frames a second at this rate, with this many tries each.
    fn after_traffic(signal: f32, rate: f32, tries: f32) -> f32 {
        let mut metric = Metric::default();
        for step in 0..300 {
            let station = Station {
                signal_dbm: Some(signal),
                rate_mbit_s: Some(rate),
                packets: 40 * step,
                retries: ((40 * step) as f32 * (tries - 1.0)) as u32,
                ..Station::default()
            };
            let observation = Observation { medium: Medium::Radio, station: Some(station) };
            metric.observe(Time::ZERO + millis(200) * step, observation);
        }
        metric.airtime(0.0).unwrap()
    }

    #[test]
    fn traffic_corrects_a_signal_that_is_off_either_way() {
        let flattered = after_traffic(-78.0, 6.0, 1.2) / (frame_time(6.0) * 1.2);
        assert!((0.6..=1.0).contains(&flattered), "{flattered}");
        let slighted = after_traffic(-90.0, 24.0, 1.1) / (frame_time(24.0) * 1.1);
        assert!((1.0..=1.15).contains(&slighted), "{slighted}");
    }

    #[test]
    fn collisions_do_not_raise_a_cost() {
        assert_eq!(after_traffic(-78.0, 24.0, 1.4), airtime_at(-78.0));
    }

    #[test]
    fn a_cable_beats_the_best_radio() {
        let mut cable = Metric::default();
        cable.observe(
            Time::ZERO,
            Observation { medium: Medium::Cable { mbit_s: 100.0 }, station: None },
        );
        let costs = [cable.airtime(0.0).unwrap(), airtime_at(-30.0), airtime_at(-100.0)];
        assert_eq!(costs.map(|airtime| Scale::FINE.cost(airtime, None)), [1, 3, 60]);
    }

    #[test]
    fn a_path_grows_dearer_with_every_link_and_reaches_far() {
        for (path, link) in (0..255).flat_map(|path| (1..=60).map(move |link| (path, link))) {
            assert!(extend_path(path, link) > path, "{path} + {link}");
            assert!(extend_path(path + 1, link) >= extend_path(path, link), "{path} + {link}");
        }
        let hops = |link| {
            std::iter::successors(Some(0), |&path| Some(extend_path(path, link)))
                .position(|it| it == 255)
        };
        assert_eq!([hops(1), hops(60)], [Some(255), Some(74)]);
    }
}
