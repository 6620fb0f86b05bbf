//! Questions about whole paths, answered by tracing predecessors.

use super::Table;
use super::column::Column;
use super::index::{ME, Slot};
use crate::routing::{Addr, RouteInfo};

/// How a data packet's previous hop fits our own path to the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in super::super) enum Upstream {
    /// Its path is ours and one link more.
    Agrees,
    /// It has reported no path through us, as after a change that needed no update.
    Unreported,
    /// Check B, where our path is another than it thinks but no longer.
    Outdated,
    /// Check A, or check B where our path is longer than it thinks: the packet may be in a loop.
    Contradicts,
}

impl Table {
    /// The destination's slot, and the column of its successor.
    fn chosen(&self, destination: Addr) -> Option<(Slot, &Column)> {
        let slot = self.nodes.find(destination)?;
        Some((slot, self.columns.get(&self.routes.get(slot).successor?)?))
    }

    /// Whether our path to `destination` includes `node`.
    pub fn path_includes(&self, destination: Addr, node: Addr) -> bool {
        self.chosen(destination).is_some_and(|(slot, column)| {
            column.trace(slot).any(|each| self.nodes.address(each) == node)
        })
    }

    /// Applies both checks to data that `neighbour` has sent us for a `destination` we can reach.
    pub fn check(&self, neighbour: Addr, destination: Addr) -> Upstream {
        if self.path_includes(destination, neighbour) {
            return Upstream::Contradicts;
        }
        let (Some(slot), Some(column)) =
            (self.nodes.find(destination), self.columns.get(&neighbour))
        else {
            return Upstream::Unreported;
        };
        // Only the ends of the paths are compared: between equals, a tree may trace either middle.
        let (ours, theirs) = (self.routes.get(slot).path, column.offer(slot));
        let expected = ours.distance.saturating_add(column.offer(ME).distance);
        if !theirs.is_finite() {
            Upstream::Unreported
        } else if (theirs.distance, theirs.predecessor) == (expected, ours.predecessor) {
            Upstream::Agrees
        } else if theirs.distance <= ours.distance {
            Upstream::Contradicts
        } else if !column.runs_through_us(slot) {
            Upstream::Unreported
        } else if theirs.distance < expected {
            Upstream::Contradicts
        } else {
            Upstream::Outdated
        }
    }

    /// Whether a route that we have not announced yet is better than what `neighbour` has.
    pub fn could_help(&self, neighbour: Addr) -> bool {
        let Some(column) = self.columns.get(&neighbour) else { return false };
        self.routes.by_slot.iter().zip(0..).any(|(route, slot)| {
            route.path != route.announced
                && route.path.distance.saturating_add(column.cost) < column.offer(slot).distance
        })
    }

    /// For `Protocol::routes`. Equally short paths through other neighbours are the standbys.
    pub fn rows(&self, with_costs: bool) -> Vec<RouteInfo> {
        const MOST_STANDBYS: usize = 2;
        let mut rows = Vec::new();
        for &(destination, slot) in self.nodes.sorted() {
            let route = self.routes.get(slot);
            let active = route.successor.and_then(|next| self.columns.get_key_value(&next));
            let standbys = (self.columns.iter()).filter(|&(&next, column)| {
                column.is_shortest(slot) && Some(next) != route.successor
            });
            for (&next, column) in active.into_iter().chain(standbys.take(MOST_STANDBYS)) {
                let before = column.trace(slot).nth(1).map(|slot| self.nodes.address(slot));
                rows.push(RouteInfo {
                    cost: with_costs.then_some(route.path.distance.into()),
                    active: Some(next) == route.successor,
                    detail: before.map_or_else(String::new, |node| format!("predecessor {node}")),
                    ..RouteInfo::new(destination, next, column.trace(slot).count() as u32)
                });
            }
        }
        rows
    }
}
