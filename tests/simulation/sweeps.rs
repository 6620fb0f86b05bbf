//! `manetd sweep`, `reproduce` and `merge`.

use std::fs;

use tempfile::{TempDir, tempdir};

use super::*;

const STUDY: &str = include_str!("stored/study.toml");

pub fn folder_with(study: &str) -> TempDir {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("study.toml"), study).unwrap();
    folder
}

fn outputs(folder: &Path, out: &str) -> [String; 2] {
    ["results.csv", "report.html"].map(|name| read(&folder.join(out), name))
}

#[test]
fn a_row_is_what_sim_gives_for_the_same_flags() {
    let folder = folder_with(STUDY);
    let said = manetd(folder.path(), "sweep study.toml --out out");
    assert!(said.contains("of 2 claims, 1 hold, 1 do not"), "{said}");
    let table = read(folder.path(), "out/results.csv");
    let mut rows = table.lines().map(|line| line.split(',').collect::<Vec<_>>());
    let (names, rows) = (rows.next().unwrap(), Vec::from_iter(rows));
    assert_eq!(rows.len(), 2 * 2 * 3);
    for row in rows {
        let cell = |name| row[names.iter().position(|each| *each == name).unwrap()];
        let flags = ["proto", "seed", "nodes", "area", "flows", "duration", "speed"]
            .map(|name| format!("--{name} {}", cell(name)));
        let alone = sim(folder.path(), &flags.join(" "));
        assert_eq!(alone["delivered"].to_string(), cell("delivered"));
        assert_eq!(alone["control_packets"].to_string(), cell("control_packets"));
    }
}

#[test]
fn published_values_are_compared_or_said_to_be_unused() {
    let folder = folder_with(&format!("published = 'paper.csv'\n{STUDY}"));
    let values =
        "protocol;metric;speed;mean;ci95\naodv;pdf;1;99;1\naodv;pdf;20;9;1\nadov;pdf;1;9;1\n  \n";
    fs::write(folder.path().join("paper.csv"), values).unwrap();
    let said = manetd(folder.path(), "sweep study.toml --out out");
    assert!(said.contains("pdf 1 of 2") && said.contains(": 1, the first on line 4"), "{said}");
}

#[test]
fn threads_and_shards_change_nothing() {
    let folder = folder_with(STUDY);
    let folder = folder.path();
    manetd(folder, "sweep study.toml --out one --threads 1");
    manetd(folder, "sweep study.toml --out five --threads 5");
    assert_eq!(outputs(folder, "one"), outputs(folder, "five"));

    manetd(folder, "sweep study.toml --out shards --shard 1/3");
    manetd(folder, "sweep study.toml --out shards --shard 3/3");
    assert_refused(folder, "merge shards --out merged", "missing: 2/3");
    manetd(folder, "sweep study.toml --out other --shard 2/3 --runs 2");
    assert_refused(folder, "merge shards other --out merged", "different sweeps");
    manetd(folder, "sweep study.toml --out elsewhere --shard 2/3");
    manetd(folder, "merge shards elsewhere --out merged");
    assert_eq!(outputs(folder, "one"), outputs(folder, "merged"));
}

#[test]
fn an_interrupted_sweep_keeps_its_finished_runs() {
    let folder = folder_with(STUDY);
    let folder = folder.path();
    manetd(folder, "sweep study.toml --out whole");
    let run_log = read(folder, "whole/runs.jsonl");
    let finished: String = run_log.split_inclusive('\n').take(6).collect();
    fs::create_dir(folder.join("cut")).unwrap();
    fs::write(folder.join("cut/runs.jsonl"), &run_log[..finished.len() + 40]).unwrap();

    let resumed = command(folder, "sweep study.toml --out cut").output().unwrap();
    assert!(String::from_utf8_lossy(&resumed.stderr).contains("5 of 12 simulations are done"));
    assert!(read(folder, "cut/runs.jsonl").starts_with(&finished));
    assert_eq!(outputs(folder, "whole"), outputs(folder, "cut"));
}

#[test]
fn another_sweeps_results_are_left_alone() {
    let folder = folder_with(STUDY);
    let folder = folder.path();
    manetd(folder, "sweep study.toml --out out");
    let before = outputs(folder, "out");
    fs::write(folder.join("study.toml"), STUDY.replace("nodes = 10", "nodes = 11")).unwrap();
    assert_refused(folder, "sweep study.toml --out out", "a different sweep");
    fs::remove_file(folder.join("out/runs.jsonl")).unwrap();
    assert_refused(folder, "sweep study.toml --out out", "not from this sweep");
    assert_eq!(outputs(folder, "out"), before);
}

