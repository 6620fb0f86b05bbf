//! The protocol's side of the link layer: hellos, and other events about neighbours.
//!
//! With `Sensing::Hellos` the protocol gets `Event::Deadline` whenever a hello is due, and
//! broadcasts [`Context::hello`] inside a message of its own. It may do so at any other time too.

use super::link::Hello;
use super::{Addr, Context, LinkEvent, Rejection, Time};

impl Context<'_> {
    /// For `Event::Start`.
    pub(crate) fn start_hellos(&mut self) {
        self.links.start_hellos(self.now, self.rng);
    }

    pub(crate) fn hello_is_due(&self) -> bool {
        self.links.hello_is_due(self.now)
    }

    /// The next hello, which must be broadcast without a delay: a gap counts as a loss. It takes at
    /// most 306 bytes.
    pub(crate) fn hello(&mut self) -> Hello {
        self.links.hello(self.now, self.rng)
    }

    /// For `Event::Stop`: a hello that makes the neighbours give this node up.
    pub(crate) fn farewell(&mut self) -> Hello {
        self.links.farewell()
    }

    pub(crate) fn hello_heard(&mut self, from: Addr, hello: &Hello) {
        if !self.links.hello_heard(self.now, self.rng, from, hello) {
            self.reject(Rejection::TableFull);
        }
    }

    /// Notes any other message. Without hellos, this is what makes a neighbour. Says whether it was
    /// known already.
    pub(crate) fn heard(&mut self, from: Addr) -> bool {
        self.links.message_from(self.now, from).unwrap_or_else(|| {
            self.reject(Rejection::TableFull);
            false
        })
    }

    /// The protocol has its own proof that unicasts to a neighbour fail, such as `Event::SendFailed`.
    pub(crate) fn link_failed(&mut self, neighbour: Addr) {
        self.links.failed(self.now, self.rng, neighbour);
    }

    /// The protocol has its own proof that they get through.
    pub(crate) fn link_confirmed(&mut self, neighbour: Addr) {
        self.heard(neighbour);
        self.links.confirmed(self.now, self.rng, neighbour);
    }

    /// Marks the link as one-way until the given time.
    pub(crate) fn link_is_one_way(&mut self, neighbour: Addr, until: Time) {
        self.links.set_one_way(neighbour, until);
    }

    /// As [`Context::probe`], unless the link has lately been confirmed or probed for this reason.
    pub(crate) fn verify_link(&mut self, neighbour: Addr) {
        if self.links.take_verification(self.now, neighbour) {
            self.probe(neighbour);
        }
    }

    /// Takes the next link event early, for a protocol that must handle it before it goes on.
    /// Events that are not taken arrive as `Event::Link`.
    pub(crate) fn link_event(&mut self) -> Option<(Addr, LinkEvent)> {
        self.links.event()
    }
}
