//! Authentication of every datagram, with replay protection that needs no clock and no stored state.
//!
//! As in RFC 8967, a sender numbers its datagrams under a random index that changes when it
//! restarts, and a receiver believes a new index only once the sender has answered a challenge.
//! The challenge is repeated before the session expires, which is what makes a recording go stale.

mod keys;
mod session;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use keys::Keys;
use keys::TAG_LEN;
use serde::{Deserialize, Serialize};
use session::{Counters, Session};

use crate::node::entropy::Entropy;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, RateLimit, Time, earliest, millis, secs};

/// The index, the counter and the tag.
pub(crate) const TRAILER_LEN: usize = 8 + 4 + TAG_LEN;
const MAX_NEIGHBOURS: usize = 1024;
/// How long the answer to a challenge may take. RFC 8967, 4.3.1.1 suggests 30 s, which would
/// lengthen the replay window.
const NONCE_LIFETIME: Duration = secs(5);
/// Counted from the challenge. With the time allowed for reordering, a recorded datagram is useless
/// after a minute. RFC 8967, 4.4 suggests five.
const SESSION_LIFETIME: Duration = secs(58);
/// A session is renewed in its last quarter, with a challenge every `RENEWAL_RETRY`.
const RENEWAL_PERIOD: Duration = secs(15);
const RENEWAL_RETRY: Duration = secs(3);
/// The least time between challenges to one neighbour, and between answers. RFC 8967, 4.3.1.1 has
/// 300 ms, which would delay an on-demand protocol's first request at each hop.
const HANDSHAKE_GAP: Duration = millis(50);
/// Counters stay in the half of their range where "later" is unambiguous.
const LAST_COUNTER: u32 = u32::MAX / 2;

/// Who sent a datagram, to whom (`None`: everyone), on which port. The tag covers all three.
#[derive(Clone, Copy)]
pub(crate) struct Endpoints {
    pub from: Addr,
    pub to: Option<Addr>,
    pub port: u16,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict<'a> {
    Genuine(&'a [u8]),
    Forged,
    Replayed,
    /// Sent before the handshake, so it may be late or replayed.
    Early,
    /// Part of a handshake, or from a sender that has yet to complete one. Send the reply, if any.
    Handshake(Option<Vec<u8>>),
}

/// A challenge with neither part only prompts the neighbours to challenge its sender.
#[derive(Default, Serialize, Deserialize)]
struct Challenge {
    question: Option<[u8; 8]>,
    /// The nonce that was asked about, and the answerer's last broadcast counter.
    answer: Option<([u8; 8], u32)>,
}

pub(crate) struct Sessions {
    pub keys: Keys,
    entropy: Entropy,
    index: u64,
    /// For unicasts and broadcasts apart, since Wi-Fi may hold broadcasts back (RFC 9467).
    counters: [u32; 2],
    neighbours: Map<Addr, Neighbour>,
    /// No session needs attention before this.
    next_renewal: Option<Time>,
}

struct Neighbour {
    session: Option<Box<Session>>,
    nonce: Option<([u8; 8], Time)>,
    questions: RateLimit,
    answers: RateLimit,
}

impl Endpoints {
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

impl Sessions {
    pub fn new(keys: Keys, entropy: Entropy) -> Self {
        Self {
            keys,
            index: entropy.bits(),
            entropy,
            counters: [0; 2],
            neighbours: Map::default(),
            next_renewal: None,
        }
    }

    /// A broadcast that has the neighbours start their handshakes before anything depends on them.
    pub fn greeting() -> Vec<u8> {
        wire::encode(WireId::Sessions, &Challenge::default())
    }

    /// Adds the trailer to the datagram that begins at `start`.
    pub fn seal(&mut self, ends: Endpoints, bytes: &mut Vec<u8>, start: usize) {
        if self.counters[ends.class()] == LAST_COUNTER {
            (self.index, self.counters) = (self.entropy.bits(), [0; 2]);
        }
        self.counters[ends.class()] += 1;
        bytes.extend(self.index.to_be_bytes());
        bytes.extend(self.counters[ends.class()].to_be_bytes());
        let tag = self.keys.sign(&ends.context(), &bytes[start..]);
        bytes.extend(tag);
    }

    /// The payload, index and counter, if a key holder made this datagram at some time.
    pub fn verify<'a>(&self, ends: Endpoints, datagram: &'a [u8]) -> Option<(&'a [u8], u64, u32)> {
        let (signed, tag) = datagram.split_last_chunk()?;
        let (rest, counter) = signed.split_last_chunk()?;
        let (payload, index) = rest.split_last_chunk()?;
        self.keys
            .verify(&ends.context(), signed, tag)
            .then(|| (payload, u64::from_be_bytes(*index), u32::from_be_bytes(*counter)))
    }

