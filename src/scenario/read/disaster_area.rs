//! BonnMotion's DisasterArea model, which writes `time x y status` with a number on each line. A
//! node's waypoints end where the time starts again.

use super::bonnmotion::{self, OFF, ON, is_status};
use super::lines;
use super::problem::Problem;
use crate::scenario::{Movement, Point, Track, units};

/// Whether every line is one number, and every fourth a status.
pub(super) fn starts(head: &str) -> bool {
    let mut lines = head.lines().map(str::trim).filter(|line| lines::has_data(line)).take(64);
    lines.clone().count() >= 4
        && lines.clone().all(|line| line.parse::<f64>().is_ok())
        && lines.by_ref().skip(3).step_by(4).all(|line| line.parse().is_ok_and(is_status))
}

pub(super) fn parse(text: &str) -> Result<Movement, Problem> {
    let mut words = bonnmotion::lines(text)
        .flat_map(|(line, text)| text.split_whitespace().map(move |word| (line, word)))
        .peekable();
    let (mut tracks, mut absences, mut waypoints) = (Vec::<Track>::new(), Vec::new(), 0);
    // Whether the node is switched off. Then the last absence is its own, and has no end yet.
    let mut is_off = false;
    while let Some(&(line, _)) = words.peek() {
        let mut next = || match words.next() {
            Some((line, word)) => units::coordinate(word).map_err(|cause| Problem::at(line, cause)),
            None => Err(Problem::at(line, "this waypoint is not whole; was the file cut short?")),
        };
        let (time, place, status) = (next()?, Point::flat(next()?, next()?), next()?);
        if time < 0.0 || !is_status(status) {
            return Err(Problem::at(line, "expected a time, x, y and a status of 0, 1 or 2"));
        }
        match tracks.last_mut() {
            Some(track) if time > 0.0 && time >= track.end().0 => track.reach(time, place),
            _ => {
                tracks.push(Track::through(vec![(time, place)]));
                is_off = false;
            }
        }
        if status == OFF && !is_off {
            absences.push((tracks.len() as u32 - 1, time..f64::INFINITY));
        } else if let Some((_, absence)) = absences.last_mut().filter(|_| status == ON && is_off) {
            absence.end = time;
        }
        is_off = status == OFF || (is_off && status != ON);
        waypoints += 1;
        bonnmotion::within_limits(tracks.len(), waypoints)
            .map_err(|cause| Problem::at(line, cause))?;
    }
    let mut movement = Movement::numbered(tracks);
    movement.add_absences(absences);
    Ok(movement)
}
