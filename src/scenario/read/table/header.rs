//! Finds a table's header, and which column holds what.

use super::{cells, decimals, reader};
use crate::routing::Set;
use crate::scenario::Point;
use crate::scenario::read::columns::{Columns, Role, Unit, Which, is_vague, plain};
use crate::scenario::read::guesses::{Guesses, Naming};
use crate::scenario::read::lines::{self, is_remark};
use crate::scenario::read::samples::metres_between_degrees;
use crate::scenario::units::quoted;

/// How far down the header may be, below titles and remarks.
const WITHIN: usize = 200;
const MAX_COLUMNS: usize = 2000;
const SEPARATORS: [u8; 5] = *b",;\t| ";
const METRES: [Role; 2] = [Role::X, Role::Y];
const DEGREES: [Role; 2] = [Role::Longitude, Role::Latitude];
/// Columns that make up a time together with one of seconds, and their units.
const TIME_PARTS: [(&[&str], f64); 3] = [
    (&["hour", "hours"], 3600.0),
    (&["minute", "minutes"], 60.0),
    (&["nsec", "nsecs", "nanosec"], 1e-9),
];

#[derive(Clone, Copy)]
pub(super) struct Column {
    pub role: Role,
    pub at: usize,
    /// `None` if neither the file nor the user has said.
    pub unit: Option<Unit>,
}

pub(super) struct Header {
    /// Where the rows begin, in bytes.
    pub body: usize,
    pub separator: u8,
    /// Empty strings if the table has no header.
    pub titles: Vec<String>,
    /// The row of units below the titles.
    pub units: Option<Vec<String>>,
    pub columns: Vec<Column>,
    /// The first rows, which settle what the titles leave open.
    pub rows: Vec<Vec<String>>,
}

/// The rows of a text, each with the place where it ends.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (Vec<String>, usize)> {
    let (mut reader, mut record) = (reader(text.as_bytes(), separator), Default::default());
    std::iter::from_fn(move || {
        reader.read_record(&mut record).ok()?.then(|| {
            let row = cells(&record, separator).into_iter().map(str::to_owned).collect();
            (row, reader.position().byte() as usize)
        })
    })
}

/// Each way to read each of the first lines: where it starts, its separator, its cells and its end.
fn candidates(head: &str) -> impl Iterator<Item = (usize, u8, Vec<String>, usize)> {
    let starts = head
        .split_inclusive('\n')
        .scan(0, |at, line| Some((std::mem::replace(at, *at + line.len()), line)));
    starts.take(WITHIN).flat_map(move |(start, line)| {
        let from = start + line.len() - line.trim_start_matches(['#', '%', ' ']).len();
        // A quoted title may go on in the next line.
        let may_part = |it: &u8| line.as_bytes().contains(it) || line.starts_with('"');
        let separators = SEPARATORS.into_iter().filter(may_part);
        separators.filter_map(move |separator| {
            let (row, length) = rows(&head[from..], separator).next()?;
            (2..=MAX_COLUMNS).contains(&row.len()).then_some((start, separator, row, from + length))
        })
    })
}

/// Those that are above the first line of nothing but numbers, and could be a header.
fn titled(head: &str) -> impl Iterator<Item = Header> {
    let is_data = |line: &&str| {
        let mut fields = lines::fields(line);
        fields.clone().nth(2).is_some() && fields.all(decimals::is_number)
    };
    let above = head.split_inclusive('\n').take(WITHIN).take_while(|line| !is_data(line));
    let above: usize = above.map(str::len).sum();
    let candidates = candidates(head).take_while(move |it| it.0 < above);
    candidates.filter_map(|(start, separator, mut titles, body)| {
        let mut below = rows(&head[body..], separator).map(|it| it.0).take(WITHIN);
        // Between spaces, the empty cells of the first rows cannot be seen.
        let is_whole = |row: &Vec<String>| is_remark(&head[start..]) || row.len() >= titles.len();
        let first = below.find(|row| row.first().is_some_and(|it| !is_remark(it)) && is_whole(row));
        let width = first.map(|row| row.len());
        // R gives its column of row names no title.
        if separator == b' ' && head[start..].starts_with('"') && width == Some(titles.len() + 1) {
            titles.insert(0, String::new());
        }
        // A remark that merely mentions the columns has other words, and no row is as long.
        let fits = !is_remark(&head[start..]) && separator != b' ' || width == Some(titles.len());
        fits.then(|| Header::new(body, separator, titles))
    })
}

/// Whether some line looks like a header, although it may lack what is needed.
pub(in crate::scenario::read) fn has_header(head: &str) -> bool {
    titled(head).any(|header| header.known_titles() > 0)
}

