//! Hides the TUN device behind a mesh interface, so that firewalls, NAT and bound sockets see
//! nothing but that interface.
//!
//! Routes for the daemon lead to a next hop on the interface that does not exist. A tc filter there
//! moves its frames to the TUN device, and another moves what the daemon writes to the interface's
//! input. The numbers are those of `linux/pkt_cls.h`, `pkt_sched.h` and `tc_act/tc_mirred.h`.

use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use nix::libc;

use super::arp::Mac;
use super::attributes::{Attributes, Request};
use super::bpf::{Filter, Load};
use super::netlink::Netlink;

/// The "IPv4 dummy address" of RFC 7600, which no host has.
pub(crate) const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const NEXT_HOP_MAC: Mac = *b"\x06manet";

/// `struct tcmsg`.
const HEADER_LEN: usize = 20;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
/// Ahead of filters that were given none, and clear of the 1 that scripts like.
const PRIORITY: u32 = 7;

const TCA_BPF_ACT: u16 = 1;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;
const TCA_EGRESS_REDIR: u32 = 1;
const TCA_INGRESS_REDIR: u32 = 3;
const TC_ACT_UNSPEC: u32 = u32::MAX;
const TC_ACT_SHOT: u32 = 2;
const TC_ACT_STOLEN: u32 = 4;

const ETHERNET_HEADER_LEN: u32 = 14;
/// Beyond this many, the filter would not be accepted.
const MAX_OWN_ADDRESSES: usize = 1000;

pub(crate) struct Redirect {
    netlink: Rc<Netlink>,
    pub interface: u32,
    /// Someone else made the interface's qdisc.
    qdisc_is_borrowed: bool,
}

impl Redirect {
    /// Takes over what a killed daemon left.
    pub fn new(netlink: Rc<Netlink>, interface: u32) -> Self {
        let mut redirect = Self { netlink, interface, qdisc_is_borrowed: true };
        let mut exists = false;
        let _ = redirect.netlink.dump(libc::RTM_GETQDISC, &header(0, 0, 0, 0), |qdisc| {
            exists |= word(qdisc, 4) == interface && word(qdisc, 12) == CLSACT;
        });
        redirect.qdisc_is_borrowed = exists && !redirect.filters(EGRESS).contains(&true);
        redirect
    }

    /// Makes whatever is missing. With `only_for`, unicasts from the air are dropped unless they
    /// are for one of those addresses, so that the interface may forward what the daemon writes.
    pub fn install(&self, tun: u32, only_for: Option<&[Ipv4Addr]>) -> io::Result<()> {
        for interface in [self.interface, tun] {
            self.netlink.request(libc::RTM_NEWQDISC, NLM_F_CREATE, &qdisc(interface))?;
        }
        let matches = || Filter::accept(u32::MAX);
        let [a, b, c, d, e, f] = NEXT_HOP_MAC;
        let to_next_hop = Filter::on(Load::Word(0))
            .unless_equal(u32::from_be_bytes([a, b, c, d]), Filter::reject())
            .load(Load::Half(4))
            .if_equal(u16::from_be_bytes([e, f]).into(), matches())
            .then(Filter::reject());
        self.add(self.interface, EGRESS, &mirred(&to_next_hop, TCA_EGRESS_REDIR, tun))?;
        self.add(tun, INGRESS, &mirred(&matches(), TCA_INGRESS_REDIR, self.interface))?;
        match only_for {
            Some(own) => {
                let direct = TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes();
                self.add(
                    self.interface,
                    INGRESS,
                    &program(&guard(own)).with(TCA_BPF_FLAGS, &direct),
                )?
            }
            None => self.remove(INGRESS),
        }
        let entry = self.neighbour().with(libc::NDA_LLADDR, &NEXT_HOP_MAC);
        self.netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_REPLACE, &entry)
    }

    fn add(&self, interface: u32, hook: u32, options: &Request) -> io::Result<()> {
        let filter = filter(interface, hook).nest(libc::TCA_OPTIONS, options);
        self.netlink.request(libc::RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, &filter)
    }

    fn remove(&self, hook: u32) {
        let _ = self.netlink.request(libc::RTM_DELTFILTER, 0, &filter(self.interface, hook));
    }

    /// For each filter on a hook, whether it is ours.
    fn filters(&self, hook: u32) -> Vec<bool> {
        let (query, mut found) = (header(self.interface, 0, hook, 0), Vec::new());
        let _ = self.netlink.dump(libc::RTM_GETTFILTER, &query, |filter| {
            let kind = Attributes::after(HEADER_LEN, filter).text(libc::TCA_KIND);
            found.push(word(filter, 16) >> 16 == PRIORITY && kind == Some("bpf"));
        });
        found
    }

    /// `struct ndmsg`, and the address.
    fn neighbour(&self) -> Request {
        let [a, b] = libc::NUD_PERMANENT.to_ne_bytes();
        let words = [[libc::AF_INET as u8, 0, 0, 0], self.interface.to_ne_bytes(), [a, b, 0, 0]];
        Request::new(words.as_flattened()).with(libc::NDA_DST, &NEXT_HOP.octets())
    }
}

