mod formats;
mod logs;

use std::io::Write;

use clap::Parser;

use super::*;
use crate::routing::Rng;
use crate::scenario::{Point, Spec, Switch, Track, export};

const MOVES: &str = r#"# nodes: 2
set god_ [God instance]
$ns_ at 20 "$node_(1) setdest 100 500 10"
$ns at 10.0 "$node_(1) setdest 300.0 0 10" ;# turns at 20 s
$god_ set-dist 1 7 1
$ns_ at 3 "$god_ set-dist 1 7 2"
  $node_(7) set X_ 5; $node_(7) set Y_ 6
$node_(7) set Z_ 0.0
$node_(7) setdest 5 16 1
$ns_ at 4 {$node_(7) setdest 99 99 0.00}
"#;

const FLOW: &str = r#"set udp [new Agent/UDP]
$ns_ attach-agent $node_(1) $udp
set sink [new Agent/Null]
$ns_ attach-agent $node_(7) $sink
set cbr [new Application/Traffic/CBR]
$cbr attach-agent $udp
$ns_ connect $udp $sink
$ns_ at 2.5 "$cbr start"
"#;

const TCP: &str = r#"set tcp_(0) [$ns_ create-connection  TCP/Vegas $node_(1) TCPSink $node_(2) 0]
set ftp_(0) [$tcp_(0) attach-source FTP]
$ns_ at 1 "$ftp_(0) start"
"#;

fn point(x: f64, y: f64) -> Point {
    Point::flat(x, y)
}

fn read_with(text: &str, options: Options) -> Result<(Movement, Notes), Problem> {
    let mut stream = Stream::new(Box::new(std::io::Cursor::new(text.to_owned()))).unwrap();
    let mut notes = Notes::default();
    let (format, contents) = super::parse_movement(&mut stream, &options, false, &mut notes)?;
    let movement = match contents {
        Contents::Whole(movement) => movement,
        Contents::Log(samples) => samples.movement(&options, &mut notes)?,
    };
    notes.recognise(&[format], &movement);
    Ok((movement, notes))
}

fn parse_movement(text: &str) -> Result<Movement, Problem> {
    read_with(text, Options::default()).map(|read| read.0)
}

fn parse_traffic(text: &str, skip: bool) -> Result<(Traffic, Vec<String>), Problem> {
    let mut notes = Notes::default();
    super::parse_traffic(text, skip, false, &mut notes).map(|traffic| (traffic, notes.warnings))
}

fn flows(extra: &str) -> Traffic {
    parse_traffic(&format!("{FLOW}{extra}"), false).unwrap().0
}

#[test]
fn movement_follows_ns2_in_any_line_order() {
    let movement = parse_movement(MOVES).unwrap();
    assert_eq!(movement.ids, [1, 7]);
    assert_eq!(movement.places_at(2.0), [point(0.0, 0.0), point(5.0, 8.0)]);
    assert_eq!(movement.places_at(30.0), [point(100.0, 100.0), point(5.0, 10.0)]);
    assert_eq!(movement.places_at(1e4)[0], point(100.0, 500.0));
}

#[test]
fn bonnmotion_is_read_in_two_or_three_dimensions() {
    for (text, z) in [
        ("5 0 0 15 100 50\n0 1 2\n", 0.0),
        ("#3D\n5 0 0 3 15 100 50 3\n0 1 2 3\n", 3.0),
        ("5 0 0 3 15 100 50 3\n0 1 2 3\n", 3.0),
    ] {
        assert_eq!(
            parse_movement(text).unwrap().places_at(10.0),
            [Point { x: 50.0, y: 25.0, z }, Point { x: 1.0, y: 2.0, z }],
            "{text}"
        );
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{MOVES}").encode_utf16().flat_map(unit).collect()
    };
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zipped.write_all(MOVES.as_bytes()).unwrap();
    let saved: [Vec<u8>; 7] = [
        format!("\u{feff}{}\u{1a}", MOVES.replace('\n', "\r\n")).into(),
        MOVES.replace('\n', "\r").replace(' ', "\t").into(),
        MOVES.replace(' ', "\u{a0}").into(),
        [b"# caf\xe9\n", MOVES.trim_end().as_bytes()].concat(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        zipped.finish().unwrap(),
    ];
    for bytes in saved {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&bytes).unwrap();
        assert_eq!(
            movement(&[file.path().into()], &Options::default(), &mut Notes::default()).unwrap(),
            parse_movement(MOVES).unwrap()
        );
    }
}

#[test]
fn rates_intervals_and_defaults_are_ns2s() {
    let shape =
        |extra| flows(extra).flows.iter().map(|flow| (flow.size, flow.interval)).next().unwrap();
    assert_eq!(shape(""), (210, 0.00375));
    assert_eq!(shape("$cbr set packetSize_ 56"), (56, 0.001));
    assert_eq!(shape("$cbr set packetSize_ 500\n$cbr set rate_ 16Kb"), (500, 0.25));
    assert_eq!(
        shape("set gap 250ms\n$cbr set packetSize_ 512\n$cbr set interval_ $gap"),
        (512, 0.25)
    );
    assert_eq!(shape("$cbr set interval_ 0.25\n$cbr set packetSize_ 420"), (420, 0.5));
    assert!(flows("$cbr set packetSize_ 1500").flows[0].segments().eq([1000, 500]));
    let old = "set c [$ns_ create-connection CBR $node_(1) CBR $node_(2) 0]\n$c set interval_ 2\n$c set packetSize_ 9\n$c start";
    assert_eq!(flows(old).flows[1].interval, 2.0);
}

