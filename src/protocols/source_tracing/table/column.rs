//! One neighbour's column of the distance table: the tree of paths that it reported.

use std::iter::successors;

use super::UNREACHABLE;
use super::index::{ME, Slot};
use crate::routing::Time;

const NONE: Slot = Slot::MAX;
/// Columns grow in steps of this many cells.
const STEP: usize = 64;

/// The end of a path: how long the path is, and its second-to-last node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    pub distance: u16,
    pub predecessor: Slot,
}

impl Offer {
    pub const NOTHING: Self = Self { distance: UNREACHABLE, predecessor: NONE };

    pub fn is_finite(self) -> bool {
        self.distance != UNREACHABLE
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    /// The neighbour offers the shortest distance to this node and to every node before it.
    Shortest,
    Passed,
    /// It was `Shortest` until it changed, so whatever lies beyond must be looked at again.
    Revised,
}

/// An [`Offer`] and more, laid flat to fit eight bytes.
#[derive(Clone, Copy, Debug)]
struct Cell {
    distance: u16,
    status: Status,
    predecessor: Slot,
    first_child: Slot,
    next_sibling: Slot,
}

const EMPTY: Cell = Cell {
    distance: UNREACHABLE,
    status: Status::Passed,
    predecessor: NONE,
    first_child: NONE,
    next_sibling: NONE,
};

#[derive(Debug)]
pub(super) struct Column {
    /// The neighbour's own slot.
    pub root: Slot,
    /// Of the link to it.
    pub cost: u16,
    pub suspect: bool,
    pub heard_at: Time,
    cells: Vec<Cell>,
    /// Whether the lists of children are up to date.
    linked: bool,
}

impl Column {
    pub fn new(root: Slot, cost: u16) -> Self {
        Self { root, cost, suspect: false, heard_at: Time::ZERO, cells: Vec::new(), linked: true }
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Makes room for `slot`, if the `spare` cells that all columns share allow it.
    pub fn make_room(&mut self, slot: Slot, spare: &mut usize) -> bool {
        let needed = (usize::from(slot) + 1).next_multiple_of(STEP).saturating_sub(self.len());
        let fits = needed <= *spare;
        if fits {
            *spare -= needed;
            self.cells.reserve_exact(needed);
            self.cells.resize(self.len() + needed, EMPTY);
        }
        fits
    }

    #[inline]
    fn cell(&self, slot: Slot) -> &Cell {
        self.cells.get(usize::from(slot)).unwrap_or(&EMPTY)
    }

    /// As reported: the cost of the link is not included.
    #[inline]
    pub fn offer(&self, slot: Slot) -> Offer {
        let &Cell { distance, predecessor, .. } = self.cell(slot);
        Offer { distance, predecessor }
    }

    pub fn offers(&self) -> impl Iterator<Item = (Slot, Offer)> + '_ {
        let all = (0..self.len() as Slot).map(|slot| (slot, self.offer(slot)));
        all.filter(|(_, offer)| offer.is_finite())
    }

    /// Records an offer, and says whether that can affect a route whose distance is `shortest`.
    pub fn set(&mut self, slot: Slot, offer: Offer, shortest: u16) -> bool {
        if self.offer(slot) == offer {
            return false;
        }
        let Some(cell) = self.cells.get_mut(usize::from(slot)) else { return false };
        self.linked &= cell.predecessor == offer.predecessor;
        (cell.distance, cell.predecessor) = (offer.distance, offer.predecessor);
        if cell.status == Status::Shortest {
            cell.status = Status::Revised;
        }
        cell.status == Status::Revised || offer.distance.saturating_add(self.cost) <= shortest
    }

    #[inline]
    pub fn is_shortest(&self, slot: Slot) -> bool {
        self.cell(slot).status == Status::Shortest
    }

    /// Says whether that is a change.
    #[inline]
    pub fn set_status(&mut self, slot: Slot, status: Status) -> bool {
        let cell = self.cells.get_mut(usize::from(slot));
        cell.is_some_and(|cell| std::mem::replace(&mut cell.status, status) != status)
    }

    /// Our distance to `slot` through this neighbour, if the rest of the path is `Shortest`.
    ///
    /// Distances must fall along the trace, so no node repeats; and our own slot is never
    /// `Shortest`, so no path runs through us.
    #[inline]
    pub fn traced_distance(&self, slot: Slot) -> u16 {
        let cell = self.cell(slot);
        let before = self.cell(cell.predecessor);
        let sound = before.status == Status::Shortest && before.distance < cell.distance;
        if sound || slot == self.root {
            cell.distance.saturating_add(self.cost)
        } else {
            UNREACHABLE
        }
    }

    /// The path to `slot` backwards, both ends included, as far as it can be traced.
    pub fn trace(&self, slot: Slot) -> impl Iterator<Item = Slot> + '_ {
        successors(self.offer(slot).is_finite().then_some(slot), |&slot| {
            let Offer { distance, predecessor } = self.offer(slot);
            (self.offer(predecessor).distance < distance).then_some(predecessor)
        })
    }

    pub fn runs_through_us(&self, slot: Slot) -> bool {
        self.trace(slot).any(|node| node == ME)
    }

    /// The nodes whose predecessor is `slot`.
    pub fn children(&mut self, slot: Slot) -> impl Iterator<Item = Slot> + '_ {
        if !std::mem::replace(&mut self.linked, true) {
            self.link();
        }
        let some = |slot| (slot != NONE).then_some(slot);
        successors(some(self.cell(slot).first_child), move |&child| {
            some(self.cell(child).next_sibling)
        })
    }

    fn link(&mut self) {
        self.cells.iter_mut().for_each(|cell| cell.first_child = NONE);
        for index in 0..self.len() {
            let predecessor = usize::from(self.cells[index].predecessor);
            if let Some(parent) = self.cells.get_mut(predecessor) {
                let sibling = std::mem::replace(&mut parent.first_child, index as Slot);
                self.cells[index].next_sibling = sibling;
            }
        }
    }

    /// Appends the nodes whose paths run through `slot`, and not through us after it.
    pub fn beyond(&mut self, slot: Slot, found: &mut Vec<Slot>) {
        let (mut parent, mut next) = (slot, found.len());
        loop {
            // Each node has one predecessor, so only a circle through `slot` could repeat one.
            found.extend(self.children(parent).filter(|&child| child != slot && child != ME));
            let Some(&child) = found.get(next) else { return };
            (parent, next) = (child, next + 1);
        }
    }
}
