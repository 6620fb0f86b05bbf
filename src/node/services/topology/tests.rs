use super::*;
use crate::node::name::Name;
use crate::routing::Position;

/// A key and the least MTU leave this much.
const MAX_DATAGRAM: usize = 520;

fn link(neighbour: Addr) -> Link {
    Link { neighbour, is_up: true, cost: 1, rate_100_kbit_s: None, signal_dbm: None }
}

fn report(address: Addr, neighbours: impl IntoIterator<Item = Addr>) -> Report {
    let links = neighbours.into_iter().map(link).collect();
    Report { address, name: Name::default(), position: None, route: None, problems: vec![], links }
}

fn sender(node: usize) -> Sender {
    Sender { address: Addr::of_node(node), cost: 1, is_lossy: false }
}

struct Mesh {
    nodes: Vec<Topology>,
    /// Whether the second hears the first.
    reaches: fn(usize, usize) -> bool,
    now: Time,
    datagrams: usize,
}

impl Mesh {
    fn new(count: usize, reaches: fn(usize, usize) -> bool) -> Self {
        let nodes = (0..count).map(|at| Topology::new(Addr::of_node(at), Rng::new(at as u64)));
        Self { nodes: nodes.collect(), reaches, now: Time::ZERO, datagrams: 0 }
    }

    fn send(&mut self, from: usize, to: Option<Addr>, datagram: &[u8]) {
        assert!(datagram.len() <= MAX_DATAGRAM);
        self.datagrams += 1;
        if let Some(to) = to.filter(|to| !(self.reaches)(from, to.node_index())) {
            return self.nodes[from].unreachable(self.now, to);
        }
        for (at, node) in self.nodes.iter_mut().enumerate() {
            if (self.reaches)(from, at) && to.is_none_or(|to| to == node.address) {
                node.receive(self.now, sender(from), datagram).unwrap();
            }
        }
    }

    /// The `viewers` look all the time.
    fn run(&mut self, span: Duration, viewers: &[usize]) {
        for _ in 0..span.as_millis() / 10 {
            self.now += millis(10);
            for at in 0..self.nodes.len() {
                let node = &mut self.nodes[at];
                let query = viewers.contains(&at).then(|| node.look(self.now, None)).flatten();
                let describe = |_, _: &Set<Addr>| report(Addr::of_node(at), []);
                let due = node.tick(self.now, MAX_DATAGRAM, &describe);
                for (to, datagram) in due.into_iter().chain(query.map(|query| (None, query))) {
                    self.send(at, to, &datagram);
                }
            }
        }
    }

    /// How many nodes, and how many ends of links, one node has had reported.
    fn known_at(&self, node: usize) -> (usize, usize) {
        let reports = || self.nodes[node].reports();
        (reports().count(), reports().map(|report| report.links.len()).sum())
    }
}

fn grid_of_15(a: usize, b: usize) -> bool {
    (a % 15).abs_diff(b % 15) + (a / 15).abs_diff(b / 15) == 1
}

#[test]
fn two_viewers_learn_every_link_and_then_the_mesh_is_silent() {
    let mut mesh = Mesh::new(225, grid_of_15);
    mesh.run(millis(10), &[0, 224]);
    mesh.run(secs(5), &[]);
    assert_eq!([0, 224].map(|node| mesh.known_at(node)), [(224, 2 * 420 - 2); 2]);
    assert!(mesh.datagrams < 2 * 225 * 8, "{}", mesh.datagrams);
    mesh.datagrams = 0;
    mesh.run(secs(25), &[]);
    assert_eq!((mesh.datagrams, mesh.known_at(0)), (0, (0, 0)));
    assert!(mesh.nodes.iter().all(|node| node.deadline().is_none()));
}

#[test]
fn a_node_that_has_gone_leaves_the_map() {
    let mut mesh = Mesh::new(3, |a, b| a.abs_diff(b) == 1);
    mesh.run(secs(3), &[0]);
    assert_eq!(mesh.known_at(0), (2, 3));
    mesh.nodes.pop();
    mesh.run(secs(9), &[0]);
    assert_eq!(mesh.known_at(0), (1, 1));
}

