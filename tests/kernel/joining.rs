//! The addresses that `--join` gives. Its radios are tested in a virtual machine, by `benches/wifi/joining.py`.

use std::fs;
use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

tests! {
    a_chosen_address_lasts_through_restarts_and_is_taken_back,
    another_device_of_the_same_name_has_its_own_address,
    the_operator_s_address_replaces_a_chosen_one,
    of_two_chosen_duplicates_one_moves_for_good for ["line:2", "line:4"],
    duplicates_with_a_key_part_too for ["line:2", "ring:3"],
    duplicates_with_a_key_part_when_their_meshes_meet,
    the_operator_s_address_never_moves,
    a_fixed_address_stays_and_a_chosen_one_gives_way,
    the_map_can_be_served_at_the_chosen_address_alone,
}

const TWIN: &str = "10.77.9.9";

fn join(host: &Host, flags: &str) -> Process {
    let open = if flags.contains("--key-file") { "" } else { "--open" };
    let mut command = manetd(&format!("--join air {open} {flags}"));
    host.await_daemon(host.spawn(command.env("STATE_DIRECTORY", host.path(""))))
}

fn name(host: &Host) -> String {
    host.ask("status")["address"].as_str().unwrap_or_default().to_owned()
}

fn has_address(host: &Host, address: &str) -> bool {
    host.visit(|| std::net::UdpSocket::bind((address, 0)).is_ok())
}

/// Takes the node's address away, and has it remember [`TWIN`] as its own choice.
fn make_twin(lab: &Lab, node: usize) {
    lab[node].remove_address("wlan0", &format!("{}/16", address(node)));
    join(&lab[node], "wlan0").end(Signal::SIGTERM);
    let files = fs::read_dir(lab[node].path("")).unwrap().map(|file| file.unwrap().file_name());
    let stored =
        files.map(|name| name.into_string().unwrap()).find(|it| it.starts_with("address-"));
    lab[node].write(&stored.unwrap(), &format!("{TWIN}/16"));
}

fn a_fixed_address_stays_and_a_chosen_one_gives_way() {
    let lab = Lab::bare("line:2");
    make_twin(&lab, 0);
    lab[1].remove_address("wlan0", "10.77.0.2/16");
    let mut daemons = [join(&lab[0], "wlan0"), join(&lab[1], &format!("--address {TWIN} wlan0"))];
    eventually("the other moves", || ![TWIN, ""].contains(&&*name(&lab[0])));
    Flow::new(&lab[0], &lab[1], TWIN).settle();
    daemons[1].end(Signal::SIGTERM);
    assert!(!has_address(&lab[1], TWIN));
    assert_has(
        &lab[1].refusal("--join air --open --address 10.9.0.1 wlan0"),
        &["outside the mesh"],
    );
    assert_has(&lab[1].refusal("--address 10.77.0.9 wlan0"), &["without --join"]);
}

fn a_chosen_address_lasts_through_restarts_and_is_taken_back() {
    let [a, b] = wired_pair();
    a.remove_address("eth0", "10.77.0.1/16");
    let (settings, _neighbour) = (a.sysctls(), b.start("eth0"));
    let mut daemon = join(&a, "eth0");
    let chosen = name(&a);
    Flow::new(&b, &a, &chosen).settle();
    assert_has(&a.refusal("--join air --open eth0"), &["another manetd"]);
    a.remove_address("eth0", &format!("{chosen}/16"));
    eventually("the address is put back", || has_address(&a, &chosen));
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        daemon.end(signal);
        eventually("the address is gone", || !has_address(&a, &chosen));
        a.assert_sysctls(&settings);
        assert_eq!(a.rules(), "");
        daemon = join(&a, "eth0");
        assert_eq!(name(&a), chosen);
    }
    daemon.end(Signal::SIGKILL);
    let _daemon = join(&a, "--prefix 192.168.77.0/28 eth0");
    assert!(name(&a).starts_with("192.168.77.") && !has_address(&a, &chosen));
}

fn another_device_of_the_same_name_has_its_own_address() {
    let [host, other] = [Host::new(), Host::new()];
    let daemon = join(&host, "eth0");
    // From the SHA-256 of each hardware address.
    for (last_byte, expected) in [(1, "10.77.41.227"), (2, "10.77.158.119"), (1, "10.77.41.227")] {
        // The daemon must not see the random address that a veth is made with.
        daemon.signal(Signal::SIGSTOP);
        if host.interface("eth0").is_some() {
            host.delete_interface("eth0");
        }
        host.add_veth("eth0", &other);
        host.set_mac("eth0", [2, 0, 0, 0, 0, last_byte]);
        daemon.signal(Signal::SIGCONT);
        eventually("it has that device's address", || name(&host) == expected);
    }
}

