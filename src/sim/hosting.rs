//! What a run holds if it asks for the daemon's services.

use std::collections::VecDeque;

use anyhow::Result;

use super::frame::Frame;
use super::roles::{Role, ServiceFlags};
use crate::node::services::Services;
use crate::node::services::sessions::{Keys, Waiting};
use crate::protocols::Descriptor;
use crate::routing::stack::DataPath;
use crate::routing::{Rng, Time, earliest};
use crate::scenario::Scenario;

/// What all nodes have in common.
pub(super) struct Hosting {
    pub roles: Vec<Role>,
    pub keys: Option<Keys>,
    pub protocol: &'static Descriptor,
    pub seeds: Rng,
}

/// One node's services, until it leaves.
pub(super) struct Host {
    pub services: Services,
    /// Packets that wait for a route to their prefix, and until when.
    pub held: VecDeque<(Time, Frame)>,
    pub unproven: Waiting<Frame>,
}

impl Hosting {
    pub fn new(
        flags: &ServiceFlags,
        scenario: &Scenario,
        protocol: &'static Descriptor,
        path: DataPath,
    ) -> Result<Option<Box<Self>>> {
        if !flags.are_given() {
            return Ok(None);
        }
        let keys = flags
            .keyed
            .then(|| Keys { encrypts: path != DataPath::Kernel, ..Keys::numbered(&[1]) });
        let seeds = Rng::stream(scenario.seed, "services", 0);
        Ok(Some(Box::new(Self { roles: flags.roles(scenario)?, keys, protocol, seeds })))
    }
}

impl Host {
    pub fn deadline(&self) -> Option<Time> {
        earliest([self.services.deadline(), self.held.front().map(|held| held.0)])
    }
}
