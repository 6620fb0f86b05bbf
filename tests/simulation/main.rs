//! The simulator, sweeps and reports, as a researcher runs them.

mod asked;
mod files;
mod library;
mod olsr;
mod pages;
mod releases;
mod runs;
mod studies;
mod sweeps;
mod tables;
mod verdicts;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn command(folder: &Path, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_manetd"));
    command.args(words.split_whitespace()).current_dir(folder);
    command
}

#[track_caller]
fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// What manetd prints when it succeeds.
#[track_caller]
fn manetd(folder: &Path, words: &str) -> String {
    stdout(command(folder, words).output().unwrap())
}

#[track_caller]
fn assert_refused(folder: &Path, words: &str, cause: &str) {
    let output = command(folder, words).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{words}: {}", output.status);
    assert!(message.contains(cause), "{words}: {message}");
}

#[track_caller]
fn sim(folder: &Path, flags: &str) -> Value {
    serde_json::from_str(&manetd(folder, &format!("sim --json {flags}"))).unwrap()
}

#[track_caller]
fn read(folder: &Path, name: &str) -> String {
    std::fs::read_to_string(folder.join(name)).unwrap()
}

/// What another program prints, or `None` if it is not installed, which CI does not allow.
fn tool(command: &mut Command) -> Option<String> {
    let name = command.get_program().display().to_string();
    match command.output() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            assert!(std::env::var_os("CI").is_none(), "{name} is not installed");
            // Not `eprintln!`, which the test runner would swallow.
            let _ = writeln!(std::io::stderr(), "skipped: {name} is not installed");
            None
        }
        output => Some(stdout(output.unwrap())),
    }
}
