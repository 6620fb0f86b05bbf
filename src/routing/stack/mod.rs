//! One node's protocol, with everything around it that must behave alike in the daemon and the
//! simulator: delayed messages, TTLs, the forwarding table, the link layer and the tunnel.

mod delayed;
mod flows;
mod frame;
mod lateness;
mod links;
mod multicast;
#[cfg(test)]
mod tests;
mod tunnel;
mod window;

use std::collections::VecDeque;
use std::time::Duration;

use delayed::Delayed;
use flows::BusyFlows;
pub(crate) use flows::Flow;
#[cfg(any(test, feature = "daemon"))]
pub(crate) use frame::TUNNEL_HEADER_LEN;
use frame::UNNUMBERED;
pub(crate) use frame::{Ack, TunnelFrame};
use lateness::LastSent;
use tunnel::Tunnel;
pub(crate) use window::Window;

use super::link::{LinkConfig, LinkInfo, Links, Probe};
use super::multicast::Multicast;
use super::{
    Addr, Context, DropReason, DuplicateCache, Effect, Event, Frame, Interests, LinkEvent, Map,
    Message, Packet, Protocol, Rejection, Rng, RouteInfo, Time, earliest, millis, secs,
};

/// The ARP retry interval that the daemon sets in the kernel, and that the simulator uses. A
/// shorter one would swamp a loaded channel.
pub(crate) const ARP_RETRY: Duration = millis(250);
/// With [`ARP_RETRY`] this makes one second, where Linux's defaults make three.
pub(crate) const ARP_TRIES: u32 = 4;
/// How often a continuing flow is reported to the protocol: just under [`BusyFlows`]' period, so
/// that none is skipped.
const ROUTE_USE_PERIOD: Duration = millis(450);
/// How long a neighbour's daemon may go unheard before the tunnel asks it for an acknowledgement:
/// ACTIVE_ROUTE_TIMEOUT of RFC 3561, 10.
const PROOF_OF_LIFE: Duration = secs(3);
const MAX_FLOWS: usize = 4096;

/// How data gets through a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataPath {
    /// As in the papers' simulators: through the protocol, for free, with the MAC reporting failures.
    Direct,
    Kernel,
    Tunnel,
}

/// What the driver must do.
#[derive(Debug)]
pub(crate) enum Output {
    Message(Message),
    /// Send plain IP to a neighbour, or on the direct path to all.
    Packet {
        next_hop: Option<Addr>,
        packet: Packet,
    },
    /// Frames for one neighbour must keep their order.
    Tunnel {
        next_hop: Option<Addr>,
        frame: TunnelFrame,
    },
    /// Send a unicast ARP request, and report the reply to [`Stack::probe_answered`].
    Probe(Probe),
    /// Answer at once with [`Stack::observe`], for this neighbour on this interface.
    Observe(Addr, u32),
    /// This neighbour is now reached through this interface.
    Interface(Addr, u32),
    Route {
        destination: Addr,
        next_hop: Option<Addr>,
    },
    Deliver(Packet),
    Drop(Packet, DropReason),
    Recall(Addr),
    Reject(Rejection),
    /// Why the route to a destination changed, was refused or is missing.
    Explain(Addr, String),
    /// What the probes have found; the driver may want to show it.
    Link(Addr, LinkEvent),
    Multicast(super::multicast::Action),
}

struct Route {
    next_hop: Addr,
    used_until: Time,
}

