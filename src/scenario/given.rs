//! Which flags were given, and a way to collect those of them that have no effect.

use std::fmt;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

/// The flags that were given and not left to their defaults, with `_` for `-`.
///
/// It must be the first field of its `Args`, since clap removes each flag as it fills a field.
#[derive(Clone, Debug, Default)]
pub(crate) struct Given(Vec<String>);

/// A flag that was given and changes nothing.
#[derive(Clone, Debug)]
pub(crate) struct Ignored {
    /// With `_` for `-`, as in a sweep file.
    pub flag: &'static str,
    why: String,
    /// The chosen model never uses it. Otherwise only another flag's value takes its effect away,
    /// as happens at one end of a series of runs.
    is_mistake: bool,
}

/// Collects the ignored flags among those given.
pub(crate) struct Rules<'a> {
    given: &'a Given,
    pub found: Vec<Ignored>,
}

impl Given {
    pub fn has(&self, flag: &str) -> bool {
        self.0.iter().any(|given| given == flag)
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules { given: self, found: Vec::new() }
    }
}

impl clap::FromArgMatches for Given {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_given = |id: &&str| matches.value_source(id) == Some(ValueSource::CommandLine);
        Ok(Self(matches.ids().map(|id| id.as_str()).filter(is_given).map(Into::into).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|more| self.0.extend(more.0))
    }
}

impl clap::Args for Given {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}

impl Ignored {
    /// Fails with the first mistake, and otherwise gives a warning for each flag.
    pub fn refuse_mistakes(all: Vec<Self>) -> Result<Vec<String>, Self> {
        let warning = |it: Self| if it.is_mistake { Err(it) } else { Ok(it.to_string()) };
        all.into_iter().map(warning).collect()
    }
}

impl fmt::Display for Ignored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--{} has no effect {}", self.flag.replace('_', "-"), self.why)
    }
}

impl std::error::Error for Ignored {}

impl Rules<'_> {
    /// The chosen model does not use these flags if `holds`. `why` goes on from "has no effect".
    pub fn unused(&mut self, holds: bool, flags: &[&'static str], why: &str) {
        self.add(holds, flags, why, true);
    }

    /// Another flag's value leaves these without effect if `holds`.
    pub(super) fn idle(&mut self, holds: bool, flags: &[&'static str], why: &str) {
        self.add(holds, flags, why, false);
    }

    /// These need `needed` to be more than 0, which by default it is not.
    pub(super) fn need(&mut self, needed: &str, is_zero: bool, flags: &[&'static str]) {
        let (is_given, name) = (self.given.has(needed), needed.replace('_', "-"));
        self.unused(is_zero && !is_given, flags, &format!("without --{name}"));
        self.idle(is_zero, flags, &format!("with --{name} 0"));
    }

    fn add(&mut self, holds: bool, flags: &[&'static str], why: &str, is_mistake: bool) {
        for &flag in flags.iter().filter(|flag| holds && self.given.has(flag)) {
            if self.found.iter().all(|it| it.flag != flag) {
                self.found.push(Ignored { flag, why: why.into(), is_mistake });
            }
        }
    }
}
