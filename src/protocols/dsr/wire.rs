//! RFC 4728's headers and options, in control messages and on data packets.
//!
//! A control message is its source, its destination, and the options header with next header 59. A
//! data header is the options header, after a Flow State header while a flow is set up; a packet
//! that follows a flow has none. A salvaged route also lists its first node. With `one_way_links`,
//! an Acknowledgement's identification is a digest of what arrived.

use bytes::{BufMut, Bytes};
use smallvec::SmallVec;

use super::path::{MAX_HOPS, Path, is_sound};
use crate::routing::Rejection::{self, Malformed};
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Packet};

/// A flow state header, an options header, a timeout and the longest source route.
pub(super) const MAX_HEADER: usize = 4 + 4 + 4 + 4 + 4 * (MAX_HOPS - 1);
/// The most that the four-bit field holds.
pub(super) const MAX_SALVAGE: u8 = 15;
/// With the longest routes, a message stays within the 480 bytes that every driver allows.
pub(super) const MAX_ERRORS: usize = 8;

// Option types, sections 6.2 to 6.8 and 7.2.1.
const ROUTE_REQUEST: u8 = 1;
const ROUTE_REPLY: u8 = 2;
const ROUTE_ERROR: u8 = 3;
const ACKNOWLEDGEMENT: u8 = 32;
const SOURCE_ROUTE: u8 = 96;
const TIMEOUT: u8 = 128;
const PAD1: u8 = 224;
/// The bits of an unknown option's type that say "drop the packet", section 6.1.
const ESSENTIAL: u8 = 0x60;

// Error types, sections 6.4 and 7.3.2.
const NODE_UNREACHABLE: u8 = 1;
const DEFAULT_FLOW_UNKNOWN: u8 = 130;

// Values of Next Header.
const IPV4: u8 = 4;
const DSR: u8 = 48;
const NOTHING: u8 = 59;

const FLOW_FLAG: u8 = 0x80;
const EVERYONE: Addr = Addr(u32::MAX);

pub(super) type Errors = SmallVec<[RouteError; 2]>;

/// A source route, as on one of its hops.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Route {
    /// From the node that chose the route to the destination.
    pub nodes: Path,
    /// The index of the node that this hop leads to: at least 1.
    pub receiver: usize,
    pub salvage: u8,
}

impl Route {
    /// On its first hop.
    pub fn new(nodes: Path) -> Self {
        Self { nodes, receiver: 1, salvage: 0 }
    }

    pub fn next_hop(&self) -> Addr {
        self.nodes[self.receiver]
    }

