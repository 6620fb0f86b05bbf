//! The one list of what is wrong, which `status`, `doctor`, the log and the map all read.
//!
//! To add a check, name it in [`Check`], and return a [`Finding`] for as long as its fault is there:
//! from `Node::findings`, or from the daemon's own if it takes the host to tell. Logging its
//! beginning and end, and sending it to other nodes' maps, then follow.

use std::fmt::Display;
use std::time::Duration;

use super::history::{Change, Topic};
use crate::routing::{Time, secs};

const MAX_PROBLEMS: usize = 64;
/// A problem may end without anything waking the node.
const RECHECK: Duration = secs(5);

/// Causes come before their effects, so the first problem is the one to mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    /// An interface cannot be used, or cannot send.
    Interface,
    /// The host cannot be set up as the settings ask.
    Host,
    /// A neighbour has another key, protocol or version, or its radio other settings.
    Mismatch,
    SameHardwareAddress,
    SameAddress,
    /// Neighbours are heard, and none hears this node.
    Unheard,
    /// No neighbour is heard.
    Alone,
    /// A neighbour is heard, and there is no way to it.
    DeafNeighbour,
    /// The host drops what it should relay.
    Relaying,
    /// Two networks have one subnet.
    SameSubnet,
    /// This gateway's own.
    Uplink,
    LossyLink,
    /// Every node has it at once, so it must not keep a node's own problems out of its report.
    NoGateway,
    /// The map, the metrics or names cannot be served.
    Server,
    /// Traffic flows, but less well than it could. This alone is a warning, and no problem.
    Warning,
}

impl Check {
    /// How long the fault must last. It is longer than the same signs last when a node restarts.
    fn patience(self) -> Duration {
        match self {
            Self::Unheard => secs(8),
            Self::DeafNeighbour | Self::NoGateway | Self::LossyLink => secs(15),
            Self::Alone => secs(20),
            _ => Duration::ZERO,
        }
    }

    /// For how long it may go unfound and still be the same fault. A lossy link also breaks at times.
    fn memory(self) -> Duration {
        if self == Self::LossyLink { secs(10) } else { Duration::ZERO }
    }

    /// `text` is the fault, and after a semicolon its cure.
    pub fn finds(self, text: impl Into<String>) -> Finding {
        let text = text.into();
        Finding { check: self, subject: text.clone(), text, patience: self.patience() }
    }

    /// For a fault whose text may change while it lasts.
    pub fn finds_about(self, subject: impl Display, text: impl Into<String>) -> Finding {
        Finding { subject: subject.to_string(), ..self.finds(text) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub check: Check,
    pub subject: String,
    pub text: String,
    pub patience: Duration,
}

impl Finding {
    fn is_same(&self, other: &Self) -> bool {
        (self.check, &self.subject) == (other.check, &other.subject)
    }

    fn change(&self, has_begun: bool) -> Change {
        let topic = if self.check == Check::Warning { Topic::Warning } else { Topic::Problem };
        let (state, text) = match has_begun {
            true => ("began", self.text.clone()),
            false => ("ended", format!("no longer so: {}", fault(&self.text))),
        };
        Change { topic, subject: format!("{:?} {}", self.check, self.subject), state, text }
    }
}

/// A problem's text without its cure.
pub(crate) fn fault(text: &str) -> &str {
    text.split_once("; ").map_or(text, |(fault, _)| fault)
}

#[derive(Default)]
pub(crate) struct Problems(Vec<Problem>);

struct Problem {
    finding: Finding,
    since: Time,
    found_at: Time,
    is_shown: bool,
}

impl Problems {
    /// Takes all that is wrong now, and returns what has begun and ended.
    pub fn update(&mut self, now: Time, mut findings: Vec<Finding>) -> Vec<Change> {
        let (mut old, mut begun) = (std::mem::take(&mut self.0), Vec::new());
        findings.sort_by_key(|finding| finding.check);
        for finding in findings {
            if self.0.len() >= MAX_PROBLEMS || self.0.iter().any(|it| it.finding.is_same(&finding))
            {
                continue;
            }
            let known = old.extract_if(.., |it| it.finding.is_same(&finding)).next();
            let (since, was_shown) = known.map_or((now, false), |it| (it.since, it.is_shown));
            let is_shown = was_shown || now >= since + finding.patience;
            begun.extend((is_shown && !was_shown).then(|| finding.change(true)));
            self.0.push(Problem { finding, since, found_at: now, is_shown });
        }
        let is_remembered = |it: &mut Problem| now < it.found_at + it.finding.check.memory();
        self.0.extend(old.extract_if(.., is_remembered).take(MAX_PROBLEMS - self.0.len()));
        self.0.sort_by_key(|it| it.finding.check);
        let ended = old.iter().filter(|it| it.is_shown).map(|it| it.finding.change(false));
        ended.chain(begun).collect()
    }

    /// When to update again, after an update at `last`.
    pub fn deadline(&self, last: Time) -> Option<Time> {
        let due = |it: &Problem| match it.is_shown {
            true => (it.finding.check != Check::Warning).then(|| last + RECHECK),
            false => Some(it.since + it.finding.patience),
        };
        self.0.iter().filter_map(due).min()
    }

    fn shown(&self, warnings: bool) -> Vec<String> {
        let shown = self.0.iter().filter(|it| it.is_shown).map(|it| &it.finding);
        let wanted = shown.filter(|it| (it.check == Check::Warning) == warnings);
        wanted.map(|it| it.text.clone()).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        self.shown(false)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.shown(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_must_last_and_then_begins_and_ends_once() {
        let mut problems = Problems::default();
        let mut at = |second, loss: Option<u32>| {
            let text = |loss| format!("it loses {loss}%; move");
            let found = loss.map(|loss| Check::DeafNeighbour.finds_about("a", text(loss)));
            let changes = problems.update(Time::ZERO + secs(second), Vec::from_iter(found));
            String::from_iter(changes.into_iter().map(|it| it.text))
        };
        let steps = [(0, Some(1)), (14, None), (15, Some(2)), (29, Some(3)), (30, Some(4))];
        assert_eq!(steps.map(|it| at(it.0, it.1)), ["", "", "", "", "it loses 4%; move"]);
        assert_eq!([at(31, Some(5)), at(32, None)], ["", "no longer so: it loses 5%"]);
    }

    #[test]
    fn causes_come_first_and_the_list_is_bounded() {
        let mut problems = Problems::default();
        let many = (0..999).map(|number| Check::Server.finds(number.to_string()));
        let causes = ["a", "a"].map(|text| Check::Interface.finds(text));
        problems.update(Time::ZERO, many.chain(causes).collect());
        assert_eq!(problems.problems()[..2], ["a", "0"]);
        assert_eq!(problems.problems().len(), MAX_PROBLEMS);
    }
}
