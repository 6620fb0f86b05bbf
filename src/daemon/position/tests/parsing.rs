use super::super::lines::Lines;
use super::super::nmea::Decoder;
use super::super::publisher::Report;
use super::super::tracker::{Sample, Tracker};
use super::super::{file, gpsd};
use super::*;
use crate::routing::{Rng, millis, secs};

fn decode(text: &[u8]) -> Vec<(Duration, Report)> {
    let (mut lines, mut decoder) = (Lines::default(), Decoder::default());
    text.iter().filter_map(|&byte| decoder.decode(lines.push(byte)?)).collect()
}

#[test]
fn sources_are_shown_as_they_were_written() {
    let sources =
        "fixed:-33.857,151.215 file:/run/a:b nmea:/dev/ttyACM0 gpsd gpsd:boat:2948 gpsd:[::1]:1";
    for text in sources.split(' ') {
        assert_eq!(text.parse::<Source>().unwrap().to_string(), text);
    }
    assert_eq!("fixed: 1.5 , -2".parse(), Ok(Source::Fixed(place(1.5, -2.0))));
}

#[test]
fn a_bad_source_is_told_what_was_expected() {
    for (text, hint) in [
        ("/dev/ttyUSB0", "nmea:PATH"),
        ("fixed:151.2,-33.8", "latitude within ±90"),
        ("fixed:nan,0", "latitude within ±90"),
        ("fixed:52,5,13,4", "decimal point"),
        ("file:", "a path"),
        ("gpsd:boat", "HOST:PORT"),
        ("gpsd:::1:2947", "HOST:PORT"),
    ] {
        let error = text.parse::<Source>().unwrap_err();
        assert!(error.contains(hint), "{text}: {error}");
    }
}

#[test]
fn a_position_file_may_come_from_any_editor() {
    let utf16: Vec<u8> = "\u{feff}-1.5,2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = ["-1.5,2", "\u{feff} -1.5 ,\t+2.0 \r\n\r\n", "# mast\r\u{2212}1.5,\u{a0}2\r"];
    for bytes in texts.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        assert_eq!(file::parse(bytes), Ok(place(-1.5, 2.0)), "{bytes:?}");
    }
    for text in ["", "1,2\n3,4", "1,5;2,5", "1.5", "1,2,3"] {
        assert!(file::parse(text.as_bytes()).is_err(), "{text}");
    }
}

#[test]
fn every_kind_of_position_sentence_is_read() {
    let position = place(-(12.0 + 30.0 / 60.0), -(77.0 + 15.0 / 60.0));
    for (body, speed) in [
        ("GNRMC,010203.00,A,1230.000,S,07715.000,W,36.0,90.0,150624,,,A,V", Some(18.52)),
        ("GPGGA,010203,1230.000,S,07715.000,W,2,08,0.9,12.0,M,40.0,M,,", None),
        ("GNGNS,010203.00,1230.000,S,07715.000,W,AN,08,0.9,12.0,40.0,,,V", None),
        ("GPGLL,1230.000,S,07715.000,W,010203,A,A", None),
    ] {
        let [(_, Report::Fix(sample))] = decode(sentence(body).as_bytes())[..] else {
            panic!("{body} gave no fix")
        };
        let fix = Tracker::default().observe(Instant::now(), sample);
        assert_eq!(fix.position, position);
        assert!((fix.speed - speed.unwrap_or(0.0)).abs() < 1e-6, "{body}: {fix:?}");
    }
}

#[test]
fn a_void_or_damaged_sentence_gives_no_position() {
    for body in ["GPRMC,010203,V,1230.0,S,07715.0,W,0,0,150624,,,A", "GPRMC,,V,,,,,,,,,,N"] {
        assert_eq!(decode(sentence(body).as_bytes()), [(secs(0), Report::NoFix)]);
    }
    let damaged = epoch(0, place(12.5, 7.0), 0.0, 0.0).replace("1230", "1231");
    assert_eq!(decode(damaged.as_bytes()), []);
}

#[test]
fn each_second_is_reported_once_even_across_midnight() {
    let log = [86_398, 86_399, 1, 0].map(|second| epoch(second, voyage(0), 0.0, 0.0)).concat();
    let log = format!("\u{feff}{}\n12:00:00 {log}", "x".repeat(100_000));
    let gaps: Vec<_> = decode(log.as_bytes()).iter().map(|(gap, _)| gap.as_secs()).collect();
    assert_eq!(gaps, [0, 1, 2, 0]);
}

const TPV: &str = r#"{"class":"TPV","mode":3,"lat":-27.5,"lon":153.25,"track":194.5,"speed":1.25}"#;

#[test]
fn only_position_reports_are_taken_from_gpsd() {
    let sample = Sample::new(place(-27.5, 153.25), Some(1.25), Some(194.5));
    assert_eq!(gpsd::parse(TPV.as_bytes()), Some(Report::Fix(sample)));
    assert_eq!(gpsd::parse(TPV.replace(":3,", ":1,").as_bytes()), Some(Report::NoFix));
    assert_eq!(gpsd::parse(TPV.replace("TPV", "GST").as_bytes()), None);
    assert_eq!(gpsd::parse(TPV.replace("-27", "-97").as_bytes()), None);
}

#[test]
fn garbage_never_panics_or_gives_an_impossible_fix() {
    let originals = [
        "GPRMC,235959.99,A,8959.999,S,17959.999,W,36.0,359.9,311299,1.4,E,A",
        "GPGGA,010203,1230.000,S,07715.000,W,2,08,0.9,12.0,M,40.0,M,,",
        "GNGNS,010203.00,1230.000,S,07715.000,W,AN,08,0.9,12.0,40.0,,,V",
        "GPGLL,1230.000,S,07715.000,W,010203,A,A",
        "fixed:-33.857,151.215",
        "-33.857,151.215",
        TPV,
    ];
    let scraps = ["", ",", "-", ".", "9", "0", "e99", "nan", "inf", "*", "$", "é", "\"", ":", "["];
    let (mut rng, mut now, mut fixes) = (Rng::new(5), Instant::now(), 0);
    let mut tracker = Tracker::default();
    for round in 0..30_000 {
        let mut text: Vec<String> =
            originals[round % originals.len()].chars().map(String::from).collect();
        for _ in 0..=rng.below(3) {
            let at = rng.below(text.len() as u64) as usize;
            text[at] = scraps[rng.below(scraps.len() as u64) as usize].into();
        }
        let text = text.concat();
        let noise: Vec<u8> = (0..rng.below(40)).map(|_| rng.bits() as u8).collect();
        let _ = (text.parse::<Source>(), file::parse(text.as_bytes()), file::parse(&noise));
        let sentences = decode(&[&noise, sentence(&text).as_bytes()].concat());
        let reports = sentences.into_iter().map(|(_, report)| report);
        for report in reports.chain(gpsd::parse(text.as_bytes())).chain(gpsd::parse(&noise)) {
            let Report::Fix(sample) = report else { continue };
            now += millis(rng.below(3) * 500);
            let fix = tracker.observe(now, sample);
            assert!((0.0..=350.0).contains(&fix.speed), "{text}: {fix:?}");
            assert!((0.0..=360.0).contains(&fix.heading), "{text}: {fix:?}");
            fixes += 1;
        }
    }
    assert!(fixes > 1000, "only {fixes} got past the parsers");
}
