//! Tells which flows are too busy for the daemon to watch, so that the kernel forwards them at full
//! speed while every packet of a quiet flow is still seen.

use std::time::Duration;

use crate::routing::{Addr, Map, Time, millis};

/// A flow with this many packets in one period is filtered out. Flows of up to 20 packets a second
/// stay below it.
const BUSY_PACKETS: u32 = 12;
/// A filtered flow shows again after this long, well within any protocol's route lifetime.
const PERIOD: Duration = millis(500);
/// A longer filter might exceed the memory that the kernel allows a socket.
const MAX_MUTED: usize = 128;
const MAX_COUNTED: usize = 4096;

#[derive(Default)]
pub(crate) struct BusyFlows {
    /// A relay sees each packet come and go, so the two ways are counted apart.
    counts: Map<(Addr, Addr, bool), u32>,
    muted: Vec<(Addr, Addr)>,
    period_ends: Time,
    changed: bool,
}

impl BusyFlows {
    /// Counts a packet. Returns the time until which the flow is assumed to continue.
    pub fn seen(&mut self, now: Time, source: Addr, destination: Addr, leaving: bool) -> Time {
        self.roll_over(now);
        if self.counts.len() >= MAX_COUNTED {
            self.counts.retain(|_, count| *count >= BUSY_PACKETS);
            self.counts.truncate(MAX_MUTED);
        }
        let count = self.counts.entry((source, destination, leaving)).or_default();
        *count += 1;
        if *count == BUSY_PACKETS
            && self.muted.len() < MAX_MUTED
            && !self.muted.contains(&(source, destination))
        {
            self.muted.push((source, destination));
            self.changed = true;
        }
        if *count >= BUSY_PACKETS { self.period_ends } else { now }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn is_muted(&mut self, now: Time, source: Addr, destination: Addr) -> bool {
        self.roll_over(now);
        self.muted.contains(&(source, destination))
    }

    /// Whether the filters must be made again.
    pub fn take_changed(&mut self, now: Time) -> bool {
        self.roll_over(now);
        std::mem::take(&mut self.changed)
    }

    pub fn muted(&self) -> &[(Addr, Addr)] {
        &self.muted
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.muted.is_empty()).then_some(self.period_ends)
    }

    fn roll_over(&mut self, now: Time) {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            self.changed |= !self.muted.is_empty();
            self.counts.clear();
            self.muted.clear();
        }
    }
}
