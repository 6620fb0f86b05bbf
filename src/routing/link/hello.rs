//! The hello that protocols put into their messages: an epoch drawn at each start (2 bytes), a
//! sequence number (1), the time to the next in quarter seconds (1), flags, and a list of IHUs (3).
//! An IHU is a 16-bit tag of the neighbour's address, a bit that asks for an answer, and the
//! percentage of its hellos lost.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::{Addr, millis, secs};

const COMPLETE: u8 = 1;
const FAREWELL: u8 = 2;
/// The upper four bits of the flags are the seconds for which turnover is yet to last.
const TURNOVER_SHIFT: u8 = 4;
const INTERVAL_UNIT: Duration = millis(250);

/// A hello with its IHUs. Unknown flags are ignored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hello {
    epoch: [u8; 2],
    pub(super) sequence: u8,
    /// The next hello comes within this many quarter seconds.
    interval: u8,
    flags: u8,
    ihus: Vec<Ihu>,
}

impl Hello {
    pub(super) const MAX_IHUS: usize = 100;
    pub(super) const MAX_INTERVAL: Duration = INTERVAL_UNIT.saturating_mul(255);

    pub(super) fn new(
        epoch: u16,
        sequence: u8,
        interval: Duration,
        complete: bool,
        ihus: Vec<Ihu>,
    ) -> Self {
        let interval = interval.as_millis().div_ceil(INTERVAL_UNIT.as_millis()).min(255) as u8;
        let flags = if complete { COMPLETE } else { 0 };
        Self { epoch: epoch.to_be_bytes(), sequence, interval, flags, ihus }
    }

    /// From a node that hears `neighbour` well, and is in no hurry to send another.
    #[cfg(test)]
    pub fn hearing(neighbour: Addr, epoch: u16, sequence: u8) -> Self {
        Self::new(epoch, sequence, Self::MAX_INTERVAL, true, vec![Ihu::new(neighbour, 0.0, false)])
    }

    pub(super) fn farewell(epoch: u16, sequence: u8) -> Self {
        Self { flags: FAREWELL, ..Self::new(epoch, sequence, Duration::ZERO, false, Vec::new()) }
    }

    /// Rounds down, so that it runs out however often it is passed back and forth.
    pub(super) fn with_turnover(self, left: Duration) -> Self {
        Self { flags: self.flags | (left.as_secs().min(15) as u8) << TURNOVER_SHIFT, ..self }
    }

    pub(super) fn turnover(&self) -> Duration {
        secs((self.flags >> TURNOVER_SHIFT).into())
    }

    pub(super) fn epoch(&self) -> u16 {
        u16::from_be_bytes(self.epoch)
    }

    pub fn interval(&self) -> Duration {
        INTERVAL_UNIT * u32::from(self.interval.max(1))
    }

    /// Whether the hello lists every neighbour that its sender hears.
    pub(super) fn is_complete(&self) -> bool {
        self.flags & COMPLETE != 0
    }

    pub fn is_farewell(&self) -> bool {
        self.flags & FAREWELL != 0
    }

    pub(super) fn ihu_for(&self, node: Addr) -> Option<Ihu> {
        let wanted = tag(node);
        self.ihus.iter().copied().find(|ihu| ihu.tag == wanted)
    }
}

/// "I heard you", as in RFC 8966, 3.4.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ihu {
    tag: [u8; 2],
    /// The top bit asks "do you hear me?"; the rest is the percentage of hellos lost.
    state: u8,
}

impl Ihu {
    const ASKS: u8 = 0x80;

    pub fn new(node: Addr, loss: f32, asks: bool) -> Self {
        let percent = ((loss * 100.0) as u8).min(100);
        Self { tag: tag(node), state: percent | if asks { Self::ASKS } else { 0 } }
    }

    pub fn asks(self) -> bool {
        self.state & Self::ASKS != 0
    }

    pub fn loss(self) -> f32 {
        f32::from((self.state & !Self::ASKS).min(100)) / 100.0
    }
}

pub(in crate::routing) type Tag = [u8; 2];

/// Shortens an address to 16 bits, uniquely within a /16. In a larger mesh a clash can make a
/// one-way link look symmetric, until data fails on it.
pub(in crate::routing) fn tag(node: Addr) -> Tag {
    (node.0 as u16 ^ ((node.0 >> 16) as u16).wrapping_mul(0x9e37)).to_be_bytes()
}
