use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A new file for it, which only you can read [default: standard output]
    file: Option<PathBuf>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let secret: String = (0..4).map(|_| format!("{:016x}", crate::daemon::random())).collect();
    let Some(path) = &args.file else { return output::line(secret) };
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| writeln!(file, "{secret}"))
        .with_context(|| format!("cannot create {}", path.display()))?;
    output::line(format_args!(
        "Wrote {}. Copy it to every node, and start each with --key-file.",
        path.display()
    ))
}
