//! Closing the mesh's interfaces. With a key, "the mesh" is only what has been decrypted.

use ipnet::Ipv4Net;

use crate::node::host::Interface;
use crate::node::plan::Plan;
use crate::protocols;
use crate::routing::{Addr, Set, wire};

/// What may cross a closed interface, besides sealed datagrams and ARP for the mesh's addresses.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Closure {
    pub link: Interface,
    pub address: Option<Addr>,
    pub mesh: Vec<Ipv4Net>,
    /// The daemon holds these, and gets any datagram for them, so that it can name a mismatch.
    pub own_ports: Set<u16>,
    /// Of the other protocols. Another program may hold one.
    pub other_ports: Set<u16>,
    /// It passes DHCP then, since it may be waiting for a lease in another network.
    pub is_cable: bool,
    /// That other network. Its traffic passes, unless it has an address of the mesh.
    pub shared_with: Option<Ipv4Net>,
}

/// What the driver knows of an interface that the owner has named.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Medium {
    /// A radio in ad hoc or 802.11s mode, which anyone in range can reach.
    Air,
    /// The same, and `--join` has taken it.
    Joined,
    /// A radio that `--join` has yet to take. It may be the host's way into its home network.
    Untaken,
    Cable,
}

impl Closure {
    /// For a node whose protocol has this `port`. `None` for an interface that is not the mesh's, for now.
    pub fn of(port: u16, plan: &Plan, link: &Interface, medium: Medium) -> Option<Self> {
        let is_mesh = |net: &Ipv4Net| plan.is_in_mesh(net.addr().into());
        let other = link.addresses.iter().find(|it| !is_mesh(it) && !it.addr().is_link_local());
        // One that waits for its carrier is closed already, or it would be open for a moment then.
        let will_route =
            link.addresses.iter().any(is_mesh) || (other.is_none() && plan.address.is_some());
        let is_closed = match medium {
            Medium::Joined => true,
            Medium::Untaken => false,
            _ => will_route || plan.usable.iter().any(|it| it.index == link.index),
        };
        let own_ports = Set::from_iter([wire::PORT, port]);
        let all_ports = protocols::ALL.iter().map(|protocol| protocol.port);
        is_closed.then(|| Self {
            link: link.clone(),
            address: plan.address,
            mesh: plan.mesh.clone(),
            other_ports: all_ports.filter(|port| !own_ports.contains(port)).collect(),
            own_ports,
            is_cable: medium == Medium::Cable,
            shared_with: other.filter(|_| medium == Medium::Cable).map(Ipv4Net::trunc),
        })
    }

    pub fn warning(&self) -> Option<String> {
        let (name, other) = (&self.link.name, self.shared_with?);
        Some(format!("{name} is also in {other}, which the key does not close"))
    }
}
