use super::super::tracker::{Sample, Tracker};
use super::*;
use crate::routing::{Fix, Rng, millis, secs};

/// The fixes for positions that come `gap` apart, without a velocity.
fn track(gap: Duration, positions: impl IntoIterator<Item = Position>) -> Vec<Fix> {
    let (mut tracker, start) = (Tracker::default(), Instant::now());
    let observe = |(at, place)| tracker.observe(start + gap * at, Sample::new(place, None, None));
    (0..).zip(positions).map(observe).collect()
}

fn jittered(rng: &mut Rng, position: Position) -> Position {
    position.moved(3.0 * rng.normal(), 3.0 * rng.normal())
}

#[test]
fn an_hour_of_jitter_on_the_date_line_is_one_steady_fix() {
    let (mut rng, mut tracker, start) = (Rng::new(1), Tracker::default(), Instant::now());
    let fixes = (0..3600).map(|second| {
        let (speed, heading) = (rng.uniform(0.0, 2.5), rng.uniform(0.0, 360.0));
        let position = jittered(&mut rng, place(-40.0, 180.0));
        tracker.observe(start + secs(second), Sample::new(position, Some(speed), Some(heading)))
    });
    let fixes: Vec<_> = fixes.collect();
    assert!(fixes.iter().all(|fix| *fix == fixes[0] && fix.speed == 0.0));
}

#[test]
fn speed_and_heading_are_derived_in_every_quadrant() {
    for (east, north, heading) in
        [(3.0, 4.0, 36.87), (3.0, -4.0, 143.13), (-3.0, -4.0, 216.87), (-3.0, 4.0, 323.13)]
    {
        let step = |n| place(-60.0, 179.9999).moved(east * f64::from(n), north * f64::from(n));
        let fix = track(millis(500), (0..20).map(step))[19];
        assert_eq!(fix.position, step(19));
        assert!((fix.speed - 10.0).abs() < 0.02 && (fix.heading - heading).abs() < 0.1, "{fix:?}");
    }
}

#[test]
fn a_slow_walk_is_followed_within_twenty_metres() {
    for pace in [0.1, 0.4, 1.4] {
        let step = |n| place(10.0, 10.0).moved(pace * f64::from(n), 0.0);
        for (fix, n) in track(secs(1), (0..400).map(step)).iter().zip(0..) {
            assert!(fix.position.distance_to(step(n)) < 20.0, "{pace} m/s, second {n}");
        }
    }
}

#[test]
fn a_journey_ends_in_a_steady_fix_despite_jitter() {
    let mut rng = Rng::new(2);
    let fixes = track(secs(1), (0..300).map(|second| jittered(&mut rng, voyage(second.min(30)))));
    assert!(fixes[10..30].iter().all(|fix| fix.speed > 4.0));
    assert!(fixes[50..].iter().all(|fix| *fix == fixes[50] && fix.speed == 0.0));
    assert!(fixes[50].position.distance_to(voyage(30)) < 10.0);
}

#[test]
fn a_leap_across_the_world_is_no_journey() {
    let fixes = track(secs(1), [place(0.0, 0.0), place(52.0, 5.0)]);
    assert_eq!(fixes[1], Fix::at_rest(place(52.0, 5.0)));
}

#[test]
fn a_receiver_on_a_steady_course_is_believed_even_when_some_reports_lack_it() {
    let (mut tracker, start) = (Tracker::default(), Instant::now());
    for second in 0..20 {
        let position = place(-27.0, 153.0).moved(0.0, -1.2 * second as f64);
        let sample = Sample::new(position, Some(1.25).filter(|_| second % 3 != 2), Some(180.0));
        let fix = tracker.observe(start + secs(second), sample);
        assert!(second < 4 || fix == Fix { position, speed: 1.25, heading: 180.0 }, "{fix:?}");
    }
}
