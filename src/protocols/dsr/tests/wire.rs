use bytes::Bytes;

use super::super::path::MAX_HOPS;
use super::super::wire::{MAX_ERRORS, MAX_HEADER, farewell};
use super::*;
use crate::routing::{Packet, Rejection};

#[rustfmt::skip]
const REQUEST: [u8; 43] = [
    0xd5, 2, 4,  10, 77, 0, 1,  255, 255, 255, 255,
    59, 0, 0, 28,
    3, 14, 1, 0,  10, 77, 0, 3,  10, 77, 0, 1,  10, 77, 0, 4,
    1, 10, 0x12, 0x34,  10, 77, 0, 10,  10, 77, 0, 2,
];

fn data(header: &[u8]) -> Packet {
    Packet { header: Bytes::copy_from_slice(header), ..packet(0, 3, 1) }
}

fn check_notice(message: RoutedMessage, route: Route, bytes: &[u8]) {
    assert_eq!(message.encode(&route), bytes);
    assert_eq!(Control::decode(bytes), Ok(Control::RoutedMessage(message, route)));
}

#[test]
fn a_request_with_an_error_is_pinned() {
    let request = Request { errors: smallvec![broken(2, 3, 0)], ..request(0x1234, &[0, 1], 9) };
    assert_eq!(request.encode(), REQUEST);
    assert_eq!(Control::decode(&REQUEST), Ok(Control::Request(request)));
}

#[test]
fn a_reply_is_pinned() {
    let (reply, errors) = (Some(path(&[0, 1, 2, 3])), Errors::new());
    #[rustfmt::skip]
    check_notice(RoutedMessage { source: addr(2), destination: addr(0), reply, ack: None, errors }, Route::new(path(&[2, 1, 0])), &[
        0xd5, 2, 4,  10, 77, 0, 3,  10, 77, 0, 1,
        59, 0, 0, 23,
        2, 13, 0,  10, 77, 0, 2,  10, 77, 0, 3,  10, 77, 0, 4,
        96, 6, 0, 1,  10, 77, 0, 2,
    ]);
}

#[test]
fn errors_are_pinned() {
    let flow = RouteError { fault: Fault::UnknownFlow(addr(8)), ..broken(5, 0, 6) };
    let errors = smallvec![flow, RouteError { salvage: 2, ..broken(1, 2, 0) }];
    #[rustfmt::skip]
    check_notice(RoutedMessage { source: addr(1), destination: addr(0), reply: None, ack: None, errors }, Route::new(path(&[1, 0])), &[
        0xd5, 2, 4,  10, 77, 0, 2,  10, 77, 0, 1,
        59, 0, 0, 36,
        3, 14, 130, 0,  10, 77, 0, 6,  10, 77, 0, 7,  10, 77, 0, 9,
        3, 14, 1, 2,  10, 77, 0, 2,  10, 77, 0, 1,  10, 77, 0, 3,
        96, 2, 0, 0,
    ]);
}

#[test]
fn a_farewell_is_pinned() {
    #[rustfmt::skip]
    let bytes = [
        0xd5, 2, 4,  10, 77, 0, 1,  255, 255, 255, 255,
        59, 0, 0, 16,
        3, 14, 1, 0,  10, 77, 0, 1,  255, 255, 255, 255,  10, 77, 0, 1,
    ];
    assert_eq!(farewell(addr(0)), bytes);
    assert_eq!(Control::decode(&bytes), Ok(Control::Farewell(addr(0))));
}

