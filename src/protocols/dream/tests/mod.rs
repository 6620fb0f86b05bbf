mod delivery;
mod geometry;
mod locations;
mod vectors;

use super::wire::{Header, Location, Update};
use super::*;
use crate::routing::harness::{DataPath, Effects, Link, Network, TestNode, addr, packet};
use crate::routing::{DropReason, Position, Profile, millis};

const IDREAM_MODEL: Model = Model::Heading { uncertainty: 0.5 };

fn fix(x: f64, y: f64, east: f64, north: f64) -> Fix {
    Fix::moving(Position::from_metres(x, y), east, north)
}

/// DREAM nodes at rest, linked within 250 m, that have had time to learn of each other.
fn network(profile: Profile, places: &[(f64, f64)]) -> Network<Dream> {
    network_with(Config::new(profile), places)
}

/// `paper`, with a cone that has some width at rest too.
fn wide() -> Config {
    Config { min_angle: 30.0, ..Config::new(Profile::Paper) }
}

fn network_with(config: Config, places: &[(f64, f64)]) -> Network<Dream> {
    let make = move |setup: &Setup| Box::new(Dream::new(&config, Model::Spreading, setup));
    let mut net = Network::new(places.len(), DataPath::Tunnel, 1, make);
    places.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
    net.link_within(250.0);
    net.run(secs(5));
    net.log.clear();
    net
}

fn line(count: usize, gap: f64) -> Vec<(f64, f64)> {
    (0..count).map(|node| (node as f64 * gap, 0.0)).collect()
}

/// Node 0, at the origin, which has made its first announcement.
fn lone(profile: Profile, model: Model) -> TestNode<Dream> {
    lone_with(&Config::new(profile), model)
}

fn lone_with(config: &Config, model: Model) -> TestNode<Dream> {
    let mut node = TestNode::new(0, true, |setup| Box::new(Dream::new(config, model, setup)));
    node.event(Event::Start);
    node.event(Event::Position(Some(fix(0.0, 0.0, 0.0, 0.0))));
    node.advance(secs(2));
    node
}

fn update(model: Model, node: usize, sequence: u32, fix: Fix) -> Update {
    let location =
        Location { node: addr(node), sequence, age_ms: 0, motion: Some(model.describe(fix)) };
    Update { location, cost: 0, reach: Reach::Long }
}

fn tell(node: &mut TestNode<Dream>, from: usize, update: Update) -> Effects {
    let message = Control::Updates { starting: false, updates: [update][..].into() };
    node.receive(from, &message.encode(node.protocol.wire_id))
}

fn updates_in(bytes: &[u8]) -> Vec<Update> {
    match Control::decode(WireId::Dream, bytes) {
        Ok(Some(Control::Updates { updates, .. })) => updates.to_vec(),
        _ => Vec::new(),
    }
}

/// The nodes that sent a data packet in `mode`, in order of number.
fn senders(net: &Network<Dream>, mode: Mode) -> Vec<usize> {
    let is_in_mode = |packet: &Packet| Header::decode(&packet.header).unwrap().mode == mode;
    let sent = net.log.forwards.iter().filter(|(_, _, packet)| is_in_mode(packet));
    let mut nodes: Vec<_> = sent.map(|&(node, ..)| node).collect();
    nodes.sort_unstable();
    nodes
}
