//! One node of a protocol among neighbours that may say anything. The seeds are what a node hears
//! in a small working mesh.

use std::time::Duration;

use bytes::Bytes;

use super::Target;
use super::steps::{Step, steps};
use crate::protocols::{ALL, Choice, Descriptor, Forwarding};
use crate::routing::harness::{DataPath, Effects, Network, TestNode, addr, packet};
use crate::routing::stack::{self, Ack, Output, Stack, TunnelFrame};
use crate::routing::{
    Addr, Effect, Event, Fix, Frame, LinkEvent, Map, Packet, Position, Profile, Rng, Setup, Time,
    millis, secs,
};

pub(super) const GROUPS: [&[&str]; 3] = [
    &["mdsdv", "mdsdv0", "dsdv", "best", "olsr"],
    &["aodv", "taodv", "dsr", "dst"],
    &["dream", "idream", "gpsr"],
];

macro_rules! group {
    ($index:literal) => {
        Target {
            run: |input| run_protocol(&modes(GROUPS[$index]), input),
            seeds: || seeds(&modes(GROUPS[$index])),
        }
    };
}

pub const PROACTIVE: Target = group!(0);
pub const REACTIVE: Target = group!(1);
pub const GEOGRAPHIC: Target = group!(2);
pub const TUNNEL: Target = Target { run: run_tunnel, seeds: || seeds(&tunnel_modes()) };

/// The kinds of step. A message's first byte is its TTL, and a packet comes as a tunnel frame.
const BROADCAST: u8 = 0;
const UNICAST: u8 = 1;
const FRAME: u8 = 2;
/// An application here sends a packet.
const SEND: u8 = 3;
const LINK_BREAKS: u8 = 4;
const OVERHEARD_MESSAGE: u8 = 5;
const OVERHEARD_FRAME: u8 = 6;
/// As `FRAME`, with an acknowledgement's number counted back from the last frame sent.
const ACK: u8 = 7;
const KINDS: u8 = 8;

/// Node 0 is the one under test, and relays between its three neighbours.
const PLACES: [(f64, f64); 6] =
    [(200.0, 0.0), (0.0, 0.0), (400.0, 0.0), (200.0, 200.0), (0.0, 200.0), (400.0, 200.0)];
const RANGE: f64 = 250.0;
const SEED: u64 = 1;
/// Long enough for what the last step began to time out.
const AFTERMATH: Duration = secs(35);

#[derive(Clone, Copy)]
struct Mode {
    descriptor: &'static Descriptor,
    profile: Profile,
    path: DataPath,
}

fn modes(names: &[&str]) -> Vec<Mode> {
    let settings = [
        (Profile::Field, DataPath::Tunnel),
        (Profile::Field, DataPath::Kernel),
        (Profile::Paper, DataPath::Direct),
        (Profile::Paper, DataPath::Kernel),
    ];
    (ALL.iter().filter(|descriptor| names.contains(&descriptor.name)))
        .flat_map(|&descriptor| settings.map(|(profile, path)| Mode { descriptor, profile, path }))
        .filter(|mode| {
            mode.path != DataPath::Kernel || mode.descriptor.forwarding == Forwarding::Kernel
        })
        .collect()
}

fn tunnel_modes() -> Vec<Mode> {
    let mode = |&descriptor| Mode { descriptor, profile: Profile::Field, path: DataPath::Tunnel };
    ALL.iter().map(mode).collect()
}

fn choose<'a>(modes: &[Mode], input: &'a [u8]) -> Option<(Mode, &'a [u8])> {
    input.split_first().map(|(&first, rest)| (modes[usize::from(first) % modes.len()], rest))
}

/// The generator that node 0 had when the seeds were recorded, so that the answers in them fit.
fn recorded_rng() -> Rng {
    Rng::new(Rng::new(SEED).bits())
}

fn own_place() -> Event<'static> {
    Event::Position(Some(Fix::at_rest(Position::from_metres(PLACES[0].0, PLACES[0].1))))
}

fn neighbour(step: Step<'_>) -> Addr {
    addr(usize::from(step.peer % 8) + 1)
}

