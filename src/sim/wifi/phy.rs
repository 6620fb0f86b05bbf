//! The rates of 802.11b/g: how long a frame takes, and what signal it needs.

use crate::sim::events::Nanos;
use crate::sim::mac::MICROSECOND;

pub(super) const SLOT: Nanos = 9 * MICROSECOND;
pub(super) const SIFS: Nanos = 10 * MICROSECOND;
pub(super) const ACK_BYTES: usize = 14;
/// Thermal noise in 20 MHz with a noise figure of 4 dB. A signal as strong makes the medium busy.
pub(super) const NOISE_DBM: f32 = -97.0;
/// The signal at `--range`.
pub(super) const SIGNAL_AT_RANGE: f32 = -90.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rate {
    pub mbit_s: f32,
    /// What a frame of 1,000 bytes needs, in dBm, by the data sheets of common cards.
    sensitivity: f32,
    is_ofdm: bool,
}

const fn dsss(mbit_s: f32, sensitivity: f32) -> Rate {
    Rate { mbit_s, sensitivity, is_ofdm: false }
}

const fn ofdm(mbit_s: f32, sensitivity: f32) -> Rate {
    Rate { mbit_s, sensitivity, is_ofdm: true }
}

pub(super) const RATES: [Rate; 12] = [
    dsss(1.0, -95.0),
    dsss(2.0, -93.0),
    dsss(5.5, -91.0),
    ofdm(6.0, -91.0),
    ofdm(9.0, -90.0),
    dsss(11.0, -88.0),
    ofdm(12.0, -88.0),
    ofdm(18.0, -86.0),
    ofdm(24.0, -82.0),
    ofdm(36.0, -79.0),
    ofdm(48.0, -75.0),
    ofdm(54.0, -73.0),
];

impl Rate {
    pub fn of_bits_per_second(rate: f64) -> Option<Self> {
        RATES.into_iter().find(|each| f64::from(each.mbit_s) * 1e6 == rate)
    }

    /// IEEE 802.11, 16.3.4 and 18.5.3.2. OFDM has 22 more bits, symbols of 4 µs and a pause of 6.
    pub fn duration(self, bytes: usize) -> Nanos {
        let bits = 8.0 * bytes as f32;
        let micros = if self.is_ofdm {
            26.0 + 4.0 * libm::ceilf((22.0 + bits) / (4.0 * self.mbit_s))
        } else {
            192.0 + libm::ceilf(bits / self.mbit_s)
        };
        micros as Nanos * MICROSECOND
    }

    /// The fastest mandatory rate of the same kind that is no faster.
    pub fn of_ack(self) -> Self {
        let is_mandatory = |rate: &Self| [1.0, 2.0, 6.0, 12.0, 24.0].contains(&rate.mbit_s);
        let fits = |rate: &Self| rate.is_ofdm == self.is_ofdm && rate.mbit_s <= self.mbit_s;
        RATES.into_iter().rfind(|rate| is_mandatory(rate) && fits(rate)).unwrap_or(RATES[0])
    }

    /// With the acknowledgement.
    pub fn exchange(self, bytes: usize) -> Nanos {
        self.duration(bytes) + SIFS + self.of_ack().duration(ACK_BYTES)
    }

    /// The signal that a frame needs on a quiet channel. A shorter one has fewer bits to go wrong.
    pub fn needs(self, bytes: usize) -> f32 {
        self.sensitivity + 1.5 * libm::log10f(bytes as f32 / 1000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_take_the_time_that_the_standard_gives() {
        let micros = |rate, bytes| Rate::of_bits_per_second(rate).unwrap().duration(bytes) / 1000;
        assert_eq!([micros(1e6, 14), micros(11e6, 1536)], [304, 1310]);
        assert_eq!([micros(6e6, 14), micros(24e6, 14), micros(54e6, 1536)], [50, 34, 254]);
    }
}
