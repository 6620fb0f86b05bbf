//! Checks that samples, as they were read, are of things that could move so.

use std::ops::Range;

use unicode_normalization::UnicodeNormalization;

use super::guesses::{Guesses, Naming};
use super::problem::Problem;
use super::samples::{Node, Sample, Samples, Times, metres_between_degrees};
use super::{Notes, clock, midnight};
use crate::routing::Map;
use crate::scenario::Point;
use crate::scenario::units::quoted;

/// In m/s. Only satellites are faster.
const FASTEST: f64 = 1000.0;
/// The speeds of most nodes. A car is faster if minutes are read as seconds, and slower if
/// milliseconds are.
const USUAL: Range<f64> = 0.1..350.0;
/// In metres. Where every other place is this far from the origin, a sample there is no place.
const FAR: f64 = 100e3;
/// How far a receiver at rest may seem to move, and how far a node may get within one coarse time.
const NOISE: f64 = 10.0;
const STRIDE: f64 = 50.0;

/// Puts one file's samples in order of time, leaves out those that are no place, and refuses what
/// makes no sense.
pub(super) fn settle(samples: &mut Samples, notes: &mut Notes) -> Result<(), Problem> {
    leave_out_zeros(samples, notes)?;
    midnight::cross(samples).map_err(Problem::overall)?;
    let mut were_in_order = true;
    for node in samples.nodes.values_mut() {
        if !node.samples.is_sorted_by(|a, b| a.0 <= b.0) {
            were_in_order &= node.samples.is_sorted_by(|a, b| a.0 >= b.0);
            node.samples.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
    }
    let guesses = samples.guesses.clone();
    let is_guessed = |it: &&Guesses| it.time_unit && samples.times == Times::Numbers;
    let guesses_time = guesses.as_ref().filter(is_guessed);
    if let Some(guesses) = guesses_time {
        guess_unit_of_time(samples, guesses).map_err(Problem::overall)?;
    }
    if !samples.are_vehicles {
        look_for_leaps(samples, notes);
    }
    let Some(guesses) = &guesses else { return Ok(()) };
    check_names(samples, guesses)
        .and_then(|()| check_area(samples, guesses))
        .and_then(|()| check_tracks(samples, guesses, were_in_order))
        .and_then(|()| check_speeds(samples, guesses, guesses_time.is_some()))
        .map_err(Problem::overall)
}

fn ruler(samples: &Samples) -> fn(Point, Point) -> f64 {
    match samples.in_degrees {
        true => metres_between_degrees,
        false => |a, b| Point::flat(a.x, a.y).distance_to(Point::flat(b.x, b.y)),
    }
}

/// Many receivers give a position of 0, 0 until they have a fix.
fn leave_out_zeros(samples: &mut Samples, notes: &mut Notes) -> Result<(), Problem> {
    let (distance, is_zero) = (ruler(samples), |it: &Sample| it.1.x == 0.0 && it.1.y == 0.0);
    let count = samples.all().filter(|it| is_zero(it)).count();
    let is_near = |it: &Sample| !is_zero(it) && distance(it.1, Point::default()) < FAR;
    if count == 0 || samples.all().any(is_near) {
        return Ok(());
    }
    if samples.all().all(is_zero) {
        return match samples.in_degrees {
            true => Err(Problem::overall("every position is 0, 0, so there never was a fix")),
            false => Ok(()),
        };
    }
    // In metres, it takes a node that goes there and back to show that 0, 0 is not a place.
    let is_mixed =
        |node: &Node| node.samples.iter().any(is_zero) && !node.samples.iter().all(is_zero);
    let is_leap =
        |leg: &[Sample]| distance(leg[0].1, leg[1].1) > FASTEST * (leg[1].0 - leg[0].0).abs();
    let leaps = |node: &Node| is_mixed(node) && node.samples.windows(2).any(is_leap);
    if !samples.in_degrees && !samples.nodes.values().any(leaps) {
        return Ok(());
    }
    notes.warn(Problem::overall(format!(
        "samples at 0, 0 were taken without a fix, and are left out: {count} in all"
    )));
    samples.nodes.retain(|name, node| {
        node.samples.retain(|it| !is_zero(it));
        if node.samples.is_empty() {
            notes.warn(Problem::overall(format!("node {} never has a fix", quoted(name))));
        }
        !node.samples.is_empty()
    });
    Ok(())
}

/// A time since 1970 shows its unit by its size.
fn guess_unit_of_time(samples: &mut Samples, guesses: &Guesses) -> Result<(), String> {
    let (first, last) = samples.extent(|sample| sample.0);
    let mut units = [1e3, 1e6, 1e9].into_iter();
    samples.per_second = units.find(|unit| (1e8..1e11).contains(&(first / unit))).unwrap_or(1.0);
    // A count of seconds would pass through 60 to 99 on its way to the next hundred.
    let steps = || samples.nodes.values().flat_map(|node| node.samples.windows(2));
    let is_short = |leg: &[Sample]| (0.0..40.0).contains(&(leg[1].0 - leg[0].0));
    if first >= 1000.0
        && (first / 100.0).floor() != (last / 100.0).floor()
        && samples.all().all(|sample| clock::from_hhmmss(sample.0).is_ok())
        && steps().any(is_short)
    {
        let axes = if samples.in_degrees { ["lon", "lat"] } else { ["x", "y"] };
        return Err(format!(
            "times such as {first} could be hours, minutes and seconds: give their unit with {}, or :s",
            guesses.flag(":hhmmss", axes)
        ));
    }
    Ok(())
}

fn check_names(samples: &Samples, guesses: &Guesses) -> Result<(), String> {
    let (first, last) = samples.extent(|sample| sample.0);
    let column = guesses.node.as_deref().unwrap_or_default();
    if guesses.naming == Naming::Vague
        && first < last
        && samples.nodes.values().all(|node| node.samples.len() == 1)
    {
        return Err(format!(
            "the column `{column}` differs in every row, so it may number rows and not nodes. {}; node=none makes them all one node, and node={column} one each",
            guesses.which_column()
        ));
    }
    if guesses.naming == Naming::Said || samples.are_vehicles {
        return Ok(());
    }
    let mut spellings = Map::<String, usize>::default();
    for (index, (name, node)) in samples.nodes.iter().enumerate() {
        let whole = name.parse::<f64>().ok().filter(|it| it.fract() == 0.0 && it.abs() < 1e15);
        let folded = whole.map_or_else(
            || String::from_iter(name.trim_end_matches('.').nfkc()).to_lowercase(),
            |it| it.to_string(),
        );
        let Some(twin) = spellings.insert(folded, index) else { continue };
        let (twin, other) = samples.nodes.get_index(twin).expect("it came earlier");
        let has_time =
            |it: &Sample| other.samples.binary_search_by(|own| own.0.total_cmp(&it.0)).is_ok();
        if !node.samples.iter().any(has_time) {
            return Err(format!(
                "{} and {} look like one node: spell them alike, or keep them apart with --columns node={column}",
                quoted(twin),
                quoted(name)
            ));
        }
    }
    Ok(())
}

fn check_area(samples: &Samples, guesses: &Guesses) -> Result<(), String> {
    if !guesses.length_unit || !(1e-9..1.0).contains(&samples.width()) {
        return Ok(());
    }
    Err(format!(
        "as metres, all its positions are within one metre. If they are degrees, add {}; otherwise give their unit, as in {}:km or :m",
        guesses.flag("", ["lon", "lat"]),
        guesses.flag("", ["x", "y"])
    ))
}

/// Finds the rows of several nodes, or of several trials, in one track.
fn check_tracks(samples: &Samples, guesses: &Guesses, were_in_order: bool) -> Result<(), String> {
    let distance = ruler(samples);
    let most = |all: &mut dyn Iterator<Item = bool>| {
        all.map(|it| if it { 1 } else { -1 }).sum::<i64>() > 0
    };
    // A logger that is quicker than its clock gives one time to several places too, but it goes on
    // from the last of them.
    let is_in_two_places = |track: &[Sample]| {
        let moments = || track.chunk_by(|a, b| a.0 == b.0);
        let nexts = moments().skip(1).map(|moment| Some(moment[0].1)).chain([None]);
        most(&mut moments().zip(nexts).map(|(moment, next)| {
            let (first, last) = (moment[0].1, moment[moment.len() - 1].1);
            let goes_on = next.is_some_and(|next| distance(next, last) <= distance(next, first));
            moment.len() > 1 && distance(first, last) > if goes_on { STRIDE } else { NOISE }
        }))
    };
    let zigzags = |track: &[Sample]| {
        let goes_back = |at: usize| {
            let (place, earlier) = (track[at].1, &track[at.saturating_sub(8)..at - 1]);
            let step = distance(place, track[at - 1].1);
            step > 2.0 * NOISE && earlier.iter().any(|it| distance(place, it.1) < step / 3.0)
        };
        track.len() > 5 && most(&mut (2..track.len()).map(goes_back))
    };
    let is_doubtful = guesses.naming == Naming::None || !were_in_order;
    let is_mixed =
        |node: &Node| is_in_two_places(&node.samples) || (is_doubtful && zigzags(&node.samples));
    let mut nodes = samples.nodes.iter().filter(|_| guesses.naming != Naming::Said);
    let Some((name, _)) = nodes.find(|(_, node)| is_mixed(node)) else { return Ok(()) };
    let (subject, kept) = match &guesses.node {
        Some(column) => (format!("node {}", quoted(name)), column.as_str()),
        None => ("no column is known to name the nodes, and as one node it".into(), "none"),
    };
    Err(format!(
        "{subject} is in several places at once, as if the rows of several nodes or trials were mixed. {}; node={kept} takes the rows as they are",
        guesses.which_column()
    ))
}

fn check_speeds(samples: &Samples, guesses: &Guesses, time_is_guessed: bool) -> Result<(), String> {
    if guesses.has_said_units || !(time_is_guessed || guesses.length_unit) {
        return Ok(());
    }
    let distance = ruler(samples);
    let (mut legs, mut slow, mut long, mut round) = (0, 0, 0, 0);
    let (mut top, mut metres, mut moving, mut seconds, mut too_fast) = (0.0, 0.0, 0.0, 0.0, 0.0);
    for leg in samples.nodes.values().flat_map(|node| node.samples.windows(2)) {
        let (length, step) =
            (distance(leg[0].1, leg[1].1), (leg[1].0 - leg[0].0) / samples.per_second);
        seconds += step;
        if length > 0.0 && step > 0.0 {
            let speed = length / step;
            (legs, top, metres, moving) =
                (legs + 1, speed.max(top), metres + length, moving + step);
            too_fast += if speed > USUAL.end { step } else { 0.0 };
            slow += usize::from(speed < USUAL.start);
            long += usize::from(step >= 10.0);
            round += usize::from(step % 1000.0 == 0.0);
        }
    }
    // Milliseconds come in long steps. A stray fix may be fast, and so may an aircraft.
    let is_slow = 2 * long > legs
        && metres > 1.0
        && (legs > 2 || moving >= 1000.0)
        && match time_is_guessed {
            true if samples.counts_from_1970() => top < USUAL.start,
            true => 10 * slow > 9 * legs || (round == legs && top < USUAL.end / 1000.0),
            false => top < USUAL.start && samples.width() <= 360.0,
        };
    let mean = metres / moving;
    let units: &[_] = match is_slow {
        true => &[(":ms", 1e-3), (":us", 1e-6), (":ns", 1e-9)],
        false if 2.0 * too_fast > seconds => &[(":min", 60.0), (":h", 3600.0), (":d", clock::DAY)],
        false => return Ok(()),
    };
    let oddness = |unit: &&(&str, f64)| libm::log(mean / unit.1 / 5.0).abs();
    let unit = units.iter().min_by(|a, b| oddness(a).total_cmp(&oddness(b))).map_or("", |it| it.0);
    let finding = match is_slow {
        true => format!("its nodes move at {mean:.1e} m/s"),
        false => format!("its nodes move at {mean:.0} m/s"),
    };
    let axes = if samples.in_degrees { ["lon", "lat"] } else { ["x", "y"] };
    Err(match time_is_guessed {
        true => format!(
            "{finding}, so its times may not be in the unit that was assumed. Give it, as in {}; the units are s, ms, us, ns, min, h and d",
            guesses.flag(unit, axes)
        ),
        false => format!(
            "{finding}, so its positions may not be metres. Give their unit, as in {}:km or :m, or for degrees {}",
            guesses.flag("", axes),
            guesses.flag("", ["lon", "lat"])
        ),
    })
}

/// Leaves out a place to which a receiver leaps, and where it then never moves: a wild fix, an old
/// one, or its way to say that it has none. Warns of any other leap.
fn look_for_leaps(samples: &mut Samples, notes: &mut Notes) {
    let (distance, per_second, in_degrees) =
        (ruler(samples), samples.per_second, samples.in_degrees);
    let is_leap = |a: &Sample, b: &Sample| {
        distance(a.1, b.1) > FASTEST * ((b.0 - a.0).abs() / per_second).max(1.0)
    };
    let (mut wild, mut first) = (0, None);
    for (name, Node { samples: track, .. }) in &mut samples.nodes {
        if !track.windows(2).any(|leg| is_leap(&leg[0], &leg[1])) {
            continue;
        }
        let stretches = Vec::from_iter(track.chunk_by(|a, b| !is_leap(a, b)));
        let moves =
            |stretch: &[Sample]| stretch.iter().any(|it| distance(it.1, stretch[0].1) > 0.0);
        let main =
            *stretches.iter().max_by_key(|it| (moves(it), it.len())).expect("there is a leap");
        let is_tame = |it: &&[Sample]| moves(it) || distance(it[0].1, main[0].1) <= FASTEST;
        let tame = Vec::from_iter(stretches.iter().copied().filter(is_tame));
        if in_degrees && main.len() > 1 && stretches.len() - tame.len() <= track.len().div_ceil(10)
        {
            let tame = tame.concat();
            wild += track.len() - tame.len();
            *track = tame;
        }
        let mut legs = track.windows(2).filter(|leg| in_degrees || leg[0].0 < leg[1].0);
        if let (None, Some(leg)) = (&first, legs.find(|leg| is_leap(&leg[0], &leg[1]))) {
            let (metres, seconds) =
                (distance(leg[0].1, leg[1].1), (leg[1].0 - leg[0].0) / per_second);
            first = Some(format!("node {} moves {metres:.0} m in {seconds:.1} s", quoted(name)));
        }
    }
    if wild > 0 {
        let cause =
            format!("fixes that are kilometres off their track are left out: {wild} in all");
        notes.warn(Problem::overall(cause));
    }
    if !samples.guesses.as_ref().is_some_and(|it| it.has_said_units) {
        first.into_iter().for_each(|leap| notes.warn(Problem::overall(leap)));
    }
}
