//! The version of each neighbour's table that we hold. A hello with another version shows that an
//! update was lost.

use super::wire::{Part, Version};
use crate::routing::{Addr, Map};

#[derive(Debug)]
struct Progress {
    version: Version,
    /// Every address below this is covered. Repeats of a long table carry on from here.
    covered: u64,
}

#[derive(Debug, Default)]
pub(super) struct TableVersions(Map<Addr, Progress>);

impl TableVersions {
    /// Notes one datagram of a table, and says whether that version is now complete.
    pub fn received(&mut self, from: Addr, part: &Part) -> bool {
        let fresh = || Progress { version: part.version, covered: 0 };
        let progress = self.0.entry(from).or_insert_with(fresh);
        if progress.version != part.version {
            *progress = fresh();
        }
        let (first, last) = part.range().into_inner();
        if u64::from(first.0) <= progress.covered {
            progress.covered = progress.covered.max(u64::from(last.0) + 1);
        }
        progress.is_complete()
    }

    /// `None` if we hold nothing of that neighbour's.
    pub fn is_current(&self, neighbour: Addr, version: Version) -> Option<bool> {
        self.0.get(&neighbour).map(|held| held.version == version && held.is_complete())
    }

    pub fn forget(&mut self, neighbour: Addr) {
        self.0.swap_remove(&neighbour);
    }
}

impl Progress {
    fn is_complete(&self) -> bool {
        self.covered > u64::from(u32::MAX)
    }
}
