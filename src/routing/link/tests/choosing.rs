//! Which of several links to one neighbour is used.

use super::rig::{Rig, Truth};
use crate::routing::harness::addr;
use crate::routing::{millis, secs};

const RADIO: u32 = 1;
const OTHER: u32 = 2;

fn radio_and_cable() -> Rig {
    Rig::new(&[Truth::radio(1, RADIO, 400), Truth::wire(1, OTHER, Some(100.0), 120)])
}

#[test]
fn a_cable_is_taken_once_it_answers_and_left_when_it_fails() {
    let mut rig = radio_and_cable();
    rig.run(secs(1));
    assert_eq!(rig.moves, [(1, RADIO), (1, OTHER)]);
    rig.links[1].is_cut = true;
    rig.flow(None, 1, millis(200));
    assert_eq!(rig.interface_to(1), Some(RADIO));
    assert!(rig.stack.links().is_usable(addr(1)));
    rig.links[1].is_cut = false;
    rig.run(secs(8));
    assert_eq!(rig.interface_to(1), Some(OTHER));
    rig.stack.interface_closed(rig.now, OTHER);
    rig.links.pop();
    rig.run(secs(1));
    assert_eq!(rig.interface_to(1), Some(RADIO));
}

#[test]
fn an_idle_link_that_falls_silent_is_left() {
    let mut rig = radio_and_cable();
    rig.run(secs(5));
    rig.links[1].is_cut = true;
    rig.run(secs(4));
    assert_eq!(rig.interface_to(1), Some(RADIO));
}

#[test]
fn a_cable_that_is_slow_or_drops_full_frames_or_only_repeats_is_not_used() {
    let cable = radio_and_cable().links[1];
    let faulty = [
        Truth { airtime: 24_000, ..cable },
        Truth { drops_full_frames: true, ..cable },
        Truth { is_replayed: true, ..cable },
    ];
    for cable in faulty {
        let radio = Truth::radio(1, RADIO, 400);
        for links in [[radio, cable], [cable, radio]] {
            let mut rig = Rig::new(&links);
            rig.flow(None, 1, secs(8));
            assert_eq!(rig.interface_to(1), Some(RADIO));
            assert!(rig.moves.len() <= 2, "{:?}", rig.moves);
        }
    }
}

#[test]
fn a_cable_that_begins_to_drop_full_frames_is_left_and_taken_again_when_mended() {
    let mut rig = radio_and_cable();
    rig.run(secs(5));
    for (is_broken, best) in [(true, RADIO), (false, OTHER)] {
        rig.links[1].drops_full_frames = is_broken;
        rig.flow(None, 1, secs(130));
        assert_eq!(rig.interface_to(1), Some(best));
    }
}

#[test]
fn of_two_alike_the_cleaner_is_used_and_equals_do_not_flap() {
    let hour = |losses: [f64; 2]| {
        let wire = |on, loss| Truth { loss, ..Truth::wire(1, on, Some(1000.0), 12) };
        let mut rig = Rig::new(&[wire(1, losses[0]), wire(2, losses[1])]);
        rig.flow(None, 1, secs(3600));
        rig
    };
    assert_eq!(hour([0.04, 0.0]).moves, [(1, 1), (1, 2)]);
    let moves = hour([0.04, 0.04]).moves.len();
    assert!(moves <= 40, "{moves}");
}

#[test]
fn a_relay_changes_channel_unless_the_other_is_far_slower() {
    for (second_radio, outward) in [(500, [OTHER, RADIO]), (1500, [RADIO, RADIO])] {
        let both = |to| [Truth::radio(to, RADIO, 400), Truth::radio(to, OTHER, second_radio)];
        let mut rig = Rig::new([both(1), both(2)].as_flattened());
        rig.run(secs(20));
        for (inward, outward) in [RADIO, OTHER].into_iter().zip(outward) {
            rig.flow(Some((1, inward)), 2, secs(3));
            assert_eq!(rig.interface_to(2), Some(outward), "{second_radio} µs, in on {inward}");
        }
    }
}

#[test]
fn a_link_that_is_never_heard_again_is_forgotten() {
    let mut rig = radio_and_cable();
    rig.run(secs(10));
    rig.links.iter_mut().for_each(|link| link.is_cut = true);
    rig.run(secs(400));
    assert_eq!(rig.stack.links().len(), 0);
}
