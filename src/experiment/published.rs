//! Values from a paper, to lay over ours: CSV with `protocol`, `metric`, `mean`, perhaps `ci95`,
//! `table` and `experiment`, and a column for each flag that sets the points apart.

use anyhow::{Context, Result, anyhow, ensure};

use super::flags::{self, Flags, same};
use super::grid::{Cell, Experiment};
use super::readings::SUFFIX;
use super::statistics::Estimate;
use crate::scenario::units;
use crate::suggest::did_you_mean;

#[derive(Default)]
pub(super) struct Published {
    pub values: Vec<Value>,
    /// Columns that name no flag, such as remarks.
    pub ignored: Vec<String>,
}

pub(super) struct Value {
    pub line: u64,
    /// Where the paper prints it.
    pub table: String,
    pub series: String,
    pub metric: String,
    pub estimate: Estimate,
    experiment: Option<String>,
    pub flags: Flags,
}

impl Value {
    pub fn is_for(&self, experiment: &Experiment, cell: &Cell) -> bool {
        let series = &experiment.series[cell.series];
        let stated = experiment.name.strip_suffix(SUFFIX).filter(|_| experiment.reading.is_some());
        let is_its_name = |name: &String| {
            stated.into_iter().chain([&*experiment.name]).any(|it| it.eq_ignore_ascii_case(name))
        };
        [&series.name, &series.label].iter().any(|name| name.eq_ignore_ascii_case(&self.series))
            && self.experiment.as_ref().is_none_or(is_its_name)
            && self
                .flags
                .iter()
                .all(|(name, value)| cell.flags.get(name).is_some_and(|ours| same(ours, value)))
    }
}

const COLUMNS: [&str; 6] = ["protocol", "metric", "mean", "ci95", "table", "experiment"];

impl Published {
    pub fn parse(text: &str) -> Result<Self> {
        // Titles may stand above the header.
        let is_header = |line: &str| {
            let cells =
                Vec::from_iter(line.split([',', ';', '\t']).map(|it| it.trim_matches([' ', '"'])));
            COLUMNS[..3]
                .iter()
                .filter(|name| cells.iter().any(|it| it.eq_ignore_ascii_case(name)))
                .count()
                > 1
        };
        let titles =
            text.lines().position(|line| !line.starts_with('#') && is_header(line)).unwrap_or(0);
        let first_line =
            text.lines().skip(titles).find(|line| !line.starts_with('#')).unwrap_or_default();
        let delimiter = [b';', b'\t']
            .into_iter()
            .find(|&mark| first_line.contains(char::from(mark)))
            .unwrap_or(b',');
        // The reader skips an empty line, but not one of spaces.
        let mut lines: Vec<_> = text.lines().map(|line| line.trim_matches(' ')).collect();
        lines[..titles].fill("#");
        let text = lines.join("\n");
        let mut reader = csv::ReaderBuilder::new()
            .comment(Some(b'#'))
            .delimiter(delimiter)
            .trim(csv::Trim::All)
            .from_reader(text.as_bytes());
        let names: Vec<_> = reader
            .headers()?
            .iter()
            .map(|name| name.to_lowercase().replace(['-', ' '], "_"))
            .collect();
        let (flags, mut values) = (flags::names(), Vec::new());
        let is_used = |name: &String| {
            COLUMNS.contains(&name.as_str()) || flags.contains(name) || name.starts_with("set.")
        };
        let ignored = names.iter().filter(|name| !is_used(name) && !name.is_empty());
        let ignored =
            ignored.map(|name| format!("{name:?}{}", did_you_mean(name, &flags))).collect();
        for record in reader.records() {
            let record = record?;
            let cells = names
                .iter()
                .cloned()
                .zip(record.iter().map(str::to_owned))
                .filter(|(name, cell)| is_used(name) && !cell.is_empty());
            let line = record.position().map_or(0, csv::Position::line);
            let row: Flags = cells.collect();
            if !row.is_empty() {
                values.push(value(line, row).with_context(|| format!("line {line}"))?);
            }
        }
        Ok(Self { values, ignored })
    }
}

fn value(line: u64, mut row: Flags) -> Result<Value> {
    let number = |text: String| units::number(&text, -1e18, 1e18).map_err(|cause| anyhow!(cause));
    let (table, margin) =
        (row.remove("table").unwrap_or_default(), row.remove("ci95").map(number).transpose()?);
    let mut needed = |name: &str| row.remove(name).with_context(|| format!("there is no {name}"));
    let (series, metric, mean) =
        (needed("protocol")?, needed("metric")?.to_lowercase(), number(needed("mean")?)?);
    super::measure::check_name(&metric).map_err(|cause| anyhow!(cause))?;
    ensure!(margin.is_none_or(|margin| margin >= 0.0), "ci95 cannot be negative");
    Ok(Value {
        line,
        table,
        series,
        metric,
        estimate: Estimate { mean, margin },
        experiment: row.remove("experiment"),
        flags: row,
    })
}
