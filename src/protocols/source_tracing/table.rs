//! The distance table, with a column for each neighbour, and the routes that follow from it.

mod column;
mod index;
mod paths;
mod routes;

use std::ops::RangeInclusive;
use std::time::Duration;

use column::{Column, Offer};
use index::{ME, NodeIndex, Slot};
pub(super) use paths::Upstream;
use routes::{Route, Routes};

use super::wire::{Entry, UNREACHABLE};
use crate::routing::{Addr, Map, Time, secs};

/// The cells of all columns together: 8 MiB.
const MAX_CELLS: usize = 1 << 20;
/// How long a destination that nobody offers keeps its infinite entry, while there is room.
const LINGER: Duration = secs(60);
const SWEEP_INTERVAL: Duration = secs(30);
const FULL_SWEEP_INTERVAL: Duration = secs(1);

/// A route that is not what it was. Distances may be [`UNREACHABLE`].
#[derive(Clone, Copy, Debug)]
pub(super) struct RouteChange {
    pub destination: Addr,
    pub successor: Option<Addr>,
    pub old_successor: Option<Addr>,
    pub distance: u16,
    pub old_distance: u16,
    pub announced_distance: u16,
    /// The destination was not known before.
    pub is_first: bool,
}

/// Changes to the columns reach the routes at the next [`Table::settle`].
#[derive(Debug)]
pub(super) struct Table {
    nodes: NodeIndex,
    columns: Map<Addr, Column>,
    routes: Routes,
    spare_cells: usize,
    swept_at: Time,
    /// Something was refused since the last sweep.
    is_full: bool,
}

impl Table {
    pub fn new(me: Addr) -> Self {
        let mut routes = Routes::default();
        routes.by_slot.push(Route::UNKNOWN);
        Self {
            nodes: NodeIndex::new(me),
            columns: Map::default(),
            routes,
            spare_cells: MAX_CELLS,
            swept_at: Time::ZERO,
            is_full: false,
        }
    }

    /// Whether there is an entry, finite or not.
    pub fn knows(&self, destination: Addr) -> bool {
        self.nodes.find(destination).is_some()
    }

    pub fn successor(&self, destination: Addr) -> Option<Addr> {
        self.routes.get(self.nodes.find(destination)?).successor
    }

    pub fn distance(&self, destination: Addr) -> u16 {
        match self.nodes.find(destination) {
            Some(ME) => 0,
            Some(slot) => self.routes.get(slot).path.distance,
            None => UNREACHABLE,
        }
    }

    /// Follows a change in the link to a neighbour that has a column.
    pub fn set_link(&mut self, neighbour: Addr, cost: u16, suspect: bool) {
        if let Some(column) = self.columns.get_mut(&neighbour)
            && (column.cost, column.suspect) != (cost, suspect)
        {
            (column.cost, column.suspect) = (cost, suspect);
            self.routes.review_all_of(column);
        }
    }

    /// Of neighbours with equally short paths, the one heard last is the likeliest to be in reach.
    pub fn heard(&mut self, now: Time, neighbour: Addr) {
        if let Some(column) = self.columns.get_mut(&neighbour) {
            column.heard_at = now;
        }
    }

    pub fn remove_neighbour(&mut self, neighbour: Addr) {
        if let Some(column) = self.columns.swap_remove(&neighbour) {
            self.spare_cells += column.len();
            self.routes.review_all_of(&column);
        }
    }

    /// Replaces what a neighbour offers within `range`. Says whether there was room for it all.
    pub fn report(
        &mut self,
        now: Time,
        (from, cost): (Addr, u16),
        range: RangeInclusive<Addr>,
        entries: &[Entry],
    ) -> bool {
        let index = self.columns.get_index_of(&from).or_else(|| self.add_neighbour(from, cost));
        let fitted = index.is_some_and(|index| {
            self.columns[index].heard_at = now;
            self.merge(index, from, range, entries)
        });
        self.is_full |= !fitted;
        fitted
    }

    fn add_neighbour(&mut self, neighbour: Addr, cost: u16) -> Option<usize> {
        let root = self.nodes.admit(neighbour, neighbour)?;
        self.routes.by_slot.resize(self.nodes.slots(), Route::UNKNOWN);
        let mut column = Column::new(root, cost);
        column.make_room(root, &mut self.spare_cells).then(|| {
            // The trace of a path ends here, and our own path to the neighbour begins with us.
            self.routes.record(&mut column, root, Offer { distance: 0, predecessor: ME });
            self.columns.insert_full(neighbour, column).0
        })
    }

    /// Walks the entries and the index side by side; most entries say nothing new.
    fn merge(
        &mut self,
        index: usize,
        from: Addr,
        range: RangeInclusive<Addr>,
        entries: &[Entry],
    ) -> bool {
        let Self { nodes, columns, routes, spare_cells, .. } = self;
        let column = &mut columns[index];
        let (Ok(mut cursor) | Err(mut cursor)) = nodes.position(*range.start());
        let mut fitted = true;
        let mut entries = (entries.iter())
            .filter(|entry| entry.destination != from)
            .filter(|entry| entry.destination.is_host() && entry.predecessor.is_host());
        loop {
            let entry = entries.next();
            while let Some(&(omitted, slot)) = nodes.sorted().get(cursor)
                && entry.map_or(omitted <= *range.end(), |entry| omitted < entry.destination)
            {
                if slot != column.root {
                    routes.record(column, slot, Offer::NOTHING);
                }
                cursor += 1;
            }
            let Some(&Entry { destination, distance, predecessor }) = entry else { return fitted };
            if let Some(&(address, slot)) = nodes.sorted().get(cursor)
                && address == destination
                && column.offer(slot).distance == distance
                && nodes.address(column.offer(slot).predecessor) == predecessor
            {
                cursor += 1;
                continue;
            }
            let slot = nodes.admit(destination, from);
            let predecessor = slot.and_then(|_| nodes.admit(predecessor, from));
            routes.by_slot.resize(nodes.slots(), Route::UNKNOWN);
            let offer = (slot.zip(predecessor))
                .filter(|&(slot, _)| column.make_room(slot, spare_cells))
                .map(|(_, predecessor)| Offer { distance, predecessor });
            fitted &= offer.is_some();
            if let Some(slot) = slot {
                routes.record(column, slot, offer.unwrap_or(Offer::NOTHING));
            }
            cursor = nodes.position(destination).map_or_else(|next| next, |own| own + 1);
        }
    }