impl Drop for Redirect {
    fn drop(&mut self) {
        let _ = self.netlink.request(libc::RTM_DELNEIGH, 0, &self.neighbour());
        [INGRESS, EGRESS].into_iter().for_each(|hook| self.remove(hook));
        let is_empty = |hook| self.filters(hook).is_empty();
        if !self.qdisc_is_borrowed && is_empty(INGRESS) && is_empty(EGRESS) {
            let _ = self.netlink.request(libc::RTM_DELQDISC, 0, &qdisc(self.interface));
        }
    }
}

fn guard(own: &[Ipv4Addr]) -> Filter {
    let pass = || Filter::accept(TC_ACT_UNSPEC);
    let unicast = Filter::on(Load::PacketType)
        .unless_equal(libc::PACKET_HOST.into(), pass())
        // What the daemon writes has no Ethernet header, so its IP length is all of its length. A
        // frame from the air that claims as much is too short, and the kernel drops it.
        .load(Load::IpHalf(2))
        .xor(Load::Length)
        .if_equal(0, pass())
        .load(Load::Word(ETHERNET_HEADER_LEN + 16));
    let own = own.iter().take(MAX_OWN_ADDRESSES);
    own.fold(unicast, |filter, address| filter.if_equal(address.to_bits(), pass()))
        .then(Filter::accept(TC_ACT_SHOT))
}

fn header(interface: u32, handle: u32, parent: u32, info: u32) -> Request {
    Request::new([0, interface, handle, parent, info].map(u32::to_ne_bytes).as_flattened())
}

fn word(header: &[u8], at: usize) -> u32 {
    header.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_ne_bytes(*bytes))
}

fn qdisc(interface: u32) -> Request {
    header(interface, CLSACT_HANDLE, CLSACT, 0).text(libc::TCA_KIND, "clsact")
}

fn filter(interface: u32, hook: u32) -> Request {
    let info = PRIORITY << 16 | u32::from((libc::ETH_P_IP as u16).to_be());
    // A handle of our own, so that another filter of this priority is neither replaced nor removed.
    header(interface, 0x6d61_6e65, hook, info).text(libc::TCA_KIND, "bpf")
}

fn program(filter: &Filter) -> Request {
    let (count, bytes) = filter.encode();
    Request::default().with(TCA_BPF_OPS_LEN, &count.to_ne_bytes()).with(TCA_BPF_OPS, &bytes)
}

fn mirred(filter: &Filter, direction: u32, interface: u32) -> Request {
    // `struct tc_mirred`.
    let parameters = [0, 0, TC_ACT_STOLEN, 0, 0, direction, interface].map(u32::to_ne_bytes);
    let options = Request::default().with(TCA_MIRRED_PARMS, parameters.as_flattened());
    let action = Request::default().text(TCA_ACT_KIND, "mirred").nest(TCA_ACT_OPTIONS, &options);
    program(filter).nest(TCA_BPF_ACT, &Request::default().nest(1, &action))
}
