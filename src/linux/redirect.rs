//! Hides the TUN device behind a mesh interface, so that firewalls, NAT and bound sockets see
//! nothing but that interface.
//!
//! Routes for the daemon lead to a next hop on the interface that does not exist. A tc filter there
//! moves its frames to the TUN device, and another moves what the daemon writes to the interface's
//! input. The same two carry IPv4's multicast, since each further filter slows every packet.

use std::io;
use std::rc::Rc;

use ipnet::Ipv4Net;
use nix::libc;

use super::bpf::{Filter, Load};
use super::multicast::to_everyone;
use super::neighbours::Neighbour;
use super::netlink::Netlink;
use super::tc::{self, Action, Filters, Slot, TC_ACT_SHOT, TC_ACT_UNSPEC};
use crate::node::arp::Mac;
use crate::node::multicast::Carried;
use crate::node::reach::Guard;
use crate::node::router::NEXT_HOP;

const NEXT_HOP_MAC: Mac = *b"\x06manet";

/// Beyond this many, the filter would not be accepted.
const MAX_GUARDED: usize = 1000;

pub(crate) struct Redirect {
    netlink: Rc<Netlink>,
    pub interface: u32,
    filters: Filters,
}

impl Redirect {
    pub fn new(netlink: Rc<Netlink>, interface: u32) -> Self {
        let filters =
            Filters::new(netlink.clone(), interface, [Slot::UNICAST_IN, Slot::UNICAST_OUT]);
        Self { netlink, interface, filters }
    }

    /// Makes whatever is missing.
    pub fn install(&self, tun: u32, diverted: &Carried) -> io::Result<()> {
        let matches = || Filter::accept(u32::MAX);
        let to_next_hop = Filter::if_frame_to(NEXT_HOP_MAC, matches());
        let outward = to_next_hop.then(to_everyone(diverted, true));
        self.filters.set(Slot::UNICAST_OUT, &outward, Action::SendOn(tun))?;
        tc::set(
            &self.netlink,
            tun,
            Slot::UNICAST_IN,
            &matches(),
            Action::ReceiveOn(self.interface),
        )?;
        self.neighbour().set_permanent(&self.netlink, NEXT_HOP_MAC)
    }

    /// What the daemon writes passes any guard.
    pub fn set_guard(&self, wanted: Option<&Guard>) -> io::Result<()> {
        match wanted {
            Some(wanted) => self.filters.set(Slot::UNICAST_IN, &guard(wanted), Action::Direct),
            None => {
                self.filters.remove(Slot::UNICAST_IN);
                Ok(())
            }
        }
    }

    fn neighbour(&self) -> Neighbour {
        Neighbour { interface: self.interface, address: NEXT_HOP }
    }
}

impl Drop for Redirect {
    fn drop(&mut self) {
        let _ = self.neighbour().remove(&self.netlink);
    }
}

fn guard(prefixes: &Guard) -> Filter {
    let pass = || Filter::accept(TC_ACT_UNSPEC);
    let unicast = Filter::on(Load::PacketType)
        .unless_equal(libc::PACKET_HOST.into(), pass())
        // What the daemon writes has no Ethernet header, so its IP length is all of its length. A
        // frame from the air that claims as much is too short, and the kernel drops it.
        .load(Load::IpHalf(2))
        .xor(Load::Length)
        .if_equal(0, pass())
        .then(Filter::if_multicast(pass()));
    let add = |filter: Filter, &(prefix, passes): &(Ipv4Net, bool)| {
        let verdict = Filter::accept(if passes { TC_ACT_UNSPEC } else { TC_ACT_SHOT });
        let destination = filter.load(Load::IpWord(16)).and(prefix.netmask().to_bits());
        destination.if_equal(prefix.addr().to_bits(), verdict)
    };
    prefixes.iter().take(MAX_GUARDED).fold(unicast, add).then(Filter::accept(TC_ACT_SHOT))
}
