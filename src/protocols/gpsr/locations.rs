//! The location service, which the paper leaves open. It has one message: a flood with its origin's
//! position, and the nodes that the origin is looking for.

use std::time::Duration;

use super::Gpsr;
use super::wire::{Control, MAX_WANTED};
use crate::routing::{
    Addr, Context, DropReason, Message, Packet, Position, Time, earliest, millis, secs,
};

/// Least time between a node's floods.
const GAP: Duration = millis(200);
/// Between the attempts of a search.
const WAITS: [Duration; 4] = [millis(500), secs(1), secs(2), secs(4)];
/// A location this new is not to blame for a packet that finds no way.
const FRESH: Duration = secs(2);
const MAX_LOCATIONS: usize = 4096;

#[derive(Clone, Copy)]
pub(super) struct Location {
    /// `None` if the node has no fix.
    pub position: Option<Position>,
    pub heard_at: Time,
}

impl Gpsr {
    pub(super) fn location(&self, now: Time, node: Addr) -> Option<Location> {
        self.locations.get(&node).copied().filter(|it| now - it.heard_at < self.config.lifetime)
    }

    /// Holds a packet until its destination says where it is.
    pub(super) fn search(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if self.searches.get(packet.destination).is_none() {
            self.searches.schedule(packet.destination, cx.now());
        }
        self.pending.hold(cx, packet);
    }

    /// There is no way to where the packet is aimed, but its destination may have moved.
    pub(super) fn give_up_aim(&mut self, cx: &mut Context<'_>, packet: Packet) {
        match self.location(cx.now(), packet.destination) {
            Some(known) if cx.now() - known.heard_at < FRESH => {
                cx.drop_packet(packet, DropReason::NoRoute)
            }
            _ => self.search(cx, packet),
        }
    }

    /// Data has arrived, so its source must go on knowing where this node is.
    pub(super) fn keep_source_informed(&mut self, now: Time, was_off: bool) {
        // Packets that are under way still have the old position.
        let wait = if was_off { FRESH / 2 } else { self.config.lifetime / 2 };
        self.owes_location |= now >= self.flooded_at.unwrap_or(Time::ZERO) + wait;
    }

    pub(super) fn flood_due(&self) -> Option<Time> {
        let wanted =
            earliest([self.owes_location.then_some(Time::ZERO), self.searches.deadline()])?;
        Some(self.flooded_at.map_or(wanted, |last| wanted.max(last + GAP)))
    }

    pub(super) fn flood_if_due(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        if self.flood_due().is_none_or(|due| now < due) {
            return;
        }
        let wanted =
            Vec::from_iter(self.searches.retry(now, &self.pending, &WAITS).iter().map(|it| it.0));
        let answer =
            (std::mem::take(&mut self.owes_location) && wanted.is_empty()).then_some(&[][..]);
        for wanted in wanted.chunks(MAX_WANTED).chain(answer) {
            (self.sequence, self.flooded_at) = (self.sequence.wrapping_add(1), Some(now));
            let (node, sequence, position) = (self.me, self.sequence, self.position);
            let flood = Control::Location { node, sequence, position, wanted: wanted.into() };
            // An answer must not meet the search's last relays.
            let delay = cx.rng().up_to(self.config.jitter);
            cx.send(Message::broadcast(kind(wanted), flood.encode()).after(delay));
        }
    }

    pub(super) fn on_location(
        &mut self,
        cx: &mut Context<'_>,
        (node, sequence): (Addr, u32),
        position: Option<Position>,
        wanted: &[Addr],
        bytes: &[u8],
    ) {
        let (now, flood) = (cx.now(), u64::from(node.0) << 32 | u64::from(sequence));
        if node == self.me || !self.floods.is_new(now, flood) {
            return cx.duplicate_heard(flood);
        }
        cx.relay(flood, Message::broadcast(kind(wanted), bytes.to_vec()), self.config.jitter);
        self.owes_location |= wanted.contains(&self.me);
        self.locations.insert(node, Location { position, heard_at: now });
        self.searches.end(node);
        for packet in self.pending.take(node) {
            self.originate(cx, packet);
        }
        if self.locations.len() > MAX_LOCATIONS {
            self.locations.swap_remove_index(cx.rng().below(MAX_LOCATIONS as u64) as usize);
        }
    }
}

fn kind(wanted: &[Addr]) -> &'static str {
    if wanted.is_empty() { "location" } else { "search" }
}
