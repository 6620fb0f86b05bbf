//! Carries multicast packets to every node, whatever the routing protocol: simplified multicast
//! forwarding (RFC 6621), with repair between neighbours. docs/design/multicast.md explains it.
//!
//! It does not look into packets. The driver decides which ones enter the mesh, and what becomes
//! of those that arrive.

mod policer;
mod relays;
mod repair;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use policer::Policer;
use relays::Relays;
use repair::Repair;
use smallvec::SmallVec;
use wire::{Frame, Header, Id, PACKET_HEADER_LEN, Packet};

use super::link::Links;
use super::{Addr, DuplicateCache, Rejection, Rng, Time, earliest, millis, secs};

/// With its headers and a key's trailer, a larger packet would not fit a UDP datagram.
pub(crate) const MAX_PACKET: usize = 64_000;
/// Ends a loop if the duplicate cache has overflowed.
const HOP_LIMIT: u8 = 128;
const DUPLICATE_LIFETIME: Duration = secs(30);
const MAX_DUPLICATES: usize = 16_384;
/// A relay waits up to this long, so that those which heard the same frame do not collide (RFC 5148).
/// Measured: 10 ms saves 4% of the frames, and delays packets half as much again.
const JITTER: Duration = millis(4);
/// The least time between a node's frames, unless they are full. Packets gather meanwhile.
const GATHERING: Duration = millis(8);
/// Packets wait here until our last frames have left the interface. So routing messages do not queue
/// behind them, and a copy that others have sent meanwhile can be dropped. This is in case those frames are stuck.
const LONGEST_DEFERRAL: Duration = secs(1);
const DEFERRAL_STEP: Duration = millis(2);
/// A packet that has waited this long shows a busy channel. It is dropped if so many have sent it,
/// whatever is known of the neighbours.
const COMMON: (Duration, usize) = (millis(30), 3);
/// A frame that takes this long to leave shows a full channel. Repair then gets no frames of its
/// own for a second. Measured: an overloaded mesh delivers 13 points more for it.
const CONGESTED: (Duration, Duration) = (millis(60), secs(1));
const MAX_QUEUED: usize = 512;
const MAX_QUEUED_BYTES: usize = 1 << 20;
const LONGEST_WAIT: Duration = secs(2);
/// A packet that a neighbour has may be on its way by another relay, so a request waits this long,
/// and up to [`POOR_LINK_DELAY`] more the poorer the link is.
const REQUEST_DELAY: Duration = millis(10);
const POOR_LINK_DELAY: Duration = millis(60);
/// For each neighbour, so that the first of many who lack a packet asks for all.
const REQUEST_JITTER: Duration = millis(2);

/// What the driver must do.
#[derive(Debug)]
pub(crate) enum Action {
    /// Broadcast this datagram, as data and not ahead of it.
    Send {
        datagram: Vec<u8>,
        packets: usize,
    },
    /// A packet from another node has arrived for the first time.
    Deliver {
        origin: Addr,
        packet: Bytes,
    },
    Count(Counter),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counter {
    Relayed,
    Repaired,
    RateLimited,
    QueueFull,
}

/// What the stack lends for one call.
pub(super) struct Env<'a> {
    pub now: Time,
    pub links: &'a mut Links,
    pub max_message: usize,
    pub is_busy: bool,
    pub output: &'a mut dyn FnMut(Action),
}

impl Env<'_> {
    fn act(&mut self, action: Action) {
        (self.output)(action);
    }
}

pub(super) struct Multicast {
    me: Addr,
    rng: Rng,
    next_number: u32,
    sequence: u8,
    seen: DuplicateCache<Id>,
    policer: Policer,
    relays: Relays,
    repair: Repair,
    /// In the order of sending.
    queue: VecDeque<Queued>,
    queue_due: Option<Time>,
    last_frame: Time,
    /// No frame leaves before this time.
    paused_until: Time,
    congested_until: Time,
}

struct Queued {
    packet: Packet,
    /// Its turn, from the policer.
    turn: Time,
    since: Time,
    /// Who has been heard to send it. Empty for a packet that must be sent in any case.
    senders: SmallVec<[Addr; 8]>,
}

