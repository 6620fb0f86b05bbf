//! Runs the check on whether the host forwards, and acts on its verdict.

use std::net::Ipv4Addr;

use super::{Node, Output};
use crate::node::policy::host;
use crate::node::relay_check;
use crate::node::settings::Relay;
use crate::routing::Addr;
use crate::routing::link::Relaying;

/// How many of the mesh's highest addresses are looked through for two that are unused.
const CANDIDATES: usize = 64;

impl Node {
    pub(super) fn check_relaying(&mut self) {
        let now = self.now;
        self.relay_check.tick(now);
        if self.relay_check.is_due(now, self.flow_filter().received) {
            if !self.settings.kernel_forwards() || self.tun_front.is_none() || self.is_leaf() {
                self.relay_check = Default::default();
                self.relay_check.start(now, None, 0);
            } else if self.peers.len() >= 2 {
                let (ends, id) = (self.unused_addresses(), self.entropy.bits() as u16);
                self.outputs
                    .extend(self.relay_check.start(now, ends, id).into_iter().map(Output::Trial));
            }
        }
        let verdict = self.relay_check.verdict.unwrap_or_default();
        if std::mem::replace(&mut self.relaying, verdict) != verdict {
            self.apply_relaying();
        }
    }

    pub(super) fn apply_relaying(&mut self) {
        let asked = match self.settings.relay {
            Relay::Always => Relaying::Works,
            Relay::LastResort => Relaying::LastResort,
            Relay::Never => Relaying::Never,
        };
        self.stack.set_relaying(self.now, asked.max(self.relaying));
        self.services.set_leaf(self.is_leaf());
    }

    /// The kernel then gets no route to a neighbour, so that every packet passes the node.
    pub(super) fn is_leaf(&self) -> bool {
        self.settings.relay == Relay::Never
    }

    pub(super) fn relay_problem(&self) -> Option<String> {
        relay_check::describe(self.relaying).map(str::to_owned)
    }

    fn unused_addresses(&self) -> Option<[Ipv4Addr; 2]> {
        let highest = self.plan.mesh.first()?.hosts().rev().take(CANDIDATES);
        let mut unused = highest.filter(|&address| {
            let node = Addr::from(address);
            let offer = self.services.prefixes.lookup(address.into());
            self.policy().is_routable(node)
                && !self.services.next_hops.contains_key(&node)
                && self.services.clients.get(node).is_none()
                && self.plan.pool().is_none_or(|pool| pool.router() != node)
                && offer.is_none_or(|offer| offer.prefix != host(node))
        });
        Some([unused.next()?, unused.next()?])
    }
}
