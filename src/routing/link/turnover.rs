//! Noticing departures quickly while nodes come and go.
//!
//! A node's departure is reported by its neighbours, once its hellos have timed out. In a convoy
//! that loses one vehicle after another, they may have left too by then. Nobody ever reports a loss,
//! and each newcomer inherits the routes to all who went before. That takes a stream of newcomers,
//! so after each, hellos stay frequent in the whole mesh, and an overdue one brings a probe. The
//! hellos themselves spread the word, since on demand not every node hears of a newcomer.

use std::time::Duration;

use super::Links;
use crate::routing::{Time, TokenBucket, millis, secs};

/// A node that has just started hears of all the others, and they are not new.
const SETTLING: Duration = secs(10);
/// Departures further apart than this are found by timeouts, of 3.5 intervals of 4 s.
const LASTS: Duration = secs(15);
/// Between these probes, for each neighbour, since in a crowd hellos are often lost.
const SPACING: Duration = millis(50);
const BURST: Duration = secs(2);

#[derive(Debug, Default)]
pub(super) struct Turnover {
    started_at: Time,
    until: Time,
    probes: TokenBucket,
}

impl Turnover {
    pub fn start(&mut self, now: Time) {
        self.started_at = now;
    }

    pub fn left(&self, now: Time) -> Duration {
        self.until - now
    }

    /// Says whether that begins a turnover which the neighbours should soon hear of.
    pub fn extend(&mut self, now: Time, span: Duration) -> bool {
        let begins = self.until <= now && span > LASTS / 3;
        self.until = self.until.max(now + span);
        begins
    }
}

impl Links {
    /// The protocol has learnt of a node, anywhere in the mesh, that it did not know.
    pub(crate) fn node_joined(&mut self, now: Time) {
        if self.settings.sensing.has_hellos() && now >= self.turnover.started_at + SETTLING {
            self.turnover.extend(now, LASTS);
        }
    }

    /// Not on a congested channel, where hellos are overdue because they have collided.
    pub(crate) fn has_turnover(&self, now: Time) -> bool {
        now < self.turnover.until && !self.channel.is_congested(now)
    }

    /// When to probe a neighbour unless it is heard. A slow link often loses hellos, and its probes
    /// take long.
    pub(super) fn overdue_at(&self, now: Time, index: usize) -> Option<Time> {
        let neighbour = &self.table[index];
        let is_sound = self.has_turnover(now) && neighbour.cost().is_some() && !neighbour.is_slow();
        is_sound.then(|| neighbour.state.overdue_at()).flatten()
    }

    pub(super) fn probe_if_overdue(&mut self, now: Time, index: usize) {
        if self.overdue_at(now, index).is_some_and(|at| at <= now) {
            self.table[index].state.is_overdue = true;
            if self.turnover.probes.wait(now, BURST).is_zero() {
                self.turnover.probes.spend(now, SPACING * self.table.len() as u32);
                self.with_prober(now, index, |prober, env| prober.check(env));
            }
        }
    }
}
