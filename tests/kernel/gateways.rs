//! `--gateway`, and which gateway a node uses.

use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread::sleep;

use nix::sys::signal::Signal;
use socket2::{Domain, Socket, Type};

use crate::support::*;

tests! {
    one_flag_shares_the_uplink_and_nothing_is_left_behind for EACH_WAY,
    a_gateway_behind_a_lossy_link_is_left for EACH_WAY,
    a_gateway_behind_a_one_way_link_is_not_used for EACH_WAY,
    a_connection_outlives_the_coming_of_nearer_gateways for EACH_WAY,
    neighbours_can_use_gateways_beyond_each_other for ["mdsdv", "aodv"],
    a_gateway_without_an_uplink_uses_another for EACH_WAY,
    a_connection_outlives_the_return_of_the_hosts_own_uplink,
    a_route_with_two_next_hops_is_an_uplink_until_both_are_down,
    a_leaf_uses_the_mesh_and_relays_nothing for EACH_WAY,
    a_forwarded_port_answers_by_its_own_gateway for ["--gateway", "--announce 0.0.0.0/0"],
    the_mesh_and_the_uplink_may_share_an_interface for ["mdsdv", "aodv", "mdsdv --key-file key"],
    a_flow_that_it_relayed_is_masqueraded_once_it_is_the_gateway for EACH_WAY,
    a_forged_source_opens_no_private_network,
    port_forwards_work_in_both_directions,
    an_uplink_is_probed_only_on_request,
    a_download_crosses_a_small_mtu for EACH_WAY,
    a_server_that_ignores_icmp_is_given_a_smaller_mss for EACH_WAY,
}

const CLIENT: &str = "--accept 0.0.0.0/0";

fn start(lab: &Lab, node: usize, protocol: &str, flags: &str) -> Process {
    lab[node].start(&format!("--proto {protocol} {flags} wlan0"))
}

/// The gateway that a node uses, and how many it knows of.
fn choice(host: &Host) -> (Option<usize>, usize) {
    let routes = host.ask("routes");
    let offers = routes.as_array().unwrap().iter().filter(|row| row["destination"] == "0.0.0.0/0");
    let owner = offers.clone().find(|row| row["active"] == true).map(|row| &row["owner"]);
    ((0..9).find(|&node| owner.is_some_and(|it| *it == address(node).to_string())), offers.count())
}

/// A line of four with a gateway at each end. Node 1 has chosen the nearer.
fn between_gateways(protocol: &str, flags: &str) -> (Lab, Host, [Process; 4]) {
    let lab = Lab::bare("line:4");
    let server = internet(&[&lab[0], &lab[3]]);
    let flags = [&format!("--gateway {flags}"), CLIENT, "", "--gateway"];
    let daemons = [0, 1, 2, 3].map(|node| start(&lab, node, protocol, flags[node]));
    eventually("the nearer is chosen", || choice(&lab[1]) == (Some(0), 2));
    (lab, server, daemons)
}

#[track_caller]
fn await_gateway(host: &Host, flow: &mut Flow, gateway: usize) {
    within(secs(60), "the gateway is used", || {
        flow.stream(20) == 20 && choice(host).0 == Some(gateway)
    });
}

fn one_flag_shares_the_uplink_and_nothing_is_left_behind(protocol: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[2]]);
    lab[2].filter("output", "tcp dport 25 drop");
    let (rules, sysctls) = (lab[2].tool("nft list ruleset"), lab[2].sysctls());
    let _others = [start(&lab, 0, protocol, CLIENT), start(&lab, 1, protocol, "")];
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut command = manetd(&format!("--proto {protocol} --gateway wlan0"));
        let mut gateway = lab[2].await_daemon(lab[2].spawn(command.env("PATH", "")));
        // As a firewall does when it is reloaded.
        lab[2].nft(&format!("flush ruleset\n{rules}"));
        Flow::new(&lab[0], &server, SERVER).settle();
        let connection = Connection::open(&lab[0], &server, SERVER);
        connection.exchange();
        assert_eq!(connection.seen_from(), "198.51.0.2");
        assert_eq!(lab[2].ask("status")["uplink"], "up");
        gateway.end(signal);
        let left = lab[2].tool("nft list ruleset");
        assert_eq!(left.contains("masquerade"), signal == Signal::SIGKILL, "{left}");
    }
    assert_eq!(lab[2].tool("nft list ruleset"), rules);
    lab[2].assert_sysctls(&sysctls);
}

