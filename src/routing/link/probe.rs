//! Finds out quickly that a next hop has gone, by watching only the links that carry data.
//!
//! Where the driver counts acknowledgements and failures, reading those counters takes no airtime,
//! and probes are sent only after a failure. Elsewhere probes go out regularly. Their intervals scale
//! with the round trip, so that they take a bounded share of a slow or crowded channel.

use std::collections::VecDeque;
use std::time::Duration;

use super::channel::{Channel, MAX_RTT, SLOW_RTT, smooth};
use super::{Action, LinkConfig, Probe, Station};
use crate::routing::{Addr, LinkEvent, Time, earliest, millis, scaled, secs};

/// Unanswered probes before a link is lost, however short `link_timeout` is.
const PROBES_BEFORE_LOST: u32 = 3;
/// The same for a link below [`CLEAN`], where a few losses in a row are no surprise.
const PROBES_BEFORE_LOSSY_IS_LOST: u32 = 5;
const CLEAN: f32 = 0.97;
/// Frames that the driver gave up, with no answer between them, before a link is lost. A hidden
/// sender can ruin all the retries of one frame.
const FAILURES_BEFORE_LOST: u32 = 2;
/// The MAC's retries of one frame, with their growing waits, take about this many round trips.
/// A probe sent sooner only queues behind the last one.
const RETRY_RTTS: u32 = 12;
/// What a round trip takes beyond this is spent in queues, and does not slow the retries.
const UNQUEUED_RTT: Duration = millis(15);
const MAX_INTERVAL: Duration = secs(2);
/// A quicker round trip is all noise, and no measure of the load.
const QUICK_RTT: Duration = millis(2);
/// Between readings of the driver's counters: about what the retries of one frame take.
const POLL_INTERVAL: Duration = millis(20);
/// The kernel counts a station's inactive time in ticks of up to this length.
const JIFFY: Duration = millis(10);
/// The protocol's update about a suspect link goes before a probe, whose retries would hold it up.
const HEAD_START: Duration = millis(5);
/// How long probes stay urgent after one had to be repeated.
const URGENT_FOR: Duration = secs(10);
const QUALITY_GAIN: f32 = 1.0 / 24.0;
const QUALITY_STEP: f32 = 0.12;
/// A longer run of losses is a stall, and says little about the link's quality.
const MAX_LOSSES_COUNTED: u32 = 2;

/// What a [`Prober`] works with.
pub(super) struct Env<'a> {
    pub now: Time,
    pub neighbour: Addr,
    /// The link has been lost, and only an answer can show that it is back.
    pub failed: bool,
    pub config: &'a LinkConfig,
    pub channel: &'a mut Channel,
    pub actions: &'a mut VecDeque<Action>,
}

