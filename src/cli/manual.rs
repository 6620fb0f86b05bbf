//! Man pages and shell completions, made from the same definitions as `--help`.

use std::path::Path;

use anyhow::{Context, Result};

pub(super) fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "manetd", &mut script);
    super::output::line(String::from_utf8(script)?.trim_end())
}

pub(super) fn pages(command: clap::Command, folder: &Path) -> Result<()> {
    let written =
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}
