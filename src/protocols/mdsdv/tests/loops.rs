//! Random networks under random abuse.

use super::*;
use crate::protocols::mdsdv::table::Routes;

const PATHS: [DataPath; 3] = [DataPath::Kernel, DataPath::Tunnel, DataPath::Direct];

fn pick(rng: &mut Rng, count: usize) -> usize {
    rng.below(count as u64) as usize
}

/// Makes, breaks and degrades links under traffic, and then leaves a connected network of clean ones.
fn shake<P: Protocol>(net: &mut Network<P>, rng: &mut Rng, restarts: bool) {
    let (count, density) = (net.len(), rng.uniform(0.1, 0.6));
    let loss = [0.0, 0.05, 0.3][pick(rng, 3)];
    let pairs: Vec<_> = (0..count).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    let redraw = |net: &mut Network<P>, rng: &mut Rng, (a, b): (usize, usize)| {
        net.cut(a, b);
        if rng.chance(density) {
            net.link_with(a, b, Link { jitter: rng.up_to(millis(300)), ..Link::lossy(loss) });
            if rng.chance(0.1) {
                net.set_link(a, b, None);
            }
        }
    };
    pairs.iter().for_each(|&pair| redraw(net, rng, pair));
    for _ in 0..150 {
        for _ in 0..=pairs.len() / 30 {
            let pair = pairs[pick(rng, pairs.len())];
            redraw(net, rng, pair);
        }
        if restarts && rng.chance(0.05) {
            net.restart(pick(rng, count));
        }
        (0..3).for_each(|_| _ = net.send(pick(rng, count), pick(rng, 3)));
        net.run(rng.up_to(millis(400)));
    }
    for &(a, b) in &pairs {
        if net.is_linked(a, b) && net.is_linked(b, a) { net.link(a, b) } else { net.cut(a, b) }
    }
    (1..count).for_each(|node| net.link(node, pick(rng, node)));
}

#[test]
fn field_never_loops_and_always_converges() {
    for seed in 0..60 {
        let mut rng = Rng::new(seed);
        let mut net = field(4 + pick(&mut rng, 14), PATHS[seed as usize % 3], seed);
        shake(&mut net, &mut rng, false);
        net.run(secs(40));
        assert!(net.is_converged(), "seed {seed}");
        net.run(secs(400));
        net.log.clear();
        net.run(secs(20));
        assert_eq!(net.log.count("hello"), net.log.messages.len(), "seed {seed} is not at rest");
    }
}

#[test]
fn field_converges_after_restarts() {
    for seed in 0..60 {
        let mut rng = Rng::new(seed);
        let mut net = field(4 + pick(&mut rng, 14), PATHS[seed as usize % 3], seed);
        net.forbid_loops = false;
        shake(&mut net, &mut rng, true);
        net.run(secs(40));
        assert!(net.is_converged(), "seed {seed}");
    }
}

#[test]
fn sequence_numbers_wrap_without_a_loop() {
    let (mut field, mut paper) = (field(12, DataPath::Kernel, 1), paper(12, DataPath::Direct, 1));
    for node in 0..12 {
        field.node_mut(node).protocol.exchange.sequence = u16::MAX - 1;
        paper.node_mut(node).protocol.exchange.sequence = u16::MAX - 9;
    }
    shake(&mut field, &mut Rng::new(1), false);
    shake(&mut paper, &mut Rng::new(1), false);
    field.run(secs(40));
    paper.run(secs(200));
    assert!(field.is_converged() && paper.is_converged());
    assert!((0..12).any(|node| field.protocol(node).exchange.sequence < 1000));
    assert!((0..12).all(|node| paper.protocol(node).exchange.sequence < 1000));
}

#[test]
fn paper_converges() {
    for seed in 0..20 {
        let mut rng = Rng::new(seed);
        let mut net = paper(4 + pick(&mut rng, 14), PATHS[seed as usize % 3], seed);
        shake(&mut net, &mut rng, true);
        net.run(secs(200));
        assert!(net.is_converged(), "seed {seed}");
    }
}

/// The thesis argues that it cannot. The figure is on the protocol's page.
#[test]
fn paper_can_loop() {
    let looped = (0..20).filter(|&seed| {
        let mut rng = Rng::new(seed);
        let mut net = paper(4 + pick(&mut rng, 14), DataPath::Direct, seed);
        shake(&mut net, &mut rng, false);
        !net.log.loops.is_empty()
    });
    assert_eq!(looped.count(), 12);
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
