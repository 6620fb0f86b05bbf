//! Tables with a sample in each row: CSV, and its kin with semicolons, tabs or spaces.

mod decimals;
mod header;
mod names;

use std::collections::BTreeMap;
use std::io::{BufRead, Read};

use csv::StringRecord;
use decimals::Decimals;
pub(super) use header::has_header;
use header::{Column, Header};
use names::Suspect;
use smallvec::SmallVec;
use unicode_normalization::UnicodeNormalization;

use super::clock::{self, Clock};
use super::columns::{Role, Unit};
use super::lines::{is_remark, is_spreadsheet_error};
use super::notes::LeftOut;
use super::options::HashRows;
use super::problem::Problem;
use super::samples::{MAX_NAME, Samples, Times};
use super::text::Stream;
use super::{Notes, Options};
use crate::routing::Set;
use crate::scenario::limits;
use crate::scenario::units::quoted;

/// What stands in a cell that has no value.
const MISSING: [&str; 9] = ["", "-", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"];
/// What a column of the role [`Role::Fix`] says when there is none.
const NO_FIX: [&str; 6] = ["0", "false", "v", "no", "no fix", "invalid"];

fn reader<R: Read>(source: R, separator: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).from_reader(source)
}

fn cells(record: &StringRecord, separator: u8) -> SmallVec<[&str; 16]> {
    if separator == b' ' {
        return record.iter().flat_map(|it| it.split('\t')).filter(|it| !it.is_empty()).collect();
    }
    // After a space, a quote is not taken for one.
    record.iter().map(|cell| cell.trim_ascii().trim_matches('"')).collect()
}

fn is_among(words: &[&str], cell: &str) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

struct Table {
    header: Header,
    hash_rows: Option<HashRows>,
    decimals: Decimals,
    clock: Clock,
    /// Whether the user has said that numbers count from the midnight of their row's date.
    numbers_are_dated: bool,
    /// Otherwise, the least and the greatest number on each day, in case they do.
    days: BTreeMap<i64, (f64, f64)>,
    samples: Samples,
    unplaced: LeftOut,
    /// The nodes of those rows.
    unfixed: Set<String>,
    commented: LeftOut,
}

/// With `among_others`, its times must line up with those of other files.
pub(super) fn parse(
    stream: &mut Stream,
    options: &Options,
    among_others: bool,
    notes: &mut Notes,
) -> Result<Samples, Problem> {
    let wishes = options.columns.clone().unwrap_or_default();
    let header = Header::find(stream.first_lines(), &wishes, among_others);
    let mut table = Table::new(header.map_err(Problem::overall)?, options);
    stream.consume(table.header.body);
    let (above, separator) = (stream.line - 1, table.header.separator);
    // With a line end after every row, the reader's position is always on the line below one.
    let (mut rows, mut record) = (reader(stream.chain(&b"\n"[..]), separator), StringRecord::new());
    loop {
        let start = above + rows.position().line() as usize;
        rows.get_mut().get_mut().0.start_item();
        if !rows.read_record(&mut record).map_err(|error| Problem::at(start, error.to_string()))? {
            break;
        }
        let mut line = (above + rows.position().line() as usize - 1).max(start);
        if line > start {
            line = (line - record.as_slice().matches('\n').count().min(line - start)).max(start);
            table.check_quotes(&record).map_err(|cause| Problem::at(line, cause))?;
        }
        table.take(&cells(&record, separator), line).map_err(|cause| Problem::at(line, cause))?;
    }
    table.check_days().map_err(Problem::overall)?;
    let Table { header, decimals, mut samples, unplaced, unfixed, commented, .. } = table;
    decimals.finish().map_err(Problem::overall)?;
    if samples.len() == 0 {
        return Err(Problem::overall("no row below the header has both coordinates"));
    }
    unplaced.report("rows without a position", notes);
    for name in unfixed.iter().filter(|name| !samples.nodes.contains_key(*name)).take(10) {
        notes.warn(Problem::overall(format!("node {} never has a fix", quoted(name))));
    }
    if wishes.of(Role::Node).next().is_none() {
        check_other_columns(&header, notes)?;
    }
    commented.report("rows that are commented out", notes);
    samples.guesses = Some(header.guesses(&wishes));
    samples.are_unnamed = header.column(Role::Node).is_none();
    notes.columns = Some(header.summary());
    Ok(samples)
}

