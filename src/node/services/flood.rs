//! Flooding the services' items: naming them, telling repeats, and gathering them into few datagrams.
//!
//! A service owns a [`Flood`]. It hands it what it says itself ([`Flood::originate`]), and what is
//! new ([`Flood::heard`]) of what others say ([`Flood::relay`]). [`super::Services`] sends the datagrams,
//! and takes the header off those that arrive. Nothing repairs a loss, so a service repeats itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::routing::relays::Relays;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, DuplicateCache, Map, Rng, Time, TokenBucket, millis, scaled, secs};

/// What the floods that a node sends and hears may take of the channel.
const SHARE: f64 = 0.04;
/// After a quiet time they may take this much of their share at once, or less if they are not urgent.
const BURST: Duration = secs(4);
/// Services repeat themselves so rarely that the mesh sees one item of a kind in this time. Where each
/// is heard six times, that is their share of 1 Mb/s.
const PERIOD_PER_ORIGIN: Duration = millis(200);
/// Items wait this long for others to share a datagram with, and for the neighbours' copies.
const GATHERING: (Duration, Duration) = (millis(20), millis(100));
const MAX_WAITING_ITEMS: usize = 2048;
/// An item is given up long before anyone has forgotten it, so it cannot come round again.
const LONGEST_WAIT: Duration = secs(15);
const MEMORY: Duration = secs(90);

/// Identifies one run of a daemon. It is random, to tell a restart from a repeat, and a duplicate
/// address from our own message.
pub(super) type Instance = [u8; 4];

/// The start of every item, which also names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub origin: Addr,
    pub instance: Instance,
    pub sequence: u16,
}

/// The least time between a node's items, if so many nodes send that kind.
pub(super) fn least_period(origins: usize) -> Duration {
    PERIOD_PER_ORIGIN * origins as u32
}

/// Keeps the services' broadcasts within [`SHARE`].
#[derive(Default)]
pub(super) struct Budget {
    /// Charged for the neighbours' broadcasts too.
    common: TokenBucket,
    /// For this node's equal part of the share, which it gets however much the others send.
    own: TokenBucket,
}

impl Budget {
    pub fn heard(&mut self, now: Time, relays: &Relays, length: usize) {
        self.common.spend(now, scaled(relays.airtime(length), 1.0 / SHARE));
        self.common.cap(now, 2 * BURST);
    }

    pub fn sent(&mut self, now: Time, relays: &Relays, length: usize) {
        self.heard(now, relays, length);
        let nodes = 1 + relays.crowd();
        self.own.spend(now, scaled(relays.airtime(length), nodes as f64 / SHARE));
        self.own.cap(now, LONGEST_WAIT / 2);
    }

    /// How long it takes until the floods leave room for what is less important than all of them.
    pub fn wait_for_quiet(&self, now: Time) -> Duration {
        self.common.wait(now, BURST / 4)
    }

    /// How long the next datagram of a flood must wait.
    fn wait(&self, now: Time, is_urgent: bool) -> Duration {
        match is_urgent {
            true => self.common.wait(now, BURST).min(self.own.wait(now, Duration::ZERO)),
            false => self.common.wait(now, BURST / 2).min(self.own.wait(now, Duration::ZERO) * 2),
        }
    }
}

pub(super) struct Flood {
    pub id: WireId,
    /// False for items that are to give way to those of other services.
    pub is_urgent: bool,
    /// False if a node's items add to each other. Otherwise one takes the place of an earlier one
    /// that is still waiting.
    pub replaces: bool,
    /// A leaf passes nothing on, or others would choose a gateway that they cannot reach.
    pub is_leaf: bool,
    /// That of this node's last item.
    pub own: Stamp,
    pub rng: Rng,
    seen: DuplicateCache<Stamp>,
    /// The oldest first.
    waiting: Map<Stamp, Waiting>,
    due: Option<Time>,
}

struct Waiting {
    sequence: u16,
    bytes: Vec<u8>,
    since: Time,
    /// Who has been heard to send it. Empty if it is to be sent in any case.
    senders: SmallVec<[Addr; 8]>,
}

impl Flood {
    pub fn new(id: WireId, origin: Addr, mut rng: Rng) -> Self {
        let own = Stamp { origin, instance: (rng.bits() as u32).to_be_bytes(), sequence: 0 };
        let seen = DuplicateCache::new(MEMORY, 8192);
        Self {
            id,
            is_urgent: true,
            replaces: true,
            is_leaf: false,
            own,
            rng,
            seen,
            waiting: Map::default(),
            due: None,
        }
    }

