use super::names::{MAX_NAMES, MAX_WANTED};
use super::origins::MAX_ORIGINS;
use super::outbox::{MAX_DATAGRAMS_AT_ONCE, MAX_WAITING_ITEMS};
use super::wire::NameItem;
use super::*;

const LINK: Metric = Metric { cost: 2, lossy: false, mtu: 1500 };

fn offering(prefixes: &[IpNet]) -> OwnPrefixes {
    OwnPrefixes { prefixes: prefixes.to_vec(), urgent: true, no_uplink: false, mtu: 1400 }
}

/// Nodes in a row, each hearing the next.
struct Line {
    nodes: Vec<Announcements>,
    now: Time,
    datagrams: usize,
}

impl Line {
    fn of(addresses: &[usize]) -> Self {
        let mut nodes: Vec<_> = (0..)
            .zip(addresses)
            .map(|(seed, &node)| Announcements::new(Addr::of_node(node), Rng::new(seed)))
            .collect();
        for (node, number) in nodes.iter_mut().zip(addresses) {
            node.set_name(Time::ZERO, format!("pi{number}").into());
            node.first_neighbour_heard(Time::ZERO);
        }
        Self { nodes, now: Time::ZERO, datagrams: 0 }
    }

    fn run(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / 10 {
            self.now += millis(10);
            for sender in 0..self.nodes.len() {
                for datagram in self.nodes[sender].tick(self.now, 1472) {
                    self.broadcast(sender, &datagram);
                }
            }
        }
    }

    fn broadcast(&mut self, sender: usize, datagram: &[u8]) {
        self.datagrams += 1;
        for (_, node) in
            self.nodes.iter_mut().enumerate().filter(|(index, _)| index.abs_diff(sender) == 1)
        {
            node.receive(self.now, datagram, LINK, &mut RateLimit::per_second(9)).unwrap();
        }
    }

    /// What each node calls this one.
    fn names_of(&self, node: usize) -> Vec<String> {
        let name = |each: &Announcements| each.name_of(self.now, Addr::of_node(node));
        self.nodes.iter().map(|each| name(each).unwrap_or_default().to_string()).collect()
    }

    fn disputes(&self) -> Vec<bool> {
        self.nodes.iter().map(|node| node.is_address_duplicate(self.now)).collect()
    }
}

fn lan() -> IpNet {
    "192.168.1.0/24".parse().unwrap()
}

#[test]
fn an_offer_spreads_falls_silent_and_expires() {
    let mut line = Line::of(&[0, 1, 2, 3]);
    line.nodes[3].announce(Time::ZERO, offering(&[lan()]));
    line.run(secs(10));
    let (owner, metric) = (Addr::of_node(3), Metric { cost: 6, lossy: false, mtu: 1400 });
    let offer = Offer { prefix: lan(), owner, hops: 3, metric, no_uplink: false, silent: false };
    assert!(line.nodes[0].offers().eq([offer]));
    line.nodes.pop();
    line.run(secs(5));
    assert!(line.nodes[0].offers().eq([Offer { silent: true, ..offer }]));
    line.run(secs(16));
    assert_eq!(line.nodes[0].origins.len(), 0);
}

#[test]
fn a_farewell_withdraws_at_once() {
    let mut line = Line::of(&[0, 1, 2]);
    line.nodes[2].announce(Time::ZERO, offering(&[lan()]));
    line.run(secs(1));
    assert_eq!(line.nodes[0].offers().count(), 1);
    let farewell = line.nodes[2].farewell(line.now, 1472);
    line.broadcast(2, &farewell[0]);
    line.run(millis(200));
    assert_eq!(line.nodes[0].offers().count(), 0);
}