    pub fn open<'a>(&mut self, now: Time, ends: Endpoints, datagram: &'a [u8]) -> Verdict<'a> {
        let Some((payload, index, counter)) = self.verify(ends, datagram) else {
            return Verdict::Forged;
        };
        self.make_room_for(ends.from);
        let (own_broadcasts, entropy) = (self.counters[1], &self.entropy);
        let neighbour = self.neighbours.entry(ends.from).or_default();
        let challenge: Option<Challenge> = wire::decode(WireId::Sessions, payload).ok();
        neighbour.expire(now);
        let mut known = false;
        if let Some(session) = neighbour.session.as_mut().filter(|session| session.index == index) {
            let counters = &mut session.counters[ends.class()];
            if counter <= counters.start {
                return Verdict::Early;
            }
            if !counters.admit(now, counter) {
                return Verdict::Replayed;
            }
            known = true;
        }
        if known && challenge.is_none() {
            return Verdict::Genuine(payload);
        }
        let Challenge { question, answer } = challenge.unwrap_or_default();
        if let Some((nonce, broadcasts)) = answer {
            known |= neighbour.answered(now, nonce, index, [counter, broadcasts], entropy);
        }
        // An answer carries our own challenge, so three datagrams renew both sessions.
        let renewal = neighbour.session.as_ref().map(|session| session.renewal);
        let asks = !known || renewal.is_some_and(|due| due <= now + RENEWAL_PERIOD);
        let reply = Challenge {
            question: (asks && neighbour.questions.allow(now))
                .then(|| neighbour.fresh_nonce(now, entropy)),
            answer: question
                .filter(|_| neighbour.answers.allow(now))
                .map(|nonce| (nonce, own_broadcasts)),
        };
        self.next_renewal = earliest([self.next_renewal, renewal]);
        Verdict::Handshake(
            (reply.question.is_some() || reply.answer.is_some())
                .then(|| wire::encode(WireId::Sessions, &reply)),
        )
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_renewal
    }

    /// The challenges that are due. They do not wait for traffic, or an on-demand protocol would
    /// lose its first request at every hop.
    pub fn renewals(&mut self, now: Time) -> Vec<(Addr, Vec<u8>)> {
        let mut challenges = Vec::new();
        if self.next_renewal.take_if(|due| *due <= now).is_none() {
            return challenges;
        }
        for (&address, neighbour) in &mut self.neighbours {
            neighbour.expire(now);
            let Some(session) = &mut neighbour.session else { continue };
            let is_due = session.renewal <= now;
            if is_due {
                session.renewal = now + RENEWAL_RETRY;
            }
            self.next_renewal = earliest([self.next_renewal, Some(session.renewal)]);
            if is_due {
                let question = Some(neighbour.fresh_nonce(now, &self.entropy));
                let challenge = Challenge { question, answer: None };
                challenges.push((address, wire::encode(WireId::Sessions, &challenge)));
            }
        }
        challenges
    }

    /// Forgetting a neighbour is safe: it is simply challenged again.
    fn make_room_for(&mut self, address: Addr) {
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&address) {
            self.neighbours.swap_remove_index(self.entropy.bits() as usize % MAX_NEIGHBOURS);
        }
    }
}

impl Default for Neighbour {
    fn default() -> Self {
        let limit = || RateLimit::new(HANDSHAKE_GAP, 2);
        Self { session: None, nonce: None, questions: limit(), answers: limit() }
    }
}

impl Neighbour {
    /// The nonce goes too: a late answer would start a session that forgets what this one has seen.
    fn expire(&mut self, now: Time) {
        if self.session.take_if(|session| session.expires <= now).is_some() {
            self.nonce = None;
        }
    }

    /// Starts or renews the session, if `nonce` is the one that was asked about.
    fn answered(
        &mut self,
        now: Time,
        nonce: [u8; 8],
        index: u64,
        counters: [u32; 2],
        entropy: &Entropy,
    ) -> bool {
        let asked = self.nonce.take_if(|(asked, expiry)| *asked == nonce && now < *expiry);
        let Some((_, nonce_expiry)) = asked else { return false };
        let expires = nonce_expiry + (SESSION_LIFETIME - NONCE_LIFETIME);
        // Spread out, or nodes that started together would all ask at once.
        let early = RENEWAL_PERIOD + millis(entropy.bits() % 5000);
        let renewal = now + (expires - now).saturating_sub(early);
        let mut counted = match self.session.take().filter(|session| session.index == index) {
            Some(session) => session.counters,
            None => counters.map(Counters::after),
        };
        counted.iter_mut().zip(counters).for_each(|(class, counter)| class.reached(now, counter));
        self.session = Some(Box::new(Session { index, expires, renewal, counters: counted }));
        true
    }

    /// The same nonce is asked again while it is young, so that a slow answer still counts.
    fn fresh_nonce(&mut self, now: Time, entropy: &Entropy) -> [u8; 8] {
        self.nonce.take_if(|(_, expiry)| *expiry <= now + NONCE_LIFETIME / 2);
        self.nonce.get_or_insert_with(|| (entropy.bits().to_be_bytes(), now + NONCE_LIFETIME)).0
    }
}