fn the_operator_s_address_replaces_a_chosen_one() {
    let [a, _b] = wired_pair();
    a.remove_address("eth0", "10.77.0.1/16");
    a.set_sysctl("ipv4/conf/all/promote_secondaries", 0);
    a.set_sysctl("ipv4/conf/eth0/promote_secondaries", 0);
    let mut daemon = join(&a, "eth0");
    let chosen = name(&a);
    a.add_address("eth0", "10.77.0.7/16");
    eventually("it takes the operator's address", || name(&a) == "10.77.0.7");
    daemon.end(Signal::SIGTERM);
    assert!(has_address(&a, "10.77.0.7") && (chosen == "10.77.0.7" || !has_address(&a, &chosen)));
}

/// The ends of `layout` start with one address, and end up talking to each other.
fn part(layout: &str, flags: &str) -> (Lab, Vec<Process>) {
    let lab = Lab::bare(layout);
    let last = lab.hosts.len() - 1;
    lab.hosts.iter().for_each(|host| host.write("key", "the same on every node"));
    [0, last].into_iter().for_each(|node| make_twin(&lab, node));
    let daemons = lab.hosts.iter().map(|host| join(host, &format!("{flags} wlan0"))).collect();
    within(secs(60), "they differ", || name(&lab[0]) != name(&lab[last]));
    Flow::new(&lab[0], &lab[last], name(&lab[last])).settle();
    (lab, daemons)
}

fn of_two_chosen_duplicates_one_moves_for_good(layout: &str) {
    let (lab, mut daemons) = part(layout, "");
    let moves = Vec::from_iter(daemons.iter().map(|it| it.times_logged("moving from")));
    let mover = moves.iter().position(|&count| count == 1).unwrap();
    let new = name(&lab[mover]);
    daemons[mover].end(Signal::SIGTERM);
    daemons[mover] = join(&lab[mover], "wlan0");
    assert!(name(&lab[mover]) == new && new != TWIN, "{new}");
}

fn duplicates_with_a_key_part_too(layout: &str) {
    part(layout, "--key-file key");
}

/// The one link between the meshes joins the two, so no third node can pass their probes on.
fn duplicates_with_a_key_part_when_their_meshes_meet() {
    let lab = Lab::bare("ring:4");
    lab.hosts.iter().for_each(|host| host.write("key", "the same on every node"));
    [0, 3].into_iter().for_each(|node| make_twin(&lab, node));
    ["cut 1 2", "cut 0 3"].into_iter().for_each(|order| drop(lab.order(order)));
    let _daemons = Vec::from_iter(lab.hosts.iter().map(|host| join(host, "--key-file key wlan0")));
    Flow::new(&lab[1], &lab[0], TWIN).settle();
    Flow::new(&lab[2], &lab[3], TWIN).settle();
    // Until neither is a newcomer.
    std::thread::sleep(secs(16));
    lab.order("heal 0 3");
    within(secs(60), "they differ", || name(&lab[0]) != name(&lab[3]));
    Flow::new(&lab[1], &lab[2], address(2)).settle();
}

fn the_operator_s_address_never_moves() {
    let lab = Lab::bare("line:3");
    make_twin(&lab, 0);
    lab[2].remove_address("wlan0", &format!("{}/16", address(2)));
    lab[2].add_address("wlan0", &format!("{TWIN}/16"));
    let daemons = Vec::from_iter(lab.hosts.iter().map(|host| join(host, "wlan0")));
    daemons[0].await_log("moving from");
    Flow::new(&lab[0], &lab[2], TWIN).settle();
    assert_eq!((name(&lab[2]).as_str(), daemons[2].times_logged("moving")), (TWIN, 0));
}

fn the_map_can_be_served_at_the_chosen_address_alone() {
    let [a, b] = wired_pair();
    a.remove_address("eth0", "10.77.0.1/16");
    a.set_mac("eth0", [2, 0, 0, 0, 0, 1]);
    let _neighbour = b.start("eth0");
    let daemon = join(&a, "--web 10.77.41.227:8080 --metrics 10.77.41.228:9669 eth0");
    Flow::new(&b, &a, "10.77.41.227").settle();
    b.visit(|| TcpStream::connect("10.77.41.227:8080")).unwrap();
    assert!(a.visit(|| TcpStream::connect("127.0.0.1:8080")).is_err());
    let problem = "nobody can reach metrics at 10.77.41.228:9669, since this node has another address; \
        try 0.0.0.0:9669";
    assert_eq!(a.ask("status")["problems"], json!([problem]));
    daemon.await_log(problem);
    assert_eq!(daemon.times_logged(problem), 1);
}
