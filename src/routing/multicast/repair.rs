//! Repairs losses between neighbours, since nobody acknowledges a broadcast.
//!
//! Frames list the packets that their sender has lately had. A node that lacks one asks for it.

use std::collections::VecDeque;
use std::time::Duration;

use super::wire::{Id, Packet};
use crate::routing::{Addr, Map, Time, earliest, millis};

/// How long a packet is kept. Voice has no use for one that is later than this.
const HOLD_TIME: Duration = millis(500);
const MAX_KEPT: usize = 256;
/// How many frames list each packet.
const LISTINGS: u8 = 3;
const MAX_SUMMARY: usize = 16;
/// A relay with nothing else to send lists its last packets in a frame of their own after this long.
/// Measured: half of it takes 8% more frames among moving nodes, and delivers no more.
const SUMMARY_DELAY: Duration = millis(120);
/// The first such frame, and the second, are left out once so many more copies have been heard.
/// Measured: this saves over half the frames of sparse traffic, and loses nothing more.
const ENOUGH_COPIES: [u8; 2] = [3, 1];
const MAX_WANTED: usize = 64;
const MAX_REQUESTS: usize = 8;
/// How often a packet is asked for, and how often it is sent again.
const TRIES: u8 = 3;
/// Longer than a request and its answer take.
const RETRY: Duration = millis(40);
/// A request that comes sooner than this after the packet was sent has crossed it.
const CROSSING: Duration = millis(5);

#[derive(Default)]
pub(super) struct Repair {
    /// The oldest first.
    kept: VecDeque<Kept>,
    wanted: Map<Id, Wanted>,
    summary_due: Option<Time>,
}

struct Kept {
    packet: Packet,
    until: Time,
    sent_at: Option<Time>,
    listings: u8,
    repeats: u8,
    /// How often another node has been heard to send it.
    copies: u8,
}

struct Wanted {
    holder: Addr,
    /// The delivery ratio of the link to the holder.
    quality: f32,
    due: Time,
    tries: u8,
}

impl Repair {
    pub fn deadline(&self) -> Option<Time> {
        earliest(self.wanted.values().map(|wanted| Some(wanted.due)).chain([self.summary_due]))
    }

    pub fn keep(&mut self, now: Time, packet: &Packet) {
        self.wanted.swap_remove(&packet.id);
        self.forget_old(now);
        let (packet, until) = (packet.clone(), now + HOLD_TIME);
        self.kept.push_back(Kept {
            packet,
            until,
            sent_at: None,
            listings: 0,
            repeats: 0,
            copies: 0,
        });
    }

    fn forget_old(&mut self, now: Time) {
        while self.kept.len() >= MAX_KEPT || self.kept.front().is_some_and(|it| it.until <= now) {
            self.kept.pop_front();
        }
    }

    pub fn sent(&mut self, now: Time, id: Id) {
        if let Some(kept) = self.kept.iter_mut().rfind(|kept| kept.packet.id == id) {
            (kept.sent_at, kept.listings) = (Some(now), 0);
            self.summary_due.get_or_insert(now + SUMMARY_DELAY);
        }
    }

    pub fn copy_heard(&mut self, id: Id) {
        if let Some(kept) = self.kept.iter_mut().rfind(|kept| kept.packet.id == id) {
            kept.copies = kept.copies.saturating_add(1);
        }
    }

    /// Whether a summary is worth a frame of its own. It is not if many have sent the packets.
    pub fn take_summary_due(&mut self, now: Time) -> bool {
        let needs_one = |kept: &Kept| {
            let enough = ENOUGH_COPIES.get(usize::from(kept.listings));
            kept.sent_at.is_some() && enough.is_some_and(|&enough| kept.copies < enough)
        };
        self.summary_due.take_if(|due| *due <= now).is_some() && self.kept.iter().any(needs_one)
    }

    /// For a frame that is about to leave. Packets that `are_waiting` to be sent need no mention.
    pub fn summary(&mut self, now: Time, most: usize, is_waiting: impl Fn(Id) -> bool) -> Vec<Id> {
        if most == 0 {
            return Vec::new();
        }
        self.forget_old(now);
        self.summary_due = None;
        let due = self.kept.iter_mut().rev().filter(|kept| kept.listings < LISTINGS);
        let due = due.filter(|kept| !is_waiting(kept.packet.id)).take(most.min(MAX_SUMMARY));
        let list = |kept: &mut Kept| {
            kept.listings += 1;
            if kept.sent_at.is_some() && kept.listings == 1 {
                self.summary_due = Some(now + SUMMARY_DELAY);
            }
            kept.packet.id
        };
        due.map(list).collect()
    }

    /// Asks `holder` at `due`, unless the packet comes first or a better neighbour has it.
    pub fn want(&mut self, id: Id, holder: Addr, quality: f32, due: Time) {
        if let Some(wanted) = self.wanted.get_mut(&id) {
            if quality > wanted.quality {
                (wanted.holder, wanted.quality) = (holder, quality);
                wanted.due = if wanted.tries == 0 { wanted.due.min(due) } else { wanted.due };
            }
        } else if self.wanted.len() < MAX_WANTED {
            self.wanted.insert(id, Wanted { holder, quality, due, tries: 0 });
        }
    }

    /// Another node has asked, and the answer may reach us too.
    pub fn overheard(&mut self, now: Time, id: Id) {
        if let Some(wanted) = self.wanted.get_mut(&id) {
            wanted.due = wanted.due.max(now + RETRY / 2);
        }
    }

    pub fn requests(&mut self, now: Time) -> Vec<(Addr, Id)> {
        let due = self.wanted.iter_mut().filter(|(_, wanted)| wanted.due <= now);
        let ask = |(&id, wanted): (&Id, &mut Wanted)| {
            (wanted.due, wanted.tries) = (now + RETRY, wanted.tries + 1);
            (wanted.holder, id)
        };
        let requests = due.take(MAX_REQUESTS).map(ask).collect();
        self.wanted.retain(|_, wanted| wanted.tries < TRIES);
        requests
    }

    /// The packet to send again, if it is still kept and has not been sent too often.
    pub fn requested(&mut self, now: Time, id: Id) -> Option<Packet> {
        let kept = self.kept.iter_mut().rfind(|kept| kept.packet.id == id && now < kept.until)?;
        if kept.repeats == TRIES || kept.sent_at.is_some_and(|at| now < at + CROSSING) {
            return None;
        }
        kept.repeats += 1;
        Some(kept.packet.clone())
    }
}
