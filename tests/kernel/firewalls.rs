//! To firewalls, NAT and bound sockets, the mesh is its interface and nothing else.

use std::process::Command;

use serde_json::Value;
use socket2::SockRef;

use crate::support::*;

tests! {
    the_guides_firewall_lets_a_laptop_out for EACH_WAY,
    the_first_packet_through_nat_keeps_its_port for ["aodv", "dsr"],
    a_relays_own_lan_is_reached_by_those_it_relays_for,
    a_relay_may_masquerade_all_that_it_sends,
    bound_sockets_work_both_ways for crate::protocols::ALL,
    without_tc_filters_it_routes_and_warns for ["aodv", "dsr"],
    a_rule_ahead_of_ours_makes_neighbours_encapsulate,
    a_relay_that_drops_says_so_and_is_avoided for ["mdsdv", "dsdv", "best", "aodv"],
    a_relay_that_drops_asymmetric_flows_says_so,
    a_gateway_that_drops_says_so,
}

/// Runs the commands that `doctor` prints.
fn follow_the_doctor(host: &Host, flags: &str) {
    let report = host.refusal(&format!("doctor --json {flags} wlan0"));
    let findings: Value =
        serde_json::Deserializer::from_str(&report).into_iter().next().unwrap().unwrap();
    let firewall =
        findings.as_array().unwrap().iter().find(|it| it["check"] == "firewall").unwrap();
    assert_eq!(firewall["verdict"], "problem");
    let (_, cure) = firewall["detail"].as_str().unwrap().split_once('\n').unwrap();
    host.run(Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin\n{cure}")]));
}

fn the_guides_firewall_lets_a_laptop_out(protocol: &str) {
    let guide = include_str!("../../docs/guides/gateways.md");
    let rules = guide.split("```nft\n").nth(1).unwrap().split("```").next().unwrap();
    let lab = Lab::bare("line:3");
    let (laptop, server) = (lan(&lab[0], 1), internet(&[&lab[2]]));
    lab[0].masquerade_lan();
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, ""), (2, "--gateway")].map(|(node, flags)| {
        lab[node].nft(rules);
        lab[node].start(&format!("--proto {protocol} {flags} wlan0"))
    });
    Flow::new(&laptop, &server, SERVER).settle();
    for client in [&laptop, &lab[0]] {
        Connection::open(client, &server, SERVER).exchange();
        client.tool("ping -n -c1 -w20 10.77.0.3");
    }
    assert_eq!(lab.hosts.iter().map(Host::problems).collect::<String>(), "");
}

fn the_first_packet_through_nat_keeps_its_port(protocol: &str) {
    let lab = Lab::up(&format!("line:3 --proto {protocol} {CALM}"));
    let laptop = lan(&lab[0], 1);
    lab[0].masquerade_lan();
    let Flow { sender, receiver, to, .. } = Flow::new(&laptop, &lab[2], address(2));
    sender.set_nonblocking(false).unwrap();
    [&sender, &receiver].iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
    sender.send_to(b"?", to).unwrap();
    let from = next_sender(&receiver);
    assert_eq!(from, (address(0), sender.local_addr().unwrap().port()).into());
    receiver.send_to(b"!", from).unwrap();
    next_sender(&sender);
}

/// With a timeout set, the end of another test's child interrupts the call.
fn next_sender(socket: &std::net::UdpSocket) -> std::net::SocketAddr {
    loop {
        match socket.recv_from(&mut [0]) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            outcome => return outcome.unwrap().1,
        }
    }
}

/// Once NAT has been undone, the replies look like node 0's packets for the internet.
fn a_relays_own_lan_is_reached_by_those_it_relays_for() {
    let lab = Lab::bare("line:3");
    let (laptop, server) = (lan(&lab[1], 1), internet(&[&lab[2]]));
    lab[1].masquerade_lan();
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, "--accept 0.0.0.0/0"), (2, "--gateway")]
        .map(|(node, flags)| lab[node].start(&format!("{flags} wlan0")));
    Flow::new(&lab[0], &server, SERVER).settle();
    Connection::open(&laptop, &lab[0], address(0)).exchange();
    Connection::open(&laptop, &server, SERVER).exchange();
}

