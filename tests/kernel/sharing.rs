//! The daemon takes nothing from its host, and tells no more than it was asked to.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;

use crate::support::*;

tests! {
    forwarding_that_the_owner_turns_on_meanwhile_stays_on for ["running", "crashed"],
    a_lost_record_leaves_nothing_open,
    an_announcement_draws_nothing_from_the_hosts_own_routes,
    a_dhcp_client_stays_in_its_network,
    a_wildcard_server_answers_the_mesh_and_shared_lans_only for ["0.0.0.0", "[::]"],
    a_port_that_is_taken_stops_no_routing_and_is_tried_again,
    a_relay_with_no_place_for_its_rules_is_confined_by_a_filter,
}

const LAN: &str = "--announce 192.168.1.0/24 --announce fd00:1::/64";

fn forwarding_that_the_owner_turns_on_meanwhile_stays_on(when: &str) {
    let labs = [Lab::bare("line:1"), Lab::bare("line:1")];
    let [host, untouched] = [&labs[0][0], &labs[1][0]];
    let _lans = [host, untouched].map(|it| lan(it, 1));
    let mut daemon = host.start(&format!("{LAN} wlan0"));
    if when == "crashed" {
        daemon.end(Signal::SIGKILL);
    }
    for each in [host, untouched] {
        for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/wlan0/rp_filter"] {
            each.set_sysctl(key, u32::from(when == "running" || key.contains("forward")));
        }
    }
    if when == "crashed" {
        daemon = host.start(&format!("{LAN} wlan0"));
    }
    eventually("its rules no longer stand in the owner's way", || host.rules().is_empty());
    assert!(daemon.end(Signal::SIGTERM).success());
    host.assert_sysctls(&untouched.sysctls());
}

/// As when the service has crashed, and the next daemon is started by hand.
fn a_lost_record_leaves_nothing_open() {
    let lab = Lab::bare("line:1");
    let _lan = lan(&lab[0], 1);
    lab[0].start(&format!("{LAN} wlan0")).end(Signal::SIGKILL);
    std::fs::remove_dir_all(lab[0].path("run")).unwrap();
    let mut daemon = lab[0].start("wlan0");
    assert_has(&lab[0].rules(), &["iif wlan0"]);
    daemon.end(Signal::SIGTERM);
    let mut on = lab[0].sysctls();
    on.retain(|key, value| key.ends_with("/forwarding") && value != "0");
    assert!(on.is_empty(), "{on:?}");
}

fn an_announcement_draws_nothing_from_the_hosts_own_routes() {
    let lab = Lab::bare("line:2");
    let (office, server) = (lan(&lab[0], 1), internet(&[&lab[0]]));
    office.add_address("lo", "10.20.5.9/32");
    let offers = "--announce 10.20.5.0/24 --announce 128.0.0.0/1 --announce 192.168.7.0/24 wlan0";
    let _daemons = [lab[0].start("--accept 0.0.0.0/0 wlan0"), lab[1].start(offers)];
    eventually("both LANs are taken", || {
        ["10.20.5.0/24", "192.168.7.0/24"].iter().all(|it| lab[0].route(it).is_some())
    });
    Flow::new(&lab[0], &server, SERVER).settle();
    // The owner starts a VPN.
    lab[0].add_route("10.20.0.0/16", "192.168.1.2");
    Flow::new(&lab[0], &office, "10.20.5.9").settle();
    assert_has(&lab[0].run(&mut manetd("routes")), &["a route of its own", "own uplink"]);
    server.set_up("eth0", false);
    eventually("the mesh stands in for the uplink", || lab[0].route("128.0.0.0/1").is_some());
}

