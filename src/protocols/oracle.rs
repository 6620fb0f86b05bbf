//! The oracle: no messages, and the best path known for free. Only the simulator can run it, since
//! it is the simulator that names each next hop.

use std::time::Duration;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::{
    Addr, Context, Counts, DropReason, Event, Frame, Packet, Protocol, Time, millis, parameters,
    secs,
};

pub(super) static ORACLE: Descriptor = Descriptor {
    name: "oracle",
    summary: "In the simulator only: the best paths, known for free",
    forwarding: Forwarding::Kernel,
    port: crate::routing::wire::PORT,
    max_header: 0,
    needs_position: false,
    is_proactive: false,
    bytes_per_node: 0,
    second_ip_header: false,
    messages: &[],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| {
            let (me, hold_time) = (setup.address, config.hold_time);
            Box::new(Oracle { me, hold_time, held: Vec::new(), retry_at: None })
        })
    },
};

/// The simulator puts the true next hop in place of this one, or fails the packet if there is none.
pub(crate) const BEST_NEXT_HOP: Addr = Addr(0);
const RETRY: Duration = millis(100);
/// So many held packets are tried at once for each destination, and only while fewer frames wait
/// for the radio. All of them would overflow its queue.
const BURST: usize = 4;

parameters! {
    struct Config {
        /// How long a packet is tried again that has no path, or whose frame has failed with no other waiting.
        hold_time: Duration = (secs(30), secs(30)) in Duration::ZERO..=secs(3600),
    }
}

struct Oracle {
    me: Addr,
    hold_time: Duration,
    /// Each is given up at its `late_at`.
    held: Vec<Packet>,
    retry_at: Option<Time>,
}

impl Oracle {
    fn hold(&mut self, cx: &mut Context<'_>, mut packet: Packet, reason: DropReason) {
        packet.late_at = packet.late_at.min(cx.now() + self.hold_time);
        if packet.late_at <= cx.now() + RETRY {
            return cx.drop_packet(packet, reason);
        }
        self.held.push(packet);
        self.retry_at.get_or_insert(cx.now() + RETRY);
    }

    fn retry(&mut self, cx: &mut Context<'_>) {
        let mut tried = Counts::default();
        self.retry_at = None;
        self.held.sort_by_key(|packet| packet.late_at);
        for packet in std::mem::take(&mut self.held) {
            if cx.backlog() < BURST && tried.of(packet.destination) < BURST {
                tried.add(packet.destination);
                cx.forward(BEST_NEXT_HOP, packet);
            } else {
                self.hold(cx, packet, DropReason::Timeout);
            }
        }
    }
}

impl Protocol for Oracle {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Packet(packet) if packet.destination == self.me => cx.deliver(packet),
            Event::Packet(packet) => cx.forward(BEST_NEXT_HOP, packet),
            Event::SendFailed { next_hop: BEST_NEXT_HOP, frame: Frame::Packet(packet) } => {
                self.hold(cx, packet, DropReason::NoRoute)
            }
            // On a full channel, trying it again would cost other packets more than it saves.
            Event::SendFailed { frame: Frame::Packet(packet), .. } if cx.backlog() > 0 => {
                cx.drop_packet(packet, DropReason::LinkBroken)
            }
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                self.hold(cx, packet, DropReason::LinkBroken)
            }
            Event::Deadline => self.retry(cx),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.retry_at
    }
}
