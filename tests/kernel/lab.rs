//! `manetd lab` and `manetd demo` themselves.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

tests! {
    the_demo_shows_a_failover for ["mdsdv", "dsr"],
    the_demo_fails_without_routing,
    run_reports_what_sim_does,
    run_carries_tcp_past_a_node_that_fails,
    run_measures_another_daemon_on_a_layout,
    several_labs_run_in_the_background,
    nothing_is_left_after_ctrl_c,
    the_next_command_clears_away_a_killed_lab,
    an_ordinary_user_can_have_a_lab,
    nodes_are_stopped_and_started,
    links_are_cut_healed_and_made,
    links_have_loss_delay_and_a_rate,
    links_follow_a_movement_file,
    a_graph_file_names_the_nodes,
    another_daemon_finds_its_node_in_the_environment,
    the_air_is_captured,
    mistakes_are_named,
}

/// manetd with a temporary folder of its own, and so with no other test's labs.
fn manetd_in(folder: &TempDir, arguments: &str) -> Command {
    let mut command = manetd(arguments);
    command.env("TMPDIR", folder.path()).current_dir(folder.path());
    command
}

fn is_alive(pid: &Value) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

fn has_labs(folder: &Path) -> bool {
    let mut entries = folder.read_dir().unwrap();
    entries.any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with("manetd-labs"))
}

fn the_demo_shows_a_failover(protocol: &str) {
    let folder = TempDir::new().unwrap();
    let shown = succeeds(&mut manetd_in(&folder, &format!("demo --proto {protocol}")));
    assert_has(&shown, &["0 -> 1 -> 2 -> 3", "0 -> 5 -> 4 -> 3", "10.77.0.4", "Outage: "]);
    assert!(!has_labs(folder.path()));
}

fn the_demo_fails_without_routing() {
    let folder = TempDir::new().unwrap();
    assert_has(&fails(&mut manetd_in(&folder, "demo --daemon=")), &["no traffic got through"]);
}

fn run_reports_what_sim_does() {
    let folder = TempDir::new().unwrap();
    let scenario = "--json --proto aodv --profile field --nodes 8 --area 600x200 --speed 5 \
        --flows 4 --duration 10";
    let real = json(&mut manetd_in(&folder, &format!("lab run {scenario}")));
    for key in ["sent", "delivered", "pdf", "delay_ms", "control_packets", "nrl"] {
        assert!(real[key].as_f64() > Some(0.0), "{key} in {real}");
    }
    if cfg!(feature = "sim") {
        let simulated = json(&mut manetd(&format!("sim {scenario}")));
        assert!(simulated.as_object().unwrap().keys().all(|key| real.get(key).is_some()));
        assert_eq!(real["sent"], simulated["sent"]);
        let gap = real["pdf"].as_f64().unwrap() - simulated["pdf"].as_f64().unwrap();
        assert!(gap.abs() <= 5.0, "{real}\n{simulated}");
    }
}

fn run_carries_tcp_past_a_node_that_fails() {
    let folder = TempDir::new().unwrap();
    let flags = "--mobility grid --nodes 4 --flows 1 --tcp --start 0 --failing-nodes 1 --uptime 2 \
        --downtime 1 --duration 12";
    let real = json(&mut manetd_in(&folder, &format!("lab run --json {flags}")));
    // The channel carries 1 Mb/s.
    let goodput = real["tcp_goodput_kbit_s"].as_f64().unwrap();
    assert!((40.0..1000.0).contains(&goodput) && real["flows_connected"] == 1, "{real}");
    assert_eq!(real["tcp_bytes"], real["per_flow"][0]["tcp_bytes"]);
}

fn run_measures_another_daemon_on_a_layout() {
    let folder = TempDir::new().unwrap();
    let mut run = manetd_in(&folder, "lab run --json --topology grid:3x2 --flows 12 --duration 8");
    let results = json(run.args(["--daemon", "manetd --proto dsdv wlan0"]));
    assert_eq!((&results["proto"], &results["flows_connected"]), (&"other".into(), &12.into()));
    assert!(results["control_packets"].as_u64() > Some(0));
}

/// Ends the labs that outlive their command, even if the test fails.
struct Background(TempDir);

impl Drop for Background {
    fn drop(&mut self) {
        for name in ["one", "two"] {
            let _ = manetd_in(&self.0, &format!("lab down --name {name}")).output();
        }
    }
}

