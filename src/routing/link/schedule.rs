//! Which link is measured when. Probes take air from everyone, so a link is measured once it has come
//! to rest, and again only while the node has data to send.

use std::time::Duration;

use super::cost::UNIT;
use super::row::Link;
use super::series::Series;
use super::{Links, Medium, Neighbour};
use crate::routing::{Addr, Map, Rng, RouteInfo, Time, millis, secs};

/// How long a new radio link is watched before it is measured.
const NEW_LINK_REST: Duration = secs(2);
/// A link or a node that has moved counts as moving for this long. A measurement would not last.
const REST: Duration = secs(40);
/// A link is measured if it seems at most this much dearer than the best route to its neighbour.
const PROMISING: f32 = 1.6;
/// That route's cost is asked for again after this time.
const ROUTE_MEMORY: Duration = secs(10);
/// On one interface, idle links beyond so many keep their guess, which the others have corrected.
/// Among more neighbours than this a node measures fewer, so that all together send no more probes.
/// On a wire, where the links are alike, it then measures one.
const MOST_MEASURED: usize = 12;
/// The same where the signal is all that tells which links are promising.
const MOST_WITHOUT_ROUTES: usize = 4;
/// A link that loses more hellos than this is too poor to be worth measuring.
const MOST_LOSS: f32 = 0.4;
const REPEAT_AFTER: Duration = secs(120);
/// A link that is this much slower than its signal suggests is measured once more. The driver may not
/// yet have learnt the neighbour's fast rates from a beacon.
pub(super) const SURPRISE: f32 = 2.5;
/// After such a result, or if one of several links to a neighbour has not answered.
const RETRY_AFTER: Duration = secs(10);
/// How often to look for a link that has become fit to measure.
pub(super) const LOOK_AGAIN: Duration = secs(1);

/// Between rounds on a radio. Minstrel tries another rate at most every 20 ms.
pub(super) const LEAST_PAUSE: Duration = millis(28);
/// All who share a channel may be measuring at once. Together they take one part in so many of it:
/// the first in a small neighbourhood, and the second in a crowd.
const EAGER_SHARE: (u32, u32) = (3, 50);
/// The same for nodes that have data to send.
const BUSY_SHARE: u32 = 40;
/// An idle node measures a link only this soon after it has come to rest. On a slow or crowded
/// channel the rest keep their guess until there is data, which keeps an idle mesh quiet.
const EAGER_FOR: Duration = secs(28);
/// A node has data for this long after a packet.
const DATA_MEMORY: Duration = secs(5);

/// One link is measured at a time.
#[derive(Debug)]
pub(super) struct Schedule {
    pub due: Option<Time>,
    pub running: Option<Box<Series>>,
    /// The table is not searched again before then.
    pub paused_until: Time,
    /// The airtime of the present round so far.
    pub round: Duration,
    /// Keeps the rounds of two nodes from meeting again and again.
    jitter: Rng,
    /// Until this time the node itself is taken to move.
    moving_until: Time,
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
            moving_until: Time::ZERO,
            data_seen_at: None,
        }
    }

    pub fn is_moving(&self, now: Time) -> bool {
        now < self.moving_until
    }

    fn has_data(&self, now: Time) -> bool {
        self.data_seen_at.is_some_and(|at| now < at + DATA_MEMORY)
    }

    /// Plans the next round.
    pub fn round_ended(&mut self, now: Time, sharers: u32, least: Duration) {
        let eager = (sharers / 3).clamp(EAGER_SHARE.0, EAGER_SHARE.1);
        let share = if self.has_data(now) { BUSY_SHARE } else { eager };
        let pause = (std::mem::take(&mut self.round) * sharers * share).max(least);
        self.due = Some(now + self.jitter.jittered(pause));
    }

    /// Some link may need measuring.
    pub fn wake(&mut self, now: Time) {
        self.due.get_or_insert_with(|| now.max(self.paused_until) + self.jitter.up_to(LEAST_PAUSE));
    }
}

