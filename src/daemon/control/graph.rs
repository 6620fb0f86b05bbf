//! The mesh as a NetJSON NetworkGraph, from a daemon's own tables and from other nodes' reports.
//! Fields may be added, but never removed or renamed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::report::{EventRow, NeighbourRow, NodeRow, RouteRow, Status};
use crate::node::name::Name;
use crate::node::services::topology::{Link, Report};
use crate::routing::{Addr, Map, Set};

const MAX_LINKS: usize = 8192;

#[derive(Serialize, Deserialize)]
pub(crate) struct Graph {
    r#type: String,
    protocol: String,
    version: String,
    metric: String,
    pub router_id: Addr,
    pub nodes: Vec<Node>,
    pub links: Vec<Edge>,
    pub properties: Properties,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Properties {
    /// The route to the node that was asked for, as far as each hop has reported its next.
    path_to: Option<Addr>,
    path: Vec<Addr>,
    /// They are no part of the graph.
    lost: Vec<NodeRow>,
    /// The latest first.
    events: Vec<EventRow>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Node {
    pub id: Addr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<Name>,
    pub properties: NodeProperties,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct NodeProperties {
    /// Whether its links and problems are known from the node itself.
    pub reported: bool,
    announces: Vec<String>,
    key_fingerprints: Vec<String>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    /// The age of that position, if the node has not just reported it.
    position_s: Option<f64>,
    problems: Vec<String>,
    gateway: Option<Addr>,
    /// On the way there from this node.
    loss: Option<f32>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Edge {
    pub source: Addr,
    pub target: Addr,
    pub cost: f32,
    pub properties: EdgeProperties,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct EdgeProperties {
    /// 1 for a link. Otherwise it is a path whose inner nodes, and perhaps length, are not known here.
    pub hops: Option<u32>,
    /// `None` if the link is known only from a route.
    up: Option<bool>,
    rate_mbit_s: Option<f64>,
    signal_dbm: Option<i8>,
    loss: Option<f32>,
}

/// By their ends, the lower first.
#[derive(Default)]
struct Edges {
    by_ends: Map<(Addr, Addr), Edge>,
    is_cut_short: bool,
}

impl Edges {
    fn add(&mut self, source: Addr, target: Addr, hops: Option<u32>) -> Option<&mut Edge> {
        let ends = (source.min(target), source.max(target));
        let has_room = self.by_ends.len() < MAX_LINKS || self.by_ends.contains_key(&ends);
        self.is_cut_short |= !has_room;
        let properties = EdgeProperties { hops, ..EdgeProperties::default() };
        let new = Edge { source, target, cost: hops.unwrap_or(1) as f32, properties };
        (has_room && source != target).then(|| self.by_ends.entry(ends).or_insert(new))
    }

    /// Where the two ends differ, the worse figure counts.
    fn add_link(&mut self, source: Addr, link: &Link) {
        let Some(Edge { cost, properties: known, .. }) = self.add(source, link.neighbour, Some(1))
        else {
            return;
        };
        *cost = cost.max(link.cost.into());
        known.up = Some(link.is_up && known.up != Some(false));
        let rate = link.rate_100_kbit_s.map(|rate| f64::from(rate) / 10.0);
        known.rate_mbit_s = known.rate_mbit_s.into_iter().chain(rate).reduce(f64::min);
        known.signal_dbm = known.signal_dbm.into_iter().chain(link.signal_dbm).min();
        let loss = link.loss_percent.map(|percent| f32::from(percent.min(100)) / 100.0);
        known.loss = known.loss.into_iter().chain(loss).reduce(f32::max);
    }
}

fn destination(route: &RouteRow) -> Option<Addr> {
    route.destination.parse::<Ipv4Addr>().ok().map(Addr::from)
}

fn edges(own: Addr, neighbours: &[NeighbourRow], routes: &[RouteRow], reports: &[Report]) -> Edges {
    let mut edges = Edges::default();
    // A silent neighbour that is still there is among the reports.
    for link in neighbours.iter().filter_map(|row| Link::present(&row.link, !reports.is_empty())) {
        edges.add_link(own, &link);
    }
    let mut reported = Set::default();
    for report in reports {
        for link in &report.links {
            edges.add_link(report.address, link);
            reported.extend([report.address, link.neighbour]);
        }
    }
    // Routes show the nodes that no report has reached.
    for route in routes {
        let Some((target, next_hop)) = destination(route).zip(route.next_hop) else { continue };
        let beyond = route.hops.map(|hops| hops.saturating_sub(1));
        if !reported.contains(&target) {
            edges.add(own, next_hop, Some(1));
            if route.active || beyond == Some(1) {
                edges.add(next_hop, target, beyond);
            }
        }
    }
    edges
}

fn path(own: Addr, target: Addr, routes: &[RouteRow], reports: &[Report]) -> Vec<Addr> {
    let route = routes.iter().find(|route| route.active && destination(route) == Some(target));
    let (mut path, mut next) = (Set::from_iter([own]), route.and_then(|route| route.next_hop));
    while let Some(hop) = next.filter(|&hop| path.insert(hop) && hop != target) {
        let route = reports.iter().find(|report| report.address == hop).and_then(|it| it.route);
        next = route.filter(|route| route.0 == target).map(|route| route.1);
    }
    path.into_iter().collect()
}

/// Along the cheapest path to each node. `None` if a link on it has not been measured.
fn losses(own: Addr, links: &[Edge]) -> Map<Addr, Option<f32>> {
    let mut around = Map::<Addr, Vec<_>>::default();
    for link in links.iter().filter(|link| link.properties.up != Some(false)) {
        around.entry(link.source).or_default().push((link.target, link));
        around.entry(link.target).or_default().push((link.source, link));
    }
    // Dijkstra's, with the packets of a thousand that arrive.
    let (mut open, mut done) = (BinaryHeap::from([(Reverse(0), Some(1000), own)]), Map::default());
    while let Some((Reverse(cost), arrive, node)) = open.pop() {
        if done.contains_key(&node) {
            continue;
        }
        done.insert(node, arrive.map(|arrive: u16| f32::from(1000 - arrive) / 1000.0));
        open.extend(around.get(&node).into_iter().flatten().map(|&(next, link)| {
            let left = arrive.zip(link.properties.loss).map(|it| f32::from(it.0) * (1.0 - it.1));
            (Reverse(cost + link.cost as u64), left.map(|left| left.round() as u16), next)
        }));
    }
    done
}

impl Graph {
    /// `None` while the daemon has no address.
    pub fn new(
        status: Status,
        neighbours: &[NeighbourRow],
        routes: &[RouteRow],
        reports: &[Report],
        path_to: Option<Addr>,
    ) -> Option<Self> {
        let own = status.address?;
        // With `--gateway` and no uplink, it offers no default route.
        let is_offered =
            |it: &String| !it.ends_with("/0") || status.uplink.as_deref() != Some("none");
        let Edges { by_ends, is_cut_short } = edges(own, neighbours, routes, reports);
        let ends = by_ends.keys().flat_map(|&(a, b)| [a, b]);
        let mut ids =
            Vec::from_iter(ends.chain([own]).chain(routes.iter().flat_map(|it| it.owner)));
        ids.sort();
        let blank = |id| (id, Node { id, label: None, properties: NodeProperties::default() });
        let mut nodes = Map::from_iter(ids.into_iter().map(blank));
        for row in neighbours {
            nodes.entry(row.link.info.address).and_modify(|node| node.label = row.name.clone());
        }
        for route in routes {
            let id = route.owner.or(destination(route));
            let Some(node) = id.and_then(|id| nodes.get_mut(&id)) else { continue };
            node.label = route.name.clone();
            node.properties.announces.extend(route.owner.map(|_| route.destination.clone()));
        }
        for report in reports {
            let Some(Node { label, properties, .. }) = nodes.get_mut(&report.address) else {
                continue;
            };
            (*label, properties.reported) = (report.name.unless_empty(), true);
            properties.latitude = report.position.map(|position| position.latitude());
            properties.longitude = report.position.map(|position| position.longitude());
            properties.problems = report.problems.clone();
            properties.key_fingerprints = report.keys.iter().map(ToString::to_string).collect();
        }
        let excess =
            is_cut_short.then(|| format!("only {MAX_LINKS} of the mesh's links are shown"));
        nodes[&own].label = status.hostname;
        nodes[&own].properties = NodeProperties {
            reported: true,
            announces: status.announce.into_iter().filter(is_offered).collect(),
            key_fingerprints: status.key_fingerprints,
            latitude: status.position.as_ref().and_then(|position| position.latitude),
            longitude: status.position.as_ref().and_then(|position| position.longitude),
            problems: status.problems.into_iter().chain(excess).collect(),
            ..NodeProperties::default()
        };
        let path = path_to.map(|target| path(own, target, routes, reports)).unwrap_or_default();
        Some(Self {
            r#type: "NetworkGraph".into(),
            protocol: status.proto,
            version: status.version,
            metric: "cost".into(),
            router_id: own,
            nodes: nodes.into_values().collect(),
            links: by_ends.into_values().collect(),
            properties: Properties { path_to, path, ..Properties::default() },
        })
    }

    /// Takes lost nodes out of the graph, and gives the others their last positions. `rows` get the
    /// loss on the way to each.
    pub fn add_memory(&mut self, rows: &mut [NodeRow], events: Vec<EventRow>) {
        self.properties.lost = rows.iter().filter(|row| row.is_lost()).cloned().collect();
        self.properties.events = events;
        let lost = Set::from_iter(self.properties.lost.iter().map(|row| row.address));
        self.nodes.retain(|node| !lost.contains(&node.id));
        self.links.retain(|link| !lost.contains(&link.source) && !lost.contains(&link.target));
        let losses = losses(self.router_id, &self.links);
        let mut nodes = Map::from_iter(self.nodes.iter_mut().map(|node| (node.id, node)));
        for row in rows {
            row.loss = losses.get(&row.address).copied().flatten();
            let Some(Node { label, properties, .. }) = nodes.get_mut(&row.address) else {
                continue;
            };
            *label = label.take().or(row.name.clone());
            (properties.gateway, properties.loss) = (row.gateway, row.loss);
            if properties.latitude.is_none() {
                (properties.latitude, properties.longitude) = (row.latitude, row.longitude);
                properties.position_s = row.position_s;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    const OWN: Addr = Addr::of_node(0);

    /// Node 1 is the only working neighbour, and 3, 4 and 5 lie beyond it.
    fn tables() -> ([NeighbourRow; 2], [RouteRow; 4]) {
        let neighbours = [(1, "up"), (2, "lost")].map(|(node, state)| {
            from_value(json!({"address": Addr::of_node(node), "state": state, "heard_s": 0}))
                .unwrap()
        });
        let routes = [(1, Some(1)), (3, Some(2)), (4, Some(4)), (5, None)].map(|(node, hops)| {
            let (to, via) = (Addr::of_node(node), Addr::of_node(1));
            let row = json!({"destination": to, "next_hop": via, "hops": hops, "active": true, "state": "active", "detail": ""});
            from_value(row).unwrap()
        });
        (neighbours, routes)
    }

    /// Of a node with one link, which is also its route to node 4.
    fn report(node: usize, neighbour: usize, cost: u16) -> Report {
        let [address, neighbour] = [node, neighbour].map(Addr::of_node);
        let (rate_100_kbit_s, signal_dbm) = (Some(540 / u32::from(cost)), Some(-60 - cost as i8));
        let (loss_percent, blank) = (Some(10 * cost as u8), Link::unmeasured(neighbour));
        let links = vec![Link { cost, rate_100_kbit_s, signal_dbm, loss_percent, ..blank }];
        Report { route: Some((Addr::of_node(4), neighbour)), links, ..Report::of(address) }
    }

    fn ends(reports: &[Report]) -> Vec<(usize, usize, Option<u32>)> {
        let (neighbours, routes) = tables();
        let edges = edges(OWN, &neighbours, &routes, reports).by_ends.into_values();
        edges
            .map(|it| (it.source.node_index(), it.target.node_index(), it.properties.hops))
            .collect()
    }

    #[test]
    fn only_what_is_known_to_be_a_link_is_shown_as_one() {
        assert_eq!(ends(&[]), [(0, 1, Some(1)), (1, 3, Some(1)), (1, 4, Some(3)), (1, 5, None)]);
    }

    #[test]
    fn reported_links_replace_guesses() {
        assert_eq!(
            ends(&[report(1, 3, 1), report(3, 4, 1)]),
            [(0, 1, Some(1)), (1, 3, Some(1)), (3, 4, Some(1)), (1, 5, None)]
        );
    }

    #[test]
    fn a_link_that_has_long_been_silent_gives_way_to_reports() {
        let mut neighbours = tables().0;
        neighbours[0].link.info.heard_s = 30.0;
        let count = |reports: &[Report]| edges(OWN, &neighbours, &[], reports).by_ends.len();
        assert_eq!([count(&[]), count(&[report(3, 4, 1)])], [1, 1]);
    }

    #[test]
    fn a_link_is_as_bad_as_its_worse_end() {
        let edges = edges(OWN, &[], &[], &[report(1, 2, 9), report(2, 1, 3)]).by_ends;
        let Edge { cost, properties, .. } = &edges[0];
        assert_eq!(
            (*cost, properties.rate_mbit_s, properties.signal_dbm),
            (9.0, Some(6.0), Some(-69))
        );
    }

    #[test]
    fn losses_add_up_along_the_cheapest_path() {
        let reports = [report(1, 0, 1), report(2, 1, 2), report(2, 0, 4)];
        let links = Vec::from_iter(edges(OWN, &[], &[], &reports).by_ends.into_values());
        assert_eq!(Vec::from_iter(losses(OWN, &links).into_values()), [0.0, 0.1, 0.28].map(Some));
    }

    #[test]
    fn a_path_ends_at_its_target_at_a_gap_or_at_a_loop() {
        let hops = |reports: &[Report]| {
            let path = path(OWN, Addr::of_node(4), &tables().1, reports);
            Vec::from_iter(path.into_iter().map(Addr::node_index))
        };
        assert_eq!(hops(&[report(1, 3, 1), report(3, 4, 1), report(4, 5, 1)]), [0, 1, 3, 4]);
        assert_eq!(hops(&[report(1, 3, 1)]), [0, 1, 3]);
        assert_eq!(hops(&[report(1, 3, 1), report(3, 1, 1)]), [0, 1, 3]);
    }
}
