//! Announcements of prefixes. They are flooded apart from the routing protocol.

mod origins;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use ipnet::IpNet;
pub(crate) use origins::Offer;
use origins::{Distance, Origins};
use wire::{Announcement, Prefixes};
pub(crate) use wire::{Health, MAX_PREFIXES, PathMetric};

use super::flood::{Flood, least_period};
use crate::routing::relays::Relays;
use crate::routing::wire::{WireId, unpack};
use crate::routing::{Addr, Map, RateLimit, Rejection, Rng, Time, earliest, millis, secs};

/// Between announcements of a prefix that another node could take over. Two missed ones then show a
/// failure within 5 s. It is longer where many nodes announce.
const PERIOD: Duration = secs(2);
/// The same for a node's own further addresses, which no other node can take over.
const SLOW_PERIOD: Duration = secs(10);
const MAX_HOPS: u8 = 128;
const MAX_NEIGHBOURS: usize = 1024;
/// A change is repeated after this long, then after twice as long, and so on.
const FIRST_REPEAT: Duration = secs(1);
/// By the time of this repeat, a withdrawn prefix has expired everywhere.
const LAST_REPEAT: Duration = secs(32);
/// What every IPv4 host can take (RFC 791).
pub(crate) const LEAST_MTU: u16 = 576;

/// What this node announces.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct OwnPrefixes {
    pub prefixes: Vec<(IpNet, Health)>,
    /// For prefixes whose loss others should notice within seconds.
    pub urgent: bool,
    pub priority: u8,
    pub mtu: u16,
}

pub(crate) struct Announcements {
    pub(super) flood: Flood,
    announced: OwnPrefixes,
    /// The wait before the next repeat of the last change.
    repeat: Duration,
    next_announcement: Option<Time>,
    last_announcement: Time,
    origins: Origins,
    /// Limits how many unknown origins each neighbour may add.
    new_origins: Map<Addr, RateLimit>,
}

impl Announcements {
    pub fn new(address: Addr, rng: Rng) -> Self {
        Self {
            flood: Flood::new(WireId::Announcements, address, rng),
            announced: OwnPrefixes::default(),
            repeat: FIRST_REPEAT,
            next_announcement: None,
            last_announcement: Time::ZERO,
            origins: Origins::default(),
            new_origins: Map::default(),
        }
    }

    pub fn announce(&mut self, now: Time, mut new: OwnPrefixes) {
        new.prefixes.truncate(MAX_PREFIXES);
        if self.announced != new && !(new.prefixes.is_empty() && self.announced.prefixes.is_empty())
        {
            (self.next_announcement, self.repeat) = (Some(now), FIRST_REPEAT);
        }
        self.announced = new;
    }

    /// Another node thinks that this one offers a prefix which it does not.
    pub fn correct(&mut self, now: Time) {
        self.next_announcement = earliest([self.next_announcement, Some(now + FIRST_REPEAT)]);
    }

    /// There may be a node that has heard none yet.
    pub fn announce_soon(&mut self, now: Time) {
        let spacing = least_period(self.origins.len()) / 4;
        let soon = (now + millis(500)).max(self.last_announcement + spacing);
        self.next_announcement =
            self.next_announcement.map(|due| due.min(soon + self.flood.rng.up_to(spacing / 2)));
    }

    /// Many LANs do not slow the few gateways down, whose loss has to be noticed.
    fn period(&self) -> Duration {
        let has_rival = self.origins.has_rival(self.flood.own.origin, &self.announced.prefixes);
        let others = if has_rival { self.origins.rivals() } else { self.origins.len() };
        let shortest = if self.announced.urgent { PERIOD } else { SLOW_PERIOD };
        secs(least_period(1 + others).max(shortest).as_secs())
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.origins.offers()
    }

    pub fn is_offered(&self, prefix: IpNet, owner: Addr) -> bool {
        self.origins.is_offered(prefix, owner)
    }

    pub fn has_gateway(&self) -> bool {
        self.origins.is_offered_by_another(IpNet::default(), self.flood.own.origin)
    }

