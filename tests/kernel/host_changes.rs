//! Whatever is done to its interfaces, addresses, routes or process, the daemon comes back.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::*;

const KINDS: [&str; 3] = ["mdsdv", "aodv", "dsr"];

tests! {
    it_waits_for_its_interface_and_says_so,
    it_survives_an_interface_that_flaps_or_is_made_again for KINDS,
    it_follows_a_change_of_address for KINDS,
    it_routes_between_interfaces_that_come_and_go for KINDS,
    a_neighbour_on_two_interfaces_is_kept_when_one_fails,
    a_lone_address_needs_only_the_prefix,
    it_makes_its_tun_device_again,
    failing_sends_are_logged_once,
    after_a_crash_no_route_is_stale_and_the_first_sysctls_are_restored,
    strict_sysctls_are_overcome_and_restored for KINDS,
    flushed_routes_are_put_back,
    it_recovers_from_an_overflow_of_notifications,
    a_duplicate_address_is_reported,
    after_trouble_it_comes_to_rest,
    a_jump_of_the_wall_clock_changes_nothing,
}

fn it_waits_for_its_interface_and_says_so() {
    let [host, other] = [Host::new(), Host::new()];
    let (daemon, _other) = (host.start("eth0"), other.start("eth0"));
    daemon.await_log("eth0: waiting: there is no such interface");
    host.add_veth("eth0", &other);
    daemon.await_log("it is down");
    host.set_up("eth0", true);
    daemon.await_log("it has no IPv4 address");
    assert_has(&host.run(&mut manetd("status")), &["waiting: it has no IPv4 address"]);
    other.set_up("eth0", true);
    other.add_address("eth0", "10.77.0.2/16");
    host.add_address("eth0", "10.77.0.1/16");
    eventually("it has a route", || host.route(address(1)).is_some());
}

fn it_survives_an_interface_that_flaps_or_is_made_again(protocol: &str) {
    let [a, b] = wired_pair();
    let daemons = [&a, &b].map(|host| host.start(&format!("--proto {protocol} eth0")));
    let mut flow = Flow::new(&a, &b, address(1));
    let mut assert_back = || {
        eventually("the mesh is routed", || a.route("10.77.0.0/17").is_some());
        eventually("both route", || [&a, &b].iter().all(|host| state(host).starts_with("routing")));
        flow.settle();
        assert_eq!(a.route(address(1)).is_some(), protocol != "dsr");
    };
    let descriptors =
        || std::fs::read_dir(format!("/proc/{}/fd", daemons[0].id())).unwrap().count();
    assert_back();
    let at_first = descriptors();
    // Too briefly for the daemon to see it down, and then for longer.
    for pause in [0, 0, 200] {
        a.set_up("eth0", false);
        std::thread::sleep(millis(pause));
        a.set_up("eth0", true);
        assert_back();
    }
    for pause in [0, 200, 0, 200] {
        a.delete_interface("eth0");
        std::thread::sleep(millis(pause));
        a.wire("eth0", "10.77.0.1/16", &b, "10.77.0.2/16");
        assert_back();
    }
    eventually("no descriptor is left over", || descriptors() <= at_first);
}

fn state(host: &Host) -> String {
    host.ask("status")["interfaces"][0]["state"].as_str().unwrap().to_owned()
}

fn it_follows_a_change_of_address(protocol: &str) {
    let lab = Lab::up(&format!("line:3 --proto {protocol}"));
    lab.flow(0, 2).settle();
    lab[2].remove_address("wlan0", "10.77.0.3/16");
    lab[2].add_address("wlan0", "10.77.5.5/16");
    Flow::new(&lab[0], &lab[2], "10.77.5.5").settle();
    assert_eq!(lab[2].ask("status")["address"], "10.77.5.5");
    lab[2].add_address("wlan0", "10.77.6.6/16");
    Flow::new(&lab[0], &lab[2], "10.77.6.6").settle();
    transfer(&lab[0], &lab[2], "10.77.6.6");
}

fn it_routes_between_interfaces_that_come_and_go(protocol: &str) {
    let (lab, wired) = (Lab::bare("line:2"), Host::new());
    let _daemons = [(&lab[0], "wlan0"), (&lab[1], "wlan0 eth0"), (&wired, "eth0")]
        .map(|(host, interfaces)| host.start(&format!("--proto {protocol} {interfaces}")));
    for _ in 0..2 {
        lab.flow(0, 1).settle();
        lab[1].wire("eth0", "10.77.1.2/16", &wired, "10.77.1.3/16");
        Flow::new(&lab[0], &wired, "10.77.1.3").settle();
        transfer(&wired, &lab[0], address(0));
        Flow::new(&lab[0], &lab[1], "10.77.1.2").settle();
        lab[1].delete_interface("eth0");
    }
}

