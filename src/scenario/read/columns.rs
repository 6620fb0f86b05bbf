//! Tables with named columns: CSV, and its kin with semicolons, tabs or spaces.

use super::Notes;
use super::clock::Clock;
use super::problem::Problem;
use super::samples::Samples;
use super::text::Stream;
use crate::scenario::units::{self, quoted};

/// How far down the header may be, below titles and remarks.
const HEADER_WITHIN: usize = 30;
const SEPARATORS: [u8; 5] = *b",;\t| ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Time,
    Date,
    Node,
    X,
    Y,
    Z,
    Longitude,
    Latitude,
}

/// The names that a column may have, the likeliest first.
const NAMES: [(Role, &str); 8] = [
    (
        Role::Time,
        "time t timestamp datetime timestep timestep_time date_time time_stamp simtime sim_time seconds secs sec ts utc epoch unix_time elapsed elapsed_time",
    ),
    (Role::Date, "date day"),
    (
        Role::Node,
        "node node_id nodeid vehicle_id vehicle drone_id drone uav_id uav device_id device host_id host user_id user taxi_id track_id agent_id agent person_id id name track",
    ),
    (
        Role::X,
        "x pos_x x_pos posx xpos position_x x_position x_coord x_coordinate vehicle_x easting east",
    ),
    (
        Role::Y,
        "y pos_y y_pos posy ypos position_y y_position y_coord y_coordinate vehicle_y northing north",
    ),
    (
        Role::Z,
        "z pos_z z_pos posz zpos position_z z_position z_coord z_coordinate vehicle_z height altitude alt elevation ele",
    ),
    (Role::Longitude, "longitude lon lng long"),
    (Role::Latitude, "latitude lat"),
];
/// What may follow a name, and how many seconds or metres that is.
const TIME_UNITS: [(&str, f64); 6] = [
    ("s sec secs seconds utc iso unix local", 1.0),
    ("ms millis milliseconds", 1e-3),
    ("us microseconds", 1e-6),
    ("ns nanoseconds", 1e-9),
    ("min minutes", 60.0),
    ("h hours", 3600.0),
];
const LENGTH_UNITS: [(&str, f64); 5] =
    [("m metres meters", 1.0), ("km", 1e3), ("cm", 1e-2), ("mm", 1e-3), ("ft feet", 0.3048)];
const ANGLE_UNITS: [(&str, f64); 1] = [("deg degrees dd", 1.0)];

struct Header {
    line: usize,
    separator: u8,
    names: Vec<String>,
    /// For each role, its column and that column's unit.
    columns: [Option<(usize, f64)>; NAMES.len()],
}

fn split(line: &str, separator: u8) -> Vec<String> {
    if separator == b' ' {
        return line.split_whitespace().map(|field| field.trim_matches('"').to_owned()).collect();
    }
    if !line.contains('"') {
        return line.split(char::from(separator)).map(|field| field.trim().to_owned()).collect();
    }
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .buffer_capacity(256)
        .from_reader(line.as_bytes());
    let record = reader.records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|field| field.trim().trim_matches('"').to_owned()).collect()
}

/// The rank of this title among a role's names, and its unit.
fn meaning(title: &str, role: Role, names: &str) -> Option<(usize, f64)> {
    let words = title.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let title = words.collect::<Vec<_>>().join("_").to_lowercase();
    let rank = |name: &str| names.split(' ').position(|known| known == name);
    let units: &[_] = match role {
        Role::Time | Role::Date => &TIME_UNITS,
        Role::X | Role::Y | Role::Z => &LENGTH_UNITS,
        Role::Longitude | Role::Latitude => &ANGLE_UNITS,
        Role::Node => &[],
    };
    rank(&title).map(|rank| (rank, 1.0)).or_else(|| {
        let (name, unit) = title.rsplit_once('_')?;
        Some((rank(name)?, units.iter().find(|it| it.0.split(' ').any(|known| known == unit))?.1))
    })
}

impl Header {
    fn find(head: &str) -> Option<Self> {
        let lines = (1..).zip(head.lines()).take(HEADER_WITHIN);
        let mut candidates = lines.flat_map(|line| SEPARATORS.map(|separator| (line, separator)));
        candidates.find_map(|((line, text), separator)| {
            let names = split(text.trim_start_matches(['#', '%', ' ']), separator);
            let columns = NAMES.map(|(role, known)| {
                let found = names
                    .iter()
                    .enumerate()
                    .filter_map(|(at, name)| Some((meaning(name, role, known)?, at)));
                found.min_by_key(|((rank, _), _)| *rank).map(|((_, unit), at)| (at, unit))
            });
            let header = Self { line, separator, names, columns };
            let is_timed = header.has(Role::Time) || header.has(Role::Date);
            // A remark that merely mentions the columns has other words, and no row is as long.
            let mut rows =
                head.lines().skip(line).filter(|row| super::numbers::has_data(row.trim()));
            let fits = !text.starts_with(['#', '%']) && separator != b' '
                || rows.next().is_some_and(|row| split(row, separator).len() == header.names.len());
            (is_timed
                && fits
                && (header.in_metres()
                    || (header.has(Role::Longitude) && header.has(Role::Latitude))))
            .then_some(header)
        })
    }

