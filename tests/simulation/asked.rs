//! What was asked is what runs.

use tempfile::{TempDir, tempdir};

use super::*;

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    folder
}

fn warnings(results: &Value) -> String {
    results["warnings"].to_string()
}

/// The rules are held against the simulator itself: a flag changes the results, or it is named.
#[test]
fn every_flag_changes_the_run_or_is_refused() {
    let movement = (
        ["random-waypoint --pause 2", "gauss-markov", "group", "static", "line", "grid"]
            .map(|model| format!("--mobility {model}"))
            .to_vec(),
        "--area 300x900,--speed 40,--min-speed 9,--speed-spread 0.9,--pause 4,--pause-spread 0.9,\
        --spacing 90,--memory 0.1,--groups 2,--group-radius 200,--presence sampled,\
        --mean-speed 30,--speed-variance 0,--direction-variance 0,--pitch-variance 0,--warm-up 2",
    );
    let traffic = (
        ["--pattern random", "--pattern cbrgen", "--pattern attachment", "--tcp"]
            .map(String::from)
            .to_vec(),
        "--packet-size 99,--packet-rate 9,--start 3..4,--session 2,--uplink 2,--tcp-window 1,\
        --delayed-ack,--skip-unsupported,--uptime 1,--downtime 1,--drop-share 0.5",
    );
    let radio = (
        ["dcf", "ideal", "802.11g"].map(|model| format!("--channel {model}")).to_vec(),
        "--rate 2Mb,--basic-rate 2Mb,--sense-range 260,--shadowing 6,--rts-threshold 999,\
        --propagation friis,--path-loss-exponent 2,--fading rician,--nakagami-m 2,--rician-k 2",
    );
    let mut refused = 0;
    for (models, flags) in [movement, traffic, radio] {
        for model in models {
            let base = format!("--proto aodv --nodes 12 --flows 4 --duration 8 {model}");
            let plain = sim(Path::new("."), &base);
            for flag in flags.split(',') {
                let name = flag.split(' ').next().unwrap();
                if model.contains(&format!("{name} ")) {
                    continue;
                }
                let words = format!("sim --json {base} {flag}");
                let output = command(Path::new("."), &words).output().unwrap();
                if output.status.success() {
                    let results: Value = serde_json::from_slice(&output.stdout).unwrap();
                    assert_ne!(results, plain, "{words}");
                } else {
                    assert!(String::from_utf8_lossy(&output.stderr).contains(name), "{words}");
                    refused += 1;
                }
            }
        }
    }
    assert_eq!(refused, 110);
}

#[test]
fn a_flag_that_is_idle_at_one_value_draws_only_a_warning() {
    for (flags, warning) in [
        ("--speed 0 --pause 3", "--pause has no effect with --speed 0"),
        ("--speed 20 --pause 5", "--speed has no effect when the first pause"),
        ("--failing-nodes 0 --uptime 3", "--uptime has no effect with --failing-nodes 0"),
    ] {
        let results = sim(Path::new("."), &format!("--nodes 5 --duration 5 {flags}"));
        assert!(warnings(&results).contains(warning), "{results}");
    }
}

#[test]
fn whatever_ignores_height_says_so() {
    for (flags, expected) in [
        ("--proto dream", [false, false]),
        ("--proto dream --area 500x500x100", [true, true]),
        ("--proto taodv --area 500x500x100 --propagation two-ray", [true, false]),
        ("--proto aodv --area 500x500x100 --propagation ground", [false, false]),
        ("--proto dream --min-height 100", [false, true]),
    ] {
        let said = warnings(&sim(Path::new("."), &format!("--nodes 5 --duration 5 {flags}")));
        assert_eq!(
            ["ignores height", "on the ground"].map(|it| said.contains(it)),
            expected,
            "{flags}"
        );
    }
    let study = "runs = 1\nprotocols = ['idream']\nbase = { nodes = 3, area = '99x99x99' }";
    let said = manetd(folder_with(&[("study.toml", study)]).path(), "sweep study.toml --out out");
    assert!(said.contains("idream ignores height"), "{said}");
}

#[test]
fn a_warm_up_is_the_start_of_a_movement_file() {
    let folder = folder_with(&[("m", WALK)]);
    assert_eq!(sim(folder.path(), "--movement m --warm-up 50")["duration_s"], 200.0);
    assert_refused(folder.path(), "sim --movement m --warm-up 250", "leaves nothing");
}

#[test]
fn flows_that_never_start_are_named() {
    let results = sim(Path::new("."), "--proto aodv --pattern cbrgen --flows 8 --duration 20");
    let silent = results["per_flow"].as_array().unwrap().iter().filter(|flow| flow["sent"] == 0);
    assert!(warnings(&results).contains(&format!("{} of 8 flows never", silent.clone().count())));
    for flow in silent {
        assert!(warnings(&results).contains(&format!("{} to {} is due", flow["src"], flow["dst"])));
    }
}

