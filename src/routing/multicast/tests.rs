use proptest::prelude::*;

use super::*;
use crate::routing::harness::{DataPath, Link, Network, addr};
use crate::routing::{Context, Event, Protocol, Rng, Set};

/// Multicast needs nothing of the routing protocol.
struct Silent;

impl Protocol for Silent {
    fn handle(&mut self, _: &mut Context<'_>, _: Event<'_>) {}

    fn deadline(&self) -> Option<Time> {
        None
    }
}

type Net = Network<Silent>;

fn network(count: usize, seed: u64) -> Net {
    let mut net = Network::new(count, DataPath::Kernel, seed, |_| Box::new(Silent));
    net.run(secs(1));
    net
}

fn send(net: &mut Net, node: usize, flow: u64, bytes: Vec<u8>) {
    net.drive(node, |lone| {
        let now = lone.now;
        lone.send_multicast(now, flow, bytes.into());
    });
}

/// Clears the log, sends 25 numbered packets a second, and waits for the last.
fn stream(net: &mut Net, node: usize, count: u32) {
    net.log.clear();
    for number in 0..count {
        send(net, node, 0, number.to_be_bytes().to_vec());
        net.run(millis(40));
    }
    net.run(millis(600));
}

/// How many packets each node was given. None was given one twice.
fn arrivals(net: &Net) -> Vec<usize> {
    let all = &net.log.multicasts;
    assert_eq!(Set::from_iter(all).len(), all.len(), "a duplicate");
    (0..net.len()).map(|node| all.iter().filter(|each| each.0 == node).count()).collect()
}

fn senders(net: &Net) -> Vec<usize> {
    let has_sent =
        |&node: &usize| net.log.multicast_frames.iter().any(|it| it.0 == node && it.1 > 0);
    (0..net.len()).filter(has_sent).collect()
}

/// Two cliques of five, joined by nodes 4 and 5.
fn dumbbell(seed: u64) -> Net {
    let mut net = network(10, seed);
    for (a, b) in (0..10).flat_map(|a| (0..a).map(move |b| (a, b))) {
        if a / 5 == b / 5 || (a, b) == (5, 4) {
            net.link(a, b);
        }
    }
    net
}

#[test]
fn steady_traffic_is_relayed_only_where_needed_and_silence_returns() {
    let mut net = dumbbell(1);
    stream(&mut net, 0, 150);
    assert_eq!(arrivals(&net)[1..], [150; 9]);
    stream(&mut net, 0, 50);
    assert_eq!((&arrivals(&net)[1..], senders(&net)), (&[50; 9][..], vec![0, 4, 5]));
    assert!(!net.node(9).relays_multicast(net.now()));
    net.run(secs(20));
    assert!((0..10).all(|node| net.node(node).deadline().is_none()));
}

#[test]
fn identical_packets_all_arrive_even_across_a_restart() {
    let mut net = network(4, 2);
    net.line([0, 1, 2, 3, 0]);
    for _ in 0..2 {
        (0..3).for_each(|_| send(&mut net, 0, 0, vec![7; 100]));
        net.run(millis(300));
        net.restart(0);
    }
    assert_eq!(net.log.multicasts.iter().filter(|each| each.0 == 2).count(), 6);
}

#[test]
fn small_packets_share_frames_and_a_large_one_goes_alone() {
    let mut net = network(2, 3);
    net.link(0, 1);
    (0..20).for_each(|number| send(&mut net, 0, 0, vec![number; 120]));
    send(&mut net, 0, 0, vec![99; 1500]);
    net.run(millis(20));
    let frames = net.log.multicast_frames.iter().filter(|each| each.0 == 0 && each.1 > 0);
    assert_eq!(Vec::from_iter(frames.map(|each| each.1)), [11, 9, 1]);
}

#[test]
fn losses_are_repaired_along_a_line() {
    let mut net = network(6, 4);
    (1..6).for_each(|node| net.link_with(node - 1, node, Link::lossy(0.15)));
    stream(&mut net, 0, 1000);
    // Unrepaired, 44% would arrive.
    assert!(arrivals(&net)[5] >= 950, "{:?}", arrivals(&net));
}

