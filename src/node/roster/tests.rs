use super::beacons::Beacon;
use super::*;
use crate::routing::wire::{self, WireId};
use crate::routing::{Rejection, secs};

#[test]
fn a_beacon_is_pinned_and_an_impossible_one_refused() {
    let position = Position::from_degrees(1e-7, -1e-7).unwrap();
    let [own, by, address] = [0, 1, 2].map(Addr::of_node);
    let neighbour = Some(Sighting { address, by, heard_s: 3, position: Some((4, position)) });
    let body = wire::encode(WireId::Position, &Beacon { position, neighbour }).split_off(3);
    assert_eq!(body, [2, 1, 1, 10, 77, 0, 3, 10, 77, 0, 2, 3, 1, 4, 2, 1]);
    let mut roster = Roster::new(own);
    assert_eq!(roster.beacon_heard(Time::ZERO, by, &body), Ok(()));
    let row = &roster.rows(Time::ZERO)[2];
    assert_eq!((row.heard_s, row.heard_by, row.position_s), (3.0, Some(by), Some(4.0)));
    let off_the_earth = [252, 127, 255, 255, 255, 0, 0];
    assert_eq!(roster.beacon_heard(Time::ZERO, by, &off_the_earth), Err(Rejection::Malformed));
}

#[test]
fn the_list_is_bounded_and_the_oldest_go_first() {
    let mut roster = Roster::new(Addr::of_node(0));
    for node in 1..MAX_NODES + 100 {
        roster.heard(Time::ZERO + secs(node as u64), Addr::of_node(node));
    }
    let rows = roster.rows(Time::ZERO);
    assert_eq!(rows.len(), MAX_NODES - 28);
    assert_eq!([rows[0].address, rows[1].address], [0, 129].map(Addr::of_node));
}
