//! What the services' floods cost where nodes are many.

use std::time::Duration;

use ipnet::IpNet;

use super::*;
use crate::routing::wire::{self, WireId};

fn lan_of(index: usize) -> IpNet {
    format!("192.168.{index}.0/24").parse().unwrap()
}

/// All hear each other but the last, which hears only the one before it.
fn room(count: usize, proto: &str, prepare: impl Fn(usize, &mut Host)) -> Mesh {
    let mut mesh = Mesh::new(count, 1, |index, host| {
        host.choice.proto = Some(proto.into());
        prepare(index, host)
    });
    (0..count - 1).for_each(|a| (0..a).for_each(|b| mesh.link(a, b)));
    mesh.link(count - 2, count - 1);
    mesh
}

/// The sizes of the services' broadcasts in this time.
fn floods(mesh: &mut Mesh, span: Duration) -> Vec<usize> {
    mesh.datagrams.clear();
    mesh.run(span);
    let ids = [WireId::Announcements, WireId::Addresses, WireId::Names];
    let is_flood = |bytes: &[u8]| wire::parse(bytes).is_ok_and(|(id, _)| ids.contains(&id));
    mesh.datagrams.iter().filter(|it| is_flood(&it.bytes)).map(|it| it.bytes.len()).collect()
}

/// Of a channel of 1 Mb/s, in percent.
fn share(mesh: &mut Mesh, span: Duration) -> f64 {
    let micros: usize = floods(mesh, span).iter().map(|length| 242 + 8 * (64 + length)).sum();
    100.0 * micros as f64 / span.as_micros() as f64
}

fn offers_heard(mesh: &mut Mesh, host: usize) -> usize {
    mesh.node(host).services().announcements.offers().filter(|offer| !offer.silent).count()
}

#[test]
fn forty_lans_in_a_room_stay_within_the_share_and_are_known_next_door() {
    for proto in ["mdsdv", "aodv"] {
        let mut mesh = room(41, proto, |index, host| host.announce = vec![lan_of(index)]);
        let at_first = share(&mut mesh, secs(20));
        for _ in 0..3 {
            assert!((0..41).all(|host| offers_heard(&mut mesh, host) == 40), "{proto}");
            let later = share(&mut mesh, secs(10));
            assert!(at_first < 6.0 && later < 3.0, "{proto}: {at_first}, then {later}");
        }
    }
}

#[test]
fn many_lans_do_not_slow_a_gateway_s_announcements() {
    let mut mesh = room(31, "mdsdv", |index, host| {
        host.announce = vec![if index == 0 { IpNet::default() } else { lan_of(index) }]
    });
    mesh.run(secs(40));
    assert_eq!(offers_heard(&mut mesh, 30), 30);
    mesh.crash(0);
    mesh.run(secs(5));
    assert_eq!(offers_heard(&mut mesh, 30), 29);
}

#[test]
fn a_newcomer_learns_the_lans_of_a_crowd_long_before_their_period_ends() {
    let mut mesh = room(41, "mdsdv", |index, host| host.announce = vec![lan_of(index)]);
    mesh.run(secs(80));
    mesh.restart(40, |_| {});
    let took = mesh.until(|mesh| offers_heard(mesh, 40) == 40);
    assert!(took < secs(4), "{took:?}");
}

#[test]
fn probes_for_chosen_addresses_cost_a_node_little_however_many_there_are() {
    const SIDE: usize = 13;
    let mut mesh = Mesh::new(SIDE * SIDE, 1, |_, host| {
        (host.choice.proto, host.can_move) = (Some("aodv".into()), true)
    });
    for at in 0..SIDE {
        mesh.line(at * SIDE..(at + 1) * SIDE);
        mesh.line((at..SIDE * SIDE).step_by(SIDE));
    }
    mesh.run(secs(90));
    let bytes: usize = floods(&mut mesh, secs(120)).iter().map(|length| 42 + length).sum();
    let each = bytes / (120 * SIDE * SIDE);
    assert!((20..62).contains(&each), "{each} bytes a node and second");
    let quiet = (0..30).filter(|_| floods(&mut mesh, secs(2)).is_empty()).count();
    assert!(quiet > 20, "the probes do not go together");
}
