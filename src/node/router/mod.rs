//! The node itself: the stack and the services, joined to interfaces, IP packets and routes.

mod access;
mod checks;
mod data;
mod fallback;
mod flows;
mod gateway;
mod held;
mod lookups;
mod multicast;
mod output;
mod peers;
mod pieces;
mod probes;
mod receive;
mod relaying;
mod routes;
mod send;
mod subnets;
mod tracing;
mod twins;
mod view;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use access::Access;
pub(crate) use data::ENCAPSULATION_PORT;
pub(crate) use fallback::OWN_UPLINK;
use held::Held;
pub(crate) use lookups::Resolvers;
use multicast::Edges;
pub(crate) use output::{Envelope, FlowFilter, Output, Radios, Reception, Seen, Surroundings};
use peers::Peers;
use pieces::Pieces;
pub(crate) use routes::NEXT_HOP;
use send::{Batch, Port};
pub(crate) use send::{STANDARD_MTU, mtu_for_full_packets};
use twins::Twins;
pub(crate) use view::{NeighbourRow, RouteRow};

use super::entropy::Entropy;
use super::events::{Event, kind};
use super::host::Interface;
use super::plan::Plan;
use super::policy::Policy;
use super::reach::barrier::Barrier;
use super::relay_check::RelayCheck;
use super::roster::Roster;
use super::services::announcements::Health;
use super::services::sessions::Waiting;
use super::services::topology::Report;
use super::services::{self, Services};
use super::settings::Settings;
use super::trace::{Tracer, is_search};
use crate::routing::link::{Medium, Relaying};
use crate::routing::stack::{self, Stack};
use crate::routing::{
    self, Addr, DropReason, Fix, LinkEvent, Map, RateLimit, Set, Time, earliest, millis, secs,
};

/// How long routes outlive a protocol that a reload has restarted.
const HANDOVER: Duration = secs(10);

/// One node of the mesh, without I/O.
///
/// The driver tells it what has happened, and after each call drains [`Node::output`]. It ends each
/// round of calls with [`Node::tick`], and begins the next by [`Node::deadline`] at the latest.
pub(crate) struct Node {
    address: Addr,
    /// Of the last call.
    now: Time,
    entropy: Entropy,
    settings: Rc<Settings>,
    /// The newest. The services have it once the host has been set up for it.
    plan: Plan,
    barrier: Barrier,
    tun: Option<u32>,
    tun_front: Option<u32>,
    stack: Stack,
    services: Services,
    started: bool,
    /// An interface has come up, and the neighbours there have yet to be greeted.
    greeting_due: bool,
    fix: Option<Fix>,
    /// The best medium first, so that it gets the first copy of a broadcast.
    ports: Vec<Port>,
    peers: Peers,
    edges: Edges,
    pieces: Pieces,
    unproven: Waiting<(Reception, Vec<u8>)>,
    roster: Roster,
    tracer: Tracer,
    twins: Twins,
    /// As the last review found them.
    problems: Vec<String>,
    last_gateway: Option<Addr>,
    has_had_gateway: bool,
    /// What nodes have said of their path to a prefix of ours.
    path_mtus: Map<Addr, u16>,
    /// Those that the present rules lead to.
    tables: Set<u32>,
    handover_ends: Option<Time>,
    /// Why this node grants no routes through itself.
    rule_failure: Option<String>,
    held: VecDeque<Held>,
    batches: Vec<Batch>,
    relay_check: RelayCheck,
    /// The last verdict of that.
    relaying: Relaying,
    icmp_rate: RateLimit,
    access: Access,
    /// When all nodes were last asked for their names.
    name_search: Option<Time>,
    /// The sender of the datagram being handled, in case the stack rejects it.
    sender: Addr,
    outputs: VecDeque<Output>,
    /// A round has ended, so what was gathered is to leave.
    is_flush_due: bool,
    /// See [`Node::is_settled`].
    settles_at: Time,
}

fn new_stack(address: Addr, settings: &Settings, entropy: &Entropy) -> Stack {
    settings.protocol.stack(address, settings.protocol.data_path(), None, entropy.rng())
}

