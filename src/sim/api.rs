use std::ffi::OsString;
use std::fmt;

use clap::Parser;

use super::job::Job;
use super::recorder::Recorder;
use crate::protocols;
use crate::routing::stack::{DataPath, Stack};
use crate::routing::{Protocol, Setup};
use crate::scenario::Scenario;
use crate::scenario::given::Ignored;
use crate::scenario::metrics::Metrics;

/// Why a simulation could not run.
///
/// ```
/// use manetd::sim::{ErrorKind, Simulation};
///
/// let failure = Simulation::from_flags(["--movement", "no-such-file"])?.run().unwrap_err();
/// assert_eq!(failure.kind(), ErrorKind::Io);
/// # Ok::<(), manetd::sim::Error>(())
/// ```
#[derive(Debug)]
pub struct Error(ErrorKind, anyhow::Error);

/// What an [`Error`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A flag, a protocol or a parameter is unknown, has a bad value, contradicts another or has no effect.
    Flags,
    /// A movement or traffic file cannot be read.
    Io,
    /// The movement or the traffic is malformed, impossible or beyond the limits.
    Scenario,
    /// The protocol broke its contract, as by a deadline that never moves on.
    Protocol,
}

impl Error {
    /// What it is about.
    pub fn kind(&self) -> ErrorKind {
        self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.1.source()
    }
}

/// Adds a protocol of your own to those that `--proto` and sweep files can name.
///
/// Each parameter is a name for `--set` and a default. `make` gets their values in the same order,
/// and makes one node. Call this and then [`crate::main`], and your program has all of manetd's
/// commands; `examples/gradient.rs` does so.
pub fn register<const N: usize>(
    name: &'static str,
    parameters: [(&'static str, f64); N],
    make: impl Fn(&Setup, [f64; N]) -> Box<dyn Protocol> + Send + Sync + 'static,
) -> Result<(), Error> {
    let make = move |setup: &Setup, values: &[(&str, f64)]| {
        make(setup, std::array::from_fn(|at| values[at].1))
    };
    protocols::register(name, parameters.to_vec(), make)
        .map_err(|error| Error(ErrorKind::Flags, error))
}

/// A scenario and a radio, ready to run.
#[derive(Clone, Debug)]
pub struct Simulation(Job);

/// What a run measured.
#[derive(Clone, Debug)]
pub struct Results(Metrics);

impl Simulation {
    /// Takes the protocol, scenario and radio flags of `manetd sim`.
    pub fn from_flags(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, Error> {
        let job = Job::try_parse_from(flags.into_iter().map(Into::into));
        Ok(Self(job.map_err(|error| Error(ErrorKind::Flags, error.into()))?))
    }

    fn scenario(&self) -> Result<Scenario, Error> {
        self.0.check().map_err(|error| Error(ErrorKind::Flags, error))?;
        self.0.scenario().map_err(|error| match error.root_cause() {
            cause if cause.is::<Ignored>() => Error(ErrorKind::Flags, error),
            cause if cause.is::<std::io::Error>() => Error(ErrorKind::Io, error),
            _ => Error(ErrorKind::Scenario, error),
        })
    }

    /// Runs the protocol named by `--proto`.
    pub fn run(&self) -> Result<Results, Error> {
        Results::of(self.0.run(&self.scenario()?, &mut Recorder::default()))
    }

    /// Runs a protocol of your own, made for each node by `make`. It sees every packet, unless the
    /// flags say `--forwarding kernel`.
    pub fn run_with(&self, make: impl Fn(&Setup) -> Box<dyn Protocol>) -> Result<Results, Error> {
        let (Job { choice, settings, .. }, scenario) = (&self.0, self.scenario()?);
        let selection = self.0.selection().map_err(|error| Error(ErrorKind::Flags, error))?;
        let path =
            if choice.forwarding.is_some() { selection.data_path() } else { DataPath::Direct };
        let range = Some(settings.range_among(&scenario.movement));
        let stack = |address, rng| {
            let setup = Setup { address, sees_every_packet: path != DataPath::Kernel, range };
            Stack::new(address, path, make(&setup), selection.link.clone(), rng)
        };
        Results::of(self.0.run_stacks(&scenario, path, &stack, &mut Recorder::default()))
    }
}

impl Results {
    fn of(outcome: anyhow::Result<Metrics>) -> Result<Self, Error> {
        Ok(Self(outcome.map_err(|error| Error(ErrorKind::Protocol, error))?))
    }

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
