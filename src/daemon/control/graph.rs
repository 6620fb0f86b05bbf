//! The mesh as a daemon's answers show it: links to its neighbours, and who lies beyond each.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::report::{NeighbourRow, RouteRow};
use crate::routing::{Addr, Map};

pub(crate) struct Graph {
    pub nodes: BTreeSet<Addr>,
    pub edges: Vec<Edge>,
}

pub(crate) struct Edge {
    pub source: Addr,
    pub target: Addr,
    pub cost: f32,
    /// 1 for a link. Otherwise it is a path whose inner nodes, and perhaps length, are not known here.
    pub hops: Option<u32>,
}

impl Graph {
    pub fn new(own: Addr, neighbours: &[NeighbourRow], routes: &[RouteRow]) -> Self {
        let mut edges = Map::default();
        let mut join = |source: Addr, target: Addr, hops: Option<u32>, cost: Option<f32>| {
            if source != target {
                let cost = cost.unwrap_or(hops.unwrap_or(1) as f32);
                let ends = (source.min(target), source.max(target));
                edges.entry(ends).or_insert(Edge { source, target, cost, hops });
            }
        };
        for info in neighbours.iter().map(|row| &row.link.info).filter(|info| info.state != "lost")
        {
            join(own, info.address, Some(1), info.cost);
        }
        for route in routes {
            let target = route.destination.parse::<Ipv4Addr>().ok().map(Addr::from);
            let Some((target, next_hop)) = target.zip(route.next_hop) else { continue };
            join(own, next_hop, Some(1), None);
            let beyond = route.hops.map(|hops| hops.saturating_sub(1));
            if route.active || beyond == Some(1) {
                join(next_hop, target, beyond, None);
            }
        }
        let nodes = edges.keys().flat_map(|&(a, b)| [a, b]).chain([own]).collect();
        Self { nodes, edges: edges.into_values().collect() }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn only_what_is_known_to_be_a_link_is_shown_as_one() {
        let neighbours = [(1, "up"), (2, "lost")].map(|(node, state)| {
            from_value(json!({"address": Addr::of_node(node), "state": state, "heard_s": 0}))
                .unwrap()
        });
        let routes = [(1, Some(1)), (3, Some(2)), (4, Some(4)), (5, None)].map(|(node, hops)| {
            let (to, via) = (Addr::of_node(node), Addr::of_node(1));
            let row = json!({"destination": to, "next_hop": via, "hops": hops, "active": true, "state": "active", "detail": ""});
            from_value(row).unwrap()
        });
        let edges = Graph::new(Addr::of_node(0), &neighbours, &routes).edges;
        let ends = |edge: &Edge| (edge.source.node_index(), edge.target.node_index(), edge.hops);
        assert_eq!(
            edges.iter().map(ends).collect::<Vec<_>>(),
            [(0, 1, Some(1)), (1, 3, Some(1)), (1, 4, Some(3)), (1, 5, None)]
        );
    }
}
