//! Movement models. Each node draws from a stream of its own, so adding nodes moves no other.

use std::f64::consts::{PI, TAU};

use anyhow::{Result, ensure};

use super::spec::{Mobility, Spec};
use super::{Movement, Point, Track, limits};
use crate::routing::Rng;

/// Seconds between the updates of the models that move in steps.
const STEP: f64 = 1.0;
/// Seconds that a group member takes from one offset to the next.
const WANDER: f64 = 10.0;

pub(super) fn generate(spec: &Spec) -> Result<Movement> {
    if let Some(spread) = spec.speed_spread {
        let (min_speed, speed) = (spec.speed * (1.0 - spread), spec.speed * (1.0 + spread));
        return generate(&Spec { min_speed, speed, speed_spread: None, ..spec.clone() });
    }
    if let Some(mean) = spec.mean_speed.filter(|_| spec.mobility == Mobility::GaussMarkov) {
        return generate(&Spec { speed: 2.0 * mean, mean_speed: None, ..spec.clone() });
    }
    ensure!(
        spec.area.z == 0.0 || spec.min_height <= spec.area.z,
        "--min-height {} is above the {} m of --area",
        spec.min_height,
        spec.area.z
    );
    let has_waypoints = matches!(spec.mobility, Mobility::RandomWaypoint | Mobility::Group);
    ensure!(
        !(spec.steady_state && has_waypoints) || spec.min_speed > 0.0 || spec.speed == 0.0,
        "--steady-state needs a --min-speed above 0: without one, all nodes end up at rest"
    );
    ensure!(
        spec.min_speed <= spec.speed,
        "--min-speed {} is above --speed {}",
        spec.min_speed,
        spec.speed
    );
    let columns = (spec.nodes as f64).sqrt().ceil() as usize;
    let spaced = |column: usize, row: usize| Point {
        x: column as f64 * spec.spacing,
        y: row as f64 * spec.spacing,
        z: spec.min_height,
    };
    let budget = limits::WAYPOINTS / spec.nodes;
    let tracks = (0..spec.nodes).map(|node| {
        let rng = &mut Rng::stream(spec.seed, "movement", node as u64);
        let track = match spec.mobility {
            Mobility::Line => Track::at_rest(spaced(node, 0)),
            Mobility::Grid => Track::at_rest(spaced(node % columns, node / columns)),
            Mobility::Static => Track::at_rest(anywhere(spec, rng)),
            Mobility::RandomWaypoint => random_waypoint(spec, rng, budget),
            Mobility::GaussMarkov => gauss_markov(spec, rng, budget),
            Mobility::Group => {
                let leader =
                    &mut Rng::stream(spec.seed, "group", (node % spec.groups as usize) as u64);
                group_member(spec, &random_waypoint(spec, leader, budget), rng, budget)
            }
        };
        ensure!(
            track.waypoints().len() < budget,
            "this movement needs over {} waypoints: use fewer nodes, less time or less speed",
            limits::WAYPOINTS
        );
        Ok(track)
    });
    Ok(Movement::numbered(tracks.collect::<Result<_>>()?))
}

fn anywhere(spec: &Spec, rng: &mut Rng) -> Point {
    let (x, y) = (rng.uniform(0.0, spec.area.x), rng.uniform(0.0, spec.area.y));
    Point {
        x,
        y,
        z: spec.min_height + if_high(spec, || rng.uniform(0.0, spec.area.z - spec.min_height)),
    }
}

/// On flat ground nothing is drawn for heights, so they shift no other random number.
fn if_high(spec: &Spec, draw: impl FnOnce() -> f64) -> f64 {
    if spec.area.z > 0.0 { draw() } else { 0.0 }
}

fn inside(spec: &Spec, point: Point) -> Point {
    let z = point.z.min(spec.area.z).max(spec.min_height);
    Point { x: point.x.clamp(0.0, spec.area.x), y: point.y.clamp(0.0, spec.area.y), z }
}

/// As ns-2's setdest does it: a pause first, then a trip, and so on.
fn random_waypoint(spec: &Spec, rng: &mut Rng, budget: usize) -> Track {
    let (mut track, mut first_pause) = match spec.steady_state && spec.speed > 0.0 {
        true => steady_start(spec, rng),
        false => (Track::at_rest(anywhere(spec, rng)), None),
    };
    for _ in 0..budget {
        let departure = track.end().0 + first_pause.take().unwrap_or_else(|| pause(spec, rng));
        if departure >= spec.end() || spec.speed == 0.0 {
            break;
        }
        let goal = anywhere(spec, rng);
        track.head_for(departure, goal, rng.uniform(spec.min_speed, spec.speed));
    }
    track
}

