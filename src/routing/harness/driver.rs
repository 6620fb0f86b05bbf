//! The driver's side: what becomes of a stack's outputs.

use std::time::Duration;

use super::state::{Happening, Load};
use super::{DataPath, Delivery, Dropped, Fate, Link, Network, Sent, TestNode, addr};
use crate::routing::link::{ANY_INTERFACE, Medium, Observation, Station, by_signal};
use crate::routing::multicast::Action;
use crate::routing::stack::{Output, TunnelFrame};
use crate::routing::{Addr, DropReason, Effect, Event, Frame, Message, Packet, Protocol, millis};

/// How long the MAC takes to give a frame up.
const RETRIES: Duration = millis(10);
/// A payload starts with its packet's id, since the stack tells packets apart by their bytes.
const ID_LEN: usize = 4;

/// The nodes that a packet has visited. They are kept in its payload, so each copy has its own.
fn trail(packet: &Packet) -> Vec<usize> {
    let (pairs, _) = packet.payload.get(ID_LEN..).unwrap_or_default().as_chunks();
    pairs.iter().map(|&pair| u16::from_be_bytes(pair).into()).collect()
}

impl<P: Protocol + ?Sized> Network<P> {
    pub(super) fn happen(&mut self, node: usize, what: Happening) {
        match what {
            Happening::Deadline if self.nodes[node].armed == Some(self.air.now()) => {
                self.nodes[node].armed = None;
                self.dispatch(node, Event::Deadline);
            }
            Happening::Deadline => {}
            Happening::Arrival { from, load } => self.arrive(node, from, load),
            Happening::Overheard { from, to, load } => {
                let frame = match &load {
                    Load::Message(message) => Frame::Message(&message.bytes),
                    Load::Packet(packet) => Frame::Packet(packet),
                    _ => return,
                };
                self.dispatch(node, Event::Overheard { from: addr(from), to: addr(to), frame });
            }
            Happening::Failure { next_hop, load } => self.fail(node, next_hop, load),
        }
    }

    fn arrive(&mut self, node: usize, from: usize, load: Load) {
        let (now, sender) = (self.air.now(), addr(from));
        if let Some(signal) = self.link_from(from, node).and_then(|link| link.signal_dbm) {
            let (station, active_at) = self.nodes[node].stations.entry(from).or_default();
            (station.signal_dbm, *active_at) = (Some(signal), now);
            station.failures.get_or_insert(0);
        }
        if matches!(load, Load::Message(_) | Load::Tunnel { .. })
            && self.nodes[node].stations.contains_key(&from)
            && self.is_running(node)
            && self.node(node).wants_observation(now, sender, ANY_INTERFACE)
        {
            self.observe(node, sender);
        }
        match load {
            Load::Message(Message { to, ttl, bytes, .. }) => {
                let broadcast = to.is_none();
                self.dispatch(node, Event::Message { from: sender, ttl, broadcast, bytes: &bytes });
            }
            Load::Packet(packet) => {
                self.take_packet(node, Packet { previous_hop: Some(sender), ..packet });
            }
            Load::Tunnel { mut frame, broadcast } => {
                if let TunnelFrame::Data { packet, .. } = &mut frame {
                    self.stamp(node, packet);
                }
                self.drive(node, |lone| lone.tunnel_frame(now, sender, broadcast, frame));
            }
            Load::Multicast(datagram) => {
                self.drive(node, |lone| lone.multicast_frame(now, sender, &datagram))
            }
            Load::Probe { .. } if self.is_running(node) => self.unicast(node, from, Load::Answer),
            Load::Probe { .. } => {}
            Load::Answer => {
                self.drive(node, |lone| lone.probe_answered(now, sender, ANY_INTERFACE))
            }
        }
    }

    /// Only on the direct path does the protocol learn of it.
    fn fail(&mut self, node: usize, to: usize, load: Load) {
        let (now, next_hop) = (self.air.now(), addr(to));
        if let Some((station, _)) = self.nodes[node].stations.get_mut(&to) {
            station.failures = station.failures.map(|count| count + 1);
        }
        match (self.path, load) {
            (DataPath::Direct, Load::Message(message)) => {
                let frame = Frame::Message(&message.bytes);
                self.dispatch(node, Event::SendFailed { next_hop, frame });
            }
            (DataPath::Direct, Load::Packet(packet)) => {
                self.drive(node, |lone| lone.send_failed(now, next_hop, packet));
            }
            (_, Load::Packet(packet)) => self.drop_packet(node, &packet, DropReason::LinkBroken),
            _ => {}
        }
    }

