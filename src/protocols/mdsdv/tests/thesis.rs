//! The worked examples of the thesis's chapter 5, by their table and figure numbers.

use super::*;
use crate::protocols::mdsdv::table::{Routes, Tick};
use crate::protocols::mdsdv::wire::Layout;
use crate::routing::harness::{TestNode, addr};
use crate::routing::{DropReason, Packet};

/// Destination, first hop, second hop, hops, last relay, sequence number. A direct route's second
/// hop is its destination, where the thesis has none.
type Row = (usize, usize, usize, u8, usize, u16);

fn route((_, first, second, hops, relay, sequence): Row) -> Route {
    let direct = Route::direct(addr(relay), addr(first), sequence, Tick::at(Time::ZERO));
    Route { second_hop: addr(second), hops, onward_cost: hops - 1, ..direct }
}

fn node_with(index: usize, rows: &[Row]) -> TestNode<Paper> {
    let config = Config::new(Profile::Paper);
    let mut lone = TestNode::new(index, true, |setup| Box::new(Paper::new(&config, setup)));
    lone.event(Event::Start);
    for &(_, neighbour, ..) in rows {
        lone.receive(neighbour, &Head::Hello { sequence: 0 }.encode());
    }
    let table = &mut lone.protocol.node.table;
    table.retain(|_, _| false);
    for &row in rows {
        table.place(addr(row.0), addr(row.1), || true).unwrap().routes.push(route(row));
    }
    lone
}

fn table(lone: &TestNode<Paper>) -> Vec<Row> {
    let mut rows = Vec::new();
    for (destination, known) in lone.protocol.node.table.iter() {
        for route in known.routes.each() {
            let [to, first, second, relay] =
                [destination, route.next_hop, route.second_hop, route.last_relay]
                    .map(Addr::node_index);
            rows.push((to, first, second, route.hops, relay, route.sequence));
        }
    }
    rows.sort_unstable();
    rows
}

fn update(from: usize, sequence: u16, rows: &[Row]) -> Vec<u8> {
    let entries: Vec<_> = rows.iter().map(|&row| route(row).entry(addr(row.0))).collect();
    let mut bytes = Head::Update { sequence }.encode();
    Layout::Periodic.append(&mut bytes, addr(from), &entries);
    bytes
}

/// The node's first periodic message, which is to carry `sequence`.
fn first_message(lone: &mut TestNode<Paper>, sequence: u16) -> Vec<u8> {
    lone.protocol.exchange.sequence = sequence - 2;
    lone.advance(secs(2)).messages()[0].bytes.to_vec()
}

fn without(rows: &[Row], unwanted: impl Fn(&Row) -> bool) -> Vec<Row> {
    rows.iter().copied().filter(|row| !unwanted(row)).collect()
}

#[test]
fn tables_5_11_to_5_16_hellos_and_first_updates() {
    let mut nodes: Vec<_> = (0..5).map(|index| node_with(index, &[])).collect();
    let hello = first_message(&mut nodes[1], 4);
    assert_eq!(hello, Head::Hello { sequence: 4 }.encode());
    for (relay, far_end) in [(2, 0), (3, 4)] {
        nodes[relay].receive(1, &hello);
        assert_eq!(table(&nodes[relay]), [(1, 1, 1, 1, relay, 4)]);
        let update = first_message(&mut nodes[relay], 4);
        nodes[1].receive(relay, &update);
        nodes[far_end].receive(relay, &update);
        let expected = [(1, relay, 1, 2, relay, 4), (relay, relay, relay, 1, far_end, 4)];
        assert_eq!(table(&nodes[far_end]), expected);
    }
    assert_eq!(table(&nodes[1]), [(2, 2, 2, 1, 1, 4), (3, 3, 3, 1, 1, 4)]);
}

#[test]
fn tables_5_17_to_5_20_the_best_routes_become_standbys() {
    let best = [(0, 1, 2, 3, 2, 22), (1, 1, 1, 1, 4, 26), (2, 1, 2, 2, 1, 24), (3, 3, 3, 1, 4, 24)];
    let others = [(1, 3, 1, 2, 3, 24), (3, 1, 3, 2, 1, 24)];
    let dump = first_message(&mut node_with(4, &[&best[..], &others].concat()), 46);
    assert_eq!(dump, update(4, 46, &best));

    let old = [(1, 2, 1, 2, 2, 26), (2, 2, 2, 1, 0, 26), (3, 2, 1, 3, 1, 24), (4, 2, 1, 3, 1, 44)];
    let new = [(1, 4, 1, 2, 4, 26), (2, 4, 1, 3, 1, 24), (3, 4, 3, 2, 4, 24), (4, 4, 4, 1, 0, 46)];
    let mut node = node_with(0, &old);
    node.receive(4, &dump);
    let both: Vec<_> = old.into_iter().zip(new).flat_map(<[Row; 2]>::from).collect();
    assert_eq!(table(&node), both);
}