impl Node {
    /// Does nothing until [`Node::configure`], [`Node::set_interfaces`] and [`Node::resume`].
    pub fn new(address: Addr, settings: Rc<Settings>, entropy: Entropy) -> Self {
        Self {
            address,
            now: Time::ZERO,
            plan: Plan::default(),
            barrier: Barrier::default(),
            tun: None,
            tun_front: None,
            stack: new_stack(address, &settings, &entropy),
            services: Services::new(address, entropy.clone()),
            started: false,
            greeting_due: false,
            fix: None,
            ports: Vec::new(),
            peers: Peers::default(),
            edges: Edges::default(),
            pieces: Pieces::default(),
            unproven: Waiting::default(),
            roster: Roster::new(address),
            tracer: Tracer::new(address, entropy.rng()),
            twins: Twins::default(),
            problems: Vec::new(),
            last_gateway: None,
            has_had_gateway: false,
            path_mtus: Map::default(),
            tables: Set::default(),
            handover_ends: None,
            rule_failure: None,
            held: VecDeque::new(),
            batches: Vec::new(),
            relay_check: RelayCheck::default(),
            relaying: Relaying::Works,
            icmp_rate: RateLimit::new(millis(5), 1000),
            access: Access::default(),
            name_search: None,
            sender: address,
            outputs: VecDeque::new(),
            is_flush_due: false,
            settles_at: Time::ZERO,
            settings,
            entropy,
        }
    }

    pub fn configure(&mut self, now: Time, settings: Rc<Settings>, plan: Plan) {
        self.now = now;
        if settings.choice != self.settings.choice {
            let name = settings.protocol.descriptor.name;
            let notice = format!("restarting the protocol as {name} with its new settings");
            self.tell(Event::Notice(notice));
            (self.stack, self.started) = (new_stack(self.address, &settings, &self.entropy), false);
            (self.relaying, self.handover_ends) = (Relaying::Works, Some(now + HANDOVER));
        }
        self.greeting_due |= self.services.set_keys(settings.keys.as_ref());
        (self.settings, self.plan) = (settings, plan);
        self.follow_groups();
        self.apply_relaying();
    }

    /// Those of the plan's interfaces that the driver has opened, the best first.
    pub fn set_interfaces(&mut self, now: Time, open: impl Iterator<Item = (Interface, Medium)>) {
        self.now = now;
        let mut old = std::mem::take(&mut self.ports);
        for (link, medium) in open {
            let kept = old.extract_if(.., |port| port.link.index == link.index).next();
            self.greeting_due |= kept.is_none();
            self.ports.push(Port { link, medium, ..kept.unwrap_or_default() });
        }
        for closed in old.into_iter().filter(|_| self.started) {
            self.stack.interface_closed(now, closed.link.index);
        }
    }

    /// Asks for all its routes and rules again, and starts or wakes the protocol if that is due.
    pub fn resume(&mut self, now: Time, surroundings: Surroundings) {
        let Surroundings { networks, barrier, name, tun, tun_front, can_move, broadcast_rate } =
            surroundings;
        self.set_broadcast_rate(broadcast_rate);
        (self.now, self.tun, self.tun_front, self.barrier) = (now, tun, tun_front, barrier);
        let full = mtu_for_full_packets(self.settings.protocol.descriptor);
        if let Some(sessions) = self.services.sessions.as_mut().filter(|it| it.keys().encrypts) {
            sessions.has_standard_mtu |= self.ports.iter().any(|port| port.link.mtu < full);
        }
        self.stack.max_message = self.max_datagram();
        self.set_rule_failure(self.barrier.obstacle());
        self.services.addresses.set_can_move(now, can_move);
        self.follow_client_interfaces();
        let policy = Policy { networks, ..self.settings.policy(self.plan.clone()) };
        self.services.follow(now, policy, name, self.mtu() as u16);
        self.rebuild_routes();
        self.announce_macs();
        let can_route = !self.plan.usable.is_empty();
        let greets = can_route && std::mem::take(&mut self.greeting_due);
        if greets {
            // Ahead of the protocol's first message, which needs the sessions.
            self.services.greet(now);
            self.carry_out_services();
        }
        if !self.started && can_route {
            self.started = true;
            self.stack.handle(now, routing::Event::Start);
            self.set_position(now, self.fix);
        } else if greets {
            self.stack.handle(now, routing::Event::InterfaceUp);
        }
        self.is_flush_due = true;
    }