/// The run log is never regenerated: it stands for those that users have kept.
#[test]
fn a_run_log_of_format_1_still_opens() {
    let folder = folder_with(STUDY);
    let stored = include_str!("stored/runs-format-1.jsonl");
    fs::write(folder.path().join("runs.jsonl"), stored).unwrap();
    manetd(folder.path(), "sweep study.toml --out .");
    assert_eq!(read(folder.path(), "runs.jsonl"), stored, "runs were done again");
    assert_eq!(read(folder.path(), "results.csv").lines().count(), 1 + 12);
}

#[test]
fn a_mistake_is_pointed_at() {
    for (right, wrong, cause) in [
        ("flows = 2", "flws = 2", "flows"),
        ("flows = 2", "flows = [2, 3]", "belongs in [axes]"),
        ("[1, 20]", "[1, -20]", "study.toml, line 13"),
        ("\"dsdv\"]", "\"dsvd\"]", "dsdv"),
        ("format = 1", "format = 9", "reads format 1"),
        ("metric = \"pdf\"", "metric = \"pfd\"", "no metric"),
    ] {
        let folder = folder_with(&STUDY.replace(right, wrong));
        assert_refused(folder.path(), "sweep study.toml --out out", cause);
        assert!(!folder.path().join("out").exists());
    }
}

#[test]
fn every_papers_study_is_sound() {
    let folder = tempdir().unwrap();
    for paper in ["etorban", "kumar", "ramakrishnan", "raju", "mahor"] {
        let said =
            manetd(folder.path(), &format!("reproduce {paper} --out {paper} --shard 1/9999"));
        assert!(said.contains("runs are in"), "{said}");
        assert!(
            read(folder.path(), &format!("{paper}/shard-1-of-9999.jsonl")).contains("\"pdf\":")
        );
    }
}

const REASONED: &str = r#"
[[claim]]
text = "AODV sends under 200 packets."
section = "4.2"
metric = "sent"
of = { protocol = "aodv", speed = 20 }
below = 200

[[claim.cause]]
text = "it has <two> flows."
metric = "sent"
of = "aodv"
above = 100

[[variation]]
name = "busy"
runs = 2
base = { flows = 12 }

[[variation]]
name = "slow"
title = "at a walk"
axes = { speed = [1] }

[[setting]]
name = "Flows"
value = "2"
basis = "chosen"
reason = "The paper gives <none>."
"#;

#[test]
fn a_claim_is_shown_with_its_cause_and_under_other_settings() {
    let folder = folder_with(&format!("{STUDY}{REASONED}"));
    let said = manetd(folder.path(), "sweep study.toml --out out");
    assert!(said.contains("of 3 claims, 2 hold, 1 do not") && said.contains("26 runs"), "{said}");
    let report = read(folder.path(), "out/report.html");
    for text in [
        "(4.2)",
        "Why: it has &lt;two&gt; flows.",
        "gives &lt;none&gt;",
        "Of these 3 claims, 1 hold",
    ] {
        assert!(report.contains(text), "{text}");
    }
    let row = report.lines().find(|row| row.contains("packets.</td><td>yes")).unwrap();
    let marks = String::from_iter(row.chars().filter(|mark| "✓✗–".contains(*mark)));
    assert_eq!(marks, "✓✗–", "{row}");

    for (right, wrong, cause) in [
        ("\"chosen\"", "\"guessed\"", "stated, inferred or chosen"),
        ("value = \"2\"", "", "a setting needs"),
        ("name = \"busy\"", "", "a variation needs a name"),
        ("name = \"busy\"", "name = \"slow\"", "two experiments are named"),
        ("runs = 2", "experiments = [\"other\"]", "no such experiment"),
        ("above = 100", "above = 100\nsection = \"1\"", "no key \"section\""),
    ] {
        let folder = folder_with(&format!("{STUDY}{}", REASONED.replace(right, wrong)));
        assert_refused(folder.path(), "sweep study.toml --out out", cause);
    }
}

