use super::*;
use crate::protocols::aodv::extensions::Zone;
use crate::routing::harness::packet;
use crate::routing::{Fix, Position, millis, secs};

/// Node 0, at `x` metres east.
fn lone_at(x: f64) -> TestNode<Aodv> {
    let configs = tactical_defaults(Profile::Paper);
    let mut node = TestNode::new(0, true, |setup| Box::new(Aodv::tactical(&configs, setup)));
    node.event(Event::Start);
    node.event(Event::Position(Some(Fix::moving(Position::from_metres(x, 0.0), 0.0, 0.0))));
    node
}

/// Whether a destination prefers the second of two routes, each given as (load, hops).
fn prefers_second(first: (u8, u8), second: (u8, u8)) -> bool {
    let mut node = lone_at(0.0);
    let [_, replies] = [(1, first), (2, second)].map(|(from, (load, hops))| {
        let extensions = Extensions { load, ..Extensions::default() };
        sent(&flood(&mut node, from, &Request { hops, extensions, ..request(9, 0, 1) }))
    });
    let preferred = node.next_hop(9) == Some(2);
    assert_eq!(matches!(replies[..], [(Some(2), Control::Reply(_))]), preferred);
    preferred
}

#[test]
fn case_1_the_lower_load_wins() {
    assert!(prefers_second((2, 3), (1, 3)));
    assert!(!prefers_second((1, 3), (2, 3)));
    assert!(!prefers_second((1, 3), (2, 2)));
}

#[test]
fn case_2_at_equal_load_fewer_hops_win() {
    assert!(prefers_second((1, 3), (1, 2)));
    assert!(!prefers_second((1, 3), (1, 3)));
}

#[test]
fn case_3_a_longer_route_wins_only_with_a_lower_load() {
    assert!(prefers_second((1, 2), (0, 5)));
    assert!(!prefers_second((1, 2), (1, 5)));
}

#[test]
fn a_busy_node_counts_itself_and_a_full_one_refuses() {
    let mut node = lone_at(0.0);
    let mut load_with = |more_packets, number| {
        (0..more_packets).for_each(|id| drop(node.event(Event::Packet(packet(0, 50, id)))));
        match &sent(&flood(&mut node, 1, &request(1, 9, number)))[..] {
            [(None, Control::Request(relayed))] => Some(relayed.extensions.load),
            _ => None,
        }
    };
    let loads = [load_with(4, 1), load_with(1, 2), load_with(50, 3), load_with(1, 4)];
    assert_eq!(loads, [Some(0), Some(1), Some(1), None]);
}

#[test]
fn data_goes_round_a_busy_relay() {
    let places = [(0.0, 0.0), (200.0, 0.0), (400.0, 0.0), (100.0, 200.0), (300.0, 200.0)];
    let mut net = tactical_network(Profile::Paper, &places);
    net.cut(1, 3);
    net.cut(1, 4);
    net.flow(1, 99, 10, millis(1));
    net.flow(0, 2, 1, millis(100));
    assert_eq!(net.route(0, 2), Some(vec![0, 3, 4, 2]));
}

#[test]
fn only_the_destination_replies() {
    let mut node = lone_at(0.0);
    node.receive_unicast(2, &reply(9, 7, 0, 1).encode());
    assert_eq!(flood(&mut node, 1, &request(1, 9, 1)).kinds(), ["rreq"]);
}

#[test]
fn a_request_is_relayed_only_within_its_zone() {
    let at = |x| Extensions { position: Some(Position::from_metres(x, 0.0)), ..Default::default() };
    let mut node = lone_at(100.5);
    node.receive_unicast(2, &Reply { extensions: at(400.0), ..reply(9, 7, 0, 1) }.encode());
    node.advance(secs(2));
    let mut number = 0;
    let mut relayed = |destination, source_x, radius_m, age_ms| {
        number += 1;
        let extensions = Extensions { zone: Some(Zone { radius_m, age_ms }), ..at(source_x) };
        let request = Request { extensions, ..request(1, destination, number) };
        match &sent(&flood(&mut node, 1, &request))[..] {
            [(None, Control::Request(relayed))] => relayed.extensions.zone,
            _ => None,
        }
    };
    let narrowed = Some(Zone { radius_m: 300 + 8 * 2, age_ms: 2000 });
    assert_eq!(relayed(9, 0.0, 300, 2000), narrowed);
    assert_eq!(relayed(9, 0.0, 299, 2000), None);
    // This node's position of the destination is the newer, so it measures from the source again.
    assert_eq!(relayed(9, 0.0, 10, 9000), narrowed);
    assert_eq!(relayed(9, 200.0, 900, 9000), None);
    assert_eq!(relayed(8, 0.0, 10, 0), Some(Zone { radius_m: 10, age_ms: 0 }), "8 is unknown");
}

/// Who relays when node 2, in the middle of a line, seeks node 5 again.
fn relays_of_a_second_search(prepare: impl Fn(&mut Network<Aodv>)) -> Vec<usize> {
    let places = [0.0, 200.0, 400.0, 600.0, 800.0, 1000.0].map(|x| (x, 0.0));
    let mut net = tactical_network(Profile::Field, &places);
    assert!(net.trace(5, 0, secs(1)).is_some());
    net.run(secs(8));
    prepare(&mut net);
    net.log.clear();
    assert_eq!(net.trace(2, 5, secs(1)), Some(vec![2, 3, 4, 5]));
    net.run(millis(100));
    let mut relays = senders(&net, "rreq");
    relays.sort_unstable();
    relays
}

#[test]
fn a_search_heads_for_the_destination_and_floods_without_a_fix() {
    assert_eq!(relays_of_a_second_search(|_| {}), [2, 3, 4]);
    assert_eq!(relays_of_a_second_search(|net| net.set_fix(2, None)), [0, 1, 2, 3, 4]);
    assert_eq!(relays_of_a_second_search(|net| net.set_fix(1, None)), [1, 2, 3, 4]);
}

#[test]
fn the_source_floods_when_a_localised_search_fails() {
    let relays = relays_of_a_second_search(|net| net.place(3, -500.0, 0.0));
    assert_eq!(relays, [0, 1, 2, 2, 3, 4]);
}
