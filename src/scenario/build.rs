//! From the flags to a scenario: reads the files that they name, and generates the rest.

use anyhow::{Result, bail, ensure};

use super::movement::Movement;
use super::read::{Notes, Options};
#[cfg(feature = "sim")]
use super::spec::Mobility;
use super::spec::Spec;
use super::traffic::Traffic;
use super::{faults, limits, mobility, patterns, read};

/// Everything about a run that does not depend on the protocol or the radio.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scenario {
    pub movement: Movement,
    pub traffic: Traffic,
    pub duration: f64,
    pub seed: u64,
    /// The ids of the nodes that drop data, and the share that they drop.
    pub dropping: (Vec<u32>, f64),
    pub notes: Notes,
}

impl Scenario {
    /// The index of a node that the scenario's own flows, switches or faults name.
    pub fn index(&self, id: u32) -> usize {
        self.movement.index_of(id).expect("a scenario names only its own nodes")
    }
}

impl Spec {
    pub fn build(&self) -> Result<Scenario> {
        ensure!(self.duration > 0.0, "--duration must be more than 0");
        let mut notes = Notes::default();
        let mut movement = self.movement(&mut notes)?;
        let mut traffic = self.traffic(&movement, &mut notes)?;
        self.check_ends(&movement, &traffic)?;
        notes.switches.retain(|switch| !traffic.switches.contains(switch));
        traffic.switches.append(&mut notes.switches);
        traffic.switches.sort_by(|a, b| a.time.total_cmp(&b.time));

        let duration = notes.end_of_run(self.duration)?;
        let late = traffic.flows.iter().filter(|flow| flow.start >= duration).count();
        if let Some(path) = self.traffic.as_ref().filter(|_| late > 0) {
            let (path, all) = (path.display(), traffic.flows.len());
            notes.warnings.push(format!(
                "{path}: {late} of its {all} flows start after the run ends at {duration} s"
            ));
        }
        let packets: f64 = traffic.flows.iter().map(|flow| flow.expected_packets(duration)).sum();
        ensure!(
            packets <= limits::PACKETS,
            "this traffic is {packets:.1e} packets, and the limit is {:e}",
            limits::PACKETS
        );

        let choose = |wanted| faults::choose(self, wanted, &movement, &traffic);
        let dropping = (choose(("dropping-nodes", self.dropping_nodes))?, self.drop_share);
        faults::fail(self, &choose(("failing-nodes", self.failing_nodes))?, &mut movement)?;
        Ok(Scenario { movement, traffic, duration, seed: self.seed, dropping, notes })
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

    pub fn movement(&self, notes: &mut Notes) -> Result<Movement> {
        let Self { movement_format: format, presence, zero_speed, duration, .. } = *self;
        let has_traffic = self.traffic == self.movement;
        let mut movement = match &self.movement {
            Some(path) => read::movement(
                path,
                &Options { format, presence, zero_speed, duration, has_traffic },
                notes,
            )?,
            None if format.is_some() || presence.is_some() || zero_speed.is_some() => {
                bail!("--movement-format, --presence and --zero-speed need a --movement file")
            }
            None => mobility::generate(self)?,
        };
        if let Some(path) = &self.activity {
            read::activity(path, &mut movement)?;
        }
        Ok(movement)
    }

    pub fn traffic(&self, movement: &Movement, notes: &mut Notes) -> Result<Traffic> {
        match &self.traffic {
            Some(path) => {
                read::traffic(path, self.skip_unsupported, self.traffic == self.movement, notes)
            }
            None => patterns::generate(self, movement),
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
