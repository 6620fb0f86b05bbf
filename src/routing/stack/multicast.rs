//! The driver's way to multicast forwarding, and the services' to the relays that they share with it.

use bytes::Bytes;

use super::{Output, Stack};
use crate::routing::link::Relaying;
use crate::routing::multicast::{Env, Limit, Multicast};
use crate::routing::relays::{Header, Relays};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Protocol, Rejection, Rng, Time};

impl<P: Protocol + ?Sized> Stack<P> {
    /// Sends a packet to every other node. `flow` tells this node's senders apart, so that one
    /// cannot crowd out the rest. False if the packet is over the rate limit.
    pub fn send_multicast(&mut self, now: Time, flow: u64, packet: Bytes) -> bool {
        self.with_multicast(now, |multicast, env| multicast.originate(env, flow, packet))
    }

    pub fn multicast_frame(&mut self, now: Time, from: Addr, datagram: &[u8]) {
        let outcome = wire::body(WireId::Multicast, datagram).and_then(|body| {
            let rest = self.flood_heard(now, from, body)?;
            match self.carries_multicast {
                true => self.with_multicast(now, |it, env| it.receive(env, from, rest)),
                false => Ok(()),
            }
        });
        self.outputs.extend(outcome.err().map(Output::Reject));
    }

    /// Takes the header off the body of a flood's datagram.
    pub fn flood_heard<'a>(
        &mut self,
        now: Time,
        from: Addr,
        body: &'a [u8],
    ) -> Result<&'a [u8], Rejection> {
        let (header, rest) = Header::split(body)?;
        let relays = self.relays.get_or_insert_with(|| Box::new(Relays::new(self.address)));
        relays.heard(now, &mut self.links, from, header);
        Ok(rest)
    }

    pub fn relays(&mut self, now: Time) -> &mut Relays {
        let relays = self.relays.get_or_insert_with(|| Box::new(Relays::new(self.address)));
        let is_spared = matches!(self.links.relaying(), Relaying::LastResort | Relaying::Never);
        relays.review(
            now,
            &self.links,
            *self.broadcast_rate.start(),
            self.carries_multicast && !is_spared,
        );
        relays
    }

    #[cfg(any(test, feature = "daemon"))]
    pub fn relays_multicast(&self, now: Time) -> bool {
        self.multicast.as_ref().is_none_or(|multicast| multicast.is_relay(now))
    }

    /// What this node may send now, in kbit/s.
    #[cfg(any(test, feature = "daemon"))]
    pub fn multicast_rate(&self) -> u32 {
        let ceiling = Limit::ceiling(&self.links, *self.broadcast_rate.end());
        let limit = self.multicast.as_ref().map_or_else(Limit::default, |it| it.limit.clone());
        limit.own(&self.links, ceiling).round() as u32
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
        self.relays(now);
        let ceiling = Limit::ceiling(&self.links, *self.broadcast_rate.end());
        let Self { address, links, max_message, multicast_is_busy, outputs, rng, .. } = self;
        let multicast = (self.multicast)
            .get_or_insert_with(|| Box::new(Multicast::new(*address, Rng::new(rng.bits()))));
        call(
            multicast,
            &mut Env {
                now,
                links,
                relays: self.relays.as_mut().expect("they have just been made"),
                ceiling,
                max_message: *max_message,
                is_busy: *multicast_is_busy,
                output: &mut |action| outputs.push_back(Output::Multicast(action)),
            },
        )
    }
}