fn check_other_columns(header: &Header, notes: &mut Notes) -> Result<(), Problem> {
    let kept = header.column(Role::Node).map_or("none".into(), |it| header.name_of(it.at));
    let choice = |at| format!("--columns node={} or node={kept}", header.name_of(at));
    match names::suspect(header) {
        Some(Suspect::Parts(at)) => Err(Problem::overall(format!(
            "{} seems to tell nodes or trials apart: say which rows are one node with {}",
            header.title_of(at),
            choice(at)
        ))),
        Some(Suspect::Labels(at)) => {
            notes.warn(Problem::overall(format!(
                "all rows are taken for one node, though {} could name several; {} says which",
                header.title_of(at),
                choice(at)
            )));
            Ok(())
        }
        None => Ok(()),
    }
}

impl Table {
    fn new(header: Header, options: &Options) -> Self {
        let mut decimals =
            Decimals::new(options.decimal_mark, header.separator, header.titles.len());
        for row in &header.rows {
            for (at, cell) in row.iter().enumerate().take(header.titles.len()) {
                decimals.learn(
                    at,
                    cell,
                    header.columns.iter().find(|it| it.at == at).map(|it| it.role),
                );
            }
        }
        let dates = header.values(Role::Date).chain(header.values(Role::Time));
        let clock = Clock::new(options.date_order.or_else(|| clock::order_shown_by(dates)));
        let are_all_marked =
            !header.rows.is_empty() && header.rows.iter().all(|row| is_remark(&row[0]));
        let mut samples = Samples::default();
        samples.in_degrees = header.in_degrees();
        samples.are_vehicles = header.titles.iter().any(|title| title == "timestep_time");
        Self {
            hash_rows: options.hash_rows.or(are_all_marked.then_some(HashRows::Keep)),
            header,
            decimals,
            clock,
            numbers_are_dated: options.columns.iter().any(|it| it.asks_for([Role::Date; 2])),
            days: BTreeMap::new(),
            samples,
            unplaced: LeftOut::default(),
            unfixed: Set::default(),
            commented: LeftOut::default(),
        }
    }

    /// A stray quote takes the rows below it into one cell.
    fn check_quotes(&self, record: &StringRecord) -> Result<(), String> {
        let mut inner = record.iter().flat_map(|cell| cell.lines().skip(1));
        let is_row = |line: &str| {
            let row = StringRecord::from_iter(line.split(char::from(self.header.separator)));
            self.header.has_place(&cells(&row, self.header.separator))
        };
        match inner.any(is_row) {
            true => Err("a quote opens in this row, and takes in the rows below it".into()),
            false => Ok(()),
        }
    }

    fn take(&mut self, row: &[&str], line: usize) -> Result<(), String> {
        let is_rule = |cell: &&str| cell.bytes().all(|byte| b"-=+:`".contains(&byte));
        // Files that were joined repeat the header.
        let repeats = |above: &Vec<String>| above.iter().eq(row);
        if row.iter().all(is_rule)
            || repeats(&self.header.titles)
            || self.header.units.as_ref().is_some_and(repeats)
            || (is_remark(row[0]) && self.is_comment(row, line)?)
        {
            return Ok(());
        }
        let Some(place) = self.place(row)? else {
            self.unplaced.add(line);
            let name = self.header.column(Role::Node).and_then(|column| row.get(column.at));
            if let Some(name) = name.filter(|it| (1..=MAX_NAME).contains(&it.len()))
                && self.unfixed.len() < limits::NODES
            {
                self.unfixed.insert((*name).to_owned());
            }
            return Ok(());
        };
        let time = match self.time(row) {
            // A receiver that has no fix may not know the time either.
            Err(_) if self.samples.in_degrees && place == (0.0, 0.0) => {
                self.unplaced.add(line);
                return Ok(());
            }
            time => time?,
        };
        let node = match self.header.column(Role::Node).map(|column| row[column.at]) {
            Some(name)
                if matches!(name, "" | "NA" | "NaN" | "nan" | "null")
                    || is_spreadsheet_error(name) =>
            {
                return Err("this row names no node".into());
            }
            name => name.unwrap_or("0"),
        };
        let height = self.header.column(Role::Z).map(|column| self.coordinate(row, column));
        // An accent may be a character of its own, as macOS writes it.
        let composed = (!node.is_ascii()).then(|| String::from_iter(node.nfc()));
        self.samples.add(
            composed.as_deref().unwrap_or(node),
            time,
            place,
            height.transpose()?.flatten(),
        )
    }

