//! MDSDV: multipath destination-sequenced distance vector routing (Etorban's thesis, chapter 5).
//!
//! The tables and the handling of data are the same in both profiles. What differs is the
//! [`Exchange`] that fills the tables: the thesis's [`Periodic`] one, or the [`Incremental`] one.

mod config;
mod data;
mod disjoint;
mod incremental;
mod mdsdv0;
mod periodic;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use config::Config;
use incremental::Incremental;
pub(crate) use mdsdv0::MDSDV0;
use periodic::Periodic;
use table::{Destination, Extra, Route, Table};
use wire::{DataHeader, Failure, Head};

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::Settings;
use crate::routing::wire::{PORT, WireId};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Frame, Interests, LinkEvent, PendingQueue, Protocol,
    RateLimit, Rejection, RouteInfo, Setup, Time, View, earliest,
};

#[cfg(test)]
thread_local! {
    /// Lets a test show that it would notice a loop.
    pub(super) static IGNORES_FEASIBILITY: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

pub(crate) static MDSDV: Descriptor = Descriptor {
    name: "mdsdv",
    summary: "Proactive distance vector with standby routes",
    forwarding: Forwarding::Kernel,
    port: PORT,
    max_header: DataHeader::LEN,
    needs_position: false,
    is_proactive: true,
    bytes_per_node: 350,
    second_ip_header: false,
    messages: &["hello", "update", "full_dump", "request", "error", "failure"],
    configure: &|profile| Recipe::boxed(Config::new(profile), build),
};

/// A message of the exchange that this node does not run.
const OTHER_EXCHANGE: Rejection = Rejection::OtherProtocol(WireId::Mdsdv as u8);

fn build(config: &Config, setup: &Setup) -> Box<dyn Protocol> {
    if config.incremental {
        Box::new(Mdsdv::<Incremental>::new(config, setup))
    } else {
        Box::new(Mdsdv::<Periodic>::new(config, setup))
    }
}

/// Two of the thesis's three tables. The third, of neighbours, is the link layer's.
struct Node<S: Extra> {
    me: Addr,
    config: Config,
    table: Table<S>,
    pending: PendingQueue,
}

/// How nodes tell each other of routes, and which of them may be used.
trait Exchange {
    /// What it keeps for each destination.
    type State: Extra;
    const WIRE_ID: WireId = WireId::Mdsdv;

    fn new(config: &Config, me: Addr) -> Self;
    fn link_settings(config: &Config) -> Settings;
    fn deadline(&self) -> Option<Time>;

    fn start(&mut self, cx: &mut Context<'_>, node: &mut Node<Self::State>);
    fn stop(&mut self, cx: &mut Context<'_>, node: &mut Node<Self::State>);
    fn on_deadline(&mut self, cx: &mut Context<'_>, node: &mut Node<Self::State>);

    /// Any message but a failure packet; `rest` is what follows its head.
    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node<Self::State>,
        from: Addr,
        head: Head,
        rest: &[u8],
    ) -> Result<(), Rejection>;

    fn on_neighbour(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node<Self::State>,
        neighbour: Addr,
        change: LinkEvent,
    );

    /// A failure packet has reached its source.
    fn on_failure(&mut self, cx: &mut Context<'_>, node: &mut Node<Self::State>, failure: Failure);

    /// Data is on its way to `destination`.
    fn on_use(&mut self, _cx: &mut Context<'_>, _node: &mut Node<Self::State>, _destination: Addr) {
    }

    /// Whether a route in the table may carry data.
    fn is_usable(_me: Addr, _to: Addr, _: &Destination<Self::State>, _: &Route) -> bool {
        true
    }

    /// The route for a packet that came from `previous_hop` and asks to go through `named`. Also
    /// says whether its source should be told that this is not the route it meant.
    fn choose(
        me: Addr,
        address: Addr,
        known: &Destination<Self::State>,
        previous_hop: Option<Addr>,
        named: Option<Addr>,
    ) -> (Option<Route>, bool);

    fn take_neighbour_changes(&mut self, cx: &mut Context<'_>, node: &mut Node<Self::State>) {
        while let Some((neighbour, change)) = cx.link_event() {
            self.on_neighbour(cx, node, neighbour, change);
        }
    }
}

struct Mdsdv<E: Exchange> {
    node: Node<E::State>,
    exchange: E,
    sees_every_packet: bool,
    /// The routes that failure packets have lately named.
    reported: DuplicateCache<(Addr, Addr, Addr)>,
    failure_limit: RateLimit,
}

impl<E: Exchange> Mdsdv<E> {
    fn new(config: &Config, setup: &Setup) -> Self {
        let me = setup.address;
        let Config { queue_per_destination, queue_total, queue_timeout, .. } = *config;
        Self {
            node: Node {
                me,
                config: config.clone(),
                table: Table::default(),
                pending: PendingQueue::new(queue_per_destination, queue_total, queue_timeout),
            },
            exchange: E::new(config, me),
            sees_every_packet: setup.sees_every_packet,
            reported: DuplicateCache::new(config.failure_interval, 256),
            failure_limit: RateLimit::per_second(10),
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        if from == self.node.me || !from.is_host() {
            return Err(Rejection::Malformed);
        }
        match Head::decode(E::WIRE_ID, bytes)? {
            (Head::Failure(failure), _) => self.on_failure(cx, from, failure),
            (head, rest) => self.exchange.on_message(cx, &mut self.node, from, head, rest)?,
        }
        Ok(())
    }
}

impl<E: Exchange> Protocol for Mdsdv<E> {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        let node = &mut self.node;
        match event {
            Event::Start => self.exchange.start(cx, node),
            Event::Stop => self.exchange.stop(cx, node),
            Event::Deadline => {
                node.pending.expire(cx);
                self.exchange.on_deadline(cx, node);
            }
            Event::Message { from, bytes, .. } => match self.on_message(cx, from, bytes) {
                Ok(()) => self.release_packets(cx),
                Err(why) => cx.reject(why),
            },
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::RouteUsed { destination, .. } if destination != node.me => {
                self.exchange.on_use(cx, node, destination);
            }
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } => {
                cx.link_failed(next_hop);
                self.exchange.take_neighbour_changes(cx, node);
                self.reroute(cx, packet);
            }
            Event::Recalled { packet, .. } => self.reroute(cx, packet),
            Event::Link(neighbour, news) => {
                self.exchange.on_neighbour(cx, node, neighbour, news);
                if news != LinkEvent::Lost {
                    self.release_packets(cx);
                }
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.exchange.deadline(), self.node.pending.deadline()])
    }

    fn interests(&self) -> Interests {
        let route_use = self.node.config.incremental && !self.sees_every_packet;
        Interests { route_use, links: E::link_settings(&self.node.config), ..Interests::default() }
    }

    fn routes(&self, _: &View<'_>) -> Vec<RouteInfo> {
        let me = self.node.me;
        self.node.table.rows(
            |address, known, route| E::is_usable(me, address, known, route),
            |address, known| Some(E::choose(me, address, known, None, None).0?.next_hop),
        )
    }
}
