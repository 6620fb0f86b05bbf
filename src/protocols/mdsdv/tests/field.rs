//! One node of the `field` exchange, among neighbours whose every message the test writes.

use super::super::table::INFINITE;
use super::super::wire::{Draft, Entry, ReplayRequest, Request, RequestKind, Search, Update};
use super::*;
use crate::routing::harness::{TestNode, addr};
use crate::routing::link::Hello;

const ME: usize = 0;
const TARGET: usize = 9;

/// What the node has sent.
#[derive(Debug, Default)]
struct Sent {
    sequence: u16,
    changes: Vec<Entry>,
    replayed: Vec<Entry>,
    replay_requests: Vec<ReplayRequest>,
    requests: Vec<Request>,
}

impl Sent {
    /// The sequence number and the cost last advertised for the target.
    fn route(&self) -> Option<(u16, u8)> {
        let entry = self.changes.iter().rfind(|entry| entry.destination == addr(TARGET))?;
        Some((entry.sequence, entry.cost))
    }

    fn searches(&self) -> Vec<Search> {
        let search = |kind| if let RequestKind::Search(it) = kind { Some(it) } else { None };
        self.questions().into_iter().filter_map(search).collect()
    }

    fn questions(&self) -> Vec<RequestKind> {
        self.requests.iter().map(|request| request.kind).collect()
    }
}

#[derive(Clone, Copy, Default)]
struct Neighbour {
    epoch: u16,
    hellos: u8,
    version: u64,
}

struct Node {
    lone: TestNode<Field>,
    neighbours: [Neighbour; 4],
}

impl Node {
    fn new() -> Self {
        let config = Config::new(Profile::Field);
        let mut lone = TestNode::new(ME, false, |setup| Box::new(Field::new(&config, setup)));
        lone.event(Event::Start);
        Self { lone, neighbours: Default::default() }
    }

    fn hear(&mut self, from: usize, fill: impl FnOnce(&mut Draft)) {
        let neighbour = &mut self.neighbours[from];
        neighbour.hellos += 1;
        let mut draft = Draft::new(&Hello::hearing(addr(ME), neighbour.epoch, neighbour.hellos), 0);
        fill(&mut draft);
        neighbour.version += draft.changes.len() as u64;
        let effects = self.lone.receive(from, &draft.encode(addr(from), neighbour.version));
        assert_eq!(effects.rejections(), []);
    }

    /// The neighbour has always had this cost.
    fn offer(&mut self, from: usize, sequence: u16, cost: u8) {
        self.offer_with_least_cost(from, sequence, cost, cost);
    }

    fn offer_with_least_cost(&mut self, from: usize, sequence: u16, cost: u8, least_cost: u8) {
        let (destination, relay) = (addr(TARGET), addr(10 + from));
        let (next_hop, second_hop, last_relay) = (relay, destination, relay);
        let hops = cost;
        let entry = Entry {
            destination,
            next_hop,
            second_hop,
            last_relay,
            sequence,
            hops,
            cost,
            least_cost,
        };
        self.hear(from, |draft| draft.changes.push(entry));
    }

    fn ask(&mut self, from: usize, destination: usize, kind: RequestKind) {
        let request = Request { destination: addr(destination), urgent: true, kind };
        self.hear(from, |draft| draft.requests.push(request));
    }

    fn send_data(&mut self) {
        let (source, destination) = (addr(ME), addr(TARGET));
        self.lone.event(Event::RouteUsed { source, destination, previous_hop: None });
    }

    fn wait(&mut self, milliseconds: u64) -> Sent {
        let mut sent = Sent::default();
        for message in self.lone.advance(millis(milliseconds)).messages() {
            let (_, rest) = Head::decode(WireId::Mdsdv, &message.bytes).unwrap();
            let update = Update::decode(addr(ME), rest).unwrap();
            sent.sequence = update.sequence;
            update.changes.iter().for_each(|list| list.for_each(|it| sent.changes.push(it)));
            update.replay.iter().for_each(|all| all.entries.for_each(|it| sent.replayed.push(it)));
            sent.replay_requests.extend(update.replay_requests);
            sent.requests.extend(update.requests);
        }
        sent
    }

