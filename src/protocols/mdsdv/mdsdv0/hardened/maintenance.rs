//! Link errors and route errors, which are both flooded.

use std::time::Duration;

use super::super::wire::{Error, Search};
use super::super::{MAX_HOPS, ends_of_link};
use super::{Hardened, Node};
use crate::routing::explain;
use crate::routing::{Addr, Context, Sequence, secs};

/// How long a node that has relayed a route error waits for the answer. Measured: half or twice
/// this delivers the same.
const ANSWER_WITHIN: Duration = secs(2);

fn newest(a: Option<u16>, b: Option<u16>) -> Option<u16> {
    a.into_iter().chain(b).reduce(|a, b| if b.is_newer_than(a) { b } else { a })
}

impl Hardened {
    /// Figure 4.16, except that a node trusts its own checks about its own links.
    pub(super) fn on_link_error(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        reporter: Addr,
        lost: Addr,
    ) {
        if [reporter, lost].contains(&node.me) {
            return;
        }
        let mut changed = false;
        for (end, uses_link) in ends_of_link(reporter, lost) {
            if let Some(known) = node.table.get_mut(end)
                && known.remove(uses_link)
            {
                explain!(cx, end, "removed a route: {reporter} has lost its link to {lost}");
                changed = true;
                self.review(cx, end, known);
            }
        }
        if changed {
            self.outbox.add_error(Error::Link { reporter, lost });
        }
    }

    pub(super) fn search(&mut self, cx: &mut Context<'_>, node: &mut Node, destination: Addr) {
        if self.search_limits[usize::from(node.table.get(destination).is_some())].allow(cx.now()) {
            explain!(cx, destination, "flooding a route error, for the destination to answer");
            let id = cx.rng().bits() as u16;
            self.on_route_error(
                cx,
                node,
                Search { destination, sequence: None, id, hops_left: MAX_HOPS },
            );
        }
    }

    pub(super) fn on_route_error(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        mut search: Search,
    ) {
        if !search.destination.is_host()
            || !self.seen.is_new(cx.now(), (search.destination, search.id))
        {
            return;
        }
        if search.destination == node.me {
            if !search.sequence.is_some_and(|known| self.overtake(known)) {
                self.sequence = self.sequence.wrapping_add(2);
            }
        } else if let Some(hops_left) = search.hops_left.min(MAX_HOPS).checked_sub(1) {
            if let Some(known) = node.table.get_mut(search.destination) {
                known.state.sought_until = cx.now() + ANSWER_WITHIN;
                search.sequence =
                    newest(search.sequence, known.state.distance.map(|distance| distance.0));
            }
            self.outbox.add_error(Error::Route(Search { hops_left, ..search }));
        } else {
            return;
        }
        self.trigger_update(cx);
    }
}
