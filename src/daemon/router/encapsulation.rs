//! In kernel mode, packets for an announced prefix that cannot go as plain IP travel to its owner
//! inside UDP: IPv6, and whatever a next hop has not granted a route for.

use std::io::ErrorKind;

use anyhow::Result;

use super::receive::READ_BUDGET;
use super::{Router, interfaces};
use crate::linux::udp::{Envelope, UdpPort};
use crate::node::ip;
use crate::node::services::sessions::Endpoints;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, DropReason};

pub(super) const PORT: u16 = wire::PORT + 1;
const TTL: u8 = 64;

impl Router {
    pub(super) fn open_encapsulation(&mut self) -> Result<()> {
        if self.encapsulation_socket.is_none() {
            let encapsulation_socket = UdpPort::open(self.address, None, PORT);
            self.encapsulation_socket = Some(
                encapsulation_socket
                    .map_err(|error| interfaces::explain(&self.address.to_string(), &error))?,
            );
        }
        Ok(())
    }

    pub(super) fn encapsulate(&mut self, owner: Addr, packet: &[u8]) {
        let (Some(header), Some(encapsulation_socket)) =
            (ip::header(packet), &self.encapsulation_socket)
        else {
            return self.log.dropped(DropReason::NoRoute);
        };
        if !self.encapsulation_queue.admits(self.log.now(), encapsulation_socket.backlog()) {
            return self.log.dropped(DropReason::QueueFull);
        }
        let mut datagram = [&wire::header(WireId::Encapsulated), packet].concat();
        let offer = self.prefixes.lookup(header.destination);
        let mtu = self.inner_mtu(offer.map_or(u16::MAX, |offer| offer.metric.mtu));
        ip::clamp_mss(&mut datagram[wire::HEADER_LEN..], mtu);
        self.interfaces.seal(Some(owner), PORT, &mut datagram, 0);
        let envelope = Envelope { to: Some(owner), ttl: TTL, tos: Some(header.dscp) };
        // An owner outside the mesh's prefix has no route, and is only chosen as a neighbour.
        let only = self
            .interfaces
            .port_to(owner)
            .filter(|_| !self.is_routable(owner))
            .map(|port| port.link.index);
        if let Err(error) =
            encapsulation_socket.send_through(only, envelope, &datagram, datagram.len())
        {
            self.log.dropped(match error.kind() {
                ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable => DropReason::NoRoute,
                ErrorKind::WouldBlock => DropReason::QueueFull,
                _ => DropReason::LinkBroken,
            });
        }
    }

    pub(super) fn read_encapsulated(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..2 * READ_BUDGET {
            let Some(received) = self
                .encapsulation_socket
                .as_ref()
                .and_then(|encapsulation_socket| encapsulation_socket.receive(&mut buffer))
            else {
                self.encapsulation_input.drained();
                break;
            };
            if self.encapsulation_input.must_drop(self.log.now()) {
                self.log.dropped(DropReason::QueueFull);
                continue;
            }
            let route = Endpoints { from: received.from, to: Some(self.address), port: PORT };
            self.sender = received.from;
            for datagram in buffer[..received.length].chunks(received.segment.max(1)) {
                let genuine = self.interfaces.auth.as_ref().map_or(Some(datagram), |auth| {
                    auth.verify(route, datagram).map(|parts| parts.0)
                });
                match genuine.map(|datagram| wire::body(WireId::Encapsulated, datagram)) {
                    _ if self
                        .interfaces
                        .indexes()
                        .all(|interface| interface != received.interface) =>
                    {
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
