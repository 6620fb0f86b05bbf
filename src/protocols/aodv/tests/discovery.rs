use super::*;
use crate::protocols::aodv::table::MAX_ROUTES;
use crate::routing::harness::packet;
use crate::routing::{DropReason, Rejection, millis, secs};

/// When, in milliseconds, and with what TTL node 0 asks for a host that is not there.
fn fruitless_search(config: Config) -> (Vec<(u128, u8)>, u128) {
    let mut net = network(config, DataPath::Direct, 1);
    settle(&mut net);
    let (start, id) = (net.now(), net.send(0, 9));
    net.run(secs(60));
    assert_eq!(net.log.drop_reason(id), Some(DropReason::NoRoute));
    let requests = net.log.messages.iter().map(|it| ((it.at - start).as_millis(), it.message.ttl));
    (requests.collect(), (net.log.drops[0].at - start).as_millis())
}

#[test]
fn the_ring_expands_and_the_wait_doubles() {
    let rfc = Config {
        ttl_start: 1,
        ttl_threshold: 7,
        node_traversal_time: millis(40),
        max_reply_wait: secs(60),
        buffer_timeout: secs(60),
        ..field()
    };
    let rings = vec![(0, 1), (240, 3), (640, 5), (1200, 7), (1920, 35), (4720, 35), (10320, 35)];
    assert_eq!(fruitless_search(rfc), (rings, 21520));
    let rings = vec![(0, 2), (160, 4), (400, 6), (720, 35), (2120, 35), (4120, 35)];
    assert_eq!(fruitless_search(field()), (rings, 6120));
    let rings = vec![(0, 30), (2000, 30), (6000, 30), (11500, 30)];
    assert_eq!(fruitless_search(Config::new(Profile::Paper)), (rings, 19000));
}

#[test]
fn the_first_packet_crosses_five_nodes_in_a_fifth_of_a_second() {
    let mut net = network(field(), DataPath::Kernel, 5);
    net.line(0..5);
    net.run(secs(1));
    assert_eq!(net.trace(0, 4, millis(200)), Some(vec![0, 1, 2, 3, 4]));
    assert_eq!(net.route(4, 0), Some(vec![4, 3, 2, 1, 0]));
    assert_eq!(senders(&net, "rrep"), [4, 3, 2, 1]);
    assert_eq!(senders(&net, "rrep_ack"), [3, 2, 1, 0]);
}

#[test]
fn a_request_is_relayed_once_with_the_newest_number_known() {
    let mut node = lone(&field());
    node.receive_unicast(2, &reply(9, 7, 0, 1).encode());
    node.receive(2, &error(&[(9, 8)]).encode());
    let effects = flood(&mut node, 1, &request(1, 9, 1));
    let relayed =
        Request { hops: 1, unknown_sequence: false, destination_sequence: 8, ..request(1, 9, 1) };
    assert_eq!(sent(&effects), [(None, Control::Request(relayed))]);
    assert_eq!(effects.messages()[0].ttl, 4);
    assert_eq!(sent(&flood(&mut node, 3, &request(1, 9, 1))), []);
    assert_eq!(sent(&flood(&mut node, 3, &request(3, 9, 1))).len(), 1, "same id, other originator");
    assert_eq!(sent(&node.receive(1, &request(1, 9, 2).encode())), [], "its TTL is spent");
}

#[test]
fn a_relay_answers_if_its_route_is_fresh_and_it_may() {
    let mut node = lone(&Config { next_hop_wait: secs(0), ..field() });
    node.receive_unicast(2, &reply(9, 7, 0, 1).encode());
    node.advance(secs(1));
    let wanting = |number, destination_sequence| Request {
        unknown_sequence: false,
        destination_sequence,
        ..request(1, 9, number)
    };
    let answer = (Some(1), Control::Reply(Reply { lifetime_ms: 5000, ..reply(9, 7, 1, 2) }));
    assert_eq!(sent(&flood(&mut node, 1, &wanting(1, 7))), std::slice::from_ref(&answer));
    assert_eq!(flood(&mut node, 1, &wanting(2, 8)).kinds(), ["rreq"]);
    let destination_only = Request { destination_only: true, ..wanting(3, 7) };
    assert_eq!(flood(&mut node, 1, &destination_only).kinds(), ["rreq"]);
    let gratuitous = (Some(2), Control::Reply(Reply { lifetime_ms: 5560, ..reply(1, 4, 9, 1) }));
    let effects = flood(&mut node, 1, &Request { gratuitous: true, ..wanting(4, 7) });
    assert_eq!(sent(&effects), [answer, gratuitous]);
}

