use super::link::{Links, Settings};
use super::{Addr, Context, Fix, LinkEvent, Packet, RouteInfo, Time};

/// A routing protocol on one node: a state machine that does no I/O, reads no clock and draws no
/// randomness of its own.
///
/// The driver calls [`handle`](Protocol::handle) with one [`Event`] at a time, [`Event::Start`]
/// first, and carries out in order what the protocol asked of the [`Context`]. A node has one
/// address and one broadcast medium: the driver hides how many interfaces there are.
///
/// Data takes one of two paths, told apart by [`Setup::sees_every_packet`]:
///
/// - If it is true, every packet comes as [`Event::Packet`], those addressed to this node too, and
///   carries the protocol's header. One that the next hop did not take comes back in
///   [`Event::SendFailed`].
/// - Otherwise the kernel forwards along the routes given to [`Context::set_route`]. Only packets
///   without a route come as [`Event::Packet`]; of the rest there is [`Event::RouteUsed`]. A broken
///   link is reported by [`Event::Link`], late. Of the packets sent over it meanwhile, some come
///   back in [`Event::SendFailed`], and a few of those may have arrived after all.
pub trait Protocol {
    /// Reacts to one event. No bytes from the network may make it panic or grow without bound.
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>);

    /// When [`Event::Deadline`] is next due. Asked after every event, so it must be cheap. It may
    /// be early, but handling the event must move it past the present.
    fn deadline(&self) -> Option<Time>;

    /// The optional events that it wants. Asked once.
    fn interests(&self) -> Interests {
        Interests::default()
    }

    /// The routes it knows, standby ones too, for people to read.
    fn routes(&self, _view: &View<'_>) -> Vec<RouteInfo> {
        Vec::new()
    }
}

/// What a protocol may read while it describes its routes.
pub struct View<'a> {
    pub(crate) now: Time,
    pub(crate) links: &'a Links,
}

impl View<'_> {
    /// The present time.
    pub fn now(&self) -> Time {
        self.now
    }
}

/// What a protocol is told about its node when it is made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// This node.
    pub address: Addr,
    /// Whether data passes through the protocol, and not only through the kernel.
    pub sees_every_packet: bool,
    /// The radio's range in metres, where the driver knows it.
    pub range: Option<f64>,
}

/// Events that cost the driver something, and so are sent only on request.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Interests {
    /// [`Event::RouteUsed`].
    pub route_use: bool,
    /// [`Event::Overheard`]. Only the simulator sends it.
    pub overhearing: bool,
    /// [`Event::Position`].
    pub position: bool,
    pub(crate) links: Settings,
}

/// Something that happened to a node.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The node starts, perhaps again after a crash that its neighbours have not noticed.
    Start,
    /// The node is about to stop. Messages sent now without a delay still go out.
    Stop,
    /// The time given by [`Protocol::deadline`] has come.
    Deadline,
    /// An interface came up or came back, so there may be new neighbours to greet. When one goes,
    /// the neighbours behind it are reported [`LinkEvent::Lost`].
    InterfaceUp,
    /// A control message arrived.
    Message {
        /// The neighbour that sent it.
        from: Addr,
        /// The IP TTL it was sent with.
        ttl: u8,
        /// Whether it was addressed to all neighbours.
        broadcast: bool,
        /// The UDP payload, which may be anything at all.
        bytes: &'a [u8],
    },
    /// A data packet needs a decision.
    Packet(Packet),
    /// The kernel is handling data that starts here, ends here or passes through, whether or not
    /// there is a route for it. Comes at once for a new flow, then about twice a second; a flow
    /// that arrives from two neighbours, as where it enters a loop, counts as two.
    RouteUsed {
        /// Where the data entered the mesh.
        source: Addr,
        /// Where it is going.
        destination: Addr,
        /// The neighbour it came from; `None` at the source, or if that is not known.
        previous_hop: Option<Addr>,
    },
    /// A neighbour did not take a unicast despite retries, so the link to it is broken. This may
    /// come with or without [`LinkEvent::Lost`], and several times for one break.
    SendFailed {
        /// The neighbour.
        next_hop: Addr,
        /// What was sent, as it was sent. Only the simulator returns control messages.
        frame: Frame<'a, Packet>,
    },
    /// A packet comes back unsent after [`Context::recall`]. The built-in protocols with hellos also
    /// get back the one that has made a link suspect.
    Recalled {
        /// The neighbour it was waiting for.
        next_hop: Addr,
        /// The packet as it was forwarded.
        packet: Packet,
    },
    /// The driver reports on the unicast link to a neighbour. It watches only links that carry
    /// data, and those named in [`Context::probe`].
    Link(Addr, LinkEvent),
    /// A unicast between two other nodes was overheard.
    Overheard {
        /// The transmitter.
        from: Addr,
        /// The receiver it was meant for.
        to: Addr,
        /// What it held.
        frame: Frame<'a, &'a Packet>,
    },
    /// The node's position changed, or was lost. A fix stands until the next one.
    Position(Option<Fix>),
}

/// What one transmission held.
#[derive(Debug)]
pub enum Frame<'a, P> {
    /// A control message.
    Message(&'a [u8]),
    /// A data packet.
    Packet(P),
}
