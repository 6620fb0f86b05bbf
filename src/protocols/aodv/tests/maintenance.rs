use super::*;
use crate::routing::harness::{Link, packet};
use crate::routing::{DropReason, Frame, LinkEvent, Protocol, millis, secs};

/// Six nodes in a ring, with data flowing along 0, 1, 2, 3.
fn ring(config: Config, path: DataPath) -> Network<Aodv> {
    let mut net = network(config, path, 6);
    net.line(0..4);
    settle(&mut net);
    net.flow(0, 3, 100, millis(10));
    net.line([3, 4, 5, 0]);
    net.log.clear();
    net
}

/// Node 0 relays from node 1 through node 2 to each of these.
fn relay(config: &Config, destinations: std::ops::Range<usize>) -> TestNode<Aodv> {
    let mut node = lone(&Config { next_hop_wait: secs(0), ..config.clone() });
    flood(&mut node, 1, &request(1, destinations.start, 1));
    for destination in destinations {
        node.receive_unicast(2, &reply(destination, 7, 1, 1).encode());
    }
    node
}

#[test]
fn routes_in_use_stay_and_idle_ones_go_without_a_trace() {
    let mut net = line(4);
    net.flow(0, 3, 10, millis(100));
    net.log.clear();
    let ids = net.flow(0, 3, 3000, millis(100));
    assert_eq!(net.log.delivered(&ids), 3000);
    assert_eq!(net.log.count("hello"), net.log.messages.len());
    assert_eq!(net.route(3, 0), Some(vec![3, 2, 1, 0]), "the way back stays too");
    net.run(secs(7));
    assert!((0..4).all(|node| net.node(node).routes.is_empty()));
    net.log.clear();
    net.run(secs(40));
    assert!(net.log.messages.is_empty());
    assert!((0..4).all(|node| net.protocol(node).deadline().is_none()));
}

#[test]
fn a_cut_costs_the_time_to_notice_it() {
    // From node 2 the way round is too long for a repair, which takes 0.2 s to fail.
    for (a, b, most_lost) in [(0, 1, 40), (1, 2, 40), (2, 3, 60)] {
        let mut net = ring(field(), DataPath::Kernel);
        net.cut(a, b);
        let ids = net.flow(0, 3, 200, millis(10));
        let lost = ids.len() - net.log.delivered(&ids);
        assert!(lost <= most_lost, "{lost} lost between {a} and {b}");
        assert_eq!(net.route(0, 3), Some(vec![0, 5, 4, 3]));
    }
}

#[test]
fn in_the_tunnel_a_repair_loses_nothing() {
    let mut net = ring(field(), DataPath::Tunnel);
    net.cut(1, 2);
    let ids = net.flow(0, 3, 200, millis(10));
    assert_eq!(net.log.delivered(&ids), 200);
}

#[test]
fn a_longer_repair_is_reported_with_the_n_flag() {
    let mut node = relay(&field(), 9..10);
    node.event(Event::Packet(packet(1, 9, 1)));
    let frame = Frame::Packet(packet(1, 9, 1));
    let effects = node.event(Event::SendFailed { next_hop: addr(2), frame });
    let [(None, Control::Request(request)), (_, Control::Error(_))] = &sent(&effects)[..] else {
        panic!("{effects:?}")
    };
    assert_eq!((request.wanted(), effects.messages()[0].ttl), (Some(8), 4));
    let effects = node.receive_unicast(3, &reply(9, 8, 0, 2).encode());
    let longer = RouteError { no_delete: true, ..error(&[(9, 8)]) };
    assert_eq!(sent(&effects)[0].1, Control::Error(longer.clone()));
    assert_eq!(effects.forwards()[0].0, Some(3));
    assert_eq!(node.receive(3, &longer.encode()).kinds(), ["rerr"], "it is passed upstream");
    assert_eq!(node.next_hop(9), Some(3));
}

#[test]
fn a_failed_repair_is_reported_to_the_source() {
    let mut net = line(4);
    net.flow(0, 3, 10, millis(100));
    net.cut(2, 3);
    net.flow(0, 3, 8, millis(100));
    let mut reporters = senders(&net, "rerr");
    reporters.dedup();
    assert_eq!(reporters, [2, 1]);
    assert_eq!((net.next_hop(0, 3), net.next_hop(1, 3)), (None, None));
}

#[test]
fn an_error_goes_to_one_precursor_or_to_all() {
    let mut node = relay(&field(), 8..10);
    assert!(node.receive(3, &error(&[(9, 8)]).encode()).is_empty(), "3 is not the next hop");
    let effects = node.receive(2, &error(&[(9, 20), (5, 1)]).encode());
    assert_eq!(sent(&effects), [(Some(1), Control::Error(error(&[(9, 20)])))]);
    flood(&mut node, 3, &request(3, 8, 1));
    let effects = node.receive(2, &error(&[(8, 2)]).encode());
    assert_eq!(sent(&effects), [(None, Control::Error(error(&[(8, 8)])))], "no number falls");
}

