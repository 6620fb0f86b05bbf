//! The bytes on the wire, which daemons of other releases rely on.

use super::*;
use crate::protocols::mdsdv::wire::{
    Draft, Entry, Layout, ReplayRequest, Request, RequestKind, Search, Span, Update,
};

const SENDER: Addr = Addr(0x0a4d_0001);

fn node(last_bytes: u32) -> Addr {
    Addr(0x0a4d_0000 | last_bytes)
}

fn entry(destination: Addr, second_hop: Addr, cost: u8, least_cost: u8) -> Entry {
    let (next_hop, last_relay) = (node(2), node(4));
    Entry {
        destination,
        next_hop,
        second_hop,
        last_relay,
        sequence: 0x0106,
        hops: 4,
        cost,
        least_cost,
    }
}

#[test]
fn the_periodic_messages() {
    let failure =
        Failure { source: node(1), destination: node(9), first_hop: node(2), hops_left: 16 };
    let vectors: [(Head, &[u8]); 5] = [
        (Head::Hello { sequence: 6 }, &[0, 6]),
        (Head::Update { sequence: 300 }, &[1, 0xfb, 1, 44]),
        (Head::FullDump { sequence: 2 }, &[2, 2]),
        (Head::Error { sequence: 8, lost: node(2) }, &[3, 8, 10, 77, 0, 2]),
        (Head::Failure(failure), &[4, 10, 77, 0, 1, 10, 77, 0, 9, 10, 77, 0, 2, 16]),
    ];
    for (head, body) in vectors {
        let bytes = [&[0xd5, 2, 1], body].concat();
        assert_eq!(head.encode(), bytes);
        assert_eq!(Head::decode(WireId::Mdsdv, &bytes), Ok((head, &[][..])));
    }
}

#[test]
fn a_list_is_as_narrow_as_its_addresses_allow() {
    let far = Addr(0x0a4e_0009);
    let vectors: [(Addr, &[u8]); 3] = [
        (node(9), &[1, 9, 2, 4, 1, 6, 4, 3]),
        (node(0x109), &[2, 1, 9, 0, 2, 0, 4, 1, 6, 4, 0, 3]),
        (far, &[4, 10, 78, 0, 9, 10, 77, 0, 2, 10, 77, 0, 4, 1, 6, 4, 10, 77, 0, 3]),
    ];
    for (destination, expected) in vectors {
        let (sent, mut bytes, mut read) = ([entry(destination, node(3), 4, 4)], vec![], vec![]);
        Layout::Periodic.append(&mut bytes, SENDER, &sent);
        assert_eq!(bytes, expected);
        Layout::Periodic.read(SENDER, expected).unwrap().for_each(|entry| read.push(entry));
        assert_eq!(read, sent);
    }
}

#[test]
fn a_update_with_every_section() {
    let parts: [&[u8]; 9] = [
        &[0xd5, 2, 1, 5],
        &[0xab, 0xcd, 7, 10, 1, 1, 0, 2, 0x85],
        &[12, 40],
        &[1, 9, 1, 9, 2, 4, 1, 6, 4, 6, 5],
        &[2, 12, 20, 30, 3, 1, 8, 2, 4, 1, 6, 4, 255, 4],
        &[3, 6, 10, 77, 0, 2, 17, 1],
        &[4, 11, 10, 77, 0, 9, 1, 0, 10, 77, 0, 2, 13],
        &[4, 7, 10, 77, 0, 8, 0, 1, 255],
        &[4, 10, 10, 77, 0, 7, 1, 2, 1, 13, 99, 3],
    ];
    let bytes = parts.concat();
    let update = Update::decode(SENDER, &bytes[4..]).unwrap();
    let (renew, route, search) = (
        RequestKind::SequenceNumber { via: node(2), sequence: 13 },
        RequestKind::Route { below: 255 },
        RequestKind::Search(Search { sequence: Some(13), id: 99, hops_left: 3 }),
    );
    let mut draft = Draft::new(&update.hello, 12);
    draft.changes = vec![entry(node(9), node(9), 6, 5)];
    draft.replay =
        Some((Span { after: 20, through: 30, floor: 3 }, vec![entry(node(8), node(8), 255, 4)]));
    draft.replay_requests = vec![ReplayRequest { neighbour: node(2), since: 17, urgent: true }];
    draft.requests = vec![
        Request { destination: node(9), urgent: true, kind: renew },
        Request { destination: node(8), urgent: false, kind: route },
        Request { destination: node(7), urgent: true, kind: search },
    ];

    assert_eq!((update.sequence, update.version), (12, 40));
    assert_eq!(
        (&update.replay_requests, &update.requests),
        (&draft.replay_requests, &draft.requests)
    );
    update.changes.unwrap().for_each(|entry| assert_eq!([entry], draft.changes[..]));
    assert_eq!(draft.encode(SENDER, 40), bytes);

    let with_unknown_section = [&bytes[4..], &[99, 2, 0, 0]].concat();
    assert_eq!(Update::decode(SENDER, &with_unknown_section), Ok(update));
}

#[test]
fn the_data_header() {
    let header = DataHeader { first_hop: node(2), second_hop: node(3) };
    assert_eq!(header.encode()[..], [10, 77, 0, 2, 10, 77, 0, 3]);
    assert_eq!(DataHeader::decode(&header.encode()), Some(header));
}
