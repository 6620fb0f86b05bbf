//! Between the driver and the link layer: what the driver tells of links, and what they ask for.

use super::{DataPath, Output, Stack};
use crate::routing::link::{Action, Arrival, Observation};
use crate::routing::{Addr, Event, Frame, LinkEvent, Protocol, Time};

impl<P: Protocol + ?Sized> Stack<P> {
    /// A driver with several interfaces tells of each datagram, before it hands it over.
    pub fn heard_on(&mut self, now: Time, neighbour: Addr, arrival: Arrival) {
        self.links.heard_on(now, neighbour, arrival);
        self.act_on_links(now);
    }

    pub fn links_are_sound(&self) -> bool {
        self.links.iter().all(|(_, neighbour)| neighbour.is_sound())
    }

    pub fn interface_closed(&mut self, now: Time, interface: u32) {
        self.links.interface_closed(now, interface);
        self.act_on_links(now);
    }

    /// Whether to call [`Stack::observe`] before handing over what has come from `neighbour`.
    pub fn wants_observation(&self, now: Time, neighbour: Addr, interface: u32) -> bool {
        self.links.wants_observation(now, neighbour, interface)
    }

    pub fn observe(&mut self, now: Time, neighbour: Addr, interface: u32, seen: Observation) {
        self.links.observe(now, neighbour, interface, seen);
        self.act_on_links(now);
    }

    pub fn probe_answered(&mut self, now: Time, neighbour: Addr, interface: u32) {
        self.links.probe_answered(now, neighbour, interface, self.path != DataPath::Tunnel);
        self.act_on_links(now);
    }

    /// Whether the protocol leaves idle neighbours alone, so that their silence means nothing.
    pub fn is_on_demand(&self) -> bool {
        self.links.is_on_demand()
    }

    /// Probes a link. The outcome comes as [`Output::Link`].
    pub fn check_link(&mut self, now: Time, neighbour: Addr) {
        self.links.check(now, neighbour);
        self.act_on_links(now);
    }

    /// The kernel has sent an ARP request. The packets that wait for the reply are invisible to us,
    /// so the request counts as the first probe.
    pub fn arp_asked(&mut self, now: Time, neighbour: Addr) {
        self.links.expect_answer(now, neighbour);
    }

    /// The kernel's ARP has given up on a neighbour. Its timeout is fixed, so this is ignored on a
    /// loaded channel. Says whether the neighbour has moved to another interface.
    pub fn arp_failed(&mut self, now: Time, neighbour: Addr) -> bool {
        let has_moved = self.links.fail_over(now, neighbour);
        if !has_moved && !self.links.is_loaded(now, self.backlog) {
            self.links.declare_lost(neighbour);
        }
        self.act_on_links(now);
        has_moved
    }

    #[inline]
    pub(super) fn act_on_links(&mut self, now: Time) {
        loop {
            if let Some((neighbour, event)) = self.links.event() {
                self.tell_protocol(now, Event::Link(neighbour, event));
            } else if let Some(action) = self.links.action() {
                self.take_link_action(now, action);
            } else {
                return;
            }
        }
    }

    fn take_link_action(&mut self, now: Time, action: Action) {
        match action {
            Action::Probe(probe) if self.path == DataPath::Tunnel => {
                self.tunnel.ping(now, probe.neighbour, &mut self.outputs)
            }
            Action::Probe(probe) | Action::Measure(probe) => {
                self.outputs.push_back(Output::Probe(probe))
            }
            Action::Observe(neighbour, on) => {
                self.outputs.push_back(Output::Observe(neighbour, on))
            }
            Action::Use(neighbour, on) => self.outputs.push_back(Output::Interface(neighbour, on)),
            Action::Report(neighbour, event) => self.report_link(now, neighbour, event),
            Action::Answered(neighbour, failures) => {
                for packet in self.links.take_failed(neighbour, failures) {
                    self.transmit(now, neighbour, packet);
                }
            }
        }
    }

    pub(super) fn report_link(&mut self, now: Time, neighbour: Addr, event: LinkEvent) {
        let mut stranded = Vec::new();
        if event == LinkEvent::Lost {
            stranded = self.tunnel.abandon(neighbour);
            stranded.extend(self.links.take_copies(neighbour));
        }
        self.outputs.push_back(Output::Link(neighbour, event));
        self.links.accept(now, &mut self.rng, neighbour, event);
        while let Some((neighbour, event)) = self.links.event() {
            self.tell_protocol(now, Event::Link(neighbour, event));
        }
        // The verdict can take longer than the packet may wait.
        if event == LinkEvent::Suspect
            && self.links.may_recall(neighbour)
            && let Some(packet) = (self.links.take_copies(neighbour).pop())
                .or_else(|| self.tunnel.oldest_packet(neighbour))
        {
            let packet = self.with_ttl_restored(packet);
            self.recalled_from = Some(neighbour);
            self.tell_protocol(now, Event::Recalled { next_hop: neighbour, packet });
            self.recalled_from = None;
        }
        for packet in stranded {
            let frame = Frame::Packet(self.with_ttl_restored(packet));
            self.tell_protocol(now, Event::SendFailed { next_hop: neighbour, frame });
        }
    }
}
