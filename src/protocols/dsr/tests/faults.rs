//! `field` under the faults of real networks.

use super::*;
use crate::routing::{Protocol, Rejection};

/// 0, 1, 2, 3, and a way from 1 to 2 through 4, 5 and 6.
fn with_long_way_round(seed: u64) -> Network<Dsr> {
    let mut net = field(7, seed);
    net.line(0..4);
    net.line([1, 4, 5, 6, 2]);
    net
}

fn takes_the_long_way(net: &Network<Dsr>, ids: &[u32]) -> bool {
    ids.iter().all(|&id| net.log.delivery(id).is_some_and(|delivery| delivery.path.len() == 7))
}

#[test]
fn a_ring_fails_over_within_half_a_second_again_and_again() {
    for seed in 0..5 {
        let mut net = field(6, seed);
        net.line([0, 1, 2, 3, 4, 5, 0]);
        for _ in 0..4 {
            net.flow(0, 3, 200, millis(10));
            let (used, start) = (net.log.deliveries.last().unwrap().path.clone(), net.now());
            net.cut(used[1], used[2]);
            net.flow(0, 3, 150, millis(10));
            assert!(outage(&net, start) < millis(600), "{:?}", outage(&net, start));
            net.link(used[1], used[2]);
        }
        assert!(net.log.revisits.is_empty());
    }
}

#[test]
fn a_one_way_link_is_avoided() {
    for (seed, (from, to)) in (0..10).zip([(1, 2), (2, 1)].into_iter().cycle()) {
        let mut net = with_long_way_round(seed);
        net.set_link(from, to, None);
        assert!(net.trace(0, 3, millis(1200)).is_some(), "seed {seed}");
        let ids = net.flow(0, 3, 200, millis(250));
        assert!(takes_the_long_way(&net, &ids));
    }
}

#[test]
fn a_link_that_loses_most_unicasts_is_left_for_good() {
    for seed in 0..20 {
        let mut net = with_long_way_round(seed);
        if seed % 2 == 0 {
            net.trace(0, 3, secs(1)).unwrap();
        }
        net.link_with(1, 2, Link { unicast_loss: 0.6, ..Link::CLEAN });
        net.flow(0, 3, 80, millis(50));
        let ids = net.flow(0, 3, 200, millis(250));
        assert!(takes_the_long_way(&net, &ids), "seed {seed}");
    }
}

#[test]
fn a_poor_link_is_used_when_there_is_no_other() {
    let mut net = field(4, 1);
    net.line(0..4);
    net.link_with(1, 2, Link::lossy(0.3));
    // A search whose requests are lost takes seconds. What it keeps waiting counts here too.
    net.link_config.link_max_wait = secs(60);
    let ids = net.flow(0, 3, 400, millis(100));
    assert!(net.log.delivered(&ids) >= 380, "{}", net.log.delivered(&ids));
}

#[test]
fn a_restarted_node_is_reachable_within_three_seconds() {
    for (node, absence) in [(0, 0), (1, 0), (1, 10), (1, 300), (2, 10), (2, 300)] {
        let mut net = field(3, absence as u64);
        net.line(0..3);
        net.flow(0, 2, 10, millis(100));
        net.crash(node);
        net.flow(0, 2, absence, millis(100));
        net.restart(node);
        net.log.clear();
        net.flow(0, 2, 25, millis(100));
        assert!(!net.log.deliveries.is_empty() && net.log.messages.len() < 30);
    }
}

#[test]
fn request_ids_may_wrap_and_coincide() {
    let mut net = field(6, 1);
    net.links(&[(0, 2), (1, 2), (2, 3), (3, 4), (3, 5)]);
    for node in [0, 1] {
        net.node_mut(node).protocol.request_id = u16::MAX - 1;
    }
    let ids = [net.send(0, 4), net.send(1, 4), net.send(0, 5)];
    net.run(millis(150));
    assert_eq!(net.log.delivered(&ids), 3);
}

#[test]
fn a_thousand_absent_hosts_time_out_and_starve_nobody() {
    let mut net = field(4, 1);
    net.line(0..4);
    let absent: Vec<_> = (100..1100).map(|host| net.send(0, host)).collect();
    net.run(millis(50));
    assert!(net.trace(0, 3, millis(400)).is_some());
    net.run(millis(4100));
    assert!(absent.iter().all(|&id| net.log.drop_reason(id) == Some(DropReason::Timeout)));
    assert!(sent(&net, 0, "rreq").len() <= 2 * (20 + 40));
    assert_eq!(net.protocol(0).deadline(), None);
}

#[test]
fn a_flow_gets_through_an_endless_scan() {
    let mut net = field(4, 1);
    net.line(0..4);
    for tick in 0..600 {
        net.send(0, 100 + tick);
        if tick >= 400 && tick % 20 == 0 {
            net.send(0, 3);
        }
        net.run(millis(5));
    }
    assert_eq!(net.log.deliveries.len(), 10);
}

#[test]
fn steady_traffic_to_an_absent_host_causes_a_flood_every_two_seconds() {
    let mut net = field(1, 1);
    net.flow(0, 9, 100, millis(100));
    net.log.clear();
    net.flow(0, 9, 200, millis(100));
    assert_eq!(net.log.count("rreq"), 2 * 10);
}

#[test]
fn the_death_of_a_busy_relay_costs_few_errors() {
    let mut net = field(23, 1);
    net.line(0..3);
    (3..23).for_each(|leaf| net.link(2, leaf));
    for round in 0..40 {
        if round == 20 {
            assert_eq!(net.log.deliveries.len(), 400);
            net.crash(2);
        }
        (3..23).for_each(|leaf| _ = net.send(0, leaf));
        net.run(millis(50));
    }
    assert_eq!(net.log.count("rerr"), 1);
}

#[test]
fn a_congested_node_answers_requests_but_does_not_relay_them() {
    let mut net = field(3, 1);
    net.line(0..3);
    net.node_mut(1).backlog = 26;
    assert_eq!(net.trace(0, 2, secs(1)), None);
    assert_eq!(net.trace(0, 1, secs(1)), Some(vec![0, 1]));
}

#[test]
fn a_flooding_neighbour_is_held_to_its_share() {
    let mut net = field(4, 1);
    net.line(0..4);
    for tick in 0..4000 {
        let (invented, id) = (1000 + tick, tick as u16);
        let bytes = request(id, &[invented, 9], invented + 5000).encode();
        net.event(1, Event::Message { from: addr(9), ttl: 30, broadcast: true, bytes: &bytes });
        net.inject(9, 1, &reply(&[1, 9, invented]));
        net.run(millis(1));
    }
    assert!(sent(&net, 1, "rreq").len() <= 200 + 400);
    assert!(net.log.rejections.contains(&(1, Rejection::TableFull)));
    assert!(net.node(1).routes(net.now()).len() <= 128);
    assert_eq!(net.trace(1, 3, millis(150)), Some(vec![1, 2, 3]));
    assert_eq!(net.trace(0, 3, millis(150)), Some(vec![0, 1, 2, 3]));
}
