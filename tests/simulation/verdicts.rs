//! A study's claims: two readings, sentences of several parts, and verdicts that must repeat.

use super::sweeps::folder_with;
use super::*;

/// Each flow sends 4 packets a second for 10 s: 40 packets.
pub const STUDY: &str = r#"
finding = "Flows <send> packets."
published = "paper.csv"
runs = 4
confirm = true
protocols = ["aodv", "dsdv"]
metrics = ["sent"]
base = { nodes = 6, area = "150x150", flows = 1, start = 1, duration = 11 }

[inferred]
about = "We think that there were <two> flows."
base = { flows = 2 }
series.dsdv = { flows = 4 }

[[experiment]]
name = "speed"
axes = { speed = [1, 2, 3], pause = [0, 11] }

[[experiment]]
name = "aside"
only = "inferred"

[[claim]]
text = "Both send 80 packets."
correction = "The paper says <8>."
experiment = "speed"
metric = "sent"
is = "about 80"
part = [{ of = "aodv" }, { of = "dsdv" }]

[[claim]]
text = "DSDV sends more."
main = true
experiment = "speed"
metric = "sent"
of = "dsdv"
over = "aodv"
at = { speed = [1, 3] }
is = "more"
everywhere = true

[[claim]]
text = "AODV sends something."
counted = false
experiment = "aside"
metric = "sent"
of = "aodv"
above = 0
"#;

/// Nodes that never leave make one scenario, whatever their speed.
pub const PAPER: &str = "experiment,protocol,metric,speed,pause,mean\nspeed,aodv,sent,1,0,80\n\
    speed,aodv,sent,1,11,50\nspeed,aodv,sent,2,11,110\nspeed,aodv,pdf,1,0,9\n";

fn folder_for(study: &str) -> tempfile::TempDir {
    let folder = folder_with(study);
    std::fs::write(folder.path().join("paper.csv"), PAPER).unwrap();
    folder
}

fn marks(report: &str, text: &str, rows: usize) -> Vec<String> {
    let rows = report.lines().skip_while(|row| !row.contains(text)).take(rows);
    rows.map(|row| row.chars().filter(|mark| "✓✗–".contains(*mark)).collect()).collect()
}

#[test]
fn each_claim_is_decided_as_stated_and_as_inferred() {
    let folder = folder_for(STUDY);
    let said = manetd(folder.path(), "sweep study.toml --out out");
    for line in [
        "of 2 claims, as stated 0 hold, 2 do not and 0 are undecided; as inferred 1 hold, 1 do not",
        "Does that reappear? As stated, no; as inferred, yes.",
        "as stated, near the published values: sent 0 of 2, pdf 0 of 1",
        "as inferred, near the published values: sent 2 of 2, pdf 0 of 1",
        "104 runs",
    ] {
        assert!(said.contains(line), "{line}\n{said}");
    }
    let report = read(folder.path(), "out/report.html");
    assert_eq!(marks(&report, "Both send 80", 3), ["✗✗", "✗✓", "✗✗"]);
    assert_eq!(marks(&report, "AODV sends something", 1), ["–✓"]);
    for text in ["Flows &lt;send&gt;", "&lt;two&gt; flows", "Corrected: The paper says &lt;8&gt;"] {
        assert!(report.contains(text), "{text}");
    }
}

/// Each run has a file of its own, and the second two runs send twice as much as the first two.
#[test]
fn a_verdict_that_the_second_range_of_seeds_does_not_repeat_is_undecided() {
    let study = "runs = 4\nprotocols = [\"aodv\"]\n[base]\nnodes = 2\nduration = 11\ntraffic = \"{run}.ns\"\n\
        [[claim]]\ntext = \"Few.\"\nmetric = \"sent\"\nof = \"aodv\"\nis = \"at most 75\"\n\
        [[claim]]\ntext = \"Some.\"\nmetric = \"sent\"\nof = \"aodv\"\nis = \"at least 1\"\n";
    let folder = folder_with(&format!("confirm = true\n{study}"));
    for (run, interval) in [(1, 0.25), (2, 0.25), (3, 0.125), (4, 0.125)] {
        let flow = format!(
            "set c [$ns_ create-connection CBR $node_(0) CBR $node_(1) 0]\n\
             $c set interval_ {interval}\n$ns_ at 1 \"$c start\"\n"
        );
        std::fs::write(folder.path().join(format!("{run}.ns")), flow).unwrap();
    }
    let said = manetd(folder.path(), "sweep study.toml --out out");
    assert!(said.contains("1 hold, 0 do not and 1 are undecided"), "{said}");
    assert!(read(folder.path(), "out/report.html").contains("halves: ✓ ✗"));
}

#[test]
fn a_mistake_in_a_reading_or_a_claim_is_named() {
    for (right, wrong, cause) in [
        ("series.dsdv", "series.dsr", "no experiment here runs this protocol"),
        ("base = { flows = 2 }", "runs = 9", "no key \"runs\""),
        ("only = \"inferred\"", "only = \"guessed\"", "expected stated or inferred"),
        ("name = \"aside\"", "name = \"speed-inferred\"", "two experiments are named"),
        ("main = true", "", "need each other"),
        ("is = \"more\"", "is = \"bigger\"", "expected the same, more"),
        ("is = \"more\"", "is = \"more\"\nabove = 1", "a claim needs"),
        ("is = \"about 80\"", "is = \"more\"", "a comparison needs `over`"),
        ("{ of = \"dsdv\" }", "{ off = \"dsdv\" }", "no key \"off\""),
        ("speed = [1, 3]", "speed = [1, 4]", "no such value"),
        ("speed = [1, 3]", "speed = []", "the list is empty"),
        ("over = \"aodv\"", "over = { protocol = \"aodv\", speed = 1 }", "the same axes"),
    ] {
        let folder = folder_for(&STUDY.replace(right, wrong));
        assert_refused(folder.path(), "sweep study.toml --out out", cause);
    }
}
