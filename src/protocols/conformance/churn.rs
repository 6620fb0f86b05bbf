//! The property test: random networks go through a rough spell, and must then work.

use super::{Promise, RANGE, Subject};
use crate::routing::harness::{Churn, Network, Restarts};
use crate::routing::{DropReason, Rng, Set, millis, secs};

const SIDE: f64 = 650.0;

pub(super) fn breaks_and_losses_are_survived(subject: &Subject) {
    survive(subject, Restarts::Never);
}

pub(super) fn restarts_amid_breaks_are_survived(subject: &Subject) {
    survive(subject, Restarts::Sometimes);
}

fn survive(subject: &Subject, restarts: Restarts) {
    for &path in subject.real_paths() {
        Churn::check(12, 5..15, 120, restarts, |churn| {
            let mut rng = Rng::new(churn.seed);
            let places = connected_places(&mut rng, churn.nodes);
            let mut net = subject.field(path, churn.seed, &places);
            net.forbid_loops = subject.promises(Promise::LoopFree) && restarts == Restarts::Never;
            let flows = churn.play_among(&mut net, |a, b| {
                libm::hypot(places[a].0 - places[b].0, places[a].1 - places[b].1) < 1.4 * RANGE
            });
            if subject.promises(Promise::SourceRouted) {
                assert!(net.log.revisits.is_empty(), "{:?}", net.log.revisits);
            }
            // Back to the first topology, for long enough that hold-downs end.
            net.link_within(RANGE);
            net.run(secs(40));
            net.forbid_loops = subject.promises(Promise::LoopFree);
            let fresh = (0..4).map(|_| pair(&mut rng, places.len()));
            flows
                .into_iter()
                .chain(fresh)
                .for_each(|(from, to)| assert_works(subject, &mut net, from, to));
        });
    }
}

/// Each place is in range of an earlier one.
fn connected_places(rng: &mut Rng, count: usize) -> Vec<(f64, f64)> {
    let mut places: Vec<(f64, f64)> = Vec::new();
    while places.len() < count {
        let (x, y) = (rng.uniform(0.0, SIDE), rng.uniform(0.0, SIDE));
        if places.is_empty() || places.iter().any(|&(a, b)| libm::hypot(x - a, y - b) < RANGE - 1.0)
        {
            places.push((x, y));
        }
    }
    places
}

fn pair(rng: &mut Rng, count: usize) -> (usize, usize) {
    let first = rng.below(count as u64) as usize;
    (first, (first + 1 + rng.below(count as u64 - 1) as usize) % count)
}

/// After three seconds in which to find the way, every packet arrives, and not by a circle.
fn assert_works(subject: &Subject, net: &mut Network, from: usize, to: usize) {
    net.flow(from, to, 12, millis(250));
    net.log.clear();
    let ids = net.flow(from, to, 4, millis(250));
    net.run(millis(500));
    assert_eq!(net.log.delivered(&ids), ids.len(), "{from} to {to}: {:?}", net.log.drops);
    assert!(net.log.drops.iter().all(|dropped| dropped.reason != DropReason::TtlExpired));
    for delivery in &net.log.deliveries {
        // A walk round a face may pass a node twice, but no link twice in one direction.
        let mut steps =
            delivery.path.windows(1 + usize::from(subject.promises(Promise::WalksFaces)));
        let mut seen = Set::default();
        assert!(steps.all(|step| seen.insert(step)), "{delivery:?}");
    }
}
