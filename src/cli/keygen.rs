use std::fs::{File, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output;
use crate::daemon::key_file;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A new file for it, which only you can read [default: standard output]
    file: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let Some(path) = &args.file else {
        hide_output().context("cannot keep other users from reading the file")?;
        return output::line(key_file::new_line().trim_end());
    };
    key_file::create(path)?;
    output::line(format_args!(
        "Wrote {}. Copy it to every node, and start each with --key-file.",
        path.display()
    ))
}

/// The shell makes the file of `keygen > FILE` readable by all. Any other mode is its owner's choice.
fn hide_output() -> std::io::Result<()> {
    let file = File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.permissions().mode() & 0o004 != 0 {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(())
}
