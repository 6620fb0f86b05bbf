//! What the daemon's own forwarding does to the interface's queue.

use serde_json::Value;

use crate::support::*;

tests! {
    a_flood_leaves_a_short_queue for ["mdsdv", "dsr"],
    the_dscp_is_kept_on_the_air for EACH_WAY,
}

/// IPv6 passes through the daemon in both ways of forwarding.
fn a_flood_leaves_a_short_queue(protocol: &str) {
    let lab = Lab::bare("line:2");
    lab[0].tool("tc qdisc add dev wlan0 root tbf rate 2mbit burst 4k limit 8m");
    let _daemons = [0, 1].map(|node| {
        lab[node].add_address("lo", &format!("fd00::{node}1/128"));
        lab[node].start(&format!(
            "--proto {protocol} {CALM} --announce fd00::{node}1 --accept fd00::/8 wlan0"
        ))
    });
    let mut flow = Flow::new(&lab[0], &lab[1], "fd00::11");
    flow.settle();
    flow.size = 1200;
    for _ in 0..100 {
        (0..30).for_each(|_| flow.send());
        flow.listen(millis(10));
    }
    let queues: Value =
        serde_json::from_str(&lab[0].tool("tc -j -s qdisc show dev wlan0 root")).unwrap();
    let queued = queues[0]["backlog"].as_u64().unwrap();
    assert!(queued < 100_000, "{queued} bytes of 3.6 MB are queued");
    assert!(lab[0].counter("dropped/queue_full") > 0);
}

fn the_dscp_is_kept_on_the_air(protocol: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[2]]);
    lab[1].filter("postrouting", "ip dscp ef counter");
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, ""), (2, "--gateway")]
        .map(|(node, flags)| lab[node].start(&format!("--proto {protocol} {flags} wlan0")));
    Flow::new(&lab[0], &server, SERVER).settle();
    assert_eq!(lab[1].counted(), 0);
    for mut voice in [lab.flow(0, 2), Flow::new(&lab[0], &server, SERVER)] {
        socket2::SockRef::from(&voice.sender).set_tos_v4(0xb8).unwrap();
        let before = lab[1].counted();
        // The tunnel may hand several datagrams to the kernel as one.
        (0..10).for_each(|_| _ = voice.single());
        assert!(lab[1].counted() >= before + 10);
    }
}
