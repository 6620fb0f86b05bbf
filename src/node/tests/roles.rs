//! Decisions that need no kernel. `tests/kernel/reach.rs` holds real hosts to the whole table.

use ipnet::IpNet;

use crate::node::host::{Family, Host, Interface, LOCAL_TABLE, MAIN_TABLE, Route, Rule};
use crate::node::networks::{Networks, Setup, Standing};
use crate::node::reach::{self, Wanted};

const NAMES: [&str; 4] = ["wlan0", "eth0", "tun0", "lan0"];

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn rule(priority: u32, table: u32) -> Rule {
    Rule { priority, table, ..Rule::default() }
}

/// With an uplink, a VPN and a LAN.
fn laptop() -> Host {
    let link = |(index, name): (u32, &str)| Interface {
        index,
        name: name.into(),
        carrier: true,
        ..Interface::default()
    };
    let routes = [
        ("10.77.0.0/16", 0),
        ("0.0.0.0/0", 1),
        ("::/0", 1),
        ("10.20.0.0/16", 2),
        ("10.77.200.0/24", 2),
        ("fd20::/32", 2),
        ("192.168.8.0/24", 3),
    ];
    let route = |(prefix, interface)| Route {
        prefix: net(prefix),
        table: MAIN_TABLE,
        metric: 600,
        interface,
        gateway: None,
    };
    Host {
        links: (0..).zip(NAMES).map(link).collect(),
        routes: routes.map(route).into(),
        rules: vec![rule(0, LOCAL_TABLE), rule(32_766, MAIN_TABLE)],
    }
}

fn relay(host: &Host) -> Setup {
    Setup {
        mesh: vec!["10.77.0.0/16".parse().unwrap()],
        interfaces: vec!["wlan0".into()],
        usable: host.links[..1].to_vec(),
        tun_front: Some("wlan0".into()),
        kernel_forwards: true,
        table: MAIN_TABLE,
        protocol: 77,
        ..Setup::default()
    }
}

fn takes(host: &Host, accept: &[&str], metric: Option<u32>, prefix: &str) -> bool {
    let accept = ["0.0.0.0/0", "::/0"].iter().chain(accept).map(|it| net(it)).collect();
    Networks::new(host, Setup { accept, metric, ..relay(host) }).objection(net(prefix)).is_none()
}

#[test]
fn a_prefix_inside_a_route_of_the_hosts_is_taken_only_by_name() {
    let host = laptop();
    for prefix in
        ["10.20.5.0/24", "10.20.0.0/16", "10.20.0.9/32", "10.77.200.9/32", "fd20:0:5::/64"]
    {
        assert!(!takes(&host, &["10.0.0.0/8", "fd00::/8"], Some(1), prefix), "{prefix}");
        assert!(takes(&host, &[prefix], None, prefix), "{prefix}");
    }
    assert!(!takes(&host, &["10.20.6.0/24"], None, "10.20.5.0/24"));
    for prefix in ["10.0.0.0/8", "10.77.0.9/32", "192.168.7.0/24", "100.64.1.0/24", "fd21::/64"] {
        assert!(takes(&host, &[], None, prefix), "{prefix}");
    }
}

#[test]
fn public_addresses_go_by_the_hosts_uplink_while_it_has_one() {
    let (host, mut unplugged) = (laptop(), laptop());
    unplugged.links[1].carrier = false;
    for prefix in ["0.0.0.0/1", "128.0.0.0/1", "8.0.0.0/5", "203.0.113.1/32", "2000::/3"] {
        assert!(
            !takes(&host, &[], None, prefix) && !takes(&host, &[], Some(600), prefix),
            "{prefix}"
        );
        assert!(
            takes(&host, &[], Some(599), prefix) && takes(&unplugged, &[], None, prefix),
            "{prefix}"
        );
    }
    assert!(takes(&host, &["44.0.0.0/8"], None, "44.1.0.0/16"));
    // The mesh's default route waits behind the host's, unless the kernel would prefer it.
    let mut last_resort = laptop();
    last_resort.routes[1].metric = 1_000_000;
    assert!(takes(&host, &[], None, "0.0.0.0/0") && !takes(&last_resort, &[], None, "0.0.0.0/0"));
}

#[test]
fn only_the_default_route_in_use_is_an_uplink() {
    let mut host = laptop();
    let spare = Route { interface: 2, ..host.routes[1].clone() };
    host.routes.extend([Route { metric: 700, ..spare.clone() }, Route { table: 100, ..spare }]);
    host.rules.insert(1, Rule { from: net("10.8.0.2/32"), ..rule(100, 100) });
    let uplinks = |host: &Host| {
        Vec::from_iter(Networks::new(host, relay(host)).uplink_interfaces(Family::Ipv4)).join(" ")
    };
    assert_eq!(uplinks(&host), "eth0");
    host.rules[1].from = net("10.77.0.0/16");
    assert_eq!(uplinks(&host), "eth0 tun0");
}

