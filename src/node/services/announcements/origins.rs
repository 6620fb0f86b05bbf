//! What other nodes have announced, and how far away and how recently.

use std::cmp::Reverse;
use std::time::Duration;

use ipnet::IpNet;

use super::wire::{Announcement, Health, PathMetric};
use crate::node::services::flood::Stamp;
use crate::routing::{Addr, Map, RateLimit, Sequence, Time, earliest, millis, secs};

pub(super) const MAX_ORIGINS: usize = 1024;
/// The least time between two passes over the table.
const REVIEW_GAP: Duration = millis(100);

/// One node's offer of one prefix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Offer {
    pub prefix: IpNet,
    pub owner: Addr,
    pub hops: u8,
    pub metric: PathMetric,
    pub health: Health,
    /// 0 unless it is a default route.
    pub priority: u8,
    /// The owner has missed two announcements.
    pub silent: bool,
}

impl Offer {
    /// A lower grade is worth breaking connections for. Priority does not make up for a lossy path.
    pub fn grade(&self) -> (Health, Reverse<u8>) {
        (self.health, Reverse(if self.metric.lossy { 0 } else { self.priority }))
    }

    /// Whether packets may well fail to reach its owner.
    pub fn is_in_doubt(&self) -> bool {
        self.silent || self.metric.one_way
    }
}

#[derive(Default)]
pub(super) struct Origins {
    table: Map<Addr, Origin>,
    /// The earliest time at which an origin expires or becomes overdue. It may be too early, never
    /// too late.
    next_review: Option<Time>,
    changed: bool,
}

struct Origin {
    stamp: Stamp,
    prefixes: Vec<(IpNet, Health)>,
    priority: u8,
    distances: Distances,
    overdue_at: Time,
    expires_at: Time,
    silent: bool,
}

impl Origin {
    fn offers(&self, prefix: IpNet) -> bool {
        self.prefixes.iter().any(|&(own, health)| own == prefix && health != Health::Lost)
    }
}

/// Of the path by which one announcement came.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Distance {
    pub hops: u8,
    pub metric: PathMetric,
}

impl Distance {
    /// A small gain in cost is not worth flooding again.
    fn beats(self, other: Self) -> bool {
        let (own, theirs) = (self.metric.cost, other.metric.cost);
        if self.metric.one_way != other.metric.one_way {
            return other.metric.one_way;
        }
        own < theirs - theirs / 8 || (own <= theirs && self.hops < other.hops)
    }
}

/// Those of the last two announcements, since either may have missed the best path.
#[derive(Clone, Copy)]
pub(super) struct Distances {
    latest: Distance,
    earlier: Option<Distance>,
}

impl Distances {
    fn summary(self) -> (u8, PathMetric) {
        let (latest, earlier) = (self.latest, self.earlier.unwrap_or(self.latest));
        let metric = PathMetric {
            cost: latest.metric.cost.min(earlier.metric.cost),
            lossy: latest.metric.lossy && self.earlier.is_some_and(|path| path.metric.lossy),
            one_way: latest.metric.one_way,
            mtu: latest.metric.mtu.min(earlier.metric.mtu),
        };
        (latest.hops.min(earlier.hops), metric)
    }
}

impl Origins {
    /// Whether there is room for an origin. An unknown one is charged to `new_origins`.
    pub fn admits(&self, now: Time, origin: Addr, new_origins: &mut RateLimit) -> bool {
        self.table.contains_key(&origin)
            || (self.table.len() < MAX_ORIGINS && new_origins.allow(now))
    }

    /// `None` unless the announcement is a new one, or has come by a better way.
    pub fn distances_of(
        &self,
        stamp: Stamp,
        latest: Distance,
        is_unseen: bool,
    ) -> Option<Distances> {
        let earlier = match self.table.get(&stamp.origin) {
            Some(known) if known.stamp == stamp && latest.beats(known.distances.latest) => {
                known.distances.earlier
            }
            Some(known)
                if known.stamp.instance == stamp.instance
                    && !stamp.sequence.is_newer_than(known.stamp.sequence) =>
            {
                return None;
            }
            _ if !is_unseen => return None,
            Some(known) => Some(known.distances.latest),
            None => None,
        };
        Some(Distances { latest, earlier })
    }

