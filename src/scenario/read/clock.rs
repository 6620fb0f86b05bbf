//! Dates and times of day, as loggers and spreadsheets write them.

use chrono::{DateTime, NaiveDate, NaiveTime, Timelike};

use crate::scenario::units::quoted;

/// Each is tried with `-`, after `/` has been replaced by it.
const DAY_FIRST: [&str; 6] = ["%Y-%m-%d", "%d.%m.%Y", "%d-%m-%Y", "%d-%b-%Y", "%Y.%m.%d", "%Y%m%d"];
const MONTH_FIRST: &str = "%m-%d-%Y";
const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];
const DAY: f64 = 86_400.0;

/// Remembers enough of a file's earlier dates to notice when their order is in doubt.
#[derive(Default)]
pub(super) struct Clock {
    first_date: Option<NaiveDate>,
    /// A date that could be read day first or month first.
    doubtful: Option<String>,
}

impl Clock {
    /// Seconds since 1970, or since midnight. A time without a zone is taken as UTC.
    pub fn seconds(&mut self, text: &str) -> Result<f64, String> {
        let wrong = || {
            format!("{} is neither seconds nor a time such as 2025-05-01T09:00:00Z", quoted(text))
        };
        let text = text.trim().replace(", ", " ").replace(',', ".");
        let colon = text.find(':').ok_or_else(wrong)?;
        let (date, time) = text.split_at(text[..colon].rfind([' ', 'T']).map_or(0, |at| at + 1));
        let time =
            time.trim_end_matches("UTC").trim_end_matches("GMT").trim_end_matches(['Z', 'z', ' ']);
        let (time, zone) = time.split_at(time.find(['+', '-']).unwrap_or(time.len()));
        let offset = match zone {
            "" => 0,
            _ => DateTime::parse_from_str(&format!("2000-01-01 0:0 {zone}"), "%F %R %#z")
                .map_err(|_| wrong())?
                .offset()
                .local_minus_utc(),
        };
        let time = TIMES
            .iter()
            .find_map(|form| NaiveTime::parse_from_str(time.trim(), form).ok())
            .ok_or_else(wrong)?;
        let days = match date.trim_end_matches([' ', 'T']) {
            "" => 0,
            date => self.date(date)?.ok_or_else(wrong)?.to_epoch_days(),
        };
        Ok(f64::from(days) * DAY + f64::from(time.num_seconds_from_midnight()) - f64::from(offset)
            + f64::from(time.nanosecond()) / 1e9)
    }

    /// Within one day the order of day and month makes no difference, so it is not asked for.
    fn date(&mut self, text: &str) -> Result<Option<NaiveDate>, String> {
        let plain = text.replace(['/', ' '], "-");
        let read = |form: &&str| NaiveDate::parse_from_str(&plain, form).ok();
        let starts_with_year = plain.bytes().take(4).all(|byte| byte.is_ascii_digit());
        let day_first = DAY_FIRST
            .iter()
            .filter(|form| form.starts_with("%Y") == starts_with_year)
            .find_map(read);
        let month_first = read(&MONTH_FIRST).filter(|_| !starts_with_year);
        let Some(date) = day_first.or(month_first) else { return Ok(None) };
        if month_first.is_some_and(|other| other != date) {
            self.doubtful.get_or_insert_with(|| text.to_owned());
        }
        match &self.doubtful {
            Some(doubtful) if *self.first_date.get_or_insert(date) != date => Err(format!(
                "{} could have the day or the month first: write dates as 2025-05-01",
                quoted(doubtful)
            )),
            _ => {
                self.first_date.get_or_insert(date);
                Ok(Some(date))
            }
        }
    }
}
