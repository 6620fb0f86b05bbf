//! `events`.

use std::time::Duration;

use anyhow::Result;

use super::{inspect, output};
use crate::daemon::control::Request;
use crate::daemon::control::report::EventRow;
use crate::node::history::Topic;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only those of the last so long, such as 90s, 10m or 2h
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    since: Option<Duration>,
    #[command(flatten)]
    common: inspect::Args,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let mut events: Vec<EventRow> = args.common.daemon()?.ask(Request::Events)?;
    events.retain(|event| args.since.is_none_or(|since| event.ago_s <= since.as_secs_f64()));
    if args.common.json {
        return output::json(&events);
    } else if events.is_empty() {
        return output::line("Nothing has happened in that time.");
    }
    let rows = events.into_iter().map(|EventRow { ago_s, event, state, detail, .. }| {
        let mark = match (event, state.as_str()) {
            (Topic::Problem, "began") => "PROBLEM: ",
            (Topic::Warning, "began") => "warning: ",
            _ => "",
        };
        [output::ago(ago_s), format!("{mark}{detail}")]
    });
    output::table(["", ""], rows)
}
