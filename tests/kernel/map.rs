//! Host names, `topology --all`, and the map in a real browser.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

tests! {
    names_and_links_are_learnt_from_afar for
        crate::protocols::ALL,
    a_newcomer_learns_names_and_a_new_name_spreads,
    a_name_from_the_air_is_made_harmless,
    the_mesh_is_asked_only_while_someone_looks,
    the_server_refuses_what_it_should_and_slow_clients_delay_nothing,
    the_page_shows_gateways_problems_positions_and_the_path,
    the_page_of_a_large_mesh_is_legible_on_a_phone,
}

const WEB: &str = "127.0.0.1:8080";

fn send(host: &Host, request: &str) -> io::Result<String> {
    let (mut stream, mut response) = (host.visit(|| TcpStream::connect(WEB))?, String::new());
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut response).map(|_| response)
}

fn get(host: &Host, path: &str) -> String {
    send(host, &format!("GET {path} HTTP/1.1\r\nHost: {WEB}\r\n\r\n")).unwrap_or_default()
}

fn polled(host: &Host, query: &str) -> Value {
    let response = get(host, &format!("/topology.json{query}"));
    serde_json::from_str(response.split("\r\n\r\n").last().unwrap()).unwrap_or_default()
}

fn list<'a>(graph: &'a Value, key: &str) -> &'a [Value] {
    graph[key].as_array().map_or(&[], Vec::as_slice)
}

/// The page after its scripts have run, on a narrow screen.
fn in_chromium(host: &Host, fragment: &str) -> String {
    let mut chromium = Command::new(need_tool("chromium"));
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--user-data-dir=profile"]);
    chromium.args(["--window-size=500,900", "--virtual-time-budget=1500", "--dump-dom"]);
    host.run(chromium.arg(format!("http://{WEB}/#{fragment}")))
}

fn names_and_links_are_learnt_from_afar(protocol: &str) {
    let lab = Lab::up(&format!("ring:5 --proto {protocol}"));
    // First, while a reactive protocol has yet to send anything.
    eventually("every node has reported its links", || {
        let graph = lab[0].ask("topology --all");
        let labels = list(&graph, "nodes").iter().map(|node| node["label"].clone());
        let is_link = |link: &&Value| link["properties"]["up"] == true;
        labels.eq((0..5).map(|node| json!(format!("node-{node}"))))
            && list(&graph, "links").iter().filter(is_link).count() == 5
    });
    let mut flow = lab.flow(0, 2);
    eventually("the tables have the names", || {
        flow.stream(1);
        lab[0].row("routes", "destination", "10.77.0.3")["name"] == "node-2"
            && lab[0].row("neighbours", "address", "10.77.0.2")["name"] == "node-1"
    });
    assert!(lab.hosts.iter().all(|host| host.counter("rejected/malformed") == 0));
}

