use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::daemon::auth::keys;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A new file for it, which only you can read [default: standard output]
    file: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let Some(path) = &args.file else { return output::line(keys::new_secret()) };
    keys::create(path)?;
    output::line(format_args!(
        "Wrote {}. Copy it to every node, and start each with --key-file.",
        path.display()
    ))
}