const WALK: &str = "time,node,x,y\n0,0,0,0\n0,1,100,0\n249.5,0,0,50\n249.5,1,100,50\n";

#[test]
fn a_movement_file_is_played_to_its_end() {
    let script = |rest: &str| format!("$node_(0) set X_ 0\n$node_(1) set X_ 100\n{rest}");
    let trip = "$ns_ at 150 \"$node_(1) setdest 200 0 2\"\n";
    // The slowest of these arrives after 10,000 s.
    let crowd = String::from_iter((0..12).map(|node| {
        format!("$ns_ at 280 \"$node_({node}) setdest 0 100 {}\"\n", 0.01 + f64::from(node))
    }));
    for (text, duration) in [
        (WALK.to_owned(), 250.0),
        (WALK.replace("249.5", "30"), 30.0),
        ("0 0 0 140 9 9\n0 5 5 140 0 0\n".to_owned(), 140.0),
        (script(""), 100.0),
        (script(trip), 200.0),
        (script(&format!("{trip}$ns_ at 320 \"$ns_ halt\"")), 320.0),
        (crowd.clone(), 300.0),
        (format!("{crowd}$ns_ at 289.7 \"$god_ set-dist 0 1 1\""), 290.0),
    ] {
        let folder = folder_with(&[("m", &text)]);
        let results = sim(folder.path(), "--proto aodv --flows 1 --movement m");
        assert_eq!(results["duration_s"], duration, "{text}");
        assert_eq!(warnings(&results), "[]", "{text}");
        assert_eq!(sim(folder.path(), "--flows 0 --movement m --duration 9")["duration_s"], 9.0);
    }
}

#[test]
fn a_sweep_keeps_its_default_duration_and_tolerates_a_shared_flag() {
    let study = "runs = 1\nprotocols = [\"aodv\"]\n[base]\nflows = 1\n\
        [[experiment]]\nname = \"file\"\nbase = { movement = \"walk.csv\" }\n\
        [[experiment]]\nname = \"models\"\nbase = { nodes = 3, pause = 5 }\n\
        axes = { mobility = [\"random-waypoint\", \"static\"] }\n";
    let folder = folder_with(&[("walk.csv", WALK), ("study.toml", study)]);
    manetd(folder.path(), "sweep study.toml --out out");
    let sent =
        &sim(folder.path(), "--proto aodv --flows 1 --movement walk.csv --duration 100")["sent"];
    let log = read(folder.path(), "out/runs.jsonl");
    let run = log.lines().skip(1).find(|line| line.contains(" file aodv")).unwrap();
    assert!(run.contains(&format!("\"sent\":{sent},")), "{run}");
    assert!(read(folder.path(), "out/report.html").contains("goes on until 250 s"));
}

#[test]
fn a_log_for_each_node_is_the_same_scenario_in_sim_and_in_a_sweep() {
    let log = |x| format!("when;east;north\n0;{x};0\n20000;{x};50\n");
    let study = "runs = 1\nprotocols = [\"aodv\"]\n[base]\nduration = 20\ncolumns = \"time=when:ms\"\n\
        [[experiment]]\nname = \"base\"\nbase = { movement = [\"a\", \"b\"] }\n\
        [[experiment]]\nname = \"axis\"\naxes = { movement = [[\"a\", \"b\"], [\"a\", \"far\"]] }\n";
    let files = [("a", &*log(0)), ("b", &log(100)), ("far", &log(900)), ("study.toml", study)];
    let folder = folder_with(&files);
    let alone = sim(folder.path(), "--proto aodv --columns time=when:ms --movement a --movement b");
    assert_eq!([&alone["nodes"], &alone["duration_s"]], [2.0, 20.0]);
    manetd(folder.path(), "sweep study.toml --out out -j 1");
    let log = read(folder.path(), "out/runs.jsonl");
    let runs = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let mut delivered = Vec::from_iter(runs.filter_map(|run| run["metrics"]["delivered"].as_u64()));
    delivered.sort_unstable();
    let near = alone["delivered"].as_u64().unwrap();
    assert!(near > 0 && delivered == [0, near, near], "{delivered:?}");
}

#[test]
fn a_log_that_starts_late_needs_an_origin() {
    let late = WALK.replace("\n0,", "\n32400,").replace("249.5", "32430");
    let folder = folder_with(&[("m", &late)]);
    assert_refused(folder.path(), "sim --movement m", "--time-origin first");
    assert_eq!(sim(folder.path(), "--movement m --time-origin first")["duration_s"], 30.0);
    assert_refused(
        folder.path(),
        "sim --movement m --duration 9 --zero-speed jump",
        "which is CSV",
    );
}
