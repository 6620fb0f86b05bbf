//! Who hears whom: from a layout, from a meshnet-lab or NetJSON file, or from movement and a range.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

use super::{Movement, Point, Track, read};
use crate::routing::{Rng, Set};

/// Namespaces and daemons are far heavier than simulated nodes.
const MAX_NODES: usize = 2000;
/// Between neighbours in a layout, as a share of the range.
const SPACING: f64 = 0.8;
const RANDOM_NEIGHBOURS: f64 = 7.0;

/// Pairs of node indices, the lower first.
pub(crate) type Pairs = BTreeSet<(usize, usize)>;

pub(crate) struct Topology {
    pub names: Vec<String>,
    /// What a file calls each node, besides its id.
    pub labels: Vec<Option<String>>,
    shape: Shape,
}

enum Shape {
    Places { movement: Movement, range: f64 },
    Graph(Pairs),
}

impl Topology {
    pub fn moving(movement: Movement, range: f64) -> Result<Self> {
        Self::new(
            movement.ids.iter().map(u32::to_string).collect(),
            Shape::Places { movement, range },
        )
    }

    fn new(names: Vec<String>, shape: Shape) -> Result<Self> {
        ensure!(
            (1..=MAX_NODES).contains(&names.len()),
            "a lab has from 1 to {MAX_NODES} nodes, and this is {}",
            names.len()
        );
        Ok(Self { names, labels: Vec::new(), shape })
    }

    /// `line:N`, `ring:N`, `grid:WxH`, `random:N`, or the path of a graph or a movement file.
    pub fn named(name: &str, range: f64, seed: u64) -> Result<Self> {
        let count = |text: &str| {
            let count = text.parse().ok().filter(|count| (1..=MAX_NODES).contains(count));
            count.ok_or_else(|| anyhow!("{name}: expected a number of nodes from 1 to {MAX_NODES}"))
        };
        let step = SPACING * range;
        let grid = |columns: usize, rows: usize| {
            (0..columns * rows).map(move |at| {
                Point::flat((at % columns) as f64 * step, (at / columns) as f64 * step)
            })
        };
        let places = match name.split_once(':').unwrap_or((name, "")) {
            ("line", size) => grid(count(size)?, 1).collect(),
            ("grid", size) => {
                let (columns, rows) = size.split_once('x').unwrap_or((size, size));
                grid(count(columns)?, count(rows)?).collect()
            }
            ("ring", "") => ring(6, step),
            ("ring", size) => ring(count(size)?, step),
            ("random", size) => connected_at_random(count(size)?, range, seed),
            _ if Path::new(name).exists() => return Self::load(Path::new(name), range),
            _ => bail!(
                "{name:?} is neither a file nor a layout: line:N, ring:N, grid:WxH or random:N"
            ),
        };
        Self::moving(Movement::numbered(places.into_iter().map(Track::at_rest).collect()), range)
    }

