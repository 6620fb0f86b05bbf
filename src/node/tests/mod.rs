//! Whole nodes in virtual time.

mod addresses;
mod clients;
mod crowds;
mod health;
mod host;
mod keys;
mod map;
mod mesh;
mod multicast;
mod names;
mod prefixes;
mod relaying;
mod roles;
mod routing;
mod trace;

use host::Host;
use mesh::Mesh;

use crate::routing::harness::addr;
use crate::routing::{millis, secs};

/// Each protocol, in each way of forwarding that it has.
fn every_protocol() -> impl Iterator<Item = crate::protocols::Choice> {
    use crate::protocols::{ALL, Choice, Forwarding};

    ALL.iter().flat_map(|it| {
        let forced = (it.forwarding == Forwarding::Kernel).then_some(Some(Forwarding::Tunnel));
        let choose =
            |forwarding| Choice { proto: Some(it.name.into()), forwarding, ..<_>::default() };
        [None].into_iter().chain(forced).map(choose)
    })
}
