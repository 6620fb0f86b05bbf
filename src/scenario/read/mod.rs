//! Readers for the files that researchers already have. Nothing in a file is ever executed.

mod agents;
mod bonnmotion;
mod clock;
mod columns;
mod disaster_area;
mod format;
mod guesses;
mod joining;
mod lines;
mod midnight;
mod notes;
mod ns2;
mod numbers;
mod options;
mod problem;
mod recognise;
mod samples;
mod sense;
mod table;
mod tcl;
#[cfg(test)]
mod tests;
mod text;
mod xml;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
pub(crate) use format::Format;
pub(crate) use notes::Notes;
use notes::Then;
pub(crate) use options::Options;
use problem::Problem;
use samples::Samples;
use text::Stream;
pub(crate) use text::load;
#[cfg(feature = "lab")]
pub(crate) use text::open;

use super::{Movement, Traffic, limits};
use crate::routing::Set;

/// What one movement file holds.
enum Contents {
    Whole(Movement),
    /// These may be joined with other files'.
    Log(Samples),
}

/// Reads one file of any format, or several logs.
pub(crate) fn movement(
    paths: &[PathBuf],
    options: &Options,
    notes: &mut Notes,
) -> Result<Movement> {
    let (mut logs, mut formats, mut seen, mut count) = (Vec::new(), Vec::new(), Set::default(), 0);
    for path in paths {
        ensure!(seen.insert(path), "{} is given twice", path.display());
        let mut stream =
            Stream::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let parse = |notes: &mut _| parse_movement(&mut stream, options, paths.len() > 1, notes);
        match notes.reading(path, parse)? {
            (format, Contents::Whole(movement)) if paths.len() == 1 => {
                notes.recognise(&[format], &movement);
                return Ok(movement);
            }
            (format, Contents::Whole(_)) => bail!(
                "{} is {}, which is a whole scenario; only logs of samples can be given together",
                path.display(),
                format.title()
            ),
            (format, Contents::Log(samples)) => {
                count += samples.all().count();
                ensure!(count <= limits::WAYPOINTS, "the limit is {} samples", limits::WAYPOINTS);
                formats.push(format);
                logs.push((path.as_path(), samples));
            }
        }
    }
    let samples = joining::join(logs)?;
    let name = match paths {
        [first, _, ..] => format!("{} and {} more", first.display(), paths.len() - 1).into(),
        _ => paths[0].clone(),
    };
    let movement = notes.reading(&name, |notes| samples.movement(options, notes))?;
    notes.recognise(&formats, &movement);
    Ok(movement)
}

/// With `skip`, each flow that cannot be simulated becomes a warning instead of an error.
pub(crate) fn traffic(
    path: &Path,
    skip: bool,
    has_movement: bool,
    notes: &mut Notes,
) -> Result<Traffic> {
    let text = load(path)?;
    notes.reading(path, |notes| parse_traffic(&text, skip, has_movement, notes))
}

/// Applies SUMO's activity.tcl.
pub(crate) fn activity(path: &Path, movement: &mut Movement) -> Result<()> {
    let text = load(path)?;
    let apply = |script: ns2::Script<'_>| script.apply_activity_alone(movement);
    ns2::parse(&text).and_then(apply).map_err(|problem| anyhow!(problem.in_file(path)))
}

/// With `among_others`, its times must line up with those of other files.
fn parse_movement(
    stream: &mut Stream,
    options: &Options,
    among_others: bool,
    notes: &mut Notes,
) -> Result<(Format, Contents), Problem> {
    let mut format = match options.movement_format {
        Some(format) => Some(format),
        None => recognise::recognise(stream.first_lines(), options.columns.is_some())?,
    };
    let mut ending = |movement: Movement| {
        let end = movement.tracks.iter().map(|track| track.end().0).fold(0.0, f64::max);
        notes.covers(0.0, end, Then::NodesRest, true);
        Contents::Whole(movement)
    };
    let mut contents = match format {
        Some(Format::Bonnmotion) => {
            ending(bonnmotion::parse(&stream.whole()?, options.movement_format.is_none())?)
        }
        Some(Format::DisasterArea) => ending(disaster_area::parse(&stream.whole()?)?),
        Some(Format::Ns2) => {
            Contents::Whole(ns2::parse(&stream.whole()?)?.movement(options, notes)?)
        }
        Some(Format::Sumo | Format::Gpx) => Contents::Log(xml::parse(stream, notes)?),
        Some(Format::Csv) => Contents::Log(table::parse(stream, options, among_others, notes)?),
        Some(Format::Interval | Format::One) | None => {
            Contents::Log(numbers::parse(stream, &mut format, options.movement_format.is_none())?)
        }
    };
    let nodes = match &contents {
        Contents::Whole(movement) => movement.len(),
        Contents::Log(samples) => samples.len(),
    };
    let format = format.filter(|_| nodes > 0).ok_or(Problem::overall(format::NO_NODE))?;
    if let Contents::Log(samples) = &mut contents {
        sense::settle(samples, notes)?;
    }
    Ok((format, contents))
}

fn parse_traffic(
    text: &str,
    skip: bool,
    has_movement: bool,
    notes: &mut Notes,
) -> Result<Traffic, Problem> {
    let (traffic, mut skipped) = ns2::parse(text)?.traffic(has_movement, notes)?;
    if !skip && !skipped.is_empty() {
        let mut first = skipped.swap_remove(0);
        first.cause += "; --skip-unsupported leaves such flows out";
        return Err(first);
    }
    if traffic.flows.is_empty() && skipped.is_empty() {
        return Err(Problem::overall(
            "it starts no flow: expected ns-2 traffic, such as cbrgen writes",
        ));
    }
    notes.skipped(skipped);
    Ok(traffic)
}
