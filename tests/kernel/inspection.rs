//! Looking at a running daemon: its tables, events, metrics and log, and `doctor`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

tests! {
    tables_and_json_show_the_mesh,
    monitor_follows_changes_until_the_daemon_stops,
    clients_that_never_read_delay_nothing,
    two_daemons_on_one_host_are_told_apart,
    metrics_are_served_only_when_asked_for,
    the_log_can_be_json,
    a_reader_that_leaves_early_is_no_failure,
    doctor_names_each_obstacle,
    doctor_sees_a_firewall,
}

fn tables_and_json_show_the_mesh() {
    let lab = Lab::up("ring:4");
    let show = |arguments| lab[0].run(&mut manetd(arguments));
    eventually("a standby route is shown", || show("routes").contains("standby"));
    eventually("all are known", || lab[0].ask("status")["routes"] == 3);
    assert_has(&show("routes"), &["DESTINATION", "10.77.0.3", "wlan0", "active"]);
    assert_has(&show("neighbours"), &["10.77.0.2", "10.77.0.4", "up", "%", "SIGNAL", "AIRTIME"]);
    assert_has(
        &show("status"),
        &["mdsdv, field profile, kernel forwarding", "10.77.0.1 in 10.77.0.0/16"],
    );
    let route = lab[0].row("routes", "destination", "10.77.0.3");
    assert_eq!(
        json!([route["hops"], route["active"], route["interface"]]),
        json!([2, true, "wlan0"])
    );
    assert_eq!(lab[0].row("neighbours", "address", "10.77.0.2")["state"], "up");

    let graph = lab[0].ask("topology");
    assert_eq!(
        (&graph["type"], &graph["router_id"]),
        (&json!("NetworkGraph"), &json!("10.77.0.1"))
    );
    assert_has(&show("topology --format dot"), &["graph mesh {", "\"10.77.0.1\" -- \"10.77.0.2\""]);
    lab[0].write("graph.json", &graph.to_string());
    let copy = Lab::bare(lab[0].path("graph.json").to_str().unwrap());
    assert_eq!(copy.hosts.len(), 4);
}

fn monitor_follows_changes_until_the_daemon_stops() {
    let lab = Lab::up("line:2");
    let mut flow = lab.flow(0, 1);
    flow.settle();
    let [mut text, lines] = ["monitor", "monitor --json"].map(|how| lab[0].spawn(&mut manetd(how)));
    text.await_log("started");
    lines.await_log("started");
    lab.order("cut 0 1");
    eventually("the loss is shown", || {
        flow.stream(5);
        [&text, &lines].iter().all(|monitor| monitor.log().contains("withdrawn"))
    });
    let events: Vec<Value> = lines.log().lines().flat_map(serde_json::from_str).collect();
    let is_loss = |each: &Value| each["event"] == "link" && each["detail"] == "lost";
    assert_eq!(events.into_iter().find(is_loss).unwrap()["subject"], "10.77.0.2");
    assert_has(&text.log(), &["why", "removed the route via 10.77.0.2", "no route is left"]);
    lab.order("stop 0");
    assert!(!text.wait().success());
    assert_has(&text.log(), &["the daemon has stopped"]);
}

