//! Each node's interface: ARP, the interface queue, and handing frames to and from the MAC.

use super::World;
use crate::routing::link::{ANY_INTERFACE, Observation, Probe, ProbeFrame};
use crate::routing::stack::{ARP_RETRY, DataPath, Flow, TunnelFrame};
use crate::routing::{self, Addr, DropReason, Event, Packet};
use crate::sim::arp::Step;
use crate::sim::events::{Kind, Nanos};
use crate::sim::frame::{ARP_BYTES, Body, Frame, Origin};
use crate::sim::mac::{Outgoing, Purpose, Report};
use crate::sim::settings::Channel;

impl World<'_> {
    pub fn send(&mut self, node: usize, frame: Frame) {
        let frame = if self.hosting.is_some() { self.prepare(node, frame) } else { Some(frame) };
        let Some(frame) = frame else { return };
        let arp = &mut self.interfaces[node].arp;
        match frame.to {
            Some(to) if !arp.knows(to) => {
                let step = match self.path {
                    DataPath::Direct => arp.hold_as_ns2(to, frame),
                    _ => arp.hold_as_linux(self.now, to, frame),
                };
                self.resolve(node, to, step);
            }
            _ => self.enqueue(node, frame),
        }
    }

    /// As the daemon does it: past the kernel's ARP, and by broadcast unless the address is known.
    pub fn probe(&mut self, node: usize, probe: Probe) {
        let neighbour = probe.neighbour;
        let to = self.interfaces[node].answering.contains(&neighbour).then_some(neighbour);
        for (frame, length) in probe.frames(Observation::default().mtu) {
            // Nobody answers a request for the sender's own address.
            let target = if frame == ProbeFrame::Filler { Addr::of_node(node) } else { neighbour };
            let origin = Origin::Daemon { urgent: frame == ProbeFrame::UrgentRequest };
            let body = Body::ArpRequest(origin, target);
            self.enqueue(node, Frame { to, bytes: length.max(ARP_BYTES), body });
        }
    }

    pub fn observe(&mut self, node: usize, neighbour: Addr) {
        let (now, observation) =
            (self.time(), self.mac.observe(self.now, node, neighbour.node_index()));
        // On a radio the daemon learns link addresses from the frames that it hears.
        if observation != Observation::default() {
            self.interfaces[node].answering.insert(neighbour);
        }
        self.nodes[node].stack.observe(now, neighbour, ANY_INTERFACE, observation);
    }

    pub fn retry_arp(&mut self, node: usize) {
        while let Some((neighbour, step)) = self.interfaces[node].arp.retry(self.now) {
            self.resolve(node, neighbour, step);
        }
        self.drain(node);
    }

    fn resolve(&mut self, node: usize, neighbour: Addr, step: Step) {
        if step.ask {
            self.enqueue(node, Frame::arp(None, Body::ArpRequest(Origin::Kernel, neighbour)));
            if self.path != DataPath::Direct {
                self.events.push(self.now + ARP_RETRY.as_nanos() as Nanos, Kind::Arp, node);
            }
            if self.path == DataPath::Kernel {
                let now = self.time();
                self.nodes[node].stack.arp_asked(now, neighbour);
            }
        }
        if let Some(frame) = step.displaced {
            self.discard(node, &frame, DropReason::Arp);
        }
        if !step.failed.is_empty() && self.path != DataPath::Direct {
            let now = self.time();
            self.nodes[node].stack.arp_failed(now, neighbour);
            self.drain(node);
        }
        step.failed.into_iter().for_each(|frame| self.fail(node, frame, DropReason::Arp));
    }

    fn enqueue(&mut self, node: usize, frame: Frame) {
        let urgent = match frame.body {
            // In ad hoc mode, mac80211 sends every broadcast as best effort.
            _ if frame.to.is_none() && self.settings.channel == Channel::Wifi => false,
            Body::Message(_) | Body::Service(_) | Body::Tunnel(TunnelFrame::Ack(_)) => true,
            Body::ArpRequest(origin, _) | Body::ArpReply(origin) => {
                origin != Origin::Kernel && self.path != DataPath::Direct
            }
            _ => false,
        };
        if let (DataPath::Kernel, Body::Packet(packet)) = (self.path, &frame.body) {
            self.sniff(node, packet);
        }
        let interface = &mut self.interfaces[node];
        if urgent { &mut interface.urgent } else { &mut interface.ordinary }.push_back(frame);
        if interface.waiting() > self.settings.queue as usize
            && let Some(last) =
                interface.ordinary.pop_back().or_else(|| interface.urgent.pop_back())
        {
            self.discard(node, &last, DropReason::QueueFull);
        }
        self.feed_mac(node);
    }

    /// The flow of a packet that the kernel handles, unless the daemon's filter hides it.
    pub fn visible_flow(&mut self, node: usize, packet: &Packet) -> Option<Flow> {
        let (now, &Packet { source, destination, .. }) = (self.time(), packet);
        let is_muted = self.nodes[node].stack.busy_flows.is_muted(now, source, destination);
        (!is_muted).then_some(Flow { source, destination, exit: destination })
    }

    fn sniff(&mut self, node: usize, packet: &Packet) {
        let (now, Some(flow)) = (self.time(), self.visible_flow(node, packet)) else { return };
        self.nodes[node].stack.packet_left(now, flow, packet.source == Addr::of_node(node));
        self.nodes[node].stack.kernel_sent(now, packet);
    }

    fn feed_mac(&mut self, node: usize) {
        while !self.interfaces[node].busy {
            let interface = &mut self.interfaces[node];
            let Some(frame) =
                interface.urgent.pop_front().or_else(|| interface.ordinary.pop_front())
            else {
                break;
            };
            if let Some(reason) = self.why_silent(node) {
                self.discard(node, &frame, reason);
                continue;
            }
            let purpose = match (&frame.body, frame.packet()) {
                (Body::Message(_) | Body::Service(_), _) => Purpose::Control,
                (_, Some(packet)) => {
                    self.tally.data_transmissions += 1;
                    self.tally.breakdown.nodes[node].forwarded +=
                        u64::from(packet.source != Addr::of_node(node));
                    Purpose::Data
                }
                _ if frame.is_multicast() => {
                    self.multicast.iter_mut().for_each(|traffic| traffic.transmitted(&frame));
                    Purpose::Data
                }
                (_, None) => {
                    self.tally.link.add(frame.bytes);
                    Purpose::Link
                }
            };
            if self.recorder.is_recording() {
                let payload = frame.packet().map(|packet| self.accounting.payload(packet));
                self.recorder.transmitted(self.now, node, &frame, payload);
            }
            let outgoing =
                Outgoing { to: frame.to.map(Addr::node_index), bytes: frame.bytes, purpose };
            self.mac.send(self.now, node, outgoing, &mut self.events);
            (self.interfaces[node].busy, self.interfaces[node].current) = (true, Some(frame));
        }
        // The daemon sees its own sockets' queues, and not what the kernel is forwarding.
        let interface = &self.interfaces[node];
        let stack = &mut self.nodes[node].stack;
        stack.backlog = if self.path == DataPath::Kernel {
            interface.urgent.len()
        } else {
            interface.waiting()
        };
        if self.multicast.is_some() {
            let mut frames = interface.ordinary.iter().chain(&interface.current);
            stack.multicast_is_busy =
                frames.any(|frame| matches!(frame.body, Body::Relayed { .. }));
        }
    }

    /// Why the node's radio does not work, if it does not.
    fn why_silent(&mut self, node: usize) -> Option<DropReason> {
        if self.settings.battery.is_some_and(|battery| self.meter().used(node) >= battery) {
            self.interfaces[node].off = true;
            self.mac.switch(node, false);
            return Some(DropReason::NoEnergy);
        }
        (self.interfaces[node].off || self.interfaces[node].absent).then_some(DropReason::NodeDown)
    }

    pub fn discard(&mut self, node: usize, frame: &Frame, reason: DropReason) {
        if let Some(packet) = frame.packet() {
            self.drop(node, packet, reason);
        }
    }

    /// Only on the direct path does the protocol learn of it.
    fn fail(&mut self, node: usize, frame: Frame, reason: DropReason) {
        let (Some(next_hop), DataPath::Direct) = (frame.to, self.path) else {
            return self.discard(node, &frame, reason);
        };
        match frame.body {
            Body::Message(message) => {
                self.tell(
                    node,
                    Event::SendFailed { next_hop, frame: routing::Frame::Message(&message.bytes) },
                );
            }
            Body::Packet(packet) => {
                self.accounting.drop(node, &packet, reason);
                let now = self.time();
                self.nodes[node].stack.send_failed(now, next_hop, packet);
                self.drain(node);
            }
            _ => {}
        }
    }

    pub fn mac_reported(&mut self, report: &mut Report) {
        let sender = report.sender;
        let Some(frame) = self.interfaces[sender].current.take() else { return };
        if let (None, Some(packet)) = (frame.to, frame.packet()) {
            self.accounting.drop(sender, packet, DropReason::NotRelayed);
        }
        self.prefetch_receivers(&report.received);
        for node in report.received.drain(..) {
            self.receive(node as usize, sender, &frame);
        }
        for node in report.overheard.drain(..) {
            self.overhear(node as usize, sender, &frame);
        }
        match report.finished.take() {
            None => return self.interfaces[sender].current = Some(frame),
            Some(true) => self.tally.mac_acknowledgements += u64::from(frame.to.is_some()),
            Some(false) if self.interfaces[sender].absent => {
                self.discard(sender, &frame, DropReason::NodeDown)
            }
            Some(false) => self.fail(sender, frame, DropReason::LinkBroken),
        }
        self.interfaces[sender].busy = false;
        self.feed_mac(sender);
    }

    fn receive(&mut self, node: usize, sender: usize, frame: &Frame) {
        // A node may leave while a frame for it is on the air.
        if self.may_fall_silent
            && let Some(reason) = self.why_silent(node)
        {
            return self.discard(node, frame, reason);
        }
        if let Some(packet) = frame.packet() {
            self.recorder.relayed(sender, node, packet);
            if self.may_fall_silent {
                self.accounting.arrive(node, packet);
            }
            if self.dropping.is_some() && self.misbehaves(node, Addr::of_node(sender), frame) {
                return;
            }
        }
        if self.hosting.is_some() && frame.is_datagram() {
            return self.open(node, sender, frame);
        }
        self.take_in(node, sender, frame, None);
    }

    /// `opened` is what a datagram held under its seal.
    pub fn take_in(&mut self, node: usize, sender: usize, frame: &Frame, opened: Option<&[u8]>) {
        let (now, from, broadcast) = (self.time(), Addr::of_node(sender), frame.to.is_none());
        if self.path != DataPath::Direct
            && frame.is_datagram()
            && self.nodes[node].stack.wants_observation(now, from, ANY_INTERFACE)
        {
            self.observe(node, from);
        }
        match &frame.body {
            Body::Message(message) => {
                let bytes = opened.unwrap_or(&message.bytes);
                self.tell(node, Event::Message { from, ttl: message.ttl, broadcast, bytes });
            }
            Body::Service(_) => {
                self.receive_for_service(node, from, frame.to, opened.unwrap_or_default())
            }
            Body::Packet(packet) => {
                self.route(node, Packet { previous_hop: Some(from), ..packet.clone() })
            }
            Body::Tunnel(frame) => {
                self.nodes[node].stack.tunnel_frame(now, from, broadcast, frame.clone());
                self.drain(node);
            }
            Body::Relayed { datagram, .. } => {
                let datagram = opened.unwrap_or(datagram);
                self.nodes[node].stack.multicast_frame(now, from, datagram);
                self.drain(node);
            }
            Body::ArpRequest(origin, target) if *target == Addr::of_node(node) => {
                self.learn(node, from);
                self.enqueue(node, Frame::arp(Some(from), Body::ArpReply(Origin::Kernel)));
                if *origin == (Origin::Daemon { urgent: true }) && self.path != DataPath::Direct {
                    self.enqueue(node, Frame::arp(Some(from), Body::ArpReply(*origin)));
                }
                self.drain(node);
            }
            // ns-2 learns from requests meant for others, and Linux does not.
            Body::ArpRequest(..) if self.path == DataPath::Direct => self.learn(node, from),
            Body::ArpRequest(..) => {}
            Body::ArpReply(_) => {
                self.learn(node, from);
                if self.path != DataPath::Direct {
                    self.nodes[node].stack.probe_answered(now, from, ANY_INTERFACE);
                    self.drain(node);
                }
            }
        }
    }

    fn learn(&mut self, node: usize, neighbour: Addr) {
        if self.path == DataPath::Kernel {
            self.interfaces[node].answering.insert(neighbour);
        }
        for frame in self.interfaces[node].arp.learn(neighbour) {
            self.enqueue(node, frame);
        }
    }

    fn overhear(&mut self, node: usize, sender: usize, frame: &Frame) {
        let (from, Some(to)) = (Addr::of_node(sender), frame.to) else { return };
        let frame = match &frame.body {
            Body::Message(message) => routing::Frame::Message(&message.bytes),
            Body::Packet(packet) => routing::Frame::Packet(packet),
            _ => return,
        };
        self.tell(node, Event::Overheard { from, to, frame });
    }
}
