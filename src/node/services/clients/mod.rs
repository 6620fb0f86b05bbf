//! Which node each client is at.
//!
//! A node floods a claim for each of its clients, and takes a client over by claiming it with a higher
//! count of moves. So every node knows every address that is taken, and there is no central server.
//! If two clients get one address while the mesh is split, the lower hardware address keeps it.

#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::flood::{Flood, Stamp};
use super::prefixes::TCP_LIFETIME;
use crate::routing::wire::{WireId, unpack};
use crate::routing::{Addr, Map, Rejection, Rng, Sequence, Time, earliest, millis, secs};

pub(crate) const MAX_CLIENTS: usize = 2048;
pub(crate) const MAX_ATTACHED: usize = 250;
/// So many fit a datagram at the least MTU.
const MAX_CLAIMS_AT_ONCE: usize = 20;
/// A client that has lost its address in a clash finds out when it renews, after half of this.
pub(crate) const LEASE: Duration = secs(120);
/// A client that has been silent for so long is asked by ARP, and again at this interval.
const POLL_INTERVAL: Duration = secs(30);
/// It then counts as gone. Its lease has run out by then.
const ABSENCE: Duration = secs(180);
/// A claim lasts this long after its last repeat.
const LIFETIME: Duration = secs(600);
/// A change is repeated after this long, then after four times as long, and so on up to the period.
const FIRST_REPEAT: Duration = millis(250);
const LEAST_PERIOD: Duration = secs(20);
/// Keeps the traffic of claims the same however many there are.
const PERIOD_PER_CLIENT: Duration = millis(100);
/// The least time between this node's items, whatever its clients do.
const GAP: Duration = millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub address: Addr,
    pub mac: [u8; 6],
    moves: u16,
    /// Its connections would break at another's NAT, so its gateway moves with it.
    pub gateway: Option<Addr>,
}

/// Some of the origin's claims. A datagram is a run of these.
#[derive(Serialize, Deserialize)]
struct Item {
    stamp: Stamp,
    claims: Vec<Claim>,
}

pub(crate) struct Client {
    pub claim: Claim,
    pub owner: Addr,
    /// Where its packets have come from since the claim.
    seen_at: Option<Addr>,
    expires: Time,
}

impl Client {
    /// The node to send its packets to.
    pub fn place(&self) -> Addr {
        self.seen_at.unwrap_or(self.owner)
    }
}

/// A client of this node's.
struct Attachment {
    interface: u32,
    heard_at: Time,
    next_poll: Time,
    next_claim: Time,
    /// The wait after that one.
    repeat: Duration,
    /// Until when it may have a connection through its gateway.
    kept_until: Time,
}

/// A client to ask by ARP.
pub(crate) struct Poll {
    pub interface: u32,
    pub claim: Claim,
}

pub(crate) struct Clients {
    pub(super) flood: Flood,
    table: Map<Addr, Client>,
    by_mac: Map<[u8; 6], Addr>,
    attached: Map<Addr, Attachment>,
    polls: Vec<Poll>,
    next_item: Time,
    /// It may be too early, never too late.
    next_review: Option<Time>,
    changed: bool,
}

impl Clients {
    pub fn new(address: Addr, rng: Rng) -> Self {
        let mut flood = Flood::new(WireId::Clients, address, rng);
        flood.replaces = false;
        Self {
            flood,
            table: Map::default(),
            by_mac: Map::default(),
            attached: Map::default(),
            polls: Vec::new(),
            next_item: Time::ZERO,
            next_review: None,
            changed: false,
        }
    }

    pub fn get(&self, address: Addr) -> Option<&Client> {
        self.table.get(&address)
    }

    pub fn address_of(&self, mac: [u8; 6]) -> Option<Addr> {
        self.by_mac.get(&mac).copied()
    }

    pub fn all(&self) -> impl Iterator<Item = &Client> {
        self.table.values()
    }

    /// `None` unless the client is at this node.
    pub fn interface_of(&self, address: Addr) -> Option<u32> {
        self.attached.get(&address).map(|it| it.interface)
    }

    /// Those at this node, each with its interface.
    pub fn attached(&self) -> impl ExactSizeIterator<Item = (u32, Claim)> {
        self.attached.iter().map(|(address, it)| (it.interface, self.table[address].claim))
    }

    pub fn has_room_for(&self, mac: [u8; 6]) -> bool {
        let address = self.address_of(mac);
        (address.is_some() || self.table.len() < MAX_CLIENTS)
            && (self.attached.len() < MAX_ATTACHED
                || address.is_some_and(|it| self.attached.contains_key(&it)))
    }

