//! Tells a movement file's format from its first lines.

use super::format::Format;
use super::problem::Problem;
use super::{disaster_area, lines, table, xml};
use crate::scenario::units::quoted;

/// `None` for a table of numbers whose columns only the whole file can tell apart.
pub(super) fn recognise(head: &str, has_columns: bool) -> Result<Option<Format>, Problem> {
    if head.trim_start().starts_with('<') {
        return Ok(Some(if xml::root(head).is_some_and(|name| name == "gpx") {
            Format::Gpx
        } else {
            Format::Sumo
        }));
    }
    let lines = (1..).zip(head.lines().map(str::trim)).filter(|(_, line)| lines::has_data(line));
    let Some((number, first)) = lines.clone().next() else { return Ok(Some(Format::Ns2)) };
    if lines.clone().take(50).any(|(_, line)| is_nmea(line)) {
        return Err(Problem::overall(
            "it is a log of NMEA sentences: convert it to GPX, as with gpsbabel",
        ));
    }
    if lines.clone().take(50).any(|(_, line)| is_tcl(line)) {
        return Ok(Some(Format::Ns2));
    }
    if first.starts_with(['{', '[']) && head.contains("\":") {
        return Err(Problem::overall(
            "it is JSON, which is not read as movement: convert it to CSV or GPX",
        ));
    }
    if !has_columns && names_interval_columns(head) {
        return Ok(Some(Format::Interval));
    }
    if has_columns || table::has_header(head) {
        return Ok(Some(Format::Csv));
    }
    if disaster_area::starts(head) {
        return Ok(Some(Format::DisasterArea));
    }
    if !lines::fields(first).take(2).any(|field| field.parse::<f64>().is_ok()) {
        return match lines.take(30).find_map(|(_, line)| line.split([' ', '\t', ',', ';']).nth(2)) {
            // The table's reader says what its header lacks.
            Some(_) => Ok(Some(Format::Csv)),
            None => Err(Problem::at(
                number,
                format!(
                    "{} starts no known kind of movement, nor a table with a header",
                    quoted(first)
                ),
            )),
        };
    }
    let width = |line| lines::fields(line).count();
    let are_samples = |line| (4..=5).contains(&width(line));
    let mut rest = lines.skip(1).map(|(_, line)| line).peekable();
    let starts_well = are_samples(first) || (lines::is_bounds(first) && rest.peek().is_some());
    // The last line may be cut off.
    let rest = Vec::from_iter(rest);
    let whole = &rest[..rest.len().saturating_sub(1).max(rest.len().min(1))];
    let is_3d = head.trim_start().starts_with("#3D");
    Ok((is_3d || !starts_well || !whole.iter().copied().all(are_samples))
        .then_some(Format::Bonnmotion))
}

fn is_nmea(line: &str) -> bool {
    line.starts_with("$G") && line.as_bytes().get(6) == Some(&b',')
}

fn is_tcl(line: &str) -> bool {
    line.starts_with(['$', '\\']) || line.starts_with("set ")
}

/// Cooja's files start with this comment.
fn names_interval_columns(head: &str) -> bool {
    let words =
        head.lines().next().unwrap_or_default().strip_prefix('#').map(str::split_whitespace);
    words.is_some_and(|words| words.eq(["node", "time", "x", "y"]))
}
