//! One entry of the neighbour table, and its cost.

use std::time::Duration;

use super::metric::Metric;
use super::probe::Prober;
use super::state::State;
use super::{LinkInfo, Medium, Scale};
use crate::routing::{Addr, LinkEvent, NeighbourInfo, Time, millis};

/// A stepped ETX with hysteresis. Each level has the factor on the cost, the loss ratio at which a
/// link enters it, and the ratio below which it leaves. A true loss of 5% is five standard
/// deviations short of the second level.
const GRADES: [(u8, f32, f32); 3] = [(1, 0.0, 0.0), (3, 0.19, 0.10), (8, 0.55, 0.40)];
const LAST_RESORT: u8 = GRADES[2].0;
/// Above this airtime, which is about that at 6 Mb/s, a detour is worth looking for. Measured: with
/// twice this, AODV delivers 0.6 points less on 802.11g.
const SLOW: Duration = Duration::from_micros(2400);
/// A flooded request waits this many times its link's airtime, which must outweigh the jitter of a
/// hop. Measured: with twice this, AODV delivers 1.3 points less on 802.11g.
const REQUEST_DELAY_FACTOR: u32 = 16;
/// Keeps a search over slow links within its timeout. Measured: with half this, AODV delivers 2.3
/// points less on 802.11g.
const LONGEST_REQUEST_DELAY: Duration = millis(100);

#[derive(Debug, Default)]
pub(crate) struct Neighbour {
    pub(super) state: State,
    pub(super) prober: Prober,
    pub(super) metric: Metric,
    pub(super) observed_at: Option<Time>,
    pub(super) timed_at: Option<Time>,
    /// Until this time, it counts as sending us data.
    pub(super) upstream_until: Time,
    /// Whether its airtime counts, or only its loss.
    uses_airtime: bool,
    grade: usize,
    /// The cost before loss is counted in, and the airtime that gave it.
    base: Option<(u8, f32)>,
    /// What the protocol was last told: the cost, and whether the link is suspect.
    reported: Option<(u8, bool)>,
}

impl Neighbour {
    pub(super) fn new(prober: Prober, uses_airtime: bool) -> Self {
        Self { prober, uses_airtime, ..Self::default() }
    }

    /// `None` unless it is usable.
    pub fn cost(&self) -> Option<u8> {
        self.reported.map(|(cost, _)| cost)
    }

    pub fn is_suspect(&self) -> bool {
        self.reported.is_some_and(|(_, suspect)| suspect)
    }

    /// `None` if it has been silent for too long.
    pub fn heard_at(&self) -> Option<Time> {
        self.state.audible.then_some(self.state.heard_at)
    }

    /// Whether unicasts to it have failed, and none has got through since.
    pub fn has_failed(&self) -> bool {
        self.state.failed
    }

    pub fn lost_at(&self) -> Option<Time> {
        self.state.lost_at
    }

    pub fn confirmed_at(&self) -> Option<Time> {
        self.state.confirmed_at
    }

    /// Whether it is in hold-down, after breaking repeatedly.
    pub fn is_held_down(&self, now: Time) -> bool {
        now < self.state.held_until
    }

    pub fn is_one_way(&self, now: Time) -> bool {
        now < self.state.one_way_until
    }

    /// The two-way delivery ratio of unicasts: 1 / ETX.
    pub fn quality(&self) -> f32 {
        (1.0 - self.state.loss_unicast) * (1.0 - self.state.loss_unicast)
    }

    /// For a radio link that has been measured.
    pub fn airtime(&self) -> Option<Duration> {
        let (_, airtime) = self.base.filter(|_| self.metric.medium == Medium::Radio)?;
        self.metric.is_measured().then(|| Duration::from_micros(airtime as u64))
    }

    /// Its cost if it lost nothing.
    pub fn airtime_cost(&self) -> u8 {
        self.base.map_or(1, |(cost, _)| cost)
    }

