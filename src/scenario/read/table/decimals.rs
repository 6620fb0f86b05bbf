//! Numbers as spreadsheets and loggers write them, in any country.

use crate::scenario::read::columns::Role;
use crate::scenario::read::options::Mark;
use crate::scenario::units::quoted;

/// What one number shows of its table's decimal mark.
enum Shows {
    Nothing,
    Decimal(Mark),
    /// As in `1.200`, this may come before decimals or part thousands.
    Either(Mark),
}

/// Works out a table's decimal mark from its numbers, for each column by itself if it can.
pub(super) struct Decimals {
    said: Option<Mark>,
    /// Whether its separator is that of spreadsheets that write decimal commas.
    may_be_continental: bool,
    /// Whether there are lengths such as `900`, and such as `100.125`.
    has_whole_numbers: bool,
    has_hundreds: bool,
    columns: Vec<Evidence>,
}

#[derive(Clone, Default)]
struct Evidence {
    /// By [`Mark`].
    shown: [bool; 2],
    /// The first number that could be read either way, its mark, and the decimal mark assumed.
    assumed: Option<(String, Mark, Mark)>,
}

impl Mark {
    fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    fn letter(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }
}

fn shows(text: &str) -> Shows {
    let digits = text.trim_start_matches(['-', '+']).as_bytes();
    let is_mark = |byte: &u8| matches!(byte, b'.' | b',');
    let (Some(first), Some(last)) =
        (digits.iter().position(is_mark), digits.iter().rposition(is_mark))
    else {
        return Shows::Nothing;
    };
    let mark = if digits[last] == b'.' { Mark::Point } else { Mark::Comma };
    let is_group = |part: &[u8]| part.len() == 3 && part.iter().all(u8::is_ascii_digit);
    match first {
        _ if first < last && digits[first] == digits[last] => Shows::Decimal(mark.other()),
        1..=3 if first == last && digits[0] != b'0' && is_group(&digits[last + 1..]) => {
            Shows::Either(mark)
        }
        _ => Shows::Decimal(mark),
    }
}

/// `None` unless whatever parts the thousands is followed by three digits each time.
fn parse(text: &str, decimal: Mark) -> Option<f64> {
    if decimal == Mark::Point
        && let Ok(number) = text.parse()
    {
        return Some(number);
    }
    let (whole, fraction) = text.split_once(decimal.letter()).unwrap_or((text, ""));
    let mut groups = whole.split([decimal.other().letter(), ' ', '\'', '’']);
    let mut plain = groups.next()?.to_owned();
    for group in groups {
        plain += (group.len() == 3).then_some(group)?;
    }
    if !fraction.is_empty() {
        plain.extend([".", fraction]);
    }
    plain.parse().ok()
}

/// Reads a number in which a lone mark comes before decimals.
fn parse_alone(text: &str) -> Option<f64> {
    match shows(text) {
        Shows::Nothing => parse(text, Mark::Point),
        Shows::Decimal(mark) | Shows::Either(mark) => parse(text, mark),
    }
    .filter(|number| number.is_finite())
}

pub(in crate::scenario::read) fn is_number(text: &str) -> bool {
    parse_alone(text).is_some()
}

pub(super) fn is_coordinate(text: &str) -> bool {
    angle(text).is_some()
}

/// A plain number, or one with a hemisphere or with minutes and seconds: `10.5W`, `N 50°07'24.4"`.
pub(super) fn angle(text: &str) -> Option<f64> {
    parse_alone(text).or_else(|| {
        let is_negative = text.starts_with(['-', 'S', 'W']) || text.ends_with(['S', 'W']);
        let marks = ['°', 'º', '\u{fffd}', '\'', '’', '′', '"', '″', ' '];
        let parts = text.trim_matches(['N', 'E', 'S', 'W']).trim_start_matches('-').split(marks);
        let (mut parts, mut angle) = (parts.filter(|part| !part.is_empty()), None);
        for (share, part) in [1.0, 60.0, 3600.0].into_iter().zip(parts.by_ref()) {
            let value = parse_alone(part).filter(|it| share == 1.0 || (0.0..60.0).contains(it))?;
            *angle.get_or_insert(0.0) += value / share;
        }
        angle
            .filter(|_| parts.next().is_none())
            .map(|angle: f64| if is_negative { -angle } else { angle })
    })
}

