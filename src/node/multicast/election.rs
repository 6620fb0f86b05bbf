//! Elects the one node that passes multicast between a LAN and the mesh, as VRRP elects a router:
//! only the winner sends hellos, and the lowest address wins.

use std::time::Duration;

use crate::routing::{Addr, Time, millis, secs};

const HELLO_INTERVAL: Duration = secs(1);
const HOLD_TIME: Duration = millis(3500);
/// A forwarder that has sent no hello for so long has been paused, and another may have taken over.
const LAPSE: Duration = secs(3);
/// A candidate waits this long for a better node to object.
const OBJECTION_TIME: Duration = millis(200);
const PREFIX: &[u8; 7] = b"manetd\x01";

/// A node, and its interface, since two of those may be on one LAN as well.
type Name = (Addr, u32);

pub(crate) struct Election {
    me: Name,
    /// This node forwards from this time on.
    forwards_from: Time,
    hello_due: Time,
    last_hello: Option<Time>,
}

impl Election {
    pub fn new(now: Time, me: Name) -> Self {
        Self { me, forwards_from: Time::NEVER, hello_due: now, last_hello: None }
    }

    pub fn is_forwarder(&self, now: Time) -> bool {
        now >= self.forwards_from && !self.has_lapsed(now)
    }

    fn has_lapsed(&self, now: Time) -> bool {
        self.last_hello.is_some_and(|last| now - last >= LAPSE)
    }

    /// Whether to forward a packet. Traffic brings the next hello forward, since hellos may have
    /// been lost while a switch's port came up, and two forwarders double every packet.
    pub fn forwards(&mut self, now: Time) -> bool {
        if let Some(last) = self.last_hello.filter(|_| self.is_forwarder(now)) {
            self.hello_due = self.hello_due.min(now.max(last + OBJECTION_TIME));
        }
        self.is_forwarder(now)
    }

    pub fn deadline(&self) -> Time {
        self.hello_due
    }

    /// The hello to broadcast on the LAN, if one is due.
    pub fn tick(&mut self, now: Time) -> Option<Vec<u8>> {
        (now >= self.hello_due).then(|| {
            let since = if self.has_lapsed(now) { Time::NEVER } else { self.forwards_from };
            self.forwards_from = since.min(now + OBJECTION_TIME);
            (self.hello_due, self.last_hello) = (now + HELLO_INTERVAL, Some(now));
            self.hello(false)
        })
    }

    /// The last hello of a node that stops, so that another takes over at once.
    pub fn farewell(&self) -> Option<Vec<u8>> {
        (self.forwards_from != Time::NEVER).then(|| self.hello(true))
    }

    fn hello(&self, stops: bool) -> Vec<u8> {
        [&PREFIX[..], &self.me.0.0.to_be_bytes(), &self.me.1.to_be_bytes(), &[stops.into()]]
            .concat()
    }

    /// Frames of other programs with the same EtherType are ignored.
    pub fn heard(&mut self, now: Time, frame: &[u8]) {
        let Some(&[a, b, c, d, e, f, g, h, stops, ..]) = frame.strip_prefix(PREFIX) else { return };
        let sender = (Addr(u32::from_be_bytes([a, b, c, d])), u32::from_be_bytes([e, f, g, h]));
        if stops == 1 {
            self.hello_due = self.hello_due.min(self.soonest_hello(now));
        } else if sender < self.me {
            (self.forwards_from, self.hello_due) = (Time::NEVER, now + HOLD_TIME);
        } else if sender > self.me && self.forwards_from != Time::NEVER {
            self.hello_due = self.hello_due.min(self.soonest_hello(now));
        }
    }

    fn soonest_hello(&self, now: Time) -> Time {
        self.last_hello.map_or(now, |last| now.max(last + OBJECTION_TIME / 4))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs the nodes for a while, and returns which forward in the end. Never more than one does.
    fn run(nodes: &mut [Election], now: &mut Time, span: Duration) -> Vec<bool> {
        let end = *now + span;
        while *now < end {
            *now += millis(10);
            for hello in Vec::from_iter(nodes.iter_mut().filter_map(|node| node.tick(*now))) {
                nodes.iter_mut().for_each(|node| node.heard(*now, &hello));
            }
            assert!(nodes.iter().filter(|node| node.is_forwarder(*now)).count() <= 1);
        }
        nodes.iter().map(|node| node.is_forwarder(*now)).collect()
    }

    #[test]
    fn traffic_settles_an_election_whose_hellos_were_lost() {
        let mut nodes = [1, 2].map(|node| Election::new(Time::ZERO, (Addr::of_node(node), 2)));
        nodes.iter_mut().for_each(|node| drop(node.tick(Time::ZERO)));
        let now = &mut (Time::ZERO + millis(300));
        assert!(nodes.iter_mut().all(|node| node.forwards(*now)));
        assert_eq!(run(&mut nodes, now, millis(10)), [true, false]);
    }

    #[test]
    fn a_forwarder_that_was_paused_drops_what_has_waited_for_it() {
        let (now, node) = (&mut Time::default(), Election::new(Time::ZERO, (Addr::of_node(1), 2)));
        let mut nodes = [node];
        assert_eq!(run(&mut nodes, now, secs(2)), [true]);
        *now += secs(4);
        assert!(!nodes[0].forwards(*now));
        assert_eq!(
            [millis(100); 3].map(|span| run(&mut nodes, now, span)[0]),
            [false, false, true]
        );
    }

    #[test]
    fn one_node_forwards_as_others_come_stop_and_crash() {
        let (now, new) =
            (&mut Time::default(), |now, node| Election::new(now, (Addr::of_node(node), 2)));
        let mut nodes = vec![new(*now, 5)];
        assert_eq!(run(&mut nodes, now, secs(2)), [true]);
        nodes.push(new(*now, 7));
        assert_eq!(run(&mut nodes, now, millis(300)), [true, false]);
        nodes.push(new(*now, 1));
        assert_eq!(run(&mut nodes, now, millis(300)), [false, false, true]);
        let farewell = nodes.pop().unwrap().farewell().unwrap();
        nodes.iter_mut().for_each(|node| node.heard(*now, &farewell));
        assert_eq!(run(&mut nodes, now, millis(300)), [true, false]);
        nodes.remove(0);
        assert_eq!(run(&mut nodes, now, secs(4)), [true]);
    }
}
