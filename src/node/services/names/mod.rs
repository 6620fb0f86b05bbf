//! The host names of other nodes.
//!
//! A name travels with its owner's duplicate address probe, at the start and then rarely. So a node
//! that has missed it asks its neighbours, and they ask theirs if they do not know either. Without
//! that, a node that joins a settled mesh would show no names for up to half an hour.

#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::node::name::Name;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, Rejection, Rng, Set, Time, earliest, millis, secs};

const MAX_NAMES: usize = 2048;
const MAX_WANTED: usize = 1024;
/// So many addresses fit a datagram at the least MTU.
const MAX_NAMES_ASKED: usize = 128;
/// The least time between repeats of an unchanged name.
const REPEAT_GAP: Duration = secs(1200);
/// Long enough to miss three repeats.
const LIFETIME: Duration = secs(7200);
/// A node that has just started tells its name within this time unasked. The wait doubles with each
/// request.
const FIRST_WAIT: Duration = secs(2);
const MAX_REQUESTS: u32 = 4;
/// The node may have left the mesh, so after the last request comes a long pause.
const HOLD_DOWN: Duration = secs(1800);
const REQUEST_GAP: Duration = secs(1);
/// Neighbours answer at different times within this one, so that the first spares the others.
const ANSWER_JITTER: Duration = millis(200);

/// Between neighbours, and not flooded. A datagram is a run of these.
#[derive(Serialize, Deserialize)]
enum Item {
    Request(Vec<Addr>),
    Answer(Addr, Name),
}

pub(crate) struct Names {
    address: Addr,
    rng: Rng,
    pub own: Name,
    next_repeat: Time,
    /// With the time at which each expires.
    known: Map<Addr, (Name, Time)>,
    wanted: Map<Addr, Wanted>,
    /// Known names that a neighbour has asked for.
    owed: Set<Addr>,
    next_request: Option<Time>,
    next_answer: Option<Time>,
}

struct Wanted {
    requests: u32,
    due: Time,
    by_neighbour: bool,
}

impl Names {
    pub fn new(address: Addr, rng: Rng) -> Self {
        Self {
            address,
            rng,
            own: Name::default(),
            next_repeat: Time::ZERO,
            known: Map::default(),
            wanted: Map::default(),
            owed: Set::default(),
            next_request: None,
            next_answer: None,
        }
    }

    /// Our own name, if the probe that is being sent should carry it.
    pub fn tell(&mut self, now: Time, is_news: bool) -> Option<Name> {
        (is_news || now >= self.next_repeat).then(|| {
            self.next_repeat = now + REPEAT_GAP;
            self.own.clone()
        })
    }

    pub fn get(&self, now: Time, node: Addr) -> Option<&Name> {
        if node == self.address {
            return Some(&self.own);
        }
        self.known.get(&node).filter(|(_, expiry)| now < *expiry).map(|(name, _)| name)
    }

    pub fn all(&self, now: Time) -> impl Iterator<Item = (Addr, &Name)> {
        self.known.keys().filter_map(move |&node| Some((node, self.get(now, node)?)))
    }

    /// Of several nodes with one name, this one itself, or else the last to tell it.
    pub fn address_of(&self, now: Time, name: &str) -> Option<Addr> {
        let is_meant = |it: &Name| it.as_str().eq_ignore_ascii_case(name);
        let named = self.known.iter().filter(|(_, (it, expiry))| now < *expiry && is_meant(it));
        let other = named.max_by_key(|(_, (_, expiry))| *expiry).map(|(&node, _)| node);
        is_meant(&self.own).then_some(self.address).or(other)
    }

    /// Asks for the node's name, unless it is known or has been asked for in vain.
    pub fn want(&mut self, now: Time, node: Addr) {
        if self.get(now, node).is_none() && self.wanted.len() < MAX_WANTED && node.is_host() {
            let new = Wanted { requests: 0, due: now + FIRST_WAIT, by_neighbour: false };
            let due = self.wanted.entry(node).or_insert(new).due;
            self.next_request = earliest([self.next_request, Some(due.max(now + REQUEST_GAP))]);
        }
    }