fn message(step: Step<'_>) -> Event<'_> {
    let (&ttl, bytes) = step.bytes.split_first().unwrap_or((&1, &[]));
    Event::Message { from: neighbour(step), ttl, broadcast: step.kind % KINDS == BROADCAST, bytes }
}

fn own_packet(step: Step<'_>, id: u32) -> Event<'static> {
    Event::Packet(packet(0, neighbour(step).node_index(), id))
}

/// The harness checks every effect against the contract.
fn run_protocol(modes: &[Mode], input: &[u8]) -> bool {
    let Some((mode, script)) = choose(modes, input) else { return false };
    let sees_every_packet = mode.path != DataPath::Kernel;
    let setup = Setup { address: addr(0), sees_every_packet, range: Some(RANGE) };
    let blueprint = (mode.descriptor.configure)(mode.profile);
    let mut node: TestNode =
        TestNode::with_setup(setup, recorded_rng(), |setup| blueprint.build(setup));
    node.event(Event::Start);
    if node.protocol.interests().position {
        node.event(own_place());
    }
    let (mut understood, mut in_flight) = (true, None);
    for (id, step) in (0..).zip(steps(script)) {
        node.advance(step.wait());
        let effects = play(&mut node, mode.path, step, id, &mut in_flight);
        understood &= effects.as_ref().is_some_and(|effects| effects.rejections().is_empty());
        for effect in effects.into_iter().flat_map(|effects| effects.0) {
            if let Effect::Forward { next_hop: Some(next_hop), packet } = effect {
                in_flight = Some((next_hop, packet)).filter(|_| sees_every_packet);
            }
        }
    }
    node.routes(node.now);
    node.neighbours(node.now);
    node.advance(AFTERMATH);
    node.event(Event::Stop);
    understood
}

/// `None` if no driver could have made this step.
fn play(
    node: &mut TestNode,
    path: DataPath,
    step: Step<'_>,
    id: u32,
    in_flight: &mut Option<(Addr, Packet)>,
) -> Option<Effects> {
    let (from, interests) = (neighbour(step), node.protocol.interests());
    let carried = || match TunnelFrame::decode(step.bytes)? {
        TunnelFrame::Data { packet, .. } => Some(Packet { previous_hop: Some(from), ..packet }),
        _ => None,
    };
    let (overhears, to) = (path == DataPath::Direct && interests.overhearing, addr(9));
    let nothing = || Effects(Vec::new());
    Some(match step.kind % KINDS {
        BROADCAST | UNICAST => node.event(message(step)),
        FRAME if path == DataPath::Kernel => {
            let packet = Packet { header: Bytes::new(), previous_hop: None, ..carried()? };
            let (source, destination) = (packet.source, packet.destination);
            if interests.route_use {
                node.event(Event::RouteUsed { source, destination, previous_hop: Some(from) });
            }
            let is_caught = destination != addr(0) && !node.routes.contains_key(&destination);
            if is_caught { node.event(Event::Packet(packet)) } else { nothing() }
        }
        FRAME => node.event(Event::Packet(carried()?)),
        SEND => node.event(own_packet(step, id)),
        LINK_BREAKS => match in_flight.take_if(|(next_hop, _)| *next_hop == from) {
            Some((next_hop, packet)) => {
                node.event(Event::SendFailed { next_hop, frame: Frame::Packet(packet) })
            }
            None => node.event(Event::Link(from, LinkEvent::Lost)),
        },
        OVERHEARD_MESSAGE if overhears => {
            node.event(Event::Overheard { from, to, frame: Frame::Message(step.bytes.get(1..)?) })
        }
        OVERHEARD_FRAME if overhears => {
            node.event(Event::Overheard { from, to, frame: Frame::Packet(&carried()?) })
        }
        _ => nothing(),
    })
}

/// The whole stack, as the daemon drives it.
struct TunnelNode {
    stack: Stack,
    now: Time,
    last_numbers: Map<Addr, u32>,
    understood: bool,
}

fn run_tunnel(input: &[u8]) -> bool {
    let Some((mode, script)) = choose(&tunnel_modes(), input) else { return false };
    let choice = Choice { proto: Some(mode.descriptor.name.into()), ..Choice::default() };
    let selection = choice.select(mode.profile).expect("the protocol exists");
    let stack = selection.stack(addr(0), stack::DataPath::Tunnel, None, recorded_rng());
    let mut node =
        TunnelNode { stack, now: Time::ZERO, last_numbers: Map::default(), understood: true };
    node.stack.handle(node.now, Event::Start);
    if node.stack.interests().position {
        node.stack.handle(node.now, own_place());
    }
    for (id, step) in (0..).zip(steps(script)) {
        node.advance(step.wait());
        node.play(step, id);
    }
    node.advance(AFTERMATH);
    node.understood
}

impl TunnelNode {
    fn play(&mut self, step: Step<'_>, id: u32) {
        let (from, kind) = (neighbour(step), step.kind % KINDS);
        match (kind, TunnelFrame::decode(step.bytes)) {
            (BROADCAST | UNICAST, _) => self.stack.handle(self.now, message(step)),
            (SEND, _) => {
                let packet = packet(0, from.node_index(), id);
                let payload = vec![0; packet.size()].into();
                self.stack.handle(self.now, Event::Packet(Packet { payload, ..packet }));
            }
            (LINK_BREAKS, _) => _ = self.stack.arp_failed(self.now, from),
            (_, None) => self.understood = false,
            (ACK, Some(TunnelFrame::Ack(ack))) => {
                let last = self.last_numbers.get(&from).copied().unwrap_or_default();
                let ack = Ack { highest: last.wrapping_sub(ack.highest), ..ack };
                self.stack.tunnel_frame(self.now, from, false, TunnelFrame::Ack(ack));
            }
            (_, Some(frame)) => {
                assert_eq!(encoded(&frame), step.bytes, "a frame has one encoding");
                self.stack.tunnel_frame(self.now, from, kind == OVERHEARD_FRAME, frame);
            }
        }
    }

    fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        self.drain();
        while let Some(due) = self.stack.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.stack.tick(self.now);
            self.drain();
        }
        self.now = end;
    }

    fn drain(&mut self) {
        while let Some(output) = self.stack.output() {
            let Output::Tunnel { next_hop, frame } = output else { continue };
            assert!(TunnelFrame::decode(&encoded(&frame)).is_some(), "{frame:?} is unreadable");
            if let TunnelFrame::Data { number, .. } | TunnelFrame::Ping { number } = frame {
                self.last_numbers.extend(next_hop.map(|next_hop| (next_hop, number)));
            }
        }
    }
}

