//! Whether another node has our address, and which of the two gives it up.
//!
//! The nodes do not negotiate, since the other may be unable to move.
//! A node that can move waits its turn, and moves if the conflict is still there. So of two that can,
//! the one with the earlier turn does.

use std::time::Duration;

use crate::routing::{Time, secs};

/// A conflict has ended when three and a half of RFC 5227's DEFEND_INTERVAL pass without it.
const MEMORY: Duration = secs(35);
/// Enough for the node with the turn before to have moved, and for its last floods to have passed.
const TURN: Duration = secs(3);
/// For this long after its first neighbour, a node has less to lose by moving than the others.
const NEWCOMER: Duration = secs(15);

#[derive(Default)]
pub(super) struct Conflict {
    /// The daemon chose the address, and may choose another.
    pub can_move: bool,
    pub must_move: bool,
    pub first_neighbour_at: Option<Time>,
    until: Time,
    turn: Time,
}

impl Conflict {
    pub fn exists(&self, now: Time) -> bool {
        now < self.until
    }

    /// `goes_first` breaks a tie, so the other node must find the opposite. What is not trusted moves
    /// only a newcomer. Returns when a node that can move should look again.
    pub fn heard(&mut self, now: Time, goes_first: bool, is_trusted: bool) -> Option<Time> {
        let is_settled = self.first_neighbour_at.is_some_and(|then| now - then > NEWCOMER);
        if !self.exists(now) {
            self.turn = now + TURN * (2 * u32::from(is_settled) + u32::from(!goes_first));
        }
        self.until = now + MEMORY;
        let counts = self.can_move && (is_trusted || !is_settled);
        self.must_move |= counts && now >= self.turn;
        (counts && now < self.turn).then_some(self.turn)
    }
}
