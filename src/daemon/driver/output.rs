//! Does what the node asks.

use std::io::ErrorKind;

use super::Driver;
use crate::linux::multicast::{send_lan_hello, send_to_lan};
use crate::linux::tun::Tun;
use crate::node::events::Event;
use crate::node::host::RouteKey;
use crate::node::router::{Envelope, Output};
use crate::routing::DropReason;

impl Driver {
    pub fn finish_round(&mut self) {
        self.carry_out();
        self.commit_routes();
        self.tun.iter_mut().for_each(Tun::flush);
    }

    pub(super) fn carry_out(&mut self) {
        while let Some(output) = self.node.output(&mut self.ports) {
            match output {
                Output::Datagrams { interface, port, envelope, bytes, segment } => {
                    self.commit_routes();
                    if let Some(it) = self.ports.get_mut(interface) {
                        let outcome = it.send(port, envelope, &bytes, segment);
                        it.note(outcome, self.clock, &self.journal);
                    }
                }
                Output::Encapsulated { interface, envelope, bytes } => {
                    self.commit_routes();
                    let outcome = self.send_encapsulated(interface, envelope, &bytes);
                    outcome.unwrap_or_else(|reason| self.journal.record(Event::dropped(reason)));
                }
                Output::Forward { interface, next_hop, mac, packet } => {
                    self.commit_routes();
                    let outcome = match mac {
                        Some(mac) => self.raw.send_frame(&packet, mac, interface),
                        None => self.raw.send(&packet, next_hop, Some(interface)),
                    };
                    if outcome.is_err() {
                        self.journal.record(Event::dropped(DropReason::LinkBroken));
                    }
                }
                Output::Multicast(datagram) => self.broadcast_multicast(&datagram),
                // A probe that cannot be sent goes unanswered, which is the right result.
                Output::Arp { interface, to, bytes } => {
                    _ = self.ports.get(interface).map(|it| it.flow_monitor.send_arp(&bytes, to))
                }
                Output::ClientFrame { interface, frame } => {
                    self.commit_routes();
                    let port = self.client_ports.all.iter().find(|it| it.link.index == interface);
                    // The client asks again.
                    _ = port.map(|port| port.socket.send(&frame));
                }
                Output::Deliver(packet) => self.tun.iter_mut().for_each(|tun| tun.write(&packet)),
                Output::Trial(packet) => self.tun.iter_mut().for_each(|tun| {
                    tun.write(&packet);
                    tun.flush();
                }),
                Output::Arrive(interface, packet) => self.arrive(interface, packet),
                Output::ToLan(interface, packet) => {
                    self.note_multicast(send_to_lan(&self.raw, interface, &packet))
                }
                // It may be a farewell on a cable that has just been pulled.
                Output::LanHello(interface, it) => _ = send_lan_hello(&self.raw, interface, &it),
                Output::Icmp { to, packet } => _ = self.raw.send(&packet, to, None),
                Output::Route(key, target) => self.fib.set(key, target),
                Output::Routes(all) => {
                    self.fib.set_all(all);
                    self.set_client_filters();
                }
                Output::Rules(rules) => {
                    self.commit_routes();
                    if let Err(error) = self.rules.set(rules) {
                        let failure = format!("the kernel refuses a policy rule: {error}");
                        self.node.rule_refused(failure);
                    }
                }
                Output::FlowFilter => self.set_flow_filter(),
                Output::Event(event) => self.journal.record(event),
            }
        }
    }

    fn commit_routes(&mut self) {
        for (RouteKey { prefix, .. }, error) in self.fib.commit() {
            self.journal.record(Event::Count("route_refused"));
            let warning = format_args!("the kernel refuses a route to {prefix}: {error}");
            self.journal.warn_once("refused", None, warning);
        }
    }

    fn set_client_filters(&mut self) {
        for port in &mut self.client_ports.all {
            if let Err(error) = port.socket.set_known(self.node.clients_on(port.link.index)) {
                let warning = format_args!("cannot set a packet filter: {error}");
                self.journal.warn_once("filter", None, warning);
            }
        }
    }

    pub(super) fn set_flow_filter(&mut self) {
        let filter = self.node.flow_filter();
        for error in self.ports.all.iter_mut().filter_map(|port| port.set_filter(filter).err()) {
            let warning = format_args!("cannot set a packet filter: {error}");
            self.journal.warn_once("filter", None, warning);
        }
    }

    fn send_encapsulated(
        &mut self,
        interface: Option<u32>,
        envelope: Envelope,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let socket = self.encapsulation_socket.as_ref().ok_or(DropReason::NoRoute)?;
        if !self.encapsulation_queue.admits(self.clock.now(), socket.backlog()) {
            return Err(DropReason::QueueFull);
        }
        socket.send_through(interface, envelope, bytes, bytes.len()).map_err(|it| match it.kind() {
            ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable => DropReason::NoRoute,
            ErrorKind::WouldBlock => DropReason::QueueFull,
            _ => DropReason::LinkBroken,
        })
    }
}