#[test]
fn a_withdrawal_is_repeated_and_then_no_more() {
    let mut line = Line::of(&[0, 1]);
    line.nodes[1].announce(Time::ZERO, OwnPrefixes { urgent: false, ..offering(&[lan()]) });
    line.run(secs(10));
    line.nodes[1].announce(line.now, OwnPrefixes::default());
    let mut away = Line { nodes: line.nodes.split_off(1), ..line };
    away.run(secs(5));
    (line.now, _) = (away.now, line.nodes.append(&mut away.nodes));
    assert_eq!(line.nodes[0].offers().count(), 1);
    line.run(secs(5));
    assert_eq!(line.nodes[0].offers().count(), 0);
    line.run(secs(70));
    assert_eq!(line.nodes[1].next_announcement, None);
}

#[test]
fn a_lost_uplink_marks_the_default_route_alone() {
    let mut line = Line::of(&[0, 1, 2]);
    for no_uplink in [false, true, false] {
        let prefixes = [IpNet::default(), lan()];
        line.nodes[2].announce(line.now, OwnPrefixes { no_uplink, ..offering(&prefixes) });
        line.run(millis(400));
        let offers = line.nodes[0].offers().map(|offer| (offer.hops, offer.no_uplink));
        assert_eq!(Vec::from_iter(offers), [(2, no_uplink), (2, false)]);
    }
}

#[test]
fn a_later_copy_counts_if_it_came_a_cheaper_way() {
    let mut node = Announcements::new(Addr::of_node(0), Rng::new(1));
    let stamp = Stamp { origin: Addr::of_node(9), instance: [0; 4], sequence: 1 };
    let costs = [(0, Some(20)), (3, None), (1, Some(9))].map(|(hops, cost)| {
        let (prefixes, metric) = (vec![lan()], cost.map(|cost| Metric { cost, ..LINK }));
        let item = Item::Announcement { stamp, hops, period_s: 2, prefixes, metric }.encode();
        let datagram = [&[0xd5, 1, 130], &item[..]].concat();
        node.receive(Time::ZERO, &datagram, LINK, &mut RateLimit::per_second(1)).unwrap();
        node.offers().next().unwrap().metric.cost
    });
    assert_eq!(costs, [22, 8, 8]);
}

#[test]
fn namesakes_find_each_other_but_a_restart_is_no_namesake() {
    let mut line = Line::of(&[0, 1, 2, 0]);
    line.run(secs(100));
    assert_eq!(line.disputes(), [true, false, false, true]);
    line.nodes.pop();
    line.run(secs(40));
    for seed in 10..20 {
        line.nodes[0] = Announcements::new(Addr::of_node(0), Rng::new(seed));
        line.nodes[0].first_neighbour_heard(line.now);
        line.run(secs(1));
        assert_eq!(line.disputes(), [false; 3]);
    }
}

/// Two meshes in a row meet, with one address at both far ends. Returns who has moved a minute later.
fn movers(seed: u64, can_move: [bool; 2], second_is_new: bool) -> Vec<usize> {
    let node = |index, seed| Announcements::new(Addr::of_node(index), Rng::new(seed));
    let [mut line, mut other] = [Line::of(&[0, 1]), Line::of(&[2, 0])];
    for (each, at, twin) in [(&mut line, 0, 0), (&mut other, 1, 1)] {
        each.nodes[at] = node(0, 100 + 2 * seed + twin as u64);
        each.nodes[at].set_can_move(Time::ZERO, can_move[twin]);
        each.nodes[at].first_neighbour_heard(Time::ZERO);
        each.run(secs(60));
    }
    line.nodes.append(&mut other.nodes);
    if second_is_new {
        line.nodes[3].first_neighbour_heard(line.now);
    }
    let mut moved = Vec::new();
    for _ in 0..6000 {
        line.run(millis(10));
        for index in 0..4 {
            if line.nodes[index].take_must_move() {
                line.nodes[index] = node(10 + index, seed);
                moved.push(index);
            }
        }
    }
    moved
}

