//! What the hardened exchange has yet to flood, gathered into few messages at a bounded rate.

use std::collections::VecDeque;
use std::time::Duration;

use super::super::wire::{Error, MAX_ERRORS};
use crate::routing::{Addr, Context, Set, Time, millis};

/// The least average time between urgent messages, for each neighbour and each queued frame.
const SHARE: Duration = millis(40);
/// How many urgent messages may run ahead of that rate.
const BURST: u32 = 6;
const MIN_GAP: Duration = millis(10);
const MAX_QUEUED_ERRORS: usize = 64;

#[derive(Default)]
pub(super) struct Outbox {
    /// Taken from the end, so that an answer or a real newcomer never waits behind a long backlog.
    updates: Set<Addr>,
    errors: VecDeque<Error>,
    due: Option<Time>,
    allowed_from: Time,
    bucket_full_at: Time,
}

impl Outbox {
    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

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

    /// Sends without waiting for the next available message.
    pub fn hasten(&mut self, cx: &mut Context<'_>, jitter: Duration) {
        if self.due.is_none() {
            self.due = Some(cx.now().max(self.allowed_from) + cx.rng().up_to(jitter));
        }
    }

    /// A message is going out.
    pub fn charge(&mut self, cx: &Context<'_>, neighbours: usize) {
        let now = cx.now();
        if self.due.take().is_some() {
            let load = (neighbours + cx.backlog().min(64)) as u32;
            self.bucket_full_at = self.bucket_full_at.max(now) + SHARE * load;
        }
        let debt = self.bucket_full_at - (now + SHARE * neighbours as u32 * BURST);
        self.allowed_from = now + MIN_GAP.max(debt);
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
