//! From the flags to a scenario: reads the files that they name, and generates the rest.

use anyhow::{Result, bail, ensure};

use super::movement::Movement;
#[cfg(feature = "sim")]
use super::spec::Mobility;
use super::spec::Spec;
use super::traffic::Traffic;
use super::{limits, mobility, patterns, read};

/// Everything about a run that does not depend on the protocol or the radio.
#[derive(Clone, Debug)]
pub(crate) struct Scenario {
    pub movement: Movement,
    pub traffic: Traffic,
    pub duration: f64,
    pub seed: u64,
    /// What was left out of the files, for the user to see.
    pub warnings: Vec<String>,
}

impl Spec {
    pub fn build(&self) -> Result<Scenario> {
        ensure!(self.duration > 0.0, "--duration must be more than 0");
        let (movement, mut warnings) = (self.movement()?, Vec::new());
        let traffic = self.traffic(&movement, &mut warnings)?;
        self.check_ends(&movement, &traffic)?;
        let packets: f64 =
            traffic.flows.iter().map(|flow| flow.expected_packets(self.duration)).sum();
        ensure!(
            packets <= limits::PACKETS,
            "this traffic is {packets:.1e} packets, and the limit is {:e}",
            limits::PACKETS
        );
        Ok(Scenario { movement, traffic, duration: self.duration, seed: self.seed, warnings })
    }

    /// The same scenario, without the flags that make no difference to it.
    #[cfg(feature = "sim")]
    pub fn simplified(&self) -> Self {
        let never_leaves = self.pause * (1.0 - self.pause_spread) >= self.duration;
        if self.mobility == Mobility::RandomWaypoint && never_leaves {
            return Self { speed: 0.0, min_speed: 0.0, pause: 0.0, ..self.clone() };
        }
        self.clone()
    }

    pub fn movement(&self) -> Result<Movement> {
        self.movement.as_deref().map_or_else(|| mobility::generate(self), read::movement)
    }

    pub fn traffic(&self, movement: &Movement, warnings: &mut Vec<String>) -> Result<Traffic> {
        match &self.traffic {
            Some(path) => read::traffic(path, self.skip_unsupported, warnings),
            None => patterns::generate(self, &movement.ids),
        }
    }

    /// Refuses traffic that names a node which the movement lacks.
    pub fn check_ends(&self, movement: &Movement, traffic: &Traffic) -> Result<()> {
        let ends = traffic.flows.iter().flat_map(|flow| [flow.source, flow.destination]);
        let mut named = ends.chain(traffic.switches.iter().map(|switch| switch.node));
        if let (Some(id), Some(path)) =
            (named.find(|&id| movement.index_of(id).is_none()), &self.traffic)
        {
            let (count, first, last) =
                (movement.len(), movement.ids[0], movement.ids[movement.len() - 1]);
            bail!(
                "{} uses node {id}, but the movement has only {count} nodes, from {first} to {last}",
                path.display()
            );
        }
        Ok(())
    }
}
