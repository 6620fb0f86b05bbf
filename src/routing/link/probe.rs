//! Finds out quickly that a next hop has gone, by watching only the links that carry data.
//!
//! Where the driver counts retries and failures, reading those counters takes no airtime,
//! and probes are sent only after a failure. Elsewhere probes go out regularly. Their intervals scale
//! with the RTT, so that they take a bounded share of a slow or busy channel.

use std::collections::VecDeque;
use std::time::Duration;

use super::channel::{Channel, MAX_RTT, SLOW_RTT, smooth};
use super::interface::Interface;
use super::row::Link;
use super::{Action, LinkConfig, Probe, Station};
use crate::routing::{Addr, LinkEvent, Time, earliest, millis, scaled, secs};

/// Unanswered probes before a link is lost, however short `link_timeout` is. This is
/// MAX_UNICAST_SOLICIT of RFC 4861, 10.
const PROBES_BEFORE_LOST: u32 = 3;
/// The same for a link whose delivery ratio is below [`CLEAN`]. Measured: half or twice this
/// delivers the same.
const PROBES_BEFORE_LOSSY_IS_LOST: u32 = 5;
/// One recent loss takes the delivery ratio below this.
const CLEAN: f32 = 0.97;
/// Frames that the driver must give up before a link is lost. One is not enough, since a hidden
/// terminal can ruin all its retries. Measured: with twice this, MDSDV delivers 2.6 points less on
/// a full channel.
const FAILURES_BEFORE_LOST: u32 = 2;
/// The MAC's retries of one frame take about this many RTTs. A probe sent sooner would only queue
/// behind the last. Measured: twice this delivers the same, and finds a break later.
const RETRY_RTTS: u32 = 12;
/// Any RTT beyond this is time spent in queues, which does not slow the MAC's retries. Measured:
/// half or twice this delivers the same.
const UNQUEUED_RTT: Duration = millis(15);
/// A link in use is probed at least this often, which is half MDSDV's longest hello interval.
const MAX_INTERVAL: Duration = secs(2);
/// A shorter RTT is mostly scheduling noise, and says nothing of the load.
const QUICK_RTT: Duration = millis(2);
/// Between readings of the driver's counters: about what the retries of one frame take. Measured:
/// half or twice this delivers the same.
const POLL_INTERVAL: Duration = millis(20);
/// Any frame from a neighbour resets its inactive time, so ours may still be failing when it seems
/// to have arrived. The counters are read once more after this time, which outlasts its retries.
const LAST_POLL: Duration = millis(100);
/// The kernel counts a station's inactive time in ticks of up to this length.
const JIFFY: Duration = millis(10);
/// The update about a suspect link is sent this long before the probe, whose retries would block
/// it. Measured: half or twice this delivers the same.
const HEAD_START: Duration = millis(5);
/// After a probe had to be repeated, probes ask for the daemon's own reply for this long. Measured:
/// half or twice this delivers the same.
const URGENT_FOR: Duration = secs(10);
/// The protocol is told when the delivery ratio has changed by this much: three losses.
const QUALITY_STEP: f32 = 0.12;
/// A frame that was given up has had at least this many retries: 802.11's long retry limit is 4 tries.
const DOUBTFUL_RETRIES: u32 = 3;
/// More losses in a row are a stall, and do not count against the delivery ratio.
const MAX_LOSSES_COUNTED: u32 = 2;

/// What a [`Prober`] works with.
pub(super) struct Env<'a> {
    pub now: Time,
    pub neighbour: Addr,
    /// The link is lost, and stays so until a probe is answered.
    pub failed: bool,
    pub link: &'a mut Link,
    pub interface: &'a mut Interface,
    /// How much slower than Wi-Fi the air is. `config` allows for that already.
    pub slowness: Option<f32>,
    pub config: &'a LinkConfig,
    pub channel: &'a mut Channel,
    pub actions: &'a mut VecDeque<Action>,
}

impl Env<'_> {
    fn report(&mut self, event: LinkEvent) {
        self.actions.push_back(Action::Report(self.neighbour, event));
    }

    /// How long to wait before a link with failing frames is lost. It is halved on a congested
    /// channel, where each failed frame wastes all its retries.
    fn failure_timeout(&self) -> Duration {
        self.config.link_timeout / if self.channel.is_congested(self.now) { 2 } else { 1 }
    }

    fn frame_took(&mut self, took: Duration) {
        self.channel.frame_took(self.now, self.slowness.map_or(took, |it| took.div_f32(it)));
    }
}

