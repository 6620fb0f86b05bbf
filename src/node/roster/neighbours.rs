//! Which nodes are neighbours, as a person would count them.
//!
//! With hellos the link layer knows. Without, silence means nothing: a node that has been heard is a
//! neighbour until a probe fails, and probes are asked for when there is reason to doubt.

use std::time::Duration;

use super::Roster;
use crate::node::history::{Change, Topic};
use crate::routing::link::LinkInfo;
use crate::routing::{Addr, Map, Time, earliest, secs};

/// A link that is back sooner is not worth telling of.
const BRIEF: Duration = secs(2);
const CHECK_GAP: Duration = secs(10);
const MOST_CHECKED: usize = 4;
/// For so long, a neighbour that was heard and did not answer counts as one-way.
const ONE_WAY_MEMORY: Duration = secs(60);

#[derive(Default)]
pub(super) struct Link {
    pub heard_at: Option<Time>,
    /// When probes last failed, unless it has answered since.
    failed_at: Option<Time>,
    /// It was heard after a failure, and is being probed again.
    is_checked: bool,
    is_one_way: bool,
    down_since: Option<Time>,
    is_told_up: bool,
}

impl Link {
    pub fn is_up(&self) -> bool {
        self.is_told_up && self.down_since.is_none()
    }

    /// Says whether it works, where there are no hellos.
    fn follow_on_demand(&mut self, now: Time, row: Option<&LinkInfo>) -> bool {
        if row.is_some_and(LinkInfo::works) {
            self.failed_at = None;
        }
        let is_recent = self.heard_at.is_some_and(|at| now < at + ONE_WAY_MEMORY);
        self.is_one_way &= self.failed_at.is_some() && is_recent;
        self.heard_at.is_some() && self.failed_at.is_none()
    }
}

impl Roster {
    /// This node has heard it directly.
    pub fn heard(&mut self, at: Time, address: Addr) {
        let own = self.address;
        let known = self.entry(address, at.as_secs_f64());
        known.heard(at.as_secs_f64(), own);
        known.was_near = true;
        if known.link.heard_at.replace(at).is_none() {
            self.beacons.new_neighbour();
        }
    }

    /// Probes have gone unanswered, or have been answered.
    pub fn probed(&mut self, now: Time, address: Addr, has_answered: bool) {
        let Some(known) = self.nodes.get_mut(&address) else { return };
        known.link.failed_at = (!has_answered).then_some(now);
        known.link.is_one_way |= std::mem::take(&mut known.link.is_checked) && !has_answered;
    }

    pub(super) fn doubt_neighbours(&mut self, now: Time) {
        self.next_check = Some(self.checked_at.map_or(now, |at| at + CHECK_GAP));
    }

    /// Takes the link layer's table, and returns the neighbours to probe.
    pub fn set_links(
        &mut self,
        now: Time,
        rows: &[LinkInfo],
        has_hellos: bool,
        changes: &mut Vec<Change>,
    ) -> Vec<Addr> {
        let rows = Map::from_iter(rows.iter().map(|row| (row.info.address, row)));
        for index in 1..self.nodes.len() {
            let (address, link) = (self.nodes.keys()[index], &mut self.nodes[index].link);
            let row = rows.get(&address).copied();
            let works = if has_hellos {
                link.is_one_way = row.is_some_and(|row| !row.works() && row.info.state != "lost");
                row.is_some_and(LinkInfo::works)
            } else {
                link.follow_on_demand(now, row)
            };
            link.down_since = (!works && link.is_told_up).then(|| link.down_since.unwrap_or(now));
            let is_up = works || link.down_since.is_some_and(|since| now < since + BRIEF);
            if std::mem::replace(&mut link.is_told_up, is_up) != is_up {
                link.down_since = None;
                let state = if is_up { "found" } else { "lost" };
                let text = format!("{state} the neighbour {}", self.label(address));
                let subject = address.to_string();
                changes.push(Change { topic: Topic::Neighbour, subject, state, text });
            }
        }
        if has_hellos {
            self.next_check = None;
            return Vec::new();
        }
        self.checks(now)
    }

    fn checks(&mut self, now: Time) -> Vec<Addr> {
        if self.has_lost_all() {
            self.doubt_neighbours(now);
        }
        let doubts = self.next_check.take_if(|due| *due <= now).is_some();
        self.checked_at = if doubts { Some(now) } else { self.checked_at };
        let mut wanted = Vec::new();
        for (&address, known) in &mut self.nodes {
            let link = &mut known.link;
            let is_back = link.failed_at.is_some() && link.heard_at > link.failed_at;
            if is_back && !std::mem::replace(&mut link.is_checked, true) {
                wanted.push((Some(Time::NEVER), address));
            } else if doubts && link.heard_at.is_some() {
                wanted.push((link.heard_at, address));
            }
        }
        wanted.sort();
        let back = wanted.iter().filter(|it| it.0 == Some(Time::NEVER)).count();
        wanted.into_iter().rev().take(back.max(MOST_CHECKED)).map(|(_, address)| address).collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        let failing = self.nodes.values().map(|it| it.link.down_since.map(|at| at + BRIEF));
        earliest(failing.chain([self.next_check]))
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Addr> {
        self.others().filter(|(_, known)| known.link.is_up()).map(|(address, _)| address)
    }

    /// Those that are heard and do not hear this node, and whether there is a route to each.
    pub fn one_way(&self) -> impl Iterator<Item = (Addr, bool)> {
        let one_way = self.others().filter(|(_, known)| known.link.is_one_way);
        one_way.map(|(address, known)| (address, known.is_routed))
    }

    /// Whether it has had neighbours, and has none now.
    pub fn has_lost_all(&self) -> bool {
        self.neighbours().next().is_none() && self.others().any(|it| it.1.link.heard_at.is_some())
    }
}
