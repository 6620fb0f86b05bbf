//! The tables, pages and figures in an `--out` folder.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::grid::Outcomes;
use super::plan::Plan;
use super::report::{self, Report};
use super::{OVERVIEW, REPORT, RESULTS, measure, table};
use crate::outputs::{self, Output, Outputs};
use crate::protocols::Selection;
use crate::scenario::details::Details;

const FIGURES: &str = "figures";
const MEANS: &str = "means.csv";
const VERDICTS: &str = "verdicts.csv";

/// Where a sweep's results will go.
pub(super) struct SweepFolder {
    path: PathBuf,
    outputs: Outputs,
    results: Output,
    report: Output,
    overview: Option<Output>,
    details: Vec<Output>,
    means: Option<Output>,
    verdicts: Option<Output>,
}

impl SweepFolder {
    /// `outcomes` are the runs that are done already.
    pub fn check(
        path: &Path,
        plan: &Plan,
        outcomes: &Outcomes,
        mut outputs: Outputs,
    ) -> Result<Self> {
        let has_details = plan.cells.iter().any(|cell| plan.experiment(cell).needs_details())
            || outcomes.values().any(|run| run.details.is_some());
        let mut add = |name, is_ours| outputs.add(&path.join(name), is_ours);
        let details = table::DETAILS.iter().filter(|_| has_details);
        let details = details.map(|name| add(*name, table::is_of_sweep)).collect::<Result<_>>()?;
        let (results, report) = (add(RESULTS, table::is_of_sweep)?, add(REPORT, report::is_page)?);
        let overview =
            (plan.sources.len() > 1).then(|| add(OVERVIEW, report::is_page)).transpose()?;
        // Earlier releases left these names to the user, whose results must still open.
        let mut if_free = |name, is_ours| {
            add(name, is_ours).inspect_err(|error| eprintln!("warning: {error:#}")).ok()
        };
        let means = if_free(MEANS, table::is_of_means);
        let verdicts = if_free(VERDICTS, report::is_verdict_table);
        outputs::make_folder(&path.join(FIGURES))?;
        Ok(Self {
            path: path.to_owned(),
            outputs,
            results,
            report,
            overview,
            details,
            means,
            verdicts,
        })
    }

    /// Returns the report's findings.
    pub fn write(
        mut self,
        plan: &Plan,
        outcomes: &Outcomes,
        report: Report,
    ) -> Result<Vec<String>> {
        let mut outdated = self.figures_of_last_report();
        let mut files = vec![(self.results, table::render(plan, outcomes)?)];
        files.extend(self.details.into_iter().zip(table::render_details(plan, outcomes)?));
        files.extend(self.means.zip(Some(table::render_means(plan, outcomes)?)));
        files.extend(self.verdicts.zip(Some(report.verdicts)));
        for (name, svg) in report.figures {
            let path = self.path.join(FIGURES).join(name);
            files.push((self.outputs.add(&path, report::is_figure)?, svg));
            outdated.retain(|old| *old != path);
        }
        files.extend(self.overview.zip(report.overview));
        files.push((self.report, report.html));
        outputs::write_all(files)?;
        for path in outdated.iter().filter(|it| outputs::is_written_by_us(it, report::is_figure)) {
            std::fs::remove_file(path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(report.findings)
    }

    /// The report names them, which tells them from copies that the user has made.
    fn figures_of_last_report(&self) -> Vec<PathBuf> {
        let report = self.path.join(REPORT);
        let page = report.is_file().then(|| std::fs::read_to_string(report).ok()).flatten();
        let page = page.unwrap_or_default();
        report::figure_names(&page).map(|name| self.path.join(FIGURES).join(name)).collect()
    }
}

/// Where one run's details will go, as tables and figures.
pub(crate) struct RunFolder(Vec<Output>);

impl RunFolder {
    pub fn check(path: &Path, outputs: &mut Outputs) -> Result<Self> {
        outputs::make_folder(path)?;
        let mut files = Vec::new();
        for name in table::DETAILS {
            files.push(outputs.add(&path.join(name), table::is_of_run)?);
        }
        for curve in &measure::CURVES {
            files.push(outputs.add(&path.join(format!("{}.svg", curve.name)), report::is_figure)?);
        }
        Ok(Self(files))
    }

    pub fn write(self, protocol: &Selection, details: &Details) -> Result<()> {
        let tables = table::details(&[], [(Vec::new(), details)].into_iter())?;
        let contents = tables.into_iter().chain(report::figures_of_run(protocol, details));
        outputs::write_all(self.0.into_iter().zip(contents))
    }
}
