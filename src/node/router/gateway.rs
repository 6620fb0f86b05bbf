//! The gateway in use, as `status` and the history tell of it.

use ipnet::IpNet;

use super::Node;
use crate::node::history::{Change, Topic};
use crate::node::host::Family;
use crate::node::problems::{Check, Finding};
use crate::node::services::announcements::Health;
use crate::routing::Addr;

impl Node {
    /// The node through which this one reaches the internet, which may be itself.
    pub fn gateway(&self) -> Option<Addr> {
        let other = self.services.prefixes.get(IpNet::default());
        self.services.gateway().filter(|&gateway| match gateway == self.address {
            true => !self.has_failed_uplink(),
            false => other.is_some_and(|offer| offer.health < Health::Doubtful),
        })
    }

    fn has_failed_uplink(&self) -> bool {
        self.services.uplink >= Health::Doubtful
    }

    pub(super) fn gateway_change(&mut self) -> Option<Change> {
        let new = self.gateway();
        let old = std::mem::replace(&mut self.last_gateway, new);
        self.has_had_gateway |= new.is_some();
        let label =
            |it| if it == self.address { "this node".into() } else { self.roster.label(it) };
        let text = match (old, new) {
            _ if old == new => return None,
            (Some(old), Some(new)) => {
                format!("the gateway is now {}, in place of {}", label(new), label(old))
            }
            (None, new) => format!("the gateway is now {}", label(new?)),
            (Some(old), None) => format!("there is no gateway now; it was {}", label(old)),
        };
        Some(Change { topic: Topic::Gateway, subject: String::new(), state: "changed", text })
    }

    /// A mesh that has never had a gateway may not be meant to.
    pub(super) fn missing_gateway(&self) -> Option<Finding> {
        let policy = self.policy();
        let is_wanted = policy.accept.contains(&IpNet::default())
            && (self.has_failed_uplink() || policy.networks.uplinks(Family::Ipv4).next().is_none());
        let mut offers = self.services.announcements.offers();
        let is_expected =
            self.has_had_gateway || offers.any(|offer| offer.prefix == IpNet::default());
        (is_wanted && is_expected && self.gateway().is_none()).then(|| {
            Check::NoGateway.finds(
                "no gateway in reach has an uplink, so there is no internet; check the gateways' \
                 modems, and `manetd nodes` for a lost gateway",
            )
        })
    }
}
