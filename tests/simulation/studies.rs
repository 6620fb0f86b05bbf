//! What a researcher's own study needs: TCP, heights, faults, details and a protocol of their own.

use super::sweeps::folder_with;
use super::*;

const LINE: &str = "--proto aodv --movement line.ns --traffic flow.ns --duration 40";
const PLACES: &str = "$node_(0) set X_ 0\n$node_(1) set X_ 200\n$node_(2) set X_ 400\n";
const FLOW: &str = "set c [$ns_ create-connection CBR $node_(0) CBR $node_(2) 0]\n\
    $c set interval_ 0.25\n$ns_ at 1 \"$c start\"\n";

/// Three nodes in a line, and 156 packets from one end to the other.
fn line(movement: &str, traffic: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("line.ns"), format!("{PLACES}{movement}")).unwrap();
    std::fs::write(folder.path().join("flow.ns"), format!("{FLOW}{traffic}")).unwrap();
    folder
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

fn total(results: &Value, list: &str, field: &str) -> f64 {
    results[list].as_array().unwrap().iter().map(|item| number(&item[field])).sum()
}

#[test]
fn what_a_file_says_is_heeded_or_named() {
    for (movement, traffic, sent, delivered, warning) in [
        ("", "", 156, 156, ""),
        ("$ns_ at 20 \"$node_(1) shutdown\"", "", 156, 76, ""),
        ("$node_(1) set Z_ 160", "", 156, 0, "signals fall as if every node stood"),
        ("$ns_ at 30 \"$g(0) stop\"", "", 116, 116, ""),
        ("", "$ns_ at 20 \"$ns_ halt\"", 76, 76, "flow.ns, line 4: the file halts the run at 20 s"),
        (
            "",
            "$ns_ at 9 \"$node_(1) setdest 9 9 9\"",
            156,
            156,
            "flow.ns, line 4: its positions and setdest",
        ),
        (FLOW, "", 156, 156, "line.ns, line 4: its flows are not used"),
        (
            "",
            "$ns_ at 45 \"$c stop\"\n$ns_ at 50 \"$c start\"",
            156,
            156,
            "1 of 2 flows never start in a run of 40 s: 0 to 2 is due at 50.0 s",
        ),
    ] {
        let run = sim(line(movement, traffic).path(), LINE);
        assert_eq!([&run["sent"], &run["delivered"]], [sent, delivered], "{movement}{traffic}");
        let said = run["warnings"][0].as_str().unwrap_or_default();
        assert!(said.starts_with(warning) && said.is_empty() == warning.is_empty(), "{said}");
    }
}

#[test]
fn random_flows_join_vehicles_that_are_there() {
    let folder = line("$ns_ at 30 \"$g(1) stop\"\n$ns_ at 35 \"$g(2) start\"", "");
    let run = sim(
        folder.path(),
        "--proto aodv --movement line.ns --duration 40 --flows 6 --channel ideal",
    );
    assert_eq!((&run["dropped"], &run["per_node"][2]["received"]), (&0.into(), &0.into()));
    assert!(number(&run["delivered"]) > 500.0);
    assert_refused(folder.path(), "sim --movement line.ns --start 32", "fewer than two nodes");
}

/// One hop at 1 Mb/s: a segment of 512 bytes and its acknowledgement take 8.2 ms, with RTS, CTS and
/// back-offs, so 500 kbit/s get through.
#[test]
fn tcp_fills_a_link_under_every_way_of_forwarding() {
    let folder = tempfile::tempdir().unwrap();
    let goodput = |flags: &str| {
        let run = sim(
            folder.path(),
            &format!("--mobility line --nodes 2 --flows 1 --start 3 --duration 30 {flags}"),
        );
        assert_eq!(number(&run["tcp_bytes"]) % 512.0, 0.0);
        assert_eq!(
            (&run["tcp_retransmissions"], &run["dropped"]),
            (&0.into(), &0.into()),
            "{flags}"
        );
        number(&run["per_flow"][0]["throughput_kbit_s"])
    };
    let plain = goodput("--proto aodv --tcp");
    assert!((470.0..530.0).contains(&plain), "{plain}");
    assert!(goodput("--proto aodv --tcp tahoe --delayed-ack") > 1.1 * plain);
    for flags in ["--profile field --tcp reno", "--profile field --proto dsr --tcp --tcp-window 8"]
    {
        assert!(goodput(flags) > 0.7 * plain, "{flags}");
    }
}

#[test]
fn wireshark_follows_a_simulated_tcp_flow() {
    let folder = tempfile::tempdir().unwrap();
    let run = sim(
        folder.path(),
        "--proto aodv --mobility line --nodes 2 --flows 1 --duration 2 --tcp --pcap c",
    );
    let mut tshark = Command::new("tshark");
    tshark
        .args("-r c -Y tcp.srcport==9 -T fields -e tcp.ack_raw".split(' '))
        .current_dir(folder.path());
    let Some(acks) = tool(&mut tshark) else { return };
    let last: f64 = acks.lines().last().unwrap().parse().unwrap();
    assert!((0.0..=32.0 * 512.0).contains(&(number(&run["tcp_bytes"]) + 1.0 - last)) && last > 1e4);
}

