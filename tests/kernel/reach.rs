//! What may reach what, on hosts that are made from a seed. Every pair of their networks is probed
//! before the start, while the daemon runs, after a crash and after a clean exit.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::process::Command;
use std::time::Instant;

use libtest_mimic::Trial;
use nix::sys::signal::Signal;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{RngCore, SeedableRng};

use crate::support::*;

/// `MANETD_HOSTS` asks for more.
const HOSTS: u64 = 16;
const PORT: u16 = 9999;

pub fn all() -> Vec<Trial> {
    let count = std::env::var("MANETD_HOSTS").map_or(HOSTS, |count| count.parse().unwrap());
    (0..count).map(|seed| trial(format!("reach::host_{seed}"), move || check(seed))).collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    /// Another daemon.
    Node,
    /// A neighbour without one, which takes the host for its router.
    Stranger,
    Lan,
    Internet,
    /// A private address beyond the uplink.
    Home,
    Private,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Absent,
    Running,
    Crashed,
}

/// The pairs are for IPv4 and IPv6.
#[derive(Debug)]
struct Plan {
    protocol: &'static str,
    forwards: [bool; 2],
    announces_lan: [bool; 2],
    announces_default: [bool; 2],
    gateway: bool,
    rp_filter: u32,
    /// How the VPN is routed, and whether it starts after the daemon.
    vpn: (&'static str, bool),
    /// Whether the LAN's cable also has a private subnet.
    mixed_lan: bool,
    uplink: &'static str,
}

impl Plan {
    fn new(seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut below = |count: u32| (rng.next_u32() % count) as usize;
        let gateway = seed % 2 == 1;
        Self {
            protocol: EACH_WAY[seed as usize % 3],
            forwards: [seed % 4 >= 2, below(3) == 0],
            announces_lan: [below(3) > 0, below(2) > 0],
            announces_default: [gateway || below(4) == 0, below(3) == 0],
            gateway,
            rp_filter: below(3) as u32,
            vpn: (["main", "tailscale", "wg-quick"][below(3)], below(2) == 0),
            mixed_lan: below(2) == 0,
            uplink: ["198.51.100", "192.168.178"][below(2)],
        }
    }

    fn flags(&self) -> String {
        let flags = [
            (self.announces_lan[0], "--announce 192.168.8.0/24"),
            (self.announces_lan[1], "--announce fd00:8::/64"),
            (self.announces_default[0], "--announce 0.0.0.0/0"),
            (self.announces_default[1], "--announce ::/0"),
            (self.gateway, "--gateway"),
        ];
        String::from_iter(flags.iter().filter(|it| it.0).map(|it| format!("{} ", it.1)))
    }

    fn is_shared(&self, place: Place, family: usize) -> bool {
        match place {
            Place::Node | Place::Stranger => true,
            Place::Lan => self.announces_lan[family],
            Place::Internet | Place::Home => self.announces_default[family] && !self.gateway,
            Place::Private => false,
        }
    }

    /// The table of the manual. `None` where either will do.
    fn expects(&self, phase: Phase, from: Place, to: Place, family: usize) -> Option<bool> {
        use Place::*;
        let (before, has) = (self.forwards[family], |place| [from, to].contains(&place));
        if phase == Phase::Absent {
            return (!(has(Node) && before))
                .then_some(before)
                .filter(|_| !(has(Node) && has(Stranger)));
        }
        let shares_uplink = self.gateway && (self.announces_default[family] || before);
        let open = match (self.is_shared(from, family), self.is_shared(to, family)) {
            (true, true) => true,
            (true, false) if to == Internet && shares_uplink => true,
            (true, false) => before && !self.gateway,
            (false, true) if from == Internet && self.gateway => false,
            (false, _) => before,
        };
        // A node sends only to what is announced, and the mesh has no route to a stranger.
        let is_routed =
            from != Node || self.is_shared(to, family) || self.announces_default[family];
        let is_needed = is_routed && !has(Stranger) && !(has(Node) && phase == Phase::Crashed);
        (!open || is_needed).then_some(open)
    }

    fn masquerades(&self, phase: Phase, from: Place, to: Place, family: usize) -> bool {
        phase != Phase::Absent
            && self.gateway
            && self.is_shared(from, family)
            && to == Place::Internet
    }
}

struct End<'a> {
    place: Place,
    host: &'a Host,
    address: IpAddr,
    ear: UdpSocket,
}

