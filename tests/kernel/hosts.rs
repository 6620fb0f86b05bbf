//! Hosts as they come: hardened ARP, old limits, Linux's default queue, and several interfaces.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::*;

tests! {
    strict_arp_settings_are_overcome_and_restored for ["mdsdv", "dsr"],
    arp_ignore_stays_where_it_does_no_harm,
    many_busy_flows_fit_a_small_optmem_max for ["20480", "10240"],
    a_new_hardware_address_is_followed for ["mdsdv", "aodv", "dsr"],
    a_clean_cable_beats_a_lossy_radio for ["mdsdv", "aodv", "dsr"],
    the_faster_cable_is_used_until_it_fails,
    a_full_queue_at_a_relay_breaks_no_link,
}

fn strict_arp_settings_are_overcome_and_restored(protocol: &str) {
    for (device, name, level) in [
        ("all", "arp_ignore", 1),
        ("eth0", "arp_ignore", 2),
        ("all", "arp_ignore", 8),
        ("all", "arp_filter", 1),
        ("eth0", "arp_filter", 1),
    ] {
        // The relay's name is its address on wlan0, which its neighbour on eth0 asks for too.
        let (lab, wired) = (Lab::bare("line:2"), Host::new());
        lab[1].wire("eth0", "10.77.1.2/16", &wired, "10.77.1.3/16");
        lab[1].set_sysctl(&format!("ipv4/conf/{device}/{name}"), level);
        lab[1].set_sysctl("ipv4/conf/all/arp_announce", 2);
        let before = lab[1].sysctls();
        let cure = format!("net.ipv4.conf.{device}.{name}=0");
        assert_has(&lab[1].run(&mut manetd("doctor wlan0 eth0")), &[&cure]);
        let mut daemons = [(&lab[1], "wlan0 eth0"), (&lab[0], "wlan0"), (&wired, "eth0")]
            .map(|(host, interfaces)| host.start(&format!("--proto {protocol} {interfaces}")));
        Flow::new(&wired, &lab[0], address(0)).settle();
        Flow::new(&lab[0], &wired, "10.77.1.3").settle();
        if device == "all" {
            let kept = &lab[1].sysctls()[&format!("ipv4/conf/lo/{name}")];
            assert_eq!(*kept, level.to_string(), "other interfaces stay strict");
        }
        assert!(daemons[0].end(Signal::SIGTERM).success());
        lab[1].assert_sysctls(&before);
    }
}

fn arp_ignore_stays_where_it_does_no_harm() {
    let hosts = wired_pair();
    hosts[0].set_sysctl("ipv4/conf/all/arp_ignore", 1);
    hosts[1].set_sysctl("ipv4/conf/all/arp_ignore", 2);
    let _daemons = hosts.each_ref().map(|host| host.start("eth0"));
    Flow::new(&hosts[0], &hosts[1], address(1)).settle();
    assert_eq!(
        hosts.each_ref().map(|host| host.sysctls()["ipv4/conf/all/arp_ignore"].clone()),
        ["1", "2"]
    );
}

fn many_busy_flows_fit_a_small_optmem_max(limit: &str) {
    let [a, b] = wired_pair();
    // Before Linux 6.8 the limit is the whole machine's, and a namespace has no such file.
    if a.visit(|| std::fs::write("/proc/sys/net/core/optmem_max", limit)).is_err() {
        skip("it needs an optmem_max for each network namespace");
    }
    let daemons = [&a, &b].map(|host| host.start("eth0"));
    let mut flow = Flow::new(&a, &b, address(1));
    flow.settle();
    a.add_address("lo", "192.168.9.1/24");
    let bind = |last| UdpSocket::bind((Ipv4Addr::new(192, 168, 9, last), 0)).unwrap();
    let senders = a.visit(|| Vec::from_iter((1..=128).map(bind)));
    for _ in 0..60 {
        senders.iter().for_each(|sender| drop(sender.send_to(b"x", (address(1), 9))));
        std::thread::sleep(millis(15));
    }
    flow.settle();
    assert_eq!(daemons[0].times_logged("filter"), 0, "{}", daemons[0].log());
}

