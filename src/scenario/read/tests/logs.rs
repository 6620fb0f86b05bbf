//! Tables and logs as loggers, spreadsheets and other tools write them.

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

fn read_files(files: &[(&str, &str)], flags: &str) -> Result<(Movement, Notes)> {
    let (folder, mut notes) = (tempfile::tempdir()?, Notes::default());
    let paths = Vec::from_iter(files.iter().map(|(name, _)| folder.path().join(name)));
    paths.iter().zip(files).try_for_each(|(path, (_, text))| std::fs::write(path, text))?;
    let Flags { options } =
        Flags::try_parse_from(["x"].into_iter().chain(flags.split_whitespace()))?;
    Ok((movement(&paths, &options, &mut notes)?, notes))
}

/// Each node's seconds and metres from its first waypoint to its last.
fn trips(movement: &Movement) -> Vec<(f64, f64)> {
    let trip = |track: &Track| {
        let ((time, end), start) = (track.end(), track.at(0.0));
        ((10.0 * time).round() / 10.0, Point { z: end.z, ..start }.distance_to(end).round())
    };
    movement.tracks.iter().map(trip).collect()
}

#[track_caller]
fn assert_trips(text: &str, flags: &str, expected: &[(f64, f64)]) -> Vec<String> {
    let read = read_files(&[("log", text)], flags);
    let (movement, notes) = read.unwrap_or_else(|error| panic!("{text}\n{error}"));
    assert_eq!(trips(&movement), expected, "{text}");
    notes.warnings
}

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    match read_files(&[("log", text)], "") {
        Ok((movement, _)) => panic!("{text}\nwas read as {:?}", trips(&movement)),
        Err(error) => assert!(error.to_string().contains(cause), "{text}\n{error}"),
    }
}

#[test]
fn what_the_file_decides_is_read_without_a_word() {
    for text in [
        "time;node;x;y\n0;1;900;20,5\n20;1;1.100;20,5\n",
        "time;node;x;y\n0;1;1.100;20\n20;1;1.300,0;20\n",
        "time\tnode\tx\ty\n0\t1\t900\t20.5\n20\t1\t1,100\t20.5\n",
        "time;x;y\n0;1 100,5;7\n20;1'300,5;7\n",
        "time;x;y\n0;100.125;7.000\n20;300.125;7.000\n",
        "time,x,y\n23:59:50,0,0\n00:00:10,200,0\n",
        "time,x,y\n00:00:10,200,0\n23:59:50,0,0\n",
        "time,x,y\n11:59:50 PM,0,0\n12:00:10 AM,200,0\n",
        "time,x,y\n24:59:50,0,0\n25:00:10,200,0\n",
        "time,x,y\n86390,0,0\n10,200,0\n",
        "time,x,y\n20250501235950,0,0\n20250502000010,200,0\n",
        "date,time,x,y\n30/04/2025,23:59:50,0,0\n01/05/2025,00:00:10,200,0\n",
        "time,x,y\n\"Apr 30, 2025 23:59:50\",0,0\n\"May 1, 2025 00:00:10\",200,0\n",
        "hour,minute,second,x,y\n0,0,0,0,0\n0,0,20,200,0\n",
        "timestamp,x,y\n1746090000000000,0,0\n1746090020000000,200,0\n",
        "%time,field.pose.position.x,field.pose.position.y\n1746090000000000000,0,0\n1746090020000000000,200,0\n",
        "# timestamp tx ty tz qx qy qz qw\n1700000000.25 0 1 3 0 0 0 1\n1700000020.25 200 1 3 0 0 0 1\n",
        "TimeUS,GPS.Lat,GPS.Lng\n0,50,10\n20000000,50.0018,10\n",
        "time (µs),lat,lon\n0,50°00'00\"N,10°W\n20000000,50°00'06.48\"N,10°W\n",
        "time,latitude,N/S,longitude,E/W\n0,0.0009,S,10,E\n20,0.0009,N,10,E\n",
        "time,x,y,z,lat,lon\n0,0.1,0.2,9.8,50,10\n20,1.3,0.1,9.7,50.0018,10\n",
        "id,name,time,x,y\n1,bus,0,0,0\n2,bus,20,200,0\n",
        "\"time\n(s)\",node,x,y,remark\n0,a,0,0,\"two\nlines, here\"\n# a remark\n20,a,200,0,\n",
        "time;x;y;speed\n0;1.100;1.200;2,5\n20;1.300;1.200;3,5\n",
        "date,time,x,y\n2025-05-01,23:59:50,0,0\n2025-05-01,00:00:10,200,0\n",
        "time,x,y,z\n0,0 m,0 m,100.5 M\n20,0.2 km,0 m,100.5 M\n",
        "time,lat,lon,satellites\n0,50,10,0\n20,50.0018,10,7\n",
        "\"time\" \"node\" \"x\" \"y\"\n\"1\" 0 \"a b\" 0 0\n\"2\" 20 \"a b\" 200 0\n",
        "node,time,x,y\nRené,0,0,0\nRene\u{301},20,200,0\n",
        "node,time,x,y\n#1,0,0,0\n#1,20,200,0\n",
        "| time | x | y |\n|---|---|---|\n| 0 | 0 | 0 |\n| 20 | 200 | 0 |\n",
    ] {
        assert_eq!(assert_trips(text, "", &[(20.0, 200.0)]), [""; 0], "{text}");
    }
    // A node that is carried out of range at once is no sign of another unit.
    assert_trips("time,x,y\n0,0,0\n19,0,0\n20,900,0\n", "", &[(20.0, 900.0)]);
    let across =
        "time,node,x,y\n00:00:05,b,0,0\n00:00:10,b,50,0\n23:59:50,a,0,9\n23:59:55,a,70,9\n";
    assert_trips(across, "", &[(20.0, 50.0), (5.0, 70.0)]);
}