    /// For a row that begins as a comment does.
    fn is_comment(&mut self, row: &[&str], line: usize) -> Result<bool, String> {
        let first = self.header.columns.iter().find(|column| column.at == 0);
        let bare = row[0].trim_start_matches(['#', '%', '/']);
        let unmarked =
            SmallVec::<[_; 16]>::from_iter([bare.trim()].iter().chain(&row[1..]).copied());
        match self.hash_rows {
            _ if !self.header.has_place(&unmarked) => Ok(true),
            Some(fate) => Ok(fate == HashRows::Skip),
            // A spreadsheet fills a cell that is too narrow with these.
            None if bare.is_empty() && row[0].len() > 2 => Ok(false),
            // No time or coordinate begins so, and hardly a name that goes on with a space.
            None if first.is_some_and(|it| it.role != Role::Node) || bare.starts_with(' ') => {
                self.commented.add(line);
                Ok(true)
            }
            None => Err(format!(
                "{} could be a name, or begin a row that is commented out: say which with --hash-rows keep or skip",
                quoted(row[0])
            )),
        }
    }

    /// `None` for a row without a fix.
    fn place(&mut self, row: &[&str]) -> Result<Option<(f64, f64)>, String> {
        let (header, [x, y]) = (&self.header, self.header.axes().expect("a header has axes"));
        let width = header.titles.len();
        if header.columns.iter().any(|column| column.at >= row.len())
            || row.iter().skip(width).any(|cell| !cell.is_empty())
        {
            // Some loggers end the row after the time while they have no fix.
            return match row.len() <= x.at.min(y.at) && self.time(row).is_ok() {
                true => Ok(None),
                false => {
                    Err(format!("this row has {} cells, and the table has {width}", row.len()))
                }
            };
        }
        if header.column(Role::Fix).is_some_and(|column| is_among(&NO_FIX, row[column.at])) {
            return Ok(None);
        }
        match (self.coordinate(row, x), self.coordinate(row, y)) {
            (Ok(x), Ok(y)) => Ok(x.zip(y)),
            // In a row of totals, the time says better what is wrong.
            (Err(cause), _) | (_, Err(cause)) => self.time(row).and(Err(cause)),
        }
    }

    /// In metres or degrees.
    fn coordinate(&mut self, row: &[&str], column: Column) -> Result<Option<f64>, String> {
        let text = row[column.at];
        if is_among(&MISSING, text) {
            return Ok(None);
        }
        if matches!(column.role, Role::Longitude | Role::Latitude) {
            return angle(row, column).map(Some);
        }
        let with_unit = text.rsplit_once(' ').and_then(|(number, unit)| {
            Some((number, Column { unit: Some(column.role.unit(&unit.to_lowercase())?), ..column }))
        });
        let (number, column) = with_unit.unwrap_or((text, column));
        let metres = self.decimals.read(column.at, number)? * scale(column);
        match metres.abs() <= limits::METRES {
            true => Ok(Some(metres)),
            false => Err(format!("{} is beyond the limit of {} m", quoted(text), limits::METRES)),
        }
    }