fn standing(host: &Host, prefix: &str, was_routed: bool) -> Standing {
    let announce = vec![net(prefix)];
    let routed_before = if was_routed { announce.clone() } else { Vec::new() };
    let setup = Setup { announce, routed_before, gateway: true, ..relay(host) };
    Networks::new(host, setup).standing(net(prefix))
}

#[test]
fn a_default_route_that_is_down_or_leads_back_into_the_mesh_is_no_uplink() {
    fn via(interface: u32, next_hop: &str) -> Route {
        Route { interface, gateway: next_hop.parse().ok(), ..laptop().routes[1].clone() }
    }
    let offered = |defaults: &[Route]| {
        let mut host = laptop();
        (host.links[2].is_tunnel, host.links[3].carrier) = (true, false);
        host.routes.retain(|route| route.prefix.prefix_len() > 0);
        host.routes.extend_from_slice(defaults);
        host.rules.insert(1, rule(5270, 52));
        standing(&host, "0.0.0.0/0", false).is_offered()
    };
    let (cable, vpn) = (via(1, "192.0.2.1"), Route { table: 52, ..via(2, "") });
    let unplugged = via(3, "192.168.8.9");
    for route in [&unplugged, &vpn, &via(0, "10.77.0.9"), &via(0, ""), &via(2, "")] {
        assert!(!offered(std::slice::from_ref(route)), "{route:?}");
    }
    assert!(!offered(&[Route { metric: 1, ..via(0, "10.77.0.9") }, cable.clone()]));
    assert!(offered(&[unplugged, cable.clone()]) && offered(&[vpn, cable]));
    assert!(offered(&[via(0, "192.168.178.1")]));
}

#[test]
fn a_lan_is_withdrawn_with_its_carrier_or_its_route() {
    let (mut unplugged, mut flushed) = (laptop(), laptop());
    unplugged.links[3].carrier = false;
    flushed.routes.pop();
    for prefix in ["192.168.8.0/24", "192.168.0.0/16", "192.168.8.50/32"] {
        let standings = [&laptop(), &unplugged, &flushed].map(|it| standing(it, prefix, true));
        assert_eq!(standings, [Standing::Routed, Standing::Lost, Standing::Lost], "{prefix}");
        assert_eq!(standing(&unplugged, prefix, false), Standing::Absent);
    }
    assert_eq!(standing(&laptop(), "172.20.0.0/16", false), Standing::BeyondUplink);
}

fn wanted(host: &Host, setup: Setup, forwarding: u32) -> Wanted {
    reach::wanted(host, &Networks::new(host, setup), &|_| Some(forwarding))
}

#[test]
fn a_relay_needs_one_rule_and_none_if_the_host_forwarded_already() {
    let host = laptop();
    let [closed, open] = [0, 1].map(|forwarding| wanted(&host, relay(&host), forwarding));
    assert_eq!([closed.barrier.rules.len(), open.barrier.rules.len()], [1, 0]);
    assert!(closed.filters.is_empty() && closed.guard.is_none() && closed.forwarding.len() == 1);
}

#[test]
fn our_rules_keep_ahead_of_others() {
    for (theirs, has_room) in [(5270, true), (3189, true), (1191, true), (1190, false), (3, false)]
    {
        let mut host = laptop();
        host.rules.insert(1, rule(theirs, 52));
        let barrier = wanted(&host, relay(&host), 0).barrier;
        assert!(barrier.rules[0].priority < theirs);
        assert_eq!(barrier.overruled_by, (!has_room).then_some(theirs));
    }
}

#[test]
fn without_policy_routing_no_table_is_used_and_nothing_more_is_open() {
    let host = Host { rules: Vec::new(), ..laptop() };
    let lan = Setup { announce: vec![net("192.168.8.0/24")], ..relay(&host) };
    let opened =
        |wanted: &Wanted| String::from_iter(wanted.forwarding.iter().map(|it| it.assignment()));
    let guarded = wanted(&host, lan.clone(), 0);
    assert!(guarded.barrier.routes.is_empty() && guarded.barrier.first_priority.is_none());
    assert_eq!(opened(&guarded), "net.ipv4.conf.wlan0.forwarding=1");
    assert!(guarded.problems[0].contains("from lan0: the kernel has no policy routing"));
    let verdicts =
        guarded.guard.unwrap().into_iter().map(|(prefix, passes)| format!("{prefix} {passes}"));
    assert!(verdicts.eq(["10.77.200.0/24 false", "10.77.0.0/16 true", "192.168.8.0/24 true"]));
    assert_eq!(opened(&wanted(&host, Setup { tun_front: None, ..lan }, 0)), "");
}
