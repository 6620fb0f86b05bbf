use super::super::wire::Head;
use super::wire::{DUMP, Error, HELLO, Header, NEW_LINK, Search};
use super::*;
use crate::protocols::mdsdv::table::Routes;
use crate::routing::harness::{DataPath, Effects, Network, TestNode, addr};
use crate::routing::{Event, Profile, millis, secs};

/// Destination, first hop, second hop, hops, and the node before the destination. The thesis's
/// link ids stand for the last, and its empty second hop is the destination.
type Row = (usize, usize, usize, u8, usize);

/// Table 4.6. Its link ids are arbitrary, and are read here from figure 4.3's paths.
#[rustfmt::skip]
const FULL_DUMPS: [(usize, &[Row]); 3] = [
    (1, &[
        (2, 2, 2, 1, 1), (2, 3, 2, 2, 3), (3, 3, 3, 1, 1), (3, 2, 3, 2, 2), (3, 6, 7, 3, 7),
        (4, 2, 4, 2, 2), (4, 3, 4, 2, 3), (5, 5, 5, 1, 1), (5, 6, 5, 2, 6), (6, 6, 6, 1, 1),
        (6, 5, 6, 2, 5), (6, 3, 7, 3, 7), (7, 3, 7, 2, 3), (7, 6, 7, 2, 6), (8, 8, 8, 1, 1),
    ]),
    (2, &[
        (1, 1, 1, 1, 2), (1, 3, 1, 2, 3), (3, 3, 3, 1, 2), (3, 1, 3, 2, 1), (3, 4, 3, 2, 4),
        (4, 4, 4, 1, 2), (4, 3, 4, 2, 3), (5, 1, 5, 2, 1), (6, 1, 6, 2, 1), (6, 3, 7, 3, 7),
        (7, 3, 7, 2, 3), (7, 1, 6, 3, 6), (8, 8, 8, 1, 2),
    ]),
    (5, &[
        (1, 1, 1, 1, 5), (1, 6, 1, 2, 6), (1, 8, 1, 2, 8), (2, 1, 2, 2, 1), (3, 1, 3, 2, 1),
        (3, 6, 7, 3, 7), (4, 1, 2, 3, 2), (6, 6, 6, 1, 5), (6, 1, 6, 2, 1), (7, 6, 7, 2, 6),
        (7, 1, 3, 3, 3), (8, 8, 8, 1, 5),
    ]),
];
/// Figure 4.3.
#[rustfmt::skip]
const LINKS: [(usize, usize); 13] = [
    (1, 2), (1, 3), (1, 5), (1, 6), (2, 3), (2, 4), (3, 4), (3, 7), (5, 6), (6, 7),
    (8, 1), (8, 2), (8, 5),
];

fn entry(&(destination, next_hop, second_hop, hops, last_relay): &Row) -> Entry {
    let [destination, next_hop, second_hop, last_relay] =
        [destination, next_hop, second_hop, last_relay].map(addr);
    Entry {
        destination,
        next_hop,
        second_hop,
        last_relay,
        sequence: 0,
        hops,
        cost: hops,
        least_cost: hops,
    }
}

fn published(setup: &Setup) -> Box<Mdsdv<Published>> {
    Box::new(Mdsdv::new(&Config::new(Profile::Paper).shared(), setup))
}

fn hardened(count: usize) -> Network<Mdsdv<Hardened>> {
    let config = Config::new(Profile::Field).shared();
    let mut net =
        Network::new(count, DataPath::Kernel, 1, move |setup| Box::new(Mdsdv::new(&config, setup)));
    net.forbid_loops = true;
    net
}

fn rows(protocol: &Mdsdv<Published>) -> Vec<Row> {
    let mut rows = Vec::new();
    for (address, known) in protocol.node.table.iter() {
        for route in known.routes.each() {
            let [to, first, second, last] =
                [address, route.next_hop, route.second_hop, route.last_relay].map(Addr::node_index);
            rows.push((to, first, second, route.hops, last));
        }
    }
    rows.sort_unstable();
    rows
}

fn read(sender: usize, bytes: &[u8]) -> (Header, Vec<Entry>) {
    let (head, rest) = Head::decode(WireId::Mdsdv0, bytes).unwrap();
    let (header, entries) = Header::decode(addr(sender), head, rest).unwrap();
    let mut list = Vec::new();
    entries.for_each(|entry| list.push(entry));
    (header, list)
}

/// Node 8 after the three full dumps, and what it sent for each.
fn newcomer() -> (TestNode<Mdsdv<Published>>, Vec<Effects>) {
    let mut node = TestNode::new(8, true, published);
    node.event(Event::Start);
    assert_eq!(node.advance(secs(2)).kinds(), ["hello"]);
    let answers = FULL_DUMPS.iter().map(|&(from, rows)| {
        let entries: Vec<_> = rows.iter().map(entry).collect();
        let header = Header { flags: DUMP | NEW_LINK, ..Header::default() };
        node.receive_unicast(from, &header.encode(addr(from), &entries))
    });
    let answers = answers.collect();
    (node, answers)
}

