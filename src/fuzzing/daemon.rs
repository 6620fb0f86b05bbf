//! What the daemon itself reads: the services' datagrams, the seal, encapsulated IP packets, what its packet
//! sockets see, and both ends of the control socket.

use etherparse::PacketBuilder;
use nix::libc::{ETH_P_ARP, ETH_P_IP};
use tun_rs::{GROTable, VIRTIO_NET_HDR_LEN};

use super::steps::{series, steps};
use super::{Part, Target, run_part, seeds_of, texts};
use crate::daemon::control::Request;
use crate::daemon::control::report::{
    EventRow, MonitorEvent, NeighbourRow, Nodes, RouteRow, Status,
};
use crate::linux::{capture, flow_monitor};
use crate::node::entropy::Entropy;
use crate::node::events::Event;
use crate::node::host::DEFAULT_PREFIX;
use crate::node::multicast::{Groups, mdns};
use crate::node::packing::{self, PlainCopy};
use crate::node::plan::Plan;
use crate::node::policy::Policy;
use crate::node::pool::Pool;
use crate::node::roster::Roster;
use crate::node::services::sessions::{Endpoints, Keys, Sessions, Verdict};
use crate::node::services::{self, Services, transit};
use crate::node::trace::{self, Tracer};
use crate::node::{dhcp, dns, ip};
use crate::protocols::Choice;
use crate::routing::multicast::Action;
use crate::routing::stack::{Output, Stack};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Position, Profile, Rng, Time, millis};

pub const DAEMON: Target =
    Target { run: |input| run_part(PARTS, input), seeds: || seeds_of(PARTS) };

const PARTS: &[Part] = &[
    (mesh_services, service_seeds),
    (sealed, sealed_seeds),
    (diagnosis, diagnosis_seeds),
    (carried, carried_seeds),
    (sniffed, sniffed_seeds),
    (multicast, multicast_seeds),
    (from_clients, client_seeds),
    (control, || texts(&CONTROL_LINES)),
];
const OWN: Addr = Addr::of_node(0);
const PEER: Addr = Addr::of_node(1);
const MAX_DATAGRAM: usize = 548;

/// A gateway with two LANs, whose neighbour is node 1.
struct Host(Addr, Services, Stack);

impl Host {
    fn new(index: usize) -> Self {
        let (address, mut stack) = (Addr::of_node(index), stack_of(index));
        let mut services = Services::new(address, Entropy::seeded(index as u64));
        let announce = ["0.0.0.0/0", &format!("192.168.{index}.0/24"), "fd00:5::/64"];
        let policy = Policy {
            plan: Plan { address: Some(address), mesh: vec![DEFAULT_PREFIX], ..Plan::default() },
            announce: announce.into_iter().flat_map(str::parse).collect(),
            accept: vec![Default::default()],
            kernel_forwards: true,
            ..Policy::default()
        };
        services.follow(Time::ZERO, policy, "pi".to_owned().into(), 1500);
        stack.max_message = MAX_DATAGRAM;
        Self(address, services, stack)
    }

    fn hear(&mut self, now: Time, from: Addr, datagram: &[u8]) {
        let ends = Endpoints { from, to: Some(self.0), port: wire::PORT };
        self.1.open(now, ends, datagram);
        wire::parse(datagram).into_iter().for_each(|(id, body)| {
            self.1.receive(now, &mut self.2, ends, id, body);
        });
    }

    /// Runs until `end`. Returns its datagrams, and whether it has understood what it was told.
    fn run(&mut self, mut now: Time, end: Time) -> (Vec<Vec<u8>>, bool) {
        let (Self(_, services, stack), mut datagrams, mut understood) = (self, Vec::new(), true);
        services.look(now, Some(PEER));
        loop {
            services.tick(now, stack, &|report, _| report.problems.push("a problem".into()));
            services.update(now, stack);
            services.transit.rules(&transit::Host { interfaces: vec!["wlan0"], ..<_>::default() });
            while let Some(output) = services.output() {
                match output {
                    services::Output::Send { datagram, .. } => datagrams.push(datagram),
                    services::Output::Event(Event::Rejected { kind: "malformed", .. }) => {
                        understood = false
                    }
                    services::Output::Event(_) => {}
                }
            }
            let Some(due) = services.deadline().filter(|&due| due <= end) else { break };
            assert!(due > now, "its timer is stuck");
            now = due;
        }
        (datagrams, understood)
    }
}

