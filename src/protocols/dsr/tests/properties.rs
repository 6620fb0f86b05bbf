//! Seeded searches for loops, lost packets and panics.

use std::cell::Cell;

use super::*;
use crate::routing::harness::{Churn, Restarts};
use crate::routing::parameters::Tunable;
use crate::routing::{Frame, Packet, Rejection, Rng};

const NODES: usize = 12;

/// Plays the churn on a ring.
fn shake(net: &mut Network<Dsr>, churn: &Churn) {
    net.line((0..NODES).chain([0]));
    churn.play(net);
}

#[test]
fn in_field_no_packet_visits_a_node_twice_and_routes_are_found_again() {
    let salvaged = Cell::new(0);
    Churn::check(40, NODES..NODES + 1, 300, Restarts::Sometimes, |churn| {
        let seed = churn.seed;
        let mut net = field(NODES, seed);
        shake(&mut net, churn);
        (0..NODES).for_each(|a| (0..a).for_each(|b| net.cut(a, b)));
        net.line(0..NODES);
        net.run(secs(11));
        for to in 1..NODES {
            assert!(net.trace(0, to, secs(3)).is_some(), "seed {seed}, node {to}");
        }
        assert_eq!(net.log.revisits, [[0; 0]; 0], "seed {seed}");
        assert_eq!(net.log.rejections, [], "seed {seed}");
        let routes =
            net.log.forwards.iter().map(|(.., packet)| DataHeader::decode(packet).unwrap());
        salvaged.set(salvaged.get() + routes.filter(|header| header.route.salvage > 0).count());
    });
    assert!(salvaged.get() > 1000, "{salvaged:?}");
}

#[test]
fn every_packet_is_delivered_or_dropped_once() {
    for seed in 0..6 {
        let mut net = if seed % 2 == 0 { paper(NODES) } else { field(NODES, seed) };
        // The stack would also drop a late copy of a packet whose acknowledgement was lost.
        net.link_config.link_max_wait = secs(1000);
        let mut rng = Rng::new(seed);
        net.line((0..NODES).chain([0]));
        let mut ids = Vec::new();
        for _ in 0..300 {
            let [a, b, c] = [(); 3].map(|()| rng.below(NODES as u64) as usize);
            ids.push(net.send(a, c));
            match rng.below(3) {
                0 if a != b => net.link(a, b),
                _ => net.cut(a, b),
            }
            net.run(millis(50));
        }
        net.run(secs(100));
        let delivered = net.log.deliveries.iter().map(|each| each.id);
        let mut ended: Vec<_> = delivered.chain(net.log.drops.iter().map(|each| each.id)).collect();
        ended.sort_unstable();
        assert_eq!(ended, ids, "seed {seed}");
    }
}

#[test]
fn any_mixture_of_parameters_is_safe() {
    const VALUES: [&str; 10] =
        ["true", "false", "0", "1", "2", "15", "0.001", "0.01", "60", "3600"];
    Churn::check(40, NODES..NODES + 1, 40, Restarts::Sometimes, |churn| {
        let seed = churn.seed;
        let mut rng = Rng::new(seed);
        let mut config = Config::new([Profile::Paper, Profile::Field][seed as usize % 2]);
        for parameter in config.list() {
            config.set(parameter.name, VALUES[rng.below(VALUES.len() as u64) as usize]);
        }
        let data_path = if seed % 4 < 2 { DataPath::Direct } else { DataPath::Tunnel };
        let mut net = network(NODES, data_path, seed, config);
        shake(&mut net, churn);
        assert!(!net.log.rejections.iter().any(|&(_, why)| why == Rejection::Malformed));
    });
}

#[test]
fn damaged_messages_and_headers_cause_no_panic() {
    Churn::check(1, NODES..NODES + 1, 100, Restarts::Sometimes, replay_damaged);
}

fn replay_damaged(churn: &Churn) {
    let mut rng = Rng::new(1);
    let mut net = paper(NODES);
    shake(&mut net, churn);
    let mut damage = |bytes: &[u8]| {
        let mut bytes = bytes.to_vec();
        for _ in 0..rng.below(3).min(bytes.len() as u64) {
            let index = rng.below(bytes.len() as u64) as usize;
            bytes[index] = if rng.chance(0.7) { rng.below(13) } else { rng.bits() } as u8;
        }
        bytes
    };
    let mut nodes: Vec<_> = [Profile::Paper, Profile::Field]
        .into_iter()
        .flat_map(|profile| (0..NODES).map(move |index| lone(index, profile)))
        .collect();
    for node in &mut nodes {
        for sent in &net.log.messages {
            let (from, bytes) = (addr(sent.from), &damage(&sent.message.bytes)[..]);
            node.event(Event::Message { from, ttl: 9, broadcast: false, bytes });
            node.event(Event::Overheard { from, to: addr(0), frame: Frame::Message(bytes) });
            node.event(Event::SendFailed { next_hop: from, frame: Frame::Message(bytes) });
            node.advance(millis(10));
        }
        for (from, _, packet) in &net.log.forwards {
            let (from, header) = (addr(*from), damage(&packet.header).into());
            let packet = Packet { previous_hop: Some(from), header, ..packet.clone() };
            node.event(Event::Overheard { from, to: addr(0), frame: Frame::Packet(&packet) });
            node.event(Event::Packet(packet.clone()));
            node.event(Event::SendFailed { next_hop: from, frame: Frame::Packet(packet) });
            node.advance(millis(10));
        }
    }
}
