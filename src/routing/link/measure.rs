//! Which link is measured when. Probes take air from everyone, so a link is measured once it has come
//! to rest, and again only while the node has data to send.

use std::time::Duration;

use super::airtime::{OVERHEAD, PACKET_BITS};
use super::cost::{LONGEST_AIRTIME, UNIT};
use super::row::Link;
use super::series::{Finding, Series};
use super::{Action, Links, Medium, Neighbour};
use crate::routing::{Addr, Map, Rng, RouteInfo, Time, TokenBucket, millis, secs};

/// How long a radio link must have been at rest, where no link has lately moved.
const LEAST_REST: Duration = secs(2);
/// Each link that moves adds a quarter of this to that time, for this long.
const UNREST: Duration = secs(40);
const MOST_UNREST: Duration = secs(240);
/// A link is measured if it seems at most this much dearer than the best route to its neighbour.
const PROMISING: f32 = 1.6;
/// That route's cost is asked for again after this time.
const ROUTE_MEMORY: Duration = secs(10);
/// On one interface, idle links beyond so many keep their guess, which the others have corrected.
const MOST_MEASURED: usize = 12;
/// The same where the signal is all that tells which links are promising.
const MOST_WITHOUT_ROUTES: usize = 4;
/// A link that loses more hellos than this is too poor to be worth measuring.
const MOST_LOSS: f32 = 0.4;
const REPEAT_AFTER: Duration = secs(120);
/// A link that is this much slower than its signal suggests is measured once more. The driver may not
/// yet have learnt the neighbour's fast rates from a beacon.
const SURPRISE: f32 = 2.5;
/// After such a result, or if one of several links to a neighbour has not answered.
const RETRY_AFTER: Duration = secs(10);
/// How often to look for a link that has become fit to measure.
const LOOK_AGAIN: Duration = secs(1);

/// Between rounds on a radio. Minstrel tries another rate at most every 20 ms.
const LEAST_PAUSE: Duration = millis(28);
/// All who share a channel may be measuring at once. Together they take one part in so many of it:
/// the first in a small neighbourhood, and the second in a crowd.
const EAGER_SHARE: (u32, u32) = (3, 10);
/// The same for nodes that have data to send.
const BUSY_SHARE: u32 = 40;
/// An idle node measures a radio link only this soon after it has come to rest. On a slow or crowded
/// channel the rest keep their guess until there is data, which keeps an idle mesh quiet.
const EAGER_FOR: Duration = secs(28);
/// A node has data for this long after a packet.
const DATA_MEMORY: Duration = secs(5);

/// One link is measured at a time.
#[derive(Debug)]
pub(super) struct Schedule {
    pub due: Option<Time>,
    running: Option<Box<Series>>,
    /// The table is not searched again before then.
    paused_until: Time,
    /// The airtime of the present round so far.
    round: Duration,
    /// Keeps the rounds of two nodes from meeting again and again.
    jitter: Rng,
    unrest: TokenBucket,
    /// When data last went to any neighbour, or a search for a route showed that others have some.
    pub data_seen_at: Option<Time>,
}

impl Schedule {
    pub fn new(me: Addr) -> Self {
        Self {
            due: None,
            running: None,
            paused_until: Time::ZERO,
            round: Duration::ZERO,
            jitter: Rng::new(me.0.into()),
            unrest: TokenBucket::default(),
            data_seen_at: None,
        }
    }

    fn has_data(&self, now: Time) -> bool {
        self.data_seen_at.is_some_and(|at| now < at + DATA_MEMORY)
    }

    /// Plans the next round.
    fn round_ended(&mut self, now: Time, sharers: u32, least: Duration) {
        let eager = (sharers / 3).clamp(EAGER_SHARE.0, EAGER_SHARE.1);
        let share = if self.has_data(now) { BUSY_SHARE } else { eager };
        let pause = (std::mem::take(&mut self.round) * sharers * share).max(least);
        self.due = Some(now + self.jitter.jittered(pause));
    }

    /// Some link may need measuring.
    pub fn wake(&mut self, now: Time) {
        self.due.get_or_insert_with(|| now.max(self.paused_until) + self.jitter.up_to(LEAST_PAUSE));
    }

    pub fn link_moved(&mut self, now: Time) {
        self.unrest.spend(now, UNREST);
        self.unrest.cap(now, MOST_UNREST);
    }
}