impl Header {
    fn new(body: usize, separator: u8, titles: Vec<String>) -> Self {
        Self { body, separator, titles, units: None, columns: Vec::new(), rows: Vec::new() }
    }

    /// With `among_others`, the table's times must line up with those of other files.
    pub fn find(head: &str, wishes: &Columns, among_others: bool) -> Result<Self, String> {
        let complete = |mut header: Self| header.assign(wishes).is_ok().then_some(header);
        let untitled = || {
            let headers = candidates(head).filter(|it| !is_remark(&head[it.0..]));
            headers.into_iter().find_map(|(start, separator, row, _)| {
                let header = complete(Self::new(start, separator, vec![String::new(); row.len()]))?;
                header.has_place(&row).then_some(header)
            })
        };
        let mut known = titled(head).filter_map(complete).filter(|header| {
            let is_titled =
                |it: &crate::scenario::read::columns::Wish| matches!(it.column, Which::Titled(_));
            header.known_titles() > 0 || wishes.0.iter().any(is_titled)
        });
        let mut header = known.next().or_else(untitled).ok_or_else(|| explain(head, wishes))?;
        let rows = rows(&head[header.body..], header.separator).map(|it| it.0);
        header.rows = rows.filter(|row| row.iter().any(|cell| !cell.is_empty())).collect();
        header.take_units();
        header.rows = (header.rows.iter().filter(|row| header.has_place(row)).cloned()).collect();
        header.choose_axes(wishes);
        if wishes.of(Role::Node).next().is_none() {
            header.choose_node();
        }
        if among_others && wishes.of(Role::Time).next().is_none() {
            header.choose_dates();
        }
        // A column of zeros tells nothing of the fix.
        if header.values(Role::Fix).all(|cell| matches!(cell, "0" | "")) {
            header.columns.retain(|it| it.role != Role::Fix || wishes.of(it.role).next().is_some());
        }
        header.share_units(wishes);
        Ok(header)
    }

    fn known_titles(&self) -> usize {
        let is_known = |title: &&String| Role::ALL.iter().any(|role| role.rank(title).is_some());
        self.titles.iter().filter(is_known).count()
    }

    fn column_at(&self, role: Role, at: usize) -> Column {
        Column { role, at, unit: role.unit_in(&self.titles[at]) }
    }

    /// The columns whose titles suit this role, the likeliest first.
    fn suited(&self, role: Role) -> Vec<Column> {
        let ranks = self.titles.iter().enumerate();
        let mut ranks = Vec::from_iter(ranks.filter_map(|(at, it)| Some((role.rank(it)?, at))));
        ranks.sort_unstable();
        ranks.into_iter().map(|(_, at)| self.column_at(role, at)).collect()
    }

    /// Gives each role the column that is wished for, or else the likeliest. Fails with what is missing.
    fn assign(&mut self, wishes: &Columns) -> Result<(), String> {
        for wish in &wishes.0 {
            let at = match &wish.column {
                Which::None => continue,
                Which::Any => (self.suited(wish.role).first().map(|it| it.at))
                    .ok_or_else(|| format!("column for {}", wish.role.name()))?,
                Which::At(at) if *at < self.titles.len() => *at,
                Which::At(at) => return Err(format!("column {}", at + 1)),
                Which::Titled(title) => (self.titles.iter().position(|it| it == title))
                    .or_else(|| self.titles.iter().position(|it| plain(it) == plain(title)))
                    .ok_or_else(|| format!("column {}", quoted(title)))?,
            };
            let column = self.column_at(wish.role, at);
            self.columns.push(Column { unit: wish.unit.or(column.unit), ..column });
        }
        for role in Role::ALL.into_iter().filter(|&role| wishes.of(role).next().is_none()) {
            let is_free = |it: &Column| self.columns.iter().all(|taken| taken.at != it.at);
            self.columns.extend(self.suited(role).into_iter().find(is_free));
        }
        let is_seconds = |it: Column| plain(&self.titles[it.at]).starts_with("sec");
        if wishes.of(Role::Time).next().is_none() && self.column(Role::Time).is_some_and(is_seconds)
        {
            for (titles, unit) in TIME_PARTS {
                let at = self.titles.iter().position(|it| titles.contains(&plain(it).as_str()));
                let unit = Some(Unit::Of(unit));
                self.columns.extend(at.map(|at| Column { role: Role::Time, at, unit }));
            }
        }
        for (axes, others) in [(METRES, DEGREES), (DEGREES, METRES)] {
            if wishes.asks_for(others) || axes.iter().any(|&role| self.column(role).is_none()) {
                self.columns.retain(|it| !axes.contains(&it.role));
            }
        }
        if self.column(Role::Time).or(self.column(Role::Date)).is_none() {
            return Err("column for the time".into());
        }
        self.axes().map(drop).ok_or("columns for x and y, or for latitude and longitude".into())
    }

