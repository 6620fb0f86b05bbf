//! Many nodes in one place, and nodes that come and go.

use super::faults::airtime;
use super::{Subject, grid};
use crate::routing::{millis, secs};

/// Ten nodes are in a line. One leaves at its head and one joins at its tail, faster than hellos
/// time out, so that a node's neighbours have left too before they could miss it.
pub(super) fn a_convoy_forgets_those_that_have_left(subject: &Subject) {
    const PRESENT: usize = 10;
    for gap in [2, 5] {
        let count = PRESENT + 160 / gap;
        let mut net = subject.field(subject.real_paths()[0], 1, &grid(count, count, 100.0));
        (PRESENT..count).for_each(|node| net.crash(node));
        for (oldest, newest) in (PRESENT..count).enumerate() {
            net.crash(oldest);
            net.restart(newest);
            net.flow(newest - 1, oldest + 3, gap, secs(1));
            for node in oldest + 1..=newest {
                let known = net.node(node).routes(net.now());
                let first = known.iter().map(|row| row.destination.node_index()).min();
                let gone_for = (oldest + 1).saturating_sub(first.unwrap_or(node)) * gap;
                assert!(gone_for <= 90, "{node} has a route to {first:?}, gone for {gone_for} s");
            }
        }
        assert!(net.trace(count - 2, count - 8, secs(2)).is_some());
    }
}

/// Once the nodes have got to know each other, all send to one.
pub(super) fn a_room_leaves_the_channel_to_its_data(subject: &Subject) {
    const NODES: usize = 70;
    let mut net = subject.field(subject.real_paths()[0], 1, &grid(NODES, 9, 3.0));
    net.run(secs(30));
    net.log.clear();
    let senders = (1..NODES).cycle().take(30 * (NODES - 1));
    let ids = Vec::from_iter(senders.flat_map(|node| net.flow(node, 0, 1, millis(15))));
    let share = airtime(&net, millis(15) * ids.len() as u32);
    assert!(share < 0.1, "control messages take {share} of the channel");
    assert_eq!(net.log.delivered(&ids), ids.len());
}

/// Only one node of a crowd hears the destination, and it may not be among the few who are drawn.
pub(super) fn the_way_out_of_a_room_is_found(subject: &Subject) {
    let mut places = grid(40, 7, 3.0);
    places.extend([(200.0, 0.0), (400.0, 0.0)]);
    let mut net = subject.field(subject.real_paths()[0], 1, &places);
    net.run(secs(20));
    for (node, to) in (1..40).map(|node| (node, 0)).chain((0..5).map(|node| (node, 41))) {
        assert!(net.trace(node, to, secs(2)).is_some(), "{node} to {to}");
    }
}
