use std::time::Duration;

use bytes::Bytes;

use super::link::Links;
use super::{Addr, DropReason, Packet, Rng, Time};

/// Stretches the jitter on a congested channel, so that other relays are heard first. Measured:
/// half or twice this delivers the same.
const CONGESTED_JITTER_FACTOR: u32 = 5;

/// A neighbourhood is a crowd if it is this many times as large as the few who are needed.
const CROWD_FACTOR: u64 = 5;

/// A protocol's view of its driver while it handles one event.
pub struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) rng: &'a mut Rng,
    pub(crate) max_message: usize,
    pub(crate) backlog: usize,
    /// False where the driver has no use for routes, since every packet comes to the protocol.
    pub(crate) keeps_routes: bool,
    /// Whether anyone listens to [`explain!`].
    pub(crate) explains: bool,
    pub(crate) links: &'a mut Links,
    pub(crate) effects: &'a mut Vec<Effect>,
}

/// What a protocol asked for. Each is described at the [`Context`] method that makes it.
#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Send(Message),
    Relay { flood: u64, message: Message },
    Duplicate(u64),
    SetRoute { destination: Addr, next_hop: Addr },
    WithdrawRoute(Addr),
    Forward { next_hop: Option<Addr>, packet: Packet },
    Deliver(Packet),
    Drop(Packet, DropReason),
    Recall(Addr),
    Probe(Addr),
    Reject(Rejection),
    Explain(Addr, String),
}

/// Says why the route to a destination changed, was refused or is missing. It takes the context, the
/// destination and a format string, which is formatted only if someone listens.
macro_rules! explain {
    ($cx:expr, $destination:expr, $($why:tt)+) => {
        if $cx.explains {
            std::hint::cold_path();
            let why = format!($($why)+);
            $cx.effects.push($crate::routing::Effect::Explain($destination, why));
        }
    };
}
pub(crate) use explain;

/// A control message for one neighbour or for all.
#[derive(Clone, Debug)]
pub struct Message {
    pub(crate) kind: &'static str,
    pub(crate) to: Option<Addr>,
    pub(crate) ttl: u8,
    pub(crate) delay: Duration,
    pub(crate) bytes: Bytes,
}

impl Message {
    /// For all neighbours. `kind` labels it in statistics, in lower case: `"hello"`, `"full_dump"`.
    pub fn broadcast(kind: &'static str, bytes: impl Into<Bytes>) -> Self {
        Self { kind, to: None, ttl: 1, delay: Duration::ZERO, bytes: bytes.into() }
    }

    /// For one neighbour, directly, whatever the routes say.
    pub fn unicast(to: Addr, kind: &'static str, bytes: impl Into<Bytes>) -> Self {
        Self { to: Some(to), ..Self::broadcast(kind, bytes) }
    }

    /// Sets the IP TTL, which is otherwise 1. The message still travels one hop.
    pub fn with_ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// Delays the message, as for jitter. It cannot be cancelled afterwards.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }
}

/// Why a received message was ignored, wholly or in part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rejection {
    /// It could not be decoded, or says something impossible.
    Malformed,
    /// It belongs to the protocol with this wire id.
    OtherProtocol(u8),
    /// It is in this other version of the wire format.
    OtherVersion(u8),
    /// A table, or the sender's share of one, is full.
    TableFull,
}

impl Context<'_> {
    /// The current time.
    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// The node's generator.
    #[inline]
    pub fn rng(&mut self) -> &mut Rng {
        self.rng
    }

    /// The most bytes that a [`Message`] may hold. At least 480.
    pub fn max_message(&self) -> usize {
        self.max_message
    }

    /// About how many frames are waiting for the radio.
    pub fn backlog(&self) -> usize {
        self.backlog
    }

    /// Sends a control message.
    pub fn send(&mut self, message: Message) {
        self.effects.push(Effect::Send(message));
    }

    /// Relays a flooded message after a random delay of up to `jitter`. On a congested channel the
    /// delay is longer, and the message is cancelled if enough neighbours relay it first
    /// (counter-based flooding; Ni and others, 1999). All copies of one message have the same
    /// `flood`.
    pub(crate) fn relay(&mut self, flood: u64, message: Message, jitter: Duration) {
        if self.links.is_congested(self.now) {
            let message = message.after(self.rng.up_to(jitter * CONGESTED_JITTER_FACTOR));
            self.effects.push(Effect::Relay { flood, message });
        } else {
            let delay = self.rng.up_to(jitter);
            self.send(message.after(delay));
        }
    }

    /// Whether to leave a request to the other neighbours that have heard it. In a crowd, about
    /// `few` are drawn to act on it. They may be the wrong ones, so this is only for a first attempt.
    pub(crate) fn leaves_to_crowd(&mut self, few: u8) -> bool {
        let (neighbours, few) = (self.links.len() as u64, u64::from(few));
        neighbours > CROWD_FACTOR * few && self.rng.below(neighbours) >= few
    }

    /// Another copy of a flood has been heard.
    pub(crate) fn duplicate_heard(&mut self, flood: u64) {
        if self.links.is_congested(self.now) {
            self.effects.push(Effect::Duplicate(flood));
        }
    }

    /// Makes `next_hop` the way to `destination`, replacing any other in one step. A protocol with
    /// a next-hop table reports it in either forwarding mode. Repeating a route does no harm.
    pub fn set_route(&mut self, destination: Addr, next_hop: Addr) {
        if self.keeps_routes {
            self.effects.push(Effect::SetRoute { destination, next_hop });
        }
    }

    /// Removes the route to `destination`, so that its packets come to the protocol again.
    pub fn withdraw_route(&mut self, destination: Addr) {
        if self.keeps_routes {
            self.effects.push(Effect::WithdrawRoute(destination));
        }
    }

    /// Sends a packet to a neighbour. The driver looks after its TTL.
    pub fn forward(&mut self, next_hop: Addr, packet: Packet) {
        self.effects.push(Effect::Forward { next_hop: Some(next_hop), packet });
    }

    /// Broadcasts a packet, unacknowledged. Not possible where the kernel forwards.
    pub fn forward_to_all(&mut self, packet: Packet) {
        self.effects.push(Effect::Forward { next_hop: None, packet });
    }

    /// Hands a packet to this node's applications. The driver filters out repeats.
    pub fn deliver(&mut self, packet: Packet) {
        self.effects.push(Effect::Deliver(packet));
    }

    /// Drops a packet.
    pub fn drop_packet(&mut self, packet: Packet, reason: DropReason) {
        self.effects.push(Effect::Drop(packet, reason));
    }

    /// Takes back the packets queued for `next_hop`, which return as
    /// [`Event::Recalled`](super::Event), and discards the messages queued for it. This works only
    /// in the simulator.
    pub fn recall(&mut self, next_hop: Addr) {
        self.effects.push(Effect::Recall(next_hop));
    }

    /// Probes the link to a neighbour by unicast. The outcome is
    /// [`LinkEvent::Confirmed`](super::LinkEvent) or `Lost`, perhaps after `Suspect`.
    pub fn probe(&mut self, neighbour: Addr) {
        self.effects.push(Effect::Probe(neighbour));
    }

    /// Reports that the message being handled was ignored, so that the driver can count it.
    pub fn reject(&mut self, why: Rejection) {
        self.effects.push(Effect::Reject(why));
    }
}
