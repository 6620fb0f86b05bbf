//! The paper's figures 4 and 5, and the checks on data packets.

use super::*;
use crate::routing::Rng;

const BOTH: [WireId; 2] = [WireId::Dst, WireId::Best];
const PROFILES: [Profile; 2] = [Profile::Paper, Profile::Field];

mod figure_4 {
    use super::*;

    const ID: WireId = WireId::Dst;
    const A: usize = 0;
    const B: usize = 1;
    const C: usize = 2;
    const D: usize = 3;
    const E: usize = 4;
    const F: usize = 5;

    /// As the search of figure 2 leaves it, with b knowing its neighbour a.
    fn after_discovery(path: DataPath) -> Network<SourceTracing> {
        let mut net = network(ID, Profile::Paper, path, 6);
        net.links(&[(A, B), (B, C), (C, D), (D, E), (E, A), (D, F), (F, E)]);
        net.inject(A, B, &update(ID, &[]));
        assert_eq!(net.trace(D, A, secs(1)).map(|path| path[0]), Some(D));
        net.run(secs(1));
        net.inject(D, C, &update(ID, &[(A, 2, E), (E, 1, D), (F, 1, D), (C, 1, D)]));
        assert_eq!(entries_for_a(&net), [(1, B), (2, B), (2, E), (1, E), (2, E)].map(Some));
        net
    }

    fn entries_for_a(net: &Network<SourceTracing>) -> [Option<(u16, usize)>; 5] {
        [B, C, D, E, F].map(|node| entry(net.protocol(node), A))
    }

    fn fail(net: &mut Network<SourceTracing>, node: usize, neighbour: usize) {
        net.cut(node, neighbour);
        net.event(node, Event::Link(addr(neighbour), LinkEvent::Lost));
    }

    /// Parts b to d: d moves to c, which misses that, loses b, and moves to d.
    fn both_links_fail(path: DataPath, c_is_heard: bool) -> Network<SourceTracing> {
        let mut net = after_discovery(path);
        net.set_link(D, C, Some(NO_BROADCASTS));
        fail(&mut net, E, A);
        assert_eq!(entry(net.protocol(E), A), None, "e sees itself on f's path");
        net.run(secs(1));
        assert_eq!((net.next_hop(D, A), entry(net.protocol(D), A)), (Some(C), Some((3, B))));
        net.link(D, C);
        net.set_link(C, D, Some(if c_is_heard { Link::CLEAN } else { NO_BROADCASTS }));
        fail(&mut net, C, B);
        assert_eq!((net.next_hop(C, A), entry(net.protocol(C), A)), (Some(D), Some((3, E))));
        net.run(secs(1));
        net.link(C, D);
        net
    }

    #[test]
    fn nobody_counts_to_infinity() {
        let net = both_links_fail(DataPath::Direct, true);
        assert_eq!(entries_for_a(&net), [Some((1, B)), None, None, None, None]);
    }

    #[test]
    fn the_first_packet_ends_the_loop() {
        for path in PATHS {
            let mut net = both_links_fail(path, false);
            assert_eq!((net.next_hop(C, A), net.next_hop(D, A)), (Some(D), Some(C)));
            let id = net.send(D, A);
            net.run(millis(200));
            assert_eq!(entries_for_a(&net), [Some((1, B)), None, None, None, None]);
            assert!(path == DataPath::Kernel || net.log.drop_reason(id) == Some(DropReason::Loop));
        }
    }
}

mod figure_5 {
    use super::*;

    const I: usize = 0;
    const K: usize = 1;
    const L: usize = 2;
    const M: usize = 3;
    /// Stands outside the ring, and sends into it.
    const S: usize = 4;
    const J: usize = 5;
    const RING: [(usize, usize); 4] = [(K, I), (I, L), (L, M), (M, K)];

    /// Both i and m have lost j, and their updates were lost. No packet meets its own path, so
    /// check A cannot help. Hellos are too rare to.
    fn looping(
        id: WireId,
        profile: Profile,
        path: DataPath,
        entry: usize,
    ) -> Network<SourceTracing> {
        let common = Common { beacon_min: secs(60), beacon_max: secs(60), ..Common::new(profile) };
        let mut net = Network::new(5, path, 1, move |setup| make(id, profile, &common, setup));
        let links = [&RING[..], &[(S, entry)]].concat();
        net.links(&links);
        net.run(secs(20));
        links.iter().for_each(|&(a, b)| net.link_with(a, b, NO_BROADCASTS));
        let ring_of = |at: usize| {
            let next = |at| RING.iter().find(|link| link.0 == at).unwrap().1;
            let (ahead, opposite) = (next(at), next(next(at)));
            vec![(ahead, 1, at), (opposite, 2, ahead), (next(opposite), 1, at)]
        };
        let table =
            |at, distance, before| update(id, &[ring_of(at), vec![(J, distance, before)]].concat());
        for (from, to, distance, before) in [
            (I, K, 1, I),
            (M, K, 1, M),
            (M, L, 1, M),
            (I, L, 1, I),
            (L, I, 2, M),
            (K, I, 2, I),
            (K, M, 2, I),
            (L, M, 2, M),
        ] {
            net.inject(from, to, &table(from, distance, before));
        }
        let known = net.protocol(entry).table.entries().collect::<Vec<_>>().into_iter();
        net.inject(entry, S, &wire::encode_table(id, Part::default(), known, 1472)[0]);
        net.run(secs(1));
        net.links(&links);
        assert!(RING.iter().all(|&(at, next)| net.next_hop(at, J) == Some(next)));
        net.log.clear();
        net
    }

