//! Taking turns on a channel of limited rate: while a node sends, those who sense it wait.
//! There are no collisions, and whoever has waited longest goes next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use crate::routing::millis;

/// A queue that holds this much airtime is full.
const MAX_QUEUED: Duration = millis(300);

/// How long a frame keeps the others waiting, and how long its own sender.
#[derive(Clone, Copy)]
pub(super) struct Airtime {
    pub channel: Duration,
    pub sender: Duration,
}

/// The queues of `pfifo_fast`, in the order in which they are emptied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Band {
    Interactive,
    BestEffort,
    Bulk,
}

pub(super) struct Channel {
    stations: Vec<Station>,
    /// Each node with frames to send: when it tries next, and its place in the line.
    turns: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    tickets: u64,
}

#[derive(Default)]
struct Station {
    /// One for each [`Band`].
    queues: [Queue; 3],
    busy_until: Duration,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<(Bytes, Airtime)>,
    airtime: Duration,
}

pub(super) struct Transmission {
    pub sender: usize,
    pub frame: Bytes,
    pub end: Duration,
}

impl Airtime {
    pub fn of(time: Duration) -> Self {
        Self { channel: time, sender: time }
    }
}

impl Station {
    fn is_idle(&self) -> bool {
        self.queues.iter().all(|queue| queue.frames.is_empty())
    }

    fn pop(&mut self) -> Option<(Bytes, Airtime)> {
        let queue = self.queues.iter_mut().find(|queue| !queue.frames.is_empty())?;
        queue.frames.pop_front().inspect(|(_, airtime)| queue.airtime -= airtime.sender)
    }
}

impl Channel {
    pub fn new(nodes: usize) -> Self {
        let stations = (0..nodes).map(|_| Station::default()).collect();
        Self { stations, turns: BinaryHeap::new(), tickets: 0 }
    }

    /// The frame is lost if its queue is full.
    pub fn offer(
        &mut self,
        now: Duration,
        sender: usize,
        frame: &[u8],
        airtime: Airtime,
        band: Band,
    ) {
        if self.stations[sender].is_idle() {
            self.join_line(now, sender);
        }
        let queue = &mut self.stations[sender].queues[band as usize];
        if queue.airtime < MAX_QUEUED {
            queue.frames.push_back((Bytes::copy_from_slice(frame), airtime));
            queue.airtime += airtime.sender;
        }
    }

    pub fn next_turn(&self) -> Option<Duration> {
        self.turns.peek().map(|turn| turn.0.0)
    }

    /// The next transmission that has begun by `now`.
    pub fn take<I: Iterator<Item = usize>>(
        &mut self,
        now: Duration,
        sense_range_of: impl Fn(usize) -> I,
    ) -> Option<Transmission> {
        while self.next_turn()? <= now {
            let Reverse((start, ticket, sender)) = self.turns.pop()?;
            let station = &mut self.stations[sender];
            if station.busy_until > start {
                self.turns.push(Reverse((station.busy_until, ticket, sender)));
                continue;
            }
            let (frame, airtime) = station.pop()?;
            let end = start + airtime.channel;
            station.busy_until = start + airtime.sender;
            if !station.is_idle() {
                self.join_line(start + airtime.sender, sender);
            }
            for node in sense_range_of(sender) {
                self.stations[node].busy_until = self.stations[node].busy_until.max(end);
            }
            return Some(Transmission { sender, frame, end });
        }
        None
    }

    fn join_line(&mut self, from: Duration, sender: usize) {
        self.tickets += 1;
        self.turns.push(Reverse((from, self.tickets, sender)));
    }
}

#[cfg(test)]
mod tests {
    use super::Band::*;
    use super::*;
    use crate::routing::secs;

    /// Nodes 0 and 1 hear each other, and nobody hears 2. Lengths are in milliseconds.
    fn play(frames: &[(usize, u64, Band)]) -> Vec<(usize, u128)> {
        let mut channel = Channel::new(3);
        for &(sender, length, band) in frames {
            channel.offer(Duration::ZERO, sender, &[], Airtime::of(millis(length)), band);
        }
        let sense_range_of = |sender: usize| 1usize.checked_sub(sender).into_iter();
        std::iter::from_fn(|| channel.take(secs(9), sense_range_of))
            .map(|sent| (sent.sender, sent.end.as_millis()))
            .collect()
    }

    #[test]
    fn neighbours_take_turns_and_strangers_do_not_wait() {
        assert_eq!(
            play(&[
                (0, 10, BestEffort),
                (0, 10, BestEffort),
                (1, 10, BestEffort),
                (2, 10, BestEffort)
            ]),
            [(0, 10), (2, 10), (1, 20), (0, 30)]
        );
    }

    #[test]
    fn an_urgent_frame_passes_a_full_queue() {
        assert_eq!(
            play(&[(2, 300, BestEffort), (2, 10, BestEffort), (2, 1, Interactive)]),
            [(2, 1), (2, 301)]
        );
    }
}
