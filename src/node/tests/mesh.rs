//! Whole nodes on the harness's air. Each has a radio, and may have a cable.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use bytes::Bytes;
use etherparse::PacketBuilder;

use super::host::{AIR, CABLE, Hop, Host};
use crate::node::arp::{self, Arp, Kind, Mac};
use crate::node::ip;
use crate::node::router::{ENCAPSULATION_PORT, Node, Output, Radios, Reception, RouteRow, Seen};
use crate::protocols::Choice;
use crate::routing::harness::Air;
use crate::routing::link::Station;
use crate::routing::stack::{ARP_RETRY, ARP_TRIES};
use crate::routing::{Addr, Time, earliest, millis, secs, wire};

const DISCARD_PORT: u16 = 9;
/// Between the packets of a flow.
const GAP: Duration = millis(10);

pub(super) struct Mesh {
    /// The radios' stations come first, and then the cables'.
    air: Air<Happening>,
    pub hosts: Vec<Host>,
    /// Every datagram that a node has sent to its neighbours.
    pub datagrams: Vec<Datagram>,
    /// When and at which host each test packet left the mesh, by its number.
    pub arrivals: Vec<Vec<(Time, usize)>>,
    /// How many packets nodes have sent inside UDP.
    pub encapsulated: usize,
}

#[derive(Clone)]
pub(super) struct Datagram {
    pub from: Addr,
    pub to: Option<Addr>,
    pub port: u16,
    pub ttl: u8,
    pub bytes: Bytes,
}

#[derive(Clone)]
pub(super) enum Frame {
    Datagram(Datagram),
    Packet(Bytes),
    Arp(Vec<u8>),
}

pub(super) enum Happening {
    Deadline,
    Arrival(Mac, Frame),
    ArpFailure(Addr),
}

/// The links are like cables, whose drivers know nothing of a neighbour.
struct NoStations;

impl Radios for NoStations {
    fn station(&mut self, _: u32, _: Mac) -> Option<Station> {
        None
    }

    fn source_of(&mut self, _: u32, _: Addr) -> Option<Mac> {
        None
    }
}

impl Deref for Mesh {
    type Target = Air<Happening>;

    fn deref(&self) -> &Self::Target {
        &self.air
    }
}

impl DerefMut for Mesh {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.air
    }
}

pub(super) fn udp(from: IpAddr, to: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let (mut packet, ip) = (
        Vec::new(),
        match (from, to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 64)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), 64)
            }
            _ => panic!("two families"),
        },
    );
    ip.udp(port, port).write(&mut packet, payload).unwrap();
    packet
}

pub(super) fn ip_of(address: Addr) -> IpAddr {
    Ipv4Addr::from(address).into()
}

/// What a test can do.
impl Mesh {
    /// Running nodes without links. `prepare` sets each up first.
    pub fn new(count: usize, seed: u64, prepare: impl Fn(usize, &mut Host)) -> Self {
        Self::unstarted(count, seed).started(prepare)
    }

    fn unstarted(count: usize, seed: u64) -> Self {
        let (air, hosts) = (Air::new(2 * count, seed), (0..count).map(Host::new).collect());
        Self { air, hosts, datagrams: vec![], arrivals: vec![], encapsulated: 0 }
    }

    fn started(mut self, prepare: impl Fn(usize, &mut Host)) -> Self {
        self.hosts.iter_mut().enumerate().for_each(|(index, host)| prepare(index, host));
        (0..self.hosts.len()).for_each(|index| self.change(index, |_| {}));
        self
    }

    pub fn in_line(count: usize, prepare: impl Fn(usize, &mut Host)) -> Self {
        let mut mesh = Self::unstarted(count, 1);
        mesh.line(0..count);
        mesh.started(prepare)
    }

    pub fn of(protocol: &Choice, count: usize) -> Self {
        Self::in_line(count, |_, host| host.choice = protocol.clone())
    }