fn a_relay_may_masquerade_all_that_it_sends() {
    let lab = Lab::bare("line:4");
    let server = internet(&[&lab[3]]);
    lab[1].nft("table ip t { chain out { type nat hook postrouting priority 100; oifname wlan0 masquerade; }; }");
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, ""), (2, ""), (3, "--gateway")]
        .map(|(node, flags)| lab[node].start(&format!("{flags} wlan0")));
    Flow::new(&lab[0], &server, SERVER).settle();
    Connection::open(&lab[0], &server, SERVER).exchange();
    assert_eq!(lab[1].ask("status")["relaying"], "works");
}

fn bound_sockets_work_both_ways(protocol: &str) {
    let lab = Lab::up(&format!("line:3 --proto {protocol}"));
    for mut flow in [lab.flow(0, 2), lab.flow(2, 0)] {
        for end in [&flow.sender, &flow.receiver] {
            SockRef::from(end).bind_device(Some(b"wlan0")).unwrap();
        }
        flow.settle();
    }
    let settings = lab[1].sysctls();
    for setting in ["all/send", "all/accept", "wlan0/send", "wlan0/accept"] {
        assert_eq!(settings[&format!("ipv4/conf/{setting}_redirects")], "0");
    }
}

fn without_tc_filters_it_routes_and_warns(protocol: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[2]]);
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, ""), (2, "--gateway")].map(|(node, flags)| {
        lab[node].tool("tc qdisc add dev wlan0 ingress");
        lab[node].start(&format!("--proto {protocol} {flags} wlan0"))
    });
    Flow::new(&lab[0], &server, SERVER).settle();
    Connection::open(&lab[0], &server, SERVER).exchange();
    assert_has(&lab[0].run(&mut manetd("doctor wlan0")), &["rules must name manetd0 too"]);
    assert_has(&lab[0].tool("tc qdisc show dev wlan0"), &["qdisc ingress"]);
}

fn a_rule_ahead_of_ours_makes_neighbours_encapsulate() {
    let lab = Lab::bare("line:3");
    // The relay's own default route would take the packets.
    let server = internet(&[&lab[2], &lab[1]]);
    lab[1].tool("ip rule add priority 100 lookup main");
    let _daemons = [(0, "--accept 0.0.0.0/0"), (1, ""), (2, "--gateway")]
        .map(|(node, flags)| lab[node].start(&format!("{flags} wlan0")));
    Flow::new(&lab[0], &server, SERVER).settle();
    assert_eq!(Connection::open(&lab[0], &server, SERVER).seen_from(), "198.51.0.2");
    assert_has(&lab[1].run(&mut manetd("status")), &["priority 100"]);
    assert_has(&lab[0].run(&mut manetd("routes")), &["encapsulated"]);
}

fn a_relay_that_drops_says_so_and_is_avoided(protocol: &str) {
    let lab = Lab::up(&format!("ring:5 --proto {protocol}"));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    lab[1].filter("forward", "policy drop; ip protocol icmp accept");
    eventually("it says so", || {
        flow.stream(5);
        lab[1].problems().contains("does not forward")
    });
    flow.settle();
    assert_eq!(flow.hops, 3);
    lab.flow(3, 1).settle();
    follow_the_doctor(&lab[1], &format!("--proto {protocol}"));
    eventually("it is cured", || lab[1].ask("status")["relaying"] == "works");
    lab.order("cut 3 4");
    flow.settle();
}

fn a_relay_that_drops_asymmetric_flows_says_so() {
    let lab = Lab::up("ring:4");
    lab[1].filter("forward", "ct state invalid drop");
    eventually("it says so", || lab[1].ask("status")["relaying"] == "drops_asymmetric");
    eventually("both directions take the other way", || {
        [(0, 2), (2, 0)]
            .iter()
            .all(|&(from, to)| lab[from].next_hop(address(to)) == Some(address(3)))
    });
    follow_the_doctor(&lab[1], "");
    eventually("it is cured", || lab[1].problems().is_empty());
}

fn a_gateway_that_drops_says_so() {
    let lab = Lab::bare("line:2");
    let server = internet(&[&lab[1]]);
    lab[1].filter("forward", "policy drop");
    let _daemons = [lab[0].start("--accept 0.0.0.0/0 wlan0"), lab[1].start("--gateway wlan0")];
    let mut flow = Flow::new(&lab[0], &server, SERVER);
    eventually("it says so", || {
        flow.stream(10) == 0 && lab[1].problems().contains("the firewall drops")
    });
    follow_the_doctor(&lab[1], "--gateway");
    Connection::open(&lab[0], &server, SERVER).exchange();
    eventually("it is cured", || lab[1].problems().is_empty());
}
