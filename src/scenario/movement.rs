//! Where the nodes are, and when they exist.

use std::ops::Range;

use crate::routing::Map;

/// Metres east, north and up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
    pub z: f64,
}

impl Point {
    pub const fn flat(x: f64, y: f64) -> Self {
        Self { x, y, z: 0.0 }
    }

    pub fn distance_to(self, other: Self) -> f64 {
        self.squared_distance_to(other).sqrt()
    }

    #[inline]
    pub fn squared_distance_to(self, other: Self) -> f64 {
        let (x, y, z) = (self.x - other.x, self.y - other.y, self.z - other.z);
        x * x + y * y + z * z
    }

    #[inline]
    pub fn towards(self, other: Self, part: f64) -> Self {
        let between = |from: f64, to: f64| from + (to - from) * part;
        Self {
            x: between(self.x, other.x),
            y: between(self.y, other.y),
            z: between(self.z, other.z),
        }
    }
}

/// A node or its radio is switched on or off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Switch {
    pub time: f64,
    pub node: u32,
    pub on: bool,
}

/// One node's way: straight lines between timed points. It rests before the first and after the last.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Track {
    /// Never empty, and in order of time. Two points at one time are a jump.
    waypoints: Vec<(f64, Point)>,
}

impl Track {
    pub fn at_rest(place: Point) -> Self {
        Self { waypoints: vec![(0.0, place)] }
    }

    /// It rests at the first of these until its time. They are in order of time, and not empty.
    pub fn through(mut waypoints: Vec<(f64, Point)>) -> Self {
        waypoints.dedup();
        if waypoints[0].0 > 0.0 {
            waypoints.reserve_exact(1);
            waypoints.insert(0, (0.0, waypoints[0].1));
        }
        waypoints.shrink_to_fit();
        Self { waypoints }
    }

    pub fn waypoints(&self) -> &[(f64, Point)] {
        &self.waypoints
    }

    pub fn end(&self) -> (f64, Point) {
        self.waypoints[self.waypoints.len() - 1]
    }

    /// Continues the track. `time` is not before its end.
    pub fn reach(&mut self, time: f64, place: Point) {
        if self.end() != (time, place) {
            self.waypoints.push((time, place));
        }
    }

    /// Ends the track wherever the node is at `time`, and returns that place.
    pub fn stop_at(&mut self, time: f64) -> Point {
        let place = self.at(time);
        self.waypoints.truncate(self.leg_at(time) + 1);
        self.reach(time, place);
        place
    }

    /// ns-2's `setdest`: from `time` on, head for `goal`.
    pub fn head_for(&mut self, time: f64, goal: Point, speed: f64) {
        let distance = self.stop_at(time).distance_to(goal);
        if speed > 0.0 && (distance / speed).is_finite() {
            self.reach(time + distance / speed, goal);
        }
    }

    pub fn at(&self, time: f64) -> Point {
        self.on_leg(self.leg_at(time), time)
    }

    /// As [`Track::at`], in constant time for times that do not go back. `leg` starts at 0.
    #[inline]
    pub fn follow(&self, leg: &mut usize, time: f64) -> Point {
        while self.waypoints.get(*leg + 1).is_some_and(|next| next.0 <= time) {
            *leg += 1;
        }
        self.on_leg(*leg, time)
    }

    /// Metres a second, east and north.
    pub fn velocity(&self, time: f64) -> Point {
        match self.waypoints[self.leg_at(time)..] {
            [(start, from), (end, to), ..] => {
                Point::flat((to.x - from.x) / (end - start), (to.y - from.y) / (end - start))
            }
            _ => Point::default(),
        }
    }

    fn leg_at(&self, time: f64) -> usize {
        self.waypoints.partition_point(|waypoint| waypoint.0 <= time).saturating_sub(1)
    }

    #[inline]
    fn on_leg(&self, leg: usize, time: f64) -> Point {
        match self.waypoints[leg..] {
            [(start, from), (end, to), ..] if time > start => {
                from.towards(to, (time - start) / (end - start))
            }
            _ => self.waypoints[leg].1,
        }
    }
}

/// Every node's track.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Movement {
    /// The file's own node ids, ascending. Elsewhere a node is known by its index here.
    pub ids: Vec<u32>,
    pub tracks: Vec<Track>,
    /// The file's names for the nodes, if they are not numbers.
    pub names: Vec<String>,
    /// When nodes leave and come back, in order of time. A node is present until it first leaves.
    pub presence: Vec<Switch>,
}

impl Movement {
    pub fn numbered(tracks: Vec<Track>) -> Self {
        Self { ids: (0..tracks.len() as u32).collect(), tracks, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn index_of(&self, id: u32) -> Option<usize> {
        self.ids.binary_search(&id).ok()
    }

    pub fn places_at(&self, time: f64) -> Vec<Point> {
        self.tracks.iter().map(|track| track.at(time)).collect()
    }

    pub fn is_flat(&self) -> bool {
        let mut heights = self.tracks.iter().flat_map(|track| &track.waypoints).map(|it| it.1.z);
        heights.next().is_none_or(|first| heights.all(|height| height == first))
    }

    /// Never below the ground.
    #[cfg(feature = "sim")]
    pub fn greatest_height(&self) -> f64 {
        self.tracks.iter().flat_map(|track| &track.waypoints).map(|it| it.1.z).fold(0.0, f64::max)
    }

    /// Whether each node is present at `time`.
    pub fn present_at(&self, time: f64) -> Vec<bool> {
        let mut present = vec![true; self.len()];
        for switch in self.presence.iter().take_while(|switch| switch.time <= time) {
            self.index_of(switch.node).into_iter().for_each(|node| present[node] = switch.on);
        }
        present
    }

    /// When each node leaves and comes back, which it does by turns.
    pub fn switches_by_node(&self) -> Map<u32, Vec<Switch>> {
        let mut switches = Map::<u32, Vec<Switch>>::default();
        self.presence.iter().for_each(|it| switches.entry(it.node).or_default().push(*it));
        switches
    }

    /// Takes nodes away for these spans of time too. Spans may overlap.
    pub fn add_absences(&mut self, absences: impl IntoIterator<Item = (u32, Range<f64>)>) {
        let spans = absences.into_iter().filter(|(_, span)| !span.is_empty());
        self.presence.extend(spans.flat_map(|(node, span)| {
            [(span.start, false), (span.end, true)].map(|(time, on)| Switch { time, node, on })
        }));
        self.presence.sort_by(|a, b| a.time.total_cmp(&b.time).then(a.on.cmp(&b.on)));
        let mut depths = Map::<u32, u32>::default();
        self.presence.retain(|switch| {
            let depth = depths.entry(switch.node).or_default();
            *depth = if switch.on { *depth - 1 } else { *depth + 1 };
            *depth == u32::from(!switch.on)
        });
    }

    /// The highest speed before `until`: zero only if nothing moves. A jump counts as a brisk walk.
    pub fn top_speed(&self, until: f64) -> f64 {
        let legs = self
            .tracks
            .iter()
            .flat_map(|track| track.waypoints.windows(2))
            .filter(|leg| leg[0].0 < until);
        legs.map(|leg| match (leg[0].1.distance_to(leg[1].1), leg[1].0 - leg[0].0) {
            (distance, 0.0) => distance.min(2.0),
            (distance, time) => distance / time,
        })
        .fold(0.0, f64::max)
    }
}