    /// The station of a host's cable, for [`Air::link`].
    pub fn cable(&self, host: usize) -> usize {
        self.hosts.len() + host
    }

    /// Changes a host or its settings. A node that is not running starts.
    pub fn change(&mut self, host: usize, change: impl FnOnce(&mut Host)) {
        change(&mut self.hosts[host]);
        self.hosts[host].apply(self.air.now(), self.air.rng.bits());
        self.drive(host, |_, _| {});
    }

    pub fn crash(&mut self, host: usize) {
        self.hosts[host].clear();
    }

    pub fn restart(&mut self, host: usize, change: impl FnOnce(&mut Host)) {
        self.crash(host);
        self.change(host, change);
    }

    pub fn stop(&mut self, host: usize) {
        let now = self.now();
        self.node(host).stop(now);
        self.carry_out(host);
        self.crash(host);
    }

    pub fn node(&mut self, host: usize) -> &mut Node {
        self.hosts[host].node.as_mut().expect("the node is running")
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now() + span;
        while let Some((station, what)) = self.air.next(end) {
            self.happen(station, what);
        }
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn until(&mut self, mut holds: impl FnMut(&mut Self) -> bool) -> Duration {
        let began = self.now();
        while !holds(self) {
            assert!(self.now() - began < secs(60), "in vain, under {:?}", self.hosts[0].choice);
            self.run(GAP);
        }
        self.now() - began
    }

    /// Sends a packet from a host, or from an address behind it, and returns its number.
    pub fn send_as(&mut self, host: usize, from: IpAddr, to: IpAddr) -> usize {
        let number = self.arrivals.len();
        self.arrivals.push(Vec::new());
        self.route(host, None, udp(from, to, DISCARD_PORT, &number.to_be_bytes()).into());
        number
    }

    /// Sends a packet of this size from one host to another, and says whether it arrives.
    pub fn carries(&mut self, from: usize, to: usize, size: usize) -> bool {
        let (number, [source, target]) =
            (self.arrivals.len(), [from, to].map(|it| ip_of(self.hosts[it].address)));
        self.arrivals.push(Vec::new());
        let mut payload = number.to_be_bytes().to_vec();
        payload.resize(size - 28, b'x');
        self.route(from, None, udp(source, target, DISCARD_PORT, &payload).into());
        self.run(millis(200));
        !self.arrivals[number].is_empty()
    }

    pub fn send(&mut self, host: usize, to: IpAddr) -> usize {
        self.send_as(host, ip_of(self.hosts[host].address), to)
    }

    /// Sends until 25 packets in a row have reached the host `exit`. Returns how long the first of
    /// those was in coming.
    #[track_caller]
    pub fn settle_at(&mut self, host: usize, to: IpAddr, exit: usize) -> Duration {
        self.settle_as((host, ip_of(self.hosts[host].address)), to, exit)
    }

    /// The same from an address behind the host.
    #[track_caller]
    pub fn settle_as(
        &mut self,
        (host, from): (usize, IpAddr),
        to: IpAddr,
        exit: usize,
    ) -> Duration {
        let (began, first) = (self.now(), self.arrivals.len());
        let whole_run = |mesh: &Self| {
            let runs = mesh.arrivals[first..].windows(25);
            let mut whole =
                runs.filter(|run| run.iter().all(|it| it.iter().any(|it| it.1 == exit)));
            whole.next().map(|run| run[0][0].0)
        };
        self.until(|mesh| {
            mesh.send_as(host, from, to);
            whole_run(mesh).is_some()
        });
        whole_run(self).unwrap() - began
    }

    #[track_caller]
    pub fn settle(&mut self, from: usize, to: usize) -> Duration {
        self.settle_at(from, ip_of(self.hosts[to].address), to)
    }

    pub fn routes(&mut self, host: usize) -> Vec<RouteRow> {
        let now = self.now();
        self.node(host).routes(now, |_| true).collect()
    }

    /// As `status` lists them.
    pub fn problems(&mut self, host: usize) -> Vec<String> {
        let now = self.now();
        self.hosts[host].review(now);
        self.drive(host, |_, _| {});
        self.hosts[host].diagnosis.problems.problems()
    }

    /// How often all nodes together have sent, counted, dropped or rejected this kind of thing.
    pub fn count(&self, name: &str) -> usize {
        self.hosts.iter().map(|host| host.count(name)).sum()
    }

    /// Has a host's radio hear a datagram, from whomever.
    pub fn inject(&mut self, host: usize, datagram: Datagram) {
        self.happen(host, Happening::Arrival([2; 6], Frame::Datagram(datagram)));
    }

    /// Makes one call on a node, if it is running, and ends the round.
    pub fn drive(&mut self, host: usize, call: impl FnOnce(&mut Node, Time)) {
        let now = self.now();
        let Some(node) = &mut self.hosts[host].node else { return };
        call(node, now);
        self.carry_out(host);
        self.node(host).tick(now);
        self.carry_out(host);
        let Host { node, diagnosis, .. } = &mut self.hosts[host];
        if diagnosis.is_due(now, node.as_ref()) {
            self.hosts[host].review(now);
            self.carry_out(host);
        }
        let Host { node, diagnosis, .. } = &self.hosts[host];
        let due =
            earliest([node.as_ref().and_then(Node::deadline), diagnosis.deadline(node.as_ref())]);
        let Some(due) = due.map(|due| due.max(now)) else { return };
        if self.hosts[host].armed.is_none_or(|armed| due < armed) {
            self.hosts[host].armed = Some(due);
            self.air.schedule(due, host, Happening::Deadline);
        }
    }
}

/// The driver's and the kernel's side.
impl Mesh {
    fn happen(&mut self, station: usize, what: Happening) {
        let host = station % self.hosts.len();
        let interface = if station == host { AIR } else { CABLE };
        match what {
            _ if self.hosts[host].node.is_none() => {}
            Happening::Deadline if self.hosts[host].armed == Some(self.now()) => {
                self.hosts[host].armed = None;
                self.drive(host, |_, _| {});
            }
            Happening::Deadline => {}
            Happening::ArpFailure(neighbour) => {
                self.drive(host, |node, now| node.arp_failed(now, interface, neighbour))
            }
            Happening::Arrival(mac, Frame::Datagram(it)) => self.receive(host, interface, mac, it),
            Happening::Arrival(_, Frame::Arp(bytes)) => self.receive_arp(host, interface, &bytes),
            Happening::Arrival(mac, Frame::Packet(packet)) => {
                if self.node(host).flow_filter().received
                    && let Some((source, destination)) = flow_of(&packet)
                {
                    let seen = Seen::Received { source, destination, from: Some(mac) };
                    self.drive(host, |node, now| node.seen(now, interface, seen));
                }
                self.route(host, Some(interface), packet);
            }
        }
    }

