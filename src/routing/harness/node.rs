use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::addr;
use crate::routing::link::LinkConfig;
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{
    Addr, DropReason, Effect, Event, Map, Message, Packet, Profile, Protocol, Rejection, Rng,
    Setup, Time, secs,
};

/// One node's stack with nothing around it. It has not started: give it [`Event::Start`] first.
pub(crate) struct TestNode<P: ?Sized = dyn Protocol> {
    stack: Stack<P>,
    pub now: Time,
    /// The next hop of each route that the protocol has set and not withdrawn.
    pub routes: Map<Addr, Addr>,
    setup: Setup,
}

impl<P: ?Sized> Deref for TestNode<P> {
    type Target = Stack<P>;

    fn deref(&self) -> &Stack<P> {
        &self.stack
    }
}

impl<P: ?Sized> DerefMut for TestNode<P> {
    fn deref_mut(&mut self) -> &mut Stack<P> {
        &mut self.stack
    }
}

impl<P: Protocol + ?Sized> TestNode<P> {
    pub fn new(index: usize, sees_every_packet: bool, make: impl FnOnce(&Setup) -> Box<P>) -> Self {
        let setup = Setup { address: addr(index), sees_every_packet, range: None };
        Self::with_setup(setup, Rng::new(setup.address.0.into()), make)
    }

    /// Nothing answers its probes, so it waits long for them: the test says what becomes of links.
    pub fn with_setup(setup: Setup, rng: Rng, make: impl FnOnce(&Setup) -> Box<P>) -> Self {
        let path = if setup.sees_every_packet { DataPath::Direct } else { DataPath::Kernel };
        let link = LinkConfig { link_retry: secs(1000), ..LinkConfig::new(Profile::Field) };
        Self::on_path(setup, path, link, rng, make(&setup))
    }

    pub(super) fn on_path(
        setup: Setup,
        path: DataPath,
        link: LinkConfig,
        rng: Rng,
        protocol: Box<P>,
    ) -> Self {
        let mut stack = Stack::new(setup.address, path, protocol, link, rng);
        stack.tap = Some(Vec::new());
        Self { stack, now: Time::ZERO, routes: Map::default(), setup }
    }

    /// Hands over one event, and checks what the protocol asks for against the contract.
    pub fn event(&mut self, event: Event<'_>) -> Effects {
        self.give(event);
        while self.stack.output().is_some() {}
        self.take_effects().0
    }

    /// `Event::Link` is taken as a finding of the probes, so that the link layer learns of it too.
    pub(super) fn give(&mut self, event: Event<'_>) {
        match event {
            Event::Deadline => {
                self.stack.tick(self.now);
                let (me, next) = (self.setup.address, self.stack.protocol.deadline());
                assert!(next.is_none_or(|next| next > self.now), "{me}: stuck at {next:?}");
            }
            Event::Link(neighbour, finding) => self.stack.pretend(self.now, neighbour, finding),
            event => self.stack.handle(self.now, event),
        }
    }

    /// Also lists the destinations whose routes changed.
    pub(super) fn take_effects(&mut self) -> (Effects, Vec<Addr>) {
        let effects = self.stack.tap.replace(Vec::new()).unwrap_or_default();
        let (me, mut changes) = (self.setup.address, Vec::new());
        for effect in &effects {
            match *effect {
                Effect::Send(ref message) | Effect::Relay { ref message, .. } => {
                    let (kind, length) = (message.kind, message.bytes.len());
                    assert!(length <= self.max_message, "{me}: {kind} of {length}");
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
        while let Some(due) = self.stack.deadline().filter(|&due| due <= end) {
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
