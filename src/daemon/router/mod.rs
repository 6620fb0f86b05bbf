//! A running node: the protocol's stack, joined to sockets, the TUN device and the routing table.

mod data;
mod duplicates;
mod encapsulation;
mod held;
mod interfaces;
mod multicast;
mod peers;
mod port;
mod probes;
mod queues;
mod receive;
mod relaying;
mod routes;
mod topology;
mod transit;
mod view;

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use anyhow::{Context as _, Result};
use held::Held;
use interfaces::Interfaces;
use ipnet::Ipv4Net;
use queues::{Input, QueueLimit};
use tracing::info;

use super::config::Config;
use super::control::report;
use super::log::Log;
use super::multicast::Multicast;
use crate::linux::fib::Fib;
use crate::linux::flow_monitor::FlowFilter;
use crate::linux::netlink::Netlink;
use crate::linux::random;
use crate::linux::raw::RawSender;
use crate::linux::redirect::Redirect;
use crate::linux::rules::RuleTable;
use crate::linux::tun::Tun;
use crate::linux::udp::UdpPort;
use crate::node::host::Link;
use crate::node::host::Rule;
use crate::node::networks::{Networks, Setup};
use crate::node::plan::Plan;
use crate::node::reach::barrier::Barrier;
use crate::node::relay_check::RelayCheck;
use crate::node::services::announcements::{Announcements, OwnPrefixes};
use crate::node::services::prefixes::Prefixes;
use crate::node::services::sessions::Sessions;
use crate::node::services::topology::Topology;
use crate::node::services::transit::Transit;
use crate::routing::link::{Observation, Relaying};
use crate::routing::stack::{BusyFlows, Output, Stack};
use crate::routing::{
    Addr, Event, Fix, LinkEvent, Map, RateLimit, Rng, Set, Time, earliest, millis, secs, wire,
};

/// How long routes outlive a protocol that a reload has restarted.
const HANDOVER: Duration = secs(10);

pub(crate) struct Router {
    address: Addr,
    config: Rc<Config>,
    plan: Plan,
    networks: Networks,
    barrier: Barrier,
    log: Rc<Log>,
    stack: Stack,
    started: bool,
    /// An interface has come up, and the neighbours there have yet to be greeted.
    greeting_due: bool,
    fix: Option<Fix>,
    interfaces: Interfaces,
    announcements: Announcements,
    is_duplicate: bool,
    no_uplink: bool,
    prefixes: Prefixes,
    transit: Transit,
    topology: Topology,
    /// The addresses whose packets enter the mesh here.
    sources: Vec<Ipv4Net>,
    /// What nodes have said of their path to a prefix of ours.
    path_mtus: Map<Addr, u16>,
    next_hops: Map<Addr, Addr>,
    handover_ends: Option<Time>,
    netlink: Rc<Netlink>,
    /// For the next commit.
    new_rules: Option<Set<Rule>>,
    /// Why this node grants no routes through itself.
    rule_failure: Option<String>,
    redirect_failure: Option<String>,
    /// These four must be dropped in this order, since each refers to the next.
    rules: RuleTable,
    fib: Fib,
    redirect: Option<Redirect>,
    tun: Option<Tun>,
    /// After `redirect`, since it made the qdisc that the two share.
    multicast: Multicast,
    encapsulation_socket: Option<UdpPort>,
    encapsulation_queue: QueueLimit,
    encapsulation_input: Input,
    tun_input: Input,
    held: VecDeque<Held>,
    relay_check: RelayCheck,
    /// What the stack has been told.
    relaying: Relaying,
    raw: RawSender,
    icmp_rate: RateLimit,
    busy_flows: BusyFlows,
    buffer: Vec<u8>,
    /// The sender of the datagram being handled, for the log if it is rejected.
    sender: Addr,
}

fn new_stack(address: Addr, config: &Config) -> Stack {
    config.protocol.stack(address, config.protocol.data_path(), None, Rng::new(random()))
}

