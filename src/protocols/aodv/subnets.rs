//! Routes to whole subnets, which other implementations may offer (RFC 3561, 7).
//!
//! A subnet's route is that of the host which its router last answered for. Other hosts of the
//! subnet get copies when packets call for them.

use super::table::{Offer, Table};
use crate::routing::{Addr, Time};

const MAX_SUBNETS: usize = 64;

#[derive(Clone, Copy, Debug)]
struct Subnet {
    base: Addr,
    /// From 1 to 31.
    prefix_size: u8,
    host: Addr,
}

impl Subnet {
    fn contains(&self, address: Addr) -> bool {
        (address.0 ^ self.base.0) >> (32 - self.prefix_size) == 0
    }
}

#[derive(Debug, Default)]
pub(super) struct Subnets(Vec<Subnet>);

impl Subnets {
    pub fn note(&mut self, host: Addr, prefix_size: u8) {
        if prefix_size == 0 {
            return;
        }
        let base = Addr(host.0 & !(u32::MAX >> prefix_size));
        self.0.retain(|known| (known.base, known.prefix_size) != (base, prefix_size));
        if self.0.len() == MAX_SUBNETS {
            self.0.remove(0);
        }
        self.0.push(Subnet { base, prefix_size, host });
    }

    /// The route of the smallest subnet that holds `destination`.
    pub fn offer_for(&self, now: Time, destination: Addr, table: &Table) -> Option<Offer> {
        let covering = self.0.iter().filter(|subnet| subnet.contains(destination));
        let offers = covering.filter_map(|&Subnet { host, prefix_size, .. }| {
            let route = table.valid(host).filter(|route| route.prefix_size == prefix_size)?;
            let (next_hop, sequence, cost) = (route.next_hop, route.sequence?, route.cost);
            let lifetime = route.expires - now;
            Some(Offer { destination, next_hop, sequence, cost, prefix_size, lifetime })
        });
        offers.max_by_key(|offer| offer.prefix_size)
    }

    /// The address by which errors name the subnet that is lost with the route to `host`.
    pub fn reached_through(&self, host: Addr) -> Option<Addr> {
        self.0.iter().find(|subnet| subnet.host == host).map(|subnet| subnet.base)
    }

    /// The hosts whose routes stand for the subnet that an error names.
    pub fn members(&self, base: Addr, table: &Table) -> Vec<Addr> {
        let named = self.0.iter().filter(|subnet| subnet.base == base);
        let members = named.flat_map(|subnet| {
            table.iter().filter(|(host, route)| {
                route.prefix_size == subnet.prefix_size && subnet.contains(*host)
            })
        });
        members.map(|(host, _)| host).collect()
    }
}
