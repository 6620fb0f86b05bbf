//! Announcements, the choice of a gateway, and the way there.

use std::net::IpAddr;

use ipnet::IpNet;

use super::mesh::ip_of;
use super::*;
use crate::node::events::kind;
use crate::node::services::announcements::Health;

pub(super) const SERVER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 7));

fn lan() -> IpNet {
    "192.168.1.0/24".parse().unwrap()
}

/// The hops and the remarks of each offer that node 0 knows.
fn offers(mesh: &mut Mesh) -> Vec<(u32, String)> {
    let offers = mesh.routes(0).into_iter().filter(|row| row.owner.is_some());
    offers.map(|row| (row.hops.unwrap(), row.detail)).collect()
}

fn behind_the_last(count: usize, prefixes: &[IpNet]) -> Mesh {
    let mut mesh = Mesh::in_line(count, |_, _| {});
    mesh.change(count - 1, |host| host.announce = prefixes.to_vec());
    mesh.run(secs(10));
    mesh
}

#[test]
fn an_offer_spreads_falls_silent_and_expires() {
    let mut mesh = behind_the_last(4, &[lan()]);
    assert_eq!(offers(&mut mesh), [(3, "behind 10.77.0.4".into())]);
    mesh.crash(3);
    mesh.run(secs(5));
    assert_eq!(offers(&mut mesh), [(3, "behind 10.77.0.4; silent".into())]);
    mesh.run(secs(16));
    assert_eq!(offers(&mut mesh), []);
    assert!(mesh.hosts[0].routes.keys().all(|key| key.prefix != lan()));
}

#[test]
fn a_prefix_s_route_has_the_least_mtu_of_its_path() {
    let mut mesh = behind_the_last(4, &[lan()]);
    mesh.change(2, |host| host.mtu = 1400);
    mesh.run(secs(5));
    assert_eq!(mesh.hosts[0].routes[&crate::node::host::RouteKey::from(lan())].mtu, Some(1400));
}

#[test]
fn a_farewell_withdraws_at_once() {
    let mut mesh = behind_the_last(3, &[lan()]);
    assert_eq!(offers(&mut mesh).len(), 1);
    mesh.stop(2);
    mesh.run(millis(200));
    assert_eq!(offers(&mut mesh), []);
}

#[test]
fn a_withdrawal_is_repeated_and_then_no_more() {
    let mut mesh = Mesh::in_line(2, |_, _| {});
    mesh.change(1, |host| host.aliases = vec![addr(9)]);
    mesh.run(secs(10));
    mesh.cut(0, 1);
    mesh.change(1, |host| host.aliases.clear());
    mesh.run(secs(5));
    mesh.link(0, 1);
    assert_eq!(offers(&mut mesh).len(), 1);
    mesh.run(secs(5));
    assert_eq!(offers(&mut mesh), []);
    mesh.run(secs(70));
    let sent = mesh.count(kind::ANNOUNCEMENT);
    mesh.run(secs(600));
    assert_eq!(mesh.count(kind::ANNOUNCEMENT), sent);
}

#[test]
fn a_lost_uplink_marks_the_default_route_alone() {
    let mut mesh = behind_the_last(3, &[IpNet::default(), lan()]);
    for (uplink, remark) in [(Health::Doubtful, "; no uplink"), (Health::Good, "")] {
        mesh.change(2, |host| host.uplink = uplink);
        mesh.run(millis(400));
        let detail = |remark| (2, format!("behind 10.77.0.3{remark}"));
        assert_eq!(offers(&mut mesh), [detail(remark), detail("")]);
    }
}

#[test]
fn ipv4_goes_to_a_lan_as_it_is_and_ipv6_inside_udp() {
    let mut mesh = behind_the_last(4, &[lan(), "fd00:1::/64".parse().unwrap()]);
    mesh.settle_at(0, [192, 168, 1, 9].into(), 3);
    assert!(mesh.arrivals.iter().take(25).all(|arrivals| arrivals.len() == 1));
    assert!(mesh.encapsulated == 0 && !mesh.hosts[1].rules.is_empty());
    let packet = mesh.send_as(0, "fd00:2::1".parse().unwrap(), "fd00:1::9".parse().unwrap());
    mesh.run(secs(60));
    assert_eq!((mesh.arrivals[packet].len(), mesh.encapsulated), (1, 1));
    assert!(mesh.hosts.iter().all(|host| host.rules.is_empty()));
}

