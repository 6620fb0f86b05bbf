//! One simulation: its flags, and running it.

use anyhow::{Result, ensure};

use super::frame::IP_HEADER;
use super::multicast::MulticastFlows;
use super::recorder::Recorder;
use super::settings::{Channel, Settings};
use super::wifi;
use super::world::World;
use crate::protocols::{Choice, Selection};
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Addr, Profile, Rng};
use crate::scenario::ignored::Ignored;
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
}

impl Job {
    pub fn selection(&self) -> Result<Selection> {
        self.choice.select(DEFAULT_PROFILE)
    }

    /// Equal for two jobs that are the same simulation, however their flags differ.
    pub fn essence(&self) -> String {
        let settings = Settings { given: Default::default(), ..self.settings.clone() };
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
        Ok(scenario)
    }

    /// Refuses flags that contradict each other.
    pub fn check(&self) -> Result<()> {
        let radio = &self.settings;
        self.selection()?;
        self.multicast.check(&self.spec)?;
        ensure!(radio.sense_range() >= radio.range, "--sense-range cannot be less than --range");
        if radio.channel == Channel::Wifi { wifi::check(radio) } else { Ok(()) }
    }

    /// Runs the protocol that the flags name.
    pub fn run(&self, scenario: &Scenario, recorder: &mut Recorder) -> Result<Metrics> {
        let protocol = self.selection()?;
        let path = data_path(&protocol);
        let stack = |address, rng| protocol.stack(address, path, Some(self.settings.range), rng);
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
        if path == DataPath::Direct && self.selection()?.descriptor.second_ip_header {
            world.tcp_headers += IP_HEADER as u32;
        }
        world.multicast = self.multicast.traffic(&self.spec, scenario)?;
        world.run()
    }
}

/// `paper` gets what its authors' simulator gave it, unless a real way of forwarding is asked for.
fn data_path(protocol: &Selection) -> DataPath {
    if protocol.profile == Profile::Paper && !protocol.forwarding_was_chosen {
        DataPath::Direct
    } else {
        protocol.data_path()
    }
}
