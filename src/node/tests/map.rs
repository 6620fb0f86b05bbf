//! The map's queries and reports. AODV is silent at rest, so all that the map shows comes from them.

use super::*;
use crate::node::events::kind;
use crate::routing::harness::Link;

fn quiet(count: usize) -> Mesh {
    Mesh::new(count, 1, |_, host| (host.choice.proto, host.mtu) = (Some("aodv".into()), 576))
}

/// How many nodes, and how many ends of working links, have been reported to `host`.
fn known_at(mesh: &mut Mesh, host: usize) -> (usize, usize) {
    let reports = Vec::from_iter(mesh.node(host).services().topology.reports());
    (reports.len(), reports.iter().flat_map(|it| &it.links).filter(|link| link.is_up).count())
}

fn look(mesh: &mut Mesh, host: usize) {
    mesh.drive(host, |node, now| _ = node.look(now, None));
}

fn watch(mesh: &mut Mesh, seconds: u64) {
    for _ in 0..10 * seconds {
        look(mesh, 0);
        mesh.run(millis(100));
    }
}

#[test]
fn two_viewers_learn_every_link_and_then_the_mesh_is_silent() {
    const SIDE: usize = 10;
    const COUNT: usize = SIDE * SIDE;
    let mut mesh = quiet(COUNT);
    for at in 0..SIDE {
        mesh.line(at * SIDE..(at + 1) * SIDE);
        mesh.line((at..COUNT).step_by(SIDE));
    }
    let viewers = [0, COUNT - 1];
    viewers.into_iter().for_each(|host| look(&mut mesh, host));
    mesh.run(secs(5));
    let all = (COUNT - 1, 4 * SIDE * (SIDE - 1) - 2);
    assert_eq!(viewers.map(|host| known_at(&mut mesh, host)), [all; 2]);
    let sent = mesh.count(kind::TOPOLOGY);
    assert!(sent < 2 * COUNT * 8, "{sent}");
    mesh.run(secs(25));
    assert_eq!((mesh.count(kind::TOPOLOGY), known_at(&mut mesh, 0)), (sent, (0, 0)));
    assert!((0..COUNT).all(|host| mesh.node(host).services().topology.deadline().is_none()));
}

#[test]
fn a_node_that_has_gone_leaves_the_map() {
    let mut mesh = quiet(3);
    mesh.line(0..3);
    watch(&mut mesh, 3);
    assert_eq!(known_at(&mut mesh, 0), (2, 3));
    mesh.crash(2);
    watch(&mut mesh, 9);
    assert_eq!(known_at(&mut mesh, 0).0, 1);
    watch(&mut mesh, 9);
    assert_eq!(known_at(&mut mesh, 0), (1, 1));
}

#[test]
fn reports_go_round_a_one_way_shortcut() {
    let mut mesh = quiet(5);
    mesh.line(0..5);
    mesh.set_link(0, 3, Some(Link::CLEAN));
    watch(&mut mesh, 5);
    assert_eq!(known_at(&mut mesh, 0).0, 4);
}

#[test]
fn a_long_line_stays_whole_though_reports_take_longer_than_the_time_between_queries() {
    let mut mesh = quiet(40);
    mesh.line(0..40);
    watch(&mut mesh, 10);
    for _ in 0..30 {
        watch(&mut mesh, 1);
        assert_eq!(known_at(&mut mesh, 0), (39, 77));
    }
}
