use super::*;
use crate::protocols::aodv::extensions::Zone;
use crate::protocols::aodv::wire::ACKNOWLEDGEMENT;
use crate::routing::{Addr, Position, Rejection};

#[rustfmt::skip]
const REQUEST: [u8; 24] = [
    1, 0x28, 0, 3,  1, 2, 3, 4,  10, 77, 0, 3,  0, 0, 0, 0,  10, 77, 0, 2,  1, 2, 3, 4,
];
const REPLY: [u8; 20] = [2, 0x40, 24, 2, 10, 77, 0, 3, 0, 0, 1, 7, 10, 77, 0, 2, 0, 0, 0x17, 0x70];
const ERROR: [u8; 20] = [3, 0x80, 0, 2, 10, 77, 0, 2, 0, 0, 0, 9, 10, 77, 0, 5, 255, 255, 255, 255];

#[track_caller]
fn assert_pinned(message: Control, bytes: &[u8]) {
    let encoded = match &message {
        Control::Request(request) => request.encode(),
        Control::Reply(reply) => reply.encode(),
        Control::Error(error) => error.encode(),
        Control::ReplyAck => ACKNOWLEDGEMENT.to_vec(),
    };
    assert_eq!(encoded, bytes);
    assert_eq!(Control::decode(bytes), Ok(message));
}

fn pinned_request() -> Request {
    Request { gratuitous: true, hops: 3, ..request(1, 2, 0x0102_0304) }
}

#[test]
fn the_four_messages_are_pinned() {
    assert_pinned(Control::Request(pinned_request()), &REQUEST);
    let other_flags = Request {
        join: true,
        repair: true,
        gratuitous: false,
        destination_only: true,
        unknown_sequence: false,
        ..pinned_request()
    };
    assert_pinned(Control::Request(other_flags), &[&[1, 0xd0], &REQUEST[2..]].concat());
    let reply = Reply { wants_ack: true, prefix_size: 24, ..reply(2, 263, 1, 2) };
    assert_pinned(Control::Reply(reply), &REPLY);
    let error = RouteError { no_delete: true, ..error(&[(1, 9), (4, u32::MAX)]) };
    assert_pinned(Control::Error(error), &ERROR);
    assert_pinned(Control::ReplyAck, &[4, 0]);
}

#[test]
fn the_extensions_are_pinned() {
    let extensions = Extensions {
        hello_interval_ms: Some(500),
        position: Some(Position { latitude_e7: -2, longitude_e7: 0x0102_0304 }),
        zone: Some(Zone { radius_m: 300, age_ms: 1000 }),
        load: 2,
        timestamp_ms: Some(258),
        unknown: vec![100, 2, 7, 7],
    };
    let bytes: [&[u8]; 7] = [
        &REQUEST,
        &[1, 4, 0, 0, 1, 244],
        &[64, 8, 255, 255, 255, 254, 1, 2, 3, 4],
        &[65, 8, 0, 0, 1, 44, 0, 0, 3, 232],
        &[66, 1, 2],
        &[67, 2, 1, 2],
        &[100, 2, 7, 7],
    ];
    assert_pinned(Control::Request(Request { extensions, ..pinned_request() }), &bytes.concat());
}

#[test]
fn reserved_bits_are_ignored() {
    let noisy = [&[1, 0x2f, 0xff], &REQUEST[3..]].concat();
    assert_eq!(Control::decode(&noisy), Control::decode(&REQUEST));
}

#[test]
fn damaged_messages_are_malformed() {
    let assert_malformed =
        |bytes: &[u8]| assert_eq!(Control::decode(bytes), Err(Rejection::Malformed), "{bytes:?}");
    for whole in [&REQUEST[..], &REPLY, &ERROR, &[4, 0]] {
        (0..whole.len()).for_each(|length| assert_malformed(&whole[..length]));
        let off_the_earth = [64, 8, 127, 0, 0, 0, 0, 0, 0, 0];
        for tail in [&[9][..], &[9, 3, 0], &[128, 0], &[0, 0], &off_the_earth] {
            assert_malformed(&[whole, tail].concat());
        }
    }
    assert_malformed(&[3, 0, 0, 0]);
    assert_malformed(&[5, 0, 0, 0]);
}

#[test]
fn manetds_other_protocols_are_recognised() {
    assert_eq!(Control::decode(&[0xd5, 2, 1, 0]), Err(Rejection::OtherProtocol(1)));
    assert_eq!(Control::decode(&[0xd5, 2, 3, 0]), Err(Rejection::OtherProtocol(3)));
    assert_eq!(Control::decode(&[0xd5, 1, 3, 0]), Err(Rejection::OtherVersion(1)));
}

#[test]
fn impossible_requests_are_rejected() {
    let mut node = lone(&field());
    let from_loopback = Request { originator: Addr(0x7f00_0001), ..request(1, 2, 1) };
    for request in [from_loopback, request(2, 2, 1), Request { hops: 255, ..request(1, 2, 1) }] {
        assert_eq!(flood(&mut node, 1, &request).rejections(), [Rejection::Malformed]);
    }
    assert!(node.routes.is_empty());
}
