//! Loops and convergence on random networks.

use std::cell::Cell;

use super::*;
use crate::protocols::mdsdv::table::Routes;
use crate::routing::harness::{Churn, Restarts};

/// A lossy link that breaks while idle is given up after 3 × `hello_patience` × `hello_max`, or 42 s.
const SETTLING: std::time::Duration = secs(50);

fn path(churn: &Churn) -> DataPath {
    [DataPath::Kernel, DataPath::Tunnel, DataPath::Direct][churn.seed as usize % 3]
}

/// Plays the churn, and then leaves a connected network of clean links.
fn shake<P: Protocol>(net: &mut Network<P>, churn: &Churn) {
    net.line(0..churn.nodes);
    churn.play(net);
    for (a, b) in (0..churn.nodes).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let stays = a == b + 1 || (net.is_linked(a, b) && net.is_linked(b, a));
        if stays { net.link(a, b) } else { net.cut(a, b) }
    }
}

#[test]
fn field_never_loops_and_always_converges() {
    Churn::check(60, 4..18, 400, Restarts::Never, |churn| {
        let mut net = field(churn.nodes, path(churn), churn.seed);
        shake(&mut net, churn);
        net.run(SETTLING);
        assert!(net.is_converged());
        net.run(secs(400));
        net.log.clear();
        net.run(secs(20));
        assert_eq!(net.log.count("hello"), net.log.messages.len(), "it is not at rest");
    });
}

#[test]
fn field_converges_after_restarts() {
    Churn::check(60, 4..18, 400, Restarts::Sometimes, |churn| {
        let mut net = field(churn.nodes, path(churn), churn.seed);
        net.forbid_loops = false;
        shake(&mut net, churn);
        net.run(SETTLING);
        assert!(net.is_converged());
    });
}

#[test]
fn sequence_numbers_wrap_without_a_loop() {
    Churn::check(1, 12..13, 400, Restarts::Never, |churn| {
        let (mut field, mut paper) =
            (field(12, DataPath::Kernel, 1), paper(12, DataPath::Direct, 1));
        for node in 0..12 {
            field.node_mut(node).protocol.exchange.sequence = u16::MAX - 1;
            paper.node_mut(node).protocol.exchange.sequence = u16::MAX - 9;
        }
        shake(&mut field, churn);
        shake(&mut paper, churn);
        field.run(secs(40));
        paper.run(secs(200));
        assert!(field.is_converged() && paper.is_converged());
        assert!((0..12).any(|node| field.protocol(node).exchange.sequence < 1000));
        assert!((0..12).all(|node| paper.protocol(node).exchange.sequence < 1000));
    });
}

#[test]
fn paper_converges() {
    Churn::check(20, 4..18, 400, Restarts::Sometimes, |churn| {
        let mut net = paper(churn.nodes, path(churn), churn.seed);
        shake(&mut net, churn);
        net.run(secs(200));
        assert!(net.is_converged());
    });
}

/// The thesis argues that it cannot. The figure is on the protocol's page.
#[test]
fn paper_can_loop() {
    let looped = Cell::new(0);
    Churn::check(20, 4..18, 400, Restarts::Never, |churn| {
        let mut net = paper(churn.nodes, DataPath::Direct, churn.seed);
        shake(&mut net, churn);
        looped.set(looped.get() + usize::from(!net.log.loops.is_empty()));
    });
    assert_eq!(looped.get(), 19);
}

/// The relays that a packet passes if its source gives it `route`, if it arrives.
fn relays(net: &Network<Paper>, source: usize, to: Addr, mut route: Route) -> Option<Vec<Addr>> {
    let (mut relays, mut previous) = (Vec::new(), Addr::of_node(source));
    while route.next_hop != to {
        let (relay, named) = (route.next_hop, Some(route.second_hop));
        let known = net.protocol(relay.node_index()).node.table.get(to)?;
        route = Periodic::choose(relay, to, known, Some(previous), named).0?;
        relays.push(Some(relay).filter(|relay| !relays.contains(relay))?);
        previous = relay;
    }
    Some(relays)
}

/// The thesis argues that all are. The figure is on the protocol's page.
#[test]
fn most_pairs_of_papers_routes_are_node_disjoint() {
    let (mut net, mut rng) = (paper(50, DataPath::Direct, 1), Rng::new(1));
    (0..50).for_each(|node| net.place(node, rng.uniform(0.0, 1500.0), rng.uniform(0.0, 300.0)));
    net.link_within(250.0);
    net.run(secs(200));
    let (mut pairs, mut disjoint) = (0, 0);
    for source in 0..50 {
        for (destination, known) in net.protocol(source).node.table.iter() {
            let follow = |route| relays(&net, source, destination, route);
            let paths: Vec<_> = known.routes.each().filter_map(follow).collect();
            for (one, other) in (0..paths.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
                pairs += 1;
                disjoint += usize::from(paths[one].iter().all(|it| !paths[other].contains(it)));
            }
        }
    }
    assert_eq!(100 * disjoint / pairs, 98, "{disjoint} of {pairs}");
}
