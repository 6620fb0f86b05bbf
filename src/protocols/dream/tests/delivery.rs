//! Data, acknowledgements and recovery.

use super::*;

/// 0 sends to 3, through 1 and 2; 4 is behind it and 5 off to one side.
const FAN: [(f64, f64); 6] =
    [(0.0, 0.0), (200.0, 50.0), (200.0, -50.0), (400.0, 0.0), (-100.0, 0.0), (0.0, 200.0)];
/// From 0, node 1 is a dead end on the straight way to 6, and the rest go round.
const VOID: [(f64, f64); 7] = [
    (0.0, 0.0),
    (200.0, 0.0),
    (-20.0, 240.0),
    (170.0, 380.0),
    (400.0, 380.0),
    (600.0, 240.0),
    (600.0, 0.0),
];
const RING: [(f64, f64); 6] =
    [(0.0, 0.0), (100.0, 173.0), (300.0, 173.0), (400.0, 0.0), (300.0, -173.0), (100.0, -173.0)];

#[test]
fn only_recipients_relay_and_the_acknowledgement_comes_back_the_same_way() {
    let mut net = network_with(wide(), &FAN);
    net.send(0, 3);
    net.run(secs(2));
    assert_eq!((senders(&net, Mode::Cone), senders(&net, Mode::Flood)), (vec![0, 1, 2], vec![]));
    assert_eq!((net.log.deliveries.len(), net.log.count("ack")), (1, 3));
}

#[test]
fn without_an_acknowledgement_the_source_floods_once() {
    let mut net = network_with(Config { flood_empty_cone: false, ..wide() }, &VOID);
    let (sent_at, id) = (net.now(), net.send(0, 6));
    net.run(secs(5));
    assert_eq!(net.log.drop_reason(id), Some(DropReason::NotRelayed));
    assert_eq!(senders(&net, Mode::Flood), [0, 1, 2, 3, 4, 5]);
    let delay = net.log.delivery(id).unwrap().at - sent_at;
    assert!((millis(500)..millis(560)).contains(&delay), "{delay:?}");
    assert_eq!(net.log.count("ack"), 0);
}

#[test]
fn a_relay_with_an_empty_cone_floods_at_once() {
    let mut net = network_with(wide(), &VOID);
    let (sent_at, id) = (net.now(), net.send(0, 6));
    net.run(secs(5));
    assert_eq!(senders(&net, Mode::Cone), [0]);
    assert_eq!(senders(&net, Mode::Flood), [0, 1, 2, 3, 4, 5]);
    assert!(net.log.delivery(id).unwrap().at - sent_at < millis(100));
}

#[test]
fn as_published_the_cone_of_a_node_at_rest_has_no_width() {
    let mut net = network(Profile::Paper, &FAN);
    let id = net.send(0, 3);
    net.run(secs(2));
    assert_eq!(
        (senders(&net, Mode::Cone), senders(&net, Mode::Flood)),
        (vec![], vec![0, 1, 2, 4, 5])
    );
    assert_eq!(net.log.delivered(&[id]), 1);
}

#[test]
fn neighbours_relay_to_a_destination_in_range_unless_delivery_is_direct() {
    for (direct_delivery, expected) in [(false, &[0, 1][..]), (true, &[0])] {
        let mut net = network_with(Config { direct_delivery, ..wide() }, &line(3, 100.0));
        net.send(0, 2);
        net.run(secs(2));
        assert_eq!(senders(&net, Mode::Cone), expected);
    }
}

#[test]
fn any_node_may_lack_a_fix() {
    for profile in [Profile::Paper, Profile::Field] {
        for blind in [&[0][..], &[2], &[4], &[0, 1, 2, 3, 4]] {
            let mut net = network(profile, &line(5, 200.0));
            blind.iter().for_each(|&node| net.set_fix(node, None));
            let ids = net.flow(0, 4, 10, millis(100));
            net.run(secs(1));
            assert_eq!(net.log.delivered(&ids), 10, "{profile}, {blind:?}");
        }
    }
}

#[test]
fn field_sends_one_copy_a_hop_and_nothing_else() {
    let mut net = network(Profile::Field, &FAN);
    let ids = net.flow(0, 3, 100, millis(10));
    assert_eq!((net.log.delivered(&ids), net.log.forwards.len()), (100, 200));
    assert!(net.log.messages.is_empty());
}

#[test]
fn field_enters_a_dead_end_only_once() {
    let mut net = network(Profile::Field, &VOID);
    assert_eq!(net.trace(0, 6, secs(1)), Some(vec![0, 1, 0, 2, 3, 4, 5, 6]));
    assert_eq!(net.trace(0, 6, secs(1)), Some(vec![0, 2, 3, 4, 5, 6]));
    assert_eq!(net.log.count("search"), 0);
}

#[test]
fn field_gets_round_a_cut_with_one_flood_and_no_loss() {
    let mut net = network(Profile::Field, &RING);
    for _ in 0..4 {
        let path = net.trace(0, 3, secs(1)).unwrap();
        net.cut(path[1], path[2]);
        net.log.clear();
        let (cut_at, ids) = (net.now(), net.flow(0, 3, 300, millis(10)));
        assert_eq!(net.log.delivered(&ids), 300);
        assert!(net.log.delivery(ids[1]).unwrap().at - cut_at < millis(500));
        assert!(net.log.count("search") <= 5);
        assert_eq!(net.log.delivery(ids[299]).unwrap().path.len(), 4);
        net.link(path[1], path[2]);
    }
}

#[test]
fn field_needs_neither_true_positions_nor_the_true_range() {
    for places in [
        line(5, 0.0),
        line(5, 3000.0),
        vec![(0.0, 0.0), (-90.0, 9.0), (50.0, 0.0), (9.0, 9.0), (99.0, 0.0)],
    ] {
        let config = Config::new(Profile::Field);
        let make = move |setup: &Setup| Box::new(Dream::new(&config, Model::Spreading, setup));
        let mut net = Network::new(5, DataPath::Tunnel, 1, make);
        places.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
        net.line(0..5);
        net.flow(0, 4, 10, millis(200));
        net.log.clear();
        assert_eq!(net.trace(0, 4, secs(1)), Some(vec![0, 1, 2, 3, 4]));
        assert_eq!(net.log.forwards.len(), 4);
    }
}

#[test]
fn a_link_that_loses_unicasts_is_left_alone() {
    let mut net = network(Profile::Field, &[(0.0, 0.0), (100.0, 60.0), (200.0, 0.0)]);
    net.link_with(0, 2, Link { unicast_loss: 0.7, ..Link::CLEAN });
    net.flow(0, 2, 400, millis(50));
    net.log.clear();
    net.flow(0, 2, 600, millis(50));
    let detours = net.log.deliveries.iter().filter(|each| each.path == [0, 1, 2]).count();
    assert!(detours >= 570, "{detours} of 600");
}

#[test]
fn floods_for_an_absent_host_back_off() {
    let mut net = network(Profile::Field, &line(2, 200.0));
    let ids = net.flow(0, 9, 200, millis(100));
    // After 0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5 and 19.5 s.
    assert_eq!(net.log.count("search"), 2 * 8);
    assert_eq!(net.log.drop_reason(ids[0]), Some(DropReason::Timeout));
}
