//! Routing for mobile ad hoc networks: one protocol implementation, run by a daemon and a simulator.
#![deny(missing_docs)]
// Shared code has parts that only one driver uses. What no driver uses shows in the full build.
#![cfg_attr(not(all(feature = "lab", feature = "sim")), allow(dead_code))]

/// Replaces the standard one throughout the crate. That panics if the reader has gone or the log's
/// disk is full, and no message is worth a run's results.
macro_rules! eprintln {
    ($($message:tt)+) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($message)+);
    }};
}

mod cli;
#[cfg(feature = "daemon")]
mod daemon;
#[cfg(feature = "sim")]
mod experiment;
#[cfg(all(any(test, fuzzing), feature = "lab", feature = "sim"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "lab")]
mod lab;
#[cfg(feature = "daemon")]
mod linux;
#[cfg(any(feature = "daemon", feature = "sim"))]
mod node;
mod outputs;
mod protocols;
pub mod routing;
#[cfg(feature = "scenario")]
mod scenario;
mod settings_file;
#[cfg(feature = "sim")]
pub mod sim;
mod suggest;
mod text;

pub use cli::main;

/// Builds that share it give the same results; see `build.rs`.
const VERSION: &str =
    concat!(env!("CARGO_PKG_VERSION"), " (simulator ", env!("MANETD_SIMULATOR"), ")");
