//! Random changes to a network under traffic, for property tests. proptest shrinks a failing case.

use std::ops::Range;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::{Link, Network};
use crate::routing::{Protocol, millis};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Restarts {
    Never,
    Sometimes,
}

/// What happens to a pair of nodes, or to the first of them.
#[derive(Clone, Copy, Debug)]
enum Change {
    Link {
        loss: f64,
        jitter: Duration,
    },
    Cut,
    CutOneWay,
    /// One of the flows moves to this pair.
    Flow(usize),
    Backlog(usize),
    /// Long enough for routes to expire.
    Pause(Duration),
    Crash,
    Restart,
}

#[derive(Clone, Debug)]
pub(crate) struct Churn {
    pub seed: u64,
    pub nodes: usize,
    flows: [Index; 4],
    /// The pair, its change, and the time until the next.
    steps: Vec<(Index, Change, Duration)>,
}

impl Churn {
    /// Runs `test` on so many cases, the same ones every time.
    pub fn check(
        cases: u32,
        nodes: Range<usize>,
        steps: usize,
        restarts: Restarts,
        test: impl Fn(&Self),
    ) {
        let time = |most: u64| (0..most).prop_map(millis);
        let restarts = u32::from(restarts == Restarts::Sometimes);
        let change = prop_oneof![
            6 => Just(Change::Link { loss: 0.0, jitter: Duration::ZERO }),
            8 => (0.0..0.5, time(200)).prop_map(|(loss, jitter)| Change::Link { loss, jitter }),
            12 => Just(Change::Cut),
            3 => Just(Change::CutOneWay),
            4 => (0..4_usize).prop_map(Change::Flow),
            1 => prop_oneof![Just(0), Just(20)].prop_map(Change::Backlog),
            1 => time(12_000).prop_map(Change::Pause),
            restarts => Just(Change::Crash),
            3 * restarts => Just(Change::Restart),
        ];
        let steps = vec((any::<Index>(), change, time(400)), steps / 2..=steps);
        let churn = (any::<u64>().no_shrink(), nodes, any::<[Index; 4]>(), steps)
            .prop_map(|(seed, nodes, flows, steps)| Self { seed, nodes, flows, steps });
        let config =
            Config { cases, failure_persistence: None, max_shrink_iters: 300, ..Config::default() };
        let mut runner =
            TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
        let outcome = runner.run(&churn, |churn| {
            test(&churn);
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{failure}"));
    }

    /// Changes the links between any nodes. Returns the last flows. All nodes are running at the end.
    pub fn play<P: Protocol + ?Sized>(&self, net: &mut Network<P>) -> [(usize, usize); 4] {
        self.play_among(net, |_, _| true)
    }

    /// The same, but changes only the links that `may_link` allows.
    pub fn play_among<P: Protocol + ?Sized>(
        &self,
        net: &mut Network<P>,
        may_link: impl Fn(usize, usize) -> bool,
    ) -> [(usize, usize); 4] {
        let all = (0..net.len()).flat_map(|a| (0..net.len()).map(move |b| (a, b)));
        let pairs = Vec::from_iter(all.filter(|(a, b)| a != b));
        let links = Vec::from_iter(pairs.iter().copied().filter(|&(a, b)| may_link(a, b)));
        let mut flows = self.flows.map(|flow| *flow.get(&pairs));
        for (pair, change, wait) in &self.steps {
            let (a, b) = *pair.get(&links);
            match *change {
                Change::Link { loss, jitter } => {
                    net.link_with(a, b, Link { jitter, ..Link::lossy(loss) })
                }
                Change::Cut => net.cut(a, b),
                Change::CutOneWay => net.set_link(a, b, None),
                Change::Flow(number) => flows[number] = *pair.get(&pairs),
                Change::Backlog(frames) if net.is_running(a) => net.node_mut(a).backlog = frames,
                Change::Backlog(_) => {}
                Change::Pause(time) => net.run(time),
                Change::Crash => net.crash(a),
                Change::Restart => net.restart(a),
            }
            flows.iter().for_each(|&(from, to)| _ = net.send(from, to));
            net.run(*wait);
        }
        for node in 0..net.len() {
            if !net.is_running(node) {
                net.restart(node);
            }
            net.node_mut(node).backlog = 0;
        }
        flows
    }
}