    fn next_hop(&self) -> Option<usize> {
        self.lone.next_hop(TARGET)
    }
}

/// It has advertised a route through neighbour 1, at a cost of 3.
fn with_route(sequence: u16) -> Node {
    let mut node = Node::new();
    node.offer(1, sequence, 2);
    assert_eq!(node.wait(1000).route(), Some((sequence, 3)));
    assert_eq!(node.next_hop(), Some(1));
    node
}

#[test]
fn only_a_feasible_route_stands_in_for_a_lost_one() {
    let next_hop_after_loss = |sequence, cost, least_cost| {
        let mut node = with_route(10);
        node.offer_with_least_cost(2, sequence, cost, least_cost);
        node.offer(1, 10, INFINITE);
        node.next_hop()
    };
    assert_eq!(next_hop_after_loss(10, 2, 2), Some(2), "it is nearer than we ever were");
    assert_eq!(next_hop_after_loss(10, 4, 4), None, "it may lead through us");
    assert_eq!(next_hop_after_loss(10, 7, 2), Some(2), "only its cost has risen");
    assert_eq!(next_hop_after_loss(11, 7, 7), Some(2), "it is newer");
    assert_eq!(next_hop_after_loss(9, 1, 1), None, "it is older");
}

#[test]
fn a_retraction_is_passed_on_and_the_feasibility_distance_outlives_it() {
    let mut node = with_route(10);
    node.offer(1, 10, INFINITE);
    assert_eq!(node.wait(1000).route(), Some((10, INFINITE)));
    node.offer(2, 10, 4);
    assert_eq!(node.next_hop(), None);
    node.offer(2, 11, 4);
    assert_eq!((node.next_hop(), node.wait(1000).route()), (Some(2), Some((11, 5))));
}

#[test]
fn data_without_a_feasible_route_asks_for_a_new_sequence_number() {
    let mut node = with_route(10);
    node.offer(2, 10, 4);
    node.send_data();
    node.offer(1, 10, INFINITE);
    assert_eq!(
        node.wait(10).questions(),
        [RequestKind::SequenceNumber { via: addr(2), sequence: 11 }]
    );
}

#[test]
fn data_without_any_route_asks_the_neighbours_and_then_searches_ever_more_rarely() {
    let mut node = with_route(10);
    node.send_data();
    node.offer(1, 10, INFINITE);
    assert_eq!(node.wait(50).questions(), [RequestKind::Route { below: INFINITE }]);
    assert!(matches!(node.wait(100).searches()[..], [Search { sequence: Some(10), .. }]));
    let later = (0..30).flat_map(|_| {
        node.send_data();
        node.wait(1000).searches()
    });
    assert_eq!(later.count(), 7);
}

#[test]
fn requests_that_go_from_one_stale_route_to_the_next_do_not_put_off_the_search() {
    let mut node = with_route(10);
    node.send_data();
    node.offer(1, 10, INFINITE);
    let searches = (0..6).flat_map(|round| {
        node.offer(2 + round % 2, 10, 20 - round as u8);
        node.wait(20).searches()
    });
    assert_eq!(searches.count(), 1);
}

#[test]
fn an_unknown_destination_is_sought_once_a_second_packet_waits_for_it() {
    let mut node = Node::new();
    node.hear(1, |_| {});
    let searches = [1, 2, 3].map(|id| {
        node.lone.event(Event::Packet(crate::routing::harness::packet(ME, TARGET, id)));
        node.wait(500).searches().len()
    });
    assert_eq!(searches, [0, 1, 0]);
}

#[test]
fn a_search_is_relayed_once_even_by_a_node_with_a_route() {
    let (mut node, search) = (with_route(10), Search { sequence: Some(8), id: 1, hops_left: 5 });
    node.ask(2, TARGET, RequestKind::Search(search));
    assert_eq!(node.wait(1000).searches(), [Search { sequence: Some(10), hops_left: 4, ..search }]);
    node.ask(3, TARGET, RequestKind::Search(search));
    node.ask(3, TARGET + 1, RequestKind::Search(Search { hops_left: 0, ..search }));
    assert_eq!(node.wait(1000).searches(), []);
}