    pub fn set_uplink(&mut self, now: Time, health: Health) {
        self.services.set_uplink(now, health);
    }

    pub fn set_position(&mut self, now: Time, fix: Option<Fix>) {
        (self.now, self.fix, self.services.position) = (now, fix, fix.map(|fix| fix.position));
        if self.started && self.stack.interests().position {
            self.stack.handle(now, routing::Event::Position(fix));
        }
    }

    /// How many of the node's own datagrams wait to be sent.
    pub fn set_backlog(&mut self, datagrams: usize) {
        self.stack.backlog = datagrams;
    }

    /// Whether an interface has yet to send a multicast frame.
    pub fn set_multicast_busy(&mut self, is_busy: bool) {
        self.stack.multicast_is_busy = is_busy;
    }

    /// Whether anyone listens to [`Event::Change`].
    pub fn set_explains(&mut self, explains: bool) {
        (self.stack.explains, self.services.explains) = (explains, explains);
    }

    /// The kernel's ARP has given up on a neighbour.
    pub fn arp_failed(&mut self, now: Time, interface: u32, neighbour: Addr) {
        self.now = now;
        if self.started
            && self.peers.interface_of(neighbour).is_none_or(|used| used == interface)
            && self.port(interface).is_some()
            && !self.stack.arp_failed(now, neighbour)
        {
            self.services.topology.unreachable(now, neighbour);
        }
    }

    /// What other nodes have reported of their links so far, and whether more are worth waiting for.
    /// Asks them again if that is due.
    pub fn look(&mut self, now: Time, target: Option<Addr>) -> (Vec<Report>, bool) {
        self.now = now;
        if !self.services.topology.is_asking() {
            self.roster.begin_look(now);
        }
        let reports = self.services.look(now, target);
        self.roster.lost().for_each(|lost| self.services.names.want(now, lost));
        let reported = Set::from_iter(reports.iter().map(|report| report.address));
        let is_complete = self.roster.judge_look(now, &reported, self.services.topology.patience());
        (reports, !is_complete)
    }

    /// Whether it is this node's turn to give up a duplicate address.
    pub fn take_must_move(&mut self) -> bool {
        self.services.addresses.take_must_move()
    }

    /// Sends the packets whose wait has ended. A driver may call it to spare them the rest of a round.
    pub fn release_held(&mut self, now: Time) {
        self.now = now;
        self.send_held();
    }