fn clients_that_never_read_delay_nothing() {
    let lab = Lab::up(&format!("line:3 --proto dsdv {CALM}"));
    lab.flow(0, 2).settle();
    let connect = |request: &str| {
        let sockets = std::fs::read_to_string("/proc/thread-self/net/unix").unwrap();
        let name = sockets.split_whitespace().find_map(|word| word.strip_prefix('@')).unwrap();
        let address = SocketAddr::from_abstract_name(name).unwrap();
        let mut stream = UnixStream::connect_addr(&address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    };
    let _monitors = lab[1].visit(|| ["monitor\n"; 8].map(connect));
    // Enough events, and a table long enough, to fill any client's socket.
    let (send, far) = (inject(&lab[0], address(1), 6690), Vec::from_iter((100..1000).map(address)));
    eventually("the routes are in", || {
        far.chunks(100).for_each(|some| send(&dsdv_routes(some)));
        lab[1].routes(OURS).len() > far.len()
    });
    let _others = lab[1].visit(|| ["routes\n", "status\n", "", "sta", "\u{0}\n"].map(connect));
    lab.order("link 0 2");
    lab.order("cut 1 2");
    eventually("it goes on routing", || lab[1].next_hop(address(2)) == Some(address(0)));
    assert_eq!(lab[1].ask("status")["address"], "10.77.0.2");
}

fn two_daemons_on_one_host_are_told_apart() {
    let [host, other] = wired_pair();
    assert_has(&host.refusal("status"), &["no manetd is running"]);
    host.wire("eth1", "10.88.0.1/16", &other, "10.88.0.2/16");
    host.set_sysctl("ipv4/conf/all/rp_filter", 1);
    let _first = host.start("eth0");
    let second = host.spawn(&mut manetd("--proto aodv eth1"));
    second.await_log("routing as");
    let _others = (other.start("eth0"), other.spawn(&mut manetd("--proto aodv eth1")));
    Flow::new(&host, &other, "10.77.0.2").settle();
    Flow::new(&host, &other, "10.88.0.2").settle();
    eventually("they agree on the second one's settings", || {
        (0..20).all(|_| {
            std::thread::sleep(millis(7));
            host.sysctls()["ipv4/conf/eth1/rp_filter"] == "0"
        })
    });
    assert_has(&host.refusal("status"), &["choose one with --interface"]);
    assert_eq!(host.ask("status --interface eth1")["proto"], "aodv");
}

fn metrics_are_served_only_when_asked_for() {
    let lab = Lab::bare("line:2");
    lab.hosts.iter().for_each(|host| host.write("config", ""));
    let daemons = lab.start_all("--config config");
    let get = |path: &str| {
        let (mut stream, mut page) =
            (lab[0].visit(|| TcpStream::connect("127.0.0.1:9669"))?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut page).map(|_| page)
    };
    assert!(get("/metrics").is_err());
    lab[0].write("config", "metrics = '127.0.0.1:9669'");
    daemons[0].reload();
    eventually("the route is counted", || get("/metrics").unwrap().contains("\nmanetd_routes 1"));
    assert_has(&get("/metrics").unwrap(), &["200 OK", "manetd_sent_packets_total{kind=", "# EOF"]);
    assert_has(&get("/other").unwrap(), &["404"]);
    lab[0].write("config", "metrics = '0.0.0.0:9669'");
    daemons[0].reload();
    assert!(lab[0].visit(|| TcpStream::connect((address(0), 9669))).is_ok());
    lab[0].write("config", "metrics = '192.0.2.1:9669'");
    daemons[0].reload();
    assert_has(&lab[0].problems(), &["cannot serve metrics at 192.0.2.1:9669"]);
    lab[0].write("config", "");
    daemons[0].reload();
    eventually("the port is closed", || get("/metrics").is_err());
}

fn the_log_can_be_json() {
    let [host, _other] = wired_pair();
    let mut daemon = host.start("--log-format json eth0");
    daemon.end(Signal::SIGTERM);
    let log = daemon.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

fn a_reader_that_leaves_early_is_no_failure() {
    let closed = std::io::pipe().unwrap().1;
    succeeds(manetd("protocols").stdout(closed));
    let full = std::fs::File::create("/dev/full").unwrap();
    assert_has(&fails(manetd("protocols").stdout(full)), &["cannot write to standard output"]);
}

fn doctor_names_each_obstacle() {
    let [host, other] = wired_pair();
    let before = host.sysctls();
    assert_has(
        &host.run(&mut manetd("doctor eth0")),
        &["eth0 is up", "net.ipv4.conf.eth0.forwarding=1"],
    );
    host.assert_sysctls(&before);
    assert_has(&host.refusal("doctor eht0"), &["PROBLEM", "did you mean \"eth0\"?"]);
    host.set_mtu("eth0", 1000);
    let findings = host.ask("doctor eth0");
    let mtu = findings.as_array().unwrap().iter().find(|finding| finding["check"] == "mtu");
    assert_eq!(mtu.unwrap()["verdict"], "warning");
    other.set_up("eth0", false);
    assert_has(&host.refusal("doctor eth0"), &["no carrier"]);
    host.remove_address("eth0", "10.77.0.1/16");
    assert_has(&host.refusal("doctor eth0"), &["ip address add"]);
}

fn doctor_sees_a_firewall() {
    let (nft, [host, _other]) = (need_tool("nft"), wired_pair());
    assert_has(&host.run(&mut manetd("doctor eth0")), &["no rule drops packets"]);
    let closed =
        "add table ip f; add chain ip f in { type filter hook input priority 0; policy drop; }";
    host.run(Command::new(nft).arg(closed));
    assert_has(&host.refusal("doctor eth0"), &["keeps routing messages out", "6690"]);
}
