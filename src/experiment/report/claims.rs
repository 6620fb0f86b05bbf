//! A study's claims with their verdicts, their causes, and how they fare under other settings.

use super::figures::describe;
use super::table;
use crate::experiment::claims::{Claim, Judgement, Verdict};
use crate::experiment::grid::{Experiment, Outcomes};
use crate::experiment::plan::Plan;
use crate::experiment::study::Study;
use crate::experiment::text::{escape, short};

/// Where a figure is on the page.
pub(super) struct Anchor {
    pub experiment: usize,
    pub metric: String,
    /// The values of the axes that it does not show.
    pub panel: String,
    pub id: String,
}

pub(super) fn experiment_id(study: usize, experiment: usize) -> String {
    format!("experiment-{study}-{experiment}")
}

pub(super) struct Decided<'a> {
    pub claim: &'a Claim,
    experiment: &'a Experiment,
    judgement: Judgement,
    /// The id of its figure, or of its experiment if no figure shows its metric.
    pub figure: String,
    pub causes: Vec<Self>,
    variations: Vec<Self>,
}

impl Verdict {
    /// Its class in the style sheet, its mark and its words.
    pub(super) fn looks(self) -> [&'static str; 3] {
        match self {
            Self::Holds => ["holds", "✓", "holds"],
            Self::Undecided => ["undecided", "?", "undecided"],
            Self::Fails => ["fails", "✗", "does not hold"],
        }
    }
}

impl<'a> Decided<'a> {
    pub fn all(plan: &'a Plan, study: usize, outcomes: &Outcomes, anchors: &[Anchor]) -> Vec<Self> {
        Self::each(&plan.studies[study].0.claims, (plan, study, outcomes, anchors))
    }

    fn each(claims: &'a [Claim], within: (&'a Plan, usize, &Outcomes, &[Anchor])) -> Vec<Self> {
        let (plan, study, outcomes, anchors) = within;
        let decide = |claim: &'a Claim| {
            let experiment = &plan.studies[study].0.experiments[claim.experiment];
            let test = claim.describe(experiment);
            let figure = (anchors.iter())
                .filter(|it| it.experiment == claim.experiment && it.metric == claim.metric)
                .min_by_key(|it| !test.contains(&it.panel));
            Self {
                claim,
                experiment,
                judgement: claim.judge(plan.cells_of(study, claim.experiment), outcomes),
                figure: figure.map_or(experiment_id(study, claim.experiment), |it| it.id.clone()),
                causes: Self::each(&claim.causes, within),
                variations: Self::each(&claim.variations, within),
            }
        };
        claims.iter().map(decide).collect()
    }

    pub fn verdict(&self) -> Verdict {
        self.judgement.verdict
    }

    /// Whether it holds under one setting and does not under another.
    pub fn depends_on_a_setting(&self) -> bool {
        let occurs =
            |verdict| self.variations.iter().chain([self]).any(|it| it.verdict() == verdict);
        occurs(Verdict::Holds) && occurs(Verdict::Fails)
    }

    /// As plain text.
    pub fn found(&self) -> String {
        let Some((mean, interval)) = self.judgement.found else { return "no data".into() };
        let interval = interval
            .map_or("one run".into(), |(low, high)| format!("{} to {}", short(low), short(high)));
        let place = (self.judgement.point.as_ref())
            .map(|point| format!(", at worst: {}", describe(self.experiment, point, |_| true)));
        format!("{} ({interval}){}", short(mean), place.unwrap_or_default())
    }

    fn row(&self, study: &Study, is_cause: bool) -> Vec<String> {
        let [class, mark, words] = self.verdict().looks();
        let mut test = self.claim.describe(self.experiment);
        if study.experiments.len() > 1 {
            test = format!("In “{}”: {test}", self.experiment.heading());
        }
        let (text, verdict) = (escape(&self.claim.text), format!("{mark} {words}"));
        let (text, verdict) = if is_cause {
            (format!("<span class=\"cause\">Why: {text}</span>"), format!("<i>{verdict}</i>"))
        } else {
            (text + &self.section(), format!("<b class=\"{class}\">{verdict}</b>"))
        };
        let test = format!("<a class=\"note\" href=\"#{}\">{}</a>", self.figure, escape(&test));
        vec![text, verdict, escape(&self.found()), test]
    }

    /// To follow its text.
    pub fn section(&self) -> String {
        match self.claim.section.as_str() {
            "" => String::new(),
            section => format!(" <span class=\"note\">({})</span>", escape(section)),
        }
    }

    fn cell(&self) -> String {
        let [class, mark, _] = self.verdict().looks();
        let mean = self.judgement.found.map(|(mean, _)| short(mean)).unwrap_or_default();
        let (figure, found) = (&self.figure, escape(&self.found()));
        format!("<a class=\"{class}\" href=\"#{figure}\" title=\"{found}\">{mark}&nbsp;{mean}</a>")
    }
}

/// How many hold, do not hold and are undecided.
pub(super) fn counts<'a>(
    claims: impl IntoIterator<Item = &'a Decided<'a>>,
) -> [(Verdict, usize); 3] {
    let verdicts = Vec::from_iter(claims.into_iter().map(Decided::verdict));
    [Verdict::Holds, Verdict::Fails, Verdict::Undecided]
        .map(|verdict| (verdict, verdicts.iter().filter(|it| **it == verdict).count()))
}

pub(super) fn summary<'a>(claims: impl IntoIterator<Item = &'a Decided<'a>>) -> String {
    let [holding, failing, undecided] = counts(claims).map(|(_, count)| count);
    let all = holding + failing + undecided;
    format!("of {all} claims, {holding} hold, {failing} do not and {undecided} are undecided")
}

pub(super) fn render(study: &Study, claims: &[Decided<'_>]) -> String {
    let rows = claims.iter().flat_map(|claim| {
        let causes = claim.causes.iter().map(|cause| cause.row(study, true));
        [claim.row(study, false)].into_iter().chain(causes)
    });
    format!(
        "<h2>Claims</h2>\n<p>In all, {}.</p>\n{}{}",
        summary(claims),
        table(&["Claim", "Verdict", "Found (95% interval)", "Test"], rows),
        variations(study, claims)
    )
}

fn variations(study: &Study, claims: &[Decided<'_>]) -> String {
    let varied = Vec::from_iter(claims.iter().filter(|claim| !claim.variations.is_empty()));
    if varied.is_empty() {
        return String::new();
    }
    let rows = varied.iter().map(|claim| {
        let under = |variation| {
            let is_it = |it: &&Decided<'_>| {
                it.experiment.varies.is_some_and(|varies| varies.variation == variation)
            };
            claim.variations.iter().find(is_it).map_or("–".into(), Decided::cell)
        };
        let depends = if claim.depends_on_a_setting() { "yes" } else { "" };
        let first = [escape(&claim.claim.text), depends.into(), claim.cell()];
        first.into_iter().chain((0..study.variations.len()).map(under)).collect()
    });
    let titles = study.variations.iter().map(String::as_str);
    let heading = Vec::from_iter(["Claim", "Depends", "As above"].into_iter().chain(titles));
    format!(
        "<h2>The claims under other settings</h2>\n<p>Of these {} claims, {} hold under one setting and not under another. \
         A variation may have fewer points and runs. A dash marks a claim whose points it lacks.</p>\n{}",
        varied.len(),
        varied.iter().filter(|claim| claim.depends_on_a_setting()).count(),
        table(&heading, rows)
    )
}
