use super::{Addr, Map};

/// Speeds up lookups in a table that is mostly sorted by address. Nodes tend to be numbered without
/// gaps, so the last lookup predicts the index of the next, several times faster than hashing.
#[derive(Debug, Default)]
pub(crate) struct Cursor {
    /// An address minus this is its likely index.
    offset: u32,
}

impl Cursor {
    /// The index of `address`, wherever it is.
    #[inline]
    pub fn seek<V>(&mut self, table: &Map<Addr, V>, address: Addr) -> Option<usize> {
        let guess = address.0.wrapping_sub(self.offset) as usize;
        if is_at(table, guess, address) { Some(guess) } else { self.search(table, guess, address) }
    }

    /// Tries the adjacent entries first: the table always has a gap at the node's own address.
    fn search<V>(&mut self, table: &Map<Addr, V>, guess: usize, address: Addr) -> Option<usize> {
        let beside = [guess.wrapping_sub(1), guess.wrapping_add(1)];
        let index = (beside.into_iter().find(|&index| is_at(table, index, address)))
            .or_else(|| table.get_index_of(&address))?;
        self.offset = address.0.wrapping_sub(index as u32);
        Some(index)
    }

    /// Sorts a table, so that it is in the same order as the entries of neighbours' updates.
    pub fn sort<V>(table: &mut Map<Addr, V>) {
        if !table.keys().is_sorted() {
            table.sort_unstable_keys();
        }
    }
}

#[inline]
fn is_at<V>(table: &Map<Addr, V>, index: usize, address: Addr) -> bool {
    table.get_index(index).is_some_and(|(&found, _)| found == address)
}
