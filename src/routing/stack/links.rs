//! Finds out quickly that a next hop has gone, by probing only the links that carry data.
//!
//! Every interval scales with the measured round trip, so that on a slow or crowded channel the
//! probes take a bounded share of the air, and a long queue is not taken for a break.

use std::collections::VecDeque;
use std::time::Duration;

use super::copies::Copies;
use crate::routing::{Addr, LinkEvent, Map, Packet, Time, millis, parameters, scaled, secs};

const MAX_LINKS: usize = 1024;
/// Unanswered probes before a link is lost, however short `link_timeout` is.
const PROBES_BEFORE_LOST: u32 = 3;
/// The same for a link below [`CLEAN`], where a few losses in a row are no surprise.
const PROBES_BEFORE_LOSSY_IS_LOST: u32 = 5;
const CLEAN: f32 = 0.97;
/// The MAC's retries of one frame, with their growing waits, take about this many round trips.
/// A probe sent sooner only queues behind the last one.
const ROUND_TRIPS_OF_RETRIES: u32 = 12;
/// What a round trip takes beyond this is spent in queues, and does not slow the retries.
const UNQUEUED_ROUND_TRIP: Duration = millis(15);
const MAX_ROUND_TRIP: Duration = millis(500);
const MAX_INTERVAL: Duration = secs(2);
/// How long a slow channel is taken to be busy for each message heard; most of a burst is out of
/// earshot. A fast one gets four round trips.
const MESSAGE_TIME: Duration = millis(10);
const CROWD_MEMORY: Duration = millis(500);
/// Only a loaded channel makes a round trip this long.
const SLOW_ROUND_TRIP: Duration = millis(20);
/// On a channel this full, a packet sent again would only push another out.
const SATURATED_ROUND_TRIP: Duration = millis(50);
/// A quicker round trip is all noise, and no measure of the load.
const QUICK_ROUND_TRIP: Duration = millis(2);
const QUALITY_GAIN: f32 = 1.0 / 24.0;
const QUALITY_STEP: f32 = 0.12;
/// A longer run of losses is a stall, and says little about the link's quality.
const MAX_LOSSES_COUNTED: u32 = 2;

parameters! {
    /// The same in both profiles: the papers leave all this to the MAC.
    pub(crate) struct LinkConfig {
        /// Least time between probes of a link that carries data in kernel mode.
        link_interval: Duration = (millis(70), millis(70)) in millis(5)..=secs(60),
        /// Most of the time that one link's probes may take, judged by their round trip.
        link_share: f64 = (0.02, 0.02) in 0.001..=1.0,
        /// Least wait for an answer before probing again.
        link_retry: Duration = (millis(30), millis(30)) in millis(2)..=secs(10),
        /// Unanswered probes after which a link is suspect.
        link_suspect: u32 = (3, 3) in 1..=100,
        /// Least silence after which a link is lost.
        link_timeout: Duration = (millis(260), millis(260)) in millis(10)..=secs(60),
        /// Most by which a busy channel may put off that verdict.
        link_patience: Duration = (secs(2), secs(2)) in Duration::ZERO..=secs(60),
        /// Most packets kept in kernel mode, to be sent another way if their link proves broken.
        link_copies: usize = (64, 64) in 0..=1024,
        /// How long the tunnel gathers frames into one acknowledgement.
        link_ack_delay: Duration = (millis(4), millis(4)) in Duration::ZERO..=millis(200),
    }
}

pub(super) enum LinkAction {
    Probe,
    Report(LinkEvent),
}

/// In this order because every message touches the first five.
#[repr(C)]
pub(super) struct Links {
    /// Until then, an answer may only be waiting for its turn on the air.
    busy_until: Time,
    /// Until then, our own queue is put down to other nodes' messages.
    crowded_until: Time,
    /// Over all links: the first guess for a new one.
    round_trip: Duration,
    /// No later than any link's own.
    deadline: Option<Time>,
    actions: VecDeque<(Addr, LinkAction)>,
    config: LinkConfig,
    links: Map<Addr, Link>,
    copies: Copies,
}

