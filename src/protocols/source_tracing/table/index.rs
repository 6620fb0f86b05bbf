//! Gives each known node a small number, by which the other tables are indexed.

use crate::routing::Addr;
use crate::routing::Counts;

pub(super) type Slot = u16;
/// This node's own slot.
pub(super) const ME: Slot = 0;
/// The most nodes that are known only from neighbours' tables.
const CAPACITY: usize = 10_240;
/// Extra room for neighbours, so that a flood of forged destinations cannot keep one out.
const RESERVE: usize = 512;
/// A neighbour may add this many times the free room, which is 8,192 nodes if it is alone.
const SHARE: usize = 4;

#[derive(Debug)]
pub(super) struct NodeIndex {
    /// In order of address, like the entries of a message.
    sorted: Vec<(Addr, Slot)>,
    /// By slot: the node, and the neighbour that introduced it.
    names: Vec<(Addr, Addr)>,
    /// The lowest last.
    free: Vec<Slot>,
    introduced: Counts,
}

impl NodeIndex {
    pub fn new(me: Addr) -> Self {
        Self {
            sorted: vec![(me, ME)],
            names: vec![(me, me)],
            free: Vec::new(),
            introduced: Counts::default(),
        }
    }

    pub fn sorted(&self) -> &[(Addr, Slot)] {
        &self.sorted
    }

    /// One more than the highest slot ever used.
    pub fn slots(&self) -> usize {
        self.names.len()
    }

    pub fn address(&self, slot: Slot) -> Addr {
        self.names[usize::from(slot)].0
    }

    /// Where `node` is in [`NodeIndex::sorted`], or else where it would be.
    pub fn position(&self, node: Addr) -> Result<usize, usize> {
        self.sorted.binary_search_by_key(&node, |&(address, _)| address)
    }

    pub fn find(&self, node: Addr) -> Option<Slot> {
        self.position(node).ok().map(|position| self.sorted[position].1)
    }

    /// Finds or adds `node`, unless the share of the neighbour that names it is used up.
    pub fn admit(&mut self, node: Addr, introduced_by: Addr) -> Option<Slot> {
        let position = match self.position(node) {
            Ok(position) => return Some(self.sorted[position].1),
            Err(position) => position,
        };

        let fits = if node == introduced_by {
            self.sorted.len() < CAPACITY + RESERVE
        } else {
            self.introduced.of(introduced_by) < SHARE * CAPACITY.saturating_sub(self.sorted.len())
        };
        if !fits {
            return None;
        }
        self.introduced.add(introduced_by);
        let slot = self.free.pop().unwrap_or_else(|| {
            self.names.push((node, introduced_by));
            (self.names.len() - 1) as Slot
        });
        self.names[usize::from(slot)] = (node, introduced_by);
        self.sorted.insert(position, (node, slot));
        Some(slot)
    }

    /// Forgets the nodes that `keep` does not want.
    pub fn retain(&mut self, mut keep: impl FnMut(Slot) -> bool) {
        for (_, slot) in self.sorted.extract_if(.., |&mut (_, slot)| slot != ME && !keep(slot)) {
            self.free.push(slot);
            self.introduced.remove(self.names[usize::from(slot)].1);
        }

        self.free.sort_unstable_by(|a, b| b.cmp(a));
    }
}
