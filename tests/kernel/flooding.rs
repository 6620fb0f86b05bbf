//! A neighbour that sends nonsense, or far too much.

use std::net::{Ipv4Addr, UdpSocket};

use nix::sys::signal::Signal;
use rand_xoshiro::SplitMix64;
use rand_xoshiro::rand_core::{RngCore, SeedableRng};

use crate::support::*;

/// Of the 32 MiB, the rest is for the program's own pages. A test's build has twice as many as a release.
const MEMORY_LIMIT_KIB: u64 = 20 << 10;

tests! {
    memory_stays_level_as_nodes_come_and_go,
    invented_destinations_stay_within_32_mib for crate::protocols::ALL,
    damaged_datagrams_are_dropped_and_counted for ["mdsdv", "aodv", "dsr"],
    another_protocol_is_ignored_and_named_once for ["dsdv", "aodv"],
    another_wire_version_is_ignored_and_named_once,
}

/// What node 2 of a line of five says to node 1 while they all start and talk.
fn record(lab: &Lab, flags: &str) -> (Vec<Process>, Vec<(u16, Vec<u8>)>) {
    let recorder = Recorder::new(&lab[1], address(2));
    let start = |(node, host): (usize, &Host)| {
        host.start(&format!("{flags} --position fixed:0,{} wlan0", node as f64 * 0.0018))
    };
    let daemons = lab.hosts.iter().enumerate().map(start).collect();
    lab.flow(4, 0).settle();
    lab.flow(0, 3).settle();
    let mut datagrams = recorder.take();
    // A few of each kind will do.
    let mut counts = std::collections::BTreeMap::new();
    datagrams.retain(|(_, bytes)| {
        *counts.entry(bytes.get(..3).map(Vec::from)).and_modify(|count| *count += 1).or_insert(1)
            <= 20
    });
    (daemons, datagrams)
}

/// The port and bytes of a datagram like those recorded, which speaks of nodes that no earlier round did.
fn invent(protocol: &str, models: &[(u16, Vec<u8>)], round: usize) -> (u16, Vec<u8>) {
    let nodes = [0, 1, 2, 3].map(|number| address(256 + 4 * round + number));
    let latest = |id| &models.iter().rfind(|(_, bytes)| bytes[2] == id).unwrap().1;
    match protocol {
        "mdsdv" => (6690, mdsdv_routes(latest(1), round, nodes)),
        "mdsdv0" => (6690, mdsdv0_routes(latest(2), round, nodes)),
        "dst" => (6690, source_tracing_routes(7, nodes)),
        "best" => (6690, source_tracing_routes(8, nodes)),
        // The others write addresses in full, and those of nodes 3 and 4 can simply be replaced.
        _ => {
            let is_behind =
                |bytes: &[u8]| [3, 4].iter().any(|&node| bytes == address(node).octets());
            let naming: Vec<_> =
                models.iter().filter(|model| model.1.windows(4).any(is_behind)).collect();
            let (port, model) = naming[round % naming.len()];
            let mut bytes = model.clone();
            for at in (0..model.len() - 3).filter(|&at| is_behind(&model[at..at + 4])) {
                bytes[at..at + 4].copy_from_slice(&nodes[usize::from(model[at + 3] % 4)].octets());
            }
            (*port, bytes)
        }
    }
}

/// The successor, after so many rounds, of the hello at the start of `bytes`.
fn next_beacon(bytes: &[u8], round: usize) -> Vec<u8> {
    let mut beacon = bytes[..6 + 3 * usize::from(bytes[5])].to_vec();
    beacon[2] = beacon[2].wrapping_add(round as u8);
    beacon
}

/// Routes of one hop from node 2, with addresses of two bytes.
fn mdsdv_list(nodes: [Ipv4Addr; 4]) -> Vec<u8> {
    let entry =
        |to: Ipv4Addr| [&to.octets()[2..], &to.octets()[2..], &[0, 3, 0, 0, 1, 1, 1]].concat();
    [vec![2], nodes.map(entry).concat()].concat()
}

fn mdsdv_routes(model: &[u8], round: usize, nodes: [Ipv4Addr; 4]) -> Vec<u8> {
    let (list, version) = (mdsdv_list(nodes), (300 + 4 * round as u16).to_be_bytes());
    let (beacon, changes) = (next_beacon(&model[4..], round), [1, list.len() as u8]);
    [&model[..4], &beacon, &[0, 251], &version, &changes, &list].concat()
}

fn mdsdv0_routes(model: &[u8], round: usize, nodes: [Ipv4Addr; 4]) -> Vec<u8> {
    let full_dump = [2, model[5], 1];
    [&model[..4], &full_dump, &next_beacon(&model[7..], round), &[0], &mdsdv_list(nodes)].concat()
}

/// The last part of node 2's table, with four consecutive nodes as its neighbours.
fn source_tracing_routes(id: u8, nodes: [Ipv4Addr; 4]) -> Vec<u8> {
    let mut bytes =
        [&[0xd5, 2, id, 0, 0, 0, 1][..], &nodes[0].octets(), &[255; 4], &[0; 4]].concat();
    for node in nodes {
        let back = 2 * (node.to_bits() - address(2).to_bits()) - 1;
        bytes.extend([u8::from(node != nodes[0]), 1]);
        bytes.extend([back as u8 | 0x80, (back >> 7) as u8 | 0x80, (back >> 14) as u8]);
    }
    bytes
}

