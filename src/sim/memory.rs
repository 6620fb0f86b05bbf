//! Warns of a run that will need gigabytes, before it starts.

use super::job::Job;
use crate::routing::Set;
use crate::scenario::Scenario;

const WORTH_A_WARNING: f64 = 1e9;
/// Fitted to the peak memory of runs with 500 to 20,000 nodes.
const PER_NODE: f64 = 4e3;
const PER_PRESENT_NODE: f64 = 16e3;
const PER_LISTENER: f64 = 12.0;
const PER_PACKET: f64 = 8.0;
/// No protocol keeps more destinations.
const MOST_ROUTES: f64 = 16_384.0;
/// How many nodes' neighbours are counted to estimate everybody's.
const SAMPLED: usize = 20;

/// The moment at which most nodes are present, and how many take part at some time.
fn crowd(scenario: &Scenario) -> (f64, usize) {
    let movement = &scenario.movement;
    let at_start =
        movement.ids.iter().zip(movement.present_at(0.0)).filter(|(_, is_there)| *is_there);
    let mut seen = Set::from_iter(at_start.map(|(&id, _)| id));
    let (mut present, mut most) = (seen.len(), (seen.len(), 0.0));
    for switch in movement.presence.iter().filter(|it| it.time > 0.0 && it.time < scenario.duration)
    {
        present = if switch.on { present + 1 } else { present - 1 };
        seen.insert(switch.node);
        if present > most.0 {
            most = (present, switch.time);
        }
    }
    (most.1, seen.len())
}

/// The most nodes that are present at once, and the bytes that one run needs. A node's table goes
/// when it leaves, but the others may remember it.
fn estimate(job: &Job, scenario: &Scenario) -> Option<(usize, f64)> {
    let (movement, (time, seen)) = (&scenario.movement, crowd(scenario));
    let places = movement.places_at(time).into_iter().zip(movement.present_at(time));
    let places = Vec::from_iter(places.filter_map(|(place, is_there)| is_there.then_some(place)));
    let (sampled, reach) =
        (places.iter().step_by(places.len().div_ceil(SAMPLED).max(1)), job.settings.sense_range());
    let around = |&place| places.iter().filter(|other| other.distance_to(place) <= reach).count();
    let listeners = sampled.clone().map(around).sum::<usize>() as f64 / sampled.len().max(1) as f64;
    let table =
        job.selection().ok()?.descriptor.bytes_per_node as f64 * (seen as f64).min(MOST_ROUTES);
    let packets: f64 =
        scenario.traffic.flows.iter().map(|it| it.expected_packets(scenario.duration)).sum();
    let bytes = movement.len() as f64 * PER_NODE
        + seen as f64 * listeners * PER_LISTENER
        + places.len() as f64 * (PER_PRESENT_NODE + table)
        + packets * PER_PACKET;
    Some((places.len(), bytes))
}

/// `runs` of this job will be in memory at once.
pub(crate) fn warning(job: &Job, scenario: &Scenario, runs: usize) -> Option<String> {
    let (nodes, bytes) = estimate(job, scenario)?;
    let bytes = runs as f64 * bytes;
    let at_once = if runs > 1 {
        format!(", for {runs} runs at once; --threads lowers that")
    } else {
        String::new()
    };
    (bytes >= WORTH_A_WARNING)
        .then(|| format!("{nodes} nodes may need about {:.1} GB of memory{at_once}", bytes / 1e9))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    /// With 100 of 3,000 nodes on a road at a time, MDSDV was measured to need 101 MB.
    #[test]
    fn only_the_nodes_that_are_present_have_tables() {
        let job =
            Job::parse_from("--nodes 3000 --mobility static --flows 0 --duration 3000".split(' '));
        let mut scenario = job.spec.build().unwrap();
        assert!(warning(&job, &scenario, 1).unwrap().starts_with("3000 nodes may need about 3."));
        let absences = |id| [(id, 0.0..f64::from(id)), (id, f64::from(id + 100)..f64::INFINITY)];
        scenario.movement.add_absences((0..3000).flat_map(absences));
        let (nodes, bytes) = estimate(&job, &scenario).unwrap();
        assert!(nodes == 100 && (80e6..160e6).contains(&bytes), "{nodes}, {bytes}");
    }
}