#[derive(Debug, Default)]
pub(super) struct Prober {
    check: Option<Check>,
    last_check: Option<Time>,
    used_until: Time,
    rtt: Duration,
    min_rtt: Duration,
    /// After a check with several probes: its duration, how many probes may still be answered, and
    /// whether the second reply to an urgent probe is outstanding.
    late: Option<(Duration, u32, bool)>,
    urgent_until: Time,
    reported_quality: f32,
    counters: Option<Counters>,
    /// When the oldest frame was sent that the counters do not yet account for.
    unconfirmed_since: Option<Time>,
    /// Whether that frame was really seen. The frames of a filtered flow are only assumed.
    frame_was_seen: bool,
    next_poll: Option<Time>,
    /// When [`LAST_POLL`] is over.
    settled_at: Option<Time>,
}

/// The driver's counts of frames to one neighbour.
#[derive(Clone, Copy, Debug)]
struct Counters {
    packets: u32,
    retries: u32,
    failures: u32,
}

impl Counters {
    fn of(station: &Station) -> Option<Self> {
        let Station { packets, retries, .. } = *station;
        Some(Self { packets, retries, failures: station.given_up()? })
    }

    fn since(self, old: Self) -> Self {
        // A driver that has forgotten a station counts from zero again.
        let since = |new: u32, old| (new.wrapping_sub(old) as i32).max(0).unsigned_abs();
        Self {
            packets: since(self.packets, old.packets),
            retries: since(self.retries, old.retries),
            failures: since(self.failures, old.failures),
        }
    }
}

/// A wait for an answer.
#[derive(Debug, Default)]
struct Check {
    began: Time,
    probes: u32,
    /// Frames that the driver has given up meanwhile.
    failures: u32,
    due: Time,
    /// How much the timeout has been extended because the channel was busy.
    deferred: Duration,
    suspect: bool,
    /// The protocol asked for this check, so success is reported too.
    requested: bool,
}

impl Prober {
    pub fn new(rtt: Duration) -> Self {
        Self { rtt, min_rtt: MAX_RTT, reported_quality: 1.0, ..Self::default() }
    }

    /// After a loss. The outage says nothing of the link's RTT.
    pub fn reset(&mut self, rtt: Duration) {
        *self = Self { counters: self.counters, ..Self::new(rtt) };
    }

