//! The packets of RFC 3626, 3.3, 6.1 and 9.1, and four message types from its private range.
//!
//! Each of the private types is padded to 32 bits. 224 holds the link layer's hello. 225 and 226
//! hold a count (2 bytes), a cost (1) for each address, padding, and the body of a HELLO or a TC.
//! 227 is empty, and asks a neighbour for every TC that it holds.

use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::routing::{Addr, Rejection, link, wire};

pub(super) const PORT: u16 = 698;
pub(super) const PACKET_HEADER: usize = 4;
const MESSAGE_HEADER: usize = 12;
/// So many addresses fit a message in the smallest datagram, so that every relay can pass it on.
pub(super) const MAX_ADDRESSES: usize = 80;

const HELLO: u8 = 1;
const TC: u8 = 2;
/// Ours avoid the types of olsrd and NRL that Wireshark knows.
const LINK_HELLO: u8 = 224;
/// These two begin with a count (2), a cost (1) for each address, and padding to 32 bits.
const HELLO_WITH_COSTS: u8 = 225;
const TC_WITH_COSTS: u8 = 226;
const TABLE_REQUEST: u8 = 227;

/// The two halves of a link code.
pub(super) const LINK_TYPE: u8 = 3;
pub(super) const ASYM_LINK: u8 = 1;
pub(super) const SYM_LINK: u8 = 2;
pub(super) const LOST_LINK: u8 = 3;
pub(super) const NOT_NEIGH: u8 = 0;
pub(super) const SYM_NEIGH: u8 = 4;
pub(super) const MPR_NEIGH: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header {
    pub validity: Duration,
    pub originator: Addr,
    pub ttl: u8,
    pub hops: u8,
    pub sequence: u16,
}

/// A neighbour, and what the link to it costs. In the RFC's own messages that is 1.
pub(super) type Link = (Addr, u8);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Body {
    /// Each link has its code. Those with one code stand together.
    Hello {
        interval: Duration,
        willingness: u8,
        links: Vec<(u8, Link)>,
    },
    Tc {
        ansn: u16,
        links: Vec<Link>,
    },
    LinkHello(link::Hello),
    TableRequest,
    Unknown,
}

/// A message whose body has not been read, since most are duplicates.
pub(super) struct Raw<'a> {
    pub header: Header,
    bytes: &'a [u8],
}

/// 18.3: a mantissa and an exponent of four bits each, in sixteenths of a second.
fn decode_time(byte: u8) -> Duration {
    Duration::from_nanos((3_906_250 * (16 + u64::from(byte >> 4))) << (byte & 15))
}

/// Rounds up.
fn encode_time(time: Duration) -> u8 {
    let mut ascending = (0..=u8::MAX).map(|rank| rank.rotate_left(4));
    ascending.find(|&byte| decode_time(byte) >= time).unwrap_or(u8::MAX)
}

pub(super) fn packet(sequence: u16, messages: &[u8]) -> Vec<u8> {
    let length = (PACKET_HEADER + messages.len()) as u16;
    [&length.to_be_bytes(), &sequence.to_be_bytes(), messages].concat()
}

pub(super) fn messages(packet: &[u8]) -> Result<Vec<Raw<'_>>, Rejection> {
    let (mut head, mut rest) = cut(packet, PACKET_HEADER)?;
    check(usize::from(head.get_u16()) == packet.len() && !rest.is_empty())?;
    let mut found = Vec::new();
    while !rest.is_empty() {
        let mut head = &cut(rest, MESSAGE_HEADER)?.0[1..];
        let (validity, size) = (decode_time(head.get_u8()), usize::from(head.get_u16()));
        let (originator, ttl, hops) = (Addr(head.get_u32()), head.get_u8(), head.get_u8());
        check(size >= MESSAGE_HEADER && originator.is_host())?;
        let bytes;
        (bytes, rest) = cut(rest, size)?;
        let header = Header { validity, originator, ttl, hops, sequence: head.get_u16() };
        found.push(Raw { header, bytes });
    }
    Ok(found)
}

