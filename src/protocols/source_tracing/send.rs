//! Sending updates, queries and replies.
//!
//! Every update, query and reply carries the table as it is at the moment of sending, so any number
//! of reasons for an update make one message.

use std::time::Duration;

use super::config::Common;
use super::table::Table;
use super::wire::{self, Head, MAX_WANTED, Part, QueryOrReply, Version};
use crate::routing::TokenBucket;
use crate::routing::wire::WireId;
use crate::routing::{Addr, Context, Map, Message, Time, earliest, millis};

/// Of queries, and of replies. The newest go first and the oldest give way, so that a backlog of
/// hopeless searches delays no new one.
const MAX_QUEUED: usize = 256;
/// With more neighbours than this, the interval between updates grows in proportion.
const DENSE: usize = 4;
/// How many updates may follow each other at once after a pause. Measured: half or twice this
/// delivers the same.
const BURST: u32 = 4;
/// The wait for a requested table. Measured: half or twice this delivers the same.
const REQUEST_TIMEOUT: Duration = millis(250);

#[derive(Debug)]
pub(super) struct Outbox {
    id: WireId,
    jitter: Duration,
    base_interval: Duration,
    /// `base_interval`, stretched in a dense neighbourhood.
    interval: Duration,
    queries_per_message: usize,
    version: u16,
    table_at: Option<Time>,
    /// Whether `table_at` is as early as it can be.
    urgent: bool,
    bucket: TokenBucket,
    queries: Vec<QueryOrReply>,
    replies: Vec<QueryOrReply>,
    wants_all: bool,
    /// The neighbours whose tables we need, and how often each may still be asked.
    wanted: Map<Addr, u8>,
    request_at: Option<Time>,
}

impl Outbox {
    pub fn new(id: WireId, config: &Common, queries_per_message: usize) -> Self {
        Self {
            id,
            jitter: config.jitter,
            base_interval: config.update_interval,
            interval: config.update_interval,
            queries_per_message,
            version: 0,
            table_at: None,
            urgent: false,
            bucket: TokenBucket::default(),
            queries: Vec::new(),
            replies: Vec::new(),
            wants_all: false,
            wanted: Map::default(),
            request_at: None,
        }
    }

    pub fn version(&self) -> Version {
        self.version.to_be_bytes()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.table_at, self.request_at])
    }

    pub fn set_neighbour_count(&mut self, neighbours: usize) {
        self.interval = self.base_interval * neighbours.max(DENSE) as u32 / DENSE as u32;
    }

    /// The first moment for a broadcast. Neighbours react to the same events, so it is jittered.
    fn soon(&self, cx: &mut Context<'_>) -> Time {
        let debt = self.bucket.wait(cx.now(), self.interval * (BURST - 1));
        cx.now() + debt + cx.rng().up_to(self.jitter + self.interval / 8)
    }

    /// Has the table broadcast as soon as may be.
    pub fn update(&mut self, cx: &mut Context<'_>) {
        if !std::mem::replace(&mut self.urgent, true) {
            self.table_at = earliest([self.table_at, Some(self.soon(cx))]);
        }
    }

    /// Has the table broadcast after about `delay`, unless something else sends it sooner.
    pub fn update_within(&mut self, cx: &mut Context<'_>, delay: Duration) {
        if self.table_at.is_none() {
            self.table_at = Some(self.soon(cx) + cx.rng().jittered(delay));
        }
    }

    pub fn push(&mut self, cx: &mut Context<'_>, item: QueryOrReply) {
        let is_query = matches!(item, QueryOrReply::Query { .. });
        let queue = if is_query { &mut self.queries } else { &mut self.replies };
        queue.retain(|queued| queued.ends() != item.ends());
        if queue.len() >= MAX_QUEUED {
            queue.remove(0);
        }
        queue.push(item);
        self.update(cx);
    }

    /// Has the next update ask every neighbour for its table.
    pub fn want_all(&mut self) {
        self.wants_all = true;
    }

    /// Asks a neighbour for its table, up to `tries` times.
    pub fn want(&mut self, cx: &mut Context<'_>, neighbour: Addr, tries: u8) {
        if self.wanted.len() < MAX_QUEUED {
            self.wanted.insert(neighbour, tries);
        }
        if self.request_at.is_none() {
            self.request_at = Some(self.soon(cx));
        }
    }

    pub fn stop_wanting(&mut self, neighbour: Addr) {
        if self.wanted.shift_remove(&neighbour).is_some() && self.wanted.is_empty() {
            self.request_at = None;
        }
    }

    /// Sends the table to one neighbour at once, and requests that of `asked`.
    pub fn correct(
        &mut self,
        cx: &mut Context<'_>,
        table: &mut Table,
        neighbour: Addr,
        asked: Option<Addr>,
    ) {
        let head = Part { wanted: Vec::from_iter(asked), ..Part::default() };
        for datagram in self.encode(cx, table, head) {
            cx.send(Message::unicast(neighbour, "update", datagram));
        }
    }

    /// Sends what is due.
    pub fn flush(&mut self, cx: &mut Context<'_>, table: &mut Table) {
        let now = cx.now();
        let is_due = |at: Option<Time>| at.is_some_and(|at| at <= now);
        if is_due(self.request_at) && self.urgent {
            // The request can ride on the update that is about to go.
            self.request_at = self.table_at;
        }
        while is_due(self.table_at) {
            self.broadcast_table(cx, table);
        }
        if is_due(self.request_at) {
            let request = Head::Request(self.take_wanted(cx));
            cx.send(Message::broadcast("request", wire::encode(self.id, &request)));
        }
    }

    fn broadcast_table(&mut self, cx: &mut Context<'_>, table: &mut Table) {
        let mut queries_and_replies = Vec::new();
        while queries_and_replies.len() < self.queries_per_message
            && let Some(item) = self.replies.pop().or_else(|| self.queries.pop())
        {
            queries_and_replies.push(item);
        }
        let has_query =
            queries_and_replies.iter().any(|item| matches!(item, QueryOrReply::Query { .. }));
        let head = Part {
            wants_all: std::mem::take(&mut self.wants_all),
            wanted: self.take_wanted(cx),
            queries_and_replies,
            ..Part::default()
        };
        for datagram in self.encode(cx, table, head) {
            cx.send(Message::broadcast(if has_query { "query" } else { "update" }, datagram));
        }
        (self.table_at, self.urgent) = (None, false);
        if !self.queries.is_empty() || !self.replies.is_empty() {
            self.update(cx);
        }
    }

    fn encode(&mut self, cx: &Context<'_>, table: &mut Table, head: Part) -> Vec<Vec<u8>> {
        self.version = self.version.wrapping_add(table.mark_announced().into());
        let head = Part { version: self.version(), ..head };
        let datagrams = wire::encode_table(self.id, head, table.entries(), cx.max_message());
        self.bucket.spend(cx.now(), self.interval * datagrams.len() as u32);
        datagrams
    }

    /// The next neighbours to ask. Those that may be asked again go to the back.
    fn take_wanted(&mut self, cx: &mut Context<'_>) -> Vec<Addr> {
        let asked: Vec<_> = self.wanted.drain(..self.wanted.len().min(MAX_WANTED)).collect();
        let again = asked.iter().filter(|&&(_, tries)| tries > 1);
        self.wanted.extend(again.map(|&(neighbour, tries)| (neighbour, tries - 1)));
        self.request_at = (!self.wanted.is_empty())
            .then(|| cx.now() + cx.rng().jittered(REQUEST_TIMEOUT + self.interval));
        asked.into_iter().map(|(neighbour, _)| neighbour).collect()
    }
}