fn a_newcomer_learns_names_and_a_new_name_spreads() {
    let lab = Lab::bare("line:3");
    lab[2].write("config", "hostname = 'roof'");
    let (far, _relay) = (lab[2].start("--config config wlan0"), lab[1].start("wlan0"));
    let name_at = |node: usize| lab[node].row("routes", "destination", "10.77.0.3")["name"].clone();
    eventually("the relay knows the name", || name_at(1) == "roof");
    // By then the name has been told for the second and last time.
    std::thread::sleep(secs(5));
    let _newcomer = lab[0].start("--metrics 127.0.0.1:8080 wlan0");
    eventually("the newcomer knows the name", || name_at(0) == "roof");
    assert_has(&lab[0].run(&mut manetd("routes")), &["NAME", "roof"]);
    assert_has(&lab[0].run(&mut manetd("topology --format dot")), &[r#"label="roof\n10.77.0.3""#]);
    let own = nix::unistd::gethostname().unwrap().into_string().unwrap();
    let metric = format!("manetd_neighbour_info{{neighbour=\"10.77.0.2\",name=\"{own}\"}} 1\n");
    eventually("the relay goes by the host's name", || get(&lab[0], "/metrics").contains(&metric));
    for (setting, shown) in [("mast", json!("mast")), ("", Value::Null)] {
        lab[2].write("config", &format!("hostname = '{setting}'"));
        far.reload();
        eventually("the change has spread", || name_at(0) == shown);
    }
    assert_has(&lab[0].refusal("--hostname a/b wlan0"), &["--hostname", "letters"]);
}

fn a_name_from_the_air_is_made_harmless() {
    let lab = Lab::up("line:2 --proto dsdv");
    let send = inject(&lab[1], address(0), 6690);
    let probe = [0xd5, 2, 135, 0, 0, 10, 77, 0, 9, 0, 0, 0, 0, 1, 0, 1, 8];
    eventually("it is shown", || {
        send(&dsdv_routes(&[address(8)]));
        send(&[&probe, &b"\x1b[J\"<a>\n"[..]].concat());
        lab[0].row("routes", "destination", "10.77.0.9")["name"] == "__J__a__"
    });
}

fn the_mesh_is_asked_only_while_someone_looks() {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("key", "a secret of the whole mesh"));
    let _daemons = lab.start_all(&format!("--key-file key --web {WEB}"));
    let sent = || lab.hosts.iter().map(|host| host.counter("sent/topology/packets")).sum::<u64>();
    lab.flow(0, 2).settle();
    assert_has(&get(&lab[0], "/"), &["200 OK", "Content-Security-Policy"]);
    assert_eq!(sent(), 0);
    eventually("the far node has reported", || {
        polled(&lab[0], "")["nodes"][2]["properties"]["reported"] == true
    });
    eventually("the queries have ended", || {
        let before = sent();
        std::thread::sleep(secs(4));
        sent() == before
    });
}

fn the_server_refuses_what_it_should_and_slow_clients_delay_nothing() {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("config", ""));
    let (daemons, relay) = (lab.start_all("--config config --hostname roof"), &lab[1]);
    assert!(send(relay, "").is_err());
    relay.write("config", &format!("web = '{WEB}'"));
    daemons[1].reload();
    for (request, status) in [
        ("GET / HTTP/1.1\r\nhost: roof.local:8080", "200"),
        ("GET / HTTP/1.1\r\nHost: rebound.test:8080", "421"),
        ("GET /topology.json HTTP/1.0", "421"),
        ("POST / HTTP/1.1\r\nHost: roof", "405"),
        ("GET /../config HTTP/1.1\r\nHost: roof", "404"),
        ("GET /topology.json?to=x HTTP/1.1\r\nHost: roof", "400"),
        (&format!("GET / HTTP/1.1\r\nHost: roof\r\nCookie: {}", "x".repeat(9000)), "431"),
    ] {
        assert_has(
            &send(relay, &format!("{request}\r\n\r\n")).unwrap(),
            &[&format!("1.1 {status}")],
        );
    }
    let mut slow = Vec::new();
    eventually("one client too many is turned away", || {
        slow.push(relay.visit(|| TcpStream::connect(WEB)).unwrap());
        get(relay, "/").is_empty()
    });
    lab.flow(0, 2).settle();
    eventually("the slow ones have been dropped", || get(relay, "/").contains("200 OK"));

    relay.write("config", "web = '192.0.2.1:8080'\nmetrics = '127.0.0.1:9669'");
    daemons[1].reload();
    assert_has(&relay.problems(), &["cannot serve the map at 192.0.2.1:8080"]);
    relay.visit(|| TcpStream::connect("127.0.0.1:9669")).unwrap();
}

fn the_page_shows_gateways_problems_positions_and_the_path() {
    let lab = Lab::bare("line:4");
    let roles = [&format!("--web {WEB}"), "", "", "--announce 0.0.0.0/0"];
    let _daemons = Vec::from_iter(roles.iter().enumerate().map(|(node, role)| {
        lab[node].start(&format!(
            "{CALM} {role} --hostname pi{node} --position fixed:50,8.00{node} wlan0"
        ))
    }));
    eventually("the page has it all", || {
        let path = polled(&lab[0], "?to=10.77.0.4")["properties"]["path"].clone();
        let wanted = [
            "4&nbsp;nodes · 3&nbsp;links · 1&nbsp;gateway",
            "1&nbsp;problem",
            "<rect",
            "class=\"scale\"",
            "At 50.00000, 8.00300",
            "Route, 3&nbsp;hops",
            ">pi2</text>",
            "uplink",
        ];
        path == json!([0, 1, 2, 3].map(address)) && {
            let page = in_chromium(&lab[0], "10.77.0.4");
            wanted.iter().all(|part| page.contains(part))
        }
    });
}