fn between_gateways(protocol: &crate::protocols::Choice, count: usize) -> Mesh {
    let mut mesh = Mesh::of(protocol, count);
    [0, count - 1]
        .into_iter()
        .for_each(|end| mesh.change(end, |host| host.announce = vec![<_>::default()]));
    mesh.run(secs(10));
    mesh
}

#[test]
fn the_nearer_gateway_is_used_and_left_within_five_seconds_of_its_loss() {
    for protocol in every_protocol() {
        let mut mesh = between_gateways(&protocol, 5);
        mesh.settle_at(3, SERVER, 4);
        mesh.settle_at(1, SERVER, 0);
        mesh.cut(0, 1);
        let took = mesh.settle_at(1, SERVER, 4);
        assert!(took <= secs(5), "{protocol:?}: {took:?}");
    }
}

#[test]
fn a_gateway_gives_way_to_a_better_one_and_still_serves_those_who_choose_it() {
    for protocol in every_protocol() {
        let mut mesh = between_gateways(&protocol, 4);
        mesh.settle_at(0, SERVER, 0);
        mesh.change(0, |host| host.uplink = Health::Doubtful);
        assert!(mesh.settle_at(0, SERVER, 3) <= secs(3), "{protocol:?}");
        mesh.change(0, |host| (host.uplink, host.priority) = (Health::Good, 10));
        [0, 2, 3].into_iter().for_each(|node| _ = mesh.settle_at(node, SERVER, 0));
        mesh.change(0, |host| host.uplink = Health::Poor);
        [0, 1, 3].into_iter().for_each(|node| _ = mesh.settle_at(node, SERVER, 3));
        mesh.crash(3);
        assert!(mesh.settle_at(0, SERVER, 0) <= secs(6), "{protocol:?}");
    }
}

#[test]
fn a_gateway_that_cannot_hear_us_is_never_chosen() {
    for (protocol, deaf) in every_protocol().flat_map(|it| [(it.clone(), 0), (it, 1)]) {
        let mut mesh = Mesh::of(&protocol, 6);
        mesh.set_link(deaf + 1, deaf, None);
        mesh.change(5, |host| host.announce = vec![<_>::default()]);
        mesh.run(secs(10));
        mesh.change(0, |host| (host.announce, host.priority) = (vec![<_>::default()], 10));
        for _ in 0..200 {
            mesh.run(millis(500));
            let chosen = mesh.node(2).services().prefixes.get(<_>::default());
            assert_eq!(chosen.map(|it| it.owner), Some(addr(5)), "{protocol:?}");
        }
    }
}

#[test]
fn lans_within_the_mesh_s_subnet_reach_each_other() {
    for protocol in every_protocol() {
        let mut mesh = Mesh::of(&protocol, 3);
        for (node, lan) in [(0, "10.77.10.0/24"), (2, "10.77.12.0/24")] {
            mesh.change(node, |host| host.announce = vec![lan.parse().unwrap()]);
        }
        mesh.until(|mesh| {
            mesh.send_as(0, [10, 77, 10, 2].into(), [10, 77, 12, 2].into());
            mesh.arrivals.iter().flatten().any(|arrival| arrival.1 == 2)
        });
    }
}

#[test]
fn a_packet_reaches_its_source_s_gateway_through_relays_that_prefer_another() {
    let mut mesh = between_gateways(&<_>::default(), 7);
    mesh.change(0, |host| host.uplink = Health::Doubtful);
    mesh.run(secs(1));
    mesh.settle_at(1, SERVER, 6);
    mesh.change(0, |host| host.uplink = Health::Good);
    mesh.run(secs(5));
    // Node 1 has a connection open, and node 2 has none.
    mesh.settle_at(2, SERVER, 0);
    assert!(mesh.settle_at(1, SERVER, 6) < millis(50));
    assert_eq!(mesh.encapsulated, 0);
}

#[test]
fn an_address_that_moves_is_followed_within_five_seconds() {
    for protocol in every_protocol() {
        let (mut mesh, service) = (Mesh::of(&protocol, 4), addr(98));
        mesh.change(0, |host| host.aliases = vec![service]);
        mesh.settle_at(1, ip_of(service), 0);
        mesh.cut(0, 1);
        mesh.change(0, |host| host.aliases.clear());
        mesh.run(millis(500));
        mesh.link(0, 1);
        mesh.change(3, |host| host.aliases = vec![service]);
        let took = mesh.settle_at(1, ip_of(service), 3);
        assert!(took <= secs(5), "{protocol:?}: {took:?}");
    }
}
