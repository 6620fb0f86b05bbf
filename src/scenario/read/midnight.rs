//! Gives times of day their days.

use super::clock::DAY;
use super::samples::{Node, Samples, Times};
use crate::scenario::units::quoted;

const HOUR: f64 = 3600.0;
/// Times that are this close across midnight are taken to be so.
const NEAR: f64 = 6.0 * HOUR;
const ADD_DATES: &str = "add a column of dates";

/// The first and the last time of the logs that have been given their days so far.
#[derive(Default)]
pub(super) struct Span(Option<(f64, f64)>);

impl Span {
    /// The whole days, in seconds, that bring a log from `first` to `last` next to the others.
    pub fn admit(&mut self, (first, last): (f64, f64)) -> Result<f64, String> {
        let (low, high) = *self.0.get_or_insert((first, first));
        let gap = |shift: &f64| (low - last - shift).max(first + shift - high).max(0.0);
        let shifts = [0.0, DAY, -DAY].into_iter().filter(|shift| gap(shift) < NEAR);
        let shift = shifts.min_by(|a, b| gap(a).total_cmp(&gap(b))).unwrap_or(0.0);
        if high - low > DAY {
            return Err(format!(
                "its times of day cover several days, and several nodes: {ADD_DATES}"
            ));
        }
        self.0 = Some((low.min(first + shift), high.max(last + shift)));
        Ok(shift)
    }
}

/// Takes each sample to the day nearest to the one before it in the file.
fn follow(name: &str, node: &mut Node) -> Result<(), String> {
    let (mut days, mut last) = (0.0, node.samples[0].0);
    for (time, _) in &mut node.samples {
        match *time - std::mem::replace(&mut last, *time) {
            step if step < NEAR - DAY => days += DAY,
            step if step > DAY - NEAR => days -= DAY,
            // A night may have passed, or it is a clock of twelve hours, or the rows are out of order.
            step if step < -11.0 * HOUR => {
                let (name, hours) = (quoted(name), -step / HOUR);
                return Err(format!(
                    "the time of node {name} goes back by {hours:.0} hours: {ADD_DATES}"
                ));
            }
            _ => {}
        }
        *time += days;
    }
    Ok(())
}

/// For samples that are still in the order of the file.
pub(super) fn cross(samples: &mut Samples) -> Result<(), String> {
    // Seconds since midnight show what they are when they start again.
    let starts_again =
        |node: &Node| node.samples.windows(2).any(|it| it[0].0 - it[1].0 > DAY - HOUR);
    if samples.times == Times::Numbers
        && samples.guesses.is_some()
        && samples.nodes.values().any(starts_again)
        && samples.all().all(|sample| (0.0..DAY).contains(&sample.0))
    {
        samples.times = Times::OfDay;
    }
    // A logger may keep the date on which it started.
    let (first, last) = samples.extent(|sample| (sample.0 / DAY).floor());
    if samples.times == Times::Dated && first == last && samples.nodes.values().any(starts_again) {
        return give_days(samples);
    }
    // Hours beyond 24 count on by themselves.
    if samples.times != Times::OfDay || samples.all().any(|sample| sample.0 > DAY + 14.0 * HOUR) {
        return Ok(());
    }
    give_days(samples)
}

fn give_days(samples: &mut Samples) -> Result<(), String> {
    let mut span = Span::default();
    for (name, node) in &mut samples.nodes {
        follow(name, node)?;
        let shift = span.admit(node.span())?;
        node.samples.iter_mut().for_each(|sample| sample.0 += shift);
    }
    Ok(())
}