fn script(host: &Host, lines: &str) {
    need_tool("ip");
    host.run(Command::new("sh").args(["-ec", &format!("PATH=$PATH:/usr/sbin; {lines}")]));
}

/// A host with the address 2 in these subnets, for which `router` is 1.
fn behind(router: &Host, name: &str, v4: &str, v6: &str) -> Host {
    let host = Host::new();
    router.wire(name, &format!("{v4}.1/24"), &host, &format!("{v4}.2/24"));
    script(router, &format!("ip address add {v6}::1/64 dev {name} nodad"));
    host.add_address(name, &format!("{v6}::2/64"));
    host.add_route("0.0.0.0/0", &format!("{v4}.1"));
    host.add_route("::/0", &format!("{v6}::1"));
    host
}

fn start_vpn(host: &Host, style: &str) {
    let (table, rule) = match style {
        "main" => ("main", None),
        "tailscale" => ("52", Some("priority 5270 lookup 52")),
        // Without a priority, a rule comes before all others.
        _ => ("51820", Some("not fwmark 51820 lookup 51820")),
    };
    for (ip, via, prefixes) in [
        ("ip -4", "10.8.0.2", &["10.20.0.0/16", "198.18.0.0/16"][..]),
        ("ip -6", "fd00:10::2", &["2001:db8:20::/48"]),
    ] {
        for prefix in prefixes {
            script(host, &format!("{ip} route add {prefix} via {via} table {table}"));
        }
        rule.into_iter().for_each(|rule| script(host, &format!("{ip} rule add {rule}")));
    }
}

fn state(host: &Host) -> String {
    let lists = [
        "ip -4 rule",
        "ip -6 rule",
        "ip route show table all proto 77",
        "nft list ruleset",
        "tc qdisc show",
    ];
    lists.map(|list| host.tool(list)).concat()
}

fn check(seed: u64) {
    let plan = Plan::new(seed);
    let lab = Lab::bare("line:3");
    let (node, host, stranger) = (&lab[0], &lab[1], &lab[2]);
    for (key, value) in [
        ("ipv4/ip_forward", plan.forwards[0].into()),
        ("ipv6/conf/all/forwarding", plan.forwards[1].into()),
        ("ipv4/conf/all/rp_filter", plan.rp_filter),
    ] {
        host.set_sysctl(key, value);
    }
    let lan = behind(host, "lan0", "192.168.8", "fd00:8");
    let container = behind(host, "docker0", "172.17.0", "fd00:17");
    let office = behind(host, "tun0", "10.8.0", "fd00:10");
    let internet = behind(host, "eth0", plan.uplink, "2001:db8:1");
    host.add_route("0.0.0.0/0", &format!("{}.2", plan.uplink));
    host.add_route("::/0", "2001:db8:1::2");
    host.add_address("wlan0", "fd00:78::1/64");
    stranger.add_address("wlan0", "fd00:78::2/64");
    stranger.add_route("0.0.0.0/0", "10.77.0.2");
    stranger.add_route("::/0", "fd00:78::1");

    let mut places = vec![
        (Place::Node, node, "10.77.0.1 +fd00:77::1"),
        (Place::Stranger, stranger, "10.77.0.3 fd00:78::2"),
        (Place::Lan, &lan, "192.168.8.2 fd00:8::2"),
        (Place::Private, &container, "172.17.0.2 fd00:17::2"),
        (Place::Private, &office, "10.8.0.2 +10.20.0.5 +198.18.0.5 +2001:db8:20::5"),
        (Place::Internet, &internet, "+203.0.113.1 +2001:db8:99::1"),
        (Place::Home, &internet, "+10.99.0.1 +100.64.0.1 +fd99::1"),
    ];
    if plan.uplink == "192.168.178" {
        places.push((Place::Home, &internet, "192.168.178.2"));
    }
    if plan.mixed_lan {
        script(
            host,
            "ip address add 192.168.9.1/24 dev lan0; ip address add fd00:9::1/64 dev lan0",
        );
        lan.add_address("lan0", "fd00:9::2/64");
        places.push((Place::Private, &lan, "+192.168.9.2 fd00:9::2"));
    }
    let mut ends = Vec::new();
    for (place, host, words) in places {
        for word in words.split(' ') {
            let address: IpAddr = word.trim_start_matches('+').parse().unwrap();
            if word.starts_with('+') {
                script(host, &format!("ip address add {address} dev lo nodad 2>/dev/null"));
            }
            let ear = host.visit(|| UdpSocket::bind((address, PORT))).unwrap();
            ear.set_nonblocking(true).unwrap();
            ends.push(End { place, host, address, ear });
        }
    }

    let flags = format!("--proto {} {CALM} --accept 0.0.0.0/0 --accept ::/0", plan.protocol);
    let start = || host.start(&format!("{flags} {} wlan0", plan.flags()));
    let (style, vpn_is_late) = plan.vpn;
    let (sysctls, mut expected) = (host.sysctls(), state(host));
    if !vpn_is_late {
        start_vpn(host, style);
        expected = state(host);
        probe(&plan, Phase::Absent, &ends);
    }
    let mut other = node.start(&format!("{flags} --announce fd00:77::1/128 wlan0"));
    let mut daemon = start();
    if vpn_is_late {
        start_vpn(host, style);
        // The reload is done only when it has looked at the host again.
        daemon.reload();
        host.ask("status");
    }
    probe(&plan, Phase::Running, &ends);
    assert_eq!(host.problems(), "");
    daemon.end(Signal::SIGKILL);
    probe(&plan, Phase::Crashed, &ends);
    daemon = start();
    probe(&plan, Phase::Running, &ends);
    assert!([&mut daemon, &mut other].iter_mut().all(|it| it.end(Signal::SIGTERM).success()));
    probe(&plan, Phase::Absent, &ends);
    host.assert_sysctls(&sysctls);
    let vpn_rule = |line: &&str| line.contains("lookup 5") && vpn_is_late;
    assert!(state(host).lines().filter(|it| !vpn_rule(it)).eq(expected.lines()), "{}", state(host));
}

