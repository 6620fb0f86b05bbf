//! Topology queries and reports. A datagram is a run of items.

use serde::{Deserialize, Serialize};

use crate::node::name::Name;
use crate::node::services::sessions::Fingerprint;
use crate::routing::link::LinkInfo;
use crate::routing::{Addr, Position, Rejection, Set, wire};

/// With its headers and a key's seal, a report then fits the least MTU of any relay.
const MAX_REPORT_BYTES: usize = 484;
/// Without hellos, the link layer keeps a link long after it was last heard.
const STALE_AFTER_S: f64 = 15.0;
const MAX_PROBLEMS: usize = 2;
const MAX_PROBLEM_BYTES: usize = 160;
const MAX_SIGHTINGS: usize = 4;
/// Where not all fits, sightings give way to so many links.
const LEAST_LINKS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Query {
    pub origin: Addr,
    pub id: [u8; 4],
    /// Of the path from the origin to the sender.
    pub cost: u16,
    /// Each node reports its next hop to this one.
    pub target: Option<Addr>,
}

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub address: Addr,
    pub name: Name,
    pub position: Option<Position>,
    pub keys: Vec<Fingerprint>,
    /// The query's target, and the next hop to it.
    pub route: Option<(Addr, Addr)>,
    pub problems: Vec<String>,
    pub links: Vec<Link>,
    pub gateway: Option<Addr>,
    /// Of nodes that may be lost, the most useful first.
    pub sightings: Vec<Sighting>,
}

/// When and by whom a node was last heard.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub address: Addr,
    pub by: Addr,
    pub heard_s: u32,
    /// Its last, and the age of that in seconds.
    pub position: Option<(u32, Position)>,
}

impl Sighting {
    pub fn is_possible(&self) -> bool {
        self.address.is_host() && self.position.is_none_or(|(_, position)| position.is_possible())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub neighbour: Addr,
    /// False while it cannot be used, as when it is one-way.
    pub is_up: bool,
    pub cost: u16,
    pub rate_100_kbit_s: Option<u32>,
    pub signal_dbm: Option<i8>,
    pub loss_percent: Option<u8>,
    pub heard_s: u8,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Item {
    Query(Query),
    Report(Passing),
}

/// A report on its way to the origin of the query.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Passing {
    pub origin: Addr,
    pub hops_left: u8,
    /// Relays pass it on as it is, so a later release can add fields.
    pub body: Vec<u8>,
}

impl Report {
    /// Of a node that has nothing to say.
    pub fn of(address: Addr) -> Self {
        let (name, position, keys, route, problems, links, gateway, sightings) = Default::default();
        Self { address, name, position, keys, route, problems, links, gateway, sightings }
    }

    /// For neighbours that have just been heard, which the link layer may not know.
    pub(super) fn add_links(&mut self, heard: &Set<Addr>) {
        self.sightings.retain(|sighting| !heard.contains(&sighting.address));
        for &neighbour in heard {
            match self.links.iter_mut().find(|link| link.neighbour == neighbour) {
                Some(link) => link.heard_s = 0,
                None => self.links.push(Link::unmeasured(neighbour)),
            }
        }
    }

    /// Leaves out the worst links if not all fit. Their other ends may still report them.
    pub(super) fn encode(mut self) -> Vec<u8> {
        self.tidy_problems();
        self.links.sort_by_key(|link| (!link.is_up, link.cost));
        // No link takes fewer than 8 bytes.
        self.links.truncate(MAX_REPORT_BYTES / 8);
        self.sightings.truncate(MAX_SIGHTINGS);
        loop {
            let mut body = Vec::new();
            wire::append(&mut body, &self);
            let mut shorten = || {
                (self.links.len() <= LEAST_LINKS && self.sightings.pop().is_some())
                    || self.links.pop().is_some()
            };
            if body.len() <= MAX_REPORT_BYTES || !shorten() {
                return body;
            }
        }
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Rejection> {
        let mut report: Self = wire::split(body)?.0;
        report.tidy_problems();
        let is_possible = body.len() <= MAX_REPORT_BYTES
            && report.address.is_host()
            && report.sightings.iter().all(Sighting::is_possible)
            && report.position.is_none_or(Position::is_possible);
        if is_possible { Ok(report) } else { Err(Rejection::Malformed) }
    }

    /// Short lines of printable ASCII.
    fn tidy_problems(&mut self) {
        self.problems.truncate(MAX_PROBLEMS);
        self.problems.shrink_to_fit();
        for problem in &mut self.problems {
            *problem = problem.replace(|letter: char| !letter.is_ascii_graphic(), " ");
            if problem.len() > MAX_PROBLEM_BYTES {
                problem.replace_range(MAX_PROBLEM_BYTES - 3.., "...");
            }
        }
    }
}

impl Link {
    pub fn unmeasured(neighbour: Addr) -> Self {
        let (rate_100_kbit_s, signal_dbm, loss_percent, heard_s) = Default::default();
        Self { neighbour, is_up: true, cost: 1, rate_100_kbit_s, signal_dbm, loss_percent, heard_s }
    }

    /// `None` if it is lost, or has long been silent and `may_be_stale`.
    pub fn present(link: &LinkInfo, may_be_stale: bool) -> Option<Self> {
        let is_stale = may_be_stale && link.info.heard_s > STALE_AFTER_S;
        (link.info.state != "lost" && !is_stale).then(|| Self {
            neighbour: link.info.address,
            is_up: link.works(),
            cost: link.info.cost.map_or(1, |cost| cost.round() as u16),
            rate_100_kbit_s: link.rate_mbit_s.map(|rate| (rate * 10.0).round() as u32),
            signal_dbm: link.signal_dbm.map(|signal| signal.round() as i8),
            loss_percent: link.loss.map(|loss| (100.0 * loss).round() as u8),
            heard_s: link.info.heard_s.ceil() as u8,
        })
    }
}
