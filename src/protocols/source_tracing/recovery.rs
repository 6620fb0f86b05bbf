//! Getting back a destination that the published rules would lose for good.
//!
//! Those rules send nothing while no distance grows. That suits a link layer which reports a link
//! only when it is really gone, and a network which keeps moving. Otherwise a lost update, or a
//! busy link that was taken for a broken one, is never made good.

use std::time::Duration;

use super::SourceTracing;
use super::send::Outbox;
use super::table::Table;
use super::wire::{QueryOrReply, UNREACHABLE};
use crate::routing::{Addr, Context, DuplicateCache, Time, explain, millis};

/// The paper's limit for DST.
const MAX_HOPS: u8 = 17;
/// The wait for a reply that passes the rule: a zero-hop query, a flood, and the answers to both.
const OTHER_REPLIES: Duration = millis(200);
const MAX_REMEMBERED: usize = 4096;

/// BEST's queries. One spreads among the nodes that lack its target, and any other replies.
/// The route then comes back as any new destination does.
#[derive(Debug)]
pub(super) struct Recovery {
    me: Addr,
    is_on: bool,
    asked: DuplicateCache<Addr>,
    forwarded: DuplicateCache<Addr>,
}

impl Recovery {
    pub fn new(me: Addr, interval: Duration) -> Self {
        Self {
            me,
            is_on: !interval.is_zero(),
            asked: DuplicateCache::new(interval, MAX_REMEMBERED),
            // A little shorter, as in DST, since the next query may travel faster than the last.
            forwarded: DuplicateCache::new(interval * 9 / 10, MAX_REMEMBERED),
        }
    }

    /// A packet has no path to `target`.
    pub fn ask(&mut self, cx: &mut Context<'_>, outbox: &mut Outbox, target: Addr) {
        if self.is_on && target.is_host() && self.asked.is_new(cx.now(), target) {
            explain!(cx, target, "a packet has no path: sending a query");
            outbox.push(cx, QueryOrReply::Query { querier: self.me, target, hops: MAX_HOPS });
        }
    }

    pub fn react(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
        table: &Table,
        item: QueryOrReply,
    ) {
        let QueryOrReply::Query { querier, target, hops } = item else { return };
        if !self.is_on || querier == self.me || !querier.is_host() || !target.is_host() {
            return;
        }
        if table.distance(target) != UNREACHABLE {
            outbox.push(cx, QueryOrReply::Reply { querier, target });
        } else if hops > 1 && self.forwarded.is_new(cx.now(), target) {
            outbox.push(cx, QueryOrReply::Query { querier, target, hops: hops.min(MAX_HOPS) - 1 });
        }
    }
}

/// A reply that has given us no route.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refused {
    pub until: Time,
    from: Addr,
    target: Addr,
}

impl SourceTracing {
    pub(super) fn note_refusal(&mut self, now: Time, from: Addr, item: QueryOrReply) {
        if let QueryOrReply::Reply { target, .. } = item
            && self.config.trust_replies
            && self.table.distance(target) == UNREACHABLE
        {
            self.refused.get_or_insert(Refused { until: now + OTHER_REPLIES, from, target });
        }
    }

    /// A path is refused if another neighbour reports a shorter way to a node on it. Without hellos
    /// that report may be long out of date, and only data would show it. With no route, none is sent.
    pub(super) fn trust_reply(&mut self, cx: &mut Context<'_>) {
        if let Some(Refused { from, target, .. }) = self.refused.take_if(|it| it.until <= cx.now())
            && self.table.distance(target) == UNREACHABLE
        {
            explain!(cx, target, "no path passes the rule: trusting the reply from {from}");
            self.table.prefer_path(from, target);
            self.settle(cx);
        }
    }
}
