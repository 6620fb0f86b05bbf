use super::*;
use crate::node::host::MAIN_TABLE;

const OWN: Addr = Addr::of_node(0);
const LEFT: Addr = Addr::of_node(1);
const OTHER: Addr = Addr::of_node(2);
const RIGHT: Addr = Addr::of_node(3);

fn key(source: &str, destination: &str) -> Key {
    Key { source: source.parse().unwrap(), destination: destination.parse().unwrap() }
}

fn request(key: Key, owner: usize) -> Item {
    Item { kind: Kind::Request, key, exit: Exit { owner: Addr::of_node(owner), mtu: 1500 } }
}

fn at(time: u64) -> Time {
    Time::ZERO + millis(time)
}

#[test]
fn packets_go_plain_only_while_the_next_hop_grants_it() {
    let (mut node, asked) = (Transit::new(OWN), request(key("10.77.0.1/32", "0.0.0.0/0"), 9));
    let grant = Item { kind: Kind::Grant, ..asked };
    node.want(at(0), asked.key, asked.exit);
    assert_eq!(node.tick(at(0), |_| Some(RIGHT))[&RIGHT], [asked]);
    let way_at = |node: &mut Transit, time, next_hop| {
        node.tick(at(time), |_| Some(next_hop));
        node.get(asked.key).map(|route| route.egress)
    };
    node.receive(at(1), LEFT, grant, true);
    assert_eq!(way_at(&mut node, 100, RIGHT), Some(Egress::Pending));
    assert_eq!(way_at(&mut node, 300, RIGHT), Some(Egress::Encapsulated));
    node.receive(at(1000), RIGHT, grant, true);
    assert_eq!(way_at(&mut node, 4000, RIGHT), Some(Egress::Plain(RIGHT)));
    assert_eq!(way_at(&mut node, 4600, RIGHT), Some(Egress::Encapsulated));
    node.receive(at(5000), RIGHT, grant, true);
    node.route_changed(at(5001), asked.exit.owner);
    assert_eq!(way_at(&mut node, 5001, LEFT), Some(Egress::Pending));
    assert_eq!((way_at(&mut node, 30_000, LEFT), node.deadline()), (None, None));
}

#[test]
fn a_route_changes_its_owner_only_if_nobody_else_relies_on_it() {
    let (mut node, lan) = (Transit::new(OWN), key("0.0.0.0/0", "192.168.1.0/24"));
    let steps =
        [(0, LEFT, 8), (1, LEFT, 9), (2, OTHER, 8), (3, OTHER, 9), (4, OTHER, 8), (5100, OTHER, 8)];
    let granted = steps.map(|(time, from, owner)| {
        node.receive(at(time), from, request(lan, owner), true).unwrap().kind == Kind::Grant
    });
    assert_eq!(granted, [true, true, false, true, false, true]);
}

#[test]
fn the_table_is_bounded_and_empties() {
    let mut node = Transit::new(OWN);
    for source in 0..2 * MAX_ROUTES {
        let key = key(&format!("{}/32", Addr::of_node(source)), "0.0.0.0/0");
        node.receive(at(0), LEFT, request(key, 9), true);
    }
    let requests = node.tick(at(0), |_| Some(RIGHT));
    let datagrams = Vec::from_iter(wire::encode(&requests[&RIGHT], 548));
    assert!(datagrams.iter().all(|datagram| datagram.len() <= 548));
    assert_eq!(datagrams.iter().flat_map(|it| wire::decode(&it[3..]).unwrap()).count(), MAX_ROUTES);
    node.tick(at(5000), |_| Some(RIGHT));
    assert!(node.routes.is_empty());
}

#[test]
fn rules_are_in_the_order_of_the_lookup() {
    let mut node = Transit::new(OWN);
    let keys = [
        key("0.0.0.0/0", "192.168.1.0/24"),
        key("172.16.0.5/32", "0.0.0.0/0"),
        key("172.16.0.0/12", "0.0.0.0/0"),
    ];
    for key in keys.into_iter().rev() {
        node.receive(at(0), LEFT, request(key, 9), true);
    }
    let found = node.lookup([172, 16, 0, 5].into(), [192, 168, 1, 1].into());
    assert_eq!(found.map(|(key, _)| key), Some(keys[0]));
    let host = Host { interfaces: vec!["wlan0"], table: MAIN_TABLE, ..Host::default() };
    let mut rules = Vec::from_iter(node.rules(&host));
    rules.retain(|rule| rule.table != MAIN_TABLE && rule.interface == "wlan0");
    rules.sort_by_key(|rule| rule.priority);
    assert!(
        rules
            .iter()
            .map(|rule| (rule.from, rule.to))
            .eq(keys.map(|key| (key.source.into(), key.destination.into())))
    );
}

#[test]
fn a_request_is_pinned() {
    let bytes = [0xd5, 2, 137, 0, 32, 10, 77, 0, 1, 0, 0, 0, 0, 0, 10, 77, 0, 10, 251, 5, 220];
    assert_eq!(
        Vec::from_iter(wire::encode(&[request(key("10.77.0.1/32", "0.0.0.0/0"), 9)], 548)),
        [bytes]
    );
}
