//! Carries multicast packets to every node, whatever the routing protocol: simplified multicast
//! forwarding (RFC 6621), with repair between neighbours. docs/design/multicast.md explains it.
//!
//! It does not look into packets. The driver decides which ones enter the mesh, and what becomes
//! of those that arrive.

mod limit;
mod policer;
mod repair;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
pub(super) use limit::Limit;
use policer::Policer;
use repair::Repair;
use smallvec::SmallVec;
use wire::{Frame, Header, ID_LEN, Id, LEAST_OVERHEAD, PACKET_HEADER_LEN, Packet};

use super::link::Links;
use super::link::Relaying;
use super::relays::Relays;
use super::{Addr, DuplicateCache, Rejection, Rng, Time, earliest, millis, secs};

/// With its headers and a key's trailer, a larger packet would not fit a UDP datagram.
pub(crate) const MAX_PACKET: usize = 64_000;
/// Ends a loop if the duplicate cache has overflowed.
const HOP_LIMIT: u8 = 128;
/// Long, since a neighbour that has been paused may pass on packets of any age.
const DUPLICATE_LIFETIME: Duration = secs(3600);
const MAX_DUPLICATES: usize = 16_384;
/// A relay waits up to this long, so that those which heard the same frame do not collide (RFC 5148).
/// Measured: 10 ms saves 4% of the frames, and delays packets half as much again.
const JITTER: Duration = millis(4);
/// And this much more for each neighbour that may relay instead, so that the first spares the others.
const JITTER_PER_RIVAL: Duration = millis(2);
/// A node that is called this long after its deadline has been paused. It ignores frames for the second
/// time, since those have been waiting for it.
const PAUSE: (Duration, Duration) = (secs(3), millis(200));
/// How long `status` remembers whether this node was needed as a relay.
#[cfg(any(test, feature = "daemon"))]
const ROLE_MEMORY: Duration = secs(5);
/// The least time between a node's frames, unless they are full. Packets gather meanwhile.
const GATHERING: Duration = millis(8);
/// Packets wait here until our last frames have left the interface. So routing messages do not queue
/// behind them, and a copy that others have sent meanwhile can be dropped. This is in case those frames are stuck.
const LONGEST_DEFERRAL: Duration = secs(1);
const DEFERRAL_STEP: Duration = millis(2);
/// On a busy channel, a packet that has waited this long is dropped if so many have sent it, whatever
/// is known of the neighbours. On a full one, one fewer will do.
const COMMON: (Duration, usize) = (millis(30), 3);
/// A frame that takes this long to leave shows a full channel. Repair then gets no frames of its
/// own for a second. Measured: an overloaded mesh delivers 13 points more for it.
const CONGESTED: (Duration, Duration) = (millis(60), secs(1));
/// For this long afterwards, a relay waits up to so many frames for each neighbour beyond the first few.
/// Measured: with a third of that, 100 nodes in a room do not recover.
const CONGESTION_MEMORY: Duration = secs(5);
const TURN: u32 = 3;
const FEW: usize = 12;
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
    pub links: &'a Links,
    pub relays: &'a mut Relays,
    /// See [`Limit::ceiling`].
    pub ceiling: f32,
    pub max_message: usize,
    pub is_busy: bool,
    pub output: &'a mut dyn FnMut(Action),
}

impl Env<'_> {
    fn act(&mut self, action: Action) {
        (self.output)(action);
    }

    fn needs_relay(&self, senders: &[Addr]) -> bool {
        self.links.relaying() != Relaying::Never
            && (!self.links.config().multicast_relay_set
                || self.relays.is_needed(self.now, senders))
    }
}