/// Whatever a node is told, what it passes on fits a datagram and can be read.
fn mesh_services(input: &[u8]) -> bool {
    let ([mut node, mut next], mut now, mut understood) = ([0, 2].map(Host::new), Time::ZERO, true);
    for step in steps(input) {
        node.hear(now, Addr::of_node(1 + 2 * usize::from(step.peer % 2)), step.bytes);
        let (datagrams, was_read) = node.run(now, now + step.wait());
        now += step.wait();
        understood &= was_read && wire::parse(step.bytes).is_ok();
        for datagram in datagrams {
            assert!(datagram.len() <= MAX_DATAGRAM);
            next.hear(now, OWN, &datagram);
        }
        assert!(next.run(now, now).1);
        let mut offers = node.1.announcements.offers();
        assert!(offers.all(|offer| offer.owner != OWN && offer.owner.is_host()));
    }
    understood
}

/// What a neighbour says in six seconds in which it uses our LAN, and what a namesake says.
fn service_seeds() -> Vec<Vec<u8>> {
    let said_by = |index| {
        let ([mut node, mut other], mut said) = ([0, index].map(Host::new), Vec::new());
        other.1.route_changed(Time::ZERO, OWN, Some(OWN));
        other.1.route_changed(Time::ZERO, Addr::of_node(7), Some(OWN));
        for now in (0..30).map(|tick| Time::ZERO + millis(200 * tick)) {
            node.run(now, now).0.iter().for_each(|datagram| other.hear(now, OWN, datagram));
            other.1.clients.attach(now, 1, [2; 6], Addr::of_node(40_000));
            other.1.note_use(now, [10, 77, 0, 2].into(), [192, 168, 0, 9].into(), 17.into());
            said.extend(other.run(now, now).0);
        }
        series(0, &said)
    };
    vec![said_by(1), said_by(0)]
}

/// A step is sent as it is, or sealed by a neighbour that has the key and answers challenges.
fn sealed(input: &[u8]) -> bool {
    let keys = Keys { encrypts: input.len().is_multiple_of(2), ..Keys::numbered(&[1, 2]) };
    let [mut node, mut peer] = [OWN, PEER]
        .map(|address| Sessions::new(address, keys.clone(), Entropy::seeded(address.0.into())));
    let inward = Endpoints { from: PEER, to: None, port: wire::PORT };
    let sealed = |sender: &mut Sessions, now, to, mut bytes: Vec<u8>| {
        sender.seal(now, to, wire::PORT, &mut bytes, 0);
        bytes
    };
    let (mut now, mut understood) = (Time::ZERO, false);
    for step in steps(input) {
        now += step.wait();
        let ends = Endpoints { to: (step.peer % 2 == 1).then_some(OWN), ..inward };
        assert!(matches!(node.open(now, ends, step.bytes), Verdict::Mismatch(_)));
        let datagram = sealed(&mut peer, now, ends.to, step.bytes.to_vec());
        match node.open(now, ends, &datagram) {
            Verdict::Genuine(payload) => {
                assert_eq!(payload, step.bytes);
                assert_eq!(node.open(now, ends, &datagram), Verdict::Replayed);
                understood = true;
            }
            verdict => assert!(matches!(verdict, Verdict::Handshake { .. } | Verdict::Unproven)),
        }
        if let Some(question) = node.tick(now, 500).filter(|_| step.kind % 2 == 0) {
            let question = sealed(&mut node, now, None, question);
            peer.open(now, Endpoints { from: OWN, ..inward }, &question);
            if let Some(answer) = peer.tick(now, 500) {
                node.open(now, inward, &sealed(&mut peer, now, None, answer));
            }
        }
    }
    understood
}

