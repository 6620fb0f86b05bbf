//! Which prefixes lie behind which node, and whether two nodes share an address: flooded beside
//! the routing protocol, and so the same for all ten. Like a protocol, it does no I/O.

#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
pub(crate) use wire::MAX_PREFIXES;
use wire::{Instance, Item, Stamp};

use crate::routing::wire::WireId;
use crate::routing::{
    Addr, DuplicateCache, Map, RateLimit, Rejection, Rng, Sequence, Time, earliest, millis, secs,
};

/// For prefixes that another node might take over, and for a node's own further addresses.
const PERIOD: Duration = secs(2);
const SLOW_PERIOD: Duration = secs(10);
const CLAIM_PERIOD: Duration = secs(1800);
const CLAIM_PERIOD_IN_DISPUTE: Duration = secs(10);
const DISPUTE_MEMORY: Duration = secs(35);
/// Items wait up to this long for others to share a datagram with.
const GATHERING: Duration = millis(100);
const MAX_ORIGINS: usize = 1024;
const MAX_WAITING_ITEMS: usize = 512;
const MAX_DATAGRAMS_AT_ONCE: usize = 4;
const MAX_HOPS: u8 = 128;

pub(crate) struct Directory {
    own: Stamp,
    rng: Rng,
    announced: Vec<IpNet>,
    period: Duration,
    next_announcement: Option<Time>,
    next_claim: Option<Time>,
    claims_made: u32,
    objections: RateLimit,
    disputed_until: Time,
    origins: Map<Addr, Origin>,
    /// No later than when any origin expires or becomes overdue.
    next_review: Option<Time>,
    seen: DuplicateCache<Stamp>,
    /// Announcements come before claims.
    outbox: BTreeMap<(bool, Addr, Instance), Item>,
    next_send: Option<Time>,
    changed: bool,
}

struct Origin {
    stamp: Stamp,
    prefixes: Vec<IpNet>,
    /// By the latest flood and the one before, since either may have missed the shortest way.
    hops: [u8; 2],
    overdue_at: Time,
    expires_at: Time,
    doubted: bool,
}

/// One node's offer of one prefix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Offer {
    pub prefix: IpNet,
    pub owner: Addr,
    pub hops: u8,
    /// The owner has fallen silent, or could not be reached.
    pub doubted: bool,
}

impl Directory {
    pub fn new(address: Addr, mut rng: Rng) -> Self {
        Self {
            own: Stamp {
                origin: address,
                instance: (rng.bits() as u32).to_be_bytes(),
                sequence: 0,
            },
            rng,
            announced: Vec::new(),
            period: PERIOD,
            next_announcement: None,
            next_claim: None,
            claims_made: 0,
            objections: RateLimit::new(secs(1), 2),
            disputed_until: Time::ZERO,
            origins: Map::default(),
            next_review: None,
            seen: DuplicateCache::new(secs(20), 8192),
            outbox: BTreeMap::new(),
            next_send: None,
            changed: false,
        }
    }

    /// `urgent` is for prefixes whose loss others should notice within seconds.
    pub fn announce(&mut self, now: Time, mut prefixes: Vec<IpNet>, urgent: bool) {
        prefixes.truncate(MAX_PREFIXES);
        self.period = if urgent { PERIOD } else { SLOW_PERIOD };
        if self.announced != prefixes {
            (self.announced, self.next_announcement) = (prefixes, Some(now));
        }
    }

    /// There is someone to hear us, after a time alone.
    pub fn company_found(&mut self, now: Time) {
        (self.claims_made, self.next_claim) = (0, Some(now + self.rng.jittered(secs(1))));
        self.announce_soon(now);
    }

    pub fn is_address_disputed(&self, now: Time) -> bool {
        now < self.disputed_until
    }

    /// The driver has heard our address from another radio.
    pub fn namesake_heard(&mut self, now: Time) {
        self.disputed_until = now + DISPUTE_MEMORY;
        self.next_claim = earliest([self.next_claim, Some(now + CLAIM_PERIOD_IN_DISPUTE)]);
    }

