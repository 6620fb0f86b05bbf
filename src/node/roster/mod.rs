//! Every node seen since the start: whether it is still there, and where and by whom it was last heard.
//!
//! Each node remembers its own neighbours, which tell it their positions. Whoever looks at the map
//! collects those memories with the reports, so nobody need be looking when a node vanishes.

mod beacons;
mod neighbours;
#[cfg(test)]
mod tests;

use std::time::Duration;

use beacons::Beacons;
use neighbours::Link;
use serde::{Deserialize, Serialize};

use super::history::{Change, Topic};
use super::name::Name;
use super::services::topology::{Report, Sighting};
use crate::routing::{Addr, Map, Position, Set, Time, millis};

const MAX_NODES: usize = 2048;
/// Under a protocol that keeps routes to all, a node is lost after so long without a route or a sign.
const LOST_AFTER: Moment = 10.0;
/// The loss of a route is told to the roster within this time, however long ago it was last told.
const TOLD_WITHIN: Moment = 2.0;
/// A neighbour that was heard more recently is among the links of a report.
const SILENT_AFTER: Moment = 5.0;
/// A sighting's age is rounded, and it takes time to arrive.
const AGE_ERROR: Moment = 1.5;
/// So many of a report's sightings are the latest, and the others take turns.
const LATEST_SIGHTINGS: usize = 2;
/// When all that were expected have reported, the time for any others.
const SHORT_LOOK: Duration = millis(1200);

/// Seconds since the start. What others have heard before that is negative, which a `Time` cannot be.
type Moment = f64;

/// One row of `manetd nodes`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeRow {
    pub name: Option<Name>,
    pub address: Addr,
    /// `up` or `lost`.
    pub state: String,
    /// Seconds since it was heard, or else since there was a route to it.
    pub heard_s: f64,
    pub heard_by: Option<Addr>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    /// The age of that position.
    pub position_s: Option<f64>,
    pub gateway: Option<Addr>,
    /// The share of packets that is lost on the way to it.
    pub loss: Option<f32>,
}

impl NodeRow {
    pub fn is_lost(&self) -> bool {
        self.state == "lost"
    }
}

pub(crate) struct Roster {
    address: Addr,
    /// This node comes first.
    nodes: Map<Addr, Known>,
    /// Whether the protocol keeps a route to every node that is there.
    routes_to_all: bool,
    /// The most reports that the present look has had, and since when.
    look: (usize, Time),
    /// When to ask silent neighbours whether they are there.
    next_check: Option<Time>,
    checked_at: Option<Time>,
    beacons: Beacons,
}

#[derive(Default)]
struct Known {
    name: Option<Name>,
    /// The last sign that it is there.
    seen_at: Moment,
    heard: Option<(Moment, Addr)>,
    position: Option<(Moment, Position)>,
    /// The position that a beacon of ours last passed on, and when.
    passed_on: Option<(Time, Position)>,
    gateway: Option<Addr>,
    /// When it was given up. A later sign undoes that.
    lost_at: Option<Moment>,
    /// Whether the history has it as up.
    is_told_up: bool,
    is_routed: bool,
    /// It has been within two hops, so this node may be the one to remember it.
    was_near: bool,
    link: Link,
}

impl Known {
    fn is_lost(&self) -> bool {
        self.lost_at.is_some_and(|lost_at| self.seen_at <= lost_at)
    }

    fn seen(&mut self, at: Moment) {
        self.seen_at = self.seen_at.max(at);
    }

    fn heard(&mut self, at: Moment, by: Addr) {
        self.seen(at);
        if self.heard.is_none_or(|(known, _)| at > known) {
            self.heard = Some((at, by));
        }
    }

    fn located(&mut self, at: Moment, position: Position) {
        if self.position.is_none_or(|(known, _)| at >= known) {
            self.position = Some((at, position));
        }
    }

    fn sighting(&self, now: Moment, address: Addr) -> Option<Sighting> {
        let ((heard_at, by), age) = (self.heard?, |at: Moment| (now - at).ceil() as u32);
        let position = self.position.map(|(at, position)| (age(at), position));
        Some(Sighting { address, by, heard_s: age(heard_at), position })
    }
}

