//! The driver's side: what becomes of a protocol's effects.

use std::collections::BTreeMap;
use std::time::Duration;

use super::watch::Watch;
use super::{DataPath, Delivery, Dropped, Link, Lone, Network, Sent, addr};
use crate::routing::{
    Addr, DropReason, Effect, Event, Fix, Frame, Interests, Map, Message, Packet, Protocol, Time,
    millis,
};

/// How long the ideal MAC takes to give a frame up.
const RETRIES: Duration = millis(10);
const ROUTE_USE_INTERVAL: Duration = millis(500);

pub(super) struct Node<P: ?Sized> {
    pub running: Option<Lone<P>>,
    pub interests: Interests,
    /// Who hears this node, and how well.
    pub links: BTreeMap<usize, Link>,
    pub fix: Option<Fix>,
    pub watches: Map<usize, Watch>,
    /// The earliest `Deadline` on the agenda.
    pub armed: Option<Time>,
    /// When each flow may next be reported.
    pub flows: Map<(Addr, Addr, Option<Addr>), Time>,
}

impl<P: ?Sized> Default for Node<P> {
    fn default() -> Self {
        Self {
            running: None,
            interests: Interests::default(),
            links: BTreeMap::new(),
            fix: None,
            watches: Map::default(),
            armed: None,
            flows: Map::default(),
        }
    }
}

#[derive(Clone)]
pub(super) enum Load {
    Message(Message),
    Packet(Packet),
}

pub(super) enum Happening {
    Deadline,
    Transmit(Message),
    Arrival { from: usize, load: Load },
    Overheard { from: usize, to: usize, load: Load },
    Failure { next_hop: usize, load: Load },
    Check { neighbour: usize },
}

impl Happening {
    pub fn is_in_the_air(&self) -> bool {
        matches!(self, Self::Arrival { .. } | Self::Overheard { .. })
    }
}

/// The nodes that a packet has visited. They are kept in its payload, so each copy has its own.
fn trail(packet: &Packet) -> Vec<usize> {
    packet
        .payload
        .chunks_exact(2)
        .map(|pair| usize::from(pair[0]) << 8 | pair[1] as usize)
        .collect()
}