fn several_labs_run_in_the_background() {
    // Too long a path for a socket's name.
    let labs = Background(TempDir::with_prefix("long".repeat(30)).unwrap());
    let lab = |arguments: &str| manetd_in(&labs.0, &format!("lab {arguments}"));
    let interfaces =
        || std::fs::read_to_string("/proc/thread-self/net/dev").unwrap().lines().count();
    let before = interfaces();
    assert_has(&succeeds(&mut lab("up line:2 --name one")), &["Lab one is up with 2 nodes"]);
    succeeds(&mut lab("up --topology grid:2x2 --proto aodv --name two"));
    assert_eq!(interfaces(), before);
    assert_has(&fails(&mut lab("up --name one")), &["already up"]);
    assert_has(&fails(&mut lab("status")), &["--name among one, two"]);
    assert_has(&succeeds(&mut lab("--name two exec 3 -- manetd status")), &["aodv", "10.77.0.4"]);
    let status = json(&mut lab("status --name two --json"));
    succeeds(&mut lab("down --name two"));
    eventually("it has ended", || {
        !is_alive(&status["pid"]) && !is_alive(&status["nodes"][0]["pid"])
    });
    assert_has(&succeeds(&mut lab("status")), &["10.77.0.2", "running"]);
    succeeds(&mut lab("down"));
    assert_has(&succeeds(&mut lab("down")), &["No lab is up"]);
    assert!(!has_labs(labs.0.path()));
}

/// The processes of a lab of two nodes, with one that a user has left running.
fn populate(lab: &Lab) -> [Value; 3] {
    let script = "sleep 300 >/dev/null 2>&1 & echo $!";
    let left = json(lab.command("exec 0 -- sh -c").arg(script));
    let status = lab.status();
    let pids = [left, status["nodes"][0]["pid"].clone(), status["nodes"][1]["pid"].clone()];
    assert!(pids.iter().all(is_alive));
    pids
}

fn nothing_is_left_after_ctrl_c() {
    let mut lab = Lab::up("line:2");
    let pids = populate(&lab);
    assert!(lab.owner.end(Signal::SIGINT).success());
    eventually("all have ended", || !pids.iter().any(is_alive));
    assert!(!has_labs(lab.folder.path()));

    for arguments in ["demo --daemon=", "lab run --nodes 3 --flows 1"] {
        let mut command = manetd_in(&lab.folder, arguments);
        let mut process = Process::spawn(&mut command, lab.folder.path().join("log"));
        eventually("its lab is there", || has_labs(lab.folder.path()));
        process.end(Signal::SIGINT);
        assert_has(&process.log(), &["interrupted"]);
        assert!(!has_labs(lab.folder.path()));
    }
}

fn the_next_command_clears_away_a_killed_lab() {
    let mut lab = Lab::up("line:2");
    let pids = populate(&lab);
    lab.owner.end(Signal::SIGKILL);
    assert_has(&fails(&mut lab.command("status")), &["no lab is up"]);
    eventually("all have ended", || !pids.iter().any(is_alive));
    assert!(!has_labs(lab.folder.path()));
}

fn an_ordinary_user_can_have_a_lab() {
    need_root();
    let home = Host::new();
    let program = home.public_manetd();
    let as_nobody = |arguments: &str| {
        let mut command = Command::new(&program);
        command.args(arguments.split(' ')).env("TMPDIR", home.path("")).current_dir("/");
        command.uid(65534).gid(65534);
        command
    };
    let mut owner = Process::spawn(&mut as_nobody("lab up line:3 --foreground"), home.path("log"));
    eventually("it is up or has failed", || !owner.log().is_empty());
    if owner.log().contains("cannot make a user namespace") || owner.log().contains("/dev/net/tun")
    {
        skip("ordinary users have no user namespaces or no TAP devices here");
    }
    eventually("routes have spread", || {
        succeeds(&mut as_nobody("lab exec 0 -- manetd routes")).contains("10.77.0.3")
    });
    succeeds(&mut as_nobody("lab down"));
    assert!(owner.wait().success() && !has_labs(&home.path("")));
}

fn nodes_are_stopped_and_started() {
    let lab = Lab::up("line:3");
    let relay = || lab.status()["nodes"][1].take();
    let first = relay()["pid"].take();
    lab.order("stop 10.77.0.2");
    assert_eq!((&relay()["daemon"], is_alive(&first)), (&"stopped".into(), false));
    assert_has(&lab.order("log 1"), &["routing as 10.77.0.2", "stopped"]);
    lab.order("start 1");
    let second = lab[1].ask("status")["pid"].take();
    lab.order("restart 1");
    assert!(!is_alive(&second) && is_alive(&relay()["pid"]));
    lab.flow(0, 2).settle();
    assert_eq!(lab.command("exec 1 -- sh -c").arg("exit 7").status().unwrap().code(), Some(7));
}

fn links_are_cut_healed_and_made() {
    let lab = Lab::bare("line:3");
    let (mut there, mut back) = (lab.flow(0, 1), lab.flow(1, 0));
    there.settle();
    lab.order("cut 0 1 --one-way");
    assert_eq!(there.stream(20), 0);
    back.single();
    assert_has(&lab.order("status"), &["Cut: 0 -> 1\n"]);
    lab.order("cut 0 1");
    assert_eq!(back.stream(20), 0);
    lab.order("heal 0 1");
    there.settle();

    let mut far = lab.flow(0, 2);
    assert_eq!(far.stream(20), 0);
    lab.order("link 0 2");
    far.settle();
    lab.order("heal");
    assert_eq!(far.stream(20), 0);
}

