use super::*;
use crate::routing::millis;
use crate::routing::relays::{Header, Relays};
use crate::routing::wire::{HEADER_LEN, encode};

fn movable(seed: u64) -> Addresses {
    let mut node = Addresses::new(Addr::of_node(0), Rng::new(seed));
    node.set_can_move(Time::ZERO, true);
    node.first_neighbour_heard(Time::ZERO);
    node
}

#[test]
fn a_probe_is_pinned() {
    let stamp = Stamp { origin: Addr::of_node(0), instance: [1, 2, 3, 4], sequence: 5 };
    let probe = Probe { stamp, reason: Reason::Conflict([9; 4]), name: "pi".parse().ok() };
    let bytes = [0xd5, 2, 135, 10, 77, 0, 1, 1, 2, 3, 4, 5, 1, 9, 9, 9, 9, 1, 2, b'p', b'i'];
    assert_eq!(encode(WireId::Addresses, &probe), bytes);
}

#[test]
fn a_frame_that_anyone_could_have_sent_moves_only_a_newcomer() {
    let mut node = movable(1);
    node.duplicate_heard(Time::ZERO + secs(1), true, false);
    assert!(node.take_must_move());
    (20..60).for_each(|second| node.duplicate_heard(Time::ZERO + secs(second), true, false));
    assert!(node.is_duplicate(Time::ZERO + secs(60)) && !node.take_must_move());
}

#[test]
fn a_neighbour_with_our_address_moves_us_but_a_recording_of_it_does_not() {
    let (mut pair, mut restarted, mut recording) = ([1, 2].map(movable), movable(3), Vec::new());
    let (mut now, names) = (Time::ZERO + secs(20), &mut Names::new(Addr::of_node(0), Rng::new(1)));
    while !pair.iter_mut().any(Addresses::take_must_move) {
        now += millis(10);
        assert!(now < Time::ZERO + secs(40), "neither moves");
        for sender in 0..2 {
            pair[sender].tick(now, names);
            let relays = &mut Relays::new(Addr::of_node(0));
            if let Some(sent) = pair[sender].flood.datagram(now, relays, &mut <_>::default(), 1472)
            {
                let (_, body) = Header::split(&sent[HEADER_LEN..]).unwrap();
                pair[1 - sender].receive_from_duplicate(now, body, names);
                recording.push(body.to_vec());
            }
        }
    }
    for body in recording.iter().cycle().take(100) {
        now += secs(1);
        restarted.receive_from_duplicate(now, body, names);
    }
    assert!(!restarted.is_duplicate(now) && !restarted.take_must_move());
}
