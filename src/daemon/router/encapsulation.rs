//! In kernel mode, packets for an announced prefix that cannot go as plain IP travel to its owner
//! inside UDP: IPv6, and whatever a next hop has not granted a route for.

use std::io::ErrorKind;

use anyhow::Result;

use super::receive::READ_BUDGET;
use super::{Router, air, ip};
use crate::daemon::auth::Route;
use crate::daemon::kernel::udp::{Envelope, UdpPort};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, DropReason};

pub(super) const PORT: u16 = wire::PORT + 1;
const TTL: u8 = 64;

impl Router {
    pub(super) fn open_carrier(&mut self) -> Result<()> {
        if self.carrier.is_none() {
            let carrier = UdpPort::open(self.address, None, PORT);
            self.carrier =
                Some(carrier.map_err(|error| air::explain(&self.address.to_string(), &error))?);
        }
        Ok(())
    }

    pub(super) fn encapsulate(&mut self, owner: Addr, packet: &[u8]) {
        let (Some(header), Some(carrier)) = (ip::header(packet), &self.carrier) else {
            return self.journal.dropped(DropReason::NoRoute);
        };
        if !self.carrier_queue.admits(self.journal.now(), carrier.backlog()) {
            return self.journal.dropped(DropReason::QueueFull);
        }
        let mut datagram = [&wire::header(WireId::Carried), packet].concat();
        let offer = self.prefixes.lookup(header.destination);
        let mtu = self.inner_mtu(offer.map_or(u16::MAX, |offer| offer.metric.mtu));
        ip::clamp_mss(&mut datagram[wire::HEADER_LEN..], mtu);
        self.air.seal(Some(owner), PORT, &mut datagram, 0);
        let envelope = Envelope { to: Some(owner), ttl: TTL, tos: Some(header.dscp) };
        // An owner outside the mesh's prefix has no route, and is only chosen as a neighbour.
        let only = self
            .air
            .port_to(owner)
            .filter(|_| !self.is_routable(owner))
            .map(|port| port.link.index);
        if let Err(error) = carrier.send_through(only, envelope, &datagram, datagram.len()) {
            self.journal.dropped(match error.kind() {
                ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable => DropReason::NoRoute,
                ErrorKind::WouldBlock => DropReason::QueueFull,
                _ => DropReason::LinkBroken,
            });
        }
    }

    pub(super) fn read_carrier(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..2 * READ_BUDGET {
            let Some(received) =
                self.carrier.as_ref().and_then(|carrier| carrier.receive(&mut buffer))
            else {
                self.carrier_input.drained();
                break;
            };
            if self.carrier_input.must_drop(self.journal.now()) {
                self.journal.dropped(DropReason::QueueFull);
                continue;
            }
            let route = Route { from: received.from, to: Some(self.address), port: PORT };
            self.sender = received.from;
            for datagram in buffer[..received.length].chunks(received.segment.max(1)) {
                let genuine = self.air.auth.as_ref().map_or(Some(datagram), |auth| {
                    auth.verify(route, datagram).map(|parts| parts.0)
                });
                match genuine.map(|datagram| wire::body(WireId::Carried, datagram)) {
                    _ if self.air.interfaces().all(|interface| interface != received.interface) => {
                        self.reject(
                            "outside_mesh",
                            "it sent an encapsulated packet from outside the mesh",
                        );
                    }
                    Some(Ok(packet)) => self.deliver(packet, None, route.from),
                    Some(Err(why)) => self.rejected(why),
                    None => self.reject("unauthenticated", "it has no key, or not one of ours"),
                }
            }
        }
        self.buffer = buffer;
    }
}