    fn receive(&mut self, host: usize, interface: u32, mac: Mac, datagram: Datagram) {
        let Datagram { from, to, port, ttl, bytes } = datagram;
        let (broadcast, to) = (to.is_none(), to.unwrap_or(Addr(u32::MAX)));
        if from != self.hosts[host].address {
            let reception = Reception { from, to, interface, port, broadcast, ttl };
            self.drive(host, |node, now| node.receive(now, &reception, &bytes, &mut NoStations));
        } else if broadcast {
            let packet = udp(ip_of(from), ip_of(to), port, &bytes);
            let seen = Seen::DuplicateAddress { from: Some(mac), packet };
            self.drive(host, |node, now| node.seen(now, interface, seen));
        }
    }

    fn receive_arp(&mut self, host: usize, interface: u32, bytes: &[u8]) {
        let (own, sender_mac) = (self.hosts[host].address, self.hosts[host].mac(interface));
        let Some(arp) = Arp::decode(bytes).filter(|it| [own, it.sender].contains(&it.target))
        else {
            return;
        };
        let entry = self.hosts[host].resolved.entry((interface, arp.sender));
        entry.and_modify(|mac| *mac = arp.sender_mac);
        if !arp.is_reply() && arp.target == own {
            let reply =
                Arp { kind: Kind::KernelReply, sender: own, sender_mac, target: arp.sender };
            let frame = Frame::Arp(reply.encode(arp.sender_mac));
            self.transmit_to_mac(host, interface, arp.sender_mac, frame);
        }
        self.drive(host, |node, now| node.seen(now, interface, Seen::Arp(arp)));
    }

