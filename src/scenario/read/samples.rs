//! Timed positions of named nodes, and the movement that they add up to.

use std::ops::Range;

use super::guesses::Guesses;
use super::notes::Then;
use super::options::{Origin, Presence};
use super::problem::Problem;
use super::{Notes, Options};
use crate::routing::{Map, Set};
use crate::scenario::units::quoted;
use crate::scenario::{Movement, Point, Track, limits};

/// Along a meridian, on a sphere of the earth's mean radius.
const METRES_PER_DEGREE: f64 = 111_195.0;
/// More seconds than this are counted from 1970, and not from the start.
const UNIX_TIME: f64 = 1e8;
const BEFORE_THE_CLOCK: &str = "; were some logged before the clock was set?";
pub(super) const MAX_NAME: usize = 200;

/// A height that was not given is NaN.
pub(super) type Sample = (f64, Point);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Times {
    #[default]
    Numbers,
    OfDay,
    Dated,
}

#[derive(Default)]
pub(super) struct Node {
    /// Never empty.
    pub samples: Vec<Sample>,
    /// The times at which it was a passenger, and no radio of its own.
    pub rides: Vec<f64>,
}

pub(super) struct Samples {
    pub nodes: Map<String, Node>,
    count: usize,
    /// x is a longitude, and y a latitude.
    pub in_degrees: bool,
    pub times: Times,
    /// How many units of its times make a second.
    pub per_second: f64,
    pub are_vehicles: bool,
    /// The names are not the file's own.
    pub are_unnamed: bool,
    /// `None` if the format leaves nothing to guess.
    pub guesses: Option<Guesses>,
}

/// Near enough to judge a speed by.
pub(super) fn metres_between_degrees(a: Point, b: Point) -> f64 {
    let east = (a.x - b.x).abs() % 360.0;
    let east = east.min(360.0 - east) * libm::cos(((a.y + b.y) / 2.0).to_radians());
    (east * east + (a.y - b.y) * (a.y - b.y)).sqrt() * METRES_PER_DEGREE
}

fn extent<'a>(all: impl Iterator<Item = &'a Sample>, of: impl Fn(&Sample) -> f64) -> (f64, f64) {
    all.fold((f64::MAX, f64::MIN), |(low, high), it| (low.min(of(it)), high.max(of(it))))
}

impl Times {
    pub fn title(self) -> &'static str {
        match self {
            Self::Numbers => "times since its start",
            Self::OfDay => "times of day",
            Self::Dated => "dates",
        }
    }
}

impl Node {
    /// Its first time and its last.
    pub fn span(&self) -> (f64, f64) {
        extent(self.samples.iter(), |sample| sample.0)
    }

    /// Before its first sample, after its last, and between the two around each ride.
    fn unsampled(&self) -> impl Iterator<Item = Range<f64>> {
        let gap = |next: usize| {
            let since = next.checked_sub(1).map_or(0.0, |last| self.samples[last].0.next_up());
            since..self.samples.get(next).map_or(f64::INFINITY, |sample| sample.0)
        };
        let rides = self.rides.iter().map(|&ride| self.samples.partition_point(|it| it.0 < ride));
        Set::from_iter([0, self.samples.len()].into_iter().chain(rides)).into_iter().map(gap)
    }
}

impl Default for Samples {
    fn default() -> Self {
        Self {
            nodes: Map::default(),
            count: 0,
            in_degrees: false,
            times: Times::Numbers,
            per_second: 1.0,
            are_vehicles: false,
            are_unnamed: false,
            guesses: None,
        }
    }
}

