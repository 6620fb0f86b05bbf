use super::wire::{Metric, Preamble, Request};
use super::*;
use crate::routing::harness::{DataPath, Effects, Link, Network, TestNode, addr, packet};
use crate::routing::{Profile, millis, secs};

fn network(profile: Profile, path: DataPath, count: usize) -> Network<Dsdv> {
    let config = Config::new(profile);
    let mut net = Network::new(count, path, 1, move |setup| Box::new(Dsdv::new(&config, setup)));
    net.forbid_loops = true;
    net
}

/// Node 0, just after its first full dump. Without hellos, it takes any sender for a neighbour.
fn lone(profile: Profile) -> TestNode<Dsdv> {
    let config = Config { beacons: false, ..Config::new(profile) };
    let mut node = TestNode::new(0, true, |setup| Box::new(Dsdv::new(&config, setup)));
    node.event(Event::Start);
    node.now = node.protocol.deadline().unwrap();
    assert_eq!(node.event(Event::Deadline).kinds(), ["full_dump"]);
    node
}

fn route(to: usize, sequence: u32, hops: u8) -> Entry {
    Entry::Route(addr(to), Metric { sequence, cost: hops.into(), hops })
}

fn retraction(to: usize, sequence: u32) -> Entry {
    Entry::Route(addr(to), Metric::origin(sequence).broken())
}

fn hear(node: &mut TestNode<Dsdv>, from: usize, entries: &[Entry]) -> Effects {
    node.receive(from, &wire::encode(Preamble::default(), entries, usize::MAX)[0])
}

fn said(effects: &Effects) -> Vec<Entry> {
    effects.messages().iter().flat_map(|sent| wire::decode(&sent.bytes).unwrap().1).collect()
}

#[test]
fn the_format_is_pinned() {
    let request = |sequence, directed| {
        Entry::Request(addr(2), Request { sequence, id: 0xabcd, hops_left: 64, directed })
    };
    let entries = [
        route(0, 0x0102_0304, 3),
        retraction(1, 7),
        request(Some(8), false),
        request(None, false),
        request(Some(8), true),
    ];
    let bytes = [
        [0xd5, 2, 3, 0].as_slice(),
        &[10, 77, 0, 1, 1, 2, 3, 4, 0, 3, 3, 0],
        &[10, 77, 0, 2, 0, 0, 0, 7, 255, 255, 0, 0],
        &[10, 77, 0, 3, 0, 0, 0, 8, 0xab, 0xcd, 64, 1],
        &[10, 77, 0, 3, 0, 0, 0, 0, 0xab, 0xcd, 64, 2],
        &[10, 77, 0, 3, 0, 0, 0, 8, 0xab, 0xcd, 64, 3],
    ]
    .concat();
    assert_eq!(wire::encode(Preamble::default(), &entries, 480), std::slice::from_ref(&bytes));
    assert!(wire::decode(&bytes).unwrap().1.eq(entries));
    assert_eq!(wire::decode(&bytes[..20]).err(), Some(Rejection::Malformed));

    let hello = [0xd5, 2, 3, 3, 0x12, 0x34, 7, 8, 1, 1, 0, 2, 0];
    let (preamble, _) = wire::decode(&hello).unwrap();
    assert!(preamble.newcomer && preamble.hello.is_some());
    assert_eq!(wire::encode(preamble, &[], 480), [hello]);
}

#[test]
fn unknown_entries_and_impossible_addresses_are_skipped() {
    let unknown = [10, 77, 0, 1, 0, 0, 0, 2, 0, 1, 1, 9];
    let multicast = [224, 0, 0, 1, 0, 0, 0, 2, 0, 1, 1, 0];
    let bytes = [[0xd5, 2, 3, 0x80].as_slice(), &unknown, &multicast].concat();
    assert_eq!(wire::decode(&bytes).unwrap().1.count(), 0);
}

#[test]
fn paper_takes_the_newest_and_then_the_shortest() {
    let mut node = lone(Profile::Paper);
    for (from, entry, next_hop) in [
        (1, route(9, 10, 3), Some(1)),
        (2, route(9, 10, 3), Some(1)),
        (2, route(9, 10, 2), Some(2)),
        (3, route(9, 8, 1), Some(2)),
        (3, route(9, 12, 7), Some(3)),
        (1, retraction(9, 13), None),
        (2, route(9, 12, 1), None),
        (2, route(9, 14, 1), Some(2)),
    ] {
        hear(&mut node, from, &[entry]);
        assert_eq!(node.next_hop(9), next_hop, "after {entry:?}");
    }
}