#[test]
fn table_4_7_the_newcomers_routes() {
    #[rustfmt::skip]
    let mut expected = vec![
        (1, 1, 1, 1, 8), (1, 2, 1, 2, 2), (1, 5, 1, 2, 5), (2, 2, 2, 1, 8), (2, 1, 2, 2, 1),
        (3, 1, 3, 2, 1), (3, 2, 3, 2, 2), (3, 5, 6, 4, 7), (4, 2, 4, 2, 2), (4, 1, 3, 3, 3),
        (5, 5, 5, 1, 8), (5, 1, 5, 2, 1), (6, 5, 6, 2, 5), (6, 1, 6, 2, 1), (7, 2, 3, 3, 3),
        (7, 5, 6, 3, 6),
    ];
    // The table omits 8-2-3-7-6, although it is disjoint, and no different from its 8-5-6-7-3.
    expected.push((6, 2, 3, 4, 7));
    expected.sort_unstable();
    assert_eq!(rows(&newcomer().0.protocol), expected);
}

#[test]
fn table_4_17_three_disjoint_paths() {
    let mut rows = rows(&newcomer().0.protocol);
    rows.retain(|row| row.0 == 3);
    assert_eq!(rows, [(3, 1, 3, 2, 1), (3, 2, 3, 2, 2), (3, 5, 6, 4, 7)]);
}

#[test]
fn tables_4_9_and_4_10_one_update_for_each_link() {
    let mut node_5 = TestNode::new(5, true, published);
    let mut relayed = Vec::new();
    for effects in newcomer().1 {
        assert_eq!(effects.kinds(), ["update"]);
        for message in node_5.receive(8, &effects.messages()[0].bytes).messages() {
            relayed.extend(read(5, &message.bytes).1);
        }
    }
    let to_newcomer = Entry { sequence: 2, ..entry(&(8, 8, 8, 1, 5)) };
    assert_eq!(relayed, [entry(&(1, 8, 1, 2, 8)), entry(&(2, 8, 2, 2, 8)), to_newcomer]);
}

/// Figure 4.3's network, to which node 8 comes last.
fn joined(path: DataPath) -> Network<Mdsdv<Published>> {
    let mut net = Network::new(9, path, 1, published);
    net.links(&LINKS[..10]);
    net.run(secs(15));
    net.log.clear();
    net.links(&LINKS[10..]);
    net.restart(8);
    net.run(secs(2));
    net
}

#[test]
fn a_newcomer_becomes_known_everywhere() {
    for path in [DataPath::Direct, DataPath::Tunnel, DataPath::Kernel] {
        let mut net = joined(path);
        assert_eq!((net.log.count("hello"), net.log.count("full_dump")), (1, 3));
        assert!((1..8).all(|node| net.trace(node, 8, secs(1)).is_some()));
    }
}

#[test]
fn an_error_removes_a_link_everywhere_and_the_packet_takes_another_way() {
    let mut net = joined(DataPath::Direct);
    assert_eq!(net.trace(4, 8, secs(1)), Some(vec![4, 2, 8]));
    net.cut(2, 8);
    assert_eq!(net.trace(4, 8, secs(1)), Some(vec![4, 2, 1, 8]));
    net.run(secs(1));
    assert_eq!(net.log.count("failure"), 1);
    let uses_link = |row: &Row| [(8, 2), (2, 8)].contains(&(row.0, row.4));
    assert!((1..9).all(|node| !rows(net.protocol(node)).iter().any(uses_link)));
}

#[test]
fn the_format_is_pinned() {
    let search = Search { destination: addr(3), sequence: Some(6), id: 300, hops_left: 63 };
    let errors = vec![Error::Link { reporter: addr(1), lost: addr(2) }, Error::Route(search)];
    let header = Header { flags: HELLO, sequence: 4, hello: None, errors };
    let entries = vec![Entry { sequence: 0x0102, ..entry(&(6, 2, 6, 4, 7)) }];
    let bytes = [
        [0xd5, 2, 2, 5, 1, 4, 0, 2].as_slice(),
        &[0, 10, 77, 0, 2, 10, 77, 0, 3],
        &[1, 10, 77, 0, 4, 1, 6, 251, 1, 44, 63],
        &[1, 7, 3, 8, 1, 2, 4, 4, 4],
    ]
    .concat();
    assert_eq!(header.encode(addr(0), &entries), bytes);
    assert_eq!(read(0, &bytes), (header, entries));

    let available = [0xd5, 2, 2, 5, 0, 4, 1, 0x12, 0x34, 7, 8, 1, 0, 0, 1];
    assert_eq!(read(0, &available).0.encode(addr(0), &[]), available);
}

#[test]
fn hardened_finds_every_route_and_then_keeps_them() {
    let mut net = hardened(9);
    net.links(&LINKS);
    net.link(0, 4);
    net.run(secs(1));
    assert!(net.is_converged());
    net.run(secs(60));
    net.log.clear();
    net.run(secs(300));
    assert_eq!(net.log.route_changes, []);
    assert_eq!(net.route(0, 5).map(|path| path.len()), Some(5));
}

#[test]
fn hardened_survives_restarts_and_the_wrap() {
    let mut net = hardened(4);
    net.line(0..4);
    for sequence in [1 << 14, 1 << 15, 3 << 14, u16::MAX - 3] {
        net.node_mut(3).protocol.exchange.sequence = sequence;
        net.run(secs(10));
        net.restart(3);
        net.run(millis(500));
        assert_eq!(net.trace(0, 3, secs(1)), Some(vec![0, 1, 2, 3]), "from {sequence}");
    }
    net.run(secs(400));
    assert!(net.is_converged());
}
