//! Sequences of nodes, and two digests that make them cheap to compare.

use smallvec::SmallVec;

use crate::routing::Addr;

/// The longest route that the wire format takes.
pub(super) const MAX_HOPS: usize = 31;

/// Nodes in order, both ends included, none twice.
pub(super) type Path = SmallVec<[Addr; 16]>;

pub(super) fn reversed(nodes: &[Addr]) -> Path {
    nodes.iter().rev().copied().collect()
}

pub(super) fn joined(front: &[Addr], back: &[Addr]) -> Path {
    let mut path = Path::from_slice(front);
    back.iter().for_each(|&node| path.push(node));
    path
}

pub(super) fn position(nodes: &[Addr], node: Addr) -> Option<usize> {
    nodes.iter().position(|&each| each == node)
}

/// The index of `from`, if `to` comes straight after it.
pub(super) fn link_position(nodes: &[Addr], from: Addr, to: Addr) -> Option<usize> {
    nodes.windows(2).position(|link| link == [from, to])
}

/// Whether these could be a route: not too many, all hosts, and none twice.
pub(super) fn is_sound(nodes: &[Addr]) -> bool {
    let fits = |(index, node): (usize, &Addr)| node.is_host() && !nodes[..index].contains(node);
    nodes.len() <= MAX_HOPS + 1 && nodes.iter().enumerate().all(fits)
}

/// One bit for each node. A path cannot contain nodes whose bits it lacks.
pub(super) fn signature(nodes: &[Addr]) -> u64 {
    nodes.iter().fold(0, |bits, Addr(node)| bits | 1 << ((node ^ node >> 8 ^ node >> 16) & 63))
}

/// A hash that is the same on every platform, so that simulations repeat.
pub(super) fn fingerprint(words: impl IntoIterator<Item = u32>) -> u64 {
    let mix = |hash: u64, word| {
        (hash.rotate_left(29) ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    words.into_iter().fold(1, mix)
}
