//! Where a node is: NMEA sentences, gpsd's reports, position files and the flag that names them.

use tokio::time::Instant;

use super::{Part, Target, run_part, seeds_of, texts};
use crate::daemon::position::lines::Lines;
use crate::daemon::position::publisher::Report;
use crate::daemon::position::tracker::Tracker;
use crate::daemon::position::{Source, file, gpsd, nmea};
use crate::routing::millis;

pub const POSITION: Target =
    Target { run: |input| run_part(PARTS, input), seeds: || seeds_of(PARTS) };

const PARTS: &[Part] = &[
    (sentences, || texts(&SENTENCES)),
    (|input| track(input, gpsd::parse), || texts(&[REPORTS])),
    (|input| file::parse(input).is_ok(), || texts(&["# the roof\r\n-33.857, 151.215\r\n"])),
    (source, || texts(&["fixed:51.3,12.4", "nmea:/dev/ttyACM0", "gpsd:[::1]:2947", "file:here"])),
];

/// A fuzzer cannot guess checksums, so a sentence without one is given the right one.
fn sentences(input: &[u8]) -> bool {
    let mut decoder = nmea::Decoder::default();
    track(input, |line| {
        let mut line = line.to_vec();
        if !line.contains(&b'*') {
            let sum = line.iter().skip(1).fold(0, |sum, byte| sum ^ byte);
            line.extend(format!("*{sum:02X}").bytes());
        }
        decoder.decode(&line).map(|(_, report)| report)
    })
}

/// Whatever a receiver reports, the protocols get a fix that is possible.
fn track(stream: &[u8], mut parse: impl FnMut(&[u8]) -> Option<Report>) -> bool {
    let (mut lines, mut tracker) = (Lines::default(), Tracker::default());
    let (mut now, mut understood) = (Instant::now(), false);
    for &byte in stream {
        now += millis(10);
        if let Some(Report::Fix(sample)) = lines.push(byte).and_then(&mut parse) {
            let fix = tracker.observe(now, sample);
            let is_possible = fix.position.is_possible()
                && (0.0..f64::INFINITY).contains(&fix.speed)
                && (0.0..=360.0).contains(&fix.heading);
            assert!(is_possible, "{fix:?}");
            understood = true;
        }
    }
    understood
}

fn source(input: &[u8]) -> bool {
    let Ok(source) = String::from_utf8_lossy(input).parse::<Source>() else { return false };
    assert_eq!(source.to_string().parse(), Ok(source));
    true
}

const SENTENCES: [&str; 4] = [
    "$GPRMC,235958.00,A,5120.4000,N,01222.5000,E,3.1,84.4,010125,,,A\r\n\
     $GPRMC,235959.00,A,5120.4010,N,01222.5020,E,3.0,80.0,010125,,,A\r\n\
     $GPRMC,000000.00,V,,,,,,,020125,,,N\r\n",
    "$GNGGA,120000.00,3351.4200,S,15112.9000,E,1,08,0.9,12.5,M,22.1,M,,\n\
     $GNGGA,120001.00,3351.4300,S,15112.9100,E,2,09,0.8,12.0,M,22.1,M,1.5,0120\n",
    "$GPGLL,8959.9990,N,17959.9990,W,120000.00,A,A\n",
    "$GNGNS,120000.00,0000.0100,S,00000.0100,W,AA,10,1.0,5.0,17.0,,,V\n",
];

const REPORTS: &str = r#"{"class":"VERSION","release":"3.22"}
{"class":"TPV","mode":3,"lat":51.34,"lon":12.375,"speed":1.6,"track":84.4}
{"class":"TPV","mode":2,"lat":51.3401,"lon":12.3752}
{"class":"TPV","mode":1}
"#;
