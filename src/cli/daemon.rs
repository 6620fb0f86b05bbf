//! `manetd IFACE...`, which has no subcommand.

use anyhow::{Result, ensure};

use crate::daemon::config::Flags;
use crate::suggest::did_you_mean;

/// The subcommands that a build may lack.
const OPTIONAL: [&str; 9] =
    ["demo", "lab", "sim", "scenario", "sweep", "reproduce", "merge", "completions", "manual"];

/// What other programs call our commands.
const SYNONYMS: [(&str, &[&str]); 5] = [
    ("nodes", &["hosts", "peers", "members", "devices", "originators", "list", "ls", "who"]),
    ("trace", &["ping", "traceroute", "tracepath", "tracert", "mtr", "path"]),
    ("events", &["log", "logs", "history"]),
    ("status", &["info", "show", "health", "problems", "gateway", "gateways"]),
    ("topology", &["map", "graph"]),
];

/// `program` is built only when needed. Kept while the daemon runs, it would be half of its heap.
pub(super) fn run(flags: &Flags, program: fn() -> clap::Command) -> Result<()> {
    let is_absent = |name: &&str| nix::net::if_::if_nametoindex(*name).is_err();
    flags.interfaces().filter(is_absent).try_for_each(|word| refuse_command(word, &program()))?;
    crate::daemon::run(flags)
}

/// A subcommand that is misplaced or misspelt would otherwise start a daemon that waits for it.
fn refuse_command(word: &str, program: &clap::Command) -> Result<()> {
    ensure!(
        word != "help" && program.find_subcommand(word).is_none(),
        "`{word}` is a command, and must be the first argument"
    );
    ensure!(!OPTIONAL.contains(&word), "this manetd was built without `{word}`");
    // An interface that is yet to come most likely has a digit.
    let is_first_word = !word.contains(|letter: char| letter.is_ascii_digit())
        && std::env::args_os().nth(1).is_some_and(|first| first == word);
    let names: Vec<_> = program.get_subcommands().map(clap::Command::get_name).collect();
    let synonym = SYNONYMS.iter().find(|(_, others)| others.contains(&word));
    let hint = did_you_mean(synonym.map_or(word, |(name, _)| name), &names);
    ensure!(
        !is_first_word,
        "there is no command or interface {word:?}{hint}\n`manetd --help` lists the commands, and \
         `manetd -- {word}` waits for an interface of that name."
    );
    Ok(())
}
