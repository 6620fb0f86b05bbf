//! Address resolution, as ns-2 does it on the direct path and as Linux does it on the others.

use std::collections::VecDeque;

use super::events::Nanos;
use super::frame::Frame;
use crate::routing::stack::{ARP_RETRY, ARP_TRIES};
use crate::routing::{Addr, Map, Set};

/// ARP_MAX_REQUEST_COUNT in ns-2.
const NS2_TRIES: u32 = 3;
/// About what Linux's default `unres_qlen_bytes` holds.
const LINUX_HELD_FRAMES: usize = 100;

#[derive(Default)]
pub(super) struct Arp {
    known: Set<Addr>,
    waiting: Map<Addr, Waiting>,
}

#[derive(Default)]
struct Waiting {
    frames: VecDeque<Frame>,
    requests: u32,
    due: Nanos,
}

/// What to do about a frame whose next hop is not yet known.
#[derive(Default)]
pub(super) struct Step {
    pub ask: bool,
    /// Pushed out by a newer frame.
    pub displaced: Option<Frame>,
    /// The neighbour does not answer.
    pub failed: VecDeque<Frame>,
}

impl Arp {
    #[inline]
    pub fn knows(&self, neighbour: Addr) -> bool {
        self.known.contains(&neighbour)
    }

    /// Returns the frames that waited.
    pub fn learn(&mut self, neighbour: Addr) -> VecDeque<Frame> {
        self.known.insert(neighbour);
        self.waiting.swap_remove(&neighbour).map(|waiting| waiting.frames).unwrap_or_default()
    }

    /// ns-2 has no timer: it holds one frame, asks again with each new one, and gives up at the fourth.
    pub fn hold_as_ns2(&mut self, neighbour: Addr, frame: Frame) -> Step {
        let waiting = self.waiting.entry(neighbour).or_default();
        waiting.frames.push_back(frame);
        waiting.requests += 1;
        if waiting.requests > NS2_TRIES {
            return Step { failed: std::mem::take(waiting).frames, ..Step::default() };
        }
        Step { ask: true, displaced: waiting.trim(1), ..Step::default() }
    }

    /// If it asks, [`Arp::retry`] is due after [`ARP_RETRY`].
    pub fn hold_as_linux(&mut self, now: Nanos, neighbour: Addr, frame: Frame) -> Step {
        let waiting = self.waiting.entry(neighbour).or_default();
        waiting.frames.push_back(frame);
        let ask = waiting.requests == 0;
        if ask {
            waiting.asked(now);
        }
        Step { ask, displaced: waiting.trim(LINUX_HELD_FRAMES), ..Step::default() }
    }

    /// The next neighbour whose request has gone unanswered.
    pub fn retry(&mut self, now: Nanos) -> Option<(Addr, Step)> {
        let (&neighbour, waiting) =
            self.waiting.iter_mut().find(|(_, waiting)| waiting.due <= now)?;
        if waiting.requests < ARP_TRIES {
            waiting.asked(now);
            return Some((neighbour, Step { ask: true, ..Step::default() }));
        }
        Some((
            neighbour,
            Step { failed: self.waiting.swap_remove(&neighbour)?.frames, ..Step::default() },
        ))
    }
}

impl Waiting {
    fn asked(&mut self, now: Nanos) {
        self.requests += 1;
        self.due = now + ARP_RETRY.as_nanos() as Nanos;
    }

    fn trim(&mut self, limit: usize) -> Option<Frame> {
        if self.frames.len() > limit { self.frames.pop_front() } else { None }
    }
}
