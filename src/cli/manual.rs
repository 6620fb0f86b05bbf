//! Man pages and shell completions, made from the same definitions as `--help`.

use std::path::Path;

use anyhow::Result;

use crate::outputs::{self, Outputs};

pub(super) fn completions(mut command: clap::Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "manetd", &mut script);
    super::output::line(String::from_utf8(script)?.trim_end())
}

pub(super) fn pages(command: clap::Command, folder: &Path) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    outputs::make_folder(folder)?;
    let is_page = |head: &[u8]| outputs::has_parts(head, &[".ie ", "\n.TH manetd", "\n.SH NAME"]);
    let (mut commands, mut outputs, mut pages) = (vec![&command], Outputs::default(), Vec::new());
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands().filter(|it| !it.is_hide_set()));
        let page = clap_mangen::Man::new(command.clone());
        let output = outputs.add(&folder.join(page.get_filename()), is_page)?;
        pages.push(output.prepare(|file| page.render(file))?);
    }
    pages.into_iter().try_for_each(outputs::Prepared::keep)
}
