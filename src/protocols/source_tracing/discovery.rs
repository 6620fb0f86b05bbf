//! DST's queries: this node's own searches, and its part in those of others.

use std::time::Duration;

use super::config::Dst;
use super::send::Outbox;
use super::table::Table;
use super::wire::{QueryOrReply, UNREACHABLE};
use crate::routing::{Addr, Context, DropReason, DuplicateCache, PendingQueue, Time};
use crate::routing::{Searches, explain};

/// More than the largest buffer, so that a full table always has searches to spare.
const MAX_SEARCHES: usize = 2048;
const MAX_REMEMBERED: usize = 4096;

/// A cycle is a zero-hop query and then a flooded one.
#[derive(Clone, Copy, Debug, Default)]
enum Stage {
    #[default]
    AskedNeighbours,
    Flooded(Time),
    /// The packets were given up. Another one carries on where the back-off stopped.
    Failed,
}

#[derive(Debug)]
pub(super) struct Discovery {
    me: Addr,
    config: Dst,
    /// Only flooded queries count as attempts.
    searches: Searches<Stage>,
    /// The targets of recent floods. Local time tells floods apart, so queries need no ids.
    flooded: DuplicateCache<Addr>,
    detours: DuplicateCache<Addr>,
}

impl Discovery {
    pub fn new(me: Addr, config: &Dst) -> Self {
        Self {
            me,
            config: config.clone(),
            searches: Searches::default(),
            flooded: DuplicateCache::new(config.query_receive_timeout, MAX_REMEMBERED),
            detours: DuplicateCache::new(config.detour_interval, MAX_REMEMBERED),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.searches.deadline()
    }

    fn query(&self, target: Addr, hops: u8) -> QueryOrReply {
        QueryOrReply::Query { querier: self.me, target, hops }
    }

    /// Looks for a destination for which a packet is waiting, unless that is under way.
    pub fn seek(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
        pending: &PendingQueue,
        target: Addr,
    ) {
        let floods = match self.searches.get(target) {
            None => 0,
            Some(search) if matches!(search.state, Stage::Failed) => search.attempts,
            Some(_) => return,
        };
        if self.searches.len() >= MAX_SEARCHES {
            self.searches.prune(pending);
        }
        self.ask_neighbours(cx, outbox, target, floods);
    }

    fn ask_neighbours(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
        target: Addr,
        floods: u8,
    ) {
        explain!(cx, target, "sending a zero-hop query");
        let search = self.searches.schedule(target, cx.now() + self.config.zero_query_timeout);
        (search.state, search.attempts) = (Stage::AskedNeighbours, floods);
        outbox.push(cx, self.query(target, 0));
    }

    /// Ends a search. After a flood, the next still waits for the send timeout.
    pub fn found(&mut self, target: Addr) {
        match self.searches.get(target).map(|search| search.state) {
            Some(Stage::Flooded(at)) => {
                self.searches.schedule(target, at + self.config.query_send_timeout).attempts = 0
            }
            _ => self.searches.end(target),
        }
    }

    /// Now and then, looks for a better way to a destination that is reached over a lossy link.
    pub fn seek_detour(&mut self, cx: &mut Context<'_>, outbox: &mut Outbox, target: Addr) {
        if self.config.seeks_detours() && self.detours.is_new(cx.now(), target) {
            outbox.push(cx, self.query(target, self.config.max_hops));
        }
    }

    /// Moves on the searches that are due.
    pub fn expire(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
        pending: &mut PendingQueue,
    ) {
        let now = cx.now();
        for (target, floods) in self.searches.take_due(now, pending) {
            if self
                .searches
                .get(target)
                .is_some_and(|it| matches!(it.state, Stage::AskedNeighbours))
            {
                explain!(cx, target, "no neighbour has a route: flooding a query");
                outbox.push(cx, self.query(target, self.config.max_hops));
                let floods = floods.saturating_add(1);
                let search =
                    self.searches.schedule(target, now + flood_timeout(&self.config, floods));
                (search.state, search.attempts) = (Stage::Flooded(now), floods);
            } else if (1..=floods).contains(&self.config.query_attempts) {
                pending.give_up(cx, target, DropReason::NoRoute);
                self.searches.schedule(target, now + self.config.query_max_timeout).state =
                    Stage::Failed;
            } else {
                self.ask_neighbours(cx, outbox, target, floods);
            }
        }
    }

    /// Figure 3 of the paper: only the querier and those with a path to it read a reply.
    pub fn ignores(&self, table: &Table, items: &[QueryOrReply]) -> bool {
        let is_for_stranger = |item: &QueryOrReply| {
            matches!(*item, QueryOrReply::Reply { querier, .. }
                if querier != self.me && table.distance(querier) == UNREACHABLE)
        };
        !self.config.read_all_replies && !items.is_empty() && items.iter().all(is_for_stranger)
    }

    /// What to send on account of a neighbour's query or reply, once its table has been read.
    /// `old_distance` was our distance to the target before that.
    pub fn react(
        &mut self,
        now: Time,
        table: &Table,
        item: QueryOrReply,
        old_distance: u16,
    ) -> Option<QueryOrReply> {
        let (querier, target) = item.ends();
        if querier == self.me || !querier.is_host() || !target.is_host() {
            return None;
        }
        let (distance, detours) = (table.distance(target), self.config.seeks_detours());
        match item {
            QueryOrReply::Query { hops, .. } => {
                if distance != UNREACHABLE && !(detours && table.path_includes(target, querier)) {
                    return Some(QueryOrReply::Reply { querier, target });
                }
                let hops = hops.min(self.config.max_hops).checked_sub(1)?;
                let is_new = self.flooded.is_new(now, target);
                (is_new && hops > 0).then_some(QueryOrReply::Query { querier, target, hops })
            }
            QueryOrReply::Reply { .. } => {
                let is_news = distance < old_distance && (detours || old_distance == UNREACHABLE);
                let is_on_the_way =
                    table.distance(querier) != UNREACHABLE && !table.path_includes(querier, target);
                (is_news && is_on_the_way).then_some(item)
            }
        }
    }
}

fn flood_timeout(config: &Dst, floods: u8) -> Duration {
    let doubled = config.query_send_timeout * (1 << (floods - 1).min(16));
    doubled.min(config.query_max_timeout).max(config.query_send_timeout)
}
