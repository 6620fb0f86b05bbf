//! The four messages of RFC 3561, section 5.

use bytes::{Buf, BufMut};

use super::extensions::Extensions;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection};

pub(super) const PORT: u16 = 654;

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const ERROR: u8 = 3;
const REPLY_ACK: u8 = 4;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Control {
    Request(Request),
    Reply(Reply),
    Error(RouteError),
    ReplyAck,
}

/// RREQ (5.1).
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Request {
    /// With `repair`, reserved for multicast, and only passed on.
    pub join: bool,
    pub repair: bool,
    pub gratuitous: bool,
    pub destination_only: bool,
    pub unknown_sequence: bool,
    pub hops: u8,
    pub id: u32,
    pub destination: Addr,
    pub destination_sequence: u32,
    pub originator: Addr,
    pub originator_sequence: u32,
    pub extensions: Extensions,
}

/// RREP (5.2), which also serves as the hello (6.9).
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Reply {
    /// Reserved for multicast, and only passed on.
    pub repair: bool,
    pub wants_ack: bool,
    pub prefix_size: u8,
    pub hops: u8,
    pub destination: Addr,
    pub destination_sequence: u32,
    pub originator: Addr,
    pub lifetime_ms: u32,
    pub extensions: Extensions,
}

/// RERR (5.3).
#[derive(Clone, Debug, PartialEq)]
pub(super) struct RouteError {
    pub no_delete: bool,
    /// From 1 to 255 destinations, each with its sequence number.
    pub unreachable: Vec<(Addr, u32)>,
}

/// RREP-ACK (5.4).
pub(super) const ACKNOWLEDGEMENT: &[u8] = &[REPLY_ACK, 0];

fn word(body: &mut &[u8]) -> Result<u32, Rejection> {
    body.try_get_u32().map_err(|_| Rejection::Malformed)
}

fn pack_flags<const N: usize>(flags: [bool; N]) -> u8 {
    flags.iter().enumerate().map(|(place, &set)| u8::from(set) << (7 - place)).sum()
}

fn unpack_flags<const N: usize>(byte: u8) -> [bool; N] {
    std::array::from_fn(|place| byte & (0x80 >> place) != 0)
}

impl Control {
    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        match *datagram {
            [REQUEST, flags, _, hops, ref body @ ..] => {
                Request::decode(flags, hops, body).map(Self::Request)
            }
            [REPLY, flags, prefix, hops, ref body @ ..] => {
                Reply::decode(flags, prefix, hops, body).map(Self::Reply)
            }
            [ERROR, flags, _, count @ 1..=255, ref body @ ..] => {
                RouteError::decode(flags, count, body).map(Self::Error)
            }
            [REPLY_ACK, _, ref rest @ ..] => Extensions::decode(rest).map(|_| Self::ReplyAck),
            // No AODV type is the first byte of manetd's own header, so whichever id that names,
            // the datagram is another protocol's.
            _ => Err(wire::body(WireId::Mdsdv, datagram)
                .err()
                .unwrap_or(Rejection::OtherProtocol(WireId::Mdsdv as u8))),
        }
    }
}

impl Request {
    /// The originator and the id, if this is a request, without decoding the rest.
    #[inline]
    pub fn name_in(datagram: &[u8]) -> Option<(Addr, u32)> {
        let fixed = datagram.first_chunk::<24>().filter(|fixed| fixed[0] == REQUEST)?;
        Some((Addr((&fixed[16..]).get_u32()), (&fixed[4..]).get_u32()))
    }

    fn decode(flags: u8, hops: u8, mut body: &[u8]) -> Result<Self, Rejection> {
        let [join, repair, gratuitous, destination_only, unknown_sequence] = unpack_flags(flags);
        Ok(Self {
            join,
            repair,
            gratuitous,
            destination_only,
            unknown_sequence,
            hops,
            id: word(&mut body)?,
            destination: Addr(word(&mut body)?),
            destination_sequence: word(&mut body)?,
            originator: Addr(word(&mut body)?),
            originator_sequence: word(&mut body)?,
            extensions: Extensions::decode(body)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let Self { join, repair, gratuitous, destination_only, unknown_sequence, .. } = *self;
        let flags = pack_flags([join, repair, gratuitous, destination_only, unknown_sequence]);
        let mut bytes = Vec::with_capacity(28);
        bytes.extend([REQUEST, flags, 0, self.hops]);
        bytes.put_u32(self.id);
        bytes.put_u32(self.destination.0);
        bytes.put_u32(self.destination_sequence);
        bytes.put_u32(self.originator.0);
        bytes.put_u32(self.originator_sequence);
        self.extensions.encode(&mut bytes);
        bytes
    }

    /// The oldest sequence number that a reply may carry.
    pub fn wanted(&self) -> Option<u32> {
        (!self.unknown_sequence).then_some(self.destination_sequence)
    }
}

impl Reply {
    /// A reply without flags or extensions, as its destination would send it.
    pub fn new(destination: Addr, sequence: u32, originator: Addr, lifetime_ms: u32) -> Self {
        Self {
            repair: false,
            wants_ack: false,
            prefix_size: 0,
            hops: 0,
            destination,
            destination_sequence: sequence,
            originator,
            lifetime_ms,
            extensions: Extensions::default(),
        }
    }

    fn decode(flags: u8, prefix: u8, hops: u8, mut body: &[u8]) -> Result<Self, Rejection> {
        let [repair, wants_ack] = unpack_flags(flags);
        Ok(Self {
            repair,
            wants_ack,
            prefix_size: prefix & 0x1f,
            hops,
            destination: Addr(word(&mut body)?),
            destination_sequence: word(&mut body)?,
            originator: Addr(word(&mut body)?),
            lifetime_ms: word(&mut body)?,
            extensions: Extensions::decode(body)?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let flags = pack_flags([self.repair, self.wants_ack]);
        let mut bytes = Vec::with_capacity(24);
        bytes.extend([REPLY, flags, self.prefix_size, self.hops]);
        bytes.put_u32(self.destination.0);
        bytes.put_u32(self.destination_sequence);
        bytes.put_u32(self.originator.0);
        bytes.put_u32(self.lifetime_ms);
        self.extensions.encode(&mut bytes);
        bytes
    }
}

impl RouteError {
    /// How many destinations fit into a message of this size.
    pub fn capacity(max_message: usize) -> usize {
        ((max_message - 4) / 8).min(255)
    }

    fn decode(flags: u8, count: u8, mut body: &[u8]) -> Result<Self, Rejection> {
        let [no_delete] = unpack_flags(flags);
        let unreachable = (0..count)
            .map(|_| Ok((Addr(word(&mut body)?), word(&mut body)?)))
            .collect::<Result<_, Rejection>>()?;
        Extensions::decode(body)?;
        Ok(Self { no_delete, unreachable })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(4 + 8 * self.unreachable.len());
        bytes.extend([ERROR, pack_flags([self.no_delete]), 0, self.unreachable.len() as u8]);
        for &(destination, sequence) in &self.unreachable {
            bytes.put_u32(destination.0);
            bytes.put_u32(sequence);
        }
        bytes
    }
}

/// A duration as the wire gives it.
pub(super) fn whole_millis(span: std::time::Duration) -> u32 {
    u32::try_from(span.as_millis()).unwrap_or(u32::MAX)
}