fn invented_destinations_stay_within_32_mib(protocol: &str) {
    let lab = Lab::bare("line:5");
    let (daemons, models) = record(&lab, &format!("--proto {protocol} --accept 0.0.0.0/0"));
    // The test takes the place of this daemon.
    daemons[2].signal(Signal::SIGSTOP);
    let ports = [654, 6690, 698];
    let senders = ports.map(|port| inject(&lab[2], address(1), port));
    let (mut bystander, mut most_nodes) = (lab.flow(0, 1), 0);
    for round in 0..12_000 {
        let (port, datagram) = invent(protocol, &models, round);
        senders[ports.iter().position(|it| *it == port).unwrap()](&datagram);
        if round % 8 == 0 {
            let first = Ipv4Addr::new(198, 18, 0, 0).to_bits() + 3 * round as u32;
            let hosts: Vec<_> =
                (first..first + 24).map(|bits| Ipv4Addr::from(bits).into()).collect();
            senders[1](&announcement(address(30_000 + round), 1, &hosts));
        }
        if round % 16 == 0 {
            bystander.stream(1);
        }
        if round % 4000 == 2000 {
            let routes = lab[1].ask("routes");
            let nodes = routes.as_array().unwrap().iter().filter(|route| route["owner"].is_null());
            most_nodes = nodes.count().max(most_nodes);
        }
    }
    bystander.settle();
    lab.flow(1, 0).settle();
    let [peak, program] =
        ["VmHWM", "RssFile"].map(|it| daemons[1].property(it).parse::<u64>().unwrap());
    assert!(peak - program < MEMORY_LIMIT_KIB, "{peak} KiB, of which {program} are the program");
    assert!(most_nodes > 100, "the flood was not believed, and so shows nothing");
    assert!(daemons[1].log().lines().count() < 100, "the log is flooded too");
}

/// Timeouts are cut short, so that each round stands for a long time.
fn memory_stays_level_as_nodes_come_and_go() {
    let lab = Lab::bare("line:2");
    let brief = "--set active_route_timeout=1s --set delete_period=2s --set hello_interval=250ms";
    let daemon = lab[0].start(&format!("--proto aodv {brief} wlan0"));
    lab[1].add_address("lo", "10.77.128.1/17");
    let mut visitors = (33_000..).map(address);
    let mut memory_after = |rounds| {
        for _ in 0..rounds {
            let before = lab[0].counter("events/route_change");
            eventually("visitors are given routes", || {
                lab[1].visit(|| {
                    for visitor in visitors.by_ref().take(100) {
                        let socket = UdpSocket::bind((visitor, 0)).unwrap();
                        socket.send_to(&aodv_hello(visitor), (address(0), 654)).unwrap();
                    }
                });
                lab[0].counter("events/route_change") >= before + 300
            });
            eventually("they are forgotten", || lab[0].routes(OURS).len() == 2);
        }
        daemon.property("RssAnon").parse::<u64>().unwrap()
    };
    let (early, late) = (memory_after(5), memory_after(10));
    assert!(late <= early + 256, "from {early} to {late} KiB");
}

fn damaged_datagrams_are_dropped_and_counted(protocol: &str) {
    let lab = Lab::bare("line:5");
    let (mut daemons, models) = record(&lab, &format!("--proto {protocol}"));
    let senders = [654, 6690, 6691].map(|port| inject(&lab[2], address(1), port));
    let mut rng = SplitMix64::seed_from_u64(1);
    for (round, (port, model)) in models.iter().cycle().take(2000).enumerate() {
        let (mut bytes, at) = (model.clone(), rng.next_u32() as usize % model.len());
        match round % 5 {
            0 => bytes.truncate(at),
            1 => bytes[at] = rng.next_u32() as u8,
            2 => bytes[at..].fill_with(|| rng.next_u32() as u8),
            3 if round % 100 == 3 => bytes.resize_with(65_507, || rng.next_u32() as u8),
            _ => {}
        }
        senders[if round % 11 == 0 { 2 } else { usize::from(*port == 6690) }](&bytes);
        std::thread::sleep(millis(1));
    }
    eventually("they are counted", || lab[1].counter("rejected/malformed") > 100);
    assert_eq!(daemons[1].times_logged("ignoring 10.77.0.3: it sent a malformed"), 1);
    lab.flow(0, 1).settle();
    assert!(daemons.iter_mut().all(Process::is_running));
}

fn another_protocol_is_ignored_and_named_once(other: &str) {
    let lab = Lab::bare("line:2");
    let (ours, _theirs) = (lab[0].start("wlan0"), lab[1].start(&format!("--proto {other} wlan0")));
    let mut flow = lab.flow(1, 0);
    eventually("several are counted", || {
        assert_eq!(flow.stream(1), 0);
        lab[0].counter("rejected/other_protocol") >= 3
    });
    assert_eq!(ours.times_logged(": it runs another protocol"), 1);
    assert_eq!(lab[0].ask("status")["neighbours"], 0);
}

fn another_wire_version_is_ignored_and_named_once() {
    let lab = Lab::bare("line:2");
    let (daemon, send) = (lab[0].start("wlan0"), inject(&lab[1], address(0), 6690));
    eventually("several are counted", || {
        send(&[0xd5, 1, 1, 0, 0, 0]);
        lab[0].counter("rejected/other_version") >= 3
    });
    assert_eq!(daemon.times_logged("ignoring 10.77.0.2: it uses wire version 1"), 1);
    assert_has(&lab[0].run(&mut manetd("status")), &["10.77.0.2", "upgrade manetd on that node"]);
}
