//! What the router does about another node with its address.

use tracing::{error, info};

use super::Router;
use crate::node::arp::Mac;
use crate::node::ip;
use crate::node::services::sessions::Endpoints;
use crate::routing::{Time, wire};

impl Router {
    /// Says whether the daemon chose the address, and may choose another.
    pub fn set_can_move(&mut self, can_move: bool) {
        self.announcements.set_can_move(self.log.now(), can_move);
    }

    /// Whether it is this node's turn to give up a duplicate address.
    pub fn take_must_move(&mut self) -> bool {
        self.announcements.take_must_move()
    }

    /// A broadcast with our address as its source has come from `mac`.
    pub(super) fn own_address_heard(
        &mut self,
        now: Time,
        interface: u32,
        mac: Option<Mac>,
        packet: &[u8],
    ) {
        // Two of our own interfaces may well hear each other.
        if self.interfaces.ports.iter().any(|port| port.link.mac == mac) {
            return;
        }
        // Anyone can send such a frame, so with a key it takes the probes within to prove a duplicate.
        let own = self.interfaces.port(interface).and_then(|port| port.link.mac);
        self.announcements.duplicate_heard(now, own < mac, self.config.keys.is_none());
        let route = Endpoints { from: self.address, to: None, port: wire::PORT };
        if let Some(auth) = &self.interfaces.auth
            && let Some((datagram, ..)) =
                ip::udp_payload(packet).and_then(|it| auth.verify(route, it))
        {
            self.announcements.receive_from_duplicate(now, datagram);
        }
    }

    pub(super) fn note_duplicate(&mut self, now: Time) {
        let is_duplicate = self.announcements.is_address_duplicate(now);
        if std::mem::replace(&mut self.is_duplicate, is_duplicate) == is_duplicate {
            return;
        }
        if is_duplicate {
            error!("{}", self.duplicate_message())
        } else {
            info!("no other node is using {} any more", self.address)
        }
        self.log.note("address", self.address, if is_duplicate { "duplicate" } else { "unique" });
    }

    pub(super) fn duplicate_message(&self) -> String {
        let cure = match self.announcements.can_move() {
            true => "one of the two will move by itself",
            false => "give one of the two a new address",
        };
        format!("duplicate address: another node is also using {}; {cure}", self.address)
    }
}
