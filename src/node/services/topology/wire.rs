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
const MAX_PROBLEM_BYTES: usize = 120;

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
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub neighbour: Addr,
    /// False while it is one-way, suspect or held down.
    pub is_up: bool,
    pub cost: u16,
    pub rate_100_kbit_s: Option<u32>,
    pub signal_dbm: Option<i8>,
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
    /// For neighbours that have been heard, in case the link layer does not know them.
    pub(super) fn add_links(&mut self, heard: &Set<Addr>) {
        for &neighbour in heard {
            if self.links.iter().all(|link| link.neighbour != neighbour) {
                let (rate_100_kbit_s, signal_dbm) = (None, None);
                self.links.push(Link {
                    neighbour,
                    is_up: true,
                    cost: 1,
                    rate_100_kbit_s,
                    signal_dbm,
                });
            }
        }
    }

    /// Leaves out the worst links if not all fit. Their other ends may still report them.
    pub(super) fn encode(mut self) -> Vec<u8> {
        self.tidy_problems();
        self.links.sort_by_key(|link| (!link.is_up, link.cost));
        // No link takes fewer than 8 bytes.
        self.links.truncate(MAX_REPORT_BYTES / 8);
        loop {
            let mut body = Vec::new();
            wire::append(&mut body, &self);
            if body.len() <= MAX_REPORT_BYTES || self.links.pop().is_none() {
                return body;
            }
        }
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Rejection> {
        let mut report: Self = wire::split(body)?.0;
        report.tidy_problems();
        let is_possible = body.len() <= MAX_REPORT_BYTES
            && report.address.is_host()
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
    /// `None` if it is lost, or has long been silent and `may_be_stale`.
    pub fn present(link: &LinkInfo, may_be_stale: bool) -> Option<Self> {
        let is_stale = may_be_stale && link.info.heard_s > STALE_AFTER_S;
        (link.info.state != "lost" && !is_stale).then(|| Self {
            neighbour: link.info.address,
            is_up: link.info.state == "up",
            cost: link.info.cost.map_or(1, |cost| cost.round() as u16),
            rate_100_kbit_s: link.rate_mbit_s.map(|rate| (rate * 10.0).round() as u32),
            signal_dbm: link.signal_dbm.map(|signal| signal.round() as i8),
        })
    }
}