    fn route(&mut self, host: usize, entrance: Option<u32>, packet: Bytes) {
        let header = ip::header(&packet).unwrap();
        let hop = self.hosts[host].look_up(entrance, header.source, header.destination);
        if hop == Some(Hop::Here) {
            return self.take(host, entrance, &header, &packet);
        }
        let (mut packet, ttl) = (packet.to_vec(), header.ttl - u8::from(entrance.is_some()));
        ip::set_ttl(&mut packet, ttl);
        let (header, packet) = (ip::Header { ttl, ..header }, Bytes::from(packet));
        match hop {
            _ if ttl == 0 => panic!("a packet for {} has looped", header.destination),
            Some(Hop::Node) => self.drive(host, |node, now| node.route(now, &header, packet)),
            Some(Hop::Neighbour(interface, neighbour)) => {
                self.transmit_to(host, interface, neighbour, Frame::Packet(packet.clone()));
                let (source, destination) = flow_of(&packet).unwrap();
                let seen = Seen::Sent { source, destination, protocol: header.protocol.into() };
                self.drive(host, |node, now| {
                    let filter = node.flow_filter();
                    if filter.sent && !filter.muted.contains(&(source, destination)) {
                        let copies = filter.copies;
                        node.seen(now, interface, seen);
                        copies.then(|| node.captured(now, &packet));
                    }
                });
            }
            _ => {}
        }
    }

    /// A packet leaves the mesh here.
    fn take(&mut self, host: usize, entrance: Option<u32>, header: &ip::Header, packet: &[u8]) {
        let (Some(port), Some(payload)) = (ip::udp_port(packet), ip::udp_payload(packet)) else {
            return;
        };
        if let (ENCAPSULATION_PORT, Some((from, to))) = (port, flow_of(packet)) {
            let (interface, ttl) = (entrance.unwrap_or(0), header.ttl);
            let reception = Reception { from, to, interface, port, broadcast: false, ttl };
            self.drive(host, |node, now| node.decapsulate(now, &reception, payload));
        } else {
            let now = self.now();
            self.arrivals[usize::from_be_bytes(*payload.first_chunk().unwrap())].push((now, host));
        }
    }

