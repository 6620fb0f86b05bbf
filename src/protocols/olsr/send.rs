//! What a node says, and when: RFC 3626, 3.5, 6.2 and 9.3.

use std::time::Duration;

use super::table::WILL_NEVER;
use super::wire::{self, Body, Header, Link, MAX_ADDRESSES, PACKET_HEADER};
use super::{Olsr, paths};
use crate::routing::link::Relaying;
use crate::routing::{Addr, Context, Message, Time, millis, secs};

/// Between triggered messages, so that the changes of one moment travel together.
const TRIGGER_GAP: Duration = millis(200);
/// The rest of a larger table comes with the next TCs.
const MOST_TABLE_PACKETS: usize = 16;

/// The least interval of HELLOs and of TCs, for each pair of nodes that hear each other. Each names
/// the other in 40 µs at 1 Mb/s, so either kind takes 1.5% of such a channel.
const INTERVAL_PER_PAIR: Duration = Duration::from_micros(2700);
/// Three of these must be over soon enough for a node that has left to be forgotten. It is reached
/// at 100 neighbours.
const LONGEST_INTERVAL: Duration = secs(25);

/// What a crowd makes of the intervals.
fn least_interval(cx: &Context<'_>) -> Duration {
    (INTERVAL_PER_PAIR * cx.links.crowd().pow(2)).min(LONGEST_INTERVAL)
}

/// Messages that wait out their jitter, and then share a packet.
pub(super) struct Outbox {
    pub due: Time,
    /// That of a packet with a HELLO is `hello`.
    kind: &'static str,
    bytes: Vec<u8>,
}

impl Default for Outbox {
    fn default() -> Self {
        Self { due: Time::NEVER, kind: "tc", bytes: Vec::new() }
    }
}

impl Olsr {
    pub(super) fn start(&mut self, cx: &mut Context<'_>) {
        let bits = cx.rng().bits();
        (self.ansn, self.message_sequence) = (bits as u16, (bits >> 16) as u16);
        self.tc_due = cx.now();
        if self.config.link_hellos { cx.start_hellos() } else { self.hello_due = cx.now() }
    }

    pub(super) fn stop(&mut self, cx: &mut Context<'_>) {
        if self.config.link_hellos {
            let farewell = Body::LinkHello(cx.farewell());
            self.originate(cx, &farewell);
            self.flush(cx);
        }
    }

    /// Plans a HELLO and a TC ahead of their time.
    pub(super) fn trigger(&mut self, cx: &mut Context<'_>) {
        if !self.config.trigger_share.is_zero() {
            self.triggers.trigger(cx, self.config.max_jitter);
        }
    }

    /// As [`Olsr::trigger`], for a link that broke under data. That does not wait for its turn.
    pub(super) fn trigger_urgently(&mut self, cx: &mut Context<'_>) {
        self.trigger(cx);
        if self.triggers.due.is_some() && self.urgent_triggers.allow(cx.now()) {
            self.triggers.due = Some(cx.now());
        }
    }

    pub(super) fn send_what_is_due(&mut self, cx: &mut Context<'_>) {
        let (now, share) = (cx.now(), self.config.trigger_share);
        let is_triggered = self.triggers.due.is_some_and(|due| due <= now);
        let has_tc = is_triggered || self.tc_due <= now;
        // A TC is relayed only by those that know of being MPRs.
        let has_hello =
            self.hello_due <= now || cx.hello_is_due() || (has_tc && self.triggers.due.is_some());
        if has_hello {
            self.send_hello(cx);
        }
        if has_tc {
            self.send_tc(cx);
            if self.triggers.due.take().is_some() {
                self.triggers.charge(cx, share);
                self.triggers.pause(cx, share, TRIGGER_GAP);
            }
        }
        // The link layer takes a delay for a loss.
        if self.outbox.due <= now || (has_hello && self.config.link_hellos) {
            self.flush(cx);
        }
    }

    fn send_hello(&mut self, cx: &mut Context<'_>) {
        let (now, interval) = (cx.now(), self.config.hello_interval);
        if self.config.link_hellos {
            let hello = Body::LinkHello(cx.hello());
            self.originate(cx, &hello);
            if now < self.list_due && self.triggers.due.is_none_or(|due| now < due) {
                return;
            }
            self.list_due = now + least_interval(cx).saturating_sub(interval);
        } else {
            self.hello_due = now + interval;
        }
        if std::mem::take(&mut self.mprs_are_stale) {
            paths::select_mprs(&mut self.neighbours);
        }
        let mut links = Vec::from_iter(self.neighbours.iter().map(|(&node, it)| {
            let code = match it.cost {
                Some(_) if it.is_mpr => wire::SYM_LINK | wire::MPR_NEIGH,
                Some(_) => wire::SYM_LINK | wire::SYM_NEIGH,
                None if now < it.heard_until => wire::ASYM_LINK,
                None => wire::LOST_LINK,
            };
            (code, (node, it.cost.unwrap_or(1)))
        }));
        links.sort_unstable();
        // Neighbours then choose other MPRs where they can, whose links the mesh gets to know.
        let willingness = match cx.links.relaying() {
            Relaying::Never => WILL_NEVER,
            Relaying::LastResort => self.config.willingness.min(WILL_NEVER + 1),
            _ => self.config.willingness,
        };
        for links in parts(&links) {
            self.originate(cx, &Body::Hello { interval, willingness, links });
        }
    }