impl Router {
    /// Does nothing until [`Router::open`] and [`Router::resume`].
    pub fn new(
        address: Addr,
        config: Rc<Config>,
        netlink: Rc<Netlink>,
        log: Rc<Log>,
        fix: Option<Fix>,
    ) -> Result<Self> {
        Ok(Self {
            address,
            plan: Plan::default(),
            networks: Networks::default(),
            barrier: Barrier::default(),
            stack: new_stack(address, &config),
            started: false,
            greeting_due: false,
            fix,
            interfaces: Interfaces::new(address, log.clone()),
            announcements: Announcements::new(address, Rng::new(random())),
            is_duplicate: false,
            no_uplink: false,
            prefixes: Prefixes::default(),
            transit: Transit::new(address),
            topology: Topology::new(address, Rng::new(random())),
            sources: Vec::new(),
            path_mtus: Map::default(),
            next_hops: Map::default(),
            handover_ends: None,
            new_rules: None,
            rule_failure: None,
            redirect_failure: None,
            rules: RuleTable::new(netlink.clone()),
            fib: Fib::new(netlink.clone(), config.placement),
            redirect: None,
            multicast: Multicast::new(address, netlink.clone(), log.clone()),
            netlink,
            tun: None,
            encapsulation_socket: None,
            encapsulation_queue: QueueLimit::default(),
            encapsulation_input: Input::default(),
            tun_input: Input::default(),
            held: VecDeque::new(),
            relay_check: RelayCheck::default(),
            relaying: Relaying::Works,
            raw: RawSender::open().context("cannot open a raw socket")?,
            icmp_rate: RateLimit::new(millis(5), 1000),
            busy_flows: BusyFlows::default(),
            buffer: vec![0; usize::from(u16::MAX)],
            sender: address,
            config,
            log,
        })
    }

    pub fn address(&self) -> Addr {
        self.address
    }

    pub fn setup(&self) -> Setup {
        let front = self.redirect.as_ref().and_then(|it| self.interfaces.port(it.interface));
        Setup {
            tun: self.tun.as_ref().map(|tun| tun.name.clone()),
            tun_front: front.map(|port| port.link.name.clone()),
            ..self.config.setup(&self.plan)
        }
    }

    /// Takes up new settings, and opens and closes sockets and the TUN device to match the host.
    pub fn open(&mut self, config: Rc<Config>, plan: Plan, links: &[Link]) -> Result<()> {
        if config.options.choice != self.config.options.choice {
            info!(
                "restarting the protocol as {} with its new settings",
                config.protocol.descriptor.name
            );
            (self.stack, self.started) = (new_stack(self.address, &config), false);
            self.relaying = Relaying::Works;
            self.handover_ends = Some(self.log.now() + HANDOVER);
        }
        self.greeting_due |= self.interfaces.set_keys(config.keys.as_ref());
        (self.config, self.plan) = (config, plan);
        let flow_filter =
            flow_filter(self.address, &self.config, &self.stack, self.busy_flows.muted());
        let (greeting_due, closed, opened) = self.interfaces.follow(
            &self.plan.usable,
            self.config.protocol.descriptor.port,
            flow_filter,
        );
        self.greeting_due |= greeting_due;
        for interface in closed.into_iter().filter(|_| self.started) {
            self.stack.interface_closed(self.log.now(), interface);
        }
        self.stack.max_message = self.interfaces.max_datagram();
        opened?;
        self.open_encapsulation()?;
        self.open_tun(links)?;
        let tun = self.tun.as_ref().map(|tun| tun.index);
        self.multicast.follow(&self.config, &self.plan.usable, links, tun);
        self.hide_tun();
        Ok(())
    }

