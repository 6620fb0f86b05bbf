//! Whether a neighbour hears us, for protocols without hellos. Those learn of a one-way link only
//! from the packets that it loses.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Map, Rejection, Time, secs};

const MAX_NEIGHBOURS: usize = 1024;
const PROOF_LASTS: Duration = secs(30);
/// Leaves time for several requests before the proof ends.
const RENEWAL: Duration = secs(20);
const RETRY: Duration = secs(1);

/// A whole datagram, for one neighbour.
#[derive(Serialize, Deserialize)]
enum Message {
    Request,
    Reply,
}

#[derive(Default)]
pub(super) struct Echo {
    neighbours: Map<Addr, Proof>,
}

#[derive(Default)]
struct Proof {
    until: Time,
    next_request: Time,
}

impl Echo {
    pub fn hears_us(&self, now: Time, neighbour: Addr) -> bool {
        self.neighbours.get(&neighbour).is_some_and(|proof| now < proof.until)
    }

    /// The request to send, if one is due.
    pub fn ask(&mut self, now: Time, neighbour: Addr) -> Option<Vec<u8>> {
        if self.neighbours.len() >= MAX_NEIGHBOURS {
            self.neighbours.retain(|_, proof| now < proof.until);
            self.neighbours.truncate(MAX_NEIGHBOURS - 1);
        }
        let proof = self.neighbours.entry(neighbour).or_default();
        (now >= proof.next_request).then(|| {
            proof.next_request = now + RETRY;
            wire::encode(WireId::Echo, &Message::Request)
        })
    }

    /// Returns the reply to a request.
    pub fn receive(
        &mut self,
        now: Time,
        from: Addr,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>, Rejection> {
        match wire::unpack(body)?[..] {
            [Message::Request] => return Ok(Some(wire::encode(WireId::Echo, &Message::Reply))),
            [Message::Reply] => {}
            _ => return Err(Rejection::Malformed),
        }
        if let Some(proof) = self.neighbours.get_mut(&from) {
            *proof = Proof { until: now + PROOF_LASTS, next_request: now + RENEWAL };
        }
        Ok(None)
    }
}
