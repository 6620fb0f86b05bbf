//! Keys, with `--key-file`.

use std::os::unix::fs::{FileExt, PermissionsExt};

use nix::sys::signal::Signal;

use crate::support::*;

const OLD: &str = "the secret of last year";
const NEW: &str = "the secret of this year";

tests! {
    only_holders_of_the_key_take_part for ["mdsdv", "aodv", "dsr"],
    keys_are_rotated_without_a_loss for ["mdsdv", "dsr"],
    late_broadcasts_are_accepted,
    a_tunnel_gateway_passes_on_no_plain_packet,
    replays_are_refused_even_after_a_restart,
    the_lack_of_a_key_is_said_once,
    a_passphrase_does_not_stay_in_memory,
    keygen_makes_a_private_key_that_is_never_shown,
}

fn keyed(layout: &str, flags: &str) -> (Lab, Vec<Process>) {
    let lab = Lab::bare(layout);
    lab.hosts.iter().for_each(|host| host.write("key", OLD));
    let daemons = lab.start_all(&format!("--key-file key {flags}"));
    (lab, daemons)
}

fn only_holders_of_the_key_take_part(protocol: &str) {
    let (lab, mut daemons) = keyed("line:4", &format!("--proto {protocol}"));
    lab.flow(0, 3).settle();
    transfer(&lab[0], &lab[3], address(3));
    daemons[1].end(Signal::SIGKILL);
    daemons[1] = lab[1].start(&format!("--proto {protocol} --key-file key wlan0"));
    lab.flow(3, 0).settle();

    lab[3].write("key", NEW);
    for flags in ["--key-file key", ""] {
        daemons[3].end(Signal::SIGTERM);
        daemons[3] = lab[3].start(&format!("--proto {protocol} {flags} wlan0"));
        let (mut flow, before) = (lab.flow(3, 0), lab[2].counter("rejected/unauthenticated"));
        eventually("the stranger is refused", || {
            assert_eq!(flow.stream(10), 0);
            lab[2].counter("rejected/unauthenticated") >= before + 3
        });
    }
    assert_eq!(daemons[2].times_logged(": it has another key"), 1);
    assert_has(&lab[2].run(&mut manetd("status")), &["10.77.0.4", ": it has no key"]);
}

fn keys_are_rotated_without_a_loss(protocol: &str) {
    let (lab, daemons) = keyed("line:3", &format!("--proto {protocol} {CALM}"));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    flow.loses_nothing_while(|| {
        for keys in [&[OLD, NEW][..], &[NEW, OLD], &[NEW]] {
            for (host, daemon) in lab.hosts.iter().zip(&daemons) {
                let before = host.ask("status")["key_fingerprints"].clone();
                host.write("key", &keys.join("\n"));
                daemon.reload();
                eventually("they are in force", || {
                    host.ask("status")["key_fingerprints"] != before
                });
                std::thread::sleep(millis(300));
            }
        }
    });
    assert!(lab.hosts.iter().all(|host| host.counter("rejected/unauthenticated") == 0));
    lab[2].write("key", OLD);
    daemons[2].reload();
    eventually("the old key is refused", || {
        flow.stream(1);
        [1, 2].iter().any(|&node| lab[node].counter("rejected/unauthenticated") > 0)
    });
}

fn a_tunnel_gateway_passes_on_no_plain_packet() {
    let (lab, lan) = (Lab::bare("line:2"), Host::new());
    lab[0].wire("lan", "192.168.1.1/24", &lan, "192.168.1.2/24");
    lab[0].write("key", OLD);
    let mut gateway = lab[0]
        .start("--key-file key --plaintext --forwarding tunnel --announce 192.168.1.0/24 wlan0");
    lab[1].add_route("192.168.1.0/24", "10.77.0.1");
    let mut flow = Flow::new(&lab[1], &lan, "192.168.1.2");
    lab.flow(1, 0).settle();
    assert_eq!(flow.stream(50), 0);
    // They would arrive but for the daemon's filter.
    gateway.end(Signal::SIGKILL);
    lab[0].tool("tc filter del dev wlan0 ingress");
    flow.settle();
}

fn late_broadcasts_are_accepted() {
    let (lab, _daemons) = keyed("line:3 --broadcast-delay 200ms", "--forwarding tunnel");
    let mut flow = lab.flow(0, 2);
    flow.settle();
    let received = || lab[1].counter("events/message_received");
    let before = received();
    eventually("broadcasts have come amid the data", || {
        flow.stream(50);
        received() >= before + 4
    });
    for host in &lab.hosts {
        assert_eq!(host.ask("status")["counters"]["rejected"], serde_json::json!({}));
    }
}

fn replays_are_refused_even_after_a_restart() {
    let (lab, mut daemons) = keyed("line:2", "--forwarding tunnel");
    let mut flow = lab.flow(0, 1);
    flow.settle();
    let recorder = Recorder::new(&lab[1], address(0));
    flow.settle();
    let (recording, send) = (recorder.take(), inject(&lab[0], address(1), 6690));
    let replay = || recording.iter().for_each(|(_, datagram)| send(datagram));
    replay();
    eventually("they are counted", || lab[1].counter("rejected/replayed") >= 20);
    daemons[1].end(Signal::SIGKILL);
    daemons[1] = lab[1].start("--key-file key --forwarding tunnel wlan0");
    replay();
    flow.settle();
    replay();
    flow.settle();
    assert_eq!(flow.duplicates, 0);
}

fn the_lack_of_a_key_is_said_once() {
    let [host, _other] = wired_pair();
    let daemon = host.start("eth0");
    daemon.reload();
    assert_has(&host.run(&mut manetd("status")), &["anyone in range can read the mesh"]);
    assert_eq!(daemon.times_logged("anyone in range can read the mesh"), 1);
}

fn a_passphrase_does_not_stay_in_memory() {
    let [host, _other] = wired_pair();
    host.write("key", &format!("# A comment that is kept out of the way\n{OLD}\n"));
    let daemon = host.start("--key-file key --hostname is-remembered eth0");
    daemon.reload();
    let memory = std::fs::File::open(format!("/proc/{}/mem", daemon.id())).unwrap();
    let mut all = Vec::new();
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", daemon.id())).unwrap();
    for line in maps.lines().filter(|line| line.contains(" rw-p ")) {
        let mut ends = line.split(['-', ' ']).map(|it| u64::from_str_radix(it, 16));
        let [start, end] = [(); 2].map(|()| ends.next().unwrap().unwrap());
        let mut region = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut region, start).unwrap();
        all.extend(region.into_iter().filter(u8::is_ascii_graphic));
    }
    let holds = |text: &str| str::from_utf8(&all).unwrap().contains(&text.replace(' ', ""));
    assert!(holds("is-remembered") && !holds(OLD));
}

fn keygen_makes_a_private_key_that_is_never_shown() {
    let [host, _other] = wired_pair();
    host.run(&mut manetd("keygen key"));
    assert_has(&host.refusal("keygen key"), &["cannot create key"]);
    assert_eq!(host.path("key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    host.run(std::process::Command::new("sh").args(["-c", "umask 022; $0 keygen >loose", MANETD]));
    assert_eq!(host.path("loose").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let secret = std::fs::read_to_string(host.path("key")).unwrap();
    assert_eq!(secret.trim().len(), 64);
    let daemon = host.start("--key-file key --log-level debug eth0");
    let shown = ["status", "routes", "neighbours"].map(|question| host.ask(question).to_string());
    assert!(!(shown.concat() + &daemon.log()).contains(secret.trim()));
    assert_eq!(daemon.times_logged("WARN"), 0);
}
