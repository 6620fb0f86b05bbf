//! The kernel's netlink notifications, reduced to two: something has changed, or a neighbour does
//! not answer ARP.

use std::io;
use std::task::Context;

use netlink_packet_core::{NLM_F_REPLACE, NetlinkBuffer, Parseable};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteFlags, RouteHeader, RouteType};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;

use super::Readable;
use super::bpf::{Filter, Load};
use super::netlink::{DATAGRAM_LEN, messages};
use crate::node::router::NEXT_HOP;
use crate::routing::Addr;

/// Where a netlink header says whose request caused the message.
const SENDER_OFFSET: u32 = 12;
const RTM_NEWCHAIN: u16 = 100;
const RTM_DELCHAIN: u16 = 101;

pub(crate) enum Change {
    /// Interfaces, addresses, settings or routes may not be as we think.
    Anything,
    /// ARP has given up on a neighbour behind this interface.
    Unreachable(u32, Addr),
}

pub(crate) struct Notifications(Readable<Socket>);

impl Notifications {
    /// Changes made through the netlink socket with `own_port` are not reported.
    pub fn open(own_port: u32) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        let ours = u32::from_be_bytes(own_port.to_ne_bytes());
        Filter::on(Load::Word(SENDER_OFFSET))
            .if_equal(ours, Filter::reject())
            .then(Filter::accept(u32::MAX))
            .attach(&socket)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_NETCONF,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_TC,
        ] {
            socket.add_membership(group)?;
        }
        Readable::new(socket).map(Self)
    }

    pub fn is_ready(&self, cx: &mut Context<'_>) -> bool {
        self.0.is_ready(cx)
    }

    /// What one datagram says. `route_protocol` is the number that marks our routes.
    pub fn next(&self, route_protocol: u8) -> Option<Vec<Change>> {
        let read = self.0.read(|socket| {
            let mut datagram = Vec::with_capacity(DATAGRAM_LEN);
            socket.recv(&mut datagram, 0)?;
            Ok(messages(&datagram).filter_map(|message| change(&message, route_protocol)).collect())
        });
        // An error means that the socket overflowed, and anything may have been missed.
        Some(read?.unwrap_or_else(|_| vec![Change::Anything]))
    }
}

fn change(message: &NetlinkBuffer<&[u8]>, route_protocol: u8) -> Option<Change> {
    match message.message_type() {
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
            let route = RouteHeader::parse(message.payload()).ok()?;
            let matters = u8::from(route.protocol) == route_protocol
                || (matches!(route.kind, RouteType::Unicast | RouteType::Local)
                    && !route.flags.contains(RouteFlags::Cloned))
                || message.flags() & NLM_F_REPLACE != 0;
            matters.then_some(Change::Anything)
        }
        // An entry that someone flushes also passes through the failed state, but on their request.
        libc::RTM_NEWNEIGH if message.port_number() == 0 => {
            let entry = NeighbourMessage::parse(message.payload())
                .ok()
                .filter(|entry| entry.header.state == NeighbourState::Failed)?;
            entry.attributes.iter().find_map(|attribute| match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
                    Some(Change::Unreachable(entry.header.ifindex, Addr::from(*address)))
                }
                _ => None,
            })
        }
        libc::RTM_DELNEIGH => {
            let entry = NeighbourMessage::parse(message.payload()).ok()?;
            let ours = NeighbourAttribute::Destination(NeighbourAddress::Inet(NEXT_HOP));
            entry.attributes.contains(&ours).then_some(Change::Anything)
        }
        // Two daemons on one host would otherwise wake each other by renewing their filters.
        libc::RTM_NEWQDISC | libc::RTM_NEWTFILTER | libc::RTM_NEWACTION | libc::RTM_DELACTION => {
            None
        }
        RTM_NEWCHAIN | RTM_DELCHAIN => None,
        libc::RTM_NEWNEIGH | libc::RTM_GETNEIGH => None,
        _ => Some(Change::Anything),
    }
}
