//! The tables of a study's claims: their verdicts, their causes, and how they fare under other settings.

use super::table;
use super::verdicts::{Checked, Decided, DecidedPart, finding, summary};
use crate::experiment::claims::Claim;
use crate::experiment::grid::Reading;
use crate::experiment::names::capitalised;
use crate::experiment::study::Study;
use crate::experiment::text::{escape, short};

const CONFIRMED: &str = "A verdict stands only if the first and the second half of the seeds each give it too. \
    The figures are of all the runs, and an undecided test shows the halves' verdicts.";

pub(super) fn render(study: &Study, claims: &[Decided<'_>]) -> String {
    let mut html = "<h2>Claims</h2>\n".to_owned();
    let about = study.inferred.iter().map(|inferred| inferred.about.trim().to_owned());
    let counts = format!("{}.", capitalised(&summary(study, claims)));
    for paragraph in finding(study, claims).into_iter().chain(about).chain([counts]) {
        html += &format!("<p>{}</p>\n", escape(&paragraph));
    }
    if study.experiments.iter().any(|experiment| experiment.confirm) {
        html += &format!("<p class=\"note\">{CONFIRMED}</p>\n");
    }
    let (own, counted): (Vec<_>, Vec<_>) = claims.iter().partition(|it| it.claim.is_own);
    html += &verdicts(study, &counted);
    if !own.is_empty() {
        html +=
            &format!("<h2>Our own tests, which are not counted</h2>\n{}", verdicts(study, &own));
    }
    html + &variations(study, claims)
}

/// Its text, with its section and the remarks on it.
pub(super) fn sentence(claim: &Claim) -> String {
    let mut html = escape(&claim.text);
    if claim.is_main {
        html = format!("<strong>{html}</strong>");
    }
    if !claim.section.is_empty() {
        html += &format!(" <span class=\"note\">({})</span>", escape(&claim.section));
    }
    for (lead, remark) in [("Corrected: ", &claim.correction), ("", &claim.note)] {
        if !remark.is_empty() {
            html += &format!(" <span class=\"note remark\">{lead}{}</span>", escape(remark));
        }
    }
    html
}

fn verdicts(study: &Study, claims: &[&Decided<'_>]) -> String {
    let rows = claims.iter().flat_map(|claim| {
        let causes = claim.causes.iter().flat_map(|cause| {
            let text = format!("<span class=\"cause\">Why: {}</span>", escape(&cause.claim.text));
            rows(study, cause, text, "i")
        });
        rows(study, claim, sentence(claim.claim), "b").into_iter().chain(causes)
    });
    let found = "Found (95% interval)";
    match study.inferred {
        Some(_) => table(&["Claim", "As stated", found, "As inferred", found, "Test"], rows),
        None => table(&["Claim", "Verdict", found, "Test"], rows),
    }
}

/// One row; or, if it has several parts, one for the whole and one for each.
fn rows(study: &Study, decided: &Decided<'_>, text: String, tag: &str) -> Vec<Vec<String>> {
    let whole = Reading::BOTH.map(|reading| {
        decided.verdict(reading).map_or("–".into(), |verdict| {
            let [class, mark, words] = verdict.looks();
            format!("<{tag} class=\"{class}\">{mark} {words}</{tag}>")
        })
    });
    if let [part] = &decided.parts[..] {
        return vec![row(study, text, whole, part)];
    }
    let parts = decided.parts.iter().map(|part| {
        let marks = Reading::BOTH.map(|reading| {
            part.get(reading).map_or("–".into(), |checked| {
                let [class, mark, _] = checked.judgement.verdict.looks();
                format!("<span class=\"{class}\">{mark}</span>")
            })
        });
        row(study, String::new(), marks, part)
    });
    [row(study, text, whole, &DecidedPart::default())].into_iter().chain(parts).collect()
}

fn row(study: &Study, text: String, verdicts: [String; 2], part: &DecidedPart<'_>) -> Vec<String> {
    let part = Reading::BOTH.map(|reading| part.get(reading));
    let cells = verdicts.into_iter().zip(part).take(study.readings().len());
    let cells = cells.flat_map(|(verdict, checked)| {
        let found = checked.map(|checked| {
            let found = escape(&checked.found());
            format!("{found} <a class=\"note\" href=\"#{}\">figure</a>", checked.figure)
        });
        [verdict, found.unwrap_or_default()]
    });
    let first = part.iter().flatten().next();
    let test = first.map(|first| described(study, first, part.iter().all(Option::is_some)));
    [text].into_iter().chain(cells).chain([test.unwrap_or_default()]).collect()
}

/// The test, and where it is made.
fn described(study: &Study, part: &Checked<'_>, is_for_both: bool) -> String {
    let heading = part.experiment.heading();
    let reading = format!(", {}", Reading::Stated.words());
    let heading = heading.strip_suffix(&reading).filter(|_| is_for_both).unwrap_or(&heading);
    let place =
        if study.experiments.len() > 1 { format!("In “{heading}”: ") } else { String::new() };
    format!("<span class=\"note\">{}</span>", escape(&(place + &part.test)))
}

fn variations(study: &Study, claims: &[Decided<'_>]) -> String {
    let varied = Vec::from_iter(claims.iter().map(|claim| (claim, varied_parts(claim))));
    let rows = varied.iter().flat_map(|(claim, parts)| {
        parts.iter().map(|part| {
            let under = |variation| {
                let is_it = |it: &&Checked<'_>| {
                    it.experiment.varies.is_some_and(|varies| varies.variation == variation)
                };
                part.variations.iter().find(is_it).map_or("–".into(), brief)
            };
            let mut text = escape(&claim.claim.text);
            if claim.parts.len() > 1 || part.experiment.reading.is_some() {
                text += &format!("<br>{}", described(study, part, false));
            }
            let depends = if part.depends_on_a_setting() { "yes" } else { "" };
            let first = [text, depends.into(), brief(part)];
            Vec::from_iter(first.into_iter().chain((0..study.variations.len()).map(under)))
        })
    });
    let count = |test: fn(&&Checked<'_>) -> bool| {
        varied.iter().filter(|(_, parts)| parts.iter().any(test)).count()
    };
    if count(|_| true) == 0 {
        return String::new();
    }
    let titles = study.variations.iter().map(String::as_str);
    let heading = Vec::from_iter(["Claim", "Depends", "As above"].into_iter().chain(titles));
    format!(
        "<h2>The claims under other settings</h2>\n<p>Of these {} claims, {} hold under one setting and not under another, wholly or in part. \
         A variation may have fewer points and runs. A dash marks a test whose points it lacks.</p>\n{}",
        count(|_| true),
        count(|part| part.depends_on_a_setting()),
        table(&heading, rows)
    )
}

fn varied_parts<'a>(claim: &'a Decided<'a>) -> Vec<&'a Checked<'a>> {
    let checks = claim.parts.iter().flat_map(|part| &part.0);
    checks.filter(|check| !check.variations.is_empty()).collect()
}

fn brief(part: &Checked<'_>) -> String {
    let [class, mark, _] = part.judgement.verdict.looks();
    let mean = part.judgement.found.map(|(mean, _)| short(mean)).unwrap_or_default();
    let (figure, found) = (&part.figure, escape(&part.found()));
    format!("<a class=\"{class}\" href=\"#{figure}\" title=\"{found}\">{mark}&nbsp;{mean}</a>")
}