fn a_gateway_behind_a_lossy_link_is_left(protocol: &str) {
    let (lab, server, _daemons) = between_gateways(protocol, "");
    let mut flow = Flow::new(&lab[1], &server, SERVER);
    flow.settle();
    lab.order("link 0 1 --loss 40");
    await_gateway(&lab[1], &mut flow, 3);
}

fn a_gateway_behind_a_one_way_link_is_not_used(protocol: &str) {
    let (lab, server, _daemons) = between_gateways(protocol, "");
    lab.order("cut 1 0 --one-way");
    await_gateway(&lab[1], &mut Flow::new(&lab[1], &server, SERVER), 3);
}

/// One of them is the relay on the way to the first.
fn a_connection_outlives_the_coming_of_nearer_gateways(protocol: &str) {
    let lab = Lab::bare("line:4");
    let server = internet(&[&lab[3], &lab[0], &lab[2]]);
    lab[2].write("config", "");
    let flags = [(1, CLIENT), (2, "--config config"), (3, "--gateway")];
    let daemons = flags.map(|(node, flags)| start(&lab, node, protocol, flags));
    Flow::new(&lab[1], &server, SERVER).settle();
    let connection = Connection::open(&lab[1], &server, SERVER);
    let _nearer = start(&lab, 0, protocol, "--gateway");
    lab[2].write("config", "gateway = true");
    daemons[1].reload();
    eventually("all three are known", || choice(&lab[1]).1 == 3);
    connection.exchange();
    // An on-demand route expires meanwhile, which is no fault of the gateway.
    sleep(secs(7));
    connection.exchange();
    assert_eq!(choice(&lab[1]).0, Some(3));
}

fn neighbours_can_use_gateways_beyond_each_other(protocol: &str) {
    let lab = Lab::bare("line:4");
    let server = internet(&[&lab[0], &lab[3]]);
    let _daemons = [(1, CLIENT), (2, CLIENT), (3, "--gateway")]
        .map(|(node, flags)| start(&lab, node, protocol, flags));
    Flow::new(&lab[1], &server, SERVER).settle();
    let eastward = Connection::open(&lab[1], &server, SERVER);
    let _west = start(&lab, 0, protocol, "--gateway");
    // Node 1 is idle by then, and does not notice the cut.
    sleep(secs(6));
    lab.order("cut 2 3");
    await_gateway(&lab[2], &mut Flow::new(&lab[2], &server, SERVER), 0);
    let westward = Connection::open(&lab[2], &server, SERVER);
    lab.order("heal");
    lab.flow(1, 3).settle();
    eventually("the gateway is heard again", || {
        choice(&lab[1]).1 == 2 && !lab[1].run(&mut manetd("routes")).contains("silent")
    });
    for connection in [&eastward, &westward, &eastward] {
        connection.exchange();
    }
    assert_eq!([eastward.seen_from(), westward.seen_from()], ["198.51.1.2", "198.51.0.2"]);

    // Nobody has asked for a route for this LAN, and its packets must not go back and forth.
    lab[1].set_sysctl("ipv4/ip_forward", 1);
    lab[1].filter("forward", "ip saddr 192.168.1.2 ip ttl < 60 counter");
    Flow::new(&lan(&lab[1], 1), &server, SERVER).stream(20);
    assert_eq!(lab[1].counted(), 0);
}