    fn carry_out(&mut self, host: usize) {
        let outputs =
            Vec::from_iter(std::iter::from_fn(|| self.node(host).output(&mut NoStations)));
        let from = self.hosts[host].address;
        // What comes back to the node waits until all the rest has been done, as in a socket's queue.
        let mut packets = Vec::new();
        for output in outputs {
            match output {
                Output::Datagrams { interface, port, envelope, bytes, segment } => {
                    for bytes in bytes.chunks(segment).map(|it| bytes.slice_ref(it)) {
                        let datagram =
                            Datagram { from, to: envelope.to, port, ttl: envelope.ttl, bytes };
                        self.send_datagram(host, interface, datagram);
                    }
                }
                Output::Multicast(bytes) => {
                    let (port, bytes) = (wire::PORT, bytes.into());
                    self.send_datagram(host, AIR, Datagram { from, to: None, port, ttl: 1, bytes });
                }
                Output::Encapsulated { envelope, bytes, .. } => {
                    let to = ip_of(envelope.to.unwrap());
                    packets.push((None, udp(ip_of(from), to, ENCAPSULATION_PORT, &bytes).into()));
                    self.encapsulated += 1;
                }
                Output::Arp { interface, to, bytes } => {
                    self.transmit_to_mac(host, interface, to, Frame::Arp(bytes))
                }
                Output::Forward { interface, next_hop, packet, .. } => {
                    self.transmit_to(host, interface, next_hop, Frame::Packet(packet))
                }
                Output::Deliver(packet) if packet.get(18..20) == Some(&[255; 2]) => {
                    self.hosts[host].multicast.push((AIR, packet.into()))
                }
                Output::Arrive(interface, packet) | Output::ToLan(interface, packet) => {
                    self.hosts[host].multicast.push((interface, packet))
                }
                Output::Deliver(packet) => packets.push((Some(AIR), packet.freeze())),
                Output::Icmp { packet, .. } => packets.push((None, packet.into())),
                Output::Route(key, Some(target)) => _ = self.hosts[host].routes.insert(key, target),
                Output::Route(key, None) => _ = self.hosts[host].routes.swap_remove(&key),
                Output::Routes(routes) => self.hosts[host].routes = routes,
                Output::Rules(rules) => self.hosts[host].rules = rules,
                Output::ClientFrame { frame, .. } => self.hosts[host].client_frames.push(frame),
                Output::Event(event) => self.hosts[host].events.push(event),
                Output::Trial(_) | Output::LanHello(..) | Output::FlowFilter => {}
            }
        }
        packets.into_iter().for_each(|(entrance, packet)| self.route(host, entrance, packet));
    }

    fn send_datagram(&mut self, host: usize, interface: u32, datagram: Datagram) {
        assert!(datagram.bytes.len() + 28 <= self.hosts[host].mtu, "it would be fragmented");
        self.datagrams.push(datagram.clone());
        match datagram.to {
            Some(to) => self.transmit_to(host, interface, to, Frame::Datagram(datagram)),
            None => {
                self.transmit_to_mac(host, interface, arp::BROADCAST, Frame::Datagram(datagram))
            }
        }
    }

    fn station(&self, host: usize, interface: u32) -> usize {
        if interface == AIR { host } else { self.cable(host) }
    }

    /// The kernel's ARP takes no time, unless it fails.
    fn transmit_to(&mut self, host: usize, interface: u32, to: Addr, frame: Frame) {
        let station = self.station(host, interface);
        let hearers =
            self.hearers_of(station).into_keys().filter(|&it| self.is_linked(it, station));
        let mut hosts = hearers.map(|it| &self.hosts[it % self.hosts.len()]);
        let owner = hosts.find(|it| it.address == to && it.node.is_some());
        let known = self.hosts[host].resolved.get(&(interface, to)).copied();
        if let Some(mac) = known.or(owner.map(|owner| owner.mac(interface))) {
            self.hosts[host].resolved.insert((interface, to), mac);
            self.transmit_to_mac(host, interface, mac, frame);
        } else {
            let at = self.now() + ARP_RETRY * ARP_TRIES;
            self.air.schedule(at, station, Happening::ArpFailure(to));
        }
    }

    fn transmit_to_mac(&mut self, host: usize, interface: u32, to: Mac, frame: Frame) {
        let (station, from) = (self.station(host, interface), self.hosts[host].mac(interface));
        for (hearer, link) in self.hearers_of(station) {
            let is_addressed = self.hosts[hearer % self.hosts.len()].mac(interface) == to;
            let loss = match to {
                arp::BROADCAST => link.loss,
                _ if is_addressed && self.is_linked(hearer, station) => link.unicast_loss,
                _ => continue,
            };
            if !self.air.rng.chance(loss) {
                let at = self.air.arrival_over(link);
                self.air.schedule(at, hearer, Happening::Arrival(from, frame.clone()));
            }
        }
    }
}

fn flow_of(packet: &[u8]) -> Option<(Addr, Addr)> {
    match ip::header(packet).map(|it| (it.source, it.destination))? {
        (IpAddr::V4(source), IpAddr::V4(destination)) => Some((source.into(), destination.into())),
        _ => None,
    }
}
