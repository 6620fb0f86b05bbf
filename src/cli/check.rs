use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output;
use crate::daemon::config::Flags;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    file: PathBuf,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let name = args.file.display();
    let config =
        Flags::of_file(&args.file).over_file()?.resolve().with_context(|| name.to_string())?;
    config.check_key().with_context(|| name.to_string())?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let interfaces = config.options.interfaces.join(", ");
    let interfaces = if interfaces.is_empty() {
        "the interfaces named on the command line"
    } else {
        &interfaces
    };
    output::line(format_args!(
        "{name} is valid: {} on {interfaces}",
        config.node.protocol.descriptor.name
    ))
}
