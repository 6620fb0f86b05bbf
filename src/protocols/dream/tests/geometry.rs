//! The cone: sections 4.1 and 4.2 of Ramakrishnan's thesis.

use super::super::cone::{Cone, distance};
use super::*;

/// From the origin, towards a node that was at `then` ten seconds ago.
fn cone(model: Model, then: Fix, least_sine: f64) -> Cone {
    let plane = Plane::around(Position::from_metres(0.0, 0.0));
    Cone::towards(model.region(&plane, &model.describe(then), secs(10)), least_sine)
}

/// The whole degrees, clockwise from north, that lie in the cone.
fn bearings(cone: Cone) -> Vec<i32> {
    (-179..=180)
        .filter(|&degrees| cone.contains(libm::sincos(f64::from(degrees).to_radians())))
        .collect()
}

#[test]
fn the_angle_is_the_arcsine_of_travel_over_distance() {
    // asin(20 × 10 / 500) is 23.6°.
    let cone = cone(Model::Spreading, fix(500.0, 0.0, 0.0, 20.0), 0.0);
    assert_eq!(bearings(cone), Vec::from_iter(67..=113));
}

#[test]
fn a_node_at_rest_gets_the_least_angle_even_due_south() {
    let cone = cone(Model::Spreading, fix(0.0, -500.0, 0.0, 0.0), libm::sin(30.5f64.to_radians()));
    assert_eq!(bearings(cone), Vec::from_iter((-179..=-150).chain(150..=180)));
}

#[test]
fn a_node_that_could_have_passed_us_may_be_anywhere() {
    assert_eq!(bearings(cone(Model::Spreading, fix(199.0, 0.0, 20.0, 0.0), 0.0)).len(), 360);
    assert!(!cone(Model::Spreading, fix(201.0, 0.0, 20.0, 0.0), 0.0).is_open());
}

#[test]
fn idream_turns_the_cone_and_narrows_it() {
    // It is now near (500, 200): bearing 68.2°, and asin(100 / 538.5) is 10.7°.
    let cone = cone(IDREAM_MODEL, fix(500.0, 0.0, 0.0, 20.0), 0.0);
    assert_eq!(bearings(cone), Vec::from_iter(58..=78));
}

#[test]
fn opposite_headings_have_one_slope_but_are_told_apart() {
    let plane = Plane::around(Position::from_metres(0.0, 0.0));
    for (east, north) in [(3.0, 4.0), (-3.0, -4.0), (-3.0, 4.0), (3.0, -4.0), (-0.01, 5.0)] {
        let motion = IDREAM_MODEL.describe(fix(100.0, 100.0, east, north));
        let centre = IDREAM_MODEL.region(&plane, &motion, secs(10)).centre;
        assert!(distance(centre, (100.0 + 10.0 * east, 100.0 + 10.0 * north)) < 0.7, "{centre:?}");
    }
}

#[test]
fn the_cone_points_across_the_date_line() {
    let here = Position::from_degrees(-60.0, 179.999).unwrap();
    let motion = Model::Spreading.describe(Fix::at_rest(here.moved(500.0, 500.0)));
    let region = Model::Spreading.region(&Plane::around(here), &motion, secs(1));
    assert_eq!(bearings(Cone::towards(region, 0.02)), [44, 45, 46]);
}

/// Whom node 0 lists for node 9, which was last seen 500 m east, going north at `speed`.
fn recipients(config: &Config, model: Model, speed: f64, neighbours: &[(f64, f64)]) -> Vec<usize> {
    let mut node = lone_with(config, model);
    for (&(x, y), index) in neighbours.iter().zip(1..) {
        tell(&mut node, index, update(model, index, 1, fix(x, y, 0.0, 0.0)));
    }
    tell(&mut node, 1, update(model, 9, 1, fix(500.0, 0.0, 0.0, speed)));
    node.advance(secs(20));
    let effects = node.event(Event::Packet(packet(0, 9, 1)));
    let [(next_hop, sent)] = effects.forwards()[..] else { panic!("{effects:?}") };
    let header = Header::decode(&sent.header).unwrap();
    assert_eq!(header.mode, Mode::Cone);
    header.recipients.iter().map(|each| each.node_index()).chain(next_hop).collect()
}

#[test]
fn the_recipients_are_the_neighbours_in_the_cone() {
    let around = [(100.0, 20.0), (200.0, -100.0), (120.0, 110.0), (-100.0, 0.0), (90.0, 200.0)];
    let listed = |model, speed| recipients(&wide(), model, speed, &around);
    assert_eq!(listed(Model::Spreading, 0.0), [2, 1]);
    assert_eq!(listed(Model::Spreading, 20.0), [2, 3, 1]);
    assert_eq!(listed(IDREAM_MODEL, 20.0), [5, 3, 1]);
    assert!(listed(Model::Spreading, 30.0).is_empty(), "which means everyone");
}

#[test]
fn a_distribution_of_speeds_gives_the_cone_that_holds_the_destination_as_often_as_asked() {
    // Neighbours at 5°, 15°, 25° and 45° from the bearing.
    let around = [5.0, 15.0, 25.0, 45.0].map(|degrees: f64| {
        let (sine, cosine) = libm::sincos(degrees.to_radians());
        (200.0 * cosine, 200.0 * sine)
    });
    let listed = |cone_probability, announced| {
        let (speed_min, speed_max) = (2.0, 22.0);
        let config =
            Config { cone_probability, speed_min, speed_max, ..Config::new(Profile::Paper) };
        recipients(&config, Model::Spreading, announced, &around)
    };
    // 4, 7, 12 and 22 m/s for 20 s, seen from 500 m: 9°, 16°, 29° and 62°.
    for (probability, count) in [(0.1, 1), (0.25, 2), (0.5, 3), (1.0, 4)] {
        for announced in [0.0, 30.0] {
            assert_eq!(listed(probability, announced), Vec::from_iter(1..=count));
        }
    }
}

#[test]
fn field_takes_the_best_in_the_cone_and_widens_an_empty_one() {
    let chosen = |around| recipients(&Config::new(Profile::Field), Model::Spreading, 0.0, around);
    assert_eq!(chosen(&[(50.0, 0.0), (80.0, 10.0), (180.0, 150.0)]), [2]);
    assert_eq!(chosen(&[(-50.0, 0.0), (10.0, 200.0), (180.0, 150.0)]), [3]);
}