    /// A client has been heard here, with an address that is free for it. True if that is news.
    pub fn attach(&mut self, now: Time, interface: u32, mac: [u8; 6], address: Addr) -> bool {
        let old = self.address_of(mac).map(|it| self.table[&it].claim);
        if let Some(it) = self.attached.get_mut(&address).filter(|it| it.interface == interface) {
            (it.heard_at, it.next_poll) = (now, now + POLL_INTERVAL);
            return false;
        } else if !self.has_room_for(mac) {
            return false;
        }
        let moves = old.map_or(0, |old| old.moves.wrapping_add(1));
        let gateway = old.filter(|old| old.address == address).and_then(|old| old.gateway);
        self.record(now, self.flood.own.origin, Claim { address, mac, moves, gateway });
        let attachment = Attachment {
            interface,
            heard_at: now,
            next_poll: now + POLL_INTERVAL,
            next_claim: now,
            repeat: FIRST_REPEAT,
            // Nobody tells what connections it brings along.
            kept_until: gateway.map_or(Time::ZERO, |_| now + TCP_LIFETIME),
        };
        self.attached.insert(address, attachment);
        (self.changed, self.next_review) = (true, Some(now));
        true
    }

    /// Stops claiming the clients on these interfaces. Their addresses stay taken for a while.
    pub fn detach(&mut self, is_gone: impl Fn(u32) -> bool) {
        let count = self.attached.len();
        self.attached.retain(|_, it| !is_gone(it.interface));
        self.changed |= self.attached.len() < count;
    }

    pub fn remove(&mut self, address: Addr) {
        if let Some(client) = self.table.swap_remove(&address) {
            self.by_mac.swap_remove(&client.claim.mac);
            self.attached.swap_remove(&address);
            self.changed = true;
        }
    }

    /// Replaces whatever has the claim's address or its hardware address.
    fn record(&mut self, now: Time, owner: Addr, claim: Claim) {
        if self.address_of(claim.mac) != Some(claim.address) {
            let rivals = self.address_of(claim.mac).into_iter().chain([claim.address]);
            rivals.for_each(|address| self.remove(address));
            self.by_mac.insert(claim.mac, claim.address);
            self.changed = true;
        }
        self.table
            .insert(claim.address, Client { claim, owner, seen_at: None, expires: now + LIFETIME });
        self.next_review = earliest([self.next_review, Some(now + LIFETIME)]);
    }

