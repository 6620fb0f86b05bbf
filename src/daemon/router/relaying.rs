//! Runs the check on whether the host forwards, and acts on its verdict.

use std::net::Ipv4Addr;

use tracing::{error, info};

use super::Router;
use super::routes::host;
use crate::node::relay_check;
use crate::protocols::Forwarding;
use crate::routing::{Addr, Time};

/// How many of the mesh's highest addresses are looked through for two that are unused.
const CANDIDATES: usize = 64;

impl Router {
    pub(super) fn check_relaying(&mut self, now: Time) {
        self.relay_check.tick(now);
        if self.relay_check.is_due(now) {
            if self.config.protocol.forwarding == Forwarding::Tunnel || self.redirect.is_none() {
                self.relay_check = Default::default();
                self.relay_check.start(now, None, 0);
            } else if self.interfaces.peers.len() >= 2 {
                let packets = self.relay_check.start(
                    now,
                    self.unused_addresses(),
                    crate::linux::random() as u16,
                );
                if let Some(tun) = &mut self.tun {
                    for packet in &packets {
                        tun.write(packet);
                        tun.flush();
                    }
                }
            }
        }
        let verdict = self.relay_check.verdict.unwrap_or_default();
        if std::mem::replace(&mut self.relaying, verdict) != verdict {
            self.stack.set_relaying(now, verdict);
            match relay_check::describe(verdict) {
                Some(problem) => error!("{problem}"),
                None => info!("this host forwards again"),
            }
        }
    }

    fn unused_addresses(&self) -> Option<[Ipv4Addr; 2]> {
        let highest = self.plan.mesh.first()?.hosts().rev().take(CANDIDATES);
        let mut unused = highest.filter(|&address| {
            let node = Addr::from(address);
            let offer = self.prefixes.lookup(address.into());
            self.is_routable(node)
                && !self.next_hops.contains_key(&node)
                && offer.is_none_or(|offer| offer.prefix != host(node))
        });
        Some([unused.next()?, unused.next()?])
    }
}
