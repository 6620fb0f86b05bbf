//! Reads a bounded share of what each descriptor has, and gives it to the node.

use super::Driver;
use crate::linux::access::MAX_FRAME;
use crate::linux::tun::Tun;
use crate::node::events::Event;
use crate::node::ip;
use crate::routing::DropReason;

/// System calls on one descriptor before the others get their turn.
const READ_BUDGET: usize = 32;

impl Driver {
    pub(super) fn read_sockets(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for port in 0..self.ports.all.len() {
            for socket in 0..self.ports.all[port].sockets.len() {
                for _ in 0..READ_BUDGET {
                    let socket = &self.ports.all[port].sockets[socket];
                    let Some(received) = socket.receive(&mut buffer) else { break };
                    let (now, mut reception) = (self.clock.now(), received.reception);
                    reception.interface = self.ports.all[port].link.index;
                    for datagram in received.datagrams(&buffer) {
                        self.node.receive(now, &reception, datagram, &mut self.ports);
                        self.carry_out();
                    }
                }
            }
        }
        self.buffer = buffer;
    }

    pub(super) fn read_flow_monitors(&mut self) {
        for port in &self.ports.all {
            for _ in 0..4 * READ_BUDGET {
                let Some((seen, copy)) = port.flow_monitor.next(&mut self.buffer) else { break };
                let now = self.clock.now();
                seen.into_iter().for_each(|seen| self.node.seen(now, port.link.index, seen));
                copy.into_iter().for_each(|packet| self.node.captured(now, packet));
            }
        }
        self.carry_out();
    }

    pub(super) fn read_clients(&mut self) {
        for index in 0..self.client_ports.all.len() {
            for _ in 0..READ_BUDGET {
                let port = &self.client_ports.all[index];
                let Some(frame) = port.socket.next(&mut self.buffer[..MAX_FRAME]) else { break };
                self.node.client_frame(self.clock.now(), port.link.index, frame);
                self.carry_out();
            }
        }
    }

    pub(super) fn read_encapsulated(&mut self) {
        for _ in 0..2 * READ_BUDGET {
            let socket = self.encapsulation_socket.as_ref();
            let Some(received) = socket.and_then(|socket| socket.receive(&mut self.buffer)) else {
                self.encapsulation_input.drained();
                break;
            };
            let now = self.clock.now();
            if self.encapsulation_input.must_drop(now) {
                self.journal.record(Event::dropped(DropReason::QueueFull));
                continue;
            }
            for datagram in received.datagrams(&self.buffer) {
                self.node.decapsulate(now, &received.reception, datagram);
            }
            self.carry_out();
        }
        self.carry_out();
    }

    pub(super) fn read_tun(&mut self) {
        for _ in 0..READ_BUDGET / 4 {
            let packets = match self.tun.as_mut().and_then(Tun::read) {
                Some(Ok(packets)) => packets,
                // The device was deleted. The kernel's notification will follow, and the device is
                // then made again.
                Some(Err(_)) => return self.tun = None,
                None => return self.tun_input.drained(),
            };
            if packets.is_empty() {
                self.journal.record(Event::dropped(DropReason::Malformed));
            }
            let now = self.clock.now();
            for packet in packets {
                match ip::header(&packet) {
                    _ if self.tun_input.must_drop(now) => {
                        self.journal.record(Event::dropped(DropReason::QueueFull))
                    }
                    Some(header) if self.node.is_for_everyone(header.destination) => {
                        self.node.multicast_sent(now, &packet, false)
                    }
                    Some(header) => self.node.route(now, &header, packet),
                    None => {}
                }
                self.carry_out();
            }
        }
    }
}
