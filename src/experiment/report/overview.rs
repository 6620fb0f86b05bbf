//! overview.html: a line for each study's main finding, then its claims, each linked to its figure in the report.

use super::claims::sentence;
use super::verdicts::{Decided, reappears};
use super::{page, table};
use crate::experiment::grid::Reading;
use crate::experiment::names::capitalised;
use crate::experiment::plan::Plan;
use crate::experiment::study::Study;
use crate::experiment::text::escape;
use crate::experiment::{REPORT, papers};

const READINGS: &str = "Does each paper's main finding reappear? “As stated” runs the settings that the paper gives. \
    “As inferred” runs those that we think it really had. We found these by looking for agreement, so they are no independent test.";
const KEY: &str = "✓ holds, ✗ does not hold, ? undecided. Of two marks, the first is as stated and the second as inferred. \
    Each links to its figure. The main finding rests on the claims in bold, and reappears in part if some of them hold.";

/// The titles are HTML already.
pub(super) fn render(plan: &Plan, titles: &[String], studies: &[Vec<Decided<'_>>]) -> String {
    let heading = |index: usize| {
        let older = if papers::is_older(&plan.sources[index]) { " (an older study)" } else { "" };
        format!("<a href=\"{REPORT}#study-{index}\">{}</a>{older}", titles[index])
    };
    let lines = studies.iter().enumerate().map(|(index, claims)| {
        let study = &plan.studies[index].0;
        let answers = Reading::BOTH.map(|reading| {
            let [class, answer] = reappears(claims, reading);
            match study.finding.is_empty() {
                true => "–".into(),
                false => format!("<b class=\"{class}\">{}</b>", capitalised(answer)),
            }
        });
        [heading(index), escape(&study.finding)].into_iter().chain(answers).collect()
    });
    let lists = studies.iter().enumerate().map(|(index, claims)| {
        let study = &plan.studies[index].0;
        let about = study.inferred.iter().map(|it| format!("<p>{}</p>\n", escape(it.about.trim())));
        let items = claims.iter().filter(|it| !it.claim.is_own).map(|it| item(study, it));
        let (about, items) = (String::from_iter(about), String::from_iter(items));
        format!("<h2>{}</h2>\n{about}<ul class=\"claims\">\n{items}</ul>\n", heading(index))
    });
    let body = format!(
        "<p>{READINGS} The <a href=\"{REPORT}\">report</a> has the tests, the causes and the settings.</p>\n\
         {}<p class=\"note\">{KEY}</p>\n{}",
        table(&["Paper", "Its main finding", "As stated", "As inferred"], lines),
        String::from_iter(lists)
    );
    page("The papers' findings", &body)
}

fn item(study: &Study, decided: &Decided<'_>) -> String {
    let marks = study.readings().iter().map(|&reading| {
        let Some(part) = decided.worst(reading) else { return "<a>–</a>".into() };
        let [class, mark, words] = part.judgement.verdict.looks();
        let (figure, found) = (&part.figure, escape(&part.found()));
        format!(
            "<a class=\"{class}\" href=\"{REPORT}#{figure}\" title=\"{words}: {found}\">{mark}</a>"
        )
    });
    format!("<li>{}<span>{}</span></li>\n", String::from_iter(marks), sentence(decided.claim))
}

#[cfg(test)]
mod tests {
    use crate::experiment::{OVERVIEW, Plan, REPORT, Source, Summary, sweep};

    #[test]
    fn each_claim_links_to_the_figure_of_its_own_study_and_metric() {
        let text = include_str!("../../../tests/simulation/stored/study.toml");
        let source = |name: &str| Source {
            name: name.into(),
            text: text.replace("AODV delivers", "<AODV> delivers"),
            published: None,
            path: name.into(),
        };
        let (plan, out) =
            (Plan::new(vec![source("one"), source("two")], None), tempfile::tempdir());
        let out = out.unwrap();
        let Ok(Summary::Whole { findings, .. }) = sweep(&plan.unwrap(), None, 1, out.path()) else {
            panic!("the sweep failed");
        };
        let counts = "of 2 claims, 1 hold, 1 do not and 0 are undecided";
        assert_eq!(findings, ["one", "two"].map(|name| format!("{name}: {counts}")));
        let [overview, report] =
            [OVERVIEW, REPORT].map(|name| std::fs::read_to_string(out.path().join(name)).unwrap());
        let links = overview.split("<li").skip(1).map(|item| {
            item.split(['#', '"'])
                .find(|it| it.starts_with("figure-") || it.starts_with("experiment-"))
                .unwrap()
        });
        // No figure shows the second claim's metric.
        let expected = ["figure-1", "experiment-0-0", "figure-4", "experiment-1-0"];
        assert_eq!(Vec::from_iter(links), expected);
        assert!(expected.iter().all(|id| report.contains(&format!("id=\"{id}\""))));
        assert!(overview.contains("&lt;AODV&gt; delivers"));
    }
}
