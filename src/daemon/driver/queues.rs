//! Bounds in time on the kernel's queues before and after the daemon. The tunnel bounds its own.

use std::time::Duration;

use crate::routing::{Time, millis};

/// How long a packet may wait in one queue. It is the same as in the tunnel.
const TARGET_DELAY: Duration = millis(40);
/// In datagrams. The first must hold the largest piece that TCP hands over at once.
const FIRST_LIMIT: usize = 64;
/// TCP's initial window of ten segments must fit (RFC 6928).
const LEAST_LIMIT: usize = 12;
/// More than TCP hands over at once, so that one burst is not taken for a standing queue.
const STANDING_PACKETS: usize = 256;

/// Lets as many datagrams queue as the interface takes in `TARGET_DELAY`.
pub(super) struct QueueLimit {
    limit: usize,
    /// When the present measurement began, and how many were queued then.
    began: (Time, usize),
    admitted: usize,
}

impl Default for QueueLimit {
    fn default() -> Self {
        Self { limit: FIRST_LIMIT, began: (Time::ZERO, 0), admitted: 0 }
    }
}

impl QueueLimit {
    pub fn admits(&mut self, now: Time, queued: usize) -> bool {
        let (began, queued_then) = self.began;
        if now >= began + TARGET_DELAY {
            let sent = (queued_then + self.admitted).saturating_sub(queued) as f64;
            let fitting = (sent * TARGET_DELAY.div_duration_f64(now - began)) as usize;
            // Without a standing queue the interface may have been idle, and could take more.
            let stood = queued.min(queued_then) >= LEAST_LIMIT / 2;
            self.limit = fitting.max(if stood { LEAST_LIMIT } else { self.limit });
            (self.began, self.admitted) = ((now, queued), 0);
        }
        self.admitted += usize::from(queued < self.limit);
        queued < self.limit
    }
}

/// Tells TCP to slow down when packets come faster than the daemon can take them, as CoDel would.
#[derive(Default)]
pub(super) struct Input {
    /// Since when the queue has not been empty, and how many packets have been read meanwhile.
    standing: Option<(Time, usize)>,
}

impl Input {
    pub fn drained(&mut self) {
        self.standing = None;
    }

    /// Asked for each packet that is read. A few packets after a pause of ours are no standing queue.
    pub fn must_drop(&mut self, now: Time) -> bool {
        let (since, count) = self.standing.get_or_insert((now, 0));
        *count += 1;
        let is_overdue = now >= *since + TARGET_DELAY && *count > STANDING_PACKETS;
        self.standing.take_if(|_| is_overdue).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_queue_that_never_empties_loses_packets() {
        let drops = |drained_every: u64| {
            let mut input = Input::default();
            let is_dropped = |&number: &u64| {
                if number % drained_every == 0 {
                    input.drained();
                }
                input.must_drop(Time::ZERO + Duration::from_micros(100 * number))
            };
            (0..10_000).filter(is_dropped).count()
        };
        assert_eq!([drops(390), drops(u64::MAX)], [0, 24]);
    }

    #[test]
    fn the_queue_holds_what_the_interface_takes_in_the_target_delay() {
        // Twenty datagrams are offered each millisecond, and the interface speeds up and slows down.
        let (mut limit, mut queued, mut now) = (QueueLimit::default(), 0_usize, Time::ZERO);
        for per_millisecond in [1, 10, 2] {
            for _ in 0..500 {
                now += millis(1);
                queued = queued.saturating_sub(per_millisecond);
                (0..20).for_each(|_| queued += usize::from(limit.admits(now, queued)));
            }
            assert_eq!(queued, 40 * per_millisecond);
        }
    }
}
