//! The exchange as published. Figures are those of chapter 4.

use super::super::table::{Destination, Route, Routes, Tick};
use super::super::wire::{Entries, Entry, Failure, Head};
use super::super::{Config, Exchange, Periodic};
use super::wire::{DUMP, Error, HELLO, Header, NEW_LINK};
use super::{OTHER_EXCHANGE, ends_of_link, leads_onward};
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::wire::WireId;
use crate::routing::{Addr, Context, LinkEvent, Message, Rejection, Sequence, Time};

type Node = super::super::Node<()>;

pub(super) struct Published {
    sequence: u16,
    next_message: Option<Time>,
    /// Whether a neighbour has sent it a full dump or a periodic message since it was last
    /// isolated.
    is_greeted: bool,
}

/// Figure 4.6: whether two routes are known to share a relay or their last link.
fn overlap(a: &Route, b: &Route, destination: Addr) -> bool {
    let joins = |a: &Route, b: &Route| a.second_hop == b.next_hop && a.second_hop != destination;
    a.is_similar_to(b, destination) || joins(a, b) || joins(b, a)
}

/// Takes a route in place of all that it overlaps, unless one of them is shorter or newer. Unless
/// it `wins_ties` it must be shorter than they are, which is what makes a flood end (figure 4.13).
fn admit(
    known: &mut Destination<()>,
    destination: Addr,
    route: Route,
    wins_ties: bool,
    max_routes: usize,
) -> bool {
    let is_rival = |kept: &Route| overlap(kept, &route, destination);
    let yields = |kept: &Route| {
        route.hops < kept.hops + u8::from(wins_ties) && !kept.sequence.is_newer_than(route.sequence)
    };
    let is_direct = route.hops == 1;
    let routes = &mut known.routes;
    if !is_direct && routes.each().any(|kept| is_rival(&kept) && !yields(&kept)) {
        return false;
    }
    routes.remove(routes.matching(is_rival));
    if routes.len() < max_routes {
        routes.push(route);
        return true;
    }
    let longest = routes.each().enumerate().max_by_key(|(_, kept)| kept.hops);
    let beaten = longest.filter(|(_, longest)| route.hops < longest.hops);
    beaten.map(|(place, _)| routes.replace(place, route)).is_some()
}

impl Published {
    fn header(&self, flags: u8) -> Header {
        Header { flags, sequence: self.sequence, ..Header::default() }
    }

    fn broadcast(cx: &mut Context<'_>, node: &Node, kind: &'static str, bytes: Vec<u8>) {
        let delay = cx.rng().up_to(node.config.jitter);
        cx.send(Message::broadcast(kind, bytes).after(delay));
    }

    fn send_update(&self, cx: &mut Context<'_>, node: &Node, flags: u8, entry: Entry) {
        Self::broadcast(cx, node, "update", self.header(flags).encode(node.me, &[entry]));
    }

    fn error(&self, me: Addr, reporter: Addr, lost: Addr) -> Vec<u8> {
        Header { errors: vec![Error::Link { reporter, lost }], ..self.header(0) }.encode(me, &[])
    }

    /// Figure 4.4. The first part makes the newcomer announce the link.
    fn send_full_dump(&mut self, cx: &mut Context<'_>, node: &Node, to: Addr) {
        self.sequence = self.sequence.wrapping_add(2);
        let entries: Vec<_> = (node.table.iter())
            .flat_map(|(address, known)| known.routes.each().map(move |route| route.entry(address)))
            .collect();
        let delay = cx.rng().up_to(node.config.jitter);
        let capacity = self.header(DUMP).capacity(cx.max_message());
        for (index, part) in entries.chunks(capacity).enumerate() {
            let header = self.header(if index == 0 { DUMP | NEW_LINK } else { DUMP });
            cx.send(Message::unicast(to, "full_dump", header.encode(node.me, part)).after(delay));
        }
    }

    /// Any message makes its sender a neighbour. Returns the direct route.
    fn hear(cx: &mut Context<'_>, node: &mut Node, from: Addr, sequence: u16) -> Option<Route> {
        cx.heard(from);
        cx.links.cost(from)?;
        let known = node.table.place(from, from, || true)?;
        let direct = Route::direct(node.me, from, sequence, Tick::at(cx.now()));
        admit(known, from, direct, true, node.config.max_routes);
        known.activate_best(cx, from);
        Some(direct)
    }