    /// A count that starts again with each date must not be read as one day's.
    fn check_days(&self) -> Result<(), String> {
        let restarts = self.days.iter().zip(self.days.iter().skip(1)).any(|(earlier, later)| {
            let ((day, (first, last)), (next_day, (next_first, next_last))) = (earlier, later);
            let is_one_night =
                self.samples.times == Times::OfDay && *next_day == day + 1 && next_last < first;
            !is_one_night && (next_first < last || self.samples.times == Times::OfDay)
        });
        match self.header.column(Role::Date).filter(|_| restarts) {
            Some(date) => Err(format!(
                "the times start again with each date: to count them from its midnight, add --columns date={}, \
                 and to leave the dates out, date=none",
                self.header.name_of(date.at)
            )),
            None => Ok(()),
        }
    }

    /// In seconds, if the unit is known.
    fn time(&mut self, row: &[&str]) -> Result<f64, String> {
        let filled = |column: Column| {
            row.get(column.at).filter(|cell| !is_among(&MISSING, cell)).map(|&cell| (cell, column))
        };
        let [time, date] =
            [Role::Time, Role::Date].map(|it| self.header.column(it).and_then(filled));
        let (text, column) = time.or(date).ok_or("this row has no time")?;
        let (times, seconds) = if column.unit == Some(Unit::Sixtieths) {
            (Times::OfDay, clock::from_hhmmss(self.decimals.read(column.at, text)?)?)
        } else if text.contains(':') || clock::is_compact(text) {
            let date = time.and(date).map(|it| it.0);
            self.clock.read(date, text, column.unit.map(|_| scale(column)))?
        } else {
            let mut seconds = 0.0;
            for &part in self.header.columns.iter().filter(|it| it.role == column.role) {
                let text = row.get(part.at).ok_or("this row has no time")?;
                seconds += self.decimals.read(part.at, text).map_err(|cause| {
                    if cause.ends_with("not a number") { clock::unknown(text) } else { cause }
                })? * scale(part);
            }
            (Times::Numbers, seconds)
        };
        let (times, seconds) = match time.and(date).filter(|_| times != Times::Dated) {
            Some((date, _)) if self.numbers_are_dated => {
                (Times::Dated, self.clock.midnight(date)? + seconds)
            }
            Some((date, _)) if self.clock.is_date(date) => {
                let day = (self.clock.midnight(date)? / clock::DAY) as i64;
                let (least, greatest) = self.days.entry(day).or_insert((seconds, seconds));
                (*least, *greatest) = (least.min(seconds), greatest.max(seconds));
                (times, seconds)
            }
            _ => (times, seconds),
        };
        if self.samples.len() > 0 && self.samples.times != times {
            return Err(format!("{} is not written like the times above it", quoted(text)));
        }
        self.samples.times = times;
        Ok(seconds)
    }
}

fn scale(column: Column) -> f64 {
    if let Some(Unit::Of(scale)) = column.unit { scale } else { 1.0 }
}

fn angle(row: &[&str], column: Column) -> Result<f64, String> {
    let text = row[column.at];
    let number =
        decimals::angle(text).ok_or_else(|| format!("{} is not a number", quoted(text)))?;
    let degrees = match column.unit {
        Some(Unit::Sixtieths) => (number / 100.0).trunc() + number % 100.0 / 60.0,
        _ => number * scale(column),
    };
    if degrees.abs() > if column.role == Role::Latitude { 90.0 } else { 360.0 } {
        return Err(format!(
            "{} is not degrees of {} on the earth; for another unit, add --columns lat:e7, lat:e6 or lat:ddmm",
            quoted(text),
            if column.role == Role::Latitude { "latitude" } else { "longitude" },
        ));
    }
    // As in NMEA, the hemisphere may have the next column.
    let south_or_west = if column.role == Role::Latitude { "S" } else { "W" };
    Ok(if row.get(column.at + 1) == Some(&south_or_west) { -degrees.abs() } else { degrees })
}
