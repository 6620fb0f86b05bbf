//! overview.html: the claims of several studies on one page, each linked to its figure in the report.

use super::claims::{Decided, counts, summary};
use super::{page, table};
use crate::experiment::claims::Verdict;
use crate::experiment::plan::Plan;
use crate::experiment::text::escape;
use crate::experiment::{REPORT, papers};

const KEY: &str = "✓ holds, ✗ does not hold, ? undecided, by its 95% interval. ◐ marks a claim that holds under one \
    plausible setting and not under another. Each claim links to its figure; the paper's section is in brackets.";

/// The titles are HTML already.
pub(super) fn render(plan: &Plan, titles: &[String], studies: &[Vec<Decided<'_>>]) -> String {
    let heading = |index: usize| {
        let older = if papers::is_older(&plan.sources[index]) { " (an older study)" } else { "" };
        format!("<a href=\"{REPORT}#study-{index}\">{}</a>{older}", titles[index])
    };
    let totals = studies.iter().enumerate().map(|(index, claims)| {
        let counts = counts(claims);
        let part = |(verdict, count): (Verdict, usize)| {
            format!("<span class=\"{}\" style=\"flex: {count}\"></span>", verdict.looks()[0])
        };
        let bar = format!("<div class=\"bar\">{}</div>", counts.map(part).concat());
        let numbers = counts.map(|(_, count)| count.to_string());
        [heading(index), bar].into_iter().chain(numbers).collect()
    });
    let lists = studies.iter().enumerate().map(|(index, claims)| {
        let items: String = claims.iter().map(item).collect();
        format!("<h2>{}</h2>\n<ul class=\"claims\">\n{items}</ul>\n", heading(index))
    });
    let body = format!(
        "<p>In all, {}. The <a href=\"{REPORT}\">report</a> has the tests, the causes and the settings.</p>\n\
         {}<p class=\"note\">{KEY}</p>\n{}",
        summary(studies.iter().flatten()),
        table(&["Paper", "", "Hold", "Do not", "Undecided"], totals),
        String::from_iter(lists)
    );
    page("The papers' claims", &body)
}

fn item(decided: &Decided<'_>) -> String {
    let [class, mark, words] = decided.verdict().looks();
    format!(
        "<li class=\"{class}\"><b title=\"{words}\">{mark}</b><a href=\"{REPORT}#{}\" title=\"Found: {}\">{}</a>{}{}</li>\n",
        decided.figure,
        escape(&decided.found()),
        escape(&decided.claim.text),
        decided.section(),
        if decided.depends_on_a_setting() { "&nbsp;◐" } else { "" }
    )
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
        assert!(findings[2].starts_with("in all: of 4 claims, 2 hold, 2 do not"), "{findings:?}");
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
