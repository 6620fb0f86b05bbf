use super::names::{MAX_NAMES, MAX_WANTED};
use super::origins::MAX_ORIGINS;
use super::outbox::{MAX_DATAGRAMS_AT_ONCE, MAX_WAITING_ITEMS};
use super::wire::NameItem;
use super::*;

const LINK: Metric = Metric { cost: 2, lossy: false, mtu: 1500 };

fn lan() -> IpNet {
    "192.168.1.0/24".parse().unwrap()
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
fn a_name_is_repeated_rarely() {
    let mut names = Names::new(Addr::of_node(0));
    let probes = (0..120).map(|probe| Time::ZERO + secs(30 * probe));
    assert_eq!(probes.filter_map(|now| names.tell(now, false)).count(), 3);
}

#[test]
fn an_answer_cannot_replace_what_the_owner_has_said() {
    let (mut rng, mut names, owner) = (Rng::new(1), Names::new(Addr::of_node(1)), Addr::of_node(0));
    names.want(Time::ZERO, owner);
    names.learn(Time::ZERO, owner, "pi".parse().unwrap(), &mut rng);
    let answer = NameItem::Answer(owner, "x".parse().unwrap()).encode();
    assert_eq!(answer, [18, 6, 10, 77, 0, 1, 1, b'x']);
    assert_eq!(NameItem::Request(vec![owner]).encode(), [17, 5, 1, 10, 77, 0, 1]);
    names.receive(Time::ZERO, &[&[0xd5, 1, 130], &answer[..]].concat(), &mut rng).unwrap();
    assert_eq!(names.get(Time::ZERO, owner).unwrap().as_str(), "pi");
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
