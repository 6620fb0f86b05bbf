//! Route discovery (RFC 4728, 8.2): requests, and the replies to them.

use std::time::Duration;

use smallvec::smallvec;

use super::Dsr;
use super::backoff::Step;
use super::buffers::Postponed;
use super::path::{Path, fingerprint, is_sound, joined, reversed};
use super::table::Tier;
use super::wire::{Errors, Request, Route, RoutedMessage};
use crate::routing::explain;
use crate::routing::link::{Neighbour, Relaying};
use crate::routing::{Addr, Context, Message, Time};

impl Request {
    fn flood(&self) -> u64 {
        fingerprint([self.record[0].0, self.id.into(), self.target.0])
    }
}

impl Dsr {
    pub(super) fn search(&mut self, cx: &mut Context<'_>, target: Addr, step: Step) {
        let hop_limit = match step {
            Step::AskNeighbours => 1,
            Step::Flood => self.config.max_hops as u8,
            Step::GiveUp => return self.abandon_one(cx, target),
        };
        self.request(cx, target, hop_limit, None);
        if step == Step::Flood {
            self.recent_errors.clear();
        }
    }

    pub(super) fn request(
        &mut self,
        cx: &mut Context<'_>,
        target: Addr,
        hop_limit: u8,
        reply: Option<Path>,
    ) {
        explain!(cx, target, "sending a route request with a hop limit of {hop_limit}");
        self.recent_errors.retain(|&(stale, _)| cx.now() < stale);
        let errors = self.recent_errors.iter().map(|&(_, error)| error).collect();
        self.request_id = self.request_id.wrapping_add(1);
        let (id, record) = (self.request_id, smallvec![self.me]);
        let request = Request { id, target, record, reply: reply.map(Box::new), errors };
        let jitter = cx.rng().up_to(self.config.jitter);
        cx.send(Message::broadcast("rreq", request.encode()).with_ttl(hop_limit).after(jitter));
    }

    pub(super) fn receive_request(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        hop_limit: u8,
        request: Request,
    ) {
        if request.record.contains(&self.me) || request.record.len() > self.config.max_hops {
            return;
        }
        cx.duplicate_heard(request.flood());
        // The request's own errors may be about the link that it has just crossed.
        for error in &request.errors {
            if let Some((a, b)) = error.link().filter(|&(a, b)| a == self.me || b == self.me) {
                self.link_history.hold_down(cx.now(), a, b);
            }
        }
        let link = cx.links.get(from);
        // The flood that follows will find this link too, and perhaps a better way.
        if hop_limit == 1 && request.record.len() == 1 && link.is_some_and(Neighbour::is_slow) {
            return;
        }
        let mut delay = link.map_or(Duration::ZERO, Neighbour::request_delay);
        if !self.link_history.is_preferred(cx.now(), from, self.me) {
            // Not their sum: over several slow links, packets would be late before the search ends.
            delay = delay.max(self.config.distrust_delay);
        } else if delay.is_zero() {
            let replies = if cx.links.is_congested(cx.now()) { 1 } else { self.config.max_replies };
            return self.process_request(cx, hop_limit, request, replies);
        }
        let name = (request.record[0], request.id, request.target, 0);
        if !self.seen_requests.contains(cx.now(), &name) {
            self.postpone(cx, cx.now() + delay, Postponed::Request { hop_limit, request });
        }
    }