    /// The origin's next announcement is due within `period`.
    pub fn record(
        &mut self,
        now: Time,
        item: &Announcement,
        distances: Distances,
        period: Duration,
    ) {
        let Announcement { stamp, priority, ref prefixes, .. } = *item;
        self.changed |= self.table.get(&stamp.origin).is_none_or(|known| {
            known.silent
                || (&known.prefixes, known.priority) != (&prefixes.0, priority)
                || known.distances.summary() != distances.summary()
        });
        let (overdue_at, expires_at) = (now + period * 9 / 4, now + period * 5 + secs(10));
        let prefixes = prefixes.0.clone();
        let origin =
            Origin { stamp, prefixes, priority, distances, overdue_at, expires_at, silent: false };
        self.table.insert(stamp.origin, origin);
        self.next_review = earliest([self.next_review, Some(overdue_at)]);
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.table.iter().flat_map(|(&owner, origin)| {
            let ((hops, metric), silent) = (origin.distances.summary(), origin.silent);
            origin.prefixes.iter().map(move |&(prefix, health)| {
                let priority = if prefix.prefix_len() == 0 { origin.priority } else { 0 };
                Offer { prefix, owner, hops, metric, health, priority, silent }
            })
        })
    }

    pub fn is_offered(&self, prefix: IpNet, owner: Addr) -> bool {
        self.table.get(&owner).is_some_and(|origin| origin.offers(prefix))
    }

    pub fn is_offered_by_another(&self, prefix: IpNet, owner: Addr) -> bool {
        self.table.iter().any(|(&other, origin)| other != owner && origin.offers(prefix))
    }

    /// Whether a copy of this announcement has come by a way that costs no more.
    pub fn has_as_cheap(&self, stamp: Stamp, cost: u16) -> bool {
        let known = self.table.get(&stamp.origin).filter(|known| known.stamp == stamp);
        known.map(|it| it.distances.latest.metric).is_some_and(|it| !it.one_way && it.cost <= cost)
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Whether nodes choose between `owner` and another for one of its `prefixes`, or may soon.
    pub fn has_rival(&self, owner: Addr, prefixes: &[(IpNet, Health)]) -> bool {
        let is_own = |offered: IpNet| prefixes.iter().any(|&(prefix, _)| prefix == offered);
        prefixes.iter().any(|(prefix, _)| prefix.prefix_len() == 0)
            || self.offers().any(|offer| offer.owner != owner && is_own(offer.prefix))
    }

    /// How many origins have a rival.
    pub fn rivals(&self) -> usize {
        let mut owners = Map::<IpNet, usize>::default();
        self.offers().for_each(|offer| *owners.entry(offer.prefix).or_default() += 1);
        let is_shared = |(prefix, _): &(IpNet, _)| prefix.prefix_len() == 0 || owners[prefix] > 1;
        self.table.values().filter(|origin| origin.prefixes.iter().any(is_shared)).count()
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_review
    }

    /// Marks the origins that are overdue, and forgets those that have expired.
    pub fn review(&mut self, now: Time) {
        if self.next_review.is_none_or(|due| now < due) {
            return;
        }
        self.table.retain(|_, origin| {
            self.changed |= origin.expires_at <= now
                || (origin.overdue_at <= now && !std::mem::replace(&mut origin.silent, true));
            origin.expires_at > now
        });
        let next = self.table.values().map(|origin| {
            if origin.overdue_at > now { origin.overdue_at } else { origin.expires_at }
        });
        self.next_review = next.min().map(|due| due.max(now + REVIEW_GAP));
    }
}