#[test]
fn a_poor_link_is_bypassed_unless_it_is_the_only_one() {
    let mut net = network(4, 5);
    net.line(0..3);
    net.link_with(0, 2, Link::lossy(0.7));
    net.link_with(2, 3, Link::lossy(0.4));
    stream(&mut net, 0, 200);
    stream(&mut net, 0, 200);
    assert!([1, 2].iter().all(|&node| net.node(node).relays_multicast(net.now())));
    assert!(matches!(arrivals(&net)[..], [0, 200, 200, 150..=200]), "{:?}", arrivals(&net));
}

#[test]
fn a_lost_relay_is_replaced_and_a_newcomer_is_served() {
    let mut net = network(5, 6);
    net.links(&[(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]);
    stream(&mut net, 0, 200);
    stream(&mut net, 0, 25);
    assert_eq!(senders(&net), [0, 2]);
    net.crash(2);
    net.link(3, 4);
    stream(&mut net, 0, 100);
    stream(&mut net, 0, 25);
    assert_eq!(arrivals(&net), [0, 25, 0, 25, 25]);
}

#[test]
fn a_video_stream_gets_the_rate_and_leaves_voice_alone() {
    let mut net = network(3, 7);
    net.line(0..3);
    for step in 0..5000 {
        send(&mut net, 0, 1, vec![1; 1250]);
        if step % 5 == 0 {
            [0, 1].into_iter().for_each(|node| send(&mut net, node, 2, vec![2; 200]));
        }
        net.run(millis(4));
    }
    net.run(secs(1));
    let arrived =
        |kind| net.log.multicasts.iter().filter(|it| it.0 == 2 && it.1[0] == kind).count();
    assert_eq!(arrived(2), 2000);
    // 400 kbit/s for 20 s and the burst, less the voice.
    assert!((600..640).contains(&arrived(1)), "{}", arrived(1));
    let limited = |node| net.node(node).limited_origins(net.now());
    assert_eq!([limited(0), limited(1)], [vec![addr(0)], vec![]]);
}

#[test]
fn a_relay_limits_an_origin_that_does_not_limit_itself() {
    let (mut net, mut origin) = (network(3, 8), Relays::new(addr(0)));
    net.link(1, 2);
    for number in 0..5000 {
        let bytes = u32::to_be_bytes(number).repeat(312).into();
        let packet = Packet { id: Id::new(addr(0), number), hop_limit: 9, bytes };
        let datagram = Frame { header: Header::default(), packets: vec![packet] };
        let datagram = datagram.encode(&origin.header(net.now(), false));
        let now = net.now();
        net.drive(1, |lone| lone.multicast_frame(now, addr(0), &datagram));
        net.run(millis(2));
    }
    assert!(matches!(arrivals(&net)[..], [0, 5000, 400..700]), "{:?}", arrivals(&net));
    assert_eq!(net.node(1).limited_origins(net.now()), [addr(0)]);
}

#[test]
fn in_a_room_nobody_repeats_what_all_have_heard() {
    let mut net = network(40, 9);
    (0..40).for_each(|a| (0..a).for_each(|b| net.link(a, b)));
    stream(&mut net, 0, 100);
    stream(&mut net, 7, 100);
    assert_eq!((arrivals(&net).iter().sum::<usize>(), senders(&net)), (3900, vec![7]));
}

#[test]
fn a_rare_packet_finds_the_only_way_out_of_a_room() {
    let mut net = network(41, 10);
    (0..40).for_each(|a| (0..a).for_each(|b| net.link(a, b)));
    net.link(20, 40);
    for origin in 0..20 {
        stream(&mut net, origin, 1);
        assert_eq!(arrivals(&net)[40], 1, "from {origin}");
        net.run(secs(origin as u64));
    }
}

#[test]
fn a_node_that_carries_no_multicast_is_not_relied_on() {
    let mut net = network(4, 11);
    net.links(&[(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]);
    net.drive(2, |lone| lone.carries_multicast = false);
    for _ in 0..10 {
        // As the floods of the services do.
        let now = net.now();
        let mut hello = Vec::new();
        net.drive(2, |lone| hello = Frame::default().encode(&lone.relays(now).header(now, true)));
        for node in [0, 1, 3] {
            net.drive(node, |lone| lone.multicast_frame(now, addr(2), &hello));
        }
        stream(&mut net, 0, 10);
        assert_eq!(arrivals(&net), [0, 10, 0, 10]);
    }
}

#[test]
fn the_slowest_flow_loses_nothing_however_many_are_faster() {
    for (flows, kbit_s) in [(1, 1200), (4, 300), (100, 40), (800, 40)] {
        let (mut net, mut rng) = (network(2, 12), Rng::new(flows));
        net.link(0, 1);
        let mut owed = 0.0;
        for step in 0..1500 {
            owed += (flows * kbit_s) as f64 / 800.0;
            while owed >= 1.0 {
                owed -= 1.0;
                send(&mut net, 0, 1 + rng.below(flows), vec![1; 1000]);
            }
            (step >= 1000 && step % 10 == 0).then(|| send(&mut net, 0, 0, vec![2; 100]));
            net.run(millis(10));
        }
        let arrived = |kind| net.log.multicasts.iter().filter(|it| it.1[0] == kind).count();
        let arrived = [arrived(1), arrived(2)];
        assert!(matches!(arrived, [700..850, 50]), "{flows}: {arrived:?}");
    }
}

#[test]
fn the_limit_follows_the_broadcast_rate_the_copies_and_a_full_channel() {
    let limit = |count, mbit_s: f32, is_busy| {
        let mut net = network(count, 13);
        net.line(0..count);
        (0..count)
            .for_each(|node| net.drive(node, |lone| lone.broadcast_rate = 1e6..=1e6 * mbit_s));
        net.drive(0, |lone| lone.multicast_is_busy = is_busy);
        for _ in 0..2000 {
            send(&mut net, 0, 0, vec![0; 4000]);
            net.run(millis(5));
        }
        net.node(0).multicast_rate()
    };
    assert_eq!([limit(2, 1.0, false), limit(3, 1.0, false), limit(2, 12.0, true)], [400; 3]);
    let others = [limit(2, 0.25, false), limit(2, 12.0, false), limit(3, 12.0, false)];
    assert!(matches!(others, [100..110, 4000..4500, 1400..1600]), "{others:?}");
}

#[test]
fn a_node_that_has_been_paused_ignores_the_frames_that_have_waited_for_it() {
    let (mut net, mut origin) = (network(1, 14), Relays::new(addr(1)));
    let began = net.now();
    for (number, ms) in (0..).zip([0, 60_000, 60_010, 60_300]) {
        let packet = Packet { id: Id::new(addr(1), number), hop_limit: 9, bytes: vec![0].into() };
        let (now, frame) = (began + millis(ms), Frame { packets: vec![packet], ..<_>::default() });
        let datagram = frame.encode(&origin.header(now, false));
        net.drive(0, |lone| lone.multicast_frame(now, addr(1), &datagram));
    }
    assert_eq!(net.log.multicasts.len(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_packet_reaches_every_node_of_a_connected_graph_once(
        seed: u64,
        count in 2..20usize,
        density in 0.0..0.5f64,
    ) {
        let (mut net, mut rng) = (network(count, seed), Rng::new(seed));
        for a in 1..count {
            net.link(a, rng.below(a as u64) as usize);
            (0..a).filter(|_| rng.chance(density)).for_each(|b| net.link(a, b));
        }
        for origin in [0, count - 1] {
            stream(&mut net, origin, 100);
            let expected = (0..count).map(|node| if node == origin { 0 } else { 100 });
            prop_assert_eq!(arrivals(&net), Vec::from_iter(expected));
        }
    }
}
