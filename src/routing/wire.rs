//! The header and the encoding shared by every message format of our own. No other module knows bincode.

use bincode::config::Config;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Rejection;

/// The UDP port of everything but AODV, TAODV and OLSR.
pub(crate) const PORT: u16 = 6690;
pub(crate) const HEADER_LEN: usize = 3;
const MAGIC: u8 = 0xd5;
pub(crate) const VERSION: u8 = 2;
/// Caps what a length field can make the decoder allocate.
const DECODE_LIMIT: usize = 1 << 18;

macro_rules! registry {
    ($($name:ident = $number:literal,)*) => {
        /// The third byte of a datagram: whose it is. The protocols' come below 128.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum WireId {
            $($name = $number,)*
        }

        /// Whose a datagram is, and what follows its header.
        #[inline]
        pub(crate) fn parse(datagram: &[u8]) -> Result<(WireId, &[u8]), Rejection> {
            match datagram {
                $([MAGIC, VERSION, $number, body @ ..] => Ok((WireId::$name, body)),)*
                _ => Err(stranger(datagram)),
            }
        }
    };
}

registry! {
    Mdsdv = 1,
    Mdsdv0 = 2,
    Dsdv = 3,
    Dsr = 4,
    Dream = 5,
    Idream = 6,
    Dst = 7,
    Best = 8,
    Gpsr = 9,
    TunnelData = 128,
    TunnelAck = 129,
    Announcements = 130,
    Sessions = 131,
    Encapsulated = 132,
    Probe = 133,
    Multicast = 134,
    Addresses = 135,
    Names = 136,
    Transit = 137,
    Topology = 138,
    Echo = 142,
    Clients = 143,
    Sealed = 144,
    Piece = 145,
    Position = 150,
    Trace = 151,
}

/// Integers below 251 take one byte, and larger ones a marker and their big-endian bytes.
fn encoding() -> impl Config {
    bincode::config::standard().with_big_endian().with_limit::<DECODE_LIMIT>()
}

pub(crate) const fn header(id: WireId) -> [u8; HEADER_LEN] {
    [MAGIC, VERSION, id as u8]
}

/// What follows the header, if the datagram is `id`'s.
#[inline]
pub(crate) fn body(id: WireId, datagram: &[u8]) -> Result<&[u8], Rejection> {
    match datagram {
        [MAGIC, VERSION, found, body @ ..] if *found == id as u8 => Ok(body),
        _ => Err(stranger(datagram)),
    }
}

fn stranger(datagram: &[u8]) -> Rejection {
    match *datagram {
        [MAGIC, VERSION, id, ..] => Rejection::OtherProtocol(id),
        [MAGIC, version, _, ..] => Rejection::OtherVersion(version),
        _ => Rejection::Malformed,
    }
}

/// A whole datagram.
pub(crate) fn encode(id: WireId, message: &impl Serialize) -> Vec<u8> {
    let mut datagram = Vec::with_capacity(64);
    datagram.extend(header(id));
    append(&mut datagram, message);
    datagram
}

/// The inverse of [`encode`]. Trailing bytes are an error.
pub(crate) fn decode<T: DeserializeOwned>(id: WireId, datagram: &[u8]) -> Result<T, Rejection> {
    match split(body(id, datagram)?)? {
        (message, []) => Ok(message),
        _ => Err(Rejection::Malformed),
    }
}

/// A datagram of the first items, end to end, and how many it holds: as many as fit into `room`, but
/// at least one. `None` if there are none.
pub(crate) fn pack(
    id: WireId,
    room: usize,
    items: impl IntoIterator<Item = impl Serialize>,
) -> Option<(Vec<u8>, usize)> {
    let (mut datagram, mut count) = (header(id).to_vec(), 0);
    for item in items {
        let before = datagram.len();
        append(&mut datagram, &item);
        if count > 0 && datagram.len() > room {
            datagram.truncate(before);
            break;
        }
        count += 1;
    }
    (count > 0).then_some((datagram, count))
}

/// The inverse of [`pack`], for what follows the header.
pub(crate) fn unpack<T: DeserializeOwned>(mut body: &[u8]) -> Result<Vec<T>, Rejection> {
    let mut items = Vec::new();
    while !body.is_empty() {
        let (item, rest) = split(body)?;
        items.push(item);
        body = rest;
    }
    Ok(items)
}

/// Adds a value to a datagram, or to a data packet's header.
pub(crate) fn append(bytes: &mut Vec<u8>, value: &impl Serialize) {
    bincode::serde::encode_into_std_write(value, bytes, encoding())
        .expect("plain data encodes into memory");
}

/// The value at the front of `bytes`, and the rest: for a tightly packed list after a fixed part.
pub(crate) fn split<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), Rejection> {
    let (value, used) =
        bincode::serde::decode_from_slice(bytes, encoding()).map_err(|_| Rejection::Malformed)?;
    Ok((value, &bytes[used..]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Addr;

    #[test]
    fn the_encoding_is_pinned() {
        let value = (Addr::of_node(0), 7u32, 300u16, vec![true]);
        let bytes = [0xd5, 2, 3, 10, 77, 0, 1, 7, 251, 1, 44, 1, 1];
        assert_eq!(encode(WireId::Dsdv, &value), bytes);
        assert_eq!(decode(WireId::Dsdv, &bytes), Ok(value));
    }

    #[test]
    fn strangers_are_told_from_noise() {
        let read = |bytes: &[u8]| decode::<Vec<u8>>(WireId::Dsdv, bytes);
        assert_eq!(read(&[0xd5, 2, 1, 0]), Err(Rejection::OtherProtocol(1)));
        assert_eq!(read(&[0xd5, 9, 3, 0]), Err(Rejection::OtherVersion(9)));
        assert_eq!(read(&[0xd5, 2, 3, 0, 0]), Err(Rejection::Malformed));
        assert_eq!(read(&[0xd5, 2, 3, 252, 255, 255, 255, 255]), Err(Rejection::Malformed));
    }
}
