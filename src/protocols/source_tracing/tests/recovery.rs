//! With the repairs, a connected network at rest delivers, whatever it has been through.

use super::*;
use crate::routing::Rng;

/// Far from the source, a busy link is taken for a broken one, and the update that says so does not
/// reach the other end.
#[test]
fn best_gets_back_a_destination_behind_a_link_that_never_broke() {
    let delivered = |query_interval| {
        let (common, best) = repaired(Profile::Paper);
        let rules = (common, Best { query_interval, ..best });
        let mut net = network_with(WireId::Best, Profile::Paper, rules, DataPath::Direct, (5, 1));
        net.line(0..5);
        net.run(secs(2));
        net.set_link(3, 4, Some(NO_BROADCASTS));
        net.event(3, Event::Link(addr(4), LinkEvent::Lost));
        net.run(secs(1));
        net.link(3, 4);
        let ids = net.flow(0, 4, 40, millis(250));
        net.log.delivered(&ids)
    };
    assert_eq!(delivered(secs(5)), 39);
    assert_eq!(delivered(secs(0)), 0);
}

/// The only way to 4 runs through 3. But 3 was once a neighbour, or next to 9, which has left.
#[test]
fn a_neighbour_that_has_left_does_not_block_a_path_for_ever() {
    let ghosts = [(9, &[(3, 1, 9)][..]), (3, &[])];
    for (id, (ghost, rows)) in
        [WireId::Dst, WireId::Best].into_iter().flat_map(|id| ghosts.map(|it| (id, it)))
    {
        let delivered = |trust_replies| {
            let (common, best) = repaired(Profile::Paper);
            let rules = (Common { trust_replies, ..common }, best);
            let mut net = network_with(id, Profile::Paper, rules, DataPath::Direct, (10, 1));
            net.line(0..5);
            net.run(secs(2));
            net.inject(ghost, 0, &update(id, rows));
            let ids = net.flow(0, 4, 64, millis(250));
            net.log.delivered(&ids[24..])
        };
        assert_eq!([true, false].map(delivered), [40, 0], "{id:?}, {ghost}");
    }
}

/// Links come, go and are wrongly reported lost, while half the updates go missing. A ring stays.
#[test]
fn every_flow_recovers_once_the_network_is_at_rest() {
    const NODES: usize = 9;
    for seed in 0..240 {
        let id = [WireId::Dst, WireId::Best][seed % 2];
        let (profile, path) = ([Profile::Paper, Profile::Field][seed / 2 % 2], PATHS[seed / 4 % 3]);
        let mut net = network_with(id, profile, repaired(profile), path, (NODES, seed as u64));
        let mut rng = Rng::new(seed as u64);
        let mut pair = || {
            let first = rng.below(NODES as u64) as usize;
            (first, (first + 2 + rng.below(NODES as u64 - 3) as usize) % NODES)
        };
        let ring = Vec::from_iter((0..NODES).map(|node| (node, (node + 1) % NODES)));
        let lossy = Link { loss: 0.5, ..Link::CLEAN };
        ring.iter().for_each(|&(a, b)| net.link_with(a, b, lossy));
        for _ in 0..8 {
            let (shortcut, flow, (mistaken, _)) = (pair(), pair(), pair());
            net.link_with(shortcut.0, shortcut.1, lossy);
            net.flow(flow.0, flow.1, 4, millis(250));
            net.event(mistaken, Event::Link(addr((mistaken + 1) % NODES), LinkEvent::Lost));
            net.run(secs(1));
            net.cut(shortcut.0, shortcut.1);
        }
        net.links(&ring);
        for (from, to) in [pair(), pair()] {
            let ids = net.flow(from, to, 80, millis(500));
            let case = format!("{id:?} {profile} {path:?}, seed {seed}: {from} to {to}");
            assert_eq!(net.log.delivered(&ids[70..]), 10, "{case}");
        }
    }
}
