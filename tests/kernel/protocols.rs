//! Every protocol, in each way of forwarding that it has.

use crate::support::*;

pub const ALL: [&str; 10] =
    ["mdsdv", "mdsdv0", "dsdv", "aodv", "taodv", "dsr", "dream", "idream", "dst", "best"];

const THROUGH_THE_TUNNEL: [&str; 7] = [
    "mdsdv --forwarding tunnel",
    "mdsdv0 --forwarding tunnel",
    "dsdv --forwarding tunnel",
    "aodv --forwarding tunnel",
    "taodv --forwarding tunnel",
    "dst --forwarding tunnel",
    "best --forwarding tunnel",
];

tests! {
    none_is_left_out,
    traffic_crosses_a_ring_and_survives_a_cut for ALL,
    traffic_crosses_a_ring_and_survives_a_cut for THROUGH_THE_TUNNEL,
    a_relay_that_crashes_is_soon_back for ALL,
}

fn none_is_left_out() {
    let table = succeeds(&mut manetd("protocols"));
    let mut listed: Vec<_> =
        table.lines().skip(1).filter_map(|row| row.split(' ').next()).collect();
    listed.retain(|name| !ALL.contains(name));
    assert_eq!(listed, [""; 0]);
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
    target(&format!("failover of {protocol}"), flow.settle(), secs(1));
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
    let began = std::time::Instant::now();
    to_it.settle();
    through.settle();
    target(&format!("restart of {protocol}"), began.elapsed(), secs(3));
    assert_eq!((to_it.hops, through.hops), (2, 4));
}
