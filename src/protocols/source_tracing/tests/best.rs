use super::*;

const ID: WireId = WireId::Best;

#[test]
fn paper_finds_every_shortest_path_and_falls_silent() {
    for path in PATHS {
        let mut net = network(ID, Profile::Paper, path, 7);
        net.line([0, 1, 2, 3, 4, 5, 6, 0]);
        net.run(secs(2));
        assert!(net.is_converged());
        net.log.clear();
        assert_eq!(net.trace(1, 5, secs(1)), Some(vec![1, 0, 6, 5]));
        net.run(secs(900));
        assert_eq!(net.log.messages.len(), 0);
    }
}

#[test]
fn paper_sends_nothing_for_a_packet_without_a_path() {
    let mut node = lone(ID, 0);
    assert_eq!(node.event(Event::Packet(packet(0, 3, 1))).drops(), [DropReason::NoRoute]);
    assert!(node.advance(secs(60)).is_empty());
}

#[test]
fn a_new_a_longer_or_a_lost_route_is_announced() {
    let mut node = lone(ID, 0);
    for (rows, expected) in [
        (&[(2, 1, 1), (3, 2, 2)][..], 1),
        (&[(2, 1, 1), (3, 1, 1)], 0),
        (&[(2, 1, 1), (3, 2, 2)], 1),
        (&[(2, 1, 1)], 1),
    ] {
        node.receive(1, &update(ID, rows));
        assert_eq!(says(&mut node), vec!["update"; expected], "{rows:?}");
    }
    assert_eq!(node.event(Event::Packet(packet(0, 3, 1))).drops(), [DropReason::NoRoute]);
}

#[test]
fn a_restarted_leaf_gets_its_routes_back() {
    for profile in [Profile::Paper, Profile::Field] {
        let mut net = network_with(ID, profile, repaired(profile), DataPath::Kernel, (4, 1));
        net.line(0..4);
        net.run(secs(30));
        net.restart(3);
        net.run(secs(1));
        assert!(net.is_converged(), "{profile}");
    }
}

#[test]
fn field_repairs_a_lost_update_at_the_next_hello() {
    let mut net = network(ID, Profile::Field, DataPath::Kernel, 4);
    net.line(0..4);
    net.run(secs(30));
    net.set_link(1, 0, Some(NO_BROADCASTS));
    net.stop(3);
    net.run(millis(500));
    net.link(0, 1);
    assert_eq!((net.next_hop(0, 3), net.next_hop(1, 3)), (Some(1), None));
    assert!(net.run_until(millis(4200), |net| net.next_hop(0, 3).is_none()));
}

#[test]
fn field_takes_a_new_shortcut_without_a_gap_and_then_only_hellos() {
    let mut net = network(ID, Profile::Field, DataPath::Kernel, 6);
    net.line(0..6);
    net.run(secs(30));
    net.log.clear();
    net.link(1, 4);
    net.run(secs(8));
    assert_eq!(net.route(0, 5), Some(vec![0, 1, 4, 5]));
    assert_eq!(entry(net.protocol(0), 5), Some((3, 4)));
    assert!(net.log.route_changes.iter().all(|change| change.3.is_some()));
    net.log.clear();
    net.run(secs(100));
    assert_eq!(net.log.count("beacon"), net.log.messages.len());
}

/// The node opposite the break changes to a path just as long, which `paper` would keep to itself.
#[test]
fn field_mends_a_ring_at_once() {
    for broken in 0..6 {
        let mut net = network(ID, Profile::Field, DataPath::Kernel, 6);
        net.line([0, 1, 2, 3, 4, 5, 0]);
        net.run(secs(30));
        let (a, b) = (broken, (broken + 1) % 6);
        net.cut(a, b);
        net.event(a, Event::Link(addr(b), LinkEvent::Lost));
        net.event(b, Event::Link(addr(a), LinkEvent::Lost));
        assert!(net.run_until(millis(200), Network::is_converged));
    }
}

#[test]
fn field_converges_on_a_table_of_several_datagrams_despite_losses() {
    let mut net = network(ID, Profile::Field, DataPath::Kernel, 200);
    net.max_message = 480;
    (1..200).for_each(|node| net.link_with(node, (node - 1) / 3, Link::lossy(0.05)));
    net.run(secs(25));
    assert!((0..200).all(|node| net.node(node).routes.len() == 199));
}
