use std::path::PathBuf;

use anyhow::Result;

use super::output;
use crate::daemon::key_file;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A new file for it, which only you can read [default: standard output]
    file: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let Some(path) = &args.file else { return output::line(key_file::new_secret()) };
    key_file::create(path)?;
    output::line(format_args!(
        "Wrote {}. Copy it to every node, and start each with --key-file.",
        path.display()
    ))
}
