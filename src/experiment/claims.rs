//! A claim is one sentence of a paper, with the checks that decide it.

use super::check::{self, Check};
use super::flags::{text, truth, unknown};
use super::grid::Experiment;
use crate::settings_file::{Entry, Mistake};

/// Beside a check's own. A cause has only the first two.
const KEYS: [&str; 8] =
    ["text", "part", "section", "correction", "note", "main", "counted", "cause"];

#[derive(Default)]
pub(super) struct Claim {
    pub text: String,
    /// Where the paper makes it.
    pub section: String,
    /// How the text mends a slip of the paper's.
    pub correction: String,
    /// What else a reader must know to weigh its verdict.
    pub note: String,
    /// The study's main finding rests on it.
    pub is_main: bool,
    /// Ours, and not the paper's.
    pub is_own: bool,
    /// It holds if they all do.
    pub parts: Vec<Part>,
    /// Further tests that show why it comes out as it does. They are not counted as claims.
    pub causes: Vec<Claim>,
}

/// One check in its experiment, and one in that experiment's inferred twin if it has one.
pub(super) type Part = Vec<Check>;

impl Claim {
    pub fn parse(table: &[Entry<'_>], experiments: &[Experiment]) -> Result<Self, Mistake> {
        Self::parse_with(&KEYS, table, experiments)
    }

    fn parse_with(
        keys: &[&str],
        table: &[Entry<'_>],
        experiments: &[Experiment],
    ) -> Result<Self, Mistake> {
        let (mut claim, mut shared, mut parts) = (Self::default(), Vec::new(), Vec::new());
        for entry in table {
            match entry.key.as_str() {
                key if check::KEYS.contains(&key) => shared.push(entry),
                key if !keys.contains(&key) => {
                    return Err(unknown(entry, &[keys, &check::KEYS].concat()));
                }
                "text" => claim.text = entry.value(text)?,
                "section" => claim.section = entry.value(text)?,
                "correction" => claim.correction = entry.value(text)?,
                "note" => claim.note = entry.value(text)?,
                "main" => claim.is_main = entry.value(truth)?,
                "counted" => claim.is_own = !entry.value(truth)?,
                "part" => parts = entry.tables()?,
                _ => {
                    for cause in entry.tables()? {
                        claim.causes.push(Self::parse_with(&KEYS[..2], &cause, experiments)?);
                    }
                }
            }
        }
        if table.iter().all(|entry| entry.key != "text") {
            return Err(Mistake::near(table.first(), check::NEEDS));
        }
        if parts.is_empty() {
            parts.push(Vec::new());
        }
        for own in &parts {
            let is_kept =
                |entry: &&Entry<'_>| own.iter().all(|it| !check::replaces(&it.key, &entry.key));
            let entries = own.iter().chain(shared.iter().copied().filter(is_kept));
            claim.parts.push(part(&Vec::from_iter(entries), table.first(), experiments)?);
        }
        Ok(claim)
    }

    /// Its own and its causes'.
    pub fn checks(&self) -> impl Iterator<Item = (&Self, &Check)> {
        let claims = [self].into_iter().chain(&self.causes);
        claims.flat_map(|claim| claim.parts.iter().flatten().map(move |it| (claim, it)))
    }
}

fn part(
    entries: &[&Entry<'_>],
    place: Option<&Entry<'_>>,
    experiments: &[Experiment],
) -> Result<Part, Mistake> {
    let named = entries.iter().find(|entry| entry.key == "experiment");
    let named = named.map(|entry| entry.value(|name| Experiment::find(experiments, name)));
    let index = named.transpose()?.unwrap_or(0);
    let check = |index| Check::with_variations(entries, place, experiments, index);
    [index].into_iter().chain(experiments[index].twin).map(check).collect()
}