#[test]
fn what_is_no_place_is_left_out_and_counted() {
    for (text, warning) in [
        (
            "time,lat,lon\n0,0,0\n2,50,10\n9,0.0,0.0\n20,50.0018,10\n",
            "without a fix, and are left out: 2",
        ),
        ("time,x,y\n0,500000,5500000\n9,0,0\n20,500200,5500000\n", "without a fix"),
        (
            "time,lat,lon\n0,,\n2,50,10\n3\n9,n/a,n/a\n20,50.0018,10\n",
            "line 2: rows without a position are left out: 3",
        ),
        ("time,lat,lon\n0,-1,-1\n1,-1,-1\n2,50,10\n20,50.0018,10\n", "kilometres off"),
        ("who,time,x,y\na,0,0,0\na,5,50,0\nb,9,90,0\nb,20,200,0\n", "`who` could name several"),
        ("time lat lon\n0\n2 50 10\n20 50.0018 10\n", "without a position"),
        ("time,x,y,fix\n0,0,0,0\n2,700,9,3\n20,900,9,3\n", "without a position"),
        ("time,lat,lon\n0,50,10\n5,50,10\n9,50,0\n20,50.0018,10\n", "kilometres off"),
        ("time,x,y\n0,0,0\n\n#9,900,0\n20,200,0\n", "line 4: rows that are commented out"),
    ] {
        let warnings = assert_trips(text, "", &[(20.0, 200.0)]);
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{text}{warnings:?}");
    }
    let warnings =
        assert_trips("time,node,x,y\n0,a,,\n0,b,0,0\n20,b,200,0\n", "", &[(20.0, 200.0)]);
    assert!(warnings[1].contains("node `a` never has a fix"), "{warnings:?}");
    // Here 0, 0 is a place like those around it.
    assert_trips("time,lat,lon\n0,0,0\n20,0.0018,0\n", "", &[(20.0, 200.0)]);
}