struct Link {
    check: Option<Check>,
    last_check: Option<Time>,
    used_until: Time,
    round_trip: Duration,
    best_round_trip: Duration,
    /// How long the last check took, and how many of its probes might yet be answered.
    late: Option<(Duration, u32)>,
    quality: f32,
    reported_quality: f32,
}

/// A wait for an answer.
struct Check {
    began: Time,
    probes: u32,
    due: Time,
    /// How much of the wait was put down to a busy channel.
    excused: Duration,
    suspect: bool,
    /// The protocol asked, and wants good news too.
    requested: bool,
}

impl Link {
    fn gap(&self, config: &LinkConfig) -> Duration {
        let retries = self.round_trip.min(UNQUEUED_ROUND_TRIP) * ROUND_TRIPS_OF_RETRIES;
        config.link_retry.max(retries).max(self.round_trip * 3)
    }

    /// Fewer do where each is given longer, but one loss is never enough.
    fn probes_before_suspect(&self, config: &LinkConfig) -> u32 {
        let silence = config.link_retry * config.link_suspect;
        let probes = silence.as_nanos().div_ceil(self.gap(config).as_nanos()) as u32;
        probes.max(2).min(config.link_suspect)
    }

    fn probes_before_lost(&self) -> u32 {
        if self.quality < CLEAN { PROBES_BEFORE_LOSSY_IS_LOST } else { PROBES_BEFORE_LOST }
    }

    fn due(&self, config: &LinkConfig) -> Option<Time> {
        if let Some(check) = &self.check {
            return Some(check.due);
        }
        let last = self.last_check.filter(|&last| self.used_until > last)?;
        // A round trip above the best shows load, to which probes are the first to give way.
        let load = self.round_trip.div_duration_f64(self.best_round_trip.max(QUICK_ROUND_TRIP));
        let interval = scaled(self.round_trip, load.max(1.0).sqrt() / config.link_share);
        Some(last + interval.min(MAX_INTERVAL).max(config.link_interval))
    }

    fn begin_check(&mut self, now: Time, config: &LinkConfig) {
        self.check = Some(Check {
            began: now,
            probes: 1,
            due: now + self.gap(config),
            excused: Duration::ZERO,
            suspect: false,
            requested: false,
        });
        self.last_check = Some(now);
        self.late = None;
    }

    fn count(&mut self, success: bool) {
        self.quality += QUALITY_GAIN * (f32::from(u8::from(success)) - self.quality);
    }
}

impl Links {
    pub fn new(config: LinkConfig) -> Self {
        Self {
            copies: Copies::new(config.link_copies),
            config,
            links: Map::default(),
            round_trip: Duration::ZERO,
            busy_until: Time::ZERO,
            crowded_until: Time::ZERO,
            deadline: None,
            actions: VecDeque::new(),
        }
    }

