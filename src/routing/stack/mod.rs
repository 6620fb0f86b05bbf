//! One node's protocol, with everything around it that must behave alike in the daemon and the
//! simulator: delayed messages, TTLs, the forwarding table, the link layer and the tunnel.

mod delayed;
mod flows;
mod forwarding;
mod frame;
mod lateness;
mod links;
mod multicast;
#[cfg(test)]
mod tests;
mod tunnel;
mod window;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use delayed::Delayed;
use flows::BusyFlows;
pub(crate) use flows::Flow;
#[cfg(any(test, feature = "daemon"))]
pub(crate) use frame::TUNNEL_HEADER_LEN;
pub(crate) use frame::{Ack, TunnelFrame};
use lateness::LastSent;
use tunnel::Tunnel;
pub(crate) use window::Window;

use super::link::{LinkConfig, LinkInfo, Links, Probe};
use super::multicast::Multicast;
use super::relays::{LOWEST_BROADCAST_RATE, Relays};
use super::{
    Addr, Context, DropReason, DuplicateCache, Effect, Event, Interests, LinkEvent, Map, Message,
    Packet, Protocol, Rejection, Rng, RouteInfo, Time, earliest, millis,
};

/// The ARP retry interval that the daemon sets in the kernel, and that the simulator uses. A
/// shorter one would swamp a loaded channel.
pub(crate) const ARP_RETRY: Duration = millis(250);
/// With [`ARP_RETRY`] this makes one second, where Linux's defaults make three.
pub(crate) const ARP_TRIES: u32 = 4;
/// How often a continuing flow is reported to the protocol: just under [`BusyFlows`]' period, so
/// that none is skipped.
const ROUTE_USE_PERIOD: Duration = millis(450);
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
    /// The suspect neighbour whose packet the protocol is routing anew.
    recalled_from: Option<Addr>,
    tunnel: Box<Tunnel>,
    /// Every effect that the protocol has asked for, if a test wants them.
    #[cfg(any(test, fuzzing))]
    pub tap: Option<Vec<Effect>>,
    /// Made for the first flood.
    relays: Option<Box<Relays>>,
    /// That of the slowest interface, in bit/s, as far as the driver knows it.
    pub broadcast_rate: RangeInclusive<f32>,
    pub carries_multicast: bool,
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
            recalled_from: None,
            tunnel: Box::new(Tunnel::new(link.link_ack_delay, Rng::new(rng.bits()))),
            links: Links::new(address, link, interests.links),
            rng,
            #[cfg(any(test, fuzzing))]
            tap: None,
            relays: None,
            broadcast_rate: LOWEST_BROADCAST_RATE..=LOWEST_BROADCAST_RATE,
            carries_multicast: true,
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

    /// Whether a neighbour hears us, if the protocol can tell.
    pub fn is_two_way(&self, neighbour: Addr) -> Option<bool> {
        self.links.is_two_way(neighbour)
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
        if self.multicast.as_ref().and_then(|it| it.deadline()).is_some_and(|due| due <= now) {
            self.with_multicast(now, Multicast::tick);
        }
    }

    #[inline]
    pub fn handle(&mut self, now: Time, mut event: Event<'_>) {
        match &mut event {
            Event::Packet(packet) if self.path != DataPath::Direct => self.limit_wait(now, packet),
            Event::Message { .. } => self.links.message_heard(now),
            Event::InterfaceUp => self.links.interface_up(now, &mut self.rng),
            _ => {}
        }
        self.tell_protocol(now, event);
        self.act_on_links(now);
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
            Effect::WithdrawRoute(destination) => self.withdraw_route(destination),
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
}
