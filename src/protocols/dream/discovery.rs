//! Route discovery in `field`. A search is flooded, and the destination answers with a location
//! update. The packets that waited follow that update's reverse path, which the parameters call a
//! reverse path.

use super::config::Config;
use super::wire::{Control, Mode, Search};
use super::{DUPLICATE_LIFETIME, Dream, MAX_DUPLICATES};
use crate::routing::{
    Addr, Context, DropReason, DuplicateCache, Message, Packet, PendingQueue, RateLimit, Time,
};
use crate::routing::{Searches, earliest, explain};

const HELD_PER_DESTINATION: usize = 128;
const HELD_IN_ALL: usize = 512;
const MAX_SEARCHES: usize = 256;
/// A known node that has ignored so many searches is treated like an unknown one. Measured: the
/// benchmark never reaches it.
const KNOWN_ATTEMPTS: u8 = 2;
/// The wait for an answer doubles so many times. Measured: half or twice this delivers the same.
const DOUBLINGS: u8 = 3;
/// With so many frames queued, a node repeats no search of its own and relays one in four.
const LONG_QUEUE: usize = 8;

pub(super) struct Discovery {
    open: Searches,
    seen: DuplicateCache<Search>,
    held: PendingQueue,
    /// Searches for known and for unknown nodes are limited separately, so that traffic to absent
    /// hosts cannot use up the floods.
    known_limit: RateLimit,
    unknown_limit: RateLimit,
}

impl Discovery {
    pub fn new(config: &Config) -> Self {
        Self {
            open: Searches::default(),
            seen: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            held: PendingQueue::new(HELD_PER_DESTINATION, HELD_IN_ALL, config.hold_time),
            known_limit: RateLimit::per_second(config.flood_rate),
            unknown_limit: RateLimit::per_second(config.flood_rate),
        }
    }

    pub fn deadline(&self) -> Time {
        earliest([self.open.deadline(), self.held.deadline()]).unwrap_or(Time::NEVER)
    }
}

impl Dream {
    pub(super) fn search(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let (destination, searches) = (packet.destination, &mut self.searches);
        let room =
            if self.table.get(destination).is_some() { MAX_SEARCHES } else { MAX_SEARCHES / 2 };
        if searches.open.get(destination).is_none() {
            if searches.open.len() >= room {
                return cx.drop_packet(packet, DropReason::NoRoute);
            }
            searches.open.schedule(destination, cx.now());
        }
        searches.held.hold(cx, packet);
    }

    pub(super) fn continue_searches(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        self.searches.held.expire(cx);
        for (wanted, attempts) in self.searches.open.take_due(now, &self.searches.held) {
            let Discovery { open, known_limit, unknown_limit, .. } = &mut self.searches;
            let is_known = attempts < KNOWN_ATTEMPTS && self.table.get(wanted).is_some();
            let limit = if is_known { known_limit } else { unknown_limit };
            if attempts > 0 && cx.backlog() >= LONG_QUEUE {
                // The answer is probably in a queue, and another flood would only delay it.
                open.schedule(wanted, now + self.config.ack_timeout);
            } else if limit.allow(now) {
                let wait = self.config.ack_timeout * (1 << attempts.min(DOUBLINGS));
                open.schedule(wanted, now + wait).attempts = attempts.saturating_add(1);
                explain!(cx, wanted, "flooding a search for its location");
                let id = cx.rng().bits() as u32;
                self.spread_search(cx, Search { wanted, id });
            } else {
                open.schedule(wanted, limit.ready_at());
            }
        }
    }

    pub(super) fn spread_search(&mut self, cx: &mut Context<'_>, search: Search) {
        if !self.searches.seen.is_new(cx.now(), search) {
            return;
        }
        if search.wanted == self.me {
            // The wait lets the flood die down nearby.
            return self.schedule.answer(cx.now() + self.config.jitter);
        }
        if cx.backlog() >= LONG_QUEUE && cx.rng().chance(0.75) {
            return;
        }
        let (bytes, delay) =
            (Control::Search(search).encode(self.wire_id), cx.rng().up_to(self.config.jitter));
        cx.send(Message::broadcast("search", bytes).after(delay));
    }

    /// Sends on the packets that wait for `destination`, if there is now a way in `mode`.
    pub(super) fn resume(&mut self, cx: &mut Context<'_>, destination: Addr, mode: Mode) {
        if self.searches.open.get(destination).is_some()
            && self.choose(cx.now(), cx.links, destination, mode).is_some()
        {
            explain!(cx, destination, "a neighbour leads there again");
            self.searches.open.end(destination);
            for packet in self.searches.held.take(destination) {
                self.retry(cx, packet, Some(mode));
            }
        }
    }

    /// The link to `neighbour` works again.
    pub(super) fn resume_through(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        for destination in self.searches.open.destinations() {
            let choice = self.choose(cx.now(), cx.links, destination, Mode::Cone);
            if choice.is_some_and(|choice| choice.recipients.contains(&neighbour)) {
                self.resume(cx, destination, Mode::Cone);
            }
        }
    }
}
