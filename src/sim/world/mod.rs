//! The event loop, and each node's network layer: between applications, the stack and the link.
//!
//! The files of this folder join the simulator's parts to each other. No part knows of the world.

mod faults;
mod link;
mod multicast;
mod services;
mod transport;
mod warm_up;

use anyhow::{Result, ensure};

use super::accounting::{PacketAccounting, number_of};
use super::connectivity::{self, Reach, ShortestPaths};
use super::dcf::Dcf;
use super::energy::{Absence, Energy, Meter};
use super::events::{Events, Kind, NEVER, Nanos, SOON, nanos};
use super::frame::{Body, Frame, IP_HEADER, UDP_HEADER};
use super::geography::CACHED_NODES;
use super::ideal::Ideal;
use super::interface::Interface;
use super::mac::{Mac, Rates, Report};
use super::oracle::Paths;
use super::radio::Radio;
use super::recorder::Recorder;
use super::settings::{Channel, Settings};
use super::source::{Source, sources};
use super::wifi::Wifi;
use crate::protocols::BEST_NEXT_HOP;
use crate::routing::stack::{DataPath, Output, Stack};
use crate::routing::{
    Addr, DropReason, Event, Fix, LinkEvent, Packet, Position, Rng, Time, earliest, prefetch,
    prefetch_start,
};
use crate::scenario::metrics::{Metrics, Tally};
use crate::scenario::{Point, Scenario};

/// How much of a [`Node`] every message touches.
const HOT_BYTES: usize = 256;
/// Between position fixes: as from a good satellite receiver.
const FIX_PERIOD: Nanos = 200_000_000;
/// A protocol that is woken this often at one instant will never let time go on.
const MAX_WAKES_PER_INSTANT: u32 = 10_000;

pub(super) struct World<'a> {
    pub scenario: &'a Scenario,
    pub settings: &'a Settings,
    pub path: DataPath,
    pub now: Nanos,
    pub events: Events,
    pub mac: Box<dyn Mac + 'a>,
    pub nodes: Vec<Node>,
    pub interfaces: Vec<Interface>,
    pub tally: Tally,
    pub accounting: PacketAccounting,
    pub recorder: &'a mut Recorder,
    pub sources: Vec<Source>,
    pub shortest_paths: ShortestPaths<'a>,
    pub new_stack: &'a dyn Fn(Addr, Rng) -> Stack,
    pub absences: Vec<Absence>,
    /// Decides what misbehaving relays drop, if there are any.
    pub dropping: Option<Rng>,
    /// Whether any node can run out of energy or leave.
    pub may_fall_silent: bool,
    /// Whether the radio of a node that is present can be off.
    pub may_be_off: bool,
    pub is_oracle: bool,
    /// Made for the oracle's first packet.
    pub oracle: Option<Box<Paths<'a>>>,
    /// What the warm-up has used.
    pub uncounted_energy: Option<Box<Energy>>,
    pub tcp_headers: u32,
    pub multicast: Option<Box<super::multicast::Traffic>>,
    pub hosting: Option<Box<super::hosting::Hosting>>,
}

#[repr(C, align(64))]
pub(super) struct Node {
    /// The time of its queued event. It may be before the stack's deadline, never after.
    wake_at: Nanos,
    pub stack: Stack,
    /// The time of a later event that is still queued, and so need not be queued again.
    overtaken: Nanos,
    wakes: (Nanos, u32),
    last_place: Option<(Point, Point)>,
}

impl Node {
    pub fn new(stack: Stack) -> Self {
        Self { stack, wake_at: NEVER, overtaken: NEVER, wakes: (0, 0), last_place: None }
    }
}

