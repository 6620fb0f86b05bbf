use super::*;
use crate::routing::{Effect, Frame, LinkEvent};

/// A flow along 0, 1, 2, 3, and then a way round node 2 through node 4.
fn with_detour(mut net: Network<Dsr>) -> Network<Dsr> {
    net.line(0..4);
    net.flow(0, 3, 5, millis(100));
    net.line([1, 4, 3]);
    net.log.clear();
    net
}

#[test]
fn a_relay_salvages_from_its_cache_and_tells_the_source() {
    for net in [paper(5), field(5, 1)] {
        let mut net = with_detour(net);
        net.inject(4, 1, &reply(&[1, 4, 3]));
        net.cut(1, 2);
        assert_eq!(net.trace(0, 3, millis(500)), Some(vec![0, 1, 4, 3]));
        assert_eq!((net.log.count("rerr"), net.log.count("rreq")), (1, 0));
        assert_eq!(cached(&net, 0, 2), None);
    }
}

#[test]
fn a_relay_without_a_route_asks_only_its_neighbours() {
    for net in [paper(5), field(5, 1)] {
        let mut net = with_detour(net);
        net.inject(3, 4, &reply(&[4, 3]));
        net.cut(1, 2);
        assert_eq!(net.trace(0, 3, millis(500)), Some(vec![0, 1, 4, 3]));
        assert_eq!(net.log.count("rreq"), 1);
    }
}

#[test]
fn only_paper_salvages_back_through_the_source() {
    for (mut net, expected) in [(paper(5), Some(vec![0, 1, 0, 4, 2])), (field(5, 1), None)] {
        net.line(0..3);
        net.trace(0, 2, secs(1)).unwrap();
        net.run(millis(20));
        net.line([0, 4, 2]);
        net.inject(0, 1, &reply(&[1, 0, 4, 2]));
        net.cut(1, 2);
        assert_eq!(net.trace(0, 2, secs(1)), expected);
        assert_eq!(net.log.drops.len(), usize::from(expected.is_none()), "{:?}", net.log.drops);
    }
}

#[test]
fn the_next_request_carries_the_error_and_cleans_caches() {
    let mut net = field(5, 1);
    net.line(0..4);
    net.link(0, 4);
    net.trace(0, 3, secs(1)).unwrap();
    net.inject(0, 4, &reply(&[4, 0, 1, 2, 3]));
    net.cut(2, 3);
    net.flow(0, 3, 2, millis(400));
    let request = Control::decode(&sent(&net, 0, "rreq")[2].message.bytes);
    assert!(
        matches!(request, Ok(Control::Request(request)) if request.errors[..] == [broken(2, 3, 0)])
    );
    assert_eq!((cached(&net, 4, 3), cached(&net, 4, 2)), (None, Some(path(&[4, 0, 1, 2]))));
}

#[test]
fn an_error_that_meets_a_break_is_nested_in_the_next() {
    let mut node = lone(1, Profile::Paper);
    let errors = smallvec![broken(2, 3, 0)];
    let message =
        RoutedMessage { source: addr(2), destination: addr(0), reply: None, ack: None, errors };
    let bytes = message.encode(&Route { receiver: 2, ..Route::new(path(&[2, 1, 0])) });
    let effects =
        node.event(Event::SendFailed { next_hop: addr(0), frame: Frame::Message(&bytes) });
    let nested = &effects.messages()[0].bytes;

    let mut reporter = lone(2, Profile::Paper);
    reporter.receive_unicast(5, &reply(&[2, 5, 0]));
    let effects = reporter.receive_unicast(1, nested);
    assert_eq!(effects.messages()[0].bytes, message.encode(&Route::new(path(&[2, 5, 0]))));
}

#[test]
fn queued_packets_are_recalled_unless_that_is_turned_off() {
    for recall in [true, false] {
        let config = Config { recall, ..Config::new(Profile::Paper) };
        let mut node = TestNode::new(0, true, |setup| Box::new(Dsr::new(&config, setup)));
        node.receive_unicast(1, &reply(&[0, 1, 3]));
        node.receive_unicast(2, &reply(&[0, 2, 3]));
        let sent = node.event(Event::Packet(packet(0, 3, 1))).forwards()[0].1.clone();
        let effects =
            node.event(Event::SendFailed { next_hop: addr(1), frame: Frame::Packet(sent) });
        assert_eq!(effects.iter().any(|effect| matches!(effect, Effect::Recall(_))), recall);
        assert_eq!(effects.forwards()[0].0, Some(2));
    }
}

#[test]
fn a_source_does_not_retry_one_packet_for_ever() {
    let mut node = lone(0, Profile::Field);
    let (mut event, mut tries) = (Event::Packet(packet(0, 99, 1)), 0);
    let last = loop {
        node.receive_unicast(tries + 1, &reply(&[0, tries + 1, 99]));
        let effects = node.event(event);
        let Some(&(_, packet)) = effects.forwards().first() else { break effects };
        tries += 1;
        event = Event::SendFailed { next_hop: addr(tries), frame: Frame::Packet(packet.clone()) };
    };
    assert_eq!((tries, last.drops()), (8, vec![DropReason::LinkBroken]));
}

#[test]
fn a_stall_changes_nothing() {
    let mut net = with_detour(field(5, 1));
    net.event(1, Event::Link(addr(2), LinkEvent::Suspect));
    net.cut(1, 2);
    let mut ids = net.flow(0, 3, 20, millis(10));
    net.link(1, 2);
    ids.extend(net.flow(0, 3, 20, millis(10)));
    assert_eq!((net.log.delivered(&ids), net.log.messages.len()), (40, 0));
}

#[test]
fn a_lost_error_is_repeated() {
    let mut net = with_detour(field(5, 1));
    net.cut(1, 2);
    net.send(0, 3);
    net.run(millis(250));
    net.set_link(1, 0, Some(Link::lossy(1.0)));
    net.run(millis(150));
    assert_eq!((net.log.count("rerr"), cached(&net, 0, 3).is_some()), (1, true));
    net.link(0, 1);
    net.flow(0, 3, 10, millis(10));
    assert_eq!((net.log.count("rerr"), cached(&net, 0, 2)), (2, None));
}

#[test]
fn a_relay_that_stops_is_left_at_once() {
    let mut net = with_detour(field(5, 1));
    net.stop(2);
    let start = net.now();
    net.flow(0, 3, 50, millis(10));
    assert!(outage(&net, start) < millis(120), "{:?}", outage(&net, start));
}