fn a_gateway_without_an_uplink_uses_another(protocol: &str) {
    let lab = Lab::bare("line:3");
    let (laptop, server) = (lan(&lab[0], 1), internet(&[&lab[0], &lab[2]]));
    let (before, rules) = (lab[0].sysctls(), lab[0].tool("ip rule show"));
    let flags = |lan| format!("--gateway {CLIENT} {lan}");
    let flags = [flags("--announce 192.168.1.0/24"), flags(""), flags("")];
    let mut daemons = [0, 1, 2].map(|node| start(&lab, node, protocol, &flags[node]));
    let leaves_by = |gateway: usize| {
        within(secs(40), "all use that gateway", || {
            let hosts = [&lab[0], &laptop, &lab[1]];
            hosts.iter().all(|host| Flow::new(host, &server, SERVER).stream(5) == 5)
        });
        let seen = [&lab[0], &laptop].map(|it| Connection::open(it, &server, SERVER).seen_from());
        assert_eq!(seen, [0; 2].map(|_| format!("198.51.{gateway}.2")));
    };
    leaves_by(0);
    assert_eq!((lab[1].problems(), &lab[1].ask("status")["uplink"]), ("".into(), &"none".into()));
    server.set_up("eth0", false);
    leaves_by(1);
    assert_has(&lab[0].problems(), &["no uplink", "no default route"]);
    server.set_up("eth0", true);
    eventually("it says so", || lab[0].problems().is_empty());
    leaves_by(0);
    // The router dies behind a switch, so the carrier stays.
    server.remove_address("eth0", "198.51.0.1/24");
    eventually("it is missed", || lab[0].problems().contains("198.51.0.1 does not answer"));
    leaves_by(1);
    daemons[0].end(Signal::SIGKILL);
    start(&lab, 0, protocol, "").end(Signal::SIGTERM);
    assert_eq!(lab[0].tool("ip rule show"), rules);
    lab[0].assert_sysctls(&before);
}

fn a_route_with_two_next_hops_is_an_uplink_until_both_are_down() {
    let lab = Lab::bare("line:2");
    let server = internet(&[&lab[1]]);
    lab[1].wire("eth1", "198.51.1.2/24", &server, "198.51.1.1/24");
    lab[1].tool("ip route add default nexthop via 198.51.0.1 nexthop via 198.51.1.1");
    lab[1].tool("ip route del default metric 600");
    let _daemons = [start(&lab, 0, "mdsdv", CLIENT), start(&lab, 1, "mdsdv", "--gateway")];
    for (down, up) in [("eth0", "eth1"), ("eth1", "eth0")] {
        server.set_up(up, true);
        server.set_up(down, false);
        Flow::new(&lab[0], &server, SERVER).settle();
    }
    server.set_up("eth0", false);
    eventually("it is withdrawn", || lab[0].route("0.0.0.0/0").is_none());
}

fn a_leaf_uses_the_mesh_and_relays_nothing(protocol: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[2]]);
    lab[1].set_sysctl("ipv4/ip_forward", 1);
    let flags = [CLIENT, &format!("--relay never {CLIENT}"), "--gateway"];
    let _daemons = [0, 1, 2].map(|node| start(&lab, node, protocol, flags[node]));
    Flow::new(&lab[1], &server, SERVER).settle();
    lab.flow(0, 1).settle();
    assert_eq!((lab.flow(0, 2).stream(50), choice(&lab[0])), (0, (None, 0)));
}

fn a_connection_outlives_the_return_of_the_hosts_own_uplink() {
    let lab = Lab::bare("line:2");
    let server = internet(&[&lab[0], &lab[1]]);
    lab[0].tool("ip route del default");
    let _daemons = lab.start_all(&format!("--gateway {CLIENT}"));
    eventually("the gateway is known", || lab[0].route("0.0.0.0/0").is_some());
    let connection = Connection::open(&lab[0], &server, SERVER);
    lab[0].add_route("0.0.0.0/0", "198.51.0.1");
    eventually("it is a gateway", || lab[0].ask("status")["uplink"] == "up");
    connection.exchange();
    assert_eq!(Connection::open(&lab[0], &server, SERVER).seen_from(), "198.51.0.2");
}

