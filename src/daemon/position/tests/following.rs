//! Whole sources. Most run on tokio's paused clock, which skips the waits.

use std::fs::{self, File};
use std::io::Write;

use nix::sys::stat::Mode;
use nix::sys::termios::{LocalFlags, tcgetattr};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use super::*;
use crate::routing::{Fix, millis, secs};

fn is_at(position: Position) -> impl Fn(&Reading) -> bool {
    move |reading| reading.fix.is_some_and(|fix| fix.position.distance_to(position) < 0.1)
}

fn is_lost(hint: &str) -> impl Fn(&Reading) -> bool {
    move |reading| reading.fix.is_none() && reading.note.contains(hint)
}

#[tokio::test(start_paused = true)]
async fn a_fixed_position_is_given_once() {
    let readings = Follower::new(Source::Fixed(voyage(0))).during(secs(60)).await;
    assert_eq!(readings, [Reading { fix: Some(Fix::at_rest(voyage(0))), note: "fixed".into() }]);
}

#[tokio::test(start_paused = true)]
async fn a_file_is_awaited_followed_and_missed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("position");
    let write = |at: Position| fs::write(&path, format!("{},{}\n", at.latitude(), at.longitude()));
    let mut follower = Follower::new(Source::File(path.clone()));
    let absent = follower.during(millis(10_100)).await;
    assert!(matches!(&absent[..], [only] if is_lost("No such file")(only)), "{absent:?}");

    for second in 0..10 {
        write(voyage(second)).unwrap();
        follower.during(secs(1)).await;
    }
    let fix = follower.until(secs(0), is_at(voyage(9))).await.fix.unwrap();
    assert!((fix.speed - 10.0).abs() < 2.0 && (fix.heading - 90.0).abs() < 1.0, "{fix:?}");
    let stopped: Vec<_> = follower.during(secs(60)).await.iter().map(|each| each.fix).collect();
    assert_eq!(stopped, [Some(Fix::at_rest(voyage(9)))]);

    fs::write(&path, "").unwrap();
    assert_eq!(follower.during(millis(500)).await, []);
    write(voyage(9).moved(2.0, -3.0)).unwrap();
    assert_eq!(follower.during(secs(60)).await, []);
    fs::write(&path, "here").unwrap();
    follower.until(secs(2), is_lost("expected LAT,LON")).await;
}

#[tokio::test(start_paused = true)]
async fn a_log_is_replayed_at_its_own_pace_and_then_goes_stale() {
    let mut log = tempfile::NamedTempFile::new().unwrap();
    for second in (0..30).chain(3600..3605) {
        log.write_all(epoch(second, voyage(second), 10.0, 90.0).as_bytes()).unwrap();
    }
    let (mut follower, start) = (Follower::new(Source::Nmea(log.path().into())), Instant::now());
    for second in 0..30 {
        follower.until(secs(2), is_at(voyage(second))).await;
        assert_eq!(start.elapsed().as_secs(), u64::from(second));
    }
    follower.until(secs(7), is_lost("a gap")).await;
    follower.until(secs(9), is_at(voyage(3604))).await;
    follower.until(secs(7), is_lost("no more")).await;
    fs::write(log.path(), epoch(0, voyage(0), 10.0, 90.0)).unwrap();
    follower.until(secs(1), is_at(voyage(0))).await;
}

#[tokio::test(start_paused = true)]
async fn a_fifo_outlives_its_writers_and_a_brief_loss_is_bridged() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fifo");
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    let mut follower = Follower::new(Source::Nmea(path.clone()));
    follower.until(secs(7), is_lost("no position sentences")).await;
    fs::write(&path, epoch(0, voyage(0), 10.0, 90.0)).unwrap();
    follower.until(secs(1), is_at(voyage(0))).await;
    let void = sentence("GPRMC,,V,,,,,,,,,,N");
    fs::write(&path, &void).unwrap();
    assert_eq!(follower.during(secs(3)).await, []);
    fs::write(&path, &void).unwrap();
    follower.until(secs(1), is_lost("has no fix")).await;
}

#[tokio::test]
async fn a_serial_device_is_made_raw_and_found_again_after_unplugging() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("gps0");
    let mut follower = Follower::new(Source::Nmea(path.clone()));
    for second in [0, 1] {
        let terminal = nix::pty::openpty(None, None).unwrap();
        std::os::unix::fs::symlink(nix::unistd::ttyname(&terminal.slave).unwrap(), &path).unwrap();
        let mut receiver = File::from(terminal.master);
        receiver.write_all(epoch(second, voyage(second), 10.0, 90.0).as_bytes()).unwrap();
        follower.until(secs(10), is_at(voyage(second))).await;
        assert!(!tcgetattr(&terminal.slave).unwrap().local_flags.contains(LocalFlags::ECHO));
        fs::remove_file(&path).unwrap();
        drop(receiver);
        follower.until(secs(10), is_lost("gps0")).await;
    }
}

#[tokio::test]
async fn gpsd_is_dialled_again_after_it_hangs_up() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut follower = Follower::new(Source::Gpsd(server.local_addr().unwrap().to_string()));
    for latitude in [10.0, 20.0] {
        let (mut client, _) = server.accept().await.unwrap();
        let report = format!("{{\"class\":\"TPV\",\"mode\":2,\"lat\":{latitude},\"lon\":-3}}\r\n");
        client.write_all(report.as_bytes()).await.unwrap();
        follower.until(secs(10), is_at(place(latitude, -3.0))).await;
        drop(client);
        follower.until(secs(10), is_lost("closed")).await;
    }
}
