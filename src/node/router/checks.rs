//! What the node can tell is wrong, and who has come and gone.

use std::time::Duration;

use super::{Node, Output};
use crate::node::arp;
use crate::node::events::{Event, kind};
use crate::node::history::Change;
use crate::node::mismatch::Mismatch;
use crate::node::problems::{Check, Finding};
use crate::node::roster::Roster;
use crate::routing::link::LinkInfo;
use crate::routing::{RouteInfo, Set, Time, secs};

/// A node that has changed its address was last heard under the old one before this time has passed.
const RECENT: Duration = secs(15);
const BUSY: Duration = secs(3);
/// By then, whatever follows from a change has shown.
const SETTLED_AFTER: Duration = secs(30);
/// About where a link's cost is tripled.
const MUCH_LOSS: f32 = 0.18;

impl Node {
    /// Adds what is wrong now, and what has changed since the last review.
    pub fn review(&mut self, now: Time, findings: &mut Vec<Finding>, changes: &mut Vec<Change>) {
        if !self.started {
            return;
        }
        self.now = now;
        let (links, mut routes) = (self.stack.neighbours(now), self.stack.routes(now));
        // A position says where a node was, and not that it can be reached.
        routes.retain(|route| route.active && !self.policy().routes_by_position);
        self.update_roster(&links, &routes, changes);
        changes.extend(self.gateway_change());
        findings.extend(self.missing_gateway());
        findings.extend(self.services.mismatches.recent(now).map(|(neighbour, why)| {
            Check::Mismatch
                .finds_about(neighbour, format!("ignoring {}: {why}", self.roster.label(neighbour)))
        }));
        findings.extend(self.shared_hardware_addresses());
        findings.extend(self.services.problem(now).map(|it| Check::SameAddress.finds(it)));
        let has_cause = findings.iter().any(|finding| finding.check < Check::Unheard);
        findings.extend(self.isolation().into_iter().filter(|_| !has_cause));
        findings.extend(self.relay_problem().map(|it| Check::Relaying.finds(it)));
        findings.extend(self.lossy_links(&links, &routes));
        findings.extend(self.subnet_clashes());
        findings.extend(self.misrouted_multicast());
        findings.extend(self.rule_failure.iter().map(|cause| {
            let harm = "packets for announced prefixes cross this node encapsulated";
            Check::Warning.finds(format!("{harm}, since {cause}"))
        }));
    }

    /// The checks learn from what the node sends and tells.
    pub(super) fn note_output(&mut self, output: &Output) {
        let is_routine = match output {
            Output::Event(Event::Sent(kind, _)) => *kind != kind::TOPOLOGY,
            Output::Event(Event::Count(name)) => *name == "message_received",
            Output::Datagrams { .. } | Output::Trial(_) => true,
            _ => false,
        };
        if !is_routine {
            self.settles_at = self.now + SETTLED_AFTER;
        }
        match output {
            Output::Event(Event::Sent(kind, bytes)) => self.roster.sent(kind, *bytes),
            Output::Event(Event::Rejected { kind, from, .. }) => {
                let found = Mismatch::OF_ROUTING.into_iter().filter(|it| it.kind() == *kind);
                found.for_each(|it| self.services.mismatches.heard(self.now, *from, it))
            }
            Output::Datagrams { bytes, segment, .. } => {
                self.twins.broadcast(self.now, bytes.chunks(*segment))
            }
            Output::Multicast(bytes) => self.twins.broadcast(self.now, [&bytes[..]].into_iter()),
            _ => {}
        }
    }

    fn update_roster(&mut self, links: &[LinkInfo], routes: &[RouteInfo], told: &mut Vec<Change>) {
        let (now, gateway, routes_to_all) = (self.now, self.gateway(), self.routes_to_all());
        let roster = &mut self.roster;
        roster.set_own(now, self.services.position, gateway);
        roster.named(now, self.address, &self.services.names.own);
        for (address, peer) in self.peers.iter() {
            roster.heard(peer.heard_at, address);
            if now < peer.heard_at + RECENT {
                self.services.names.want(now, address);
            }
        }
        self.services.names.all(now).for_each(|(address, name)| roster.named(now, address, name));
        self.services.topology.arrivals().for_each(|(report, at)| roster.reported(at, report));
        let routed = Set::from_iter(routes.iter().map(|route| route.destination));
        roster.set_routes(now, &routed, routes_to_all);
        for doubted in roster.set_links(now, links, !self.stack.is_on_demand(), told) {
            self.stack.check_link(now, doubted);
        }
        roster.take_changes(told);
    }

