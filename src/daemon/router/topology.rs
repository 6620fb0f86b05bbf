//! Sending topology queries, and this node's report in answer to those of others.

use super::Router;
use crate::daemon::control::report;
use crate::node::services::topology::{Link, Report};
use crate::routing::link::LinkInfo;
use crate::routing::{Addr, Set, Time};

impl Router {
    /// What other nodes have reported so far. Asks them again if that is due.
    pub fn look(&mut self, target: Option<Addr>) -> Vec<Report> {
        if let Some(query) = self.topology.look(self.log.now(), target) {
            self.interfaces.send(report::TOPOLOGY, None, &query);
        }
        self.topology.reports().cloned().collect()
    }

    pub fn is_report_due(&self, now: Time) -> bool {
        self.topology.is_report_due(now)
    }

    /// `problems` are the whole daemon's, and are needed only if a report is due.
    pub fn answer_queries(&mut self, now: Time, problems: &[String]) {
        let describe = |target: Option<Addr>, heard: &Set<Addr>| {
            let neighbours = self.stack.neighbours(now);
            let present =
                |link: &LinkInfo| Link::present(link, !heard.contains(&link.info.address));
            Report {
                address: self.address,
                name: self.announcements.name_of(now, self.address).unwrap_or_default(),
                position: self.fix.map(|fix| fix.position),
                route: target.and_then(|target| Some((target, self.stack.next_hop(target)?))),
                problems: problems.to_vec(),
                links: neighbours.iter().filter_map(present).collect(),
            }
        };
        for (to, datagram) in self.topology.tick(now, self.stack.max_message, &describe) {
            self.interfaces.send(report::TOPOLOGY, to, &datagram);
        }
    }
}