fn sealed_seeds() -> Vec<Vec<u8>> {
    let challenge = wire::encode(WireId::Sessions, &([1u8; 8], vec![OWN], vec![[2u8; 8]], 300u32));
    let forgery = [&wire::header(WireId::Sealed)[..], &[0; 50]].concat();
    vec![series(0, &[challenge, forgery, b"a message".to_vec()])]
}

fn datagrams_of(tracer: &mut Tracer) -> Vec<Vec<u8>> {
    let bytes = |(trace::Output::Send(_, it) | trace::Output::Route { search: it, .. })| it;
    std::iter::from_fn(|| tracer.output()).map(bytes).collect()
}

/// Traces and positions. What a node passes on fits a datagram and can be read.
fn diagnosis(input: &[u8]) -> bool {
    let [mut node, mut next] = [OWN, PEER].map(|address| Tracer::new(address, Rng::new(1)));
    let (mut roster, mut now, mut understood) = (Roster::new(OWN), Time::ZERO, false);
    let link = |_| trace::Figures::default();
    for step in steps(input) {
        now += step.wait();
        node.ask(now, PEER);
        node.tick(now, &link);
        node.pass(now, step.bytes, step.kind % 2 == 0);
        understood |= node.receive(now, PEER, step.bytes, &link).is_ok();
        let body = wire::body(WireId::Position, step.bytes);
        understood |= body.and_then(|body| roster.beacon_heard(now, PEER, body)).is_ok();
        std::hint::black_box((roster.rows(now), roster.sightings(now, None)));
        for datagram in datagrams_of(&mut node) {
            assert!(
                datagram.len() <= MAX_DATAGRAM && next.receive(now, OWN, &datagram, &link).is_ok()
            );
        }
    }
    understood
}

/// What a neighbour says while each of the two traces the other, and where it is.
fn diagnosis_seeds() -> Vec<Vec<u8>> {
    let [mut node, mut peer] = [OWN, PEER].map(|address| Tracer::new(address, Rng::new(1)));
    let (mut roster, link) = (Roster::new(PEER), |_| trace::Figures::default());
    roster.heard(Time::ZERO, OWN);
    let mut said = Vec::from_iter(roster.beacon(Time::ZERO, Position::from_metres(1.0, 2.0)));
    for now in (0..30).map(|tick| Time::ZERO + millis(200 * tick)) {
        for (tracer, target) in [(&mut node, PEER), (&mut peer, OWN)] {
            tracer.ask(now, target);
            tracer.tick(now, &link);
        }
        datagrams_of(&mut node).iter().for_each(|it| _ = peer.receive(now, OWN, it, &link));
        for datagram in datagrams_of(&mut peer) {
            let _ = node.receive(now, PEER, &datagram, &link);
            said.push(datagram);
        }
    }
    vec![series(0, &said)]
}

/// A neighbour's packets are read, changed, answered with ICMP, and joined up for the TUN device.
fn carried(input: &[u8]) -> bool {
    let mut batch = Vec::new();
    for step in steps(input) {
        let Ok(packet) = wire::body(WireId::Encapsulated, step.bytes) else { continue };
        if let Some((to, error)) = ip::icmp_error(OWN, ip::EXPIRED, packet) {
            assert!(to.is_host() && error.len() <= 576);
            assert_eq!(ip::icmp_error(OWN, ip::UNREACHABLE, &error), None);
        }
        let Some(header) = ip::header(packet) else { continue };
        let mut buffer = Vec::with_capacity(1 << 17);
        buffer.resize(VIRTIO_NET_HDR_LEN, 0);
        buffer.extend_from_slice(packet);
        ip::set_ttl(&mut buffer[VIRTIO_NET_HDR_LEN..], step.kind);
        ip::clamp_mss(&mut buffer[VIRTIO_NET_HDR_LEN..], MAX_DATAGRAM);
        std::hint::black_box((ip::udp_port(packet), ip::quoted(packet)));
        let changed = ip::header(&buffer[VIRTIO_NET_HDR_LEN..]).expect("it is still a packet");
        assert_eq!((changed.destination, changed.ttl), (header.destination, step.kind));
        batch.push(buffer);
    }
    !batch.is_empty() && GROTable::new().apply_gro(&mut batch, VIRTIO_NET_HDR_LEN, true).is_ok()
}

