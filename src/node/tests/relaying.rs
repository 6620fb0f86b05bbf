//! `--relay`.

use super::mesh::ip_of;
use super::*;
use crate::node::settings::Relay;
use crate::routing::Profile;

/// A ring of six, on which node 1 is the short way from node 0 to node 2.
fn rings(relay: Relay) -> impl Iterator<Item = Mesh> {
    let builds_routes = |it: &crate::protocols::Choice| {
        !it.select(Profile::Field).unwrap().descriptor.chooses_by_position()
    };
    every_protocol().filter(builds_routes).map(move |protocol| {
        let mut mesh = Mesh::in_line(6, |node, host| {
            host.choice = protocol.clone();
            host.relay = if node == 1 { relay } else { Relay::Always };
        });
        mesh.link(5, 0);
        mesh.run(secs(40));
        mesh
    })
}

/// Whether a flow from node 0 to node 2 goes on while node 1 is off the air.
fn goes_round(mesh: &mut Mesh) -> bool {
    mesh.settle(0, 2);
    mesh.settle(2, 0);
    [0, 2].into_iter().for_each(|other| mesh.cut(1, other));
    let packet = mesh.send(0, ip_of(addr(2)));
    mesh.run(millis(30));
    [0, 2].into_iter().for_each(|other| mesh.link(1, other));
    mesh.arrivals[packet].len() == 1
}

#[test]
fn a_last_resort_relays_only_where_there_is_no_other_way() {
    assert!(!goes_round(&mut rings(Relay::Always).next().unwrap()));
    for mut mesh in rings(Relay::LastResort) {
        assert!(goes_round(&mut mesh), "{:?}", mesh.hosts[0].choice);
        mesh.cut(4, 5);
        mesh.settle(0, 2);
    }
}

#[test]
fn a_leaf_relays_nothing_and_reaches_all() {
    for mut mesh in rings(Relay::Never) {
        assert!(goes_round(&mut mesh), "{:?}", mesh.hosts[0].choice);
        mesh.cut(4, 5);
        let first = mesh.arrivals.len();
        for _ in 0..40 {
            mesh.send(0, ip_of(addr(2)));
            mesh.run(millis(500));
        }
        assert!(mesh.arrivals[first..].iter().all(Vec::is_empty), "{:?}", mesh.hosts[0].choice);
        for (from, to) in [(1, 4), (5, 1)] {
            mesh.settle(from, to);
        }
    }
}

#[test]
fn a_gateway_behind_a_leaf_is_not_offered() {
    let mut mesh = Mesh::in_line(3, |node, host| match node {
        0 => {}
        1 => host.relay = Relay::Never,
        _ => host.announce = vec![<_>::default()],
    });
    mesh.run(secs(20));
    assert_eq!([0, 1].map(|node| mesh.node(node).gateway()), [None, Some(addr(2))]);
}