fn pause(spec: &Spec, rng: &mut Rng) -> f64 {
    spec.pause * rng.uniform(1.0 - spec.pause_spread, 1.0 + spec.pause_spread)
}

/// The rest of the trip, or of the pause, that a node is in at a random moment of an endless run.
///
/// That moment falls into a pause or a trip in proportion to how long it lasts. So long pauses and
/// long trips are accepted more often, and a speed is as likely as its inverse.
fn steady_start(spec: &Spec, rng: &mut Rng) -> (Track, Option<f64>) {
    let (slowest, span) = (spec.min_speed, spec.speed - spec.min_speed);
    let log_ratio = libm::log(spec.speed) - libm::log(slowest);
    let mean_pace = if log_ratio > 0.0 { log_ratio / span } else { 1.0 / slowest };
    let diagonal =
        spec.area.distance_to(Point { x: 0.0, y: 0.0, z: spec.min_height.min(spec.area.z) });
    let longest_pause = spec.pause * (1.0 + spec.pause_spread);
    loop {
        let from = anywhere(spec, rng);
        if rng.chance(longest_pause / (longest_pause + diagonal * mean_pace)) {
            let pause = pause(spec, rng);
            if rng.chance(pause / longest_pause) {
                return (Track::at_rest(from), Some(rng.uniform(0.0, pause)));
            }
        } else if let goal = anywhere(spec, rng)
            && rng.chance(from.distance_to(goal) / diagonal)
        {
            let mut track = Track::at_rest(from.towards(goal, rng.uniform(0.0, 1.0)));
            track.head_for(0.0, goal, spec.speed / libm::exp(rng.uniform(0.0, log_ratio)));
            return (track, None);
        }
    }
}

/// Speed, direction and pitch each drift about a mean, remembering `--memory` of their last value.
fn gauss_markov(spec: &Spec, rng: &mut Rng, budget: usize) -> Track {
    let mut track = Track::at_rest(anywhere(spec, rng));
    let deviation = |variance: Option<f64>, usual| variance.map_or(usual, f64::sqrt);
    let mean_speed = (spec.min_speed + spec.speed) / 2.0;
    let speed_spread = deviation(spec.speed_variance, (spec.speed - spec.min_speed) / 4.0);
    let direction_spread = deviation(spec.direction_variance, PI / 4.0);
    let pitch_spread = deviation(spec.pitch_variance, PI / 8.0);
    let mut mean_direction = rng.uniform(0.0, TAU);
    let (mut speed, mut direction, mut pitch) = (mean_speed, mean_direction, 0.0);
    let noise = (1.0 - spec.memory * spec.memory).sqrt();
    let mut drift = |last: f64, mean: f64, spread: f64| {
        mean + spec.memory * (last - mean) + noise * spread * rng.normal()
    };
    while track.end().0 < spec.end() && track.waypoints().len() < budget {
        let (time, here) = track.end();
        speed = drift(speed, mean_speed, speed_spread).clamp(spec.min_speed, spec.speed);
        direction = drift(direction, mean_direction, direction_spread);
        pitch = if_high(spec, || drift(pitch, 0.0, pitch_spread));
        let level = speed * STEP * libm::cos(pitch);
        let next = Point {
            x: here.x + level * libm::cos(direction),
            y: here.y + level * libm::sin(direction),
            z: here.z + speed * STEP * libm::sin(pitch),
        };
        let stopped = inside(spec, next);
        // A node bounces off the edge, and so does its mean direction.
        if stopped.x != next.x {
            (direction, mean_direction) = (PI - direction, PI - mean_direction);
        }
        if stopped.y != next.y {
            (direction, mean_direction) = (-direction, -mean_direction);
        }
        if stopped.z != next.z {
            pitch = -pitch;
        }
        track.reach(time + STEP, stopped);
    }
    track
}

