//! Multicast between the host's programs, its LAN and the mesh.

use std::net::{IpAddr, Ipv4Addr};

use super::host::LAN;
use super::mesh::{ip_of, udp};
use super::*;
use crate::node::host::{Interface, RouteKey};
use crate::node::ip;
use crate::node::services::sessions::Keys;
use crate::routing::Time;
use crate::routing::wire::{self, WireId};

const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 2, 3, 1));
const PHONE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 1, 9));

fn line(prepare: impl Fn(usize, &mut Host)) -> Mesh {
    let mut mesh = Mesh::in_line(3, prepare);
    mesh.run(secs(3));
    mesh
}

fn heard_after(mesh: &mut Mesh, packet: &[u8], has_left: bool) -> Vec<usize> {
    mesh.hosts.iter_mut().for_each(|host| host.multicast.clear());
    mesh.drive(0, |node, now| node.multicast_sent(now, packet, has_left));
    mesh.run(millis(500));
    mesh.hosts.iter().map(|host| host.multicast.len()).collect()
}

fn from_first(to: &str, port: u16) -> Vec<u8> {
    udp(ip_of(addr(0)), to.parse().unwrap(), port, b"here")
}

fn join_lan(node: &mut crate::node::router::Node, now: Time, mtu: usize) {
    let addresses = vec!["192.168.1.1/24".parse().unwrap()];
    node.set_lans(now, [Interface { index: LAN, mtu, addresses, ..<_>::default() }].into_iter());
}

fn on_lan(host: &Host) -> Vec<&[u8]> {
    host.multicast.iter().filter(|it| it.0 == LAN).map(|it| &it.1[..]).collect()
}

#[test]
fn what_is_meant_for_everyone_crosses_and_what_is_meant_for_the_host_or_the_link_does_not() {
    for (proto, keys) in [("mdsdv", None), ("aodv", None), ("dsr", Some(Keys::numbered(&[1])))] {
        let mut mesh =
            line(|_, host| (host.choice.proto, host.keys) = (Some(proto.into()), keys.clone()));
        let all = ["239.2.3.1", "224.10.10.1", "224.0.0.224", "224.0.0.251", "10.77.255.255"];
        for to in all {
            assert_eq!(heard_after(&mut mesh, &from_first(to, 14550), false), [0, 1, 1], "{to}");
        }
        let mut for_the_host = from_first("239.2.3.1", 6969);
        ip::set_ttl(&mut for_the_host, 0);
        let local = ["224.0.0.1", "239.255.255.250", "255.255.255.255", "10.78.255.255"];
        let of_the_link = [67, 137, 654, wire::PORT].map(|port| from_first("10.77.255.255", port));
        for packet in
            local.map(|to| from_first(to, 9)).iter().chain(&of_the_link).chain([&for_the_host])
        {
            assert_eq!(heard_after(&mut mesh, packet, false), [0; 3], "{packet:?}");
        }
    }
}

#[test]
fn datagrams_of_1400_bytes_cross_in_one_frame_each_with_a_key_too() {
    for keys in [None, Some(Keys { encrypts: false, ..Keys::numbered(&[1]) })] {
        let mut mesh = line(|_, host| host.keys = keys.clone());
        for number in 0..100 {
            let packet = udp(ip_of(addr(0)), GROUP, 6969, &[number; 1400]);
            mesh.drive(0, |node, now| node.multicast_sent(now, &packet, false));
            mesh.run(millis(40));
        }
        let payloads = mesh.hosts[2].multicast.iter().map(|it| ip::udp_payload(&it.1).unwrap());
        assert!(payloads.eq((0..100).map(|number| [number; 1400])));
        let is_piece = |bytes: &[u8]| bytes.windows(3).any(|it| it == wire::header(WireId::Piece));
        let large = mesh.datagrams.iter().filter(|it| it.bytes.len() > 1400);
        assert!(large.count() >= 200 && !mesh.datagrams.iter().any(|it| is_piece(&it.bytes)));
    }
}

#[test]
fn a_large_packet_is_fragmented_for_a_lan_with_a_smaller_mtu() {
    let mut mesh = line(|_, _| {});
    mesh.drive(2, |node, now| join_lan(node, now, 1000));
    mesh.run(secs(1));
    heard_after(&mut mesh, &udp(ip_of(addr(0)), GROUP, 6969, &[7; 1450]), false);
    assert_eq!(Vec::from_iter(on_lan(&mesh.hosts[2]).iter().map(|it| it.len())), [996, 502]);
}

#[test]
fn a_neighbour_that_has_the_program_s_own_frame_gets_no_copy() {
    let mut mesh = line(|_, _| {});
    assert_eq!(heard_after(&mut mesh, &from_first("239.2.3.1", 9), true), [0, 0, 1]);
}

#[test]
fn a_lan_s_packet_reaches_everyone_else_unless_it_is_foreign_or_mdns() {
    let lan: ipnet::IpNet = "192.168.1.0/24".parse().unwrap();
    let mut mesh = line(|index, host| host.announce.extend((index == 0).then_some(lan)));
    mesh.drive(0, |node, now| join_lan(node, now, 1500));
    mesh.run(secs(1));
    for (from, to) in [(PHONE, GROUP), (ip_of(addr(2)), GROUP), (PHONE, [224, 0, 0, 251].into())] {
        mesh.drive(0, |node, now| node.multicast_on_lan(now, LAN, &udp(from, to, 9, b"here")));
    }
    mesh.run(secs(1));
    assert!(mesh.hosts.iter().all(|host| host.multicast.len() == 1 && on_lan(host).is_empty()));
    assert_eq!(mesh.count("multicast_foreign_source"), 1);
}

#[test]
fn the_groups_get_routes_ahead_of_the_host_s_only_when_asked() {
    let mut mesh = line(|_, _| {});
    let is_first = |mesh: &Mesh, group: &str| {
        mesh.hosts[0].routes.contains_key(&RouteKey::from(group.parse::<ipnet::IpNet>().unwrap()))
    };
    assert!(!is_first(&mesh, "239.0.0.0/8"));
    mesh.change(0, |host| host.multicast_route = true);
    let groups = ["239.0.0.0/8", "224.10.10.1/32", "224.0.0.251/32"];
    assert_eq!(groups.map(|group| is_first(&mesh, group)), [true, true, false]);
}