    fn send_tc(&mut self, cx: &mut Context<'_>) {
        let (now, config) = (cx.now(), &self.config);
        // The link layer's hellos leave at once, so nodes that started together must drift apart.
        let interval = config.tc_interval.max(least_interval(cx));
        self.tc_due = now + if config.link_hellos { cx.rng().jittered(interval) } else { interval };
        let named = self.neighbours.iter().filter(|(_, it)| match config.tc_redundancy {
            0 => it.is_selector(now),
            1 => it.is_selector(now) || it.is_mpr,
            _ => true,
        });
        let mut links = Vec::from_iter(named.filter_map(|(&node, it)| Some((node, it.cost?))));
        links.sort_unstable();
        if links != self.advertised {
            self.ansn = self.ansn.wrapping_add(1);
        }
        // Empty TCs follow for as long as an earlier one may be believed.
        if !links.is_empty() {
            self.advertised_until = now + config.tc_validity();
        }
        if now < self.advertised_until {
            for links in parts(&links) {
                self.originate(cx, &Body::Tc { ansn: self.ansn, links });
            }
        }
        self.advertised = links;
    }

    pub(super) fn request_table(&mut self, cx: &mut Context<'_>, from: Addr) {
        if self.config.request_tables && self.requests.allow(cx.now()) {
            let request = self.encode(cx, &Body::TableRequest);
            cx.send(Message::unicast(from, "request", self.packet(&request)));
        }
    }

    /// Repeats every TC that is still valid, for one neighbour.
    pub(super) fn send_table(&mut self, cx: &mut Context<'_>, to: Addr) {
        if !self.config.request_tables
            || !self.neighbours.contains_key(&to)
            || !self.answers.allow(cx.now())
        {
            return;
        }
        let (now, mut packets) = (cx.now(), Vec::<Vec<u8>>::new());
        for (&originator, (ansn, known)) in &self.topology.nodes {
            let header = Header {
                validity: known.next_expiry() - now,
                originator,
                ttl: 1,
                hops: 0,
                sequence: 0,
            };
            for links in Vec::<Link>::from_iter(known.iter()).chunks(MAX_ADDRESSES) {
                let body = Body::Tc { ansn: *ansn, links: links.into() };
                let message = wire::encode(header, &body, self.config.link_hellos);
                match packets.last_mut().filter(|last| fits(cx, last.len() + message.len())) {
                    Some(last) => last.extend(message),
                    None => packets.push(message),
                }
            }
        }
        for messages in packets.iter().take(MOST_TABLE_PACKETS) {
            cx.send(Message::unicast(to, "table", self.packet(messages)));
        }
    }

    fn encode(&mut self, cx: &Context<'_>, body: &Body) -> Vec<u8> {
        self.message_sequence = self.message_sequence.wrapping_add(1);
        let (validity, ttl) = match body {
            Body::Tc { .. } => (self.config.tc_validity(), u8::MAX),
            _ => (self.config.hello_validity(), 1),
        };
        let validity = validity.max(3 * least_interval(cx));
        let header =
            Header { validity, originator: self.me, ttl, hops: 0, sequence: self.message_sequence };
        wire::encode(header, body, self.config.link_hellos)
    }

    fn originate(&mut self, cx: &mut Context<'_>, body: &Body) {
        let message = self.encode(cx, body);
        self.queue(cx, if matches!(body, Body::Tc { .. }) { "tc" } else { "hello" }, &message);
    }

    pub(super) fn queue(&mut self, cx: &mut Context<'_>, kind: &'static str, message: &[u8]) {
        if !fits(cx, message.len()) {
            return;
        } else if !fits(cx, self.outbox.bytes.len() + message.len()) {
            self.flush(cx);
        }
        if self.outbox.bytes.is_empty() {
            self.outbox.due = cx.now() + cx.rng().up_to(self.config.max_jitter);
        }
        if kind == "hello" {
            self.outbox.kind = kind;
        }
        self.outbox.bytes.extend(message);
    }

    fn flush(&mut self, cx: &mut Context<'_>) {
        let Outbox { kind, bytes, .. } = std::mem::take(&mut self.outbox);
        // The MTU may have shrunk meanwhile.
        if fits(cx, bytes.len()) {
            cx.send(Message::broadcast(kind, self.packet(&bytes)));
        }
    }

    fn packet(&mut self, messages: &[u8]) -> Vec<u8> {
        self.packet_sequence = self.packet_sequence.wrapping_add(1);
        wire::packet(self.packet_sequence, messages)
    }
}

fn fits(cx: &Context<'_>, message_bytes: usize) -> bool {
    PACKET_HEADER + message_bytes <= cx.max_message()
}

/// At least one, even if it is empty.
fn parts<T: Clone>(links: &[T]) -> impl Iterator<Item = Vec<T>> {
    links.chunks(MAX_ADDRESSES).map(Vec::from).chain(links.is_empty().then(Vec::new))
}