#[test]
fn paper_advertises_a_route_after_two_settling_times() {
    let mut node = lone(Profile::Paper);
    hear(&mut node, 1, &[route(1, 2, 0)]);
    assert!(!said(&node.advance(millis(11_990))).contains(&route(1, 2, 1)));
    assert!(said(&node.advance(millis(1020))).contains(&route(1, 2, 1)));

    hear(&mut node, 2, &[route(1, 4, 1)]);
    node.advance(secs(2));
    hear(&mut node, 1, &[route(1, 4, 0)]);
    hear(&mut node, 1, &[route(1, 6, 0)]);
    let average = node.protocol.table.get(addr(1)).unwrap().settling.average;
    assert_eq!(average.as_secs_f64(), 6.0 * 0.875 * 0.875 + 2.0 * 0.125);
}

#[test]
fn paper_ignores_failed_frames_and_loses_a_neighbour_after_three_periods() {
    let mut node = lone(Profile::Paper);
    hear(&mut node, 1, &[route(1, 2, 0), route(9, 6, 1)]);
    let frame = Frame::Packet(packet(0, 9, 1));
    let failure = node.event(Event::SendFailed { next_hop: addr(1), frame });
    assert_eq!(failure.drops(), [DropReason::LinkBroken]);
    node.advance(millis(44_999));
    assert_eq!(node.next_hop(9), Some(1));
    assert!(
        said(&node.advance(millis(1001)))
            .contains(&Entry::Route(addr(9), Metric { sequence: 7, cost: u16::MAX, hops: 2 }))
    );
    assert_eq!(node.next_hop(9), None);
}

#[test]
fn paper_answers_bad_news_that_it_knows_to_be_wrong() {
    let mut node = lone(Profile::Paper);
    hear(&mut node, 1, &[route(9, 6, 1), retraction(0, 3)]);
    assert_eq!(said(&node.advance(millis(1))), [route(0, 4, 0)]);
    hear(&mut node, 2, &[retraction(9, 5)]);
    assert_eq!(node.advance(millis(998)).kinds(), [""; 0]);
    assert_eq!(said(&node.advance(millis(1))), [route(9, 6, 2)]);
}

#[test]
fn paper_turns_a_large_update_into_a_full_dump() {
    let mut node = lone(Profile::Paper);
    hear(&mut node, 1, &[5, 6, 7, 8].map(|to| route(to, 6, 1)));
    hear(&mut node, 2, &[5, 6, 7, 8].map(|to| retraction(to, 5)));
    let effects = node.advance(secs(2));
    assert_eq!((effects.kinds(), said(&effects)[0]), (vec!["full_dump"], route(0, 4, 0)));
}

#[test]
fn paper_holds_the_last_five_packets() {
    let mut node = lone(Profile::Paper);
    for id in 0..7 {
        node.event(Event::Packet(packet(0, 9, id)));
    }
    node.advance(secs(100));
    let effects = hear(&mut node, 1, &[route(9, 2, 1)]);
    assert!(effects.forwards().iter().map(|(_, packet)| packet.id()).eq(2..7));
}

#[test]
fn paper_converges_on_every_data_path() {
    for path in [DataPath::Direct, DataPath::Tunnel, DataPath::Kernel] {
        let mut net = network(Profile::Paper, path, 5);
        net.line(0..5);
        net.run(secs(60));
        assert_eq!(net.trace(0, 4, secs(1)), Some(vec![0, 1, 2, 3, 4]));
    }
}

#[test]
fn field_leaves_a_working_next_hop_only_for_a_cheaper_one() {
    let mut node = lone(Profile::Field);
    for (from, entry, next_hop) in [
        (1, route(9, 10, 2), 1),
        (2, retraction(9, 11), 1),
        (2, route(9, 12, 3), 1),
        // The next hop's own route has grown longer than the one passed over.
        (1, route(9, 12, 4), 2),
        (3, route(9, 14, 5), 2),
        (2, retraction(9, 13), 3),
    ] {
        hear(&mut node, from, &[entry]);
        assert_eq!(node.next_hop(9), Some(next_hop), "after {entry:?}");
    }
}

