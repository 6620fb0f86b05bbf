//! Nodes that leave and come back, radios that are switched off, and relays that drop data.

use super::{Node, World};
use crate::routing::link::LinkConfig;
use crate::routing::stack::{DataPath, Stack, TunnelFrame};
use crate::routing::{Addr, Context, DropReason, Event, Profile, Protocol, Rng, Time};
use crate::sim::frame::{Body, Frame};
use crate::sim::interface::Interface;

/// Runs on a node that is not there, so that nothing else needs to ask whether it is.
struct Absent;

impl Protocol for Absent {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        if let Event::Packet(packet) = event {
            cx.drop_packet(packet, DropReason::NodeDown);
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }
}

impl World<'_> {
    pub fn switch_radio(&mut self, index: usize) {
        let switch = self.scenario.traffic.switches[index];
        if let Some(node) = self.scenario.movement.index_of(switch.node) {
            self.interfaces[node].off = !switch.on;
            self.mac.switch(node, switch.on);
            if switch.on && self.now > 0 {
                self.greet(node);
                self.tell(node, Event::InterfaceUp);
            }
        }
    }

    /// A node loses all its state when it leaves, and starts afresh when it comes back.
    pub fn change_presence(&mut self, index: usize) {
        let switch = self.scenario.movement.presence[index];
        let Some(node) = self.scenario.movement.index_of(switch.node) else { return };
        let (address, rng) =
            (Addr::of_node(node), Rng::stream(self.scenario.seed, "return", index as u64));
        let stack = match switch.on {
            true => (self.new_stack)(address, rng),
            false => Stack::new(
                address,
                DataPath::Direct,
                Box::new(Absent) as _,
                LinkConfig::new(Profile::Paper),
                rng,
            ),
        };
        let old = std::mem::replace(&mut self.nodes[node], Node::new(stack));
        // The MAC cannot be made to forget a frame, but nobody hears it any more.
        let Interface { off, busy, current, .. } = &mut self.interfaces[node];
        let fresh = Interface {
            absent: !switch.on,
            off: *off,
            busy: *busy,
            current: current.take(),
            ..Interface::default()
        };
        let interface = std::mem::replace(&mut self.interfaces[node], fresh);
        for number in self.accounting.drop_in_crash(node, || drop((old, interface))) {
            self.recorder.dropped(self.now, node, number, DropReason::NodeDown);
        }
        self.absences[node].set(self.now, !switch.on);
        self.recorder.presence(self.now, node, switch.on);
        self.start_node(node);
    }

    /// Whether `node` drops this frame's packet on purpose. In the tunnel it acknowledges it first.
    pub fn misbehaves(&mut self, node: usize, sender: Addr, frame: &Frame) -> bool {
        let is_relayed =
            |packet: &&crate::routing::Packet| packet.destination != Addr::of_node(node);
        let Some(packet) = frame.packet().filter(is_relayed) else { return false };
        if !self.tally.breakdown.nodes[node].drops_data
            || !self.dropping.as_mut().is_some_and(|rng| rng.chance(self.scenario.dropping.1))
        {
            return false;
        }
        self.drop(node, packet, DropReason::Misbehaviour);
        if let (Some(_), &Body::Tunnel(TunnelFrame::Data { number: number @ 1.., .. })) =
            (frame.to, &frame.body)
        {
            let now = self.time();
            self.nodes[node].stack.tunnel_frame(now, sender, false, TunnelFrame::Ping { number });
            self.drain(node);
        }
        true
    }
}
