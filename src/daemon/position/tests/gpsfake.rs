//! Through a real gpsd, which gpsfake starts on loopback and feeds from a log.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::*;
use crate::routing::{millis, secs};

/// Takes its gpsd with it when dropped.
struct Gpsfake(Child);

impl Drop for Gpsfake {
    fn drop(&mut self) {
        // gpsd needs a moment to free its shared memory, and gpsfake may hang in its handler.
        let group = Pid::from_raw(self.0.id() as i32);
        let _ = killpg(group, Signal::SIGTERM);
        std::thread::sleep(millis(300));
        let _ = killpg(group, Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn a_voyage_over_the_date_line_comes_through_gpsd() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("voyage.log");
    let epochs = (0..600).map(|second| epoch(second, voyage(second), 10.0, 90.0));
    std::fs::write(&log, epochs.collect::<String>()).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    // Left to itself, gpsd would tell the host's D-Bus of the voyage.
    let no_bus = format!("unix:path={}/none", folder.path().display());
    let started = Command::new("gpsfake")
        .args(["-1", "-q", "-c", "0.05", "-P", &address.port().to_string()])
        .arg(&log)
        .env("DBUS_SYSTEM_BUS_ADDRESS", no_bus)
        .env("TMPDIR", folder.path())
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .process_group(0)
        .spawn();
    let gpsfake = match started {
        Err(error) if error.kind() == ErrorKind::NotFound && std::env::var_os("CI").is_none() => {
            return eprintln!("skipped: gpsfake is not installed");
        }
        other => Gpsfake(other.expect("gpsfake, from Debian's gpsd-clients, starts")),
    };

    let mut follower = Follower::new(Source::Gpsd(address.to_string()));
    follower.until(secs(60), |reading| reading.fix.is_some_and(|fix| fix.speed > 0.0)).await;
    let mut seconds = Vec::new();
    while seconds.len() < 20 {
        let last = follower.0.borrow().fix;
        let reading = follower.until(secs(10), |reading| reading.fix != last).await;
        let fix = reading.fix.expect("the fix lasts");
        let second = (voyage(0).offset_to(fix.position).0 / 10.0).round() as u32;
        assert!(fix.position.distance_to(voyage(second)) < 0.1, "{fix:?}");
        assert!((fix.speed - 10.0).abs() < 0.05 && (fix.heading - 90.0).abs() < 0.1, "{fix:?}");
        seconds.push(second);
    }
    assert!(seconds.is_sorted() && voyage(seconds[19]).longitude() < 0.0, "{seconds:?}");
    drop(gpsfake);
    follower.until(secs(10), |reading| reading.fix.is_none()).await;
}