    pub fn column(&self, role: Role) -> Option<Column> {
        self.columns.iter().find(|column| column.role == role).copied()
    }

    /// East and north.
    pub fn axes(&self) -> Option<[Column; 2]> {
        let both = |[east, north]: [Role; 2]| Some([self.column(east)?, self.column(north)?]);
        both(METRES).or_else(|| both(DEGREES))
    }

    pub fn in_degrees(&self) -> bool {
        self.column(Role::X).is_none()
    }

    /// Whether this has the shape of a row with a position.
    pub fn has_place(&self, row: &[impl AsRef<str>]) -> bool {
        let is_filled = |role| {
            let cell = self.column(role).and_then(|column| row.get(column.at));
            cell.is_some_and(|cell| decimals::is_coordinate(cell.as_ref()))
        };
        row.iter().skip(self.titles.len()).all(|cell| cell.as_ref().is_empty())
            && [METRES, DEGREES].iter().any(|axes| axes.iter().all(|&role| is_filled(role)))
    }

    fn values_at(&self, at: Option<usize>) -> impl Iterator<Item = &str> + Clone {
        self.rows.iter().filter_map(move |row| Some(row.get(at?)?.as_str()))
    }

    /// In the first rows.
    pub fn values(&self, role: Role) -> impl Iterator<Item = &str> + Clone {
        self.values_at(self.column(role).map(|column| column.at))
    }

    /// Takes the units from a first row such as `s,-,m,km`.
    fn take_units(&mut self) {
        let Some(row) = self.rows.first() else { return };
        let cell = |column: &Column| row.get(column.at).map_or("", String::as_str);
        let unit = |column: &Column| column.role.unit_in(cell(column));
        let fits = |column: &Column| {
            unit(column).is_some()
                || matches!(column.role, Role::Node | Role::Fix)
                || plain(cell(column)).is_empty()
                || matches!(column.role, Role::Time | Role::Date)
                    && !cell(column).contains(|letter: char| letter.is_ascii_digit())
        };
        if self.columns.iter().all(fits) && self.columns.iter().any(|it| unit(it).is_some()) {
            self.columns.iter_mut().for_each(|column| column.unit = column.unit.or(unit(column)));
            self.units = Some(row.clone());
        }
    }

    /// Beside a latitude and a longitude, x and y may be the same place in metres, or else a phone's
    /// accelerometer.
    fn choose_axes(&mut self, wishes: &Columns) {
        if self.column(Role::X).is_none() || self.column(Role::Latitude).is_none() {
            return;
        }
        let corners = |axes: [Role; 2], scale: f64| {
            let [x, y] = axes.map(|role| {
                let values = self.values(role).filter_map(|it| it.replace(',', ".").parse().ok());
                let values = values.filter(|value: &f64| axes == METRES || *value != 0.0);
                Some((values.clone().reduce(f64::min)? * scale, values.reduce(f64::max)? * scale))
            });
            x.zip(y).map(|(x, y)| (Point::flat(x.0, y.0), Point::flat(x.1, y.1)))
        };
        let scale = match self.column(Role::X).and_then(|it| it.unit) {
            Some(Unit::Of(metres)) => metres,
            _ => 1.0,
        };
        let in_metres = corners(METRES, scale).map(|(low, high)| low.distance_to(high));
        let agree = corners(DEGREES, 1.0).is_none_or(|(low, high)| {
            let span = metres_between_degrees(low, high);
            in_metres.is_some_and(|other| (span - other).abs() <= span / 4.0)
        });
        let needless = if agree { DEGREES } else { METRES };
        self.columns.retain(|column| !needless.contains(&column.role));
        if !agree && wishes.of(Role::Z).next().is_none() {
            let height =
                self.suited(Role::Z).into_iter().find(|it| plain(&self.titles[it.at]) != "z");
            self.replace(Role::Z, height);
        }
    }

    fn replace(&mut self, role: Role, column: Option<Column>) {
        self.columns.retain(|column| column.role != role);
        self.columns.extend(column);
    }

    /// Passes over a column such as `id` that differs in every row, if another one repeats.
    fn choose_node(&mut self) {
        let is_one_moment = self.values(Role::Time).collect::<Set<_>>().len() == 1;
        let names_nodes = |column: &Column| {
            let values = self.values_at(Some(column.at));
            !is_vague(&self.titles[column.at])
                || is_one_moment
                || values.clone().collect::<Set<_>>().len() < values.count()
        };
        let is_filled = |it: &Column| self.values_at(Some(it.at)).any(|cell| !cell.is_empty());
        let mut suited = self.suited(Role::Node).into_iter().filter(is_filled);
        if let Some(column) = suited.find(names_nodes) {
            self.replace(Role::Node, Some(column));
        }
    }

