//! DST's queries: this node's own searches, and its part in those of others.

use std::time::Duration;

use super::config::Dst;
use super::outbox::Outbox;
use super::table::Table;
use super::wire::{QueryOrReply, UNREACHABLE};
use crate::routing::{Addr, Context, DropReason, DuplicateCache, Map, PendingQueue, Time};

/// More than the largest buffer, so that a full table always has searches to spare.
const MAX_SEARCHES: usize = 2048;
const MAX_REMEMBERED: usize = 4096;

/// A cycle is a zero-hop query and then a flooded one.
#[derive(Clone, Copy, Debug)]
enum Stage {
    AskedNeighbours,
    Flooded(Time),
    /// The packets were given up. Another one carries on where the back-off stopped.
    Failed,
}

#[derive(Debug)]
struct Search {
    stage: Stage,
    floods: u8,
    due: Time,
}

#[derive(Debug)]
pub(super) struct Discovery {
    me: Addr,
    config: Dst,
    searches: Map<Addr, Search>,
    /// No search is due before this.
    due: Option<Time>,
    /// The targets of recent floods. Local time tells floods apart, so queries need no ids.
    flooded: DuplicateCache<Addr>,
    detours: DuplicateCache<Addr>,
}

impl Discovery {
    pub fn new(me: Addr, config: &Dst) -> Self {
        Self {
            me,
            config: config.clone(),
            searches: Map::default(),
            due: None,
            flooded: DuplicateCache::new(config.query_receive_timeout, MAX_REMEMBERED),
            detours: DuplicateCache::new(config.detour_interval, MAX_REMEMBERED),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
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
        let floods = match self.searches.get(&target) {
            None => 0,
            Some(&Search { stage: Stage::Failed, floods, .. }) => floods,
            Some(_) => return,
        };
        if self.searches.len() >= MAX_SEARCHES {
            self.searches.retain(|&target, _| pending.is_waiting_for(target));
        }
        let due = cx.now() + self.config.zero_query_timeout;
        self.searches.insert(target, Search { stage: Stage::AskedNeighbours, floods, due });
        self.wake_by(due);
        outbox.push(cx, self.query(target, 0));
    }

    /// Ends a search. After a flood, the next still waits for the send timeout.
    pub fn found(&mut self, target: Addr) {
        match self.searches.get_mut(&target) {
            Some(Search { stage: Stage::Flooded(at), floods, due }) => {
                let next_cycle = *at + self.config.query_send_timeout;
                (*floods, *due) = (0, next_cycle);
                self.wake_by(next_cycle);
            }
            Some(_) => drop(self.searches.swap_remove(&target)),
            None => {}
        }
    }

    /// Now and then, looks for a better way to a destination that is reached over a lossy link.
    pub fn seek_detour(&mut self, cx: &mut Context<'_>, outbox: &mut Outbox, target: Addr) {
        if self.config.seeks_detours() && self.detours.is_new(cx.now(), target) {
            outbox.push(cx, self.query(target, self.config.max_hops));
        }
    }

    fn wake_by(&mut self, at: Time) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }

    /// Moves on the searches that are due.
    pub fn expire(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
        pending: &mut PendingQueue,
    ) {
        let (now, config, querier) = (cx.now(), &self.config, self.me);
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        self.searches.retain(|&target, search| {
            if now < search.due {
                return true;
            } else if !pending.is_waiting_for(target) {
                return false;
            }
            let (stage, wait) = if let Stage::AskedNeighbours = search.stage {
                outbox.push(cx, QueryOrReply::Query { querier, target, hops: config.max_hops });
                search.floods = search.floods.saturating_add(1);
                (Stage::Flooded(now), flood_timeout(config, search.floods))
            } else if (1..=search.floods).contains(&config.query_attempts) {
                pending.give_up(cx, target, DropReason::NoRoute);
                (Stage::Failed, config.query_max_timeout)
            } else {
                outbox.push(cx, QueryOrReply::Query { querier, target, hops: 0 });
                (Stage::AskedNeighbours, config.zero_query_timeout)
            };
            (search.stage, search.due) = (stage, now + wait);
            true
        });
        self.due = self.searches.values().map(|search| search.due).min();
    }

    /// What to send on account of a neighbour's query or reply, once its table has been read.
    /// `old_distance` was our distance to the target before that.
    pub fn react(
        &mut self,
        now: Time,
        table: &Table,
        item: QueryOrReply,
        old_distance: u8,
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
