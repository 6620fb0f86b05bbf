//! The clients' addresses. They lie in the mesh's own subnet, so no node needs a setting to answer one.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::routing::{Addr, Rng};

/// Addresses that are tried before the pool counts as full.
const MAX_TRIES: u32 = 4096;
/// A smaller subnet has no room for clients beside its nodes.
const LONGEST_PREFIX: u8 = 28;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pool(pub Ipv4Net);

impl Pool {
    /// The widest of the mesh's prefixes that has the node's address.
    pub fn of(mesh: &[Ipv4Net], node: Addr) -> Option<Self> {
        let around = mesh.iter().filter(|net| net.contains(&Ipv4Addr::from(node)));
        let widest = around.min_by_key(|net| net.prefix_len());
        widest.filter(|net| net.prefix_len() <= LONGEST_PREFIX).map(|&net| Self(net))
    }

    /// The clients' router and name server. Every node has this same address for them.
    pub fn router(self) -> Addr {
        Addr(self.0.broadcast().to_bits() - 1)
    }

    /// Whether a node or a client may have this address.
    pub fn has(self, address: Addr) -> bool {
        address.is_host() && (self.0.network().to_bits() + 1..self.router().0).contains(&address.0)
    }

    /// The addresses to try for a client. Every node tries the same, so a client that comes back
    /// gets its old one. They lie in the upper half, since people number their nodes from below.
    pub fn choices(self, [a, b, c, d, e, f]: [u8; 6]) -> impl Iterator<Item = Addr> {
        let half = self.0.hostmask().to_bits() / 2 + 1;
        let start =
            Rng::new(u64::from_be_bytes([0, 0, a, b, c, d, e, f])).below(half.into()) as u32;
        let first = self.0.network().to_bits() + half;
        let all = (0..half.min(MAX_TRIES)).map(move |step| Addr(first + (start + step) % half));
        // Some devices refuse one that ends like a /24's first or last.
        all.filter(move |&it| self.has(it) && !matches!(it.0 as u8, 0 | 255))
    }
}
