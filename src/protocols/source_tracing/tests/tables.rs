//! The choice of successors, long tables, and the bounds.

use super::super::neighbours::TableVersions;
use super::super::table::Table;
use super::*;
use crate::routing::{Map, Rejection, Rng, Set, Time};

const ID: WireId = WireId::Best;

#[test]
fn a_path_through_us_or_round_a_circle_is_refused() {
    let mut node = lone(ID, 0);
    node.receive(1, &update(ID, &[(0, 1, 1), (2, 2, 0), (3, 2, 4), (4, 3, 3), (5, 1, 1)]));
    assert_eq!([1, 2, 3, 4, 5].map(|to| node.next_hop(to)), [Some(1), None, None, None, Some(1)]);
}

#[test]
fn a_successor_must_be_shortest_to_every_node_on_the_path() {
    let mut node = lone(ID, 0);
    node.receive(1, &update(ID, &[(3, 1, 1), (4, 2, 3), (5, 3, 4)]));
    assert_eq!(entry(&node.protocol, 5), Some((4, 4)));
    // Neighbour 2 is nearer to 4 and knows no way on from there, so 1 must be out of date.
    node.receive(2, &update(ID, &[(4, 1, 2)]));
    assert_eq!([3, 4, 5].map(|to| node.next_hop(to)), [Some(1), Some(2), None]);
    lose(&mut node, 2);
    assert_eq!([3, 4, 5].map(|to| node.next_hop(to)), [Some(1); 3]);
}

#[test]
fn a_report_corrects_the_paths_that_run_through_its_sender() {
    let mut node = lone(ID, 0);
    node.receive(1, &update(ID, &[(2, 1, 1), (3, 2, 2), (4, 2, 2), (5, 2, 2)]));
    node.receive(2, &update(ID, &[(1, 1, 2), (3, 1, 2), (4, 2, 3)]));
    lose(&mut node, 2);
    assert_eq!([3, 4, 5].map(|to| entry(&node.protocol, to)), [Some((3, 2)), Some((4, 3)), None]);
}

#[test]
fn a_suspect_successor_gives_way_only_to_an_equal() {
    let mut node = lone(ID, 0);
    node.receive(1, &update(ID, &[(3, 1, 1), (4, 1, 1)]));
    node.receive(2, &update(ID, &[(3, 1, 2), (4, 2, 3)]));
    let rows = node.protocol.table.rows(false);
    let standbys = rows.iter().filter(|row| !row.active).map(|row| (row.destination, row.next_hop));
    assert!(standbys.eq([(addr(3), Some(addr(2)))]));
    node.event(Event::Link(addr(1), LinkEvent::Suspect));
    assert_eq!([3, 4].map(|to| node.next_hop(to)), [Some(2), Some(1)]);
    assert_eq!(node.event(Event::Link(addr(1), LinkEvent::Confirmed)).len(), 0);
}

/// Node 0's distances by the rule itself, applied from scratch in order of distance.
fn from_scratch(reports: &Map<usize, (u16, Vec<Row>)>) -> Vec<(usize, u16)> {
    let mut offers = Vec::new();
    for (&via, (cost, rows)) in reports {
        offers.push((*cost, via, via, None));
        let others = rows.iter().filter(|row| row.0 != via && row.0 != 0);
        offers
            .extend(others.map(|&(to, distance, before)| (cost + distance, via, to, Some(before))));
    }
    offers.sort_unstable();
    let (mut shortest, mut accepted) = (Map::default(), Set::default());
    for (distance, via, to, before) in offers {
        let traces = before.is_none_or(|x| accepted.contains(&(via, x)) && shortest[&x] < distance);
        if traces && *shortest.entry(to).or_insert(distance) == distance {
            accepted.insert((via, to));
        }
    }
    shortest.sorted_by(|a, _, b, _| a.cmp(b)).collect()
}

