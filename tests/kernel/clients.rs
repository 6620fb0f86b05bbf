//! `--clients`, names, and the team's configuration, in a lab with uplinks and clients.

use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::*;

tests! {
    a_team_runs_from_one_file,
    a_client_keeps_its_connection_as_it_walks_between_gateways for EACH_WAY,
    clients_are_kept_out_of_private_networks for ["closed", "forwarding"],
    clients_take_part_in_multicast_and_mdns,
    other_names_are_asked_of_the_gateways_server,
    systemd_resolved_is_told_only_where_it_runs,
    nothing_is_served_in_another_s_network_and_nothing_is_left_behind,
}

const ROUTER: &str = "10.77.255.254";
const SERVING: &str = "--clients ap0 --accept 0.0.0.0/0";

impl Lab {
    /// Connects or moves a client, and returns it with its address.
    fn client(&self, name: &str, node: usize) -> (Host, String) {
        let said = self.order(&format!("client {name} {node}"));
        let address = said.trim_end().trim_end_matches('.').rsplit(' ').next().unwrap();
        (self.edge(name), address.into())
    }
}

fn dig(host: &Host, query: &str) -> String {
    host.tool(&format!("dig +short +time=10 @{ROUTER} {query}")).trim().into()
}

/// The lab's guide, with the guide's firewall on every node.
fn a_team_runs_from_one_file() {
    let home = Host::new();
    home.write("team.toml", include_str!("../../configs/team.toml"));
    home.run(&mut manetd("keygen key"));
    let lab = Lab::up(&format!("line:4 --config {}", home.path("team.toml").display()));
    let guide = include_str!("../../docs/guides/gateways.md");
    let firewall = guide.split("```nft\n").nth(1).unwrap().split("```").next().unwrap();
    lab.hosts.iter().for_each(|host| host.nft(firewall));
    lab.order("uplink node-3");
    let ((phone, _), (tablet, address)) = (lab.client("phone", 0), lab.client("tablet", 2));
    Flow::new(&phone, &lab.edge("internet"), SERVER).settle();
    Connection::open(&phone, &tablet, address).exchange();
    assert_has(&lab.order("exec phone -- getent hosts node-3"), &["10.77.0.4"]);
    assert_eq!(dig(&phone, "+tcp NODE-1.mesh.internal"), "10.77.0.2");
    assert_eq!(dig(&phone, "-x 10.77.0.3"), "node-2.mesh.internal.");
    assert_has(&phone.tool(&format!("dig @{ROUTER} nobody.mesh.internal")), &["NXDOMAIN", "EDNS"]);
    for host in &lab.hosts {
        let status = host.ask("status");
        assert_eq!(format!("{}{}", status["problems"], status["warnings"]), "[][]");
    }
    lab.order("uplink 0");
    lab.order("uplink 3 --down");
    Flow::new(&tablet, &lab.edge("internet"), SERVER).settle();
    assert_has(&lab.order("status"), &["uplink of 3 is down", "phone is at 0"]);
}

fn a_client_keeps_its_connection_as_it_walks_between_gateways(protocol: &str) {
    let lab = Lab::bare("line:3");
    [0, 2].into_iter().for_each(|node| _ = lab.order(&format!("uplink {node}")));
    let _daemons = lab.start_all(&format!("--proto {protocol} --gateway {SERVING}"));
    eventually("the gateways know each other", || {
        lab.hosts.iter().all(|host| host.run(&mut manetd("routes")).contains("0.0.0.0/0"))
    });
    let ((phone, own), internet) = (lab.client("phone", 0), lab.edge("internet"));
    let outward = Connection::open(&phone, &internet, SERVER);
    let inward = Connection::open(&lab[1], &phone, &own);
    for node in [1, 2, 0] {
        assert_eq!(lab.client("phone", node).1, own);
        outward.exchange();
        inward.exchange();
    }
}

fn clients_are_kept_out_of_private_networks(before: &str) {
    let lab = Lab::bare("line:2");
    let (home, router) = (lan(&lab[0], 1), internet(&[&lab[0]]));
    router.add_route("10.77.0.0/16", "198.51.0.2");
    lab[0].set_sysctl("ipv4/ip_forward", (before == "forwarding").into());
    let _daemons = lab.start_all(SERVING);
    let (phone, _) = lab.client("phone", 0);
    Flow::new(&phone, &lab[1], address(1)).settle();
    for (host, address) in [(&home, "192.168.1.2"), (&router, SERVER)] {
        Flow::new(&lab[0], host, address).settle();
        assert_eq!(Flow::new(&phone, host, address).stream(10), 0, "{address}");
    }
}

