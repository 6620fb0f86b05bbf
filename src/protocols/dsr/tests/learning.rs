use super::*;

fn header_sizes(net: &Network<Dsr>, node: usize) -> Vec<usize> {
    let forwards = net.log.forwards.iter().filter(|(from, ..)| *from == node);
    forwards.map(|(.., packet)| packet.header.len()).collect()
}

#[test]
fn a_bystander_learns_only_by_overhearing() {
    for (overhearing, learnt) in [(true, Some(path(&[4, 1, 2, 3]))), (false, None)] {
        let config = Config { overhearing, ..Config::new(Profile::Paper) };
        let mut net = network(5, DataPath::Direct, 1, config);
        net.line(0..4);
        net.link(1, 4);
        net.trace(0, 3, secs(1)).unwrap();
        assert_eq!(cached(&net, 4, 3), learnt);
    }
}

#[test]
fn a_node_that_hears_a_packet_early_shortens_the_route() {
    let mut net = paper(5);
    net.line(0..5);
    net.trace(0, 4, secs(1)).unwrap();
    net.link(1, 3);
    net.log.clear();
    net.flow(0, 4, 2, millis(1));
    net.run(millis(100));
    assert_eq!(sent(&net, 3, "rrep").len(), 1);
    assert_eq!(net.trace(0, 4, secs(1)), Some(vec![0, 1, 3, 4]));
}

#[test]
fn in_field_the_answer_to_a_packet_needs_no_discovery() {
    let mut net = field(4, 1);
    net.line(0..4);
    net.flow(0, 3, 100, millis(200));
    net.log.clear();
    assert_eq!(net.trace(3, 0, millis(5)), Some(vec![3, 2, 1, 0]));
    assert!(net.log.messages.is_empty());
}

#[test]
fn a_route_in_use_stays_and_an_idle_one_goes() {
    let mut net = field(3, 1);
    net.line(0..3);
    net.flow(0, 2, 60, secs(1));
    assert_eq!(sent(&net, 0, "rreq").len(), 2);
    let routes = net.node(0).routes(net.now());
    let shown: Vec<_> =
        routes.iter().map(|each| (each.destination, each.active, &*each.detail)).collect();
    assert_eq!(shown, [(addr(2), true, "via 10.77.0.2")]);
    net.run(secs(10));
    assert!((0..3).all(|node| net.node(node).routes(net.now()).is_empty()));
}

#[test]
fn an_established_flow_carries_its_route_once_in_five_seconds() {
    let mut net = paper(4);
    net.line(0..4);
    let ids = net.flow(0, 3, 11, millis(900));
    assert_eq!(net.log.delivered(&ids), 11);
    assert_eq!(header_sizes(&net, 2), [24, 24, 24, 0, 0, 0, 0, 0, 24, 0, 0]);
}

#[test]
fn a_relay_that_has_forgotten_a_flow_has_it_announced_again() {
    let mut net = paper(4);
    net.line(0..4);
    net.flow(0, 3, 5, millis(200));
    net.restart(1);
    net.log.clear();
    let ids = net.flow(0, 3, 5, millis(200));
    assert_eq!(header_sizes(&net, 0), [0, 24, 24, 24, 0]);
    assert_eq!(net.log.delivered(&ids), 5);
}

#[test]
fn only_in_field_does_a_route_in_use_outlive_its_place_in_the_cache() {
    for (profile, forwards) in [(Profile::Paper, 0), (Profile::Field, 1)] {
        let mut node = lone(0, profile);
        node.receive_unicast(1, &reply(&[0, 1, 2]));
        assert_eq!(node.event(Event::Packet(packet(0, 2, 1))).forwards().len(), 1);
        (100..250).for_each(|other| _ = node.receive_unicast(3, &reply(&[0, 3, other])));
        assert_eq!(node.event(Event::Packet(packet(0, 2, 2))).forwards().len(), forwards);
    }
}
