//! SUMO's floating car data and GPX. No entity is ever expanded.

use std::borrow::Cow;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::Notes;
use super::clock::Clock;
use super::notes::LeftOut;
use super::problem::Problem;
use super::samples::{Samples, Times};
use super::text::Stream;
use crate::routing::Set;
use crate::scenario::limits;
use crate::scenario::units::{self, quoted};

/// Neither format nests nearly so deep.
const MAX_DEPTH: usize = 64;

#[derive(Default)]
struct Document {
    samples: Samples,
    clock: Clock,
    /// The names of the open elements, and the text of the innermost.
    open: Vec<String>,
    text: String,
    /// Of the time step or the track point.
    time: Option<f64>,
    place: (f64, f64),
    height: Option<f64>,
    tracks: usize,
    /// Elements that hold a position but make no node.
    ignored: usize,
    /// Track points without a time or a fix.
    untimed: LeftOut,
    unfixed: LeftOut,
    has_fix: bool,
    line: usize,
    /// Where this time step's vehicles are, and its persons and containers.
    vehicles: Vec<(f64, f64)>,
    travellers: Vec<Traveller>,
    /// Those who have been passengers.
    riders: Set<String>,
    top_speed: f64,
}

struct Traveller {
    name: String,
    place: (f64, f64),
    height: Option<f64>,
    /// Whether it is in a vehicle, if the file says.
    rides: Option<bool>,
}

fn attribute<'a>(tag: &'a BytesStart<'_>, name: &str) -> Result<Option<Cow<'a, str>>, String> {
    let found = tag.try_get_attribute(name).map_err(|error| error.to_string())?;
    Ok(found.map(|attribute| attribute.value))
}

fn needed<'a>(tag: &'a BytesStart<'_>, name: &str) -> Result<Cow<'a, str>, String> {
    attribute(tag, name)?
        .ok_or_else(|| format!("{} has no `{name}`", quoted(tag.local_name().as_ref())))
}

/// Seconds, or SUMO's readable `[days:]hours:minutes:seconds`.
fn step_time(text: &str) -> Result<f64, String> {
    let parts = text.rsplitn(4, ':').zip([1.0, 60.0, 3600.0, 86_400.0]);
    parts.map(|(part, unit)| Ok(units::number(part, 0.0, 1e13)? * unit)).sum()
}

impl Document {
    fn start(&mut self, tag: &BytesStart<'_>) -> Result<(), String> {
        let name = tag.local_name();
        let coordinate = |name| units::coordinate(&needed(tag, name)?);
        match (self.open.last().map(String::as_str), name.as_ref()) {
            (None, "fcd-export") => self.samples.are_vehicles = true,
            (None, "gpx") => (self.samples.in_degrees, self.samples.times) = (true, Times::Dated),
            (None, other) => {
                return Err(format!(
                    "this XML is {}: expected SUMO's `fcd-export`, or `gpx`",
                    quoted(other)
                ));
            }
            (Some("fcd-export"), "timestep") => self.time = Some(step_time(&needed(tag, "time")?)?),
            (Some("timestep"), kind @ ("vehicle" | "person" | "container")) => {
                let (id, place) = (needed(tag, "id")?, (coordinate("x")?, coordinate("y")?));
                let height = attribute(tag, "z")?.map(|z| units::coordinate(&z)).transpose()?;
                let speed = attribute(tag, "speed")?.and_then(|speed| speed.parse().ok());
                self.top_speed = self.top_speed.max(speed.unwrap_or(0.0));
                if kind == "vehicle" {
                    self.vehicles.push(place);
                    self.samples.add(&id, self.time.unwrap_or(0.0), place, height)?;
                } else if self.travellers.len() == limits::NODES {
                    return Err(format!(
                        "there are more than the limit of {} nodes",
                        limits::NODES
                    ));
                } else {
                    let rides = attribute(tag, "vehicle")?.map(|vehicle| !vehicle.is_empty());
                    // SUMO lets a person have a vehicle's id.
                    self.travellers.push(Traveller {
                        name: format!("{kind} {id}"),
                        place,
                        height,
                        rides,
                    });
                }
            }
            (Some("gpx"), "trk") => self.tracks += 1,
            (Some("trkseg" | "trk"), "trkpt") => {
                let (lon, lat) = (needed(tag, "lon")?, needed(tag, "lat")?);
                self.has_fix =
                    [&lon, &lat].iter().all(|it| !matches!(it.trim(), "" | "NaN" | "nan"));
                if self.has_fix {
                    self.place = (units::coordinate(&lon)?, units::coordinate(&lat)?);
                }
                (self.time, self.height) = (None, None);
            }
            (_, "wpt" | "rtept" | "vehicle" | "person" | "container") => self.ignored += 1,
            _ => {}
        }
        if self.open.len() == MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
        }
        self.open.push(name.as_ref().to_owned());
        self.text.clear();
        Ok(())
    }

    fn end(&mut self) -> Result<(), String> {
        let name = self.open.pop().unwrap_or_default();
        match (self.open.last().map(String::as_str), name.as_str()) {
            (Some("trkpt"), "time") => self.time = self.read_time()?,
            (Some("trkpt"), "fix") => self.has_fix &= self.text != "none",
            (Some("fcd-export"), "timestep") => self.end_step()?,
            (Some("trkpt"), "ele") if !self.text.trim().is_empty() => {
                self.height = Some(units::coordinate(&self.text)?)
            }
            (Some("trkseg" | "trk"), "trkpt") => match self.time {
                _ if !self.has_fix => self.unfixed.add(self.line),
                None => self.untimed.add(self.line),
                Some(time) => {
                    let track = self.tracks.saturating_sub(1).to_string();
                    self.samples.add(&track, time, self.place, self.height)?;
                }
            },
            _ => {}
        }
        Ok(())
    }

    fn read_time(&mut self) -> Result<Option<f64>, String> {
        if self.text.is_empty() {
            return Ok(None);
        }
        match self.clock.read(None, &self.text, None)? {
            (Times::Dated, time) => Ok(Some(time)),
            _ => Err(format!("the time {} has no date", quoted(&self.text))),
        }
    }

    /// SUMO writes a passenger beside its vehicle and at the same place, and only on request names
    /// the vehicle.
    fn end_step(&mut self) -> Result<(), String> {
        let (time, bits) =
            (self.time.unwrap_or(0.0), |(x, y): (f64, f64)| (x.to_bits(), y.to_bits()));
        let vehicles = self.vehicles.drain(..).filter(|_| !self.travellers.is_empty());
        let vehicles = Set::from_iter(vehicles.map(bits));
        for Traveller { name, place, height, rides } in self.travellers.drain(..) {
            if !rides.unwrap_or_else(|| vehicles.contains(&bits(place))) {
                self.samples.add(&name, time, place, height)?;
                continue;
            }
            if let Some(node) = self.samples.nodes.get_mut(&name)
                && node.rides.last() < node.samples.last().map(|sample| &sample.0)
            {
                node.rides.push(time);
            }
            if self.riders.len() < limits::NODES {
                self.riders.insert(name);
            }
        }
        Ok(())
    }

    /// With --fcd-output.geo, SUMO's x and y are degrees. Then vehicles seem to stand within a metre
    /// of each other, or to move far more slowly than it says they do.
    fn is_in_degrees(&self) -> bool {
        let samples = &self.samples;
        let legs = samples.nodes.values().flat_map(|node| node.samples.windows(2));
        let speeds = legs.map(|leg| {
            libm::hypot(leg[1].1.x - leg[0].1.x, leg[1].1.y - leg[0].1.y) / (leg[1].0 - leg[0].0)
        });
        samples.all().all(|it| it.1.x.abs() <= 180.0 && it.1.y.abs() <= 90.0)
            && ((samples.len() > 1 && (1e-9..1.0).contains(&samples.width()))
                || (self.top_speed >= 1.0
                    && (1e-12..self.top_speed / 1e3).contains(&speeds.fold(0.0, f64::max))))
    }

    fn add_text(&mut self, text: &str) -> Result<(), String> {
        if matches!(&self.open[..], [.., point, name] if point == "trkpt" && ["time", "ele", "fix"].contains(&name.as_str()))
        {
            self.text += text.trim();
        }
        if self.text.len() > 100 {
            Err(format!("{} is too long", quoted(&self.text)))
        } else {
            Ok(())
        }
    }
}

