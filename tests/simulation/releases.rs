//! What the releases wrote. The files in `stored/releases` are never made anew: they stand for
//! those that users have kept.

use std::fs;

use tempfile::{TempDir, tempdir};

use super::files::names_in;
use super::*;

const RELEASES: [&str; 2] = ["9fb4c1d", "0eb039a"];

fn stored() -> TempDir {
    let folder = tempdir().unwrap();
    let from = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/simulation/stored/releases/.");
    stdout(Command::new("cp").args(["-R", from]).arg(folder.path()).output().unwrap());
    folder
}

/// Later releases may add columns.
#[track_caller]
fn assert_has_every_cell(new: &str, old: &str) {
    assert_eq!(new.lines().count(), old.lines().count());
    assert!(new.lines().zip(old.lines()).all(|(new, old)| new.starts_with(old)), "{new}\n{old}");
}

#[test]
fn results_open_whole_under_the_name_of_the_release_that_made_them() {
    let folder = stored();
    for release in RELEASES {
        let file = |name: &str| read(folder.path(), &format!("{release}/{name}"));
        let (table, run_log) = (file("results.csv"), file("runs.jsonl"));
        for (words, out) in [
            ("sweep study.toml".to_owned(), release.to_owned()),
            (format!("merge {release}"), release.to_owned()),
            (format!("merge {release}"), format!("merged-{release}")),
            ("sweep study.toml".to_owned(), format!("merged-{release}")),
        ] {
            let said = manetd(folder.path(), &format!("{words} --out {out}"));
            let report = read(folder.path(), &format!("{out}/report.html"));
            let name = format!("made by manetd 0.1.0 (release {release}), not by this build");
            for text in [&name, "there is no metric", "session changes nothing"] {
                assert!(said.contains(text) && report.contains(text), "{text}: {said}");
            }
            assert!(!report.contains("Every protocol's parameters"));
            assert_has_every_cell(&read(folder.path(), &format!("{out}/results.csv")), &table);
            assert_eq!(names_in(&folder.path().join(out).join("figures")).len(), 2);
        }
        assert_eq!(file("runs.jsonl"), run_log);
    }
}

#[test]
fn a_rerun_replaces_what_a_release_wrote() {
    let folder = stored();
    for release in RELEASES {
        let outputs = "--trace trace.jsonl --pcap run.pcap --replay replay.html --out run";
        manetd(&folder.path().join(release), &format!("sim --nodes 7 --duration 2 {outputs}"));
        assert!(read(&folder.path().join(release), "replay.html").contains("7 nodes"));
    }
}

/// A sweep file that is sound but for a flag that nothing uses, and its movement's end at 390 s.
#[test]
fn a_stored_sweep_file_keeps_its_meaning() {
    let folder = stored();
    let study = read(folder.path(), "study.toml").replace("[10, 20]", "[10]");
    fs::write(folder.path().join("study.toml"), study.replace("drops_queue", "dropped")).unwrap();
    let said = manetd(folder.path(), "sweep study.toml --out new");
    assert!(said.contains("ends at 100 s"), "{said}");
    let first_run = |out: &str| {
        let run_log = read(folder.path(), &format!("{out}/runs.jsonl"));
        let line = run_log.lines().find(|line| line.contains("session=10 run=1")).unwrap();
        serde_json::from_str::<Value>(line).unwrap()["metrics"]["sent"].clone()
    };
    assert_eq!(RELEASES.map(first_run), [first_run("new"), first_run("new")]);
}

#[test]
fn the_shards_of_two_builds_are_not_merged() {
    let folder = stored();
    let folder = folder.path();
    let shards = "9fb4c1d/shard-1-of-2.jsonl 0eb039a/shard-2-of-2.jsonl";
    assert_refused(folder, &format!("merge {shards} --out m"), "(release 9fb4c1d)");
    assert_refused(folder, "merge 0eb039a --out 9fb4c1d", "holds other results");
    fs::remove_file(folder.join("0eb039a/shard-2-of-2.jsonl")).unwrap();
    manetd(folder, "sweep study.toml --out 0eb039a --shard 2/2");
    assert_refused(folder, "merge 0eb039a --out m", "different versions");
    assert!(!folder.join("m").exists());
}

#[test]
fn a_releases_unfinished_sweep_is_not_finished_with_other_results() {
    let folder = stored();
    let run_log = read(folder.path(), "9fb4c1d/runs.jsonl");
    let begun: String = run_log.split_inclusive('\n').take(3).collect();
    fs::write(folder.path().join("9fb4c1d/runs.jsonl"), &begun).unwrap();
    assert_refused(
        folder.path(),
        "sweep study.toml --out 9fb4c1d",
        "other results: 0.1.0 (release",
    );
    assert_eq!(read(folder.path(), "9fb4c1d/runs.jsonl"), begun);
}
