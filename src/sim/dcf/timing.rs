//! The interframe spaces of 802.11b (IEEE 802.11-2020, 10.3.2.3), as ns-2 has them.

use crate::sim::events::Nanos;
use crate::sim::mac::MICROSECOND;

pub(super) const SLOT: Nanos = 20 * MICROSECOND;
pub(super) const SIFS: Nanos = 10 * MICROSECOND;
pub(super) const DIFS: Nanos = SIFS + 2 * SLOT;
/// Room for an ACK at 1 Mb/s that this node may be unable to hear.
pub(super) const EIFS: Nanos = SIFS + 304 * MICROSECOND + DIFS;
