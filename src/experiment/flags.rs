//! The flags of `manetd sim`, as a sweep file gives them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use clap::{CommandFactory, FromArgMatches};

use crate::settings_file::{Entry, Mistake};
use crate::sim::Job;
use crate::suggest::did_you_mean;

/// Flags of `manetd sim` by name, with `_` for `-`, and parameters as `set.NAME`.
pub(super) type Flags = BTreeMap<String, String>;

pub(super) fn text(value: &str) -> Result<String, String> {
    Ok(value.to_owned())
}

pub(super) fn truth(value: &str) -> Result<bool, String> {
    value.parse().map_err(|_| "expected true or false".into())
}

pub(super) fn unknown(entry: &Entry<'_>, known: &[impl AsRef<str>]) -> Mistake {
    entry.wrong_key(format!(
        "there is no key {:?} here{}",
        entry.key,
        did_you_mean(&entry.key, known)
    ))
}

type Setting<'a> = (Entry<'a>, String, Vec<String>);

pub(super) fn single((entry, name, mut values): Setting<'_>) -> Result<(String, String), Mistake> {
    if name == "movement" && values.len() > 1 {
        return Ok((name, several(values)));
    }
    values
        .pop()
        .filter(|_| values.is_empty())
        .map(|value| (name, value))
        .ok_or_else(|| entry.wrong_key("expected one value; a list belongs in [axes]"))
}

/// One value for `movement`, which may name a log for each node.
fn several(mut paths: Vec<String>) -> String {
    if paths.len() == 1 { paths.remove(0) } else { serde_json::json!(paths).to_string() }
}

pub(super) fn names() -> Vec<String> {
    Job::command()
        .get_arguments()
        .filter_map(|flag| Some(flag.get_long()?.replace('-', "_")))
        .collect()
}

/// The settings in a table, each value checked by the flag's own parser.
pub(super) fn flags<'a>(table: Vec<Entry<'a>>) -> Result<Vec<Setting<'a>>, Mistake> {
    let (known, mut settings) = (names(), Vec::new());
    for entry in table {
        let name = entry.key.replace('-', "_");
        if name == "set" {
            for parameter in entry.table()? {
                let (name, values) = (format!("set.{}", parameter.key), parameter.list(text)?);
                settings.push((parameter, name, values));
            }
        } else if name == "movement" {
            let value = |item: &Entry<'_>| match item.list(text)? {
                paths if paths.is_empty() => Err(item.wrong_key("the list is empty")),
                paths => Ok(several(paths)),
            };
            let values = entry.lists().iter().map(value).collect::<Result<_, _>>()?;
            settings.push((entry, name, values));
        } else if known.contains(&name) || name.starts_with("set.") {
            let checked =
                |value: &str| job(&[(name.clone(), value.into())].into()).map(|_| value.to_owned());
            let values = entry.list(checked)?;
            settings.push((entry, name, values));
        } else {
            return Err(unknown(&entry, &known));
        }
    }
    Ok(settings)
}

/// What `manetd sim` would make of these flags.
pub(super) fn job(flags: &Flags) -> Result<Job, String> {
    let repeated = flags.iter().flat_map(|(name, value)| {
        let paths = serde_json::from_str::<Vec<String>>(value).ok().filter(|_| name == "movement");
        paths.unwrap_or_else(|| vec![value.clone()]).into_iter().map(move |value| (name, value))
    });
    let arguments =
        repeated.filter_map(|(name, value)| match (name.strip_prefix("set."), value.as_str()) {
            (Some(parameter), _) => Some(format!("--set={parameter}={value}")),
            (None, "false") => None,
            (None, "true") => Some(format!("--{}", name.replace('_', "-"))),
            (None, _) => Some(format!("--{}={value}", name.replace('_', "-"))),
        });
    // Building the parser takes far longer than using it, and a sweep has many points.
    thread_local!(static PARSER: RefCell<clap::Command> = RefCell::new(Job::command()));
    let matches = PARSER.with_borrow_mut(|parser| parser.try_get_matches_from_mut(arguments));
    let mut job = matches.and_then(|matches| Job::from_arg_matches(&matches));
    // Format 1 has one default duration, whatever its files hold.
    job.iter_mut().for_each(|job| job.spec.plays_to_end = false);
    job.map_err(|error| {
        let message = error.to_string();
        let lines: Vec<_> =
            message.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
        lines.join(" ").trim_start_matches("error: ").to_owned()
    })
}

/// Whether two values mean the same, as `5` and `5.0` do.
pub(super) fn same(one: &str, other: &str) -> bool {
    meaning(one) == meaning(other)
}

/// Equal for all values that mean the same: a number's bits, or else the text in lower case.
pub(super) fn meaning(value: &str) -> Result<u64, String> {
    // Adding zero makes -0 into 0.
    value.trim().parse().map(|it: f64| (it + 0.0).to_bits()).map_err(|_| value.to_ascii_lowercase())
}
