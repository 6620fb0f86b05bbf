//! Whether a neighbour is usable, going by its hellos and by probes.

use std::time::Duration;

use super::broadcasts::Broadcasts;
use super::hello::Ihu;
use super::{Hello, Sensing};
use crate::routing::{Addr, LinkEvent, Sequence, Time, scaled, secs};

/// The weight of the past in the hello loss ratio: about 32 hellos are averaged.
/// [`Neighbour`](super::Neighbour)'s thresholds rest on that.
const MEMORY: f32 = 31.0 / 32.0;
/// A hello that is overdue now weighs more than an earlier miss: the link may be gone.
const OVERDUE_MEMORY: f32 = 0.6;
/// More missing hellos in a row are an absence and not loss. RFC 8966, B gives up after 3.5
/// intervals.
const LONGEST_GAP: i32 = 3;
/// A hello with an older sequence number is ignored as reordered only within this time.
const REORDERING: Duration = secs(1);
/// How many triggered hellos ask a new neighbour whether it hears us. Measured: with half this,
/// MDSDV delivers 0.8 points less on a full channel.
const QUICK_ASKS: u8 = 6;
/// A link that has once delivered this share of its broadcasts was well within range.
const CLEAR: f32 = 0.85;
/// An avoided link carries no data that would show its recovery, so it is probed this often.
/// Measured: half or twice this delivers the same.
const PROBE_INTERVAL: Duration = secs(2);
/// Caps the back-off of those probes, at four of the longest hello intervals.
const LONGEST_PROBE_WAIT: Duration = secs(16);
/// How long unicast loss and failures are remembered: longer than the longest hold-down, 256 s.
const FAILURE_MEMORY: Duration = secs(300);
/// A lost neighbour stays in the table this long, so that `manetd neighbours` still shows it.
const REMEMBERED_FOR: Duration = secs(20);
/// A link that has carried a unicast is not verified again for this long: ACTIVE_ROUTE_TIMEOUT of
/// RFC 3561, 10.
const PROOF_LASTS: Duration = secs(3);

#[derive(Debug, Default)]
pub(super) struct State {
    /// Epoch and sequence number of its last hello.
    last: Option<(u16, u8)>,
    pub heard_at: Time,
    timeout: Duration,
    pub audible: bool,
    is_symmetric: bool,
    /// Our next hello must have an IHU for it.
    owed_ihu: bool,
    asks_left: u8,
    pub loss_in: f32,
    pub broadcasts: Broadcasts,
    /// At some time nearly all of them arrived.
    pub was_clear: bool,
    /// As its last hello announced.
    pub interval: Duration,
    /// That interval has passed, and this has been acted on.
    pub is_overdue: bool,
    /// The part of `loss_in` that most links have. It is due to collisions, which no detour avoids.
    pub common_loss: f32,
    announced_loss: f32,
    loss_out: f32,
    /// Per direction.
    pub loss_unicast: f32,
    pub suspect: bool,
    /// Unicasts have failed, and none has got through since.
    pub failed: bool,
    /// Unicasts failed after its last hello. The next hello will show whether broadcasts were lost
    /// too.
    failed_unexplained: bool,
    pub lost_at: Option<Time>,
    pub confirmed_at: Option<Time>,
    /// How often unicasts have failed while broadcasts got through.
    failures: u32,
    pub held_until: Time,
    /// Without hellos: until this time the protocol treats the link as one-way.
    pub one_way_until: Time,
    failures_expire: Time,
    next_probe: Time,
}

impl State {
    pub fn is_usable(&self) -> bool {
        self.audible && self.is_symmetric && !self.failed
    }

    /// Without hellos, a neighbour that is heard is assumed to hear us too.
    pub fn assume_symmetric(&mut self, now: Time, timeout: Duration) {
        (self.heard_at, self.timeout) = (now, timeout);
        (self.audible, self.is_symmetric) = (true, true);
    }

    pub fn has_restarted(&self, hello: &Hello) -> bool {
        self.last.is_some_and(|(epoch, _)| epoch != hello.epoch())
    }

    pub fn start_over(&mut self) {
        *self = Self { heard_at: self.heard_at, ..Self::default() };
    }

