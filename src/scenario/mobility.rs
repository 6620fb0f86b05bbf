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
    ensure!(
        spec.min_speed <= spec.speed,
        "--min-speed {} is above --speed {}",
        spec.min_speed,
        spec.speed
    );
    let columns = (spec.nodes as f64).sqrt().ceil() as usize;
    let spaced = |column: usize, row: usize| {
        Point::flat(column as f64 * spec.spacing, row as f64 * spec.spacing)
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
    Point { x, y, z: if_high(spec, || rng.uniform(0.0, spec.area.z)) }
}

/// On flat ground nothing is drawn for heights, so they shift no other random number.
fn if_high(spec: &Spec, draw: impl FnOnce() -> f64) -> f64 {
    if spec.area.z > 0.0 { draw() } else { 0.0 }
}

fn inside(spec: &Spec, point: Point) -> Point {
    let Point { x, y, z } = spec.area;
    Point { x: point.x.clamp(0.0, x), y: point.y.clamp(0.0, y), z: point.z.clamp(0.0, z) }
}

/// As ns-2's setdest does it: a pause first, then a trip, and so on.
fn random_waypoint(spec: &Spec, rng: &mut Rng, budget: usize) -> Track {
    let mut track = Track::at_rest(anywhere(spec, rng));
    for _ in 0..budget {
        let departure = track.end().0
            + spec.pause * rng.uniform(1.0 - spec.pause_spread, 1.0 + spec.pause_spread);
        if departure >= spec.duration || spec.speed == 0.0 {
            break;
        }
        let goal = anywhere(spec, rng);
        track.head_for(departure, goal, rng.uniform(spec.min_speed, spec.speed));
    }
    track
}

/// Speed, direction and pitch each drift about a mean, remembering `--memory` of their last value.
fn gauss_markov(spec: &Spec, rng: &mut Rng, budget: usize) -> Track {
    let mut track = Track::at_rest(anywhere(spec, rng));
    let (mean_speed, speed_spread) =
        ((spec.min_speed + spec.speed) / 2.0, (spec.speed - spec.min_speed) / 4.0);
    let mut mean_direction = rng.uniform(0.0, TAU);
    let (mut speed, mut direction, mut pitch) = (mean_speed, mean_direction, 0.0);
    let noise = (1.0 - spec.memory * spec.memory).sqrt();
    let mut drift = |last: f64, mean: f64, spread: f64| {
        mean + spec.memory * (last - mean) + noise * spread * rng.normal()
    };
    while track.end().0 < spec.duration && track.waypoints().len() < budget {
        let (time, here) = track.end();
        speed = drift(speed, mean_speed, speed_spread).clamp(spec.min_speed, spec.speed);
        direction = drift(direction, mean_direction, PI / 4.0);
        pitch = if_high(spec, || drift(pitch, 0.0, PI / 8.0));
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
    while spec.speed > 0.0 && track.end().0 < spec.duration && track.waypoints().len() < budget {
        let time = track.end().0 + STEP;
        if time % WANDER == 0.0 {
            (from, to) = (to, offset());
        }
        track.reach(time, place(time, from.towards(to, time % WANDER / WANDER)));
    }
    track
}