/// Sends between all pairs until what should be open has been answered, and fails at the first packet
/// that goes where it should not.
fn probe(plan: &Plan, phase: Phase, ends: &[End<'_>]) {
    let family = |end: &End<'_>| usize::from(end.address.is_ipv6());
    let pairs = (0..ends.len()).flat_map(|from| (0..ends.len()).map(move |to| (from, to)));
    let pairs = Vec::from_iter(pairs.filter(|&(from, to)| {
        family(&ends[from]) == family(&ends[to]) && !std::ptr::eq(ends[from].host, ends[to].host)
    }));
    let expects = |(from, to): (usize, usize)| {
        plan.expects(phase, ends[from].place, ends[to].place, family(&ends[to]))
    };
    // New ports, so that conntrack knows none of these flows, and late packets are told apart.
    let mouths = Vec::from_iter(ends.iter().map(|end| {
        let mouth = end.host.visit(|| UdpSocket::bind((end.address, 0))).unwrap();
        mouth.set_nonblocking(true).unwrap();
        mouth
    }));
    let tag = mouths[0].local_addr().unwrap().port().to_be_bytes();
    let mut missing =
        BTreeSet::from_iter(pairs.iter().copied().filter(|&it| expects(it) == Some(true)));
    let (began, mut rounds_left) = (Instant::now(), 4);
    while rounds_left > 0 {
        for &(from, to) in &pairs {
            let _ = mouths[from]
                .send_to(&[from as u8, to as u8, tag[0], tag[1]], (ends[to].address, PORT));
        }
        std::thread::sleep(millis(100));
        let mut bytes = [0; 4];
        for end in ends {
            while let Ok((_, seen)) = end.ear.recv_from(&mut bytes) {
                let (pair, from) =
                    ((bytes[0].into(), bytes[1].into()), &ends[usize::from(bytes[0])]);
                if bytes[2..] != tag {
                    continue;
                }
                let what =
                    format!("{} to {} while {phase:?}, with {plan:?}", from.address, end.address);
                assert_ne!(expects(pair), Some(false), "open: {what}");
                let masquerades = plan.masquerades(phase, from.place, end.place, family(end));
                assert_eq!(seen.ip() != from.address, masquerades, "seen as {seen}: {what}");
                let _ = end.ear.send_to(&bytes, seen);
                let has_way_back =
                    plan.is_shared(from.place, family(end)) || plan.announces_default[family(end)];
                if end.place == Place::Node && !has_way_back {
                    missing.remove(&pair);
                }
            }
        }
        for mouth in &mouths {
            while mouth.recv(&mut bytes).is_ok() {
                missing.remove(&(bytes[0].into(), bytes[1].into()));
            }
        }
        rounds_left -= u32::from(missing.is_empty());
        let names =
            || Vec::from_iter(missing.iter().map(|&(a, b)| (ends[a].address, ends[b].address)));
        assert!(began.elapsed() < PATIENCE, "closed while {phase:?}: {:?}, with {plan:?}", names());
    }
}