impl Decimals {
    pub fn new(said: Option<Mark>, separator: u8, columns: usize) -> Self {
        Self {
            said,
            may_be_continental: matches!(separator, b';' | b'\t'),
            has_whole_numbers: false,
            has_hundreds: false,
            columns: vec![Evidence::default(); columns],
        }
    }

    /// Takes note of a cell among the first rows. Angles have no thousands.
    pub fn learn(&mut self, column: usize, text: &str, role: Option<Role>) {
        let is_length = matches!(role, Some(Role::X | Role::Y | Role::Z));
        match shows(text) {
            _ if role == Some(Role::Node) || !is_number(text) => {}
            Shows::Decimal(mark) => self.columns[column].shown[mark as usize] = true,
            Shows::Either(mark) => {
                let is_angle = matches!(role, Some(Role::Longitude | Role::Latitude));
                self.columns[column].shown[mark as usize] |= is_angle;
                self.has_hundreds |=
                    is_length && text.trim_start_matches('-').len() == "100.125".len();
            }
            Shows::Nothing => self.has_whole_numbers |= is_length && text != "0",
        }
    }

    /// The decimal mark of a number in this column whose own `mark` could be either.
    fn decide(&self, column: usize, mark: Mark) -> Option<Mark> {
        let anywhere = [0, 1].map(|mark| self.columns.iter().any(|it| it.shown[mark]));
        match [self.columns[column].shown, anywhere].into_iter().find(|it| it.contains(&true)) {
            Some([true, true]) => None,
            Some([is_point, _]) => Some(if is_point { Mark::Point } else { Mark::Comma }),
            None if mark == Mark::Point && !self.may_be_continental => Some(mark),
            // With thousands, these would be hundreds of kilometres, and none below one.
            None => (self.may_be_continental && self.has_hundreds && !self.has_whole_numbers)
                .then_some(mark),
        }
    }

    pub fn read(&mut self, column: usize, text: &str) -> Result<f64, String> {
        let decimal = match (self.said, shows(text)) {
            (Some(mark), _) => mark,
            (None, Shows::Nothing) => Mark::Point,
            (None, Shows::Decimal(mark)) => {
                self.columns[column].shown[mark as usize] = true;
                mark
            }
            (None, Shows::Either(mark)) => match &self.columns[column].assumed {
                Some((_, first, assumed)) if *first == mark => *assumed,
                _ => {
                    let decimal = self.decide(column, mark).ok_or_else(|| doubt(text))?;
                    self.columns[column].assumed.get_or_insert((text.to_owned(), mark, decimal));
                    decimal
                }
            },
        };
        let number = parse(text, decimal).filter(|number| number.is_finite());
        number.ok_or_else(|| format!("{} is not a number", quoted(text)))
    }

    /// Fails if later rows have shown that an earlier number may have been misread.
    pub fn finish(&self) -> Result<(), String> {
        let assumed = self.columns.iter().enumerate();
        let mut assumed = assumed.filter_map(|(at, it)| Some((at, it.assumed.as_ref()?)));
        let wrong =
            assumed.find(|(at, (_, mark, decimal))| self.decide(*at, *mark) != Some(*decimal));
        wrong.map_or(Ok(()), |(_, (text, ..))| Err(doubt(text)))
    }
}

fn doubt(text: &str) -> String {
    format!(
        "{} could have three decimals or be thousands: say which with --decimal-mark point or comma",
        quoted(text)
    )
}
