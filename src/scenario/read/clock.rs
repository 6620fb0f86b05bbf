//! Dates and times of day, as loggers and spreadsheets write them.

use chrono::{DateTime, NaiveDate};

use super::options::DateOrder;
use super::samples::Times;
use crate::scenario::units::quoted;

/// Each is tried with `-`, after `/` and spaces have been replaced by it.
const YEAR_FIRST: [&str; 3] = ["%Y-%m-%d", "%Y.%m.%d", "%Y%m%d"];
const YEAR_LAST: [&str; 3] = ["%d.%m.%Y", "%d-%B-%Y", "%B-%d-%Y"];
pub(super) const DAY: f64 = 86_400.0;

/// Remembers enough of a file's earlier dates to notice when their order is in doubt.
#[derive(Default)]
pub(super) struct Clock {
    order: Option<DateOrder>,
    first_date: Option<NaiveDate>,
    /// A date that could be read day first or month first.
    doubtful: Option<String>,
    /// The last date and zone, as text and in seconds. Most rows repeat them.
    date: (String, f64),
    zone: (String, f64),
    has_begun: bool,
}

pub(super) fn unknown(text: &str) -> String {
    format!("{} is neither a number nor a time such as 2025-05-01T09:00:00Z", quoted(text))
}

/// Whether it is written as `20250501090000` or `20250501T090000Z`.
pub(super) fn is_compact(text: &str) -> bool {
    expand(text).is_some()
}

fn expand(text: &str) -> Option<String> {
    let (date, rest) = text.split_at_checked(8).filter(|it| it.0.starts_with("20"))?;
    let (time, rest) = rest.strip_prefix('T').unwrap_or(rest).split_at_checked(6)?;
    let is_whole = date.bytes().chain(time.bytes()).all(|byte| byte.is_ascii_digit())
        && !rest.starts_with(|letter: char| letter.is_ascii_digit());
    is_whole.then(|| format!("{date} {}:{}:{}{rest}", &time[..2], &time[2..4], &time[4..]))
}

pub(super) fn from_hhmmss(number: f64) -> Result<f64, String> {
    let (hours, minutes, seconds) =
        ((number / 1e4).floor(), (number / 100.0).floor() % 100.0, number % 100.0);
    match (0.0..24.0).contains(&hours) && minutes < 60.0 && seconds < 60.0 {
        true => Ok(3600.0 * hours + 60.0 * minutes + seconds),
        false => Err(format!("{number} is not a time written as hhmmss")),
    }
}

/// The date, which may be empty, and the rest.
fn split(text: &str) -> (&str, &str) {
    let Some(colon) = text.find(':') else { return (text, "") };
    let (date, time) = text.split_at(text[..colon].rfind([' ', 'T', '_']).map_or(0, |at| at + 1));
    (date.trim_end_matches([' ', 'T', '_', ',']), time)
}

/// With the day first, and with the month first.
fn readings(text: &str) -> [Option<NaiveDate>; 2] {
    let plain = text.replace(", ", "-").replace(['/', ' '], "-");
    let read = |form: &&str| NaiveDate::parse_from_str(&plain, form).ok();
    let starts_with_year = plain.bytes().take(4).all(|byte| byte.is_ascii_digit());
    match if starts_with_year { YEAR_FIRST } else { YEAR_LAST }.iter().find_map(read) {
        None if !starts_with_year => [read(&"%d-%m-%Y"), read(&"%m-%d-%Y")],
        date => [date; 2],
    }
}

/// The order that the first of these dates with a day beyond 12 is in.
pub(super) fn order_shown_by<'a>(texts: impl Iterator<Item = &'a str>) -> Option<DateOrder> {
    let mut dates = Vec::from_iter(texts.map(|text| split(text).0));
    dates.dedup();
    dates.into_iter().find_map(|date| match readings(date) {
        [Some(_), None] => Some(DateOrder::Dmy),
        [None, Some(_)] => Some(DateOrder::Mdy),
        _ => None,
    })
}

impl Clock {
    pub fn new(order: Option<DateOrder>) -> Self {
        Self { order, ..Self::default() }
    }

