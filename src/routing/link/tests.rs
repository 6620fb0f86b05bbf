use super::*;
use crate::routing::harness::{self, DataPath, Network, addr};
use crate::routing::wire::{self, WireId};
use crate::routing::{Event, Message, Protocol, millis};

/// The least that a protocol must do.
struct Greeter {
    neighbours: Neighbours,
    changes: Vec<Change>,
}

impl Protocol for Greeter {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        let hello = |beacon| Message::broadcast("hello", wire::encode(WireId::Mdsdv, &beacon));
        match event {
            Event::Start => self.neighbours.start(cx),
            Event::Stop => cx.send(hello(self.neighbours.farewell())),
            Event::Deadline => {
                self.neighbours.expire(cx);
                if self.neighbours.beacon_is_due(cx.now()) {
                    let beacon = self.neighbours.beacon(cx);
                    cx.send(hello(beacon));
                }
            }
            Event::Message { from, bytes, .. } => {
                self.neighbours.on_beacon(cx, from, &wire::decode(WireId::Mdsdv, bytes).unwrap());
            }
            Event::Link(neighbour, news) => self.neighbours.on_link(cx, neighbour, news),
            _ => {}
        }
        while let Some((_, change)) = self.neighbours.pop_change() {
            self.changes.push(change);
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.neighbours.deadline()
    }
}

fn pair(link: harness::Link, seed: u64) -> Network<Greeter> {
    let mut net = Network::new(2, DataPath::Kernel, seed, |setup| {
        let neighbours = Neighbours::new(setup.address, Settings::checked(secs(1), secs(2)));
        Box::new(Greeter { neighbours, changes: Vec::new() })
    });
    net.link_with(0, 1, link);
    net
}

fn cost(net: &Network<Greeter>) -> Option<u8> {
    net.protocol(0).neighbours.cost(addr(1))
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
    assert_eq!(net.protocol(0).neighbours.rows(net.now())[0].state, "one-way");
    assert!(net.log.count("hello") < 85);
}

#[test]
fn heavy_loss_costs_more_than_two_hops_and_light_loss_nothing() {
    for seed in 0..10 {
        let mut light = pair(harness::Link { loss: 0.05, ..harness::Link::CLEAN }, seed);
        light.run(secs(600));
        assert_eq!(light.protocol(0).changes, [Change::Up]);
        let mut heavy = pair(harness::Link { loss: 0.3, ..harness::Link::CLEAN }, seed);
        heavy.run(secs(120));
        assert_eq!(cost(&heavy), Some(3));
    }
}

#[test]
fn restarts_farewells_and_silence_are_noticed() {
    use Change::{Down, Up};
    let mut net = pair(harness::Link::CLEAN, 1);
    net.run(secs(10));
    net.restart(1);
    net.run(millis(100));
    net.stop(1);
    net.run(millis(10));
    assert_eq!(net.protocol(0).changes, [Up, Down, Up, Down]);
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
    assert_eq!(net.protocol(0).changes, [Change::Up, Change::Down]);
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
    let bytes = wire::encode(WireId::Mdsdv, &Beacon::new(1, 1, secs(60), true, Vec::new()));
    (2..2000).for_each(|from| net.inject(from, 0, &bytes));
    assert_eq!((cost(&net), net.protocol(0).neighbours.links.len()), (Some(1), CAPACITY));
}

#[test]
fn the_beacon_is_pinned() {
    let beacon = Beacon::new(0x1234, 7, secs(2), true, vec![Mention::new(Addr(0x102), 0.25, true)]);
    let bytes = [0xd5, 1, 1, 0x12, 0x34, 7, 8, 1, 1, 1, 2, 0x80 | 25];
    assert_eq!(wire::encode(WireId::Mdsdv, &beacon), bytes);
    assert_eq!(wire::decode(WireId::Mdsdv, &bytes), Ok(beacon));
}