fn clients_take_part_in_multicast_and_mdns() {
    let lab = Lab::bare("line:3");
    let _daemons = lab.start_all(SERVING);
    let ((phone, _), (tablet, address)) = (lab.client("phone", 0), lab.client("tablet", 2));
    for (group, port) in [("239.2.3.1", 6969), ("224.0.0.251", 5353), ("10.77.255.255", 14550)] {
        let [sender, listener] = [&phone, &tablet]
            .map(|host| host.visit(|| UdpSocket::bind(("0.0.0.0", port))).unwrap());
        sender.set_broadcast(true).unwrap();
        if let Some(group) = group.parse().ok().filter(Ipv4Addr::is_multicast) {
            listener.join_multicast_v4(&group, &address.parse().unwrap()).unwrap();
        }
        listener.set_read_timeout(Some(millis(200))).unwrap();
        eventually("it arrives", || {
            sender.send_to(b"here", (group, port)).unwrap();
            listener.recv(&mut [0; 9]).is_ok()
        });
    }
}

/// Starts a daemon that sees this text as `/etc/resolv.conf`.
fn start_with_resolver(host: &Host, text: &str, flags: &str) -> Process {
    host.write("resolv.conf", text);
    let script =
        format!("mount --bind resolv.conf /etc/resolv.conf && exec {MANETD} {flags} wlan0");
    let mut command = Command::new(need_tool("unshare"));
    host.await_daemon(host.spawn(command.args(["--mount", "sh", "-c", &script])))
}

fn other_names_are_asked_of_the_gateways_server() {
    let lab = Lab::bare("line:3");
    let server = internet(&[&lab[2]]);
    let arguments =
        "--no-daemon --conf-file=/dev/null --no-resolv --host-record=www.example,192.0.2.80";
    let _server = server.spawn(Command::new(need_tool("dnsmasq")).args(arguments.split(' ')));
    let _daemons = [start_with_resolver(&lab[0], "", SERVING), lab[1].start("wlan0")];
    let (phone, _) = lab.client("phone", 0);
    assert_has(&phone.tool(&format!("dig @{ROUTER} www.example")), &["SERVFAIL"]);
    let _gateway = start_with_resolver(&lab[2], "nameserver 198.51.0.1\n", "--gateway");
    eventually("it is answered", || dig(&phone, "www.example") == "192.0.2.80");
    assert_eq!(dig(&phone, "+tcp www.example"), "192.0.2.80");
}

fn systemd_resolved_is_told_only_where_it_runs() {
    let lab = Lab::bare("line:2");
    let start = |host: &Host| {
        host.write("resolvectl", "#!/bin/sh\necho \"$@\" >>told\n");
        std::fs::set_permissions(host.path("resolvectl"), PermissionsExt::from_mode(0o700))
            .unwrap();
        host.await_daemon(host.spawn(manetd("--hostname roof wlan0").env("PATH", host.path(""))))
    };
    let _stub = lab[0].visit(|| UdpSocket::bind("127.0.0.53:53")).unwrap();
    let mut daemons = [start(&lab[0]), start(&lab[1])];
    assert_eq!(lab[0].tool("dig +short -p 6692 @10.77.0.1 roof.mesh.internal"), "10.77.0.1\n");
    daemons.iter_mut().for_each(|daemon| _ = daemon.end(Signal::SIGTERM));
    let told = std::fs::read_to_string(lab[0].path("told")).unwrap();
    let expected =
        "default-route N false\ndomain N mesh.internal\ndns N 10.77.0.1:6692\nrevert N\n";
    assert_eq!(told, expected.replace('N', &lab[0].interface("wlan0").unwrap().to_string()));
    assert!(!lab[1].path("told").exists());
}

fn nothing_is_served_in_another_s_network_and_nothing_is_left_behind() {
    let lab = Lab::bare("line:1");
    let _laptop = lan(&lab[0], 1);
    let state =
        || ["ip -4 address", "ip rule", "ip -4 route show table all"].map(|it| lab[0].tool(it));
    let (before, sysctls) = (state(), lab[0].sysctls());
    let mut daemon = lab[0].start("--clients lan0 --clients ap9 wlan0");
    let has_router = || lab[0].tool("ip address show lan0").contains(ROUTER);
    assert!(has_router() && lab[0].ask("status")["clients"][1]["state"] == "absent or down");
    lab[0].tool("ip address add 172.20.0.9/24 dev lan0 valid_lft 999 preferred_lft 999");
    eventually("it stops", || !has_router());
    assert_has(&lab[0].run(&mut manetd("status")), &["its network has a DHCP server"]);
    lab[0].remove_address("lan0", "172.20.0.9/24");
    eventually("it serves again", has_router);
    daemon.end(Signal::SIGKILL);
    lab[0].start("--clients lan0 wlan0").end(Signal::SIGTERM);
    assert_eq!(state(), before);
    lab[0].assert_sysctls(&sysctls);
    assert_has(&lab[0].refusal("--clients wlan0 wlan0"), &["an interface of their own"]);
}
