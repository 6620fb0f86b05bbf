//! What commands do to the files in their way, and when their own output has nowhere to go.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use tempfile::tempdir;

use super::sweeps::folder_with;
use super::*;

const SIM: &str = "sim --proto aodv --nodes 5 --duration 5";
const ALL_OUTPUTS: &str = "--out run --trace t --pcap c --replay r";
const STUDY: &str = "runs = 1\nprotocols = ['aodv']\nmetrics = ['pdf', 'energy_per_node']\n\
    [base]\nnodes = 5\nduration = 5\n";
const FOREIGN: &str = "not an earlier output";

pub fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names = Vec::from_iter(entries.map(|name| name.into_string().unwrap()));
    names.sort();
    names
}

fn closed_pipe() -> Stdio {
    std::io::pipe().unwrap().1.into()
}

fn full_disk() -> Stdio {
    File::options().write(true).open("/dev/full").unwrap().into()
}

#[test]
fn no_input_is_replaced_under_any_name() {
    let (folder, walk) = (tempdir().unwrap(), "time,node,x,y\n0,0,0,0\n0,1,100,0\n");
    let folder = folder.path();
    for name in ["nodes.csv", "movement.ns"] {
        fs::write(folder.join(name), walk).unwrap();
    }
    symlink("nodes.csv", folder.join("soft")).unwrap();
    fs::hard_link(folder.join("nodes.csv"), folder.join("hard")).unwrap();
    for words in ["--out .", "--trace ./nodes.csv", "--pcap soft", "--replay hard"] {
        assert_refused(folder, &format!("sim --movement nodes.csv {words}"), "an input");
    }
    assert_refused(folder, "scenario export --movement movement.ns --out . --force", "an input");
    assert_eq!([read(folder, "nodes.csv"), read(folder, "movement.ns")], [walk; 2]);
}

