//! Who is missing, and what is wrong.

use super::mesh::ip_of;
use super::*;
use crate::node::events::kind;
use crate::node::history::Topic;
use crate::node::roster::NodeRow;
use crate::node::services::announcements::Health::{Doubtful, Good};
use crate::node::services::sessions::Keys;
use crate::routing::harness::Link;
use crate::routing::{Position, Rng};

/// With hellos, on demand, and in the tunnel.
const KINDS: [&str; 3] = ["mdsdv", "aodv", "dsr"];

fn key(number: u8) -> Option<Keys> {
    Some(Keys::numbered(&[number]))
}

fn line(proto: &str, count: usize) -> Mesh {
    let mut mesh = Mesh::in_line(count, |_, host| host.choice.proto = Some(proto.into()));
    mesh.settle(0, count - 1);
    mesh
}

/// Sends a packet each way, so many times a second.
fn talk(mesh: &mut Mesh, (from, to): (usize, usize), rate: u64, seconds: u64) {
    for _ in 0..rate * seconds {
        for (from, to) in [(from, to), (to, from)] {
            if mesh.hosts[from].node.is_some() {
                mesh.send(from, ip_of(addr(to)));
            }
        }
        mesh.run(millis(1000 / rate));
    }
}

/// As `manetd nodes` asks.
fn nodes(mesh: &mut Mesh, host: usize) -> Vec<NodeRow> {
    mesh.until(|mesh| {
        let mut is_waiting = true;
        mesh.drive(host, |node, now| is_waiting = node.look(now, None).1);
        mesh.problems(host);
        !is_waiting
    });
    let now = mesh.now();
    mesh.node(host).roster().rows(now)
}

fn states(rows: &[NodeRow]) -> String {
    Vec::from_iter(rows.iter().map(|row| &row.state[..])).join(" ")
}

fn logged(mesh: &Mesh, host: usize, topic: Topic) -> Vec<&str> {
    let log = mesh.hosts[host].log.iter();
    log.filter(|it| it.topic == topic).map(|it| &it.text[..]).collect()
}

fn verdict(mesh: &mut Mesh, host: usize) -> String {
    mesh.problems(host);
    mesh.hosts[host].diagnosis.verdict(mesh.hosts[host].node.as_ref())
}

#[test]
fn a_node_that_vanishes_unwatched_is_remembered_and_found_again() {
    for (protocol, keys) in every_protocol().flat_map(|it| [(it.clone(), None), (it, key(1))]) {
        let mut mesh =
            Mesh::in_line(4, |_, host| (host.choice, host.keys) = (protocol.clone(), keys.clone()));
        mesh.settle(0, 3);
        talk(&mut mesh, (0, 3), 5, 8);
        mesh.cut(2, 3);
        talk(&mut mesh, (0, 3), 1, 30);
        let rows = nodes(&mut mesh, 0);
        let (lost, case) = (&rows[3], format!("{protocol:?} {}: {rows:?}", keys.is_some()));
        assert_eq!(states(&rows), "up up up lost", "{case}");
        assert_eq!(lost.name.as_ref().unwrap().as_str(), "pi3");
        let place = Some(mesh.hosts[3].place.longitude());
        assert_eq!((lost.heard_by, lost.longitude), (Some(addr(2)), place), "{case}");
        assert!((30.0..45.0).contains(&lost.heard_s), "{case}");
        assert!(verdict(&mut mesh, 0).contains("pi3 (10.77.0.4) is lost"), "{case}");
        let told = logged(&mesh, 2, Topic::Neighbour);
        assert_eq!(told.last(), Some(&"lost the neighbour pi3 (10.77.0.4)"), "{case}");
        mesh.link(2, 3);
        mesh.run(secs(30));
        assert_eq!(states(&nodes(&mut mesh, 0)), "up up up up", "{case}");
        assert_eq!(logged(&mesh, 0, Topic::Node).last(), Some(&"found the node pi3 (10.77.0.4)"));
    }
}

#[test]
fn a_group_that_walks_off_is_remembered_where_it_last_was_even_by_a_newcomer() {
    let mut mesh = line("mdsdv", 4);
    for step in 1..=120 {
        let place = Position::from_metres(300.0, f64::from(step));
        mesh.drive(3, |node, now| {
            node.set_position(now, Some(crate::routing::Fix::moving(place, 1.0, 0.0)))
        });
        mesh.run(secs(1));
    }
    mesh.cut(1, 2);
    mesh.run(secs(600));
    mesh.restart(0, |_| {});
    mesh.run(secs(5));
    let rows = nodes(&mut mesh, 0);
    assert_eq!(states(&rows), "up up lost lost");
    assert_eq!([rows[2].heard_by, rows[3].heard_by], [1, 2].map(|it| Some(addr(it))));
    assert!((600.0..620.0).contains(&rows[2].heard_s), "{rows:?}");
    assert_eq!(rows[3].name.as_ref().unwrap().as_str(), "pi3");
    assert!(rows[3].latitude > Some(Position::from_metres(0.0, 40.0).latitude()), "{rows:?}");
}

