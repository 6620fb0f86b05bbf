//! means.csv and verdicts.csv.

use std::collections::BTreeMap;
use std::fs;

use super::sweeps::folder_with;
use super::*;

const STUDY: &str = r#"
runs = 3
protocols = ["aodv", "quick", "named", "oracle"]
metrics = ["pdf", "delay_ms", "hop_distribution"]
base = { nodes = 10, area = "800x300", duration = 10 }
axes = { speed = [1, 20] }
series.quick = { proto = "aodv", profile = "field" }
series.named = { proto = "aodv", profile = "field", label = "=Ours, \"tuned\"" }
"#;

fn rows(folder: &Path, name: &str) -> Vec<BTreeMap<String, String>> {
    let mut reader = csv::Reader::from_path(folder.join("out").join(name)).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

#[test]
fn the_means_and_intervals_are_those_of_the_runs() {
    let folder = folder_with(STUDY);
    manetd(folder.path(), "sweep study.toml --out out");
    let (means, runs) = (rows(folder.path(), "means.csv"), rows(folder.path(), "results.csv"));
    assert_eq!(means.len(), 4 * 2 * 2);
    for row in &means {
        let own =
            runs.iter().filter(|run| ["series", "speed"].iter().all(|&it| run[it] == row[it]));
        let values = Vec::from_iter(own.map(|run| run[&row["metric"]].parse::<f64>().unwrap()));
        let mean = values.iter().sum::<f64>() / 3.0;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / 2.0;
        // Student's t with two degrees of freedom.
        let margin = 4.302_652_73 * (variance / 3.0).sqrt();
        let expected = [3.0, mean, mean - margin, mean + margin];
        for (name, value) in ["runs", "mean", "ci95_low", "ci95_high"].into_iter().zip(expected) {
            assert!((row[name].parse::<f64>().unwrap() - value).abs() < 1e-3, "{name}: {row:?}");
        }
    }
    let labels = Vec::from_iter(means.iter().step_by(2).take(4).map(|row| &row["label"]));
    assert_eq!(labels, ["AODV", "Quick (field)", "'=Ours, \"tuned\"", "Oracle"]);
    assert!(read(folder.path(), "out/report.html").contains("Quick (field)</text>"));
}

#[test]
fn every_verdict_has_a_row_for_each_reading_and_part() {
    let folder = folder_with(verdicts::STUDY);
    fs::write(folder.path().join("paper.csv"), verdicts::PAPER).unwrap();
    manetd(folder.path(), "sweep study.toml --out out");
    let rows = rows(folder.path(), "verdicts.csv");
    let columns = ["claim", "counted", "reading", "verdict", "part", "test_verdict"];
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| columns.map(|it| &*row[it]).join(" "))),
        [
            "1 true stated fails 1 fails",
            "1 true stated fails 2 fails",
            // Its interval is within the bounds, but that of one half of the seeds is not.
            "1 true inferred fails 1 undecided",
            "1 true inferred fails 2 fails",
            "2 true stated fails 1 fails",
            "2 true inferred holds 1 holds",
            "3 false inferred holds 1 holds",
        ]
    );
    let [low, value, high] =
        ["ci95_low", "value", "ci95_high"].map(|it| rows[5][it].parse::<f64>().unwrap());
    assert!(1.8 < low && low < value && value < high && high < 2.2, "{:?}", rows[5]);
}

#[test]
fn a_table_of_the_users_under_one_of_these_names_is_kept() {
    let folder = folder_with(STUDY);
    manetd(folder.path(), "sweep study.toml --out out --runs 1");
    assert!(rows(folder.path(), "means.csv").iter().all(|row| row["ci95_low"].is_empty()));
    fs::write(folder.path().join("out/means.csv"), "series,pdf\n").unwrap();
    let output = command(folder.path(), "sweep study.toml --out out --runs 1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && said.contains("means.csv") && !said.contains("verdicts"),
        "{said}"
    );
    assert_eq!(read(folder.path(), "out/means.csv"), "series,pdf\n");
}