    fn has(&self, role: Role) -> bool {
        self.columns[role as usize].is_some()
    }

    fn in_metres(&self) -> bool {
        self.has(Role::X) && self.has(Role::Y)
    }

    /// A cell that is not empty, and its unit.
    fn cell<'a>(&self, row: &'a [String], role: Role) -> Option<(&'a str, f64)> {
        let (at, unit) = self.columns[role as usize]?;
        row.get(at)
            .map(|text| (text.as_str(), unit))
            .filter(|cell| !matches!(cell.0, "" | "NA" | "NaN" | "nan" | "null"))
    }

    fn number(&self, (text, unit): (&str, f64), limit: f64) -> Result<f64, String> {
        let text = match (text.rfind(','), text.rfind('.')) {
            // With both marks, the first can only separate thousands.
            (Some(comma), Some(point)) if comma < point => text.replace(',', ""),
            (Some(_), Some(_)) => text.replace('.', "").replace(',', "."),
            (Some(_), None) if self.separator != b',' => text.replace(',', "."),
            _ => text.to_owned(),
        };
        Ok(units::number(&text, -limit / unit, limit / unit)? * unit)
    }

    /// Takes the units from a row such as `s,-,m,km`, if that is what it is.
    fn take_units(&mut self, row: &[String]) -> bool {
        let mut columns = self.columns;
        for (column, (role, names)) in columns.iter_mut().zip(NAMES) {
            let Some((at, unit)) = column else { continue };
            let cell =
                row.get(*at).map_or("", |cell| cell.trim_matches(['-', '(', ')', '[', ']', '°']));
            let name = names.split(' ').next().unwrap_or_default();
            match meaning(&format!("{name} {cell}"), role, names) {
                Some(found) if !cell.is_empty() => *unit = found.1,
                Some(_) => {}
                None => return false,
            }
        }
        self.columns = columns;
        true
    }

    /// False for a row without a position.
    fn read(
        &self,
        row: &[String],
        clock: &mut Clock,
        samples: &mut Samples,
    ) -> Result<bool, String> {
        let needed = self.columns.iter().flatten().map(|column| column.0 + 1).max().unwrap_or(0);
        if row.len() < needed || row.iter().skip(self.names.len()).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "this row has {} cells, and the header has {}",
                row.len(),
                self.names.len()
            ));
        }
        let axes =
            if self.in_metres() { [Role::X, Role::Y] } else { [Role::Longitude, Role::Latitude] };
        let length = |role| {
            self.cell(row, role)
                .map(|cell| self.number(cell, crate::scenario::limits::METRES))
                .transpose()
        };
        let (Some(x), Some(y)) = (length(axes[0])?, length(axes[1])?) else { return Ok(false) };
        let (time, date) = (self.cell(row, Role::Time), self.cell(row, Role::Date));
        let cell = time.or(date).ok_or("this row has no time")?;
        let is_dated = cell.0.contains(':');
        if samples.len() > 0 && samples.dated != is_dated {
            return Err(format!("{} is not written like the times above it", quoted(cell.0)));
        }
        samples.dated = is_dated;
        let time = match date {
            _ if !is_dated => self.number(cell, 1e13)?,
            Some((date, _)) if cell.0.find(':') <= Some(2) && !date.contains(':') => {
                clock.seconds(&format!("{date} {}", cell.0))?
            }
            _ => clock.seconds(cell.0)?,
        };
        let node = match self.cell(row, Role::Node) {
            None if self.has(Role::Node) => return Err("this row names no node".into()),
            cell => cell.map_or("0", |cell| cell.0),
        };
        samples.add(node, time, (x, y), length(Role::Z)?).map(|()| true)
    }
}

pub(super) fn has_header(head: &str) -> bool {
    Header::find(head).is_some()
}

pub(super) fn parse(stream: &mut Stream, notes: &mut Notes) -> Result<Samples, Problem> {
    let mut header = Header::find(stream.head()).ok_or_else(|| {
        Problem::overall("no line names the columns: a time, and x and y or latitude and longitude")
    })?;
    let (mut samples, mut clock) = (Samples::default(), Clock::default());
    samples.in_degrees = !header.in_metres();
    samples.are_vehicles = header.names.iter().any(|name| name == "timestep_time");
    let (mut line, mut unplaced) = (String::new(), (0, 0));
    while let Some(number) = stream.next_line(&mut line)? {
        let row = split(&line, header.separator);
        // Files that were joined repeat the header.
        if number > header.line
            && super::numbers::has_data(line.trim())
            && row != header.names
            && !(number == header.line + 1 && header.take_units(&row))
            && !header
                .read(&row, &mut clock, &mut samples)
                .map_err(|cause| Problem::at(number, cause))?
        {
            unplaced = (unplaced.0 + 1, if unplaced.0 == 0 { number } else { unplaced.1 });
        }
    }
    if let (count @ 1.., first) = unplaced {
        if samples.len() == 0 {
            return Err(Problem::at(first, "no row has both coordinates"));
        }
        notes.warn(Problem::at(
            first,
            format!("rows without a position are left out: {count} in all"),
        ));
    }
    if !header.has(Role::Node) {
        notes.warn(Problem::at(
            header.line,
            "no column is named `node` or `id`, so all rows are one node's",
        ));
    }
    Ok(samples)
}
