use super::*;
use crate::scenario::{Tcp, Variant};
use crate::sim::events::NEVER;

const RTT: u64 = 50_000_000;

/// Sends 60 segments, and loses the first copy of each in `lost`. Returns each RTT's segments,
/// and how often the timer ran out.
fn transfer(variant: Variant, lost: &[u64]) -> (Vec<Vec<u64>>, usize) {
    let mut sender = Sender::new(Tcp { variant, window: 16, ack_delay: None }, 60);
    let (mut receiver, mut lost) = (Receiver::new(None), lost.to_vec());
    let (mut now, mut flights, mut timeouts) = (0, Vec::new(), 0);
    sender.start(now);
    while sender.deadline != NEVER {
        if sender.outbox.is_empty() {
            (now, timeouts) = (sender.deadline, timeouts + 1);
            sender.on_timeout(now);
        }
        flights.push(std::mem::take(&mut sender.outbox));
        now += RTT;
        for &segment in &flights[flights.len() - 1] {
            match lost.iter().position(|&each| each == segment) {
                Some(at) => drop(lost.remove(at)),
                None => sender.on_ack(now, receiver.on_segment(now, segment).unwrap()),
            }
        }
    }
    assert_eq!(receiver.in_order(), 60);
    (flights, timeouts)
}

#[test]
fn the_window_doubles_up_to_the_receivers() {
    let (flights, timeouts) = transfer(Variant::Reno, &[]);
    assert_eq!(
        (Vec::from_iter(flights.iter().map(Vec::len)), timeouts),
        (vec![1, 2, 4, 8, 16, 16, 14], 0)
    );
}

#[test]
fn one_loss_restarts_tahoe_and_halves_reno() {
    let after_repair = |variant| {
        let (flights, timeouts) = transfer(variant, &[15]);
        assert_eq!((flights[5][0], timeouts), (15, 0));
        flights[6].len()
    };
    assert_eq!([Variant::Tahoe, Variant::Reno, Variant::Newreno].map(after_repair), [2, 8, 8]);
}

#[test]
fn only_newreno_repairs_three_losses_without_a_timeout() {
    let timeouts = |variant| transfer(variant, &[15, 17, 19]).1;
    assert_eq!([Variant::Reno, Variant::Newreno].map(timeouts), [1, 0]);
}

#[test]
fn an_unanswered_syn_is_repeated_ever_more_slowly() {
    let mut sender = Sender::new(Tcp { variant: Variant::Tahoe, window: 8, ack_delay: None }, 9);
    sender.start(0);
    let seconds = [(); 7].map(|()| {
        let now = sender.deadline;
        sender.on_timeout(now);
        now / 1_000_000_000
    });
    assert_eq!((seconds, sender.retransmissions), ([3, 9, 21, 45, 93, 153, 213], 7));
}

#[test]
fn only_a_first_segment_in_order_waits_for_its_acknowledgement() {
    let mut receiver = Receiver::new(Some(100));
    let acks = [0, 1, 2, 4, 3, 3, 5].map(|segment| receiver.on_segment(7, segment));
    assert_eq!(acks, [Some(0), None, Some(2), Some(2), Some(4), Some(4), None]);
    assert_eq!((receiver.deadline, receiver.acknowledge()), (107, 5));
}
