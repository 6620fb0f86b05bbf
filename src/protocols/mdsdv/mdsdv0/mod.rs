//! MDSDV0, the preliminary design (the thesis's chapter 4): changes are flooded, and tables are sent
//! only to newcomers. The tables and the handling of data are MDSDV's.

mod config;
mod hardened;
mod published;
#[cfg(test)]
mod tests;
mod wire;

use config::Config;
use hardened::Hardened;
use published::Published;

use super::wire::Entry;
use super::{DataHeader, Mdsdv, Route};
use crate::protocols::{Descriptor, Forwarding, Recipe};
use crate::routing::wire::{PORT, WireId};
use crate::routing::{Addr, Protocol, Rejection, Setup};

pub(crate) static MDSDV0: Descriptor = Descriptor {
    name: "mdsdv0",
    summary: "MDSDV's first design, which floods updates and errors; for comparison",
    forwarding: Forwarding::Kernel,
    port: PORT,
    max_header: DataHeader::LEN,
    needs_position: false,
    is_proactive: true,
    bytes_per_node: 350,
    second_ip_header: false,
    messages: &["hello", "available", "update", "full_dump", "error", "failure"],
    configure: &|profile| Recipe::boxed(Config::new(profile), build),
};

/// How far a flood travels.
const MAX_HOPS: u8 = 64;
/// A message of the exchange that this node does not run.
const OTHER_EXCHANGE: Rejection = Rejection::OtherProtocol(WireId::Mdsdv0 as u8);

fn build(config: &Config, setup: &Setup) -> Box<dyn Protocol> {
    if config.hardened {
        Box::new(Mdsdv::<Hardened>::new(&config.shared(), setup))
    } else {
        Box::new(Mdsdv::<Published>::new(&config.shared(), setup))
    }
}

/// Whether an entry of `sender`'s is a route to a third node that does not start with us (figure 4.9).
fn leads_onward(entry: &Entry, me: Addr, sender: Addr) -> bool {
    entry.destination.is_host()
        && ![me, sender].contains(&entry.destination)
        && entry.next_hop != me
        && (1..MAX_HOPS).contains(&entry.hops)
}

/// The two destinations whose routes can have the id of the link between `a` and `b`, each with
/// the test for such a route.
fn ends_of_link(a: Addr, b: Addr) -> [(Addr, impl Fn(&Route) -> bool); 2] {
    [(a, b), (b, a)].map(|(end, relay)| (end, move |route: &Route| route.last_relay == relay))
}
