//! Tables of plain numbers, with a sample on each line: `node time x y` or `time node x y`, perhaps
//! with a height.

use smallvec::SmallVec;

use super::format::Format;
use super::guesses::{Guesses, Naming};
use super::lines::{NO_HEADER, fields, has_data, is_bounds};
use super::problem::Problem;
use super::samples::Samples;
use super::text::Stream;
use crate::routing::Set;
use crate::scenario::{limits, units};

/// Nanoseconds since 1970 stay below this.
const MAX_TIME: f64 = 1e20;

/// One way to read the first two columns.
struct Reading {
    format: Format,
    /// What has been read, or why this way is wrong.
    samples: Result<Samples, Problem>,
}

/// Unless `format` is given, the file is read both ways, and `format` is set to the one that fits.
/// With `is_checked`, the user has not vouched for the format.
pub(super) fn parse(
    stream: &mut Stream,
    format: &mut Option<Format>,
    is_checked: bool,
) -> Result<Samples, Problem> {
    let first = stream.first_lines().lines().map(str::trim).find(|line| has_data(line));
    let has_bounds = first.is_some_and(is_bounds) && *format != Some(Format::Interval);
    if has_bounds {
        *format = Some(Format::One);
    }
    let is_wanted = |each: &Format| format.is_none_or(|wanted| wanted == *each);
    let ways = [Format::Interval, Format::One].into_iter().filter(is_wanted);
    let mut readings =
        Vec::from_iter(ways.map(|format| Reading { format, samples: Ok(Samples::default()) }));
    let (mut line, mut width, mut origin) = (String::new(), None, (!has_bounds).then_some(0.0));
    // BonnMotion's resting nodes look the same: `0 x y z`.
    let (mut resting, is_guess) = (format.is_none().then(Samples::default), format.is_none());
    let mut is_first = true;
    while let Some(number) = stream.next_line(&mut line)? {
        if !has_data(line.trim()) {
            continue;
        }
        let (row, at) =
            (SmallVec::<[_; 8]>::from_iter(fields(&line)), |cause| Problem::at(number, cause));
        let Some(origin) = origin else {
            origin =
                Some(units::number(row.first().unwrap_or(&""), -MAX_TIME, MAX_TIME).map_err(at)?);
            continue;
        };
        if !(4..=5).contains(&row.len()) || *width.get_or_insert(row.len()) != row.len() {
            return Err(at(format!(
                "this line has {} numbers, and not {}; was the file cut short?",
                row.len(),
                width.unwrap_or(4)
            )));
        }
        let coordinate =
            |index: usize| row.get(index).map(|it| units::coordinate(it)).transpose().map_err(at);
        if is_guess && std::mem::take(&mut is_first) && (2..5).any(|it| coordinate(it).is_err()) {
            return Err(Problem::overall(NO_HEADER));
        }
        let (x, y, z) =
            (coordinate(2)?.unwrap_or(0.0), coordinate(3)?.unwrap_or(0.0), coordinate(4)?);
        for Reading { format, samples } in &mut readings {
            let (node, time) =
                if *format == Format::One { (row[1], row[0]) } else { (row[0], row[1]) };
            let add = |samples: &mut Samples| {
                if is_guess && node.parse::<f64>().is_ok_and(|id| id.fract() != 0.0 || id < 0.0) {
                    return Err(format!("{} is not a node's number", units::quoted(node)));
                }
                samples.add(node, units::number(time, -MAX_TIME, MAX_TIME)? - origin, (x, y), z)
            };
            if let Ok(Err(cause)) = samples.as_mut().map(add) {
                *samples = Err(at(cause));
            }
        }
        resting = resting.filter(|so_far| {
            row.len() == 4 && row[0].parse() == Ok(0.0) && so_far.len() < limits::NODES
        });
        if let Some(samples) = &mut resting {
            let place = (coordinate(1)?.unwrap_or(0.0), x);
            samples.add(&samples.len().to_string(), 0.0, place, Some(y)).map_err(at)?;
        }
    }
    readings.extend(
        resting.map(|samples| Reading { format: Format::Bonnmotion, samples: Ok(samples) }),
    );
    let chosen = if is_guess { choose(readings)? } else { readings.swap_remove(0) };
    *format = Some(chosen.format);
    let mut samples = chosen.samples?;
    let (node, time) = if chosen.format == Format::One { ("2", "1") } else { ("1", "2") };
    samples.guesses = (chosen.format != Format::Bonnmotion).then(|| Guesses {
        time_unit: true,
        length_unit: is_checked,
        has_said_units: !is_checked,
        naming: if is_checked { Naming::Titled } else { Naming::Said },
        time: time.into(),
        node: Some(node.into()),
        axes: ["3", "4"].map(Into::into),
        others: Vec::new(),
    });
    Ok(samples)
}

fn choose(mut readings: Vec<Reading>) -> Result<Reading, Problem> {
    // Node numbers are written as whole numbers, and mostly run without gaps. Times seldom do both.
    let fit = |reading: &Reading| {
        let Ok(samples) = &reading.samples else { return 0 };
        let (first, last) = samples.extent(|sample| sample.0);
        let ids: Option<Set<u32>> = samples.names().map(|name| name.parse().ok()).collect();
        match ids {
            _ if reading.format == Format::Bonnmotion => 1 + usize::from(samples.len() > 1),
            // A column that differs in every row is no node's name.
            _ if first < last && samples.all().count() == samples.len() => 0,
            Some(ids) if ids.len() == 1 && ids[0] > 1 => 0,
            // One node's log is as likely as nodes that rest in a row.
            _ if samples.len() == 1 => 1 + usize::from(time_goes_on(samples)),
            Some(ids) if ids.iter().any(|&id| id as usize > ids.len()) => 2,
            Some(_) => 3,
            None => 1,
        }
    };
    readings.sort_by_cached_key(|reading| std::cmp::Reverse(fit(reading)));
    match &readings[..] {
        [best, ..] if fit(best) == 0 => Err(Problem::overall(NO_HEADER)),
        [best, next, ..] if fit(best) == fit(next) => Err(Problem::overall(format!(
            "it has no header, and could be {} or {}: say which with --movement-format interval, one or bonnmotion",
            best.format.title(),
            next.format.title()
        ))),
        _ => Ok(readings.swap_remove(0)),
    }
}

fn time_goes_on(samples: &Samples) -> bool {
    let times = Vec::from_iter(samples.all().map(|sample| sample.0));
    times.len() > 2 && times.is_sorted_by(|a, b| a < b)
}
