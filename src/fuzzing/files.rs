//! Scenario and settings files, read from disk as the commands read them.

use std::io::Write;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Part, Target, run_part, seeds_of, texts};
use crate::daemon::config;
use crate::experiment::{self, Plan, Shard, Source, Summary};
use crate::scenario::{Schedule, export, graph, read};
use crate::settings_file::Document;

pub const SCENARIO: Target =
    Target { run: |input| run_part(SCENARIOS, input), seeds: || seeds_of(SCENARIOS) };
pub const SETTINGS: Target =
    Target { run: |input| run_part(SETTINGS_FILES, input), seeds: || seeds_of(SETTINGS_FILES) };

const SCENARIOS: &[Part] =
    &[(movement, movement_seeds), (traffic, || texts(&[TRAFFIC])), (graph, || texts(&[GRAPH]))];
const SETTINGS_FILES: &[Part] = &[
    (configuration, configuration_seeds),
    (
        |input| {
            crate::text::decode(input)
                .is_ok_and(|it| crate::daemon::key_file::lines_of(&it).is_ok())
        },
        || texts(&["# new\nfirst of two secrets\r\nsecond\n"]),
    ),
    (|input| sweep(input, PUBLISHED.as_bytes()), || texts(&[SWEEP, STUDY])),
    (|input| sweep(SWEEP.as_bytes(), input), || texts(&[PUBLISHED])),
    (run_log, run_log_seeds),
];

/// The file lasts as long as its folder is kept.
fn saved(contents: &[u8]) -> (TempDir, PathBuf) {
    let folder = TempDir::new().expect("there is a folder for temporary files");
    let path = folder.path().join("input");
    std::fs::write(&path, contents).expect("a temporary file can be written");
    (folder, path)
}

fn movement(input: &[u8]) -> bool {
    let (_folder, path) = saved(input);
    let Ok(movement) = read::movement(&[path], &Default::default(), &mut Default::default()) else {
        return false;
    };
    for place in [0.0, 7.5, 1e7].into_iter().flat_map(|time| movement.places_at(time)) {
        assert!([place.x, place.y, place.z].iter().all(|it| it.is_finite()), "{place:?}");
    }
    assert!(movement.top_speed(f64::INFINITY) >= 0.0);
    export::movement(&movement, &mut std::io::sink()).is_ok()
}

