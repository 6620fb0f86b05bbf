//! Host names.

use super::*;
use crate::node::events::kind;

/// What each node calls this one.
fn names_of(mesh: &Mesh, node: usize) -> Vec<String> {
    let name = |host: &Host| host.node.as_ref()?.name_of(mesh.now(), addr(node));
    mesh.hosts.iter().map(|host| name(host).unwrap_or_default().to_string()).collect()
}

fn want(mesh: &mut Mesh, host: usize, node: usize) {
    mesh.drive(host, |it, now| it.services().names.want(now, addr(node)));
}

#[test]
fn a_name_spreads_and_so_does_a_change() {
    let mut mesh = Mesh::in_line(3, |_, _| {});
    mesh.run(secs(10));
    assert_eq!(names_of(&mesh, 2), ["pi2"; 3]);
    for name in ["roof", ""] {
        mesh.change(2, |host| host.name = name.into());
        mesh.run(secs(10));
        assert_eq!(names_of(&mesh, 2), [name; 3]);
    }
    let sent = mesh.count(kind::NAME);
    want(&mut mesh, 0, 2);
    mesh.run(secs(600));
    assert_eq!(mesh.count(kind::NAME), sent);
}

#[test]
fn a_name_never_lapses() {
    let mut mesh = Mesh::in_line(2, |_, _| {});
    mesh.run(secs(7500));
    assert_eq!(names_of(&mesh, 1), ["pi1"; 2]);
}

#[test]
fn names_are_fetched_from_afar_when_two_meshes_meet() {
    let mut mesh = Mesh::in_line(6, |_, _| {});
    mesh.cut(2, 3);
    mesh.run(secs(60));
    mesh.link(2, 3);
    let took = mesh.until(|mesh| names_of(mesh, 5) == ["pi5"; 6]);
    assert!(took < secs(20), "{took:?}");
}

/// Without requests it would wait for each owner's next probe, for up to half an hour.
#[test]
fn a_node_that_restarts_has_all_names_within_ten_seconds() {
    let mut mesh = Mesh::in_line(6, |_, _| {});
    mesh.run(secs(60));
    mesh.restart(0, |_| {});
    let took = mesh.until(|mesh| (1..6).all(|node| !names_of(mesh, node)[0].is_empty()));
    assert!(took < secs(10), "{took:?}");
}

#[test]
fn a_name_that_nobody_knows_is_soon_given_up() {
    let mut mesh = Mesh::in_line(3, |_, _| {});
    mesh.run(secs(20));
    let sent = mesh.count(kind::NAME);
    for _ in 0..600 {
        want(&mut mesh, 0, 9);
        mesh.run(secs(1));
    }
    assert_eq!(mesh.count(kind::NAME) - sent, 3 * 4);
}
