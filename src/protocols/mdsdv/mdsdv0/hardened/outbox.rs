//! What the hardened exchange has yet to flood, gathered into few messages at a bounded rate.

use std::collections::VecDeque;
use std::time::Duration;

use super::super::wire::{Error, MAX_ERRORS};
use crate::routing::UpdateTimer;
use crate::routing::{Addr, Context, Set, millis};

/// The least average time between triggered updates, for each neighbour and each queued frame.
/// Measured: half or twice this delivers the same.
const SHARE: Duration = millis(40);

/// The least time between any two. Measured: half or twice this delivers the same.
const MIN_GAP: Duration = millis(10);
const MAX_QUEUED_ERRORS: usize = 64;

#[derive(Default)]
pub(super) struct Outbox {
    /// Newest first, so that an answer or a new node never waits behind a long backlog.
    updates: Set<Addr>,
    errors: VecDeque<Error>,
    pub timer: UpdateTimer,
}

impl Outbox {
    pub fn add_update(&mut self, destination: Addr) {
        self.updates.swap_remove(&destination);
        self.updates.insert(destination);
    }

    /// Searches go before link errors, which only save a packet or two.
    pub fn add_error(&mut self, error: Error) {
        match error {
            Error::Route(_) => self.errors.push_front(error),
            Error::Link { .. } => self.errors.push_back(error),
        }
        self.errors.truncate(MAX_QUEUED_ERRORS);
    }

    /// A message is going out. Only a triggered one is charged for.
    pub fn charge(&mut self, cx: &Context<'_>) {
        if self.timer.due.take().is_some() {
            self.timer.charge(cx, SHARE);
        }
        self.timer.pause(cx, SHARE, MIN_GAP);
    }

    pub fn take_errors(&mut self) -> Vec<Error> {
        self.errors.drain(..self.errors.len().min(MAX_ERRORS)).collect()
    }

    pub fn take_update(&mut self) -> Option<Addr> {
        self.updates.pop()
    }

    /// Whether enough is left over to call for another message.
    pub fn has_backlog(&self) -> bool {
        !self.updates.is_empty() || matches!(self.errors.front(), Some(Error::Route(_)))
    }
}
