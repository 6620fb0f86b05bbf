use super::wire::{Aim, Header, Perimeter};
use super::*;
use crate::routing::harness::{DataPath, Network, addr};
use crate::routing::{DropReason, Profile, Rng, millis};

const RANGE: f64 = 250.0;

fn network(config: Config, places: &[(f64, f64)]) -> Network<Gpsr> {
    let make = move |setup: &Setup| Box::new(Gpsr::new(&config, setup));
    let mut net = Network::new(places.len(), DataPath::Direct, 1, make);
    places.iter().enumerate().for_each(|(node, &(x, y))| net.place(node, x, y));
    net.link_within(RANGE);
    net.run(secs(3));
    net
}

fn paper() -> Config {
    Config::new(Profile::Paper)
}

/// Node 0 is nearer to node 4 than its neighbours are. One way leads north of the void and one south.
const VOID: [(f64, f64); 8] = [
    (0.0, 0.0),
    (-50.0, 230.0),
    (180.0, 300.0),
    (380.0, 200.0),
    (400.0, 0.0),
    (-50.0, -230.0),
    (180.0, -300.0),
    (380.0, -220.0),
];

#[test]
fn greedy_forwarding_takes_the_neighbour_nearest_to_the_destination() {
    let mut net =
        network(paper(), &[(0.0, 0.0), (100.0, 0.0), (200.0, 90.0), (210.0, -60.0), (340.0, 0.0)]);
    assert_eq!(net.trace(0, 4, secs(1)), Some(vec![0, 3, 4]));
}

#[test]
fn a_void_is_passed_by_the_right_hand_rule() {
    assert_eq!(network(paper(), &VOID).trace(0, 4, secs(1)), Some(vec![0, 1, 2, 3, 4]));
    let mut net = network(Config { perimeter: false, ..paper() }, &VOID);
    assert_eq!(net.trace(0, 4, secs(1)), None);
    assert_eq!(net.log.drops[0].reason, DropReason::NoRoute);
}

#[test]
fn a_packet_for_an_unreachable_place_goes_round_once() {
    let mut net = network(paper(), &VOID);
    net.trace(0, 4, secs(1)).unwrap();
    net.crash(4);
    net.run(secs(10));
    net.log.clear();
    let id = net.send(0, 4);
    net.run(secs(6));
    let senders = Vec::from_iter(net.log.forwards.iter().map(|it| it.0));
    assert_eq!(senders, [0, 1, 2, 3, 2, 1, 0, 5, 6, 7, 6, 5, 0, 1, 2]);
    assert_eq!(net.log.drop_reason(id), Some(DropReason::Timeout));
}

/// Grids have nodes in line, on one circle and in one place, which random places never have.
#[test]
fn every_destination_that_has_a_path_is_reached() {
    let (mut pairs, mut voids) = (0, 0);
    for seed in 0..200 {
        let mut rng = Rng::new(seed);
        let mut coordinate =
            || if seed % 2 == 0 { rng.uniform(0.0, 900.0) } else { 170.0 * rng.below(6) as f64 };
        let places = Vec::from_iter((0..22).map(|_| (coordinate(), coordinate())));
        let (mut net, mut reached) = (network(paper(), &places), vec![0]);
        while let Some(next) = (0..22)
            .find(|it| !reached.contains(it) && reached.iter().any(|&to| net.is_linked(*it, to)))
        {
            reached.push(next);
        }
        for (from, to) in reached[1..].iter().flat_map(|&other| [(0, other), (other, 0)]) {
            net.log.clear();
            assert!(
                net.trace(from, to, secs(1)).is_some(),
                "seed {seed}, {from} to {to}: {:?}",
                net.log.drops
            );
            let mut headers = net.log.forwards.iter().map(|it| Header::decode(&it.2.header));
            pairs += 1;
            voids += u32::from(
                headers.any(|it| matches!(it, Some(Header::Aimed(Aim { perimeter: Some(_), .. })))),
            );
        }
    }
    assert!(pairs > 1000 && voids > 100, "{voids} of {pairs} met a void");
}

