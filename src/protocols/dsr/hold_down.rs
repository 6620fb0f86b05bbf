//! Which links in the network are held down after a failure, and each neighbour's rate limits.

use std::time::Duration;

use super::config::Config;
use super::expiring::Expiring;
use super::rate_limit;
use crate::routing::{Addr, RateLimit, Time, millis, secs};

const MAX_ENTRIES: usize = 1024;
/// Three times `distrust_time`.
pub(super) const NEIGHBOUR_MEMORY: Duration = secs(60);
/// Replies within this time answer the same request: half of `request_period`.
const ROUND_OF_REPLIES: Duration = millis(150);
/// Longer than `max_request_period`, so that each attempt is counted.
const REPLY_MEMORY: Duration = secs(3);

/// Each class has its own rate limit, so that the floods that a neighbour relays cannot block its
/// own messages.
#[derive(Clone, Copy)]
pub(super) enum Class {
    /// A request that starts at the neighbour or ends here.
    NearRequest,
    FarRequest,
    RoutedMessage,
}

pub(super) struct LinkHistory {
    allowances: Expiring<Addr, [RateLimit; 3]>,
    /// Each with the start of its hold-down.
    held_down: Expiring<(Addr, Addr), Time>,
    /// The latest round of replies between two nodes, and when it is over.
    replies: Expiring<(Addr, Addr), (u8, Time)>,
    allowance: RateLimit,
    pub distrust_time: Duration,
}

impl LinkHistory {
    pub fn new(config: &Config) -> Self {
        Self {
            allowances: Expiring::new(MAX_ENTRIES),
            held_down: Expiring::new(MAX_ENTRIES),
            replies: Expiring::new(MAX_ENTRIES),
            allowance: rate_limit(config.neighbour_rate),
            distrust_time: config.distrust_time,
        }
    }

    /// Whether a message is within its sender's allowance.
    pub fn admit(&mut self, now: Time, from: Addr, class: Class) -> bool {
        let fresh = || std::array::from_fn(|_| self.allowance.clone());
        self.allowances.renew_or(now, from, now + NEIGHBOUR_MEMORY, fresh)[class as usize]
            .allow(now)
    }

    /// Notes a reply that offers a route between `ends`. Which round of replies it belongs to,
    /// from 1, tells how many rounds have failed to arrive.
    pub fn count_reply(&mut self, now: Time, ends: (Addr, Addr)) -> u8 {
        let (round, over) = self.replies.renew_or(now, ends, now + REPLY_MEMORY, || (0, now));
        if *over <= now {
            (*round, *over) = (round.saturating_add(1), now + ROUND_OF_REPLIES);
        }
        *round
    }

    pub fn hold_down(&mut self, now: Time, a: Addr, b: Addr) {
        if !self.distrust_time.is_zero() {
            self.held_down.renew_or(now, (a.min(b), a.max(b)), now + self.distrust_time, || now);
        }
    }

    pub fn held_down_since(&self, now: Time, a: Addr, b: Addr) -> Option<Time> {
        self.held_down.get(now, (a.min(b), a.max(b))).copied()
    }

    pub fn is_preferred(&self, now: Time, a: Addr, b: Addr) -> bool {
        self.held_down_since(now, a, b).is_none()
    }

    /// The part of a path before its first link that is held down.
    pub fn preferred_part<'a>(&self, now: Time, path: &'a [Addr]) -> &'a [Addr] {
        let end = path.windows(2).position(|link| !self.is_preferred(now, link[0], link[1]));
        end.map_or(path, |end| &path[..=end])
    }
}