    /// Prefers a date or a Unix time to the time since this one logger started.
    fn choose_dates(&mut self) {
        let is_absolute = |column: &Column| {
            let is_unix = |cell: &str| cell.parse::<f64>().is_ok_and(|time| time > 1e9);
            (self.values_at(Some(column.at)).next())
                .is_some_and(|cell| cell.contains(':') || is_unix(cell))
        };
        if let Some(column) = self.suited(Role::Time).into_iter().find(is_absolute) {
            self.replace(Role::Time, Some(column));
        }
    }

    /// A unit that is given for one axis holds for those that have none.
    fn share_units(&mut self, wishes: &Columns) {
        for roles in [&[Role::X, Role::Y, Role::Z][..], &DEGREES] {
            let given = roles[..2].iter().find_map(|&role| wishes.of(role).next()?.unit);
            let sharing = self.columns.iter_mut().filter(|it| roles.contains(&it.role));
            sharing.for_each(|column| column.unit = column.unit.or(given));
        }
    }

    /// What `--columns` would call the column at this place.
    pub fn name_of(&self, at: usize) -> String {
        let title = &self.titles[at];
        let is_plain = |letter: char| letter.is_alphanumeric() || "_-.".contains(letter);
        if (1..40).contains(&title.len()) && title.chars().all(is_plain) {
            title.clone()
        } else {
            (at + 1).to_string()
        }
    }

    pub fn title_of(&self, at: usize) -> String {
        match &self.titles[at] {
            title if title.is_empty() => format!("column {}", at + 1),
            title => quoted(title),
        }
    }

    /// The columns that are used.
    pub fn summary(&self) -> String {
        let used = std::collections::BTreeSet::from_iter(self.columns.iter().map(|it| it.at));
        Vec::from_iter(used.into_iter().map(|at| self.title_of(at))).join(", ")
    }

    /// What the samples must be checked for, since nobody has said it.
    pub fn guesses(&self, wishes: &Columns) -> Guesses {
        let [x, y] = self.axes().expect("a header has axes");
        let time = self.column(Role::Time).or(self.column(Role::Date)).expect("and a time");
        let node = self.column(Role::Node);
        let others = (0..self.titles.len()).filter(|&at| self.columns.iter().all(|it| it.at != at));
        let others = others.map(|at| &self.titles[at]).filter(|title| !title.is_empty());
        Guesses {
            time_unit: time.unit.is_none(),
            length_unit: x.unit.is_none() && !self.in_degrees(),
            has_said_units: wishes.0.iter().any(|wish| wish.unit.is_some() && wish.role != Role::Z),
            naming: match node {
                _ if wishes.of(Role::Node).next().is_some() => Naming::Said,
                Some(column) if is_vague(&self.titles[column.at]) => Naming::Vague,
                Some(_) => Naming::Titled,
                None => Naming::None,
            },
            time: self.name_of(time.at),
            node: node.map(|column| self.name_of(column.at)),
            axes: [x, y].map(|column| self.name_of(column.at)),
            others: others.take(12).map(|title| quoted(title)).collect(),
        }
    }
}

/// Why no header was found, by the line that comes nearest to being one.
fn explain(head: &str, wishes: &Columns) -> String {
    let is_worded = |header: &Header| {
        header.titles.iter().any(|title| title.contains(char::is_alphabetic))
            && !header.titles.iter().any(|title| decimals::is_coordinate(title))
    };
    let headers = Vec::from_iter(titled(head).filter(is_worded));
    let best = headers.into_iter().rev().max_by_key(|it| (it.known_titles(), it.separator != b' '));
    let Some((mut header, lack)) = best.and_then(|mut header| {
        let lack = header.assign(wishes).err()?;
        Some((header, lack))
    }) else {
        return match wishes.0.is_empty() {
            true => lines::NO_HEADER.into(),
            false => "no header has the titles that --columns gives, and no row has numbers in its columns".into(),
        };
    };
    let more = if header.titles.len() > 20 { ", …" } else { "" };
    header.titles.truncate(20);
    let titles = Vec::from_iter(header.titles.iter().map(|title| quoted(title))).join(", ");
    format!(
        "the header has no {lack} among {titles}{more}; say which is which, as in --columns time=TITLE,node=TITLE,x=TITLE,y=TITLE"
    )
}