    /// The loss has a known cause, and so says nothing of the link's unicasts.
    pub fn excuse_loss(&mut self) {
        self.failed_unexplained = false;
    }

    /// Says whether the neighbour is waiting for a hello of ours.
    pub fn on_hello(&mut self, now: Time, hello: &Hello, me: Addr, patience: f64) -> bool {
        let step = self.last.map_or(1, |(_, last)| hello.sequence.ahead_of(last));
        if step <= 0 && now - self.heard_at < REORDERING && step > -16 {
            return false;
        }
        if !std::mem::take(&mut self.failed_unexplained) {
            for _ in 0..(step - 1).min(LONGEST_GAP) {
                self.loss_in = 1.0 - (1.0 - self.loss_in) * MEMORY;
            }
        } else if step == 1 {
            self.count_failure(now);
        }
        self.loss_in *= MEMORY;
        self.broadcasts.count(now, (step - 1).clamp(0, 16) as u8);
        self.was_clear |= self.broadcasts.proven_delivery() > CLEAR;
        (self.interval, self.is_overdue) = (hello.interval(), false);
        self.last = Some((hello.epoch(), hello.sequence));
        self.heard_at = now;
        // Silence means less on a link that is known to lose hellos.
        let patience = patience * (1.0 + 5.0 * f64::from(self.loss_in.min(0.4)));
        self.timeout = scaled(hello.interval(), patience.clamp(1.0, 1000.0));

        let mut needs_answer = !std::mem::replace(&mut self.audible, true);
        if needs_answer {
            self.asks_left = QUICK_ASKS;
        }
        if let Some(ihu) = hello.ihu_for(me) {
            (self.is_symmetric, self.loss_out) = (true, ihu.loss());
            needs_answer |= ihu.asks();
        } else if hello.is_complete() && std::mem::take(&mut self.is_symmetric) {
            (self.asks_left, needs_answer) = (QUICK_ASKS, true);
        }
        self.owed_ihu |= needs_answer;
        needs_answer
    }

    /// Counts a failure of unicasts alone. From the second on, the link is held down, for twice as
    /// long each time.
    fn count_failure(&mut self, now: Time) {
        self.failures = (self.failures + 1).min(8);
        self.failures_expire = now + FAILURE_MEMORY;
        if self.failures > 1 {
            let hold = secs(1 << self.failures);
            self.next_probe = now + (hold / 8).min(LONGEST_PROBE_WAIT);
            self.held_until = self.next_probe + hold;
        }
    }

    /// Takes in what the probes have found. Repeats do no harm.
    pub fn on_report(&mut self, now: Time, report: LinkEvent, sensing: Sensing) {
        match report {
            LinkEvent::Suspect => self.suspect = true,
            LinkEvent::Confirmed => {
                self.is_symmetric |= self.failed;
                (self.suspect, self.failed, self.failed_unexplained) = (false, false, false);
                self.confirmed_at = Some(now);
            }
            LinkEvent::Lost => self.lose(now, sensing),
            LinkEvent::Quality(share) if !matches!(sensing, Sensing::Timeout(_)) => {
                self.loss_unicast = 1.0 - share.clamp(0.0, 1.0).sqrt();
                self.failures_expire = now + FAILURE_MEMORY;
            }
            _ => {}
        }
    }

    fn lose(&mut self, now: Time, sensing: Sensing) {
        let lost_before = self.lost_at.replace(now);
        (self.suspect, self.confirmed_at) = (false, None);
        match sensing {
            Sensing::Hellos { .. } => {
                if !self.failed {
                    (self.is_symmetric, self.asks_left, self.next_probe) = (false, 1, now);
                }
                (self.failed, self.failed_unexplained) = (true, true);
            }
            Sensing::Timeout(_) => self.audible = false,
            Sensing::OnDemand { flapping, hold_down, .. } => {
                if !std::mem::replace(&mut self.failed, true) {
                    (self.next_probe, self.failures) = (now, 0);
                    if lost_before.is_some_and(|before| now < before + flapping) {
                        self.held_until = now + hold_down;
                    }
                }
            }
        }
    }

