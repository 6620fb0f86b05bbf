//! The formats that list samples.

use super::options::{Presence, ZeroSpeed};
use super::*;

/// Time, node, x and y. At 10 s the two nodes are 130 m apart.
fn samples() -> impl Iterator<Item = (u32, u32, u32, u32)> {
    [0, 5, 15].into_iter().flat_map(|t| [(t, 0, 100 + 10 * t, 100), (t, 1, 320, 150)])
}

fn table(head: &str, row: impl Fn(u32, u32, u32, u32) -> String) -> String {
    samples().fold(head.to_owned(), |text, (t, n, x, y)| text + &row(t, n, x, y) + "\n")
}

/// At 60° north a degree of longitude is half as long. The date line runs between the nodes.
fn degrees(x: u32, y: u32) -> (f64, f64) {
    let east = 179.996 + f64::from(x) / 55_597.5;
    (60.0 + f64::from(y) / 111_195.0, if east > 180.0 { east - 360.0 } else { east })
}

fn fcd(place: impl Fn(u32, u32) -> (f64, f64)) -> String {
    let step = |t, n, x, y| {
        let (x, y) = place(x, y);
        format!(
            r#"<timestep time="{t}"><vehicle id="car.{n}" x="{x}" y='{y}' speed="10"/></timestep>"#
        )
    };
    table("<?xml version=\"1.0\"?>\n<!-- <gpx> -->\n<fcd-export>", step) + "</fcd-export>"
}

fn gpx() -> String {
    let point = |(t, _, x, y)| {
        let (lat, lon) = degrees(x, y);
        format!(
            r#"<trkpt lat="{lat}" lon="{lon}"><ele>7</ele><time>2025-05-01T09:00:{t:02}Z</time></trkpt>"#
        )
    };
    let track = |node| String::from_iter(samples().filter(|it| it.1 == node).map(point));
    let tracks = [0, 1]
        .map(|node| format!("<trk><name>A &amp; B</name><trkseg>{}</trkseg></trk>", track(node)));
    format!("<gpx><metadata><time>1999-01-01T00:00:00Z</time></metadata>{}</gpx>", tracks.concat())
}

#[test]
fn every_format_is_recognised_and_gives_the_same_distance() {
    let dated = |form: fn(u32) -> String| {
        table("Device,Timestamp,Latitude,Longitude\n", |t, n, x, y| {
            let (lat, lon) = degrees(x, y);
            format!("\"a, {n}\",{},{lat},{lon}", form(t))
        })
    };
    let files = [
        (Format::Interval, table("", |t, n, x, y| format!("{n} {t}.0 {x} {y}"))),
        (
            Format::Interval,
            table("# node time x y\n", |t, n, x, y| format!("{}\t{t}\t{x}\t{y}\t9", n + 1)),
        ),
        (Format::One, table("", |t, n, x, y| format!("{t} {n} {x} {y}"))),
        (
            Format::One,
            table("100 115 0 400 0 400\n", |t, n, x, y| format!("{} p{n} {x} {y}", t + 100)),
        ),
        (
            Format::Csv,
            table("Trial 3\n\nY (km);Remark;X (m);ID;time_ms\n", |t, n, x, y| {
                format!("0,{y};$5;{x},0;{n};{t}000")
            }),
        ),
        (
            Format::Csv,
            table("t,node,x,y\n", |t, n, x, y| format!("17461000{t:02}000,{n},{x},{y}\n,,,")),
        ),
        (Format::Csv, dated(|t| format!("2025-05-01 11:00:{t:02}.0+02:00"))),
        (Format::Csv, dated(|t| format!("05/01/2025 9:00:{t:02} AM"))),
        (
            Format::Csv,
            dated(|t| {
                if t == 0 {
                    "30.04.2025 23:59:59".into()
                } else {
                    format!("01.05.2025 00:00:{:02}", t - 1)
                }
            }),
        ),
        (
            Format::Csv,
            table("node,t,x,y\n-,ms,m,cm\n", |t, n, x, y| {
                format!("{n}.0,{t}000,\"1,{x}.0\",{y}00")
            }),
        ),
        (Format::Sumo, fcd(|x, y| (x.into(), y.into()))),
        (Format::Sumo, fcd(|x, y| (f64::from(x) / 55_597.5, degrees(x, y).0))),
        (Format::Gpx, gpx()),
    ];
    for (format, text) in &files {
        let (movement, notes) =
            read_with(text, Options::default()).unwrap_or_else(|it| panic!("{text}{it:?}"));
        let places = movement.places_at(10.0);
        assert_eq!((notes.recognised.unwrap().0, places.len()), (*format, 2), "{text}");
        assert!((places[0].distance_to(places[1]) - 130.0).abs() < 0.1, "{text}{places:?}");
        assert_eq!(notes.warnings, [""; 0], "{text}");
    }
}