impl Links {
    /// One link that moves may be a passer-by's. If a sixth do, the node forgets all it has measured.
    pub(super) fn link_moved(&mut self, now: Time) {
        let radios = || self.table.values().map(|each| &each.link).filter(|link| link.is_radio());
        let is_recent = |at: Time| now < at + REST;
        let heard = radios().filter(|link| link.observed_at.is_some_and(is_recent)).count();
        let moved = radios().filter(|link| link.airtime.moved_at.is_some_and(is_recent)).count();
        if moved < (heard / 6).max(2) {
            return;
        }
        if std::mem::replace(&mut self.series.moving_until, now + REST) <= now {
            let links = self.table.values_mut().flat_map(Neighbour::links_mut);
            links.filter(|link| link.is_radio()).for_each(|link| link.airtime.forget());
            self.interfaces.forget_paces();
            self.next_sweep = now;
        }
    }

    /// Whether the link is to be measured now, whatever the others need.
    pub(super) fn needs_series(&self, now: Time, neighbour: &Neighbour, link: &Link) -> bool {
        let has_choice = !neighbour.spares.is_empty();
        if link.airtime.medium == Medium::Uniform || !(self.config.link_airtime || has_choice) {
            return false;
        }
        let has_data = self.series.has_data(now);
        let is_due = match link.probed_at {
            Some(at) if link.is_doubted || neighbour.needs_proof(link) => now >= at + RETRY_AFTER,
            Some(at) if link.airtime.is_measured() || !link.is_proven => {
                has_data && now >= at + REPEAT_AFTER
            }
            _ => true,
        };
        let has_room = || match has_data {
            true => {
                !(link.is_radio() && link.airtime.is_measured() && self.channel.is_congested(now))
            }
            false => now < self.rested_at(link) + EAGER_FOR,
        };
        is_due
            && (neighbour.needs_proof(link) || has_room())
            && self.is_fit(now, neighbour, link)
            && self.is_promising(now, neighbour)
    }

    /// Whether a series on the link can be expected to give a result that lasts.
    pub(super) fn is_fit(&self, now: Time, neighbour: &Neighbour, link: &Link) -> bool {
        let is_usable = link.is_alive()
            && now >= link.held_until
            && !neighbour.has_failed()
            && (self.settings.sensing.is_on_demand() || neighbour.cost().is_some());
        // One answer shows that a second radio can be used, even on the move.
        let needs_proof = neighbour.needs_proof(link);
        let is_poor = || {
            let is_known = self.interfaces.get(link.interface).pace.is_known();
            neighbour.state.loss() > MOST_LOSS
                || link.airtime.is_fading()
                || (neighbour.is_slow() && is_known && !link.airtime.is_measured())
        };
        // Without hellos nothing shows that a neighbour has left, so probes would hold up searches.
        let is_quiet = !self.settings.sensing.is_on_demand() || !self.series.has_data(now);
        is_usable
            && (!link.is_radio()
                || needs_proof
                || (is_quiet && now >= self.rested_at(link) && !is_poor()))
    }

    fn rested_at(&self, link: &Link) -> Time {
        let seen = link.airtime.first_seen + NEW_LINK_REST;
        // Until one link has shown the interface's pace, its costs do not compare with other nodes'.
        if !self.interfaces.get(link.interface).pace.is_known() {
            return seen;
        }
        seen.max(self.series.moving_until).max(link.airtime.moved_at.map_or(seen, |at| at + REST))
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
    pub(super) fn next_series(&self, now: Time) -> Option<Series> {
        let rows = || self.iter().flat_map(|(to, it)| it.links().map(move |link| (to, it, link)));
        let mut measured = Map::<u32, usize>::default();
        for (.., link) in rows().filter(|(.., link)| link.airtime.is_measured()) {
            *measured.entry(link.interface).or_default() += 1;
        }
        let is_wanted = |(_, neighbour, link): &(Addr, &Neighbour, &Link)| {
            let is_unranked = neighbour.route.is_none() && link.airtime.signal_dbm().is_some();
            let most = if is_unranked { MOST_WITHOUT_ROUTES } else { MOST_MEASURED };
            let most = match self.table.len() {
                ..=MOST_MEASURED => most,
                crowd if link.is_radio() => most.min(MOST_MEASURED.pow(2) / crowd),
                _ => 1,
            };
            let has_room = measured.get(&link.interface).is_none_or(|&it| it < most);
            let needs_proof = neighbour.needs_proof(link);
            (has_room
                || needs_proof
                || link.airtime.is_measured()
                || neighbour.prober.is_needed(now))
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
}
