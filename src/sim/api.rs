use std::error::Error;
use std::ffi::OsString;

use clap::Parser;

use super::{Job, Recorder, settings};
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Protocol, Setup};
use crate::scenario::metrics::Metrics;

type Failure = Box<dyn Error + Send + Sync>;

/// A scenario and a radio, ready to run.
#[derive(Clone, Debug)]
pub struct Simulation(Job);

/// What a run measured.
#[derive(Clone, Debug)]
pub struct Results(Metrics);

impl Simulation {
    /// Takes the protocol, scenario and radio flags of `manetd sim`.
    pub fn from_flags(
        flags: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Result<Self, Failure> {
        Ok(Self(Job::try_parse_from(flags.into_iter().map(Into::into))?))
    }

    /// Runs the protocol named by `--proto`.
    pub fn run(&self) -> Result<Results, Failure> {
        Ok(Results(self.0.run(&mut Recorder::default())?))
    }

    /// Runs a protocol of your own, made for each node by `make`. It sees every packet, unless the
    /// flags say `--forwarding kernel`.
    pub fn run_with(&self, make: impl Fn(&Setup) -> Box<dyn Protocol>) -> Result<Results, Failure> {
        let Job { choice, spec, settings } = &self.0;
        let selection = choice.select(settings::DEFAULT_PROFILE)?;
        let path =
            if choice.forwarding.is_some() { selection.data_path() } else { DataPath::Direct };
        let stack = |address, rng| {
            let setup = Setup {
                address,
                sees_every_packet: path != DataPath::Kernel,
                range: Some(settings.range),
            };
            Stack::new(address, path, make(&setup), selection.link.clone(), rng)
        };
        Ok(Results(super::run_stacks(
            &spec.build()?,
            settings,
            path,
            &stack,
            &mut Recorder::default(),
        )?))
    }
}

impl Results {
    /// Data packets that applications sent.
    pub fn sent(&self) -> u64 {
        self.0.sent
    }

    /// Those that reached their destination.
    pub fn delivered(&self) -> u64 {
        self.0.delivered
    }

    /// Every figure, under the names that `manetd sim --json` uses.
    pub fn to_json(&self) -> String {
        serde_json::to_string(&self.0).expect("numbers and names are valid JSON")
    }
}