#[test]
fn of_two_nodes_with_one_address_one_moves_if_it_may() {
    for seed in 0..20 {
        assert_eq!(movers(seed, [true, true], false).len(), 1, "seed {seed}");
        assert_eq!(movers(seed, [true, true], true), [3], "seed {seed}");
        assert_eq!(movers(seed, [true, false], true), [0], "seed {seed}");
        assert_eq!(movers(seed, [false, true], false), [3], "seed {seed}");
        assert_eq!(movers(seed, [false, false], true), [0; 0], "seed {seed}");
    }
}

#[test]
fn a_frame_that_anyone_could_have_sent_moves_only_a_newcomer() {
    let mut node = Announcements::new(Addr::of_node(0), Rng::new(1));
    node.set_can_move(Time::ZERO, true);
    node.first_neighbour_heard(Time::ZERO);
    node.duplicate_heard(Time::ZERO + secs(1), true, false);
    assert!(node.take_must_move());
    (20..60).for_each(|second| node.duplicate_heard(Time::ZERO + secs(second), true, false));
    assert!(node.is_address_duplicate(Time::ZERO + secs(60)) && !node.take_must_move());
}

#[test]
fn a_neighbour_with_our_address_moves_us_but_a_recording_of_it_does_not() {
    let settled = |seed| {
        let mut node = Announcements::new(Addr::of_node(0), Rng::new(seed));
        node.set_can_move(Time::ZERO, true);
        node.first_neighbour_heard(Time::ZERO);
        node
    };
    let (mut pair, mut restarted, mut recording) = ([1, 2].map(settled), settled(3), Vec::new());
    let mut now = Time::ZERO + secs(20);
    while !pair.iter_mut().any(Announcements::take_must_move) {
        now += millis(10);
        assert!(now < Time::ZERO + secs(40), "neither moves");
        for sender in 0..2 {
            for datagram in pair[sender].tick(now, 1472) {
                pair[1 - sender].receive_from_duplicate(now, &datagram);
                recording.push(datagram);
            }
        }
    }
    for datagram in recording.iter().cycle().take(100) {
        now += secs(1);
        restarted.receive_from_duplicate(now, datagram);
    }
    assert!(!restarted.is_address_duplicate(now) && !restarted.take_must_move());
}

#[test]
fn a_name_spreads_with_the_probes_and_so_does_a_change() {
    let mut line = Line::of(&[0, 1, 2]);
    line.run(secs(10));
    assert_eq!(line.names_of(2), ["pi2"; 3]);
    for name in ["roof", ""] {
        line.nodes[2].set_name(line.now, name.parse().unwrap());
        line.run(secs(10));
        assert_eq!(line.names_of(2), [name; 3]);
    }
    line.datagrams = 0;
    line.nodes[0].want_name(line.now, Addr::of_node(2));
    line.run(secs(600));
    assert_eq!(line.datagrams, 0);
}

#[test]
fn a_name_is_repeated_rarely_but_never_lapses() {
    let mut names = Names::new(Addr::of_node(0));
    let probes = (0..120).map(|probe| Time::ZERO + secs(30 * probe));
    assert_eq!(probes.filter_map(|now| names.tell(now, false)).count(), 3);
    let mut line = Line::of(&[0, 1]);
    line.run(secs(7500));
    assert_eq!(line.names_of(1), ["pi1"; 2]);
}

#[test]
fn a_name_is_fetched_from_afar_when_two_meshes_meet() {
    let [mut line, mut other] = [[0, 1, 2], [3, 4, 5]].map(|nodes| Line::of(&nodes));
    [&mut line, &mut other].into_iter().for_each(|each| each.run(secs(10)));
    line.nodes.append(&mut other.nodes);
    line.nodes[0].want_name(line.now, Addr::of_node(5));
    line.run(secs(8));
    assert_eq!(line.names_of(5), ["pi5"; 6]);
}

#[test]
fn a_name_that_nobody_knows_is_soon_given_up() {
    let mut line = Line::of(&[0, 1, 2]);
    line.run(secs(10));
    line.datagrams = 0;
    for _ in 0..600 {
        line.nodes[0].want_name(line.now, Addr::of_node(9));
        line.run(secs(1));
    }
    assert_eq!(line.datagrams, 3 * 4);
}

