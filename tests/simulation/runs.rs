//! `manetd sim` and `manetd scenario`.

use std::collections::BTreeSet;

use tempfile::tempdir;

use super::*;

const PROTOCOLS: [&str; 10] =
    ["mdsdv", "mdsdv0", "dsdv", "aodv", "taodv", "dsr", "dream", "idream", "dst", "best"];
/// Fast, sparse and overloaded, so that packets meet every fate.
const ROUGH: &str =
    "--nodes 16 --area 1000x400 --speed 30 --flows 8 --packet-rate 15 --queue 10 --duration 25";

fn here() -> &'static Path {
    Path::new(".")
}

fn number(results: &Value, name: &str) -> f64 {
    results[name].as_f64().unwrap_or_else(|| panic!("no {name} in {results}"))
}

#[test]
fn every_packet_is_accounted_for() {
    for proto in PROTOCOLS {
        for mode in ["--profile paper", "--profile field", "--profile field --forwarding tunnel"] {
            let results = sim(here(), &format!("--proto {proto} {mode} {ROUGH}"));
            let [sent, delivered, dropped, in_flight] =
                ["sent", "delivered", "dropped", "in_flight"].map(|name| number(&results, name));
            assert_eq!(sent, delivered + dropped + in_flight, "{proto} {mode}");
            assert!(delivered > 0.0 && delivered < sent, "{proto} {mode}: {results}");
            assert!(results["drops"].get("unaccounted").is_none(), "{proto} {mode}: {results}");
        }
    }
}

#[test]
fn a_seed_decides_the_run_and_all_protocols_meet_the_same_traffic() {
    let mut sent = BTreeSet::new();
    for proto in PROTOCOLS {
        let run = |seed| sim(here(), &format!("--proto {proto} --seed {seed} {ROUGH}"));
        let first = run(7);
        assert_eq!(first, run(7), "{proto}");
        assert_ne!(first["delay_ms"], run(8)["delay_ms"], "{proto}");
        sent.insert(first["sent"].as_u64());
    }
    assert_eq!(sent.len(), 1);
}

#[test]
fn every_field_profile_delivers_in_a_slow_connected_network() {
    for proto in PROTOCOLS {
        for seed in 1..=2 {
            let scenario = "--nodes 30 --area 600x600 --speed 2 --flows 5 --duration 60";
            let results =
                sim(here(), &format!("--proto {proto} --profile field --seed {seed} {scenario}"));
            assert!(number(&results, "pdf") >= 95.0, "{proto}, seed {seed}: {results}");
        }
    }
}

#[test]
fn the_default_daemon_does_not_flap_on_a_slow_loaded_channel() {
    let scenario = "--rate 2Mb --mobility static --nodes 40 --flows 12 --duration 100";
    let [paper, field] = ["paper", "field"].map(|profile| {
        let runs = (1..=3).map(|seed| format!("{scenario} --profile {profile} --seed {seed}"));
        runs.map(|flags| sim(here(), &flags)).collect::<Vec<_>>()
    });
    let mean = |runs: &[Value], name| runs.iter().map(|run| number(run, name)).sum::<f64>() / 3.0;
    // Both lose a packet now and then to seven collisions in a row; flapping costs whole points.
    assert!(mean(&field, "pdf") > mean(&paper, "pdf") - 0.1, "{field:?}\n{paper:?}");
    // Every node has a route to every other, and most of them never change.
    assert!(mean(&field, "route_changes") < 2.0 * 40.0 * 39.0, "{field:?}");
}

#[test]
fn an_exported_scenario_is_the_same_scenario() {
    let folder = tempdir().unwrap();
    let (folder, flags) = (folder.path(), "--nodes 12 --speed 15 --flows 4 --duration 30");
    manetd(folder, &format!("scenario export --out . {flags}"));
    let files = "--movement movement.ns --traffic traffic.ns --duration 30";
    let [generated, exported] = [flags, files].map(|scenario| sim(folder, scenario));
    for name in ["sent", "delivered", "control_packets"] {
        assert_eq!(generated[name], exported[name], "{name}");
    }
    assert_refused(folder, &format!("scenario export --out . {flags}"), "--force");
}

#[test]
fn the_trace_and_the_capture_agree_with_the_results() {
    let folder = tempdir().unwrap();
    let flags = format!("--proto aodv {ROUGH} --trace run.jsonl --pcap run.pcap");
    let results = sim(folder.path(), &flags);
    let trace = read(folder.path(), "run.jsonl");
    let events: Vec<Value> =
        trace.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let count = |key: &str, value: &str| events.iter().filter(|event| event[key] == value).count();
    assert_eq!(results["sent"], count("event", "send"));
    assert_eq!(results["delivered"], count("event", "deliver"));
    assert_eq!(results["data_transmissions"], count("kind", "data"));
    assert!(events.is_sorted_by(|a, b| a["t"].as_f64() <= b["t"].as_f64()));

    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-r", "run.pcap", "-Tfields", "-eaodv.type", "-e_ws.malformed"]);
    let Some(rows) = tool(tshark.current_dir(&folder)) else { return };
    assert_eq!(rows.lines().count(), count("event", "transmit"));
    assert_eq!(rows.lines().filter(|row| row.trim() == "1").count(), count("kind", "rreq"));
    assert!(!rows.to_lowercase().contains("malformed"));
}

#[test]
fn mistakes_are_explained() {
    let folder = tempdir().unwrap();
    std::fs::write(folder.path().join("bad.ns"), "$node_(0) set X_ 1\n$node_(0) set Y_ far\n")
        .unwrap();
    for (words, cause) in [
        ("sim --proto aodb", "aodv"),
        ("sim --set perod=3", "period"),
        ("sim --movement absent.ns", "absent.ns"),
        ("sim --movement bad.ns", "bad.ns, line 2"),
        ("sim --nodes 1 --flows 1", "two nodes"),
        ("sim --nodes 1000000", "100000"),
        ("sim --packet-rate 1000000 --duration 100000", "the limit"),
        ("sim --proto dsr --forwarding kernel", "tunnel"),
        ("reproduce etorbn --out results", "etorban"),
    ] {
        assert_refused(folder.path(), words, cause);
    }
}