#[test]
fn data_headers_are_pinned() {
    let plain = Route::new(path(&[0, 1, 2, 3]));
    let salvaged = Route { salvage: 5, ..Route::new(path(&[1, 4, 3])) };
    #[rustfmt::skip]
    let cases: [(_, _, &[u8]); 3] = [
        (&plain, None, &[4, 0, 0, 12,  96, 10, 0, 2,  10, 77, 0, 2,  10, 77, 0, 3]),
        (&salvaged, None, &[4, 0, 0, 12,  96, 10, 1, 0x41,  10, 77, 0, 2,  10, 77, 0, 5]),
        (&plain, Some((7, 60)), &[
            48, 0x80, 0, 7,  4, 0, 0, 16,  128, 2, 0, 60,  96, 10, 0, 2,  10, 77, 0, 2,  10, 77, 0, 3,
        ]),
    ];
    for (route, flow, bytes) in cases {
        assert_eq!(DataHeader::encode(route, flow), bytes);
        let header = DataHeader::decode(&data(bytes)).unwrap();
        assert_eq!((&header.route, header.establishes_flow), (route, flow.is_some()));
        let next = DataHeader::decode(&data(&header.advance(bytes))).unwrap();
        assert_eq!(next.route, Route { receiver: 2, ..route.clone() });
    }
}

#[test]
fn unknown_options_are_kept_unless_their_type_forbids_it() {
    let mut bytes = [4, 0, 0, 12, 224, 96, 6, 0, 1, 10, 77, 0, 2, 17, 1, 99];
    let advanced = DataHeader::decode(&data(&bytes)).unwrap().advance(&bytes);
    assert_eq!(advanced[..], [4, 0, 0, 12, 224, 96, 6, 0, 0, 10, 77, 0, 2, 17, 1, 99]);
    bytes[13] = 97;
    assert_eq!(DataHeader::decode(&data(&bytes)), Err(Rejection::Malformed));

    let mut extended = [&REQUEST[..], &[17, 1, 99]].concat();
    extended[14] += 3;
    assert_eq!(Control::decode(&extended), Control::decode(&REQUEST));
}

#[test]
fn impossible_messages_are_malformed() {
    let looped = request(1, &[0, 1, 0], 9).encode();
    let too_long = request(1, &(0..=MAX_HOPS + 1).collect::<Vec<_>>(), 99).encode();
    let mut multicast = REQUEST;
    multicast[35] = 224;
    let truncated = (0..REQUEST.len()).map(|length| &REQUEST[..length]);
    for bytes in truncated.chain([&looped[..], &too_long, &multicast]) {
        assert_eq!(Control::decode(bytes), Err(Rejection::Malformed));
    }
    let before_the_start = [4, 0, 0, 8, 96, 6, 0, 2, 10, 77, 0, 2];
    assert_eq!(DataHeader::decode(&data(&before_the_start)), Err(Rejection::Malformed));
}

#[test]
fn the_longest_route_fits() {
    let nodes = path(&(0..=MAX_HOPS).collect::<Vec<_>>());
    let route = Route::new(nodes.clone());
    assert_eq!(DataHeader::encode(&route, Some((1, 60))).len(), MAX_HEADER);
    let salvaged = Route { salvage: 1, ..route };
    assert_eq!(DataHeader::encode(&salvaged, None).len(), MAX_HEADER - 4);
    let errors = smallvec![broken(1, 2, 0); MAX_ERRORS];
    let message = RoutedMessage {
        source: addr(1),
        destination: addr(0),
        reply: Some(nodes),
        ack: None,
        errors,
    };
    assert_eq!(message.encode(&salvaged).len(), 398);
}

#[test]
fn an_acknowledgement_and_a_reply_on_a_request_are_pinned() {
    let (ack, errors) = (Some(0x1234), Errors::new());
    #[rustfmt::skip]
    check_notice(RoutedMessage { source: addr(1), destination: addr(0), reply: None, ack, errors }, Route::new(path(&[1, 0])), &[
        0xd5, 2, 4,  10, 77, 0, 2,  10, 77, 0, 1,
        59, 0, 0, 16,
        32, 10, 0x12, 0x34,  10, 77, 0, 2,  10, 77, 0, 1,
        96, 2, 0, 0,
    ]);
    let request = Request { reply: Some(path(&[0, 1]).into()), ..request(7, &[1], 0) };
    #[rustfmt::skip]
    assert_eq!(request.encode(), [
        0xd5, 2, 4,  10, 77, 0, 2,  255, 255, 255, 255,
        59, 0, 0, 15,
        1, 6, 0, 7,  10, 77, 0, 1,
        2, 5, 0,  10, 77, 0, 2,
    ]);
}
