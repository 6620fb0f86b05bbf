//! The end of the warm-up: the nodes carry on, and all counting starts afresh.

use super::World;
use crate::scenario::metrics::Tally;

impl World<'_> {
    pub fn end_warm_up(&mut self) {
        self.tally = Tally::new(self.scenario);
        self.accounting.counts_from = self.now;
        self.uncounted_energy = Some(Box::new(self.meter().read()));
        self.multicast.iter_mut().for_each(|traffic| traffic.restart(&self.scenario.movement.ids));
    }
}