fn a_neighbour_on_two_interfaces_is_kept_when_one_fails() {
    let lab = Lab::bare("line:2");
    let _daemons = lab.start_all("eth0");
    let mut flow = lab.flow(0, 1);
    flow.settle();
    lab[0].wire("eth0", "10.77.1.1/16", &lab[1], "10.77.1.2/16");
    let interface = || lab[0].route(address(1)).map(|route| route.interface);
    lab.order("cut 0 1");
    flow.settle();
    assert_eq!(interface(), lab[0].interface("eth0"));
    lab.order("heal");
    lab[0].set_up("eth0", false);
    flow.settle();
    assert_eq!(interface(), lab[0].interface("wlan0"));
}

fn a_lone_address_needs_only_the_prefix() {
    let lab = Lab::bare("line:3");
    for (node, host) in lab.hosts.iter().enumerate() {
        host.remove_address("wlan0", &format!("{}/16", address(node)));
        host.add_address("wlan0", &format!("{}/32", address(node)));
    }
    lab[0].start("wlan0").await_log("name that with --prefix");
    for protocol in KINDS {
        let mut daemons = lab.start_all(&format!("--proto {protocol} --prefix 10.77.0.0/16"));
        lab.flow(0, 2).settle();
        transfer(&lab[2], &lab[0], address(0));
        assert!(daemons.iter_mut().all(|daemon| daemon.end(Signal::SIGTERM).success()));
    }
}

fn it_makes_its_tun_device_again() {
    let lab = Lab::up("line:3 --proto dsr");
    let mut flow = lab.flow(0, 2);
    flow.settle();
    lab[0].set_up("manetd0", false);
    flow.settle();
    lab[0].delete_interface("manetd0");
    lab[2].delete_interface("manetd0");
    flow.settle();
}

/// A descriptor that stays ready, or a deadline that stays in the past, would keep it running.
fn after_trouble_it_comes_to_rest() {
    let [a, b] = wired_pair();
    let daemons = [&a, &b].map(|host| host.start("--proto dsr eth0"));
    Flow::new(&a, &b, address(1)).settle();
    a.delete_interface("manetd0");
    a.set_up("eth0", false);
    a.set_up("eth0", true);
    Flow::new(&a, &b, address(1)).settle();
    let activity = || {
        ["voluntary", "nonvoluntary"]
            .map(|kind| daemons[0].property(&format!("{kind}_ctxt_switches")))
    };
    eventually("it does not run at all for two seconds", || {
        let before = activity();
        std::thread::sleep(secs(2));
        activity() == before
    });
}

fn failing_sends_are_logged_once() {
    let (nft, lab) = (need_tool("nft"), Lab::bare("line:3"));
    let closed =
        "add table ip f; add chain ip f out { type filter hook output priority 0; policy drop; }";
    lab[0].run(Command::new(&nft).arg(closed));
    let daemons = lab.start_all("");
    eventually("several have failed", || lab[0].counter("events/send_error") >= 3);
    assert_has(&lab[0].run(&mut manetd("status")), &["PROBLEM", "wlan0: cannot send"]);
    lab[0].run(Command::new(&nft).arg("delete table ip f"));
    lab.flow(0, 2).settle();
    daemons[0].await_log("no longer so: wlan0: cannot send");
    assert_eq!(daemons[0].times_logged("cannot send"), 2);
    assert_eq!(lab[0].ask("status")["problems"], serde_json::json!([]));
}

fn after_a_crash_no_route_is_stale_and_the_first_sysctls_are_restored() {
    let lab = Lab::bare("line:4");
    let before = lab[0].sysctls();
    let mut daemons = lab.start_all("");
    lab.flow(0, 3).settle();
    daemons[0].end(Signal::SIGKILL);
    assert_eq!(lab[0].next_hop(address(3)), Some(address(1)));
    assert_ne!(lab[0].sysctls(), before);
    for order in ["cut 0 1", "cut 1 2", "link 0 3"] {
        lab.order(order);
    }
    daemons[0] = lab[0].start("wlan0");
    lab.flow(0, 2).settle();
    eventually("no route leads to the old neighbour", || {
        let routes = lab[0].routes(OURS);
        routes.iter().all(|route| route.gateway != Some(address(1)))
    });
    assert!(daemons[0].end(Signal::SIGINT).success());
    assert_eq!(lab[0].routes(OURS), []);
    lab[0].assert_sysctls(&before);
}

