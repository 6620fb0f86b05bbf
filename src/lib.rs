//! Routing for mobile ad hoc networks: one protocol implementation, run by a daemon and a simulator.
#![allow(dead_code, unused_imports)]

mod cli;
#[cfg(feature = "daemon")]
mod daemon;
mod protocols;
pub mod routing;
#[cfg(feature = "scenario")]
mod scenario;
#[cfg(feature = "sim")]
pub mod sim;
mod suggest;

#[doc(hidden)]
pub use cli::main;
