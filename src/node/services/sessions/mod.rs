//! Seals every datagram, and refuses recordings without a time of day or any stored state.
//!
//! As in RFC 8967, a sender numbers its datagrams under a random index that changes when it
//! restarts, and a receiver believes a new index only once the sender has answered a challenge.
//! The RFC then repeats the challenge every few minutes, which costs the square of a crowd's size.
//! Here each datagram tells how long its sender has run, so one answer dates all that follow.

mod challenges;
mod keys;
mod sealed;
mod session;
#[cfg(test)]
mod tests;
mod waiting;

use std::borrow::Cow;
use std::time::Duration;

use challenges::{Challenge, Challenges};
#[cfg(feature = "daemon")]
pub(crate) use keys::Secret;
pub(crate) use keys::{Fingerprint, Keys};
pub(crate) use sealed::{Endpoints, SEAL_LEN};
use sealed::{Header, Index, SenderKey};
use session::{Counters, Session};
pub(crate) use waiting::Waiting;

use crate::node::entropy::Entropy;
use crate::node::mismatch::Mismatch;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, Time, secs};

const MAX_SESSIONS: usize = 1024;
/// A datagram that may be older than this is refused.
const MAX_AGE: Duration = secs(60);
/// From this age on its sender is challenged again. Clocks need most of a day to drift so far.
const DOUBTFUL_AGE: Duration = secs(40);
/// A neighbour that was heard within this time counts as sharing the channel.
const PRESENCE: Duration = secs(60);
/// Counters stay in the half of their range where "later" is unambiguous.
const LAST_COUNTER: u32 = u32::MAX / 2;

/// One run of a neighbour. Two that have one address are both heard, so that the mesh can tell them so.
type Run = (Addr, Index);

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict<'a> {
    Genuine(Cow<'a, [u8]>),
    /// Or a forgery, which looks the same.
    Mismatch(Mismatch),
    Replayed,
    /// Sent before the handshake, so it may be late or replayed.
    Early,
    /// Its sender has yet to answer a challenge. Keep it [`Waiting`].
    Unproven,
    /// Part of a handshake, which it may have ended.
    Handshake {
        is_over: bool,
    },
}

pub(crate) struct Sessions {
    keys: Keys,
    /// Some node of the mesh cannot send a packet of 1,500 bytes in one frame. Every datagram passes
    /// this on, and the nodes that could then keep to frames of that size too.
    pub has_standard_mtu: bool,
    address: Addr,
    entropy: Entropy,
    index: Index,
    key: SenderKey,
    /// By [`Endpoints::class`]. They never go back under one index, so no nonce repeats.
    counters: [u32; 2],
    sessions: Map<Run, Box<Session>>,
    challenges: Challenges,
    /// When the first datagram came.
    began: Option<Time>,
}

fn new_index(entropy: &Entropy) -> Index {
    (u128::from(entropy.bits()) << 64 | u128::from(entropy.bits())).to_be_bytes()
}

impl Sessions {
    pub fn new(address: Addr, keys: Keys, entropy: Entropy) -> Self {
        let index = new_index(&entropy);
        Self {
            key: SenderKey::new(&keys.secrets[0], address, &index),
            keys,
            has_standard_mtu: false,
            address,
            index,
            counters: [0; 2],
            sessions: Map::default(),
            began: None,
            challenges: Challenges::new(entropy.clone()),
            entropy,
        }
    }

    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// The sessions go on, so no datagram is lost.
    pub fn set_keys(&mut self, keys: Keys) {
        self.key = SenderKey::new(&keys.secrets[0], self.address, &self.index);
        self.sessions.values_mut().for_each(|session| session.key = None);
        self.keys = keys;
    }

    /// Seals the datagram that begins at `start`.
    pub fn seal(
        &mut self,
        now: Time,
        to: Option<Addr>,
        port: u16,
        bytes: &mut Vec<u8>,
        start: usize,
    ) {
        let ends = Endpoints { from: self.address, to, port };
        if self.counters[ends.class()] == LAST_COUNTER {
            (self.index, self.counters) = (new_index(&self.entropy), [0; 2]);
            self.key = SenderKey::new(&self.keys.secrets[0], self.address, &self.index);
        }
        self.counters[ends.class()] += 1;
        let header = Header {
            is_plaintext: !self.keys.encrypts,
            has_standard_mtu: self.has_standard_mtu,
            index: self.index,
            seconds: (now - Time::ZERO).as_secs() as u32,
            counter: self.counters[ends.class()],
        };
        self.key.seal(ends, &header, bytes, start);
    }