impl Raw<'_> {
    /// Whether its type is never forwarded.
    pub fn is_local(&self) -> bool {
        matches!(self.bytes[0], HELLO | HELLO_WITH_COSTS | LINK_HELLO | TABLE_REQUEST)
    }

    /// As the next hop gets it.
    pub fn relayed(&self) -> Vec<u8> {
        let mut bytes = self.bytes.to_vec();
        (bytes[8], bytes[9]) = (self.header.ttl - 1, self.header.hops.saturating_add(1));
        bytes
    }

    pub fn body(&self) -> Result<Body, Rejection> {
        let (kind, mut rest, mut costs) = (self.bytes[0], &self.bytes[MESSAGE_HEADER..], &[][..]);
        if matches!(kind, HELLO_WITH_COSTS | TC_WITH_COSTS) {
            let count = usize::from(cut(rest, 2)?.0.get_u16());
            (costs, rest) = cut(rest, (2 + count).next_multiple_of(4))?;
            costs = &costs[2..2 + count];
        }
        let mut costs = costs.iter();
        let mut list = |bytes: &[u8]| {
            let (addresses, rest) = bytes.as_chunks();
            check(rest.is_empty())?;
            let link =
                |&it| (Addr(u32::from_be_bytes(it)), costs.next().map_or(1, |&cost| cost.max(1)));
            Ok(Vec::from_iter(addresses.iter().map(link).filter(|link| link.0.is_host())))
        };
        Ok(match kind {
            HELLO | HELLO_WITH_COSTS => {
                let ((head, mut rest), mut links) = (cut(rest, 4)?, Vec::new());
                while !rest.is_empty() {
                    let (code, group) = (rest[0], usize::from((&cut(rest, 4)?.0[2..]).get_u16()));
                    let addresses = list(cut(cut(rest, group)?.0, 4)?.1)?;
                    // 6.1.1: unknown and contradictory codes are passed over.
                    if code < MPR_NEIGH + 4 && code != SYM_LINK | NOT_NEIGH {
                        links.extend(addresses.into_iter().map(|link| (code, link)));
                    }
                    rest = &rest[group..];
                }
                Body::Hello { interval: decode_time(head[2]), willingness: head[3], links }
            }
            TC | TC_WITH_COSTS => {
                let (mut head, rest) = cut(rest, 4)?;
                Body::Tc { ansn: head.get_u16(), links: list(rest)? }
            }
            LINK_HELLO => Body::LinkHello(wire::split(rest)?.0),
            TABLE_REQUEST => Body::TableRequest,
            _ => Body::Unknown,
        })
    }
}

pub(super) fn encode(header: Header, body: &Body, with_costs: bool) -> Vec<u8> {
    let (mut bytes, mut costs) = (Vec::new(), Vec::new());
    let mut put = |bytes: &mut Vec<u8>, &(address, cost): &Link| {
        bytes.put_u32(address.0);
        costs.push(cost);
    };
    let kind = match body {
        Body::Hello { interval, willingness, links } => {
            bytes.extend([0, 0, encode_time(*interval), *willingness]);
            for group in links.chunk_by(|a, b| a.0 == b.0) {
                bytes.extend([group[0].0, 0]);
                bytes.put_u16(4 + 4 * group.len() as u16);
                group.iter().for_each(|(_, link)| put(&mut bytes, link));
            }
            if with_costs { HELLO_WITH_COSTS } else { HELLO }
        }
        Body::Tc { ansn, links } => {
            bytes.put_u32(u32::from(*ansn) << 16);
            links.iter().for_each(|link| put(&mut bytes, link));
            if with_costs { TC_WITH_COSTS } else { TC }
        }
        Body::LinkHello(hello) => {
            wire::append(&mut bytes, hello);
            LINK_HELLO
        }
        Body::TableRequest => TABLE_REQUEST,
        Body::Unknown => unreachable!("it is only passed on, as it came"),
    };
    let mut message = vec![kind, encode_time(header.validity), 0, 0];
    message.put_u32(header.originator.0);
    message.extend([header.ttl, header.hops]);
    message.put_u16(header.sequence);
    if matches!(kind, HELLO_WITH_COSTS | TC_WITH_COSTS) {
        message.put_u16(costs.len() as u16);
        message.extend(costs);
    }
    pad(&mut message);
    message.extend(bytes);
    pad(&mut message);
    let size = (message.len() as u16).to_be_bytes();
    message[2..4].copy_from_slice(&size);
    message
}

fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
}

fn cut(bytes: &[u8], at: usize) -> Result<(&[u8], &[u8]), Rejection> {
    bytes.split_at_checked(at).ok_or(Rejection::Malformed)
}

fn check(holds: bool) -> Result<(), Rejection> {
    if holds { Ok(()) } else { Err(Rejection::Malformed) }
}