    pub fn is_slow(&self) -> bool {
        self.airtime().is_some_and(|airtime| airtime > SLOW)
    }

    /// Whether another path may well be better than this one link.
    pub fn is_poor(&self, now: Time) -> bool {
        self.grade > 0 || self.is_held_down(now) || self.is_slow()
    }

    /// How long to delay a flooded request that came over this link. Nodes act on the first copy,
    /// which is then the one with the least airtime. No field on the wire is needed.
    pub fn request_delay(&self) -> Duration {
        (self.airtime().unwrap_or_default() * REQUEST_DELAY_FACTOR).min(LONGEST_REQUEST_DELAY)
    }

    /// Whether routes avoid it for its unicast loss, so that no data will show when it recovers.
    pub(super) fn is_avoided(&self) -> bool {
        self.grade > 0 && self.state.loss_unicast >= GRADES[1].2
    }

    /// Recomputes the cost, and returns the events that tell the protocol of any change.
    pub(super) fn link_events(&mut self, now: Time, scale: Scale) -> [Option<LinkEvent>; 2] {
        let cost = self.assess(now, scale);
        let (usable, suspect) = (self.state.is_usable(), self.state.suspect);
        let suspicion = if suspect { LinkEvent::Suspect } else { LinkEvent::Confirmed };
        match (std::mem::replace(&mut self.reported, usable.then_some((cost, suspect))), usable) {
            (None, false) => [None, None],
            (None, true) => [Some(LinkEvent::Up), suspect.then_some(suspicion)],
            (Some(_), false) => [Some(LinkEvent::Lost), None],
            (Some((old_cost, was_suspect)), true) => [
                (cost != old_cost).then_some(LinkEvent::Cost(cost)),
                (suspect != was_suspect).then_some(suspicion),
            ],
        }
    }

    fn assess(&mut self, now: Time, scale: Scale) -> u8 {
        self.metric.allow_for_missed(self.state.recent_loss(now));
        let airtime = self.metric.airtime(self.state.loss()).filter(|_| self.uses_airtime);
        let present = self.base.map(|(cost, _)| cost);
        self.base = airtime.map(|airtime| (scale.cost(airtime, present), airtime));
        // A radio retries unicasts but not hellos, whose loss is mostly collisions.
        let on_radio = self.base.is_some() && self.metric.medium == Medium::Radio;
        let loss = if on_radio { self.state.loss_unicast } else { self.state.loss() };
        while GRADES.get(self.grade + 1).is_some_and(|&(_, sink, _)| loss >= sink) {
            self.grade += 1;
        }
        while loss < GRADES[self.grade].2 {
            self.grade -= 1;
        }
        self.graded_cost(now, scale)
    }

    pub(super) fn loss_factor(&self, now: Time) -> u8 {
        if self.is_held_down(now) { LAST_RESORT } else { GRADES[self.grade].0 }
    }

    pub(super) fn graded_cost(&self, now: Time, scale: Scale) -> u8 {
        let cost = self.airtime_cost().saturating_mul(self.loss_factor(now));
        cost.saturating_add(scale.transit_penalty).min(scale.most())
    }

    pub(super) fn describe(&self, now: Time, address: Addr, graded: bool) -> LinkInfo {
        let info = NeighbourInfo {
            state: self.state.name(now).into(),
            quality: graded.then(|| 1.0 - self.state.loss()),
            cost: self.cost().filter(|_| graded).map(f32::from),
            ..NeighbourInfo::new(address, now - self.state.heard_at)
        };
        LinkInfo {
            info,
            signal_dbm: self.metric.signal_dbm().map(|signal| libm::roundf(signal * 10.0) / 10.0),
            rate_mbit_s: self.metric.rate_mbit_s(),
            airtime_us: self.metric.airtime(self.state.loss()).map(|time| libm::ceilf(time) as u32),
        }
    }
}
