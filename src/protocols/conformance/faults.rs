//! Faults reported from real meshes, as far as they are a matter of protocol logic.

use std::time::Duration;

use super::{Promise, Subject, grid, line};
use crate::routing::harness::{Link, Network};
use crate::routing::{DropReason, millis, secs};

const GAP: Duration = millis(50);
/// 0 reaches 3 through 1 or through 2.
const DIAMOND: [(f64, f64); 4] = [(0.0, 0.0), (180.0, 130.0), (180.0, -130.0), (360.0, 0.0)];
const TRIANGLE: [(f64, f64); 3] = [(0.0, 0.0), (100.0, 60.0), (200.0, 0.0)];

/// Sends a packet every [`GAP`] for `span`.
fn stream(net: &mut Network, from: usize, to: usize, span: Duration) -> Vec<u32> {
    net.flow(from, to, (span.as_millis() / GAP.as_millis()) as usize, GAP)
}

#[track_caller]
fn assert_flows(net: &mut Network, from: usize, to: usize) {
    let ids = stream(net, from, to, secs(1));
    net.run(GAP);
    assert_eq!(net.log.delivered(&ids), ids.len(), "{from} to {to}: {:?}", net.log.drops);
}

/// The share of a 1 Mb/s channel that the logged messages took, with headers and contention.
pub(super) fn airtime(net: &Network, span: Duration) -> f64 {
    let bytes = net.log.control_bytes() + 120 * net.log.messages.len();
    bytes as f64 * 8e-6 / span.as_secs_f64()
}

pub(super) fn a_cut_is_routed_around(subject: &Subject) {
    subject.on_each_path(&DIAMOND, |mut net| {
        stream(&mut net, 0, 3, secs(5));
        let relay = net.trace(0, 3, secs(1)).expect("there is a path")[1];
        net.cut(relay, 3);
        stream(&mut net, 0, 3, secs(1));
        assert_flows(&mut net, 0, 3);
    });
}

/// The packet is alone, so no later one shows the break.
pub(super) fn a_lone_packet_takes_the_standby(subject: &Subject) {
    subject.on_each_path(&DIAMOND, |mut net| {
        for (a, b) in [(0, 1), (0, 2), (1, 3), (2, 3)] {
            net.link_with(a, b, Link::radio(-70.0));
        }
        net.flow(0, 3, 30, secs(1));
        let relay = net.trace(0, 3, secs(1)).expect("there is a path")[1];
        net.run(secs(1));
        net.cut(0, relay);
        assert_eq!(net.trace(0, 3, millis(100)), Some(vec![0, 3 - relay, 3]));
    });
}

pub(super) fn a_stall_is_cheap(subject: &Subject) {
    subject.on_each_path(&line(4), |mut net| {
        stream(&mut net, 0, 3, secs(5));
        for _ in 0..5 {
            net.cut(1, 2);
            stream(&mut net, 0, 3, millis(200));
            net.link(1, 2);
            stream(&mut net, 0, 3, millis(100));
            assert_flows(&mut net, 0, 3);
        }
    });
}

/// A relay, a destination or a source loses its state, and with it its sequence number.
pub(super) fn restart_is_survived(subject: &Subject) {
    subject.on_each_path(&line(5), |mut net| {
        net.run(secs(100));
        for node in [2, 4, 0, 2] {
            stream(&mut net, 0, 4, secs(10));
            net.log.clear();
            net.restart(node);
            let other = if node == 0 { 4 } else { 0 };
            for _ in 0..30 {
                net.send(other, node);
                stream(&mut net, 0, 4, millis(100));
            }
            assert!(net.log.messages.len() < 300, "{} messages", net.log.messages.len());
            assert_flows(&mut net, other, node);
            assert_flows(&mut net, 0, 4);
            assert!(!subject.promises(Promise::LoopFree) || net.log.loops.is_empty());
        }
    });
}

/// The direct link works one way only, or carries broadcasts and few unicasts.
pub(super) fn bad_links_are_avoided(subject: &Subject) {
    let deaf = Some(Link { unicast_loss: 0.8, ..Link::CLEAN });
    for (there, back) in [(None, Some(Link::CLEAN)), (Some(Link::CLEAN), None), (deaf, deaf)] {
        subject.on_each_path(&TRIANGLE, |mut net| {
            net.set_link(0, 2, there);
            net.set_link(2, 0, back);
            stream(&mut net, 0, 2, secs(15));
            let ids = stream(&mut net, 0, 2, secs(60));
            let lost = ids.len() - net.log.delivered(&ids);
            assert!(lost <= ids.len() / 50, "{lost} lost with {there:?} and {back:?}");
        });
    }
}