fn carried_seeds() -> Vec<Vec<u8>> {
    let v4 = || PacketBuilder::ipv4(PEER.0.to_be_bytes(), [192, 168, 5, 1], 64);
    let v6 = || PacketBuilder::ipv6([0xfd; 16], [0xfc; 16], 64);
    macro_rules! thrice {
        (|$index:pat_param| $builder:expr) => {{
            let datagram = |$index: u32| {
                let mut bytes = wire::header(WireId::Encapsulated).to_vec();
                $builder.write(&mut bytes, b"data").expect("the packet is small");
                bytes
            };
            series(64, &[0, 1, 2].map(datagram))
        }};
    }
    vec![
        thrice!(|_| v4().udp(1, 2)),
        thrice!(|_| v6().udp(1, 2)),
        thrice!(|index| v4().tcp(1, 2, 4 * index, 999).ack(1)),
        thrice!(|index| v6().tcp(1, 2, 4 * index, 999).ack(1)),
        thrice!(|index| v4().icmpv4_echo_request(1, index as u16)),
    ]
}

fn sniffed(input: &[u8]) -> bool {
    let seen_as = |kind| flow_monitor::seen(input, flow_monitor::link_address(1, kind, [2; 6]));
    let copied =
        capture::finished_packet(&mut input.to_vec(), capture::ETHERNET_HEADER_LEN).map(ip::header);
    std::hint::black_box(copied);
    seen_as(ETH_P_ARP).is_some() & seen_as(ETH_P_IP).is_some()
}

fn sniffed_seeds() -> Vec<Vec<u8>> {
    let (own, peer) = (OWN.0.to_be_bytes(), PEER.0.to_be_bytes());
    vec![[&[0, 1, 8, 0, 6, 4, 0, 2][..], &[2; 6], &peer, &[4; 6], &own].concat()]
}

fn stack_of(index: usize) -> Stack {
    let protocol = Choice::default().select(Profile::Field).expect("the default is valid");
    protocol.stack(Addr::of_node(index), protocol.data_path(), None, Rng::new(index as u64))
}

/// Runs a node until `end`, and returns its multicast frames, or `None` if it rejected something.
fn multicast_frames(node: &mut Stack, now: &mut Time, end: Time) -> Option<Vec<Vec<u8>>> {
    while let Some(due) = node.deadline().filter(|&due| due <= end) {
        *now = due.max(*now);
        node.tick(*now);
    }
    *now = end;
    let (groups, mut frames) =
        (Groups::new(&[], false).expect("the default is valid"), Some(Vec::new()));
    while let Some(output) = node.output() {
        match output {
            Output::Multicast(Action::Send { datagram, .. }) => {
                frames.iter_mut().for_each(|frames| frames.push(datagram.clone()))
            }
            Output::Multicast(Action::Deliver { origin, packet }) => {
                let (mut packet, _) =
                    packing::unpack(origin, &packet, 0).unwrap_or((vec![], PlainCopy::None));
                mdns::withdraw_link_local(&mut packet);
                if let Some((header, packet)) = groups.carried([].into_iter()).select(&packet) {
                    assert!(header.destination.is_multicast());
                    assert!(
                        crate::node::ip::fragments(packet, 100, 0).iter().all(|it| it.len() <= 100)
                    );
                }
            }
            Output::Reject(_) => frames = None,
            _ => {}
        }
    }
    frames
}

