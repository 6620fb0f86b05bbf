//! What a new neighbour sends during its handshake. Dropping it would lose a hello or a request, and
//! the next may be many seconds away.

use std::collections::VecDeque;

use super::challenges::PERSISTENCE;
use crate::routing::{Addr, Time};

const MAX_WAITING: usize = 64;

/// Each datagram is in the form in which its driver gets it.
pub(crate) struct Waiting<T>(VecDeque<(Time, Addr, T)>);

impl<T> Default for Waiting<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Waiting<T> {
    pub fn hold(&mut self, now: Time, from: Addr, datagram: T) {
        self.0.truncate(MAX_WAITING - 1);
        self.0.push_front((now + PERSISTENCE, from, datagram));
    }

    /// Those that are to be received again, in their order.
    pub fn release(&mut self, now: Time, sender: Addr) -> Vec<T> {
        let unexpired = self.0.drain(..).filter(|&(until, ..)| now < until);
        let (released, others): (VecDeque<_>, _) = unexpired.partition(|it| it.1 == sender);
        self.0 = others;
        released.into_iter().rev().map(|(.., datagram)| datagram).collect()
    }
}
