//! Finds LANs that have the subnet of an uplink or of another LAN, whose hosts then get no answers.

use ipnet::IpNet;

use super::Node;
use crate::node::networks::is_default;
use crate::node::problems::{Check, Finding};
use crate::routing::secs;

impl Node {
    /// The lowest address on a LAN is elected to forward its multicast. So if this node is, a lower one
    /// that has the same subnet is on another LAN.
    pub(super) fn subnet_clashes(&self) -> Vec<Finding> {
        let is_elected = |name: &str| self.lans(self.now).any(|lan| lan == (name, true));
        let networks = &self.policy().networks;
        let mut findings = Vec::from_iter(networks.clashes().map(|it| Check::SameSubnet.finds(it)));
        let (uplinks, lans) = (Vec::from_iter(networks.uplink_subnets()), networks.lans());
        let announcements = &self.services.announcements;
        let is_lan =
            |prefix: IpNet| !is_default(prefix) && prefix.prefix_len() < prefix.max_prefix_len();
        for offer in announcements.offers().filter(|offer| is_lan(offer.prefix) && !offer.silent) {
            let (prefix, owner) = (offer.prefix, offer.owner);
            let found = |clash: String| {
                let text = format!("the LAN {prefix} of {} {clash}", self.roster.label(owner));
                Check::SameSubnet.finds_about(format!("{prefix} {owner}"), text)
            };
            // A gateway may well be on that very network, and finds a clash of its own by itself.
            if let Some((uplink, _)) = uplinks.iter().find(|(_, subnet)| subnet.contains(&prefix))
                && !announcements.is_offered(IpNet::default(), owner)
            {
                findings.push(found(format!(
                    "has the subnet of the uplink {uplink} here, so it gets no internet; give that \
                     LAN another subnet"
                )));
            } else if let Some((lan, _)) = lans.iter().find(|it| it.1 == prefix && is_elected(it.0))
                && owner < self.address
            {
                let clash =
                    format!("has the subnet of {lan} here; give one of the two another subnet");
                // If the other's cable has been pulled, its offer is withdrawn in this time.
                findings.push(Finding { patience: secs(8), ..found(clash) });
            }
        }
        findings
    }
}
