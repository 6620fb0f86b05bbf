//! An input as a series of datagrams in time, since most faults need some state to be built first.

use std::time::Duration;

use crate::routing::millis;

/// A mark, unlike a length field, stays right when a fuzzer inserts or removes bytes.
const SEPARATOR: [u8; 3] = [0xee, b'|', 0xee];
const MAX_STEPS: usize = 96;

#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub kind: u8,
    /// The index of the neighbour that it concerns.
    pub peer: u8,
    /// Squared, the milliseconds since the step before.
    pub pause: u8,
    pub bytes: &'a [u8],
}

impl Step<'_> {
    pub fn wait(self) -> Duration {
        millis(u64::from(self.pause).pow(2))
    }

    pub fn encode(self) -> Vec<u8> {
        [&[self.kind, self.peer, self.pause], self.bytes, &SEPARATOR].concat()
    }
}

pub(super) fn steps(mut input: &[u8]) -> impl Iterator<Item = Step<'_>> {
    let next = move || {
        let (&[kind, peer, pause], rest) = input.split_first_chunk()?;
        let end = rest.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        input = end.map_or(&[], |end| &rest[end + SEPARATOR.len()..]);
        Some(Step { kind, peer, pause, bytes: &rest[..end.unwrap_or(rest.len())] })
    };
    std::iter::from_fn(next).take(MAX_STEPS)
}

/// Datagrams from one neighbour, a tenth of a second apart.
pub(super) fn series(kind: u8, datagrams: &[Vec<u8>]) -> Vec<u8> {
    datagrams.iter().flat_map(|bytes| Step { kind, peer: 0, pause: 10, bytes }.encode()).collect()
}