    fn observe(&mut self, node: usize, neighbour: Addr) {
        let now = self.air.now();
        let station = (self.nodes[node].stations.get(&neighbour.node_index()))
            .map(|&(station, active_at)| Station { inactive: now - active_at, ..station })
            .map(self.driver);
        let observation = Observation { medium: Medium::Radio, station, ..Observation::default() };
        self.drive(node, |lone| lone.observe(now, neighbour, ANY_INTERFACE, observation));
    }

    pub(super) fn dispatch(&mut self, node: usize, event: Event<'_>) {
        self.drive(node, |lone| lone.give(event));
    }

    /// Makes one call on a node's stack, and carries out what comes of it.
    pub(in crate::routing) fn drive(&mut self, node: usize, call: impl FnOnce(&mut TestNode<P>)) {
        let Some(lone) = &mut self.nodes[node].running else { return };
        (lone.now, lone.max_message) = (self.air.now(), self.max_message);
        call(lone);
        let (effects, changes) = lone.take_effects();
        let outputs: Vec<_> = std::iter::from_fn(|| lone.output()).collect();
        for destination in changes {
            let next_hop = self.node(node).routes.get(&destination).copied();
            self.log.route_changes.push((self.air.now(), node, destination, next_hop));
            self.check_for_loop(node, destination);
        }
        for effect in effects.0 {
            if let Effect::Forward { next_hop, packet } = effect {
                self.log.forwards.push((node, next_hop, packet));
            }
        }
        outputs.into_iter().for_each(|output| self.carry_out(node, output));
        let Some(due) = self.node(node).deadline().map(|due| due.max(self.air.now())) else {
            return;
        };
        if self.nodes[node].armed.is_none_or(|armed| due < armed) {
            self.nodes[node].armed = Some(due);
            self.air.schedule(due, node, Happening::Deadline);
        }
    }

    /// A new circle must pass through the node whose route has just changed.
    fn check_for_loop(&mut self, node: usize, destination: Addr) {
        let mut circle = vec![node];
        while let Some(next) = self.next_hop(circle[circle.len() - 1], destination.node_index()) {
            if next == node {
                assert!(
                    !self.forbid_loops,
                    "loop to {destination} at {:?}: {circle:?}",
                    self.air.now()
                );
                self.log.loops.push((self.air.now(), destination, circle));
                return;
            } else if circle.contains(&next) {
                return;
            }
            circle.push(next);
        }
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        match output {
            Output::Message(message) => {
                self.log.messages.push(Sent {
                    at: self.air.now(),
                    from: node,
                    message: message.clone(),
                });
                self.transmit(node, message.to, Load::Message(message));
            }
            Output::Packet { next_hop, packet } => {
                self.transmit(node, next_hop, Load::Packet(packet));
            }
            Output::Tunnel { next_hop, frame } => {
                let broadcast = next_hop.is_none();
                self.transmit(node, next_hop, Load::Tunnel { frame, broadcast });
            }
            Output::Probe(probe) => {
                self.log.probes += 1;
                self.transmit(
                    node,
                    Some(probe.neighbour),
                    Load::Probe { is_train: probe.is_train },
                );
            }
            Output::Observe(neighbour, _) => self.observe(node, neighbour),
            Output::Deliver(packet) => self.deliver(node, &packet),
            Output::Drop(packet, reason) => self.drop_packet(node, &packet, reason),
            Output::Multicast(Action::Send { datagram, packets }) => {
                self.log.multicast_frames.push((node, packets));
                self.transmit(node, None, Load::Multicast(datagram));
            }
            Output::Multicast(Action::Deliver { packet, .. }) => {
                self.log.multicasts.push((node, packet))
            }
            Output::Multicast(Action::Count(_)) => {}
            Output::Explain(to, why) => self.log.explanations.push((node, to, why)),
            Output::Reject(why) => self.log.rejections.push((node, why)),
            Output::Link(neighbour, finding) => self.log.findings.push((node, neighbour, finding)),
            // The routes are taken from the effects, and nothing ever waits in a queue to be recalled.
            Output::Route { .. } | Output::Recall(_) | Output::Interface(..) => {}
        }
    }

