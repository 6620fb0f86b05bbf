use super::origins::MAX_ORIGINS;
use super::*;
use crate::node::services::flood::Stamp;
use crate::routing::wire::{HEADER_LEN, encode};

const LINK: PathMetric = PathMetric { cost: 2, lossy: false, one_way: false, mtu: 1500 };

fn of(node: usize, prefixes: &[&str]) -> Announcement {
    let stamp = Stamp { origin: Addr::of_node(node), instance: [1, 2, 3, 4], sequence: 5 };
    let prefixes =
        Prefixes(prefixes.iter().map(|text| (text.parse().unwrap(), Health::Good)).collect());
    Announcement { stamp, hops: 6, metric: LINK, period_s: 2, priority: 0, prefixes }
}

fn body(item: &Announcement) -> Vec<u8> {
    encode(WireId::Announcements, item).split_off(HEADER_LEN)
}

fn node() -> Announcements {
    Announcements::new(Addr::of_node(0), Rng::new(1))
}

fn hear(node: &mut Announcements, from: usize, body: &[u8]) -> Result<(), Rejection> {
    node.receive(Time::ZERO, Addr::of_node(from), LINK, body, |_| {}, || true)
}

#[test]
fn a_later_copy_counts_if_it_came_a_cheaper_way() {
    let mut node = node();
    let costs = [20, 6, 9].map(|cost| {
        let item = Announcement { metric: PathMetric { cost, ..LINK }, ..of(9, &["10.0.0.0/8"]) };
        hear(&mut node, 1, &body(&item)).unwrap();
        node.offers().next().unwrap().metric.cost
    });
    assert_eq!(costs, [22, 8, 8]);
}

#[test]
fn an_announcement_is_pinned_and_an_impossible_one_refused() {
    let item = of(0, &["192.168.1.0/24"]);
    let head = [10, 77, 0, 1, 1, 2, 3, 4, 5, 6, 2, 0, 0, 251, 5, 220, 2, 0];
    let with_length = |length| [&head[..], &[1, length, 0, 192, 168, 1, 0, 0]].concat();
    assert_eq!(body(&item), with_length(24));
    assert_eq!(unpack(&with_length(24).repeat(2)), Ok(vec![item.clone(), item]));
    for bad in [with_length(33), body(&of(1, &["::/0"; MAX_PREFIXES + 1])), head.to_vec()] {
        assert_eq!(hear(&mut node(), 1, &bad), Err(Rejection::Malformed));
    }
}

#[test]
fn invented_and_damaged_items_stay_within_bounds() {
    let (mut rng, mut node) = (Rng::new(1), node());
    (1..999).for_each(|origin| _ = hear(&mut node, 1, &body(&of(origin, &["fd00::/8"]))));
    assert_eq!(node.origins.len(), 256);
    for round in 0..20_000 {
        let mut bytes = body(&of(round, &["192.168.1.0/24", "fd00::/8"]));
        let at = rng.below(bytes.len() as u64) as usize;
        bytes[at] = rng.bits() as u8;
        let _ = hear(&mut node, round, &bytes);
    }
    assert_eq!((node.origins.len(), node.new_origins.len()), (MAX_ORIGINS, MAX_NEIGHBOURS));
}
