//! Timed positions of named nodes, in any order, and the movement that they add up to.

use super::notes::Then;
use super::problem::Problem;
use super::{Notes, Options};
use crate::routing::{Map, Set};
use crate::scenario::units::quoted;
use crate::scenario::{Movement, Point, Track, limits};

/// Along a meridian, on a sphere of the earth's mean radius.
const METRES_PER_DEGREE: f64 = 111_195.0;
/// Later times are counted from 1970 and not from the start: in seconds, or from 1e11 in milliseconds.
const UNIX_TIME: f64 = 1e8;
const MAX_NAME: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Presence {
    /// Throughout, resting before the first sample and after the last
    Always,
    /// From the first sample to the last
    Sampled,
}

#[derive(Default)]
pub(super) struct Samples {
    /// A height that was not given is NaN.
    nodes: Map<String, Vec<(f64, Point)>>,
    count: usize,
    /// x is a longitude, and y a latitude.
    pub in_degrees: bool,
    /// The times are dates, so the run starts at the first.
    pub dated: bool,
    pub are_vehicles: bool,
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
            .unwrap_or_else(|| self.nodes.insert_full(node.to_owned(), Vec::new()).0);
        self.count += 1;
        if self.nodes.len() > limits::NODES || self.count > limits::WAYPOINTS {
            return Err(format!(
                "the limits are {} nodes and {} samples",
                limits::NODES,
                limits::WAYPOINTS
            ));
        }
        self.nodes[index].push((time, Point { x, y, z: z.unwrap_or(f64::NAN) }));
        Ok(())
    }

    fn all(&mut self) -> impl Iterator<Item = &mut (f64, Point)> {
        self.nodes.values_mut().flatten()
    }

    fn extent(&mut self, of: impl Fn(&(f64, Point)) -> f64) -> (f64, f64) {
        self.all().fold((f64::MAX, f64::MIN), |(low, high), it| (low.min(of(it)), high.max(of(it))))
    }

    /// The longer side of the area.
    pub fn width(&mut self) -> f64 {
        let (x, y) = (self.extent(|it| it.1.x), self.extent(|it| it.1.y));
        (x.1 - x.0).max(y.1 - y.0)
    }

    /// Flattens the earth about the samples' middle latitude, with the south-west corner at 0.
    fn project(&mut self) {
        let first = self.all().next().map_or(0.0, |sample| sample.1.x);
        self.all().for_each(|(_, it)| it.x = (it.x - first + 180.0).rem_euclid(360.0));
        let ((west, _), (south, north)) = (self.extent(|it| it.1.x), self.extent(|it| it.1.y));
        let narrowing = libm::cos(((south + north) / 2.0).to_radians());
        for (_, place) in self.all() {
            place.x = (place.x - west) * METRES_PER_DEGREE * narrowing;
            place.y = (place.y - south) * METRES_PER_DEGREE;
        }
    }

    /// Returns the times of the first sample and the last.
    fn start_clock(&mut self) -> Result<(f64, f64), Problem> {
        let (first, last) = self.extent(|sample| sample.0);
        let origin = if self.dated || !(0.0..UNIX_TIME).contains(&first) { first } else { 0.0 };
        let unit = if !self.dated && first >= 1e3 * UNIX_TIME { 1e3 } else { 1.0 };
        self.all().for_each(|sample| sample.0 = (sample.0 - origin) / unit);
        let (first, last) = ((first - origin) / unit, (last - origin) / unit);
        if last > limits::SECONDS {
            return Err(Problem::overall(format!(
                "its times reach {last} s, and the limit is {}",
                limits::SECONDS
            )));
        }
        Ok((first, last))
    }

    /// A sample without a height takes its neighbour's. A node without any would seem to be at sea
    /// level, so then nobody's count.
    fn fill_heights(&mut self, notes: &mut Notes) {
        let first_height =
            |track: &[(f64, Point)]| track.iter().map(|it| it.1.z).find(|z| !z.is_nan());
        let with_heights = self.nodes.values().filter_map(|track| first_height(track)).count();
        if with_heights < self.len()
            && self.all().any(|sample| sample.1.z.abs() > 0.0)
            && !self.are_vehicles
        {
            notes.warn(Problem::overall("heights are ignored, because some nodes have none"));
            self.all().for_each(|sample| sample.1.z = 0.0);
        }
        for track in self.nodes.values_mut() {
            let mut height = first_height(track).unwrap_or(0.0);
            for (_, place) in track {
                height = if place.z.is_nan() { height } else { place.z };
                place.z = height;
            }
        }
    }

    pub fn movement(mut self, options: &Options, notes: &mut Notes) -> Result<Movement, Problem> {
        if self.nodes.is_empty() {
            return Ok(Movement::default());
        }
        self.nodes.values_mut().for_each(|track| track.sort_by(|a, b| a.0.total_cmp(&b.0)));
        if self.in_degrees {
            self.project();
        } else if (1e-9..1.0).contains(&self.width()) {
            notes.warn(Problem::overall(
                "all nodes stay within a metre; for degrees, name the columns lat and lon",
            ));
        }
        self.fill_heights(notes);
        let (first, end) = self.start_clock()?;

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

        let mut absences = Vec::new();
        for (&id, samples) in movement.ids.iter().zip(self.nodes.into_values()) {
            let (first, last) = (samples[0].0, samples[samples.len() - 1].0);
            absences.extend([(id, 0.0..first), (id, last.next_up()..f64::INFINITY)]);
            let mut track = Track::at_rest(samples[0].1);
            samples.into_iter().for_each(|(time, place)| track.reach(time, place));
            movement.tracks.push(track);
        }
        let default = if self.are_vehicles { Presence::Sampled } else { Presence::Always };
        let is_sampled = options.presence.unwrap_or(default) == Presence::Sampled;
        notes.covers(first, end, if is_sampled { Then::NoNodeIsLeft } else { Then::NodesRest });
        // Loggers never start and stop at the same moment, so only a longer gap is worth a word.
        let is_long = |span: &std::ops::Range<f64>| span.end.min(end) - span.start > end / 10.0;
        let partial =
            absences.chunks(2).filter(|both| both.iter().any(|it| is_long(&it.1))).count();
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
