//! Routing for mobile ad hoc networks: one protocol implementation, run by a daemon and a simulator.
#![allow(dead_code, unused_imports)]

mod protocols;
pub mod routing;
