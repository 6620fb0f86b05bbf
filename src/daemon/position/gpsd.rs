//! `gpsd[:HOST:PORT]`: the JSON reports of a gpsd.

use std::io;
use std::time::Duration;

use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::lines::Lines;
use super::publisher::{Publisher, RETRY, Report, STALE};
use super::tracker::Sample;
use crate::routing::{Position, millis, secs};

const WATCH: &[u8] = b"?WATCH={\"enable\":true,\"json\":true};\n";
const CONNECT_TIMEOUT: Duration = secs(5);
/// A connection that is quiet for this long may have died unannounced, and is made again.
const QUIET: Duration = secs(30);
const TICK: Duration = millis(500);
/// The pause after a full buffer, which keeps an endless stream from taking the processor.
const BREATHER: Duration = millis(10);

pub(super) async fn follow(address: &str, publisher: &mut Publisher) -> ! {
    loop {
        if let Err(why) = watch(address, publisher).await {
            publisher.lose(&format!("gpsd at {address}: {why}"));
            sleep(RETRY).await;
        }
    }
}

/// Returns `Ok` when the connection has been quiet for too long.
async fn watch(address: &str, publisher: &mut Publisher) -> io::Result<()> {
    let mut stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    stream.write_all(WATCH).await.map_err(|_| closed())?;
    let connected = Instant::now();
    let silence = format!("gpsd at {address} reports no position; has it a receiver?");
    let (mut lines, mut quiet) = (Lines::default(), Duration::ZERO);
    let mut buffer = vec![0; 4096];
    while quiet < QUIET {
        let count = match timeout(TICK, stream.read(&mut buffer)).await {
            Ok(Ok(0) | Err(_)) => return Err(closed()),
            Ok(Ok(count)) => count,
            Err(_) => 0,
        };
        quiet = if count == 0 { quiet + TICK } else { Duration::ZERO };
        for &byte in &buffer[..count] {
            if let Some(report) = lines.push(byte).and_then(parse) {
                publisher.report(report);
            }
        }
        // A server that accepts and hangs up at once must not alternate between two notes.
        if publisher.silence() >= STALE && connected.elapsed() >= RETRY {
            publisher.lose(&silence);
        }
        if count == buffer.len() {
            sleep(BREATHER).await;
        }
    }
    Ok(())
}

/// One message however the connection ends, so that it is logged once.
fn closed() -> io::Error {
    io::Error::other("the connection was closed")
}

/// The few fields that matter of a time-position-velocity report.
#[derive(Deserialize)]
struct Tpv<'a> {
    class: &'a str,
    /// 2 and 3 are the dimensions of a fix.
    mode: u8,
    lat: Option<f64>,
    lon: Option<f64>,
    speed: Option<f64>,
    track: Option<f64>,
}

pub(crate) fn parse(line: &[u8]) -> Option<Report> {
    let tpv = serde_json::from_slice::<Tpv<'_>>(line).ok().filter(|tpv| tpv.class == "TPV")?;
    if tpv.mode < 2 {
        return Some(Report::NoFix);
    }
    let position = Position::from_degrees(tpv.lat?, tpv.lon?)?;
    Some(Report::Fix(Sample::new(position, tpv.speed, tpv.track)))
}