#[test]
fn stops_restarts_and_shutdowns_are_kept() {
    let traffic = flows(
        "$ns_ at 9 \"$cbr start\"\n$ns_ at 5 \"$cbr stop\"\n$ns_ at 7 \"$node_(1) shutdown\"",
    );
    let spells: Vec<_> = traffic
        .flows
        .iter()
        .map(|flow| (flow.source, flow.destination, flow.start, flow.stop))
        .collect();
    assert_eq!(spells, [(1, 7, 2.5, 5.0), (1, 7, 9.0, f64::INFINITY)]);
    assert_eq!(traffic.switches, [Switch { time: 7.0, node: 1, on: false }]);
}

#[test]
fn what_cannot_be_simulated_is_refused_with_its_line() {
    let multicast = "set u [new Agent/UDP]\n$u set dst_addr_ 0xE000000\nset c [new Application/Traffic/CBR]\n$c attach-agent $u\n$c start\n$node_(2) attach $sink 100";
    for (extra, line, cause) in [
        (TCP, 9, "`TCP/Vegas` cannot be simulated"),
        (multicast, 10, "multicast cannot be simulated"),
        ("for {set i 0} {$i < 3} {incr i} {\n}", 9, "Tcl program"),
        ("\n$cbr set rate_ [expr 2 * 3]", 10, "is a computation"),
        ("$cbr set interval_ 0,25", 9, "decimal point"),
        ("$cbr set interval_ 0", 9, "more than 0"),
        ("$ns_ at 1 \"$cbr sto", 9, "never closed"),
        ("$nobody start", 9, "nor anything made earlier"),
        ("$node_(1) set X_ NaN", 9, "not between"),
    ] {
        let problem = parse_traffic(&format!("{FLOW}{extra}"), false).unwrap_err();
        assert!(
            problem.line == Some(line) && problem.cause.contains(cause),
            "{extra}: {problem:?}"
        );
    }
    let (traffic, skipped) = parse_traffic(&format!("{FLOW}{TCP}"), true).unwrap();
    assert_eq!((traffic.flows.len(), skipped.len()), (1, 1));
}

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    spec: Spec,
}

#[test]
fn every_model_survives_export_and_stays_in_its_area() {
    for model in ["random-waypoint", "gauss-markov", "group", "static", "line", "grid"] {
        let flags = format!(
            "x --mobility {model} --nodes 6 --spacing 50 --area 300x200 --pause 3 --pattern attachment --session 40"
        );
        let scenario = Flags::parse_from(flags.split(' ')).spec.build().unwrap();
        let mut text = Vec::new();
        export::movement(&scenario.movement, &mut text).unwrap();
        export::traffic(&scenario.traffic, &mut text).unwrap();
        let text = String::from_utf8(text).unwrap();
        let read = parse_movement(&text).unwrap();
        for time in (0..100).map(f64::from) {
            for (ours, theirs) in
                scenario.movement.places_at(time).into_iter().zip(read.places_at(time))
            {
                assert!(ours.distance_to(theirs) < 1e-3, "{model} at {time}");
                assert!(
                    (0.0..=300.0).contains(&ours.x) && (0.0..=200.0).contains(&ours.y),
                    "{model} at {time}"
                );
            }
        }
        assert_eq!(
            scenario.movement.top_speed(100.0) > 0.0,
            ["random-waypoint", "gauss-markov", "group"].contains(&model)
        );
        let ends = |traffic: &Traffic| {
            traffic
                .flows
                .iter()
                .map(|flow| (flow.source, flow.destination, flow.start, flow.stop))
                .collect::<Vec<_>>()
        };
        assert_eq!(ends(&parse_traffic(&text, false).unwrap().0), ends(&scenario.traffic));
    }
}

#[test]
fn damaged_files_are_read_or_refused_but_never_panic() {
    let (mut rng, mut refused) = (Rng::new(1), 0);
    for round in 0..3000 {
        let mut bytes = [MOVES, FLOW, TCP, "0 1 2 3 4 5\n"][round % 4].as_bytes().to_vec();
        for _ in 0..=rng.below(4) {
            let at = rng.below(bytes.len() as u64) as usize;
            bytes[at] = b"\"[]{}\\\n;#$ 0-e\xc3\xff"[rng.below(16) as usize];
        }
        if let Ok(text) = text::decode(&bytes) {
            refused +=
                usize::from(parse_movement(&text).is_err() & parse_traffic(&text, true).is_err());
        }
    }
    assert!((500..3000).contains(&refused), "{refused}");
}
