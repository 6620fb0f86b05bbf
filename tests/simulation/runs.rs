//! `manetd sim` and `manetd scenario`.

use std::collections::BTreeSet;

use tempfile::tempdir;

use super::*;

const PROTOCOLS: [&str; 12] = [
    "mdsdv", "mdsdv0", "dsdv", "aodv", "taodv", "dsr", "dream", "idream", "dst", "best", "olsr",
    "gpsr",
];
/// Fast, sparse and overloaded, so that packets meet every fate.
const ROUGH: &str =
    "--nodes 16 --area 1000x400 --speed 30 --flows 8 --packet-rate 15 --queue 10 --duration 25";

fn here() -> &'static Path {
    Path::new(".")
}

fn number(results: &Value, name: &str) -> f64 {
    results[name].as_f64().unwrap_or_else(|| panic!("no {name} in {results}"))
}

pub fn mean_of(seeds: u32, flags: &str, name: &str) -> f64 {
    let runs = (1..=seeds).map(|seed| sim(here(), &format!("{flags} --seed {seed}")));
    runs.map(|results| number(&results, name)).sum::<f64>() / f64::from(seeds)
}

#[test]
fn every_packet_is_accounted_for() {
    for proto in PROTOCOLS {
        for mode in [
            "--profile paper",
            "--profile field",
            "--profile field --forwarding tunnel",
            "--profile paper --channel 802.11g",
            "--profile field --channel 802.11g --range 150",
        ] {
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
    let fading = || sim(here(), &format!("--channel 802.11g --profile field {ROUGH}"));
    assert_eq!(fading(), fading());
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
fn a_full_channel_is_not_taken_for_broken_links() {
    let scenario = "--rate 1Mb --speed 20 --pattern cbrgen --flows 30";
    for proto in ["mdsdv", "aodv", "dsr"] {
        let [paper, field] = ["paper", "field"].map(|profile| {
            mean_of(10, &format!("--proto {proto} --profile {profile} {scenario}"), "pdf")
        });
        assert!(field > paper - 5.0, "{proto}: {field} against {paper}");
    }
}

#[test]
fn every_field_profile_saves_air_by_knowing_the_rates() {
    // With these powers, the energy is the time spent sending.
    let scenario = "--channel 802.11g --profile field --nodes 14 --area 600x300 --mobility static \
        --flows 4 --packet-size 1200 --packet-rate 10 --duration 40 --tx-power 1 --rx-power 0";
    for proto in PROTOCOLS {
        let [with, without] = [true, false].map(|airtime| {
            let flags = format!("--proto {proto} --set link_airtime={airtime} {scenario}");
            mean_of(12, &flags, "energy_j")
        });
        assert!(with < 0.8 * without, "{proto}: {with} s on the air against {without}");
    }
}

#[test]
fn mdsdv_leaves_fading_links_in_time() {
    let scenario = "--channel 802.11g --profile field --nodes 25 --area 800x400 --speed 15 \
        --flows 8 --packet-rate 10 --duration 60";
    for rate in ["1Mb", "12Mb"] {
        let delivered = mean_of(3, &format!("{scenario} --basic-rate {rate}"), "pdf");
        assert!(delivered > 98.5, "{delivered} with broadcasts at {rate}");
    }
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
    assert_eq!(
        results,
        sim(folder.path(), &format!("--proto aodv {ROUGH}")),
        "tracing changed the run"
    );
    let mut reasons = events.iter().filter_map(|event| event["why"].as_str());
    assert!(reasons.any(|why| why.starts_with("sending a route request")));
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
        ("sim --channel 802.11g --rate 2Mb", "drop --rate"),
        ("sim --channel 802.11g --basic-rate 3Mb", "5.5Mb"),
        ("sim --steady-state", "--min-speed"),
        ("sim --area 9x9x9 --min-height 10", "above"),
        ("sim --propagation friis --sense-range 550", "726 m"),
        ("reproduce etorbn --out results", "etorban"),
    ] {
        assert_refused(folder.path(), words, cause);
    }
}

#[test]
fn no_path_is_shorter_than_the_best() {
    let flags =
        "--channel 802.11g --nodes 30 --mobility gauss-markov --area 1200x1200x150 --speed 20";
    let run = sim(here(), &format!("--proto aodv {flags} --seed 2"));
    assert!(number(&run, "extra_hops") > 0.0, "{run}");
    // 802.11g's lowest rate carries 333 m, and so past one node of this line.
    for (channel, fewest) in [("dcf", 2.0), ("802.11g", 1.0)] {
        let flags = "--mobility line --nodes 3 --spacing 160 --flows 6 --duration 10";
        let run = sim(here(), &format!("--proto aodv --channel {channel} {flags}"));
        assert_eq!(number(&run, "shortest_hops").ceil(), fewest, "{channel}");
    }
}

#[test]
fn a_crash_is_not_taken_for_an_empty_battery() {
    let drops = |fault| sim(here(), &format!("--proto aodv {ROUGH} {fault}"))["drops"].clone();
    let (crashes, batteries) = (drops("--failing-nodes 16 --uptime 5"), drops("--battery 5"));
    assert!(crashes["node_down"].is_u64() && crashes["no_energy"].is_null(), "{crashes}");
    assert!(batteries["no_energy"].is_u64() && batteries["node_down"].is_null(), "{batteries}");
}

#[test]
fn the_oracle_sends_no_message_and_nothing_beats_it() {
    for radio in ["", "--channel 802.11g --profile field", "--fading nakagami"] {
        let flags =
            format!("--nodes 20 --area 1500x400 --speed 20 --flows 4 --duration 60 {radio}");
        // The last packet may be on its way when the run ends.
        let ceiling = |seed| {
            let run = sim(here(), &format!("--proto oracle {flags} --seed {seed}"));
            number(&run, "pdf") + 100.0 * number(&run, "in_flight").min(1.0) / number(&run, "sent")
        };
        let oracle = (1..=3).map(ceiling).sum::<f64>() / 3.0 + 1e-9;
        for proto in PROTOCOLS {
            let pdf = mean_of(3, &format!("--proto {proto} {flags}"), "pdf");
            assert!(pdf <= oracle, "{proto} {radio}: {pdf} against {oracle}");
        }
    }
    let flags = "--proto oracle --set hold_time=0 --nodes 20 --area 1500x400 --flows 4";
    let run = sim(here(), flags);
    assert_eq!([&run["control_packets"], &run["link_packets"]], [0, 0]);
    assert!(number(&run, "connected_pct") < 95.0 && number(&run, "pdf_connected") > 98.0, "{run}");
    assert!(number(&run, "extra_hops") < 0.03, "{run}");
}

#[test]
fn the_oracle_does_not_choke_a_full_channel_with_its_retries() {
    let flags = "--proto oracle --channel 802.11g --propagation friis --fading rician \
        --nodes 20 --area 1500x1500 --mobility gauss-markov --mean-speed 15 --duration 40";
    let [holding, dropping] =
        [30, 0].map(|hold| mean_of(5, &format!("{flags} --set hold_time={hold}"), "pdf"));
    assert!(holding > dropping - 3.0, "{holding} against {dropping}");
}

#[test]
fn the_oracle_avoids_radios_that_are_off() {
    let flags =
        "--proto oracle --mobility grid --nodes 9 --flows 1 --battery 8 --rx-power 0 --seed";
    for seed in 1..=4 {
        let run = sim(here(), &format!("{flags} {seed} --packet-rate 30"));
        assert!(
            number(&run, "connected_pct") < 90.0 && number(&run, "pdf_connected") > 99.0,
            "{run}"
        );
    }
}

#[test]
fn dsdv_at_rest_loses_packets_only_for_want_of_a_warm_up() {
    let pdf = |flags| mean_of(5, &format!("--proto dsdv --mobility static {flags}"), "pdf");
    assert!(pdf("") < 97.0 && pdf("--warm-up 60") > 99.5);
    let run = sim(here(), "--nodes 5 --warm-up 0.1 --duration 0.2");
    assert_eq!([&run["warm_up_s"], &run["duration_s"]], [0.1, 0.2]);
}