    fn load(path: &Path, range: f64) -> Result<Self> {
        let text = read::load(path)?;
        let is_named_json = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("json"));
        if is_named_json || text.trim_start().starts_with(['{', '[']) {
            Self::parse_graph(&text).with_context(|| path.display().to_string())
        } else {
            Self::moving(read::movement_alone(path)?, range)
        }
    }

    /// Both formats have `links` with a `source` and a `target`, and may list `nodes` with an `id`.
    pub fn parse_graph(text: &str) -> Result<Self> {
        let graph: Value = serde_json::from_str(text).context("it is not valid JSON in UTF-8")?;
        let name = |item: &Value, key: &str, list: &str, index: usize| match &item[key] {
            Value::String(name) => Ok(name.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err(anyhow!("{list}[{index}] has no \"{key}\"")),
        };
        let nodes = graph["nodes"].as_array().into_iter().flatten().enumerate();
        let mut names = nodes
            .clone()
            .map(|(index, node)| name(node, "id", "nodes", index))
            .collect::<Result<Set<_>>>()?;
        let mut pairs = Pairs::new();
        for (index, link) in
            graph["links"].as_array().context("it has no list of \"links\"")?.iter().enumerate()
        {
            let [source, target] = ["source", "target"]
                .map(|end| name(link, end, "links", index).map(|name| names.insert_full(name).0));
            let (source, target) = (source?, target?);
            pairs.extend((source != target).then_some((source.min(target), source.max(target))));
        }
        let mut labels = vec![None; names.len()];
        for (index, node) in nodes {
            let label = node["label"].as_str().or(node["name"].as_str()).map(str::to_owned);
            if let Some(at) = names.get_index_of(&name(node, "id", "nodes", index)?) {
                labels[at] = label;
            }
        }
        Ok(Self { labels, ..Self::new(names.into_iter().collect(), Shape::Graph(pairs))? })
    }

    pub fn moves(&self) -> bool {
        matches!(&self.shape, Shape::Places { movement, .. } if movement.top_speed(f64::INFINITY) > 0.0 || !movement.presence.is_empty())
    }

    /// Empty for a graph, whose nodes have no places.
    pub fn places_at(&self, time: f64) -> Vec<Point> {
        match &self.shape {
            Shape::Places { movement, .. } => movement.places_at(time),
            Shape::Graph(_) => Vec::new(),
        }
    }

    pub fn pairs_at(&self, time: f64) -> Pairs {
        match &self.shape {
            Shape::Graph(pairs) => pairs.clone(),
            Shape::Places { movement, range } => {
                let (places, present) = (movement.places_at(time), movement.present_at(time));
                let all =
                    (0..places.len()).flat_map(|a| (a + 1..places.len()).map(move |b| (a, b)));
                all.filter(|&(a, b)| present[a] && present[b])
                    .filter(|&(a, b)| places[a].squared_distance_to(places[b]) <= range * range)
                    .collect()
            }
        }
    }
}

fn ring(count: usize, step: f64) -> Vec<Point> {
    let angle = std::f64::consts::TAU / count.max(2) as f64;
    // A square's diagonal must be out of range too.
    let radius = if count == 4 { 1.1 } else { 1.0 } * step / 2.0 / libm::sin(angle / 2.0);
    (0..count)
        .map(|at| {
            Point::flat(
                radius * (1.0 - libm::cos(at as f64 * angle)),
                radius * (1.0 + libm::sin(at as f64 * angle)),
            )
        })
        .collect()
}

/// Each node is put somewhere in range of an earlier one.
fn connected_at_random(count: usize, range: f64, seed: u64) -> Vec<Point> {
    let side = range * (std::f64::consts::PI * count as f64 / RANDOM_NEIGHBOURS).sqrt();
    let (mut rng, mut places) = (Rng::stream(seed, "layout", 0), Vec::<Point>::new());
    while places.len() < count {
        let place = Point::flat(rng.uniform(0.0, side), rng.uniform(0.0, side));
        if places.is_empty() || places.iter().any(|other| other.distance_to(place) < range) {
            places.push(place);
        }
    }
    places
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layouts_link_only_their_neighbours() {
        let links = |name| Topology::named(name, 250.0, 1).unwrap().pairs_at(0.0).len();
        assert_eq!(
            ["line:5", "grid:3x4", "ring", "ring:4", "ring:5", "ring:40", "line:1"].map(links),
            [4, 17, 6, 4, 5, 40, 0]
        );
        assert!(links("random:30") >= 29);
        assert!(
            ["line:0", "grid:100x100", "star:3"]
                .iter()
                .all(|name| Topology::named(name, 250.0, 1).is_err())
        );
    }

    #[test]
    fn graphs_name_nodes_by_number_or_by_text() {
        let text = r#"{"nodes": [{"id": "a"}, {"id": 7}], "links": [{"source": "7", "target": "a"}, {"source": "b", "target": 7}]}"#;
        let graph = Topology::parse_graph(text).unwrap();
        assert_eq!(
            (graph.names.join(" "), graph.pairs_at(0.0)),
            ("a 7 b".into(), [(0, 1), (1, 2)].into())
        );
        let error = Topology::parse_graph(r#"{"links": [{"source": 1}]}"#).err().unwrap();
        assert_eq!(error.to_string(), "links[0] has no \"target\"");
    }
}
