use super::{Addr, Map};

/// How many entries of a table belong to each node, so that no node can take up the whole table.
#[derive(Debug, Default)]
pub(crate) struct Counts(pub Map<Addr, usize>);

impl Counts {
    pub fn of(&self, node: Addr) -> usize {
        self.0.get(&node).copied().unwrap_or(0)
    }

    pub fn add(&mut self, node: Addr) {
        *self.0.entry(node).or_default() += 1;
    }

    pub fn remove(&mut self, node: Addr) {
        match self.0.get_mut(&node) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.0.swap_remove(&node)),
        }
    }
}
