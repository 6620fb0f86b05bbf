//! The tunnel's datagrams.
//!
//! A data frame is its number on this link (4 bytes; 0 wants no acknowledgement), the nodes where
//! the packet enters and leaves the mesh, a packet id (4), the TTL (1), the length of the
//! protocol's header (2), that header, and the IP packet. A ping ends after the number. An
//! acknowledgement is the highest number received (4) and a mask (8) whose bit n says that the
//! frame n before it arrived.

use crate::routing::Packet;
use crate::routing::wire::{self, HEADER_LEN, WireId};

/// What a data frame adds to a packet and its protocol header.
pub(crate) const TUNNEL_HEADER_LEN: usize = HEADER_LEN + 19;

/// The number of a frame that wants no acknowledgement.
pub(super) const UNNUMBERED: u32 = 0;

#[derive(Clone, Debug)]
pub(crate) enum TunnelFrame {
    /// `number` counts the frames on one link; a packet that is sent again gets a new one.
    Data {
        number: u32,
        packet: Packet,
    },
    /// Asks for an acknowledgement, which shows what was lost before it.
    Ping {
        number: u32,
    },
    Ack(Ack),
}

/// Bit `n` of `received` is set if frame `highest - n` arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ack {
    pub highest: u32,
    pub received: u64,
}

impl TunnelFrame {
    pub fn encoded_len(&self) -> usize {
        match self {
            Self::Data { packet, .. } => TUNNEL_HEADER_LEN + packet.header.len() + packet.size(),
            Self::Ping { .. } => HEADER_LEN + 4,
            Self::Ack(_) => HEADER_LEN + 12,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Data { number, packet } => {
                out.extend(wire::header(WireId::TunnelData));
                for word in [*number, packet.source.0, packet.destination.0, packet.id] {
                    out.extend(word.to_be_bytes());
                }
                out.push(packet.ttl);
                out.extend((packet.header.len() as u16).to_be_bytes());
                out.extend_from_slice(&packet.header);
                out.extend_from_slice(&packet.payload);
            }
            Self::Ping { number } => {
                out.extend(wire::header(WireId::TunnelData));
                out.extend(number.to_be_bytes());
            }
            Self::Ack(ack) => {
                out.extend(wire::header(WireId::TunnelAck));
                out.extend(ack.highest.to_be_bytes());
                out.extend(ack.received.to_be_bytes());
            }
        }
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        use bytes::{Buf, Bytes};

        use crate::routing::Addr;

        if let Ok(mut body) = wire::body(WireId::TunnelAck, datagram) {
            let ack = Ack { highest: body.try_get_u32().ok()?, received: body.try_get_u64().ok()? };
            return body.is_empty().then_some(Self::Ack(ack));
        }
        let mut body = wire::body(WireId::TunnelData, datagram).ok()?;
        let number = body.try_get_u32().ok()?;
        if body.is_empty() {
            return Some(Self::Ping { number });
        }
        let (source, destination) =
            (Addr(body.try_get_u32().ok()?), Addr(body.try_get_u32().ok()?));
        let (id, ttl) = (body.try_get_u32().ok()?, body.try_get_u8().ok()?);
        let header_len = usize::from(body.try_get_u16().ok()?);
        let (header, payload) = body.split_at_checked(header_len)?;
        if payload.is_empty() || !source.is_host() || !destination.is_host() {
            return None;
        }
        let length = u16::try_from(payload.len()).ok()?;
        let packet = Packet::new(source, destination, id, length, Bytes::copy_from_slice(payload));
        Some(Self::Data {
            number,
            packet: Packet { ttl, header: Bytes::copy_from_slice(header), ..packet },
        })
    }
}