    /// Prefers other owners until this one is heard from again.
    pub fn doubt(&mut self, owner: Addr) {
        if let Some(origin) = self.origins.get_mut(&owner) {
            self.changed |= !std::mem::replace(&mut origin.doubted, true);
        }
    }

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.origins.iter().flat_map(|(&owner, origin)| {
            origin.prefixes.iter().map(move |&prefix| Offer {
                prefix,
                owner,
                hops: origin.distance(),
                doubted: origin.doubted,
            })
        })
    }

    /// Whether the offers have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// `newcomers` is the sending neighbour's allowance of origins that we have not heard of.
    pub fn receive(
        &mut self,
        now: Time,
        datagram: &[u8],
        newcomers: &mut RateLimit,
    ) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for item in wire::decode(datagram)? {
            match item {
                Item::Announcement { stamp, .. }
                    if stamp.origin == self.own.origin || !stamp.origin.is_host() => {}
                Item::Announcement { stamp, hops, period_s, prefixes } => {
                    if self.origins.contains_key(&stamp.origin)
                        || (self.origins.len() < MAX_ORIGINS && newcomers.allow(now))
                    {
                        self.announcement(now, stamp, hops.saturating_add(1), period_s, prefixes);
                    } else {
                        outcome = Err(Rejection::TableFull);
                    }
                }
                Item::Claim { stamp, objection } => self.claim(now, stamp, objection),
            }
        }
        outcome
    }

    fn announcement(
        &mut self,
        now: Time,
        stamp: Stamp,
        hops: u8,
        period_s: u8,
        prefixes: Vec<IpNet>,
    ) {
        let is_new = self.seen.is_new(now, stamp);
        let known = self.origins.get(&stamp.origin);
        let earlier_hops = match known {
            Some(known) if known.stamp == stamp && hops < known.hops[0] => known.hops[1],
            Some(known)
                if known.stamp.instance == stamp.instance
                    && !stamp.sequence.is_newer_than(known.stamp.sequence) =>
            {
                return;
            }
            _ if !is_new => return,
            Some(known) => known.hops[0],
            None => hops,
        };
        let period = secs(period_s.into()).clamp(secs(1), SLOW_PERIOD);
        let (overdue_at, expires_at) = (now + period * 9 / 4, now + period * 5 + secs(10));
        let origin = Origin {
            stamp,
            prefixes: prefixes.clone(),
            hops: [hops, earlier_hops],
            overdue_at,
            expires_at,
            doubted: false,
        };
        self.changed |= known.is_none_or(|known| {
            known.doubted || known.prefixes != prefixes || known.distance() != origin.distance()
        });
        self.origins.insert(stamp.origin, origin);
        self.next_review = earliest([self.next_review, Some(overdue_at)]);
        if hops < MAX_HOPS {
            self.post(now, Item::Announcement { stamp, hops, period_s, prefixes });
        }
    }

    /// A claim to our address may be our own from before a restart, so only an objection proves a dispute.
    fn claim(&mut self, now: Time, stamp: Stamp, objection: Option<Instance>) {
        if !self.seen.is_new(now, stamp) {
            return;
        }
        if stamp.origin != self.own.origin {
            self.announce_soon(now);
            return self.post(now, Item::Claim { stamp, objection });
        }
        if objection == Some(self.own.instance) {
            self.namesake_heard(now);
        }
        if stamp.instance != self.own.instance && self.objections.allow(now) {
            let claim = Item::Claim { stamp: self.next_stamp(), objection: Some(stamp.instance) };
            self.post(now, claim);
        }
    }

    fn announce_soon(&mut self, now: Time) {
        self.next_announcement = self.next_announcement.map(|due| due.min(now + millis(500)));
    }

    fn next_stamp(&mut self) -> Stamp {
        self.own.sequence = self.own.sequence.wrapping_add(1);
        self.own
    }

    fn post(&mut self, now: Time, item: Item) {
        let (Item::Announcement { stamp, .. } | Item::Claim { stamp, .. }) = item;
        self.outbox
            .insert((matches!(item, Item::Claim { .. }), stamp.origin, stamp.instance), item);
        if self.outbox.len() > MAX_WAITING_ITEMS {
            self.outbox.pop_last();
        }
        self.next_send.get_or_insert_with(|| now + self.rng.jittered(GATHERING));
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_announcement, self.next_claim, self.next_review, self.next_send])
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        if self.next_announcement.take_if(|due| *due <= now).is_some() {
            self.post_announcement(now);
            self.next_announcement =
                (!self.announced.is_empty()).then(|| now + self.rng.jittered(self.period));
        }
        if self.next_claim.is_some_and(|due| due <= now) {
            let claim = Item::Claim { stamp: self.next_stamp(), objection: None };
            self.post(now, claim);
            self.claims_made += 1;
            let calm = if self.claims_made < 2 { secs(4) } else { CLAIM_PERIOD };
            self.next_claim = Some(
                now + self.rng.jittered(if self.is_address_disputed(now) {
                    CLAIM_PERIOD_IN_DISPUTE
                } else {
                    calm
                }),
            );
        }
        if self.next_review.is_some_and(|due| due <= now) {
            self.review(now);
        }
        if self.next_send.take_if(|due| *due <= now).is_some() {
            self.pack(now, max_datagram)
        } else {
            Vec::new()
        }
    }

    /// The datagrams that withdraw our prefixes.
    pub fn farewell(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        self.outbox.clear();
        if !std::mem::take(&mut self.announced).is_empty() {
            self.post_announcement(now);
        }
        self.pack(now, max_datagram)
    }

    fn post_announcement(&mut self, now: Time) {
        let (stamp, period_s) = (self.next_stamp(), self.period.as_secs() as u8);
        self.post(
            now,
            Item::Announcement { stamp, hops: 0, period_s, prefixes: self.announced.clone() },
        );
    }

    fn review(&mut self, now: Time) {
        self.origins.retain(|_, origin| {
            self.changed |= origin.expires_at <= now
                || (origin.overdue_at <= now && !std::mem::replace(&mut origin.doubted, true));
            origin.expires_at > now
        });
        let next = self.origins.values().map(|origin| {
            if origin.overdue_at > now { origin.overdue_at } else { origin.expires_at }
        });
        self.next_review = next.min().map(|due| due.max(now + GATHERING));
    }

    fn pack(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        let mut datagrams: Vec<Vec<u8>> = Vec::new();
        while let Some(entry) = self.outbox.first_entry() {
            let (item, count) = (entry.get().encode(), datagrams.len());
            match datagrams.last_mut() {
                Some(last) if last.len() + item.len() <= max_datagram => last.extend(item),
                _ if count < MAX_DATAGRAMS_AT_ONCE => datagrams
                    .push([&crate::routing::wire::header(WireId::Directory), &item[..]].concat()),
                _ => break,
            }
            entry.remove();
        }
        self.next_send = (!self.outbox.is_empty()).then(|| now + GATHERING);
        datagrams
    }
}

impl Origin {
    fn distance(&self) -> u8 {
        self.hops[0].min(self.hops[1])
    }
}