#[test]
fn field_converges_on_a_grid_within_a_second() {
    let mut net = network(Profile::Field, DataPath::Kernel, 49);
    for start in 0..7 {
        net.line(7 * start..7 * start + 7);
        net.line((start..49).step_by(7));
    }
    net.run(secs(1));
    assert!(net.is_converged());
    net.run(secs(40));
    assert_eq!(net.route(0, 48).unwrap().len(), 13);
    net.log.clear();
    net.run(secs(60));
    assert_eq!(net.log.route_changes, []);
}

#[test]
fn field_mends_a_route_by_request_without_losing_a_packet_in_the_tunnel() {
    let mut net = network(Profile::Field, DataPath::Tunnel, 7);
    net.line([0, 1, 2, 3, 4, 5, 6, 0]);
    net.run(secs(30));
    assert_eq!(net.route(0, 3), Some(vec![0, 1, 2, 3]));
    net.cut(2, 3);
    let ids = net.flow(0, 3, 10, millis(50));
    assert_eq!(net.log.delivered(&ids), 10);
    assert_eq!(net.route(0, 3), Some(vec![0, 6, 5, 4, 3]));
}

#[test]
fn field_mends_a_route_in_a_crowd_with_a_few_messages() {
    let mut net = network(Profile::Field, DataPath::Tunnel, 30);
    (0..30).for_each(|a| (0..a).for_each(|b| net.link(a, b)));
    net.run(secs(30));
    net.cut(0, 1);
    net.log.clear();
    assert_eq!(net.trace(0, 1, millis(500)).map(|path| path.len()), Some(3));
    net.run(secs(1));
    assert!(net.log.count("update") <= 10, "{}", net.log.count("update"));
}

#[test]
fn field_recovers_its_sequence_number_and_survives_the_wrap() {
    let mut net = network(Profile::Field, DataPath::Kernel, 3);
    net.line(0..3);
    for sequence in [1 << 30, 1 << 31, 3 << 30, u32::MAX - 3] {
        net.node_mut(2).protocol.sequence = sequence;
        net.run(secs(5));
        net.restart(2);
        net.run(secs(1));
        assert_eq!(net.trace(0, 2, secs(1)), Some(vec![0, 1, 2]), "from {sequence}");
    }
    net.run(secs(60));
    assert!(net.is_converged() && net.protocol(2).sequence < 100);
}

#[test]
fn field_takes_its_leave() {
    let mut net = network(Profile::Field, DataPath::Kernel, 3);
    net.line(0..3);
    net.run(secs(5));
    net.stop(2);
    net.run(millis(5));
    assert_eq!(net.next_hop(1, 2), None);
    net.run(secs(2));
    assert_eq!(net.next_hop(0, 2), None);
    net.run(secs(220));
    assert_eq!(net.protocol(0).table.len(), 1);
}

/// Node 2 restarts unheard by node 1, and learns from node 0 a route that leads through itself.
#[test]
fn a_loop_after_a_restart_ends_with_the_next_message() {
    let mut net = network(Profile::Field, DataPath::Kernel, 4);
    net.forbid_loops = false;
    net.line(0..4);
    net.run(secs(5));
    net.cut(2, 3);
    net.set_link(2, 1, None);
    net.link(0, 2);
    net.restart(2);
    assert!(net.run_until(secs(1), |net| !net.log.loops.is_empty()));
    net.set_link(2, 1, Some(Link::CLEAN));
    assert!(net.run_until(secs(2), |net| net.next_hop(1, 3).is_none()));
}

#[test]
fn one_neighbour_fills_only_its_share_of_the_table() {
    let mut node = lone(Profile::Field);
    let invented: Vec<_> = (100..10_000).map(|to| route(to, 2, 1)).collect();
    assert_eq!(hear(&mut node, 1, &invented).rejections(), [Rejection::TableFull]);
    hear(&mut node, 2, &[route(2, 2, 0), route(3, 2, 1)]);
    assert_eq!((node.next_hop(3), node.routes.len()), (Some(2), table::SHARE + 3));
}