#[test]
fn positions_add_less_than_a_quarter_to_idle_traffic_and_nothing_without_one() {
    for proto in ["mdsdv", "olsr", "aodv"] {
        let mut mesh = line(proto, 4);
        mesh.drive(0, |node, now| node.set_position(now, None));
        mesh.run(secs(60));
        mesh.hosts.iter_mut().for_each(|host| host.events.clear());
        mesh.datagrams.clear();
        for step in 0..600 {
            let place = Position::from_metres(20.0 * f64::from(step), 0.0);
            (1..4).for_each(|host| mesh.change(host, |host| host.place = place));
            mesh.run(secs(1));
        }
        let is_beacon = |bytes: &[u8]| bytes[2] == crate::routing::wire::WireId::Position as u8;
        let (beacons, others): (Vec<_>, Vec<_>) = mesh
            .datagrams
            .iter()
            .filter(|it| it.from == addr(2))
            .partition(|it| is_beacon(&it.bytes));
        let [more, usual] =
            [&beacons, &others].map(|all| all.iter().map(|it| 28 + it.bytes.len()).sum::<usize>());
        assert!(4 * more <= usual && 4 * beacons.len() <= others.len(), "{proto}: {more}, {usual}");
        assert_eq!(beacons.len() > 15, proto != "aodv", "{proto}: {}", beacons.len());
        assert_eq!(mesh.hosts[0].count(kind::POSITION), 0);
    }
}

#[test]
fn a_node_that_nobody_hears_says_so_and_counts_no_neighbour() {
    for proto in KINDS {
        let mut mesh = line(proto, 3);
        mesh.set_link(2, 1, None);
        talk(&mut mesh, (2, 1), 1, 20);
        let said = "Something is wrong: this node hears pi1 (10.77.0.2), but no node hears it.";
        assert_eq!(verdict(&mut mesh, 2), said, "{proto}");
        assert_eq!(mesh.node(2).roster().neighbours().count(), 0);
        mesh.link(2, 1);
        mesh.run(secs(20));
        assert!(verdict(&mut mesh, 2).contains("1 neighbour"), "{proto}");
        assert_eq!(logged(&mesh, 2, Topic::Problem).len(), 2, "{proto}");
    }
}

#[test]
fn a_node_that_hears_nobody_says_so_and_so_does_its_neighbour() {
    let mut mesh = line("mdsdv", 3);
    mesh.set_link(1, 2, None);
    mesh.run(secs(60));
    assert_eq!(verdict(&mut mesh, 2), "Something is wrong: this node hears no other.");
    assert!(mesh.problems(1)[0].starts_with("pi2 (10.77.0.3) is heard, but hears no node"));
}

#[test]
fn a_lossy_link_is_a_problem_on_other_maps_too_unless_there_is_a_way_round() {
    for proto in KINDS {
        let mut mesh = line(proto, 3);
        mesh.run(secs(10));
        mesh.link_with(1, 2, Link::lossy(0.35));
        talk(&mut mesh, (0, 2), 10, 60);
        let said = logged(&mesh, 1, Topic::Problem);
        assert!(
            said.first().is_some_and(|it| it.contains("to pi2 (10.77.0.3) loses")),
            "{proto}: {said:?}"
        );
        assert!(said.len() <= 3, "{proto}: {said:?}");
    }
    let mut mesh = line("mdsdv", 3);
    mesh.link_with(1, 2, Link::lossy(0.35));
    mesh.run(secs(180));
    nodes(&mut mesh, 0);
    let reports = Vec::from_iter(mesh.node(0).services().topology.reports());
    assert!(reports.iter().any(|report| report.problems.concat().contains("put a node between")));
    mesh.link(0, 2);
    mesh.run(secs(30));
    assert_eq!([mesh.problems(1), mesh.problems(2)].concat(), [""; 0]);
}

#[test]
fn reports_confirm_the_route_in_the_tunnel_too() {
    let mut mesh = Mesh::in_line(3, |_, host| host.keys = key(1));
    mesh.settle(0, 2);
    mesh.drive(0, |node, now| _ = node.look(now, Some(addr(2))));
    mesh.run(secs(2));
    let reports = mesh.node(0).services().topology.reports();
    assert_eq!(Vec::from_iter(reports.filter_map(|it| it.route)), [(addr(2), addr(2))]);
}

