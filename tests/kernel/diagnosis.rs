//! `nodes`, `trace`, `events`, and the problems that take a real host to find.

use serde_json::{Value, json};

use crate::support::*;

tests! {
    a_lost_node_is_listed_logged_and_in_the_verdict,
    trace_marks_the_lossy_hop for ["mdsdv", "aodv", "dsr"],
    a_port_of_a_bridge_is_named_until_it_is_freed,
    a_lan_with_the_subnet_of_an_uplink_is_named,
    two_lans_with_one_subnet_are_named_and_one_shared_lan_is_not,
}

fn a_lost_node_is_listed_logged_and_in_the_verdict() {
    let lab = Lab::up("line:3");
    lab.flow(0, 2).settle();
    let show = |arguments| lab[0].run(&mut manetd(arguments));
    eventually("all is well", || show("status").starts_with("All is well: 1 neighbour, 3 nodes"));
    eventually("both are known", || lab[1].ask("status")["neighbours"] == 2);
    eventually("it has told its name", || lab[0].row("nodes", "name", "node-2")["state"] == "up");
    lab.order("stop 2");
    within(secs(60), "it is lost", || lab[0].row("nodes", "name", "node-2")["state"] == "lost");
    assert_eq!(lab[0].row("nodes", "name", "node-2")["heard_by"], "10.77.0.2");
    assert_eq!(lab[0].row("nodes", "name", "node-1")["loss"], 0.0);
    assert!(show("status").starts_with("This node works, but node-2 (10.77.0.3) is lost"));
    assert_has(&show("events --since 10m"), &["s ago", "lost the node node-2 (10.77.0.3)"]);
    assert_has(&lab.order("log 1"), &["lost the neighbour node-2 (10.77.0.3)"]);
    assert_has(&lab[0].refusal("trace node-2"), &["there is no route to node-2"]);
    assert_has(&lab[0].refusal("trace nose-1"), &["did you mean \"node-1\"?"]);
    let lost = &lab[0].ask("topology --all")["properties"]["lost"];
    assert_eq!(lost[0]["address"], "10.77.0.3");
    assert_eq!(lab[0].ask("events --since 1s"), json!([]));
}

fn trace_marks_the_lossy_hop(protocol: &str) {
    let lab = Lab::up(&format!("line:4 --proto {protocol}"));
    lab.flow(0, 3).settle();
    lab.order("link 1 2 --loss 15");
    let route = lab[0].ask("trace node-3");
    let hops = route["hops"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(hops.map(|hop| json!([hop["name"], hop["weakest"]]))),
        json!([["node-1", false], ["node-2", true], ["node-3", false]]),
        "{route}"
    );
}

fn a_port_of_a_bridge_is_named_until_it_is_freed() {
    let [host, other] = wired_pair();
    host.tool("ip link add br0 up type bridge");
    host.tool("ip link set eth0 master br0");
    assert_has(&host.refusal("doctor eth0"), &["a port of the bridge br0"]);
    let daemons = [&host, &other].map(|host| host.start("eth0"));
    assert_has(&host.problems(), &["run manetd on br0"]);
    host.tool("ip link set eth0 nomaster");
    Flow::new(&host, &other, "10.77.0.2").settle();
    assert_eq!(host.problems(), "");
    daemons[0].await_log("no longer so: eth0: waiting: it is a port");
}

fn a_lan_with_the_subnet_of_an_uplink_is_named() {
    let lab = Lab::bare("line:2");
    let (stick, _phone) = (Host::new(), lan(&lab[1], 8));
    lab[0].wire("eth0", "192.168.8.100/24", &stick, "192.168.8.1/24");
    lab[0].add_route("0.0.0.0/0", "192.168.8.1");
    let daemons =
        [lab[0].start("--gateway wlan0"), lab[1].start("--announce 192.168.8.0/24 wlan0")];
    eventually("it says so", || lab[0].problems().contains("has the subnet of the uplink eth0"));
    drop(daemons);
    let _own_phone = lan(&lab[0], 8);
    let said = lab[0].refusal("doctor --gateway --announce 192.168.8.0/24 wlan0");
    assert_has(&said, &["the LAN 192.168.8.0/24 on lan0 has the subnet of the uplink eth0"]);
}

fn two_lans_with_one_subnet_are_named_and_one_shared_lan_is_not() {
    let lab = Lab::bare("line:3");
    lab[0].wire("lan0", "192.168.5.1/24", &lab[1], "192.168.5.2/24");
    let _phone = lan(&lab[2], 5);
    let _daemons = lab.start_all("--announce 192.168.5.0/24 wlan0");
    within(secs(60), "it says so", || lab[2].problems().contains("has the subnet of lan0 here"));
    assert_eq!(lab[0].problems() + &lab[1].problems(), "");
}