    fn routes_to_all(&self) -> bool {
        self.settings.protocol.descriptor.is_proactive
    }

    fn isolation(&self) -> Vec<Finding> {
        let mut one_way = self.roster.one_way();
        if self.roster.neighbours().next().is_some() {
            let deaf = one_way.filter(|&(_, is_routed)| !is_routed && self.routes_to_all());
            return Vec::from_iter(deaf.map(|(address, _)| {
                let text = format!(
                    "{} is heard, but hears no node; check its antenna, and its firewall with \
                     `manetd doctor`",
                    self.roster.label(address)
                );
                Check::DeafNeighbour.finds_about(address, text)
            }));
        }
        let finding = match one_way.next() {
            Some((address, _)) => Check::Unheard.finds_about(
                "",
                format!(
                    "this node hears {}, but no node hears it; move closer, or check its antenna \
                     and transmit power",
                    self.roster.label(address)
                ),
            ),
            None if self.is_silent_when_idle() && !self.roster.has_lost_all() => return Vec::new(),
            None => Check::Alone.finds(
                "this node hears no other; move closer, or check its antenna, and that the others \
                 run in the same network",
            ),
        };
        vec![finding]
    }

    /// Routes avoid a lossy link where they can, so one that is in use is the best there is.
    fn lossy_links(&self, links: &[LinkInfo], routes: &[RouteInfo]) -> Vec<Finding> {
        let is_used = |it| {
            // Some protocols list no routes at a relay, but there only data makes a neighbour answer.
            let is_busy = self.peers.get(it).is_some_and(|peer| self.now < peer.heard_at + BUSY);
            (is_busy && !self.routes_to_all())
                || routes.iter().any(|route| route.next_hop == Some(it))
        };
        Vec::from_iter(links.iter().filter_map(|link| {
            let (address, loss) = (link.info.address, link.loss.filter(|&it| it >= MUCH_LOSS)?);
            is_used(address).then(|| {
                let text = format!(
                    "the link to {} loses {:.0}% of packets, and there is no better way; move \
                     closer, or put a node between",
                    self.roster.label(address),
                    100.0 * loss
                );
                Check::LossyLink.finds_about(address, text)
            })
        }))
    }

    fn shared_hardware_addresses(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for link in self.ports.iter().map(|port| &port.link) {
            let Some(own) = link.mac else { continue };
            let recent = self.peers.iter().filter(|(_, peer)| self.now < peer.heard_at + RECENT);
            let mut known =
                Vec::from_iter(recent.filter_map(|it| Some((it.1.mac_on(link.index)?, it.0))));
            let mut add = |mac, who: &str, patience| {
                let text = format!(
                    "{who} have the same hardware address, {}; change one with \
                     `ip link set {} address`",
                    arp::mac_text(mac, ":"),
                    link.name
                );
                let finding = Check::SameHardwareAddress.finds_about(format!("{mac:?}"), text);
                findings.push(Finding { patience, ..finding });
            };
            if self.twins.is_on(self.now, link.index) || known.iter().any(|it| it.0 == own) {
                add(own, "this node and a neighbour", Duration::ZERO);
            }
            known.sort();
            for pair in known.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
                add(pair[0].0, &format!("{} and {}", pair[0].1, pair[1].1), RECENT + secs(5));
            }
        }
        findings
    }

    /// They go to whoever looks at the map.
    pub fn set_problems(&mut self, problems: Vec<String>) {
        self.problems = problems;
    }

    /// Whether only hellos have come and gone of late, on sound links, so that a review would find
    /// nothing new.
    pub fn is_settled(&self, now: Time) -> bool {
        now >= self.settles_at && !self.is_silent_when_idle() && self.stack.links_are_sound()
    }

    pub fn review_deadline(&self) -> Option<Time> {
        self.roster.deadline()
    }

    pub fn is_silent_when_idle(&self) -> bool {
        self.stack.is_on_demand()
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }
}
