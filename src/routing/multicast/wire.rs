//! The multicast datagram.
//!
//! A frame is a sequence number, an optional hello, a list of the ids that the sender has, a list
//! of requests, and packets up to the end. A packet is its id (origin and number), a hop limit, a
//! length and the IP packet.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::MAX_PACKET;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

/// The most that precedes each packet: its id, its hop limit and its length.
pub(super) const PACKET_HEADER_LEN: usize = 12;
/// The most entries in each of a frame's lists.
pub(super) const MAX_LISTED: usize = 64;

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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Hello {
    /// The sender sees traffic, and wants its neighbours' hellos.
    pub solicits: bool,
    /// The next hello comes within this many quarter seconds.
    pub interval: u8,
    /// Router priority, as in RFC 6621, A.2.
    pub priority: u8,
    pub links: Vec<HelloLink>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct HelloLink {
    pub neighbour: Addr,
    pub priority: u8,
    /// The percentage of the neighbour's frames that arrive.
    pub delivery: u8,
    /// Whether the sender relies on this link.
    pub selected: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    /// Counts the sender's frames, which shows how many are lost.
    pub sequence: u8,
    pub hello: Option<Hello>,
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
    pub fn encode(&self) -> Vec<u8> {
        let mut datagram = wire::encode(WireId::Multicast, &self.header);
        for Packet { id, hop_limit, bytes } in &self.packets {
            wire::append(&mut datagram, &(id, hop_limit, bytes.len() as u16));
            datagram.extend_from_slice(bytes);
        }
        datagram
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        let (header, mut rest) = wire::split::<Header>(wire::body(WireId::Multicast, datagram)?)?;
        let links = header.hello.as_ref().map_or(0, |hello| hello.links.len());
        if links.max(header.summary.len()).max(header.requests.len()) > MAX_LISTED {
            return Err(Rejection::Malformed);
        }
        let mut packets = Vec::new();
        while !rest.is_empty() {
            let ((id, hop_limit, length), after) = wire::split::<(Id, u8, u16)>(rest)?;
            if usize::from(length) > MAX_PACKET {
                return Err(Rejection::Malformed);
            }
            let bytes;
            (bytes, rest) = after.split_at_checked(length.into()).ok_or(Rejection::Malformed)?;
            packets.push(Packet { id, hop_limit, bytes: Bytes::copy_from_slice(bytes) });
        }
        Ok(Self { header, packets })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_pinned_and_a_cut_frame_is_refused() {
        let (a, b) = (Addr::of_node(0), Addr::of_node(1));
        let links = vec![HelloLink { neighbour: b, priority: 3, delivery: 90, selected: true }];
        let header = Header {
            sequence: 7,
            hello: Some(Hello { solicits: true, interval: 4, priority: 2, links }),
            summary: vec![Id::new(a, 5)],
            requests: vec![(b, Id::new(b, 256))],
        };
        let packet = Packet { id: Id::new(a, 6), hop_limit: 64, bytes: Bytes::from_static(b"ip") };
        let frame = Frame { header, packets: vec![packet] };
        let bytes = [
            &[0xd5, 2, 134, 7][..],
            &[1, 1, 4, 2, 1, 10, 77, 0, 2, 3, 90, 1],
            &[1, 10, 77, 0, 1, 0, 0, 0, 5],
            &[1, 10, 77, 0, 2, 10, 77, 0, 2, 0, 0, 1, 0],
            &[10, 77, 0, 1, 0, 0, 0, 6, 64, 2, b'i', b'p'],
        ]
        .concat();
        assert_eq!(frame.encode(), bytes);
        assert_eq!(Frame::decode(&bytes), Ok(frame));
        let whole = (0..bytes.len()).filter(|&cut| Frame::decode(&bytes[..cut]).is_ok());
        assert!(whole.eq([bytes.len() - 12]), "only its header is a frame too");
    }

    #[test]
    fn a_packet_too_large_to_relay_is_refused() {
        let decodes = |length| {
            let (id, bytes) = (Id::new(Addr::of_node(0), 1), vec![0; length].into());
            let packets = vec![Packet { id, hop_limit: 1, bytes }];
            Frame::decode(&Frame { packets, ..Frame::default() }.encode()).is_ok()
        };
        assert_eq!([64_000, 64_001].map(decodes), [true, false]);
    }
}