impl<P: Protocol + ?Sized> Network<P> {
    pub(super) fn schedule(&mut self, at: Time, node: usize, what: Happening) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), (node, what));
    }

    pub(super) fn happen(&mut self, node: usize, what: Happening) {
        match what {
            Happening::Deadline if self.nodes[node].armed == Some(self.now) => {
                self.nodes[node].armed = None;
                if self.protocol(node).deadline().is_some_and(|due| due <= self.now) {
                    self.dispatch(node, Event::Deadline);
                }
                self.arm(node);
            }
            Happening::Deadline => {}
            Happening::Transmit(message) => self.send_message(node, message),
            Happening::Arrival { from, load: Load::Message(Message { to, ttl, bytes, .. }) } => {
                let (from, broadcast) = (addr(from), to.is_none());
                self.dispatch(node, Event::Message { from, ttl, broadcast, bytes: &bytes });
            }
            Happening::Arrival { from, load: Load::Packet(packet) } => {
                self.take_packet(node, Packet { previous_hop: Some(addr(from)), ..packet });
            }
            Happening::Overheard { from, to, load } => {
                let frame = match &load {
                    Load::Message(message) => Frame::Message(&message.bytes),
                    Load::Packet(packet) => Frame::Packet(packet),
                };
                self.dispatch(node, Event::Overheard { from: addr(from), to: addr(to), frame });
            }
            Happening::Failure { next_hop, load } => {
                let frame = match &load {
                    Load::Message(message) => Frame::Message(&message.bytes),
                    Load::Packet(packet) => Frame::Packet(packet.clone()),
                };
                self.dispatch(node, Event::SendFailed { next_hop: addr(next_hop), frame });
            }
            Happening::Check { neighbour } => self.check_link(node, neighbour),
        }
    }

    pub(super) fn dispatch(&mut self, node: usize, event: Event<'_>) {
        let Some(lone) = &mut self.nodes[node].running else { return };
        (lone.now, lone.max_message) = (self.now, self.max_message);
        let (effects, changes) = lone.event_with_changes(event);
        for destination in changes {
            let next_hop = self.node(node).routes.get(&destination).copied();
            self.log.route_changes.push((self.now, node, destination, next_hop));
            self.check_for_loop(node, destination);
        }
        effects.0.into_iter().for_each(|effect| self.carry_out(node, effect));
        self.arm(node);
    }

    fn arm(&mut self, node: usize) {
        let Some(due) = self.protocol(node).deadline().map(|due| due.max(self.now)) else { return };
        if self.nodes[node].armed.is_none_or(|armed| due < armed) {
            self.nodes[node].armed = Some(due);
            self.schedule(due, node, Happening::Deadline);
        }
    }

    /// A new circle must pass through the node whose route has just changed.
    fn check_for_loop(&mut self, node: usize, destination: Addr) {
        let mut circle = vec![node];
        while let Some(next) = self.next_hop(circle[circle.len() - 1], destination.node_index()) {
            if next == node {
                assert!(!self.forbid_loops, "loop to {destination} at {:?}: {circle:?}", self.now);
                self.log.loops.push((self.now, destination, circle));
                return;
            } else if circle.contains(&next) {
                return;
            }
            circle.push(next);
        }
    }

    fn carry_out(&mut self, node: usize, effect: Effect) {
        match effect {
            Effect::Send(message) if message.delay.is_zero() => self.send_message(node, message),
            Effect::Send(message) => {
                self.schedule(self.now + message.delay, node, Happening::Transmit(message));
            }
            Effect::Forward { next_hop, packet } => self.forward(node, next_hop, packet),
            Effect::Deliver(packet) => self.deliver(node, &packet),
            Effect::Drop(packet, reason) => self.drop_packet(node, &packet, reason),
            Effect::Probe(neighbour) => self.watch(node, neighbour.node_index()).asked = true,
            Effect::Reject(why) => self.log.rejections.push((node, why)),
            // The node keeps its own routes, and nothing ever waits in a queue to be recalled.
            Effect::SetRoute { .. } | Effect::WithdrawRoute(_) | Effect::Recall(_) => {}
        }
    }

    fn send_message(&mut self, node: usize, message: Message) {
        self.log.messages.push(Sent { at: self.now, from: node, message: message.clone() });
        let Some(next_hop) = message.to.map(Addr::node_index) else {
            return self.broadcast(node, &Load::Message(message));
        };
        let load = Load::Message(message);
        if !self.unicast(node, next_hop, &load) && self.path == DataPath::Ideal {
            self.schedule(self.now + RETRIES, node, Happening::Failure { next_hop, load });
        }
    }

    /// A packet comes to a node, from an application or from a neighbour.
    pub(super) fn take_packet(&mut self, node: usize, mut packet: Packet) {
        if !self.is_running(node) {
            return;
        }
        let returned = trail(&packet).contains(&node);
        packet.payload = [&packet.payload[..], &(node as u16).to_be_bytes()].concat().into();
        if returned {
            self.log.revisits.push(trail(&packet));
        }
        if self.path != DataPath::Kernel {
            return self.dispatch(node, Event::Packet(packet));
        }
        packet.header.clear();
        let (source, destination) = (packet.source, packet.destination);
        let previous_hop = packet.previous_hop.take();
        if destination == addr(node) {
            self.deliver(node, &packet);
        } else if let Some(&next_hop) = self.node(node).routes.get(&destination) {
            self.forward(node, Some(next_hop), packet);
        } else {
            self.dispatch(node, Event::Packet(packet));
        }
        let Node { interests, flows, .. } = &mut self.nodes[node];
        let due = flows.entry((source, destination, previous_hop)).or_default();
        if interests.route_use && *due <= self.now {
            *due = self.now + ROUTE_USE_INTERVAL;
            self.dispatch(node, Event::RouteUsed { source, destination, previous_hop });
        }
    }

    fn forward(&mut self, node: usize, next_hop: Option<Addr>, packet: Packet) {
        if packet.ttl <= 1 {
            return self.drop_packet(node, &packet, DropReason::TtlExpired);
        }
        self.log.forwards.push((node, next_hop, packet.clone()));
        let Some(next_hop) = next_hop.map(Addr::node_index) else {
            return self.broadcast(node, &Load::Packet(Packet { ttl: packet.ttl - 1, ..packet }));
        };
        if self.path != DataPath::Ideal {
            let now = self.now;
            self.watch(node, next_hop).used = Some(now);
        }
        self.send_packet(node, next_hop, packet);
    }

    pub(super) fn send_packet(&mut self, node: usize, next_hop: usize, packet: Packet) {
        let sent = Packet { ttl: packet.ttl - 1, ..packet.clone() };
        if self.unicast(node, next_hop, &Load::Packet(sent)) {
            return;
        }
        match self.path {
            DataPath::Ideal => {
                let load = Load::Packet(packet);
                self.schedule(self.now + RETRIES, node, Happening::Failure { next_hop, load });
            }
            DataPath::Tunnel => self.watch(node, next_hop).unacknowledged.push(packet),
            DataPath::Kernel => self.drop_packet(node, &packet, DropReason::LinkBroken),
        }
    }

    fn deliver(&mut self, node: usize, packet: &Packet) {
        assert_eq!(packet.destination, addr(node), "delivered at the wrong node");
        self.log.deliveries.push(Delivery { at: self.now, id: packet.id, path: trail(packet) });
    }

    fn drop_packet(&mut self, node: usize, packet: &Packet, reason: DropReason) {
        self.log.drops.push(Dropped { at: self.now, id: packet.id, node, reason });
    }

    fn broadcast(&mut self, from: usize, load: &Load) {
        for (to, link) in self.nodes[from].links.clone() {
            if !self.rng.chance(link.loss) {
                self.propagate(link, to, Happening::Arrival { from, load: load.clone() });
            }
        }
    }

    /// Says whether the frame got through.
    fn unicast(&mut self, from: usize, to: usize, load: &Load) -> bool {
        let Some(link) = self.surviving_link(from, to) else { return false };
        self.propagate(link, to, Happening::Arrival { from, load: load.clone() });
        if self.overhearing {
            for (other, link) in self.nodes[from].links.clone() {
                let listens = other != to && self.nodes[other].interests.overhearing;
                if listens && !self.rng.chance(link.loss) {
                    self.propagate(
                        link,
                        other,
                        Happening::Overheard { from, to, load: load.clone() },
                    );
                }
            }
        }
        true
    }

    fn propagate(&mut self, link: Link, to: usize, what: Happening) {
        let at = self.now + link.delay + self.rng.up_to(link.jitter);
        self.schedule(at, to, what);
    }

    pub(super) fn unicast_link(&self, from: usize, to: usize) -> Option<Link> {
        let link = self.nodes.get(from)?.links.get(&to)?;
        (self.is_running(to) && self.is_linked(to, from)).then_some(*link)
    }

    /// The link, if one unicast gets across it.
    pub(super) fn surviving_link(&mut self, from: usize, to: usize) -> Option<Link> {
        self.unicast_link(from, to).filter(|link| !self.rng.chance(link.unicast_loss))
    }
}
