//! Maps of meshes in JSON: NetJSON, meshnet-lab, and the node-link form of ffmap, Meshviewer and
//! NetworkX. The file is read as a stream, and only what is used is kept.

use std::fmt;
use std::io::{BufReader, Read};
use std::marker::PhantomData;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::{self, Deserializer, IgnoredAny, SeqAccess, Visitor};

use super::units::quoted;
use crate::routing::{Map, Set};
use crate::text;

/// Namespaces and daemons are far heavier than simulated nodes.
pub(super) const MAX_NODES: usize = 2000;
/// Pairs of node indices, the lower first.
pub(crate) type Pairs = std::collections::BTreeSet<(usize, usize)>;

const MAX_BYTES: u64 = 64 << 20;
const MAX_NAME: usize = 200;
/// An end that so many links share is no slip, but a server that the map does not list.
const HUB: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum UnknownEnds {
    /// Each is one more node
    Add,
    /// Their links are left out
    Drop,
    /// Every end is a place in the list of nodes, counted from 0
    Places,
}

pub(crate) struct Graph {
    pub names: Vec<String>,
    pub labels: Vec<Option<String>>,
    pub pairs: Pairs,
    pub warning: Option<String>,
}

/// `Inner` ends the nesting.
#[derive(Deserialize)]
#[serde(expecting = "an object with \"links\"", bound = "Inner: Item")]
struct Document<Inner> {
    nodes: Option<List<Node>>,
    #[serde(alias = "edges")]
    links: Option<List<Link>>,
    /// NetJSON's NetworkCollection.
    collection: Option<List<Inner>>,
    /// ffmap's graph.json.
    batadv: Option<Box<Inner>>,
}

#[derive(Deserialize)]
#[serde(expecting = "a node with an \"id\"")]
struct Node {
    id: Option<Name>,
    node_id: Option<Name>,
    label: Option<Name>,
    name: Option<Name>,
    hostname: Option<Name>,
    local_addresses: Option<List<Name>>,
}

#[derive(Deserialize)]
#[serde(expecting = "a link with a \"source\" and a \"target\"")]
struct Link {
    source: Option<Name>,
    target: Option<Name>,
}

/// A text or a number.
struct Name {
    text: Box<str>,
    is_number: bool,
}

/// A list that is refused as soon as it is too long.
struct List<T>(Vec<T>);

trait Item: de::DeserializeOwned {
    /// How many a list may have, and what they are called.
    const MOST: (usize, &str);

    fn counts(&self) -> bool {
        true
    }
}

impl Item for Node {
    /// Real maps list some nodes several times.
    const MOST: (usize, &str) = (5 * MAX_NODES, "entries for nodes");
}

impl Item for Link {
    const MOST: (usize, &str) = (500_000, "links");
}

impl Item for Name {
    const MOST: (usize, &str) = (100, "addresses of one node");
}

impl Item for Document<IgnoredAny> {
    const MOST: (usize, &str) = (1, "graph in a collection");

    fn counts(&self) -> bool {
        self.links.is_some()
    }
}

impl Item for IgnoredAny {
    const MOST: (usize, &str) = (0, "collections in a collection");
}

impl<'de, T: Item> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);
        impl<'de, T: Item> Visitor<'de> for Items<T> {
            type Value = List<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<List<T>, A::Error> {
                let ((most, what), mut items) = (T::MOST, Vec::new());
                while let Some(item) = list.next_element::<T>()? {
                    items.extend(item.counts().then_some(item));
                    if items.len() > most {
                        return Err(de::Error::custom(format!("the limit is {most} {what}")));
                    }
                }
                Ok(List(items))
            }
        }
        deserializer.deserialize_seq(Items(PhantomData))
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Scalar;
        fn number<E>(number: impl ToString) -> Result<Name, E> {
            Ok(Name { text: number.to_string().into(), is_number: true })
        }
        impl Visitor<'_> for Scalar {
            type Value = Name;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a name or a number")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Name, E> {
                match text.len() <= MAX_NAME {
                    true => Ok(Name { text: text.into(), is_number: false }),
                    false => Err(E::custom(format!("a name is longer than {MAX_NAME} bytes"))),
                }
            }

            fn visit_u64<E>(self, value: u64) -> Result<Name, E> {
                number(value)
            }

            fn visit_i64<E>(self, value: i64) -> Result<Name, E> {
                number(value)
            }

            fn visit_f64<E>(self, value: f64) -> Result<Name, E> {
                number(value)
            }
        }
        deserializer.deserialize_any(Scalar)
    }
}