impl Env<'_> {
    fn report(&mut self, event: LinkEvent) {
        self.actions.push_back(Action::Report(self.neighbour, event));
    }

    /// How long a link whose frames fail is waited for. Every frame meanwhile takes all its retries,
    /// which a congested channel cannot spare.
    fn failure_timeout(&self) -> Duration {
        self.config.link_timeout / if self.channel.is_congested(self.now) { 2 } else { 1 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Prober {
    check: Option<Check>,
    last_check: Option<Time>,
    used_until: Time,
    rtt: Duration,
    min_rtt: Duration,
    /// How long the last check took, how many of its probes might yet be answered, and whether the
    /// second reply to its urgent probe is still to come.
    late: Option<(Duration, u32, bool)>,
    urgent_until: Time,
    quality: f32,
    reported_quality: f32,
    /// The driver's counts of packets and of failures, if it has them.
    counters: Option<(u32, u32)>,
    /// When the first frame left of which the counters have yet to tell.
    unconfirmed_since: Option<Time>,
    /// Whether that frame was seen. Those of a busy flow are only assumed.
    frame_was_seen: bool,
    next_poll: Option<Time>,
}

/// A wait for an answer.
#[derive(Debug, Default)]
struct Check {
    began: Time,
    probes: u32,
    /// Frames that the driver has given up meanwhile.
    failures: u32,
    due: Time,
    /// How much of the wait was put down to a busy channel.
    deferred: Duration,
    suspect: bool,
    /// Good news is to be reported too.
    requested: bool,
    padded: bool,
}

impl Prober {
    pub fn new(rtt: Duration) -> Self {
        let (quality, reported_quality) = (1.0, 1.0);
        Self { rtt, min_rtt: MAX_RTT, quality, reported_quality, ..Self::default() }
    }

    /// After a loss. The outage says nothing of the link's quality or its round trip.
    pub fn reset(&mut self, rtt: Duration) {
        *self = Self { counters: self.counters, ..Self::new(rtt) };
    }

    pub fn has_counters(&self) -> bool {
        self.counters.is_some()
    }

    pub fn check_began(&self) -> Option<Time> {
        self.check.as_ref().map(|check| check.began)
    }

    pub fn is_idle(&self) -> bool {
        self.check.is_none() && self.next_poll.is_none()
    }

    /// Whether forgetting it would lose a check under way, or the measurements of a link in use.
    pub fn is_needed(&self, now: Time) -> bool {
        !self.is_idle() || (self.used_until > Time::ZERO && now < self.used_until + MAX_INTERVAL)
    }

    pub fn deadline(&self, config: &LinkConfig) -> Option<Time> {
        earliest([self.next_poll, self.probe_due(config)])
    }

    /// Data is going to the neighbour, and more is expected until `until`.
    pub fn watch(&mut self, env: &mut Env<'_>, until: Time) {
        self.used_until = self.used_until.max(until);
        let is_due = if self.has_counters() {
            self.frame_was_seen |= self.unconfirmed_since.is_none();
            self.unconfirmed_since.get_or_insert(env.now);
            self.next_poll.get_or_insert(env.now + POLL_INTERVAL);
            env.failed
        } else {
            self.last_check.is_none()
                || self.probe_due(env.config).is_some_and(|due| due <= env.now)
        };
        if is_due && self.check.is_none() {
            self.begin_check(env);
            self.probe(env);
        }
    }

    /// Whether a packet sent now is worth keeping. Without counters, one sent just after an answer
    /// has most likely arrived, and would arrive twice.
    pub fn is_in_doubt(&self, env: &Env<'_>) -> bool {
        let answer_is_old = |last| env.now > last + env.config.link_interval;
        (self.has_counters() || self.check.is_some() || self.last_check.is_some_and(answer_is_old))
            && !env.channel.is_saturated()
    }

    /// Probes now, and reports the outcome even if it is good.
    pub fn check(&mut self, env: &mut Env<'_>) {
        if self.check.is_none() {
            self.begin_check(env);
            self.probe(env);
        }
        self.check.iter_mut().for_each(|check| check.requested = true);
    }

    /// Sends a probe for the sake of its round trip. False if another is under way.
    pub fn time(&mut self, env: &mut Env<'_>, padding: usize) -> bool {
        let free = self.check.is_none();
        if free {
            self.begin_check(env).padded = padding > 0;
            env.actions.push_back(Action::Time(Probe {
                neighbour: env.neighbour,
                urgent: false,
                padding,
            }));
        }
        free
    }

    /// A frame that will be answered has gone to the neighbour, and serves as the first probe.
    pub fn expect_answer(&mut self, env: &mut Env<'_>) {
        if self.check.is_none() {
            self.begin_check(env);
        }
    }

    /// An ARP reply does not say which request it answers. After several, only a further reply
    /// tells that the first was slow rather than lost. Returns the round trip if it is certain.
    pub fn probe_answered(&mut self, env: &mut Env<'_>) -> Option<Duration> {
        match (&self.check, self.late) {
            (Some(check), _) if check.probes == 1 => {
                let rtt = env.now - check.began;
                if !check.padded {
                    self.measure(env, rtt);
                }
                self.conclude(env, 0);
                return Some(rtt);
            }
            (Some(check), _) => {
                let unanswered = check.probes.saturating_sub(1).min(MAX_LOSSES_COUNTED);
                self.late = Some((env.now - check.began, unanswered, true));
                self.conclude(env, unanswered);
            }
            (None, Some((took, unanswered, true))) => self.late = Some((took, unanswered, false)),
            (None, Some((took, unanswered, false))) => {
                self.late = (unanswered > 1).then_some((took, unanswered - 1, false));
                self.quality = (self.quality / (1.0 - QUALITY_GAIN)).min(1.0);
                self.measure(env, took);
            }
            (None, None) => {}
        }
        None
    }

    /// The tunnel has an acknowledgement.
    pub fn answered(&mut self, env: &mut Env<'_>, rtt: Duration, losses: u32) {
        self.measure(env, rtt);
        self.conclude(env, losses.min(MAX_LOSSES_COUNTED));
    }

    /// Takes a reading of the driver's counters. Says whether it shows that what was sent has arrived.
    pub fn observe(&mut self, env: &mut Env<'_>, station: Option<&Station>) -> bool {
        let new = station.and_then(|station| Some((station.packets, station.failures?)));
        let old = std::mem::replace(&mut self.counters, new);
        let (Some(old), Some(new), Some(station)) = (old, new, station) else {
            self.next_poll = None;
            if self.unconfirmed_since.take().is_some() {
                self.watch(env, env.now);
            }
            return false;
        };
        // A driver that has forgotten a station counts from zero again.
        let since = |new: u32, old| (new.wrapping_sub(old) as i32).max(0).unsigned_abs();
        let (sent, failures) = (since(new.0, old.0), since(new.1, old.1));
        env.channel.counts_failures |= new.1 > 0;
        (0..sent.saturating_sub(failures).min(24)).for_each(|_| self.count(true));
        if failures > 0 && (self.check.is_some() || self.unconfirmed_since.is_some()) {
            self.frames_failed(env, failures);
            return false;
        }
        let Some(since) = self.unconfirmed_since.filter(|_| self.check.is_none()) else {
            return false;
        };
        let waited = env.now - since;
        if waited < POLL_INTERVAL {
            return false;
        } else if station.inactive > waited + JIFFY {
            // The frame may be in a long queue, unless this driver keeps its failures to itself.
            let (config, trusted) = (env.config, env.channel.counts_failures);
            if waited >= if trusted { config.link_patience } else { config.link_interval } {
                self.begin_check(env);
                self.probe(env);
            }
            return false;
        }
        // The inactive time dates only the last acknowledgement, which may be a later frame's.
        if self.frame_was_seen && (sent <= 1 || waited >= 2 * POLL_INTERVAL) {
            env.channel.frame_took(env.now, waited.saturating_sub(station.inactive));
        }
        self.confirm(env);
        true
    }

    fn frames_failed(&mut self, env: &mut Env<'_>, failures: u32) {
        let (now, gap) = (env.now, self.gap(env.config));
        if self.check.is_none() {
            self.begin_check(env).probes = 0;
        }
        let Some(check) = &mut self.check else { return };
        check.failures = check.failures.saturating_add(failures);
        let is_surprise = self.quality >= CLEAN && !env.channel.is_congested(now);
        if (is_surprise || check.failures >= FAILURES_BEFORE_LOST)
            && !std::mem::replace(&mut check.suspect, true)
        {
            env.report(LinkEvent::Suspect);
            if check.probes == 0 {
                return check.due = now + HEAD_START;
            }
        }
        if check.failures < FAILURES_BEFORE_LOST || check.probes == 0 {
            (check.probes, check.due) = (check.probes + 1, now + gap);
            self.probe(env);
        } else {
            check.due = check.due.min(now.max(check.began + env.failure_timeout()));
        }
    }

    /// Does what is due. `oldest` is when the oldest check of any link began.
    pub fn tick(&mut self, env: &mut Env<'_>, backlog: usize, oldest: Option<Time>) {
        let now = env.now;
        if self.next_poll.is_some_and(|due| due <= now) {
            let waited = self.unconfirmed_since.map_or(Duration::ZERO, |since| now - since);
            let slower = if self.check.is_some() { Duration::ZERO } else { waited / 4 };
            self.next_poll = Some(now + POLL_INTERVAL.max(slower));
            env.actions.push_back(Action::Observe(env.neighbour));
        }
        if self.probe_due(env.config).is_none_or(|due| due > now) {
            return;
        } else if self.check.is_none() {
            self.begin_check(env);
        } else if !self.check_overdue(env, backlog, oldest) {
            return;
        }
        self.probe(env);
    }

    /// No answer has come in time. Says whether to probe again.
    fn check_overdue(&mut self, env: &mut Env<'_>, backlog: usize, oldest: Option<Time>) -> bool {
        let (now, config) = (env.now, env.config);
        let (gap, suspect_at) = (self.gap(config), self.probes_before_suspect(config));
        let last_probe =
            if self.quality < CLEAN { PROBES_BEFORE_LOSSY_IS_LOST } else { PROBES_BEFORE_LOST };
        let counted = self.has_counters() && env.channel.counts_failures;
        let Some(check) = &mut self.check else { return false };
        if check.failures >= FAILURES_BEFORE_LOST {
            let lost_at = check.began + env.failure_timeout();
            (check.probes, check.due) = (check.probes + 1, lost_at.min(now + gap));
            if now >= lost_at {
                env.report(LinkEvent::Lost);
            }
            return now < lost_at;
        }
        // A queue alone proves nothing: retries to a dead neighbour make one too.
        let loaded =
            env.channel.is_in_burst(now) || !check.deferred.is_zero() || self.rtt > SLOW_RTT;
        let busy = env.channel.busy_until - now;
        // A probe that the driver has not given up is in a queue, or its answer is.
        let queued = (loaded && backlog > 0)
            || (counted && (check.probes > 1 || env.channel.is_congested(now)));
        let deferral = if queued { gap } else { busy.min(gap) };
        let deferral = deferral.min(config.link_patience - check.deferred);
        let lost_at = check.began + check.deferred + config.link_timeout.max(gap * last_probe);
        // Counting probes too keeps a pause of our own from condemning every neighbour.
        if deferral.is_zero() && now >= lost_at && check.probes >= last_probe {
            env.report(LinkEvent::Lost);
            return false;
        }
        let ignored = deferral.is_zero() && check.probes >= suspect_at;
        // Later checks may only be waiting behind the retries to the oldest one's neighbour.
        let overdue =
            !counted && oldest == Some(check.began) && now >= check.began + gap * suspect_at;
        if (ignored || overdue) && !std::mem::replace(&mut check.suspect, true) {
            env.report(LinkEvent::Suspect);
        }
        if !deferral.is_zero() {
            check.deferred += deferral;
            check.due = now + deferral;
            return false;
        }
        check.probes += 1;
        check.due = if now < lost_at { lost_at.min(now + gap) } else { now + gap };
        self.urgent_until = now + URGENT_FOR;
        true
    }

    fn gap(&self, config: &LinkConfig) -> Duration {
        let retries = self.rtt.min(UNQUEUED_RTT) * RETRY_RTTS;
        config.link_retry.max(retries).max(self.rtt * 3)
    }

    /// Fewer do where each is given longer, but one loss is never enough.
    fn probes_before_suspect(&self, config: &LinkConfig) -> u32 {
        let silence = config.link_retry * config.link_suspect;
        let probes = silence.as_nanos().div_ceil(self.gap(config).as_nanos()) as u32;
        probes.max(2).min(config.link_suspect)
    }

    fn probe_due(&self, config: &LinkConfig) -> Option<Time> {
        if let Some(check) = &self.check {
            return Some(check.due);
        }
        let last =
            self.last_check.filter(|&last| self.used_until > last && !self.has_counters())?;
        // A round trip above the best shows load, to which probes are the first to give way.
        let load = self.rtt.div_duration_f64(self.min_rtt.max(QUICK_RTT));
        let interval = scaled(self.rtt, load.max(1.0).sqrt() / config.link_share);
        Some(last + interval.min(MAX_INTERVAL).max(config.link_interval))
    }

    fn begin_check(&mut self, env: &Env<'_>) -> &mut Check {
        let (now, gap) = (env.now, self.gap(env.config));
        (self.last_check, self.late) = (Some(now), None);
        if self.has_counters() {
            self.next_poll = Some(now + POLL_INTERVAL);
        }
        self.check.insert(Check { began: now, probes: 1, due: now + gap, ..Check::default() })
    }

    fn probe(&self, env: &mut Env<'_>) {
        let failing = self.check.as_ref().is_some_and(|check| check.failures > 0);
        let urgent = failing || env.now < self.urgent_until;
        env.actions.push_back(Action::Probe(Probe {
            neighbour: env.neighbour,
            urgent,
            padding: 0,
        }));
    }

    fn measure(&mut self, env: &mut Env<'_>, sample: Duration) {
        self.rtt = smooth(self.rtt, sample);
        self.min_rtt = self.min_rtt.min(sample);
        env.channel.rtt = smooth(env.channel.rtt, sample);
        env.channel.frame_took(env.now, sample / 2);
    }

    fn conclude(&mut self, env: &mut Env<'_>, unanswered: u32) {
        let check = self.check.take().unwrap_or_default();
        if check.suspect || check.requested || env.failed {
            env.report(LinkEvent::Confirmed);
        }
        env.actions.push_back(Action::Answered(env.neighbour, check.failures));
        let losses = if self.has_counters() { check.failures } else { unanswered };
        (0..losses.min(MAX_LOSSES_COUNTED)).for_each(|_| self.count(false));
        self.count(true);
        self.confirm(env);
    }

    /// All that was sent is accounted for.
    fn confirm(&mut self, env: &mut Env<'_>) {
        let goes_on = self.has_counters() && self.used_until > env.now;
        (self.unconfirmed_since, self.frame_was_seen) = (goes_on.then_some(env.now), false);
        self.next_poll = goes_on.then_some(env.now + POLL_INTERVAL);
        let recovered = self.quality > 0.98 && self.reported_quality < 0.95;
        if recovered || (self.quality - self.reported_quality).abs() >= QUALITY_STEP {
            self.reported_quality = self.quality;
            env.report(LinkEvent::Quality(self.quality));
        }
    }

    fn count(&mut self, success: bool) {
        self.quality += QUALITY_GAIN * (f32::from(u8::from(success)) - self.quality);
    }
}
