//! `file:PATH`: one line, `LAT,LON`, which another program replaces.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use nix::fcntl::OFlag;
use tokio::time::{Instant, sleep};

use super::publisher::Publisher;
use super::source::parse_place;
use super::tracker::{Sample, Tracker};
use crate::routing::{Position, millis, secs};

/// Polling works on every file system, and before the file's directory exists.
const POLL: Duration = millis(200);
/// A file that is rewritten in place is empty for a moment.
const GRACE: Duration = secs(1);
const LONGEST: u64 = 4096;

pub(super) async fn follow(path: &Path, publisher: &mut Publisher) -> ! {
    let note = format!("read from {}", path.display());
    let mut tracker = Tracker::default();
    let mut last_read: Option<Instant> = None;
    let mut latest = None;
    let (mut changed, mut settled) = (Instant::now(), Instant::now());
    loop {
        let now = Instant::now();
        match read(path) {
            Ok((position, age)) => {
                last_read = Some(now);
                if latest.replace(position) != Some(position) {
                    // When it was written gives a truer speed than when it was noticed.
                    let written = now.checked_sub(age.min(POLL)).unwrap_or(now);
                    settled = now + ((written - changed) * 3).clamp(secs(1), secs(10));
                    changed = written;
                    let fix = tracker.observe(written, Sample::new(position, None, None));
                    publisher.publish(Some(fix), &note);
                } else if now >= settled {
                    publisher.publish(Some(tracker.settle(position)), &note);
                }
            }
            Err(_) if last_read.is_some_and(|then| now - then < GRACE) => {}
            Err(why) => {
                latest = None;
                publisher.lose(&format!("{}: {why}", path.display()));
            }
        }
        sleep(POLL).await;
    }
}

/// Opens a file, a FIFO or a terminal so that neither opening nor reading can block.
pub(super) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags((OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits()).open(path)
}

/// The position, and how long ago it was written.
fn read(path: &Path) -> io::Result<(Position, Duration)> {
    let file = open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > LONGEST {
        return Err(io::Error::other("expected a file of one line, LAT,LON"));
    }
    let mut bytes = Vec::with_capacity(64);
    file.take(LONGEST).read_to_end(&mut bytes)?;
    let age = metadata.modified()?.elapsed().unwrap_or_default();
    Ok((parse(&bytes).map_err(io::Error::other)?, age))
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Position, String> {
    let text = crate::text::decode(bytes).map_err(|error| error.to_string())?;
    let lines = text.lines().map(str::trim);
    let mut lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    match (lines.next(), lines.next()) {
        (Some(line), None) => parse_place(line),
        (None, _) => Err("it is empty".into()),
        _ => Err("expected one line, LAT,LON, and found more".into()),
    }
}