/// The fields that every event uses come first, since cache misses limit the speed of a large
/// simulation.
#[repr(C)]
pub(crate) struct Stack<P: ?Sized = dyn Protocol> {
    pub protocol: Box<P>,
    effects: Vec<Effect>,
    outputs: VecDeque<Output>,
    /// The driver keeps these three up to date; see [`Context`].
    pub max_message: usize,
    pub backlog: usize,
    pub explains: bool,
    /// The driver sets this while an interface has yet to send a multicast frame.
    pub multicast_is_busy: bool,
    delayed: Delayed,
    /// Made for the first multicast packet.
    multicast: Option<Box<Multicast>>,
    address: Addr,
    path: DataPath,
    interests: Interests,
    links: Links,
    rng: Rng,
    next_packet_id: u32,
    /// Kept on the kernel path only, and no larger than the protocol's own table.
    routes: Map<Addr, Route>,
    reported_flows: DuplicateCache<(Addr, Addr, Option<Addr>)>,
    pub busy_flows: Box<BusyFlows>,
    last_sent: LastSent,
    tunnel: Box<Tunnel>,
    /// Every effect that the protocol has asked for, if a test wants them.
    #[cfg(any(test, fuzzing))]
    pub tap: Option<Vec<Effect>>,
}

impl<P: Protocol + ?Sized> Stack<P> {
    pub fn new(
        address: Addr,
        path: DataPath,
        protocol: Box<P>,
        link: LinkConfig,
        mut rng: Rng,
    ) -> Self {
        let interests = protocol.interests();
        Self {
            address,
            path,
            interests,
            protocol,
            max_message: 1472,
            backlog: 0,
            explains: false,
            multicast_is_busy: false,
            effects: Vec::new(),
            outputs: VecDeque::new(),
            delayed: Delayed::default(),
            multicast: None,
            // Random, so that a node's packets are not taken for those it sent before a restart.
            next_packet_id: rng.bits() as u32,
            routes: Map::default(),
            reported_flows: DuplicateCache::new(ROUTE_USE_PERIOD, MAX_FLOWS),
            busy_flows: Box::default(),
            last_sent: LastSent::default(),
            tunnel: Box::new(Tunnel::new(link.link_ack_delay, Rng::new(rng.bits()))),
            links: Links::new(address, link, interests.links),
            rng,
            #[cfg(any(test, fuzzing))]
            tap: None,
        }
    }

    pub fn routes(&self, now: Time) -> Vec<RouteInfo> {
        self.protocol.routes(&super::View { now, links: &self.links })
    }

    pub fn neighbours(&self, now: Time) -> Vec<LinkInfo> {
        self.links.describe(now)
    }

    #[cfg(feature = "daemon")]
    pub fn keeps_copies(&self) -> bool {
        self.links.config().link_copies > 0
    }

    /// What the link to a neighbour adds to a path, and whether it is lossy.
    pub fn hop_cost(&self, now: Time, neighbour: Addr) -> (u16, bool) {
        self.links.hop_cost(now, neighbour)
    }

    #[cfg(feature = "daemon")]
    pub fn set_relaying(&mut self, now: Time, relaying: super::link::Relaying) {
        self.links.set_relaying(now, relaying);
    }

    pub fn uses_station_data(&self) -> bool {
        self.links.config().link_station_data
    }

    pub fn interests(&self) -> Interests {
        self.interests
    }

    pub fn new_packet_id(&mut self) -> u32 {
        self.next_packet_id = self.next_packet_id.wrapping_add(1);
        self.next_packet_id
    }

    pub fn next_hop(&self, destination: Addr) -> Option<Addr> {
        self.routes.get(&destination).map(|route| route.next_hop)
    }

    /// Fetches what the protocol needs for its commonest events, which it keeps first.
    #[cfg(feature = "sim")]
    #[inline]
    pub fn prefetch_protocol(&self) {
        super::prefetch_start(&*self.protocol, 128);
    }