/// A loaded machine only adds time, so these are lower bounds.
fn links_have_loss_delay_and_a_rate() {
    let lab = Lab::bare("line:2 --delay 80ms");
    let mut flow = lab.flow(0, 1);
    flow.settle();
    assert!(flow.single() >= millis(80));
    lab.order("link 0 1 --loss 50 --one-way");
    let arrived = flow.stream(200);
    assert!((50..150).contains(&arrived), "{arrived}");
    assert_eq!(lab.status()["links"][0]["delay_s"], 0.08, "what is left out stays");
    lab.order("link 0 1 --loss 0 --delay 0s --stall 300ms --stall-every 500ms");
    flow.settle();
    eventually("a stall is met", || flow.single() >= millis(100));
    lab.order("link 0 1 --stall 0s --rate 8Mb");
    let began = Instant::now();
    transfer(&lab[0], &lab[1], address(1));
    assert!(began.elapsed() >= secs(1));
    assert_eq!(lab.status()["links"][0]["rate"], 8e6);
}

fn links_follow_a_movement_file() {
    let files = Host::new();
    let place = |node, x| format!("$node_({node}) set X_ {x}\n$node_({node}) set Y_ 0\n");
    let trip = "$ns_ at 0.5 \"$node_(1) setdest 100 0 200\"\n";
    files.write("trip.ns", &(place(0, 0) + &place(1, 900) + trip));
    let lab = Lab::up(&format!("--movement {} --proto dream", files.path("trip.ns").display()));
    lab.flow(0, 1).settle();
    assert!(lab.status()["uptime_s"].as_f64() > Some(3.7));
}

fn a_graph_file_names_the_nodes() {
    let files = Host::new();
    let links = r#"[{"source": "roof", "target": "mast"}, {"source": "mast", "target": "barn"}]"#;
    files.write("farm.json", &format!(r#"{{"links": {links}}}"#));
    let lab = Lab::up(files.path("farm.json").to_str().unwrap());
    let mut flow = lab.flow(0, 2);
    flow.settle();
    assert_eq!(flow.hops, 2);
    assert_has(&lab.order("exec barn -- manetd status"), &["10.77.0.3"]);
}

fn another_daemon_finds_its_node_in_the_environment() {
    let script =
        "echo \"$MANETD_LAB_NODE at $MANETD_LAB_ADDRESS\"; manetd --proto dsr wlan0; echo over";
    let mut lab = Lab::of(manetd("lab up line:3 --foreground --daemon").arg(script));
    lab.flow(0, 2).settle();
    lab.order("stop 2");
    assert_has(&lab.order("log 2"), &["2 at 10.77.0.3", "stopped"]);
    // Killing the lab, as dropping it does, would leave the shells' children for the next command.
    lab.order("down");
    assert!(lab.owner.wait().success());
}

fn the_air_is_captured() {
    let files = Host::new();
    let mut lab = Lab::up(&format!("line:2 --pcap {}", files.path("air.pcap").display()));
    lab.flow(0, 1).settle();
    let sent: u64 = lab.frames().iter().sum();
    lab.order("down");
    assert!(lab.owner.wait().success());
    let file = std::fs::File::open(files.path("air.pcap")).unwrap();
    let (mut capture, mut hellos, mut frames) =
        (pcap_file::pcap::PcapReader::new(file).unwrap(), 0, 0);
    while let Some(packet) = capture.next_packet() {
        frames += 1;
        hellos += usize::from(packet.unwrap().data().get(42..45) == Some(&[0xd5, 2, 1]));
    }
    assert!(frames >= sent && hellos > 0, "{frames} of {sent} frames, {hellos} of MDSDV");
}

fn mistakes_are_named() {
    let lab = Lab::bare("line:3");
    for (arguments, expected) in [
        ("cut 0 2", "there is no link between 0 and 2"),
        ("cut 0 7", "there is no node \"7\""),
        ("link 1 1", "two different nodes"),
        ("link 0 1 --delay 5", "as in 5ms"),
        ("link 0 1 --loss 101", "between 0 and 100"),
        ("exec 0 -- no-such-program", "cannot run no-such-program"),
        ("up star:3 --name b", "neither a file nor a layout"),
        ("up --proto adov --name b", "did you mean \"aodv\"?"),
        ("up --name ../b", "letters, digits"),
        ("up --pcap /absent/air --name b", "cannot write /absent/air"),
    ] {
        assert_has(&fails(&mut lab.command(arguments)), &[expected]);
    }
    let mut run = lab.command("run --nodes 2 --flows 1 --daemon no-such-daemon");
    assert_has(&fails(&mut run), &["the daemon of node", "no-such-daemon"]);
}
