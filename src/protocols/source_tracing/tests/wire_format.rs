use super::*;
use crate::routing::link::Hello;
use crate::routing::{Addr, Rejection};

fn read(id: WireId, bytes: &[u8]) -> Result<(Head, Vec<Entry>), Rejection> {
    let mut entries = Vec::new();
    wire::decode(id, bytes, &mut entries).map(|head| (head, entries))
}

#[test]
fn an_update_is_pinned() {
    #[rustfmt::skip]
    let bytes = [
        0xd5, 2, 8, 0, 1, 2, 0, 1, 0, 0, 0,
        0x82, 0x80, 0xb4, 0x52, 1, 1,
        1, 2, 1,
        0xac, 0x02, 5, 0xd7, 0x04,
    ];
    let part = Part { version: [1, 2], wants_all: true, ..Part::default() };
    let rows = entries(&[(1, 1, 0), (2, 2, 1), (302, 5, 2)]);
    assert_eq!(wire::encode_table(WireId::Best, part.clone(), rows.iter().copied(), 480), [bytes]);
    assert_eq!(read(WireId::Best, &bytes), Ok((Head::Table(part), rows)));
}

#[test]
fn a_part_with_a_query_and_a_reply_is_pinned() {
    #[rustfmt::skip]
    let bytes = [
        0xd5, 2, 7, 0, 0, 9,
        1, 10, 77, 0, 8, 255, 255, 255, 255,
        0, 1, 10, 77, 0, 2,
        2, 0, 10, 77, 0, 3, 10, 77, 0, 4, 17, 1, 10, 77, 0, 5, 10, 77, 0, 6,
        0,
    ];
    let head = Head::Table(Part {
        version: [0, 9],
        span: Some((addr(7), Addr(u32::MAX))),
        wants_all: false,
        wanted: vec![addr(1)],
        queries_and_replies: vec![
            QueryOrReply::Query { querier: addr(2), target: addr(3), hops: 17 },
            QueryOrReply::Reply { querier: addr(4), target: addr(5) },
        ],
    });
    assert_eq!(wire::encode(WireId::Dst, &head), bytes);
    let with_entry = [&bytes[..], &[0, 3, 4]].concat();
    assert_eq!(read(WireId::Dst, &with_entry), Ok((head, entries(&[(7, 3, 9)]))));
}

#[test]
fn a_request_and_a_hello_are_pinned() {
    let hello = [0xab, 0xcd, 7, 4, 1, 1, 0, 2, 0x80];
    let (value, _): (Hello, _) = crate::routing::wire::split(&hello).unwrap();
    for (head, bytes) in [
        (Head::Request(vec![addr(1)]), vec![0xd5, 2, 8, 2, 1, 10, 77, 0, 2, 0]),
        (Head::Hello(value, [1, 2]), [&[0xd5, 2, 8, 1], &hello[..], &[1, 2, 0]].concat()),
    ] {
        assert_eq!(wire::encode(WireId::Best, &head), bytes);
        assert_eq!(read(WireId::Best, &bytes), Ok((head, Vec::new())));
    }
}

#[test]
fn an_extension_is_skipped() {
    let bytes = [0xd5, 2, 8, 2, 0, 3, 7, 7, 7];
    assert_eq!(read(WireId::Best, &bytes), Ok((Head::Request(Vec::new()), Vec::new())));
}

#[test]
fn impossible_entries_are_malformed() {
    let head = update(WireId::Best, &[]);
    for body in [
        &[5, 1][..],
        &[5, 0, 0],
        &[5, 255, 0],
        &[5, 1, 0, 0, 1, 0],
        &[0xff, 0xff, 0xff, 0xff, 0x1f, 1, 0],
        &[0xff, 0xff, 0xff, 0xff, 0x0f, 1, 0, 1, 1, 0],
    ] {
        assert_eq!(read(WireId::Best, &[&head, body].concat()), Err(Rejection::Malformed));
    }
    let part = Head::Table(Part { span: Some((addr(1), addr(4))), ..Part::default() });
    let outside = [&wire::encode(WireId::Best, &part)[..], &[4, 1, 0]].concat();
    assert_eq!(read(WireId::Best, &outside), Err(Rejection::Malformed));
}

#[test]
fn the_parts_of_a_table_fit_and_cover_every_address_once() {
    let rows: Vec<_> = (1..900).map(|node| (node * 3_000_000, 9, node)).collect();
    let head = Part {
        wanted: vec![addr(1); wire::MAX_WANTED],
        queries_and_replies: vec![
            QueryOrReply::Query { querier: addr(1), target: addr(2), hops: 3 };
            wire::MAX_QUERIES
        ],
        ..Part::default()
    };
    let (mut next, mut all) = (0, Vec::new());
    for datagram in wire::encode_table(WireId::Dst, head, entries(&rows).into_iter(), 480) {
        assert!(datagram.len() <= 480);
        let Ok((Head::Table(part), entries)) = read(WireId::Dst, &datagram) else { panic!() };
        assert_eq!(u64::from(part.range().start().0), next);
        assert_eq!(part.queries_and_replies.is_empty(), !part.is_last());
        next = u64::from(part.range().end().0) + 1;
        all.extend(entries);
    }
    assert_eq!((next, all), (1 << 32, entries(&rows)));
}