    /// As the target, answers unless `max_replies` copies have been answered already.
    pub(super) fn process_request(
        &mut self,
        cx: &mut Context<'_>,
        hop_limit: u8,
        mut request: Request,
        max_replies: u8,
    ) {
        let (now, id, target) = (cx.now(), request.id, request.target);
        let initiator = request.record[0];
        let mut is_new = |copy| self.seen_requests.is_new(now, (initiator, id, target, copy));
        let first = is_new(0);
        let answer =
            target == self.me && (first || max_replies == 0 || (1..max_replies).any(is_new));
        if first {
            self.note_errors(cx, &request.errors);
        } else if !answer {
            return;
        }
        request.record.push(self.me);
        if answer && self.config.one_way_links {
            // A reply may cost a flood, so only the first copy gets one.
            if first {
                self.reply_by_own_route(cx, request.record, request.reply.map(|path| *path));
            }
            return;
        } else if answer {
            let (message, route) = self.reply(now, &request.record, &[]);
            let jitter = cx.rng().up_to(self.config.jitter);
            return self.send_routed_after(cx, &message, &route, jitter);
        }
        let congested = (1..cx.backlog()).contains(&self.config.max_backlog);
        if !congested
            && self.is_willing(cx, &request, hop_limit)
            && !self.reply_from_cache(cx, &request)
            && hop_limit > 1
            && request.record.len() <= self.config.max_hops
        {
            let message = Message::broadcast("rreq", request.encode()).with_ttl(hop_limit - 1);
            cx.relay(request.flood(), message, self.config.jitter);
        }
    }

    /// A last resort keeps out of a search until its initiator floods again, having found no way.
    fn is_willing(&mut self, cx: &Context<'_>, request: &Request, hop_limit: u8) -> bool {
        let search = (request.record[0], 0, request.target, u8::MAX);
        match cx.links.relaying() {
            Relaying::LastResort => hop_limit > 1 && !self.seen_requests.is_new(cx.now(), search),
            relaying => relaying != Relaying::Never,
        }
    }

    fn reply_from_cache(&mut self, cx: &mut Context<'_>, request: &Request) -> bool {
        let now = cx.now();
        let near = request.record.len() - 1 <= self.config.cached_reply_hops;
        let known = near.then(|| self.cache.find(now, request.target, &[]));
        let Some(onward) = known.flatten().map(|path| Path::from_slice(&path[1..])) else {
            return false;
        };
        let hops = request.record.len() - 1 + onward.len();
        if hops > self.config.max_hops || !is_sound(&joined(&request.record, &onward)) {
            return false;
        }
        if cx.leaves_to_crowd(self.config.crowd_replies) {
            return false;
        }
        let (message, route) = self.reply(now, &request.record, &onward);
        // Section 8.2.5: shorter routes go first, and may make this one needless.
        let holdoff = self.config.reply_holdoff * self.searches.wait_factor;
        let due = now + holdoff * (hops as u32 - 1) + cx.rng().up_to(holdoff);
        self.postpone(cx, due, Postponed::CachedReply(message, route));
        true
    }

    /// Offers the first node of `behind`, which ends with this one, a route that goes on `ahead`.
    /// The reply retraces `behind`, so it arrives only if those links work both ways.
    pub(super) fn reply(
        &mut self,
        now: Time,
        behind: &[Addr],
        ahead: &[Addr],
    ) -> (RoutedMessage, Route) {
        let reverse_route = reversed(behind);
        if !self.config.two_way_links {
            self.learn(now, Tier::Primary, &reverse_route);
        }
        let (reply, errors) = (Some(joined(behind, ahead)), Errors::new());
        let message =
            RoutedMessage { source: self.me, destination: behind[0], reply, ack: None, errors };
        (message, Route::new(reverse_route))
    }

    pub(super) fn receive_reply(&mut self, cx: &mut Context<'_>, path: Path) {
        if self.link_history.preferred_part(cx.now(), &path).len() == path.len() {
            self.accept_route(cx, &path);
        } else {
            explain!(
                cx,
                path[path.len() - 1],
                "the route {path:?} waits for a better one: a link is held down"
            );
            self.postpone(cx, cx.now() + self.config.distrust_delay, Postponed::LastResort(path));
        }
    }

    pub(super) fn accept_route(&mut self, cx: &mut Context<'_>, path: &[Addr]) {
        let target = path[path.len() - 1];
        if path.len() > self.config.max_hops + 1 {
            return explain!(cx, target, "refused the route {path:?}: it exceeds max_hops");
        }
        explain!(cx, target, "a reply brought the route {path:?}");
        self.cache.add(cx.now(), Tier::Primary, path);
        self.release(cx, self.config.release_gap);
        if !self.is_waiting_for(target) {
            self.searches.succeeded(target);
        }
    }
}
