use std::ops::Deref;
use std::time::Duration;

use super::addr;
use crate::routing::{
    Addr, Context, DropReason, Effect, Event, Map, Message, Packet, Protocol, Rejection, Rng,
    Setup, Time,
};

/// One node with nothing around it. It has not started: give it [`Event::Start`] first.
pub(crate) struct Lone<P: ?Sized = dyn Protocol> {
    pub protocol: Box<P>,
    pub now: Time,
    pub rng: Rng,
    pub max_message: usize,
    pub backlog: usize,
    /// The next hop of each route that it has set and not withdrawn.
    pub routes: Map<Addr, Addr>,
    setup: Setup,
}

impl<P: Protocol + ?Sized> Lone<P> {
    pub fn new(index: usize, sees_every_packet: bool, make: impl FnOnce(&Setup) -> Box<P>) -> Self {
        Self::with_setup(Setup { address: addr(index), sees_every_packet, range: None }, make)
    }

    pub fn with_setup(setup: Setup, make: impl FnOnce(&Setup) -> Box<P>) -> Self {
        Self {
            protocol: make(&setup),
            now: Time::ZERO,
            rng: Rng::new(setup.address.0.into()),
            max_message: 1472,
            backlog: 0,
            routes: Map::default(),
            setup,
        }
    }

    /// Hands over one event, and checks what comes back against the contract.
    pub fn event(&mut self, event: Event<'_>) -> Effects {
        self.event_with_changes(event).0
    }

    /// Also lists the destinations whose routes changed.
    pub(super) fn event_with_changes(&mut self, event: Event<'_>) -> (Effects, Vec<Addr>) {
        let (me, was_deadline) = (self.setup.address, matches!(event, Event::Deadline));
        let (mut effects, mut changes) = (Vec::new(), Vec::new());
        let mut cx = Context {
            keeps_routes: true,
            now: self.now,
            rng: &mut self.rng,
            max_message: self.max_message,
            backlog: self.backlog,
            effects: &mut effects,
        };
        self.protocol.handle(&mut cx, event);
        if was_deadline && let Some(next) = self.protocol.deadline() {
            assert!(next > self.now, "{me}: deadline {next:?} did not move past {:?}", self.now);
        }
        for effect in &effects {
            match *effect {
                Effect::Send(Message { kind, ref bytes, .. }) => {
                    assert!(bytes.len() <= self.max_message, "{me}: {kind} of {}", bytes.len());
                }
                Effect::SetRoute { destination, next_hop } => {
                    assert!(
                        [destination, next_hop].iter().all(|&end| end != me && end.is_host()),
                        "{me}: route to {destination} through {next_hop}"
                    );
                    if self.routes.insert(destination, next_hop) != Some(next_hop) {
                        changes.push(destination);
                    }
                }
                Effect::WithdrawRoute(destination) => {
                    changes.extend(self.routes.swap_remove(&destination).map(|_| destination));
                }
                Effect::Forward { next_hop: None, .. } => {
                    assert!(self.setup.sees_every_packet, "{me}: the kernel cannot broadcast data");
                }
                _ => {}
            }
        }
        (Effects(effects), changes)
    }

    /// A broadcast with a TTL of 1 arrives.
    pub fn receive(&mut self, from: usize, bytes: &[u8]) -> Effects {
        self.event(Event::Message { from: addr(from), ttl: 1, broadcast: true, bytes })
    }

    /// A unicast with a TTL of 1 arrives.
    pub fn receive_unicast(&mut self, from: usize, bytes: &[u8]) -> Effects {
        self.event(Event::Message { from: addr(from), ttl: 1, broadcast: false, bytes })
    }

    /// Lets time pass, serving every deadline on the way.
    pub fn advance(&mut self, span: Duration) -> Effects {
        let (end, mut all) = (self.now + span, Vec::new());
        while let Some(due) = self.protocol.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            all.extend(self.event(Event::Deadline).0);
        }
        self.now = end;
        Effects(all)
    }

    pub fn next_hop(&self, destination: usize) -> Option<usize> {
        self.routes.get(&addr(destination)).map(|hop| hop.node_index())
    }
}

/// What a protocol asked for, in order.
#[derive(Debug)]
pub(crate) struct Effects(pub Vec<Effect>);

impl Deref for Effects {
    type Target = [Effect];

    fn deref(&self) -> &[Effect] {
        &self.0
    }
}

impl Effects {
    pub fn messages(&self) -> Vec<&Message> {
        self.pick(|effect| if let Effect::Send(message) = effect { Some(message) } else { None })
    }

    pub fn kinds(&self) -> Vec<&'static str> {
        self.messages().iter().map(|message| message.kind).collect()
    }

    /// Each packet with its next hop, which is `None` for a broadcast.
    pub fn forwards(&self) -> Vec<(Option<usize>, &Packet)> {
        self.pick(|effect| match effect {
            Effect::Forward { next_hop, packet } => Some((next_hop.map(Addr::node_index), packet)),
            _ => None,
        })
    }

    pub fn drops(&self) -> Vec<DropReason> {
        self.pick(|effect| if let Effect::Drop(_, reason) = effect { Some(*reason) } else { None })
    }

    pub fn rejections(&self) -> Vec<Rejection> {
        self.pick(|effect| if let Effect::Reject(why) = effect { Some(*why) } else { None })
    }

    fn pick<'a, T>(&'a self, choose: impl FnMut(&'a Effect) -> Option<T>) -> Vec<T> {
        self.0.iter().filter_map(choose).collect()
    }
}
