//! `--announce` and `--accept`: networks behind nodes, gateways and IPv6.

use nix::sys::signal::Signal;

use crate::support::*;

tests! {
    two_lans_reach_each_other_over_ipv4_and_ipv6 for crate::protocols::ALL,
    the_nearer_gateway_is_used_and_the_other_takes_over for EACH_WAY,
    a_lan_whose_cable_is_pulled_is_reached_by_a_wider_prefix for EACH_WAY,
    ipv6_leaves_with_an_announced_source,
    gateways_without_an_uplink_pass_nothing_back_and_forth,
    the_hosts_own_default_route_wins_unless_the_metric_says_otherwise,
    a_gateway_keeps_listening_to_its_ipv6_router,
    table_metric_and_protocol_number_can_be_set,
    the_kernel_forwards_a_prefix_through_relays_that_accept_nothing for ["mdsdv", "aodv", "dsdv", "dst"],
    a_next_hop_that_grants_no_route_gets_packets_encapsulated for ["mdsdv", "aodv"],
    flushed_rules_and_filters_are_put_back,
    an_address_that_moves_is_followed,
    only_what_is_accepted_is_installed,
    an_impossible_prefix_is_ignored_with_one_line,
}

fn two_lans_reach_each_other_over_ipv4_and_ipv6(protocol: &str) {
    let lab = Lab::bare("line:3");
    let (near, far) = (lan(&lab[0], 1), lan(&lab[2], 3));
    let before = lab[0].sysctls();
    let mut daemons = [0, 1, 2].map(|node| {
        let (number, east) = (node + 1, node as f64 * 0.0018);
        let announce = format!("--announce 192.168.{number}.0/24 --announce fd00:{number}::/64");
        lab[node].start(&format!(
            "--proto {protocol} --position fixed:0,{east} --accept 192.168.0.0/16 --accept fd00::/8 {} wlan0",
            if node == 1 { "" } else { &announce }
        ))
    });
    Flow::new(&far, &near, "192.168.1.2").settle();
    for address in ["192.168.3.2", "fd00:3::2"] {
        Flow::new(&near, &far, address).settle();
        transfer(&near, &far, address);
    }
    transfer(&lab[1], &far, "192.168.3.2");
    assert_eq!(lab[1].row("routes", "destination", "fd00:3::/64")["owner"], "10.77.0.3");

    assert!(daemons[0].end(Signal::SIGTERM).success());
    eventually("its networks are withdrawn", || lab[2].route("192.168.1.0/24").is_none());
    lab[0].assert_sysctls(&before);
}

fn the_nearer_gateway_is_used_and_the_other_takes_over(protocol: &str) {
    let lab = Lab::bare("line:5");
    // Each gateway has its own server at the same address, which shows who was used.
    let servers = [0, 4].map(|gateway| {
        let server = lan(&lab[gateway], 1);
        server.add_address("lo", &format!("{SERVER}/32"));
        lab[gateway].add_route("0.0.0.0/0", "192.168.1.2");
        server
    });
    let _daemons = [0, 1, 2, 3, 4].map(|node| {
        let announce = if node % 4 == 0 { "--announce 0.0.0.0/0" } else { "" };
        lab[node].start(&format!("--proto {protocol} --accept 0.0.0.0/0 {announce} wlan0"))
    });
    for (node, nearer) in [(1, "10.77.0.1"), (3, "10.77.0.5")] {
        eventually("the nearer is chosen", || {
            let offers = lab[node].ask("routes");
            offers
                .as_array()
                .unwrap()
                .iter()
                .any(|row| row["owner"] == nearer && row["active"] == true)
        });
    }
    let [mut near, mut far] = servers.each_ref().map(|server| Flow::new(&lab[1], server, SERVER));
    near.settle();
    Flow::new(&lab[3], &servers[1], SERVER).settle();
    transfer(&lab[1], &servers[0], SERVER);
    lab.order("cut 0 1");
    far.settle();
    transfer(&lab[1], &servers[1], SERVER);
}

