//! Tables and JSON on standard output, which may be a pipe that closes early.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

pub(super) fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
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

/// As in `manetd routes | head`, which is no failure.
pub(super) fn reader_has_gone(error: &anyhow::Error) -> bool {
    error.chain().count() == 1
        && error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
