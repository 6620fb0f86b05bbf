//! The address of a node that was given none.
//!
//! The first one follows from the hardware address, so copies of one SD card differ from the start.
//! It is kept in a file named after the hardware address, so that a move outlasts a restart and is
//! not copied to another node.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use ipnet::Ipv4Net;
use sha2::{Digest, Sha256};
use tracing::warn;

use crate::node::arp::mac_text;
use crate::node::host::{DEFAULT_PREFIX, Interface};
use crate::node::pool::Pool;

/// Addresses tried before a prefix counts as full.
const MAX_TRIES: u64 = 4096;

/// An address that the operator gave the interface for the mesh. `ours` is the one that we gave it.
pub(super) fn operators(
    link: &Interface,
    ours: Option<Ipv4Net>,
    prefixes: &[Ipv4Net],
) -> Option<Ipv4Net> {
    let is_for_the_mesh = |net: &Ipv4Net| match prefixes {
        // A lease, or a DHCP client's last resort, may be left from the radio's time as a client.
        [] if net.addr().is_link_local() || link.leases.contains(net) => {
            DEFAULT_PREFIX.contains(&net.addr())
        }
        [] => true,
        _ => prefixes.iter().any(|prefix| prefix.contains(&net.addr())),
    };
    link.addresses.iter().copied().find(|net| Some(*net) != ours && is_for_the_mesh(net))
}

/// The address that these interfaces had last time, or else the first one's own.
pub(super) fn recall(links: &[&Interface], prefix: Ipv4Net) -> Option<Ipv4Net> {
    let stored = links.iter().find_map(|link| {
        let net: Ipv4Net = fs::read_to_string(file(link)).ok()?.trim().parse().ok()?;
        (net.trunc() == prefix && is_usable(net)).then_some(net)
    });
    stored.or_else(|| derive(links.first()?, prefix))
}

fn derive(link: &Interface, prefix: Ipv4Net) -> Option<Ipv4Net> {
    let hash = Sha256::digest(identity(link));
    pick(prefix, u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]).into(), &[])
}

/// The first free address from a place in the prefix that `number` chooses.
pub(super) fn pick(prefix: Ipv4Net, number: u64, taken: &[Ipv4Addr]) -> Option<Ipv4Net> {
    let (first, mask) = (prefix.network().to_bits(), prefix.hostmask().to_bits());
    (0..MAX_TRIES)
        .map(|step| Ipv4Addr::from_bits(first | (number.wrapping_add(step) as u32 & mask)))
        .filter_map(|address| Ipv4Net::new(address, prefix.prefix_len()).ok())
        .find(|&net| is_usable(net) && !taken.contains(&net.addr()))
}

/// An address that ends in 0 or 255 would work in a large prefix, but looks like a mistake.
fn is_usable(net: Ipv4Net) -> bool {
    let is_edge = [net.network(), net.broadcast()].contains(&net.addr())
        || matches!(net.addr().octets(), [.., 0 | 255]);
    let address = crate::routing::Addr::from(net.addr());
    let is_clients_router = Pool::of(&[net], address).is_some_and(|it| it.router() == address);
    address.is_host() && !is_clients_router && (!is_edge || net.prefix_len() == 31)
}

pub(super) fn store(link: &Interface, net: Ipv4Net) {
    let (path, text) = (file(link), format!("{net}\n"));
    if fs::read_to_string(&path).is_ok_and(|stored| stored == text) {
        return;
    }
    let written = fs::create_dir_all(directory()).and_then(|()| fs::write(&path, text));
    // An address that follows from the hardware's comes back without the file.
    if let Some(error) = written.err().filter(|_| derive(link, net.trunc()) != Some(net)) {
        warn!("cannot write {} ({error}), so a restart may change the address", path.display());
    }
}

fn identity(link: &Interface) -> String {
    link.permanent_mac.or(link.mac).map_or_else(|| link.name.clone(), |mac| mac_text(mac, ""))
}

fn file(link: &Interface) -> PathBuf {
    directory().join(format!("address-{}", identity(link)))
}

/// systemd names one.
fn directory() -> PathBuf {
    std::env::var_os("STATE_DIRECTORY").map_or("/var/lib/manetd".into(), PathBuf::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn net(text: &str) -> Ipv4Net {
        text.parse().unwrap()
    }

    #[test]
    fn the_first_address_follows_from_the_permanent_hardware_address() {
        let mac = [0xb8, 0x27, 0xeb, 0, 0, 1];
        let link =
            Interface { permanent_mac: Some(mac), mac: Some([2; 6]), ..Interface::default() };
        // The third and fourth bytes of `printf b827eb000001 | sha256sum`.
        assert_eq!(derive(&link, DEFAULT_PREFIX), Some(net("10.77.222.210/16")));
    }

    #[test]
    fn edges_and_taken_addresses_are_passed_over_until_none_is_left() {
        assert_eq!(pick(DEFAULT_PREFIX, 0x04ff, &[]), Some(net("10.77.5.1/16")));
        assert_eq!(pick(DEFAULT_PREFIX, u64::MAX, &[]), Some(net("10.77.0.1/16")));
        let (small, both) = (net("10.0.0.4/30"), [[10, 0, 0, 5].into(), [10, 0, 0, 6].into()]);
        assert_eq!(pick(small, 2, &both[1..]), Some(net("10.0.0.5/30")));
        assert_eq!(pick(small, 2, &both), None);
        assert_eq!(pick(net("10.0.0.0/31"), 0, &[]), Some(net("10.0.0.0/31")));
        assert_eq!(pick(net("224.0.0.0/8"), 1, &[]), None);
    }

    #[test]
    fn neither_a_lease_nor_our_own_address_is_the_operator_s() {
        let [lease, fallback, ours, given] =
            ["192.168.1.9/24", "169.254.1.1/16", "10.77.3.4/16", "10.9.0.1/24"].map(net);
        let mut link = Interface {
            addresses: vec![lease, fallback, ours],
            leases: vec![lease],
            ..Interface::default()
        };
        assert_eq!(operators(&link, Some(ours), &[]), None);
        link.addresses.push(given);
        assert_eq!(operators(&link, Some(ours), &[]), Some(given));
        assert_eq!(operators(&link, Some(ours), &[DEFAULT_PREFIX]), None);
    }
}