impl Roster {
    pub fn new(address: Addr) -> Self {
        Self {
            address,
            nodes: Map::from_iter([(address, Known { is_told_up: true, ..Known::default() })]),
            routes_to_all: false,
            look: (0, Time::ZERO),
            next_check: None,
            checked_at: None,
            beacons: Beacons::default(),
        }
    }

    /// Finds a node, or adds it as seen `at` that moment. A full list forgets those longest unseen.
    fn entry(&mut self, address: Addr, at: Moment) -> &mut Known {
        if self.nodes.len() >= MAX_NODES && !self.nodes.contains_key(&address) {
            self.nodes[0].seen_at = Moment::MAX;
            self.nodes.sort_by(|_, a, _, b| b.seen_at.total_cmp(&a.seen_at));
            self.nodes.truncate(MAX_NODES - MAX_NODES / 16);
        }
        self.nodes.entry(address).or_insert_with(|| Known { seen_at: at, ..Known::default() })
    }

    fn others(&self) -> impl Iterator<Item = (Addr, &Known)> {
        self.nodes.iter().skip(1).map(|(&address, known)| (address, known))
    }

    /// A node that has told its name, at some time.
    pub fn named(&mut self, now: Time, address: Addr, name: &Name) {
        let known = self.entry(address, now.as_secs_f64());
        if known.name.as_ref() != Some(name) {
            known.name = name.unless_empty();
        }
    }

    pub fn set_own(&mut self, now: Time, position: Option<Position>, gateway: Option<Addr>) {
        let (own, now) = (&mut self.nodes[0], now.as_secs_f64());
        (own.seen_at, own.gateway) = (now, gateway);
        position.into_iter().for_each(|position| own.located(now, position));
    }

    /// The nodes to which the protocol has a route. One that was found on demand may be stale, and
    /// counts only when it is new.
    pub fn set_routes(&mut self, now: Time, routed: &Set<Addr>, routes_to_all: bool) {
        let now = now.as_secs_f64();
        self.routes_to_all = routes_to_all;
        routed.iter().for_each(|&address| _ = self.entry(address, now));
        for (address, known) in self.nodes.iter_mut().skip(1) {
            let was_routed = std::mem::replace(&mut known.is_routed, routed.contains(address));
            if known.is_routed && (routes_to_all || !was_routed) {
                known.seen(now);
            } else if was_routed && routes_to_all {
                known.seen(now - TOLD_WITHIN);
            } else if routes_to_all && now >= known.seen_at + LOST_AFTER {
                known.lost_at = Some(known.seen_at + LOST_AFTER / 2.0);
            }
        }
    }

    /// A search for a route to it has failed.
    pub fn unreachable(&mut self, now: Time, address: Addr) {
        self.doubt_neighbours(now);
        let (known, now) = (self.nodes.get_mut(&address), now.as_secs_f64());
        if let Some(known) = known.filter(|it| now > it.seen_at + SILENT_AFTER) {
            known.lost_at = Some(now);
        }
    }

    pub fn reported(&mut self, arrived: Time, report: &Report) {
        let at = arrived.as_secs_f64();
        let known = self.entry(report.address, at);
        known.seen(at);
        (known.name, known.gateway) = (report.name.unless_empty(), report.gateway);
        report.position.into_iter().for_each(|position| known.located(at, position));
        for link in report.links.iter().filter(|link| link.neighbour.is_host()) {
            let heard_at = at - f64::from(link.heard_s);
            self.entry(link.neighbour, heard_at).heard(heard_at, report.address);
        }
        report.sightings.iter().for_each(|sighting| _ = self.sighted(at, sighting));
    }

    fn sighted(&mut self, now: Moment, sighting: &Sighting) -> &mut Known {
        let heard_at = now - f64::from(sighting.heard_s);
        let is_new = !self.nodes.contains_key(&sighting.address);
        let known = self.entry(sighting.address, heard_at);
        if known.heard.is_none_or(|(at, _)| heard_at > at + AGE_ERROR) {
            known.heard(heard_at, sighting.by);
        }
        if let Some((age, position)) = sighting.position {
            known.located(now - f64::from(age), position);
        }
        if is_new && now >= heard_at + LOST_AFTER {
            known.lost_at = Some(heard_at + LOST_AFTER / 2.0);
        }
        known
    }

