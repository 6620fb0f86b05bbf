//! Recovery with trails: one packet is flooded, the destination answers with a location update,
//! and the packets that waited follow its trail.

use super::Dream;
use super::config::Config;
use super::wire::Mode;
use crate::routing::{Addr, Context, DropReason, Map, Packet, PendingQueue, RateLimit, Time};

const HELD_PER_DESTINATION: usize = 128;
const HELD_IN_ALL: usize = 512;
const MAX_SEARCHES: usize = 256;
/// A known node that has ignored so many floods is probably gone.
const HOPEFUL_ROUNDS: u32 = 2;
/// The wait for an answer doubles so many times.
const DOUBLINGS: u32 = 3;

pub(super) struct Searches {
    open: Map<Addr, Search>,
    held: PendingQueue,
    /// Apart, so that traffic to absent hosts cannot use up the floods that real ones need.
    hopeful_limit: RateLimit,
    long_shot_limit: RateLimit,
    /// No later than any search is due.
    due: Time,
}

struct Search {
    /// A copy of the latest packet to be held.
    scout: Packet,
    /// Its attempt, which each flood raises so as not to be taken for the one before.
    attempt: u8,
    rounds: u32,
    due: Time,
}

impl Searches {
    pub fn new(config: &Config) -> Self {
        Self {
            open: Map::default(),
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
    pub(super) fn search(&mut self, cx: &mut Context<'_>, packet: Packet, attempt: u8) {
        let (destination, searches) = (packet.destination, &mut self.searches);
        let room =
            if self.table.get(destination).is_some() { MAX_SEARCHES } else { MAX_SEARCHES / 2 };
        if let Some(search) = searches.open.get_mut(&destination) {
            (search.scout, search.attempt) = (packet.clone(), attempt);
        } else if searches.open.len() < room {
            let search = Search { scout: packet.clone(), attempt, rounds: 0, due: cx.now() };
            searches.open.insert(destination, search);
            searches.due = cx.now();
        } else {
            return cx.drop_packet(packet, DropReason::NoRoute);
        }
        searches.held.hold(cx, packet);
    }

    pub(super) fn continue_searches(&mut self, cx: &mut Context<'_>) {
        let (now, searches) = (cx.now(), &mut self.searches);
        searches.held.expire(cx);
        if now < searches.due {
            return;
        }
        let mut scouts = Vec::new();
        searches.open.retain(|&destination, search| {
            if now < search.due {
                return true;
            } else if !searches.held.is_waiting_for(destination) {
                return false;
            }
            let is_hopeful =
                search.rounds < HOPEFUL_ROUNDS && self.table.get(destination).is_some();
            let limit = if is_hopeful {
                &mut searches.hopeful_limit
            } else {
                &mut searches.long_shot_limit
            };
            if limit.allow(now) {
                scouts.push((search.scout.clone(), search.attempt));
                search.attempt = search.attempt.wrapping_add(1);
                search.due = now + self.config.ack_timeout * (1 << search.rounds.min(DOUBLINGS));
                search.rounds += 1;
            } else {
                search.due = limit.ready_at();
            }
            true
        });
        searches.due = searches.open.values().map(|search| search.due).min().unwrap_or(Time::NEVER);
        for (packet, attempt) in scouts {
            self.flood(cx, packet, attempt, true);
        }
    }

    /// Sends on the packets that wait for `destination`, if there is now a way in `mode`.
    pub(super) fn resume(&mut self, cx: &mut Context<'_>, destination: Addr, mode: Mode) {
        if self.searches.open.contains_key(&destination)
            && self.choose(cx.now(), destination, mode).is_some()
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
            let choice = self.choose(cx.now(), destination, Mode::Cone);
            if choice.is_some_and(|choice| choice.recipients.contains(&neighbour)) {
                self.resume(cx, destination, Mode::Cone);
            }
        }
    }
}