    pub fn stop(&mut self, now: Time) {
        self.now = now;
        self.services.stop(now, &mut self.stack);
        self.set_lans(now, std::iter::empty());
        if self.started {
            self.stack.handle(now, routing::Event::Stop);
        }
        self.is_flush_due = true;
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.stack.deadline(),
            self.services.deadline(),
            self.held.front().map(|held| held.until),
            self.relay_check.deadline(),
            self.stack.busy_flows.deadline(),
            self.tracer.deadline(),
            self.handover_ends,
            self.next_lan_hello(),
            self.access.deadline(),
        ])
        .filter(|_| self.started)
    }

    /// Does what is due.
    pub fn tick(&mut self, now: Time) {
        if !self.started {
            return;
        }
        self.now = now;
        // A neighbour may have lowered the MTU.
        if self.stack.max_message != self.max_datagram() {
            self.stack.max_message = self.max_datagram();
            self.services.set_mtu(now, self.mtu() as u16);
            self.rebuild_routes();
        }
        self.stack.tick(now);
        self.services.tick(now, &mut self.stack, &|report, target| {
            (report.problems, report.gateway) = (self.problems.clone(), self.last_gateway);
            report.sightings = self.roster.sightings(now, target);
        });
        if let Some(beacon) = self.fix.and_then(|fix| self.roster.beacon(now, fix.position)) {
            self.send(kind::POSITION, None, beacon);
        }
        self.tick_tracer();
        if self.stack.busy_flows.take_changed(now) {
            self.put(Output::FlowFilter);
        }
        if self.handover_ends.take_if(|end| *end <= now).is_some() {
            self.services.next_hops.retain(|&node, _| self.stack.next_hop(node).is_some());
            self.rebuild_routes();
        }
        self.check_relaying();
        self.send_lan_hellos();
        self.tend_clients();
        self.is_flush_due = true;
    }

    pub fn output(&mut self, radios: &mut dyn Radios) -> Option<Output> {
        while self.outputs.is_empty() {
            if let Some(output) = self.stack.output() {
                self.carry_out(output, radios);
            } else if self.services.has_output() {
                self.carry_out_services();
            } else if std::mem::take(&mut self.is_flush_due) {
                self.carry_out_services();
                self.send_held();
                self.send_batches();
            } else {
                break;
            }
        }
        let output = self.outputs.pop_front();
        output.iter().for_each(|output| self.note_output(output));
        output
    }

    fn carry_out_services(&mut self) {
        if self.services.update(self.now, &self.stack) {
            self.rebuild_routes();
        }
        while let Some(output) = self.services.output() {
            match output {
                services::Output::Send { kind, to, datagram } => self.send(kind, to, datagram),
                services::Output::Event(event) => self.tell(event),
            }
        }
    }

    fn carry_out(&mut self, output: stack::Output, radios: &mut dyn Radios) {
        use stack::Output::*;
        match output {
            Message(message) => self.send_message(message),
            Packet { packet, .. } | Deliver(packet) if is_search(&packet.payload) => {}
            Packet { next_hop: Some(next_hop), packet } => self.send_packet(next_hop, packet),
            Tunnel { next_hop, frame } => self.send_frame(next_hop, &frame),
            Probe(probe) => self.probe(probe),
            Observe(neighbour, interface) => self.observe(neighbour, interface, radios),
            Interface(neighbour, interface) => self.move_neighbour(neighbour, interface),
            Route { destination, next_hop } => self.set_route(destination, next_hop),
            Deliver(packet) => self.deliver(packet.payload.into(), Some(packet.ttl), packet.source),
            Drop(packet, reason) => {
                if matches!(reason, DropReason::NoRoute | DropReason::Timeout) {
                    self.roster.unreachable(self.now, packet.destination);
                }
                self.given_up(&packet, reason)
            }
            Multicast(action) => self.carry_out_multicast(action),
            Reject(why) => self.tell(Event::rejected(self.sender, why)),
            Explain(destination, why) => self.note("why", destination, why),
            Link(neighbour, event) => self.link_changed(neighbour, event),
            Packet { next_hop: None, .. } | Recall(_) => {}
        }
    }

    fn link_changed(&mut self, neighbour: Addr, event: LinkEvent) {
        self.note("link", neighbour, event);
        match event {
            LinkEvent::Suspect => self.tell(Event::Count("link_suspect")),
            LinkEvent::Confirmed => self.roster.probed(self.now, neighbour, true),
            LinkEvent::Lost => {
                self.roster.probed(self.now, neighbour, false);
                self.tell(Event::Count("link_lost"));
                self.doubt_mac(neighbour);
                self.drop_held(neighbour);
            }
            _ => {}
        }
    }

    #[cfg(test)]
    pub fn services(&mut self) -> &mut Services {
        &mut self.services
    }

    fn policy(&self) -> &Policy {
        self.services.policy()
    }

    fn put(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    fn tell(&mut self, event: Event) {
        self.put(Output::Event(event));
    }

    fn dropped(&mut self, reason: DropReason) {
        self.tell(Event::dropped(reason));
    }

    fn note(&mut self, kind: &'static str, subject: Addr, detail: impl ToString) {
        if self.stack.explains {
            self.tell(Event::change(kind, subject, detail));
        }
    }
}