#[test]
fn incremental_changes_give_the_routes_that_a_fresh_start_would() {
    const NODES: u64 = 12;
    let (mut rng, mut table) = (Rng::new(1), Table::new(addr(0)));
    let mut reports: Map<usize, (u16, Vec<Row>)> = Map::default();
    let (mut installed, mut routes_seen) = (Map::default(), 0);
    for step in 0..6000 {
        let (now, via) = (Time::ZERO + secs(step), 1 + rng.below(4) as usize);
        let (cost, rows) = reports.entry(via).or_insert((1, Vec::new()));
        for _ in 0..rng.below(8) {
            let (to, before) = (rng.below(NODES) as usize, rng.below(NODES) as usize);
            rows.retain(|row| row.0 != to);
            let sensible = rows.iter().find(|row| row.0 == before).map(|row| row.1 % 20 + 1);
            match rng.below(8) {
                0 => {}
                1 => rows.push((to, 1 + rng.below(5) as u16, before)),
                _ => rows.push(sensible.map_or((to, 1, via), |distance| (to, distance, before))),
            }
        }
        table.report(now, (addr(via), *cost), wire::ALL_ADDRESSES, &entries(rows));
        if rng.chance(0.1) {
            *cost = 1 + rng.below(3) as u16;
            table.set_link(addr(via), *cost, rng.chance(0.5));
        } else if rng.chance(0.05) {
            reports.swap_remove(&via);
            table.remove_neighbour(addr(via));
        }
        if rng.chance(0.3) {
            continue;
        }
        let mut changes = Vec::new();
        table.settle(now, &mut changes);
        installed.extend(changes.iter().map(|change| (change.destination, change.successor)));
        let found: Vec<_> =
            table.entries().map(|entry| (entry.destination.node_index(), entry.distance)).collect();
        assert_eq!(found, from_scratch(&reports), "step {step}");
        assert!(installed.iter().all(|(&to, &successor)| table.successor(to) == successor));
        routes_seen += found.len();
    }
    assert!(routes_seen > 30_000, "the test is too easy: {routes_seen}");
}

/// Neighbour `via` reaches `count` nodes from `first` on, all through the last of them.
fn fan(via: usize, first: usize, count: usize) -> Vec<Row> {
    let hub = first + count - 1;
    (first..hub).map(|to| (to, 2, hub)).chain([(hub, 1, via)]).collect()
}

#[test]
fn a_lost_part_of_a_long_table_withdraws_nothing() {
    let mut node = lone(ID, 0);
    let parts = datagrams(ID, &[], &fan(1, 10, 500), 480);
    assert_eq!(parts.len(), 5);
    parts.iter().rev().for_each(|part| drop(node.receive(1, part)));
    node.advance(millis(200));
    assert_eq!(node.routes.len(), 501);
    for part in [0, 2, 3, 4] {
        assert_eq!(node.receive(1, &parts[part]).len(), 0);
    }
    assert!(says(&mut node).is_empty());
}

#[test]
fn routes_wait_for_the_last_part_of_a_table() {
    let mut node = lone(ID, 0);
    for hub in [509, 510] {
        let rows: Vec<_> = (10..500).map(|to| (to, 2, hub)).chain([(hub, 1, 1)]).collect();
        for part in datagrams(ID, &[], &rows, 480) {
            node.receive(1, &part);
            assert!(hub == 509 || node.next_hop(10) == Some(1));
        }
        assert_eq!(entry(&node.protocol, 10), Some((3, hub)));
    }
}

#[test]
fn repeats_complete_a_version_between_them() {
    let part = |version, first, last| Part {
        version: [0, version],
        span: Some((crate::routing::Addr(first), crate::routing::Addr(last))),
        ..Part::default()
    };
    let mut versions = TableVersions::default();
    let arrivals = [part(1, 0, 9), part(1, 20, u32::MAX), part(1, 8, 19), part(1, 20, u32::MAX)];
    assert_eq!(arrivals.map(|part| versions.received(addr(1), &part)), [false, false, false, true]);
    assert_eq!(versions.is_current(addr(1), [0, 1]), Some(true));
    assert!(!versions.received(addr(1), &part(2, 20, u32::MAX)));
    assert_eq!(versions.is_current(addr(1), [0, 2]), Some(false));
}

#[test]
fn a_flood_of_names_leaves_room_for_others_and_is_forgotten() {
    let mut node = lone(ID, 0);
    let tell = |node: &mut TestNode<_>, via, rows: &[Row]| {
        let parts = datagrams(ID, &[], rows, 1472);
        let refusals: Vec<_> =
            parts.iter().flat_map(|part| node.receive(via, part).rejections()).collect();
        node.advance(secs(2));
        refusals.contains(&Rejection::TableFull)
    };
    assert!(!tell(&mut node, 1, &fan(1, 100_000, 8000)));
    assert_eq!(node.routes.len(), 8001);
    assert!(tell(&mut node, 1, &fan(1, 100_000, 40_000)));
    assert!(node.routes.len() <= 8192);
    assert!(!tell(&mut node, 2, &fan(2, 1000, 1500)));
    assert_eq!(node.next_hop(1000), Some(2));

    lose(&mut node, 1);
    node.advance(secs(100));
    assert!(!tell(&mut node, 2, &fan(2, 1000, 1500)));
    assert!(!node.protocol.table.knows(addr(100_000)));
    assert!(!tell(&mut node, 3, &fan(3, 200_000, 6000)));
}
