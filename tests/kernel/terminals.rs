//! A daemon that runs in a terminal, which is then held or closed.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Child, Command};

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

tests! {
    closing_the_terminal_stops_it,
    a_job_that_outlives_its_terminal_can_be_reloaded,
    a_held_terminal_stops_no_routing,
    join_asks_for_a_passphrase_and_keeps_it,
}

/// Is killed when dropped.
struct Job(Child);

impl Job {
    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    #[track_caller]
    fn await_clean_exit(&mut self) {
        eventually("it ends", || self.0.try_wait().unwrap().is_some());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.0.kill().and(self.0.wait());
    }
}

/// Returns the user's side of the terminal too. `session` are the flags of `setsid`.
fn in_terminal(host: &Host, session: &[&str], arguments: &str) -> (Job, File) {
    let started = spawn_in_terminal(host, session, arguments);
    eventually("it answers", || host.visit(|| manetd("status").output().unwrap().status.success()));
    started
}

fn spawn_in_terminal(host: &Host, session: &[&str], arguments: &str) -> (Job, File) {
    let user = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&user).and_then(|()| unlockpt(&user)).unwrap();
    let mut options = File::options();
    options.read(true).write(true).custom_flags(nix::libc::O_NOCTTY);
    let end = || options.open(ptsname_r(&user).unwrap()).unwrap();
    let mut command = Command::new(need_tool("setsid"));
    command.args(session).arg(MANETD).args(arguments.split(' '));
    command.current_dir(host.path("")).env("RUNTIME_DIRECTORY", host.path("run"));
    command.env("STATE_DIRECTORY", host.path(""));
    let job = Job(host.visit(|| command.stdin(end()).stdout(end()).stderr(end()).spawn()).unwrap());
    (job, OwnedFd::from(user).into())
}

/// Returns all that was shown.
fn await_shown(terminal: &mut File, text: &str) -> String {
    let mut shown = String::new();
    while !shown.contains(text) {
        let mut bytes = [0; 256];
        let length = terminal.read(&mut bytes).unwrap();
        shown += &String::from_utf8_lossy(&bytes[..length]);
    }
    shown
}

fn join_asks_for_a_passphrase_and_keeps_it() {
    let [host, other] = wired_pair();
    other.write("key", "four words or more");
    let _daemon = other.start("--key-file key eth0");
    let (job, mut terminal) = spawn_in_terminal(&host, &["--ctty"], "--join camp eth0");
    await_shown(&mut terminal, "Passphrase for the mesh \"camp\": ");
    terminal.write_all(b"four words or more\n").unwrap();
    assert!(!await_shown(&mut terminal, "routing as").contains("four words"));
    job.signal(Signal::SIGHUP);
    await_shown(&mut terminal, "reloaded");
    Flow::new(&host, &other, address(1)).settle();
}

fn closing_the_terminal_stops_it() {
    let [host, _other] = wired_pair();
    let before = host.sysctls();
    let (mut job, mut terminal) = in_terminal(&host, &["--ctty"], "eth0");
    terminal.write_all(b"typed, and left for the shell\n").unwrap();
    job.signal(Signal::SIGHUP);
    await_shown(&mut terminal, "reloaded");
    drop(terminal);
    job.await_clean_exit();
    host.assert_sysctls(&before);
}

fn a_job_that_outlives_its_terminal_can_be_reloaded() {
    let [host, _other] = wired_pair();
    host.write("config", "");
    let (job, terminal) = in_terminal(&host, &[], "--config config eth0");
    drop(terminal);
    // An answer shows that it has had its turn since.
    for _ in 0..2 {
        std::thread::sleep(millis(2500));
        host.ask("status");
    }
    host.write("config", "hostname = 'renamed'");
    job.signal(Signal::SIGHUP);
    eventually("it has reloaded", || host.ask("status")["hostname"] == "renamed");
}

fn a_held_terminal_stops_no_routing() {
    const CTRL_S: u8 = 0x13;
    let lab = Lab::bare("line:3");
    let (mut relay, mut terminal) = in_terminal(&lab[1], &["--ctty"], "wlan0");
    terminal.write_all(&[CTRL_S]).unwrap();
    eventually("lines are dropped and counted", || {
        for _ in 0..200 {
            relay.signal(Signal::SIGHUP);
            std::thread::sleep(millis(1));
        }
        lab[1].counter("events/log_line_dropped") > 0
    });
    let _ends = [0, 2].map(|node| lab[node].start("wlan0"));
    lab.flow(0, 2).settle();
    relay.signal(Signal::SIGTERM);
    relay.await_clean_exit();
}
