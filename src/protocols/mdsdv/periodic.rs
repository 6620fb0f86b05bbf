//! The thesis's exchange: whole tables at long intervals, and error packets (5.4.3 and 5.4.4).

use super::table::{Destination, INFINITE, Route, Tick};
use super::wire::{Entries, Failure, Head, Layout};
use super::{Config, Exchange, OTHER_EXCHANGE};
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{Addr, Context, LinkEvent, Message, Rejection, Set, Time, secs};

type Node = super::Node<()>;

/// How many lost neighbours are remembered, to greet them if they return.
const MAX_DEPARTED: usize = 1024;

pub(super) struct Periodic {
    pub sequence: u16,
    next_update: Option<Time>,
    next_sweep: Time,
    departed: Set<Addr>,
}

impl Periodic {
    fn next_sequence(&mut self) -> u16 {
        self.sequence = self.sequence.wrapping_add(2);
        self.sequence
    }

    fn remove_stale_routes(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let (now, lifetime) = (Tick::at(cx.now()), Tick::count(node.config.route_lifetime));
        node.table.remove_routes(cx, "it expired", |routes| routes.stale(now, lifetime));
        self.next_sweep = cx.now() + secs(2).min(node.config.route_lifetime / 4);
    }

    /// Sends the best route to each destination: as a full dump to one neighbour, or as an update.
    fn advertise(&mut self, cx: &mut Context<'_>, node: &Node, to: Option<Addr>) {
        let sequence = self.next_sequence();
        let best =
            |(address, known): (_, &Destination<()>)| Some(known.routes.best(None)?.entry(address));
        let mut entries = Vec::with_capacity(node.table.len());
        entries.extend(node.table.iter().filter_map(best));
        let delay = cx.rng().up_to(node.config.jitter);
        if entries.is_empty() {
            return cx
                .send(Message::broadcast("hello", Head::Hello { sequence }.encode()).after(delay));
        }
        let stride = Layout::Periodic.stride(Layout::Periodic.width(node.me, &entries));
        for part in entries.chunks((cx.max_message() - Head::MAX_LEN) / stride) {
            let encode = |head: Head| {
                let mut bytes = head.encode();
                Layout::Periodic.append(&mut bytes, node.me, part);
                bytes
            };
            let message = match to {
                Some(to) => Message::unicast(to, "full_dump", encode(Head::FullDump { sequence })),
                None => Message::broadcast("update", encode(Head::Update { sequence })),
            };
            cx.send(message.after(delay));
        }
    }

    /// Any message makes its sender a neighbour. Says whether it is one that is due a full dump.
    fn hear(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        sequence: u16,
    ) -> Result<bool, Rejection> {
        let new = !cx.heard(from);
        self.take_neighbour_changes(cx, node);
        if new && !cx.links.is_usable(from) {
            return Err(Rejection::TableFull);
        }
        let known = node.table.place(from, from, || true).ok_or(Rejection::TableFull)?;
        let route = Route::direct(node.me, from, sequence, Tick::at(cx.now()));
        known.routes.admit(from, route, node.config.max_routes);
        known.activate_best(cx, from);
        Ok(new && (self.departed.swap_remove(&from) || node.config.dump_to_new))
    }

    /// Figure 5.8.
    fn learn(cx: &mut Context<'_>, node: &mut Node, from: Addr, entries: Entries<'_>) {
        let (me, now, max_routes) = (node.me, Tick::at(cx.now()), node.config.max_routes);
        let mut refused = false;
        entries.for_each(
            #[inline(always)]
            |entry| {
                let address = entry.destination;
                let through_me = address == me || entry.next_hop == me || entry.second_hop == me;
                if through_me
                    || address == from
                    || !address.is_host()
                    || !(1..INFINITE - 1).contains(&entry.hops)
                {
                    return;
                }
                let Some(known) =
                    node.table.place(address, from, || node.pending.is_waiting_for(address))
                else {
                    return refused = true;
                };
                if known.routes.admit(address, Route::through(from, &entry, now), max_routes) {
                    known.activate_best(cx, address);
                }
            },
        );
        if refused {
            cx.reject(Rejection::TableFull);
        }
    }
}

impl Exchange for Periodic {
    type State = ();

    fn new(_: &Config, _: Addr) -> Self {
        Self { sequence: 0, next_update: None, next_sweep: Time::ZERO, departed: Set::default() }
    }

    fn link_settings(config: &Config) -> Settings {
        Settings::new(Sensing::Timeout(config.neighbour_timeout), Scale::FINE)
    }

    fn deadline(&self) -> Option<Time> {
        self.next_update
    }

    fn start(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        self.next_update = Some(cx.now() + cx.rng().up_to(node.config.first_update));
    }

    fn stop(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let error = Head::Error { sequence: self.next_sequence(), lost: node.me };
        cx.send(Message::broadcast("error", error.encode()));
    }

    fn on_deadline(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        if self.next_update.is_some_and(|due| due <= cx.now()) {
            self.remove_stale_routes(cx, node);
            node.table.sort();
            self.advertise(cx, node, None);
            self.next_update = Some(cx.now() + cx.rng().jittered(node.config.period));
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
        match head {
            Head::Hello { sequence } => {
                if self.hear(cx, node, from, sequence)? {
                    self.advertise(cx, node, Some(from));
                }
            }
            Head::Update { sequence } | Head::FullDump { sequence } => {
                let entries = Layout::Periodic.read(from, rest)?;
                if cx.now() >= self.next_sweep {
                    self.remove_stale_routes(cx, node);
                }
                if self.hear(cx, node, from, sequence)? && matches!(head, Head::Update { .. }) {
                    self.advertise(cx, node, Some(from));
                }
                Self::learn(cx, node, from, entries);
            }
            Head::Error { lost, .. } if lost == from => {
                cx.link_failed(from);
                self.take_neighbour_changes(cx, node);
            }
            Head::Error { sequence, lost } => {
                self.hear(cx, node, from, sequence)?;
                // The node that was given up has just heard the sender, so it keeps the link.
                if lost != node.me {
                    node.table.remove_routes_to(cx, lost, |routes| routes.relayed_last_by(from));
                    node.table.remove_routes_to(cx, from, |routes| routes.relayed_last_by(lost));
                }
            }
            Head::Failure(_) | Head::Incremental => return Err(OTHER_EXCHANGE),
        }
        Ok(())
    }

    fn on_neighbour(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        lost: Addr,
        change: LinkEvent,
    ) {
        if change != LinkEvent::Lost {
            return;
        }
        if self.departed.len() >= MAX_DEPARTED {
            self.departed.drain(..MAX_DEPARTED / 2);
        }
        self.departed.insert(lost);
        node.table.remove_routes(cx, "its link is lost", |routes| routes.through(lost));
        let error = Head::Error { sequence: self.next_sequence(), lost };
        // Those who last heard a node at the same instant also give it up at the same instant.
        let delay = cx.rng().up_to(node.config.jitter);
        cx.send(Message::broadcast("error", error.encode()).after(delay));
    }

    fn on_failure(&mut self, cx: &mut Context<'_>, node: &mut Node, failure: Failure) {
        let Failure { destination, first_hop, .. } = failure;
        node.table.remove_routes_to(cx, destination, |routes| routes.through(first_hop));
    }

    fn choose(
        _: Addr,
        _: Addr,
        known: &Destination<()>,
        previous_hop: Option<Addr>,
        named: Option<Addr>,
    ) -> (Option<Route>, bool) {
        match named.and_then(|named| known.routes.via(named)) {
            Some(route) => (Some(route), false),
            None => (known.routes.best(previous_hop), named.is_some()),
        }
    }
}
