mod discovery;
mod faults;
mod learning;
mod maintenance;
mod one_way;
mod properties;
mod tables;
mod wire;

use smallvec::smallvec;

use super::Dsr;
use super::config::Config;
use super::path::Path;
use super::wire::{Control, DataHeader, Errors, Fault, Request, Route, RouteError, RoutedMessage};
use crate::routing::harness::{DataPath, Link, Network, Sent, TestNode, addr, packet};
use crate::routing::{DropReason, Event, Profile, Time, millis, secs};

fn network(count: usize, data_path: DataPath, seed: u64, config: Config) -> Network<Dsr> {
    let mut net =
        Network::new(count, data_path, seed, move |setup| Box::new(Dsr::new(&config, setup)));
    net.overhearing = data_path == DataPath::Direct;
    net
}

fn paper(count: usize) -> Network<Dsr> {
    network(count, DataPath::Direct, 1, Config::new(Profile::Paper))
}

fn field(count: usize, seed: u64) -> Network<Dsr> {
    network(count, DataPath::Tunnel, seed, Config::new(Profile::Field))
}

fn lone(index: usize, profile: Profile) -> TestNode<Dsr> {
    let mut node =
        TestNode::new(index, true, |setup| Box::new(Dsr::new(&Config::new(profile), setup)));
    node.event(Event::Start);
    node
}

fn path(nodes: &[usize]) -> Path {
    nodes.iter().map(|&node| addr(node)).collect()
}

fn request(id: u16, record: &[usize], target: usize) -> Request {
    Request { id, target: addr(target), record: path(record), reply: None, errors: Errors::new() }
}

/// A reply that offers `offer`, on its last hop from the route's second node to its first.
fn reply(offer: &[usize]) -> Vec<u8> {
    let (source, destination) = (addr(offer[1]), addr(offer[0]));
    let message = RoutedMessage {
        source,
        destination,
        reply: Some(path(offer)),
        ack: None,
        errors: Errors::new(),
    };
    message.encode(&Route::new(smallvec![source, destination]))
}

fn broken(from: usize, to: usize, notify: usize) -> RouteError {
    let fault = Fault::Unreachable(addr(to));
    RouteError { reporter: addr(from), notify: addr(notify), salvage: 0, fault }
}

fn sent<'a>(net: &'a Network<Dsr>, node: usize, kind: &str) -> Vec<&'a Sent> {
    net.log.messages.iter().filter(|sent| sent.from == node && sent.message.kind == kind).collect()
}

fn cached(net: &Network<Dsr>, node: usize, destination: usize) -> Option<Path> {
    net.protocol(node).cache.find(net.now(), addr(destination), &[]).map(Path::from_slice)
}

/// The longest time without a delivery, from `start` until now.
fn outage(net: &Network<Dsr>, start: Time) -> std::time::Duration {
    let arrivals = net.log.deliveries.iter().map(|each| each.at).filter(|&at| at >= start);
    let times: Vec<_> = [start].into_iter().chain(arrivals).chain([net.now()]).collect();
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
}