    /// Mends the routing table, and starts or wakes the protocol if that is due.
    pub fn resume(&mut self, rules: &[Rule], networks: Networks, barrier: Barrier) -> Result<()> {
        let now = self.log.now();
        (self.networks, self.barrier) = (networks, barrier);
        self.reread_routes(rules).context("cannot read the routing table")?;
        self.sources = self.own_sources();
        self.announcements.set_name(now, self.config.options.name());
        self.announce();
        self.choose_prefixes();
        self.rebuild_routes();
        self.announce_macs();
        let greet = !self.plan.usable.is_empty() && std::mem::take(&mut self.greeting_due);
        if greet && self.config.keys.is_some() {
            self.interfaces.send(report::CHALLENGE, None, &Sessions::greeting());
        }
        if !self.started && !self.plan.usable.is_empty() {
            self.started = true;
            self.stack.handle(now, Event::Start);
            self.set_position(self.fix);
        } else if greet {
            self.stack.handle(now, Event::InterfaceUp);
        }
        self.finish_work();
        Ok(())
    }

    pub fn set_uplink(&mut self, works: bool) {
        if std::mem::replace(&mut self.no_uplink, !works) == works {
            self.announce();
        }
    }

    fn announce(&mut self) {
        let announcement = OwnPrefixes {
            prefixes: self.announced_prefixes().collect(),
            urgent: !self.config.options.announce.is_empty(),
            no_uplink: self.no_uplink,
            mtu: self.interfaces.mtu() as u16,
        };
        self.announcements.announce(self.log.now(), announcement);
    }

    pub fn set_position(&mut self, fix: Option<Fix>) {
        self.fix = fix;
        if self.started && self.stack.interests().position {
            self.stack.handle(self.log.now(), Event::Position(fix));
        }
    }

    pub fn arp_failed(&mut self, interface: u32, neighbour: Addr) {
        if self.started
            && self.interfaces.peers.interface_of(neighbour).is_none_or(|used| used == interface)
            && self.interfaces.indexes().any(|ours| ours == interface)
        {
            let now = self.log.now();
            if !self.stack.arp_failed(now, neighbour) {
                self.topology.unreachable(now, neighbour);
            }
        }
    }

