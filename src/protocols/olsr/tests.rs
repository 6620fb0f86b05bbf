use super::wire::{Body, Header};
use super::*;
use crate::routing::harness::{DataPath, Network, TestNode, addr};
use crate::routing::{Profile, Rejection, Rng};

fn network(profile: Profile, count: usize, seed: u64) -> Network<Olsr> {
    let make = move |setup: &Setup| Box::new(Olsr::new(&Config::new(profile), setup));
    Network::new(count, DataPath::Kernel, seed, make)
}

fn lone_node() -> TestNode<Olsr> {
    let make = |setup: &Setup| Box::new(Olsr::new(&Config::new(Profile::Paper), setup));
    let mut node = TestNode::new(0, false, make);
    node.event(Event::Start);
    node
}

fn packet(from: usize, sequence: u16, ttl: u8, body: &Body) -> Vec<u8> {
    let header = Header { validity: secs(6), originator: addr(from), ttl, hops: 0, sequence };
    wire::packet(1, &wire::encode(header, body, false))
}

fn hello(from: usize, willingness: u8, links: &[(u8, usize)]) -> Vec<u8> {
    let links = links.iter().map(|&(code, node)| (code, (addr(node), 1))).collect();
    packet(from, 0, 1, &Body::Hello { interval: secs(2), willingness, links })
}

fn tc(from: usize, sequence: u16, ansn: u16, links: &[usize]) -> Vec<u8> {
    let links = links.iter().map(|&node| (addr(node), 1)).collect();
    packet(from, sequence, 255, &Body::Tc { ansn, links })
}

const SYM: u8 = wire::SYM_LINK | wire::SYM_NEIGH;
const MPR: u8 = wire::SYM_LINK | wire::MPR_NEIGH;

#[test]
fn messages_have_these_bytes() {
    let head = |length, kind| [0, length, 0, 1, kind, 0x86, 0, length - 4, 10, 77, 0, 2];
    let links = [6, 0, 0, 8, 10, 77, 0, 1, 10, 0, 0, 8, 10, 77, 0, 3];
    let expected = [&head(36, 1)[..], &[1, 0, 0, 0], &[0, 0, 5, 3], &links].concat();
    assert_eq!(hello(1, 3, &[(SYM, 0), (MPR, 2)]), expected);
    let expected = [&head(24, 2)[..], &[255, 0, 0, 7], &[1, 2, 0, 0], &[10, 77, 0, 4]].concat();
    assert_eq!(tc(1, 7, 258, &[3]), expected);

    let header = wire::messages(&expected).unwrap()[0].header;
    let body = Body::Tc { ansn: 258, links: vec![(addr(3), 9)] };
    let with_costs = wire::packet(1, &wire::encode(header, &body, true));
    assert_eq!(
        with_costs,
        [&head(28, 226)[..], &[255, 0, 0, 7], &[0, 1, 9, 0], &expected[16..]].concat()
    );
    assert_eq!(wire::messages(&with_costs).unwrap()[0].body(), Ok(body));
    assert_eq!(lone_node().receive(1, &expected[..23]).rejections(), [Rejection::Malformed]);
}

#[test]
fn a_link_is_used_only_while_it_is_symmetric() {
    let mut node = lone_node();
    for (links, next_hop) in [
        (&[(SYM, 2)][..], None),
        (&[(wire::ASYM_LINK, 0), (SYM, 2)], Some(1)),
        (&[(wire::LOST_LINK, 0), (SYM, 2)], None),
        (&[(SYM, 0), (SYM, 2)], Some(1)),
    ] {
        node.receive(1, &hello(1, 3, links));
        node.advance(millis(10));
        assert_eq!([node.next_hop(1), node.next_hop(2)], [next_hop; 2], "{links:?}");
    }
    node.advance(millis(5900));
    assert_eq!(node.next_hop(1), Some(1));
    node.advance(millis(200));
    assert!(node.routes.is_empty());
}

#[test]
fn only_a_newer_tc_replaces_an_older_one_and_parts_add_up() {
    let mut node = lone_node();
    node.receive(1, &hello(1, 3, &[(SYM, 0), (SYM, 2)]));
    for (sequence, (ansn, links, reached)) in (0..).zip([
        (u16::MAX, [3], [true, false]),
        (u16::MAX, [4], [true, true]),
        (0, [4], [false, true]),
        (u16::MAX, [3], [false, true]),
    ]) {
        node.receive(1, &tc(2, sequence, ansn, &links));
        node.advance(millis(10));
        assert_eq!([3, 4].map(|it| node.next_hop(it).is_some()), reached, "TC {sequence}");
    }
}

