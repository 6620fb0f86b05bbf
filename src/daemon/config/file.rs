//! The TOML file. Its keys are the flags' names, and its values go through the flags' parsers.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::ValueEnum;

use super::{
    Options, interface, listener, mesh_prefix, metric, prefix, probe_address, route_protocol,
    switch, table, web_listener,
};
use crate::daemon::join::options as join;
use crate::daemon::position::Source;
use crate::node::multicast;
use crate::protocols::Choice;
use crate::routing::Profile;
use crate::settings_file::{Document, Entry, Mistake};
use crate::suggest::did_you_mean;

const KEYS: [&str; 27] = [
    "interfaces",
    "join",
    "wifi_mode",
    "channel",
    "broadcast_rate",
    "ht",
    "force",
    "proto",
    "profile",
    "forwarding",
    "set",
    "prefix",
    "gateway",
    "uplink_probe",
    "announce",
    "accept",
    "multicast",
    "key_file",
    "position",
    "table",
    "metric",
    "route_protocol",
    "hostname",
    "web",
    "metrics",
    "log_level",
    "log_format",
];

/// The file's parameters are checked against the protocol that `flags` choose, if they choose one.
/// Its relative paths start at its own folder.
pub(crate) fn load(path: &Path, flags: &Choice) -> Result<Options> {
    let document = Document::load(path)?;
    let mut options =
        parse(&document.text, flags).map_err(|mistake| anyhow!(document.explain(&mistake)))?;
    let position_file = options.position.as_mut().and_then(Source::path_mut);
    for named in options.key_file.iter_mut().chain(position_file) {
        *named = path.parent().unwrap_or(path).join(&named);
    }
    Ok(options)
}

pub(crate) fn parse(text: &str, flags: &Choice) -> Result<Options, Mistake> {
    let (entries, mut options) = (Entry::parse_all(text)?, Options::default());
    for entry in &entries {
        match entry.key.replace('-', "_").as_str() {
            "interfaces" => options.interfaces = entry.list(interface)?,
            "join" => options.join.name = Some(entry.value(join::name)?),
            "wifi_mode" => options.join.wifi_mode = Some(entry.value(word)?),
            "channel" => options.join.channel = Some(entry.value(join::channel)?),
            "broadcast_rate" => options.join.broadcast_rate = Some(entry.value(join::rate)?),
            "ht" => options.join.ht = Some(entry.value(switch)?),
            "force" => options.join.force = entry.value(switch)?,
            "proto" => options.choice.proto = Some(entry.value(protocol)?),
            "profile" => options.choice.profile = Some(entry.value(word)?),
            "forwarding" => options.choice.forwarding = Some(entry.value(word)?),
            "set" => {}
            "prefix" => options.prefix = entry.list(mesh_prefix)?,
            "gateway" => options.gateway = entry.value(switch)?,
            "uplink_probe" => options.uplink_probe = Some(entry.value(probe_address)?),
            "announce" => options.announce = entry.list(prefix)?,
            "accept" => options.accept = entry.list(prefix)?,
            "multicast" => {
                options.multicast = entry.list(multicast::Choice::parse)?;
                // An empty list must not mean the default.
                options
                    .multicast
                    .extend(options.multicast.is_empty().then_some(multicast::Choice::None));
            }
            "key_file" => options.key_file = Some(entry.value(|path| Ok(path.into()))?),
            "position" => options.position = Some(entry.value(str::parse)?),
            "table" => options.table = Some(entry.value(table)?),
            "metric" => options.metric = Some(entry.value(metric)?),
            "route_protocol" => options.route_protocol = Some(entry.value(route_protocol)?),
            "hostname" => options.hostname = Some(entry.value(str::parse)?),
            "web" => options.web = Some(entry.value(web_listener)?),
            "metrics" => options.metrics = Some(entry.value(listener)?),
            "log_level" => options.log_level = Some(entry.value(word)?),
            "log_format" => options.log_format = Some(entry.value(word)?),
            key => {
                return Err(entry.wrong_key(format!(
                    "there is no setting {key:?}{}",
                    did_you_mean(key, &KEYS)
                )));
            }
        }
    }
    let named = |key: &str| entries.iter().find(|entry| entry.key == key);
    if let (Some(entry), Err(error)) = (named("forwarding"), options.choice.select(Profile::Field))
    {
        return Err(entry.wrong_key(error.to_string()));
    }
    // A mistake in the flags is theirs to report, and leaves nothing to check parameters against.
    let chosen =
        Choice { proto: flags.proto.clone().or(options.choice.proto.clone()), ..Choice::default() };
    let Ok(mut protocol) = chosen.select(Profile::Field) else { return Ok(options) };
    for entry in named("set").map(Entry::table).transpose()?.unwrap_or_default() {
        if KEYS.contains(&entry.key.replace('-', "_").as_str()) {
            return Err(entry.wrong_key("this setting belongs above the line [set]"));
        }
        let value = entry.value(|value| Ok(value.to_owned()))?;
        protocol.set(&entry.key, &value).map_err(|error| entry.wrong_key(error.to_string()))?;
        options.choice.set.push(format!("{}={value}", entry.key));
    }
    Ok(options)
}

fn protocol(name: &str) -> Result<String, String> {
    crate::protocols::find(name)
        .map(|descriptor| descriptor.name.to_owned())
        .map_err(|error| error.to_string())
}

fn word<T: ValueEnum>(text: &str) -> Result<T, String> {
    T::from_str(text, true).map_err(|_| {
        let words: Vec<_> = T::value_variants()
            .iter()
            .filter_map(T::to_possible_value)
            .map(|word| word.get_name().to_owned())
            .collect();
        format!("expected {}{}", words.join(" or "), did_you_mean(text, &words))
    })
}