impl Multicast {
    pub fn new(me: Addr, kbit_s: u32, mut rng: Rng) -> Self {
        Self {
            me,
            // Random, so that a node's packets are not taken for those it sent before a restart.
            next_number: rng.bits() as u32,
            rng,
            sequence: 0,
            seen: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            policer: Policer::new(kbit_s),
            relays: Relays::new(me),
            repair: Repair::default(),
            queue: VecDeque::new(),
            queue_due: None,
            last_frame: Time::ZERO,
            paused_until: Time::ZERO,
            congested_until: Time::ZERO,
        }
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn is_relay(&self) -> bool {
        self.relays.is_relay()
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn limited(&self, now: Time) -> impl Iterator<Item = Addr> {
        self.policer.limited(now)
    }

    pub fn deadline(&self) -> Option<Time> {
        let due = earliest([self.queue_due, self.relays.hello_due, self.repair.deadline()]);
        due.map(|due| due.max(self.paused_until))
    }

    /// A packet enters the mesh here. False if it is over the rate limit.
    pub fn originate(&mut self, env: &mut Env<'_>, flow: u64, bytes: Bytes) -> bool {
        let Some(turn) = self.policer.admit_own(env.now, self.me, flow, bytes.len()) else {
            env.act(Action::Count(Counter::RateLimited));
            return false;
        };
        self.next_number = self.next_number.wrapping_add(1);
        let packet = Packet { id: Id::new(self.me, self.next_number), hop_limit: HOP_LIMIT, bytes };
        self.seen.is_new(env.now, packet.id);
        self.accept(env, &packet);
        self.enqueue(env, packet, turn, None);
        true
    }

    pub fn receive(
        &mut self,
        env: &mut Env<'_>,
        from: Addr,
        datagram: &[u8],
    ) -> Result<(), Rejection> {
        let (now, Frame { header, packets }) = (env.now, Frame::decode(datagram)?);
        let missed = self.relays.heard(now, &mut self.rng, from, header.sequence, header.hello);
        missed.into_iter().for_each(|missed| env.links.multicast_heard(now, from, missed));
        packets.into_iter().for_each(|packet| self.packet_heard(env, from, packet));
        let quality = env.links.broadcast_delivery(from);
        let jitter = REQUEST_JITTER * self.relays.neighbours() as u32;
        for id in header.summary {
            if !self.seen.contains(now, &id) && id.origin != self.me {
                let delay = POOR_LINK_DELAY.mul_f32(1.0 - quality) + self.rng.up_to(jitter);
                self.repair.want(id, from, quality, now + REQUEST_DELAY + delay);
            }
        }
        for (holder, id) in header.requests {
            if holder != self.me {
                self.repair.overheard(now, id);
            } else if let Some(queued) = self.queue.iter_mut().find(|it| it.packet.id == id) {
                queued.senders.clear();
            } else if let Some(packet) = self.repair.requested(now, id) {
                env.act(Action::Count(Counter::Repaired));
                self.enqueue(env, packet, now, None);
            }
        }
        Ok(())
    }

    fn packet_heard(&mut self, env: &mut Env<'_>, from: Addr, mut packet: Packet) {
        if !self.seen.is_new(env.now, packet.id) {
            self.repair.copy_heard(packet.id);
            if env.links.config().multicast_relay_set {
                self.relays.packet_seen(env.now, &mut self.rng, true);
            }
            let queued = self.queue.iter_mut().find(|queued| queued.packet.id == packet.id);
            if let Some(Queued { senders, .. }) = queued
                && (1..senders.inline_size()).contains(&senders.len())
            {
                senders.push(from);
            }
            return;
        }
        let Some(turn) = self.policer.admit(env.now, packet.id.origin, packet.bytes.len()) else {
            return env.act(Action::Count(Counter::RateLimited));
        };
        env.act(Action::Deliver { origin: packet.id.origin, packet: packet.bytes.clone() });
        packet.hop_limit = packet.hop_limit.saturating_sub(1);
        self.accept(env, &packet);
        if packet.hop_limit > 0 && self.relays.is_relay() {
            self.enqueue(env, packet, turn, Some(from));
        }
    }

    fn accept(&mut self, env: &Env<'_>, packet: &Packet) {
        let config = env.links.config();
        if config.multicast_relay_set {
            self.relays.packet_seen(env.now, &mut self.rng, false);
        }
        if config.multicast_repair {
            self.repair.keep(env.now, packet);
        }
    }

    fn enqueue(&mut self, env: &mut Env<'_>, packet: Packet, turn: Time, from: Option<Addr>) {
        let (place, senders) =
            (self.queue.partition_point(|it| it.turn <= turn), from.into_iter().collect());
        self.queue.insert(place, Queued { packet, turn, since: env.now, senders });
        let mut bytes: usize = self.queue.iter().map(|queued| queued.packet.bytes.len()).sum();
        while self.queue.len() > MAX_QUEUED || bytes > MAX_QUEUED_BYTES {
            bytes -= self.queue.pop_back().map_or(0, |last| last.packet.bytes.len());
            env.act(Action::Count(Counter::QueueFull));
        }
        self.queue_due.get_or_insert_with(|| env.now + self.rng.up_to(JITTER));
    }

    /// Sends at most one frame. Harmless before the deadline.
    pub fn tick(&mut self, env: &mut Env<'_>) {
        let now = env.now;
        if self.deadline().is_none_or(|due| due > now) {
            return;
        } else if env.is_busy && now < self.last_frame + LONGEST_DEFERRAL {
            if now >= self.last_frame + GATHERING {
                self.relays.channel_is_busy(now);
            }
            if now > self.last_frame + CONGESTED.0 {
                self.congested_until = now + CONGESTED.1;
            }
            self.paused_until = now + self.rng.jittered(DEFERRAL_STEP);
            return;
        }
        self.queue.retain(|Queued { since, senders, .. }| {
            let waited = now - *since;
            if waited >= LONGEST_WAIT {
                env.act(Action::Count(Counter::QueueFull));
            }
            let is_common = waited >= COMMON.0 && senders.len() >= COMMON.1;
            let is_spare = || is_common || self.relays.are_covered(senders);
            waited < LONGEST_WAIT && (senders.is_empty() || !is_spare())
        });
        self.send_frame(env);
        self.queue_due = (!self.queue.is_empty()).then_some(now);
        self.paused_until = self.queue_due.unwrap_or(self.last_frame + GATHERING);
    }

    fn send_frame(&mut self, env: &mut Env<'_>) {
        let now = env.now;
        let hello = self.relays.hello(now, &mut self.rng, env.links);
        let requests = self.repair.requests(now);
        let is_needed = hello.is_some() || !self.queue.is_empty();
        let repairs = self.repair.take_summary_due(now) || !requests.is_empty();
        if !is_needed && (!repairs || now < self.congested_until) {
            return;
        }
        let is_waiting = |id| self.queue.iter().any(|queued| queued.packet.id == id);
        let summary = self.repair.summary(now, is_waiting);
        if !is_needed && requests.is_empty() && summary.is_empty() {
            return;
        }
        self.sequence = self.sequence.wrapping_add(1);
        let header = Header { sequence: self.sequence, hello, summary, requests };
        let mut frame = Frame { header, packets: Vec::new() };
        // The item's length may grow by two bytes.
        let mut length = frame.encode().len() + 2;
        // The first packet goes even if it is too long, and IP then fragments the frame.
        while let Some(Queued { packet, senders, .. }) = self.queue.pop_front_if(|next| {
            length += PACKET_HEADER_LEN + next.packet.bytes.len();
            frame.packets.is_empty() || length <= env.max_message
        }) {
            if !senders.is_empty() {
                env.act(Action::Count(Counter::Relayed));
            }
            self.repair.sent(now, packet.id);
            frame.packets.push(packet);
        }
        self.last_frame = now;
        env.act(Action::Send { datagram: frame.encode(), packets: frame.packets.len() });
    }
}
