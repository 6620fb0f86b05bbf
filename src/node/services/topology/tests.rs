use super::*;
use crate::node::name::Name;
use crate::routing::Position;

/// A key and the least MTU leave this much.
const MAX_DATAGRAM: usize = 520;

fn report(address: Addr, neighbours: impl IntoIterator<Item = Addr>) -> Report {
    let links = neighbours.into_iter().map(Link::unmeasured).collect();
    Report { links, ..Report::of(address) }
}

fn sender(node: usize) -> Sender {
    Sender { address: Addr::of_node(node), cost: 1, is_lossy: false }
}

fn bytes_of(item: Item) -> Vec<u8> {
    encode(WireId::Topology, &item).split_off(crate::routing::wire::HEADER_LEN)
}

#[test]
fn items_are_pinned() {
    let (origin, other) = (Addr::of_node(0), Addr::of_node(1));
    let query = Item::Query(Query { origin, id: [1, 2, 3, 4], cost: 5, target: Some(other) });
    assert_eq!(bytes_of(query), [0, 10, 77, 0, 1, 1, 2, 3, 4, 5, 1, 10, 77, 0, 2]);
    let report = Report {
        name: "a".parse().unwrap(),
        position: Position::from_degrees(1e-7, -1e-7),
        route: Some((origin, origin)),
        problems: vec!["b".into()],
        links: vec![Link {
            rate_100_kbit_s: Some(55),
            signal_dbm: Some(-70),
            loss_percent: Some(12),
            heard_s: 3,
            ..Link::unmeasured(origin)
        }],
        gateway: Some(origin),
        sightings: vec![Sighting { address: origin, by: other, heard_s: 7, position: None }],
        ..report(other, [])
    };
    let item =
        bytes_of(Item::Report(Passing { origin, hops_left: 9, body: report.clone().encode() }));
    let body = [
        &[10, 77, 0, 2, 1, b'a', 1, 2, 1, 0, 1, 10, 77, 0, 1, 10, 77, 0, 1, 1, 1, b'b'][..],
        &[1, 10, 77, 0, 1, 1, 1, 1, 55, 1, 186, 1, 12, 3],
        &[1, 10, 77, 0, 1, 1, 10, 77, 0, 1, 10, 77, 0, 2, 7, 0],
    ]
    .concat();
    assert_eq!(item, [&[1, 10, 77, 0, 1, 9, 52], &body[..]].concat());
    assert_eq!(Report::decode(&body), Ok(report));
}

#[test]
fn the_longest_report_fits_and_keeps_its_best_links() {
    let mut long = report(Addr::of_node(0), (1..999).map(Addr::of_node));
    long.links.iter_mut().zip((1..999).rev()).for_each(|(link, cost)| link.cost = cost);
    (long.name, long.problems) = (Name::lossy(&[b'x'; 99]), vec!["\x1b[2Jé\n".repeat(99); 9]);
    let read = Report::decode(&long.encode()).unwrap();
    assert_eq!(Vec::from_iter(read.links.iter().map(|link| link.cost)), Vec::from_iter(1..=8));
    assert_eq!(read.problems, vec![" [2J  ".repeat(30)[..157].to_owned() + "..."; 2]);
}

#[test]
fn invented_and_damaged_items_stay_within_bounds() {
    let (mut rng, mut node) = (Rng::new(1), Topology::new(Addr::of_node(0), Rng::new(2)));
    node.look(Time::ZERO, None);
    for round in 0..30_000 {
        let (invented, origin) = (Addr::of_node(round), Addr::of_node(round % 2));
        let query = Item::Query(Query { origin: invented, id: [0; 4], cost: 0, target: None });
        let body = report(invented, [origin]).encode();
        let report = Item::Report(Passing { origin, hops_left: 9, body });
        let mut bytes = [query, report].map(bytes_of).concat();
        if round > 9 {
            let at = rng.below(bytes.len() as u64) as usize;
            bytes[at] = rng.bits() as u8;
        }
        let _ = node.receive(Time::ZERO, sender(round), &bytes);
    }
    assert_eq!((node.trees.len(), node.reports.len()), (MAX_TREES, MAX_REPORTS));
    let queued = node.trees[&Addr::of_node(1)].queue.iter().map(|it| it.body.len()).sum();
    assert!((MAX_QUEUED_BYTES - 99..=MAX_QUEUED_BYTES).contains(&queued));
    let sent = node.tick(Time::ZERO + secs(1), MAX_DATAGRAM, &|_, _| report(Addr::of_node(0), []));
    assert!(sent.len() <= MAX_TREES * (1 + DATAGRAMS_AT_ONCE));
}