pub(super) fn a_clean_detour_is_preferred(subject: &Subject) {
    subject.on_each_path(&TRIANGLE, |mut net| {
        net.link_with(0, 2, Link::lossy(0.3));
        stream(&mut net, 0, 2, secs(30));
        net.log.clear();
        let sent = stream(&mut net, 0, 2, secs(60)).len();
        let detours = net.log.deliveries.iter().filter(|each| each.path == [0, 1, 2]).count();
        assert!(detours >= sent * 9 / 10, "{detours} of {sent} took the clean path");
    });
}

pub(super) fn a_link_that_becomes_lossy_is_left_soon(subject: &Subject) {
    subject.on_each_path(&TRIANGLE, |mut net| {
        stream(&mut net, 0, 2, secs(16));
        net.link_with(0, 2, Link::lossy(0.35));
        stream(&mut net, 0, 2, secs(8));
        assert_flows(&mut net, 0, 2);
        assert_eq!(net.trace(0, 2, secs(1)), Some(vec![0, 1, 2]));
    });
}

/// The direct link carries everything, but at the lowest rate.
pub(super) fn a_fast_detour_is_preferred(subject: &Subject) {
    subject.on_each_path(&TRIANGLE, |mut net| {
        net.link_with(0, 2, Link::radio(-93.0));
        [0, 2].into_iter().for_each(|end| net.link_with(end, 1, Link::radio(-78.0)));
        stream(&mut net, 0, 2, secs(20));
        net.log.clear();
        let sent = stream(&mut net, 0, 2, secs(60)).len();
        let detours = net.log.deliveries.iter().filter(|each| each.path == [0, 1, 2]).count();
        assert!(detours >= sent * 99 / 100, "{detours} of {sent} took the fast path");
    });
}

/// The direct link loses 1 dB a second, and is cut when it has become useless.
pub(super) fn a_fading_link_is_left_before_it_breaks(subject: &Subject) {
    subject.on_each_path(&TRIANGLE, |mut net| {
        [0, 2].into_iter().for_each(|end| net.link_with(end, 1, Link::radio(-80.0)));
        net.link_with(0, 2, Link::radio(-75.0));
        net.run(secs(20));
        assert_eq!(net.trace(0, 2, secs(1)).map(|path| path[0]), Some(0));
        let mut ids = Vec::new();
        for signal in (-99..-75).rev() {
            net.link_with(0, 2, Link::radio(signal as f32));
            ids.extend(stream(&mut net, 0, 2, secs(1)));
        }
        assert_eq!(net.trace(0, 2, secs(1)), Some(vec![0, 1, 2]));
        assert_eq!(net.log.delivered(&ids), ids.len());
    });
}

pub(super) fn a_slow_link_serves_where_there_is_no_other(subject: &Subject) {
    subject.on_each_path(&line(8), |mut net| {
        (1..8).for_each(|node| net.link_with(node - 1, node, Link::radio(-94.0)));
        stream(&mut net, 0, 7, secs(20));
        let ids = stream(&mut net, 0, 7, secs(60));
        net.run(secs(3));
        let lost = ids.len() - net.log.delivered(&ids);
        assert!(lost <= ids.len() / 100, "{lost} lost");
    });
}

pub(super) fn a_lossy_crowd_stays_quiet(subject: &Subject) {
    let mut net = subject.field(subject.real_paths()[0], 1, &grid(40, 7, 20.0));
    net.run(secs(10));
    (0..40).for_each(|a| (0..a).for_each(|b| net.link_with(a, b, Link::lossy(0.3))));
    net.log.clear();
    for _ in 0..120 {
        for source in 0..5 {
            net.send(source, 39 - source);
        }
        net.run(millis(250));
    }
    let share = airtime(&net, secs(30));
    assert!(share < 0.3, "control messages take {share} of the channel");
}

pub(super) fn absent_hosts_starve_nobody(subject: &Subject) {
    subject.on_each_path(&line(4), |mut net| {
        net.run(secs(5));
        net.log.clear();
        let mut absent = vec![net.send(0, 99)];
        net.run(secs(15));
        let reason = net.log.drop_reason(absent[0]);
        assert!(matches!(reason, Some(DropReason::NoRoute | DropReason::Timeout)), "{reason:?}");
        absent.extend((100..1100).map(|host| net.send(0, host)));
        stream(&mut net, 0, 3, secs(2));
        assert_flows(&mut net, 0, 3);
        net.run(secs(12));
        assert!(absent.iter().all(|&id| net.log.drop_reason(id).is_some()), "some are still held");
        assert!(net.log.messages.len() < 2000, "{} messages", net.log.messages.len());
    });
}

