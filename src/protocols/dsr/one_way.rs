//! Routes over one-way links (RFC 4728, 3.1 and 8.3.3).
//!
//! A unicast needs the link back for its acknowledgement. So each hop is a broadcast here, which the
//! next node acknowledges by a route of its own, and no route is ever reversed.

use std::collections::VecDeque;

use bytes::Bytes;

use super::Dsr;
use super::buffers::Payload;
use super::path::{Path, fingerprint};
use super::table::Tier;
use super::wire::{Errors, Route, RoutedMessage};
use crate::routing::{Addr, Context, Frame, Message, Packet, Time, explain};

/// The first transmission, and MaxMaintRexmt of section 9 more.
const TRIES: u8 = 3;
const MAX_UNACKNOWLEDGED: usize = 256;

/// What goes over one hop.
#[derive(Clone)]
pub(super) enum Hop {
    Packet(Packet),
    Message(&'static str, Bytes),
}

/// Tells one hop of one packet from any other.
pub(super) fn packet_key(packet: &Packet) -> u64 {
    let header = packet.header.iter().map(|&byte| byte.into());
    fingerprint([packet.source.0, packet.id()].into_iter().chain(header))
}

/// The same for a message.
pub(super) fn message_key(bytes: &[u8]) -> u64 {
    fingerprint(bytes.iter().map(|&byte| byte.into()))
}

/// The best-mixed bits of a key, which name it in an acknowledgement.
fn ack_id(key: u64) -> u16 {
    (key >> 48) as u16
}

struct Sent {
    hop: Hop,
    next_hop: Addr,
    id: u16,
    tries: u8,
    due: Time,
}

/// The maintenance buffer of section 4.5, soonest first.
#[derive(Default)]
pub(super) struct Unacknowledged(VecDeque<Sent>);

impl Unacknowledged {
    pub fn deadline(&self) -> Option<Time> {
        self.0.front().map(|sent| sent.due)
    }

    pub fn acknowledged(&mut self, by: Addr, id: u16) {
        self.0.retain(|sent| (sent.next_hop, sent.id) != (by, id));
    }
}

impl Dsr {
    /// Broadcasts something for `next_hop`, and keeps it for another try if there is room.
    pub(super) fn broadcast_hop(&mut self, cx: &mut Context<'_>, next_hop: Addr, hop: Hop) {
        let id = ack_id(match &hop {
            Hop::Packet(packet) => packet_key(packet),
            Hop::Message(_, bytes) => message_key(bytes),
        });
        // The next hop may have to search for this node, which then needs the link for its reply.
        self.cache.add(cx.now(), Tier::Secondary, &[self.me, next_hop]);
        self.try_hop(cx, Sent { hop, next_hop, id, tries: 0, due: cx.now() });
    }

    fn try_hop(&mut self, cx: &mut Context<'_>, sent: Sent) {
        match sent.hop.clone() {
            Hop::Packet(packet) => cx.forward_to_all(packet),
            Hop::Message(kind, bytes) => cx.send(Message::broadcast(kind, bytes)),
        }
        if self.unacknowledged.0.len() < MAX_UNACKNOWLEDGED {
            let due = cx.now() + self.config.ack_timeout;
            self.unacknowledged.0.push_back(Sent { tries: sent.tries + 1, due, ..sent });
        }
    }

    pub(super) fn repeat_unacknowledged(&mut self, cx: &mut Context<'_>) {
        while let Some(sent) = self.unacknowledged.0.pop_front_if(|sent| sent.due <= cx.now()) {
            match sent.hop {
                _ if sent.tries < TRIES => self.try_hop(cx, sent),
                Hop::Packet(packet) => self.send_failed(cx, sent.next_hop, Frame::Packet(packet)),
                Hop::Message(_, bytes) => {
                    self.send_failed(cx, sent.next_hop, Frame::Message(&bytes))
                }
            }
        }
    }

    /// Acknowledges a hop that has arrived, and says whether this is its first copy.
    pub(super) fn acknowledge(&mut self, cx: &mut Context<'_>, to: Addr, key: u64) -> bool {
        let now = cx.now();
        let copy = (1..=TRIES).find(|&copy| self.hops_seen.is_new(now, (key, copy)));
        if copy == Some(TRIES) {
            // Nothing else would show that the way back is broken: it carries no acknowledged traffic.
            explain!(cx, to, "two acknowledgements did not arrive: forgetting the routes");
            while let Some(&[.., relay, _]) = self.cache.find(now, to, &[]) {
                self.cache.remove_link(relay, to);
            }
        } else if let Some(back) = self.cache.find(now, to, &[]).map(Path::from_slice) {
            // It must not lapse while it is in use.
            self.cache.add(now, Tier::Primary, &back);
        }
        let (ack, errors) = (Some(ack_id(key)), Errors::new());
        let message = RoutedMessage { source: self.me, destination: to, reply: None, ack, errors };
        self.reroute(cx, Payload::RoutedMessage(message), Path::from_slice(&[self.me]), 0);
        copy == Some(1)
    }

    /// Answers a request that came along `record`, and that may have `carried` the way back.
    /// Where there is none, the reply rides on a request, so two searches cannot wait for each other.
    pub(super) fn reply_by_own_route(
        &mut self,
        cx: &mut Context<'_>,
        record: Path,
        carried: Option<Path>,
    ) {
        let (me, initiator) = (self.me, record[0]);
        if let Some(path) = &carried {
            self.receive_reply(cx, path.clone());
        }
        match carried.or_else(|| self.cache.find(cx.now(), initiator, &[]).map(Path::from_slice)) {
            Some(back) => {
                let (reply, errors) = (Some(record), Errors::new());
                let message =
                    RoutedMessage { source: me, destination: initiator, reply, ack: None, errors };
                self.send_routed(cx, &message, &Route::new(back));
            }
            None => self.request(cx, initiator, self.config.max_hops as u8, Some(record)),
        }
    }
}
