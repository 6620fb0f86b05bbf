//! What the name server asks of the node.

use std::net::IpAddr;
use std::time::Duration;

use super::Node;
use crate::node::host::Family;
use crate::routing::{Addr, Time, secs};

/// Phones ask for many names that nobody has, and each search is a flood.
const SEARCH_INTERVAL: Duration = secs(20);
/// How long the answers to a search are waited for.
const SEARCH_TIME: Duration = secs(2);

/// Who is to answer a query for a name outside the mesh.
#[derive(Default)]
pub(crate) struct Resolvers {
    pub gateway: Option<Addr>,
    /// Those that the host itself uses. They come second.
    pub own: bool,
}

impl Node {
    pub fn address_of(&mut self, now: Time, name: &str) -> Option<Addr> {
        self.services.address_of(now, name)
    }

    /// Asks every node for its name, since an on-demand protocol knows few. False once it is too
    /// late for an answer.
    pub fn search_names(&mut self, now: Time) -> bool {
        if self.name_search.is_none_or(|began| now >= began + SEARCH_INTERVAL) {
            self.name_search = Some(now);
            self.look(now, None);
        }
        self.name_search.is_some_and(|began| now < began + SEARCH_TIME)
    }

    /// Whether the host's own packets for the internet go into the mesh.
    pub fn uses_other_gateway(&self) -> bool {
        let has_own = self.policy().networks.defaults(Family::Ipv4).next().is_some();
        self.services.gateway().is_some_and(|it| it != self.address)
            && (self.services.gives_way || !has_own)
    }

    /// For the host itself or one of its clients.
    pub fn resolvers_for(&self, asker: IpAddr) -> Resolvers {
        let own_choice = self.services.own_client(asker).and_then(|client| client.claim.gateway);
        match own_choice.or(self.services.gateway()) {
            None => Resolvers::default(),
            Some(gateway) if gateway == self.address => Resolvers { gateway: None, own: true },
            // The host's own would otherwise be those of a private network.
            gateway => Resolvers { gateway, own: self.uses_other_gateway() },
        }
    }

    /// Another node's query is never passed on to a third, so none can go round.
    pub fn resolvers_for_others(&self) -> Resolvers {
        Resolvers { gateway: None, own: self.policy().is_gateway() }
    }
}
