//! Warns of a run that will need gigabytes, before it starts.

use super::job::Job;
use crate::scenario::Scenario;

const WORTH_A_WARNING: f64 = 1e9;
/// Fitted to the peak memory of runs with 500 to 20,000 nodes.
const PER_NODE: f64 = 20e3;
const PER_LISTENER: f64 = 12.0;
const PER_PACKET: f64 = 8.0;
/// No protocol keeps more destinations.
const MOST_ROUTES: f64 = 16_384.0;
/// How many nodes' neighbours are counted to estimate everybody's.
const SAMPLED: usize = 20;

/// `runs` of this job will be in memory at once.
pub(crate) fn warning(job: &Job, scenario: &Scenario, runs: usize) -> Option<String> {
    let (places, reach) = (scenario.movement.places_at(0.0), job.settings.sense_range());
    let sampled = places.iter().step_by(places.len().div_ceil(SAMPLED));
    let around = |&place| places.iter().filter(|other| other.distance_to(place) <= reach).count();
    let listeners = sampled.clone().map(around).sum::<usize>() as f64 / sampled.len() as f64;
    let (nodes, route) = (places.len() as f64, job.selection().ok()?.descriptor.bytes_per_node);
    let packets: f64 =
        scenario.traffic.flows.iter().map(|it| it.expected_packets(scenario.duration)).sum();
    let each_node = PER_NODE + PER_LISTENER * listeners + route as f64 * nodes.min(MOST_ROUTES);
    let bytes = runs as f64 * (nodes * each_node + PER_PACKET * packets);
    let at_once = if runs > 1 {
        format!(", for {runs} runs at once; --threads lowers that")
    } else {
        String::new()
    };
    (bytes >= WORTH_A_WARNING)
        .then(|| format!("{nodes} nodes may need about {:.1} GB of memory{at_once}", bytes / 1e9))
}