    #[inline]
    pub fn action(&mut self) -> Option<(Addr, LinkAction)> {
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Data is going to `neighbour`, and more is expected until `until`.
    pub fn watch(&mut self, now: Time, neighbour: Addr, until: Time) {
        let Some(index) = self.index(neighbour) else { return };
        let link = &mut self.links[index];
        link.used_until = link.used_until.max(until);
        if link.check.is_none()
            && (link.last_check.is_none() || link.due(&self.config).is_some_and(|due| due <= now))
        {
            link.begin_check(now, &self.config);
            self.actions.push_back((neighbour, LinkAction::Probe));
        }
        self.schedule(index);
    }

    /// As [`Links::watch`], for a packet that is then kept until the neighbour next answers.
    pub fn watch_packet(&mut self, now: Time, neighbour: Addr, packet: &Packet) {
        self.watch(now, neighbour, now);
        // A packet sent just after an answer has most likely arrived, and would arrive twice.
        let in_doubt = self.links.get(&neighbour).is_some_and(|link| {
            link.check.is_some()
                || link.last_check.is_some_and(|last| now > last + self.config.link_interval)
        });
        if in_doubt && self.round_trip < SATURATED_ROUND_TRIP {
            self.copies.keep(neighbour, packet);
        }
    }

    #[cfg(feature = "daemon")]
    pub fn keeps_copies(&self) -> bool {
        self.config.link_copies > 0
    }

    /// What may have been lost with the link to `neighbour`.
    pub fn take_copies(&mut self, neighbour: Addr) -> Vec<Packet> {
        self.copies.take(neighbour)
    }

    /// Probes now, and reports the outcome even if it is good.
    pub fn check(&mut self, now: Time, neighbour: Addr) {
        let Some(index) = self.index(neighbour) else { return };
        let link = &mut self.links[index];
        if link.check.is_none() {
            link.begin_check(now, &self.config);
            self.actions.push_back((neighbour, LinkAction::Probe));
        }
        if let Some(check) = &mut link.check {
            check.requested = true;
        }
        self.schedule(index);
    }

    /// A frame that will be answered has gone to `neighbour`, and serves as the first probe.
    pub fn expect_answer(&mut self, now: Time, neighbour: Addr) {
        if let Some(index) =
            self.index(neighbour).filter(|&index| self.links[index].check.is_none())
        {
            self.links[index].begin_check(now, &self.config);
            self.schedule(index);
        }
    }

    /// An ARP reply does not say which request it answers. After several, only a further reply
    /// tells that the first was slow rather than lost.
    pub fn probe_answered(&mut self, now: Time, neighbour: Addr) {
        let Some(index) = self.links.get_index_of(&neighbour) else { return };
        let link = &mut self.links[index];
        match (&link.check, link.late) {
            (Some(check), _) if check.probes == 1 => {
                let round_trip = now - check.began;
                self.answered(neighbour, round_trip, 0);
            }
            (Some(check), _) => {
                let unanswered = (check.probes - 1).min(MAX_LOSSES_COUNTED);
                link.late = Some((now - check.began, unanswered));
                self.conclude(index, unanswered);
            }
            (None, Some((took, unanswered))) => {
                link.late = (unanswered > 1).then_some((took, unanswered - 1));
                link.quality = (link.quality / (1.0 - QUALITY_GAIN)).min(1.0);
                self.measure(index, took);
            }
            (None, None) => {}
        }
    }

    pub fn answered(&mut self, neighbour: Addr, round_trip: Duration, losses: u32) {
        if let Some(index) = self.links.get_index_of(&neighbour) {
            self.measure(index, round_trip);
            self.conclude(index, losses.min(MAX_LOSSES_COUNTED));
        }
    }

    /// A control message was heard. Broadcasts come in bursts, which hold every answer up before
    /// any round trip has shown it.
    #[inline]
    pub fn channel_used(&mut self, now: Time) {
        let each = match self.round_trip {
            Duration::ZERO => MESSAGE_TIME,
            measured => measured.max(MESSAGE_TIME.min(4 * measured)),
        };
        let until = self.busy_until.max(now) + each;
        self.busy_until = until.min(now + MAX_ROUND_TRIP);
        self.crowded_until = now + CROWD_MEMORY;
    }

    /// Whether an answer may well take longer than the kernel waits for one.
    pub fn is_loaded(&self, now: Time, backlog: usize) -> bool {
        self.round_trip > SLOW_ROUND_TRIP || (now < self.crowded_until && backlog > 0)
    }

    pub fn declare_lost(&mut self, neighbour: Addr) {
        self.links.swap_remove(&neighbour);
        self.actions.push_back((neighbour, LinkAction::Report(LinkEvent::Lost)));
    }

    pub fn tick(&mut self, now: Time, backlog: usize) {
        if self.deadline.is_none_or(|deadline| deadline > now) {
            return;
        }
        let busy = self.busy_until - now;
        let crowded = now < self.crowded_until;
        // Later checks may only be waiting behind the retries to the first one's neighbour.
        let first = self.links.values().filter_map(|link| Some(link.check.as_ref()?.began)).min();
        let (config, actions) = (&self.config, &mut self.actions);
        self.links.retain(|&neighbour, link| {
            if link.due(config).is_none_or(|due| due > now) {
                return true;
            }
            let gap = link.gap(config);
            let (suspect_at, last_probe) =
                (link.probes_before_suspect(config), link.probes_before_lost());
            if let Some(check) = &mut link.check {
                // A queue alone proves nothing: retries to a dead neighbour make one too.
                let loaded =
                    crowded || !check.excused.is_zero() || link.round_trip > SLOW_ROUND_TRIP;
                let busy = if loaded && backlog > 0 { busy.max(gap) } else { busy };
                let excuse = busy.min(gap).min(config.link_patience - check.excused);
                let lost_at =
                    check.began + check.excused + config.link_timeout.max(gap * last_probe);
                // Counting probes too keeps a pause of our own from condemning every neighbour.
                if excuse.is_zero() && now >= lost_at && check.probes >= last_probe {
                    actions.push_back((neighbour, LinkAction::Report(LinkEvent::Lost)));
                    return false;
                }
                let ignored = excuse.is_zero() && check.probes >= suspect_at;
                let overdue = first == Some(check.began) && now >= check.began + gap * suspect_at;
                if (ignored || overdue) && !std::mem::replace(&mut check.suspect, true) {
                    actions.push_back((neighbour, LinkAction::Report(LinkEvent::Suspect)));
                }
                if !excuse.is_zero() {
                    check.excused += excuse;
                    check.due = now + excuse;
                    return true;
                }
                check.probes += 1;
                check.due = if now < lost_at { lost_at.min(now + gap) } else { now + gap };
            } else {
                link.begin_check(now, config);
            }
            actions.push_back((neighbour, LinkAction::Probe));
            true
        });
        self.deadline = self.links.values().filter_map(|link| link.due(config)).min();
    }

    fn measure(&mut self, index: usize, sample: Duration) {
        // One stall must not slow the watch down, but a channel that stays slow must.
        let smooth =
            |mean: Duration| (mean * 3 + sample.min(mean * 3 + millis(4)).min(MAX_ROUND_TRIP)) / 4;
        self.links[index].round_trip = smooth(self.links[index].round_trip);
        self.links[index].best_round_trip = self.links[index].best_round_trip.min(sample);
        self.round_trip = smooth(self.round_trip);
    }

    fn conclude(&mut self, index: usize, losses: u32) {
        let Some((&neighbour, link)) = self.links.get_index_mut(index) else { return };
        self.copies.forget(neighbour);
        if link.check.take().is_some_and(|check| check.suspect || check.requested) {
            self.actions.push_back((neighbour, LinkAction::Report(LinkEvent::Confirmed)));
        }
        (0..losses).for_each(|_| link.count(false));
        link.count(true);
        let recovered = link.quality > 0.98 && link.reported_quality < 0.95;
        if recovered || (link.quality - link.reported_quality).abs() >= QUALITY_STEP {
            link.reported_quality = link.quality;
            self.actions
                .push_back((neighbour, LinkAction::Report(LinkEvent::Quality(link.quality))));
        }
        self.schedule(index);
    }

    fn schedule(&mut self, index: usize) {
        if let Some(due) = self.links[index].due(&self.config) {
            self.deadline = Some(self.deadline.map_or(due, |deadline| deadline.min(due)));
        }
    }

    /// `None` if as many links as are allowed are being checked.
    fn index(&mut self, neighbour: Addr) -> Option<usize> {
        if let Some(index) = self.links.get_index_of(&neighbour) {
            return Some(index);
        }
        if self.links.len() >= MAX_LINKS {
            self.links.retain(|_, link| link.check.is_some());
        }
        let link = Link {
            check: None,
            last_check: None,
            used_until: Time::ZERO,
            round_trip: self.round_trip,
            best_round_trip: MAX_ROUND_TRIP,
            late: None,
            quality: 1.0,
            reported_quality: 1.0,
        };
        (self.links.len() < MAX_LINKS).then(|| self.links.insert_full(neighbour, link).0)
    }
}
