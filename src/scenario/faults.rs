//! Nodes that fail and return, and relays that drop data.

use anyhow::{Result, ensure};

use super::{Movement, Spec, Traffic, limits};
use crate::routing::{Rng, Set};

/// Picks `count` nodes by their ids, and the flows' ends last. A greater count adds to the same
/// nodes, so the points of a sweep differ in nothing else.
pub(super) fn choose(
    spec: &Spec,
    (flag, count): (&str, usize),
    movement: &Movement,
    traffic: &Traffic,
) -> Result<Vec<u32>> {
    ensure!(
        count <= movement.len(),
        "--{flag} is {count}, but there are only {} nodes",
        movement.len()
    );
    if count == 0 {
        return Ok(Vec::new());
    }
    let ends: Set<_> = traffic.flows.iter().flat_map(|it| [it.source, it.destination]).collect();
    let mut ids = movement.ids.clone();
    ids.sort_by_cached_key(|id| {
        (ends.contains(id), Rng::stream(spec.seed, flag, (*id).into()).bits())
    });
    ids.truncate(count);
    Ok(ids)
}

/// Each node works and is gone by turns, for exponentially distributed times.
pub(super) fn fail(spec: &Spec, failing: &[u32], movement: &mut Movement) -> Result<()> {
    let failures = failing.len() as f64 * spec.end() / (spec.uptime + spec.downtime);
    ensure!(
        2.0 * failures <= limits::WAYPOINTS as f64,
        "these nodes would fail {failures:.1e} times: raise --uptime or --downtime"
    );
    let mut absences = Vec::new();
    for &id in failing {
        let mut rng = Rng::stream(spec.seed, "failures", id.into());
        let mut draw = |mean: f64| -mean * libm::log(1.0 - rng.uniform(0.0, 1.0));
        let mut failure = draw(spec.uptime);
        while failure < spec.end() {
            let back = failure + draw(spec.downtime);
            absences.push((id, failure..back));
            failure = back + draw(spec.uptime);
        }
    }
    movement.add_absences(absences);
    Ok(())
}