impl Links {
    /// Whether the link is to be measured now, whatever the others need.
    pub(super) fn needs_series(&self, now: Time, neighbour: &Neighbour, link: &Link) -> bool {
        let has_choice = !neighbour.spares.is_empty();
        if link.airtime.medium == Medium::Uniform || !(self.config.link_airtime || has_choice) {
            return false;
        }
        let has_data = self.series.has_data(now);
        let is_due = match link.probed_at {
            Some(at) if link.is_doubted => now >= at + RETRY_AFTER,
            Some(at) if !link.is_proven => {
                now >= at + if has_choice { RETRY_AFTER } else { REPEAT_AFTER }
            }
            Some(at) if link.airtime.is_measured() => has_data && now >= at + REPEAT_AFTER,
            _ => true,
        };
        let rest = LEAST_REST + self.series.unrest.wait(now, Duration::ZERO) / 4;
        let is_back = has_choice && link.probed_at.is_none() && link.airtime.is_measured();
        // Until one link has shown the interface's pace, its costs do not compare with other nodes'.
        let rest =
            if self.interfaces.get(link.interface).pace.is_known() { rest } else { LEAST_REST };
        let rested_at = link.airtime.at_rest_since + rest;
        let is_timely = now >= rested_at && (has_data || now < rested_at + EAGER_FOR);
        is_due
            && (!link.is_radio() || is_back || is_timely)
            && self.is_promising(now, neighbour)
            && link.is_alive()
            && now >= link.held_until
            && !neighbour.has_failed()
            && (self.settings.sensing.is_on_demand() || neighbour.cost().is_some())
            && !(link.is_radio() && neighbour.state.loss() > MOST_LOSS)
    }

    fn is_promising(&self, now: Time, neighbour: &Neighbour) -> bool {
        let Some((route, _)) = neighbour.route.filter(|&(_, at)| now < at + ROUTE_MEMORY) else {
            return true;
        };
        neighbour.links().any(|link| {
            let airtime = self.interfaces.airtime(link, neighbour.state.loss());
            link.airtime.signal_dbm().is_none() || airtime <= Some(PROMISING * route)
        })
    }

    /// Whether to call [`Links::set_routes`] before the next tick.
    #[inline]
    pub(in crate::routing) fn wants_routes(&self, now: Time) -> bool {
        self.deadline.is_some_and(|due| due <= now)
            && self.series.due.is_some_and(|due| due <= now)
            && self.series.running.is_none()
            && self.settings.sensing.has_hellos()
    }

    pub(in crate::routing) fn set_routes(&mut self, now: Time, routes: &[RouteInfo]) {
        for route in routes.iter().filter(|route| route.active) {
            if let Some(neighbour) = self.table.get_mut(&route.destination) {
                neighbour.route = route.cost.map(|cost| (cost * UNIT, now));
            }
        }
    }

    /// Links in use come first, then those never probed, and among them those that seem quickest.
    fn next_series(&self, now: Time) -> Option<Series> {
        let rows = || self.iter().flat_map(|(to, it)| it.links().map(move |link| (to, it, link)));
        let mut measured = Map::<u32, usize>::default();
        for (.., link) in rows().filter(|(.., link)| link.airtime.is_measured()) {
            *measured.entry(link.interface).or_default() += 1;
        }
        let is_wanted = |(_, neighbour, link): &(Addr, &Neighbour, &Link)| {
            let is_unranked = neighbour.route.is_none() && link.airtime.signal_dbm().is_some();
            let most = if is_unranked { MOST_WITHOUT_ROUTES } else { MOST_MEASURED };
            let has_room = measured.get(&link.interface).is_none_or(|&it| it < most);
            let has_choice = !neighbour.spares.is_empty() && !link.is_radio();
            (has_room
                || has_choice
                || link.airtime.is_measured()
                || neighbour.prober.is_needed(now))
                && !(link.is_radio()
                    && self.channel.is_congested(now)
                    && link.airtime.is_measured())
                && self.needs_series(now, neighbour, link)
        };
        let order = |(_, neighbour, link): &(Addr, &Neighbour, &Link)| {
            let airtime = self.interfaces.airtime(link, neighbour.state.loss()).unwrap_or(0.0);
            let guess = airtime / if link.is_doubted { SURPRISE } else { 1.0 };
            (
                !neighbour.prober.is_needed(now),
                link.probed_at.filter(|_| !link.is_doubted),
                guess as u32,
            )
        };
        let (address, neighbour, link) = rows().filter(is_wanted).min_by_key(order)?;
        Some(Series::new(address, link.interface, link.is_radio(), neighbour.prober.is_needed(now)))
    }