    /// `is_possible` is asked whether a client may have an address.
    pub fn receive(
        &mut self,
        now: Time,
        from: Addr,
        body: &[u8],
        mut is_possible: impl FnMut(Addr) -> bool,
    ) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for item in unpack::<Item>(body)? {
            let Item { stamp, ref claims } = item;
            if claims.len() > MAX_CLAIMS_AT_ONCE || !stamp.origin.is_host() {
                return Err(Rejection::Malformed);
            } else if stamp.origin == self.flood.own.origin || !self.flood.heard(now, from, stamp) {
                continue;
            }
            for &claim in claims.iter().filter(|claim| is_possible(claim.address)) {
                outcome = outcome.and(self.take(now, stamp.origin, claim));
            }
            self.flood.relay(now, from, stamp, &item);
        }
        outcome
    }

    fn take(&mut self, now: Time, owner: Addr, claim: Claim) -> Result<(), Rejection> {
        let same = self.address_of(claim.mac).map(|it| &self.table[&it]);
        let holder = self.table.get(&claim.address).filter(|it| it.claim.mac != claim.mac);
        if same.or(holder).is_none() && self.table.len() >= MAX_CLIENTS {
            return Err(Rejection::TableFull);
        }
        let is_later = |known: &&Client| match known.claim.moves == claim.moves {
            true => known.owner > owner,
            false => known.claim.moves.is_newer_than(claim.moves),
        };
        let rivals =
            same.filter(is_later).into_iter().chain(holder.filter(|it| it.claim.mac < claim.mac));
        // An owner that has restarted counts from 0 again.
        let winner = rivals.filter(|it| it.owner != owner).map(|it| it.claim.address).next();
        if let Some(address) = winner {
            self.claim_soon(now, |each| each == address);
            return Ok(());
        }
        let left = same.map(|it| it.claim);
        if let Some((claim, it)) =
            left.and_then(|c| Some((c, self.attached.swap_remove(&c.address)?)))
        {
            // It may be here after all, if this node had missed some of its moves.
            self.polls.push(Poll { interface: it.interface, claim });
            self.changed = true;
        }
        self.record(now, owner, claim);
        Ok(())
    }

    /// Some node may not know of these clients.
    pub fn claim_soon(&mut self, now: Time, is_meant: impl Fn(Addr) -> bool) {
        for (_, it) in self.attached.iter_mut().filter(|(address, _)| is_meant(**address)) {
            it.next_claim = it.next_claim.min(now + 2 * FIRST_REPEAT);
            self.next_review = earliest([self.next_review, Some(it.next_claim)]);
        }
    }

    /// A client's packet has entered the mesh at `node`. That tells of a move sooner than a flood.
    pub fn seen_at(&mut self, address: Addr, node: Addr) {
        if !self.attached.contains_key(&address) {
            self.table.entry(address).and_modify(|client| client.seen_at = Some(node));
        }
    }

    /// A client has sent its gateway a packet, whose connection may last until then.
    pub fn keep_gateway(&mut self, address: IpAddr, until: Time) {
        if let IpAddr::V4(address) = address
            && let Some(it) = self.attached.get_mut(&Addr::from(address))
        {
            it.kept_until = it.kept_until.max(until);
        }
    }

    /// Gives each client the `best` gateway, unless it may have a connection through a sound one.
    pub fn set_gateways(&mut self, now: Time, best: Option<Addr>, is_sound: impl Fn(Addr) -> bool) {
        for (address, it) in &mut self.attached {
            let claim = &mut self.table[address].claim;
            if claim.gateway != best
                && !(now < it.kept_until && claim.gateway.is_some_and(&is_sound))
            {
                claim.gateway = best;
                (it.kept_until, it.next_claim, it.repeat) = (Time::ZERO, now, FIRST_REPEAT);
                (self.changed, self.next_review) = (true, Some(now));
            }
        }
    }

    /// Whether the routes must be made again. A move between other nodes changes none.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn take_polls(&mut self) -> Vec<Poll> {
        std::mem::take(&mut self.polls)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_review, self.flood.deadline()])
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.next_review.is_some_and(|due| due <= now)
    }

    pub fn tick(&mut self, now: Time) {
        self.attached.retain(|address, it| {
            if it.next_poll <= now {
                it.next_poll = now + POLL_INTERVAL;
                self.polls.push(Poll { interface: it.interface, claim: self.table[address].claim });
            }
            self.changed |= now >= it.heard_at + ABSENCE;
            now < it.heard_at + ABSENCE
        });
        let expired = self.all().filter(|it| it.expires <= now).map(|it| it.claim.address);
        Vec::from_iter(expired).into_iter().for_each(|address| self.remove(address));
        if now >= self.next_item && self.attached.values().any(|it| it.next_claim <= now) {
            self.next_item = now + GAP;
            // A repeat would only lengthen the queue that the last item is waiting in.
            let has_news = self.attached.values().any(|it| it.repeat == FIRST_REPEAT);
            if has_news || !self.flood.is_waiting(self.flood.own) {
                self.claim(now);
            }
        }
        let own =
            self.attached.values().map(|it| it.next_poll.min(it.next_claim.max(self.next_item)));
        // Expiry is not worth a wakeup for each claim.
        let expiries = self.all().map(|it| it.expires.max(now + LEAST_PERIOD));
        self.next_review = own.chain(expiries).min();
    }

    /// Floods the claims that are due, news first, and with them those that soon would be.
    fn claim(&mut self, now: Time) {
        let period = LEAST_PERIOD.max(PERIOD_PER_CLIENT * self.table.len() as u32);
        let mut due = Vec::from_iter(self.attached.iter_mut());
        due.retain(|(_, it)| it.next_claim <= now + it.repeat.min(period) / 2);
        due.sort_by_key(|(_, it)| (it.next_claim > now, it.repeat.min(period), it.next_claim));
        let (mut claims, share) =
            (Vec::new(), self.flood.rng.jittered(period).div_duration_f32(period));
        for (address, it) in due.into_iter().take(MAX_CLAIMS_AT_ONCE) {
            it.next_claim = now + it.repeat.min(period).mul_f32(share);
            it.repeat = (4 * it.repeat).min(LIFETIME);
            let client = &mut self.table[address];
            client.expires = now + LIFETIME;
            claims.push(client.claim);
        }
        let stamp = self.flood.next_stamp();
        self.flood.originate(now, &Item { stamp, claims });
    }
}
