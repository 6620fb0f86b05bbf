//! The event loop, and each node's network layer: between applications, the stack and the link.

use anyhow::{Result, ensure};

use super::accounting::PacketAccounting;
use super::dcf::Dcf;
use super::events::{Events, Kind, NEVER, Nanos, SOON};
use super::frame::{Body, Frame, IP_HEADER, UDP_HEADER};
use super::geography::{CACHED_NODES, ShortestPaths};
use super::ideal::Ideal;
use super::interface::Interface;
use super::mac::{Mac, Rates, Report};
use super::radio::Radio;
use super::recorder::Recorder;
use super::settings::{Channel, Settings};
use super::wifi::Wifi;
use crate::routing::stack::{DataPath, Output, Stack};
use crate::routing::{
    Addr, DropReason, Event, Fix, LinkEvent, Packet, Position, Rng, Time, prefetch, prefetch_start,
};
use crate::scenario::metrics::{Metrics, Tally};
use crate::scenario::{Point, Scenario, Schedule};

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
    sources: Vec<Source>,
    shortest_paths: ShortestPaths<'a>,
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

struct Source {
    schedule: Schedule,
    from: usize,
    to: usize,
    shortest: (Option<u32>, Nanos),
}

fn nanos(seconds: f64) -> Nanos {
    Time::from_secs_f64(seconds).as_nanos()
}

impl<'a> World<'a> {
    pub fn new(
        scenario: &'a Scenario,
        settings: &'a Settings,
        path: DataPath,
        stack: &dyn Fn(Addr, Rng) -> Stack,
        recorder: &'a mut Recorder,
    ) -> Self {
        let count = scenario.movement.len();
        let nodes: Vec<_> = (0..count)
            .map(|node| {
                stack(Addr::of_node(node), Rng::stream(scenario.seed, "protocol", node as u64))
            })
            .map(|stack| Node {
                stack,
                wake_at: NEVER,
                overtaken: NEVER,
                wakes: (0, 0),
                last_place: None,
            })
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
        let index =
            |id| scenario.movement.index_of(id).expect("a scenario's flows join its own nodes");
        let sources = scenario.traffic.flows.iter().enumerate().map(|(number, flow)| Source {
            schedule: Schedule::new(flow, scenario.seed, number),
            from: index(flow.source),
            to: index(flow.destination),
            shortest: (None, 0),
        });
        recorder.node_ids.clone_from(&scenario.movement.ids);
        Self {
            scenario,
            settings,
            path,
            now: 0,
            events,
            mac,
            nodes,
            interfaces: (0..count).map(|_| Interface::default()).collect(),
            tally: Tally::default(),
            accounting: PacketAccounting::default(),
            recorder,
            sources: sources.collect(),
            shortest_paths: ShortestPaths::new(scenario, settings.range),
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
                Kind::Flow => self.originate(index),
                Kind::Positions => self.give_positions(),
                Kind::Switch => self.switch(index),
                Kind::Arp => self.retry_arp(index),
                _ if self.mac.handle(now, kind, index, &mut self.events, &mut report) => {
                    self.mac_reported(&mut report)
                }
                _ => {}
            }
        }
        self.now = end;
        self.accounting.close(&mut self.tally);
        self.tally.energy_j = Some((0..self.nodes.len()).map(|node| self.energy_used(node)).sum());
        Ok(self.tally.finish(self.scenario.duration))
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
        for node in 0..self.nodes.len() {
            self.nodes[node].stack.explains = self.recorder.is_tracing();
            self.tell(node, Event::Start);
        }
        if self.nodes[0].stack.interests().position {
            self.give_positions();
        }
        (0..self.sources.len()).for_each(|flow| self.schedule_flow(flow));
        for (index, switch) in self.scenario.traffic.switches.iter().enumerate() {
            self.events.push(nanos(switch.time), Kind::Switch, index);
        }
    }

    pub fn time(&self) -> Time {
        Time::from_nanos(self.now)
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
            self.drain(index);
        }
        Ok(())
    }

    fn switch(&mut self, index: usize) {
        let switch = self.scenario.traffic.switches[index];
        if let Some(node) = self.scenario.movement.index_of(switch.node) {
            self.interfaces[node].off = !switch.on;
            self.mac.switch(node, switch.on);
            if switch.on && self.now > 0 {
                self.tell(node, Event::InterfaceUp);
            }
        }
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

    fn schedule_flow(&mut self, flow: usize) {
        if let Some(time) = self.sources[flow].schedule.next() {
            self.events.push(nanos(time), Kind::Flow, flow);
        }
    }

    /// ns-2's, or Linux's.
    fn initial_ttl(&self) -> u8 {
        if self.path == DataPath::Direct { 32 } else { 64 }
    }

    /// ns-2 charges no UDP header.
    pub fn header_bytes(&self) -> usize {
        if self.path == DataPath::Direct { IP_HEADER } else { IP_HEADER + UDP_HEADER }
    }

    fn originate(&mut self, flow: usize) {
        let source = &mut self.sources[flow];
        if source.shortest.1 <= self.now {
            source.shortest = self.shortest_paths.hops(self.now, source.from, source.to);
        }
        let Source { from, to, shortest: (shortest, _), .. } = *source;
        for size in self.scenario.traffic.flows[flow].segments() {
            let payload = self.accounting.open(self.now, size, shortest, &mut self.tally);
            let (id, length) = (
                self.nodes[from].stack.new_packet_id(),
                (size as usize + self.header_bytes()) as u16,
            );
            let packet = Packet::new(Addr::of_node(from), Addr::of_node(to), id, length, payload);
            self.recorder.sent(self.now, flow, &packet);
            self.route(from, Packet { ttl: self.initial_ttl(), ..packet });
        }
        self.schedule_flow(flow);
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
        let (source, destination) = (packet.source, packet.destination);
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
        self.nodes[node].stack.flow_seen(now, source, destination, previous_hop, now);
        self.drain(node);
    }

    fn deliver(&mut self, node: usize, packet: &Packet) {
        let hops =
            u32::from(self.initial_ttl() - packet.ttl) + u32::from(packet.previous_hop.is_some());
        if packet.destination == Addr::of_node(node)
            && self.accounting.deliver(self.now, packet, hops, &mut self.tally)
        {
            self.recorder.delivered(self.now, node, packet, hops);
        }
    }

    pub fn drop(&mut self, node: usize, packet: &Packet, reason: DropReason) {
        self.accounting.drop(packet, reason);
        self.recorder.dropped(self.now, node, packet, reason);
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
        while let Some(output) = self.nodes[index].stack.output() {
            self.carry_out(index, output);
        }
        let node = &mut self.nodes[index];
        if let Some(due) =
            node.stack.deadline().map(Time::as_nanos).filter(|&due| due < node.wake_at)
        {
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
                self.tally.control.entry(message.kind.into()).or_default().add(bytes);
                self.send(node, Frame { to: message.to, bytes, body: Body::Message(message) });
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
            Output::Observe(neighbour) => self.observe(node, neighbour),
            Output::Route { destination, next_hop } => {
                self.tally.route_changes += 1;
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
            Output::Reject(_) => {}
        }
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

    pub fn energy_used(&self, node: usize) -> f64 {
        let ((sending, sensing), power) = (self.mac.busy_time(node), self.settings);
        let idle = self.now.saturating_sub(sending + sensing);
        let used = (sending as f64 * power.tx_power
            + sensing as f64 * power.rx_power
            + idle as f64 * power.idle_power)
            / 1e9;
        power.battery.map_or(used, |battery| used.min(battery))
    }
}