pub(super) struct Multicast {
    me: Addr,
    rng: Rng,
    next_number: u32,
    seen: DuplicateCache<Id>,
    policer: Policer,
    pub limit: Limit,
    repair: Repair,
    /// In the order of sending.
    queue: VecDeque<Queued>,
    queue_due: Option<Time>,
    /// Set by each packet, so hellos end with the traffic.
    hello_due: Option<Time>,
    /// When this node last left a packet to others, and when it last relayed one.
    spared_at: Option<Time>,
    relayed_at: Option<Time>,
    deaf_until: Time,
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
    pub fn new(me: Addr, mut rng: Rng) -> Self {
        Self {
            me,
            // Random, so that a node's packets are not taken for those it sent before a restart.
            next_number: rng.bits() as u32,
            rng,
            seen: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            policer: Policer::default(),
            limit: Limit::default(),
            repair: Repair::default(),
            queue: VecDeque::new(),
            queue_due: None,
            hello_due: None,
            spared_at: None,
            relayed_at: None,
            deaf_until: Time::ZERO,
            last_frame: Time::ZERO,
            paused_until: Time::ZERO,
            congested_until: Time::ZERO,
        }
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn is_relay(&self, now: Time) -> bool {
        let lately = |at: Option<Time>| at.is_some_and(|at| now - at < ROLE_MEMORY);
        lately(self.relayed_at) || !lately(self.spared_at)
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn limited(&self, now: Time) -> impl Iterator<Item = Addr> {
        self.policer.limited(now)
    }

    pub fn deadline(&self) -> Option<Time> {
        let due = earliest([self.queue_due, self.hello_due, self.repair.deadline()]);
        due.map(|due| due.max(self.paused_until))
    }

    /// A packet enters the mesh here. False if it is over the rate limit.
    pub fn originate(&mut self, env: &mut Env<'_>, flow: u64, bytes: Bytes) -> bool {
        let rate = self.limit.own(env.links, env.ceiling);
        let turn = self.policer.admit_own(env.now, (self.me, flow), bytes.len(), rate);
        self.limit.offered(env.now, rate, turn.is_some());
        let Some(turn) = turn else {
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

    pub fn receive(&mut self, env: &mut Env<'_>, from: Addr, body: &[u8]) -> Result<(), Rejection> {
        let (now, Frame { header, packets }) = (env.now, Frame::decode(body)?);
        self.notice_pause(now);
        if now < self.deaf_until {
            return Ok(());
        }
        packets.into_iter().for_each(|packet| self.packet_heard(env, from, packet));
        let quality = env.links.broadcast_delivery(from);
        let jitter = REQUEST_JITTER * env.relays.crowd() as u32;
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

    fn notice_pause(&mut self, now: Time) {
        if self.hello_due.take_if(|due| now - *due > PAUSE.0).is_some() {
            self.deaf_until = now + PAUSE.1;
        }
    }

    fn packet_heard(&mut self, env: &mut Env<'_>, from: Addr, mut packet: Packet) {
        if !self.seen.is_new(env.now, packet.id) {
            self.repair.copy_heard(packet.id);
            if packet.id.origin == self.me {
                self.limit.copy_heard();
            }
            let queued = self.queue.iter_mut().find(|queued| queued.packet.id == packet.id);
            if let Some(Queued { senders, .. }) = queued
                && (1..senders.inline_size()).contains(&senders.len())
            {
                senders.push(from);
            }
            return;
        }
        let (now, origin) = (env.now, packet.id.origin);
        env.act(Action::Deliver { origin, packet: packet.bytes.clone() });
        let Some(turn) = self.policer.admit(now, origin, packet.bytes.len(), env.ceiling) else {
            return env.act(Action::Count(Counter::RateLimited));
        };
        packet.hop_limit = packet.hop_limit.saturating_sub(1);
        self.accept(env, &packet);
        if packet.hop_limit > 0 && env.needs_relay(&[from]) {
            self.enqueue(env, packet, turn, Some(from));
        } else {
            self.spared_at = Some(now);
        }
    }

    fn accept(&mut self, env: &Env<'_>, packet: &Packet) {
        let config = env.links.config();
        if config.multicast_relay_set {
            self.hello_due.get_or_insert_with(|| env.relays.plan_hello(env.now, &mut self.rng));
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
        if self.queue_due.is_none_or(|due| from.is_none() && due > env.now + JITTER) {
            self.queue_due = Some(env.now + self.hesitation(env, JITTER));
        }
    }

    fn was_congested(&self, now: Time) -> bool {
        self.congested_until > now.minus(CONGESTION_MEMORY)
    }

    /// How long the next frame waits. On a full channel that is a turn for each neighbour, or else all
    /// would hand their copies to their radios before they had heard another's.
    fn hesitation(&mut self, env: &Env<'_>, jitter: Duration) -> Duration {
        let for_rivals = match self.queue.front() {
            _ if self.queue.iter().any(|queued| queued.senders.is_empty()) => Duration::ZERO,
            Some(first) if self.was_congested(env.now) => {
                let turns = TURN * env.relays.crowd().saturating_sub(FEW) as u32;
                env.relays.airtime(first.packet.bytes.len()) * turns
            }
            _ => JITTER_PER_RIVAL * env.relays.rivals(env.now) as u32,
        };
        self.rng.up_to(jitter + for_rivals)
    }

    /// Sends at most one frame, at the deadline.
    pub fn tick(&mut self, env: &mut Env<'_>) {
        let now = env.now;
        self.notice_pause(now);
        if env.is_busy && now < self.last_frame + LONGEST_DEFERRAL {
            if now >= self.last_frame + GATHERING {
                env.relays.channel_is_busy(now);
            }
            if now > self.last_frame + CONGESTED.0 {
                self.congested_until = now + CONGESTED.1;
            }
            self.paused_until = now + self.rng.jittered(DEFERRAL_STEP);
            return self.limit.waited(self.paused_until - now);
        }
        let enough = match env.relays.is_busy(now) {
            true if self.was_congested(now) => COMMON.1 - 1,
            true => COMMON.1,
            false => usize::MAX,
        };
        self.queue.retain(|Queued { since, senders, .. }| {
            let waited = now - *since;
            if waited >= LONGEST_WAIT {
                env.act(Action::Count(Counter::QueueFull));
            }
            let is_common = waited >= COMMON.0 && senders.len() >= enough;
            let is_spare = || is_common || (senders.len() > 1 && !env.needs_relay(senders));
            waited < LONGEST_WAIT && !is_spare()
        });
        self.send_frame(env);
        self.paused_until = if self.queue.is_empty() { self.last_frame + GATHERING } else { now };
        self.queue_due =
            (!self.queue.is_empty()).then(|| now + self.hesitation(env, Duration::ZERO));
    }

    /// Whatever leaves no room for the first packet goes in a frame of its own, so that IP has to
    /// fragment only what cannot fit at all.
    fn send_frame(&mut self, env: &mut Env<'_>) {
        let (now, room) = (env.now, env.max_message);
        let with_hello = env.links.config().multicast_relay_set && env.relays.has_hello(now);
        let hello_is_due = self.hello_due.take_if(|due| *due <= now).is_some() && with_hello;
        let requests = self.repair.requests(now);
        let is_needed = hello_is_due || !self.queue.is_empty();
        let repairs = self.repair.take_summary_due(now) || !requests.is_empty();
        let repairs = repairs && now >= self.congested_until;
        if !is_needed && !repairs {
            return;
        }
        let first = self.queue.front().map_or(0, |first| first.packet.bytes.len());
        let spare = room.checked_sub(LEAST_OVERHEAD + first).filter(|_| !repairs);
        let is_waiting = |id| self.queue.iter().any(|queued| queued.packet.id == id);
        let summary = self.repair.summary(now, spare.unwrap_or(room) / ID_LEN, is_waiting);
        if !is_needed && requests.is_empty() && summary.is_empty() {
            return;
        }
        let relays = env.relays.header(now, with_hello);
        let mut frame = Frame { header: Header { summary, requests }, packets: Vec::new() };
        // The last packet's length takes two bytes less.
        let mut length = frame.encode(&relays).len() - 2;
        while let Some(Queued { packet, senders, .. }) = self.queue.pop_front_if(|next| {
            length += PACKET_HEADER_LEN + next.packet.bytes.len();
            length <= room || (frame.packets.is_empty() && LEAST_OVERHEAD + first > room)
        }) {
            if !senders.is_empty() {
                self.relayed_at = Some(now);
                env.act(Action::Count(Counter::Relayed));
            }
            self.repair.sent(now, packet.id);
            frame.packets.push(packet);
        }
        self.last_frame = now;
        env.act(Action::Send { datagram: frame.encode(&relays), packets: frame.packets.len() });
    }
}