    /// Someone begins to look at the map.
    pub fn begin_look(&mut self, now: Time) {
        self.look = (0, now);
    }

    /// These have reported so far. When no more have for `patience`, the others are lost. Says
    /// whether it is worth waiting no longer.
    pub fn judge_look(&mut self, now: Time, reported: &Set<Addr>, patience: Duration) -> bool {
        if reported.len() > self.look.0 {
            self.look = (reported.len(), now);
        }
        let (quiet, now, mut is_complete) = (now - self.look.1, now.as_secs_f64(), true);
        for (_, known) in self.nodes.iter_mut().skip(1).filter(|it| !reported.contains(it.0)) {
            if quiet >= patience && now >= known.seen_at + patience.as_secs_f64() {
                known.lost_at = known.lost_at.filter(|_| known.is_lost()).or(Some(now));
            }
            // Its neighbours may yet tell its name.
            is_complete &= known.is_lost() && known.name.is_some();
        }
        quiet >= if is_complete { SHORT_LOOK } else { patience }
    }

    /// The nodes that have been lost and found since the last call.
    pub fn take_changes(&mut self, changes: &mut Vec<Change>) {
        for index in 1..self.nodes.len() {
            let (address, known) = (self.nodes.keys()[index], &mut self.nodes[index]);
            let is_up = !known.is_lost();
            // A new neighbour is told of as that.
            let is_news = known.lost_at.is_some() || known.link.heard_at.is_none();
            if std::mem::replace(&mut known.is_told_up, is_up) == is_up || !is_news {
                continue;
            }
            let state = if is_up { "found" } else { "lost" };
            let text = format!("{state} the node {}", self.label(address));
            changes.push(Change { topic: Topic::Node, subject: address.to_string(), state, text });
        }
    }

    /// What this node remembers of those that may be lost, the most useful first.
    pub fn sightings(&self, now: Time, target: Option<Addr>) -> Vec<Sighting> {
        let now = now.as_secs_f64();
        let near = self.others().filter(|(_, known)| known.was_near);
        let doubtful = near.filter(|(_, known)| !(self.routes_to_all && known.is_routed));
        let mut all = Vec::from_iter(doubtful.filter_map(|it| it.1.sighting(now, it.0)));
        all.retain(|it| {
            f64::from(it.heard_s) > SILENT_AFTER || !self.nodes[&it.address].link.is_up()
        });
        all.sort_by_key(|it| (Some(it.address) != target, it.by != self.address, it.heard_s));
        if let Some(rest @ [_, ..]) = all.get_mut(LATEST_SIGHTINGS..) {
            rest.rotate_left((now * 1e3) as usize % rest.len());
        }
        all
    }

    /// Its name, if that is known, and its address.
    pub fn label(&self, address: Addr) -> String {
        self.name(address).map_or(address.to_string(), |name| format!("{name} ({address})"))
    }

    pub fn name(&self, address: Addr) -> Option<&Name> {
        self.nodes.get(&address)?.name.as_ref()
    }

    /// With this one.
    pub fn count_up(&self) -> usize {
        self.nodes.len() - self.lost().count()
    }

    pub fn lost(&self) -> impl Iterator<Item = Addr> {
        self.others().filter(|(_, known)| known.is_lost()).map(|(address, _)| address)
    }

    /// By address, and without the loss.
    pub fn rows(&self, now: Time) -> Vec<NodeRow> {
        let age = |at: Moment| ((now.as_secs_f64() - at).max(0.0) * 10.0).round() / 10.0;
        let mut rows = Vec::from_iter(self.nodes.iter().map(|(&address, known)| {
            let heard = known.heard.filter(|_| address != self.address);
            NodeRow {
                name: known.name.clone(),
                address,
                state: if known.is_lost() { "lost" } else { "up" }.into(),
                heard_s: age(heard.map_or(known.seen_at, |(at, _)| at)),
                heard_by: heard.map(|(_, by)| by),
                latitude: known.position.map(|(_, position)| position.latitude()),
                longitude: known.position.map(|(_, position)| position.longitude()),
                position_s: known.position.map(|(at, _)| age(at)),
                gateway: known.gateway,
                loss: None,
            }
        }));
        rows.sort_by_key(|row| row.address);
        rows
    }
}
