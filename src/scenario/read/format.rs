//! Tells a movement file's format from its first lines.

use super::problem::Problem;
use super::{columns, numbers, xml};
use crate::scenario::units::quoted;

pub(super) const NO_NODE: &str = "it places no node: expected movement from ns-2, BonnMotion, Cooja, the ONE or SUMO, or GPX or CSV";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// ns-2's Tcl commands
    Ns2,
    /// A line for each node, of `time x y` again and again
    Bonnmotion,
    /// Lines of `node time x y`: Cooja, and BonnMotion's interval format
    #[value(alias = "cooja")]
    Interval,
    /// Lines of `time node x y`: the ONE's external movement
    One,
    /// SUMO's floating car data, in XML
    #[value(alias = "fcd")]
    Sumo,
    /// GPS tracks
    Gpx,
    /// A table with named columns
    Csv,
}

impl Format {
    pub fn title(self) -> &'static str {
        match self {
            Self::Ns2 => "ns-2 movement",
            Self::Bonnmotion => "BonnMotion",
            Self::Interval => "`node time x y` (Cooja, BonnMotion's interval format)",
            Self::One => "`time node x y` (the ONE)",
            Self::Sumo => "SUMO's FCD XML",
            Self::Gpx => "GPX",
            Self::Csv => "CSV",
        }
    }
}

/// `None` for a table of numbers whose columns only the whole file can tell apart.
pub(super) fn recognise(head: &str) -> Result<Option<Format>, Problem> {
    if head.trim_start().starts_with('<') {
        return Ok(Some(if xml::root(head).is_some_and(|name| name == "gpx") {
            Format::Gpx
        } else {
            Format::Sumo
        }));
    }
    let lines = (1..).zip(head.lines().map(str::trim)).filter(|(_, line)| numbers::has_data(line));
    let Some((number, first)) = lines.clone().next() else { return Ok(Some(Format::Ns2)) };
    if lines
        .clone()
        .take(50)
        .any(|(_, line)| line.starts_with(['$', '\\']) || line.starts_with("set "))
    {
        return Ok(Some(Format::Ns2));
    }
    if names_interval_columns(head) {
        return Ok(Some(Format::Interval));
    }
    if columns::has_header(head) {
        return Ok(Some(Format::Csv));
    }
    if !numbers::fields(first).take(2).any(|field| field.parse::<f64>().is_ok()) {
        return Err(Problem::at(
            number,
            format!(
                "{} starts no known kind of movement; a table needs a header with a time, and x and y or latitude and longitude",
                quoted(first)
            ),
        ));
    }
    let (has_bounds, is_3d) = (numbers::is_bounds(first), head.trim_start().starts_with("#3D"));
    let widths = Vec::from_iter(lines.skip(1).map(|(_, line)| numbers::fields(line).count()));
    // The last line may be cut off.
    let whole = &widths[..widths.len().saturating_sub(1).max(widths.len().min(1))];
    let are_samples = |width: &usize| (4..=5).contains(width);
    let starts_well =
        are_samples(&numbers::fields(first).count()) || (has_bounds && !whole.is_empty());
    Ok((is_3d || !starts_well || !whole.iter().all(are_samples)).then_some(Format::Bonnmotion))
}

/// Cooja's files start with this comment.
fn names_interval_columns(head: &str) -> bool {
    let words =
        head.lines().next().unwrap_or_default().strip_prefix('#').map(str::split_whitespace);
    words.is_some_and(|words| words.eq(["node", "time", "x", "y"]))
}