/// 240 nodes: a ring of twenty masts with eleven houses each, as community meshes are built.
fn large_mesh() -> Value {
    let nodes = (0..240).map(|node| {
        let problems = Vec::from_iter((node == 7).then_some("<img src=x>"));
        let properties =
            json!({"reported": true, "announces": [], "key_fingerprints": [], "problems": problems, "latitude": null});
        json!({"id": address(node), "label": format!("house-{node}"), "properties": properties})
    });
    let links = (0..240).map(|node| {
        let other = if node % 12 == 0 { (node + 12) % 240 } else { node / 12 * 12 };
        let properties = json!({"hops": 1, "up": true, "rate_mbit_s": 5.5, "signal_dbm": -80});
        let cost = if node % 12 == 0 { 24 } else { 3 };
        json!({"source": address(node), "target": address(other), "cost": cost, "properties": properties})
    });
    let lost = json!({"address": address(240), "name": "walker", "state": "lost", "heard_s": 300, "heard_by": address(100)});
    let event =
        json!({"ago_s": 290, "event": "node", "state": "lost", "detail": "lost <img src=y>"});
    json!({
        "type": "NetworkGraph", "protocol": "mdsdv", "version": "1", "metric": "cost", "router_id": address(0),
        "nodes": Vec::from_iter(nodes), "links": Vec::from_iter(links), "properties": {"path": [], "lost": [lost], "events": [event]},
    })
}

/// The place and the text of each of these elements in the picture.
fn drawn(page: &str, start: &str) -> Vec<(f64, f64, String)> {
    let picture = page.split("<svg").nth(1).unwrap();
    let parse = |element: &str| {
        let mut values = element.split('"').step_by(2).flat_map(str::parse);
        let text = element.split(['>', '<']).nth(1).unwrap();
        (values.next().unwrap(), values.next().unwrap(), text.to_owned())
    };
    picture.split(start).skip(1).map(parse).collect()
}

/// The lab serves this one, and the test stands in for its first daemon.
fn the_page_of_a_large_mesh_is_legible_on_a_phone() {
    let host = Host::new();
    let lab = host.visit(|| Lab::bare(&format!("line:1 --web {WEB}")));
    assert_has(&lab.owner.log(), &["http://127.0.0.1:8080/"]);
    assert_has(&get(&host, "/topology.json"), &["503", "first node does not answer"]);
    let name = SocketAddr::from_abstract_name("manetd/test").unwrap();
    let daemon = lab[0].visit(|| UnixListener::bind_addr(&name)).unwrap();
    std::thread::spawn(move || {
        for mut client in daemon.incoming().flatten() {
            BufReader::new(&client).lines().next();
            let _ = client.write_all(format!("{}\n", large_mesh()).as_bytes());
        }
    });
    let page = in_chromium(&host, "10.77.0.38");
    assert_has(
        &page,
        &["240&nbsp;nodes · 240&nbsp;links", "&lt;img src=x&gt;", "5.5 Mb/s", "-80 dBm"],
    );
    assert_has(&page, &[">house-37</text>", "The cheapest path"]);
    assert_has(
        &page,
        &["1&nbsp;node lost", ">walker, 5&nbsp;min ago</text>", "lost &lt;img src=y&gt;"],
    );
    assert!(!page.contains("<img"));
    assert_eq!(page.matches("class=\"link poor\"").count(), 20 + 1, "and one in the legend");

    let (dots, labels) = (drawn(&page, "<circle cx=\""), drawn(&page, "<text x=\""));
    assert_eq!(dots.len(), 239 + 2, "one is a triangle, and two have rings");
    let touches =
        |a: &&(f64, f64, _)| dots.iter().filter(|b| (a.0 - b.0).hypot(a.1 - b.1) < 4.0).count() > 1;
    assert!(dots.iter().filter(touches).count() < 24);
    assert!(labels.len() >= 8, "{labels:?}");
    for (at, a) in labels.iter().enumerate() {
        for b in &labels[..at] {
            let half_widths = 2.5 * (a.2.len() + b.2.len()) as f64;
            assert!((a.0 - b.0).abs() > half_widths || (a.1 - b.1).abs() > 12.0, "{a:?} {b:?}");
        }
    }
}
