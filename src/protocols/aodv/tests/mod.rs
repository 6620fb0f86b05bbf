//! What is particular to AODV and TAODV. The rest is in `protocols::conformance`.

mod discovery;
mod loops;
mod maintenance;
mod tactical;
mod tshark;
mod wire;

use super::config::Config;
use super::extensions::Extensions;
use super::wire::{Control, Reply, Request, RouteError};
use super::{Aodv, tactical_defaults};
use crate::routing::harness::{DataPath, Effects, Network, TestNode, addr};
use crate::routing::{Event, Profile};

fn field() -> Config {
    Config::new(Profile::Field)
}

fn network(config: Config, path: DataPath, count: usize) -> Network<Aodv> {
    let mut net = Network::new(count, path, 1, move |setup| Box::new(Aodv::new(&config, setup)));
    net.forbid_loops = true;
    net
}

/// `field` nodes in a line, well after their start.
fn line(count: usize) -> Network<Aodv> {
    let mut net = network(field(), DataPath::Kernel, count);
    net.line(0..count);
    settle(&mut net);
    net
}

fn settle(net: &mut Network<Aodv>) {
    net.run(field().delete_period * 2);
    net.log.clear();
}

/// TAODV nodes at these places, with a range of 250 m.
fn tactical_network(profile: Profile, places: &[(f64, f64)]) -> Network<Aodv> {
    let path = if profile == Profile::Paper { DataPath::Direct } else { DataPath::Kernel };
    let mut net = Network::new(places.len(), path, 1, move |setup| {
        Box::new(Aodv::tactical(&tactical_defaults(profile), setup))
    });
    net.forbid_loops = true;
    places.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
    net.link_within(250.0);
    settle(&mut net);
    net
}

/// Node 0, well after its start.
fn lone(config: &Config) -> TestNode<Aodv> {
    let mut node = TestNode::new(0, true, |setup| Box::new(Aodv::new(config, setup)));
    node.event(Event::Start);
    node.advance(field().delete_period * 2);
    node
}

/// A first request as its originator sends it, with `number` for both id and sequence number.
fn request(originator: usize, destination: usize, number: u32) -> Request {
    Request {
        join: false,
        repair: false,
        gratuitous: false,
        destination_only: false,
        unknown_sequence: true,
        hops: 0,
        id: number,
        destination: addr(destination),
        destination_sequence: 0,
        originator: addr(originator),
        originator_sequence: number,
        extensions: Extensions::default(),
    }
}

fn reply(destination: usize, sequence: u32, originator: usize, hops: u8) -> Reply {
    Reply { hops, ..Reply::new(addr(destination), sequence, addr(originator), 6000) }
}

fn error(unreachable: &[(usize, u32)]) -> RouteError {
    let unreachable = unreachable.iter().map(|&(node, number)| (addr(node), number)).collect();
    RouteError { no_delete: false, unreachable }
}

/// A request with hops to spare arrives.
fn flood(node: &mut TestNode<Aodv>, from: usize, request: &Request) -> Effects {
    let bytes = &request.encode();
    node.event(Event::Message { from: addr(from), ttl: 5, broadcast: true, bytes })
}

/// The messages that a node sent, each with the neighbour that it is for.
fn sent(effects: &Effects) -> Vec<(Option<usize>, Control)> {
    let messages = effects.messages().into_iter();
    messages
        .map(|it| (it.to.map(|to| to.node_index()), Control::decode(&it.bytes).unwrap()))
        .collect()
}

/// The senders of the logged messages of one kind.
fn senders(net: &Network<Aodv>, kind: &str) -> Vec<usize> {
    let of_kind = net.log.messages.iter().filter(|sent| sent.message.kind == kind);
    of_kind.map(|sent| sent.from).collect()
}