pub(crate) fn read(source: impl Read, unknown: Option<UnknownEnds>) -> Result<Graph> {
    let mut source = BufReader::new(source.take(MAX_BYTES));
    let parsed: Result<Document<Document<IgnoredAny>>, _> = serde_json::from_reader(&mut source);
    ensure!(source.get_ref().limit() > 0, text::too_large(MAX_BYTES));
    let document = parsed.map_err(|error| {
        let what = if error.is_data() { "a map of a mesh" } else { "valid JSON" };
        // The message may quote a string of any length.
        anyhow!("it is not {what}: {:.300}", error.to_string())
    })?;
    let inner =
        document.batadv.map(|graph| *graph).or(document.collection.and_then(|mut it| it.0.pop()));
    let (nodes, links) = inner.map_or((document.nodes, document.links), |it| (it.nodes, it.links));
    let links = links.context("it has no list of \"links\"")?.0;
    connect(&nodes.map_or_else(Vec::new, |list| list.0), &links, unknown)
}

fn connect(nodes: &[Node], links: &[Link], unknown: Option<UnknownEnds>) -> Result<Graph> {
    let mut ends = Vec::new();
    for (index, Link { source, target }) in links.iter().enumerate() {
        for (end, key) in [(source, "source"), (target, "target")] {
            ends.push(end.as_ref().with_context(|| format!("links[{index}] has no \"{key}\""))?);
        }
    }
    // The node at each place in the list, and the node that each id or address stands for.
    let (mut names, mut labels, mut listed) = (Set::<&str>::default(), Map::default(), Vec::new());
    for (index, node) in nodes.iter().enumerate() {
        let id = [&node.id, &node.node_id, &node.name].into_iter().flatten().next();
        let at =
            names.insert_full(&id.with_context(|| format!("nodes[{index}] has no \"id\""))?.text).0;
        let label = [&node.label, &node.name, &node.hostname].into_iter().flatten().next();
        labels.extend(label.map(|label| (at, label.text.to_string())));
        listed.push(at);
    }
    let mut known = Map::<&str, usize>::from_iter(names.iter().copied().zip(0..));
    for (node, &at) in nodes.iter().zip(&listed) {
        for address in node.local_addresses.iter().flat_map(|list| &list.0) {
            known.entry(&address.text).or_insert(at);
        }
    }

    let by_id = |end: &Name| known.get(&*end.text).copied();
    let by_place = |end: &Name| listed.get(end.text.parse::<usize>().ok()?).copied();
    let are_places = unknown.map_or_else(
        || ends.iter().all(|end| end.is_number && by_id(end).is_none() && by_place(end).is_some()),
        |choice| choice == UnknownEnds::Places,
    );
    let mut strangers = Map::<&str, usize>::default();
    for end in ends.iter().filter(|end| !are_places && !nodes.is_empty() && by_id(end).is_none()) {
        *strangers.entry(&end.text).or_default() += 1;
    }
    let mut pairs = Pairs::new();
    for (index, link) in ends.chunks(2).enumerate() {
        let [source, target] = [link[0], link[1]].map(|end| match (by_id(end), unknown) {
            _ if are_places => by_place(end).map(Some).with_context(|| {
                format!("links[{index}] ends at {}, which is no place in the list of nodes", quoted(&end.text))
            }),
            (Some(at), _) => Ok(Some(at)),
            _ if nodes.is_empty() => Ok(Some(names.insert_full(&end.text).0)),
            (_, Some(UnknownEnds::Drop)) => Ok(None),
            (_, None) if strangers[&*end.text] < HUB => bail!(
                "links[{index}] ends at {}, which is not among the nodes: say what such ends are with --unknown-ends add, drop or places",
                quoted(&end.text)
            ),
            _ => Ok(Some(names.insert_full(&end.text).0)),
        });
        if let (Some(source), Some(target)) = (source?, target?) {
            pairs.extend((source != target).then_some((source.min(target), source.max(target))));
        }
        ensure!(names.len() <= MAX_NODES, "a lab has at most {MAX_NODES} nodes, and this has more");
    }
    let hubs = Vec::from_iter(strangers.keys().filter(|_| unknown.is_none()).map(|it| quoted(it)));
    Ok(Graph {
        labels: (0..names.len()).map(|at| labels.swap_remove(&at)).collect(),
        names: names.into_iter().map(str::to_owned).collect(),
        pairs,
        warning: (!hubs.is_empty()).then(|| {
            format!(
                "many links end at {}, which it does not list; each is taken for a node",
                hubs.join(", ")
            )
        }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(text: &str, unknown: Option<UnknownEnds>) -> String {
        match read(text.replace('\'', "\"").as_bytes(), unknown) {
            Ok(graph) => format!("{} {:?}", graph.names.join(" "), graph.pairs),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn every_form_of_map_gives_the_same_line_of_three() {
        let nodes =
            "'nodes': [{'id': 'a'}, {'id': 'b', 'local_addresses': ['b1', 'b2']}, {'id': 'c'}]";
        let links = |[a, b, c, d]: [&str; 4]| {
            format!("'links': [{{'source': {a}, 'target': {b}}}, {{'source': {c}, 'target': {d}}}]")
        };
        let (by_id, by_place) =
            (links(["'a'", "'b'", "'c'", "'b'"]), links(["0", "1", "1", "2.0"]));
        for text in [
            format!("{{{by_id}}}"),
            format!("{{{by_id}, {nodes}}}"),
            format!("{{{nodes}, {}}}", links(["'a'", "'b1'", "'b2'", "'c'"])),
            format!("{{{nodes}, {by_place}}}"),
            format!("{{{}, {by_place}}}", nodes.replace("'id'", "'name'")),
            format!("{{{}, {by_id}}}", nodes.replace("'id'", "'node_id'")),
            format!("{{{nodes}, {}}}", by_id.replace("links", "edges")),
            format!("{{'version': 1, 'batadv': {{{nodes}, {by_place}}}}}"),
            format!("{{'collection': [{{'type': 'NetworkRoutes'}}, {{{nodes}, {by_id}}}]}}"),
        ] {
            assert_eq!(outcome(&text, None), "a b c {(0, 1), (1, 2)}", "{text}");
        }
    }

    #[test]
    fn an_end_that_names_no_node_is_refused_unless_it_is_a_hub() {
        let text = "{'nodes': [{'id': 1}, {'id': 2}, {'id': 3}], \
            'links': [{'source': 0, 'target': 1}, {'source': '1', 'target': 2}]}";
        assert!(outcome(text, None).starts_with("links[0] ends at `0`"));
        assert_eq!(outcome(text, Some(UnknownEnds::Add)), "1 2 3 0 {(0, 1), (0, 3)}");
        assert_eq!(outcome(text, Some(UnknownEnds::Drop)), "1 2 3 {(0, 1)}");
        assert_eq!(outcome(text, Some(UnknownEnds::Places)), "1 2 3 {(0, 1), (1, 2)}");
        assert_eq!(outcome("{'links': [{'source': 1}]}", None), "links[0] has no \"target\"");

        let spokes = Vec::from_iter(
            (0..HUB).map(|id| serde_json::json!({"id": id, "source": "vpn", "target": id})),
        );
        let graph = read(
            serde_json::json!({"nodes": spokes, "links": spokes}).to_string().as_bytes(),
            None,
        )
        .unwrap();
        assert_eq!((graph.names.len(), graph.pairs.len()), (HUB + 1, HUB));
        assert!(graph.warning.unwrap().contains("`vpn`"));
    }

    /// Each of these files is endless.
    #[test]
    fn limits_apply_while_it_is_read() {
        struct Endless(std::iter::Cycle<std::str::Bytes<'static>>);
        impl Read for Endless {
            fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
                Ok(buffer.iter_mut().zip(&mut self.0).map(|(to, from)| *to = from).count())
            }
        }
        for (start, item, cause) in [
            (r#"{"links": ["#, "0,", "expected a link"),
            (r#"{"links": ["#, "{},", "500000 links"),
            (r#"{"nodes": ["#, r#"{"id": 1},"#, "10000 entries"),
            (r#"{"nodes": [{"local_addresses": ["#, "0,", "100 addresses"),
            (r#"{"collection": ["#, r#"{"links": []},"#, "1 graph"),
        ] {
            let error =
                read(start.as_bytes().chain(Endless(item.bytes().cycle())), None).err().unwrap();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
