//! Which prefixes lie behind which node, and whether two nodes share an address: flooded beside
//! the routing protocol, and so the same for all ten. Like a protocol, it does no I/O.

mod origins;
mod outbox;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use ipnet::IpNet;
pub(crate) use origins::Offer;
use origins::{Origins, Path};
use outbox::Outbox;
use wire::{Instance, Item, Stamp};
pub(crate) use wire::{MAX_PREFIXES, Metric, append_value, split_items};

use crate::routing::{
    Addr, DuplicateCache, RateLimit, Rejection, Rng, Time, earliest, millis, secs,
};

/// For prefixes that another node might take over, and for a node's own further addresses.
const PERIOD: Duration = secs(2);
const SLOW_PERIOD: Duration = secs(10);
const CLAIM_PERIOD: Duration = secs(1800);
const CLAIM_PERIOD_IN_DISPUTE: Duration = secs(10);
const DISPUTE_MEMORY: Duration = secs(35);
const MAX_HOPS: u8 = 128;
/// A gateway without an uplink starts its hop count here. Unlike a new field, that passes through
/// release 0.1.0, which then prefers other gateways too.
const NO_UPLINK_HOPS: u8 = 64;
/// A change is repeated after this long, then after twice as long, and so on.
const FIRST_REPEAT: Duration = secs(1);
/// By the time of this repeat, a withdrawn prefix has expired everywhere.
const LAST_REPEAT: Duration = secs(32);
/// What every IPv4 host can take (RFC 791).
pub(crate) const LEAST_MTU: u16 = 576;

/// What this node has to offer.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Announcement {
    pub prefixes: Vec<IpNet>,
    /// For prefixes whose loss others should notice within seconds.
    pub urgent: bool,
    pub no_uplink: bool,
    pub mtu: u16,
}

fn true_hops(on_the_wire: u8) -> u8 {
    if on_the_wire > NO_UPLINK_HOPS { on_the_wire - NO_UPLINK_HOPS } else { on_the_wire }
}

pub(crate) struct Directory {
    own: Stamp,
    rng: Rng,
    announced: Announcement,
    /// The wait before the next repeat of the last change.
    repeat: Duration,
    next_announcement: Option<Time>,
    next_claim: Option<Time>,
    claims_made: u32,
    objections: RateLimit,
    disputed_until: Time,
    origins: Origins,
    seen: DuplicateCache<Stamp>,
    outbox: Outbox,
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
            announced: Announcement::default(),
            repeat: FIRST_REPEAT,
            next_announcement: None,
            next_claim: None,
            claims_made: 0,
            objections: RateLimit::new(secs(1), 2),
            disputed_until: Time::ZERO,
            origins: Origins::default(),
            seen: DuplicateCache::new(secs(20), 8192),
            outbox: Outbox::default(),
        }
    }

    pub fn announce(&mut self, now: Time, mut new: Announcement) {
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

    fn period(&self) -> Duration {
        if self.announced.urgent { PERIOD } else { SLOW_PERIOD }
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

    pub fn offers(&self) -> impl Iterator<Item = Offer> {
        self.origins.offers()
    }

    pub fn is_offered(&self, prefix: IpNet, owner: Addr) -> bool {
        self.origins.is_offered(prefix, owner)
    }

    /// Whether the offers have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        self.origins.take_changed()
    }

    /// `link` is the one to the sending neighbour, and `newcomers` its allowance of origins that we have not heard of.
    pub fn receive(
        &mut self,
        now: Time,
        datagram: &[u8],
        link: Metric,
        newcomers: &mut RateLimit,
    ) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for item in wire::decode(datagram)? {
            match item {
                Item::Announcement { stamp, .. }
                    if stamp.origin == self.own.origin || !stamp.origin.is_host() => {}
                Item::Announcement { stamp, .. }
                    if !self.origins.admits(now, stamp.origin, newcomers) =>
                {
                    outcome = Err(Rejection::TableFull);
                }
                Item::Announcement { stamp, hops, period_s, prefixes, metric } => {
                    let (hops, is_new) = (hops.saturating_add(1), self.seen.is_new(now, stamp));
                    // Behind a node of release 0.1.0, every link is taken to be like this one.
                    let cost = link.cost.saturating_mul(u16::from(true_hops(hops)) - 1);
                    let before = metric.unwrap_or(Metric { cost, ..link });
                    let metric = Metric {
                        cost: before.cost.saturating_add(link.cost),
                        lossy: before.lossy || link.lossy,
                        mtu: before.mtu.min(link.mtu).max(LEAST_MTU),
                    };
                    let path = Path { hops, metric };
                    let Some(distance) = self.origins.weigh(stamp, path, is_new) else { continue };
                    let period = secs(period_s.into()).clamp(secs(1), SLOW_PERIOD);
                    self.origins.record(now, stamp, distance, period, &prefixes);
                    if hops < MAX_HOPS {
                        let metric = Some(metric);
                        self.post(
                            now,
                            Item::Announcement { stamp, hops, period_s, prefixes, metric },
                        );
                    }
                }
                Item::Claim { stamp, objection } => self.claim(now, stamp, objection),
            }
        }
        outcome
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
        self.outbox.post(now, item, &mut self.rng);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.next_announcement,
            self.next_claim,
            self.origins.deadline(),
            self.outbox.deadline(),
        ])
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        if self.next_announcement.take_if(|due| *due <= now).is_some() {
            self.post_announcement(now);
            let wait = match self.announced.prefixes.is_empty() {
                true => Some(self.repeat).filter(|&wait| wait <= LAST_REPEAT),
                false => Some(self.repeat.min(self.period())),
            };
            self.next_announcement = wait.map(|wait| now + self.rng.jittered(wait));
            self.repeat = (2 * self.repeat).min(2 * LAST_REPEAT);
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
        self.origins.review(now);
        let is_due = self.outbox.deadline().is_some_and(|due| due <= now);
        if is_due { self.outbox.pack(now, max_datagram) } else { Vec::new() }
    }

    /// The datagrams that withdraw our prefixes.
    pub fn farewell(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        self.outbox = Outbox::default();
        if !std::mem::take(&mut self.announced.prefixes).is_empty() {
            self.post_announcement(now);
        }
        self.outbox.pack(now, max_datagram)
    }

    fn post_announcement(&mut self, now: Time) {
        let (stamp, period_s) = (self.next_stamp(), self.period().as_secs() as u8);
        let Announcement { prefixes, no_uplink, mtu, .. } = self.announced.clone();
        let hops = if no_uplink { NO_UPLINK_HOPS } else { 0 };
        let metric = Some(Metric { cost: 0, lossy: false, mtu });
        self.post(now, Item::Announcement { stamp, hops, period_s, prefixes, metric });
    }
}