/// The name of the first element.
pub(super) fn root(head: &str) -> Option<String> {
    let mut reader = Reader::from_str(head);
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => {
                return Some(tag.local_name().as_ref().to_owned());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

pub(super) fn parse(stream: &mut Stream, notes: &mut Notes) -> Result<Samples, Problem> {
    let (mut reader, mut buffer, mut document) =
        (Reader::from_reader(stream), Vec::new(), Document::default());
    loop {
        buffer.clear();
        document.line = reader.get_ref().line;
        reader.get_mut().start_item();
        let outcome = match reader.read_event_into(&mut buffer) {
            Ok(Event::Eof) => break,
            Ok(Event::Start(tag)) => document.start(&tag),
            Ok(Event::Empty(tag)) => document.start(&tag).and_then(|()| document.end()),
            Ok(Event::End(_)) => document.end(),
            Ok(Event::Text(text)) => document.add_text(&text.into_inner()),
            Ok(Event::CData(text)) => document.add_text(&text.into_inner()),
            // It stays unexpanded, and spoils a number that it is part of.
            Ok(Event::GeneralRef(_)) => document.add_text("&"),
            Ok(_) => Ok(()),
            Err(error) => {
                Err(format!("{:#}", anyhow::Error::new(error)).chars().take(200).collect())
            }
        };
        outcome.map_err(|cause| Problem::at(reader.get_ref().line, cause))?;
    }
    if let Some(name) = document.open.last() {
        let cause = format!("{} is never closed; was the file cut short?", quoted(name));
        return Err(Problem::at(reader.get_ref().line, cause));
    }
    if document.ignored > 0 {
        let count = document.ignored;
        notes.warn(Problem::overall(format!(
            "{count} waypoints, route points or passengers are left out"
        )));
    }
    if let count @ 1.. = document.riders.len() {
        notes.warn(Problem::overall(format!(
            "{count} persons or containers are left out while they ride in a vehicle"
        )));
    }
    if document.samples.len() == 0 && document.untimed.is_some() {
        return Err(Problem::overall("its track points have no time, so their speed is unknown"));
    }
    document.untimed.report("track points without a time", notes);
    document.unfixed.report("track points without a fix", notes);
    document.samples.are_unnamed = !document.samples.are_vehicles;
    if document.samples.are_vehicles {
        document.samples.in_degrees = document.is_in_degrees();
    }
    Ok(document.samples)
}
