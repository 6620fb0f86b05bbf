//! BonnMotion's own format: a line per node, of `time x y` triples, or `time x y z` after `#3D`.

use super::problem::Problem;
use crate::scenario::{Movement, Point, Track, limits, units};

fn node_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

pub(super) fn parse(text: &str) -> Result<Movement, Problem> {
    if text.trim_start().starts_with("#3D") {
        return with_columns(text, 4);
    }
    // Older versions write three dimensions without saying so; such a file is not valid in two.
    with_columns(text, 3).or_else(|problem| with_columns(text, 4).map_err(|_| problem))
}

fn with_columns(text: &str, columns: usize) -> Result<Movement, Problem> {
    let (mut tracks, mut waypoints) = (Vec::new(), 0);
    for (number, line) in node_lines(text) {
        waypoints += line.split_whitespace().count() / columns;
        if tracks.len() == limits::NODES || waypoints > limits::WAYPOINTS {
            let cause = format!(
                "the limits are {} nodes and {} waypoints",
                limits::NODES,
                limits::WAYPOINTS
            );
            return Err(Problem::at(number, cause));
        }
        tracks.push(track(line, columns).map_err(|cause| Problem::at(number, cause))?);
    }
    Ok(Movement::numbered(tracks))
}

fn track(line: &str, columns: usize) -> Result<Track, String> {
    let numbers = line.split_whitespace().map(units::coordinate);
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
