//! Raising a radio's MTU, so that a full packet still fits one frame once it is sealed.
//!
//! Only the standard MTU is raised, and only to a few odd values. So what a killed daemon has left
//! can be told from the owner's choice without a record.

use crate::linux::links::{dump_links, set_mtu};
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::Radio;
use crate::node::router::{STANDARD_MTU, mtu_for_full_packets};
use crate::protocols;

pub(super) fn is_ours(mtu: usize) -> bool {
    protocols::ALL.iter().any(|protocol| mtu_for_full_packets(protocol) == mtu)
}

/// `None` puts it back. True if it has changed. A radio may refuse, and the mesh then keeps to its MTU.
pub(super) fn set(netlink: &Netlink, index: u32, raised: Option<usize>) -> bool {
    let read = || Some(dump_links(netlink).ok()?.iter().find(|link| link.index == index)?.mtu);
    let wanted = raised.unwrap_or(STANDARD_MTU);
    Radio::open(index).is_some()
        && read().is_some_and(|mtu| mtu != wanted && (mtu == STANDARD_MTU || is_ours(mtu)))
        && set_mtu(netlink, index, wanted).is_ok()
        && read() == Some(wanted)
}