fn a_forwarded_port_answers_by_its_own_gateway(flags: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[0], &lab[2]]);
    lab[2].nft("table ip t { chain in { type nat hook prerouting priority -100; iifname eth1 dnat to 10.77.0.2; }; }");
    let _daemons = [start(&lab, 1, "mdsdv", CLIENT), start(&lab, 2, "mdsdv", flags)];
    let camera = lab[1].visit(|| TcpListener::bind("0.0.0.0:80")).unwrap();
    let visitor = || {
        let address = "198.51.1.2:80".parse().unwrap();
        let _open = server.visit(|| TcpStream::connect_timeout(&address, PATIENCE)).unwrap();
        camera.accept().unwrap().1.ip().to_string()
    };
    eventually("the gateway is known", || lab[1].route("0.0.0.0/0").is_some());
    assert_eq!(visitor(), "198.51.1.1");
    let _better = start(&lab, 0, "mdsdv", "--gateway --gateway-priority 1");
    eventually("the other is chosen", || choice(&lab[1]).0 == Some(0));
    eventually("it is known", || {
        lab[2].tool("nft list ruleset").contains("ct status dnat oifname")
    });
    assert_eq!(visitor(), "10.77.0.3");
}

fn the_mesh_and_the_uplink_may_share_an_interface(protocol: &str) {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("key", &"c3".repeat(32)));
    let router = &lab[0];
    router.remove_address("wlan0", "10.77.0.1/16");
    router.add_address("wlan0", "192.168.178.1/24");
    router.add_address("lo", &format!("{SERVER}/32"));
    lab[1].add_address("wlan0", "192.168.178.20/24");
    lab[1].add_route("0.0.0.0/0", "192.168.178.1");
    let flags = [(1, "--gateway --prefix 10.77.0.0/16"), (2, CLIENT)];
    let _daemons = flags.map(|(node, flags)| start(&lab, node, protocol, flags));
    Flow::new(&lab[2], router, SERVER).settle();
    let connection = Connection::open(&lab[2], router, SERVER);
    connection.exchange();
    assert_eq!(connection.seen_from(), "192.168.178.20");
    router.add_route("10.77.0.0/16", "192.168.178.20");
    assert_eq!(Flow::new(&lab[2], router, "192.168.178.1").stream(5), 0);
    assert_eq!(Flow::new(router, &lab[2], address(2)).stream(5), 0);
}

fn a_flow_that_it_relayed_is_masqueraded_once_it_is_the_gateway(protocol: &str) {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[1], &lab[2]]);
    lab[1].tool("ip route del default");
    server.filter("input", "ip saddr 10.77.0.0/16 counter");
    let _daemons = [(0, CLIENT), (1, "--gateway"), (2, "--gateway")]
        .map(|(node, flags)| start(&lab, node, protocol, flags));
    let mut flow = Flow::new(&lab[0], &server, SERVER);
    await_gateway(&lab[0], &mut flow, 2);
    lab[1].add_route("0.0.0.0/0", "198.51.0.1");
    lab[2].tool("ip route del default");
    await_gateway(&lab[0], &mut flow, 1);
    assert_eq!(server.counted(), 0);
}

