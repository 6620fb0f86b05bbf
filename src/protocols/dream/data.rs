//! What becomes of a data packet.

use std::time::Duration;

use super::Dream;
use super::next_hop::Choice;
use super::wire::{Header, Mode};
use crate::routing::explain;
use crate::routing::{Addr, Context, DropReason, Packet, Time, secs};

/// A packet that has been rerouted so often is dropped: it is not catching up with its destination.
const MAX_ATTEMPTS: u8 = 16;
const MAX_DELAYED: usize = 256;
/// Locations change too slowly to be worth sending with every packet. Measured: with half this,
/// DREAM delivers 2.8 points more on a full channel.
const CARRY_GAP: Duration = secs(1);

impl Dream {
    pub(super) fn receive_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if !(packet.source.is_host() && packet.destination.is_host()) {
            return cx.drop_packet(packet, DropReason::Malformed);
        }
        let Some(from) = packet.previous_hop else { return self.originate(cx, packet) };
        let Ok(mut header) = Header::decode(&packet.header) else {
            return cx.drop_packet(packet, DropReason::Malformed);
        };
        self.heard(cx, from, false);
        let is_mine = packet.destination == self.me;
        if !(is_mine || header.recipients.is_empty() || header.recipients.contains(&self.me)) {
            return;
        }
        for location in header.locations.iter().filter(|location| location.node != self.me) {
            self.table.learn(cx, from, location);
        }
        self.note_where_heard(from);
        let is_new = self.is_first_visit(cx, &packet, &header);
        match header.mode {
            _ if is_mine && is_new => self.arrive(cx, packet, &header),
            _ if is_mine => {}
            Mode::Flood if is_new => self.broadcast(cx, packet),
            Mode::ReversePath if is_new => {
                self.note_detour(cx, &packet, &header);
                self.route(cx, packet, header);
            }
            Mode::Cone if is_new => self.route(cx, packet, header),
            // A broadcast comes many times over. A unicast that does has gone round in a circle.
            Mode::Cone if self.config.recipients == 1 => {
                header.mode = Mode::ReversePath;
                self.note_detour(cx, &packet, &header);
                self.route(cx, packet, header);
            }
            Mode::ReversePath => self.recover(cx, packet, header),
            Mode::Cone | Mode::Flood => {}
        }
    }

    fn originate(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if packet.destination == self.me {
            return cx.deliver(packet);
        }
        let header = Header { wants_ack: self.config.acknowledge, ..Header::default() };
        self.is_first_visit(cx, &packet, &header);
        self.route(cx, packet, header);
    }

    fn arrive(&mut self, cx: &mut Context<'_>, packet: Packet, header: &Header) {
        if header.wants_ack {
            self.send_ack(cx, packet.source, packet.id());
        }
        cx.deliver(packet);
    }

    fn is_first_visit(&mut self, cx: &Context<'_>, packet: &Packet, header: &Header) -> bool {
        self.visits.is_new(cx.now(), (packet.source, packet.id(), header.mode, header.attempt))
    }

    /// A packet that we sent into the cone has come back along the reverse path, so the cone leads
    /// to a dead end.
    fn note_detour(&mut self, cx: &Context<'_>, packet: &Packet, header: &Header) {
        if self.visits.contains(cx.now(), &(packet.source, packet.id(), Mode::Cone, header.attempt))
            && let Some(entry) = self.table.get_mut(packet.destination)
        {
            entry.detour = true;
        }
    }

    /// Sends on a packet that has been stuck, in `mode` or else in the mode that it was in.
    pub(super) fn retry(&mut self, cx: &mut Context<'_>, packet: Packet, mode: Option<Mode>) {
        match Header::decode(&packet.header) {
            Ok(mut header) if header.attempt < MAX_ATTEMPTS => {
                (header.mode, header.attempt) = (mode.unwrap_or(header.mode), header.attempt + 1);
                self.is_first_visit(cx, &packet, &header);
                self.route(cx, packet, header);
            }
            _ => cx.drop_packet(packet, DropReason::LinkBroken),
        }
    }

    fn route(&mut self, cx: &mut Context<'_>, mut packet: Packet, mut header: Header) {
        let now = cx.now();
        let Some(Choice { mode, recipients, .. }) =
            self.choose(now, cx.links, packet.destination, header.mode)
        else {
            return self.recover(cx, packet, header);
        };
        self.exchange_locations(now, &packet, &mut header);
        let is_unicast = mode == Mode::ReversePath || self.config.recipients == 1;
        let next_hop: Option<Addr> = recipients.first().copied().filter(|_| is_unicast);
        header.mode = mode;
        header.recipients = if is_unicast { Default::default() } else { recipients };
        packet.header = header.encode();
        if header.wants_ack && packet.previous_hop.is_none() {
            self.unacknowledged.insert(now + self.config.ack_timeout, packet.clone());
        }
        match next_hop {
            Some(next_hop) => cx.forward(next_hop, packet),
            None => self.broadcast(cx, packet),
        }
    }

    /// The source adds both ends' locations now and then, and relays freshen the destination's.
    fn exchange_locations(&mut self, now: Time, packet: &Packet, header: &mut Header) {
        let Some(entry) = self.table.get_mut(packet.destination) else { return };
        entry.used = true;
        let target = entry.location(packet.destination, now);
        if self.config.carry_locations && packet.source == self.me && now >= entry.carry_due {
            entry.carry_due = now + CARRY_GAP;
            header.locations = self.schedule.location(now).into_iter().chain([target]).collect();
        } else if let Some(old) = header.locations.iter_mut().find(|old| old.node == target.node) {
            *old = target;
        }
    }

    /// No neighbour will do.
    fn recover(&mut self, cx: &mut Context<'_>, mut packet: Packet, header: Header) {
        let cause = match self.table.get(packet.destination) {
            Some(_) => "no usable neighbour lies towards its location",
            None => "its location is unknown",
        };
        explain!(cx, packet.destination, "{cause}");
        if self.config.trails {
            packet.header = header.encode();
            self.search(cx, packet);
        } else if self.config.flood_empty_cone
            || packet.previous_hop.is_none()
            || !header.wants_ack
            || self.plane.is_none()
        {
            self.flood(cx, packet);
        } else {
            // Other copies may do better, and the source floods it if none does.
            cx.drop_packet(packet, DropReason::NotRelayed);
        }
    }

    pub(super) fn flood(&mut self, cx: &mut Context<'_>, mut packet: Packet) {
        let header = Header { mode: Mode::Flood, ..Header::default() };
        if self.is_first_visit(cx, &packet, &header) {
            packet.header = header.encode();
            self.broadcast(cx, packet);
        }
    }

    /// Relays a broadcast after jitter, since all neighbours received it at the same time.
    fn broadcast(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if packet.previous_hop.is_none() || self.delayed.len() >= MAX_DELAYED {
            return cx.forward_to_all(packet);
        }
        let due = cx.now() + cx.rng().up_to(self.config.jitter);
        self.delayed.insert(self.delayed.partition_point(|&(at, _)| at <= due), (due, packet));
    }

    pub(super) fn send_delayed(&mut self, cx: &mut Context<'_>) {
        while let Some((_, packet)) = self.delayed.pop_front_if(|(due, _)| *due <= cx.now()) {
            cx.forward_to_all(packet);
        }
    }
}