#[test]
fn an_answer_cannot_replace_what_the_owner_has_said() {
    let mut line = Line::of(&[0, 1]);
    line.run(secs(10));
    let answer = NameItem::Answer(Addr::of_node(0), "x".parse().unwrap()).encode();
    assert_eq!(answer, [18, 6, 10, 77, 0, 1, 1, b'x']);
    assert_eq!(NameItem::Request(vec![Addr::of_node(0)]).encode(), [17, 5, 1, 10, 77, 0, 1]);
    line.broadcast(0, &[&[0xd5, 1, 130], &answer[..]].concat());
    assert_eq!(line.names_of(0), ["pi0"; 2]);
}

#[test]
fn invented_names_and_requests_stay_within_bounds() {
    let (mut rng, mut names) = (Rng::new(1), Names::new(Addr::of_node(0)));
    for node in (1..5000).map(Addr::of_node) {
        names.learn(Time::ZERO, node, Name::lossy(&[b'x'; 999]), &mut rng);
        let request = NameItem::Request(vec![node, Addr(node.0 + 9000)]).encode();
        names.receive(Time::ZERO, &[&[0xd5, 1, 130], &request[..]].concat(), &mut rng).unwrap();
    }
    assert_eq!(names.sizes(), [MAX_NAMES, MAX_WANTED]);
    let sizes = names.tick(Time::ZERO + secs(2), 520).map(|datagram| datagram.len());
    assert_eq!(Vec::from_iter(sizes), [520, 493]);
}

#[test]
fn items_are_pinned_and_unknown_ones_skipped() {
    let stamp = Stamp { origin: Addr::of_node(0), instance: [1, 2, 3, 4], sequence: 5 };
    let items = [
        Item::Announcement {
            stamp,
            hops: 6,
            period_s: 2,
            prefixes: vec![lan()],
            metric: Some(LINK),
        },
        Item::AddressProbe { stamp, conflict: Some([9; 4]), name: "pi".parse().ok() },
    ];
    let announcement =
        [3, 5, 2, 0, 251, 5, 220, 1, 17, 10, 77, 0, 1, 1, 2, 3, 4, 5, 6, 2, 4, 24, 192, 168, 1, 0];
    let address_probe = [16, 3, 2, b'p', b'i', 2, 14, 10, 77, 0, 1, 1, 2, 3, 4, 5, 1, 9, 9, 9, 9];
    assert_eq!(items.each_ref().map(Item::encode), [&announcement[..], &address_probe]);
    assert_eq!(
        wire::decode(&[&[0xd5, 1, 130][..], &announcement, &[77, 1, 0], &address_probe].concat()),
        Ok(items.to_vec())
    );
}

#[test]
fn invented_and_damaged_items_stay_within_bounds() {
    let (mut rng, mut announcements) =
        (Rng::new(1), Announcements::new(Addr::of_node(0), Rng::new(2)));
    for round in 0..20_000 {
        let stamp = Stamp { origin: Addr::of_node(round), instance: [0; 4], sequence: 1 };
        let item = Item::Announcement {
            stamp,
            hops: 0,
            period_s: 255,
            prefixes: vec![lan(), "fd00::/8".parse().unwrap()],
            metric: Some(LINK),
        };
        let mut datagram = [&[0xd5, 1, 130], &item.encode()[..]].concat();
        let at = rng.below(datagram.len() as u64) as usize;
        datagram[at] = rng.bits() as u8;
        let _ = announcements.receive(Time::ZERO, &datagram, LINK, &mut RateLimit::per_second(1));
    }
    assert_eq!(
        (announcements.origins.len(), announcements.outbox.len()),
        (MAX_ORIGINS, MAX_WAITING_ITEMS)
    );
    assert_eq!(announcements.tick(Time::ZERO + secs(1), 1472).len(), MAX_DATAGRAMS_AT_ONCE);
}