impl<'a> World<'a> {
    pub fn new(
        scenario: &'a Scenario,
        settings: &'a Settings,
        path: DataPath,
        stack: &'a dyn Fn(Addr, Rng) -> Stack,
        recorder: &'a mut Recorder,
    ) -> Self {
        let count = scenario.movement.len();
        let nodes: Vec<_> = (0..count)
            .map(|node| {
                stack(Addr::of_node(node), Rng::stream(scenario.seed, "protocol", node as u64))
            })
            .map(Node::new)
            .collect();
        let overhearing = path == DataPath::Direct && nodes[0].stack.interests().overhearing;
        let (radio, mut events) = (|| Radio::new(scenario, settings), Events::default());
        let mac: Box<dyn Mac> = match settings.channel {
            Channel::Dcf => Box::new(Dcf::new(
                radio(),
                settings,
                count,
                (overhearing, nodes[0].stack.uses_station_data()),
                Rng::stream(scenario.seed, "mac", 0),
            )),
            Channel::Wifi => Box::new(Wifi::new(scenario, settings, overhearing, &mut events)),
            Channel::Ideal => {
                Box::new(Ideal::new(radio(), Rates::new(settings), count, overhearing))
            }
        };
        recorder.node_ids.clone_from(&scenario.movement.ids);
        recorder.segment_sizes = scenario.traffic.flows.iter().map(|flow| flow.size).collect();
        Self {
            scenario,
            settings,
            path,
            now: 0,
            events,
            mac,
            nodes,
            interfaces: (0..count).map(|_| Interface::default()).collect(),
            tally: Tally::new(scenario),
            accounting: PacketAccounting::default(),
            recorder,
            sources: sources(scenario),
            new_stack: stack,
            tcp_headers: super::tcp::HEADERS,
            multicast: None,
            hosting: None,
            absences: vec![Absence::default(); count],
            may_fall_silent: settings.battery.is_some() || !scenario.movement.presence.is_empty(),
            may_be_off: settings.battery.is_some() || !scenario.traffic.switches.is_empty(),
            is_oracle: false,
            oracle: None,
            uncounted_energy: None,
            dropping: (!scenario.dropping.0.is_empty())
                .then(|| Rng::stream(scenario.seed, "dropping", 0)),
            shortest_paths: ShortestPaths::new(scenario, Reach::new(scenario, settings)),
        }
    }

    pub fn run(mut self) -> Result<Metrics> {
        self.start();
        let (end, mut report) = (nanos(self.scenario.duration), Report::default());
        while let Some((now, kind, index)) = self.events.pop().filter(|event| event.0 < end) {
            self.now = now;
            if self.nodes.len() > CACHED_NODES {
                self.prefetch_for_next_event();
            }
            match kind {
                Kind::Stack => self.wake(index)?,
                Kind::Flow => self.flow_is_due(index),
                Kind::Multicast => self.multicast_is_due(index),
                Kind::Connection => self.connection_is_due(index),
                Kind::Presence => self.change_presence(index),
                Kind::Positions => self.give_positions(),
                Kind::Switch => self.switch_radio(index),
                Kind::Arp => self.retry_arp(index),
                Kind::WarmedUp => self.end_warm_up(),
                _ if self.mac.handle(now, kind, index, &mut self.events, &mut report) => {
                    self.mac_reported(&mut report)
                }
                _ => {}
            }
        }
        self.now = end;
        self.accounting.close(&mut self.tally);
        self.meter().read().count(self.uncounted_energy.as_deref(), &mut self.tally);
        (self.tally.mean_degree, self.tally.link_lifetime_s) =
            connectivity::survey(self.scenario, self.shortest_paths.reach);
        let multicast = self.multicast.map(|traffic| Box::new(traffic.finish()));
        Ok(Metrics { multicast, ..self.tally.finish(self.scenario) })
    }

    #[inline]
    fn prefetch_for_next_event(&self) {
        match self.events.peek() {
            Some((Kind::Stack, node)) => {
                prefetch(&self.nodes[node]);
                prefetch(&self.interfaces[node]);
                self.mac.prefetch(node);
            }
            Some((Kind::FrameEnd, node)) => {
                prefetch(&self.interfaces[node]);
                prefetch_start(&self.nodes[node], HOT_BYTES);
                self.mac.prefetch(node);
            }
            Some((Kind::Backoff | Kind::Respond | Kind::Timeout, node)) => self.mac.prefetch(node),
            _ => {}
        }
    }

    /// Fetched together, the cache misses of a frame's receivers overlap.
    #[inline]
    pub fn prefetch_receivers(&self, receivers: &[u32]) {
        if self.nodes.len() > CACHED_NODES {
            let nodes = receivers.iter().map(|&node| &self.nodes[node as usize]);
            nodes.clone().for_each(|node| prefetch_start(node, HOT_BYTES));
            nodes.for_each(|node| node.stack.prefetch_protocol());
        }
    }

