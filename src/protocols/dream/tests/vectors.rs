//! The wire format, byte for byte.

use smallvec::smallvec;

use super::super::wire::{Ack, MAX_RECIPIENTS, MAX_UPDATE, Search, UPDATES_PREFIX};
use super::*;
use crate::routing::Rejection;

const MOVING: Location = Location {
    node: addr(1),
    sequence: 0x0102_0304,
    age_ms: 300,
    motion: Some(Motion {
        position: Position { latitude_e7: -0x1000_0000, longitude_e7: 0x2000_0000 },
        speed_cm_s: 150,
        heading: 64,
    }),
};
const MOVING_BYTES: &[u8] = &[
    10, 77, 0, 2, 252, 1, 2, 3, 4, 251, 1, 44, 1, 252, 0x1f, 255, 255, 255, 252, 0x40, 0, 0, 0,
    150, 64,
];
const BLIND: Location = Location { node: addr(2), sequence: 7, age_ms: 0, motion: None };
const BLIND_BYTES: &[u8] = &[10, 77, 0, 3, 7, 0, 0];

fn assert_pinned(wire_id: WireId, message: Control, bytes: &[u8]) {
    assert_eq!(message.encode(wire_id), bytes);
    assert_eq!(Control::decode(wire_id, bytes), Ok(Some(message.clone())));
    assert_eq!(Control::decode(wire_id, &[bytes, &[1, 2]].concat()), Ok(Some(message)));
    assert!((0..bytes.len()).all(|end| Control::decode(wire_id, &bytes[..end]).is_err()));
}

#[test]
fn updates() {
    let updates = smallvec![
        Update { location: MOVING, cost: 2, reach: Reach::Short(125) },
        Update { location: BLIND, cost: 0, reach: Reach::Long },
        Update { location: BLIND, cost: 255, reach: Reach::Answer },
    ];
    let bytes = [
        &[0xd5, 2, 6, 0, 1, 3],
        MOVING_BYTES,
        &[2, 0, 125],
        BLIND_BYTES,
        &[0, 1],
        BLIND_BYTES,
        &[255, 2],
    ];
    assert_pinned(WireId::Idream, Control::Updates { starting: true, updates }, &bytes.concat());
}

#[test]
fn acknowledgement() {
    let ack = Ack { source: addr(0), id: 9, recipients: smallvec![addr(4)] };
    assert_pinned(
        WireId::Dream,
        Control::Ack(ack),
        &[0xd5, 2, 5, 1, 10, 77, 0, 1, 9, 1, 10, 77, 0, 5],
    );
}

#[test]
fn search() {
    let search = Search { wanted: addr(3), id: 0x0a0b_0c0d };
    assert_pinned(
        WireId::Dream,
        Control::Search(search),
        &[0xd5, 2, 5, 2, 10, 77, 0, 4, 252, 10, 11, 12, 13],
    );
}

#[test]
fn data_header() {
    for (mode, code) in [(Mode::Cone, 0), (Mode::ReversePath, 1), (Mode::Flood, 2)] {
        let (recipients, locations) = (smallvec![addr(4)], smallvec![MOVING]);
        let header = Header { mode, attempt: 3, wants_ack: true, recipients, locations };
        let bytes = [&[code, 3, 1, 1, 10, 77, 0, 5, 1], MOVING_BYTES].concat();
        assert_eq!(header.encode(), bytes);
        assert_eq!(Header::decode(&bytes), Ok(header));
    }
}

#[test]
fn the_stated_sizes_are_the_greatest() {
    let motion = MOVING.motion.map(|motion| Motion { speed_cm_s: u16::MAX, ..motion });
    let location = Location { age_ms: u32::MAX, motion, ..MOVING };
    let (recipients, locations) = (smallvec![addr(1); MAX_RECIPIENTS], smallvec![location; 2]);
    assert_eq!(Header { recipients, locations, ..Header::default() }.encode().len(), MAX_HEADER);
    let updates = smallvec![Update { location, cost: 255, reach: Reach::Short(u32::MAX) }];
    let message = Control::Updates { starting: false, updates }.encode(WireId::Dream);
    assert_eq!(message.len(), UPDATES_PREFIX + MAX_UPDATE);
}

#[test]
fn a_new_kind_is_skipped_and_an_impossible_place_refused() {
    assert_eq!(Control::decode(WireId::Dream, &[0xd5, 2, 5, 3, 9]), Ok(None));
    let mut bytes = [&[0xd5, 2, 5, 0, 0, 1], MOVING_BYTES, &[0, 1]].concat();
    bytes[20] = 0x7f;
    assert_eq!(Control::decode(WireId::Dream, &bytes), Err(Rejection::Malformed));
}