#[test]
fn an_edge_across_the_line_to_the_target_begins_the_next_face() {
    let at = Position::from_metres;
    let neighbours = [(1, at(-100.0, 250.0)), (2, at(0.0, -100.0)), (3, at(150.0, 200.0))];
    let neighbours = neighbours.into_iter().map(|(node, place)| (addr(node), place, 1));
    let view = geometry::View::new(at(1000.0, 0.0), (addr(0), at(0.0, 100.0)), neighbours);
    let next = |crossing| {
        let perimeter =
            Perimeter { entry: at(-1000.0, 0.0), crossing, first_edge: (addr(8), addr(9)) };
        view.follow_perimeter((addr(1), at(-100.0, 250.0)), perimeter).unwrap()
    };
    let (next_hop, changed) = next(0);
    assert_eq!((next_hop, changed.first_edge), (addr(3), (addr(0), addr(3))));
    assert!(changed.crossing.abs_diff(500_000) < 10);
    assert_eq!(next(changed.crossing).0, addr(2));
}

#[test]
fn a_location_is_flooded_only_when_it_is_needed() {
    let mut places = Vec::from_iter((0..6).map(|node| (200.0 * f64::from(node), 0.0)));
    places.push((400.0, 100.0));
    let mut net = network(paper(), &places);
    let floods = |net: &Network<Gpsr>| ["search", "location"].map(|kind| net.log.count(kind) / 7);
    assert_eq!(floods(&net), [0, 0]);
    let mut ids = net.flow(0, 6, 10, secs(1));
    assert_eq!(floods(&net), [1, 1]);
    // It moves 600 m, and floods every 120 m, or every 150 m if its beacon is late.
    for step in 1..=20 {
        net.place(6, 400.0 + 30.0 * f64::from(step), 100.0);
        net.link_within(RANGE);
        ids.extend(net.flow(0, 6, 4, millis(500)));
    }
    assert_eq!(net.log.delivered(&ids), ids.len());
    assert!(matches!(floods(&net), [1, 5 | 6]), "{:?}", floods(&net));
}

#[test]
fn a_node_without_a_fix_still_sends_relays_and_receives() {
    for blind in 0..4 {
        let mut net = network(paper(), &[0.0, 200.0, 400.0, 600.0].map(|x| (x, 0.0)));
        net.set_fix(blind, None);
        net.run(secs(3));
        assert_eq!(net.trace(0, 3, secs(1)), Some(vec![0, 1, 2, 3]), "node {blind}");
    }
}

#[test]
fn messages_and_headers_have_these_bytes() {
    let position = Position::from_degrees(0.000_000_1, -0.000_000_2);
    assert_eq!(Control::Beacon { position, hello: None }.encode(), [0xd5, 2, 9, 0, 1, 2, 3, 0]);
    let search = Control::Location { node: addr(0), sequence: 7, position, wanted: vec![addr(1)] };
    assert_eq!(search.encode(), [0xd5, 2, 9, 1, 10, 77, 0, 1, 7, 1, 2, 3, 1, 10, 77, 0, 2]);
    let aimed = |place, crossing| {
        let perimeter = Some(Perimeter { entry: place, crossing, first_edge: (addr(0), addr(1)) });
        Header::Aimed(Aim { target: place, sender: place, was_off: true, perimeter }).encode()
    };
    assert_eq!(
        *aimed(position.unwrap(), 9),
        [0, 2, 3, 2, 3, 1, 1, 2, 3, 9, 10, 77, 0, 1, 10, 77, 0, 2]
    );
    assert_eq!(
        aimed(Position::from_degrees(-90.0, 180.0).unwrap(), u32::MAX).len(),
        wire::MAX_HEADER
    );
}