    /// Figures 4.5 and 4.6 for a full dump, and 4.9 to 4.14 for an update.
    fn learn(
        &self,
        cx: &mut Context<'_>,
        node: &mut Node,
        direct: Route,
        flags: u8,
        entries: Entries<'_>,
    ) {
        let (from, is_dump) = (direct.next_hop, flags & DUMP != 0);
        let (mut refused, mut names_me) = (false, false);
        entries.for_each(|entry| {
            let address = entry.destination;
            names_me |= address == node.me;
            if !leads_onward(&entry, node.me, from) {
                return;
            }
            let needed = || node.pending.is_waiting_for(address);
            let Some(known) = node.table.place(address, from, needed) else {
                return refused = true;
            };
            let entry = Entry { cost: entry.hops, ..entry };
            let route = Route::through(from, &entry, direct.heard);
            if admit(known, address, route, is_dump, node.config.max_routes) {
                known.activate_best(cx, address);
                if !is_dump {
                    self.send_update(cx, node, 0, route.entry(address));
                }
            }
        });
        if flags & NEW_LINK != 0 && (is_dump || names_me) {
            // The newcomer floods its route to the neighbour, which floods its own in return.
            self.send_update(cx, node, if is_dump { NEW_LINK } else { 0 }, direct.entry(from));
        }
        if refused {
            cx.reject(Rejection::TableFull);
        }
    }

    /// Figure 4.16.
    fn on_error(
        &self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        reporter: Addr,
        lost: Addr,
    ) {
        let mut changed = false;
        if reporter == node.me {
            return;
        } else if lost == node.me && from != reporter && cx.links.is_usable(reporter) {
            // Our own error follows from the loss of the neighbour.
            cx.link_failed(reporter);
        } else if lost != node.me {
            for (end, uses_link) in ends_of_link(reporter, lost) {
                changed |=
                    node.table.remove_routes_to(cx, end, |routes| routes.matching(&uses_link));
            }
        }
        if changed {
            Self::broadcast(cx, node, "error", self.error(node.me, reporter, lost));
        }
    }
}

impl Exchange for Published {
    type State = ();
    const WIRE_ID: WireId = WireId::Mdsdv0;

    fn new(_: &Config, _: Addr) -> Self {
        Self { sequence: 0, next_message: None, is_greeted: false }
    }

    fn link_settings(config: &Config) -> Settings {
        Settings::new(Sensing::Timeout(config.neighbour_timeout), Scale::FINE)
    }

    fn deadline(&self) -> Option<Time> {
        self.next_message
    }

    fn start(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        self.next_message = Some(cx.now() + cx.rng().up_to(node.config.first_update));
    }

    fn stop(&mut self, _: &mut Context<'_>, _: &mut Node) {}

    fn on_deadline(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        if self.next_message.is_some_and(|due| due <= cx.now()) {
            self.next_message = Some(cx.now() + cx.rng().jittered(node.config.period));
            self.sequence = self.sequence.wrapping_add(2);
            node.table.retain(|_, known| !known.routes.is_empty());
            self.is_greeted &= cx.links.count_usable() > 0;
            let (kind, flags) = if self.is_greeted { ("available", 0) } else { ("hello", HELLO) };
            Self::broadcast(cx, node, kind, self.header(flags).encode(node.me, &[]));
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        head: Head,
        rest: &[u8],
    ) -> Result<(), Rejection> {
        let (header, entries) = Header::decode(from, head, rest)?;
        if header.hello.is_some() {
            return Err(OTHER_EXCHANGE);
        }
        self.is_greeted |=
            header.flags & DUMP != 0 || (header.errors.is_empty() && entries.len() == 0);
        let direct = Self::hear(cx, node, from, header.sequence);
        if let Some(direct) = direct {
            if header.flags & HELLO != 0 {
                self.send_full_dump(cx, node, from);
            }
            self.learn(cx, node, direct, header.flags, entries);
            for error in header.errors {
                if let Error::Link { reporter, lost } = error {
                    self.on_error(cx, node, from, reporter, lost);
                }
            }
        }
        self.take_neighbour_changes(cx, node);
        direct.map(drop).ok_or(Rejection::TableFull)
    }

    fn on_neighbour(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        lost: Addr,
        change: LinkEvent,
    ) {
        if change == LinkEvent::Lost {
            node.table.remove_routes(cx, "its link is lost", |routes| routes.through(lost));
            Self::broadcast(cx, node, "error", self.error(node.me, node.me, lost));
        }
    }

    fn on_failure(&mut self, cx: &mut Context<'_>, node: &mut Node, failure: Failure) {
        let failed = |route: &Route| route.next_hop == failure.first_hop && route.hops > 1;
        node.table.remove_routes_to(cx, failure.destination, |routes| routes.matching(failed));
    }

    fn choose(
        me: Addr,
        address: Addr,
        known: &Destination<()>,
        previous_hop: Option<Addr>,
        named: Option<Addr>,
    ) -> (Option<Route>, bool) {
        Periodic::choose(me, address, known, previous_hop, named)
    }
}