fn strict_sysctls_are_overcome_and_restored(protocol: &str) {
    let lab = Lab::bare("line:3");
    for host in &lab.hosts {
        for device in ["all", "default", "wlan0"] {
            for name in ["rp_filter", "send_redirects", "accept_redirects"] {
                host.set_sysctl(&format!("ipv4/conf/{device}/{name}"), 1);
            }
        }
    }
    let before = lab[1].sysctls();
    let mut daemons = lab.start_all(&format!("--proto {protocol}"));
    lab.flow(0, 2).settle();
    transfer(&lab[0], &lab[2], address(2));
    assert_eq!(lab[1].statistic("Icmp", "OutRedirects"), 0);
    assert_eq!(lab[1].sysctls()["ipv4/conf/lo/rp_filter"], "1", "other interfaces stay strict");
    assert!(daemons[1].end(Signal::SIGTERM).success());
    assert_eq!((lab[1].routes(OURS), lab[1].interface("manetd0")), (vec![], None));
    lab[1].assert_sysctls(&before);
    if protocol == "mdsdv" {
        eventually("its neighbour knows", || lab[0].route(address(2)).is_none());
    }
}

fn flushed_routes_are_put_back() {
    let lab = Lab::up(&format!("line:3 {CALM}"));
    lab.flow(0, 2).settle();
    let routes = lab[0].routes(OURS);
    lab[0].flush_routes();
    eventually("they are back", || lab[0].routes(OURS) == routes);
    lab[0].set_sysctl("ipv4/conf/wlan0/forwarding", 0);
    eventually("it forwards again", || lab[0].sysctls()["ipv4/conf/wlan0/forwarding"] == "1");
}

fn it_recovers_from_an_overflow_of_notifications() {
    let lab = Lab::bare("line:3");
    let daemons = lab.start_all(CALM);
    lab.flow(0, 2).settle();
    // The daemon is held, so that the news of the flush is certain to find its socket full.
    daemons[0].signal(Signal::SIGSTOP);
    lab[0].add_blackholes(50_000);
    lab[0].flush_routes();
    daemons[0].signal(Signal::SIGCONT);
    eventually("its routes are back", || lab[0].next_hop(address(2)) == Some(address(1)));
    assert_eq!(lab[0].routes(nix::libc::RTPROT_STATIC).len(), 50_000);
}

fn a_duplicate_address_is_reported() {
    // Two that hear each other, and two that do not.
    for (layout, twin) in [("line:2", 1), ("line:4", 3)] {
        let lab = Lab::bare(layout);
        lab[twin].remove_address("wlan0", &format!("{}/16", address(twin)));
        lab[twin].add_address("wlan0", "10.77.0.1/16");
        let daemons = lab.start_all("");
        for node in [0, twin] {
            daemons[node].await_log("duplicate address: another node is also using 10.77.0.1");
            assert_has(&lab[node].run(&mut manetd("status")), &["PROBLEM", "duplicate address"]);
        }
        assert!((1..twin).all(|node| daemons[node].times_logged("duplicate") == 0));
    }
}

fn a_jump_of_the_wall_clock_changes_nothing() {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketime.so.1", std::env::consts::ARCH);
    if !std::path::Path::new(&library).exists() {
        skip("it needs libfaketime");
    }
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("key", "the same on every node"));
    lab[1].write("clock", "@2001-02-03 00:00:00");
    let flags = format!("--key-file key {CALM} wlan0");
    let mut faked = manetd(&flags);
    faked.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", lab[1].path("clock"));
    faked.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let mut relay = lab[1].await_daemon(lab[1].spawn(&mut faked));
    let _ends = [0, 2].map(|node| lab[node].start(&flags));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    let deleted = lab[1].watch_deletions();
    flow.loses_nothing_while(|| {
        for day in ["2037-05-06", "1990-07-08"] {
            lab[1].write("clock", &format!("@{day} 12:00:00"));
            std::thread::sleep(secs(2));
            // This makes it log, which shows what time it thinks it is.
            relay.reload();
            relay.await_log(day);
        }
    });
    assert_eq!(deleted(), []);
    assert!(lab[1].ask("status")["uptime_s"].as_f64() < Some(600.0));
    relay.end(Signal::SIGTERM);
}