    /// What was sealed, if a holder of a secret made this datagram at some time.
    pub fn verify(&mut self, ends: Endpoints, datagram: &[u8]) -> Result<Vec<u8>, Mismatch> {
        let header = Header::of(datagram).ok_or(Mismatch::NoKey)?;
        let session = self.sessions.get_mut(&(ends.from, header.index));
        let known = session.as_ref().and_then(|it| it.key.as_ref()?.open(ends, &header, datagram));
        let search = || {
            let mut keys =
                self.keys.secrets.iter().map(|it| SenderKey::new(it, ends.from, &header.index));
            let (payload, key) =
                keys.find_map(|it| Some((it.open(ends, &header, datagram)?, it)))?;
            if let Some(session) = session {
                session.key = Some(key);
            }
            Some(payload)
        };
        let payload = known.or_else(search).ok_or(Mismatch::OtherKey)?;
        match (self.keys.encrypts, header.is_plaintext) {
            (true, true) => Err(Mismatch::Plaintext),
            (false, false) => Err(Mismatch::Encrypts),
            _ => Ok(payload),
        }
    }

    pub fn open(&mut self, now: Time, ends: Endpoints, datagram: &[u8]) -> Verdict<'static> {
        let payload = match self.verify(ends, datagram) {
            Ok(payload) => payload,
            Err(mismatch) => return Verdict::Mismatch(mismatch),
        };
        let header = Header::of(datagram).expect("it has been verified");
        let run = (ends.from, header.index);
        let (mut age, began) = (Duration::MAX, *self.began.get_or_insert(now));
        if let Some(session) = self.sessions.get_mut(&run) {
            if header.counter <= session.counters[ends.class()].start
                && !session.was_just_missed(header.seconds, began)
            {
                return Verdict::Early;
            }
            if !session.counters[ends.class()].admit(now, header.counter) {
                return Verdict::Replayed;
            }
            (age, session.heard_at) = (session.age(now, header.seconds), now);
        }
        let challenge: Option<Challenge> =
            wire::decode(WireId::Sessions, &payload).ok().filter(|_| ends.to.is_none());
        if let Some(challenge) = &challenge {
            if age >= MAX_AGE || challenge.asked.contains(&self.address) {
                self.challenges.owe(now, run, challenge.question, self.present(now));
            }
            if let Some(asked_at) = self.challenges.check(now, run, &challenge.answers) {
                self.begin(
                    now,
                    run,
                    (asked_at, header.seconds),
                    [challenge.unicasts, header.counter],
                );
                age = now - asked_at;
            }
        }
        if age >= DOUBTFUL_AGE {
            self.challenges.doubt(now, run, self.present(now));
        }
        self.has_standard_mtu |= header.has_standard_mtu && age < MAX_AGE;
        match (challenge, age < MAX_AGE) {
            (Some(_), is_over) => Verdict::Handshake { is_over },
            (None, true) => Verdict::Genuine(payload.into()),
            (None, false) => Verdict::Unproven,
        }
    }

    /// Starts or renews a session. Forgetting another is safe: its sender is simply challenged again.
    fn begin(&mut self, now: Time, run: Run, proof: (Time, u32), counters: [u32; 2]) {
        if self.sessions.len() >= MAX_SESSIONS && !self.sessions.contains_key(&run) {
            let oldest = (0..MAX_SESSIONS).min_by_key(|&at| self.sessions[at].heard_at);
            self.sessions.swap_remove_index(oldest.unwrap_or(0));
        }
        let session = self.sessions.entry(run).or_insert_with(|| {
            let counters = counters.map(Counters::after);
            Box::new(Session { key: None, proof, heard_at: now, counters })
        });
        session.proof = proof;
        session.counters.iter_mut().zip(counters).for_each(|(class, to)| class.reached(now, to));
        // The answer itself.
        session.counters[1].admit(now, counters[1]);
    }

    fn present(&self, now: Time) -> usize {
        self.sessions.values().filter(|session| now < session.heard_at + PRESENCE).count()
    }

    /// A broadcast that has the neighbours start their handshakes before anything depends on them.
    pub fn greeting(&mut self, now: Time) -> Vec<u8> {
        wire::encode(WireId::Sessions, &self.challenges.greeting(now))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.challenges.deadline()
    }

    /// The challenge to broadcast, if one is due.
    pub fn tick(&mut self, now: Time, max_datagram: usize) -> Option<Vec<u8>> {
        self.deadline().filter(|&due| due <= now)?;
        let challenge = self.challenges.next(now, max_datagram, self.present(now))?;
        Some(wire::encode(WireId::Sessions, &Challenge { unicasts: self.counters[0], ..challenge }))
    }
}