    #[test]
    fn check_b_and_then_check_a_end_the_loop() {
        let mut net = looping(WireId::Best, Profile::Paper, DataPath::Direct, K);
        let first = net.send(K, J);
        net.run(millis(2));
        let (dropped, sent) = (&net.log.drops[0], &net.log.messages[0]);
        assert_eq!((dropped.id, dropped.node, dropped.reason), (first, I, DropReason::Loop));
        assert_eq!((sent.from, sent.message.to), (I, Some(addr(K))));
        assert_eq!((net.next_hop(K, J), entry(net.protocol(K), J)), (Some(M), Some((2, M))));
        let second = net.send(K, J);
        net.run(secs(1));
        assert_eq!(net.log.drop_reason(second), Some(DropReason::Loop));
        assert_eq!(net.next_hop(K, J), None);
    }

    #[test]
    fn the_loop_ends_within_two_seconds_wherever_traffic_enters() {
        for (id, profile) in BOTH.into_iter().flat_map(|id| PROFILES.map(|each| (id, each))) {
            for (path, entry) in PATHS.into_iter().flat_map(|path| [K, L].map(|at| (path, at))) {
                let mut net = looping(id, profile, path, entry);
                net.flow(S, J, 20, millis(100));
                net.log.clear();
                net.flow(S, J, 10, millis(100));
                assert_eq!(net.log.revisits.len(), 0, "{id:?} {profile} {path:?} from {entry}");
                assert_eq!(net.next_hop(entry, J), None, "{id:?} {profile} {path:?} from {entry}");
            }
        }
    }
}

#[test]
fn a_stale_copy_of_the_senders_table_blocks_its_packets_until_the_table_is_requested() {
    for (id, request_tables) in BOTH.into_iter().flat_map(|id| [(id, false), (id, true)]) {
        let rules =
            (Common { request_tables, ..Common::new(Profile::Paper) }, Best::new(Profile::Paper));
        let mut net = network_with(id, Profile::Paper, rules, DataPath::Direct, (4, 1));
        net.line(0..4);
        net.run(secs(2));
        net.flow(0, 3, 4, millis(250));
        net.inject(0, 1, &update(id, &[(1, 1, 0), (3, 2, 1)]));
        let ids = net.flow(0, 3, 4, millis(250));
        assert_eq!(net.log.drop_reason(ids[0]), Some(DropReason::Loop));
        assert_eq!(net.log.delivered(&ids), if request_tables { 3 } else { 0 }, "{id:?}");
    }
}

/// Links fail while most updates are lost. Then the air clears and traffic starts.
#[test]
fn random_loops_end_within_two_seconds() {
    const NODES: usize = 8;
    let mut loops = 0;
    for seed in 0..600 {
        let (id, profile) = (BOTH[seed % 2], PROFILES[seed / 2 % 2]);
        let common = Common { beacon_min: secs(60), beacon_max: secs(60), ..Common::new(profile) };
        let make = move |setup: &Setup| make(id, profile, &common, setup);
        let mut net = Network::new(NODES, DataPath::Kernel, seed as u64, make);
        let mut rng = Rng::new(seed as u64);
        let mut links: Vec<_> = (1..NODES).map(|node| (node, node % (NODES - 1) + 1)).collect();
        links.push((1, 3 + rng.below(4) as usize));
        let gates = [1, 2 + rng.below(3) as usize, 5 + rng.below(3) as usize];
        net.links(&links);
        net.links(&gates.map(|gate| (gate, 0)));
        net.run(secs(20));
        (1..NODES).for_each(|node| drop(net.trace(node, 0, secs(1))));
        net.run(secs(6));
        links.iter().for_each(|&(a, b)| net.link_with(a, b, Link { loss: 0.7, ..Link::CLEAN }));
        for gate in gates {
            net.cut(gate, 0);
            net.event(gate, Event::Link(addr(0), LinkEvent::Lost));
            net.run(millis(100));
        }
        net.run(secs(1));
        net.links(&links);
        let source = 1 + rng.below(NODES as u64 - 1) as usize;
        net.log.clear();
        net.flow(source, 0, 20, millis(100));
        loops += usize::from(!net.log.revisits.is_empty());
        net.log.clear();
        net.flow(source, 0, 5, millis(100));
        assert_eq!(net.log.revisits.first(), None, "{id:?} {profile}, seed {seed}");
    }
    assert!(loops > 100, "only {loops} runs had a loop");
}
