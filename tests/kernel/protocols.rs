//! Every protocol, on real daemons.

use std::net::UdpSocket;

use crate::support::*;

pub const ALL: [&str; 12] = [
    "mdsdv", "mdsdv0", "dsdv", "aodv", "taodv", "dsr", "dream", "idream", "dst", "best", "olsr",
    "gpsr",
];

/// One for each UDP port. `src/node/tests` takes every protocol through the tunnel, cuts and crashes.
const THROUGH_THE_TUNNEL: [&str; 3] =
    ["mdsdv --forwarding tunnel", "aodv --forwarding tunnel", "olsr --forwarding tunnel"];

tests! {
    none_is_left_out,
    two_aodv_requests_with_one_id_are_both_passed_on,
    aodv_reaches_a_neighbour_that_knows_only_subnet_broadcasts,
    traffic_crosses_a_ring_and_survives_a_cut for ALL,
    traffic_crosses_a_ring_and_survives_a_cut for THROUGH_THE_TUNNEL,
    a_relay_that_crashes_is_soon_back for ["mdsdv", "aodv", "dsr"],
}

fn none_is_left_out() {
    let table = succeeds(&mut manetd("protocols"));
    let mut listed: Vec<_> =
        table.lines().skip(1).filter_map(|row| row.split(' ').next()).collect();
    listed.retain(|name| !ALL.contains(name));
    assert_eq!(listed, ["oracle"]);
    assert_has(&Host::new().refusal("--proto oracle eth0"), &["only the simulator"]);
}

fn traffic_crosses_a_ring_and_survives_a_cut(protocol: &str) {
    let lab = Lab::up(&format!("ring:6 --proto {protocol}"));
    let mut flow = lab.flow(0, 3);
    flow.settle();
    transfer(&lab[0], &lab[3], address(3));
    flow.settle();
    assert_eq!(flow.hops, 3);
    let status = lab[0].ask("status");
    assert!(protocol.starts_with(status["proto"].as_str().unwrap()));
    let in_kernel = status["forwarding"] == "kernel";
    if in_kernel {
        eventually("the kernel has the route", || {
            flow.stream(1);
            lab[0].route(address(3)).map(|route| route.interface) == lab[0].interface("wlan0")
        });
    }
    assert_eq!(lab[0].counter("sent/data/packets") == 0, in_kernel);

    let before = lab.frames();
    flow.stream(50);
    let after = lab.frames();
    lab.order(if after[2] - before[2] > after[4] - before[4] { "cut 1 2" } else { "cut 5 4" });
    flow.settle();
    lab.flow(3, 0).settle();
    assert_eq!(flow.duplicates, 0);
    for host in &lab.hosts {
        assert_eq!(host.counter("rejected/malformed"), 0);
    }
}

fn a_relay_that_crashes_is_soon_back(protocol: &str) {
    let lab = Lab::up(&format!("line:5 --proto {protocol}"));
    let (mut through, mut to_it) = (lab.flow(0, 4), lab.flow(0, 2));
    through.settle();
    to_it.settle();
    lab.order("restart 2 --kill");
    to_it.settle();
    through.settle();
    assert_eq!((to_it.hops, through.hops), (2, 4));
}

fn aodv_reaches_a_neighbour_that_knows_only_subnet_broadcasts() {
    const SUBNET: &str = "10.77.255.255:654";
    let lab = Lab::bare("line:3");
    let _daemons = [1, 2].map(|node| lab[node].start("--proto aodv wlan0"));
    let foreign = lab[0].visit(|| UdpSocket::bind(SUBNET)).unwrap();
    foreign.set_broadcast(true).unwrap();
    foreign.set_nonblocking(true).unwrap();
    let (beyond, mut absent) = (Recorder::new(&lab[1], address(2)), 100..);
    let searcher = lab.flow(2, 0).sender;
    eventually("a route request is passed on to it", || {
        foreign.send_to(&aodv_hello(address(0)), SUBNET).unwrap();
        searcher.send_to(b"anyone?", (address(absent.next().unwrap()), 9)).unwrap();
        let mut kind = [0];
        std::iter::from_fn(|| Some((foreign.recv_from(&mut kind).ok()?.1.ip(), kind[0])))
            .any(|heard| heard == (address(1).into(), 1))
    });

    // The habit does not spread to the next daemon.
    beyond.take();
    searcher.send_to(b"anyone?", (address(99), 9)).unwrap();
    let mut requests = Vec::new();
    eventually("it searches three times", || {
        let is_request = |bytes: &[u8]| bytes[0] == 1 && bytes[8..12] == address(99).octets();
        requests.extend(beyond.take().into_iter().filter(|(_, bytes)| is_request(bytes)));
        requests.len() >= 3
    });
    assert!(requests[0] != requests[1] && requests[1] != requests[2], "each is sent twice");
}

fn two_aodv_requests_with_one_id_are_both_passed_on() {
    let lab = Lab::bare("line:3");
    let _relay = lab[1].start("--proto aodv wlan0");
    let (heard, mut ids) = (Recorder::new(&lab[0], address(1)), 1u32..);
    let mut passed_on = Vec::new();
    eventually("both originators' requests with one id are heard", || {
        let id = ids.next().unwrap().to_be_bytes();
        for node in [0, 2] {
            let (target, own) = (address(99).octets(), address(node).octets());
            let request = [&[1, 8, 0, 0][..], &id, &target, &[0; 4], &own, &id].concat();
            inject(&lab[node], address(1), 654)(&request);
        }
        let requests =
            heard.take().into_iter().filter(|(port, bytes)| (*port, bytes[0]) == (654, 1));
        passed_on.extend(requests.map(|(_, bytes)| (bytes[4..8].to_vec(), bytes[19])));
        passed_on.iter().any(|(id, last)| *last == 1 && passed_on.contains(&(id.clone(), 3)))
    });
}