#[test]
fn what_is_ambiguous_or_damaged_is_refused_with_its_line() {
    let entity = "<!DOCTYPE gpx [<!ENTITY e \"1\">]>\n";
    for (text, line, cause) in [
        ("0 0 1 2\n1 0 3 4\n0 1 5 6\n1 1 7 8\n".to_owned(), None, "--movement-format"),
        ("0 0.5 1 2\n1 0.5 3 4\n0 1.5 5".into(), Some(3), "cut short"),
        (
            "time,x,y\n01/02/2025 9:00,1,2\n02/02/2025 9:00,1,2\n".into(),
            Some(3),
            "day or the month",
        ),
        ("time,node,x,y\n1,2,3,5,4,5\n".into(), Some(2), "6 cells"),
        ("time,node,lat,lon\n1,2,91,4\n".into(), Some(2), "not degrees"),
        ("when,who,across,up\n1,2,3,4\n".into(), None, "no column for the time"),
        (fcd(|_, _| (1.0, 2.0)).replace("</fcd-export>", ""), Some(9), "cut short"),
        ("<routes/>".into(), Some(1), "`routes`"),
        (format!("{entity}{}", gpx().replace("<ele>7", "<ele>&e;")), Some(2), "not a number"),
        (format!("<gpx>{}", "<a>".repeat(99)), Some(1), "nested"),
        (format!("<gpx a=\"{}", "a".repeat(2 << 20)), Some(1), "1 MiB"),
    ] {
        let problem = parse_movement(&text).unwrap_err();
        assert!(problem.line == line && problem.cause.contains(cause), "{cause}: {problem:?}");
    }
    let options = Options { movement_format: Some(Format::One), ..Options::default() };
    let (movement, _) = read_with("0 0 1 2\n1 0 3 4\n0 1 5 6\n1 1 7 8\n", options).unwrap();
    assert_eq!(movement.places_at(1.0), [point(3.0, 4.0), point(7.0, 8.0)]);
}

#[test]
fn a_long_file_loses_nothing_between_pieces() {
    let rows = (0..20_000).map(|t| format!("{t},é,{t},0\r\n"));
    let text = String::from_iter(["time,node,x,y\r\n".to_owned()].into_iter().chain(rows));
    let movement = parse_movement(&text).unwrap();
    assert_eq!(
        (&movement.names[..], movement.tracks[0].waypoints().len()),
        (&["é".to_owned()][..], 20_000)
    );
    assert_eq!(parse_movement(&(text + "1,é,x,0")).unwrap_err().line, Some(20_002));
}

#[test]
fn a_vehicle_exists_between_its_samples_or_as_its_activity_says() {
    let late = fcd(|x, y| (x.into(), y.into())).replacen("car.1", "car.0", 1);
    let activity = "$node_(0) set X_ 1\n$node_(1) set X_ 1\n$ns_ at 0 \"$g(0) start\"; # SUMO-ID: a\n\
        $ns_ at 5 \"$g(1) start\"\n$ns_ at 15.5 \"$g(0) stop\"\n$ns_ at 15.5 \"$g(1) stop\"";
    for text in [&late, activity] {
        let movement = parse_movement(text).unwrap();
        let present = [0.0, 5.0, 15.0, 16.0].map(|time| movement.present_at(time));
        assert_eq!(present, [[true, false], [true, true], [true, true], [false, false]], "{text}");
    }
    let always = Options { presence: Some(Presence::Always), ..Options::default() };
    assert_eq!(read_with(&late, always).unwrap().0.presence, []);
}

#[test]
fn tcl_may_quote_in_any_way_and_give_heights() {
    for order in [
        r#""\$node_(0) setdest 0 30 40 10""#,
        r#""\$node_\(0\) setdest3d 0 30 40 10""#,
        "[list $node_(0) setdest 0 30 40 10]",
        "{${node_(0)} setdest 0 30 40 10}",
        "$::node_(0) setdest 0 30 40 10",
    ] {
        let movement = parse_movement(&format!("$ns_ at 1 {order}")).unwrap();
        assert_eq!(movement.places_at(3.5), [Point { x: 0.0, y: 15.0, z: 20.0 }], "{order}");
    }
}

#[test]
fn a_speed_of_zero_stops_or_jumps() {
    let read = |zero_speed| {
        let (movement, notes) = read_with(
            "$ns_ at 1 \"$node_(0) setdest 70 0 0\"",
            Options { zero_speed, ..Options::default() },
        )
        .unwrap();
        (movement.places_at(2.0)[0].x, notes.warnings.len())
    };
    assert_eq!(
        [None, Some(ZeroSpeed::Stop), Some(ZeroSpeed::Jump)].map(read),
        [(0.0, 1), (0.0, 0), (70.0, 0)]
    );
}

#[test]
fn hand_written_tcp_is_read_and_survives_export() {
    let text = "Agent/TCP set packetSize_ 700\nset t [new Agent/TCP/Reno]\n$t set window_ 8\n$t set ecn_ 1\n\
        set s [new Agent/TCPSink/DelAck]\n$s set interval_ 50ms\n$ns attach-agent $n1 $t\n$ns attach-agent $n2 $s\n\
        $ns connect $t $s\nset f [new Application/FTP]\n$f attach-agent $t\n$ns at 2 \"$f send 1401\"\n$ns at 9 \"$f stop\"";
    let (traffic, warnings) = parse_traffic(text, false).unwrap();
    let flow = &traffic.flows[0];
    let tcp = crate::scenario::Tcp {
        variant: crate::scenario::Variant::Reno,
        window: 8,
        ack_delay: Some(0.05),
    };
    assert_eq!(
        (flow.tcp, flow.size, flow.max_packets, flow.start, flow.stop),
        (Some(tcp), 700, 3, 2.0, 9.0)
    );
    assert!(matches!(&warnings[..], [only] if only.contains("line 4: `ecn_`")), "{warnings:?}");
    let mut exported = Vec::new();
    export::traffic(&traffic, &mut exported).unwrap();
    assert_eq!(parse_traffic(&String::from_utf8(exported).unwrap(), false).unwrap().0, traffic);
}
