//! Recovery as published: the destination acknowledges each packet, or the source floods it.

use std::collections::VecDeque;

use super::Dream;
use super::wire::{Ack, Control};
use crate::routing::{Addr, Context, Map, Message, Packet, Time, explain};

const MAX_UNACKNOWLEDGED: usize = 1024;

/// The source's copies of its packets.
#[derive(Default)]
pub(super) struct Unacknowledged {
    packets: Map<u32, Packet>,
    timeouts: VecDeque<(Time, u32)>,
}

impl Unacknowledged {
    /// When full, the oldest packet loses its second chance.
    pub fn insert(&mut self, timeout: Time, packet: Packet) {
        self.timeouts.push_back((timeout, packet.id()));
        self.packets.insert(packet.id(), packet);
        if self.timeouts.len() > MAX_UNACKNOWLEDGED
            && let Some((_, oldest)) = self.timeouts.pop_front()
        {
            self.packets.swap_remove(&oldest);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timeouts.front().map(|&(timeout, _)| timeout)
    }

    fn pop_overdue(&mut self, now: Time) -> Option<Packet> {
        loop {
            let (_, id) = self.timeouts.pop_front_if(|(timeout, _)| *timeout <= now)?;
            if let Some(packet) = self.packets.swap_remove(&id) {
                return Some(packet);
            }
        }
    }
}

impl Dream {
    pub(super) fn receive_ack(&mut self, cx: &mut Context<'_>, ack: &Ack) {
        if ack.source == self.me {
            self.unacknowledged.packets.swap_remove(&ack.id);
        } else if ack.recipients.is_empty() || ack.recipients.contains(&self.me) {
            self.send_ack(cx, ack.source, ack.id);
        }
    }

    /// An acknowledgement goes through the cone as data does, but is not worth a flood.
    pub(super) fn send_ack(&mut self, cx: &mut Context<'_>, source: Addr, id: u32) {
        if self.acks_sent.is_new(cx.now(), (source, id))
            && let Some(choice) = self.choose_in_cone(cx.now(), cx.links, source)
        {
            let bytes = Control::Ack(Ack { source, id, recipients: choice.recipients })
                .encode(self.wire_id);
            let delay = cx.rng().up_to(self.config.jitter);
            cx.send(Message::broadcast("ack", bytes).after(delay));
        }
    }

    pub(super) fn flood_unacknowledged(&mut self, cx: &mut Context<'_>) {
        while let Some(packet) = self.unacknowledged.pop_overdue(cx.now()) {
            explain!(cx, packet.destination, "no acknowledgement came through the cone: flooding");
            self.flood(cx, packet);
        }
    }
}