    /// Seconds since 1970, or since midnight. A time without a zone is taken as UTC. `date` serves
    /// if `text` has none. `unit`, in seconds, is that of the last part of a time with only two.
    pub fn read(
        &mut self,
        date: Option<&str>,
        text: &str,
        unit: Option<f64>,
    ) -> Result<(Times, f64), String> {
        let expanded = expand(text);
        let (own_date, time) = split(expanded.as_deref().unwrap_or(text));
        let date = if own_date.is_empty() { split(date.unwrap_or_default()).0 } else { own_date };
        let is_digits = |letter: char| matches!(letter, '0'..='9' | ':' | '.' | ',');
        let (digits, rest) = time.split_at(time.find(|it| !is_digits(it)).unwrap_or(time.len()));
        let (whole, fraction) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
        let mut parts = whole.splitn(3, ':').map(|part| part.parse::<u32>().map(f64::from).ok());
        let (mut hours, minutes, seconds) = match [parts.next(), parts.next(), parts.next()] {
            [Some(Some(hours)), Some(Some(minutes)), Some(Some(seconds))] => {
                (hours, minutes, seconds)
            }
            [Some(Some(first)), Some(Some(second)), None] => match unit {
                Some(1.0) if date.is_empty() => ((first / 60.0).floor(), first % 60.0, second),
                None if date.is_empty()
                    && rest.is_empty()
                    && (!fraction.is_empty()
                        || first >= 24.0
                        || (first == 0.0 && !self.has_begun)) =>
                {
                    return Err(format!(
                        "{} could end in seconds or in minutes: say which with --columns time:s or time:min",
                        quoted(text)
                    ));
                }
                _ if fraction.is_empty() => (first, second, 0.0),
                _ => return Err(unknown(text)),
            },
            _ => return Err(unknown(text)),
        };
        self.has_begun = true;
        let mut zone = rest.trim_start();
        if let Some((half, after)) = zone.split_at_checked(2)
            && let Some(half) = ["AM", "PM"].iter().position(|it| it.eq_ignore_ascii_case(half))
        {
            (hours, zone) = (hours % 12.0 + 12.0 * half as f64, after.trim_start());
        }
        let nanoseconds = (fraction.bytes().chain([b'0'; 9]).take(9))
            .try_fold(0.0, |sum, digit| {
                digit.is_ascii_digit().then(|| 10.0 * sum + f64::from(digit - b'0'))
            });
        let nanoseconds = nanoseconds.filter(|_| minutes < 60.0 && seconds <= 60.0);
        let (Some(nanoseconds), Some(offset)) = (nanoseconds, self.offset(zone)) else {
            return Err(unknown(text));
        };
        let (times, midnight) = match date {
            "" => (Times::OfDay, 0.0),
            date => (Times::Dated, self.midnight(date)?),
        };
        Ok((
            times,
            midnight + 3600.0 * hours + 60.0 * minutes + seconds - offset + nanoseconds / 1e9,
        ))
    }

    fn offset(&mut self, zone: &str) -> Option<f64> {
        let zone = zone.trim_start_matches("UTC").trim_start_matches("GMT").trim_end_matches("UTC");
        let zone = zone.trim_matches(['Z', 'z', ' ']);
        if zone.is_empty() {
            return Some(0.0);
        }
        if self.zone.0 != zone {
            let time = DateTime::parse_from_str(&format!("2000-01-01 0:0 {zone}"), "%F %R %#z");
            self.zone = (zone.to_owned(), time.ok()?.offset().local_minus_utc().into());
        }
        Some(self.zone.1)
    }

    /// Within one day the order of day and month makes no difference, so it is not asked for.
    pub fn is_date(&self, text: &str) -> bool {
        self.date.0 == text || readings(text).iter().any(Option::is_some)
    }

    pub fn midnight(&mut self, text: &str) -> Result<f64, String> {
        if self.date.0 == text {
            return Ok(self.date.1);
        }
        let date = match (readings(text), self.order) {
            ([date, _], Some(DateOrder::Dmy)) | ([_, date], Some(DateOrder::Mdy)) => date,
            ([Some(one), Some(other)], None) if one != other => {
                self.doubtful.get_or_insert_with(|| text.to_owned());
                Some(one)
            }
            ([one, other], None) => one.or(other),
        };
        let date =
            date.ok_or_else(|| format!("{} is not a date such as 2025-05-01", quoted(text)))?;
        if let (true, Some(doubtful)) =
            (*self.first_date.get_or_insert(date) != date, &self.doubtful)
        {
            return Err(format!(
                "{} could have the day or the month first: say which with --date-order dmy or mdy",
                quoted(doubtful)
            ));
        }
        self.date = (text.to_owned(), f64::from(date.to_epoch_days()) * DAY);
        Ok(self.date.1)
    }
}