#[test]
fn heights_count_and_flat_ground_is_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    for model in ["random-waypoint", "gauss-markov", "group", "static"] {
        let show = |area| {
            let words = format!("scenario show --json --at 50 --mobility {model} --area {area}");
            serde_json::from_str::<Value>(&manetd(folder.path(), &words)).unwrap()["nodes"].clone()
        };
        assert_eq!(show("600x600x0"), show("600x600"));
        let heights = Vec::from_iter(
            show("600x600x300").as_array().unwrap().iter().map(|it| number(&it["z"])),
        );
        assert!(heights.iter().all(|z| (0.0..=300.0).contains(z)), "{model}");
        assert!(heights.iter().any(|z| (z - heights[0]).abs() > 50.0), "{model}");
    }
    let hops = |area| {
        number(
            &sim(folder.path(), &format!("--proto aodv --duration 20 --area {area}"))["shortest_hops"],
        )
    };
    assert!(hops("100x100") == 1.0 && hops("100x100x900") > 1.4);
}

#[test]
fn a_dropping_relay_drops_its_share_on_every_path() {
    let folder = line("", "");
    for path in ["", "--profile field", "--profile field --forwarding tunnel"] {
        let run = |share| {
            sim(folder.path(), &format!("{LINE} {path} --dropping-nodes 1 --drop-share {share}"))
        };
        assert_eq!(run("1")["delivered"], 0, "{path}");
        let half = run("0.5");
        assert!(
            (55.0..100.0).contains(&number(&half["delivered"])),
            "{path}: {}",
            half["delivered"]
        );
        let relay = &half["per_node"][1];
        assert_eq!(
            (&relay["drops_data"], &relay["dropped"]),
            (&true.into(), &half["drops"]["misbehaviour"])
        );
    }
    assert_refused(folder.path(), "sim --nodes 5 --dropping-nodes 6", "only 5 nodes");
}

#[test]
fn a_failed_node_is_silent_until_it_returns() {
    let folder = tempfile::tempdir().unwrap();
    for flags in [
        "--proto aodv",
        "--profile field",
        "--profile field --proto dream --channel 802.11g",
        "--proto dsr --tcp",
    ] {
        let run = sim(
            folder.path(),
            &format!(
                "{flags} --nodes 12 --area 500x300 --flows 2 --duration 40 \
            --failing-nodes 10 --uptime 8 --downtime 4 --idle-power 1 --trace t"
            ),
        );
        let (mut absent, mut returns) = (std::collections::BTreeSet::new(), 0);
        for event in read(folder.path(), "t")
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
        {
            let node = event["node"].as_u64().unwrap();
            match event["present"].as_bool() {
                Some(true) => returns += usize::from(absent.remove(&node)),
                Some(false) => assert!(absent.insert(node)),
                None => {
                    assert!(!absent.contains(&node) || event["event"] == "drop", "{flags}: {event}")
                }
            }
        }
        assert!(
            returns > 10 && number(&run["pdf"]) > 30.0 && run["drops"]["unaccounted"].is_null(),
            "{flags}: {}",
            run["drops"]
        );
        let present_s = 12.0 * 40.0 - total(&run, "per_node", "absent_s");
        assert!((1.0..1.2).contains(&(number(&run["energy_j"]) / present_s)), "{flags}");
    }
}

#[test]
fn the_details_add_up_to_the_totals() {
    let folder = tempfile::tempdir().unwrap();
    for channel in ["dcf", "ideal", "802.11g"] {
        let run = sim(
            folder.path(),
            &format!("--proto aodv --speed 20 --duration 30 --channel {channel} --out o"),
        );
        for (list, field, whole) in [
            ("per_flow", "sent", "sent"),
            ("per_flow", "delivered", "delivered"),
            ("per_node", "received", "delivered"),
            ("per_node", "dropped", "dropped"),
            ("per_node", "control_packets", "control_packets"),
            ("per_node", "energy_j", "energy_j"),
            ("timeline", "delivered", "delivered"),
        ] {
            assert!(
                (total(&run, list, field) - number(&run[whole])).abs() < 1e-6,
                "{list} {field}"
            );
        }
        let mean = total(&run, "timeline", "throughput_kbit_s") / 30.0;
        assert!((mean - number(&run["throughput_kbit_s"])).abs() < 1e-6);
        // ARP and beacons take the rest.
        let parts = number(&run["energy_control_j"]) + number(&run["energy_data_j"]);
        assert!((0.6..1.0).contains(&(parts / number(&run["energy_j"]))), "{channel}");
    }
    let lines = ["flows", "nodes", "timeline"]
        .map(|name| read(folder.path(), &format!("o/{name}.csv")).lines().count());
    assert_eq!(lines, [11, 51, 31]);
    assert!(read(folder.path(), "o/delivery_over_time.svg").contains(">AODV</text>"));
}