    pub(super) fn continue_series(&mut self, now: Time) {
        let running = self.series.running.take();
        let Some(mut series) = running.or_else(|| self.next_series(now).map(Box::new)) else {
            (self.series.due, self.series.paused_until) = (None, now + LOOK_AGAIN);
            return;
        };
        self.series.due = Some(now);
        let Some((index, _, neighbour)) = self.table.get_full(&series.neighbour) else { return };
        let Some(link) = neighbour.link_on(series.interface) else { return };
        let guess = link.airtime.signal_dbm().and(self.interfaces.airtime(link, 0.0));
        let stretch = self.interfaces.get(series.interface).stretch();
        series.time_out();
        match series.finding(link.airtime.mtu, guess.map(|guess| guess / stretch)) {
            Some(finding) => self.conclude(now, index, &series, finding),
            None => {
                self.series.running = Some(series);
                self.send_in_series(now, false);
            }
        }
    }

    fn send_in_series(&mut self, now: Time, is_train: bool) {
        let Some(series) = &mut self.series.running else { return };
        let (probe, lost_at) = series.send(now, is_train);
        if is_train && series.is_radio && self.config.link_station_data {
            self.actions.push_back(Action::Observe(probe.neighbour, probe.interface));
        }
        self.actions.push_back(Action::Measure(probe));
        self.series.due = Some(lost_at);
    }

    /// Says whether the series was waiting for this answer.
    pub(super) fn series_answered(&mut self, now: Time, index: usize, interface: u32) -> bool {
        let (&address, neighbour) = self.table.get_index_mut(index).expect("a row's index");
        let (Some(series), Some(link)) = (&mut self.series.running, neighbour.link_mut(interface))
        else {
            return false;
        };
        let is_ours = (series.neighbour, series.interface) == (address, link.interface);
        let answer = is_ours.then(|| series.answered(now, link.airtime.reading)).flatten();
        let Some((on_air, train_follows)) = answer else { return false };
        link.delivery.count(true);
        // A wire is not proven until its full frames have been tried, which takes only a moment.
        link.is_proven |= link.is_radio();
        self.series.round += on_air;
        if train_follows {
            self.send_in_series(now, true);
        } else if link.is_radio() {
            let sharers = self.table.values().filter(|it| it.link_on(interface).is_some()).count();
            self.series.round_ended(now, sharers as u32 + 1, LEAST_PAUSE);
        } else {
            // A pause would let a shaper's bucket fill again.
            self.series.due = Some(now);
        }
        self.plan();
        true
    }

    fn conclude(&mut self, now: Time, index: usize, series: &Series, finding: Finding) {
        if !series.is_radio {
            let sharers = self.table.values().filter(|it| it.link_on(series.interface).is_some());
            self.series.round_ended(now, sharers.count() as u32 + 1, Duration::ZERO);
            // A slow wire is no reason to leave the other interfaces unmeasured.
            self.series.due = self.series.due.min(Some(now + LOOK_AGAIN));
        }
        let interface = self.interfaces.get_mut(series.interface);
        let Some(link) = self.table[index].link_mut(series.interface) else { return };
        let is_first = !link.airtime.is_measured() && link.airtime.signal_dbm().is_some();
        link.is_doubted = false;
        (link.probed_at, link.is_proven) = (Some(now), !matches!(finding, Finding::NoAnswer));
        match finding {
            Finding::NoAnswer => {}
            Finding::DropsFullFrames => _ = link.airtime.set_measured(LONGEST_AIRTIME),
            Finding::Quick => {
                link.airtime.set_measured(0.0);
                interface.pace = Default::default();
            }
            Finding::Airtime { timed, claimed } => {
                if let Some(claimed) = claimed {
                    interface.check_driver(timed, claimed, series.round_trip());
                }
                // A train's second frame has an overhead of its own, which a stream's need not have.
                let shared = if series.is_radio { OVERHEAD / 3.0 } else { 0.0 };
                let by_trains = (timed - shared).max(OVERHEAD / 2.0);
                let airtime = claimed.map_or(by_trains, |it| it * interface.stretch());
                let pace = link.airtime.set_measured(airtime);
                link.is_doubted = is_first && pace > SURPRISE * interface.pace.factor;
                interface.pace.learn(pace);
                link.airtime.rate_mbit_s = Some(PACKET_BITS / airtime);
            }
        }
        if let Some(rtt) = series.round_trip()
            && self.table[index].link.interface == series.interface
        {
            self.with_prober(now, index, |prober, env| prober.measure(env, rtt));
        }
        // The pace has changed what the other links are taken to cost.
        self.next_sweep = now;
    }
}
