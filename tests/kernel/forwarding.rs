//! What applications see: held packets, ICMP errors, TTLs, MTUs and long transfers.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::thread::sleep;

use crate::support::*;

const BOTH_MODES: [&str; 4] = ["aodv", "mdsdv --forwarding tunnel", "dsr", "dream"];

tests! {
    a_long_transfer_keeps_its_aodv_route_and_an_idle_one_expires,
    absent_hosts_are_unreachable_and_starve_nobody for ["mdsdv", "aodv", "dsr", "dream", "dst"],
    the_very_first_datagram_arrives for ["mdsdv", "aodv", "dsr"],
    each_relay_reports_an_expired_ttl for BOTH_MODES,
    ping_and_traceroute_work for ["aodv", "dsr"],
    an_mtu_of_1280_is_respected for ["mdsdv", "aodv --forwarding tunnel", "dsr"],
    a_large_table_is_split_and_never_fragmented,
}

fn the_very_first_datagram_arrives(protocol: &str) {
    let lab = Lab::up(&format!("line:5 --proto {protocol} {CALM}"));
    sleep(secs(4));
    lab.flow(0, 4).single();
}

fn absent_hosts_are_unreachable_and_starve_nobody(protocol: &str) {
    let lab = Lab::up(&format!("line:3 --proto {protocol}"));
    let connect = || TcpStream::connect_timeout(&(address(99), 80).into(), secs(60));
    assert_eq!(lab[0].visit(connect).unwrap_err().kind(), ErrorKind::HostUnreachable);

    let (mut flow, before) = (lab.flow(0, 2), lab.frames()[0]);
    for absent in 1000..2000 {
        flow.sender.send_to(b"anyone?", (address(absent), 9)).unwrap();
        sleep(millis(u64::from(absent % 10 == 0)));
    }
    let took = flow.settle();
    let searches = (lab.frames()[0] - before).saturating_sub(flow.sent.into());
    assert!(searches < 200 + 50 * took.as_secs(), "{searches} frames in {took:?}");
}

fn each_relay_reports_an_expired_ttl(protocol: &str) {
    let lab = Lab::up(&format!("line:4 --proto {protocol}"));
    let (mut flow, icmp) = (lab.flow(0, 3), Icmp::at(&lab[0]));
    flow.settle();
    for relay in [1, 2] {
        flow.sender.set_ttl(relay as u32).unwrap();
        eventually("the relay reports it", || {
            assert_eq!(flow.stream(1), 0);
            icmp.sender_of(Icmp::TIME_EXCEEDED, address(3)) == Some(address(relay))
        });
    }
    flow.sender.set_ttl(3).unwrap();
    flow.settle();
}

fn ping_and_traceroute_work(protocol: &str) {
    let (ping, traceroute) = (need_tool("ping"), need_tool("traceroute"));
    let lab = Lab::up(&format!("line:4 --proto {protocol} {CALM}"));
    let pinged = lab[0].run(Command::new(ping).args("-n -c1 -w20 -s3000 10.77.0.4".split(' ')));
    assert_has(&pinged, &["3008 bytes from 10.77.0.4", "ttl=62"]);
    let traced = lab[0].run(Command::new(traceroute).args("-n -q1 -N1 -w20 10.77.0.4".split(' ')));
    assert_has(&traced, &["1  10.77.0.2", "2  10.77.0.3", "3  10.77.0.4"]);
}

fn an_mtu_of_1280_is_respected(protocol: &str) {
    let (lab, lan) = (Lab::bare("line:3"), Host::new());
    lab.hosts.iter().for_each(|host| host.set_mtu("wlan0", 1280));
    lab[0].wire("lan", "192.168.1.1/24", &lan, "192.168.1.2/24");
    lan.add_route("0.0.0.0/0", "192.168.1.1");
    let _daemons = [(0, "--announce 192.168.1.0/24"), (1, ""), (2, "--accept 192.168.0.0/16")].map(
        |(node, flags)| {
            lab[node].write("key", "the same on every node");
            lab[node].start(&format!("--proto {protocol} --key-file key {flags} wlan0"))
        },
    );
    Flow::new(&lab[2], &lan, "192.168.1.2").settle();
    transfer(&lab[0], &lab[2], address(2));
    transfer(&lab[2], &lan, "192.168.1.2");
    for host in &lab.hosts {
        assert_eq!(host.statistic("Ip", "FragCreates"), 0);
    }

    let (mut oversize, icmp) = (Flow::new(&lan, &lab[2], address(2)), Icmp::at(&lan));
    oversize.size = 1400;
    eventually("the sender is told", || {
        oversize.send();
        icmp.sender_of(Icmp::FRAGMENTATION_NEEDED, address(2)).is_some()
    });
    // Having been told, its kernel fragments.
    oversize.settle();
    transfer(&lan, &lab[2], address(2));
}

fn a_large_table_is_split_and_never_fragmented() {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.set_mtu("wlan0", 1280));
    let _daemons = lab.start_all("--proto dsdv");
    lab.flow(2, 0).settle();
    let (send, far) = (inject(&lab[0], address(1), 6690), Vec::from_iter((100..400).map(address)));
    eventually("all routes have crossed the relay", || {
        far.chunks(100).for_each(|some| send(&dsdv_routes(some)));
        let routes = lab[2].routes(OURS);
        let is_known = |host: &Ipv4Addr| routes.iter().any(|route| route.prefix.addr() == *host);
        far.iter().all(is_known)
    });
    assert_eq!(lab[1].statistic("Ip", "FragCreates"), 0);
}

fn a_long_transfer_keeps_its_aodv_route_and_an_idle_one_expires() {
    let lab = Lab::up(&format!("line:5 --proto aodv {CALM} --set active_route_timeout=3s"));
    let (mut busy, mut quiet) = (lab.flow(0, 3), lab.flow(0, 4));
    busy.settle();
    quiet.settle();
    let deletions = lab.hosts.iter().map(Host::watch_deletions).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        let tcp = scope.spawn(|| transfer_for(&lab[0], &lab[3], address(3), 300, millis(50)));
        while !tcp.is_finished() {
            quiet.single();
            sleep(millis(700));
        }
    });
    for (node, deleted) in deletions.iter().enumerate().take(3) {
        let deleted: Vec<_> = deleted().iter().map(|prefix| prefix.addr()).collect();
        assert!(
            [0, 3, 4].iter().all(|&end| !deleted.contains(&address(end).into())),
            "{node}: {deleted:?}"
        );
    }
    eventually("the idle route expires", || lab[0].route(address(4)).is_none());
    quiet.single();
}
