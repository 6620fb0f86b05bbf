//! What is known of one neighbour, and the verdict on it.

use std::time::Duration;

use super::{Beacon, Change, Mention};
use crate::routing::{Addr, LinkEvent, NeighbourInfo, Sequence, Time, scaled, secs};

/// Each grade's cost, the loss at which a link sinks to it, and the loss below which it rises again.
/// With [`MEMORY`], a loss of 5% stays five standard deviations short of the second grade.
const GRADES: [(u8, f32, f32); 3] = [(1, 0.0, 0.0), (3, 0.19, 0.10), (8, 0.55, 0.40)];
const LAST_RESORT: u8 = GRADES[2].0;
const MEMORY: f32 = 31.0 / 32.0;
/// A longer run of missing beacons is an absence, and says no more about the link's quality.
const LONGEST_GAP: i32 = 3;
/// A beacon overtaken by a later one is no older than this.
const REORDERING: Duration = secs(1);
/// How often a neighbour is asked in a hurry whether it hears us.
const QUICK_ASKS: u8 = 3;
/// The driver watches only links in use, so one shunned for losing unicasts is probed.
const PROBE_INTERVAL: Duration = secs(2);
const LONGEST_PROBE_WAIT: Duration = secs(16);
/// How long the driver's word on quality and the record of failures last.
const GRUDGE: Duration = secs(300);
const REMEMBERED_FOR: Duration = secs(20);

#[derive(Debug, Default)]
pub(super) struct Link {
    /// Epoch and sequence number of its last beacon.
    last: Option<(u16, u8)>,
    heard_at: Time,
    timeout: Duration,
    audible: bool,
    hears_us: bool,
    /// It has asked whether we hear it, or has not been told yet.
    owed_mention: bool,
    asks_left: u8,
    loss_in: f32,
    /// The part of `loss_in` that most links suffer: collisions, which no detour avoids.
    pub common_loss: f32,
    mentioned_loss: f32,
    loss_out: f32,
    /// Per direction, from the driver's round trips.
    loss_unicast: f32,
    grade: usize,
    suspect: bool,
    /// The driver lost it, and has not confirmed it since.
    failed: bool,
    /// It failed after its last beacon. The next one tells whether broadcasts failed too.
    failed_unexplained: bool,
    /// How often unicasts have failed while broadcasts got through.
    strikes: u32,
    distrusted_until: Time,
    grudge_until: Time,
    next_probe: Time,
    /// The cost and the suspicion that the protocol was last told of.
    verdict: Option<(u8, bool)>,
}

impl Link {
    pub fn cost(&self) -> Option<u8> {
        self.verdict.map(|(cost, _)| cost)
    }

    pub fn is_suspect(&self) -> bool {
        self.verdict.is_some_and(|(_, suspect)| suspect)
    }

    pub fn is_audible(&self) -> bool {
        self.audible
    }

    pub fn heard_at(&self) -> Time {
        self.heard_at
    }

    pub fn prolong(&mut self, now: Time) {
        self.heard_at = now;
    }

    pub fn take_on_trust(&mut self, now: Time, timeout: Duration) {
        (self.heard_at, self.timeout) = (now, timeout);
        (self.audible, self.hears_us) = (true, true);
    }

    pub fn is_of_another_life(&self, beacon: &Beacon) -> bool {
        self.last.is_some_and(|(epoch, _)| epoch != beacon.epoch())
    }

    pub fn start_over(&mut self) {
        *self = Self { verdict: self.verdict, heard_at: self.heard_at, ..Self::default() };
    }

    /// Says whether the neighbour is waiting for a beacon of ours.
    pub fn on_beacon(&mut self, now: Time, beacon: &Beacon, me: Addr, patience: f64) -> bool {
        let step = self.last.map_or(1, |(_, last)| beacon.sequence.ahead_of(last));
        if step <= 0 && now - self.heard_at < REORDERING && step > -16 {
            return false;
        }
        if !std::mem::take(&mut self.failed_unexplained) {
            for _ in 0..(step - 1).min(LONGEST_GAP) {
                self.loss_in = 1.0 - (1.0 - self.loss_in) * MEMORY;
            }
        } else if step == 1 {
            self.strike(now);
        }
        self.loss_in *= MEMORY;
        self.last = Some((beacon.epoch(), beacon.sequence));
        self.heard_at = now;
        // Silence means less on a link that is known to lose beacons.
        let patience = patience * (1.0 + 5.0 * f64::from(self.loss_in.min(0.4)));
        self.timeout = scaled(beacon.interval(), patience.clamp(1.0, 1000.0));

        let mut needs_answer = !std::mem::replace(&mut self.audible, true);
        if needs_answer {
            self.asks_left = QUICK_ASKS;
        }
        if let Some(mention) = beacon.mention_of(me) {
            (self.hears_us, self.loss_out) = (true, mention.loss());
            needs_answer |= mention.asks();
        } else if beacon.is_complete() && std::mem::take(&mut self.hears_us) {
            (self.asks_left, needs_answer) = (QUICK_ASKS, true);
        }
        self.owed_mention |= needs_answer;
        needs_answer
    }

