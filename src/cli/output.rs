//! Tables and JSON on standard output, which may be a pipe that closes early.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result, bail};
use serde::Serialize;

/// As in `manetd routes | head`, which is no failure. Any other broken pipe is one.
#[derive(Debug)]
pub(super) struct ReaderHasGone;

impl Display for ReaderHasGone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output was closed")
    }
}

pub(super) fn line(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => bail!(ReaderHasGone),
        written => written.context("cannot write to standard output"),
    }
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value)?)
}

/// Left-aligned columns, of which the last may have several lines. An empty `heading` prints none.
pub(super) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let heading = heading.iter().any(|title| !title.is_empty()).then(|| heading.map(str::to_owned));
    let rows: Vec<_> = heading.into_iter().chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..N - 1).map(width).collect();
    for row in &rows {
        let start: String =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        let rest = row[N - 1].replace('\n', &format!("\n{}", " ".repeat(start.chars().count())));
        line(printable(&(start + &rest)).trim_end())?;
    }
    Ok(())
}

/// Text from elsewhere must not drive the terminal.
pub(super) fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n', "?")
}

/// A number with so many decimals, or a dash.
pub(super) fn or_dash(value: Option<impl Display>, decimals: usize) -> String {
    value.map_or_else(|| "-".into(), |value| format!("{value:.decimals$}"))
}

/// A share as a whole percentage, or a dash.
pub(super) fn percent(share: Option<f32>) -> String {
    share.map_or("-".into(), |share| format!("{:.0}%", share * 100.0))
}

pub(super) fn ago(seconds: f64) -> String {
    match seconds.round() as u64 {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds => format!("{} h {} min ago", seconds / 3600, seconds / 60 % 60),
    }
}
