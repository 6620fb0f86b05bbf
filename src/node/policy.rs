//! Which addresses are this node's, and which routes it takes from others.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use super::networks::{Networks, Standing, is_default};
use super::plan::Plan;
use crate::routing::Addr;

#[derive(Clone, Default)]
pub(crate) struct Policy {
    pub plan: Plan,
    pub networks: Networks,
    pub announce: Vec<IpNet>,
    pub gateway_priority: u8,
    pub accept: Vec<IpNet>,
    pub kernel_forwards: bool,
    pub routes_by_position: bool,
}

/// The prefix that holds this address alone.
pub(crate) fn host(address: Addr) -> IpNet {
    Ipv4Net::from(Ipv4Addr::from(address)).into()
}

pub(crate) fn ipv4(prefix: IpNet) -> Option<Ipv4Net> {
    if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None }
}

impl Policy {
    /// The networks behind this node that it has not withdrawn.
    pub fn offered(&self) -> impl Iterator<Item = IpNet> + Clone {
        self.announce.iter().copied().filter(|&it| self.networks.standing(it).is_offered())
    }

    pub fn is_gateway(&self) -> bool {
        self.offered().any(|prefix| prefix == IpNet::default())
    }

    /// Those, and its further addresses.
    pub fn announced(&self) -> impl Iterator<Item = IpNet> {
        self.offered().chain(self.plan.aliases.iter().map(|&alias| host(alias)))
    }

    /// The addresses whose packets enter the mesh here: those for a LAN, and those for the internet.
    pub fn sources(&self) -> [Vec<Ipv4Net>; 2] {
        [true, false].map(|from_internet| {
            let all = self.announced().chain(self.plan.address.map(host));
            let all = all.filter(|&it| from_internet || !is_default(it));
            Ipv4Net::aggregate(&all.filter_map(ipv4).collect())
        })
    }

    pub fn is_routable(&self, node: Addr) -> bool {
        self.plan.allows(host(node), &self.accept) && self.networks.objection(host(node)).is_none()
    }

    /// Why the offer of an `owner` so many `hops` away cannot be used, if it cannot.
    pub fn refusal(&self, prefix: IpNet, owner: Addr, hops: u8) -> Option<&'static str> {
        let owner_is_reachable = self.is_routable(owner) || hops == 1 || !self.kernel_forwards;
        if prefix != prefix.trunc() {
            Some("it is not a valid prefix")
        } else if prefix != IpNet::default()
            && self.offered().any(|own| own == prefix)
            && self.networks.standing(prefix) != Standing::Unrouted
        {
            Some("this node announces it too")
        } else if !self.plan.allows(prefix, &self.accept) {
            Some("it is this host's own, or --accept does not allow it")
        } else {
            let unreachable =
                (!owner_is_reachable).then_some("its owner is outside the mesh's prefix");
            self.networks.objection(prefix).or(unreachable)
        }
    }

    /// As in the FIB, the mesh's own prefix beats a wider one such as a default route.
    pub fn is_beaten_by_mesh(&self, prefix: IpNet, destination: IpAddr) -> bool {
        let mut meshes = self.plan.mesh.iter().map(|&mesh| IpNet::from(mesh));
        meshes.any(|mesh| mesh.contains(&destination) && prefix.contains(&mesh))
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(address) if self.plan.is_own(address.into()))
    }

    /// Whether the host itself would receive a packet for this address.
    pub fn is_local(&self, address: IpAddr) -> bool {
        let IpAddr::V4(address) = address else { return false };
        let is_own = |net: &Ipv4Net| [net.addr(), net.broadcast()].contains(&address);
        self.plan.is_in_mesh(address.into())
            || !Addr::from(address).is_host()
            || self.plan.local.iter().any(is_own)
    }
}