/// Reference-point group mobility: a member wanders within `--group-radius` of its group's point.
fn group_member(spec: &Spec, reference: &Track, rng: &mut Rng, budget: usize) -> Track {
    let mut offset = || {
        let (radius, angle) =
            (spec.group_radius * rng.uniform(0.0, 1.0).sqrt(), rng.uniform(0.0, TAU));
        let room = (spec.group_radius * spec.group_radius - radius * radius).max(0.0).sqrt();
        let z = if_high(spec, || room * rng.uniform(-1.0, 1.0));
        Point { x: radius * libm::cos(angle), y: radius * libm::sin(angle), z }
    };
    let place = |time: f64, offset: Point| {
        let centre = reference.at(time);
        inside(
            spec,
            Point { x: centre.x + offset.x, y: centre.y + offset.y, z: centre.z + offset.z },
        )
    };
    let (mut from, mut to) = (offset(), offset());
    let mut track = Track::at_rest(place(0.0, from));
    while spec.speed > 0.0 && track.end().0 < spec.end() && track.waypoints().len() < budget {
        let time = track.end().0 + STEP;
        if time % WANDER == 0.0 {
            (from, to) = (to, offset());
        }
        track.reach(time, place(time, from.towards(to, time % WANDER / WANDER)));
    }
    track
}

#[cfg(all(test, feature = "sim"))]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::sim::Job;

    fn movement(flags: &str) -> Movement {
        generate(&Job::parse_from(flags.split_whitespace()).spec).unwrap()
    }

    fn mean_and_variance(values: impl Iterator<Item = f64>) -> (f64, f64) {
        let values = Vec::from_iter(values);
        let mean = |of: &dyn Fn(f64) -> f64| {
            values.iter().map(|&it| of(it)).sum::<f64>() / values.len() as f64
        };
        let centre = mean(&|it| it);
        (centre, mean(&|it| (it - centre).powi(2)))
    }

    /// The mean speed, the share of nodes at rest, and the variance of their places from west to east.
    fn state(movement: &Movement, time: f64) -> [f64; 3] {
        let speeds =
            movement.tracks.iter().map(|it| it.velocity(time).distance_to(Point::default()));
        [
            mean_and_variance(speeds.clone()).0,
            mean_and_variance(speeds.map(|speed| f64::from(speed == 0.0))).0,
            mean_and_variance(movement.places_at(time).iter().map(|place| place.x)).1,
        ]
    }

    #[test]
    fn a_steady_start_is_what_a_long_run_comes_to() {
        for flags in
            ["--min-speed 1 --speed 20", "--min-speed 5 --speed 5 --pause 60 --pause-spread 1"]
        {
            let flags = format!("--nodes 8000 --area 1000x500 {flags}");
            let plain = movement(&format!("{flags} --duration 4000"));
            let steady = movement(&format!("{flags} --steady-state"));
            let is_settled = |state_now: [f64; 3]| {
                let mut pairs = state_now.into_iter().zip(state(&plain, 3900.0));
                pairs.all(|(now, late)| (now - late).abs() <= 0.05 * late)
            };
            assert!(!is_settled(state(&plain, 0.0)));
            for time in [0.0, 30.0, 90.0] {
                assert!(is_settled(state(&steady, time)), "{flags}: {:?}", state(&steady, time));
            }
        }
    }

    #[test]
    fn gauss_markov_has_the_mean_and_the_variances_that_it_is_given() {
        let movement = movement(
            "--mobility gauss-markov --nodes 1 --area 1e7x1e7x1e7 --duration 20000 --mean-speed 20 \
             --speed-variance 9 --direction-variance 0.04 --pitch-variance 0.01",
        );
        let steps = Vec::from_iter(movement.tracks[0].waypoints().windows(2).map(|leg| {
            let (from, to) = (leg[0].1, leg[1].1);
            let speed = from.distance_to(to);
            [speed, (to.y - from.y).atan2(to.x - from.x), ((to.z - from.z) / speed).asin()]
        }));
        let speed = mean_and_variance(steps.iter().map(|it| it[0]));
        let direction =
            mean_and_variance(steps.iter().map(|it| (it[1] - steps[0][1] + PI).rem_euclid(TAU)));
        let pitch = mean_and_variance(steps.iter().map(|it| it[2]));
        for (found, given) in
            [(speed.0, 20.0), (speed.1, 9.0), (direction.1, 0.04), (pitch.1, 0.01)]
        {
            assert!((found / given - 1.0).abs() < 0.06, "{found} is not {given}");
        }
    }

    #[test]
    fn no_model_goes_below_the_lowest_height() {
        for model in ["random-waypoint", "gauss-markov", "group", "static", "line", "grid"] {
            for (area, highest) in [("500x500", 80.0), ("500x500x120", 120.0)] {
                let movement =
                    movement(&format!("--mobility {model} --area {area} --min-height 80"));
                let mut heights =
                    movement.tracks.iter().flat_map(Track::waypoints).map(|it| it.1.z);
                assert!(heights.all(|z| (80.0..=highest).contains(&z)), "{model} in {area}");
            }
        }
    }
}