    /// The nodes up to and including this hop's transmitter.
    pub fn travelled(&self) -> &[Addr] {
        &self.nodes[..self.receiver]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RouteError {
    pub reporter: Addr,
    /// Who is to be told.
    pub notify: Addr,
    pub salvage: u8,
    pub fault: Fault,
}

impl RouteError {
    /// The link that it calls broken, if any.
    pub fn link(&self) -> Option<(Addr, Addr)> {
        match self.fault {
            Fault::Unreachable(neighbour) => Some((self.reporter, neighbour)),
            Fault::UnknownFlow(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// The reporter cannot reach this neighbour.
    Unreachable(Addr),
    /// The reporter knows no flow to this destination.
    UnknownFlow(Addr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub id: u16,
    pub target: Addr,
    /// The initiator, then each relay so far.
    pub record: Path,
    /// A route from `target`, for an initiator that has no other way to reply. It is boxed because
    /// requests are copied often and seldom have one.
    pub reply: Option<Box<Path>>,
    pub errors: Errors,
}

/// A reply, an acknowledgement or errors, on their way to one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct RoutedMessage {
    pub source: Addr,
    pub destination: Addr,
    /// A route from `destination`.
    pub reply: Option<Path>,
    /// Names something that `source` has received from `destination`.
    pub ack: Option<u16>,
    /// The last is for `destination`; any before it met a break on their own way.
    pub errors: Errors,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Control {
    Request(Request),
    RoutedMessage(RoutedMessage, Route),
    /// This node is stopping.
    Farewell(Addr),
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        datagram(self.record[0], EVERYONE, &self.errors, |out| {
            put_option(out, ROUTE_REQUEST, |out| {
                out.put_u16(self.id);
                put_addresses(out, &[self.target]);
                put_addresses(out, &self.record[1..]);
            });
            if let Some(reply) = &self.reply {
                put_reply(out, reply);
            }
        })
    }
}

impl RoutedMessage {
    pub fn encode(&self, route: &Route) -> Vec<u8> {
        datagram(self.source, self.destination, &self.errors, |out| {
            if let Some(reply) = &self.reply {
                put_reply(out, reply);
            }
            if let Some(id) = self.ack {
                put_option(out, ACKNOWLEDGEMENT, |out| {
                    out.put_u16(id);
                    put_addresses(out, &[self.source, self.destination]);
                });
            }
            put_route(out, route);
        })
    }
}

/// A broadcast error in which a node calls itself unreachable.
pub(super) fn farewell(node: Addr) -> Vec<u8> {
    let fault = Fault::Unreachable(node);
    let error = RouteError { reporter: node, notify: EVERYONE, salvage: 0, fault };
    datagram(node, EVERYONE, &[error], |_| {})
}

impl Control {
    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        let (source, rest) = address(wire::body(WireId::Dsr, datagram)?)?;
        let (destination, rest) = address(rest)?;
        let (mut request, mut reply, mut route, mut errors) = (None, None, None, Errors::new());
        let mut ack = None;
        for_each_option(rest, |kind, data, _| {
            match (kind, data) {
                (ROUTE_REQUEST, [high, low, rest @ ..]) if request.is_none() => {
                    request = Some((u16::from_be_bytes([*high, *low]), address(rest)?));
                }
                (ROUTE_REPLY, [_, nodes @ ..]) if !nodes.is_empty() => {
                    reply.get_or_insert(nodes);
                }
                (ROUTE_ERROR, _) if errors.len() < MAX_ERRORS => errors.extend(read_error(data)?),
                (ACKNOWLEDGEMENT, &[high, low, ..]) => ack = Some(u16::from_be_bytes([high, low])),
                (SOURCE_ROUTE, _) if route.is_none() => route = Some(data),
                (ROUTE_REQUEST | ROUTE_REPLY | ROUTE_ERROR, _) => return Err(Malformed),
                _ => skip(kind)?,
            }
            Ok(())
        })?;
        match (request, route) {
            (Some((id, (target, relays))), None) if destination == EVERYONE => {
                let record = read_path(Some(source), relays, None)?;
                let reply = reply.map(|nodes| read_path(Some(target), nodes, None).map(Box::new));
                let reply = reply.transpose()?;
                let sound = target.is_host()
                    && !record.contains(&target)
                    && reply.as_ref().is_none_or(|path| path.last() == Some(&source));
                sound.then_some(Self::Request(Request { id, target, record, reply, errors }))
            }
            (None, Some(route)) if source.is_host() => {
                let reply = reply.map(|nodes| read_path(Some(destination), nodes, None));
                let message =
                    RoutedMessage { source, destination, reply: reply.transpose()?, ack, errors };
                Some(Self::RoutedMessage(message, read_route(source, destination, route)?))
            }
            (None, None) => {
                let leaves = errors.iter().any(|error| error.fault == Fault::Unreachable(source));
                leaves.then_some(Self::Farewell(source))
            }
            _ => None,
        }
        .ok_or(Malformed)
    }
}

/// The header of a data packet that carries its route. One that follows a flow has no header.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct DataHeader {
    pub route: Route,
    /// Whether the relays are to remember the route as the default flow.
    pub establishes_flow: bool,
    /// Where the byte with Segments Left is.
    cursor: usize,
}

impl DataHeader {
    /// `flow` is the id and the lifetime in seconds of a flow to establish.
    pub fn encode(route: &Route, flow: Option<(u16, u16)>) -> Bytes {
        let mut out = Vec::with_capacity(8 + 4 * route.nodes.len());
        if let Some((id, _)) = flow {
            out.extend([DSR, FLOW_FLAG]);
            out.put_u16(id);
        }
        put_options(&mut out, IPV4, |out| {
            if let Some((_, seconds)) = flow {
                put_option(out, TIMEOUT, |out| out.put_u16(seconds));
            }
            put_route(out, route);
        });
        out.into()
    }

    pub fn decode(packet: &Packet) -> Result<Self, Rejection> {
        let (establishes_flow, options) = match &packet.header[..] {
            header if header.len() > MAX_HEADER => return Err(Malformed),
            [_, flags, _, _, options @ ..] if flags & FLOW_FLAG != 0 => (true, options),
            options => (false, options),
        };
        let mut found = None;
        for_each_option(options, |kind, data, following| {
            if kind == SOURCE_ROUTE && found.is_none() {
                found = Some((data, packet.header.len() - following - data.len() + 1));
                return Ok(());
            }
            skip(kind)
        })?;
        let (data, cursor) = found.ok_or(Malformed)?;
        let route = read_route(packet.source, packet.destination, data)?;
        Ok(Self { route, establishes_flow, cursor })
    }

    /// The bytes that this was decoded from, one hop later. Unknown options stay.
    pub fn advance(&self, header: &[u8]) -> Bytes {
        let mut header = header.to_vec();
        header[self.cursor] = header[self.cursor].wrapping_sub(1);
        if self.establishes_flow {
            header[1] = header[1].wrapping_add(1) | FLOW_FLAG;
        }
        header.into()
    }
}

fn datagram(
    source: Addr,
    destination: Addr,
    errors: &[RouteError],
    rest: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut out = Vec::with_capacity(96);
    out.extend(wire::header(WireId::Dsr));
    put_addresses(&mut out, &[source, destination]);
    put_options(&mut out, NOTHING, |out| {
        errors.iter().for_each(|error| put_error(out, error));
        rest(out);
    });
    out
}

fn put_options(out: &mut Vec<u8>, next_header: u8, options: impl FnOnce(&mut Vec<u8>)) {
    out.extend([next_header, 0, 0, 0]);
    let start = out.len();
    options(out);
    let length = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

fn put_option(out: &mut Vec<u8>, kind: u8, data: impl FnOnce(&mut Vec<u8>)) {
    out.extend([kind, 0]);
    let start = out.len();
    data(out);
    out[start - 1] = (out.len() - start) as u8;
}

fn put_addresses(out: &mut Vec<u8>, addresses: &[Addr]) {
    addresses.iter().for_each(|address| out.extend(address.0.to_be_bytes()));
}

fn put_reply(out: &mut Vec<u8>, path: &[Addr]) {
    put_option(out, ROUTE_REPLY, |out| {
        out.put_u8(0);
        put_addresses(out, &path[1..]);
    });
}

fn put_error(out: &mut Vec<u8>, error: &RouteError) {
    let (kind, subject) = match error.fault {
        Fault::Unreachable(node) => (NODE_UNREACHABLE, node),
        Fault::UnknownFlow(destination) => (DEFAULT_FLOW_UNKNOWN, destination),
    };
    put_option(out, ROUTE_ERROR, |out| {
        out.extend([kind, error.salvage]);
        put_addresses(out, &[error.reporter, error.notify, subject]);
    });
}

/// A salvaged route may start anywhere, so it lists its first node (section 8.3.6).
fn put_route(out: &mut Vec<u8>, route: &Route) {
    let last = route.nodes.len() - 1;
    put_option(out, SOURCE_ROUTE, |out| {
        out.put_u16(u16::from(route.salvage) << 6 | (last - route.receiver) as u16);
        put_addresses(out, &route.nodes[usize::from(route.salvage == 0)..last]);
    });
}

/// Visits the type and data of each option in an options header, with the count of bytes after it.
fn for_each_option<'a>(
    header: &'a [u8],
    mut visit: impl FnMut(u8, &'a [u8], usize) -> Result<(), Rejection>,
) -> Result<(), Rejection> {
    let (&[_, flags, high, low], mut rest) = header.split_first_chunk().ok_or(Malformed)?;
    if flags & FLOW_FLAG != 0 || usize::from(u16::from_be_bytes([high, low])) != rest.len() {
        return Err(Malformed);
    }
    loop {
        rest = match rest {
            [] => return Ok(()),
            [PAD1, tail @ ..] => tail,
            [kind, length, tail @ ..] => {
                let (data, tail) = tail.split_at_checked(usize::from(*length)).ok_or(Malformed)?;
                visit(*kind, data, tail.len())?;
                tail
            }
            [_] => return Err(Malformed),
        };
    }
}

fn skip(kind: u8) -> Result<(), Rejection> {
    if kind & ESSENTIAL == ESSENTIAL { Err(Malformed) } else { Ok(()) }
}

fn address(bytes: &[u8]) -> Result<(Addr, &[u8]), Rejection> {
    let (octets, rest) = bytes.split_first_chunk().ok_or(Malformed)?;
    Ok((Addr(u32::from_be_bytes(*octets)), rest))
}

fn read_path(first: Option<Addr>, listed: &[u8], last: Option<Addr>) -> Result<Path, Rejection> {
    let (listed, []) = listed.as_chunks() else { return Err(Malformed) };
    let listed = listed.iter().map(|&octets| Addr(u32::from_be_bytes(octets)));
    let mut path = Path::new();
    first.into_iter().chain(listed).chain(last).for_each(|node| path.push(node));
    if is_sound(&path) { Ok(path) } else { Err(Malformed) }
}

fn read_route(source: Addr, destination: Addr, data: &[u8]) -> Result<Route, Rejection> {
    let (&fields, listed) = data.split_first_chunk().ok_or(Malformed)?;
    let fields = u16::from_be_bytes(fields);
    let (salvage, segments_left) = ((fields >> 6) as u8 & MAX_SALVAGE, usize::from(fields & 63));
    let nodes = read_path((salvage == 0).then_some(source), listed, Some(destination))?;
    match (nodes.len() - 1).saturating_sub(segments_left) {
        0 => Err(Malformed),
        receiver => Ok(Route { nodes, receiver, salvage }),
    }
}

/// `None` for a type of error that means nothing to us.
fn read_error(data: &[u8]) -> Result<Option<RouteError>, Rejection> {
    let (&[kind, salvage], rest) = data.split_first_chunk().ok_or(Malformed)?;
    let (reporter, rest) = address(rest)?;
    let (notify, rest) = address(rest)?;
    let fault = match kind {
        NODE_UNREACHABLE => Fault::Unreachable(address(rest)?.0),
        DEFAULT_FLOW_UNKNOWN => Fault::UnknownFlow(address(rest)?.0),
        _ => return Ok(None),
    };
    Ok(Some(RouteError { reporter, notify, salvage: salvage & MAX_SALVAGE, fault }))
}
