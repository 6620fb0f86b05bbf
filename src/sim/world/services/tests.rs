use clap::Parser;

use crate::node::events::kind;
use crate::scenario::metrics::Metrics;
use crate::sim::{Job, Recorder};

fn try_run(flags: &str) -> anyhow::Result<Metrics> {
    let line = "--profile field --mobility line --nodes 6 --duration 40 --start 10 --channel ideal";
    let job = Job::try_parse_from(line.split(' ').chain(flags.split_whitespace()))?;
    job.run(&job.scenario()?, &mut Recorder::default())
}

fn run(flags: &str) -> Metrics {
    try_run(flags).unwrap()
}

#[test]
fn every_protocol_carries_flows_for_lans_and_the_internet_under_a_key() {
    for protocol in crate::protocols::ALL.iter().filter(|it| !it.is_oracle()) {
        let flags = format!("--proto {} --flows 5 --gateways 2 --lans 3 --keyed", protocol.name);
        let in_kernel = protocol.name == "dsdv";
        let run = run(&(flags.clone() + if in_kernel { " --forwarding kernel" } else { "" }));
        assert!(run.pdf.unwrap() > 95.0, "{flags}: {:?} of {}", run.drops, run.sent);
        assert!(!run.drops.contains_key("unaccounted"), "{flags}");
        for kind in [kind::ANNOUNCEMENT, kind::ADDRESS, kind::CHALLENGE] {
            assert!(run.services[kind].bytes > 0, "{flags}: {kind}");
        }
        assert_eq!(run.services.contains_key(kind::TRANSIT), in_kernel, "{flags}");
    }
}

#[test]
fn two_hundred_clients_on_twenty_nodes_reach_each_other_at_little_cost() {
    for flags in ["--keyed", "--proto aodv"] {
        let line = format!(
            "--nodes 20 --clients 200 --flows 20 --packet-rate 1 --duration 400 --warm-up 40 {flags}"
        );
        let run = run(&line);
        assert!(run.pdf.unwrap() > 99.0, "{flags}: {:?} of {}", run.drops, run.sent);
        let bytes_per_node_and_second = run.services[kind::CLIENTS].bytes / 20 / 360;
        assert!((50..300).contains(&bytes_per_node_and_second), "{bytes_per_node_and_second}");
    }
}

#[test]
fn a_gateway_costs_one_datagram_for_each_relay_and_period() {
    assert!(run("--flows 1").services.is_empty());
    let sent =
        run("--flows 1 --gateways 1 --duration 420 --warm-up 20").services[kind::ANNOUNCEMENT];
    // Every 1.5 to 2 s, from all but the ends of the line.
    assert!((4 * 200..4 * 267).contains(&sent.packets), "{sent:?}");
    assert!((65 * sent.packets..=70 * sent.packets).contains(&sent.bytes), "{sent:?}");
}

#[test]
fn a_key_lengthens_the_protocol_s_messages_by_its_seal() {
    let [plain, keyed] = ["", "--keyed"].map(|flag| {
        let requests = run(&format!("--flows 1 --proto aodv {flag}")).control["rreq"];
        requests.bytes / requests.packets
    });
    assert_eq!(keyed, plain + 44);
}

#[test]
fn a_flow_for_the_internet_leaves_at_the_nearest_gateway_and_tcp_is_answered_from_there() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flows.tcl");
    let flow = |n, from, to| {
        format!(
            "set tcp_({n}) [$ns_ create-connection TCP $node_({from}) TCPSink $node_({to}) 0]\n\
             set ftp_({n}) [$tcp_({n}) attach-source FTP]\n$ns_ at 10 \"$ftp_({n}) start\"\n"
        )
    };
    // The two ends of the line become the gateways, and each source is next to the other's.
    std::fs::write(&path, flow(0, 1, 5) + &flow(1, 4, 0)).unwrap();
    let job = |flag| {
        let line = "--profile field --mobility line --nodes 6 --duration 15 --traffic";
        let job = Job::parse_from(line.split(' ').chain([path.to_str().unwrap(), flag]));
        job.run(&job.scenario().unwrap(), &mut Recorder::default()).unwrap()
    };
    let [plain, by_gateway] = ["--gateways=0", "--gateways=2"].map(job);
    assert_eq!((plain.hops, by_gateway.hops), (Some(4.0), Some(1.0)));
    assert!(by_gateway.tcp_bytes > 3 * plain.tcp_bytes);
}

#[test]
fn impossible_services_are_refused() {
    for (flags, expected) in [
        ("--keyed --profile paper", "add --profile field"),
        ("--lans 1 --proto oracle", "the daemon can run"),
        ("--gateways 7", "more than the 6 nodes"),
    ] {
        let message = try_run(flags).unwrap_err().to_string();
        assert!(message.contains(expected), "{flags}: {message}");
    }
}