/// To conntrack, the second packet is a reply.
fn a_forged_source_opens_no_private_network() {
    let lab = Lab::bare("line:2");
    let (private, server) = (lan(&lab[1], 1), internet(&[&lab[1]]));
    lab[1].set_sysctl("ipv4/ip_forward", 1);
    let _daemons = [lab[0].start("--accept 0.0.0.0/0 wlan0"), lab[1].start("--gateway wlan0")];
    Flow::new(&lab[0], &server, SERVER).settle();
    private.filter("input", "udp dport 7 counter");
    let forger = lab[0].visit(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap();
    forger.set_ip_transparent_v4(true).unwrap();
    forger.bind(&SocketAddr::from(([192, 168, 1, 2], 7)).into()).unwrap();
    let accomplice = lab[0].visit(|| UdpSocket::bind((address(0), 8))).unwrap();
    // So that the packet to its own address leaves it.
    lab[0].nft("table ip t { chain out { type filter hook postrouting priority 0; udp dport 8 ip daddr set 10.77.0.1; }; }");
    eventually("the gateway tracks it", || {
        forger.send_to(b"?", &SocketAddr::from(([203, 0, 113, 1], 8)).into()).unwrap();
        let flows = lab[1].visit(|| std::fs::read_to_string("/proc/thread-self/net/nf_conntrack"));
        flows.unwrap_or_else(|_| skip("it needs /proc/net/nf_conntrack")).contains("sport=7 ")
    });
    for _ in 0..10 {
        accomplice.send_to(b"!", "192.168.1.2:7").unwrap();
    }
    Flow::new(&lab[0], &server, SERVER).settle();
    assert_eq!(private.counted(), 0);
}

fn port_forwards_work_in_both_directions() {
    let lab = Lab::bare("line:2");
    let (container, server) = (lan(&lab[1], 1), internet(&[&lab[1]]));
    lab[1].set_sysctl("ipv4/ip_forward", 1);
    lab[1].nft("table ip t { chain in { type nat hook prerouting priority -100; \
        ip daddr 198.51.0.2 dnat to 10.77.0.1; ip daddr 10.77.0.2 tcp dport 80 dnat to 192.168.1.2; }; }");
    let _daemons = [lab[0].start("--accept 0.0.0.0/0 wlan0"), lab[1].start("--gateway wlan0")];
    eventually("the gateway is known", || lab[0].route("0.0.0.0/0").is_some());
    for (client, host, public) in
        [(&server, &lab[0], "198.51.0.2"), (&lab[0], &container, "10.77.0.2")]
    {
        let _listener = host.visit(|| TcpListener::bind("0.0.0.0:80")).unwrap();
        let public = SocketAddr::new(public.parse().unwrap(), 80);
        client.visit(|| TcpStream::connect_timeout(&public, PATIENCE)).unwrap();
    }
}

fn an_uplink_is_probed_only_on_request() {
    let (lab, server, _daemons) = between_gateways("mdsdv", &format!("--uplink-probe {SERVER}"));
    server.filter("input", "iifname eth1 counter; iifname eth0 drop");
    eventually("the other is taken", || choice(&lab[1]).0 == Some(3));
    assert_has(&lab[0].problems(), &["203.0.113.1 does not answer"]);
    assert_eq!(server.counted(), 0);
    server.nft("flush ruleset");
    within(secs(60), "the nearer is back", || choice(&lab[1]).0 == Some(0));
    assert_has(&lab[1].refusal("--uplink-probe 203.0.113.1 wlan0"), &["add --gateway"]);
}

/// A line of four whose middle link has an MTU of 1420, and the server behind its last node.
fn narrow_line(protocol: &str, gateway: &str) -> (Lab, Host, [Process; 4]) {
    let lab = Lab::bare("line:4");
    lab.order("cut 1 2");
    lab[1].wire("vpn", "10.77.0.2/16", &lab[2], "10.77.0.3/16");
    [1, 2].into_iter().for_each(|node| lab[node].set_mtu("vpn", 1420));
    let (server, flags) = (internet(&[&lab[3]]), [CLIENT, "vpn", "vpn", gateway]);
    let daemons = [0, 1, 2, 3].map(|node| start(&lab, node, protocol, flags[node]));
    (lab, server, daemons)
}

fn a_download_crosses_a_small_mtu(protocol: &str) {
    let (lab, server, _daemons) = narrow_line(protocol, "--announce 0.0.0.0/0");
    server.add_route("10.77.0.0/16", "198.51.0.2");
    eventually("the gateway is known", || lab[0].route("0.0.0.0/0").is_some());
    // Before the node has sent anything, so that only the relay can tell the server.
    let mut datagrams = Flow::new(&server, &lab[0], address(0));
    datagrams.size = 1472;
    datagrams.settle();
    let connection = Connection::open(&lab[0], &server, SERVER);
    connection.exchange();
    assert_eq!(connection.seen_from(), "10.77.0.1", "--announce sets up no NAT");
}

fn a_server_that_ignores_icmp_is_given_a_smaller_mss(protocol: &str) {
    let (lab, server, _daemons) = narrow_line(protocol, "--gateway");
    let laptop = lan(&lab[0], 1);
    lab[0].masquerade_lan();
    server.filter("input", "ip protocol icmp drop");
    Flow::new(&laptop, &server, SERVER).settle();
    for client in [&laptop, &lab[0]] {
        Connection::open(client, &server, SERVER).exchange();
    }
}
