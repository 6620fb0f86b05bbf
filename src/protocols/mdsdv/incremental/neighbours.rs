//! How much of each neighbour's change log this node has received.

use std::time::Duration;

use super::super::wire::{ReplayRequest, Update};
use super::Priority;
use crate::routing::link::units;
use crate::routing::{Addr, Map, Time, millis, secs};

/// A node that has just found its first neighbours may send so many urgent replay requests.
/// Measured: half or twice this delivers the same.
const URGENT_ASKS: u8 = 3;
/// Between those. Measured: half or twice this delivers the same.
const URGENT_ASK_INTERVAL: Duration = millis(200);
/// Between other replay requests to one neighbour. Measured: half or twice this delivers the same.
const ASK_INTERVAL: Duration = secs(1);
/// With many neighbours each replays slowly, so the interval is at least this much for each.
/// Measured: half or twice this delivers the same.
const ASK_INTERVAL_PER_PEER: Duration = millis(250);

#[derive(Debug, Default)]
struct Neighbour {
    heard_at: Time,
    /// The highest cost of its link since its whole table was last heard.
    costliest: u8,
    /// Its next update should have come by then.
    expected_by: Time,
    /// The latest version it has announced.
    version: u64,
    /// Every change up to this one has been heard.
    complete: u64,
    /// So has every change after this one, up to `version`.
    unbroken_after: u64,
    /// No change up to this one retracts a route that is still held.
    trusted: Option<u64>,
    next_ask: Time,
    ask: Option<Priority>,
}

/// What to do with a neighbour's update.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    /// A missed retraction can no longer be replayed, so all its routes must be dropped first.
    pub start_over: bool,
    /// Its replay may hold changes that have not been heard. Most are for another neighbour.
    pub needs_replay: bool,
    /// A replay request is waiting to be sent.
    pub ask: Option<Priority>,
}

/// The usable neighbours.
#[derive(Debug, Default)]
pub(super) struct Neighbours {
    neighbours: Map<Addr, Neighbour>,
    urgent_asks: u8,
}

impl Neighbours {
    pub fn len(&self) -> usize {
        self.neighbours.len()
    }

    pub fn add(&mut self, now: Time, neighbour: Addr, link_cost: u8) {
        if self.neighbours.is_empty() {
            self.urgent_asks = URGENT_ASKS;
        }
        self.neighbours.insert(
            neighbour,
            Neighbour { heard_at: now, costliest: link_cost, ..Neighbour::default() },
        );
    }

    pub fn remove(&mut self, neighbour: Addr) {
        self.neighbours.swap_remove(&neighbour);
    }

    pub fn heard_at(&self, neighbour: Addr) -> Time {
        self.neighbours.get(&neighbour).map_or(Time::ZERO, |peer| peer.heard_at)
    }

    /// Whether an update has gone missing, as happens first when a neighbour moves away.
    pub fn is_overdue(&self, now: Time, neighbour: Addr) -> bool {
        self.neighbours.get(&neighbour).is_some_and(|peer| now > peer.expected_by)
    }

    /// `None` if the sender is not usable, or the update has been overtaken by a later one.
    pub fn on_update(&mut self, now: Time, from: Addr, update: &Update<'_>) -> Option<Verdict> {
        let ask_interval = ASK_INTERVAL.max(ASK_INTERVAL_PER_PEER * self.len() as u32);
        let peer = self.neighbours.get_mut(&from)?;
        // A lower version is a reordered update. If it stays lower, the neighbour has restarted.
        if update.version < peer.version && now < peer.heard_at + secs(2) {
            return None;
        }
        let trusted = peer.trusted.get_or_insert(update.version);
        *trusted = peer.complete.max(*trusted);
        let start_over = update.version < peer.version
            || update.replay.is_some_and(|replay| replay.span.floor > *trusted);
        if start_over {
            *peer = Neighbour {
                trusted: Some(update.version),
                costliest: peer.costliest,
                ..Neighbour::default()
            };
        }
        let before_changes = update.version - update.changes.map_or(0, |list| list.len() as u64);
        if before_changes > peer.version {
            peer.unbroken_after = before_changes;
        }
        let needs_replay = update.replay.is_some_and(|replay| {
            replay.span.through > peer.complete && replay.span.after < peer.unbroken_after
        });
        (peer.version, peer.heard_at) = (update.version, now);
        peer.expected_by = now + update.hello.interval();
        if let Some(replay) = &update.replay
            && (replay.span.after..replay.span.through).contains(&peer.complete)
        {
            (peer.complete, peer.next_ask, peer.ask) =
                (replay.span.through, now + ask_interval, None);
        }
        if peer.complete >= peer.unbroken_after {
            (peer.complete, peer.next_ask, peer.ask) = (peer.version, Time::ZERO, None);
        } else if peer.ask.is_none() && now >= peer.next_ask {
            let urgent = self.urgent_asks > 0;
            self.urgent_asks -= u8::from(urgent);
            peer.ask = Some(if urgent { Priority::Soon } else { Priority::Background });
            peer.next_ask = now + if urgent { URGENT_ASK_INTERVAL } else { ask_interval };
        }
        Some(Verdict { start_over, needs_replay, ask: peer.ask })
    }

    /// Routes that there was no room for may be worth having once their link costs half as much.
    pub fn link_cost_changed(&mut self, neighbour: Addr, cost: u8) {
        let Some(peer) = self.neighbours.get_mut(&neighbour) else { return };
        peer.costliest = peer.costliest.max(cost);
        if units(cost) <= units(peer.costliest) / 2 {
            peer.costliest = cost;
            self.request_full_tables(|other| other == neighbour);
        }
    }

    /// Requests the whole tables of the chosen neighbours when they are next heard.
    pub fn request_full_tables(&mut self, chosen: impl Fn(Addr) -> bool) {
        for (_, peer) in self.neighbours.iter_mut().filter(|&(&address, _)| chosen(address)) {
            peer.trusted = peer.trusted.map(|trusted| trusted.max(peer.complete));
            (peer.complete, peer.unbroken_after) = (0, peer.version);
        }
    }

    pub fn has_replay_requests(&self, priority: Priority) -> bool {
        self.neighbours.values().any(|peer| peer.ask == Some(priority))
    }

    pub fn take_replay_requests(
        &mut self,
        priority: Priority,
    ) -> impl Iterator<Item = ReplayRequest> {
        let due = self.neighbours.iter_mut().filter(move |(_, peer)| peer.ask == Some(priority));
        due.map(move |(&neighbour, peer)| {
            peer.ask = None;
            ReplayRequest {
                neighbour,
                since: peer.complete,
                urgent: priority != Priority::Background,
            }
        })
    }
}
