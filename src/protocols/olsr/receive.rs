//! What arrives: RFC 3626, 3.4, 7.1.1, 8 and 9.5.

use super::Olsr;
use super::wire::{self, Body, Header, Link, Raw};
use crate::routing::link::CAPACITY;
use crate::routing::{Addr, Context, Rejection, Sequence, Time};

impl Olsr {
    pub(super) fn receive(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        packet: &[u8],
    ) -> Result<(), Rejection> {
        let messages = wire::messages(packet)?;
        if from == self.me || !from.is_host() {
            return Ok(());
        }
        cx.heard(from);
        // One bad message does not spoil the others.
        messages.iter().map(|message| self.on_message(cx, from, message)).fold(Ok(()), Result::and)
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        message: &Raw<'_>,
    ) -> Result<(), Rejection> {
        let (now, header @ Header { originator, ttl, sequence, .. }) = (cx.now(), message.header);
        let sender = self.neighbours.get(&from);
        let is_selector = sender.is_some_and(|it| it.is_selector(now));
        let is_due = match message.is_local() {
            true => originator == from,
            // The TCs of a table have a TTL of 1, and no sequence numbers.
            false => {
                sender.is_some_and(|it| it.cost.is_some())
                    && (ttl == 1 || self.duplicates.is_new(now, (originator, sequence)))
            }
        };
        if ttl == 0 || !is_due {
            return Ok(());
        }
        let body = message.body()?;
        if is_selector && ttl > 1 && originator != self.me && !message.is_local() {
            self.queue(cx, "tc", &message.relayed());
        }
        match body {
            Body::Hello { willingness, links, .. } => {
                return self.on_hello(cx, header, willingness, &links);
            }
            // One from before a restart would outrank this node's new ones.
            Body::Tc { ansn, .. } if originator == self.me => {
                if ansn.is_newer_than(self.ansn) && self.config.request_tables {
                    self.ansn = ansn.wrapping_add(1);
                    self.trigger(cx);
                }
            }
            Body::Tc { ansn, links } => {
                let until = now + header.validity;
                self.next_expiry = self.next_expiry.min(until);
                self.routes_are_stale |=
                    self.topology.learn(originator, ansn, &links, (now, until))?;
            }
            Body::LinkHello(hello) => {
                cx.hello_heard(from, &hello);
                self.review(cx, from);
            }
            Body::TableRequest => self.send_table(cx, from),
            Body::Unknown => {}
        }
        Ok(())
    }

    fn on_hello(
        &mut self,
        cx: &mut Context<'_>,
        Header { originator: from, validity, .. }: Header,
        willingness: u8,
        links: &[(u8, Link)],
    ) -> Result<(), Rejection> {
        if self.neighbours.len() >= CAPACITY && !self.neighbours.contains_key(&from) {
            let spare = self.neighbours.values().position(|it| it.cost.is_none());
            self.neighbours.swap_remove_index(spare.ok_or(Rejection::TableFull)?);
        }
        let (now, until) = (cx.now(), cx.now() + validity);
        let neighbour = self.neighbours.entry(from).or_default();
        (neighbour.heard_until, neighbour.forget_at) = (until, neighbour.forget_at.max(until));
        let mut changed = std::mem::replace(&mut neighbour.willingness, willingness) != willingness;
        for &(code, _) in links.iter().filter(|(_, link)| link.0 == self.me) {
            match code & wire::LINK_TYPE {
                wire::LOST_LINK => neighbour.symmetric_until = Time::ZERO,
                wire::SYM_LINK | wire::ASYM_LINK => {
                    neighbour.symmetric_until = until;
                    neighbour.forget_at = until + self.config.hello_validity();
                }
                _ => {}
            }
            if code & wire::MPR_NEIGH != 0 {
                neighbour.selector_until = until;
            } else if self.config.link_hellos {
                neighbour.selector_until = Time::ZERO;
            }
        }
        // A node that names nobody has just started, and its links are gone.
        changed |= links.is_empty() && neighbour.two_hop.remove(|_| true);
        for &(code, link) in links.iter().filter(|(_, link)| link.0 != self.me) {
            changed |= match code & !wire::LINK_TYPE {
                wire::NOT_NEIGH => neighbour.two_hop.remove(|node| node == link.0),
                _ => {
                    now < neighbour.symmetric_until && neighbour.two_hop.refresh(link, (now, until))
                }
            };
        }
        self.next_expiry = self.next_expiry.min(until);
        self.routes_are_stale |= changed;
        self.mprs_are_stale |= changed;
        self.review(cx, from);
        Ok(())
    }
}
