//! Which owner this node uses for each announced prefix.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::daemon::directory::Offer;
use crate::routing::Map;

const MAX_PREFIXES: usize = 4096;

#[derive(Default)]
pub(super) struct Prefixes {
    chosen: Map<IpNet, Offer>,
    lengths: BTreeSet<Reverse<u8>>,
}

impl Prefixes {
    /// Takes the nearest owner that is not in doubt. Of equals it keeps the one in use, since a
    /// change of gateway breaks every connection through NAT. Returns the prefixes whose owner changed.
    pub fn choose(&mut self, offers: impl Iterator<Item = Offer>) -> Vec<IpNet> {
        let old = std::mem::take(&mut self.chosen);
        let owner =
            |table: &Map<IpNet, Offer>, prefix: &IpNet| table.get(prefix).map(|offer| offer.owner);
        let rank = |offer: &Offer| {
            (
                offer.doubted,
                offer.hops,
                owner(&old, &offer.prefix) != Some(offer.owner),
                offer.owner,
            )
        };
        let mut offers: Vec<_> = offers.collect();
        // When there are too many, those already in use keep their places.
        offers.sort_by_key(|offer| (!old.contains_key(&offer.prefix), rank(offer)));
        for offer in offers {
            if self.chosen.len() < MAX_PREFIXES {
                self.chosen.entry(offer.prefix).or_insert(offer);
            }
        }
        self.lengths = self.chosen.keys().map(|prefix| Reverse(prefix.prefix_len())).collect();
        let all = self
            .chosen
            .keys()
            .chain(old.keys().filter(|prefix| !self.chosen.contains_key(*prefix)));
        all.copied().filter(|prefix| owner(&old, prefix) != owner(&self.chosen, prefix)).collect()
    }

    pub fn get(&self, prefix: IpNet) -> Option<Offer> {
        self.chosen.get(&prefix).copied()
    }

    /// The longest match.
    pub fn lookup(&self, address: IpAddr) -> Option<Offer> {
        self.lengths
            .iter()
            .find_map(|&Reverse(length)| self.get(IpNet::new(address, length).ok()?.trunc()))
    }

    pub fn all(&self) -> impl Iterator<Item = IpNet> {
        self.chosen.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Addr;

    #[test]
    fn the_nearest_sound_owner_is_chosen_and_kept() {
        let offer = |prefix: &str, node, hops, doubted| Offer {
            prefix: prefix.parse().unwrap(),
            owner: Addr::of_node(node),
            hops,
            doubted,
        };
        let mut prefixes = Prefixes::default();
        let mut gateway = |one: (u8, bool), two: (u8, bool)| {
            prefixes.choose(
                [
                    offer("0.0.0.0/0", 1, one.0, one.1),
                    offer("0.0.0.0/0", 2, two.0, two.1),
                    offer("9.0.0.0/8", 3, 9, true),
                ]
                .into_iter(),
            );
            assert_eq!(
                prefixes.lookup("9.1.1.1".parse().unwrap()).unwrap().owner,
                Addr::of_node(3)
            );
            assert_eq!(prefixes.lookup("fd00::1".parse().unwrap()), None);
            prefixes.lookup("8.1.1.1".parse().unwrap()).unwrap().owner.node_index()
        };
        assert_eq!(
            [
                gateway((3, false), (2, false)),
                gateway((2, false), (2, false)),
                gateway((5, false), (2, true))
            ],
            [2, 2, 1]
        );
    }
}