/// The run log was written by a release whose study of this paper has since been replaced.
#[test]
fn an_older_studys_results_open_and_are_not_mixed_with_the_current_ones() {
    let (folder, stored) = (tempdir().unwrap(), include_str!("stored/older-mahor.jsonl"));
    let folder = folder.path();
    fs::write(folder.join("runs.jsonl"), stored).unwrap();
    let said = manetd(folder, "reproduce mahor --runs 1 --out .");
    assert!(said.contains("an older study") && said.contains("of 5 claims"), "{said}");
    assert!(read(folder, "report.html").contains("an older study"));
    assert_eq!(read(folder, "results.csv").lines().count(), 1 + 8);
    assert_refused(folder, "reproduce mahor --out .", "from an older study");
    assert_refused(folder, "reproduce all --runs 1 --out .", "from an older study");
    assert_eq!(read(folder, "runs.jsonl"), stored);
}

#[test]
fn a_sweep_is_not_resumed_if_any_one_protocol_has_changed() {
    let folder = folder_with(STUDY);
    let folder = folder.path();
    manetd(folder, "sweep study.toml --out out -j 1");
    let run_log = read(folder, "out/runs.jsonl");
    let altered = |line: &str| match line.contains(" dsdv speed=") {
        true => line.replace("{\"sent\":", "{\"sent\":1"),
        false => line.to_owned(),
    };
    let begun: String = run_log.split_inclusive('\n').take(8).map(altered).collect();
    fs::write(folder.join("out/runs.jsonl"), begun).unwrap();
    assert_refused(folder, "sweep study.toml --out out", "gives other results");
}

fn claim(metric: &str, test: &str) -> String {
    format!("[[claim]]\ntext = 'So.'\nmetric = '{metric}'\n{test}\n")
}

/// One column of results.csv, for the rows of one series.
fn column(folder: &Path, series: &str, name: &str) -> Vec<f64> {
    let table = read(folder, "out/results.csv");
    let mut rows = table.lines().map(|line| Vec::from_iter(line.split(',')));
    let at = rows.next().unwrap().iter().position(|each| *each == name).unwrap();
    rows.filter(|row| row[2] == series).map(|row| row[at].parse().unwrap()).collect()
}

#[test]
fn a_ratio_divides_the_means_of_all_runs() {
    let study =
        "runs = 12\nprotocols = ['aodv', 'dsdv']\n[base]\nnodes = 10\nflows = 2\nduration = 20\n";
    let folder = folder_with(
        &(study.to_owned() + &claim("dropped", "of = 'aodv'\nover = 'dsdv'\nbelow = 9")),
    );
    manetd(folder.path(), "sweep study.toml --out out");
    let [ours, theirs] = ["aodv", "dsdv"].map(|series| column(folder.path(), series, "dropped"));
    assert!(ours.contains(&0.0), "{ours:?}");
    let report = read(folder.path(), "out/report.html");
    let shown = report.split("</b></td><td>").nth(1).unwrap().split(' ').next().unwrap();
    let expected = ours.iter().sum::<f64>() / theirs.iter().sum::<f64>();
    assert!((shown.parse::<f64>().unwrap() / expected - 1.0).abs() < 1e-3, "{shown}, {expected}");
}

#[test]
fn a_count_that_does_not_exist_is_refused() {
    let about = |metric| format!("{STUDY}{}", claim(metric, "of = 'aodv'\nbelow = 1"));
    let folder = folder_with(&about("drops_loop"));
    assert!(manetd(folder.path(), "sweep study.toml --out out").contains("of 3 claims, 2 hold"));
    for (study, cause) in [
        (about("drops_queue"), "drops_queue_full"),
        (about("drops_"), "no metric"),
        (about("messages_RREQ"), "messages_rreq"),
        (about("messages_error"), "for aodv; choose from messages_rreq"),
        (about("hop_distribution"), "is a curve"),
        (
            about("pdf")
                + &claim("drops_x", "of = 'aodv'\nbelow = 1").replace("claim", "claim.cause"),
            "drops_x",
        ),
        (format!("metrics = ['messages_rerq']\n{STUDY}"), "messages_rerq"),
    ] {
        fs::write(folder.path().join("study.toml"), study).unwrap();
        assert_refused(folder.path(), "sweep study.toml --out out", cause);
        assert_refused(folder.path(), "sweep study.toml --out new", cause);
    }
}

#[test]
fn a_stored_claim_about_such_a_count_opens_and_is_undecided() {
    let misspelt = |text: &str| text.replacen("control_packets", "messages_updates", 1);
    let folder = folder_with(&misspelt(STUDY));
    let stored = misspelt(include_str!("stored/runs-format-1.jsonl"));
    fs::write(folder.path().join("runs.jsonl"), stored).unwrap();
    let said = manetd(folder.path(), "sweep study.toml --out .");
    assert!(said.contains("1 hold, 0 do not and 1 are") && said.contains("no metric"), "{said}");
}

