//! Keeps each interface closed or open, as [`Closure`] wants.

use std::rc::Rc;

use anyhow::{Context, Result};

use super::join::Join;
use crate::linux::closure::Closed;
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::{Mode, Radio};
use crate::linux::tc;
use crate::node::host::Interface;
use crate::node::plan::Plan;
use crate::node::reach::closure::{Closure, Medium};
use crate::node::settings::Settings;
use crate::routing::Map;

/// Opens the interfaces when dropped.
pub(super) struct Closures {
    netlink: Rc<Netlink>,
    /// By index. One that is known to be open has `None`.
    interfaces: Map<u32, Option<Closed>>,
    pub warnings: Vec<String>,
}

impl Closures {
    pub fn new(netlink: Rc<Netlink>) -> Self {
        Self { netlink, interfaces: Map::default(), warnings: Vec::new() }
    }

    /// An interface that cannot be closed does not keep the others open.
    pub fn follow(
        &mut self,
        settings: &Settings,
        (plan, join): (&Plan, &Join),
        links: &[Interface],
        tun: Option<u32>,
    ) -> Result<()> {
        let (mut old, mut outcome) = (std::mem::take(&mut self.interfaces), Ok(()));
        self.warnings.clear();
        for link in links.iter().filter(|link| settings.scope.interfaces.contains(&link.name)) {
            let take_over = || Closed::new(self.netlink.clone(), link.index);
            let known = old.swap_remove(&link.index);
            let closure =
                || Closure::of(settings.protocol.descriptor.port, plan, link, medium(join, link));
            let Some(closure) = settings.encrypts().then(closure).flatten() else {
                // A killed daemon may have left it closed. With a key it stays so while we wait for it.
                if known.is_some() || !settings.encrypts() || join.has_taken(link) == Some(false) {
                    drop(known.unwrap_or_else(|| Some(take_over())));
                    self.interfaces.insert(link.index, None);
                }
                continue;
            };
            let closed = known.flatten().unwrap_or_else(take_over);
            outcome = outcome.and(closed.set(&closure, tun).with_context(|| {
                format!(
                    "the key cannot close {}, for which the kernel needs {}",
                    link.name,
                    tc::NEEDS
                )
            }));
            self.warnings.extend(closure.warning());
            self.interfaces.insert(link.index, Some(closed));
        }
        outcome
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
