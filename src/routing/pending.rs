use std::collections::VecDeque;
use std::time::Duration;

use super::{Addr, Context, DropReason, Packet, Time};
use super::{Counts, explain};

/// Packets that wait for a route, bounded per destination, in all and in time.
#[derive(Debug)]
pub(crate) struct PendingQueue {
    /// Oldest first, each with its expiry.
    packets: VecDeque<(Time, Packet)>,
    counts: Counts,
    per_destination: usize,
    total: usize,
    timeout: Duration,
}

impl PendingQueue {
    pub fn new(per_destination: usize, total: usize, timeout: Duration) -> Self {
        Self {
            packets: VecDeque::new(),
            counts: Counts::default(),
            per_destination,
            total,
            timeout,
        }
    }

    /// Queues a packet. A full queue drops the oldest packet of the destination that has the most,
    /// so that traffic to absent hosts cannot crowd out the rest.
    pub fn hold(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let destination = packet.destination;
        self.packets.push_back((cx.now() + self.timeout, packet));
        if !self.is_waiting_for(destination) {
            explain!(
                cx,
                destination,
                "no route: packets wait for one, for up to {:?}",
                self.timeout
            );
        }
        self.counts.add(destination);
        let victim = if self.counts.of(destination) > self.per_destination {
            self.packets.iter().position(|(_, held)| held.destination == destination)
        } else if self.packets.len() > self.total {
            let most = self.counts.0.values().max();
            self.packets.iter().position(|(_, held)| self.counts.0.get(&held.destination) == most)
        } else {
            None
        };
        if let Some(packet) = victim.and_then(|index| self.remove(index)) {
            cx.drop_packet(packet, DropReason::BufferFull);
        }
    }

    /// Removes and returns the packets for `destination`, oldest first.
    pub fn take(&mut self, destination: Addr) -> Vec<Packet> {
        if self.counts.0.swap_remove(&destination).is_none() {
            return Vec::new();
        }
        let (taken, kept): (VecDeque<_>, _) =
            self.packets.drain(..).partition(|(_, held)| held.destination == destination);
        self.packets = kept;
        taken.into_iter().map(|(_, packet)| packet).collect()
    }

    /// Drops the packets for `destination`.
    pub fn give_up(&mut self, cx: &mut Context<'_>, destination: Addr, reason: DropReason) {
        for packet in self.take(destination) {
            explain!(cx, destination, "the search has failed: a packet is dropped");
            cx.drop_packet(packet, reason);
        }
    }

    /// Drops the packets whose time is up. Due at [`PendingQueue::deadline`].
    pub fn expire(&mut self, cx: &mut Context<'_>) {
        while self.deadline().is_some_and(|expiry| expiry <= cx.now())
            && let Some(packet) = self.remove(0)
        {
            explain!(cx, packet.destination, "no route was found in time: a packet is dropped");
            cx.drop_packet(packet, DropReason::Timeout);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.packets.front().map(|&(expiry, _)| expiry)
    }

    pub fn is_waiting_for(&self, destination: Addr) -> bool {
        self.counts.of(destination) > 0
    }

    /// Whether a packet for `destination` has been waiting for `span`.
    pub fn has_waited(&self, now: Time, destination: Addr, span: Duration) -> bool {
        let oldest = self.packets.iter().find(|(_, held)| held.destination == destination);
        oldest.is_some_and(|&(expiry, _)| expiry + span <= now + self.timeout)
    }

    pub fn destinations(&self) -> impl Iterator<Item = Addr> + '_ {
        self.counts.0.keys().copied()
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    fn remove(&mut self, index: usize) -> Option<Packet> {
        let (_, packet) = self.packets.remove(index)?;
        self.counts.remove(packet.destination);
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Profile;
    use crate::routing::link::{LinkConfig, Links, Settings};
    use crate::routing::{Effect, Rng, secs};

    #[test]
    fn the_greediest_destination_loses_its_oldest_packet() {
        let (mut rng, mut effects) = (Rng::new(1), Vec::new());
        let mut cx = Context {
            explains: false,
            now: Time::ZERO,
            rng: &mut rng,
            max_message: 1472,
            backlog: 0,
            keeps_routes: true,
            links: &mut Links::new(
                Addr::of_node(0),
                LinkConfig::new(Profile::Field),
                Settings::default(),
            ),
            effects: &mut effects,
        };
        let mut queue = PendingQueue::new(3, 4, secs(1));
        for (id, to) in [1, 2, 2, 2, 2, 3].into_iter().enumerate() {
            queue.hold(
                &mut cx,
                Packet::new(
                    Addr::of_node(0),
                    Addr::of_node(to),
                    id as u32,
                    64,
                    [].as_slice().into(),
                ),
            );
        }
        assert_eq!(queue.take(Addr::of_node(2)).iter().map(Packet::id).collect::<Vec<_>>(), [3, 4]);
        cx.now += secs(1);
        queue.expire(&mut cx);
        let dropped = effects.iter().map(|effect| match effect {
            Effect::Drop(packet, reason) => (packet.id, reason.name()),
            other => panic!("unexpected {other:?}"),
        });
        assert!(dropped.eq([
            (1, "buffer_full"),
            (2, "buffer_full"),
            (0, "timeout"),
            (5, "timeout")
        ]));
    }
}