#[test]
fn tables_5_21_to_5_23_a_broken_link() {
    let rows = [
        (0, 4, 0, 2, 4, 26),
        (1, 1, 1, 1, 2, 30),
        (1, 4, 1, 2, 4, 26),
        (3, 1, 3, 2, 1, 28),
        (3, 4, 3, 2, 4, 24),
        (4, 1, 4, 2, 1, 48),
        (4, 4, 4, 1, 2, 48),
    ];
    let mut node = node_with(2, &rows);
    let effects = node.event(Event::Link(addr(4), LinkEvent::Lost));
    assert_eq!(table(&node), [rows[1], rows[3], rows[5]]);
    assert_eq!(effects.kinds(), ["error"]);
    assert_eq!(effects.messages()[0].bytes, Head::Error { sequence: 2, lost: addr(4) }.encode());
    assert_eq!(node.next_hop(4), Some(1));
}

#[test]
fn figures_5_13_and_5_14_an_error_removes_only_routes_that_end_with_the_link() {
    let of_node_1 = [
        (0, 3, 0, 2, 3, 26),
        (2, 2, 2, 1, 1, 26),
        (2, 3, 4, 3, 4, 24),
        (2, 5, 7, 3, 7, 24),
        (3, 2, 4, 3, 4, 26),
        (3, 3, 3, 1, 1, 28),
        (4, 2, 4, 2, 2, 30),
        (4, 3, 4, 2, 3, 30),
        (7, 2, 7, 2, 2, 30),
        (7, 5, 7, 2, 5, 30),
    ];
    let mut finder = node_with(1, &of_node_1);
    finder.protocol.exchange.sequence = 34;
    let effects = finder.event(Event::Link(addr(2), LinkEvent::Lost));
    assert_eq!(table(&finder), without(&of_node_1, |row| row.1 == 2));

    let of_node_3 = [
        (1, 0, 6, 3, 6, 32),
        (1, 1, 1, 1, 3, 36),
        (1, 4, 2, 3, 2, 32),
        (2, 1, 2, 2, 1, 26),
        (2, 4, 2, 2, 4, 26),
        // It crosses the broken link too, but stays: that takes a failure packet.
        (4, 1, 2, 3, 2, 30),
        (4, 4, 4, 1, 3, 32),
    ];
    let mut neighbour = node_with(3, &of_node_3);
    neighbour.receive(1, &effects.messages()[0].bytes);
    let mut left = without(&of_node_3, |row| [of_node_3[2], of_node_3[3]].contains(row));
    assert_eq!(table(&neighbour), left);

    let failure =
        Failure { source: addr(3), destination: addr(4), first_hop: addr(1), hops_left: 1 };
    neighbour.receive_unicast(1, &Head::Failure(failure).encode());
    left.retain(|row| *row != of_node_3[5]);
    assert_eq!(table(&neighbour), left);
}

#[test]
fn tables_5_24_to_5_29_a_held_packet_leaves_with_the_update() {
    let mut source = node_with(0, &[(1, 2, 1, 2, 2, 4), (2, 2, 2, 1, 0, 4)]);
    let packet = Packet::new(addr(0), addr(4), 5, 100, bytes::Bytes::new());
    assert!(source.event(Event::Packet(packet)).is_empty());

    let of_node_2 =
        [(0, 0, 0, 1, 2, 6), (1, 1, 1, 1, 2, 6), (3, 1, 3, 2, 1, 4), (4, 1, 3, 3, 3, 4)];
    let mut effects = source.receive(2, &update(2, 6, &of_node_2));
    let learnt = [(1, 2, 1, 2, 2, 6), (2, 2, 2, 1, 0, 6), (3, 2, 1, 3, 1, 4), (4, 2, 1, 4, 3, 4)];
    assert_eq!(table(&source), learnt);

    let mut holder = 0;
    for (relay, row) in [(2, of_node_2[3]), (1, (4, 3, 4, 2, 3, 6)), (3, (4, 4, 4, 1, 3, 6))] {
        let (next_hop, packet) = effects.forwards()[0];
        assert_eq!(next_hop, Some(relay));
        assert_eq!(DataHeader::decode(&packet.header).unwrap().second_hop, addr(row.1));
        let packet = Packet { previous_hop: Some(addr(holder)), ..packet.clone() };
        (holder, effects) = (relay, node_with(relay, &[row]).event(Event::Packet(packet)));
    }
    assert_eq!(effects.forwards()[0].0, Some(4));
}

