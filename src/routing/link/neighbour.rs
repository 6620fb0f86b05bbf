//! One entry of the neighbour table, and its cost.

use std::time::Duration;

use super::interfaces::Interfaces;
use super::probe::Prober;
use super::row::Link;
use super::state::State;
use super::{LinkInfo, Relaying, Scale, multiply, units};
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
    /// The link in use, and those on other interfaces.
    pub(super) link: Link,
    pub(super) spares: Vec<Link>,
    /// The interface on which its last unicast came.
    pub(super) sends_on: u32,
    /// Until this time, it counts as sending us data.
    pub(super) upstream_until: Time,
    /// What the protocol's best route to it costs, in microseconds, and when that was asked.
    pub(super) route: Option<(f32, Time)>,
    /// Whether its airtime counts, or only its loss.
    uses_airtime: bool,
    grade: usize,
    /// The cost of its best link, before loss is counted in.
    base: Option<u8>,
    /// See [`Neighbour::airtime`].
    airtime: Option<Duration>,
    /// What the protocol was last told: the cost, and whether the link is suspect.
    reported: Option<(u8, bool)>,
}

impl Neighbour {
    pub(super) fn new(prober: Prober, uses_airtime: bool) -> Self {
        Self { prober, uses_airtime, ..Self::default() }
    }

    /// Forgets all but what has been measured.
    pub(super) fn keep_only_links(&mut self, rtt: Duration) {
        let old = std::mem::replace(self, Self::new(Prober::new(rtt), self.uses_airtime));
        (self.link, self.spares, self.state.broadcasts) =
            (old.link, old.spares, old.state.broadcasts);
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Link> {
        std::iter::once(&self.link).chain(&self.spares)
    }

    pub(super) fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        std::iter::once(&mut self.link).chain(&mut self.spares)
    }

    /// Whether `link` is one of several, and has yet to answer the probes that let it be chosen.
    pub(super) fn needs_proof(&self, link: &Link) -> bool {
        !self.spares.is_empty() && !link.is_proven
    }

    pub(super) fn link_on(&self, interface: u32) -> Option<&Link> {
        self.links().find(|link| link.is_on(interface))
    }

    pub(super) fn link_mut(&mut self, interface: u32) -> Option<&mut Link> {
        self.links_mut().find(|link| link.is_on(interface))
    }

    /// `None` unless it is usable.
    pub fn cost(&self) -> Option<u8> {
        self.reported.map(|(cost, _)| cost)
    }

    /// Whether it is usable and loses next to nothing.
    pub fn is_sound(&self) -> bool {
        self.cost().is_some() && self.state.loss().max(self.state.loss_unicast) < GRADES[1].2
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

    /// What its airtime would be if the interface had the pace of 802.11g, so that one limit serves
    /// every radio. `None` if nothing tells it from other links.
    pub fn airtime(&self) -> Option<Duration> {
        self.airtime
    }

    /// Its cost if it lost nothing.
    pub fn airtime_cost(&self) -> u8 {
        self.base.unwrap_or(1)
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

    /// The events that tell the protocol of any change.
    pub(super) fn link_events(&mut self, now: Time, relaying: Relaying) -> [Option<LinkEvent>; 2] {
        let cost = self.graded_cost(now, relaying);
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

    /// Recomputes the cost.
    pub(super) fn assess(&mut self, now: Time, scale: Scale, interfaces: &Interfaces) {
        if self.uses_airtime {
            let (missed, loss) = (self.state.recent_loss(now), self.state.loss());
            self.links_mut().for_each(|link| link.airtime.allow_for_missed(missed));
            let spares = self.spares.iter().filter(|link| link.is_alive() && link.is_proven);
            let best = (spares.chain([&self.link]))
                .filter_map(|link| Some((link, interfaces.airtime(link, loss)?)))
                .min_by(|a, b| (a.1 * a.0.airtime.share()).total_cmp(&(b.1 * b.0.airtime.share())));
            self.base = best.map(|(link, time)| scale.cost(time * link.airtime.share(), self.base));
            self.airtime =
                best.filter(|(link, _)| link.airtime.is_distinct()).map(|(link, time)| {
                    Duration::from_micros((time / interfaces.usual_pace(link)) as u64)
                });
        }
        let loss = self.data_loss();
        while GRADES.get(self.grade + 1).is_some_and(|&(_, sink, _)| loss >= sink) {
            self.grade += 1;
        }
        while loss < GRADES[self.grade].2 {
            self.grade -= 1;
        }
    }

    /// A radio retries unicasts but not hellos, whose loss is mostly collisions.
    fn data_loss(&self) -> f32 {
        let on_radio = self.base.is_some() && self.link.is_radio();
        if on_radio { self.state.loss_unicast } else { self.state.loss() }
    }

    pub(super) fn loss_factor(&self, now: Time) -> u8 {
        if self.is_held_down(now) { LAST_RESORT } else { GRADES[self.grade].0 }
    }

    pub(super) fn graded_cost(&self, now: Time, relaying: Relaying) -> u8 {
        multiply(self.airtime_cost(), u32::from(self.loss_factor(now)) * relaying.penalty())
    }

    pub(super) fn describe(
        &self,
        now: Time,
        address: Addr,
        graded: bool,
        interfaces: &Interfaces,
    ) -> LinkInfo {
        let info = NeighbourInfo {
            state: self.state.name(now).into(),
            quality: graded.then(|| 1.0 - self.state.loss()),
            cost: self.cost().filter(|_| graded).map(|cost| units(cost) as f32),
            ..NeighbourInfo::new(address, now - self.state.heard_at)
        };
        let tenths = |value: f32| libm::roundf(value * 10.0) / 10.0;
        let airtime = interfaces.airtime(&self.link, self.state.loss());
        LinkInfo {
            info,
            signal_dbm: self.link.airtime.signal_dbm().map(tenths),
            rate_mbit_s: self.link.airtime.rate_mbit_s.map(tenths),
            airtime_us: airtime.map(|time| libm::ceilf(time) as u32),
            loss: graded.then(|| libm::roundf(1e3 * self.data_loss()) / 1e3),
        }
    }
}