#[test]
fn one_of_two_equal_flows_gives_a_fairness_of_a_half() {
    let stranded =
        FLOW.replace("$node_(2)", "$node_(3)").replace("$c", "$d").replace("set c", "set d");
    let run =
        sim(line("$node_(3) set X_ 9000", &stranded).path(), &format!("{LINE} --channel ideal"));
    assert_eq!(run["fairness"], 0.5);
    assert!(number(&run["jitter_ms"]) < 1.0 && run["per_flow"][1]["jitter_ms"].is_null());
}

#[test]
fn a_sweep_varies_faults_and_fetches_details_when_a_figure_needs_them() {
    let study = "runs = 2\nprotocols = [\"aodv\"]\npublished = \"table.csv\"\nmetrics = [\"pdf\"]\n\
        y_range = { pdf = [0, 100] }\n[base]\nmovement = \"line.ns\"\ntraffic = \"flow.ns\"\n[axes]\ndropping_nodes = [0, 1]\n";
    let folder = line("", "$ns_ at 20 \"$ns_ halt\"");
    let table =
        "Table 3, in part\nProtocol;Metric;Dropping nodes;Mean;Remark\nAODV;PDF;0;97.25;read off\n";
    std::fs::write(folder.path().join("table.csv"), table).unwrap();
    let sweep = |study: &str| {
        std::fs::write(folder.path().join("s.toml"), study).unwrap();
        (manetd(folder.path(), "sweep s.toml --out o"), read(folder.path(), "o/report.html"))
    };
    let (said, report) = sweep(study);
    for text in ["halts the run", "remark"] {
        assert!(said.contains(text) && report.contains(text), "{said}");
    }
    for text in ["AODV, in the paper: 97.25", ">Nodes that drop data</text>", "How to cite"] {
        assert!(report.contains(text), "{text}");
    }
    assert!(!folder.path().join("o/flows.csv").exists());
    let (_, report) = sweep(&study.replace("[\"pdf\"]", "[\"delivery_over_time\"]"));
    assert!(report.contains(">Time (s)</text>"));
    assert_eq!(read(folder.path(), "o/nodes.csv").lines().count(), 1 + 4 * 3);
}

#[test]
fn too_much_is_refused_or_announced_before_it_starts() {
    let values = Vec::from_iter((1..=300).map(|value| value.to_string())).join(",");
    let folder = folder_with(&format!(
        "runs = 11\nprotocols = [\"aodv\", \"dsr\"]\n[axes]\nspeed = [{values}]\npause = [{values}]"
    ));
    assert_refused(folder.path(), "sweep study.toml --out o", "1980000 runs");
    // The missing folder ends it just after the warning.
    assert_refused(folder.path(), "sim --nodes 30000 --duration 1 --trace none/t", "GB of memory");
}

#[test]
fn a_protocol_of_ones_own_is_swept_in_shards_like_any_other() {
    let folder = folder_with(
        &include_str!("../../examples/gradient.toml").replace("duration = 60", "duration = 30"),
    );
    let program =
        Path::new(env!("CARGO_BIN_EXE_manetd")).with_file_name("examples").join("gradient");
    let run = |words: &str| {
        tool(Command::new(&program).args(words.split(' ')).current_dir(folder.path()))
    };
    let Some(said) = run("sweep study.toml --out whole") else { return };
    assert!(said.contains("of 2 claims"), "{said}");
    for words in [
        "sweep study.toml --out parts --shard 1/2",
        "sweep study.toml --out parts --shard 2/2",
        "merge parts --out parts",
    ] {
        run(words);
    }
    let report = read(folder.path(), "whole/report.html");
    assert!(
        report == read(folder.path(), "parts/report.html")
            && report.contains(">Gradient, every 10 s</text>")
    );
    let alone: Value =
        serde_json::from_str(&run("sim --json --proto gradient --nodes 25 --flows 4").unwrap())
            .unwrap();
    assert!(number(&alone["pdf"]) > 90.0, "{}", alone["pdf"]);
    assert_refused(folder.path(), "sweep study.toml --out whole", "no protocol \"gradient\"");

    // As if the protocol had been edited since.
    let log = read(folder.path(), "whole/runs.jsonl")
        .replace("\"metrics\":{\"sent\":", "\"metrics\":{\"sent\":1");
    std::fs::write(folder.path().join("whole/runs.jsonl"), log).unwrap();
    let again = Command::new(&program)
        .args(["sweep", "study.toml", "--out", "whole"])
        .current_dir(folder.path())
        .output();
    assert!(String::from_utf8_lossy(&again.unwrap().stderr).contains("gives other results"));
}
