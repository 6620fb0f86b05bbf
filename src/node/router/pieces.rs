//! Data that is too large for one link crosses it in pieces, each a datagram of its own.
//!
//! IP's fragments would not do. All but the first lack a port, so a closed interface could not tell
//! them from a stranger's.

use std::collections::{BTreeMap, VecDeque};

use crate::routing::Addr;
use crate::routing::wire::{self, HEADER_LEN, WireId};

/// A datagram's pieces come back to back, so few are ever incomplete at once.
const MAX_INCOMPLETE: usize = 16;
/// The largest IP packet, with room for our headers.
const MAX_BYTES: usize = 68_000;

/// The datagram's number, the piece's place in it, and how many pieces it has.
type Label = ([u8; 4], u8, u8);

/// Each piece has at most `room` bytes, and all but the last are equally long.
pub(super) fn split(number: u32, datagram: &[u8], room: usize) -> Vec<Vec<u8>> {
    let count = datagram.len().div_ceil(room - HEADER_LEN - size_of::<Label>());
    let parts = datagram.chunks(datagram.len().div_ceil(count));
    let (number, count) = (number.to_be_bytes(), parts.len() as u8);
    let piece =
        |(place, part)| [&wire::encode(WireId::Piece, &(number, place, count))[..], part].concat();
    (0..count).zip(parts).map(piece).collect()
}

#[derive(Default)]
pub(super) struct Pieces(VecDeque<Incomplete>);

struct Incomplete {
    name: (Addr, [u8; 4]),
    parts: BTreeMap<u8, Vec<u8>>,
}

impl Pieces {
    /// Takes what follows a piece's header. Returns the datagram, if that was its last missing piece.
    pub fn join(&mut self, from: Addr, body: &[u8]) -> Option<Vec<u8>> {
        let ((number, place, count), part) = wire::split::<Label>(body).ok()?;
        let found = self.0.iter().position(|it| it.name == (from, number));
        let new = || Incomplete { name: (from, number), parts: BTreeMap::new() };
        let mut datagram = found.and_then(|at| self.0.remove(at)).unwrap_or_else(new);
        datagram.parts.insert(place, part.to_vec());
        if place >= count || datagram.parts.values().map(Vec::len).sum::<usize>() > MAX_BYTES {
            return None;
        } else if datagram.parts.len() == usize::from(count) {
            return Some(Vec::from_iter(datagram.parts.into_values()).concat());
        }
        self.0.truncate(MAX_INCOMPLETE - 1);
        self.0.push_front(datagram);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_join_in_any_order_and_only_when_all_have_come() {
        let mut pieces = Pieces::default();
        for (number, (length, room)) in (0..).zip([(1429, 1428), (3000, 504), (65_700, 504)]) {
            let datagram = Vec::from_iter((0..length).map(|it| (it % 251) as u8));
            let parts = split(number, &datagram, room);
            assert!(parts.iter().all(|part| part.len() <= room));
            let mut join = |from, part: &[u8]| pieces.join(Addr(from), &part[HEADER_LEN..]);
            assert!(parts[1..].iter().rev().all(|part| join(1, part).is_none()));
            assert_eq!([join(2, &parts[0]), join(1, &parts[1])], [None, None]);
            assert_eq!(join(1, &parts[0]), Some(datagram));
        }
        (0..100)
            .for_each(|it| _ = pieces.join(Addr(1), &split(it, &[0; 999], 504)[0][HEADER_LEN..]));
        assert_eq!(pieces.0.len(), MAX_INCOMPLETE);
    }
}
