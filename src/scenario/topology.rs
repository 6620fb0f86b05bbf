//! Who hears whom: from a layout, from a meshnet-lab or NetJSON file, or from movement and a range.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::graph::{self, MAX_NODES, Pairs, UnknownEnds};
use super::read::Notes;
use super::{Movement, Point, Track, read};
use crate::routing::Rng;

/// Between neighbours in a layout, as a share of the range.
const SPACING: f64 = 0.8;
const RANDOM_NEIGHBOURS: f64 = 7.0;

pub(crate) struct Topology {
    pub names: Vec<String>,
    /// What a file calls each node, besides its id.
    pub labels: Vec<Option<String>>,
    /// What the user must be told about its file.
    pub notes: Notes,
    shape: Shape,
}

/// How to read a topology's file.
#[derive(Default)]
pub(crate) struct Reading {
    pub movement: read::Options,
    pub unknown_ends: Option<UnknownEnds>,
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
        Ok(Self { names, labels: Vec::new(), notes: Notes::default(), shape })
    }

    /// `line:N`, `ring:N`, `grid:WxH`, `random:N`, or the path of a graph or a movement file.
    pub fn named(name: &str, range: f64, seed: u64, reading: &Reading) -> Result<Self> {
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
            _ if Path::new(name).exists() => return Self::load(&[name.into()], range, reading),
            _ => bail!(
                "{name:?} is neither a file nor a layout: line:N, ring:N, grid:WxH or random:N"
            ),
        };
        Self::moving(Movement::numbered(places.into_iter().map(Track::at_rest).collect()), range)
    }

    /// A map in JSON, or movement of which nothing else is played.
    pub fn load(paths: &[PathBuf], range: f64, reading: &Reading) -> Result<Self> {
        let mut notes = Notes::default();
        if let [path] = paths
            && is_json(path).with_context(|| format!("cannot read {}", path.display()))?
        {
            let name = || path.display().to_string();
            let graph = graph::read(read::open(path)?, reading.unknown_ends).with_context(name)?;
            notes.warnings.extend(graph.warning.map(|warning| format!("{}: {warning}", name())));
            let topology = Self::new(graph.names, Shape::Graph(graph.pairs)).with_context(name)?;
            return Ok(Self { labels: graph.labels, notes, ..topology });
        }
        let movement = read::movement(paths, &reading.movement, &mut notes)?;
        notes.warn_of_commands();
        Ok(Self { notes, ..Self::moving(movement, range)? })
    }

    pub fn is_graph(&self) -> bool {
        matches!(self.shape, Shape::Graph(_))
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

fn is_json(path: &Path) -> Result<bool> {
    let mut start = Vec::new();
    read::open(path)?.take(4096).read_to_end(&mut start)?;
    Ok(path.extension().is_some_and(|end| end.eq_ignore_ascii_case("json"))
        || matches!(start.trim_ascii_start(), [b'{' | b'[', ..]))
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
        let links = |name| {
            Topology::named(name, 250.0, 1, &Reading::default()).unwrap().pairs_at(0.0).len()
        };
        assert_eq!(
            ["line:5", "grid:3x4", "ring", "ring:4", "ring:5", "ring:40", "line:1"].map(links),
            [4, 17, 6, 4, 5, 40, 0]
        );
        assert!(links("random:30") >= 29);
        assert!(
            ["line:0", "grid:100x100", "star:3"].iter().all(|name| Topology::named(
                name,
                250.0,
                1,
                &Reading::default()
            )
            .is_err())
        );
    }
}