fn encoded(frame: &TunnelFrame) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    assert_eq!(bytes.len(), frame.encoded_len());
    bytes
}

/// For each mode, a long recording in parts, and one message of each kind by itself.
fn seeds(modes: &[Mode]) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (first, &mode) in (0..).zip(modes) {
        let Recording { steps, kinds, .. } = Recording::of(mode);
        let scripts = steps.chunks(48).map(<[_]>::concat).chain(kinds.into_values());
        seeds.extend(scripts.map(|script| [vec![first], script].concat()));
    }
    seeds
}

struct Recording {
    net: Network,
    last_step: Time,
    steps: Vec<Vec<u8>>,
    kinds: Map<&'static str, Vec<u8>>,
}

impl Recording {
    fn of(mode: Mode) -> Self {
        let blueprint = (mode.descriptor.configure)(mode.profile);
        let mut net = Network::new(PLACES.len(), mode.path, SEED, move |at| blueprint.build(at));
        net.range = Some(RANGE);
        PLACES.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
        net.link_within(RANGE);
        let mut tape = Self { net, last_step: Time::ZERO, steps: vec![], kinds: Map::default() };
        tape.listen(secs(2));
        for cut in [None, Some((2, 5)), Some((0, 1))] {
            if let Some((a, b)) = cut {
                tape.net.cut(a, b);
            }
            for (source, destination) in [(1, 2), (0, 5), (4, 0), (1, 5)].repeat(2) {
                tape.net.send(source, destination);
                if source == 0 {
                    tape.note(SEND, destination, &[]);
                }
                tape.listen(millis(200));
            }
        }
        tape.note(LINK_BREAKS, 1, &[]);
        tape
    }

    fn listen(&mut self, span: Duration) {
        let is_for_us = |to: Option<Addr>| to.is_none_or(|to| to == addr(0));
        for _ in 0..span.as_millis() / 10 {
            self.net.run(millis(10));
            let log = std::mem::take(&mut self.net.log);
            for sent in log.messages {
                let kind = match sent.message.to {
                    _ if !self.net.is_linked(sent.from, 0) => continue,
                    None => BROADCAST,
                    to if is_for_us(to) => UNICAST,
                    _ => continue,
                };
                let bytes = [&[sent.message.ttl], &sent.message.bytes[..]].concat();
                let step = self.note(kind, sent.from, &bytes);
                self.kinds.insert(sent.message.kind, step);
            }
            for (from, to, packet) in log.forwards {
                if let (0, Some(to)) = (from, to) {
                    let ack = TunnelFrame::Ack(Ack { highest: 0, received: u64::MAX });
                    self.note(ACK, to.node_index(), &encoded(&ack));
                } else if self.net.is_linked(from, 0) {
                    let packet = Packet { length: packet.payload.len() as u16, ..packet };
                    let bytes = encoded(&TunnelFrame::Data { number: packet.id, packet });
                    let step = self.note(
                        if is_for_us(to) { FRAME } else { OVERHEARD_FRAME },
                        from,
                        &bytes,
                    );
                    self.kinds.insert("data", step);
                }
            }
        }
    }

    fn note(&mut self, kind: u8, node: usize, bytes: &[u8]) -> Vec<u8> {
        let pause = (self.net.now() - self.last_step).as_millis().isqrt().min(255) as u8;
        let step = Step { kind, peer: node as u8 - 1, pause, bytes };
        self.last_step += step.wait();
        self.steps.push(step.encode());
        step.encode()
    }
}
