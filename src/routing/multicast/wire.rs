//! The multicast datagram.
//!
//! A frame is a sequence number, an optional hello, a list of the ids that the sender has, a list
//! of requests, and packets up to the end. A packet is its id (origin and number), a hop limit, a
//! length and the IP packet.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::MAX_PACKET;
use crate::routing::relays;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

pub(super) const ID_LEN: usize = 8;
/// The most that precedes each packet: its id, its hop limit and its length.
pub(super) const PACKET_HEADER_LEN: usize = ID_LEN + 4;
/// What a frame adds to its only packet, if it has no hello and its lists are empty.
pub(super) const LEAST_OVERHEAD: usize = wire::HEADER_LEN + 4 + ID_LEN + 2;
/// The most entries in each of a frame's lists.
const MAX_LISTED: usize = 64;

/// Names a packet throughout the mesh, so that two with the same bytes are still two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Id {
    pub origin: Addr,
    number: [u8; 4],
}

impl Id {
    pub fn new(origin: Addr, number: u32) -> Self {
        Self { origin, number: number.to_be_bytes() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Packet {
    pub id: Id,
    /// The packet's own TTL is left alone.
    pub hop_limit: u8,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    /// Packets that the sender has lately had.
    pub summary: Vec<Id>,
    /// Packets that it lacks, and who is to send each again.
    pub requests: Vec<(Addr, Id)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Frame {
    pub header: Header,
    pub packets: Vec<Packet>,
}

impl Frame {
    /// Each packet's length is given plus one. The last has 0 instead, which is shorter.
    pub fn encode(&self, relays: &relays::Header) -> Vec<u8> {
        let mut datagram = wire::encode(WireId::Multicast, &(relays, &self.header));
        for (place, Packet { id, hop_limit, bytes }) in (1..).zip(&self.packets) {
            let length = if place == self.packets.len() { 0 } else { bytes.len() as u16 + 1 };
            wire::append(&mut datagram, &(id, hop_limit, length));
            datagram.extend_from_slice(bytes);
        }
        datagram
    }

    /// For what follows the relays' header.
    pub fn decode(body: &[u8]) -> Result<Self, Rejection> {
        let (header, mut rest) = wire::split::<Header>(body)?;
        if header.summary.len().max(header.requests.len()) > MAX_LISTED {
            return Err(Rejection::Malformed);
        }
        let mut packets = Vec::new();
        while !rest.is_empty() {
            let ((id, hop_limit, length), after) = wire::split::<(Id, u8, u16)>(rest)?;
            let length = length.checked_sub(1).map_or(after.len(), usize::from);
            if length > MAX_PACKET {
                return Err(Rejection::Malformed);
            }
            let bytes;
            (bytes, rest) = after.split_at_checked(length).ok_or(Rejection::Malformed)?;
            packets.push(Packet { id, hop_limit, bytes: Bytes::copy_from_slice(bytes) });
        }
        Ok(Self { header, packets })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body(frame: &Frame) -> Vec<u8> {
        frame.encode(&<_>::default()).split_off(wire::HEADER_LEN + 2)
    }

    #[test]
    fn the_layout_is_pinned() {
        let (a, b) = (Addr::of_node(0), Addr::of_node(1));
        let header = Header { summary: vec![Id::new(a, 5)], requests: vec![(b, Id::new(b, 256))] };
        let packet = Packet { id: Id::new(a, 6), hop_limit: 64, bytes: Bytes::from_static(b"ip") };
        let frame = Frame { header, packets: vec![packet.clone(); 2] };
        let bytes = [
            &[1, 10, 77, 0, 1, 0, 0, 0, 5][..],
            &[1, 10, 77, 0, 2, 10, 77, 0, 2, 0, 0, 1, 0],
            &[10, 77, 0, 1, 0, 0, 0, 6, 64, 3, b'i', b'p'],
            &[10, 77, 0, 1, 0, 0, 0, 6, 64, 0, b'i', b'p'],
        ]
        .concat();
        assert_eq!(body(&frame), bytes);
        assert_eq!(Frame::decode(&bytes), Ok(frame));
        assert!(Frame::decode(&bytes[..bytes.len() - 13]).is_err());
        let least = Frame { packets: vec![packet], ..Frame::default() };
        assert_eq!(least.encode(&<_>::default()).len(), LEAST_OVERHEAD + 2);
    }

    #[test]
    fn a_packet_too_large_to_relay_is_refused() {
        let decodes = |length| {
            let (id, bytes) = (Id::new(Addr::of_node(0), 1), vec![0; length].into());
            let packets = vec![Packet { id, hop_limit: 1, bytes }];
            Frame::decode(&body(&Frame { packets, ..Frame::default() })).is_ok()
        };
        assert_eq!([64_000, 64_001].map(decodes), [true, false]);
    }
}
