//! A study's claims, decided.

use super::figures::describe;
use crate::experiment::check::{Check, Judgement, Verdict};
use crate::experiment::claims::Claim;
use crate::experiment::grid::Reading;
use crate::experiment::grid::{Experiment, Outcomes};
use crate::experiment::names::capitalised;
use crate::experiment::plan::Plan;
use crate::experiment::study::Study;
use crate::experiment::text::short;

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
    pub parts: Vec<DecidedPart<'a>>,
    pub causes: Vec<Self>,
}

/// One check serves both readings if its experiment does.
#[derive(Default)]
pub(super) struct DecidedPart<'a>(pub Vec<Checked<'a>>);

impl<'a> DecidedPart<'a> {
    pub fn get(&self, reading: Reading) -> Option<&Checked<'a>> {
        self.0.iter().find(|it| it.experiment.reading.is_none_or(|own| own == reading))
    }
}

pub(super) struct Checked<'a> {
    pub experiment: &'a Experiment,
    /// In words.
    pub test: String,
    pub judgement: Judgement,
    /// The id of its figure, or of its experiment if no figure shows its metric.
    pub figure: String,
    pub variations: Vec<Self>,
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

type Within<'a, 'b> = (&'a Plan, usize, &'b Outcomes, &'b [Anchor]);

impl<'a> Decided<'a> {
    pub fn all(plan: &'a Plan, study: usize, outcomes: &Outcomes, anchors: &[Anchor]) -> Vec<Self> {
        Self::each(&plan.studies[study].0.claims, (plan, study, outcomes, anchors))
    }

    fn each(claims: &'a [Claim], within: Within<'a, '_>) -> Vec<Self> {
        let check = |check| Checked::new(check, within);
        let decide = |claim: &'a Claim| Self {
            claim,
            parts: claim
                .parts
                .iter()
                .map(|part| DecidedPart(part.iter().map(check).collect()))
                .collect(),
            causes: Self::each(&claim.causes, within),
        };
        claims.iter().map(decide).collect()
    }

    /// The part that fares worst, which decides the claim. `None` if the reading lacks a part.
    pub fn worst(&self, reading: Reading) -> Option<&Checked<'a>> {
        let parts = self.parts.iter().map(|part| part.get(reading));
        parts.collect::<Option<Vec<_>>>()?.into_iter().min_by_key(|part| part.judgement.verdict)
    }

    pub fn verdict(&self, reading: Reading) -> Option<Verdict> {
        self.worst(reading).map(|part| part.judgement.verdict)
    }
}

impl<'a> Checked<'a> {
    fn new(check: &Check, within: Within<'a, '_>) -> Self {
        let (plan, study, outcomes, anchors) = within;
        let experiment = &plan.studies[study].0.experiments[check.experiment];
        let cells = plan.cells_of(study, check.experiment);
        let judgement = check.judge(cells, outcomes, experiment.confirm);
        let test = check.describe(experiment);
        let worst = judgement.point.as_ref().map(|point| describe(experiment, point, |_| true));
        let place = worst.as_ref().unwrap_or(&test);
        let figure = (anchors.iter())
            .filter(|it| it.experiment == check.experiment && it.metric == check.metric)
            .min_by_key(|it| !place.contains(&it.panel));
        Self {
            experiment,
            test,
            judgement,
            figure: figure.map_or(experiment_id(study, check.experiment), |it| it.id.clone()),
            variations: check.variations.iter().map(|it| Self::new(it, within)).collect(),
        }
    }

    /// Whether it holds under one setting and does not under another.
    pub fn depends_on_a_setting(&self) -> bool {
        let occurs = |verdict| {
            self.variations.iter().chain([self]).any(|it| it.judgement.verdict == verdict)
        };
        occurs(Verdict::Holds) && occurs(Verdict::Fails)
    }

    /// As plain text.
    pub fn found(&self) -> String {
        let Some((mean, interval)) = self.judgement.found else { return "no data".into() };
        let interval = interval
            .map_or("one run".into(), |(low, high)| format!("{} to {}", short(low), short(high)));
        let place = (self.judgement.point.as_ref())
            .map(|point| format!(", at worst: {}", describe(self.experiment, point, |_| true)));
        let halves = self.judgement.halves.filter(|_| self.judgement.verdict == Verdict::Undecided);
        let halves = halves.map(|halves| halves.map(|verdict| verdict.looks()[1]));
        let halves = halves.map(|[first, second]| format!("; halves: {first} {second}"));
        let (place, halves) = (place.unwrap_or_default(), halves.unwrap_or_default());
        format!("{} ({interval}){place}{halves}", short(mean))
    }
}

/// How many of the paper's claims hold, in each reading.
pub(super) fn summary(study: &Study, claims: &[Decided<'_>]) -> String {
    let counted = claims.iter().filter(|it| !it.claim.is_own);
    let counts = study.readings().iter().map(|&reading| {
        let [holding, failing, undecided] = [Verdict::Holds, Verdict::Fails, Verdict::Undecided]
            .map(|verdict| {
                counted.clone().filter(|it| it.verdict(reading) == Some(verdict)).count()
            });
        let counts = format!("{holding} hold, {failing} do not and {undecided} are undecided");
        if study.inferred.is_some() { format!("{} {counts}", reading.words()) } else { counts }
    });
    let counts = Vec::from_iter(counts).join("; ");
    format!("of {} claims, {counts}", counted.count())
}

/// Whether the main finding reappears: its class in the style sheet, and a word or two.
pub(super) fn reappears(claims: &[Decided<'_>], reading: Reading) -> [&'static str; 2] {
    let main = claims.iter().filter(|it| it.claim.is_main);
    let verdicts = Vec::from_iter(main.map(|it| it.verdict(reading).unwrap_or(Verdict::Undecided)));
    match (verdicts.iter().min(), verdicts.iter().max()) {
        (Some(Verdict::Holds), _) => ["holds", "yes"],
        (_, Some(Verdict::Holds)) => ["undecided", "in part"],
        (Some(Verdict::Fails), _) => ["fails", "no"],
        _ => ["undecided", "undecided"],
    }
}

/// The main finding and whether it reappears, if the study names one.
pub(super) fn finding(study: &Study, claims: &[Decided<'_>]) -> Option<String> {
    let answers = study.readings().iter().map(|&reading| {
        let [_, answer] = reappears(claims, reading);
        if study.inferred.is_some() {
            format!("{}, {answer}", reading.words())
        } else {
            answer.into()
        }
    });
    let answers = Vec::from_iter(answers).join("; ");
    (!study.finding.is_empty())
        .then(|| format!("“{}” Does that reappear? {}.", study.finding, capitalised(&answers)))
}