/// Each is refused with a message that holds the flags, and with those it is read.
#[test]
fn what_the_file_leaves_open_is_refused_with_the_flag_that_settles_it() {
    let one = &[(20.0, 200.0)][..];
    let two = &[(20.0, 200.0); 2][..];
    for (text, said, flags, expected) in [
        (
            "node,time,x,y\na,0,0,0\n#7,0,0,9\na,20,200,0\n#7,20,200,9\n",
            "--hash-rows keep",
            "",
            two,
        ),
        (
            "node,time,x,y\n1,0,0,0\n#1,9,900,0\n1,20,200,0\n",
            "--hash-rows",
            "--hash-rows skip",
            one,
        ),
        ("time;x;y\n0;900;7\n20;1.100;7\n", "--decimal-mark", "--decimal-mark comma", one),
        ("time,x,y\n0,900,7\n20,\"1,100\",7\n", "--decimal-mark point", "", one),
        (
            "time,x,y\n01/02/2025 23:59:50,0,0\n02/02/2025 00:00:10,200,0\n",
            "--date-order dmy",
            "",
            one,
        ),
        ("t,x,y\n0,0,0\n10000,100,0\n20000,200,0\n", "--columns time=t:ms,x=x,y=y", "", one),
        ("t,x,y\n45778.375,0,0\n45778.3752315,200,0\n", "--columns time=t:d,x=x,y=y", "", one),
        (
            "t,x,y\n95950,0,0\n95955,50,0\n100010,200,0\n",
            "--columns time=t:hhmmss,x=x,y=y",
            "",
            one,
        ),
        ("t,x,y\n0,0,0\n0.333333,200,0\n", "--columns time=t:min,x=x,y=y", "", one),
        (
            "t,x,y\n120000000,0,0\n140000000,200,0\n",
            "time=t:us",
            "--columns time:us --time-origin first",
            one,
        ),
        (
            "time;x;y\n0;1.100;1.200\n20;1.300;1.200\n",
            "--decimal-mark",
            "--decimal-mark comma",
            one,
        ),
        ("who,t,x,y\n7,0,0,0\n8,0,0,5\n7,20,200,0\n8,20,200,5\n", "--columns node=who", "", two),
        (
            "id,who,t,x,y\n1,a,0,0,0\n2,a,20,200,0\n1,b,0,0,5\n2,b,20,200,5\n",
            "--columns node=who",
            "",
            two,
        ),
        (
            "who,t,x,y\na,0,0,0\nb,1,0,9\na,19,200,0\nb,20,200,9\n",
            "--columns node=who",
            "",
            &[(19.0, 200.0), (20.0, 200.0)],
        ),
        ("time,x,y\n00:00,0,0\n00:20,200,0\n", "--columns time:s", "", one),
        (
            "time,lat,lon\n0,500000000,100000000\n20,500018000,100000000\n",
            "--columns lat:e7",
            "",
            one,
        ),
        ("time,lat,lon\n0,5000,1000\n20,5000.108,1000\n", "lat:ddmm", "--columns lat:ddmm", one),
        (
            "X;Y;id;trajectory_id;t\n10;50;1;1;0\n10;50.0018;2;1;20\n10.1;50;3;2;0\n10.1;50.0018;4;2;20\n",
            "--columns time=t,node=trajectory_id,lon=X,lat=Y",
            "",
            two,
        ),
        ("t,x,y\n0,1.2,1\n20,1.4,1\n", "--columns time=t,x=x,y=y:km", "", one),
        ("id,time,x,y\n1,0,0,0\n2,20,200,0\n", "node=none", "--columns node=none", one),
        (
            "who,time,x,y\na,0,0,0\nb,0,0,90\na,20,200,0\nb,20,200,90\n",
            "`who`",
            "--columns node=who",
            two,
        ),
        (
            "node,time,x,y\nAnna,0,0,0\nANNA,20,0,9\n",
            "--columns node=node",
            "",
            &[(0.0, 0.0), (20.0, 0.0)],
        ),
        ("when,across,up\n0,0,0\n20,200,0\n", "`across`", "--columns time=when,x=across,y=3", one),
        (
            "# time px py pz\n0 0 0 0\n20 200 0 0\n",
            "header has no columns for x",
            "--columns x=px,y=py",
            one,
        ),
        (
            "50.0018 10.0 0 1746090020\n50.0 10.0 1 1746090000\n",
            "no header",
            "--columns lat=1,lon=2,time=4",
            one,
        ),
        ("0 0 5\n20 200 5\n", "no header", "--columns time=1,x=2,y=3", one),
        ("0 0 5 1\n10 100 6 1\n20 200 5 1\n", "no header", "--columns time=1,x=2,y=3", one),
        ("0.0 0 1 0 0 0 0 1\n20.0 200 1 0 0 0 0 1\n", "no header", "--columns time=1,x=2,y=3", one),
        (
            "7,2008-02-02 15:36:00,116.5,39.9\n7,2008-02-02 15:36:20,116.5,39.9018\n",
            "no header",
            "--columns node=1,time=2,lon=3,lat=4",
            one,
        ),
    ] {
        assert_refused(text, said);
        assert_trips(text, if flags.is_empty() { said } else { flags }, expected);
    }
}

