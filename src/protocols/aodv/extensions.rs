//! What may follow a request or a reply (RFC 3561, 9).
//!
//! Unknown extensions below 128 are passed on, and a message with a higher one is dropped. Ours are
//! not registered.

use bytes::{Buf, BufMut};

use crate::routing::{Position, Rejection};

const HELLO_INTERVAL: u8 = 1;
// Our own types are below 128, so that other implementations may skip them.
const POSITION: u8 = 64;
const ZONE: u8 = 65;
const LOAD: u8 = 66;
const TIMESTAMP: u8 = 67;
/// Keeps a relayed message within the smallest `max_message`.
const MAX_UNKNOWN_BYTES: usize = 300;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Extensions {
    pub hello_interval_ms: Option<u32>,
    /// Of a request's originator, or of a reply's destination.
    pub position: Option<Position>,
    pub zone: Option<Zone>,
    /// Busy relays on the way so far. Absent means 0.
    pub load: u8,
    /// The originator's clock, modulo 2^16, which a reply echoes.
    pub timestamp_ms: Option<u16>,
    /// Skippable extensions of other types, whole, to be passed on.
    pub unknown: Vec<u8>,
}

/// How near the destination a node must be to pass a request on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Zone {
    pub radius_m: u32,
    /// Of the destination's position from which the radius was worked out.
    pub age_ms: u32,
}

impl Extensions {
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Rejection> {
        let mut found = Self::default();
        while let [kind, length, ref rest @ ..] = *bytes {
            let (mut data, rest) =
                rest.split_at_checked(length.into()).ok_or(Rejection::Malformed)?;
            match (kind, length) {
                (0 | 128.., _) => return Err(Rejection::Malformed),
                (HELLO_INTERVAL, 4) => found.hello_interval_ms = Some(data.get_u32()),
                (POSITION, 8) => found.position = Some(position(data)?),
                (ZONE, 8) => {
                    found.zone = Some(Zone { radius_m: data.get_u32(), age_ms: data.get_u32() });
                }
                (LOAD, 1) => found.load = data.get_u8(),
                (TIMESTAMP, 2) => found.timestamp_ms = Some(data.get_u16()),
                _ if found.unknown.len() + 2 + data.len() <= MAX_UNKNOWN_BYTES => {
                    found.unknown.extend([kind, length].iter().chain(data));
                }
                _ => {}
            }
            bytes = rest;
        }
        if bytes.is_empty() { Ok(found) } else { Err(Rejection::Malformed) }
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        if let Some(interval) = self.hello_interval_ms {
            bytes.extend([HELLO_INTERVAL, 4]);
            bytes.put_u32(interval);
        }
        if let Some(position) = self.position {
            bytes.extend([POSITION, 8]);
            bytes.put_i32(position.latitude_e7);
            bytes.put_i32(position.longitude_e7);
        }
        if let Some(zone) = self.zone {
            bytes.extend([ZONE, 8]);
            bytes.put_u32(zone.radius_m);
            bytes.put_u32(zone.age_ms);
        }
        if self.load > 0 {
            bytes.extend([LOAD, 1, self.load]);
        }
        if let Some(timestamp) = self.timestamp_ms {
            bytes.extend([TIMESTAMP, 2]);
            bytes.put_u16(timestamp);
        }
        bytes.extend(&self.unknown);
    }
}

fn position(mut data: &[u8]) -> Result<Position, Rejection> {
    let position = Position { latitude_e7: data.get_i32(), longitude_e7: data.get_i32() };
    position.is_possible().then_some(position).ok_or(Rejection::Malformed)
}