#[test]
fn the_destination_catches_up_with_the_number_asked_for() {
    let mut node = lone(&field());
    let mut answer = |number, destination_sequence| {
        let request =
            Request { unknown_sequence: false, destination_sequence, ..request(1, 0, number) };
        match &sent(&flood(&mut node, 1, &request))[..] {
            [(Some(1), Control::Reply(reply))] => reply.destination_sequence,
            other => panic!("{other:?}"),
        }
    };
    assert_eq!([answer(1, 1), answer(2, 1), answer(3, 90), answer(4, 5)], [1, 1, 90, 90]);
}

#[test]
fn newer_routes_win_and_then_shorter_ones() {
    let mut node = lone(&field());
    let mut next_hop_after = |from, sequence, hops| {
        node.receive_unicast(from, &reply(9, sequence, 0, hops).encode());
        node.next_hop(9).unwrap()
    };
    assert_eq!(next_hop_after(1, u32::MAX, 3), 1);
    assert_eq!(next_hop_after(2, u32::MAX, 3), 1);
    assert_eq!(next_hop_after(2, u32::MAX, 2), 2);
    assert_eq!(next_hop_after(3, u32::MAX - 1, 1), 2);
    assert_eq!(next_hop_after(3, 0, 9), 3);
}

#[test]
fn a_reply_is_passed_on_though_the_relay_has_learnt_the_route_meanwhile() {
    let mut node = lone(&field());
    flood(&mut node, 1, &request(1, 9, 1));
    flood(&mut node, 2, &request(2, 9, 1));
    let mut recipients = |originator| {
        let effects = node.receive_unicast(3, &reply(9, 7, originator, 1).encode());
        sent(&effects).into_iter().map(|(to, _)| to).collect::<Vec<_>>()
    };
    assert_eq!(
        [recipients(1), recipients(2), recipients(2)],
        [vec![Some(1)], vec![Some(2)], vec![]]
    );
}

#[test]
fn an_unacknowledged_reply_blacklists_a_one_way_link() {
    let mut net = line(4);
    net.set_link(0, 3, Some(crate::routing::harness::Link::CLEAN));
    assert_eq!(net.trace(0, 3, millis(500)), Some(vec![0, 1, 2, 3]));
    let neighbours = net.node(3).neighbours(net.now());
    assert_eq!((neighbours[0].info.address, &*neighbours[0].info.state), (addr(0), "one-way"));
}

#[test]
fn a_lost_reply_is_sent_again_until_it_is_acknowledged() {
    let mut node = lone(&field());
    assert_eq!(flood(&mut node, 1, &request(1, 0, 1)).kinds(), ["rrep"]);
    assert_eq!(node.advance(millis(60)).kinds(), ["rrep"]);
    node.receive_unicast(1, &[4, 0]);
    assert!(node.advance(secs(1)).is_empty());
    assert_eq!(node.neighbours(node.now)[0].info.state, "up");
}

#[test]
fn a_subnets_route_serves_all_its_hosts_until_an_error_names_it() {
    let mut node = lone(&field());
    node.receive_unicast(1, &Reply { prefix_size: 24, ..reply(300, 7, 0, 1) }.encode());
    assert_eq!(node.event(Event::Packet(packet(0, 400, 1))).forwards()[0].0, Some(1));
    assert_eq!(node.event(Event::Packet(packet(0, 600, 2))).kinds(), ["rreq"]);
    node.receive(1, &error(&[(255, 8)]).encode());
    assert_eq!(addr(255).to_string(), "10.77.1.0");
    assert_eq!((node.next_hop(300), node.next_hop(400)), (None, None));
}

#[test]
fn requests_are_rate_limited_and_a_newcomer_goes_first() {
    let mut net = line(4);
    (100..1100).for_each(|absent| _ = net.send(0, absent));
    net.run(millis(50));
    assert_eq!(net.trace(0, 3, millis(500)), Some(vec![0, 1, 2, 3]));
    net.run(secs(10));
    let own = senders(&net, "rreq").into_iter().filter(|&node| node == 0).count();
    assert!((70..=85).contains(&own), "{own} requests in the 7 s for which packets wait");
    assert_eq!(net.log.drops.len(), 1000);
}

#[test]
fn invented_originators_displace_only_each_other() {
    let mut node = lone(&field());
    node.receive_unicast(1, &reply(9, 7, 0, 1).encode());
    let mut refused = 0;
    for invented in 1000..31_000 {
        node.receive_unicast(2, &reply(invented, 1, 0, 1).encode());
        let rejections = flood(&mut node, 2, &request(invented + 30_000, 8, 1)).rejections();
        refused += usize::from(rejections == [Rejection::TableFull]);
    }
    assert_eq!(refused, 30_000 - 200);
    assert!(node.protocol.table.len() <= MAX_ROUTES && node.routes.len() <= MAX_ROUTES);
    assert_eq!(node.next_hop(9), Some(1));
    assert_eq!(flood(&mut node, 3, &request(3, 0, 1)).kinds(), ["rrep"]);
    node.advance(secs(60));
    assert_eq!((node.protocol.table.len(), node.routes.len()), (0, 0));
}