#[test]
fn errors_are_aggregated_and_rate_limited() {
    let mut node = relay(&field(), 100..500);
    assert_eq!(node.event(Event::Link(addr(2), LinkEvent::Lost)).kinds(), ["rerr"; 3]);
    let mut errors = 0;
    for destination in 100..500 {
        let effects = node.event(Event::Packet(packet(1, destination, 1)));
        assert_eq!(effects.drops(), [DropReason::NoRoute]);
        let later = node.advance(millis(5));
        errors +=
            [effects.kinds(), later.kinds()].concat().iter().filter(|it| **it == "rerr").count();
    }
    assert_eq!(errors, 7 + 20, "the rest of the burst, and ten a second");
}

#[test]
fn paper_repairs_only_past_the_middle_of_a_path() {
    for (a, b, lost, errors) in [(1, 2, 1, vec![1]), (2, 3, 0, vec![])] {
        let mut net = ring(Config::new(Profile::Paper), DataPath::Direct);
        net.cut(a, b);
        net.link(2, 4);
        let ids = net.flow(0, 3, 8, millis(250));
        assert_eq!((8 - net.log.delivered(&ids), senders(&net, "rerr")), (lost, errors));
        assert_eq!(net.log.count("hello") + net.log.count("rrep_ack"), 0);
    }
}

#[test]
fn a_hello_gives_a_route_and_its_absence_has_the_link_probed() {
    let mut node = lone(&field());
    node.receive(2, &Reply { lifetime_ms: 2000, ..reply(2, 5, 2, 0) }.encode());
    assert_eq!(node.routes(node.now)[0].sequence, Some(5));
    node.event(Event::Packet(packet(0, 2, 1)));
    let probes = |effects: Effects| {
        effects.iter().filter(|it| matches!(it, crate::routing::Effect::Probe(_))).count()
    };
    assert_eq!([1999, 1].map(|ms| probes(node.advance(millis(ms)))), [0, 1]);
}

#[test]
fn a_route_in_use_is_not_moved_onto_a_one_way_link() {
    let mut net = line(3);
    net.flow(0, 2, 10, millis(100));
    net.set_link(2, 0, Some(Link::CLEAN));
    net.send(2, 99);
    let ids = net.flow(0, 2, 100, millis(100));
    assert_eq!(net.log.delivered(&ids), 100);
}

#[test]
fn a_lossy_link_is_left_for_a_clean_path_but_serves_while_there_is_none() {
    let mut net = network(field(), DataPath::Tunnel, 3);
    net.link_with(0, 2, Link { unicast_loss: 0.35, ..Link::CLEAN });
    let ids = net.flow(0, 2, 300, millis(100));
    assert!(net.log.delivered(&ids) >= 295, "{}", net.log.delivered(&ids));
    net.line(0..3);
    net.flow(0, 2, 400, millis(100));
    net.log.clear();
    net.flow(0, 2, 600, millis(100));
    assert!(net.log.deliveries.iter().all(|delivery| delivery.path == [0, 1, 2]));
}

#[test]
fn a_node_that_stops_is_routed_around_without_loss() {
    let mut net = ring(field(), DataPath::Kernel);
    net.run(millis(5));
    net.stop(1);
    net.run(millis(5));
    let ids = net.flow(0, 3, 100, millis(10));
    assert_eq!(net.log.delivered(&ids), 100);
}

#[test]
fn a_restarted_originator_is_given_its_number_back() {
    for before in [50, 1 << 30, 1 << 31, u32::MAX - 1] {
        let mut net = line(4);
        net.node_mut(0).protocol.sequence = before;
        net.flow(0, 3, 30, millis(100));
        net.restart(0);
        assert_eq!(net.trace(0, 3, secs(1)), Some(vec![0, 1, 2, 3]), "from {before}");
    }
}

#[test]
fn a_node_is_silent_for_the_reboot_wait_but_reports_stray_data() {
    let mut node = TestNode::new(0, true, |setup| Box::new(Aodv::new(&field(), setup)));
    assert_eq!(sent(&node.event(Event::Start)), vec![(None, Control::Error(error(&[(0, 0)]))); 3]);
    assert!(flood(&mut node, 1, &request(1, 0, 1)).is_empty());
    assert_eq!(node.event(Event::Packet(packet(1, 9, 1))).kinds(), ["rerr"]);
    assert!(node.event(Event::Packet(packet(0, 9, 1))).is_empty());
    assert!(node.advance(millis(499)).is_empty());
    let effects = node.advance(millis(1));
    assert!(matches!(&sent(&effects)[..], [(None, Control::Request(it))] if it.destination_only));
}