#[test]
fn what_no_flag_can_mend_is_refused_with_its_cause() {
    let staggered = (0..12).map(|t| format!("{t},{},{}\n", 10 * t, 300 * (t % 2)));
    let late_evidence = format!("time;x;y\n{}0;1.200;0\n0;5,5;0\n", "0;1.125;0\n".repeat(9000));
    for (text, cause) in [
        ("time,node,x,y\n0,1,0,0\n#N/A,2,100,0\n", "line 3: this row has no time"),
        ("time,x,y,remark\n0,0,0,\"5 inch\n9,9,9,\n20,200,0,\n", "line 2: a quote opens"),
        ("time,x,y\n12:59:50,0,0\n01:00:10,200,0\n", "goes back by 12 hours"),
        ("time;node;x;y\n0;1;0;0\n#WERT!;2;100;0\n", "line 3: `#WERT!`"),
        ("time,node,x,y\n0,1,0,0\n#####,2,100,0\n", "line 3: `#####`"),
        ("node,time,x,y\na,0,0,0\n#REF!,0,100,0\n", "names no node"),
        ("node,time,x,y\nAl,0,0,0\nＡｌ.,9,90,0\n", "look like one node"),
        ("time,lat,lon\n0,0,0\n5,0,0\n", "never was a fix"),
        (&format!("time,x,y\n{}", String::from_iter(staggered)), "several places at once"),
        (&late_evidence, "--decimal-mark"),
        ("$GPGGA,090000,5000.0,N,01000.0,E,1,08,0.9,5.4,M,,,,*47\n", "NMEA"),
        ("{\"type\": \"FeatureCollection\"}", "JSON"),
        ("$ns_ at 9 \"$node_(0) setdest 5.5 6.5 1.25 0.0\"", "DisasterArea"),
        ("0.0 1 2 0.0 9.0 3 4 2.0\n", "disaster-area"),
    ] {
        assert_refused(text, cause);
    }
}

#[test]
fn an_ambulance_of_a_disaster_area_is_away_while_it_is_switched_off() {
    let nodes = "0.0 0 0 0.0 5.0 50 0 2.0 9.0 90 0 0.0 15.0 150 0 1.0 20.0 200 0 0.0\n0.0 7 7 0.0 20.0 7 7 0.0\n";
    for (text, flags) in
        [(nodes.replace(' ', "\n"), ""), (nodes.into(), "--movement-format disaster-area")]
    {
        let (movement, _) = read_files(&[("log", &text)], flags).unwrap();
        assert_eq!(trips(&movement), [(20.0, 200.0), (20.0, 0.0)]);
        let present = [4.0, 10.0, 16.0].map(|time| movement.present_at(time));
        assert_eq!(present, [[true, true], [false, true], [true, true]]);
    }
}