    /// Corrects other neighbours' paths that run through `neighbour`: beyond it, its own table is
    /// believed.
    pub fn correct_paths_through(&mut self, neighbour: Addr) {
        let Some(index) = self.columns.get_index_of(&neighbour) else { return };
        let mut beyond = Vec::new();
        for other in 0..self.columns.len() {
            let Ok([(_, authority), (_, column)]) =
                self.columns.get_disjoint_indices_mut([index, other])
            else {
                continue;
            };
            // A path through us is no use as a route, and check B needs it as it was reported.
            if column.runs_through_us(authority.root) {
                continue;
            }
            column.beyond(authority.root, &mut beyond);
            beyond.sort_unstable_by_key(|&slot| (authority.offer(slot).distance, slot));
            let lead = column.offer(authority.root).distance;
            let extended = |slot: Slot| authority.offer(slot).distance.saturating_add(lead);
            for slot in beyond.drain(..) {
                let offer = Offer { distance: extended(slot), ..authority.offer(slot) };
                // If the predecessor's distance does not fit, the entry would describe a path that
                // no node has.
                let joins = offer.is_finite()
                    && column.offer(offer.predecessor).distance == extended(offer.predecessor);
                self.routes.record(column, slot, if joins { offer } else { Offer::NOTHING });
            }
        }
    }

    /// Forgets the shorter ways that other neighbours report to the nodes on `neighbour`'s path to
    /// `destination`, so that the path passes the rule. Their next tables put them back.
    pub fn prefer_path(&mut self, neighbour: Addr, destination: Addr) {
        let Some((slot, column)) = self.nodes.find(destination).zip(self.columns.get(&neighbour))
        else {
            return;
        };
        if column.trace(slot).last() != Some(column.root) {
            return;
        }
        let total = |column: &Column, node| column.offer(node).distance.saturating_add(column.cost);
        // It may seem to run through us, if a way that we reported ties with the neighbour's own.
        let nodes = column.trace(slot).filter(|&node| node != ME);
        let path = Vec::from_iter(nodes.map(|node| (node, total(column, node))));
        for (node, distance) in path {
            let is_shorter = |other: &Column| total(other, node) < distance;
            // A column cannot do without its root.
            let address = self.nodes.address(node);
            if self.columns.get(&address).is_some_and(is_shorter) {
                self.remove_neighbour(address);
            }
            for other in self.columns.values_mut().filter(|other| is_shorter(other)) {
                self.routes.record(other, node, Offer::NOTHING);
            }
        }
    }

    /// Brings the routes up to date.
    pub fn settle(&mut self, now: Time, changes: &mut Vec<RouteChange>) {
        self.routes.settle(now, &mut self.columns, |slot, old, new| {
            changes.push(RouteChange {
                destination: self.nodes.address(slot),
                successor: new.successor,
                old_successor: old.successor,
                distance: new.path.distance,
                old_distance: old.path.distance,
                announced_distance: new.announced.distance,
                is_first: old.changed_at == Time::ZERO,
            });
        });
        let interval = if self.is_full { FULL_SWEEP_INTERVAL } else { SWEEP_INTERVAL };
        if now >= self.swept_at + interval {
            self.sweep(now);
        }
    }

    /// Frees the slots that no column refers to.
    fn sweep(&mut self, now: Time) {
        let mut mentioned = vec![false; self.nodes.slots()];
        for (slot, offer) in self.columns.values().flat_map(Column::offers) {
            mentioned[usize::from(slot)] = true;
            mentioned[usize::from(offer.predecessor)] = true;
        }
        self.nodes.retain(|slot| {
            let route = &mut self.routes.by_slot[usize::from(slot)];
            let lingers = !self.is_full && now < route.changed_at + LINGER;
            let keep = mentioned[usize::from(slot)] || lingers || route.announced.is_finite();
            if !keep {
                *route = Route::UNKNOWN;
            }
            keep
        });
        (self.swept_at, self.is_full) = (now, false);
    }

    /// Notes that the routes are being sent, and says whether they differ from those sent last.
    pub fn mark_announced(&mut self) -> bool {
        let mut differs = false;
        for route in &mut self.routes.by_slot {
            differs |= std::mem::replace(&mut route.announced, route.path) != route.path;
        }
        differs
    }

    /// The finite routes, in order of address.
    pub fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        self.nodes.sorted().iter().filter_map(|&(destination, slot)| {
            let path = Some(self.routes.get(slot).path).filter(|path| path.is_finite())?;
            let predecessor = self.nodes.address(path.predecessor);
            Some(Entry { destination, distance: path.distance, predecessor })
        })
    }
}
