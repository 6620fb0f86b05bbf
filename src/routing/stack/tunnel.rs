//! Per-hop acknowledgement of tunnelled packets.
//!
//! A packet is retransmitted only when the acknowledgement of a later frame shows it missing. After
//! a timeout only small pings are sent, so that a slow channel is not made slower.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Ack, Output, TunnelFrame, Window};
use crate::routing::{Addr, DropReason, Map, Packet, Rng, Sequence, Time, millis};

const MAX_NEIGHBOURS: usize = 1024;
const MAX_SOURCES: usize = 4096;
const MAX_BYTES_PER_NEIGHBOUR: usize = 2 << 20;
/// How long a packet may queue for a neighbour: three full frames at 1 Mb/s. The window is what the
/// link carries in this time plus its least RTT.
const TARGET_DELAY: Duration = millis(40);
/// Enough for the largest piece that TCP hands over at once, until the link has been measured.
const FIRST_WINDOW: usize = 96 << 10;
/// TCP's own first window of ten segments must fit.
const LEAST_WINDOW: usize = 20 << 10;
/// Smaller packets, such as voice and TCP's acknowledgements, may fill the window twice over.
const SMALL_PACKET: usize = 256;
const MAX_BYTES: usize = 6 << 20;
/// What keeping a packet costs beyond its bytes.
const BOOKKEEPING: usize = 192;
/// One more than 802.11's short retry limit.
const MAX_TRIES: u8 = 8;
/// Half of the 64 frames that an acknowledgement covers, so that every frame is acknowledged twice.
const FRAMES_PER_ACK: u32 = 32;

pub(super) struct Tunnel {
    ack_delay: Duration,
    rng: Rng,
    outgoing: Map<Addr, Outgoing>,
    bytes: usize,
    incoming: Map<Addr, Incoming>,
    acks_due: VecDeque<(Time, Addr)>,
    delivered: Map<Addr, Box<Window<64>>>,
}

struct Outgoing {
    last_number: u32,
    numbered_at: Time,
    unacknowledged: VecDeque<Sent>,
    bytes: usize,
    window: usize,
    min_rtt: Duration,
}

struct Sent {
    number: u32,
    at: Time,
    tries: u8,
    /// The bytes in flight when it was sent, with its own.
    in_flight: usize,
    /// `None` for a ping.
    packet: Option<Packet>,
}

struct Incoming {
    ack: Ack,
    unreported: u32,
}

/// What an acknowledgement showed.
pub(super) struct Progress {
    pub rtt: Duration,
    pub missing: u32,
    pub outstanding: bool,
    /// Packets that were lost too often.
    pub abandoned: Vec<Packet>,
}

fn weight(packet: Option<&Packet>) -> usize {
    BOOKKEEPING + packet.map_or(0, |packet| packet.size() + packet.header.len())
}

impl Tunnel {
    pub fn new(ack_delay: Duration, rng: Rng) -> Self {
        let (outgoing, incoming, delivered) = Default::default();
        Self { ack_delay, rng, outgoing, bytes: 0, incoming, acks_due: VecDeque::new(), delivered }
    }

    /// False if the packet was dropped for want of room.
    pub fn send(
        &mut self,
        now: Time,
        to: Addr,
        packet: Packet,
        outputs: &mut VecDeque<Output>,
    ) -> bool {
        let (waiting, window) =
            self.outgoing.get(&to).map_or((0, 0), |link| (link.bytes, link.window));
        let window = if packet.size() < SMALL_PACKET { 2 * window } else { window };
        // A link with nothing in flight is always served, even if dead links have used up the
        // memory.
        let room = waiting == 0
            || (waiting < window.min(MAX_BYTES_PER_NEIGHBOUR) && self.bytes < MAX_BYTES);
        if room {
            self.transmit(now, to, Some(packet), 1, outputs)
        } else {
            outputs.push_back(Output::Drop(packet, DropReason::QueueFull));
            false
        }
    }

    /// Whether a neighbour has been sent a frame to acknowledge since then.
    pub fn asked_since(&self, neighbour: Addr, since: Time) -> bool {
        self.outgoing.get(&neighbour).is_some_and(|link| link.numbered_at >= since)
    }

    /// A copy of the oldest packet that a neighbour has yet to acknowledge.
    pub fn oldest_packet(&self, neighbour: Addr) -> Option<Packet> {
        self.outgoing.get(&neighbour)?.unacknowledged.iter().find_map(|sent| sent.packet.clone())
    }

    pub fn ping(&mut self, now: Time, to: Addr, outputs: &mut VecDeque<Output>) {
        self.transmit(now, to, None, 1, outputs);
    }

    fn transmit(
        &mut self,
        now: Time,
        to: Addr,
        packet: Option<Packet>,
        tries: u8,
        outputs: &mut VecDeque<Output>,
    ) -> bool {
        if self.outgoing.len() >= MAX_NEIGHBOURS && !self.outgoing.contains_key(&to) {
            self.outgoing.retain(|_, link| !link.unacknowledged.is_empty());
            if self.outgoing.len() >= MAX_NEIGHBOURS {
                outputs.extend(packet.map(|packet| Output::Drop(packet, DropReason::QueueFull)));
                return false;
            }
        }
        let link = self.outgoing.entry(to).or_insert_with(|| Outgoing {
            last_number: self.rng.bits() as u32,
            numbered_at: now,
            unacknowledged: VecDeque::new(),
            bytes: 0,
            window: FIRST_WINDOW,
            min_rtt: Duration::MAX,
        });
        let number = link.last_number.wrapping_add(1);
        (link.last_number, link.numbered_at) = (number, now);
        link.bytes += weight(packet.as_ref());
        self.bytes += weight(packet.as_ref());
        let frame = match packet.clone() {
            Some(packet) => TunnelFrame::Data { number, packet },
            None => TunnelFrame::Ping { number },
        };
        link.unacknowledged.push_back(Sent {
            number,
            at: now,
            tries,
            in_flight: link.bytes,
            packet,
        });
        outputs.push_back(Output::Tunnel { next_hop: Some(to), frame });
        true
    }