    pub fn learn(&mut self, now: Time, node: Addr, name: Name) {
        if self.known.len() >= MAX_NAMES && !self.known.contains_key(&node) {
            let (evicted, _) =
                self.known.swap_remove_index(self.rng.below(MAX_NAMES as u64) as usize).unzip();
            evicted.inspect(|node| _ = self.owed.swap_remove(node));
        }
        self.known.insert(node, (name, now + LIFETIME));
        self.wanted.swap_remove(&node);
    }

    pub fn receive(&mut self, now: Time, body: &[u8]) -> Result<(), Rejection> {
        for item in wire::unpack(body)? {
            match item {
                Item::Request(nodes) => {
                    nodes.into_iter().for_each(|node| self.asked(now, node));
                }
                // It is second-hand, so it fills a gap but replaces nothing.
                Item::Answer(node, name) => {
                    self.owed.swap_remove(&node);
                    if let Some(&Wanted { by_neighbour, .. }) = self.wanted.get(&node) {
                        self.learn(now, node, name);
                        if by_neighbour {
                            self.asked(now, node);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn asked(&mut self, now: Time, node: Addr) {
        if self.get(now, node).is_some() {
            self.owed.insert(node);
            self.next_answer.get_or_insert_with(|| now + self.rng.up_to(ANSWER_JITTER));
        } else {
            self.want(now, node);
            self.wanted.entry(node).and_modify(|wanted| wanted.by_neighbour = true);
        }
    }

    /// Nothing is to be sent before this time.
    pub fn put_off(&mut self, until: Time) {
        for due in self.next_request.iter_mut().chain(&mut self.next_answer) {
            *due = (*due).max(until + self.rng.up_to(ANSWER_JITTER));
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_request, self.next_answer])
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(
        &mut self,
        now: Time,
        max_datagram: usize,
    ) -> impl Iterator<Item = Vec<u8>> + use<> {
        let request = self.next_request.take_if(|due| *due <= now).map(|_| self.request(now));
        let answers =
            self.next_answer.take_if(|due| *due <= now).map(|_| self.answers(now, max_datagram));
        request.into_iter().chain(answers).flatten()
    }

    fn request(&mut self, now: Time) -> Option<Vec<u8>> {
        self.wanted.retain(|_, wanted| wanted.requests < MAX_REQUESTS || now < wanted.due);
        let is_due = |wanted: &Wanted| wanted.requests < MAX_REQUESTS && wanted.due <= now;
        let mut nodes = Vec::new();
        for (&node, wanted) in
            self.wanted.iter_mut().filter(|it| is_due(it.1)).take(MAX_NAMES_ASKED)
        {
            wanted.requests += 1;
            let is_last = wanted.requests == MAX_REQUESTS;
            wanted.due =
                now + if is_last { HOLD_DOWN } else { FIRST_WAIT * (1 << wanted.requests) };
            nodes.push(node);
        }
        self.next_request = self.wanted.values().map(|it| it.due.max(now + REQUEST_GAP)).min();
        (!nodes.is_empty()).then(|| wire::encode(WireId::Names, &Item::Request(nodes)))
    }

    fn answers(&mut self, now: Time, max_datagram: usize) -> Option<Vec<u8>> {
        let mut owed = std::mem::take(&mut self.owed);
        owed.retain(|&node| self.get(now, node).is_some());
        let answer = |&node: &Addr| Some(Item::Answer(node, self.get(now, node)?.clone()));
        let (datagram, count) =
            wire::pack(WireId::Names, max_datagram, owed.iter().flat_map(answer))?;
        self.owed = owed.split_off(count);
        self.next_answer = (!self.owed.is_empty()).then(|| now + ANSWER_JITTER);
        Some(datagram)
    }
}