/// Node 0 sends through 1 and 2 to twenty nodes, and 2 dies.
pub(super) fn a_dead_relay_raises_no_storm(subject: &Subject) {
    let mut places = line(3);
    places.extend(grid(20, 5, 10.0).into_iter().map(|(x, y)| (x + 580.0, y)));
    let mut net = subject.field(subject.real_paths()[0], 1, &places);
    let load = |net: &mut Network, rounds: usize| {
        for to in (3..23).cycle().take(20 * rounds) {
            net.flow(0, to, 1, millis(5));
        }
    };
    load(&mut net, 100);
    net.crash(2);
    net.log.clear();
    load(&mut net, 50);
    let upstream = net.log.messages.iter().filter(|sent| sent.from == 1).count();
    assert!(upstream < 150, "{upstream} messages in 5 s about 1,000 packets");
}

/// Nodes that started together are likely to number their requests alike.
pub(super) fn simultaneous_searches_succeed(subject: &Subject) {
    subject.on_each_path(&line(5), |mut net| {
        net.run(secs(5));
        let ids = [net.send(0, 4), net.send(1, 4), net.send(4, 0), net.send(3, 0)];
        net.run(secs(2));
        assert_eq!(net.log.delivered(&ids), 4, "{:?}", net.log.drops);
    });
}

/// Visitors come to node 1 one after another, for ten seconds each, and talk to node 0.
pub(super) fn departed_nodes_are_forgotten(subject: &Subject) {
    let mut places = line(2);
    places.extend([(400.0, 0.0); 150]);
    let mut net = subject.field(subject.real_paths()[0], 1, &places);
    (2..net.len()).for_each(|visitor| net.crash(visitor));
    for visitor in 2..net.len() {
        net.restart(visitor);
        let ids = net.flow(visitor, 0, 10, secs(1));
        assert!(net.log.delivered(&ids) >= 5, "visitor {visitor} is served");
        net.crash(visitor);
        net.log.clear();
    }
    for node in [0, 1] {
        let (stack, now) = (net.node(node), net.now());
        let sizes = [stack.routes(now).len(), stack.links().len(), stack.routes.len()];
        assert!(sizes.iter().all(|&size| size < 75), "node {node} remembers {sizes:?}");
    }
}

/// The source must say something of its own protocol's, besides that packets are waiting.
pub(super) fn no_packet_comes_late_after_an_outage(subject: &Subject) {
    for (cut, outage) in [(0, 900), (1, 1500), (0, 2500), (1, 4000)] {
        subject.on_each_path(&line(3), |mut net| {
            stream(&mut net, 0, 2, secs(8));
            let began = net.now();
            let mut ids = stream(&mut net, 0, 2, secs(1));
            net.cut(cut, cut + 1);
            ids.extend(stream(&mut net, 0, 2, millis(outage)));
            net.link(cut, cut + 1);
            ids.extend(stream(&mut net, 0, 2, secs(30)));
            assert_flows(&mut net, 0, 2);
            for (number, &id) in ids.iter().enumerate() {
                let age = net.log.delivery(id).map(|it| it.at - (began + GAP * number as u32));
                assert!(age <= Some(secs(1)), "packet {number} came {age:?} late, {outage} ms");
            }
        });
    }
}

pub(super) fn a_lost_route_is_explained(subject: &Subject) {
    for (profile, path) in subject.modes() {
        let run = |explains: bool| {
            let mut net = super::network(subject.blueprint(profile), path, 1, &line(3));
            (0..3).for_each(|node| net.node_mut(node).explains = explains);
            net.run(secs(40));
            net.flow(0, 2, 8, millis(250));
            net.log.clear();
            net.cut(0, 1);
            net.flow(0, 2, 240, secs(1));
            net.log
        };
        let (heard, unheard) = (run(true), run(false));
        let is_cause = |(node, to, why): &(usize, _, String)| {
            (*node, *to) == (0, crate::routing::harness::addr(2)) && !why.contains("packet")
        };
        assert!(
            heard.explanations.iter().any(is_cause),
            "{profile} {path:?}: {:?}",
            heard.explanations
        );
        assert_eq!(unheard.explanations, []);
        assert_eq!(format!("{:?}", heard.messages), format!("{:?}", unheard.messages));
    }
}