/// Whatever a node is told, what it passes on can be read.
fn multicast(input: &[u8]) -> bool {
    let ([mut node, mut next], mut understood) = ([0, 2].map(stack_of), true);
    let mut now = Time::ZERO;
    for step in steps(input) {
        node.multicast_frame(now, Addr::of_node(1 + usize::from(step.peer)), step.bytes);
        let (mut then, end) = (now, now + step.wait());
        let frames = multicast_frames(&mut node, &mut now, end);
        understood &= frames.is_some();
        frames.iter().flatten().for_each(|frame| next.multicast_frame(then, OWN, frame));
        assert!(multicast_frames(&mut next, &mut then, end).is_some());
    }
    understood
}

fn multicast_seeds() -> Vec<Vec<u8>> {
    let (mut node, mut now, mut packet) = (stack_of(1), Time::ZERO, Vec::new());
    let udp = PacketBuilder::ipv4([10, 77, 0, 2], [239, 2, 3, 1], 1).udp(1, 2);
    udp.write(&mut packet, b"x").expect("it is short");
    let packet = packing::pack(PEER, &packet, PlainCopy::None);
    (0..12).for_each(|_| _ = node.send_multicast(now, 0, packet.clone().into()));
    vec![series(
        0,
        &multicast_frames(&mut node, &mut now, Time::ZERO + millis(900)).unwrap_or_default(),
    )]
}

/// Anyone may connect to the daemon, and anyone may pose as one.
fn control(line: &[u8]) -> bool {
    Request::parse(line).is_some()
        | serde_json::from_slice::<Status>(line).is_ok()
        | serde_json::from_slice::<Vec<RouteRow>>(line).is_ok()
        | serde_json::from_slice::<Vec<NeighbourRow>>(line).is_ok()
        | serde_json::from_slice::<Nodes>(line).is_ok()
        | serde_json::from_slice::<Vec<EventRow>>(line).is_ok()
        | serde_json::from_slice::<trace::Route>(line).is_ok()
        | serde_json::from_slice::<MonitorEvent>(line).is_ok()
}

const CONTROL_LINES: [&str; 6] = [
    "status\n",
    "neighbours\r\n",
    r#"{"version":"1","pid":7,"proto":"aodv","profile":"field","forwarding":"kernel",
        "address":"10.77.0.1","uptime_s":1.5,"interfaces":[{"name":"wlan0","state":"up"}],"mesh":[],
        "announce":[],"accept":[],"keys":0,"key_fingerprints":[],"encrypted":false,
        "neighbours":1,"routes":2,"problems":[],"warnings":[],
        "counters":{"sent":{"hello":{"packets":1,"bytes":48}},"events":{},"rejected":{},"dropped":{}}}"#,
    r#"[{"destination":"10.77.0.3","next_hop":"10.77.0.2","hops":2,"active":true,"state":"","detail":""}]"#,
    r#"[{"address":"10.77.0.2","state":"up","heard_s":0.5,"quality":1.0,"interface":"wlan0"}]"#,
    r#"{"uptime_s":2.0,"event":"route","subject":"10.77.0.3","detail":"via 10.77.0.2"}"#,
];

/// A DHCP message or a DNS query. Each can be answered.
fn from_clients(input: &[u8]) -> bool {
    let request = dhcp::Message::decode(input).inspect(|request| {
        request.reply(dhcp::Kind::Ack, request.address, [2; 6], Pool(DEFAULT_PREFIX));
    });
    let query = dns::Query::parse(input).inspect(|query| {
        query.subject();
        query.answer_address(Some(OWN));
    });
    request.is_some() || query.is_some()
}

fn client_seeds() -> Vec<Vec<u8>> {
    let request = dhcp::Message::new(dhcp::Kind::Request, [2; 6], Some(PEER)).request();
    let query = dns::query("pi.mesh.internal", simple_dns::TYPE::A);
    vec![request[etherparse::Ethernet2Header::LEN..].to_vec(), query]
}