#[test]
fn an_axis_that_changes_nothing_at_any_point_is_refused_or_named() {
    let study = |base: &str, axes: &str| {
        folder_with(&format!(
            "runs = 1\nprotocols = ['aodv', 'dsr']\n[base]\nnodes = 5\nduration = 5\n{base}\n[axes]\n{axes}"
        ))
    };
    for (base, axes, cause) in [
        ("mobility = 'gauss-markov'", "pause = [0, 2]", "--pause has no effect with --mobility"),
        ("", "mobility = ['line', 'grid']\nspeed = [1, 2, 3]", "axis speed"),
        ("", "delayed_ack = [false, true]\nflows = [1, 2]", "without --tcp"),
        ("channel = 'ideal'", "rts_threshold = [0, 3000]", "axis rts_threshold"),
        ("", "pause = [10, 20]", "the same simulation"),
        ("", "speed = [5, 5.0]", "the same simulation"),
    ] {
        assert_refused(study(base, axes).path(), "sweep study.toml --out out", cause);
    }
    for (base, axes, is_named) in [
        (
            "",
            "pause = [0, 2]\nmobility = ['gauss-markov', 'random-waypoint']\nrange = [50, 400]",
            false,
        ),
        ("mobility = 'line'\npause = 2", "flows = [1, 2]", false),
        ("", "battery = [1e6, 1e7]", true),
    ] {
        let said = manetd(study(base, axes).path(), "sweep study.toml --out out");
        assert_eq!(said.contains("changed no result"), is_named, "{said}");
    }
}

#[test]
fn another_builds_sweep_is_finished_only_if_all_its_runs_are_confirmed() {
    let folder = folder_with(STUDY);
    let folder = folder.path();
    manetd(folder, "sweep study.toml --out whole -j 1");
    let this_build = manetd(folder, "--version").trim().replace("manetd ", "");
    let run_log = read(folder, "whole/runs.jsonl").replace(&this_build, "9.9");
    let begun = Vec::from_iter(run_log.split_inclusive('\n').take(6));
    fs::create_dir(folder.join("out")).unwrap();
    for line in 1..begun.len() {
        let altered = begun[line].replace("\"link_bytes\":", "\"link_bytes\":1");
        fs::write(folder.join("out/runs.jsonl"), begun.concat().replace(begun[line], &altered))
            .unwrap();
        assert_refused(folder, "sweep study.toml --out out", "gives other results: 9.9");
    }
    fs::write(folder.join("out/runs.jsonl"), begun.concat()).unwrap();
    for _ in 0..2 {
        manetd(folder, "sweep study.toml --out out");
        assert_eq!(outputs(folder, "out"), outputs(folder, "whole"));
    }
    assert!(read(folder, "out/report.html").contains(&format!("runs by manetd {this_build}.")));
}

#[test]
fn of_two_sweeps_that_start_at_once_each_gets_only_its_own_results() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    let words = |nodes: u32, out: &str| format!("sweep {nodes}.toml --out {out}");
    let right = [3, 4].map(|nodes| {
        let study =
            format!("runs = 1\nprotocols = ['aodv']\n[base]\nnodes = {nodes}\nduration = 2");
        fs::write(folder.join(format!("{nodes}.toml")), study).unwrap();
        manetd(folder, &words(nodes, &format!("right{nodes}")));
        read(folder, &format!("right{nodes}/results.csv"))
    });
    for out in (0..30).map(|attempt| attempt.to_string()) {
        let succeeds =
            |nodes| command(folder, &words(nodes, &out)).output().unwrap().status.success();
        std::thread::scope(|scope| [3, 4].map(|nodes| scope.spawn(move || succeeds(nodes))).len());
        let winners = Vec::from_iter((0..2).filter(|&index| succeeds(3 + index as u32)));
        assert_eq!(winners.len(), 1);
        assert_eq!(read(folder, &format!("{out}/results.csv")), right[winners[0]]);
    }
}

#[test]
fn a_sweep_that_failed_before_its_first_run_can_be_corrected() {
    let folder = folder_with(&STUDY.replace("nodes = 10", "nodes = 1"));
    assert_refused(folder.path(), "sweep study.toml --out out", "two nodes");
    fs::write(folder.path().join("study.toml"), STUDY).unwrap();
    manetd(folder.path(), "sweep study.toml --out out");
}