    /// To be drained after every other call.
    #[inline]
    pub fn output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let acks = (self.path == DataPath::Tunnel).then(|| self.tunnel.deadline()).flatten();
        let multicast = self.multicast.as_ref().and_then(|multicast| multicast.deadline());
        earliest([
            self.protocol.deadline(),
            self.delayed.deadline(),
            self.links.deadline(),
            acks,
            multicast,
        ])
    }

    /// Does what is due. Harmless before the deadline.
    pub fn tick(&mut self, now: Time) {
        while let Some(message) = self.delayed.pop(now) {
            self.outputs.push_back(Output::Message(message));
        }
        if self.path == DataPath::Tunnel {
            self.tunnel.send_due_acks(now, &mut self.outputs);
        }
        if self.links.wants_routes(now) {
            self.links.set_routes(now, &self.routes(now));
        }
        self.links.tick(now, self.backlog);
        self.act_on_links(now);
        if self.protocol.deadline().is_some_and(|due| due <= now) || self.links.hello_is_due(now) {
            self.handle(now, Event::Deadline);
        }
        if self.multicast.is_some() {
            self.with_multicast(now, Multicast::tick);
        }
    }

    #[inline]
    pub fn handle(&mut self, now: Time, mut event: Event<'_>) {
        match &mut event {
            Event::Packet(packet) if self.path != DataPath::Direct => {
                let is_first = packet.source == self.address
                    && packet.previous_hop.is_none()
                    && self.last_sent.note(packet.destination, now);
                packet.late_at = if is_first { Time::NEVER } else { self.late_at(packet, now) };
            }
            Event::Message { .. } => self.links.message_heard(now),
            Event::InterfaceUp => self.links.interface_up(now, &mut self.rng),
            _ => {}
        }
        self.tell_protocol(now, event);
        self.act_on_links(now);
    }

    /// A source may have to search far. A relay gets less, since the packet may have waited before.
    fn late_at(&self, packet: &Packet, arrival: Time) -> Time {
        let wait = self.links.config().link_max_wait;
        arrival + if packet.source == self.address { wait } else { wait / 2 }
    }

    /// The kernel has handled a packet of this flow, and more are expected until `until`.
    pub(super) fn flow_seen(
        &mut self,
        now: Time,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
        until: Time,
    ) {
        if self.interests.route_use
            && self.reported_flows.is_new(now, (source, destination, previous_hop))
        {
            self.handle(now, Event::RouteUsed { source, destination, previous_hop });
        }
        if let Some(neighbour) = previous_hop {
            self.links.data_received(now, neighbour);
            if let Some(next_hop) = self.next_hop(destination) {
                self.links.relayed(now, neighbour, next_hop);
            }
        }
        self.route_used(now, destination, until);
    }

    /// As [`Stack::flow_seen`], without telling the protocol.
    pub(super) fn route_used(&mut self, now: Time, destination: Addr, until: Time) {
        if let Some(route) = self.routes.get_mut(&destination) {
            route.used_until = route.used_until.max(until);
            self.links.watch(now, route.next_hop, until);
            self.act_on_links(now);
        }
    }

    /// The kernel has sent this packet along its route. It comes back to the protocol if the link
    /// turns out to have been broken.
    pub fn kernel_sent(&mut self, now: Time, packet: &Packet) {
        if let Some(next_hop) = self.next_hop(packet.destination) {
            self.links.watch_packet(now, next_hop, packet, self.late_at(packet, now));
            self.act_on_links(now);
        }
    }

    /// As if the probes had found this.
    #[cfg(any(test, fuzzing))]
    pub fn pretend(&mut self, now: Time, neighbour: Addr, finding: LinkEvent) {
        self.report_link(now, neighbour, finding);
        self.act_on_links(now);
    }

    #[cfg(test)]
    pub fn links(&self) -> &Links {
        &self.links
    }

    pub fn tunnel_frame(&mut self, now: Time, from: Addr, broadcast: bool, frame: TunnelFrame) {
        match frame {
            TunnelFrame::Ack(ack) => self.acknowledged(now, from, ack),
            TunnelFrame::Ping { number } => {
                self.tunnel.acknowledge(now, from, number, true, &mut self.outputs)
            }
            TunnelFrame::Data { number, packet } => {
                if !broadcast && number != UNNUMBERED {
                    self.tunnel.acknowledge(now, from, number, false, &mut self.outputs);
                }
                self.links.data_received(now, from);
                self.handle(now, Event::Packet(Packet { previous_hop: Some(from), ..packet }));
            }
        }
    }

    fn acknowledged(&mut self, now: Time, neighbour: Addr, ack: Ack) {
        let Some(progress) = self.tunnel.acknowledged(now, neighbour, ack, &mut self.outputs)
        else {
            return;
        };
        self.links.acknowledged(now, neighbour, progress.rtt, progress.missing);
        if progress.outstanding {
            self.links.expect_answer(now, neighbour);
        }
        for packet in progress.abandoned {
            self.send_failed(now, neighbour, packet);
        }
        self.act_on_links(now);
    }

    /// The protocol gets back a packet as it forwarded it.
    pub fn send_failed(&mut self, now: Time, next_hop: Addr, packet: Packet) {
        let frame = Frame::Packet(self.with_ttl_restored(packet));
        self.handle(now, Event::SendFailed { next_hop, frame });
    }

    pub fn with_ttl_restored(&self, mut packet: Packet) -> Packet {
        packet.ttl += u8::from(self.lowers_ttl(&packet));
        packet
    }

    /// On the kernel path, the kernel has done so on the packet's way to the protocol.
    fn lowers_ttl(&self, packet: &Packet) -> bool {
        self.path != DataPath::Kernel && packet.previous_hop.is_some()
    }

    #[inline]
    fn tell_protocol(&mut self, now: Time, event: Event<'_>) {
        let keeps_routes = self.path == DataPath::Kernel;
        #[cfg(any(test, fuzzing))]
        let keeps_routes = keeps_routes || self.tap.is_some();
        let mut cx = Context {
            now,
            rng: &mut self.rng,
            max_message: self.max_message,
            backlog: self.backlog,
            keeps_routes,
            explains: self.explains,
            links: &mut self.links,
            effects: &mut self.effects,
        };
        self.protocol.handle(&mut cx, event);
        if !self.effects.is_empty() {
            let mut effects = std::mem::take(&mut self.effects);
            #[cfg(any(test, fuzzing))]
            self.tap.iter_mut().for_each(|tap| tap.extend_from_slice(&effects));
            for effect in effects.drain(..) {
                self.carry_out(now, effect);
            }
            self.effects = effects;
        }
    }

    fn carry_out(&mut self, now: Time, effect: Effect) {
        match effect {
            Effect::Send(message) if message.delay.is_zero() => {
                for neighbour in
                    self.links.upstream_neighbours(now).filter(|_| message.to.is_none())
                {
                    let copy = Message { to: Some(neighbour), ..message.clone() };
                    self.outputs.push_back(Output::Message(copy));
                }
                self.outputs.push_back(Output::Message(message))
            }
            Effect::Send(message) => self.delayed.push(now, None, message),
            Effect::Relay { flood, message } => self.delayed.push(now, Some(flood), message),
            Effect::Duplicate(flood) => self.delayed.duplicate_heard(flood),
            Effect::SetRoute { destination, next_hop } => {
                self.set_route(now, destination, next_hop)
            }
            Effect::WithdrawRoute(destination) => {
                if let Some(route) = self.routes.swap_remove(&destination) {
                    if route.used_until > Time::ZERO {
                        self.last_sent.note(destination, route.used_until);
                    }
                    self.outputs.push_back(Output::Route { destination, next_hop: None });
                }
            }
            Effect::Forward { next_hop, packet } => self.forward(now, next_hop, packet),
            Effect::Deliver(packet) => {
                if self.path != DataPath::Tunnel || self.tunnel.is_first_delivery(&packet) {
                    self.outputs.push_back(Output::Deliver(packet));
                }
            }
            Effect::Drop(packet, reason) => self.outputs.push_back(Output::Drop(packet, reason)),
            Effect::Recall(next_hop) if self.path == DataPath::Direct => {
                self.outputs.push_back(Output::Recall(next_hop))
            }
            Effect::Recall(_) => {}
            Effect::Probe(neighbour) => self.links.check(now, neighbour),
            Effect::Reject(why) => self.outputs.push_back(Output::Reject(why)),
            Effect::Explain(to, why) => self.outputs.push_back(Output::Explain(to, why)),
        }
    }

    fn set_route(&mut self, now: Time, destination: Addr, next_hop: Addr) {
        if destination == self.address {
            return;
        }
        match self.routes.get_mut(&destination) {
            Some(route) if route.next_hop == next_hop => return,
            Some(route) => {
                route.next_hop = next_hop;
                if route.used_until > now {
                    self.links.watch(now, next_hop, route.used_until);
                }
            }
            None => {
                self.routes.insert(destination, Route { next_hop, used_until: Time::ZERO });
            }
        }
        self.outputs.push_back(Output::Route { destination, next_hop: Some(next_hop) });
    }

    fn forward(&mut self, now: Time, next_hop: Option<Addr>, mut packet: Packet) {
        if self.lowers_ttl(&packet) {
            if packet.ttl <= 1 {
                return self.outputs.push_back(Output::Drop(packet, DropReason::TtlExpired));
            }
            packet.ttl -= 1;
        }
        match (self.path, next_hop) {
            (_, Some(neighbour)) => self.transmit(now, neighbour, packet),
            _ if now > packet.late_at => {
                self.outputs.push_back(Output::Drop(packet, DropReason::Late))
            }
            (DataPath::Direct, None) => self.outputs.push_back(Output::Packet { next_hop, packet }),
            (DataPath::Kernel, None) => {
                self.outputs.push_back(Output::Drop(packet, DropReason::NoRoute))
            }
            (DataPath::Tunnel, None) => {
                let frame = TunnelFrame::Data { number: UNNUMBERED, packet };
                self.outputs.push_back(Output::Tunnel { next_hop, frame });
            }
        }
    }

    fn transmit(&mut self, now: Time, neighbour: Addr, packet: Packet) {
        let next_hop = Some(neighbour);
        if let (DataPath::Tunnel, Some(previous_hop)) = (self.path, packet.previous_hop) {
            self.links.relayed(now, previous_hop, neighbour);
        }
        match self.path {
            _ if now > packet.late_at => {
                self.outputs.push_back(Output::Drop(packet, DropReason::Late))
            }
            DataPath::Direct => self.outputs.push_back(Output::Packet { next_hop, packet }),
            DataPath::Kernel => {
                self.links.watch_packet(now, neighbour, &packet, packet.late_at);
                self.outputs.push_back(Output::Packet { next_hop, packet });
            }
            // The radio already acknowledges each frame. Our own acknowledgements would double the
            // frames.
            DataPath::Tunnel
                if self.links.has_counters(neighbour) && self.is_alive(now, neighbour) =>
            {
                self.links.watch_packet(now, neighbour, &packet, packet.late_at);
                let frame = TunnelFrame::Data { number: UNNUMBERED, packet };
                self.outputs.push_back(Output::Tunnel { next_hop, frame });
            }
            DataPath::Tunnel => {
                if self.tunnel.send(now, neighbour, packet, &mut self.outputs) {
                    self.links.expect_answer(now, neighbour);
                }
            }
        }
    }

    /// Whether a neighbour's daemon has lately been heard, or asked for an acknowledgement. Its radio
    /// acknowledges frames even if the daemon has died.
    fn is_alive(&self, now: Time, neighbour: Addr) -> bool {
        let span = if self.links.is_congested(now) { 4 * PROOF_OF_LIFE } else { PROOF_OF_LIFE };
        let since = now.minus(span);
        self.links.heard_since(neighbour, since) || self.tunnel.asked_since(neighbour, since)
    }
}
