/// Metres east and north.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub fn distance_to(self, other: Self) -> f64 {
        self.squared_distance_to(other).sqrt()
    }

    #[inline]
    pub fn squared_distance_to(self, other: Self) -> f64 {
        (self.x - other.x) * (self.x - other.x) + (self.y - other.y) * (self.y - other.y)
    }

    #[inline]
    pub fn towards(self, other: Self, part: f64) -> Self {
        Self { x: self.x + (other.x - self.x) * part, y: self.y + (other.y - self.y) * part }
    }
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
                Point { x: (to.x - from.x) / (end - start), y: (to.y - from.y) / (end - start) }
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
}

impl Movement {
    pub fn numbered(tracks: Vec<Track>) -> Self {
        Self { ids: (0..tracks.len() as u32).collect(), tracks }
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
