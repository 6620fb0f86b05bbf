//! The two tc filters of a [`Closure`]. They outlast a crash.
//!
//! A classic filter that reads beyond a frame returns 0, which here lets the frame pass. So each read
//! comes after a check of the length.

use std::io;
use std::rc::Rc;

use nix::libc;

use super::bpf::{Filter, Load};
use super::capture::ETHERNET_HEADER_LEN;
use super::multicast::DELIVERY_MAC;
use super::netlink::Netlink;
use super::tc::{Action, Filters, Slot, TC_ACT_SHOT, TC_ACT_UNSPEC};
use crate::node::arp;
use crate::node::reach::closure::Closure;
use crate::routing::wire::{self, WireId};

/// More would not fit into one branch of a filter. An address in a further prefix gets no ARP.
const MAX_PREFIXES: usize = 48;
const IP_LEN: u32 = 20;
const UDP_LEN: u32 = 8;
/// The client's port and the server's.
const DHCP: [u32; 2] = [68, 67];

/// Opens the interface when dropped, also if a killed daemon closed it.
pub(crate) struct Closed(Filters);

impl Closed {
    pub fn new(netlink: Rc<Netlink>, interface: u32) -> Self {
        Self(Filters::new(netlink, interface, [Slot::CLOSED_IN, Slot::CLOSED_OUT]))
    }

    /// What the host sends in clear goes to the TUN device, or nowhere while that is missing.
    pub fn set(&self, closure: &Closure, tun: Option<u32>) -> io::Result<()> {
        let dropping = Program { closure, pass: TC_ACT_UNSPEC, refuse: TC_ACT_SHOT };
        self.0.set(Slot::CLOSED_IN, &dropping.inward(), Action::Direct)?;
        let matching = Program { closure, pass: 0, refuse: u32::MAX };
        match tun {
            Some(tun) => self.0.set(Slot::CLOSED_OUT, &matching.outward(), Action::SendOn(tun)),
            None => self.0.set(Slot::CLOSED_OUT, &dropping.outward(), Action::Direct),
        }
    }
}

/// With the filter's two results.
struct Program<'a> {
    closure: &'a Closure,
    pass: u32,
    refuse: u32,
}

impl Program<'_> {
    fn inward(&self) -> Filter {
        let Closure { link, address, .. } = self.closure;
        let of_type = |kind: u8, then| Filter::on(Load::PacketType).if_equal(kind.into(), then);
        let mut filter = of_type(libc::PACKET_LOOPBACK, self.pass());
        if link.mac.is_some() {
            // A packet from the TUN device has no Ethernet header, so its IP length is all of its
            // length. A frame from the air that claims as much is too short, and the kernel drops it.
            let is_all = |length, then| Filter::on(length).xor(Load::Length).if_equal(0, then);
            let from_tun = is_all(Load::Half(2), is_all(Load::IpHalf(2), self.pass()));
            // A frame from the air to that address is of another type.
            let ours = Filter::if_frame_to(DELIVERY_MAC, self.pass()).then(if_ipv4(from_tun));
            filter = filter.then(of_type(libc::PACKET_HOST, ours));
        }
        // Linux forwards neither of these.
        let to_us = || {
            let own = Filter::on(self.word(16)).if_equal(address.map_or(0, |it| it.0), self.pass());
            of_type(libc::PACKET_BROADCAST, self.pass()).then(own)
        };
        let own = self.to_ports(&self.closure.own_ports, to_us);
        let others = self.to_ports(&self.closure.other_ports, || self.if_sealed(to_us()));
        filter.then(self.either_way(arp::TARGET_OFFSET, own.then(others), [DHCP[1], DHCP[0]]))
    }

    fn outward(&self) -> Filter {
        let sealed = self.to_ports(&self.closure.own_ports, || self.if_sealed(self.pass()));
        self.either_way(arp::SENDER_OFFSET, sealed, DHCP)
    }

    /// `own_end` is where ARP has this host's address.
    fn either_way(&self, own_end: u32, datagrams: Filter, [from, to]: [u32; 2]) -> Filter {
        let is_shared = self.closure.shared_with.is_some();
        let rest = || if is_shared { self.pass() } else { self.refuse() };
        let arp = self.if_long(arp::LEN as u32, self.if_mesh(own_end, || self.pass()));
        let dhcp = Filter::on(self.word(IP_LEN)).if_equal(from << 16 | to, self.pass());
        Filter::on(Load::EtherType)
            // 802.1X belongs to the link, which would fail without it.
            .if_equal(libc::ETH_P_PAE as u32, self.pass())
            .if_equal(libc::ETH_P_ARP as u32, arp.then(rest()))
            .unless_equal(libc::ETH_P_IP as u32, rest())
            .then(self.if_udp(datagrams))
            .then(Filter::on(Load::Length).if_below(self.start() + IP_LEN, self.refuse()))
            .then(self.if_mesh(12, || self.refuse()))
            .then(self.if_mesh(16, || self.refuse()))
            .then(self.if_udp(if self.closure.is_cable { dhcp } else { Filter::default() }))
            .then(rest())
    }

    /// For a whole UDP datagram without IP options.
    fn if_udp(&self, then: Filter) -> Filter {
        let udp = Filter::on(self.word(8)).and(0x00ff_0000).if_equal(17 << 16, then);
        let whole = Filter::on(self.word(4)).and(0x3fff).if_equal(0, udp);
        let plain = Filter::on(self.word(0)).and(0xff00_0000).if_equal(0x45 << 24, whole);
        self.if_long(IP_LEN + UDP_LEN, plain)
    }

    fn to_ports<'a>(
        &self,
        ports: impl IntoIterator<Item = &'a u16>,
        then: impl Fn() -> Filter,
    ) -> Filter {
        let port = || Filter::on(self.word(IP_LEN)).and(0xffff);
        ports.into_iter().map(|&it| port().if_equal(it.into(), then())).collect()
    }

    fn if_sealed(&self, then: Filter) -> Filter {
        let [a, b, c] = wire::header(WireId::Sealed);
        let start = Filter::on(self.word(IP_LEN + UDP_LEN)).and(0xffff_ff00);
        self.if_long(IP_LEN + UDP_LEN + 4, start.if_equal(u32::from_be_bytes([a, b, c, 0]), then))
    }

    fn if_mesh(&self, offset: u32, then: impl Fn() -> Filter) -> Filter {
        let within = |net: &ipnet::Ipv4Net| {
            let masked = Filter::on(self.word(offset)).and(net.netmask().to_bits());
            masked.if_equal(net.network().to_bits(), then())
        };
        self.closure.mesh.iter().take(MAX_PREFIXES).map(within).collect()
    }

    fn if_long(&self, length: u32, then: Filter) -> Filter {
        Filter::on(Load::Length).unless_below(self.start() + length, then)
    }

    fn start(&self) -> u32 {
        if self.closure.link.is_ethernet { ETHERNET_HEADER_LEN as u32 } else { 0 }
    }

    /// From the end of the link's header. Only `Word` also reads a frame that the driver has left in
    /// pages, as some radios' do.
    fn word(&self, offset: u32) -> Load {
        match self.closure.link.is_ethernet {
            true => Load::Word(self.start() + offset),
            false => Load::IpWord(offset),
        }
    }

    fn pass(&self) -> Filter {
        Filter::accept(self.pass)
    }

    fn refuse(&self) -> Filter {
        Filter::accept(self.refuse)
    }
}

fn if_ipv4(then: Filter) -> Filter {
    Filter::on(Load::EtherType).if_equal(libc::ETH_P_IP as u32, then)
}
