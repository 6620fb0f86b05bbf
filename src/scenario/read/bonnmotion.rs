//! BonnMotion's own format: a line per node, of `time x y` triples, or `time x y z` after `#3D`.

use super::lines;
use super::problem::Problem;
use crate::scenario::{Movement, Point, Track, limits, units};

/// In the DisasterArea model, a status follows each position. An ambulance is switched off while it is
/// away from the site.
pub(super) const ON: f64 = 1.0;
pub(super) const OFF: f64 = 2.0;

pub(super) fn is_status(number: f64) -> bool {
    [0.0, ON, OFF].contains(&number)
}

pub(super) fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| lines::has_data(line))
}

pub(super) fn within_limits(nodes: usize, waypoints: usize) -> Result<(), String> {
    if nodes > limits::NODES || waypoints > limits::WAYPOINTS {
        return Err(format!(
            "the limits are {} nodes and {} waypoints",
            limits::NODES,
            limits::WAYPOINTS
        ));
    }
    Ok(())
}

/// With `is_guess`, nothing but its look says that the file is BonnMotion's.
pub(super) fn parse(text: &str, is_guess: bool) -> Result<Movement, Problem> {
    if text.trim_start().starts_with("#3D") {
        return with_columns(text, 4);
    }
    if is_guess && is_table(text) {
        return Err(Problem::overall(format!(
            "{}; if each line is a node's waypoints, add --movement-format bonnmotion",
            lines::NO_HEADER
        )));
    }
    // Older versions write three dimensions without saying so; such a file is not valid in two.
    let movement =
        with_columns(text, 3).or_else(|problem| with_columns(text, 4).map_err(|_| problem))?;
    let mut heights = movement.tracks.iter().flat_map(Track::waypoints).map(|it| it.1.z);
    let changes = |track: &Track| track.waypoints().windows(2).any(|it| it[0].1.z != it[1].1.z);
    if is_guess && heights.all(is_status) && movement.tracks.iter().any(changes) {
        return Err(Problem::overall(
            "every fourth number could be a height, or the status of BonnMotion's DisasterArea: say which with --movement-format bonnmotion or disaster-area",
        ));
    }
    Ok(movement)
}

/// BonnMotion parts its numbers with spaces, and its lines start at 0 s or differ much in length.
fn is_table(text: &str) -> bool {
    let rows = Vec::from_iter(lines(text).take(100).map(|(_, line)| line));
    let widths = Vec::from_iter(rows.iter().map(|row| row.split_whitespace().count()));
    let has_width = |width: usize| widths.iter().filter(|&&it| it == width).count();
    let start = |row: &&str| row.split_whitespace().next().and_then(|it| it.parse::<f64>().ok());
    let is_worded =
        |row: &&str| row.split_whitespace().take(8).any(|it| it.parse::<f64>().is_err());
    rows.first().is_some_and(is_worded)
        || (widths.iter().any(|&width| has_width(width) >= (rows.len() * 3 / 4).max(2))
            && rows.iter().any(|row| start(row) != Some(0.0)))
}

fn with_columns(text: &str, columns: usize) -> Result<Movement, Problem> {
    let (mut tracks, mut waypoints) = (Vec::new(), 0);
    for (number, line) in lines(text) {
        waypoints += line.split_ascii_whitespace().count() / columns;
        let track = within_limits(tracks.len() + 1, waypoints).and_then(|()| track(line, columns));
        tracks.push(track.map_err(|cause| Problem::at(number, cause))?);
    }
    Ok(Movement::numbered(tracks))
}

fn track(line: &str, columns: usize) -> Result<Track, String> {
    let numbers = line.split_ascii_whitespace().map(units::coordinate);
    let numbers = numbers.collect::<Result<Vec<_>, _>>()?;
    if numbers.is_empty() || numbers.len() % columns != 0 {
        return Err(format!(
            "{} numbers do not make whole waypoints of {columns}; was the file cut short?",
            numbers.len()
        ));
    }
    let place =
        |it: &[f64]| Point { x: it[1], y: it[2], z: if columns == 4 { it[3] } else { 0.0 } };
    let mut track = Track::at_rest(place(&numbers));
    for waypoint in numbers.chunks(columns) {
        if waypoint[0] < track.end().0 {
            return Err(format!("the time goes back from {} to {}", track.end().0, waypoint[0]));
        }
        track.reach(waypoint[0], place(waypoint));
    }
    Ok(track)
}
