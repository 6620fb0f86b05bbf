use anyhow::{Result, ensure};

use super::output;
use crate::daemon::config::Flags;
use crate::daemon::doctor::{Verdict, examine};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let config = args.flags.resolve()?;
    ensure!(
        !config.options.interfaces.is_empty(),
        "name an interface, as in `manetd doctor wlan0`"
    );
    let findings = examine(&config)?;
    if args.json {
        output::json(&findings)?;
    } else {
        let rows = findings.iter().map(|finding| {
            let verdict = match finding.verdict {
                Verdict::Ok => "ok",
                Verdict::Warning => "warning",
                Verdict::Problem => "PROBLEM",
            };
            [verdict.to_owned(), finding.check.to_owned(), finding.detail.clone()]
        });
        output::table(["", "", ""], rows)?;
    }
    let problems = findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count();
    ensure!(problems == 0, "{problems} of these would stop routing");
    Ok(())
}
