//! What is particular to this family. The faults that concern every protocol are in `conformance`.

mod best;
mod dst;
mod loops;
mod recovery;
mod tables;
mod wire_format;

use super::config::{Best, Common, Dst};
use super::wire::{self, Entry, Head, Part, QueryOrReply};
use super::{SourceTracing, WireId};
use crate::routing::harness::{DataPath, Effects, Link, Network, TestNode, addr, packet};
use crate::routing::{DropReason, Event, LinkEvent, Packet, Profile, Setup, millis, secs};

const PATHS: [DataPath; 3] = [DataPath::Direct, DataPath::Tunnel, DataPath::Kernel];
/// Carries data, and no updates.
const NO_BROADCASTS: Link = Link { loss: 1.0, ..Link::CLEAN };

/// Destination, distance and predecessor, as the paper writes an entry.
type Row = (usize, u16, usize);

fn make(id: WireId, profile: Profile, common: &Common, setup: &Setup) -> Box<SourceTracing> {
    Box::new(match id {
        WireId::Dst => SourceTracing::dst(common, &Dst::new(profile), setup),
        _ => SourceTracing::best(common, &Best::new(profile), setup),
    })
}

fn network(id: WireId, profile: Profile, path: DataPath, count: usize) -> Network<SourceTracing> {
    Network::new(count, path, 1, move |setup| make(id, profile, &Common::new(profile), setup))
}

/// A profile's parameters, with the repairs of the published rules switched on.
fn repaired(profile: Profile) -> (Common, Best) {
    let (common, best) = (Common::new(profile), Best::new(profile));
    match profile {
        Profile::Paper => (
            Common { request_tables: true, trust_replies: true, ..common },
            Best { query_interval: secs(5), ..best },
        ),
        Profile::Field => (common, best),
    }
}

fn network_with(
    id: WireId,
    profile: Profile,
    (common, best): (Common, Best),
    path: DataPath,
    (count, seed): (usize, u64),
) -> Network<SourceTracing> {
    Network::new(count, path, seed, move |setup| match id {
        WireId::Dst => make(id, profile, &common, setup),
        _ => Box::new(SourceTracing::best(&common, &best, setup)),
    })
}

/// A `paper` node that has started and has nothing more to say.
fn lone(id: WireId, index: usize) -> TestNode<SourceTracing> {
    let common = Common::new(Profile::Paper);
    let mut node = TestNode::new(index, true, |setup| make(id, Profile::Paper, &common, setup));
    node.event(Event::Start);
    node.advance(secs(1));
    node
}

fn entries(rows: &[Row]) -> Vec<Entry> {
    let entry = |&(destination, distance, predecessor): &Row| Entry {
        destination: addr(destination),
        distance,
        predecessor: addr(predecessor),
    };
    let mut entries: Vec<_> = rows.iter().map(entry).collect();
    entries.sort_by_key(|entry| entry.destination);
    entries
}

fn datagrams(
    id: WireId,
    queries_and_replies: &[QueryOrReply],
    rows: &[Row],
    limit: usize,
) -> Vec<Vec<u8>> {
    let head = Part { queries_and_replies: queries_and_replies.to_vec(), ..Part::default() };
    wire::encode_table(id, head, entries(rows).into_iter(), limit)
}

fn update(id: WireId, rows: &[Row]) -> Vec<u8> {
    datagrams(id, &[], rows, usize::MAX).remove(0)
}

/// The distance and predecessor of a node's route.
fn entry(node: &SourceTracing, destination: usize) -> Option<(u16, usize)> {
    let entry = node.table.entries().find(|entry| entry.destination == addr(destination))?;
    Some((entry.distance, entry.predecessor.node_index()))
}

/// A data packet arrives from its source, a neighbour.
fn relay(node: &mut TestNode<SourceTracing>, from: usize, destination: usize) -> Effects {
    let packet = Packet { previous_hop: Some(addr(from)), ..packet(from, destination, 1) };
    node.event(Event::Packet(packet))
}

fn lose(node: &mut TestNode<SourceTracing>, neighbour: usize) -> Effects {
    node.event(Event::Link(addr(neighbour), LinkEvent::Lost))
}

/// The kinds of message that a node sends in the next moment.
fn says(node: &mut TestNode<SourceTracing>) -> Vec<&'static str> {
    node.advance(millis(100)).kinds()
}