    /// Another interface has other counters. A check in progress goes on there at once.
    pub fn link_changed(&mut self, now: Time) {
        self.counters = None;
        if let Some(check) = &mut self.check {
            (check.failures, check.due) = (0, now);
        }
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

    /// Whether it has a check in progress, or measurements of a link in use.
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
            self.next_poll = earliest([self.next_poll, Some(env.now + POLL_INTERVAL)]);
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

    /// Whether to keep a copy of a packet sent now. Without counters, one sent just after an answer
    /// has probably arrived, and its copy would be a duplicate.
    pub fn is_in_doubt(&self, env: &Env<'_>) -> bool {
        let answer_is_old = |last| env.now > last + env.config.link_interval;
        self.has_counters() || self.check.is_some() || self.last_check.is_some_and(answer_is_old)
    }

    /// Probes now, and reports the outcome even if it is good.
    pub fn check(&mut self, env: &mut Env<'_>) {
        if self.check.is_none() {
            self.begin_check(env);
            self.probe(env);
        }
        self.check.iter_mut().for_each(|check| check.requested = true);
    }

    /// A frame that will be answered has gone to the neighbour, and serves as the first probe.
    pub fn expect_answer(&mut self, env: &mut Env<'_>) {
        if self.check.is_none() {
            self.begin_check(env);
        }
    }

    /// Handles an ARP reply. A reply does not name its request. So after several probes, the first
    /// counts as lost unless further replies show that it was only late.
    pub fn probe_answered(&mut self, env: &mut Env<'_>) {
        match (&self.check, self.late) {
            (Some(check), _) if check.probes == 1 => {
                self.measure(env, env.now - check.began);
                self.conclude(env, 0);
            }
            (Some(check), _) => {
                let unanswered = check.probes.saturating_sub(1).min(MAX_LOSSES_COUNTED);
                self.late = Some((env.now - check.began, unanswered, true));
                self.conclude(env, unanswered);
            }
            (None, Some((took, unanswered, true))) => self.late = Some((took, unanswered, false)),
            (None, Some((took, unanswered, false))) => {
                self.late = (unanswered > 1).then(|| (took, unanswered - 1, false));
                env.link.delivery.take_back_loss();
                self.measure(env, took);
            }
            (None, None) => {}
        }
    }

    /// The tunnel has an acknowledgement.
    pub fn answered(&mut self, env: &mut Env<'_>, rtt: Duration, losses: u32) {
        self.measure(env, rtt);
        self.conclude(env, losses.min(MAX_LOSSES_COUNTED));
    }

    /// Takes a reading of the driver's counters. Says whether it shows that what was sent has arrived.
    pub fn observe(&mut self, env: &mut Env<'_>, station: Option<&Station>) -> bool {
        let new = station.and_then(Counters::of);
        let old = std::mem::replace(&mut self.counters, new);
        let (Some(old), Some(new), Some(station)) = (old, new, station) else {
            (self.next_poll, self.settled_at) = (None, None);
            if self.unconfirmed_since.take().is_some() {
                self.watch(env, env.now);
            }
            return false;
        };
        let Counters { packets: sent, retries, failures } = new.since(old);
        let struggles = sent > 0 && retries / sent >= DOUBTFUL_RETRIES;
        env.interface.counts_failures |= new.failures > 0;
        env.interface.counts_retries |= new.retries > 0;
        (0..sent.saturating_sub(failures).min(24)).for_each(|_| env.link.delivery.count(true));
        let is_waiting = self.check.is_some() || self.unconfirmed_since.is_some();
        if failures > 0 && (is_waiting || self.settled_at.is_some()) {
            // Frames that fail among many that get through have collided.
            let have_collided =
                sent > 2 * failures + 1 && station.inactive < env.config.link_retry / 3;
            self.frames_failed(env, failures, have_collided);
            return false;
        }
        if !is_waiting {
            let is_settled = self.settled_at.take_if(|at| *at <= env.now).is_some();
            self.next_poll = self.settled_at;
            return is_settled;
        }
        let Some(since) = self.unconfirmed_since.filter(|_| self.check.is_none()) else {
            return false;
        };
        let waited = env.now - since;
        if waited < POLL_INTERVAL {
            return false;
        } else if station.inactive > waited + JIFFY {
            // The frame may be in a long queue, unless this driver keeps its failures to itself.
            let (config, trusted) = (env.config, env.interface.counts_failures);
            if waited >= if trusted { config.link_patience } else { config.link_interval } {
                self.begin_check(env);
                self.probe(env);
            }
            return false;
        }
        // Until it has counted a failure, the driver may be one that calls every frame acknowledged.
        if !env.interface.counts_failures
            && (struggles || !env.interface.counts_retries)
            && self.last_check.is_none_or(|last| env.now >= last + self.interval(env.config))
        {
            self.begin_check(env);
            self.probe(env);
            return false;
        }
        // The inactive time refers to the last acknowledgement, which may be that of a later frame.
        if self.frame_was_seen && (sent <= 1 || waited >= 2 * POLL_INTERVAL) {
            env.frame_took(waited.saturating_sub(station.inactive));
        }
        self.confirm(env);
        true
    }

    fn frames_failed(&mut self, env: &mut Env<'_>, failures: u32, have_collided: bool) {
        let (now, gap) = (env.now, self.gap(env.config));
        if self.check.is_none() {
            self.begin_check(env).probes = 0;
        }
        let Some(check) = &mut self.check else { return };
        check.failures = check.failures.saturating_add(failures);
        let is_surprise = env.link.delivery.0 >= CLEAN && !env.channel.is_congested(now);
        if (is_surprise || check.failures >= FAILURES_BEFORE_LOST)
            && !have_collided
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
            env.actions.push_back(Action::Observe(env.neighbour, env.link.interface));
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
        let last_probe = if env.link.delivery.0 < CLEAN {
            PROBES_BEFORE_LOSSY_IS_LOST
        } else {
            PROBES_BEFORE_LOST
        };
        let counted = self.has_counters() && env.interface.counts_failures;
        let Some(check) = &mut self.check else { return false };
        if check.failures >= FAILURES_BEFORE_LOST {
            let lost_at = check.began + env.failure_timeout();
            (check.probes, check.due) = (check.probes + 1, lost_at.min(now + gap));
            if now >= lost_at {
                env.report(LinkEvent::Lost);
            }
            return now < lost_at;
        }
        // An answer may be lost, and a frame that waits for ARP shows in no counter. The verdict
        // can wait, but a link that has failed or has never answered is better avoided meanwhile.
        if counted
            && env.channel.is_quick()
            && !env.channel.is_full(now)
            && (check.failures > 0 || self.min_rtt == MAX_RTT)
            && now >= check.began + config.link_timeout / 2
            && !std::mem::replace(&mut check.suspect, true)
        {
            env.report(LinkEvent::Suspect);
            (check.probes, check.due) = (check.probes + 1, now + gap);
            return true;
        }
        // A backlog alone does not show load: retries to a dead neighbour cause one too.
        let loaded =
            env.channel.is_in_burst(now) || !check.deferred.is_zero() || self.rtt > SLOW_RTT;
        let busy = env.channel.busy_until - now;
        // A probe that the driver has not given up is in a queue, or its answer is.
        let queued = (loaded && backlog > 0)
            || (counted && (check.probes > 1 || env.channel.is_congested(now)));
        let deferral = if queued { gap } else { busy.min(gap) };
        let deferral = deferral.min(config.link_patience - check.deferred);
        let lost_at = check.began + check.deferred + config.link_timeout.max(gap * last_probe);
        // Probes are counted as well as time, or a pause of this process would lose every link.
        if deferral.is_zero() && now >= lost_at && check.probes >= last_probe {
            env.report(LinkEvent::Lost);
            return false;
        }
        let ignored = deferral.is_zero() && check.probes >= suspect_at;
        // Only the oldest check is overdue. The others may be queued behind its retries.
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

    /// With longer gaps fewer probes are needed, but always at least two.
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
        Some(last + self.interval(config))
    }

    fn interval(&self, config: &LinkConfig) -> Duration {
        // An RTT above the minimum shows load, and then probes are sent less often.
        let load = self.rtt.div_duration_f64(self.min_rtt.max(QUICK_RTT));
        let interval = scaled(self.rtt, load.max(1.0).sqrt() / config.link_share);
        interval.min(MAX_INTERVAL).max(config.link_interval)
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
            interface: env.link.interface,
            urgent,
            is_train: false,
        }));
    }

    pub fn measure(&mut self, env: &mut Env<'_>, sample: Duration) {
        self.rtt = smooth(self.rtt, sample);
        self.min_rtt = self.min_rtt.min(sample);
        env.channel.rtt = smooth(env.channel.rtt, sample);
        env.channel.note_rtt(sample);
        env.frame_took(sample / 2);
    }

    fn conclude(&mut self, env: &mut Env<'_>, unanswered: u32) {
        let check = self.check.take().unwrap_or_default();
        if check.suspect || check.requested || env.failed {
            env.report(LinkEvent::Confirmed);
        }
        env.actions.push_back(Action::Answered(env.neighbour, check.failures));
        let losses = if self.has_counters() { check.failures } else { unanswered };
        (0..losses.min(MAX_LOSSES_COUNTED)).for_each(|_| env.link.delivery.count(false));
        env.link.delivery.count(true);
        self.confirm(env);
    }

    /// Notes that everything sent so far has arrived.
    fn confirm(&mut self, env: &mut Env<'_>) {
        let goes_on = self.has_counters() && self.used_until > env.now;
        self.settled_at =
            (self.has_counters() && env.channel.is_quick()).then_some(env.now + LAST_POLL);
        (self.unconfirmed_since, self.frame_was_seen) = (goes_on.then_some(env.now), false);
        self.next_poll = goes_on.then_some(env.now + POLL_INTERVAL).or(self.settled_at);
        let quality = env.link.delivery.0;
        let recovered = quality > 0.98 && self.reported_quality < 0.95;
        // A falling ratio may settle just past the limit of a lossy link, which must not go untold.
        let is_falling_low = quality < self.reported_quality && quality < 0.7;
        let step = if is_falling_low { QUALITY_STEP / 4.0 } else { QUALITY_STEP };
        if recovered || (quality - self.reported_quality).abs() >= step {
            self.reported_quality = quality;
            env.report(LinkEvent::Quality(quality));
        }
    }
}