#[test]
fn reports_go_round_a_one_way_shortcut() {
    let mut mesh = Mesh::new(5, |a, b| a.abs_diff(b) == 1 || (a, b) == (0, 3));
    mesh.run(secs(4), &[0]);
    assert_eq!(mesh.known_at(0), (4, 8));
}

#[test]
fn items_are_pinned() {
    let (origin, other) = (Addr::of_node(0), Addr::of_node(1));
    let query = Item::Query(Query { origin, id: [1, 2, 3, 4], cost: 5, target: Some(other) });
    assert_eq!(query.encode(), [19, 14, 10, 77, 0, 1, 1, 2, 3, 4, 5, 1, 10, 77, 0, 2]);
    let report = Report {
        name: "a".parse().unwrap(),
        position: Position::from_degrees(1e-7, -1e-7),
        route: Some((origin, origin)),
        problems: vec!["b".into()],
        links: vec![Link { rate_100_kbit_s: Some(55), signal_dbm: Some(-70), ..link(origin) }],
        ..report(other, [])
    };
    let item = Item::Report { origin, hops_left: 9, body: &report.clone().encode() }.encode();
    let body = [
        &[10, 77, 0, 2, 1, b'a', 1, 2, 1, 1, 10, 77, 0, 1, 10, 77, 0, 1, 1, 1, b'b'][..],
        &[1, 10, 77, 0, 1, 1, 1, 1, 55, 1, 186],
    ]
    .concat();
    assert_eq!(item, [&[20, 37, 10, 77, 0, 1, 9], &body[..]].concat());
    assert_eq!(Report::decode(&body), Ok(report));
}

#[test]
fn the_longest_report_fits_and_keeps_its_best_links() {
    let mut long = report(Addr::of_node(0), (1..999).map(Addr::of_node));
    long.links.iter_mut().zip((1..999).rev()).for_each(|(link, cost)| link.cost = cost);
    (long.name, long.problems) = (Name::lossy(&[b'x'; 99]), vec!["\x1b[2Jé\n".repeat(99); 9]);
    let read = Report::decode(&long.encode()).unwrap();
    assert_eq!(Vec::from_iter(read.links.iter().map(|link| link.cost)), Vec::from_iter(1..=23));
    assert_eq!(read.problems, vec![" [2J  ".repeat(20)[..117].to_owned() + "..."; 2]);
}

#[test]
fn invented_and_damaged_items_stay_within_bounds() {
    let (mut rng, mut node) = (Rng::new(1), Topology::new(Addr::of_node(0), Rng::new(2)));
    node.look(Time::ZERO, None);
    for round in 0..30_000 {
        let (invented, origin) = (Addr::of_node(round), Addr::of_node(round % 2));
        let query = Item::Query(Query { origin: invented, id: [0; 4], cost: 0, target: None });
        let body = &report(invented, [origin]).encode();
        let report = Item::Report { origin, hops_left: 9, body };
        let mut bytes = datagram(&[query.encode(), report.encode()].concat());
        if round > 9 {
            let at = rng.below(bytes.len() as u64) as usize;
            bytes[at] = rng.bits() as u8;
        }
        let _ = node.receive(Time::ZERO, sender(round), &bytes);
    }
    assert_eq!((node.trees.len(), node.reports.len()), (MAX_TREES, MAX_REPORTS));
    let queued = node.trees[&Addr::of_node(1)].queue.iter().map(Vec::len).sum();
    assert!((MAX_QUEUED_BYTES - 99..=MAX_QUEUED_BYTES).contains(&queued));
    let sent = node.tick(Time::ZERO + secs(1), MAX_DATAGRAM, &|_, _| report(Addr::of_node(0), []));
    assert!(sent.len() <= MAX_TREES * (1 + DATAGRAMS_AT_ONCE));
}
