//! The choice of a next hop: greedy, and round a face of the planar graph by the right-hand rule.

use super::wire::Perimeter;
use crate::routing::link::units;
use crate::routing::{Addr, Plane, Position};

/// Metres from the target. All nodes on a packet's way so compute with the same numbers.
type Point = (f64, f64);

struct Neighbour {
    address: Addr,
    at: Point,
    cost: u8,
}

/// A node and its neighbours, as seen from a packet's target.
pub(super) struct View {
    plane: Plane,
    me: Addr,
    here: Point,
    neighbours: Vec<Neighbour>,
}

fn squared(one: Point, other: Point) -> f64 {
    (one.0 - other.0).powi(2) + (one.1 - other.1).powi(2)
}

fn distance_left(point: Point) -> f64 {
    squared(point, (0.0, 0.0)).sqrt()
}

/// The position that a node goes by: up to 30 cm east and north of its own, by its address. Two
/// nodes in one place would have no direction between them, and the graph no faces.
pub(super) fn set_apart(node: Addr, position: Position) -> Position {
    position.moved(0.02 * f64::from(node.0 & 15), 0.02 * f64::from(node.0 >> 4 & 15))
}

impl View {
    /// Each neighbour comes with its link's cost.
    pub fn new(
        target: Position,
        (me, here): (Addr, Position),
        neighbours: impl Iterator<Item = (Addr, Position, u8)>,
    ) -> Self {
        let plane = Plane::around(target);
        let locate = |(address, place, cost)| Neighbour { address, at: plane.locate(place), cost };
        Self { plane, me, here: plane.locate(here), neighbours: neighbours.map(locate).collect() }
    }

    pub fn is_nearer_than(&self, place: Position) -> bool {
        distance_left(self.here) < distance_left(self.plane.locate(place))
    }

    /// The neighbour that makes most progress for its cost. With equal costs that is the one
    /// nearest to the target.
    pub fn greedy(&self, destination: Addr) -> Option<Addr> {
        let ranked = self.neighbours.iter().filter_map(|it| {
            let progress = distance_left(self.here) - distance_left(it.at);
            let is_destination = it.address == destination;
            (progress > 0.0 || is_destination)
                .then(|| (progress / f64::from(units(it.cost)), is_destination, it.address))
        });
        ranked.max_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).map(|best| best.2)
    }

    /// Starts round the face that the line to the target leads into.
    pub fn enter_perimeter(&self, here: Position) -> Option<(Addr, Perimeter)> {
        let first = self.counterclockwise_from(Addr(0), (0.0, 0.0))?;
        let perimeter =
            Perimeter { entry: here, crossing: 0, first_edge: (self.me, first.address) };
        self.change_face(first, perimeter)
    }

    /// `None` once the packet has been all round the face, which shows that there is no way.
    pub fn follow_perimeter(
        &self,
        (sender, place): (Addr, Position),
        perimeter: Perimeter,
    ) -> Option<(Addr, Perimeter)> {
        let next = self.counterclockwise_from(sender, self.plane.locate(place))?;
        if perimeter.first_edge == (self.me, next.address) {
            return None;
        }
        self.change_face(next, perimeter)
    }

    /// An edge that crosses the line to the target further on is not taken: it borders the next face.
    fn change_face<'a>(
        &'a self,
        mut next: &'a Neighbour,
        mut perimeter: Perimeter,
    ) -> Option<(Addr, Perimeter)> {
        let entry = self.plane.locate(perimeter.entry);
        // The two ends of one edge may round its crossing differently.
        while let Some(crossing) = crossing(entry, self.here, next.at)
            .filter(|it| it.saturating_sub(1) > perimeter.crossing)
        {
            next = self.counterclockwise_from(next.address, next.at)?;
            perimeter = Perimeter { crossing, first_edge: (self.me, next.address), ..perimeter };
        }
        Some((next.address, perimeter))
    }

    /// The next edge of the relative neighbourhood graph. Addresses order those in one direction.
    fn counterclockwise_from(&self, address: Addr, at: Point) -> Option<&Neighbour> {
        let rank =
            |address, at: Point| (libm::atan2(at.1 - self.here.1, at.0 - self.here.0), address);
        let is_planar = |it: &&Neighbour| {
            let length = squared(self.here, it.at);
            !self.neighbours.iter().any(|witness| {
                squared(self.here, witness.at).max(squared(it.at, witness.at)) < length
            })
        };
        let start = rank(address, at);
        let turns = self.neighbours.iter().filter(is_planar).map(|it| {
            let rank = rank(it.address, it.at);
            ((rank <= start, rank), it)
        });
        turns.reduce(|best, it| if it.0 < best.0 { it } else { best }).map(|(_, it)| it)
    }
}

/// Where an edge crosses the line from `entry` to the target, in millionths of that line. An edge
/// that only ends on it does not.
fn crossing(entry: Point, one: Point, other: Point) -> Option<u32> {
    let side = |point: Point| entry.0 * point.1 - entry.1 * point.0;
    if side(one) * side(other) >= 0.0 {
        return None;
    }
    let part = side(one) / (side(one) - side(other));
    let point = (one.0 + part * (other.0 - one.0), one.1 + part * (other.1 - one.1));
    let left = (point.0 * entry.0 + point.1 * entry.1) / squared(entry, (0.0, 0.0));
    (0.0..1.0).contains(&left).then_some((1e6 * (1.0 - left)) as u32)
}
