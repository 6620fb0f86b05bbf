//! Costs: airtime in one byte, on one scale from a cable to HaLow.
//!
//! A cost up to 32 is a count of units. Above that it is a small floating-point number, with 16 steps
//! for each doubling. So costs compare as bytes do, but only [`extend_path`] may add them.

/// In microseconds: a full packet at 480 Mb/s.
pub(super) const UNIT: f32 = 25.0;
/// Microseconds that an 802.11 transmission takes besides its bits: back-off, preamble and
/// acknowledgement.
pub(super) const OVERHEAD: f32 = 180.0;
/// The steps of one doubling are 2 to this power.
const FRACTION_BITS: u32 = 4;
const EXACT: u32 = 2 << FRACTION_BITS;
/// In microseconds: about seven tries at 1 Mb/s, after which the MAC gives up.
pub(super) const LONGEST_AIRTIME: f32 = 100_000.0;
/// The most that a link can cost. A path can have 60 such links.
pub(super) const DEAREST_LINK: u8 = from_units((LONGEST_AIRTIME / UNIT) as u32);

/// What a cost stands for. This is the figure that users see.
#[inline]
pub(crate) const fn units(cost: u8) -> u32 {
    let cost = cost as u32;
    if cost <= EXACT {
        return cost;
    }
    let shift = (cost >> FRACTION_BITS) - 1;
    (cost - (shift << FRACTION_BITS)) << shift
}

/// The nearest cost.
#[inline]
const fn from_units(units: u32) -> u8 {
    if units <= EXACT {
        return units as u8;
    }
    let shift = units.ilog2() - FRACTION_BITS;
    let cost = (shift << FRACTION_BITS) + ((units >> (shift - 1)).div_ceil(2));
    if cost > 255 { 255 } else { cost as u8 }
}

/// Adds a link's cost to a path's. The sum is always higher, as freedom from loops requires.
#[inline]
pub(crate) fn extend_path(path: u8, link: u8) -> u8 {
    from_units(units(path) + units(link)).max(path.saturating_add(1))
}

/// A link's cost, so many times over.
pub(crate) fn multiply(link: u8, factor: u32) -> u8 {
    from_units(units(link) * factor).min(DEAREST_LINK)
}

/// How closely a link's cost follows its airtime.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Scale {
    tolerance: f32,
}

impl Scale {
    pub const FINE: Self = Self { tolerance: 1.2 };
    /// For protocols that pay much for every change of cost.
    pub const COARSE: Self = Self { tolerance: 1.6 };

    /// The `present` cost is kept until it is clearly wrong, so that routes do not flap.
    pub(super) fn cost(self, airtime_us: f32, present: Option<u8>) -> u8 {
        let exact = (airtime_us.min(LONGEST_AIRTIME) / UNIT).max(1.0);
        let stands = |cost: &u8| {
            let old = units(*cost) as f32;
            exact.max(old) < (exact.min(old) * self.tolerance).max(exact.min(old) + 0.7)
        };
        present.filter(stands).unwrap_or_else(|| from_units(libm::roundf(exact) as u32))
    }
}

/// What a host does to other nodes' packets, as its driver has found or its owner has asked.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Relaying {
    #[default]
    Works,
    /// It drops a flow of which it sees only one direction.
    DropsAsymmetric,
    /// It is to carry them only where there is no other way.
    LastResort,
    DropsAll,
    Never,
}

impl Relaying {
    /// The factor on the cost of every link.
    pub(super) fn penalty(self) -> u32 {
        match self {
            Self::Works => 1,
            Self::DropsAsymmetric => 16,
            Self::LastResort | Self::DropsAll => 64,
            Self::Never => 256,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_is_within_a_thirtieth_of_its_airtime() {
        assert!((0..=255).all(|cost| from_units(units(cost)) == cost));
        for exact in 1..100_000 {
            assert!(units(from_units(exact)).abs_diff(exact) <= exact / 30, "{exact}");
        }
    }

    #[test]
    fn a_path_grows_dearer_with_every_link_and_reaches_far() {
        for path in 0..255 {
            for link in 1..=DEAREST_LINK {
                assert!(extend_path(path, link) > path, "{path} + {link}");
                assert!(extend_path(path + 1, link) >= extend_path(path, link), "{path} + {link}");
            }
        }
        let hops = |link| {
            std::iter::successors(Some(0), |&path| Some(extend_path(path, link)))
                .position(|it| it == 255)
        };
        assert_eq!(hops(1), Some(255));
        assert!(hops(DEAREST_LINK) >= Some(60), "{:?}", hops(DEAREST_LINK));
    }

    #[test]
    fn two_quick_hops_beat_a_slow_one_at_any_speed() {
        for quick in [50.0, 400.0, 3_000.0, 30_000.0] {
            let [two, slow] = [quick, 2.4 * quick].map(|airtime| Scale::FINE.cost(airtime, None));
            assert!(extend_path(two, two) < slow, "{quick}");
        }
    }
}
