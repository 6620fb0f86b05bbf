//! Keeps each interface closed or open, as [`Closure`] wants.

use std::rc::Rc;

use anyhow::{Context, Result};

use super::join::Join;
use super::radio_mtu;
use crate::linux::closure::Closed;
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::{Mode, Radio};
use crate::linux::tc;
use crate::node::host::Interface;
use crate::node::plan::Plan;
use crate::node::reach::closure::{Closure, Medium};
use crate::node::router::mtu_for_full_packets;
use crate::node::settings::Settings;
use crate::routing::Map;

/// Opens the interfaces when dropped.
pub(super) struct Closures {
    netlink: Rc<Netlink>,
    /// By index. One that is known to be open has `None`.
    interfaces: Map<u32, Option<Held>>,
    pub warnings: Vec<String>,
}

/// Puts the interface back when dropped, also if it was a killed daemon that closed it.
struct Held {
    netlink: Rc<Netlink>,
    index: u32,
    closed: Closed,
}

impl Drop for Held {
    fn drop(&mut self) {
        radio_mtu::set(&self.netlink, self.index, None);
    }
}

impl Closures {
    pub fn new(netlink: Rc<Netlink>) -> Self {
        Self { netlink, interfaces: Map::default(), warnings: Vec::new() }
    }

    /// An interface that cannot be closed does not keep the others open. True if an MTU has changed.
    pub fn follow(
        &mut self,
        settings: &Settings,
        (plan, join): (&Plan, &Join),
        links: &[Interface],
        tun: Option<u32>,
    ) -> Result<bool> {
        let (mut old, mut outcome) = (std::mem::take(&mut self.interfaces), Ok(()));
        let (protocol, mut has_changed) = (settings.protocol.descriptor, false);
        self.warnings.clear();
        for link in links.iter().filter(|link| settings.scope.interfaces.contains(&link.name)) {
            let (netlink, index) = (self.netlink.clone(), link.index);
            let take_over = || Held { closed: Closed::new(netlink.clone(), index), netlink, index };
            let known = old.swap_remove(&index);
            let closure = || Closure::of(protocol.port, plan, link, medium(join, link));
            let Some(closure) = settings.encrypts().then(closure).flatten() else {
                // A killed daemon may have left it closed. With a key it stays so while we wait for it.
                if known.is_some() || !settings.encrypts() || join.has_taken(link) == Some(false) {
                    has_changed |=
                        radio_mtu::is_ours(link.mtu) && radio_mtu::set(&self.netlink, index, None);
                    drop(known.unwrap_or_else(|| Some(take_over())));
                    self.interfaces.insert(link.index, None);
                }
                continue;
            };
            let held = known.flatten().unwrap_or_else(take_over);
            outcome = outcome.and(held.closed.set(&closure, tun).with_context(|| {
                format!(
                    "the key cannot close {}, for which the kernel needs {}",
                    link.name,
                    tc::NEEDS
                )
            }));
            let full = mtu_for_full_packets(protocol);
            has_changed |= !closure.is_cable
                && link.mtu != full
                && radio_mtu::set(&self.netlink, index, Some(full));
            self.warnings.extend(closure.warning());
            self.interfaces.insert(link.index, Some(held));
        }
        outcome.map(|()| has_changed)
    }
}

fn medium(join: &Join, link: &Interface) -> Medium {
    let is_on_the_air = |radio: Radio| radio.mode().is_ok_and(Mode::is_peer_to_peer);
    match join.has_taken(link) {
        Some(true) => Medium::Joined,
        Some(false) => Medium::Untaken,
        None if Radio::open(link.index).is_some_and(is_on_the_air) => Medium::Air,
        None => Medium::Cable,
    }
}
