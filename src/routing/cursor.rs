use super::{Addr, Map};

/// A place in a table, for looking up addresses that mostly come in the table's own order. That
/// reads memory in sequence, which is several times faster than hashing.
#[derive(Debug, Default)]
pub(crate) struct Cursor(usize);

impl Cursor {
    /// The index of `address`, wherever it is.
    #[inline]
    pub fn seek<V>(&mut self, table: &Map<Addr, V>, address: Addr) -> Option<usize> {
        let is_at = |index| table.get_index(index).is_some_and(|(&found, _)| found == address);
        if is_at(self.0 + 1) {
            self.0 += 1;
        } else if !is_at(self.0) {
            self.0 = table.get_index_of(&address)?;
        }
        Some(self.0)
    }

    /// Gives a table the order that all nodes' tables then share.
    pub fn sort<V>(table: &mut Map<Addr, V>) {
        if !table.keys().is_sorted() {
            table.sort_unstable_keys();
        }
    }
}
