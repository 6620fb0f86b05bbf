//! What the link layer has to do with traffic that passes through: what a hop costs it, and
//! keeping it away from a host that does not forward it.

use super::cost::{DEAREST_LINK, Relaying};
use super::{Links, Neighbour, units};
use crate::routing::{Addr, Time};

impl Links {
    pub(crate) fn relaying(&self) -> Relaying {
        self.relaying
    }

    /// Raises the cost of every link, as a stub router does in OSPF (RFC 6987). Paths through this
    /// node become a last resort, and paths to it stay as they are.
    pub(in crate::routing) fn set_relaying(&mut self, now: Time, relaying: Relaying) {
        if std::mem::replace(&mut self.relaying, relaying) != relaying {
            self.next_sweep = now;
            self.plan();
        }
    }

    /// Whether a neighbour hears us. `None` if the protocol has no hellos to tell.
    pub(in crate::routing) fn is_two_way(&self, address: Addr) -> Option<bool> {
        let is_usable = self.get(address).is_some_and(|link| link.cost().is_some());
        (!self.settings.sensing.is_on_demand()).then_some(is_usable)
    }

    /// What the link to a neighbour adds to a path, by the worse direction, and whether it is lossy.
    pub(in crate::routing) fn hop_cost(&self, now: Time, address: Addr) -> (u16, bool) {
        let on_demand = self.settings.sensing.is_on_demand();
        let is_usable = |link: &Neighbour| match on_demand {
            // Without hellos, a link is taken to work until it has failed.
            true => !link.has_failed() && !link.is_one_way(now),
            false => link.cost().is_some(),
        };
        match self.get(address) {
            Some(link) if is_usable(link) => {
                (units(link.graded_cost(now, self.relaying)) as u16, link.loss_factor(now) > 1)
            }
            None if on_demand => (self.relaying.penalty() as u16, false),
            // Broadcasts come by a link on which unicasts have failed.
            link => (units(DEAREST_LINK) as u16, link.is_some() && on_demand),
        }
    }
}
