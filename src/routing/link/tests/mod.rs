//! Hellos and the state of links. `stack/tests.rs` has the probes.

mod choosing;
mod measuring;
mod rig;

use std::time::Duration;

use rig::{Rig, Truth};

use super::hello::Ihu;
use super::*;
use crate::routing::harness::{self, DataPath, Network, addr};
use crate::routing::wire::{self, WireId};
use crate::routing::{Context, Event, Interests, Message, Protocol, millis, secs};

/// The least that a protocol must do. It sends data straight to its destination.
struct Greeter {
    changes: Vec<LinkEvent>,
}

impl Protocol for Greeter {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        let message = |hello| Message::broadcast("hello", wire::encode(WireId::Mdsdv, &hello));
        match event {
            Event::Start => cx.start_hellos(),
            Event::Stop => {
                let farewell = cx.farewell();
                cx.send(message(farewell));
            }
            Event::Deadline if cx.hello_is_due() => {
                let hello = cx.hello();
                cx.send(message(hello));
            }
            Event::Message { from, bytes, .. } => {
                cx.hello_heard(from, &wire::decode(WireId::Mdsdv, bytes).unwrap());
            }
            Event::Packet(packet) | Event::Recalled { packet, .. } => {
                cx.forward(packet.destination, packet)
            }
            Event::Link(_, change) => self.changes.push(change),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn interests(&self) -> Interests {
        let links = Settings::new(Sensing::hellos(secs(1), secs(2)), Scale::FINE);
        Interests { links, ..Interests::default() }
    }
}

fn pair(link: harness::Link, seed: u64) -> Network<Greeter> {
    let mut net =
        Network::new(2, DataPath::Kernel, seed, |_| Box::new(Greeter { changes: Vec::new() }));
    net.link_with(0, 1, link);
    net.driver = trusted;
    net
}

/// A driver that has given a frame up before.
fn trusted(truth: Station) -> Station {
    Station { failures: truth.failures.map(|count| count + 1), ..truth }
}

/// Until the link is up and measured.
fn settle(net: &mut Network<Greeter>) {
    net.run(secs(8));
    assert!(cost(net).is_some());
    net.log.clear();
    net.node_mut(0).protocol.changes.clear();
}

fn cost(net: &Network<Greeter>) -> Option<u8> {
    net.node(0).links().cost(addr(1))
}

#[test]
fn a_link_is_up_at_once_and_then_quiet() {
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(millis(100));
    assert_eq!(cost(&net), Some(1));
    net.run(secs(10));
    net.log.clear();
    net.run(secs(70));
    assert!((76..=84).contains(&net.log.count("hello")), "{}", net.log.count("hello"));
}

#[test]
fn a_one_way_link_is_never_used() {
    let mut net = pair(harness::Link::CLEAN, 1);
    net.set_link(0, 1, None);
    net.run(secs(60));
    assert_eq!(net.protocol(0).changes, []);
    assert_eq!(net.node(0).neighbours(net.now())[0].info.state, "one-way");
    assert!(net.log.count("hello") < 85);
}

#[test]
fn heavy_loss_costs_more_than_two_hops_and_light_loss_nothing() {
    for seed in 0..10 {
        let mut light = pair(harness::Link { loss: 0.05, ..harness::Link::CLEAN }, seed);
        light.run(secs(600));
        assert_eq!(light.protocol(0).changes, [LinkEvent::Up]);
        let mut heavy = pair(harness::Link { loss: 0.3, ..harness::Link::CLEAN }, seed);
        heavy.run(secs(120));
        assert_eq!(cost(&heavy), Some(3));
    }
}

#[test]
fn restarts_farewells_and_silence_are_noticed() {
    use LinkEvent::{Lost, Up};
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(secs(10));
    net.restart(1);
    net.run(millis(100));
    net.stop(1);
    net.run(millis(10));
    assert_eq!(net.protocol(0).changes, [Up, Lost, Up, Lost]);
    net.restart(1);
    net.run(secs(10));
    net.cut(0, 1);
    net.run(secs(7));
    assert_eq!(cost(&net), None);
}

#[test]
fn a_false_alarm_is_soon_over() {
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(secs(10));
    net.event(0, Event::Link(addr(1), LinkEvent::Lost));
    assert_eq!(cost(&net), None);
    net.run(millis(100));
    assert_eq!(cost(&net), Some(1));
}

#[test]
fn a_link_that_loses_unicasts_stays_down_until_it_mends() {
    let mut net = pair(harness::Link { unicast_loss: 1.0, ..harness::Link::CLEAN }, 1);
    net.run(secs(10));
    net.event(0, Event::Link(addr(1), LinkEvent::Lost));
    net.run(secs(120));
    assert_eq!(net.protocol(0).changes, [LinkEvent::Up, LinkEvent::Lost]);
    net.link(0, 1);
    net.run(secs(20));
    assert_eq!(cost(&net), Some(8));
    net.run(secs(300));
    assert_eq!(cost(&net), Some(1));
}

#[test]
fn invented_senders_do_not_displace_a_neighbour() {
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(secs(1));
    let bytes = wire::encode(WireId::Mdsdv, &Hello::new(1, 1, secs(60), true, Vec::new()));
    (2..2000).for_each(|from| net.inject(from, 0, &bytes));
    assert_eq!((cost(&net), net.node(0).links().len()), (Some(1), CAPACITY));
}

#[test]
fn the_hello_is_pinned() {
    let hello = Hello::new(0x1234, 7, secs(2), true, vec![Ihu::new(Addr(0x102), 0.25, true)]);
    let bytes = [0xd5, 2, 1, 0x12, 0x34, 7, 8, 1, 1, 1, 2, 0x80 | 25];
    assert_eq!(wire::encode(WireId::Mdsdv, &hello), bytes);
    assert_eq!(wire::decode(WireId::Mdsdv, &bytes), Ok(hello));
}

#[test]
fn a_radio_link_in_use_is_watched_without_probes() {
    let mut net = pair(harness::Link::radio(-70.0), 1);
    settle(&mut net);
    let ids = net.flow(0, 1, 100, millis(50));
    assert_eq!((net.log.delivered(&ids), net.log.probes), (100, 0));
    net.cut(0, 1);
    net.flow(0, 1, 2, millis(40));
    assert!(net.node(0).links().is_suspect(addr(1)));
    net.run(millis(300));
    assert_eq!(cost(&net), None);
}

#[test]
fn every_driver_keeps_a_sound_link_and_loses_a_broken_one() {
    type Driver = fn(Station) -> Station;
    let drivers: [(&str, Driver); 6] = [
        ("new", |truth| truth),
        ("rtw88", |it| Station { failures: Some(0), inactive: Duration::ZERO, ..it }),
        ("only retries", |it| {
            let retries = 1 + 6 * it.failures.unwrap_or(0);
            Station { retries, failures: Some(0), inactive: Duration::ZERO, ..it }
        }),
        ("no counter", |it| Station { failures: None, ..it }),
        ("mt7915", |it| {
            let failures = it.failures.map(|count| count + it.packets);
            Station { retries: it.packets, failures, inactive: secs(9), ..it }
        }),
        ("forgetful", |it| Station { packets: it.packets % 40, ..trusted(it) }),
    ];
    for (name, driver) in drivers {
        let mut net = pair(harness::Link::radio(-70.0), 1);
        net.driver = driver;
        settle(&mut net);
        net.flow(0, 1, 1000, millis(10));
        assert_eq!(net.protocol(0).changes, [], "{name}");
        net.cut(0, 1);
        net.flow(0, 1, 35, millis(10));
        assert_eq!(cost(&net), None, "{name}");
    }
}

#[test]
fn an_interface_that_has_bounced_is_held_down_at_neither_end() {
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(secs(10));
    for _ in 0..10 {
        net.event(0, Event::Link(addr(1), LinkEvent::Lost));
        net.event(1, Event::Link(addr(0), LinkEvent::Lost));
        net.event(0, Event::InterfaceUp);
        net.run(millis(1500));
        for (node, other) in [(0, 1), (1, 0)] {
            let link = net.node(node).links().get(addr(other)).unwrap();
            assert!(link.cost().is_some() && !link.is_held_down(net.now()), "{node}: {link:?}");
        }
    }
}

#[test]
fn a_quick_flow_is_not_taken_for_congestion() {
    for muted in [Duration::ZERO, millis(500)] {
        let mut net = pair(harness::Link::radio(-70.0), 1);
        net.run(secs(5));
        for _ in 0..500 {
            let now = net.now();
            net.send(0, 1);
            net.node_mut(0).route_used(now, addr(1), now + muted);
            net.run(millis(4));
        }
        assert!(!net.node(0).links().is_congested(net.now()));
    }
}

#[test]
fn news_of_a_failing_radio_link_goes_by_unicast_to_those_who_send_data() {
    let mut net =
        Network::new(4, DataPath::Kernel, 1, |_| Box::new(Greeter { changes: Vec::new() }));
    net.driver = trusted;
    (1..4).for_each(|other| net.link_with(0, other, harness::Link::radio(-70.0)));
    net.run(secs(5));
    let now = net.now();
    net.node_mut(0).flow_seen(now, addr(2), addr(1), Some(addr(2)), now);
    let awaiting = |net: &Network<Greeter>| -> Vec<_> {
        net.node(0).links().upstream_neighbours(net.now()).collect()
    };
    assert_eq!(awaiting(&net), []);
    net.cut(0, 1);
    net.send(0, 1);
    net.run(millis(50));
    assert_eq!(awaiting(&net), [addr(2)]);
    net.run(secs(2));
    assert_eq!(awaiting(&net), []);
}

#[test]
fn a_frame_that_the_driver_gave_up_is_sent_again() {
    let mut net = pair(harness::Link::radio(-70.0), 1);
    settle(&mut net);
    net.cut(0, 1);
    let id = net.send(0, 1);
    net.link_with(0, 1, harness::Link::radio(-70.0));
    net.run(millis(50));
    assert_eq!(net.log.deliveries.iter().map(|each| each.id).collect::<Vec<_>>(), [id]);
    assert_eq!(net.protocol(0).changes, [LinkEvent::Suspect, LinkEvent::Confirmed]);
}

#[test]
fn a_frame_is_sent_again_although_the_neighbour_was_heard_during_its_retries() {
    for (failures, resent) in [(1, &[][..]), (2, &[7])] {
        let station = |failures| Some(Station { failures: Some(failures), ..Station::default() });
        let mut rig = Rig::new(&[Truth { station: station(1), ..Truth::radio(1, 1, 400) }]);
        rig.run(secs(30));
        rig.stack.kernel_sent(rig.now, &harness::packet(0, 1, 7));
        rig.run(millis(60));
        rig.links[0].station = station(failures);
        rig.run(secs(1));
        assert_eq!(rig.packets, resent);
    }
}

#[test]
fn hellos_keep_to_their_share_in_any_crowd() {
    for count in [70, 200] {
        let greeter = |_: &_| Box::new(Greeter { changes: Vec::new() });
        let mut net = Network::new(count, DataPath::Kernel, 1, greeter);
        (0..count).for_each(|a| (0..a).for_each(|b| net.link(a, b)));
        net.run(secs(20));
        net.log.clear();
        net.run(secs(20));
        assert!(net.log.messages.len() < 20 * 32, "{} of {count}", net.log.messages.len());
        assert_eq!(net.node(0).links().count_usable(), count - 1);
    }
}

#[test]
fn a_wavering_signal_leaves_the_cost_alone_and_a_fading_one_does_not() {
    let mut rng = crate::routing::Rng::new(1);
    let mut net = pair(harness::Link::radio(-83.0), 1);
    for second in 0..600 {
        net.link_with(0, 1, harness::Link::radio(-83.0 + 0.8 * rng.normal() as f32));
        net.run(secs(1));
        if second == 30 {
            net.node_mut(0).protocol.changes.clear();
        }
    }
    assert!(net.protocol(0).changes.len() <= 4, "{:?}", net.protocol(0).changes);
    net.link_with(0, 1, harness::Link::radio(-93.0));
    net.run(secs(2));
    assert!(cost(&net).map(units) >= Some(200), "{:?}", cost(&net));
}
