//! From the flags to a scenario: reads the files that they name, and generates the rest.

use anyhow::{Result, bail, ensure};

use super::given::Ignored;
use super::movement::Movement;
use super::read::{Format, Notes, Options};
use super::spec::Spec;
use super::traffic::Traffic;
use super::{faults, limits, mobility, patterns, read};

/// Everything about a run that does not depend on the protocol or the radio.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scenario {
    pub movement: Movement,
    pub traffic: Traffic,
    /// When it ends. The warm-up is part of that time.
    pub duration: f64,
    pub warm_up: f64,
    pub seed: u64,
    /// The times between which random flows start.
    #[cfg_attr(not(feature = "sim"), expect(dead_code))]
    pub starts: (f64, f64),
    /// The ids of the nodes that drop data, and the share that they drop.
    pub dropping: (Vec<u32>, f64),
    pub notes: Notes,
}

impl Scenario {
    /// The seconds after the warm-up, to the nanosecond.
    pub fn counted(&self) -> f64 {
        match self.warm_up {
            0.0 => self.duration,
            warm_up => ((self.duration - warm_up) * 1e9).round() / 1e9,
        }
    }

    /// The index of a node that the scenario's own flows, switches or faults name.
    pub fn index(&self, id: u32) -> usize {
        self.movement.index_of(id).expect("a scenario names only its own nodes")
    }
}

impl Spec {
    /// As [`Spec::build`], for a single run: a flag that is `ignored` is refused, or draws a warning.
    pub fn build_as_asked(
        &self,
        ignored: impl Fn(Option<Format>) -> Vec<Ignored>,
    ) -> Result<Scenario> {
        Ignored::refuse_mistakes(ignored(None))?;
        let mut scenario = self.build()?;
        let warnings = Ignored::refuse_mistakes(ignored(scenario.notes.format()))?;
        scenario.notes.warnings.extend(warnings);
        Ok(scenario)
    }

    pub fn build(&self) -> Result<Scenario> {
        let mut notes = Notes::default();
        self.build_from((self.movement(&mut notes)?, notes), self.traffic_file()?)
    }

    /// As [`Spec::build`], from what [`Spec::movement`] and [`Spec::traffic_file`] gave.
    pub fn build_from(
        &self,
        (mut movement, mut notes): (Movement, Notes),
        traffic_file: Option<(Traffic, Notes)>,
    ) -> Result<Scenario> {
        ensure!(self.duration > 0.0, "--duration must be more than 0");
        let (spec, mut traffic) = self.traffic(traffic_file, &movement, &mut notes)?;
        self.check_ends(&movement, &traffic)?;
        notes.switches.retain(|switch| !traffic.switches.contains(switch));
        traffic.switches.append(&mut notes.switches);
        traffic.switches.sort_by(|a, b| a.time.total_cmp(&b.time));

        let duration = notes.end_of_run(spec.end())?;
        let warm_up = self.warm_up;
        ensure!(
            duration - warm_up >= 1e-9 || warm_up == 0.0,
            "--warm-up leaves nothing of a run that ends at {duration} s"
        );
        notes.warnings.extend(traffic.never_started(&movement, duration));
        let packets: f64 = traffic.flows.iter().map(|flow| flow.expected_packets(duration)).sum();
        ensure!(
            packets <= limits::PACKETS,
            "this traffic is {packets:.1e} packets, and the limit is {:e}",
            limits::PACKETS
        );

        let choose = |wanted| faults::choose(self, wanted, &movement, &traffic);
        let dropping = (choose(("dropping-nodes", self.dropping_nodes))?, self.drop_share);
        faults::fail(&spec, &choose(("failing-nodes", self.failing_nodes))?, &mut movement)?;
        let (seed, starts) = (self.seed, spec.starts());
        Ok(Scenario { movement, traffic, duration, warm_up, seed, starts, dropping, notes })
    }

    /// The same scenario, without the flags that make no difference to it.
    #[cfg(feature = "sim")]
    pub fn simplified(&self) -> Self {
        let spec = Self { given: Default::default(), ..self.clone() };
        if self.never_leaves() {
            return Self { speed: 0.0, min_speed: 0.0, pause: 0.0, ..spec };
        }
        spec
    }

    pub fn movement(&self, notes: &mut Notes) -> Result<Movement> {
        let mut movement = match &self.movement[..] {
            [] => mobility::generate(self)?,
            paths => {
                let options = Options { has_traffic: self.is_one_file(), ..self.reading.clone() };
                read::movement(paths, &options, notes)?
            }
        };
        if let Some(path) = &self.activity {
            read::activity(path, &mut movement)?;
        }
        Ok(movement)
    }

    pub fn traffic_file(&self) -> Result<Option<(Traffic, Notes)>> {
        let (Some(path), mut notes) = (&self.traffic, Notes::default()) else { return Ok(None) };
        Ok(Some((
            read::traffic(path, self.skip_unsupported, self.is_one_file(), &mut notes)?,
            notes,
        )))
    }

    /// The traffic, and these flags with the duration that the files decide.
    pub fn traffic(
        &self,
        file: Option<(Traffic, Notes)>,
        movement: &Movement,
        notes: &mut Notes,
    ) -> Result<(Self, Traffic)> {
        let (from_file, its_notes) = file.unzip();
        notes.add_traffics(its_notes.unwrap_or_default());
        let mut spec = self.clone();
        if !self.given.has("duration") {
            let end = notes.duration_from_files(self.end(), self.plays_to_end)?;
            ensure!(end > self.warm_up, "--warm-up leaves nothing of a run that ends at {end} s");
            spec.duration = end - self.warm_up;
        }
        let traffic = from_file.map_or_else(|| patterns::generate(&spec, movement, notes), Ok)?;
        Ok((spec, traffic))
    }

    /// Whether the movement file is the traffic file too.
    pub fn is_one_file(&self) -> bool {
        self.traffic.as_slice() == self.movement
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