fn a_dhcp_client_stays_in_its_network() {
    let [host, router] = [Host::new(), Host::new()];
    host.wire("wlan0", "fd00::2/64", &router, "192.168.1.1/24");
    host.tool("ip address add 192.168.1.50/24 dev wlan0 valid_lft 3600 preferred_lft 3600");
    let before = host.sysctls();
    let daemon = host.start("wlan0");
    daemon.await_log("192.168.1.50/24 is a lease");
    Connection::open(&router, &host, "192.168.1.50").exchange();
    assert_has(&host.refusal("doctor wlan0"), &["is a lease"]);
    host.assert_sysctls(&before);
}

fn is_served(client: &Host, address: &str) -> bool {
    let fetch = || {
        let (mut stream, mut page) = (TcpStream::connect(address)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
        stream.read_to_string(&mut page).map(|_| page)
    };
    client.visit(fetch).is_ok_and(|page| page.contains("200 OK"))
}

fn a_wildcard_server_answers_the_mesh_and_shared_lans_only(wildcard: &str) {
    let lab = Lab::bare("line:2");
    let (far, near, server) = (lan(&lab[0], 2), lan(&lab[1], 1), internet(&[&lab[1]]));
    server.add_route("10.77.0.0/16", "198.51.0.2");
    let flags = format!("--gateway --accept 192.168.0.0/16 {LAN} --metrics {wildcard}:9669 wlan0");
    let daemons = [lab[1].start(&flags), lab[0].start("--announce 192.168.2.0/24 wlan0")];
    Connection::open(&far, &lab[1], address(1)).exchange();
    let mut clients = vec![
        (&lab[1], "127.0.0.1:9669", true),
        (&lab[1], "198.51.0.2:9669", true),
        (&lab[0], "10.77.0.2:9669", true),
        (&far, "10.77.0.2:9669", true),
        (&near, "192.168.1.1:9669", true),
        (&server, "198.51.0.2:9669", false),
        (&server, "10.77.0.2:9669", false),
    ];
    clients.extend((wildcard == "[::]").then_some((&near, "[fd00:1::1]:9669", true)));
    for (client, address, expected) in clients {
        assert_eq!(is_served(client, address), expected, "{address}");
    }
    daemons[0].await_log("name 198.51.0.2:9669 in place of the wildcard");
}

fn a_port_that_is_taken_stops_no_routing_and_is_tried_again() {
    let lab = Lab::bare("line:3");
    let camera = lab[1].visit(|| TcpListener::bind("0.0.0.0:9669")).unwrap();
    let _daemons = lab.start_all("--metrics 0.0.0.0:9669");
    lab.flow(0, 2).settle();
    assert_has(&lab[1].problems(), &["cannot serve metrics at 0.0.0.0:9669"]);
    drop(camera);
    eventually("it is served", || is_served(&lab[0], "10.77.0.2:9669"));
    assert_eq!(lab[1].problems(), "");
}

/// A kernel without policy routing takes the same way.
fn a_relay_with_no_place_for_its_rules_is_confined_by_a_filter() {
    let lab = Lab::bare("line:4");
    ["cut 1 2", "cut 2 3", "link 0 2", "link 0 3"]
        .into_iter()
        .for_each(|order| drop(lab.order(order)));
    let (home, _uplink) = (lan(&lab[0], 1), internet(&[&lab[0]]));
    lab[0].tool("ip rule add priority 1 lookup main");
    lab[3].add_route("0.0.0.0/0", "10.77.0.1");
    lab[0].write("config", "");
    let daemons = [(0, "--config config wlan0"), (1, "wlan0"), (2, "wlan0")]
        .map(|(node, flags)| lab[node].start(flags));
    let mut stranger = Flow::new(&lab[3], &home, "192.168.1.2");
    lab.flow(1, 2).settle();
    assert_eq!((stranger.stream(50), lab[0].problems()), (0, String::new()));
    lab[0].write("config", "announce = '192.168.1.0/24'");
    daemons[0].reload();
    eventually("it says so", || lab[0].problems().contains("nothing is forwarded from lan0"));
    assert_eq!(lab[0].sysctls()["ipv4/conf/lan0/forwarding"], "0");
}
