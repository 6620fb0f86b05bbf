//! What the control socket, the metrics and the map ask of the daemon.

use super::Supervisor;
use crate::daemon::control::graph::Graph;
use crate::daemon::control::report::{
    EventRow, InterfaceRow, NeighbourRow, Nodes, PositionRow, RouteRow, Status,
};
use crate::daemon::driver::Driver;
use crate::node::name::Name;
use crate::node::router::Node;
use crate::node::trace::Route;
use crate::routing::Addr;

/// The map shows so many of the latest.
const EVENTS_ON_MAP: usize = 12;

impl Supervisor {
    pub fn neighbours(&self) -> Vec<NeighbourRow> {
        self.node().map_or(Vec::new(), |node| node.neighbours(self.clock.now()))
    }

    pub fn routes(&self) -> impl Iterator<Item = RouteRow> {
        self.driver.iter().flat_map(Driver::routes)
    }

    /// Someone is about to read the node's tables, so the names that they lack are asked for.
    pub fn for_reader(&mut self) -> &mut Self {
        self.asked.notify_one();
        self.driver.iter_mut().for_each(|driver| driver.node.want_names(self.clock.now()));
        self
    }

    /// The whole mesh as far as it has reported, with the path to `target`.
    pub fn look(&mut self, target: Option<Addr>) -> Option<Graph> {
        self.survey(target).map(|(graph, _)| graph)
    }

    pub fn nodes(&mut self) -> Option<Nodes> {
        self.survey(None).map(|(_, nodes)| nodes)
    }

    fn survey(&mut self, target: Option<Addr>) -> Option<(Graph, Nodes)> {
        let now = self.clock.now();
        let (reports, is_waiting) = self.driver.as_mut()?.node.look(now, target);
        let status = self.for_reader().status();
        let mut graph = Graph::new(
            status,
            &self.neighbours(),
            &Vec::from_iter(self.routes()),
            &reports,
            target,
        )?;
        let mut nodes = self.node()?.roster().rows(now);
        graph.add_memory(
            &mut nodes,
            self.diagnosis.history.rows(now).rev().take(EVENTS_ON_MAP).collect(),
        );
        Some((graph, Nodes { nodes, is_waiting }))
    }

    /// `None` until there is a result.
    pub fn trace(&mut self, target: Addr) -> Option<Route> {
        self.asked.notify_one();
        match self.driver.as_mut().filter(|driver| driver.node.is_started()) {
            Some(driver) => driver.node.trace(self.clock.now(), target),
            None => Some(Route { target, reached: false, hops: Vec::new() }),
        }
    }

    pub fn events(&mut self) -> Vec<EventRow> {
        self.review();
        self.diagnosis.history.rows(self.clock.now()).collect()
    }

    pub fn hostname(&self) -> Name {
        self.config.options.name()
    }

    pub fn status(&mut self) -> Status {
        self.review();
        let (options, protocol) = (&self.config.options, &self.config.node.protocol);
        let (driver, node) = (self.driver.as_ref(), self.node());
        let fix = self.position.fix;
        let position = options.position.as_ref().map(|source| PositionRow {
            source: source.to_string(),
            state: self.position.note.clone(),
            latitude: fix.map(|fix| fix.position.latitude()),
            longitude: fix.map(|fix| fix.position.longitude()),
            speed: fix.map(|fix| fix.speed),
            heading: fix.map(|fix| fix.heading),
        });
        let (roster, gateway) = (node.map(Node::roster), node.and_then(Node::gateway));
        Status {
            verdict: self.diagnosis.verdict(node),
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            proto: protocol.descriptor.name.into(),
            profile: protocol.profile,
            forwarding: protocol.forwarding,
            address: node.map(Node::address),
            hostname: self.hostname().unless_empty(),
            uptime_s: self.clock.now().as_secs_f64(),
            interfaces: self
                .interfaces
                .iter()
                .map(|(name, state)| InterfaceRow { name: name.clone(), state: state.clone() })
                .collect(),
            mesh: node.iter().flat_map(|node| &node.plan().mesh).map(ToString::to_string).collect(),
            announce: options.announce.iter().map(ToString::to_string).collect(),
            accept: options.accept.iter().map(ToString::to_string).collect(),
            clients: node
                .into_iter()
                .flat_map(Node::client_interfaces)
                .map(|(name, state)| InterfaceRow { name: name.clone(), state })
                .collect(),
            keys: self.fingerprints().len(),
            key_fingerprints: self.fingerprints(),
            encrypted: self.config.node.encrypts(),
            position,
            neighbours: roster.map_or(0, |roster| roster.neighbours().count()),
            lost: roster.iter().flat_map(|roster| roster.lost()).collect(),
            gateway,
            gateway_name: gateway.and_then(|gateway| roster?.name(gateway).cloned()),
            routes: self.routes().filter(|route| route.active).count(),
            problems: self.diagnosis.problems.problems(),
            warnings: self.diagnosis.problems.warnings(),
            uplink: self.gateway.uplink.state(),
            relaying: node.and_then(Node::relaying),
            multicast: driver.map(Driver::multicast),
            counters: self.journal.counters(),
        }
    }
}
