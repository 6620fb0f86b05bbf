//! Joins the stack's multicast forwarding to the sockets.

use super::Router;
use super::interfaces::IP_AND_UDP;
use crate::daemon::control::report::{self, MulticastRow};
use crate::linux::fib::{Key, Target};
use crate::node::host::DEFAULT_TABLE;
use crate::routing::multicast::{Action, Counter};
use crate::routing::wire;

impl Router {
    pub(super) fn carry_out_multicast(&mut self, action: Action) {
        match action {
            Action::Send { mut datagram, packets } => {
                let kind = if packets > 0 { report::MULTICAST } else { report::MULTICAST_CONTROL };
                self.interfaces.seal(None, wire::PORT, &mut datagram, 0);
                self.log.sent(kind, IP_AND_UDP + datagram.len());
                self.multicast.broadcast(&datagram);
            }
            Action::Deliver { origin, packet } => {
                let from_neighbour = self.interfaces.peers.get(origin).is_some();
                self.multicast.deliver(&self.raw, packet, from_neighbour)
            }
            Action::Count(Counter::Relayed) => self.log.count("multicast_relayed"),
            Action::Count(Counter::Repaired) => self.log.count("multicast_repaired"),
            Action::Count(Counter::RateLimited) => self.log.discarded("multicast_rate_limit"),
            Action::Count(Counter::QueueFull) => self.log.discarded("multicast_queue_full"),
        }
    }

    /// For programs that name no interface. The kernel asks this table last, so a host's other
    /// routes keep their multicast.
    pub(super) fn multicast_routes(&self) -> impl Iterator<Item = (Key, Option<Target>)> {
        self.multicast.routes().filter(|_| self.barrier.first_priority.is_some()).map(
            |(interface, prefix)| {
                let target =
                    Target { interface, source: Some(self.address.into()), ..Target::default() };
                (Key { table: Some(DEFAULT_TABLE), prefix }, Some(target))
            },
        )
    }

    pub fn multicast(&self) -> MulticastRow {
        self.multicast.describe(&self.stack, &self.config)
    }
}