fn a_lan_whose_cable_is_pulled_is_reached_by_a_wider_prefix(protocol: &str) {
    let lab = Lab::bare("line:3");
    // Each has a camera at the same address, which shows who was used.
    let (near, far) = (lan(&lab[1], 8), lan(&lab[2], 8));
    let flags = ["", "--announce 192.168.8.0/24", "--announce 192.168.0.0/16"];
    let _daemons = [0, 1, 2].map(|node| {
        lab[node]
            .start(&format!("--proto {protocol} --accept 192.168.0.0/16 {} wlan0", flags[node]))
    });
    Flow::new(&lab[0], &near, "192.168.8.2").settle();
    near.set_up("lan0", false);
    [0, 1].into_iter().for_each(|node| _ = Flow::new(&lab[node], &far, "192.168.8.2").settle());
    assert_has(&lab[1].run(&mut manetd("status")), &["192.168.8.0/24 is withdrawn"]);
    near.set_up("lan0", true);
    Flow::new(&lab[0], &near, "192.168.8.2").settle();
}

fn ipv6_leaves_with_an_announced_source() {
    let lab = Lab::bare("line:2");
    let (_near, far) = (lan(&lab[0], 1), lan(&lab[1], 2));
    lab[0].add_address("lo", "fd00:2:1::1/128");
    let flags = |lan| format!("--announce fd00:{lan}::/64 --accept fd00::/8 wlan0");
    let _daemons = [lab[0].start(&flags(1)), lab[1].start(&flags(2))];
    Flow::new(&lab[0], &far, "fd00:2::2").settle();
    assert_eq!(Connection::open(&lab[0], &far, "fd00:2::2").seen_from(), "fd00:1::1");
}

fn gateways_without_an_uplink_pass_nothing_back_and_forth() {
    let lab = Lab::bare("line:3");
    let flags = ["--announce 0.0.0.0/0", "", "--announce 203.0.113.0/24"];
    let _daemons =
        [0, 1, 2].map(|node| lab[node].start(&format!("--accept 0.0.0.0/0 {} wlan0", flags[node])));
    eventually("each knows the other's offer", || {
        lab[0].route("203.0.113.0/24").is_some() && lab[2].route("0.0.0.0/0").is_some()
    });
    let (mut flow, icmp) = (Flow::new(&lab[1], &lab[2], SERVER), Icmp::at(&lab[1]));
    eventually("the sender is told", || {
        flow.stream(1);
        icmp.sender_of(Icmp::HOST_UNREACHABLE, SERVER.parse().unwrap()) == Some(address(2))
    });
    assert_eq!(lab[0].statistic("Ip", "ForwDatagrams"), 0);
}

fn the_hosts_own_default_route_wins_unless_the_metric_says_otherwise() {
    let lab = Lab::bare("line:2");
    let own_router = lan(&lab[0], 1);
    for host in [&own_router, &lab[1]] {
        host.add_address("lo", &format!("{SERVER}/32"));
    }
    lab[0].add_route("0.0.0.0/0", "192.168.1.2");
    lab[0].write("config", "accept = '0.0.0.0/0'");
    let (daemon, _gateway) =
        (lab[0].start("--config config wlan0"), lab[1].start("--announce 0.0.0.0/0 wlan0"));
    eventually("the offer is installed", || lab[0].route("0.0.0.0/0").is_some());
    Flow::new(&lab[0], &own_router, SERVER).settle();
    lab[0].write("config", "accept = '0.0.0.0/0'\nmetric = 100");
    daemon.reload();
    Flow::new(&lab[0], &lab[1], SERVER).settle();
    assert!(lab[0].routes(OURS).iter().all(|route| route.metric == 100));
}

