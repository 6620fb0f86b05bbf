//! Classic BPF filters on an interface's `clsact` qdisc. The numbers are those of
//! `linux/pkt_cls.h`, `pkt_sched.h` and `tc_act/tc_mirred.h`.

use std::io;
use std::rc::Rc;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use nix::libc;

use super::attributes::{Attributes, Request};
use super::bpf::Filter;
use super::netlink::Netlink;

/// What a host needs for any of this.
pub(crate) const NEEDS: &str = "sch_ingress, cls_bpf and act_mirred \
    (on OpenWrt, kmod-sched-core and kmod-sched-bpf), and no `ingress` qdisc";

/// `struct tcmsg`.
const HEADER_LEN: usize = 20;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;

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
pub(super) const TC_ACT_UNSPEC: u32 = u32::MAX;
pub(super) const TC_ACT_SHOT: u32 = 2;
const TC_ACT_STOLEN: u32 = 4;

/// The place of one of our filters.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    hook: u32,
    priority: u32,
    ether_type: i32,
}

/// The priorities come ahead of filters that were given none, and are clear of the 1 that scripts like.
impl Slot {
    pub const UNICAST_IN: Self = Self { hook: INGRESS, priority: 7, ether_type: libc::ETH_P_IP };
    pub const UNICAST_OUT: Self = Self { hook: EGRESS, ..Self::UNICAST_IN };
    pub const DELIVERY: Self = Self { hook: EGRESS, priority: 8, ether_type: libc::ETH_P_ALL };
    pub const GROUPS_OUT: Self = Self { priority: 9, ..Self::DELIVERY };
    pub const CLOSED_OUT: Self = Self { priority: 10, ..Self::DELIVERY };
    pub const CLOSED_IN: Self = Self { hook: INGRESS, ..Self::CLOSED_OUT };
}

/// What becomes of a packet that a filter accepts.
#[derive(Clone, Copy)]
pub(super) enum Action {
    /// The filter returns the verdict itself.
    Direct,
    SendOn(u32),
    ReceiveOn(u32),
}

/// Our filters on one interface. They go when this is dropped.
pub(super) struct Filters {
    netlink: Rc<Netlink>,
    interface: u32,
    slots: [Slot; 2],
    /// Someone else made the interface's qdisc.
    qdisc_is_borrowed: bool,
}

impl Filters {
    /// Takes over what a killed daemon left.
    pub fn new(netlink: Rc<Netlink>, interface: u32, slots: [Slot; 2]) -> Self {
        let mut filters = Self { netlink, interface, slots, qdisc_is_borrowed: true };
        let mut exists = false;
        let listed = filters.netlink.dump(libc::RTM_GETQDISC, &header(0, 0, 0, 0), |qdisc| {
            exists |= word(qdisc, 4) == interface && word(qdisc, 12) == CLSACT;
        });
        filters.qdisc_is_borrowed =
            listed.is_err() || (exists && !filters.list(EGRESS).is_ok_and(|it| it.contains(&true)));
        filters
    }

    pub fn set(&self, slot: Slot, program: &Filter, action: Action) -> io::Result<()> {
        set(&self.netlink, self.interface, slot, program, action)
    }

    pub fn remove(&self, slot: Slot) {
        let _ = self.netlink.request(libc::RTM_DELTFILTER, 0, &filter(self.interface, slot));
    }

    /// For each filter on a hook, whether it is ours.
    fn list(&self, hook: u32) -> io::Result<Vec<bool>> {
        let (query, mut found) = (header(self.interface, 0, hook, 0), Vec::new());
        let ours = Slot::UNICAST_OUT.priority..=Slot::CLOSED_OUT.priority;
        self.netlink.dump(libc::RTM_GETTFILTER, &query, |filter| {
            let kind = Attributes::after(HEADER_LEN, filter).text(libc::TCA_KIND);
            found.push(ours.contains(&(word(filter, 16) >> 16)) && kind == Some("bpf"));
        })?;
        Ok(found)
    }
}

impl Drop for Filters {
    fn drop(&mut self) {
        self.slots.into_iter().for_each(|slot| self.remove(slot));
        let is_empty = |hook| self.list(hook).is_ok_and(|it| it.is_empty());
        if !self.qdisc_is_borrowed && is_empty(INGRESS) && is_empty(EGRESS) {
            let _ = self.netlink.request(libc::RTM_DELQDISC, 0, &qdisc(self.interface));
        }
    }
}

/// Adds or replaces a filter, and makes the qdisc if it is missing.
pub(super) fn set(
    netlink: &Netlink,
    interface: u32,
    slot: Slot,
    program: &Filter,
    action: Action,
) -> io::Result<()> {
    netlink.request(libc::RTM_NEWQDISC, NLM_F_CREATE, &qdisc(interface))?;
    let (count, bytes) = program.encode();
    let options =
        Request::default().with(TCA_BPF_OPS_LEN, &count.to_ne_bytes()).with(TCA_BPF_OPS, &bytes);
    let options = match action {
        Action::Direct => options.with(TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes()),
        Action::SendOn(target) => options.nest(TCA_BPF_ACT, &mirred(TCA_EGRESS_REDIR, target)),
        Action::ReceiveOn(target) => options.nest(TCA_BPF_ACT, &mirred(TCA_INGRESS_REDIR, target)),
    };
    let filter = filter(interface, slot).nest(libc::TCA_OPTIONS, &options);
    netlink.request(libc::RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, &filter)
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

fn filter(interface: u32, slot: Slot) -> Request {
    let info = slot.priority << 16 | u32::from((slot.ether_type as u16).to_be());
    // A handle of our own, so that another filter of this priority is neither replaced nor removed.
    header(interface, 0x6d61_6e65, slot.hook, info).text(libc::TCA_KIND, "bpf")
}

fn mirred(direction: u32, interface: u32) -> Request {
    // `struct tc_mirred`.
    let parameters = [0, 0, TC_ACT_STOLEN, 0, 0, direction, interface].map(u32::to_ne_bytes);
    let options = Request::default().with(TCA_MIRRED_PARMS, parameters.as_flattened());
    let action = Request::default().text(TCA_ACT_KIND, "mirred").nest(TCA_ACT_OPTIONS, &options);
    Request::default().nest(1, &action)
}
