//! Makes one scenario of several logs, on one clock and one map.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use super::midnight::Span;
use super::samples::{Samples, Times};
use crate::scenario::limits;

/// Numbers that count from 1970 line up with dates.
fn in_seconds(log: &mut Samples) {
    let per_second = std::mem::replace(&mut log.per_second, 1.0);
    log.all_mut().for_each(|sample| sample.0 /= per_second);
    if log.counts_from_1970() {
        log.times = Times::Dated;
    }
}

/// A log without names is one node, which gets the file's name. A name that comes again in another
/// file is the same node, unless both have samples of the same span of time.
pub(super) fn join(mut logs: Vec<(&Path, Samples)>) -> Result<Samples> {
    if logs.len() == 1 {
        return Ok(logs.remove(0).1);
    }
    logs.iter_mut().for_each(|(_, log)| in_seconds(log));
    let (first, mut all, mut span) = (logs[0].0, Samples::default(), Span::default());
    (all.times, all.in_degrees) = (logs[0].1.times, logs[0].1.in_degrees);
    all.are_vehicles = logs.iter().all(|(_, log)| log.are_vehicles);
    for (path, mut log) in logs {
        let both = format!("{} and {}", first.display(), path.display());
        ensure!(log.in_degrees == all.in_degrees, "of {both}, one is in degrees and one in metres");
        ensure!(
            log.times == all.times,
            "{both} cannot be put on one clock: one has {}, and the other {}",
            all.times.title(),
            log.times.title()
        );
        if log.times == Times::OfDay {
            let shift = span.admit(log.extent(|sample| sample.0));
            let shift = shift.map_err(|cause| anyhow!("{}: {cause}", path.display()))?;
            log.all_mut().for_each(|sample| sample.0 += shift);
        }
        let (stem, is_alone) = (path.file_prefix().unwrap_or_default().display(), log.len() == 1);
        for (name, mut node) in log.nodes {
            if let Some(earlier) = all.nodes.get_mut(&name).filter(|_| !log.are_unnamed)
                && (earlier.span().1 < node.span().0 || node.span().1 < earlier.span().0)
            {
                earlier.samples.append(&mut node.samples);
                earlier.samples.sort_by(|a, b| a.0.total_cmp(&b.0));
                earlier.rides.append(&mut node.rides);
                continue;
            }
            let short = if is_alone { stem.to_string() } else { format!("{stem} {name}") };
            let long = format!("{} {name}", path.display());
            let mut names = (!log.are_unnamed).then_some(name).into_iter().chain([short]);
            all.nodes.insert(names.find(|it| !all.nodes.contains_key(it)).unwrap_or(long), node);
        }
        ensure!(all.len() <= limits::NODES, "the limit is {} nodes", limits::NODES);
    }
    Ok(all)
}