    /// `None` if the acknowledgement says nothing new.
    pub fn acknowledged(
        &mut self,
        now: Time,
        from: Addr,
        ack: Ack,
        outputs: &mut VecDeque<Output>,
    ) -> Option<Progress> {
        let link = self.outgoing.get_mut(&from)?;
        let covered = ack.highest.wrapping_sub(link.unacknowledged.front()?.number) as usize;
        let &Sent { at, in_flight, .. } = link.unacknowledged.get(covered)?;
        let rtt = now - at;
        link.measure(in_flight, rtt);
        let (mut missing, mut again) = (0, Vec::new());
        for sent in link.unacknowledged.drain(..=covered) {
            link.bytes -= weight(sent.packet.as_ref());
            self.bytes -= weight(sent.packet.as_ref());
            if ack.received.checked_shr(ack.highest.wrapping_sub(sent.number)).unwrap_or(0) & 1 == 0
            {
                missing += 1;
                again.extend(sent.packet.map(|packet| (packet, sent.tries)));
            }
        }
        let mut progress =
            Progress { rtt, missing, outstanding: link.bytes > 0, abandoned: Vec::new() };
        for (packet, tries) in again {
            if now > packet.late_at {
                outputs.push_back(Output::Drop(packet, DropReason::Late));
            } else if tries < MAX_TRIES {
                progress.outstanding |= self.transmit(now, from, Some(packet), tries + 1, outputs);
            } else {
                progress.abandoned.push(packet);
            }
        }
        Some(progress)
    }

    /// Forgets a lost neighbour, and returns the packets that it did not acknowledge.
    pub fn abandon(&mut self, neighbour: Addr) -> Vec<Packet> {
        let Some(link) = self.outgoing.swap_remove(&neighbour) else { return Vec::new() };
        self.bytes -= link.bytes;
        link.unacknowledged.into_iter().filter_map(|sent| sent.packet).collect()
    }

    /// Notes a frame from a neighbour, to be acknowledged soon or, if `urgent`, now.
    pub fn acknowledge(
        &mut self,
        now: Time,
        from: Addr,
        number: u32,
        urgent: bool,
        outputs: &mut VecDeque<Output>,
    ) {
        make_room(&mut self.incoming, from, MAX_NEIGHBOURS, &mut self.rng);
        let fresh = Ack { highest: number, received: 1 };
        let link = self.incoming.entry(from).or_insert(Incoming { ack: fresh, unreported: 0 });
        match number.ahead_of(link.ack.highest) {
            ahead @ 0..64 => {
                link.ack = Ack { highest: number, received: link.ack.received << ahead | 1 }
            }
            behind @ -63..0 => link.ack.received |= 1 << -behind,
            _ => link.ack = fresh,
        }
        link.unreported += 1;
        if urgent || link.unreported >= FRAMES_PER_ACK || self.acks_due.len() >= MAX_NEIGHBOURS {
            link.report(from, outputs);
        } else if link.unreported == 1 {
            self.acks_due.push_back((now + self.ack_delay, from));
        }
    }

    pub fn send_due_acks(&mut self, now: Time, outputs: &mut VecDeque<Output>) {
        while let Some((_, neighbour)) = self.acks_due.pop_front_if(|(due, _)| *due <= now) {
            if let Some(link) = self.incoming.get_mut(&neighbour).filter(|link| link.unreported > 0)
            {
                link.report(neighbour, outputs);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.acks_due.front().map(|&(due, _)| due)
    }

    /// Rerouting and flooding make copies; an application must see only one.
    pub fn is_first_delivery(&mut self, packet: &Packet) -> bool {
        if let Some(window) =
            self.delivered.get_mut(&packet.source).filter(|window| !window.is_unrelated(packet.id))
        {
            return window.admit(packet.id);
        }
        make_room(&mut self.delivered, packet.source, MAX_SOURCES, &mut self.rng);
        self.delivered.insert(packet.source, Box::new(Window::starting_at(packet.id)));
        true
    }
}

impl Outgoing {
    /// The link has carried `bytes` within `rtt`.
    fn measure(&mut self, bytes: usize, rtt: Duration) {
        self.min_rtt = self.min_rtt.min(rtt);
        let allowed = self.min_rtt + TARGET_DELAY;
        let fitting = bytes as u128 * allowed.as_micros() / rtt.as_micros().max(1);
        let fitting = fitting.clamp(LEAST_WINDOW as u128, MAX_BYTES_PER_NEIGHBOUR as u128) as usize;
        // Without a queue the link may have been idle, and could carry more.
        self.window = if rtt > allowed { fitting } else { self.window.max(fitting) };
    }
}

impl Incoming {
    fn report(&mut self, to: Addr, outputs: &mut VecDeque<Output>) {
        self.unreported = 0;
        outputs.push_back(Output::Tunnel { next_hop: Some(to), frame: TunnelFrame::Ack(self.ack) });
    }
}

/// Evicts a random entry, so that a flood of new keys cannot choose which.
fn make_room<V>(map: &mut Map<Addr, V>, key: Addr, limit: usize, rng: &mut Rng) {
    if map.len() >= limit && !map.contains_key(&key) {
        map.swap_remove_index(rng.below(limit as u64) as usize);
    }
}
