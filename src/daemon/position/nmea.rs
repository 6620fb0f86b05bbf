//! `nmea:PATH`: NMEA 0183 from a serial device, a FIFO or a log.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use nix::sys::termios::{self, ControlFlags, SetArg};
use nmea::ParseResult;
use nmea::sentences::rmc::RmcStatusOfFix;
use nmea::sentences::{FaaMode, FixType};
use tokio::time::{Instant, sleep, sleep_until};

use super::file::open;
use super::lines::Lines;
use super::publisher::{Publisher, RETRY, Report, STALE};
use super::tracker::Sample;
use crate::routing::{Position, millis, secs};

/// A serial line trickles, so polling wakes the daemon less often than waiting on it would.
const POLL: Duration = millis(100);
/// The pause after a full buffer, which keeps an endless source from taking the processor.
const BREATHER: Duration = millis(10);
/// A longer gap in a log is replayed as this one.
const LONGEST_GAP: Duration = secs(10);
const DAY_MS: i64 = 86_400_000;
const METRES_PER_SECOND_PER_KNOT: f64 = 1852.0 / 3600.0;
/// Other sentences count once so many of them have come without an RMC, which alone has a velocity.
const RMC_PATIENCE: u8 = 8;

pub(super) async fn follow(path: &Path, publisher: &mut Publisher) -> ! {
    loop {
        if let Err(why) = read(path, publisher).await {
            publisher.lose(&format!("{}: {why}", path.display()));
            sleep(RETRY).await;
        }
    }
}

/// Returns `Ok` when the path has come to name something else.
async fn read(path: &Path, publisher: &mut Publisher) -> io::Result<()> {
    let mut file = open(path)?;
    let opened = file.metadata()?;
    let is_serial = file.is_terminal();
    if is_serial {
        make_raw(&file)?;
    }
    let silence = match (is_serial, opened.is_file()) {
        (true, _) => "no position sentences; is the baud rate right?",
        (_, true) => "no more position sentences in the log",
        _ => "no position sentences",
    };
    let silence = format!("{}: {silence}", path.display());
    let (mut lines, mut decoder) = (Lines::default(), Decoder::default());
    let began = Instant::now();
    let mut due = began;
    let mut buffer = vec![0; 4096];
    loop {
        let count = match file.read(&mut buffer) {
            Ok(0) if is_serial => return Err(io::Error::other("the device has hung up")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            other => other?,
        };
        for &byte in &buffer[..count] {
            let Some((gap, report)) = lines.push(byte).and_then(|line| decoder.decode(line)) else {
                continue;
            };
            if opened.is_file() {
                if gap > STALE && due + STALE > Instant::now() {
                    sleep_until(due + STALE).await;
                    publisher.lose("a gap in the log");
                }
                due += gap.min(LONGEST_GAP);
                sleep_until(due).await;
            }
            publisher.report(report);
        }
        if publisher.silence() >= STALE && began.elapsed() >= RETRY {
            publisher.lose(&silence);
        }
        sleep(if count == buffer.len() { BREATHER } else { POLL }).await;
        if count == 0 && is_replaced(path, &mut file, &opened)? {
            return Ok(());
        }
    }
}

/// A terminal's default is to echo, which would feed the receiver its own sentences. The baud rate
/// is left as it is.
fn make_raw(device: &File) -> nix::Result<()> {
    let mut settings = termios::tcgetattr(device)?;
    termios::cfmakeraw(&mut settings);
    settings.control_flags |= ControlFlags::CLOCAL | ControlFlags::CREAD;
    termios::tcsetattr(device, SetArg::TCSANOW, &settings)
}

fn is_replaced(path: &Path, file: &mut File, opened: &Metadata) -> io::Result<bool> {
    let named = path.metadata()?;
    let truncated = opened.is_file() && named.len() < file.stream_position()?;
    Ok(truncated || (named.dev(), named.ino()) != (opened.dev(), opened.ino()))
}

/// Picks one report for each instant out of a receiver's sentences.
#[derive(Default)]
pub(crate) struct Decoder {
    /// Of the last report, in milliseconds since midnight.
    time: Option<i64>,
    patience: u8,
}

impl Decoder {
    /// A report, and how long after the previous one the receiver made it.
    pub fn decode(&mut self, line: &[u8]) -> Option<(Duration, Report)> {
        let Sentence { time, is_rmc, report } = parse(line)?;
        self.patience = if is_rmc { RMC_PATIENCE } else { self.patience.saturating_sub(1) };
        if !is_rmc && (self.patience > 0 || (time.is_some() && time == self.time)) {
            return None;
        }
        let gap = time.zip(self.time).map_or(0, |(now, then)| (now - then).rem_euclid(DAY_MS));
        self.time = time.or(self.time);
        // More than half a day forwards is a step back.
        Some((millis(if gap < DAY_MS / 2 { gap as u64 } else { 0 }), report))
    }
}

struct Sentence {
    time: Option<i64>,
    is_rmc: bool,
    report: Report,
}

fn parse(line: &[u8]) -> Option<Sentence> {
    // Loggers put timestamps and tags in front.
    let start = line.iter().rposition(|&byte| byte == b'$')?;
    let (mut is_rmc, mut knots, mut heading) = (false, None, None);
    let (time, place, valid) = match nmea::parse_bytes(line[start..].trim_ascii_end()).ok()? {
        ParseResult::RMC(rmc) => {
            (is_rmc, knots, heading) = (true, rmc.speed_over_ground, rmc.true_course);
            let valid = rmc.status_of_fix != RmcStatusOfFix::Invalid
                && rmc.faa_mode != Some(FaaMode::DataNotValid);
            (rmc.fix_time, rmc.lat.zip(rmc.lon), valid)
        }
        ParseResult::GGA(gga) => {
            let valid = gga.fix_type.is_some_and(|kind| kind.is_valid());
            (gga.fix_time, gga.latitude.zip(gga.longitude), valid)
        }
        ParseResult::GNS(gns) => {
            (gns.fix_time, gns.lat.zip(gns.lon), FixType::from(gns.faa_modes).is_valid())
        }
        ParseResult::GLL(gll) => (gll.fix_time, gll.latitude.zip(gll.longitude), gll.valid),
        _ => return None,
    };
    let place = place.filter(|_| valid);
    let position = place.and_then(|(north, east)| Position::from_degrees(north, east));
    let speed = knots.map(|knots| f64::from(knots) * METRES_PER_SECOND_PER_KNOT);
    let sample = position.map(|position| Sample::new(position, speed, heading.map(f64::from)));
    let time = time.map(|time| time.signed_duration_since(Default::default()).num_milliseconds());
    Some(Sentence { time, is_rmc, report: sample.map_or(Report::NoFix, Report::Fix) })
}
