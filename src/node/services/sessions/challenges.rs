//! The handshake, by which a neighbour proves what its clock and counters show now.
//!
//! One broadcast asks and answers many neighbours. With a unicast for each, as in RFC 8967, the
//! handshakes of a crowd would fill a slow channel for a minute.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{MAX_SESSIONS, Run};
use crate::node::entropy::Entropy;
use crate::routing::{Addr, Map, Rng, Time, earliest, millis, secs};

/// How long an answer may take, as RFC 8967, 4.3.1.1 suggests.
const NONCE_LIFETIME: Duration = secs(30);
/// One nonce serves all that are asked within this time.
const NONCE_REUSE: Duration = secs(10);
/// The gap between two questions to one sender doubles from the first to the last.
const FIRST_GAP: Duration = millis(100);
const LAST_GAP: Duration = millis(3200);
/// A sender is asked for this long after each of its datagrams, since it may send no more.
pub(super) const PERSISTENCE: Duration = secs(1);
/// Between any two of our challenges.
const LEAST_SPACING: Duration = millis(10);
/// So few neighbours need not take turns.
const FEW: usize = 4;
/// For each neighbour, three times what a byte takes at 1 Mb/s. So a crowd that starts at once leaves
/// two thirds of even such a channel free.
const PER_BYTE: Duration = Duration::from_micros(24);
/// What a challenge takes on the air besides its lists, in bytes.
const FRAMING: usize = 150;

type Nonce = [u8; 8];

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Challenge {
    pub question: Nonce,
    /// These must answer, and so must any node that has no session with the sender.
    pub asked: Vec<Addr>,
    /// The neighbours' questions.
    pub answers: Vec<Nonce>,
    /// The sender's counter of unicasts. That of its broadcasts is the datagram's own.
    pub unicasts: u32,
}

pub(super) struct Challenges {
    entropy: Entropy,
    rng: Rng,
    /// Our questions and when each was drawn, the oldest first.
    nonces: VecDeque<(Nonce, Time)>,
    doubts: Map<Run, Doubt>,
    owed: Map<Run, Nonce>,
    /// No challenge leaves before this.
    turn: Time,
    due: Option<Time>,
}

/// A sender whose datagrams may be recordings.
struct Doubt {
    next: Time,
    gap: Duration,
    until: Time,
}

impl Doubt {
    fn due(&self) -> Option<Time> {
        (self.next <= self.until).then_some(self.next)
    }
}

impl Challenges {
    pub fn new(entropy: Entropy) -> Self {
        let (rng, (nonces, doubts, owed)) = (entropy.rng(), Default::default());
        Self { entropy, rng, nonces, doubts, owed, turn: Time::ZERO, due: None }
    }

    /// `sessions` is how many neighbours with a session have been heard lately.
    pub fn doubt(&mut self, now: Time, run: Run, sessions: usize) {
        self.doubts.retain(|_, doubt| now < doubt.until + LAST_GAP);
        if self.doubts.len() < MAX_SESSIONS || self.doubts.contains_key(&run) {
            let new = Doubt { next: now, gap: FIRST_GAP, until: now };
            let doubt = self.doubts.entry(run).or_insert(new);
            (doubt.next, doubt.until) = (doubt.next.max(now), now + PERSISTENCE);
            let next = doubt.next;
            self.schedule(next, sessions);
        }
    }

    pub fn owe(&mut self, now: Time, run: Run, question: Nonce, sessions: usize) {
        if self.owed.len() < MAX_SESSIONS {
            self.owed.insert(run, question);
            self.schedule(now, sessions);
        }
    }

    /// If one of `answers` is to a question of ours, when that was drawn.
    pub fn check(&mut self, now: Time, run: Run, answers: &[Nonce]) -> Option<Time> {
        let is_answered = |(nonce, _): &&(Nonce, Time)| answers.contains(nonce);
        let drawn = self.nonces.iter().rfind(is_answered)?.1;
        (now < drawn + NONCE_LIFETIME).then(|| {
            self.doubts.swap_remove(&run);
            drawn
        })
    }

    /// Waits longer in a crowd, where many have heard the same and more will have to be answered.
    fn schedule(&mut self, wanted: Time, sessions: usize) {
        if self.due.is_none_or(|due| wanted + self.spacing(sessions, 0) < due) {
            let jitter = self.rng.up_to(self.spacing(sessions, 0));
            self.due = earliest([self.due, Some(wanted.max(self.turn) + jitter)]);
        }
    }

    fn spacing(&self, sessions: usize, bytes: usize) -> Duration {
        PER_BYTE * ((sessions + self.doubts.len()).saturating_sub(FEW) * (FRAMING + bytes)) as u32
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    /// Asks nobody by name, which those who have no session with us answer.
    pub fn greeting(&mut self, now: Time) -> Challenge {
        self.nonces.retain(|&(_, drawn)| now < drawn + NONCE_LIFETIME);
        let question = match self.nonces.back() {
            Some(&(nonce, drawn)) if now < drawn + NONCE_REUSE => nonce,
            _ => self.nonces.push_back_mut((self.entropy.bits().to_be_bytes(), now)).0,
        };
        Challenge { question, ..Challenge::default() }
    }

    /// To be called at the deadline. It fits into `room` bytes.
    pub fn next(&mut self, now: Time, room: usize, sessions: usize) -> Option<Challenge> {
        let (most, mut asked) = (room / 16, Vec::new());
        let due = self.doubts.iter_mut().filter(|(_, it)| it.due().is_some_and(|due| due <= now));
        for (&(address, _), doubt) in due.take(most) {
            (doubt.next, doubt.gap) = (now + doubt.gap, LAST_GAP.min(2 * doubt.gap));
            asked.push(address);
        }
        let answers = Vec::from_iter(self.owed.drain(..most.min(self.owed.len())).map(|it| it.1));
        let bytes = size_of_val(&asked[..]) + size_of_val(&answers[..]);
        if bytes > 0 {
            self.turn = now + LEAST_SPACING + self.spacing(sessions, bytes);
        }
        self.due = None;
        let owing = (!self.owed.is_empty()).then_some(now);
        if let Some(next) = self.doubts.values().filter_map(Doubt::due).chain(owing).min() {
            self.schedule(next, sessions);
        }
        (bytes > 0).then(|| Challenge { asked, answers, ..self.greeting(now) })
    }
}
