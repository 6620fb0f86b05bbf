//! Authentication of every datagram, with replay protection that needs no clock and no stored state.
//!
//! As in RFC 8967, a sender numbers its datagrams under a random index that changes when it
//! restarts, and a receiver believes a new index only once the sender has answered a challenge.

pub(crate) mod keys;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use keys::Keys;
use keys::TAG_LEN;
use serde::{Deserialize, Serialize};

use super::random;
use crate::routing::stack::Window;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, RateLimit, Time, millis, secs};

/// The index, the counter and the tag.
pub(crate) const TRAILER_LEN: usize = 8 + 4 + TAG_LEN;
const MAX_NEIGHBOURS: usize = 1024;
const NONCE_LIFETIME: Duration = secs(5);
/// Between challenges to one neighbour, and between answers to it.
const HANDSHAKE_GAP: Duration = millis(50);
/// Counters stay in the half of their range where "later" is unambiguous.
const LAST_COUNTER: u32 = u32::MAX / 2;

/// Who sent a datagram, to whom (`None`: everyone), on which port. The tag covers all three.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub from: Addr,
    pub to: Option<Addr>,
    pub port: u16,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict<'a> {
    Genuine(&'a [u8]),
    Forged,
    Replayed,
    /// Sent before the handshake: perhaps only late, but there is no telling.
    Early,
    /// Part of a handshake, or from a sender that has yet to complete one. Send the reply, if any.
    Handshake(Option<Vec<u8>>),
}

/// With neither part it only makes the sender known.
#[derive(Default, Serialize, Deserialize)]
struct Challenge {
    question: Option<[u8; 8]>,
    /// The nonce that was asked about, and the answerer's last broadcast counter.
    answer: Option<([u8; 8], u32)>,
}

pub(crate) struct Authenticator {
    pub keys: Keys,
    index: u64,
    /// For unicasts and broadcasts apart, since Wi-Fi may hold broadcasts back (RFC 9467).
    counters: [u32; 2],
    neighbours: Map<Addr, Neighbour>,
}

struct Neighbour {
    session: Option<Box<Session>>,
    nonce: Option<([u8; 8], Time)>,
    questions: RateLimit,
    answers: RateLimit,
}

/// One run of a neighbour. The arrays hold unicasts, then broadcasts.
struct Session {
    index: u64,
    /// Its counters at the handshake.
    start: [u32; 2],
    seen: [Window<64>; 2],
}

impl Route {
    fn context(self) -> [u8; 10] {
        let ([a, b, c, d], [e, f, g, h]) =
            (self.from.0.to_be_bytes(), self.to.map_or(u32::MAX, |to| to.0).to_be_bytes());
        let [i, j] = self.port.to_be_bytes();
        [a, b, c, d, e, f, g, h, i, j]
    }

    fn class(self) -> usize {
        usize::from(self.to.is_none())
    }
}

impl Authenticator {
    pub fn new(keys: Keys) -> Self {
        Self { keys, index: random(), counters: [0; 2], neighbours: Map::default() }
    }

    /// A broadcast that has the neighbours start their handshakes before anything depends on them.
    pub fn greeting() -> Vec<u8> {
        wire::encode(WireId::Challenge, &Challenge::default())
    }

    /// Adds the trailer to the datagram that begins at `start`.
    pub fn seal(&mut self, route: Route, bytes: &mut Vec<u8>, start: usize) {
        if self.counters[route.class()] == LAST_COUNTER {
            (self.index, self.counters) = (random(), [0; 2]);
        }
        self.counters[route.class()] += 1;
        bytes.extend(self.index.to_be_bytes());
        bytes.extend(self.counters[route.class()].to_be_bytes());
        let tag = self.keys.sign(&route.context(), &bytes[start..]);
        bytes.extend(tag);
    }

    /// The payload, index and counter, if a key holder made this datagram at some time.
    pub fn verify<'a>(&self, route: Route, datagram: &'a [u8]) -> Option<(&'a [u8], u64, u32)> {
        let (signed, tag) = datagram.split_last_chunk()?;
        let (rest, counter) = signed.split_last_chunk()?;
        let (payload, index) = rest.split_last_chunk()?;
        self.keys
            .verify(&route.context(), signed, tag)
            .then(|| (payload, u64::from_be_bytes(*index), u32::from_be_bytes(*counter)))
    }

    pub fn open<'a>(&mut self, now: Time, route: Route, datagram: &'a [u8]) -> Verdict<'a> {
        let Some((payload, index, counter)) = self.verify(route, datagram) else {
            return Verdict::Forged;
        };
        let own_broadcasts = self.counters[1];
        let neighbour = self.neighbour(route.from);
        let challenge: Option<Challenge> = wire::decode(WireId::Challenge, payload).ok();
        let mut known = false;
        if let Some(session) = neighbour.session.as_mut().filter(|session| session.index == index) {
            if counter <= session.start[route.class()] {
                return Verdict::Early;
            }
            if !session.seen[route.class()].admit(counter) {
                return Verdict::Replayed;
            }
            known = true;
        }
        if known && challenge.is_none() {
            return Verdict::Genuine(payload);
        }
        let Challenge { question, answer } = challenge.unwrap_or_default();
        if let Some((nonce, broadcasts)) = answer
            && neighbour.nonce.take_if(|(asked, expiry)| *asked == nonce && now < *expiry).is_some()
            && !std::mem::replace(&mut known, true)
        {
            let start = [counter, broadcasts];
            neighbour.session =
                Some(Box::new(Session { index, start, seen: start.map(Window::after) }));
        }
        let reply = Challenge {
            question: (!known && neighbour.questions.allow(now))
                .then(|| neighbour.fresh_nonce(now)),
            answer: question
                .filter(|_| neighbour.answers.allow(now))
                .map(|nonce| (nonce, own_broadcasts)),
        };
        Verdict::Handshake(
            (reply.question.is_some() || reply.answer.is_some())
                .then(|| wire::encode(WireId::Challenge, &reply)),
        )
    }

    /// Forgetting a neighbour is safe: it is simply challenged again.
    fn neighbour(&mut self, address: Addr) -> &mut Neighbour {
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&address) {
            self.neighbours.swap_remove_index(random() as usize % MAX_NEIGHBOURS);
        }
        let limit = || RateLimit::new(HANDSHAKE_GAP, 2);
        self.neighbours.entry(address).or_insert_with(|| Neighbour {
            session: None,
            nonce: None,
            questions: limit(),
            answers: limit(),
        })
    }
}

impl Neighbour {
    /// The same nonce is asked again while it is young, so that a slow answer still counts.
    fn fresh_nonce(&mut self, now: Time) -> [u8; 8] {
        self.nonce.take_if(|(_, expiry)| *expiry <= now + NONCE_LIFETIME / 2);
        self.nonce.get_or_insert_with(|| (random().to_be_bytes(), now + NONCE_LIFETIME)).0
    }
}
