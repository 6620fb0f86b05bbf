//! verdicts.csv: a row for each test of each claim, in each reading.

use anyhow::Result;

use super::verdicts::Decided;
use crate::experiment::plan::Plan;
use crate::experiment::table::{self, inert, rounded};

const TITLES: &str = "study,claim,cause,text,main,counted,reading,verdict,\
    part,experiment,variation,test,test_verdict,value,ci95_low,ci95_high";

pub(in crate::experiment) fn is_verdict_table(head: &[u8]) -> bool {
    head.strip_prefix(TITLES.as_bytes()).is_some_and(|rest| rest.starts_with(b"\n"))
}

/// `decided` has each study's claims.
pub(super) fn render(plan: &Plan, decided: &[Vec<Decided<'_>>]) -> Result<String> {
    let mut rows = vec![Vec::from_iter(TITLES.split(',').map(String::from))];
    for (index, claims) in decided.iter().enumerate() {
        for (number, claim) in (1..).zip(claims) {
            let causes = (1..).zip(&claim.causes).map(|(cause, it)| (format!("{cause}"), it));
            for (cause, it) in [(String::new(), claim)].into_iter().chain(causes) {
                let first = [
                    inert(&plan.sources[index].name),
                    format!("{number}"),
                    cause.clone(),
                    inert(&it.claim.text),
                    it.claim.is_main.to_string(),
                    (cause.is_empty() && !it.claim.is_own).to_string(),
                ];
                rows.extend(
                    tests(plan, index, it).into_iter().map(|rest| [&first[..], &rest].concat()),
                );
            }
        }
    }
    table::as_csv(rows)
}

/// The columns from `reading` on.
fn tests(plan: &Plan, study: usize, claim: &Decided<'_>) -> Vec<Vec<String>> {
    let (study, mut rows) = (&plan.studies[study].0, Vec::new());
    for &reading in study.readings() {
        let verdict = claim.verdict(reading).map(|verdict| verdict.looks()[0]).unwrap_or_default();
        let parts =
            (1..).zip(&claim.parts).filter_map(|(number, it)| Some((number, it.get(reading)?)));
        for (number, part) in parts {
            for test in [part].into_iter().chain(&part.variations) {
                let (found, varies) = (test.judgement.found, test.experiment.varies);
                let (low, high) = found.and_then(|found| found.1).unzip();
                let words = [
                    reading.words().trim_start_matches("as "),
                    verdict,
                    &format!("{number}"),
                    &test.experiment.name,
                    varies.map_or("", |it| &study.variations[it.variation]),
                    &test.test,
                    test.judgement.verdict.looks()[0],
                ];
                let numbers = [found.map(|found| found.0), low, high].map(rounded);
                rows.push(words.map(inert).into_iter().chain(numbers).collect());
            }
        }
    }
    rows
}
