//! Runs the checks, keeps their results and the history, and sums them up in a sentence.
//!
//! It outlives a [`Node`], which is replaced when the address changes, and is missing without one.

use std::time::Duration;

use super::history::{Change, History};
use super::problems::{Finding, Problems, fault};
use super::router::Node;
use crate::routing::{Time, earliest, secs};

/// The least time between reviews that nobody has asked for.
const REVIEW_GAP: Duration = secs(2);
/// The same for a node that has settled. Reviews would be much of what an idle daemon costs.
const SETTLED_GAP: Duration = secs(15);
const MOST_NAMED: usize = 3;

#[derive(Default)]
pub(crate) struct Diagnosis {
    pub problems: Problems,
    pub history: History,
    reviewed_at: Time,
    /// The node has done something since.
    is_stale: bool,
}

impl Diagnosis {
    /// To be asked at the end of each round.
    pub fn is_due(&mut self, now: Time, node: Option<&Node>) -> bool {
        self.is_stale = true;
        now >= self.reviewed_at + REVIEW_GAP
            && (now >= self.reviewed_at + SETTLED_GAP
                || !node.is_some_and(|node| node.is_settled(now))
                || self.deadline(node).is_some_and(|due| due <= now))
    }

    /// `findings` are the host's. Returns what is to be logged.
    pub fn review(
        &mut self,
        now: Time,
        mut node: Option<&mut Node>,
        mut findings: Vec<Finding>,
    ) -> Vec<Change> {
        (self.reviewed_at, self.is_stale) = (now, false);
        let mut changes = Vec::new();
        node.iter_mut().for_each(|node| node.review(now, &mut findings, &mut changes));
        changes.extend(self.problems.update(now, findings));
        node.into_iter().for_each(|node| node.set_problems(self.problems.problems()));
        self.history.record(now, changes)
    }

    /// A node that sends hellos is woken often enough by those.
    pub fn deadline(&self, node: Option<&Node>) -> Option<Time> {
        let may_sleep = node.is_none_or(Node::is_silent_when_idle);
        let due = earliest([
            (self.is_stale && may_sleep).then_some(Time::ZERO),
            self.problems.deadline(self.reviewed_at),
            self.history.deadline(),
            node.and_then(Node::review_deadline),
        ]);
        due.map(|due| due.max(self.reviewed_at + REVIEW_GAP))
    }

    /// The first line of `status`.
    pub fn verdict(&self, node: Option<&Node>) -> String {
        match (&self.problems.problems()[..], node.filter(|node| node.is_started())) {
            ([only], _) => format!("Something is wrong: {}.", fault(only)),
            (all @ [first, ..], _) => {
                format!("{} things are wrong, and the first is: {}.", all.len(), fault(first))
            }
            ([], None) => "This node is not routing yet.".into(),
            ([], Some(node)) => summary(node),
        }
    }
}

fn summary(node: &Node) -> String {
    let counted = |count, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
    let roster = node.roster();
    let mut parts = match (roster.neighbours().count(), node.is_silent_when_idle()) {
        (0, false) => return "This node has no neighbour at the moment.".into(),
        (0, true) => {
            return "No neighbour is known, which is usual under this protocol until there is traffic."
                .into();
        }
        (count, _) => {
            format!(
                "{}, {} in all",
                counted(count, "neighbour"),
                counted(roster.count_up(), "node")
            )
        }
    };
    parts += &match node.gateway() {
        Some(own) if own == node.address() => ", and this node is the gateway".into(),
        Some(gateway) => format!(", and the gateway is {}", roster.label(gateway)),
        None => String::new(),
    };
    let lost = Vec::from_iter(roster.lost());
    let lost = match lost[..] {
        [] => return format!("All is well: {parts}."),
        [one] => format!("{} is", roster.label(one)),
        _ if lost.len() > MOST_NAMED => format!("{} nodes are", lost.len()),
        _ => Vec::from_iter(lost.iter().map(|&it| roster.label(it))).join(", ") + " are",
    };
    format!("This node works, but {lost} lost: {parts}.")
}
