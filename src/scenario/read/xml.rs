//! SUMO's floating car data and GPX. No entity is ever expanded.

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::Notes;
use super::clock::Clock;
use super::problem::Problem;
use super::samples::Samples;
use super::text::Stream;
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
    top_speed: f64,
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Result<Option<String>, String> {
    let found = tag.try_get_attribute(name).map_err(|error| error.to_string())?;
    Ok(found.map(|attribute| attribute.value.into_owned()))
}

fn needed(tag: &BytesStart<'_>, name: &str) -> Result<String, String> {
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
            (None, "gpx") => (self.samples.in_degrees, self.samples.dated) = (true, true),
            (None, other) => {
                return Err(format!(
                    "this XML is {}: expected SUMO's `fcd-export`, or `gpx`",
                    quoted(other)
                ));
            }
            (Some("fcd-export"), "timestep") => self.time = Some(step_time(&needed(tag, "time")?)?),
            (Some("timestep"), kind @ ("vehicle" | "person" | "container")) => {
                // SUMO lets a person have a vehicle's id.
                let id = needed(tag, "id")?;
                let id = if kind == "vehicle" { id } else { format!("{kind} {id}") };
                let height = attribute(tag, "z")?.map(|z| units::coordinate(&z)).transpose()?;
                let speed = attribute(tag, "speed")?.and_then(|speed| speed.parse().ok());
                self.top_speed = self.top_speed.max(speed.unwrap_or(0.0));
                self.samples.add(
                    &id,
                    self.time.unwrap_or(0.0),
                    (coordinate("x")?, coordinate("y")?),
                    height,
                )?;
            }
            (Some("gpx"), "trk") => self.tracks += 1,
            (Some("trkseg" | "trk"), "trkpt") => {
                (self.place, self.time, self.height) =
                    ((coordinate("lon")?, coordinate("lat")?), None, None);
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
            (Some("trkpt"), "time") => self.time = Some(self.clock.seconds(&self.text)?),
            (Some("trkpt"), "ele") if !self.text.trim().is_empty() => {
                self.height = Some(units::coordinate(&self.text)?)
            }
            (Some("trkseg" | "trk"), "trkpt") => {
                let time =
                    self.time.ok_or("this track point has no time, so its speed is unknown")?;
                self.samples.add(
                    &self.tracks.saturating_sub(1).to_string(),
                    time,
                    self.place,
                    self.height,
                )?;
            }
            _ => {}
        }
        Ok(())
    }

    fn add_text(&mut self, text: &str) -> Result<(), String> {
        if matches!(&self.open[..], [.., point, name] if point == "trkpt" && (name == "time" || name == "ele"))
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
    // With --fcd-output.geo, SUMO's x and y are degrees. Vehicles that drive yet stay within one
    // unit show that.
    if document.top_speed >= 1.0 && (1e-9..1.0).contains(&document.samples.width()) {
        document.samples.in_degrees = true;
    }
    Ok(document.samples)
}
