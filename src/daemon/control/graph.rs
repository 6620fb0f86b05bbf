//! The mesh as a NetJSON NetworkGraph, from a daemon's own tables and from other nodes' reports.
//! Fields may be added, but never removed or renamed.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::report::{NeighbourRow, RouteRow, Status};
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
    pub properties: Path,
}

/// The route to the node that was asked for, as far as each hop has reported its next.
#[derive(Serialize, Deserialize)]
pub(crate) struct Path {
    path_to: Option<Addr>,
    path: Vec<Addr>,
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
    problems: Vec<String>,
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
            announces: status.announce,
            key_fingerprints: status.key_fingerprints,
            latitude: status.position.as_ref().and_then(|position| position.latitude),
            longitude: status.position.as_ref().and_then(|position| position.longitude),
            problems: status.problems.into_iter().chain(excess).collect(),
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
            properties: Path { path_to, path },
        })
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
        let links = vec![Link { neighbour, is_up: true, cost, rate_100_kbit_s, signal_dbm }];
        let (name, route) = (Name::default(), Some((Addr::of_node(4), neighbour)));
        Report { address, name, position: None, keys: vec![], route, problems: Vec::new(), links }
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
