//! What the tests share: labs, hosts, processes, traffic and patience.

mod edge;
mod harness;
mod host;
mod lab;
mod neighbour;
#[allow(dead_code)]
#[path = "../../../src/linux/netlink.rs"]
pub mod netlink;
mod network;
mod process;
mod traffic;
mod waiting;

pub use edge::{Connection, EACH_WAY, SERVER, internet, lan};
pub(crate) use harness::tests;
pub use harness::{isolate, need_root, need_tool, skip, trial};
pub use host::{Host, address, wired_pair};
pub use lab::Lab;
pub use neighbour::{Recorder, announcement, aodv_hello, dsdv_routes, inject};
pub use network::OURS;
pub use process::{MANETD, Process, assert_has, fails, json, manetd, succeeds};
pub use traffic::{Flow, Icmp, transfer, transfer_for};
pub use waiting::{PATIENCE, eventually, millis, secs, within};

/// For tests that allow no loss: a daemon that a loaded machine holds up is not taken for gone.
pub const CALM: &str = "--set link_suspect=100 --set link_timeout=20s";