    /// Whether a link with hellos is to be probed now, because it has failed or is `avoided`.
    pub fn take_probe(&mut self, now: Time, avoided: bool) -> bool {
        let wanted = self.last.is_some() && self.audible && self.is_symmetric;
        if !wanted || !(self.failed || avoided) || self.failed_unexplained || now < self.next_probe
        {
            return false;
        }
        self.next_probe = now + if self.failed { PROBE_INTERVAL / 4 } else { PROBE_INTERVAL };
        true
    }

    /// Whether a link that the protocol doubts is to be probed now. The wait doubles up to 8 s.
    pub fn take_verification(&mut self, now: Time) -> bool {
        if self.confirmed_at.is_some_and(|at| now < at + PROOF_LASTS) || now < self.next_probe {
            return false;
        }
        self.failures = if self.failed { (self.failures + 1).min(4) } else { 1 };
        (self.next_probe, self.failures_expire) =
            (now + secs(1 << (self.failures - 1)), now + FAILURE_MEMORY);
        true
    }

    /// Says whether it has just fallen silent.
    pub fn expire(&mut self, now: Time) -> bool {
        let was_audible = self.audible;
        if now >= self.heard_at + self.timeout {
            (self.audible, self.is_symmetric, self.suspect) = (false, false, false);
        }
        if now >= self.failures_expire {
            (self.failures, self.loss_unicast) = (0, 0.0);
        }
        was_audible && !self.audible
    }

    /// When [`State::expire`] or a probe is next due. Less urgent work is done with the next hello.
    pub fn deadline(&self, now: Time) -> Time {
        match (self.audible, self.failed && self.next_probe > now) {
            (true, true) => self.next_probe.min(self.heard_at + self.timeout),
            (true, false) => self.heard_at + self.timeout,
            (false, _) => Time::NEVER,
        }
    }

    pub fn overdue_at(&self) -> Option<Time> {
        (!self.is_overdue).then_some(self.heard_at + self.interval + self.interval / 16)
    }

    pub fn is_forgotten(&self, now: Time, sensing: Sensing) -> bool {
        !self.audible
            && match sensing {
                Sensing::Hellos { .. } => now >= self.heard_at + self.timeout + REMEMBERED_FOR,
                Sensing::Timeout(_) => true,
                Sensing::OnDemand { memory, .. } => {
                    now >= self.held_until.max(self.one_way_until)
                        && self.lost_at.is_none_or(|at| now >= at + memory)
                }
            }
    }

    pub fn has_news(&self) -> bool {
        self.owed_ihu || !self.is_symmetric || (self.own_loss() - self.announced_loss).abs() > 0.08
    }

    pub fn awaits_answer(&self) -> bool {
        self.audible && !self.is_symmetric && self.asks_left > 0
    }

    pub fn ihu(&mut self, address: Addr) -> Ihu {
        (self.owed_ihu, self.announced_loss) = (false, self.own_loss());
        self.asks_left = self.asks_left.saturating_sub(1);
        Ihu::new(address, self.own_loss(), !self.is_symmetric)
    }

    fn own_loss(&self) -> f32 {
        (self.loss_in - self.common_loss).max(0.0)
    }

    /// The share of the last few broadcasts that we have missed, counting hellos that are overdue.
    pub fn recent_loss(&self, now: Time) -> f32 {
        let overdue = (now - self.heard_at).as_nanos().checked_div(self.interval.as_nanos());
        1.0 - (1.0 - self.broadcasts.loss())
            * OVERDUE_MEMORY.powi(overdue.unwrap_or(0).min(16) as i32)
    }

    /// The worst of hellos in, hellos out and unicasts.
    pub fn loss(&self) -> f32 {
        self.own_loss().max(self.loss_out).max(self.loss_unicast)
    }

    /// The word for it in `manetd neighbours`.
    pub fn name(&self, now: Time) -> &'static str {
        match self.is_usable() {
            true if now < self.one_way_until => "one-way",
            true if self.suspect => "suspect",
            true if now < self.held_until => "held",
            true => "up",
            false if !self.audible || self.failed_unexplained => "lost",
            false if self.failed && self.last.is_none() => "lost",
            false if self.failed => "held",
            false => "one-way",
        }
    }
}
