//! The change log: the route changes advertised so far, in order, and those that are waiting.
//!
//! Each advertised change gets the next version number, and each update carries the latest. A
//! neighbour can thus tell which changes it missed, and request a replay of only those.

use std::collections::VecDeque;

use super::super::wire::{Entry, Span};
use super::feasibility::Selector;
use super::{Destination, Priority, Table};
use crate::routing::{Addr, Set, Time};

/// A replay that is under way or has been asked for.
#[derive(Clone, Copy, Debug)]
struct Pass {
    after: u64,
    through: u64,
    urgent: bool,
}

/// One says that a destination is in a queue, and the other that it was put at the front.
fn queue_bits(priority: Priority, first: bool) -> u8 {
    (1 | u8::from(first) << 1) << (2 * priority as u8)
}

#[derive(Debug, Default)]
pub(super) struct ChangeLog {
    version: u64,
    /// The number of the latest change that has been forgotten.
    floor: u64,
    /// In order. A record is superseded if its destination has another stamp by now.
    records: Vec<(u64, Addr)>,
    waiting: [VecDeque<Addr>; Priority::COUNT],
    pass: Option<Pass>,
    /// A replay in progress is never restarted, or a stream of new neighbours would keep it from
    /// ending.
    next_pass: Option<Pass>,
}

impl ChangeLog {
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Queues a destination. It is advertised when its turn comes, if it still differs then.
    pub fn enqueue(
        &mut self,
        address: Addr,
        known: &mut Destination,
        priority: Priority,
        first: bool,
    ) {
        let (queue, bits) = (&mut self.waiting[priority as usize], queue_bits(priority, first));
        if known.state.queued & bits != bits {
            known.state.queued |= bits;
            if first { queue.push_front(address) } else { queue.push_back(address) }
        }
    }

    pub fn has_changes(&self, priority: Priority) -> bool {
        !self.waiting[priority as usize].is_empty()
    }

    /// Takes the next change out of a queue, and records it as advertised.
    pub fn next_change(
        &mut self,
        now: Time,
        me: Addr,
        table: &mut Table,
        priority: Priority,
    ) -> Option<Entry> {
        if self.records.len() > 2 * table.len() + 16 {
            self.records.retain(|&record| Self::current(table, record).is_some());
        }
        let queue = &mut self.waiting[priority as usize];
        if queue.len() > 2 * table.len() + 16 {
            *queue = Set::from_iter(queue.drain(..)).into_iter().collect();
        }
        loop {
            let address = self.waiting[priority as usize].pop_front()?;
            let Some(known) = table.get_mut(address) else { continue };
            // One that was moved to the front has left its old place behind.
            if known.state.queued & queue_bits(priority, false) == 0 {
                continue;
            }
            known.state.queued &= !queue_bits(priority, true);
            let selector = Selector { me, address };
            if (std::mem::take(&mut known.state.asked_for) || selector.difference(known).is_some())
                && let Some(entry) = selector.entry(known)
            {
                self.version += 1;
                self.records.push((self.version, address));
                let state = &mut known.state;
                (state.advertised, state.stamp, state.advertised_at) =
                    (Some(entry), self.version, now);
                return Some(entry);
            }
        }
    }

    /// Drops a destination's retraction, and its feasibility distance with it.
    pub fn forget(&mut self, known: &mut Destination) {
        self.floor = self.floor.max(std::mem::take(&mut known.state.stamp));
        known.state.advertised = None;
    }

    pub fn ask_for_replay(&mut self, after: u64, urgent: bool) {
        if after >= self.version {
            return;
        }
        let asked = Pass { after, through: self.version, urgent };
        let Some(pass) = &mut self.pass else { return self.pass = Some(asked) };
        pass.urgent |= urgent;
        if !(pass.after..pass.through).contains(&after) {
            let next = self.next_pass.get_or_insert(asked);
            *next = Pass { after: after.min(next.after), urgent: urgent || next.urgent, ..asked };
        }
    }

    /// The priority of the replay under way, if there is one.
    pub fn replay_priority(&self) -> Option<Priority> {
        self.pass.map(|pass| if pass.urgent { Priority::Soon } else { Priority::Background })
    }

    /// Carries the replay on by at most `count` entries.
    pub fn replay(&mut self, table: &Table, count: usize) -> Option<(Span, Vec<Entry>)> {
        let pass = self.pass.as_mut().filter(|_| count > 0)?;
        let start = self.records.partition_point(|&(stamp, _)| stamp <= pass.after);
        let mut due = (self.records[start..].iter())
            .take_while(|&&(stamp, _)| stamp <= pass.through)
            .filter_map(|&record| Some((record.0, Self::current(table, record)?)));
        let entries = due.by_ref().take(count).map(|(_, entry)| entry).collect();
        let through = due.next().map_or(pass.through, |(stamp, _)| stamp - 1);
        let after = std::mem::replace(&mut pass.after, through);
        if through == pass.through {
            self.pass = self.next_pass.take();
        }
        Some((Span { after, through, floor: self.floor }, entries))
    }

    fn current(table: &Table, (stamp, address): (u64, Addr)) -> Option<Entry> {
        table.get(address).filter(|known| known.state.stamp == stamp)?.state.advertised
    }
}
