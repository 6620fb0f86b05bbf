//! Sending, learning from and repeating location updates.

use super::Dream;
use super::cone::length;
use super::next_hop::is_sound;
use super::table::ReversePath;
use super::wire::{Control, MAX_UPDATE, Mode, Reach, UPDATES_PREFIX, Update};
use crate::routing::link::{extend_path, multiply};
use crate::routing::{Addr, Context, Message, Rejection, Time};

const MAX_WAITING: usize = 512;
/// A suspect or lossy link on a reverse path costs more than two good hops.
const POOR_LINK_FACTOR: u32 = 3;

/// The jitter of a repeat suits this many neighbours, and grows with more.
const CROWD: u32 = 20;

impl Dream {
    pub(super) fn announce(&mut self, cx: &mut Context<'_>) {
        let short_reach = (self.config.short_reach * self.range) as u32;
        if let Some((update, starting)) =
            self.schedule.take_due(cx, self.motion, short_reach, &self.config)
        {
            self.send_updates(cx, &[update], starting);
        }
    }

    pub(super) fn receive_update(&mut self, cx: &mut Context<'_>, from: Addr, update: &Update) {
        let (now, location) = (cx.now(), &update.location);
        if location.node == self.me {
            return;
        }
        let Some(entry) = self.table.learn(cx, from, location) else { return };
        // A reverse path must be usable, so an update that came over a lost link is not relayed.
        let Some(neighbour) = cx.links.get(from).filter(|each| !each.has_failed()) else {
            return;
        };
        let is_poor = !is_sound(now, neighbour) && !neighbour.is_slow();
        let link_cost =
            multiply(neighbour.airtime_cost(), if is_poor { POOR_LINK_FACTOR } else { 1 });
        let Some(cost) = (update.cost < u8::MAX).then(|| extend_path(update.cost, link_cost))
        else {
            return;
        };
        entry.offer(ReversePath { via: from, cost, sequence: location.sequence });
        entry.copies = entry.copies.saturating_add(1);
        if entry.copies > 1 {
            return;
        }
        if update.reach == Reach::Answer {
            entry.detour = false;
        }
        if self.is_within_reach(update)
            && self.repeated.is_new(now, (location.node, location.sequence))
        {
            self.repeat_later(cx, *update);
        }
        self.resume(cx, location.node, Mode::ReversePath);
    }

    fn is_within_reach(&self, update: &Update) -> bool {
        let Reach::Short(metres) = update.reach else { return true };
        let places = self.plane.zip(update.location.motion);
        places.is_some_and(|(plane, origin)| {
            length(plane.locate(origin.position)) < f64::from(metres)
        })
    }

    fn repeat_later(&mut self, cx: &mut Context<'_>, update: Update) {
        if self.to_repeat.len() >= MAX_WAITING {
            return cx.reject(Rejection::TableFull);
        }
        if self.to_repeat.is_empty() {
            // In a crowd the first few repeats must be heard in time to cancel the others.
            let crowd = if self.config.redundancy > 0 { cx.links.len() as u32 / CROWD } else { 0 };
            self.repeat_due = cx.now() + cx.rng().up_to(self.config.jitter * crowd.max(1));
        }
        self.to_repeat.push((update.location.node, update.reach));
    }

    /// Relays the waiting updates, each with the newest location and the lowest cost heard
    /// meanwhile.
    pub(super) fn repeat_updates(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        if now < self.repeat_due {
            return;
        }
        self.repeat_due = Time::NEVER;
        let updates = self.to_repeat.drain(..).filter_map(|(node, reach)| {
            let entry = self.table.get(node)?;
            let reverse_path = entry
                .reverse_path
                .filter(|reverse_path| reverse_path.sequence == entry.sequence)?;
            let is_redundant =
                reach != Reach::Answer && (1..=entry.copies).contains(&self.config.redundancy);
            (!is_redundant).then(|| Update {
                location: entry.location(node, now),
                cost: reverse_path.cost,
                reach,
            })
        });
        let updates: Vec<_> = updates.collect();
        let batch = self.config.batch.min((cx.max_message() - UPDATES_PREFIX) / MAX_UPDATE);
        updates.chunks(batch).for_each(|chunk| self.send_updates(cx, chunk, false));
    }

    fn send_updates(&self, cx: &mut Context<'_>, updates: &[Update], starting: bool) {
        let message = Control::Updates { starting, updates: updates.into() };
        cx.send(Message::broadcast("location", message.encode(self.wire_id)));
    }
}
