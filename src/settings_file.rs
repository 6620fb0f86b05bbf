//! TOML files of settings, read so that every mistake can be shown at its line.
//!
//! They are read from TOML's own tree and not through serde: a number's spelling is part of a run's
//! key in format 1, a lone value may stand for a list, and errors suggest the key that was meant.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 1 << 20;

pub(crate) struct Document {
    pub path: PathBuf,
    pub text: String,
}

#[derive(Debug)]
pub(crate) struct Mistake {
    span: Range<usize>,
    cause: String,
}

/// One `key = value`.
pub(crate) struct Entry<'a> {
    pub key: String,
    key_span: Range<usize>,
    value: Spanned<DeValue<'a>>,
}

#[cfg(feature = "sim")]
impl Mistake {
    /// For what is wrong with a whole table: shown at one of its entries, if it has any.
    pub fn near(entry: Option<&Entry<'_>>, cause: impl Into<String>) -> Self {
        Self {
            span: entry.map(|entry| entry.key_span.clone()).unwrap_or_default(),
            cause: cause.into(),
        }
    }
}

impl Document {
    pub fn load(path: &Path) -> Result<Self> {
        let text = crate::text::read(path, MAX_BYTES)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.to_owned(), text })
    }

    /// The place and the cause, then the line with the mistake underlined.
    pub fn explain(&self, mistake: &Mistake) -> String {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(mistake.span.start));
        let (number, lead) =
            (before.matches('\n').count() + 1, before.rsplit('\n').next().unwrap_or_default());
        let rest = after.lines().next().unwrap_or_default();
        let line: String = lead
            .chars()
            .chain(rest.chars())
            .take(200)
            .map(|c| if c.is_control() { ' ' } else { c })
            .collect();
        let marks = "^".repeat(mistake.span.len().min(rest.chars().count()).clamp(1, 200));
        let indent = " ".repeat(lead.chars().count().min(200));
        format!(
            "{}, line {number}: {}\n    {line}\n    {indent}{marks}",
            self.path.display(),
            mistake.cause
        )
    }
}

/// For the slips at byte `at` that the parser's own words would obscure.
fn likely_cause(text: &str, at: usize) -> Option<&'static str> {
    let (before, after) = text.split_at(text.floor_char_boundary(at));
    let (lead, rest) = (before.rsplit('\n').next()?, after.split(['\n', '#']).next()?);
    let has = |letters: &[char]| lead.contains(letters) || rest.contains(letters);
    if has(&['\u{a0}', '\u{202f}', '\u{3000}']) {
        Some("this line has a no-break or wide space; type a plain one")
    } else if has(&['“', '”', '„', '‘', '’']) {
        Some("this line has typographic quotes; type plain ones")
    } else if lead.trim_end().ends_with('=') && rest.starts_with(char::is_alphanumeric) {
        Some("a value other than a number, true or false must be quoted")
    } else {
        None
    }
}

impl<'a> Entry<'a> {
    pub fn parse_all(text: &'a str) -> Result<Vec<Self>, Mistake> {
        let table = DeTable::parse(text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let cause = likely_cause(text, span.start).unwrap_or(error.message()).to_owned();
            Mistake { span, cause }
        })?;
        Ok(Self::entries(table.get_ref()))
    }

    /// In the order of the file.
    fn entries(table: &DeTable<'a>) -> Vec<Self> {
        let mut entries: Vec<_> = table
            .iter()
            .map(|(key, value)| Self {
                key: key.get_ref().to_string(),
                key_span: key.span(),
                value: value.clone(),
            })
            .collect();
        entries.sort_by_key(|entry| entry.key_span.start);
        entries
    }

    pub fn wrong_key(&self, cause: impl Into<String>) -> Mistake {
        Mistake { span: self.key_span.clone(), cause: cause.into() }
    }

    /// Gives `parse` the text of a string, number or boolean, as if it had followed a flag.
    pub fn value<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Mistake> {
        self.scalar(&self.value, &parse)
    }

    /// A lone value counts as a list of one.
    pub fn list<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, Mistake> {
        self.items().iter().map(|item| self.scalar(item, &parse)).collect()
    }

    /// Each item as a list, and a lone value as a list of one.
    #[cfg(feature = "sim")]
    pub fn lists(&self) -> Vec<Self> {
        let entry = |value: &Spanned<_>| Self {
            key: self.key.clone(),
            key_span: self.key_span.clone(),
            value: value.clone(),
        };
        self.items().iter().map(entry).collect()
    }

    pub fn table(&self) -> Result<Vec<Self>, Mistake> {
        self.table_of(&self.value)
    }

    /// The tables of `[[key]]`, or the one of `[key]`.
    #[cfg(feature = "sim")]
    pub fn tables(&self) -> Result<Vec<Vec<Self>>, Mistake> {
        self.items().iter().map(|item| self.table_of(item)).collect()
    }

    fn items(&self) -> &[Spanned<DeValue<'a>>] {
        self.value.get_ref().as_array().map_or(std::slice::from_ref(&self.value), |items| items)
    }

    fn table_of(&self, value: &Spanned<DeValue<'a>>) -> Result<Vec<Self>, Mistake> {
        value
            .get_ref()
            .as_table()
            .map(Self::entries)
            .ok_or_else(|| self.wrong_key(format!("expected a table, as in [{}]", self.key)))
    }

    fn scalar<T>(
        &self,
        value: &Spanned<DeValue<'_>>,
        parse: &dyn Fn(&str) -> Result<T, String>,
    ) -> Result<T, Mistake> {
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(text),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_err(|error| error.to_string())
                .and_then(|number| parse(&number.to_string())),
            DeValue::Float(number) => parse(number.as_str()),
            DeValue::Boolean(truth) => parse(&truth.to_string()),
            _ => Err("expected a single string, number or boolean".into()),
        };
        parsed.map_err(|cause| Mistake {
            span: value.span(),
            cause: format!("{}: {cause}", self.key),
        })
    }
}