#[test]
fn a_passenger_is_no_radio_while_it_rides() {
    for vehicle in ["", r#" vehicle="bus""#] {
        let step = |t: u32| {
            let (x, y, vehicle) = if t == 2 { (20, 0, vehicle) } else { (10 * t, 5, "") };
            format!(
                r#"<timestep time="{t}"><vehicle id="bus" x="{0}" y="0"/><person id="a" x="{0}" y="0"/>
                <person id="b" x="{x}" y="{y}"{vehicle}/></timestep>"#,
                10 * t
            )
        };
        let text = format!("<fcd-export>{}</fcd-export>", String::from_iter((0..5).map(step)));
        let (movement, notes) = read_files(&[("log", &text)], "").unwrap();
        assert_eq!(movement.names, ["bus", "person b"]);
        assert_eq!([1.0, 2.0, 3.0].map(|time| movement.present_at(time)[1]), [true, false, true]);
        assert!(notes.warnings[0].contains("2 persons"), "{:?}", notes.warnings);
    }
}

#[test]
fn a_gpx_track_without_times_is_left_out() {
    let point = |lat, time| format!(r#"<trkpt lat="{lat}" lon="10">{time}</trkpt>"#);
    let planned = format!("<trk>{}</trk>", point(50.0, ""));
    let walked = point(50.0, "<time>2025-05-01T09:00:00Z</time>")
        + &point(0.0, "<time>2025-05-01T09:00:09Z</time><fix>none</fix>")
        + &point(50.0018, "<time>2025-05-01T09:00:20Z</time>");
    let warnings =
        assert_trips(&format!("<gpx>{planned}<trk>{walked}</trk></gpx>"), "", &[(20.0, 200.0)]);
    assert!(warnings[0].contains("without a time") && warnings[1].contains("without a fix"));
    assert_refused(&format!("<gpx>{planned}</gpx>"), "no time");
}

#[test]
fn several_logs_share_one_clock_and_one_map() {
    let gpx = r#"<gpx><trk><trkpt lat="50.001" lon="10"><time>2025-05-01T11:00:05+02:00</time></trkpt></trk></gpx>"#;
    let drone = "time(millisecond),datetime(utc),lat,lon\n0,2025-05-01 09:00:10,50.002,10\n";
    let files =
        [("a.csv", "time,lat,lon\n1746090000000,50,10\n"), ("b.gpx", gpx), ("c.csv", drone)];
    let (movement, _) = read_files(&files, "").unwrap();
    assert_eq!(movement.names, ["a", "b", "c"]);
    let ends = movement.tracks.iter().map(|track| (track.end().0, track.end().1.y.round()));
    assert_eq!(Vec::from_iter(ends), [(0.0, 0.0), (5.0, 111.0), (10.0, 222.0)]);

    let log = |from: &str, to: &str| format!("node,time,x,y\nuav,{from},0,0\nuav,{to},90,0\n");
    let (early, late) = (log("23:59:40", "23:59:50"), log("00:00:00", "00:00:20"));
    let read = |other| read_files(&[("a", &late), ("b", other)], "").map(|it| trips(&it.0));
    assert_eq!(read(&early).unwrap(), [(40.0, 90.0)], "one log goes on from the other");
    assert_eq!(read(&late).unwrap(), [(20.0, 90.0); 2], "two loggers with the same name");
    for (other, cause) in
        [(&*log("0", "9"), "one clock"), (gpx, "degrees"), (MOVES, "whole scenario")]
    {
        assert!(
            read_files(&[("a", &late), ("b", other)], "").unwrap_err().to_string().contains(cause)
        );
    }
}

#[test]
fn a_count_that_starts_again_with_each_date_is_not_read_as_one_days() {
    let log = |second| format!("date,time,x,y\n2025-05-01,86390,0,0\n2025-05-02,{second},200,0\n");
    assert_refused(&log(10), "add --columns date=date");
    assert_trips(&log(10), "--columns date=date", &[(20.0, 200.0)]);
    assert_trips(&log(86_410), "--time-origin first", &[(20.0, 200.0)]);
}