    /// One failure may be chance. After more, probes come later and the link is a last resort.
    fn strike(&mut self, now: Time) {
        self.strikes = (self.strikes + 1).min(8);
        self.grudge_until = now + GRUDGE;
        if self.strikes > 1 {
            let hold = secs(1 << self.strikes);
            self.next_probe = now + (hold / 8).min(LONGEST_PROBE_WAIT);
            self.distrusted_until = self.next_probe + hold;
        }
    }

    pub fn on_event(&mut self, now: Time, event: LinkEvent, checked: bool) {
        match event {
            LinkEvent::Suspect => self.suspect = true,
            LinkEvent::Confirmed => {
                self.hears_us |= self.failed;
                (self.suspect, self.failed, self.failed_unexplained) = (false, false, false);
            }
            LinkEvent::Lost if checked => {
                if !self.failed {
                    (self.hears_us, self.asks_left, self.next_probe) = (false, 1, now);
                }
                (self.suspect, self.failed, self.failed_unexplained) = (false, true, true);
            }
            LinkEvent::Lost => (self.suspect, self.audible) = (false, false),
            LinkEvent::Quality(share) if checked && share.is_finite() => {
                self.loss_unicast = 1.0 - share.clamp(0.0, 1.0).sqrt();
                self.grudge_until = now + GRUDGE;
            }
            LinkEvent::Quality(_) => {}
        }
    }

    /// Whether to have the driver check the link now.
    pub fn take_probe(&mut self, now: Time) -> bool {
        let shunned = self.grade > 0 && self.loss_unicast >= GRADES[1].2;
        let wanted = self.audible && self.hears_us && (self.failed || shunned);
        if !wanted || self.failed_unexplained || now < self.next_probe {
            return false;
        }
        self.next_probe = now + if self.failed { PROBE_INTERVAL / 4 } else { PROBE_INTERVAL };
        true
    }

    /// Lets time act, and says whether to probe.
    pub fn tend(&mut self, now: Time) -> bool {
        if now >= self.heard_at + self.timeout {
            (self.audible, self.hears_us, self.suspect) = (false, false, false);
        }
        if now >= self.grudge_until {
            (self.strikes, self.loss_unicast) = (0, 0.0);
        }
        self.take_probe(now)
    }

    /// When [`Link::tend`] is next needed. What is less urgent waits for a beacon.
    pub fn next_attention(&self, now: Time) -> Time {
        match (self.audible, self.failed && self.next_probe > now) {
            (true, true) => self.next_probe.min(self.heard_at + self.timeout),
            (true, false) => self.heard_at + self.timeout,
            (false, _) => Time::NEVER,
        }
    }

    pub fn is_forgotten(&self, now: Time, checked: bool) -> bool {
        !self.audible && (!checked || now >= self.heard_at + self.timeout + REMEMBERED_FOR)
    }

    pub fn has_news(&self) -> bool {
        self.owed_mention || !self.hears_us || (self.own_loss() - self.mentioned_loss).abs() > 0.08
    }

    pub fn awaits_answer(&self) -> bool {
        self.audible && !self.hears_us && self.asks_left > 0
    }

    pub fn mention(&mut self, address: Addr) -> Mention {
        (self.owed_mention, self.mentioned_loss) = (false, self.own_loss());
        self.asks_left = self.asks_left.saturating_sub(1);
        Mention::new(address, self.own_loss(), !self.hears_us)
    }

    pub fn loss_in(&self) -> f32 {
        self.loss_in
    }

    fn own_loss(&self) -> f32 {
        (self.loss_in - self.common_loss).max(0.0)
    }

    fn loss(&self) -> f32 {
        self.own_loss().max(self.loss_out).max(self.loss_unicast)
    }

    /// Brings the verdict up to date, and says how it changed.
    pub fn judge(&mut self, now: Time) -> [Option<Change>; 2] {
        let loss = self.loss();
        while GRADES.get(self.grade + 1).is_some_and(|&(_, sink, _)| loss >= sink) {
            self.grade += 1;
        }
        while loss < GRADES[self.grade].2 {
            self.grade -= 1;
        }
        let cost = if now < self.distrusted_until { LAST_RESORT } else { GRADES[self.grade].0 };
        let usable = self.audible && self.hears_us && !self.failed;
        let verdict = usable.then_some((cost, self.suspect));
        let suspicion = if self.suspect { Change::Suspect } else { Change::Cleared };
        match (std::mem::replace(&mut self.verdict, verdict), usable) {
            (None, false) => [None, None],
            (None, true) => [Some(Change::Up), self.suspect.then_some(suspicion)],
            (Some(_), false) => [Some(Change::Down), None],
            (Some((old_cost, was_suspect)), true) => [
                (cost != old_cost).then_some(Change::Cost),
                (self.suspect != was_suspect).then_some(suspicion),
            ],
        }
    }

    pub fn row(&self, now: Time, address: Addr, checked: bool) -> NeighbourInfo {
        let state = match self.verdict {
            Some((_, true)) => "suspect",
            Some(_) if now < self.distrusted_until => "held",
            Some(_) => "up",
            None if !self.audible || self.failed_unexplained => "lost",
            None if self.failed => "held",
            None => "one-way",
        };
        NeighbourInfo {
            state: state.into(),
            quality: checked.then(|| 1.0 - self.loss()),
            cost: self.cost().filter(|_| checked).map(f32::from),
            ..NeighbourInfo::new(address, now - self.heard_at)
        }
    }
}
