//! The driver's way to multicast forwarding.

use bytes::Bytes;

use super::{Output, Stack};
use crate::routing::multicast::{Env, Multicast};
use crate::routing::{Addr, Protocol, Rng, Time};

impl<P: Protocol + ?Sized> Stack<P> {
    /// Sends a packet to every other node. `flow` tells this node's senders apart, so that one
    /// cannot crowd out the rest. False if the packet is over the rate limit.
    pub fn send_multicast(&mut self, now: Time, flow: u64, packet: Bytes) -> bool {
        self.with_multicast(now, |multicast, env| multicast.originate(env, flow, packet))
    }

    pub fn multicast_frame(&mut self, now: Time, from: Addr, datagram: &[u8]) {
        let outcome = self.with_multicast(now, |it, env| it.receive(env, from, datagram));
        self.outputs.extend(outcome.err().map(Output::Reject));
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn relays_multicast(&self) -> bool {
        self.multicast.as_ref().is_none_or(|multicast| multicast.is_relay())
    }

    /// The origins that have lately sent more multicast than the rate limit allows.
    #[cfg(any(test, feature = "daemon"))]
    pub fn limited_origins(&self, now: Time) -> Vec<Addr> {
        self.multicast.iter().flat_map(|multicast| multicast.limited(now)).collect()
    }

    pub(super) fn with_multicast<R>(
        &mut self,
        now: Time,
        call: impl FnOnce(&mut Multicast, &mut Env<'_>) -> R,
    ) -> R {
        let Self { address, links, max_message, multicast_is_busy, outputs, rng, .. } = self;
        let multicast = self.multicast.get_or_insert_with(|| {
            Box::new(Multicast::new(*address, links.config().multicast_rate, Rng::new(rng.bits())))
        });
        call(
            multicast,
            &mut Env {
                now,
                links,
                max_message: *max_message,
                is_busy: *multicast_is_busy,
                output: &mut |action| outputs.push_back(Output::Multicast(action)),
            },
        )
    }
}