    pub fn next_stamp(&mut self) -> Stamp {
        self.own.sequence = self.own.sequence.wrapping_add(1);
        self.own
    }

    /// To be told of every copy. Says whether it is the first.
    pub fn heard(&mut self, now: Time, from: Addr, stamp: Stamp) -> bool {
        if let Some(Waiting { sequence, senders, .. }) = self.waiting.get_mut(&self.key(stamp))
            && *sequence == stamp.sequence
            && (1..senders.inline_size()).contains(&senders.len())
        {
            senders.push(from);
        }
        self.seen.is_new(now, stamp)
    }

    /// For the item that has the last of [`Flood::next_stamp`].
    pub fn originate(&mut self, now: Time, item: &impl Serialize) {
        self.post(now, None, self.own, item);
    }

    /// The item is passed on unless the neighbours get it from others.
    pub fn relay(&mut self, now: Time, from: Addr, stamp: Stamp, item: &impl Serialize) {
        self.post(now, Some(from), stamp, item);
    }

    /// The item is passed on whoever else has sent it.
    pub fn repeat(&mut self, now: Time, stamp: Stamp, item: &impl Serialize) {
        self.post(now, None, stamp, item);
    }

    pub fn is_waiting(&self, stamp: Stamp) -> bool {
        self.waiting.contains_key(&self.key(stamp))
    }

    fn key(&self, stamp: Stamp) -> Stamp {
        if self.replaces { Stamp { sequence: 0, ..stamp } } else { stamp }
    }

    fn post(&mut self, now: Time, from: Option<Addr>, stamp: Stamp, item: &impl Serialize) {
        let (key, sequence) = (self.key(stamp), stamp.sequence);
        let is_full = self.waiting.len() >= MAX_WAITING_ITEMS && !self.is_waiting(stamp);
        if (is_full || self.is_leaf) && stamp != self.own {
            return;
        }
        let earlier = self.waiting.get(&key).filter(|it| it.sequence == sequence);
        let senders = earlier.map_or(from.into_iter().collect(), |it| it.senders.clone());
        let mut bytes = Vec::new();
        wire::append(&mut bytes, item);
        self.waiting.insert(key, Waiting { sequence, bytes, since: now, senders });
        if self.due.is_none() {
            self.gather(now);
        }
    }

    fn gather(&mut self, from: Time) {
        self.due = Some(from + GATHERING.0 + self.rng.up_to(GATHERING.1 - GATHERING.0));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    /// The datagram to broadcast at the deadline, if any is needed and the budget allows it.
    pub fn datagram(
        &mut self,
        now: Time,
        relays: &mut Relays,
        budget: &mut Budget,
        room: usize,
    ) -> Option<Vec<u8>> {
        let (mut verdicts, mut must_be_heard) = (Map::default(), relays.must_be_heard(now));
        self.waiting.retain(|_, Waiting { since, senders, .. }| {
            let is_needed = || senders.is_empty() || relays.is_needed(now, senders);
            now - *since < LONGEST_WAIT
                && (std::mem::take(&mut must_be_heard)
                    || *verdicts.entry(senders.clone()).or_insert_with(is_needed))
        });
        let wait = budget.wait(now, self.is_urgent);
        let datagram = (wait.is_zero() && !self.waiting.is_empty()).then(|| {
            let datagram = self.pack(now, relays, room);
            budget.sent(now, relays, datagram.len());
            datagram
        });
        self.due = None;
        if !self.waiting.is_empty() {
            self.gather(now + wait);
        }
        datagram
    }

    /// What is to leave at once, as the node stops.
    pub fn last_datagram(&self, now: Time, relays: &mut Relays, item: &impl Serialize) -> Vec<u8> {
        wire::encode(self.id, &(relays.header(now, false), item))
    }

    /// A hello may leave no room for the first item, which then goes in the next datagram.
    fn pack(&mut self, now: Time, relays: &mut Relays, room: usize) -> Vec<u8> {
        let with_hello = relays.has_hello(now);
        let mut datagram = wire::encode(self.id, &relays.header(now, with_hello));
        let mut count = 0;
        for Waiting { bytes, .. } in self.waiting.values() {
            if datagram.len() + bytes.len() > room && (with_hello || count > 0) {
                break;
            }
            datagram.extend(bytes);
            count += 1;
        }
        self.waiting.drain(..count);
        datagram
    }
}