fn a_gateway_keeps_listening_to_its_ipv6_router() {
    let lab = Lab::bare("line:1");
    let _uplink = lan(&lab[0], 1);
    lab[0].add_route("::/0", "fd00:1::2");
    let before = lab[0].sysctls();
    let mut daemon = lab[0].start("--announce ::/0 wlan0");
    let during = lab[0].sysctls();
    assert_eq!(
        [&during["ipv6/conf/lan0/forwarding"], &during["ipv6/conf/lan0/accept_ra"]],
        ["1", "2"]
    );
    daemon.end(Signal::SIGTERM);
    lab[0].assert_sysctls(&before);
}

fn table_metric_and_protocol_number_can_be_set() {
    let lab = Lab::bare("line:2");
    let mut daemons = lab.start_all("--table 1000 --metric 7 --route-protocol 99");
    eventually("the neighbour has a route", || {
        lab[0].routes(99).iter().any(|route| route.gateway == Some(address(1)))
    });
    assert!(lab[0].routes(99).iter().all(|route| (route.table, route.metric) == (1000, 7)));
    assert_eq!(lab[0].routes(OURS), []);
    daemons[0].end(Signal::SIGTERM);
    assert_eq!(lab[0].routes(99), []);
}

/// A gateway at the end of a line of four, and a laptop whose LAN the first node announces.
fn laptop_and_gateway(lab: &Lab, protocol: &str) -> (Host, Host, [Process; 4]) {
    let (laptop, server) = (lan(&lab[0], 1), internet(&[&lab[3]]));
    let flags = [
        "--accept 0.0.0.0/0 --announce 192.168.1.0/24",
        "",
        "",
        "--gateway --accept 192.168.0.0/16",
    ];
    let daemons = [0, 1, 2, 3]
        .map(|node| lab[node].start(&format!("--proto {protocol} {CALM} {} wlan0", flags[node])));
    eventually("the ends know of each other", || {
        lab[0].route("0.0.0.0/0").is_some() && lab[3].route("192.168.1.0/24").is_some()
    });
    (laptop, server, daemons)
}

fn the_kernel_forwards_a_prefix_through_relays_that_accept_nothing(protocol: &str) {
    let lab = Lab::bare("line:4");
    let (laptop, server, _daemons) = laptop_and_gateway(&lab, protocol);
    lab.flow(0, 3).settle();
    let traced = laptop.tool(&format!("traceroute -n -q1 -N1 -w20 {SERVER}"));
    assert_has(&traced, &["2  10.77.0.2", "3  10.77.0.3", "4  10.77.0.4", "5  203.0.113.1"]);
    Connection::open(&laptop, &server, SERVER).exchange();
    let through_daemons = || {
        let packets = |host: &Host| {
            let device: serde_json::Value =
                serde_json::from_str(&host.tool("ip -j -s link show manetd0")).unwrap();
            device[0]["stats64"]["tx"]["bytes"].as_u64().unwrap()
        };
        lab.hosts.iter().map(packets).sum::<u64>()
    };
    eventually("next to nothing of a megabyte passes a daemon", || {
        let before = through_daemons();
        transfer(&laptop, &server, SERVER);
        through_daemons() - before < 1000
    });
    let own = lab[1].visit(|| std::net::UdpSocket::bind("0.0.0.0:0")?.connect((SERVER, 9)));
    assert_eq!(own.unwrap_err().kind(), std::io::ErrorKind::NetworkUnreachable);
}

fn a_next_hop_that_grants_no_route_gets_packets_encapsulated(protocol: &str) {
    let lab = Lab::bare("line:4");
    // It hears no requests.
    lab[2].filter("input", "ip daddr 10.77.0.3 udp dport 6690 @th,80,8 137 drop");
    lab[2].filter("forward", "udp dport 6691 ip dscp ef counter");
    let (laptop, server, _daemons) = laptop_and_gateway(&lab, protocol);
    server.filter("input", "ip protocol icmp drop");
    Connection::open(&laptop, &server, SERVER).exchange();
    let mut voice = Flow::new(&laptop, &server, SERVER);
    socket2::SockRef::from(&voice.sender).set_tos_v4(0xb8).unwrap();
    voice.settle();
    assert!(lab[2].counted() >= 25);
    assert!(lab.hosts.iter().all(|host| host.statistic("Ip", "FragCreates") == 0));
}

