//! What other nodes have announced, and how far away and how recently.

use std::time::Duration;

use ipnet::IpNet;

use super::wire::Stamp;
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
    /// The owner has fallen silent, or could not be reached.
    pub doubted: bool,
}

#[derive(Default)]
pub(super) struct Origins {
    table: Map<Addr, Origin>,
    /// No later than when any origin expires or becomes overdue.
    next_review: Option<Time>,
    changed: bool,
}

struct Origin {
    stamp: Stamp,
    prefixes: Vec<IpNet>,
    distance: Distance,
    overdue_at: Time,
    expires_at: Time,
    doubted: bool,
}

/// By the latest flood and the one before, since either may have missed the shortest way.
#[derive(Clone, Copy)]
pub(super) struct Distance {
    latest: u8,
    earlier: u8,
}

impl Distance {
    fn hops(self) -> u8 {
        self.latest.min(self.earlier)
    }
}

impl Origins {
    /// An origin that is not known yet uses up some of the `newcomers` allowance.
    pub fn admits(&self, now: Time, origin: Addr, newcomers: &mut RateLimit) -> bool {
        self.table.contains_key(&origin) || (self.table.len() < MAX_ORIGINS && newcomers.allow(now))
    }

    /// `None` unless the announcement is a new one, or has come by a shorter way.
    pub fn weigh(&self, stamp: Stamp, hops: u8, is_unseen: bool) -> Option<Distance> {
        let earlier = match self.table.get(&stamp.origin) {
            Some(known) if known.stamp == stamp && hops < known.distance.latest => {
                known.distance.earlier
            }
            Some(known)
                if known.stamp.instance == stamp.instance
                    && !stamp.sequence.is_newer_than(known.stamp.sequence) =>
            {
                return None;
            }
            _ if !is_unseen => return None,
            Some(known) => known.distance.latest,
            None => hops,
        };
        Some(Distance { latest: hops, earlier })
    }

    /// The origin's next announcement is due within `period`.
    pub fn record(
        &mut self,
        now: Time,
        stamp: Stamp,
        distance: Distance,
        period: Duration,
        prefixes: &[IpNet],
    ) {
        self.changed |= self.table.get(&stamp.origin).is_none_or(|known| {
            known.doubted || known.prefixes != prefixes || known.distance.hops() != distance.hops()
        });
        let (overdue_at, expires_at) = (now + period * 9 / 4, now + period * 5 + secs(10));
        let prefixes = prefixes.to_vec();
        let origin = Origin { stamp, prefixes, distance, overdue_at, expires_at, doubted: false };
        self.table.insert(stamp.origin, origin);
        self.next_review = earliest([self.next_review, Some(overdue_at)]);
    }

    pub fn doubt(&mut self, owner: Addr) {
        if let Some(origin) = self.table.get_mut(&owner) {
            self.changed |= !std::mem::replace(&mut origin.doubted, true);
        }
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.table.iter().flat_map(|(&owner, origin)| {
            let (hops, doubted) = (origin.distance.hops(), origin.doubted);
            origin.prefixes.iter().map(move |&prefix| Offer { prefix, owner, hops, doubted })
        })
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_review
    }

    /// Doubts the origins that are overdue, and forgets those that have expired.
    pub fn review(&mut self, now: Time) {
        if self.next_review.is_none_or(|due| now < due) {
            return;
        }
        self.table.retain(|_, origin| {
            self.changed |= origin.expires_at <= now
                || (origin.overdue_at <= now && !std::mem::replace(&mut origin.doubted, true));
            origin.expires_at > now
        });
        let next = self.table.values().map(|origin| {
            if origin.overdue_at > now { origin.overdue_at } else { origin.expires_at }
        });
        self.next_review = next.min().map(|due| due.max(now + REVIEW_GAP));
    }
}