#[test]
fn another_key_or_protocol_is_named_until_it_is_mended() {
    let mistakes: [(fn(&mut Host), _); 2] = [
        (|host| host.keys = key(2), "another key"),
        (|host| host.choice.proto = Some("dsdv".into()), "--proto"),
    ];
    for (mistake, cure) in mistakes {
        let mut mesh = Mesh::in_line(3, |_, host| host.keys = key(1));
        mesh.restart(0, mistake);
        mesh.run(secs(30));
        for host in [0, 1] {
            let said = mesh.problems(host);
            assert!(said.len() == 1 && said[0].contains(cure), "{said:?}");
        }
        mesh.restart(0, |host| (host.keys, host.choice.proto) = (key(1), None));
        mesh.run(secs(5));
        assert_eq!(mesh.problems(1), [""; 0]);
    }
}

#[test]
fn neighbours_with_one_hardware_address_are_named() {
    for twin_address in [0, 1] {
        let mut mesh = Mesh::in_line(2, |index, host| {
            (host.serial, host.address) = (7, addr(index * twin_address))
        });
        mesh.run(secs(10));
        assert!(mesh.problems(0)[0].contains("a neighbour have the same hardware address"));
    }
    let mut mesh = Mesh::in_line(3, |index, host| host.serial = index % 2);
    mesh.run(secs(30));
    assert!(mesh.problems(1)[0].starts_with("10.77.0.1 and 10.77.0.3 have the same hardware"));
    mesh.crash(2);
    mesh.run(secs(30));
    mesh.hosts[1].log.clear();
    mesh.restart(0, |host| host.address = addr(9));
    mesh.run(secs(60));
    assert_eq!(logged(&mesh, 1, Topic::Problem), [""; 0]);
}

#[test]
fn changes_of_gateway_are_told_and_it_is_a_problem_when_none_has_an_uplink() {
    let mut mesh = Mesh::in_line(4, |index, host| {
        host.announce.extend((index % 3 == 0).then(ipnet::IpNet::default))
    });
    mesh.run(secs(30));
    mesh.hosts[1].log.clear();
    for (gateway, uplink, problems) in [(0, Doubtful, 0), (3, Doubtful, 1), (0, Good, 0)] {
        mesh.change(gateway, |host| host.uplink = uplink);
        mesh.run(secs(25));
        assert_eq!(mesh.problems(1).len(), problems);
    }
    let told = [
        "the gateway is now pi3 (10.77.0.4), in place of pi0 (10.77.0.1)",
        "there is no gateway now; it was pi3 (10.77.0.4)",
        "the gateway is now pi0 (10.77.0.1)",
    ];
    assert_eq!(logged(&mesh, 1, Topic::Gateway), told);
    assert!(logged(&mesh, 1, Topic::Problem)[0].starts_with("no gateway in reach has an uplink"));
}

#[test]
fn a_settled_node_is_rarely_reviewed_and_still_tells_of_a_loss_in_time() {
    for phase in [0, 5, 10] {
        let mut mesh = line("mdsdv", 4);
        mesh.run(secs(100));
        mesh.problems(0);
        let (now, Host { node, diagnosis, .. }) = (mesh.now(), &mut mesh.hosts[0]);
        let mut is_due = |after| diagnosis.is_due(now + secs(after), node.as_ref());
        assert_eq!([is_due(14), is_due(15)], [false, true]);
        mesh.run(secs(phase));
        mesh.cut(2, 3);
        mesh.until(|mesh| mesh.routes(0).iter().filter(|route| route.active).count() < 3);
        let took = mesh.until(|mesh| mesh.node(0).roster().lost().eq([addr(3)]));
        assert!((secs(7)..secs(15)).contains(&took), "{phase}: {took:?}");
    }
}

#[test]
fn a_healthy_mesh_has_no_problem_while_nodes_restart() {
    for (seed, protocol) in every_protocol().enumerate() {
        let mut mesh = Mesh::new(6, seed as u64, |index, host| {
            (host.choice, host.keys) = (protocol.clone(), key(1).filter(|_| seed % 2 == 0));
            host.announce.extend((index == 0).then(ipnet::IpNet::default));
        });
        mesh.line(0..6);
        mesh.link(1, 3);
        let mut rng = Rng::new(seed as u64);
        for _ in 0..12 {
            let host = rng.below(6) as usize;
            talk(&mut mesh, (0, 5), 2, 4 + rng.below(8));
            if rng.chance(0.5) {
                mesh.stop(host)
            } else {
                mesh.crash(host)
            }
            talk(&mut mesh, (0, 5), 2, rng.below(8));
            mesh.restart(host, |_| {});
        }
        talk(&mut mesh, (0, 5), 2, 30);
        for host in 0..6 {
            assert_eq!(logged(&mesh, host, Topic::Problem), [""; 0], "{protocol:?} at {host}");
        }
        assert_eq!(states(&nodes(&mut mesh, 5)), "up up up up up up", "{protocol:?}");
        let said = "All is well: 1 neighbour, 6 nodes in all, and the gateway is pi0 (10.77.0.1).";
        assert_eq!(verdict(&mut mesh, 5), said, "{protocol:?}");
    }
}
