//! Recovery with trails: a search is flooded, the destination answers with a location update, and
//! the packets that waited follow its trail.

use super::config::Config;
use super::wire::{Control, Mode, Search};
use super::{DUPLICATE_LIFETIME, Dream, MAX_DUPLICATES};
use crate::routing::{
    Addr, Context, DropReason, DuplicateCache, Map, Message, Packet, PendingQueue, RateLimit, Time,
};

const HELD_PER_DESTINATION: usize = 128;
const HELD_IN_ALL: usize = 512;
const MAX_SEARCHES: usize = 256;
/// A known node that has ignored so many floods is probably gone.
const HOPEFUL_ROUNDS: u32 = 2;
/// The wait for an answer doubles so many times.
const DOUBLINGS: u32 = 3;
/// With so many frames waiting, a node repeats no search of its own and relays one in four.
const LONG_QUEUE: usize = 8;

pub(super) struct Searches {
    open: Map<Addr, Progress>,
    seen: DuplicateCache<Search>,
    held: PendingQueue,
    /// Apart, so that traffic to absent hosts cannot use up the floods that real ones need.
    hopeful_limit: RateLimit,
    long_shot_limit: RateLimit,
    /// No later than any search is due.
    due: Time,
}

struct Progress {
    rounds: u32,
    due: Time,
}

impl Searches {
    pub fn new(config: &Config) -> Self {
        Self {
            open: Map::default(),
            seen: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            held: PendingQueue::new(HELD_PER_DESTINATION, HELD_IN_ALL, config.hold_time),
            hopeful_limit: RateLimit::per_second(config.flood_rate),
            long_shot_limit: RateLimit::per_second(config.flood_rate),
            due: Time::NEVER,
        }
    }

    pub fn deadline(&self) -> Time {
        self.due.min(self.held.deadline().unwrap_or(Time::NEVER))
    }
}

impl Dream {
    pub(super) fn search(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let (destination, searches) = (packet.destination, &mut self.searches);
        let room =
            if self.table.get(destination).is_some() { MAX_SEARCHES } else { MAX_SEARCHES / 2 };
        if !searches.open.contains_key(&destination) {
            if searches.open.len() >= room {
                return cx.drop_packet(packet, DropReason::NoRoute);
            }
            searches.open.insert(destination, Progress { rounds: 0, due: cx.now() });
            searches.due = cx.now();
        }
        searches.held.hold(cx, packet);
    }

    pub(super) fn continue_searches(&mut self, cx: &mut Context<'_>) {
        let (now, searches) = (cx.now(), &mut self.searches);
        searches.held.expire(cx);
        if now < searches.due {
            return;
        }
        // Behind a long queue the answer is probably on its way, and another flood would hold it up.
        let (mut wanted, congested) = (Vec::new(), cx.backlog() >= LONG_QUEUE);
        searches.open.retain(|&destination, search| {
            if now < search.due {
                return true;
            } else if !searches.held.is_waiting_for(destination) {
                return false;
            }
            if congested && search.rounds > 0 {
                search.due = now + self.config.ack_timeout;
                return true;
            }
            let is_hopeful =
                search.rounds < HOPEFUL_ROUNDS && self.table.get(destination).is_some();
            let limit = if is_hopeful {
                &mut searches.hopeful_limit
            } else {
                &mut searches.long_shot_limit
            };
            if limit.allow(now) {
                wanted.push(destination);
                search.due = now + self.config.ack_timeout * (1 << search.rounds.min(DOUBLINGS));
                search.rounds += 1;
            } else {
                search.due = limit.ready_at();
            }
            true
        });
        searches.due = searches.open.values().map(|search| search.due).min().unwrap_or(Time::NEVER);
        for wanted in wanted {
            let id = cx.rng().bits() as u32;
            self.spread_search(cx, Search { wanted, id });
        }
    }

    pub(super) fn spread_search(&mut self, cx: &mut Context<'_>, search: Search) {
        if !self.searches.seen.is_new(cx.now(), search) {
            return;
        }
        if search.wanted == self.me {
            // The wait lets the flood die down nearby.
            return self.announcer.answer(cx.now() + self.config.jitter);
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
        if self.searches.open.contains_key(&destination)
            && self.choose(cx.now(), cx.links, destination, mode).is_some()
        {
            self.searches.open.swap_remove(&destination);
            for packet in self.searches.held.take(destination) {
                self.retry(cx, packet, Some(mode));
            }
        }
    }

    /// The link to `neighbour` works again.
    pub(super) fn resume_through(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        for destination in self.searches.open.keys().copied().collect::<Vec<_>>() {
            let choice = self.choose(cx.now(), cx.links, destination, Mode::Cone);
            if choice.is_some_and(|choice| choice.recipients.contains(&neighbour)) {
                self.resume(cx, destination, Mode::Cone);
            }
        }
    }
}
