//! The command line as it was given, so that the file can be read beneath it again and again.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, anyhow};
use clap::parser::ValueSource;
use clap::{ArgAction, ArgMatches, Args, Command, FromArgMatches, Id};

use super::file::{self, Words};
use super::{Config, Options};
use crate::daemon::position::Source;
use crate::settings_file::Document;

/// It has the flags of [`Options`], where each setting is declared.
#[derive(Clone)]
pub(crate) struct Flags(Words);

pub(super) fn command() -> Command {
    Options::augment_args(Command::new("manetd").no_binary_name(true))
}

impl Flags {
    pub fn of_file(path: &Path) -> Self {
        Self([("config".into(), vec![path.into()])].into())
    }

    pub fn interfaces(&self) -> impl Iterator<Item = &str> {
        self.0.get("interfaces").into_iter().flatten().filter_map(|name| name.to_str())
    }

    /// Reads the configuration and key files that these flags name.
    pub fn resolve(&self) -> Result<Config> {
        self.over_file()?.resolve()
    }

    /// A list given by flags replaces the file's; parameters are merged.
    pub fn over_file(&self) -> Result<Options> {
        let (command, given) =
            (command(), |key: &str| self.0.get(key).and_then(|values| values.last()));
        let Some(path) = given("config").map(Path::new) else { return options(command, &self.0) };
        let document = Document::load(path)?;
        let proto = given("proto").map(|name| name.to_string_lossy().into_owned());
        let mut words = file::parse(&document.text, &command, proto)
            .map_err(|mistake| anyhow!(document.explain(&mistake)))?;
        words.retain(|key, _| key == "set" || given(key).is_none());
        for (key, values) in &self.0 {
            words.entry(key.clone()).or_default().extend_from_slice(values);
        }
        let mut options = options(command, &words)?;
        let position = options.position.as_mut().and_then(Source::path_mut);
        for (key, named) in [("key_file", options.key_file.as_mut()), ("position", position)] {
            // The file's relative paths start at its own folder.
            if let (None, Some(named)) = (given(key), named) {
                *named = path.parent().unwrap_or(path).join(&named);
            }
        }
        Ok(options)
    }
}

fn options(command: Command, words: &Words) -> Result<Options> {
    let (mut line, mut last) = (Vec::new(), vec![OsString::from("--")]);
    for flag in command.get_arguments() {
        for value in words.get(flag.get_id().as_str()).into_iter().flatten() {
            match (flag.get_long(), flag.get_action()) {
                (None, _) => last.push(value.clone()),
                (Some(_), ArgAction::SetTrue) if value == "false" => {}
                (Some(name), ArgAction::SetTrue) => line.push(format!("--{name}").into()),
                (Some(name), _) => {
                    line.push(OsString::from_iter([format!("--{name}=").as_ref(), &**value]))
                }
            }
        }
    }
    Ok(Options::from_arg_matches(&command.try_get_matches_from([line, last].concat())?)?)
}

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_given = |id: &&str| matches.value_source(id) == Some(ValueSource::CommandLine);
        let values = |id: &str| matches.get_raw(id).into_iter().flatten().map(Into::into).collect();
        // clap also lists a subcommand's global flags here, and panics if asked about them.
        let own = matches.ids().map(Id::as_str).filter(|id| matches.try_contains_id(id).is_ok());
        let given = own.filter(is_given);
        Ok(Self(given.map(|id| (id.to_owned(), values(id))).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|more| self.0.extend(more.0))
    }
}

impl Args for Flags {
    fn augment_args(command: Command) -> Command {
        Options::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Options::augment_args_for_update(command)
    }
}
