//! The node as `status`, `routes` and `neighbours` show it.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Node;
use crate::node::name::Name;
use crate::node::networks::is_default;
use crate::node::plan::Plan;
use crate::node::services::announcements::Health;
use crate::node::services::clients::Claim;
use crate::node::services::transit::Egress;
use crate::node::settings::Settings;
use crate::routing::link::{LinkInfo, Relaying};
use crate::routing::{Addr, Time};

#[derive(Serialize, Deserialize)]
pub(crate) struct RouteRow {
    /// A node's address, or a prefix.
    pub destination: String,
    /// The host name of that node, or of the prefix's owner.
    pub name: Option<Name>,
    /// The node that a prefix lies behind.
    pub owner: Option<Addr>,
    pub next_hop: Option<Addr>,
    pub interface: Option<String>,
    pub hops: Option<u32>,
    pub cost: Option<f32>,
    pub sequence: Option<u32>,
    /// False for a standby route, and for one that is not allowed.
    pub active: bool,
    /// `active`, `standby` or `unused`.
    pub state: String,
    pub detail: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct NeighbourRow {
    #[serde(flatten)]
    pub link: LinkInfo,
    pub name: Option<Name>,
    pub interface: Option<String>,
}

impl Node {
    pub fn address(&self) -> Addr {
        self.address
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Until it is, it takes no input.
    pub fn is_started(&self) -> bool {
        self.started
    }

    /// Whether a host with this address is in the mesh, or on a LAN that a node shares with it.
    pub fn is_shared(&self, address: IpAddr) -> bool {
        let installed = self.services.prefixes.lookup(address).map(|offer| offer.prefix);
        self.policy().networks.is_shared(address, installed)
    }

    pub fn has_other_gateway(&self) -> bool {
        self.services.has_other_gateway
    }

    pub fn routes_on(&self, interface: u32) -> bool {
        self.port(interface).is_some()
    }

    pub fn relaying(&self) -> Option<Relaying> {
        self.relay_check.verdict
    }

    /// In kbit/s.
    pub fn multicast_rate(&self) -> u32 {
        self.stack.multicast_rate()
    }

    pub fn relays_multicast(&self, now: Time) -> bool {
        self.stack.relays_multicast(now)
    }

    /// Those whose multicast has lately been over the rate.
    pub fn limited_origins(&self, now: Time) -> Vec<Addr> {
        self.stack.limited_origins(now)
    }

    pub fn name_of(&self, now: Time, node: Addr) -> Option<Name> {
        self.services.names.get(now, node)?.unless_empty()
    }

    /// Some protocols list destinations for which they set no route.
    pub fn want_names(&mut self, now: Time) {
        let neighbours = self.stack.neighbours(now).into_iter().map(|link| link.info.address);
        for node in neighbours.chain(self.stack.routes(now).iter().map(|route| route.destination)) {
            self.services.names.want(now, node);
        }
    }

    pub fn neighbours(&self, now: Time) -> Vec<NeighbourRow> {
        let mut neighbours = self.stack.neighbours(now);
        neighbours.sort_by_key(|link| link.info.address);
        neighbours
            .into_iter()
            .map(|link| NeighbourRow {
                name: self.name_of(now, link.info.address),
                interface: self.interface_to(link.info.address),
                link,
            })
            .collect()
    }

    /// `is_installed` says whether the kernel has taken the route to a prefix. The rows are made one by
    /// one, since all of a flooded table's would double the daemon's memory.
    pub fn routes(
        &self,
        now: Time,
        is_installed: impl Fn(IpNet) -> bool,
    ) -> impl Iterator<Item = RouteRow> {
        let mut routes = self.stack.routes(now);
        routes.sort_by_key(|route| (route.destination, !route.active, route.hops));
        let nodes = routes.into_iter().map(move |route| {
            let allowed = self.policy().is_routable(route.destination);
            RouteRow {
                destination: route.destination.to_string(),
                name: self.name_of(now, route.destination),
                owner: None,
                next_hop: route.next_hop,
                interface: route.next_hop.and_then(|next_hop| self.interface_to(next_hop)),
                hops: route.hops,
                cost: route.cost,
                sequence: route.sequence,
                active: route.active && allowed,
                state: state(route.active, allowed),
                detail: if allowed { route.detail } else { "outside the mesh and --accept".into() },
            }
        });
        let mut offers: Vec<_> = self.services.announcements.offers().collect();
        offers.sort_by_key(|offer| (offer.prefix, offer.metric.cost));
        let prefixes = offers.into_iter().map(move |offer| {
            let next_hop = self.services.next_hops.get(&offer.owner).copied();
            let refusal = self.services.refusal(&offer);
            let chosen = self.services.prefixes.get(offer.prefix);
            let active = chosen.is_some_and(|chosen| chosen.owner == offer.owner)
                && (is_installed(offer.prefix)
                    || (self.services.gives_way && offer.prefix == IpNet::default()));
            let is_encapsulated = active
                && self.settings.kernel_forwards()
                && self.services.own_egress_to(&offer) == Egress::Encapsulated;
            let priority = format!("priority {}", offer.priority);
            let flags = [
                (offer.health >= Health::Doubtful && is_default(offer.prefix), "no uplink"),
                (offer.health == Health::Doubtful && !is_default(offer.prefix), "last resort"),
                (offer.health == Health::Poor, "poor uplink"),
                (offer.priority > 0, &priority),
                (offer.metric.one_way, "may not hear us"),
                (offer.silent, "silent"),
                (offer.metric.lossy, "lossy path"),
                (is_encapsulated, "encapsulated"),
            ];
            let remarks = flags.into_iter().filter_map(|(holds, remark)| holds.then_some(remark));
            let remarks =
                String::from_iter(remarks.chain(refusal).flat_map(|remark| ["; ", remark]));
            RouteRow {
                destination: offer.prefix.to_string(),
                name: self.name_of(now, offer.owner),
                owner: Some(offer.owner),
                next_hop,
                interface: next_hop.and_then(|next_hop| self.interface_to(next_hop)),
                hops: Some(offer.hops.into()),
                cost: Some(offer.metric.cost.into()),
                sequence: None,
                active,
                state: state(active, refusal.is_none()),
                detail: format!("behind {}{remarks}", offer.owner),
            }
        });
        nodes.chain(prefixes).chain(self.client_rows(now))
    }

    fn client_rows(&self, now: Time) -> Vec<RouteRow> {
        let clients = &self.services.clients;
        let mut all = Vec::from_iter(clients.all().map(|it| (it.owner, it.claim)));
        all.retain(|(owner, it)| {
            *owner != self.address || clients.interface_of(it.address).is_some()
        });
        all.sort_by_key(|(_, claim)| claim.address);
        let row = |(owner, Claim { address, mac, .. })| {
            let next_hop = self.services.next_hops.get(&owner).copied();
            let mut lans = self.plan.clients.iter();
            let lan = lans.find(|link| clients.interface_of(address) == Some(link.index));
            let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
            RouteRow {
                destination: format!("{address}/32"),
                name: self.name_of(now, owner),
                owner: Some(owner),
                next_hop,
                interface: lan.map(|it| it.name.clone()).or_else(|| self.interface_to(next_hop?)),
                hops: None,
                cost: None,
                sequence: None,
                active: true,
                state: state(true, true),
                detail: format!("client {mac} at {owner}"),
            }
        };
        all.into_iter().map(row).collect()
    }

    /// What each interface that is named for clients is doing.
    pub fn client_interfaces(&self) -> impl Iterator<Item = (&String, String)> {
        self.settings.scope.clients.iter().map(|name| {
            let link = self.plan.clients.iter().find(|link| link.name == *name);
            let state = match (link, self.plan.not_serving.get(name)) {
                (Some(link), _) => format!("serving {}", self.clients_on(link.index).len()),
                (None, Some(_)) => "not serving".into(),
                (None, None) => "absent or down".into(),
            };
            (name, state)
        })
    }

    fn interface_to(&self, neighbour: Addr) -> Option<String> {
        self.port_to(neighbour).map(|port| port.link.name.clone())
    }
}

fn state(active: bool, allowed: bool) -> String {
    match (allowed, active) {
        (false, _) => "unused",
        (true, false) => "standby",
        (true, true) => "active",
    }
    .into()
}