#[test]
fn a_message_of_any_type_is_relayed_once_and_only_for_a_selector() {
    let mut node = lone_node();
    node.receive(1, &hello(1, 3, &[(MPR, 0)]));
    node.receive(2, &hello(2, 3, &[(SYM, 0)]));
    let mut unknown = tc(5, 3, 0, &[6]);
    unknown[4] = 4;
    for (from, packet) in
        [(1, tc(5, 1, 0, &[6])), (1, tc(5, 1, 0, &[6])), (2, tc(5, 2, 0, &[6])), (1, unknown)]
    {
        node.receive(from, &packet);
    }
    let effects = node.advance(secs(1));
    let sent = effects.messages().into_iter().flat_map(|it| wire::messages(&it.bytes).unwrap());
    let relayed = sent.map(|it| it.header).filter(|it| it.originator == addr(5));
    assert_eq!(
        Vec::from_iter(relayed.map(|it| (it.sequence, it.ttl, it.hops))),
        [(1, 254, 1), (3, 254, 1)]
    );
}

#[test]
fn willingness_decides_before_coverage() {
    let mut node = lone_node();
    node.receive(1, &hello(1, 3, &[(SYM, 0), (SYM, 8), (SYM, 9)]));
    node.receive(2, &hello(2, 6, &[(SYM, 0), (SYM, 8)]));
    node.receive(3, &hello(3, 6, &[(SYM, 0), (SYM, 9)]));
    node.receive(4, &hello(4, table::WILL_ALWAYS, &[(SYM, 0)]));
    node.receive(5, &hello(5, table::WILL_NEVER, &[(SYM, 0), (SYM, 7)]));
    node.advance(secs(1));
    let mprs = node.protocol.neighbours.iter().filter(|(_, it)| it.is_mpr);
    assert_eq!(Vec::from_iter(mprs.map(|(node, _)| node.node_index())), [2, 3, 4]);
    assert_eq!([7, 8, 9].map(|it| node.next_hop(it)), [None, Some(2), Some(3)]);
}

#[test]
fn a_few_mprs_cover_every_second_neighbour_and_routes_are_shortest() {
    const NODES: usize = 30;
    for (seed, profile) in (1..=6).zip([Profile::Paper, Profile::Field].into_iter().cycle()) {
        let (mut net, mut rng) = (network(profile, NODES, seed), Rng::new(seed));
        (0..NODES)
            .for_each(|node| net.place(node, rng.uniform(0.0, 1000.0), rng.uniform(0.0, 500.0)));
        net.link_within(250.0);
        net.run(secs(30));
        let pairs = || (0..NODES).flat_map(|a| (0..NODES).map(move |b| (a, b)));
        let mut hops = [[99; NODES]; NODES];
        pairs()
            .filter(|&(a, b)| a == b || net.is_linked(a, b))
            .for_each(|(a, b)| hops[a][b] = usize::from(a != b));
        for via in 0..NODES {
            pairs().for_each(|(a, b)| hops[a][b] = hops[a][b].min(hops[a][via] + hops[via][b]));
        }
        let is_mpr = |a, b| net.protocol(a).neighbours.get(&addr(b)).is_some_and(|it| it.is_mpr);
        for (a, b) in pairs() {
            assert_eq!(
                net.route(a, b).map_or(99, |path| path.len() - 1),
                hops[a][b],
                "seed {seed}"
            );
            assert!(hops[a][b] != 2 || (0..NODES).any(|via| is_mpr(a, via) && hops[via][b] == 1));
        }
        let mprs = pairs().filter(|&(a, b)| is_mpr(a, b)).count();
        assert!(2 * mprs < pairs().filter(|&(a, b)| hops[a][b] == 1).count());
    }
}

#[test]
fn a_restarted_node_is_believed_at_once_whatever_its_numbers() {
    for seed in 1..=10 {
        let mut net = network(Profile::Field, 7, seed);
        net.line(0..6);
        net.run(secs(20));
        net.restart(4);
        net.link(4, 6);
        net.run(secs(3));
        assert!(net.is_converged(), "seed {seed}");
    }
}
