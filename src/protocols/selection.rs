//! From what a user typed to a protocol that can be started.

use anyhow::{Result, anyhow, bail};

use super::{ALL, Blueprint, Descriptor, Forwarding, known};
use crate::routing::link::LinkConfig;
use crate::routing::parameters::{Parameter, Tunable};
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Addr, Profile, Rng, Setup};
use crate::suggest::did_you_mean;

/// The flags that choose a protocol, the same for every driver.
#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Protocol")]
pub(crate) struct Choice {
    /// mdsdv (the default), mdsdv0, dsdv, aodv, taodv, dsr, dream, idream, dst, best, olsr or gpsr; in the simulator also oracle
    #[arg(long, value_name = "P")]
    pub proto: Option<String>,
    /// Which set of parameters [default: paper in the simulator, field elsewhere]
    #[arg(long)]
    pub profile: Option<Profile>,
    /// How data crosses a node [default: the protocol's own]
    #[arg(long)]
    pub forwarding: Option<Forwarding>,
    /// Change one parameter; `manetd protocols P` lists them
    #[arg(long, value_name = "NAME=VALUE")]
    pub set: Vec<String>,
}

/// A protocol with all its settings checked.
pub(crate) struct Selection {
    pub descriptor: &'static Descriptor,
    pub profile: Profile,
    pub forwarding: Forwarding,
    pub forwarding_was_chosen: bool,
    pub link: LinkConfig,
    blueprint: Box<dyn Blueprint>,
}

pub(crate) fn find(name: &str) -> Result<&'static Descriptor> {
    known().into_iter().find(|descriptor| descriptor.name.eq_ignore_ascii_case(name)).ok_or_else(
        || {
            let names: Vec<_> = known().iter().map(|descriptor| descriptor.name).collect();
            anyhow!(
                "there is no protocol {name:?}{}\nThe protocols are {}.",
                did_you_mean(name, &names),
                names.join(", ")
            )
        },
    )
}

impl Choice {
    /// For a real node.
    pub fn select(&self, default_profile: Profile) -> Result<Selection> {
        let selection = self.select_for_simulator(default_profile)?;
        if selection.descriptor.is_oracle() {
            bail!("the oracle knows the whole network for free, so only the simulator can run it");
        }
        Ok(selection)
    }

    pub fn select_for_simulator(&self, default_profile: Profile) -> Result<Selection> {
        let descriptor = self.proto.as_deref().map_or(Ok(ALL[0]), find)?;
        let profile = self.profile.unwrap_or(default_profile);
        let forwarding = self.forwarding.unwrap_or(descriptor.forwarding);
        if forwarding == Forwarding::Kernel
            && descriptor.forwarding == Forwarding::Tunnel
            && descriptor.is_built_in()
        {
            bail!(
                "{} puts a header on every packet, which the kernel cannot do: use tunnel forwarding",
                descriptor.name
            );
        }
        let (blueprint, link) = ((descriptor.configure)(profile), LinkConfig::new(profile));
        let forwarding_was_chosen = self.forwarding.is_some();
        let mut selection =
            Selection { descriptor, profile, forwarding, forwarding_was_chosen, blueprint, link };
        for setting in &self.set {
            let (name, value) = setting
                .split_once('=')
                .ok_or_else(|| anyhow!("--set {setting:?}: expected NAME=VALUE"))?;
            selection.set(name.trim(), value.trim())?;
        }
        Ok(selection)
    }
}

impl Selection {
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match self.blueprint.parameters().set(name, value).or_else(|| self.link.set(name, value)) {
            Some(outcome) => outcome
                .map_err(|expected| anyhow!("parameter {name} cannot be {value:?}: {expected}")),
            None => {
                let names: Vec<_> =
                    self.parameters().iter().map(|parameter| parameter.name).collect();
                let (protocol, hint) = (self.descriptor.name, did_you_mean(name, &names));
                bail!(
                    "{protocol} has no parameter {name:?}{hint}\n`manetd protocols {protocol}` lists them."
                )
            }
        }
    }

    pub fn parameters(&mut self) -> Vec<Parameter> {
        [self.blueprint.parameters().list(), self.link.list()].concat()
    }

    /// The path that data takes on a real node.
    pub fn data_path(&self) -> DataPath {
        if self.forwarding == Forwarding::Kernel { DataPath::Kernel } else { DataPath::Tunnel }
    }

    /// One node, not yet started.
    pub fn stack(&self, address: Addr, path: DataPath, range: Option<f64>, rng: Rng) -> Stack {
        let protocol = self.blueprint.build(&Setup {
            address,
            sees_every_packet: path != DataPath::Kernel,
            range,
        });
        Stack::new(address, path, protocol, self.link.clone(), rng)
    }
}