    /// Adds a node to a packet's trail.
    fn stamp(&mut self, node: usize, packet: &mut Packet) {
        let returned = trail(packet).contains(&node);
        let id = packet.id.to_be_bytes();
        let before = if packet.payload.is_empty() { &id } else { &packet.payload[..] };
        packet.payload = [before, &(node as u16).to_be_bytes()].concat().into();
        if returned {
            self.log.revisits.push(trail(packet));
        }
    }

    /// A packet comes to a node, from an application or from a neighbour.
    pub(super) fn take_packet(&mut self, node: usize, mut packet: Packet) {
        if !self.is_running(node) {
            return;
        }
        self.stamp(node, &mut packet);
        if self.path != DataPath::Kernel {
            return self.dispatch(node, Event::Packet(packet));
        }
        packet.header.clear();
        let (now, source, destination) = (self.air.now(), packet.source, packet.destination);
        let previous_hop = packet.previous_hop.take();
        packet.ttl -= u8::from(previous_hop.is_some());
        if destination == addr(node) {
            self.deliver(node, &packet);
        } else if packet.ttl == 0 {
            self.drop_packet(node, &packet, DropReason::TtlExpired);
        } else if let Some(&next_hop) = self.node(node).routes.get(&destination) {
            self.log.forwards.push((node, Some(next_hop), packet.clone()));
            self.transmit(node, Some(next_hop), Load::Packet(packet.clone()));
            self.drive(node, |lone| lone.kernel_sent(now, &packet));
        } else {
            self.dispatch(node, Event::Packet(packet));
        }
        self.drive(node, |lone| lone.flow_seen(now, source, destination, previous_hop, now));
    }

    fn deliver(&mut self, node: usize, packet: &Packet) {
        assert_eq!(packet.destination, addr(node), "delivered at the wrong node");
        self.log.deliveries.push(Delivery {
            at: self.air.now(),
            id: packet.id,
            path: trail(packet),
        });
    }

    fn drop_packet(&mut self, node: usize, packet: &Packet, reason: DropReason) {
        self.log.drops.push(Dropped { at: self.air.now(), id: packet.id, node, reason });
    }

    fn transmit(&mut self, from: usize, to: Option<Addr>, load: Load) {
        if let Some(to) = to {
            return self.unicast(from, to.node_index(), load);
        }
        for (to, link) in self.hearers_of(from) {
            if !self.air.rng.chance(link.loss) {
                self.propagate(link, to, Happening::Arrival { from, load: load.clone() });
            }
        }
    }

    fn unicast(&mut self, from: usize, to: usize, load: Load) {
        let link =
            self.unicast_link(from, to).filter(|link| !self.air.rng.chance(link.unicast_loss));
        if let Some((station, active_at)) = self.nodes[from].stations.get_mut(&to) {
            station.packets += 1;
            *active_at = if link.is_some() { self.air.now() } else { *active_at };
        }
        let Some(link) = link else {
            return self.air.schedule(
                self.air.now() + RETRIES,
                from,
                Happening::Failure { next_hop: to, load },
            );
        };
        self.propagate(link, to, Happening::Arrival { from, load: load.clone() });
        if !self.overhearing {
            return;
        }
        for (other, link) in self.hearers_of(from) {
            let listens = self.is_running(other) && self.node(other).interests().overhearing;
            if other != to && listens && !self.air.rng.chance(link.loss) {
                self.propagate(link, other, Happening::Overheard { from, to, load: load.clone() });
            }
        }
    }

    fn propagate(&mut self, link: Link, to: usize, what: Happening) {
        let mut at = self.air.arrival_over(link);
        if let Happening::Arrival { load: Load::Probe { is_train: true }, .. } = what {
            at +=
                Duration::from_micros(link.signal_dbm.map_or(0.0, |it| 2.0 * by_signal(it)) as u64);
        }
        let is_message = matches!(what, Happening::Arrival { load: Load::Message(_), .. });
        match self.fates.pop_front_if(|_| is_message).flatten() {
            None => self.air.schedule(at, to, what),
            Some(Fate::Late(delay)) => self.air.schedule(at + delay, to, what),
            Some(Fate::Lost) => {}
        }
    }

    pub(super) fn unicast_link(&self, from: usize, to: usize) -> Option<Link> {
        let link = self.link_from(from, to)?;
        (self.is_running(to) && self.is_linked(to, from)).then_some(link)
    }
}
