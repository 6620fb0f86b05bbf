//! The TOML file. Its keys are the flags' names, and its values go through the flags' parsers.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::ffi::OsString;

use clap::{Arg, ArgAction, Command};

use crate::protocols::{self, Choice};
use crate::routing::Profile;
use crate::settings_file::{Entry, Mistake};
use crate::suggest::did_you_mean;

/// The values of each setting that was given, as they would follow its flag.
pub(super) type Words = BTreeMap<String, Vec<OsString>>;

pub(super) fn keys(flags: &Command) -> Vec<&str> {
    flags.get_arguments().map(|flag| flag.get_id().as_str()).filter(|&id| id != "config").collect()
}

/// The parameters are checked against `proto`, if the flags choose one.
pub(super) fn parse(text: &str, flags: &Command, proto: Option<String>) -> Result<Words, Mistake> {
    let (entries, keys, mut words) = (Entry::parse_all(text)?, keys(flags), Words::new());
    let key_of = |entry: &Entry<'_>| entry.key.replace('-', "_");
    for entry in entries.iter().filter(|entry| entry.key != "set") {
        let key = key_of(entry);
        let flag = flags.get_arguments().find(|flag| flag.get_id() == &key);
        let Some(flag) = flag.filter(|_| keys.contains(&key.as_str())) else {
            let hint = did_you_mean(&key, &keys);
            return Err(entry.wrong_key(format!("there is no setting {key:?}{hint}")));
        };
        let mut values = match flag.get_action() {
            ArgAction::Append => entry.list(|text| checked(flag, text))?,
            _ => vec![entry.value(|text| checked(flag, text))?],
        };
        if key == "multicast" && values.is_empty() {
            // An empty list must not mean the default.
            values.push("none".into());
        }
        words.insert(key, values.into_iter().map(Into::into).collect());
    }
    let named = |key: &str| entries.iter().find(|entry| entry.key == key);
    let word = |key: &str| words.get(key)?.first()?.to_str().map(str::to_owned);
    let choose = |proto, forwarding| Choice { proto, forwarding, ..Choice::default() };
    let forwarding = word("forwarding").and_then(|it| clap::ValueEnum::from_str(&it, false).ok());
    if let (Some(entry), Err(error)) =
        (named("forwarding"), choose(word("proto"), forwarding).select(Profile::Field))
    {
        return Err(entry.wrong_key(error.to_string()));
    }
    // A mistake in the flags is theirs to report, and leaves nothing to check parameters against.
    let Ok(mut protocol) = choose(proto.or(word("proto")), None).select(Profile::Field) else {
        return Ok(words);
    };
    for entry in named("set").map(Entry::table).transpose()?.unwrap_or_default() {
        if keys.contains(&key_of(&entry).as_str()) {
            return Err(entry.wrong_key("this setting belongs above the line [set]"));
        }
        let value = entry.value(|value| Ok(value.to_owned()))?;
        protocol.set(&entry.key, &value).map_err(|error| entry.wrong_key(error.to_string()))?;
        words.entry("set".into()).or_default().push(format!("{}={value}", entry.key).into());
    }
    Ok(words)
}

/// The value as the flag spells it, or what is wrong with it.
fn checked(flag: &Arg, text: &str) -> Result<String, String> {
    if flag.get_id() == "proto" {
        return protocols::find(text).map(|it| it.name.into()).map_err(|error| error.to_string());
    }
    let choices = match flag.get_action() {
        ArgAction::SetTrue => vec!["true".into(), "false".into()],
        _ => flag.get_possible_values(),
    };
    if choices.is_empty() {
        let value = Arg::new("value").value_parser(flag.get_value_parser().clone());
        return match Command::new("").arg(value).try_get_matches_from(["", "--", text]) {
            Ok(_) => Ok(text.to_owned()),
            Err(error) => Err(error.source().map_or("it is empty".into(), ToString::to_string)),
        };
    }
    let names = Vec::from_iter(choices.iter().map(|choice| choice.get_name()));
    let chosen = choices.iter().find(|choice| choice.matches(text, true));
    let hint = || format!("expected {}{}", names.join(" or "), did_you_mean(text, &names));
    chosen.map(|choice| choice.get_name().to_owned()).ok_or_else(hint)
}
