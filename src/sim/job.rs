//! One simulation: its flags, and running it.

use anyhow::{Result, ensure};

use super::frame::IP_HEADER;
use super::hosting::Hosting;
use super::multicast::MulticastFlows;
use super::recorder::Recorder;
use super::roles::ServiceFlags;
use super::settings::{Channel, Settings};
use super::wifi;
use super::world::World;
use crate::protocols::{Choice, Selection};
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Addr, Profile, Rng};
use crate::scenario::given::Ignored;
use crate::scenario::metrics::Metrics;
use crate::scenario::read::Format;
use crate::scenario::{Scenario, Spec};

const DEFAULT_PROFILE: Profile = Profile::Paper;

/// Everything that decides a run's result.
#[derive(Clone, Debug, clap::Parser)]
#[command(no_binary_name = true, args_override_self = true, about = None, long_about = None)]
pub(crate) struct Job {
    #[command(flatten)]
    pub choice: Choice,
    #[command(flatten)]
    pub spec: Spec,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub multicast: MulticastFlows,
    #[command(flatten)]
    pub services: ServiceFlags,
}

impl Job {
    pub fn selection(&self) -> Result<Selection> {
        let mut selection = self.choice.select_for_simulator(DEFAULT_PROFILE)?;
        if self.services.keyed && !selection.forwarding_was_chosen {
            selection.forwarding = crate::protocols::Forwarding::Tunnel;
        }
        Ok(selection)
    }

    /// Equal for two jobs that are the same simulation, however their flags differ.
    pub fn essence(&self) -> String {
        let range = Some(self.settings.range());
        let settings = Settings { given: Default::default(), range, ..self.settings.clone() };
        format!("{:?}", Self { spec: self.spec.simplified(), settings, ..self.clone() })
    }

    /// The flags that were given and change nothing. Some depend on the movement file's `format`,
    /// which is known once it has been read.
    pub fn ignored(&self, format: Option<Format>) -> Vec<Ignored> {
        let has_multicast = self.multicast.multicast_flows > 0;
        [self.spec.ignored(format, has_multicast), self.settings.ignored()].concat()
    }

    /// The scenario of a single run, which refuses what a sweep tolerates: a flag that it ignores.
    pub fn scenario(&self) -> Result<Scenario> {
        self.check()?;
        let mut scenario = self.spec.build_as_asked(|format| self.ignored(format))?;
        if self.multicast.multicast_flows > 0 && scenario.starts.1 >= scenario.duration {
            let warning = "--start reaches past the run's end, so a multicast flow may never start";
            scenario.notes.warnings.push(warning.into());
        }
        self.warn_of_heights(&mut scenario)?;
        Ok(scenario)
    }

    /// Adds a warning for each part of the run that ignores the scenario's heights.
    pub fn warn_of_heights(&self, scenario: &mut Scenario) -> Result<()> {
        let (protocol, is_flat) = (self.selection()?.descriptor, scenario.movement.is_flat());
        let warnings = &mut scenario.notes.warnings;
        if protocol.needs_position && !is_flat {
            let name = protocol.name;
            warnings.push(format!("{name} ignores height: it routes as if all nodes were level"));
        }
        if self.settings.propagation.is_none() && (!is_flat || self.spec.min_height > 0.0) {
            let warning = "signals fall as if every node stood on the ground: \
                --propagation two-ray uses their heights, and --propagation ground does not";
            warnings.push(warning.into());
        }
        Ok(())
    }

    /// Refuses flags that contradict each other.
    pub fn check(&self) -> Result<()> {
        let radio = &self.settings;
        self.services.check(data_path(&self.selection()?))?;
        self.multicast.check(&self.spec)?;
        let range = radio.range();
        ensure!(
            radio.sense_range() >= range,
            "--sense-range cannot be less than --range, {range:.0} m"
        );
        if radio.channel == Channel::Wifi { wifi::check(radio) } else { Ok(()) }
    }

    /// Runs the protocol that the flags name.
    pub fn run(&self, scenario: &Scenario, recorder: &mut Recorder) -> Result<Metrics> {
        let protocol = self.selection()?;
        let path = data_path(&protocol);
        let range = self.settings.range_among(&scenario.movement);
        let stack = |address, rng| {
            let mut stack = protocol.stack(address, path, Some(range), rng);
            let rate = self.settings.basic_rate as f32;
            stack.broadcast_rate = rate..=rate;
            stack
        };
        recorder.control_port = protocol.descriptor.port;
        let metrics = self.run_stacks(scenario, path, &stack, recorder)?;
        let listed = protocol.descriptor.messages;
        debug_assert!(
            listed.is_empty() || metrics.control.keys().all(|kind| listed.contains(&kind.as_str())),
            "the descriptor lacks one of {:?}",
            metrics.control.keys()
        );
        Ok(metrics)
    }

    pub(super) fn run_stacks(
        &self,
        scenario: &Scenario,
        path: DataPath,
        stack: &dyn Fn(Addr, Rng) -> Stack,
        recorder: &mut Recorder,
    ) -> Result<Metrics> {
        self.check()?;
        let mut world = World::new(scenario, &self.settings, path, stack, recorder);
        let protocol = self.selection()?.descriptor;
        world.is_oracle = protocol.is_oracle();
        if path == DataPath::Direct && protocol.second_ip_header {
            world.tcp_headers += IP_HEADER as u32;
        }
        world.multicast = self.multicast.traffic(&self.spec, scenario)?;
        self.services.check(path)?;
        world.hosting = Hosting::new(&self.services, scenario, protocol, path)?;
        world.run()
    }
}

/// `paper` gets what its authors' simulator gave it, unless a real way of forwarding is asked for.
fn data_path(protocol: &Selection) -> DataPath {
    let is_as_published = protocol.profile == Profile::Paper && !protocol.forwarding_was_chosen;
    if is_as_published || protocol.descriptor.is_oracle() {
        DataPath::Direct
    } else {
        protocol.data_path()
    }
}