fn flushed_rules_and_filters_are_put_back() {
    let lab = Lab::bare("line:4");
    let (laptop, server, mut daemons) = laptop_and_gateway(&lab, "mdsdv");
    let mut flow = Flow::new(&laptop, &server, SERVER);
    flow.settle();
    lab[1].tool("ip rule flush protocol 77");
    flow.settle();
    for (removal, list, sign) in [
        ("tc qdisc del dev wlan0 clsact", "tc filter show dev wlan0 egress", "mirred"),
        ("ip neigh del 192.0.0.8 dev wlan0", "ip neigh show", "192.0.0.8"),
    ] {
        lab[1].tool(removal);
        eventually("it is back", || lab[1].tool(list).contains(sign));
    }
    daemons[1].end(Signal::SIGKILL);
    assert!(lab[1].start("wlan0").end(Signal::SIGTERM).success());
    let left =
        ["ip rule show", "tc qdisc show", "ip neigh show"].map(|list| lab[1].tool(list)).concat();
    assert!(["proto 77", "clsact", "192.0.0.8"].iter().all(|ours| !left.contains(ours)), "{left}");
    assert_eq!(lab[1].routes(OURS), []);
}

fn an_address_that_moves_is_followed() {
    let (lab, service) = (Lab::up("line:4"), "10.77.0.99");
    lab[0].add_address("wlan0", "10.77.0.99/16");
    Flow::new(&lab[1], &lab[0], service).settle();
    lab.order("cut 0 1");
    lab[0].remove_address("wlan0", "10.77.0.99/16");
    std::thread::sleep(millis(500));
    lab.order("heal");
    lab[3].add_address("wlan0", "10.77.0.99/16");
    Flow::new(&lab[1], &lab[3], service).settle();
}

fn only_what_is_accepted_is_installed() {
    let lab = Lab::bare("line:2");
    let offers = "--announce 0.0.0.0/0 --announce 10.77.0.1 --announce 10.77.0.0/24 \
        --announce 172.16.0.0/12 --announce ::/0 --announce 192.168.5.0/24";
    let _daemons = [
        lab[0].start("--proto dsdv --accept 192.168.0.0/16 wlan0"),
        lab[1].start(&format!("--proto dsdv {offers} wlan0")),
    ];
    let send = inject(&lab[1], address(0), 6690);
    eventually("what is allowed has come", || {
        send(&dsdv_routes(&[address(0), SERVER.parse().unwrap(), address(8)]));
        lab[0].route("192.168.5.0/24").is_some() && lab[0].route(address(8)).is_some()
    });
    let installed: Vec<_> =
        lab[0].routes(OURS).iter().map(|route| route.prefix.to_string()).collect();
    assert_eq!(
        installed,
        ["10.77.0.0/17", "10.77.0.2/32", "10.77.0.9/32", "10.77.128.0/17", "192.168.5.0/24"]
    );
    assert_has(&lab[0].run(&mut manetd("routes")), &["0.0.0.0/0", "--accept does not allow it"]);
}

fn an_impossible_prefix_is_ignored_with_one_line() {
    let lab = Lab::bare("line:2");
    let daemon = lab[0].start("--accept 0.0.0.0/0 wlan0");
    let send = inject(&lab[1], address(0), 6690);
    let mut sequence = 0;
    // Each announcement also has a good prefix, which shows when it has been dealt with.
    for good in ["192.168.1.0/24", "192.168.2.0/24", "192.168.3.0/24"] {
        eventually("the good prefix is installed", || {
            sequence += 1;
            send(&announcement(
                address(1),
                sequence,
                &["10.1.2.3/7", good].map(|p| p.parse().unwrap()),
            ));
            lab[0].route(good).is_some()
        });
    }
    assert_eq!(daemon.times_logged("10.1.2.3/7"), 1);
    assert_eq!((lab[0].route("10.0.0.0/7"), lab[0].counter("events/route_refused")), (None, 0));
}
