//! Readers for the files that researchers already have. Nothing in a file is ever executed.

mod agents;
mod bonnmotion;
mod clock;
mod columns;
mod format;
mod notes;
mod ns2;
mod numbers;
mod problem;
mod samples;
mod tcl;
#[cfg(test)]
mod tests;
mod text;
mod xml;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
pub(crate) use format::Format;
pub(crate) use notes::Notes;
use notes::Then;
pub(crate) use ns2::ZeroSpeed;
use problem::Problem;
pub(crate) use samples::Presence;
use text::Stream;
pub(crate) use text::load;

use super::{Movement, Traffic};

// How to read a movement file.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The file's format [default: recognised by its content]
    #[arg(long, value_name = "FORMAT", help_heading = "Movement")]
    pub movement_format: Option<Format>,
    /// When the file's nodes exist [default: sampled for SUMO's vehicles, otherwise always]
    #[arg(long, value_name = "WHEN", help_heading = "Movement")]
    pub presence: Option<Presence>,
    /// What a setdest with a speed of 0 does [default: stop]
    #[arg(long, value_name = "EFFECT", help_heading = "Movement")]
    pub zero_speed: Option<ZeroSpeed>,
    /// It is the traffic file too.
    #[arg(skip)]
    pub has_traffic: bool,
}

pub(crate) fn movement(
    paths: &[PathBuf],
    options: &Options,
    notes: &mut Notes,
) -> Result<Movement> {
    let [path] = paths else { anyhow::bail!("expected one movement file") };
    let mut stream =
        Stream::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    notes.reading(path, |notes| parse_movement(&mut stream, options, notes))
}

/// For a lab, which plays nothing of the file but its movement. It prints the notes.
#[cfg(feature = "lab")]
pub(crate) fn movement_alone(path: &Path) -> Result<Movement> {
    let mut notes = Notes::default();
    let movement = movement(&[path.to_owned()], &Options::default(), &mut notes)?;
    notes.warn_of_commands();
    notes.print();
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

fn parse_movement(
    stream: &mut Stream,
    options: &Options,
    notes: &mut Notes,
) -> Result<Movement, Problem> {
    let mut format = match options.movement_format {
        Some(format) => Some(format),
        None => format::recognise(stream.head())?,
    };
    let movement = match format {
        Some(Format::Ns2) => ns2::parse(&stream.whole()?)?.movement(options, notes)?,
        Some(Format::Bonnmotion) => {
            let movement = bonnmotion::parse(&stream.whole()?)?;
            let end = movement.tracks.iter().map(|track| track.end().0).fold(0.0, f64::max);
            notes.covers(0.0, end, Then::NodesRest);
            movement
        }
        Some(Format::Sumo | Format::Gpx) => xml::parse(stream, notes)?.movement(options, notes)?,
        Some(Format::Csv) => columns::parse(stream, notes)?.movement(options, notes)?,
        Some(Format::Interval | Format::One) | None => {
            numbers::parse(stream, &mut format)?.movement(options, notes)?
        }
    };
    let Some(format) = format.filter(|_| !movement.ids.is_empty()) else {
        return Err(Problem::overall(format::NO_NODE));
    };
    let heights = if movement.is_flat() { "" } else { ", with heights" };
    notes.recognised =
        Some((format, format!("read as {}: {} nodes{heights}", format.title(), movement.len())));
    Ok(movement)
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
