//! What the owner has asked of a node.

use ipnet::IpNet;

use super::host::Placement;
use super::multicast::Groups;
use super::networks::Setup;
use super::plan::{Plan, Scope};
use super::policy::Policy;
use super::services::sessions::Keys;
use crate::protocols::{Choice, Forwarding, Selection};

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Relay {
    #[default]
    Always,
    /// Only where there is no other way, as for a drone or a node on its last battery
    LastResort,
    /// For a leaf, which still serves its own LANs, clients and uplink
    Never,
}

pub(crate) struct Settings {
    pub protocol: Selection,
    /// What `protocol` was made from. When it changes, the protocol is restarted.
    pub choice: Choice,
    pub scope: Scope,
    pub keys: Option<Keys>,
    pub relay: Relay,
    pub gateway: bool,
    pub gateway_priority: u8,
    pub announce: Vec<IpNet>,
    pub accept: Vec<IpNet>,
    pub placement: Placement,
    /// Whether the owner chose the placement's metric.
    pub has_own_metric: bool,
    pub groups: Groups,
}

impl Settings {
    pub fn kernel_forwards(&self) -> bool {
        self.protocol.forwarding == Forwarding::Kernel
    }

    pub fn encrypts(&self) -> bool {
        self.keys.as_ref().is_some_and(|keys| keys.encrypts)
    }

    /// Without what only the driver knows, such as the TUN device.
    pub fn setup(&self, plan: &Plan) -> Setup {
        Setup {
            address: plan.address,
            mesh: plan.mesh.clone(),
            interfaces: self.scope.interfaces.clone(),
            usable: plan.usable.clone(),
            clients: plan.clients.iter().map(|link| link.name.clone()).collect(),
            kernel_forwards: self.kernel_forwards(),
            gateway: self.gateway,
            announce: self.announce.clone(),
            accept: self.accept.clone(),
            table: self.placement.table,
            metric: self.has_own_metric.then_some(self.placement.metric),
            protocol: self.placement.protocol,
            ..Setup::default()
        }
    }

    /// Without the host's networks, which are known later.
    pub(super) fn policy(&self, plan: Plan) -> Policy {
        Policy {
            plan,
            gateway_priority: self.gateway_priority,
            announce: self.announce.clone(),
            accept: self.accept.clone(),
            kernel_forwards: self.kernel_forwards(),
            routes_by_position: self.protocol.descriptor.needs_position,
            ..Policy::default()
        }
    }
}