    pub fn stop(&mut self) {
        let now = self.log.now();
        for datagram in self.announcements.farewell(now, self.stack.max_message) {
            self.interfaces.send(report::ANNOUNCEMENT, None, &datagram);
        }
        if self.started {
            self.stack.handle(now, Event::Stop);
        }
        self.finish_work();
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.stack.deadline(),
            self.announcements.deadline(),
            self.prefixes.deadline(),
            self.transit.deadline(),
            self.topology.deadline(),
            self.multicast.deadline(),
            self.held.front().map(|held| held.until),
            self.relay_check.deadline(),
            self.busy_flows.deadline(),
            self.handover_ends,
            self.interfaces.auth.as_ref().and_then(Sessions::deadline),
        ])
        .filter(|_| self.started)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.started
            && (self.interfaces.is_ready(cx)
                || self.multicast.is_ready(cx)
                || self.tun.as_ref().is_some_and(|tun| tun.is_ready(cx))
                || self
                    .encapsulation_socket
                    .as_ref()
                    .is_some_and(|encapsulation_socket| encapsulation_socket.is_ready(cx)))
    }

    /// Handles input before timers. After a pause of this process, answers that have arrived thus
    /// count before any timeout.
    pub fn work(&mut self) {
        if !self.started {
            return;
        }
        self.stack.backlog = self.interfaces.backlog();
        self.stack.explains = self.log.has_listener();
        self.read_flow_monitors();
        self.read_sockets();
        self.send_held();
        self.read_encapsulated();
        self.multicast.work(&mut self.stack, &self.raw, &mut self.buffer);
        self.read_tun();
        let now = self.log.now();
        self.stack.tick(now);
        for datagram in self.announcements.tick(now, self.stack.max_message) {
            self.interfaces.send(report::ANNOUNCEMENT, None, &datagram);
        }
        for (to, challenge) in
            self.interfaces.auth.as_mut().map_or(Vec::new(), |auth| auth.renewals(now))
        {
            self.interfaces.send(report::CHALLENGE, Some(to), &challenge);
        }
        if self.busy_flows.take_changed(now) {
            self.interfaces.set_filter(flow_filter(
                self.address,
                &self.config,
                &self.stack,
                self.busy_flows.muted(),
            ));
        }
        if self.handover_ends.take_if(|end| *end <= now).is_some() {
            self.next_hops.retain(|&destination, _| self.stack.next_hop(destination).is_some());
            self.rebuild_routes();
        }
        self.check_relaying(now);
        self.note_duplicate(now);
        self.finish_work();
    }

    fn finish_work(&mut self) {
        self.carry_out();
        self.update_routes();
        self.send_held();
        self.interfaces.flush();
        self.tun.iter_mut().for_each(Tun::flush);
    }

    fn carry_out(&mut self) {
        while let Some(output) = self.stack.output() {
            match output {
                Output::Message(message) => {
                    // A neighbour may act on the message at once, and its packets must find the route in place.
                    self.commit_routes();
                    self.interfaces.send_message(&message);
                }
                Output::Packet { next_hop: Some(next_hop), packet } => {
                    self.send_packet(next_hop, packet)
                }
                Output::Tunnel { next_hop, frame } => self.interfaces.send_frame(next_hop, &frame),
                Output::Probe(probe) => self.probe(probe),
                Output::Observe(neighbour, on) => self.observe(self.log.now(), neighbour, on),
                Output::Interface(neighbour, interface) => {
                    self.move_neighbour(neighbour, interface)
                }
                Output::Route { destination, next_hop } => {
                    if next_hop.is_some() {
                        self.announcements.want_name(self.log.now(), destination);
                    }
                    self.set_route(destination, next_hop);
                }
                Output::Deliver(packet) => {
                    self.deliver(&packet.payload, Some(packet.ttl), packet.source)
                }
                Output::Drop(packet, reason) => self.dropped(&packet, reason),
                Output::Multicast(action) => self.carry_out_multicast(action),
                Output::Reject(why) => self.rejected(why),
                Output::Explain(destination, why) => self.log.note("why", destination, why),
                Output::Link(neighbour, event) => self.link_changed(neighbour, event),
                Output::Packet { next_hop: None, .. } | Output::Recall(_) => {}
            }
        }
    }

    /// Tells the stack what the driver knows about the link to `neighbour`.
    fn observe(&mut self, now: Time, neighbour: Addr, interface: u32) {
        let Some(port) = self.interfaces.port_for(neighbour, interface) else { return };
        let (index, medium, mtu) = (port.link.index, port.medium, port.link.mtu);
        let peer = self.interfaces.peers.get(neighbour).filter(|_| self.stack.uses_station_data());
        let port = self.interfaces.ports.iter_mut().find(|port| port.link.index == index);
        let station = peer.zip(port).and_then(|(peer, port)| port.station(peer.mac_on(index)?));
        self.stack.observe(now, neighbour, interface, Observation { medium, mtu, station });
    }

    fn move_neighbour(&mut self, neighbour: Addr, interface: u32) {
        let Some(peer) = self.interfaces.peers.get_mut(neighbour) else { return };
        if std::mem::replace(&mut peer.interface, interface) != interface
            && let Some(port) = self.interfaces.port(interface)
        {
            self.log.note("link", neighbour, format_args!("moved to {}", port.link.name));
            self.rebuild_routes();
        }
    }

    fn link_changed(&mut self, neighbour: Addr, event: LinkEvent) {
        self.log.note("link", neighbour, event);
        match event {
            LinkEvent::Suspect => self.log.count("link_suspect"),
            LinkEvent::Lost => {
                self.log.count("link_lost");
                self.doubt_mac(neighbour);
                self.drop_held(neighbour);
            }
            _ => {}
        }
    }
}

fn flow_filter<'a>(
    own: Addr,
    config: &Config,
    stack: &Stack,
    muted: &'a [(Addr, Addr)],
) -> FlowFilter<'a> {
    let sent = config.protocol.forwarding == crate::protocols::Forwarding::Kernel;
    let control_ports = [wire::PORT, config.protocol.descriptor.port];
    let (received, copies) = (sent && stack.interests().route_use, sent && stack.keeps_copies());
    FlowFilter { own, sent, received, copies, control_ports, muted }
}
