//! Each source of positions, as `status` shows it.

use std::io::Write;
use std::net::TcpListener;

use serde_json::Value;

use crate::support::*;

tests! {
    a_protocol_that_needs_a_position_says_so,
    a_fixed_position_is_shown,
    a_file_is_awaited_and_followed,
    an_nmea_log_gives_speed_and_heading,
    gpsd_is_awaited_followed_and_missed,
    without_a_fix_routing_floods for ["dream", "idream", "taodv", "gpsr"],
    the_lab_tells_each_node_where_it_is,
}

#[track_caller]
fn await_position(host: &Host, latitude: f64, longitude: f64) -> Value {
    let mut shown = Value::Null;
    eventually("the position is shown", || {
        shown = host.ask("status")["position"].take();
        let is =
            |key: &str, value: f64| shown[key].as_f64().is_some_and(|n| (n - value).abs() < 1e-5);
        is("latitude", latitude) && is("longitude", longitude)
    });
    shown
}

#[track_caller]
fn await_no_position(host: &Host, why: &str) {
    eventually("the reason is shown", || {
        let status = host.run(&mut manetd("status"));
        status.contains("unknown, so routing floods") && status.contains(why)
    });
}

fn a_protocol_that_needs_a_position_says_so() {
    assert_has(
        &Host::new().refusal("--proto dream eth0"),
        &["dream routes by position", "--position"],
    );
}

fn a_fixed_position_is_shown() {
    let host = Host::new();
    let _daemon = host.start("--proto dream --position fixed:-33.857,151.215 eth0");
    assert_eq!(await_position(&host, -33.857, 151.215)["speed"], 0.0);
}

fn a_file_is_awaited_and_followed() {
    let host = Host::new();
    let _daemon = host.start("--proto dream --position file:here eth0");
    await_no_position(&host, "No such file");
    host.write("here", "52.8502,179.9999\n");
    await_position(&host, 52.8502, 179.9999);
    host.write("here", "52.8502,-179.9990\n");
    await_position(&host, 52.8502, -179.999);
    host.write("here", "52,8502 5,3136\n");
    await_no_position(&host, "expected LAT,LON");
}

fn an_nmea_log_gives_speed_and_heading() {
    let sentence = |second: u32| {
        let body = format!("GPRMC,1200{second:02},A,3330.000,S,07045.000,W,19.44,270.0,010126,,");
        format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
    };
    let host = Host::new();
    host.write("log", &(0..60).map(sentence).collect::<String>());
    let _daemon = host.start("--proto taodv --position nmea:log eth0");
    await_position(&host, -33.5, -70.75);
    eventually("it moves", || host.run(&mut manetd("status")).contains("10.0 m/s, heading 270°"));
}

fn gpsd_is_awaited_followed_and_missed() {
    let host = Host::new();
    let _daemon = host.start("--proto idream --position gpsd eth0");
    await_no_position(&host, "Connection refused");
    let listener = host.visit(|| TcpListener::bind("127.0.0.1:2947")).unwrap();
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let mut stream = listener.accept().unwrap().0;
    eventually("the fix is shown", || {
        writeln!(stream, r#"{{"class":"TPV","mode":3,"lat":64.1,"lon":-21.9}}"#).unwrap();
        host.ask("status")["position"]["latitude"] == 64.1
    });
    drop((stream, listener));
    await_no_position(&host, "gpsd at 127.0.0.1:2947");
}

fn without_a_fix_routing_floods(protocol: &str) {
    let lab = Lab::bare("line:4");
    let _daemons = lab.start_all(&format!("--proto {protocol} --position file:absent"));
    let mut flow = lab.flow(0, 3);
    flow.settle();
    assert_eq!(flow.duplicates, 0);
}

fn the_lab_tells_each_node_where_it_is() {
    let lab = Lab::up("line:2 --proto dream");
    let longitude = |node: usize| lab[node].ask("status")["position"]["longitude"].as_f64();
    eventually("both have a fix", || longitude(0).and(longitude(1)).is_some());
    assert!(longitude(1) > longitude(0));
}
