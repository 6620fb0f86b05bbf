//! What every frame of a flood begins with. docs/reference/wire.md gives the layout.

use serde::{Deserialize, Serialize};

use crate::routing::link::Tag;
use crate::routing::{Rejection, wire};

/// A hello then fits a datagram at the least MTU, with a key.
pub(super) const MAX_LISTED: usize = 200;

/// How well a link delivers broadcasts, from 0 to 3.
pub(super) type Grade = u8;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    /// Counts the sender's frames, which shows how many are lost.
    pub(super) sequence: u8,
    pub(super) hello: Option<Hello>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Hello {
    /// While there are floods, the next hello comes after about this time.
    pub interval_s: u8,
    /// Router priority, as in RFC 6621, A.2. With 0, the sender is not to be relied on.
    pub priority: u8,
    /// The neighbours that it hears, by grade.
    pub hears: [Vec<Tag>; 4],
}

impl Header {
    /// The header at the front of a datagram's body, and the rest.
    pub fn split(body: &[u8]) -> Result<(Self, &[u8]), Rejection> {
        let (header, rest) = wire::split::<Self>(body)?;
        let listed: usize = header.hello.iter().flat_map(|it| &it.hears).map(Vec::len).sum();
        if listed <= MAX_LISTED { Ok((header, rest)) } else { Err(Rejection::Malformed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_pinned_and_an_overlong_list_is_refused() {
        let encoded = |good| {
            let hears = [vec![], vec![[0, 9]], vec![], vec![[0, 2]; good]];
            let hello = Some(Hello { interval_s: 4, priority: 2, hears });
            let mut bytes = Vec::new();
            wire::append(&mut bytes, &Header { sequence: 7, hello });
            bytes
        };
        assert_eq!(encoded(1), [7, 1, 4, 2, 0, 1, 0, 9, 0, 1, 0, 2]);
        assert_eq!([199, 200].map(|good| Header::split(&encoded(good)).is_ok()), [true, false]);
    }
}
