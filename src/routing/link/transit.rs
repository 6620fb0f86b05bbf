//! What the link layer has to do with traffic that passes through: what a hop costs it, and
//! keeping it away from a host that does not forward it.

use super::{Links, Neighbour};
use crate::routing::{Addr, Time};

/// What the driver has found that its host does to other nodes' packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Relaying {
    #[default]
    Works,
    /// It drops a flow of which it sees only one direction.
    DropsAsymmetric,
    DropsAll,
}

impl Links {
    pub(crate) fn relaying(&self) -> Relaying {
        self.relaying
    }

    /// Raises the cost of every link, as a stub router does in OSPF (RFC 6987). Paths through this
    /// node become a last resort, and paths to it stay as they are.
    pub(in crate::routing) fn set_relaying(&mut self, now: Time, relaying: Relaying) {
        let scale = &mut self.settings.scale;
        scale.transit_penalty = match relaying {
            Relaying::Works => 0,
            Relaying::DropsAsymmetric => scale.most() / 4,
            Relaying::DropsAll => scale.most(),
        };
        (self.relaying, self.next_sweep) = (relaying, now);
        self.plan();
    }

    /// What the link to a neighbour adds to a path, by the worse direction, and whether it is lossy.
    pub(in crate::routing) fn hop_cost(&self, now: Time, address: Addr) -> (u8, bool) {
        let (scale, on_demand) = (self.settings.scale, self.settings.sensing.is_on_demand());
        let is_usable = |link: &Neighbour| match on_demand {
            // Without hellos, a link is taken to work until it has failed.
            true => !link.has_failed() && !link.is_one_way(now),
            false => link.cost().is_some(),
        };
        match self.get(address) {
            Some(link) if is_usable(link) => {
                (link.graded_cost(now, scale), link.loss_factor(now) > 1)
            }
            None if on_demand => (scale.transit_penalty.saturating_add(1), false),
            _ => (scale.most(), false),
        }
    }
}
