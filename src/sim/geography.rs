//! Finds the nodes near a node. Positions are sampled in epochs so short that no node moves far
//! within one.

use super::events::{NEVER, Nanos, nanos};
use super::filter::BranchlessFilter;
use crate::routing::Set;
use crate::scenario::{Movement, Point, Scenario};

/// With fewer nodes, looking at all of them is quicker than keeping a grid.
const GRID_THRESHOLD: usize = 150;

/// The radios' positions are right to this share of the range: half a metre in 250.
pub(super) const TOLERANCE: f64 = 0.002;

/// More nodes than this do not stay in the processor's cache.
pub(super) const CACHED_NODES: usize = 300;

pub(super) struct Geography<'a> {
    movement: &'a Movement,
    /// How many of its changes of presence have happened, and who is absent as a result.
    changes: usize,
    absent: Set<usize>,
    legs: Vec<usize>,
    pub places: Vec<Point>,
    reach: f64,
    is_flat: bool,
    epoch_length: Nanos,
    /// Also names the epoch.
    pub valid_until: Nanos,
    grid: Grid,
    near: BranchlessFilter<(u32, f64)>,
}

#[derive(Default)]
struct Grid {
    origin: Point,
    cell: f64,
    columns: usize,
    rows: usize,
    /// Nodes by cell, row after row, and where each cell starts among them.
    members: Vec<(u32, Point)>,
    starts: Vec<u32>,
}

impl<'a> Geography<'a> {
    /// No position will be off by more than `tolerance`, and no search goes beyond `reach`.
    pub fn new(scenario: &'a Scenario, reach: f64, tolerance: f64) -> Self {
        let tracks = &scenario.movement.tracks;
        let epoch_length =
            (2e9 * tolerance / scenario.movement.top_speed(scenario.duration)).max(1e6) as Nanos;
        let (legs, places) = (vec![0; tracks.len()], scenario.movement.places_at(0.0));
        let (grid, near) = (Grid::default(), BranchlessFilter::new(tracks.len()));
        Self {
            movement: &scenario.movement,
            changes: 0,
            is_flat: scenario.movement.is_flat(),
            absent: Set::default(),
            legs,
            places,
            reach,
            epoch_length,
            valid_until: 0,
            grid,
            near,
        }
    }

    #[inline]
    pub fn advance(&mut self, now: Nanos) {
        if now >= self.valid_until {
            self.sample(now);
        }
    }

    fn sample(&mut self, now: Nanos) {
        let start = now - now % self.epoch_length;
        self.valid_until = start.saturating_add(self.epoch_length);
        let middle = if self.valid_until == NEVER {
            0.0
        } else {
            (start + self.epoch_length / 2) as f64 / 1e9
        };
        for ((place, track), leg) in
            self.places.iter_mut().zip(&self.movement.tracks).zip(&mut self.legs)
        {
            *place = track.follow(leg, middle);
        }
        self.remove_the_absent(now);
        if self.places.len() >= GRID_THRESHOLD {
            self.grid.fill(&self.places, self.reach);
        }
    }

    /// An absent node is nowhere, so no distance to it is within reach. Each change ends the epoch.
    fn remove_the_absent(&mut self, now: Nanos) {
        for switch in
            self.movement.presence[self.changes..].iter().take_while(|it| it.time.is_finite())
        {
            if nanos(switch.time) > now {
                self.valid_until = self.valid_until.min(nanos(switch.time));
                break;
            }
            self.changes += 1;
            match self.movement.index_of(switch.node) {
                Some(node) if switch.on => drop(self.absent.swap_remove(&node)),
                node => self.absent.extend(node),
            }
        }
        self.absent.iter().for_each(|&node| self.places[node] = Point::flat(f64::NAN, f64::NAN));
    }

    pub fn is_present(&self, node: usize) -> bool {
        !self.places[node].x.is_nan()
    }

    /// Every other node within reach of `node`, with its squared distance; and all nodes' places.
    #[inline]
    pub fn near(&mut self, node: usize) -> (&[(u32, f64)], &[Point]) {
        if self.is_flat {
            self.search(node, |a, b| (a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y));
        } else {
            self.search(node, Point::squared_distance_to);
        }
        (self.near.kept(), &self.places)
    }

    #[inline(always)]
    fn search(&mut self, node: usize, squared_distance: impl Fn(Point, Point) -> f64) {
        let (here, limit) = (self.places[node], self.reach * self.reach);
        let consider = |&(other, place): &(u32, Point)| {
            let squared = squared_distance(here, place);
            ((other, squared), (squared <= limit) & (other as usize != node))
        };
        if self.places.len() < GRID_THRESHOLD {
            let all = (0..).zip(&self.places);
            self.near.refill(all.map(|(other, &place)| consider(&(other, place))));
            return;
        }
        self.near.clear();
        let grid = &self.grid;
        let (column, row) = grid.cell_of(here);
        for row in row.saturating_sub(1)..grid.rows.min(row + 2) {
            let first = grid.starts[row * grid.columns + column.saturating_sub(1)];
            let end = grid.starts[row * grid.columns + grid.columns.min(column + 2)];
            self.near.extend(grid.members[first as usize..end as usize].iter().map(consider));
        }
    }
}

impl Grid {
    fn fill(&mut self, places: &[Point], reach: f64) {
        let corner = |pick: fn(f64, f64) -> f64| {
            places.iter().fold(places[0], |corner, place| {
                Point::flat(pick(corner.x, place.x), pick(corner.y, place.y))
            })
        };
        let (low, high) = (corner(f64::min), corner(f64::max));
        let (width, height, count) = (high.x - low.x, high.y - low.y, places.len() as f64);
        self.origin = low;
        // Never many more cells than nodes, however thinly they are spread.
        self.cell = reach.max((width * height / count).sqrt()).max(width.max(height) / count);
        (self.columns, self.rows) =
            ((width / self.cell) as usize + 1, (height / self.cell) as usize + 1);
        let cells: Vec<_> = places
            .iter()
            .map(|&place| self.cell_of(place))
            .map(|(x, y)| y * self.columns + x)
            .collect();
        self.starts.clear();
        self.starts.resize(self.columns * self.rows + 1, 0);
        cells.iter().for_each(|&cell| self.starts[cell] += 1);
        (1..self.starts.len()).for_each(|cell| self.starts[cell] += self.starts[cell - 1]);
        self.members.resize(places.len(), (0, low));
        for (node, &cell) in cells.iter().enumerate().rev() {
            self.starts[cell] -= 1;
            self.members[self.starts[cell] as usize] = (node as u32, places[node]);
        }
    }

    fn cell_of(&self, place: Point) -> (usize, usize) {
        (
            ((place.x - self.origin.x) / self.cell) as usize,
            ((place.y - self.origin.y) / self.cell) as usize,
        )
    }
}