impl Samples {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.nodes.keys().map(String::as_str)
    }

    pub fn add(
        &mut self,
        node: &str,
        time: f64,
        (x, y): (f64, f64),
        z: Option<f64>,
    ) -> Result<(), String> {
        if self.in_degrees && (x.abs() > 360.0 || y.abs() > 90.0) {
            return Err(format!("latitude {y} and longitude {x} are not degrees on the earth"));
        }
        if node.len() > MAX_NAME {
            return Err(format!("the name {} is longer than {MAX_NAME} bytes", quoted(node)));
        }
        let index = self
            .nodes
            .get_index_of(node)
            .unwrap_or_else(|| self.nodes.insert_full(node.to_owned(), Node::default()).0);
        self.count += 1;
        if self.nodes.len() > limits::NODES {
            let why = match self.count == self.nodes.len() {
                true => ", one for each row so far; if these are the rows' numbers, see --columns",
                false => "",
            };
            return Err(format!("there are more than the limit of {} nodes{why}", limits::NODES));
        }
        if self.count > limits::WAYPOINTS {
            return Err(format!("there are more than the limit of {} samples", limits::WAYPOINTS));
        }
        self.nodes[index].samples.push((time, Point { x, y, z: z.unwrap_or(f64::NAN) }));
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = &Sample> {
        self.nodes.values().flat_map(|node| &node.samples)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Sample> {
        self.nodes.values_mut().flat_map(|node| &mut node.samples)
    }

    pub fn extent(&self, of: impl Fn(&Sample) -> f64) -> (f64, f64) {
        extent(self.all(), of)
    }

    /// The longer side of the area.
    pub fn width(&self) -> f64 {
        let (x, y) = (self.extent(|it| it.1.x), self.extent(|it| it.1.y));
        (x.1 - x.0).max(y.1 - y.0)
    }

    pub fn counts_from_1970(&self) -> bool {
        self.times == Times::Numbers && self.extent(|it| it.0).0 / self.per_second >= UNIX_TIME
    }

    /// Flattens the earth about the samples' middle latitude, with the south-west corner at 0.
    fn project(&mut self) {
        let first = self.all().next().map_or(0.0, |sample| sample.1.x);
        self.all_mut().for_each(|(_, it)| it.x = (it.x - first + 180.0).rem_euclid(360.0));
        let ((west, _), (south, north)) = (self.extent(|it| it.1.x), self.extent(|it| it.1.y));
        let narrowing = libm::cos(((south + north) / 2.0).to_radians());
        for (_, place) in self.all_mut() {
            place.x = (place.x - west) * METRES_PER_DEGREE * narrowing;
            place.y = (place.y - south) * METRES_PER_DEGREE;
        }
    }

    /// Returns the times of the first sample and the last.
    fn start_clock(&mut self, origin: Option<Origin>) -> Result<(f64, f64), Problem> {
        let ((first, last), per_second) = (self.extent(|sample| sample.0), self.per_second);
        let from_first = self.times != Times::Numbers || self.counts_from_1970() || first < 0.0;
        let origin = match origin.map_or(from_first, |it| it == Origin::First) {
            true => first,
            false => first.min(0.0),
        };
        let seconds = |time: f64| (time - origin) / per_second;
        self.all_mut().for_each(|sample| sample.0 = seconds(sample.0));
        self.nodes.values_mut().flat_map(|node| &mut node.rides).for_each(|it| *it = seconds(*it));
        if seconds(last) > limits::SECONDS {
            let hint = match (self.times, &self.guesses) {
                _ if first < UNIX_TIME && (1e9..4e9).contains(&last) => BEFORE_THE_CLOCK,
                (Times::Numbers, Some(_)) => {
                    "; for another unit, add --columns time:ms, time:us or time:ns"
                }
                (Times::Dated, _) => BEFORE_THE_CLOCK,
                _ => "",
            };
            return Err(Problem::overall(format!(
                "its times reach {} s, and the limit is {}{hint}",
                seconds(last),
                limits::SECONDS
            )));
        }
        Ok((seconds(first), seconds(last)))
    }

    /// A sample without a height takes its neighbour's. A node without any would seem to be at sea
    /// level, so then nobody's count.
    fn fill_heights(&mut self, notes: &mut Notes) {
        let first_height = |node: &Node| node.samples.iter().map(|it| it.1.z).find(|z| !z.is_nan());
        let with_heights = self.nodes.values().filter_map(first_height).count();
        if with_heights < self.len()
            && self.all().any(|sample| sample.1.z.abs() > 0.0)
            && !self.are_vehicles
        {
            notes.warn(Problem::overall("heights are ignored, because some nodes have none"));
            self.all_mut().for_each(|sample| sample.1.z = 0.0);
        }
        for node in self.nodes.values_mut() {
            let mut height = first_height(node).unwrap_or(0.0);
            for (_, place) in &mut node.samples {
                height = if place.z.is_nan() { height } else { place.z };
                place.z = height;
            }
        }
    }

    /// For samples that are in order of time.
    pub fn movement(mut self, options: &Options, notes: &mut Notes) -> Result<Movement, Problem> {
        if self.in_degrees {
            self.project();
        }
        self.fill_heights(notes);
        let (first, end) = self.start_clock(options.time_origin)?;

        // Spreadsheets and NumPy write whole numbers with a point.
        let number = |name: &str| {
            name.parse().ok().filter(|it: &f64| f64::from(*it as u32) == *it).map(|it| it as u32)
        };
        let numbers: Option<Set<u32>> = self.names().map(number).collect();
        let mut movement = Movement::default();
        if let Some(numbers) = numbers.filter(|numbers| numbers.len() == self.len()) {
            movement.ids = numbers.into_iter().collect();
            movement.ids.sort_unstable();
            self.nodes.sort_by_cached_key(|name, _| number(name));
        } else {
            movement.ids = (0..self.len() as u32).collect();
            movement.names = self.names().map(str::to_owned).collect();
        }

        // Loggers never start and stop at the same moment, so only a longer gap is worth a word.
        let is_long =
            |span: Range<f64>| span.end.min(end) - span.start.max(first) > (end - first) / 10.0;
        let (mut absences, mut partial) = (Vec::new(), 0);
        for (&id, node) in movement.ids.iter().zip(self.nodes.into_values()) {
            partial += usize::from(end > first && node.unsampled().any(is_long));
            absences.extend(node.unsampled().map(|span| (id, span)));
            movement.tracks.push(Track::through(node.samples));
        }
        let default = if self.are_vehicles { Presence::Sampled } else { Presence::Always };
        let is_sampled = options.presence.unwrap_or(default) == Presence::Sampled;
        let then = if is_sampled { Then::NoNodeIsLeft } else { Then::NodesRest };
        notes.covers(first, end, then, options.time_origin.is_some());
        if is_sampled {
            movement.add_absences(absences);
        } else if partial > 0 && options.presence.is_none() {
            notes.warn(Problem::overall(format!(
                "{partial} nodes rest for want of samples, before their first or after their last; --presence sampled takes them away instead"
            )));
        }
        Ok(movement)
    }
}
