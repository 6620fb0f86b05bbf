//! ARP between daemons: probes and their answers, and keeping hardware addresses up to date.
//!
//! The kernel's entries for neighbours are never written. A reply to one of our requests updates them,
//! which leaves an administrator's permanent entries alone.

use super::Router;
use crate::daemon::control::report;
use crate::node::arp::{self, Arp, Kind, Mac};
use crate::protocols::Forwarding;
use crate::routing::link::Probe;
use crate::routing::stack::ARP_RETRY;
use crate::routing::{Addr, RateLimit, Time, millis};

/// The ARP exchanges with one neighbour.
pub(super) struct Probing {
    /// The last probe has had no reply yet.
    unanswered: bool,
    /// Its link was lost, perhaps because it has a new hardware address.
    mac_in_doubt: bool,
    /// Limits the requests for its hardware address that waiting packets make us send.
    resolutions: RateLimit,
    /// Limits the ARP that the neighbour's own frames make us send.
    responses: RateLimit,
}

impl Default for Probing {
    fn default() -> Self {
        let responses = RateLimit::new(millis(10), 20);
        let resolutions = RateLimit::new(ARP_RETRY, 1);
        Self { unanswered: false, mac_in_doubt: false, resolutions, responses }
    }
}

impl Router {
    pub(super) fn probe(&mut self, probe: Probe) {
        let (now, neighbour) = (self.log.now(), probe.neighbour);
        let Some(port) = self.interfaces.port_to(neighbour) else { return };
        let interface = port.link.index;
        if port.link.mac.is_none() {
            // Without ARP there is no way to ask.
            return self.stack.probe_answered(now, neighbour);
        }
        let kind = if probe.urgent { Kind::UrgentProbe } else { Kind::Probe };
        self.ask(interface, neighbour, kind, probe.padding);
        if let Some(peer) = self.interfaces.peers.get_mut(neighbour)
            && std::mem::replace(&mut peer.probing.unanswered, true)
        {
            peer.paths.count(true);
        }
    }

    /// Asks for a neighbour's hardware address.
    pub(super) fn resolve(&mut self, neighbour: Addr) {
        let Some(peer) = self.interfaces.peers.get_mut(neighbour) else { return };
        if peer.probing.resolutions.allow(self.log.now()) {
            let interface = peer.paths.interface();
            self.ask(interface, neighbour, Kind::Probe, 0);
        }
    }

    pub(super) fn arp_heard(&mut self, now: Time, interface: u32, arp: Arp) {
        let neighbour = arp.sender;
        // In tunnel mode the stack probes radios alone, and the kernel's own exchanges mean nothing.
        let watched = self.config.protocol.forwarding == Forwarding::Kernel
            || self.interfaces.port(interface).is_some_and(|port| port.is_radio());
        let Some(peer) = self.interfaces.peers.get_mut(neighbour) else {
            if arp.is_reply() && watched {
                self.stack.probe_answered(now, neighbour);
            }
            return;
        };
        peer.paths.set_mac(interface, Some(arp.sender_mac));
        if !arp.is_reply() {
            if arp.kind == Kind::UrgentProbe
                && arp.target == self.address
                && peer.probing.responses.allow(now)
            {
                self.send_arp(interface, Kind::DaemonReply, neighbour, arp.sender_mac, 0);
            }
        } else if interface == peer.paths.interface() {
            let awaited = std::mem::take(&mut peer.probing.unanswered);
            if awaited {
                peer.paths.count(false);
            }
            if watched || awaited {
                self.stack.probe_answered(now, neighbour);
            }
            self.try_better_interface(now, neighbour);
        } else if peer.paths.confirmed(now, interface) {
            self.neighbour_moved(now, neighbour);
        }
    }

    /// After a genuine datagram, whose frame came from `mac` if that is known.
    pub(super) fn check_mac(
        &mut self,
        now: Time,
        neighbour: Addr,
        interface: u32,
        mac: Option<Mac>,
    ) {
        let Some(peer) = self.interfaces.peers.get_mut(neighbour) else { return };
        let changed = mac.is_some_and(|new| {
            peer.paths.set_mac(interface, Some(new)).is_some_and(|old| old != new)
        });
        if (changed || std::mem::take(&mut peer.probing.mac_in_doubt))
            && peer.probing.responses.allow(now)
        {
            self.ask(interface, neighbour, Kind::Probe, 0);
        }
    }

    /// Forgets a lost neighbour's hardware address, so that the next ARP request is broadcast. On a
    /// radio its next frame shows the address anyway.
    pub(super) fn doubt_mac(&mut self, neighbour: Addr) {
        if self.interfaces.port_to(neighbour).is_some_and(|port| !port.is_radio())
            && let Some(peer) = self.interfaces.peers.get_mut(neighbour)
        {
            peer.paths.set_mac(peer.paths.interface(), None);
            // In kernel mode the stack's next probe does the asking.
            peer.probing.mac_in_doubt = self.config.protocol.forwarding == Forwarding::Tunnel;
        }
    }

    pub(super) fn try_better_interface(&mut self, now: Time, neighbour: Addr) {
        let Some(peer) = self.interfaces.peers.get_mut(neighbour) else { return };
        let Some(interface) = peer.paths.trial(now) else { return };
        if self.interfaces.port(interface).is_some_and(|port| port.link.mac.is_some()) {
            self.ask(interface, neighbour, Kind::Probe, 0);
        } else if self
            .interfaces
            .peers
            .get_mut(neighbour)
            .is_some_and(|peer| peer.paths.confirmed(now, interface))
        {
            self.neighbour_moved(now, neighbour);
        }
    }

    pub(super) fn neighbour_moved(&mut self, now: Time, neighbour: Addr) {
        if let Some(peer) = self.interfaces.peers.get_mut(neighbour) {
            // A probe that is still unanswered is no loss of the new interface.
            peer.probing.unanswered = false;
        }
        if let Some(port) = self.interfaces.port_to(neighbour) {
            self.log.note("link", neighbour, format_args!("moved to {}", port.link.name));
        }
        self.rebuild_routes();
        self.observe(now, neighbour);
    }

    /// Sends an ARP announcement (RFC 5227, 2.3) where neighbours may know another hardware address.
    pub(super) fn announce_macs(&mut self) {
        for index in 0..self.interfaces.ports.len() {
            let port = &mut self.interfaces.ports[index];
            if std::mem::replace(&mut port.announced_mac, port.link.mac) != port.link.mac {
                let interface = port.link.index;
                self.send_arp(interface, Kind::Probe, self.address, arp::BROADCAST, 0);
            }
        }
    }

    /// By unicast, if the neighbour's hardware address is known.
    fn ask(&self, interface: u32, neighbour: Addr, kind: Kind, padding: usize) {
        let mac =
            self.interfaces.peers.get(neighbour).and_then(|peer| peer.paths.mac_on(interface));
        self.send_arp(interface, kind, neighbour, mac.unwrap_or(arp::BROADCAST), padding);
    }

    fn send_arp(&self, interface: u32, kind: Kind, target: Addr, to: Mac, padding: usize) {
        let Some(port) = self.interfaces.port(interface) else { return };
        let Some(sender_mac) = port.link.mac else { return };
        let mut bytes = Arp { kind, sender: self.address, sender_mac, target }.encode(to);
        bytes.resize(bytes.len().saturating_add(padding).min(port.link.mtu), 0);
        self.log.sent(report::PROBE, bytes.len());
        // A probe that cannot be sent goes unanswered, which is the right result.
        let _ = port.flow_monitor.send_arp(&bytes, to);
    }
}
