//! What the clients need of the other services: addresses that no node has, and a gateway.

use std::cmp::Reverse;
use std::net::IpAddr;

use ipnet::IpNet;

use super::Services;
use super::announcements::Health;
use super::clients::Client;
use crate::node::policy::host;
use crate::routing::{Addr, Rejection, Time};

impl Services {
    pub fn client(&self, address: IpAddr) -> Option<&Client> {
        let IpAddr::V4(address) = address else { return None };
        self.clients.get(address.into())
    }

    /// The same, if it is at this node.
    pub fn own_client(&self, address: IpAddr) -> Option<&Client> {
        self.client(address).filter(|it| self.clients.interface_of(it.claim.address).is_some())
    }

    fn is_node(&self, now: Time, address: Addr) -> bool {
        self.policy.plan.is_own(address)
            || self.next_hops.contains_key(&address)
            || self.names.get(now, address).is_some()
    }

    /// Whether the client with this hardware address may have `address`.
    pub fn is_free_for(&self, now: Time, mac: [u8; 6], address: Addr) -> bool {
        let Some(pool) = self.policy.plan.pool().filter(|pool| pool.has(address)) else {
            return false;
        };
        if let Some(holder) = self.clients.get(address) {
            return holder.claim.mac == mac;
        }
        // A LAN may be numbered within the mesh's subnet.
        let mut prefixes =
            self.announcements.offers().map(|it| it.prefix).chain(self.policy.offered());
        !self.is_node(now, address)
            && self.policy.is_routable(address)
            && !prefixes.any(|it| it.contains(&host(address)) && IpNet::from(pool.0).contains(&it))
    }

    /// The address that a client has, or else the one that it `wants` or its own first choice, if free.
    pub fn address_for(
        &self,
        now: Time,
        mac: [u8; 6],
        wants: Option<Addr>,
        is_declined: impl Fn(Addr) -> bool,
    ) -> Option<Addr> {
        let pool = self.policy.plan.pool().filter(|_| self.clients.has_room_for(mac))?;
        let mut choices =
            self.clients.address_of(mac).into_iter().chain(wants).chain(pool.choices(mac));
        choices.find(|&address| !is_declined(address) && self.is_free_for(now, mac, address))
    }

    pub(super) fn read_claims(
        &mut self,
        now: Time,
        from: Addr,
        body: &[u8],
    ) -> Result<(), Rejection> {
        let (pool, mut has_ours) = (self.policy.plan.pool(), false);
        let outcome = self.clients.receive(now, from, body, |address| {
            has_ours |= address == self.address;
            pool.is_some_and(|pool| pool.has(address))
                && !self.policy.plan.is_own(address)
                && !self.next_hops.contains_key(&address)
                && self.names.get(now, address).is_none()
        });
        if has_ours {
            // Its name tells everyone that this address is a node's.
            self.addresses.name_changed(now);
        }
        outcome
    }

    /// A node has introduced itself. It knows no prefix or client yet, and may have a client's address.
    pub(super) fn greet_newcomer(&mut self, now: Time) {
        self.announcements.announce_soon(now);
        let taken =
            self.clients.all().map(|it| it.claim.address).filter(|&it| self.is_node(now, it));
        Vec::from_iter(taken).into_iter().for_each(|address| self.clients.remove(address));
        self.clients.claim_soon(now, |_| true);
    }

    /// Where this node sends what is for the internet. It may be itself.
    pub fn gateway(&self) -> Option<Addr> {
        match self.policy.is_gateway() && !self.gives_way {
            true => Some(self.address),
            false => self.prefixes.get(IpNet::default()).map(|offer| offer.owner),
        }
    }

    pub(super) fn choose_clients_gateways(&mut self, now: Time) {
        if self.clients.attached().len() == 0 {
            return;
        }
        let (best, default) = (self.gateway(), IpNet::default());
        let own = (
            self.health_of(default).unwrap_or(Health::Lost),
            Reverse(self.policy.gateway_priority),
        );
        let chosen = self.prefixes.get(default).filter(|offer| Some(offer.owner) == best);
        let grade = chosen.map_or(own, |offer| offer.grade());
        let sound = self.announcements.offers().filter(|offer| {
            offer.prefix == default
                && offer.grade() <= grade
                && !offer.silent
                && !self.prefixes.has_failed(offer.owner)
                && self.refusal(offer).is_none()
        });
        let sound = Vec::from_iter(sound.map(|offer| offer.owner));
        self.clients.set_gateways(now, best, |gateway| sound.contains(&gateway));
    }
}