    /// Whether the offers have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        self.origins.take_changed()
    }

    /// `link` is the link to the neighbour `from`. `heard` is told each origin that has news.
    /// `hears_us` is asked about that neighbour where a choice of owner may depend on it.
    pub fn receive(
        &mut self,
        now: Time,
        from: Addr,
        link: PathMetric,
        body: &[u8],
        mut heard: impl FnMut(Addr),
        mut hears_us: impl FnMut() -> bool,
    ) -> Result<(), Rejection> {
        if self.new_origins.len() >= MAX_NEIGHBOURS && !self.new_origins.contains_key(&from) {
            self.new_origins
                .swap_remove_index(self.flood.rng.below(MAX_NEIGHBOURS as u64) as usize);
        }
        let limit = self.new_origins.entry(from).or_insert(RateLimit::new(millis(200), 256));
        let mut outcome = Ok(());
        for mut item in unpack::<Announcement>(body)? {
            let Announcement { stamp, metric: before, .. } = item;
            if stamp.origin == self.flood.own.origin || !stamp.origin.is_host() {
                continue;
            } else if !self.origins.admits(now, stamp.origin, limit) {
                outcome = Err(Rejection::TableFull);
                continue;
            }
            item.hops = item.hops.saturating_add(1);
            let cost = before.cost.saturating_add(link.cost);
            let is_contested = |&(prefix, _): &(IpNet, _)| {
                self.announced.prefixes.iter().any(|own| own.0 == prefix)
                    || self.origins.is_offered_by_another(prefix, stamp.origin)
            };
            let needs_proof = link.one_way && item.prefixes.0.iter().any(is_contested);
            item.metric = PathMetric {
                cost,
                one_way: before.one_way
                    || (needs_proof && (self.origins.has_as_cheap(stamp, cost) || !hears_us())),
                lossy: before.lossy || link.lossy,
                mtu: before.mtu.min(link.mtu).max(LEAST_MTU),
            };
            let latest = Distance { hops: item.hops, metric: item.metric };
            let is_new = self.flood.heard(now, from, stamp);
            let Some(distances) = self.origins.distances_of(stamp, latest, is_new) else {
                continue;
            };
            let period = secs(item.period_s.max(1).into());
            self.origins.record(now, &item, distances, period);
            heard(stamp.origin);
            // A cheaper way is worth a second flood only if someone's choice may depend on it.
            let is_news = is_new
                || self.flood.is_waiting(stamp)
                || self.origins.has_rival(stamp.origin, &item.prefixes.0);
            if is_news && item.hops < MAX_HOPS {
                self.flood.relay(now, from, stamp, &item);
            }
        }
        outcome
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_announcement, self.origins.deadline(), self.flood.deadline()])
    }

    pub fn tick(&mut self, now: Time) {
        if self.next_announcement.take_if(|due| *due <= now).is_some() {
            let own = self.own_announcement();
            self.flood.originate(now, &own);
            self.last_announcement = now;
            let (repeat, period) =
                (Some(self.repeat).filter(|&it| it <= LAST_REPEAT), self.period());
            let wait = match self.announced.prefixes.is_empty() {
                true => repeat,
                false => Some(repeat.unwrap_or(period).min(period)),
            };
            self.next_announcement = wait.map(|wait| now + self.flood.rng.jittered(wait));
            self.repeat = (2 * self.repeat).min(2 * LAST_REPEAT);
        }
        self.origins.review(now);
    }

    /// The datagram that withdraws our prefixes, if there are any.
    pub fn farewell(&mut self, now: Time, relays: &mut Relays) -> Option<Vec<u8>> {
        let had_any = !std::mem::take(&mut self.announced.prefixes).is_empty();
        let withdrawal = had_any.then(|| self.own_announcement())?;
        Some(self.flood.last_datagram(now, relays, &withdrawal))
    }

    fn own_announcement(&mut self) -> Announcement {
        let OwnPrefixes { prefixes, priority, mtu, .. } = self.announced.clone();
        Announcement {
            stamp: self.flood.next_stamp(),
            hops: 0,
            metric: PathMetric { cost: 0, lossy: false, one_way: false, mtu },
            period_s: self.period().as_secs() as u8,
            priority,
            prefixes: Prefixes(prefixes),
        }
    }
}