fn a_new_hardware_address_is_followed(protocol: &str) {
    let [a, b] = wired_pair();
    let _daemons = [&a, &b].map(|host| host.start(&format!("--proto {protocol} {CALM} eth0")));
    let mut flow = Flow::new(&a, &b, address(1));
    flow.settle();
    for last in [1, 2] {
        b.set_mac("eth0", [2, 0, 0, 0, 7, last]);
        let took = flow.settle();
        // The kernel alone would keep the old address for 15 s or more.
        assert!(took < secs(10), "{took:?}");
    }
    assert_eq!(a.counter("events/link_lost"), 0);
}

fn interface_to(host: &Host, node: usize) -> serde_json::Value {
    host.row("routes", "destination", &address(node).to_string())["interface"].clone()
}

/// The lab's radio says that it is a cable, and is made as fast as a veth, so only loss tells them apart.
fn a_clean_cable_beats_a_lossy_radio(protocol: &str) {
    let lab = Lab::bare("line:2");
    lab[0].set_speed("wlan0", 10_000);
    let _daemons = lab.start_all(&format!("--proto {protocol} {CALM} eth0"));
    let mut flow = lab.flow(0, 1);
    flow.settle();
    lab[0].wire("eth0", "10.77.0.1/16", &lab[1], "10.77.0.2/16");
    flow.stream(100);
    lab.order("link 0 1 --unicast-loss 4");
    within(secs(60), "the flow stays on the cable", || {
        (0..10).all(|_| flow.stream(10) >= 9 && interface_to(&lab[0], 1) == "eth0")
    });
}

fn the_faster_cable_is_used_until_it_fails() {
    let (nft, lab) = (need_tool("nft"), Lab::bare("line:2"));
    for host in &lab.hosts {
        host.set_speed("wlan0", 100);
        host.write("key", "the same on every node");
    }
    let _daemons = lab.start_all("--key-file key eth0");
    let mut flow = lab.flow(0, 1);
    flow.settle();
    lab[0].wire("eth0", "10.77.1.1/16", &lab[1], "10.77.1.2/16");
    eventually("the faster is taken", || interface_to(&lab[0], 1) == "eth0");
    flow.settle();
    let deaf = "add table netdev f; \
        add chain netdev f in { type filter hook ingress device eth0 priority 0; policy drop; }";
    lab[1].run(Command::new(&nft).arg(deaf));
    flow.settle();
    // Its broadcasts still arrive that way, and must not tempt the flow back.
    for _ in 0..15 {
        flow.stream(20);
        assert_eq!(interface_to(&lab[0], 1), "wlan0");
    }
    lab[1].run(Command::new(&nft).arg("delete table netdev f"));
    eventually("the faster is taken again", || interface_to(&lab[0], 1) == "eth0");
}

/// The relay's own kernel would answer probes 3 s late, from the end of its queue.
fn a_full_queue_at_a_relay_breaks_no_link() {
    let (tc, lab) = (need_tool("tc"), Lab::bare("line:3"));
    for qdisc in ["root handle 1: tbf rate 1mbit burst 4k limit 2m", "parent 1:1 pfifo_fast"] {
        lab[1].run(Command::new(&tc).args(format!("qdisc add dev wlan0 {qdisc}").split(' ')));
    }
    let _daemons = lab.start_all("--set link_timeout=1s --set link_patience=0s");
    let (mut bulk, mut bystander) = (lab.flow(0, 2), lab.flow(2, 1));
    bulk.settle();
    bystander.settle();
    bulk.size = 1400;
    // All at once, so that no answer of the kernel gets in between.
    (0..300).for_each(|_| bulk.send());
    bystander.stream(250);
    assert_eq!([0, 1, 2].map(|node| lab[node].counter("events/link_lost")), [0; 3]);
    bystander.await_arrivals(bystander.sent - 250);
}