    fn start(&mut self) {
        if self.scenario.warm_up > 0.0 {
            self.events.push(nanos(self.scenario.warm_up), Kind::WarmedUp, 0);
        }
        let wants_positions = self.nodes[0].stack.interests().position;
        let changes = self.scenario.movement.presence.iter().map(|switch| switch.time).enumerate();
        for (index, time) in changes.filter(|change| change.1 < self.scenario.duration) {
            if time == 0.0 {
                self.change_presence(index)
            } else {
                self.events.push(nanos(time), Kind::Presence, index)
            }
        }
        (0..self.nodes.len()).for_each(|node| self.start_node(node));
        if wants_positions {
            self.give_positions();
        }
        (0..self.sources.len()).for_each(|flow| self.schedule_flow(flow));
        self.schedule_multicast();
        for (index, switch) in self.scenario.traffic.switches.iter().enumerate() {
            self.events.push(nanos(switch.time), Kind::Switch, index);
        }
    }

    pub fn start_node(&mut self, node: usize) {
        self.nodes[node].stack.explains = self.recorder.is_tracing();
        self.start_services(node);
        self.tell(node, Event::Start);
    }

    pub fn time(&self) -> Time {
        Time::from_nanos(self.now)
    }

    fn meter(&self) -> Meter<'_> {
        Meter { now: self.now, settings: self.settings, mac: &*self.mac, absences: &self.absences }
    }

    fn wake(&mut self, index: usize) -> Result<()> {
        let (now, node) = (self.time(), &mut self.nodes[index]);
        if node.wake_at == self.now {
            node.wake_at = NEVER;
            node.wakes = (self.now, if node.wakes.0 == self.now { node.wakes.1 + 1 } else { 0 });
            ensure!(
                node.wakes.1 < MAX_WAKES_PER_INSTANT,
                "the protocol's deadline is stuck at {} s",
                now.as_secs_f64()
            );
            node.stack.tick(now);
            if self.hosting.is_some() {
                self.tick_services(index);
            }
            self.drain(index);
        }
        Ok(())
    }

    fn give_positions(&mut self) {
        let time = self.time().as_secs_f64();
        for (node, track) in self.scenario.movement.tracks.iter().enumerate() {
            let (place, velocity) = (track.at(time), track.velocity(time));
            if self.nodes[node].last_place.replace((place, velocity)) != Some((place, velocity)) {
                let fix =
                    Fix::moving(Position::from_metres(place.x, place.y), velocity.x, velocity.y);
                self.tell(node, Event::Position(Some(fix)));
            }
        }
        self.events.push(self.now + FIX_PERIOD, Kind::Positions, 0);
    }

    /// ns-2 charges no UDP header.
    pub fn header_bytes(&self) -> usize {
        if self.path == DataPath::Direct { IP_HEADER } else { IP_HEADER + UDP_HEADER }
    }

    /// A packet is at a node, from its own application or from a neighbour.
    pub fn route(&mut self, node: usize, mut packet: Packet) {
        let (now, is_ours) = (self.time(), packet.destination == Addr::of_node(node));
        if is_ours && packet.previous_hop.is_none() {
            return self.deliver(node, &packet);
        }
        if self.path != DataPath::Kernel {
            return self.tell(node, Event::Packet(packet));
        }
        let previous_hop = packet.previous_hop.take();
        let destination = packet.destination;
        let is_watched = previous_hop.is_some() && self.nodes[node].stack.interests().route_use;
        let flow = if is_watched { self.visible_flow(node, &packet) } else { None };
        if is_ours {
            self.deliver(node, &Packet { previous_hop, ..packet });
        } else if previous_hop.is_some() && packet.ttl <= 1 {
            self.drop(node, &packet, DropReason::TtlExpired);
        } else {
            packet.ttl -= u8::from(previous_hop.is_some());
            packet.header.clear();
            match self.nodes[node].stack.next_hop(destination) {
                Some(next_hop) => self.send(
                    node,
                    Frame { to: Some(next_hop), bytes: packet.size(), body: Body::Packet(packet) },
                ),
                None => self.tell(node, Event::Packet(packet)),
            }
        }
        if let Some(flow) = flow {
            self.nodes[node].stack.packet_arrived(now, flow, previous_hop);
        }
        self.drain(node);
    }

    pub fn drop(&mut self, node: usize, packet: &Packet, reason: DropReason) {
        self.accounting.drop(node, packet, reason);
        self.recorder.dropped(self.now, node, number_of(packet), reason);
    }

    #[inline]
    pub fn tell(&mut self, node: usize, event: Event<'_>) {
        let now = self.time();
        self.nodes[node].stack.handle(now, event);
        self.drain(node);
    }

    /// Carries out what the node's stack wants, and sees that it is woken in time.
    #[inline]
    pub fn drain(&mut self, index: usize) {
        loop {
            while let Some(output) = self.nodes[index].stack.output() {
                self.carry_out(index, output);
            }
            if self.hosting.is_none() || !self.serve(index) {
                break;
            }
        }
        let node = &mut self.nodes[index];
        let mut due = node.stack.deadline();
        if self.hosting.is_some() {
            due =
                earliest([due, self.interfaces[index].host.as_ref().and_then(|it| it.deadline())]);
        }
        if let Some(due) = due.map(Time::as_nanos).filter(|&due| due < node.wake_at) {
            let (due, queued) = (due.max(self.now), node.overtaken);
            let later = std::mem::replace(&mut node.wake_at, due);
            if (self.now + SOON..NEVER).contains(&later) {
                node.overtaken = later;
            }
            if due != queued || due == self.now {
                self.events.push(due, Kind::Stack, index);
            }
        }
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        match output {
            Output::Message(message) => {
                let bytes = self.header_bytes()
                    + if self.settings.free_control { 0 } else { message.bytes.len() };
                let sealed = bytes + self.seal_len();
                self.tally.control.entry(message.kind.into()).or_default().add(sealed);
                self.tally.breakdown.nodes[node].control_packets += 1;
                self.send(node, Frame { to: message.to, bytes, body: Body::Message(message) });
            }
            Output::Packet { next_hop: Some(BEST_NEXT_HOP), packet } if self.is_oracle => {
                self.forward_for_oracle(node, packet)
            }
            Output::Packet { next_hop, packet } => {
                let header = if self.path == DataPath::Direct { packet.header.len() } else { 0 };
                self.send(
                    node,
                    Frame {
                        to: next_hop,
                        bytes: packet.size() + header,
                        body: Body::Packet(packet),
                    },
                );
            }
            Output::Tunnel { next_hop, frame } => {
                let bytes = self.header_bytes() + frame.encoded_len();
                self.send(node, Frame { to: next_hop, bytes, body: Body::Tunnel(frame) });
            }
            Output::Probe(probe) => self.probe(node, probe),
            Output::Observe(neighbour, _) => self.observe(node, neighbour),
            Output::Interface(..) => {}
            Output::Route { destination, next_hop } => {
                self.tally.route_changes += 1;
                if self.hosting.is_some() {
                    self.tell_services_of_route(node, destination, next_hop);
                }
                self.recorder.route(self.now, node, destination, next_hop);
            }
            Output::Deliver(packet) => self.deliver(node, &packet),
            Output::Drop(packet, reason) => self.drop(node, &packet, reason),
            Output::Recall(next_hop) => self.give_back(node, next_hop),
            Output::Link(neighbour, event) => {
                if event == LinkEvent::Lost {
                    self.interfaces[node].link_lost(neighbour);
                }
                self.recorder.link(self.now, node, neighbour, event)
            }
            Output::Explain(destination, why) => {
                self.recorder.why(self.now, node, destination, &why)
            }
            Output::Multicast(action) => self.carry_out_multicast(node, action),
            Output::Reject(_) => {}
        }
    }

    fn forward_for_oracle(&mut self, node: usize, packet: Packet) {
        let paths =
            self.oracle.get_or_insert_with(|| Box::new(Paths::new(self.scenario, self.settings)));
        paths.advance(self.now, self.may_be_off);
        let is_off = |node: usize| self.interfaces[node].off;
        let Some(next_hop) = paths.next_hop(node, packet.destination.node_index(), is_off) else {
            let now = self.time();
            return self.nodes[node].stack.send_failed(now, BEST_NEXT_HOP, packet);
        };
        let next_hop = Addr::of_node(next_hop);
        // It knows link addresses for free as well, so no frame ever waits for one.
        self.interfaces[node].arp.learn(next_hop);
        let bytes = packet.size();
        self.send(node, Frame { to: Some(next_hop), bytes, body: Body::Packet(packet) });
    }

    fn give_back(&mut self, node: usize, next_hop: Addr) {
        let frames = self.interfaces[node].remove_frames_for(next_hop);
        for frame in frames {
            if let Body::Packet(packet) = frame.body {
                let packet = self.nodes[node].stack.with_ttl_restored(packet);
                self.tell(node, Event::Recalled { next_hop, packet });
            }
        }
    }
}