#[test]
fn the_answer_to_a_search_displaces_cheaper_routes_and_is_passed_on_at_once() {
    let mut node = with_route(10);
    node.ask(1, ME, RequestKind::Search(Search { sequence: Some(10), id: 1, hops_left: 5 }));
    let answer = node.wait(10).sequence;
    node.offer(2, 10, 2);
    assert_eq!(node.next_hop(), Some(1));
    node.offer(3, answer, 9);
    assert_eq!((node.next_hop(), node.wait(10).route()), (Some(3), Some((answer, 10))));
}

#[test]
fn a_relay_answers_a_request_that_it_can_meet_and_passes_on_another() {
    let mut node = with_route(10);
    node.ask(2, TARGET, RequestKind::SequenceNumber { via: addr(ME), sequence: 10 });
    let sent = node.wait(10);
    assert_eq!((sent.route(), sent.questions()), (Some((10, 3)), vec![]));

    node.ask(2, TARGET, RequestKind::SequenceNumber { via: addr(ME), sequence: 11 });
    let sent = node.wait(10);
    let passed_on = vec![RequestKind::SequenceNumber { via: addr(1), sequence: 11 }];
    assert_eq!((sent.route(), sent.questions()), (None, passed_on));
    node.offer(1, 11, 2);
    assert_eq!(node.wait(10).route(), Some((11, 3)));
}

#[test]
fn a_destination_takes_the_number_that_it_is_asked_for_but_never_an_older_one() {
    let mut node = with_route(10);
    for (via, sequence, expected) in [(ME, 500, 500), (ME, 400, 500), (3, 600, 500)] {
        node.ask(1, ME, RequestKind::SequenceNumber { via: addr(via), sequence });
        assert_eq!(node.wait(5000).sequence, expected);
    }
}

#[test]
fn a_gap_in_a_neighbours_changes_is_asked_for() {
    let mut node = with_route(10);
    node.hear(1, |_| {});
    assert_eq!(node.wait(1000).replay_requests, []);
    node.neighbours[1].version += 1;
    node.offer(1, 10, 3);
    let replay_requests = node.wait(1000).replay_requests;
    assert!(
        matches!(replay_requests[..], [ReplayRequest { neighbour, since: 1, .. }] if neighbour == addr(1)),
        "{replay_requests:?}"
    );
}

#[test]
fn a_replay_holds_only_the_latest_change_of_each_destination() {
    let mut node = with_route(10);
    node.offer(1, 11, 6);
    node.wait(1000);
    node.hear(1, |draft| {
        draft.replay_requests.push(ReplayRequest { neighbour: addr(ME), since: 0, urgent: true })
    });
    let replayed = node.wait(1000).replayed;
    let routes = Vec::from_iter(replayed.iter().map(|entry| (entry.destination, entry.cost)));
    assert_eq!(routes, [(addr(1), 1), (addr(TARGET), 7)]);
}

#[test]
fn routes_through_a_neighbour_end_with_its_restart() {
    let mut node = with_route(10);
    node.neighbours[1] = Neighbour { epoch: 1, ..Neighbour::default() };
    node.hear(1, |_| {});
    assert_eq!((node.next_hop(), node.lone.next_hop(1)), (None, Some(1)));
}

#[test]
fn the_number_after_the_greatest_is_zero() {
    let mut node = with_route(u16::MAX);
    node.offer(2, u16::MAX, 4);
    node.send_data();
    node.offer(1, u16::MAX, INFINITE);
    assert_eq!(
        node.wait(10).questions(),
        [RequestKind::SequenceNumber { via: addr(2), sequence: 0 }]
    );
    node.offer(2, 0, 4);
    assert_eq!((node.next_hop(), node.wait(10).route()), (Some(2), Some((0, 5))));
}

#[test]
fn a_cost_that_would_overflow_is_no_route() {
    let mut node = Node::new();
    node.offer(1, 10, INFINITE - 2);
    assert_eq!(node.wait(1000).route(), Some((10, INFINITE - 1)));
    node.offer(1, 10, INFINITE - 1);
    assert_eq!((node.next_hop(), node.wait(1000).route()), (None, Some((10, INFINITE))));
}
