use super::*;
use crate::routing::Frame;

#[test]
fn the_first_packet_crosses_a_line_in_either_profile() {
    for mut net in [paper(5), field(5, 1)] {
        net.line(0..5);
        net.run(secs(4));
        assert_eq!(net.trace(0, 4, millis(150)), Some(vec![0, 1, 2, 3, 4]));
        let hop_limits: Vec<_> =
            sent(&net, 0, "rreq").iter().map(|each| each.message.ttl).collect();
        assert_eq!(hop_limits, [1, net.protocol(0).config.max_hops as u8]);
        assert_eq!((net.log.count("rreq"), net.log.count("rrep")), (5, 4));
    }
}

#[test]
fn a_neighbour_is_found_without_a_flood_and_an_idle_network_is_silent() {
    let mut net = field(3, 1);
    net.line(0..3);
    assert_eq!(net.trace(0, 1, millis(30)), Some(vec![0, 1]));
    net.run(secs(60));
    assert_eq!(net.log.messages.len(), 2);
}

#[test]
fn routes_are_as_long_as_max_hops_and_no_longer() {
    for (mut net, hops) in [(paper(33), 15), (field(33, 1), 31)] {
        net.line(0..33);
        assert_eq!(net.trace(0, hops, secs(1)).map(|path| path.len()), Some(hops + 1));
        assert_eq!(net.trace(0, hops + 1, secs(3)), None);
    }
}

#[test]
fn a_neighbour_answers_from_its_cache() {
    for mut net in [paper(5), field(5, 1)] {
        net.line(0..4);
        net.trace(0, 3, secs(1)).unwrap();
        net.link(4, 1);
        net.log.clear();
        assert_eq!(net.trace(4, 3, millis(30)), Some(vec![4, 1, 2, 3]));
        assert_eq!((net.log.count("rreq"), net.log.count("rrep")), (1, 1));
    }
}

#[test]
fn a_cached_route_through_the_initiator_is_not_offered() {
    let mut node = lone(1, Profile::Paper);
    node.receive_unicast(0, &reply(&[1, 0, 5]));
    let bytes = request(1, &[0], 5).encode();
    let effects =
        node.event(Event::Message { from: addr(0), ttl: 9, broadcast: true, bytes: &bytes });
    assert_eq!(effects.kinds(), ["rreq"]);
    assert_eq!(effects.messages()[0].bytes, request(1, &[0, 1], 5).encode());
    assert_eq!(effects.messages()[0].ttl, 8);
}

#[test]
fn a_cached_reply_waits_its_turn_and_is_called_off_by_a_route_as_good() {
    for (in_use, replies) in [(&[0, 7, 8, 5][..], 0), (&[0, 7, 8, 9, 5], 1)] {
        let mut node = lone(1, Profile::Field);
        node.receive_unicast(2, &reply(&[1, 2, 5]));
        assert!(node.receive(0, &request(1, &[0], 5).encode()).is_empty());
        assert!(node.advance(millis(3)).is_empty());
        let mut data = packet(0, 5, 1);
        data.header = DataHeader::encode(&Route::new(path(in_use)), None);
        node.event(Event::Overheard { from: addr(0), to: addr(7), frame: Frame::Packet(&data) });
        assert_eq!(node.advance(millis(3)).kinds().len(), replies);
    }
}

#[test]
fn the_target_answers_every_copy_or_only_two() {
    for (profile, replies) in [(Profile::Paper, 6), (Profile::Field, 2)] {
        let mut node = lone(9, profile);
        let answers =
            (1..=6).map(|relay| node.receive(relay, &request(1, &[0, relay], 9).encode()));
        assert_eq!(answers.flat_map(|effects| effects.kinds()).count(), replies);
    }
}

#[test]
fn paper_backs_off_as_ns2_does() {
    let mut net = paper(1);
    let id = net.send(0, 9);
    net.run(secs(60));
    let floods = sent(&net, 0, "rreq").into_iter().filter(|each| each.message.ttl > 1);
    assert_eq!(
        floods.map(|each| (each.at - Time::ZERO).as_secs()).collect::<Vec<_>>(),
        [0, 2, 10, 20]
    );
    assert_eq!(net.log.drop_reason(id), Some(DropReason::Timeout));
    assert_eq!((net.log.drops[0].at - Time::ZERO).as_secs(), 30);
}

#[test]
fn paper_spaces_out_the_packets_that_a_reply_sets_free() {
    let mut net = paper(3);
    net.line(0..3);
    let ids = net.flow(0, 2, 3, millis(1));
    net.run(secs(1));
    let times: Vec<_> = ids.iter().map(|&id| net.log.delivery(id).unwrap().at).collect();
    assert_eq!([times[1] - times[0], times[2] - times[1]], [millis(30); 2]);
}

#[test]
fn a_lost_reply_is_made_good_within_half_a_second() {
    let mut net = field(3, 1);
    net.line(0..3);
    net.set_link(1, 0, Some(Link { unicast_loss: 1.0, ..Link::CLEAN }));
    let id = net.send(0, 2);
    net.run(millis(100));
    assert_eq!((sent(&net, 1, "rrep").len(), net.log.delivered(&[id])), (1, 0));
    net.link(0, 1);
    net.run(millis(400));
    assert_eq!(net.log.delivered(&[id]), 1);
}