fn movement_seeds() -> Vec<Vec<u8>> {
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let zipped = zipped.write_all(MOVEMENT.as_bytes()).and_then(|()| zipped.finish());
    let wide = format!("\u{feff}{MOVEMENT}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let plain = texts(&[MOVEMENT, "0 0 0 15 100 50\n0 1 2\n", "#3D\n0 0 0 9 15 100 50 9\n"]);
    [plain, texts(&SAMPLED), vec![wide, zipped.expect("memory takes it")]].concat()
}

fn traffic(input: &[u8]) -> bool {
    let Ok(traffic) = read::traffic(&saved(input).1, true, false, &mut Default::default()) else {
        return false;
    };
    for flow in &traffic.flows {
        assert!(flow.expected_packets(100.0) >= 0.0, "{flow:?}");
        let times: Vec<_> = Schedule::new(flow, 1, 0).take(4).collect();
        assert!(times.is_sorted() && times.iter().all(|&time| time >= 0.0), "{flow:?}");
        assert!(flow.segments().take(4).all(|bytes| bytes > 0), "{flow:?}");
    }
    export::traffic(&traffic, &mut std::io::sink()).is_ok()
}

fn graph(input: &[u8]) -> bool {
    let Ok(graph) = graph::read(input, None) else { return false };
    assert!(graph.pairs.iter().all(|&(a, b)| a < b && b < graph.names.len()));
    true
}

fn configuration(input: &[u8]) -> bool {
    // The key file could be any path on this machine.
    let loaded = config::Flags::of_file(&saved(input).1).over_file();
    loaded.is_ok_and(|options| options.resolve_with(None).is_ok())
}

/// The example, with and without the settings that it leaves to the reader.
fn configuration_seeds() -> Vec<Vec<u8>> {
    let example = include_str!("../../configs/manetd.toml");
    let settings = example.lines().filter(|line| !line.is_empty() && !line.starts_with("# "));
    let all: Vec<_> = settings.map(|line| line.trim_start_matches('#')).collect();
    texts(&[example, &all.join("\n")])
}

fn plan(text: String, published: String) -> anyhow::Result<Plan> {
    let source = Source { name: "a".into(), text, published: Some(published), path: "a".into() };
    Plan::new(vec![source], Some(2))
}

fn sweep(text: &[u8], published: &[u8]) -> bool {
    let Ok(Document { text, .. }) = Document::load(&saved(text).1) else { return false };
    plan(text, String::from_utf8_lossy(published).into_owned()).is_ok()
}

/// A merge reads the sweep and every result from the shard, and draws the report from them.
fn run_log(input: &[u8]) -> bool {
    let (folder, shard) = saved(input);
    experiment::merge(&[shard], &folder.path().join("merged")).is_ok()
}

fn run_log_seeds() -> Vec<Vec<u8>> {
    let record = || {
        let (folder, shard) = (TempDir::new()?, Some(Shard { index: 1, count: 1 }));
        match experiment::sweep(&plan(SWEEP.into(), PUBLISHED.into())?, shard, 1, folder.path())? {
            Summary::Shard { file, .. } => Ok(std::fs::read(file)?),
            Summary::Whole { .. } => anyhow::bail!("no shard"),
        }
    };
    vec![record().expect("the small sweep runs")]
}

const MOVEMENT: &str = r#"# two nodes
$node_(0) set X_ 5.0; $node_(0) set Y_ 6
$node_(3) set X_ 1e2
$god_ set-dist 0 3 1
$ns_ at 2.5 "$node_(0) setdest 300 40.5 10"
$ns_ at 9 {$node_(3) set Y_ 70}
"#;

const SAMPLED: [&str; 9] = [
    "0.0\n1\n2\n0.0\n9.0\n3\n4\n2.0\n0.0\n5\n6\n0.0\n",
    "id;name;t;x;y\n1;\"a\nb\";23:59:50;900;20,5\n2;\"a\nb\";00:00:10;1.200;30,5\n",
    "time_ms,lat,lon,fix\n0,0,0,0\n1000,50°07'24.4N,10.5W,3\n",
    "# a comment\n0 0.0 1 2\n1 0.0 3 4\n0 5.5 6 7\n",
    "0 15 0 400 0 400\n0 p1 1 2\n0 p2 3 4\n5 p1 6 7\n",
    "Log\n\"id\";time (ms);x;y;z\na;0;1,5;2;3\na;500;4;5;\n",
    "date,time,lat,lon\n01/05/2025,09:00:00,52.1,5.2\n01/05/2025,9:00:05+02:00,52.2,5.2\n",
    r#"<fcd-export><timestep time="1"><vehicle id="a" x="1" y="2" speed="3"/></timestep></fcd-export>"#,
    r#"<gpx><trk><trkseg><trkpt lat="1" lon="2"><ele>3</ele><time>2025-05-01T09:00:00Z</time></trkpt></trkseg></trk></gpx>"#,
];

const TRAFFIC: &str = r#"set udp_(0) [new Agent/UDP]
$udp_(0) set packetSize_ 300
$ns_ attach-agent $node_(1) $udp_(0)
set null_(0) [new Agent/Null]
$ns_ attach-agent $node_(2) $null_(0)
set cbr_(0) [new Application/Traffic/CBR]
set gap 250ms
$cbr_(0) set packetSize_ 512
$cbr_(0) set rate_ 16Kb
$cbr_(0) set interval_ $gap
$cbr_(0) set random_ 1
$cbr_(0) set maxpkts_ 10000
$cbr_(0) attach-agent $udp_(0)
$ns_ connect $udp_(0) $null_(0)
$ns_ at 2.5 "$cbr_(0) start"
$ns_ at 50 "$cbr_(0) stop"
$ns_ at 60 "$node_(2) shutdown"
set tcp_(0) [$ns_ create-connection TCP $node_(1) TCPSink $node_(2) 0]
set ftp_(0) [$tcp_(0) attach-source FTP]
$ns_ at 1 "$ftp_(0) start"
"#;

const GRAPH: &str = r#"{"type": "NetworkGraph", "nodes": [{"id": "a"}, {"id": 7, "local_addresses": ["c"]}, {"id": "b"}],
"links": [{"source": "a", "target": 7, "cost": 1}, {"source": 7, "target": "b"}]}"#;

const SWEEP: &str = r#"protocols = ["aodv"]
metrics = ["pdf", "delay_ms"]
[base]
nodes = 3
area = "100x100"
duration = 2
flows = 1
[axes]
pause = [0, 1]
[[claim]]
text = "It delivers."
metric = "pdf"
of = "aodv"
above = 50
"#;

const STUDY: &str = r#"format = 1
title = "Two experiments"
runs = 3
protocols = ["dsr", "quick"]
[series.quick]
proto = "mdsdv"
profile = "field"
set = { link_timeout = "200ms" }
[[experiment]]
name = "load"
lines = "speed"
base = { rate = "2Mb", start = "1..5" }
axes = { flows = [5, 10], speed = [1, 20.5] }
[[experiment]]
name = "size"
axes = { nodes = [10] }
[[claim]]
text = "It costs less."
experiment = "load"
metric = "nrl"
of = { protocol = "quick", flows = 5 }
over = { protocol = "dsr", flows = 5 }
below = 1
everywhere = true
"#;

const PUBLISHED: &str =
    "# A table\ntable,protocol,metric,pause,mean,ci95\nC.1,aodv,pdf,0,97.5,0.4\n";
