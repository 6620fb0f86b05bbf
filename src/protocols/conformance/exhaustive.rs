//! A bounded search for routing loops, on four real nodes.
//!
//! Runs repeat exactly, so one is named by what goes wrong in it. The search tries every run within
//! the bounds below, and the harness looks for a loop after every change of a next hop.

use std::time::Duration;

use crate::protocols::find;
use crate::routing::harness::{DataPath, Fate, Network};
use crate::routing::{Profile, millis};

const DESTINATION: usize = 3;
/// A triangle with a tail, where distance vectors count to infinity, and a square.
const TOPOLOGIES: [[(usize, usize); 4]; 2] =
    [[(0, 1), (0, 2), (1, 2), (2, 3)], [(0, 1), (0, 2), (1, 3), (2, 3)]];
/// Time runs in steps of this length, in each of which nodes 0 and 1 send a packet.
const STEP: Duration = millis(100);
const STEPS_BEFORE_BREAK: usize = 15;
const STEPS_AFTER_BREAK: usize = 12;
/// At the break, while it is being found, and during the repair.
const RESTART_STEPS: [usize; 3] = [0, 2, 4];
const FATES: [Fate; 2] = [Fate::Lost, Fate::Late(millis(250))];
/// Any two of the first so many receptions after the break may go wrong, or one and a restart.
const RECEPTIONS: usize = 20;

#[derive(Clone, Debug)]
struct Run {
    links: [(usize, usize); 4],
    broken: (usize, usize),
    /// The node, and the step after the break.
    restart: Option<(usize, usize)>,
    /// By the number of the reception after the break.
    fates: Vec<(usize, Fate)>,
}

impl Run {
    fn play(&self, protocol: &str) -> Network {
        let blueprint = (find(protocol).unwrap().configure)(Profile::Field);
        let mut net = Network::new(4, DataPath::Kernel, 1, move |setup| blueprint.build(setup));
        let step = |net: &mut Network| {
            net.send(0, DESTINATION);
            net.flow(1, DESTINATION, 1, STEP);
        };
        net.links(&self.links);
        (0..STEPS_BEFORE_BREAK).for_each(|_| step(&mut net));
        assert!(net.route(0, DESTINATION).is_some(), "there is no route to break: {self:?}");
        net.cut(self.broken.0, self.broken.1);
        net.script(&self.fates);
        for number in 0..STEPS_AFTER_BREAK {
            if let Some((node, _)) = self.restart.filter(|&(_, at)| at == number) {
                net.restart(node);
            }
            step(&mut net);
        }
        net
    }

    fn loops(&self, protocol: &str) -> bool {
        !self.play(protocol).log.loops.is_empty()
    }

    /// Whether a restarted node's neighbour may go on using routes that the node has forgotten.
    fn hides_a_restart(&self) -> bool {
        let is_cut_off = |node| [self.broken.0, self.broken.1].contains(&node);
        self.restart.is_some_and(|(node, _)| is_cut_off(node) || !self.fates.is_empty())
    }
}

fn has_loop(net: &Network) -> bool {
    let path = |from, to| std::iter::successors(Some(from), move |&at| net.next_hop(at, to));
    (0..4).any(|from| (0..4).any(|to| path(from, to).nth(4).is_some()))
}

fn all_runs() -> impl Iterator<Item = Run> {
    let from = |first| (first..RECEPTIONS).flat_map(|number| FATES.map(|fate| (number, fate)));
    let up_to_one = move || [vec![]].into_iter().chain(from(0).map(|fate| vec![fate]));
    let two =
        move || from(0).flat_map(move |one| from(one.0 + 1).map(move |other| vec![one, other]));
    let restarts = || (0..4).flat_map(|node| RESTART_STEPS.map(|step| Some((node, step))));
    let faults = move || {
        let with_restart = restarts().flat_map(move |it| up_to_one().map(move |fates| (it, fates)));
        up_to_one().chain(two()).map(|fates| (None, fates)).chain(with_restart)
    };
    let breaks = TOPOLOGIES.into_iter().flat_map(|links| links.map(|broken| (links, broken)));
    breaks.flat_map(move |(links, broken)| {
        faults().map(move |(restart, fates)| Run { links, broken, restart, fates })
    })
}

/// These protocols keep nothing on disk and do not wait after a start. See their pages.
fn assert_only_a_missed_restart_loops(protocol: &str) {
    for run in all_runs() {
        let net = run.play(protocol);
        assert!(net.log.loops.is_empty() || run.hides_a_restart(), "{run:?}");
        assert!(!has_loop(&net), "the loop lasts: {run:?}");
    }
}

#[test]
fn mdsdv_loops_only_until_a_restart_is_noticed() {
    assert_only_a_missed_restart_loops("mdsdv");
}

#[test]
fn dsdv_loops_only_until_a_restart_is_noticed() {
    assert_only_a_missed_restart_loops("dsdv");
}

#[test]
fn aodv_never_loops() {
    let found = all_runs().find(|run| run.loops("aodv"));
    assert!(found.is_none(), "{found:?}");
}

#[test]
fn mdsdv_loops_without_its_feasibility_condition() {
    assert_eq!(all_runs().count(), 10_344);
    crate::protocols::mdsdv::IGNORES_FEASIBILITY.set(true);
    assert!(all_runs().any(|run| run.restart.is_none() && run.loops("mdsdv")));
    crate::protocols::mdsdv::IGNORES_FEASIBILITY.set(false);
}