#[test]
fn tables_5_30_to_5_32_newer_routes_overwrite_similar_ones() {
    let old = [(1, 2, 1, 2, 2, 16), (2, 2, 2, 1, 0, 18), (3, 2, 1, 3, 1, 14), (4, 2, 1, 4, 3, 28)];
    let sent = [(0, 0, 0, 1, 2, 18), (1, 1, 1, 1, 2, 18), (3, 1, 3, 2, 1, 16), (4, 1, 4, 2, 1, 32)];
    let new = [(1, 2, 1, 2, 2, 18), (2, 2, 2, 1, 0, 20), (3, 2, 1, 3, 1, 16), (4, 2, 1, 3, 1, 32)];
    let mut node = node_with(0, &old);
    node.receive(2, &update(2, 20, &sent));
    assert_eq!(table(&node), new);
}

#[test]
fn only_five_packets_wait_for_a_destination() {
    let mut source = node_with(0, &[]);
    let mut send = |id| {
        let packet = Packet::new(addr(0), addr(4), id, 100, bytes::Bytes::new());
        source.event(Event::Packet(packet)).drops()
    };
    assert!((0..5).all(|id| send(id).is_empty()));
    assert_eq!(send(5), [DropReason::BufferFull]);
}

#[test]
fn figures_5_1_to_5_3_a_relay_reroutes_and_tells_the_source() {
    const NAMES: &str = "SABCDEFGHIJKLMNOP";
    let nodes = |path: &str| -> Vec<_> { path.chars().map(|c| NAMES.find(c).unwrap()).collect() };
    let mut net = paper(NAMES.len(), DataPath::Direct, 1);
    for path in ["SAEHLND", "SBFIOD", "SCGKMPD", "LIM", "HIJK"] {
        net.line(nodes(path));
    }
    net.run(secs(200));
    let [source, destination, relay, lost] = nodes("SDIO")[..] else { unreachable!() };
    // A new sequence number may come first by a longer way, and the figure shows a quiet moment.
    net.run_until(secs(100), |net| net.route(source, destination) == Some(nodes("SBFIOD")));
    assert_eq!(net.trace(source, destination, secs(1)), Some(nodes("SBFIOD")));

    net.cut(relay, lost);
    let path = net.trace(source, destination, secs(1)).unwrap();
    assert!([nodes("SBFILND"), nodes("SBFIMPD")].contains(&path), "{path:?}");
    net.run(millis(100));
    assert!(net.log.count("failure") > 0);
    assert!(nodes("AC").contains(&net.next_hop(source, destination).unwrap()));
}

/// Section 5.4.2, function 17 of the listing, and the rule that gives about table B.6's counts.
#[test]
fn which_packets_a_relay_reports_and_through_whom() {
    // Three packets from 0 to 4 ask relay 2 for a way through 3, which it lacks.
    let sent_to = |config: &Config, has_other_route: bool| {
        let rows = [(0, 1, 0, 2, 1, 4), (4, 5, 4, 2, 5, 4)];
        let mut relay = node_with(2, &rows[..=usize::from(has_other_route)]);
        let table = std::mem::take(&mut relay.protocol.node.table);
        let mut relay = TestNode::new(2, true, |setup| Box::new(Paper::new(config, setup)));
        relay.protocol.node.table = table;
        let header = DataHeader { first_hop: addr(1), second_hop: addr(3) }.encode();
        let mut receivers = Vec::new();
        for id in 0..3 {
            let packet = Packet::new(addr(0), addr(4), id, 100, bytes::Bytes::new());
            let packet = Packet { previous_hop: Some(addr(1)), header: header.clone(), ..packet };
            let effects = relay.event(Event::Packet(packet));
            receivers.extend(effects.messages().iter().map(|it| it.to.unwrap().node_index()));
        }
        receivers
    };
    let text = Config::new(Profile::Paper);
    assert_eq!(sent_to(&text, true), [1, 1, 1]);
    assert_eq!(sent_to(&Config { relay_failures: false, ..text.clone() }, true), [0, 0, 0]);
    assert_eq!(sent_to(&Config { failure_interval: secs(1), ..text.clone() }, true), [1]);
    let sparing = Config { report_reroutes: false, ..text };
    assert_eq!((sent_to(&sparing, true), sent_to(&sparing, false)), (vec![], vec![1, 1, 1]));
}
