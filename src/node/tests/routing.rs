//! How soon whole nodes recover from faults.

use super::host::{AIR, CABLE, Hop};
use super::mesh::{Datagram, ip_of};
use super::*;
use crate::node::services::sessions::Keys;
use crate::routing::Position;

fn hop(mesh: &Mesh, from: usize, to: usize) -> Option<Hop> {
    mesh.hosts[from].look_up(None, ip_of(addr(from)), ip_of(addr(to)))
}

#[test]
fn the_very_first_packet_arrives_within_a_second() {
    for protocol in every_protocol() {
        let mut mesh = Mesh::of(&protocol, 5);
        mesh.run(secs(4));
        let packet = mesh.send(0, ip_of(addr(4)));
        mesh.run(secs(1));
        assert_eq!(mesh.arrivals[packet].len(), 1, "{protocol:?}");
    }
}

#[test]
fn a_flow_goes_round_a_cut_within_a_second() {
    for protocol in every_protocol() {
        // The cut is at the far end of the shorter way round a ring.
        let mut mesh = Mesh::in_line(7, |index, host| {
            let (north, east) = libm::sincos(std::f64::consts::TAU * index as f64 / 7.0);
            host.place = Position::from_metres(200.0 * east, 200.0 * north);
            host.choice = protocol.clone();
        });
        mesh.link(6, 0);
        mesh.run(secs(10));
        mesh.settle(0, 3);
        mesh.cut(2, 3);
        let took = mesh.settle(0, 3);
        assert!(took <= secs(1), "{protocol:?}: {took:?}");
        assert_eq!(mesh.count("malformed"), 0);
    }
}

#[test]
fn a_relay_that_crashes_is_back_within_three_seconds() {
    for (protocol, is_keyed) in every_protocol().flat_map(|it| [(it.clone(), false), (it, true)]) {
        let keys = || is_keyed.then(|| Keys::numbered(&[1]));
        let mut mesh =
            Mesh::in_line(5, |_, host| (host.choice, host.keys) = (protocol.clone(), keys()));
        mesh.run(secs(10));
        mesh.settle(0, 4);
        mesh.settle(0, 2);
        mesh.restart(2, |_| {});
        let took = mesh.settle(0, 2) + mesh.settle(0, 4);
        assert!(took <= secs(3), "{protocol:?}, {is_keyed}: {took:?}");
    }
}

#[test]
fn a_node_is_routed_to_within_a_second_of_its_start_and_no_longer_after_its_stop() {
    let mut mesh = Mesh::in_line(3, |_, _| {});
    mesh.crash(2);
    mesh.run(secs(60));
    mesh.restart(2, |_| {});
    let is_routed = |mesh: &mut Mesh| hop(mesh, 0, 2) == Some(Hop::Neighbour(AIR, addr(1)));
    assert!(mesh.until(is_routed) <= secs(1));
    mesh.run(secs(60));
    mesh.stop(2);
    assert!(mesh.until(|mesh| !is_routed(mesh)) <= secs(1));
}

#[test]
fn a_flow_leaves_a_dead_cable_for_the_radio_within_300_ms() {
    for encrypts in [false, true] {
        let keys = || Some(Keys { encrypts, ..Keys::numbered(&[1]) });
        let mut mesh = Mesh::in_line(2, |_, host| (host.has_cable, host.keys) = (true, keys()));
        let ends = (mesh.cable(0), mesh.cable(1));
        let interface = |mesh: &mut Mesh| mesh.routes(0).remove(0).interface.unwrap();
        mesh.link(ends.0, ends.1);
        mesh.run(secs(10));
        mesh.settle(0, 1);
        assert_eq!(interface(&mut mesh), "eth0");
        assert!(encrypts || hop(&mesh, 0, 1) == Some(Hop::Neighbour(CABLE, addr(1))));
        mesh.cut(ends.0, ends.1);
        let took = mesh.settle(0, 1);
        assert!(took <= millis(300), "{took:?}");
        assert_eq!(interface(&mut mesh), "wlan0");
        assert!(encrypts || hop(&mesh, 0, 1) == Some(Hop::Neighbour(AIR, addr(1))));
    }
}

#[test]
fn a_new_hardware_address_is_followed_within_half_a_second() {
    for (protocol, is_keyed) in every_protocol().flat_map(|it| [(it.clone(), false), (it, true)]) {
        let keys = || is_keyed.then(|| Keys::numbered(&[1]));
        let mut mesh =
            Mesh::in_line(2, |_, host| (host.choice, host.keys) = (protocol.clone(), keys()));
        mesh.run(secs(10));
        mesh.settle(0, 1);
        mesh.change(1, |host| host.card = 1);
        let took = mesh.settle(0, 1);
        assert!(took <= millis(500), "{protocol:?}, {is_keyed}: {took:?}");
        assert_eq!(mesh.count("link_lost"), 0, "{protocol:?}, {is_keyed}");
    }
}

#[test]
fn routes_outlive_a_protocol_that_is_restarted() {
    let mut mesh = Mesh::in_line(3, |_, _| {});
    mesh.settle(0, 2);
    mesh.change(0, |host| host.choice.proto = Some("dsdv".into()));
    mesh.run(secs(9));
    assert_eq!(hop(&mesh, 0, 2), Some(Hop::Neighbour(AIR, addr(1))));
    mesh.run(secs(2));
    assert_eq!(hop(&mesh, 0, 2), Some(Hop::Node));
    assert!(mesh.hosts[0].count("other_protocol") > 0);
}

#[test]
fn a_neighbour_of_another_version_is_named_with_the_cure_until_it_is_upgraded() {
    for keys in [None, Some(Keys::numbered(&[1]))] {
        let mut mesh = Mesh::new(2, 1, |_, host| host.keys = keys.clone());
        for (from, version) in [(1, 1), (7, 3)] {
            let (port, bytes) = (crate::routing::wire::PORT, vec![0xd5, version, 1, 0].into());
            mesh.inject(0, Datagram { from: addr(from), to: None, port, ttl: 1, bytes });
        }
        let expected = [
            "ignoring 10.77.0.2: it uses wire version 1, and this node 2; upgrade manetd on that node",
            "ignoring 10.77.0.8: it uses wire version 3, and this node 2; upgrade manetd on this node",
        ];
        assert_eq!(mesh.problems(0), expected);
        mesh.link(0, 1);
        mesh.run(secs(30));
        assert_eq!(mesh.problems(0), expected[1..]);
        mesh.run(secs(300));
        assert!(mesh.problems(0).is_empty());
    }
}