#[test]
fn another_programs_file_is_refused_before_the_work() {
    // As tcpdump writes it, with the start of one frame.
    let mut tcpdump = vec![0xd4, 0xc3, 0xb2, 0xa1, 2, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    tcpdump.extend([0, 0, 4, 0, 1, 0, 0, 0].into_iter().chain([0x5e; 60]));
    for (words, name, contents) in [
        (format!("{SIM} --trace mine"), "mine", &b"{\"t\":0,\"x\":1}\n"[..]),
        (format!("{SIM} --pcap mine"), "mine", &tcpdump),
        (format!("{SIM} --replay mine"), "mine", b"<!doctype html>\n<title>Notes</title>"),
        (format!("{SIM} --out ."), "flows.csv", b"flow,src,dst\n"),
        (format!("{SIM} --out ."), "energy_per_node.svg", b"<svg/>"),
        ("sweep study.toml --out .".into(), "timeline.csv", b"study,experiment\n"),
        #[cfg(feature = "manual")]
        ("manual --out .".into(), "manetd.1", b".TH mine 1\n"),
    ] {
        let folder = folder_with(STUDY);
        fs::write(folder.path().join(name), contents).unwrap();
        assert_refused(folder.path(), &words, FOREIGN);
        assert_eq!(fs::read(folder.path().join(name)).unwrap(), contents);
        assert_eq!(names_in(folder.path()).len(), 2, "{words}");
    }
    let folder = tempdir().unwrap();
    for (words, cause) in [
        ("--trace t --replay none/r", "No such file"),
        ("--trace t --pcap ./t", "two outputs"),
        ("--trace t --replay .", "a folder"),
    ] {
        assert_refused(folder.path(), &format!("{SIM} {words}"), cause);
        assert_eq!(names_in(folder.path()), [""; 0]);
    }
}

#[test]
fn a_rerun_replaces_its_own_files_and_keeps_their_links_and_modes() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    symlink("elsewhere", folder.join("t")).unwrap();
    File::create(folder.join("r"))
        .unwrap()
        .set_permissions(PermissionsExt::from_mode(0o640))
        .unwrap();
    fs::write(folder.join(".c.killed.manetd-draft"), "half").unwrap();
    let run = |seed| {
        manetd(folder, &format!("{SIM} {ALL_OUTPUTS} --seed {seed}"));
        ["elsewhere", "c", "r", "run/flows.csv"].map(|name| fs::read(folder.join(name)).unwrap())
    };
    assert!(run(1).iter().zip(&run(2)).all(|(first, second)| first != second));
    assert_eq!(names_in(folder), ["c", "elsewhere", "r", "run", "t"]);
    assert!(folder.join("t").is_symlink());
    assert_eq!(fs::metadata(folder.join("r")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_refused(folder, &format!("{SIM} --trace r"), FOREIGN);
}

#[test]
fn a_sweep_removes_only_the_figures_that_it_drew_and_no_longer_draws() {
    let folder = folder_with(STUDY);
    let (folder, figures) = (folder.path(), folder.path().join("figures"));
    manetd(folder, "sweep study.toml --out .");
    fs::copy(figures.join(&names_in(&figures)[0]), figures.join("009-kept.svg")).unwrap();
    fs::write(folder.join("study.toml"), STUDY.replace("'pdf', 'energy_per_node'", "'hops'"))
        .unwrap();
    manetd(folder, "sweep study.toml --out .");
    assert_eq!(names_in(&figures), ["001-study-sweep-mean-hops.svg", "009-kept.svg"]);

    assert_refused(folder, &format!("{SIM} --out ."), FOREIGN);
    let annotated = read(folder, "results.csv").replace('\n', ",remark\n");
    fs::write(folder.join("results.csv"), annotated).unwrap();
    assert_refused(folder, "sweep study.toml --out .", FOREIGN);
}

#[test]
fn a_write_that_fails_leaves_the_earlier_file_and_the_other_results() {
    let folder = tempdir().unwrap();
    manetd(folder.path(), &format!("{SIM} --trace t --replay r"));
    let before = ["t", "r"].map(|name| read(folder.path(), name));
    // No file may grow beyond 10 or 20 kB, depending on the shell.
    let script = format!("trap '' XFSZ; ulimit -f 20; exec \"$0\" {SIM} --seed 2 {ALL_OUTPUTS}");
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_manetd")]).current_dir(&folder);
    let output = shell.output().unwrap();
    assert!(!output.status.success() && output.stderr.starts_with(b"error: cannot write"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("Delivered"));
    assert_eq!(read(folder.path(), "t"), before[0]);
    assert!(read(folder.path(), "r").ends_with("</html>\n"));
    assert_eq!(names_in(folder.path()), ["r", "run", "t"]);
}

#[test]
fn a_closed_pipe_or_a_full_log_loses_no_result() {
    for nowhere in [closed_pipe, full_disk] {
        let folder = folder_with(&STUDY.replace("runs = 1", "runs = 100"));
        fs::write(folder.path().join("m.ns"), "$node_(0) set X_ 0\n$node_(1) set X_ 9\n").unwrap();
        let sim = format!("sim --movement m.ns --duration 5 {ALL_OUTPUTS}");
        for words in [&sim, "sweep study.toml --out out"] {
            let mut command = command(folder.path(), words);
            let status = command.stdout(nowhere()).stderr(nowhere()).status().unwrap();
            assert!(matches!(status.code(), Some(0 | 1)), "{words}: {status}");
        }
        assert_eq!(names_in(folder.path()), ["c", "m.ns", "out", "r", "run", "study.toml", "t"]);
        assert_eq!(read(folder.path(), "out/results.csv").lines().count(), 1 + 100);
    }
}

#[test]
fn a_trace_may_go_to_standard_output() {
    let folder = tempdir().unwrap();
    let words = format!("{SIM} --json --trace /dev/stdout --pcap /dev/null --replay r");
    let run = |stdout: Stdio| command(folder.path(), &words).stdout(stdout).status().unwrap();
    assert!(run(closed_pipe()).success() && folder.path().join("r").exists());
    assert!(run(File::create(folder.path().join("log")).unwrap().into()).success());
    assert_eq!(read(folder.path(), "log"), manetd(folder.path(), &words));
}
