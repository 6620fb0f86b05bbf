//! report.html: one file that needs nothing else. It holds no date, so equal results give equal bytes.

mod agreement;
mod chart;
mod claims;
mod figures;
mod overview;
mod verdict_table;
mod verdicts;

use anyhow::Result;
use chart::Line;
pub(super) use chart::is_figure;
use figures::{Figures, describe};
pub(super) use verdict_table::is_verdict_table;
use verdicts::{Anchor, Decided};

use super::flags::Flags;
use super::grid::{Experiment, Outcomes};
use super::plan::Plan;
use super::run_log::Runs;
use super::text::{escape, with_margin};
use super::{matches, measure, names, objections, papers};
use crate::protocols::Selection;
use crate::routing::{Profile, Set};
use crate::scenario::details::Details;

/// More warnings than this are only counted.
const MOST_WARNINGS: usize = 20;
const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = include_str!("save.js");
const METHOD: &str = "Points are means over the runs, with 95% confidence intervals (Student's t), and stand a little apart where their bars would overlap. \
    Hollow markers on dotted lines are \
    published values. A claim holds if the 95% interval of its quantity, paired by seed, lies within its bounds; it does not hold if \
    the interval lies outside them; otherwise it is undecided. A ratio divides the two means, and has Fieller's interval.";
const BASES: &str = "A setting is stated by the paper; or inferred from its words, its figures, a work that it cites or \
    its simulator; or chosen by us, where none of those gives it.";
const OLDER: &str = "these results belong to an older study of the paper, or an edited one. \
    For the current one, run manetd reproduce with another --out";

#[derive(Default)]
pub(super) struct Report {
    pub html: String,
    /// A page of every study's claims, if there are several studies.
    pub overview: Option<String>,
    /// Each under its file name.
    pub figures: Vec<(String, String)>,
    /// As CSV.
    pub verdicts: String,
    /// A few lines for the terminal.
    pub findings: Vec<String>,
}

/// The cells are HTML already.
fn table(heading: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let heading: String =
        heading.iter().map(|title| format!("<th>{}</th>", escape(title))).collect();
    let rows: String = rows
        .into_iter()
        .map(|row| format!("<tr><td>{}</td></tr>\n", row.join("</td><td>")))
        .collect();
    format!(
        "<div class=\"scroll\"><table><thead><tr>{heading}</tr></thead><tbody>\n{rows}</tbody></table></div>\n"
    )
}

fn details(summary: &str, body: &str) -> String {
    format!("<details><summary>{}</summary>\n{body}</details>\n", escape(summary))
}

fn listed(flags: &Flags) -> String {
    flags.iter().map(|(name, value)| format!("{name} = {value}")).collect::<Vec<_>>().join(", ")
}

/// The title and the body are HTML already.
fn page(title: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta name=\"generator\" content=\"manetd\"><title>{title}</title><style>{STYLE}</style></head><body>\n<h1>{title}</h1>\n{body}</body></html>\n"
    )
}

/// Whether a file begins as the report or the overview does.
pub(super) fn is_page(head: &[u8]) -> bool {
    let start = "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">";
    // The first two releases named no generator.
    let (body, generator) =
        ("</style></head><body>\n<h1>", "<meta name=\"generator\" content=\"manetd\">");
    [[generator, body], [body, " runs by manetd "], [body, "The papers' claims</h1>"]]
        .iter()
        .any(|&[first, second]| crate::outputs::has_parts(head, &[start, first, second]))
}

/// The files of the figures on a report's page.
pub(super) fn figure_names(page: &str) -> impl Iterator<Item = &str> {
    let names = page.split(" download=\"").skip(1).filter_map(|rest| rest.split('"').next());
    names.filter(|name| !name.contains('/'))
}

/// `this_build` is the name under which this program would record the runs.
pub(super) fn render(plan: &Plan, runs: &Runs, this_build: &str) -> Result<Report> {
    let (outcomes, builds) = (&runs.outcomes, runs.builds());
    let version = &builds.join(" and ");
    let titles: Vec<_> = plan
        .studies
        .iter()
        .zip(&plan.sources)
        .map(|((study, _), source)| {
            escape(if study.title.is_empty() { &source.name } else { &study.title })
        })
        .collect();
    let title = if let [only] = titles.as_slice() { only } else { "Reproductions" };
    let mut writer = Writer {
        plan,
        outcomes,
        is_this_builds: version == this_build,
        study: 0,
        anchors: Vec::new(),
        decided: Vec::new(),
        report: Report::default(),
    };
    writer.report.html = format!(
        "<p class=\"note\">{} runs by manetd {}. {METHOD}</p>\n",
        outcomes.len(),
        escape(version)
    );
    if !writer.is_this_builds {
        let mixed =
            if builds.len() > 1 { " They mix builds whose results may differ." } else { "" };
        let warning = format!(
            "These results were made by manetd {version}, not by this build, {this_build}.{mixed} \
             For this build's results, run the sweep with another --out."
        );
        writer.report.html += &format!("<p><b>{}</b></p>\n", escape(&warning));
        writer.report.findings.push(warning);
    }
    if titles.len() > 1 {
        let links: String = titles
            .iter()
            .enumerate()
            .map(|(index, title)| format!("<li><a href=\"#study-{index}\">{title}</a></li>"))
            .collect();
        writer.report.html += &format!("<nav><ol>{links}</ol></nav>\n");
    }
    for (index, title) in titles.iter().enumerate() {
        if titles.len() > 1 {
            writer.report.html += &format!("<h1 id=\"study-{index}\">{title}</h1>\n");
        }
        writer.study = index;
        writer.write_study();
    }
    writer.report.html += &format!(
        "<h2>How to cite</h2>\n<p>The manetd developers. <i>manetd: {}</i>, version {}. \
 CITATION.cff in the source has this for reference managers. With the sweep file, that version repeats these results exactly.</p>\n",
        env!("CARGO_PKG_DESCRIPTION"),
        escape(version)
    );
    let Writer { mut report, decided, .. } = writer;
    report.html = page(title, &format!("{}<script>{SCRIPT}</script>", report.html));
    if titles.len() > 1 {
        report.overview = Some(overview::render(plan, &titles, &decided));
    }
    report.verdicts = verdict_table::render(plan, &decided)?;
    Ok(report)
}

/// One run's figures, in the order of [`measure::CURVES`].
pub(super) fn figures_of_run(protocol: &Selection, details: &Details) -> Vec<String> {
    let mut name = names::series(protocol.descriptor.name);
    if protocol.profile == Profile::Field {
        name = names::as_field(&name);
    }
    let figure = |curve: &measure::Curve| {
        let points = figures::mean_curve(curve, [details].into_iter());
        let line = Line { name: name.clone(), style: 0, published: false, points };
        figures::curve_chart(curve, String::new(), vec![line]).svg()
    };
    measure::CURVES.iter().map(figure).collect()
}

struct Writer<'a> {
    plan: &'a Plan,
    outcomes: &'a Outcomes,
    /// Whether this build made the runs, so that its defaults are theirs.
    is_this_builds: bool,
    study: usize,
    /// Of the study's figures.
    anchors: Vec<Anchor>,
    /// Each study's claims.
    decided: Vec<Vec<Decided<'a>>>,
    report: Report,
}

impl Writer<'_> {
    fn write_study(&mut self) {
        let study = &self.plan.studies[self.study].0;
        for paragraph in study.about.split("\n\n").filter(|paragraph| !paragraph.trim().is_empty())
        {
            self.report.html += &format!("<p>{}</p>\n", escape(paragraph.trim()));
        }
        let series: Set<_> = study
            .experiments
            .iter()
            .flat_map(|experiment| &experiment.series)
            .map(|series| series.name.as_str())
            .collect();
        let (styles, printed) = (Vec::from_iter(series), figures::printed(self.plan, self.study));
        // The claims come first on the page, but link to the figures.
        self.anchors.clear();
        let mut experiments = String::new();
        let first_variation = study.experiments.iter().position(|it| it.varies.is_some());
        for (number, experiment) in study.experiments.iter().enumerate() {
            if Some(number) == first_variation {
                experiments += "<h2>Variations</h2>\n";
            }
            experiments += &self.experiment(number, experiment, &styles, &printed);
        }
        self.write_warnings();
        self.write_claims();
        self.write_settings();
        self.write_agreement();
        self.note_unused_values();
        self.report.html += &experiments;
        self.write_record();
    }

    fn finding(&mut self, finding: &str) {
        self.report.findings.push(format!("{}: {finding}", self.plan.sources[self.study].name));
    }

    fn write_warnings(&mut self) {
        let cells = self.plan.cells.iter().filter(|cell| cell.study == self.study);
        let runs = cells.flat_map(|cell| cell.runs(self.outcomes));
        let all: Set<_> = runs.flat_map(|run| &run.warnings).collect();
        let mut shown = Vec::from_iter(all.iter().take(MOST_WARNINGS).map(|it| it.to_string()));
        shown.extend(
            (all.len() > MOST_WARNINGS)
                .then(|| format!("{} more are in runs.jsonl", all.len() - MOST_WARNINGS)),
        );
        let ignored = self.plan.studies[self.study].1.ignored.iter();
        shown.extend(ignored.map(|column| {
            format!("the published values have a column that is not used: {column}")
        }));
        shown.extend(objections::against(self.plan, self.study));
        shown.extend(objections::flat_axes(self.plan, self.study, self.outcomes));
        shown.extend(papers::is_older(&self.plan.sources[self.study]).then(|| OLDER.to_owned()));
        if !shown.is_empty() {
            let items: String = shown.iter().map(|it| format!("<li>{}</li>", escape(it))).collect();
            self.report.html += &format!("<h2>Warnings</h2>\n<ul>{items}</ul>\n");
            shown.iter().for_each(|warning| self.finding(&format!("warning: {warning}")));
        }
    }

    fn write_claims(&mut self) {
        let study = &self.plan.studies[self.study].0;
        let decided = Decided::all(self.plan, self.study, self.outcomes, &self.anchors);
        if !decided.is_empty() {
            self.report.html += &claims::render(study, &decided);
            self.finding(&verdicts::summary(study, &decided));
            verdicts::finding(study, &decided).inspect(|finding| self.finding(finding));
        }
        self.decided.push(decided);
    }

    fn write_settings(&mut self) {
        let settings = &self.plan.studies[self.study].0.settings;
        if !settings.is_empty() {
            let rows = settings.iter().map(|row| row.iter().map(|cell| escape(cell)).collect());
            self.report.html += &format!(
                "<h2>Settings</h2>\n<p class=\"note\">{BASES}</p>\n{}",
                table(&["Setting", "Value", "Basis", "Reason"], rows)
            );
        }
    }

    fn note_unused_values(&mut self) {
        let all = matches::of(self.plan, self.study).into_iter();
        let unused =
            Vec::from_iter(all.filter(|(_, cells)| cells.is_empty()).map(|(value, _)| value));
        if let Some(first) = unused.first() {
            self.finding(&format!(
                "published values that match no protocol and point of the sweep: {}, the first on line {}",
                unused.len(),
                first.line
            ));
        }
    }

    fn write_agreement(&mut self) {
        let (html, findings) = agreement::render(self.plan, self.study, self.outcomes);
        self.report.html += &html;
        findings.iter().for_each(|finding| self.finding(finding));
    }

    fn experiment(
        &mut self,
        number: usize,
        experiment: &Experiment,
        styles: &[&str],
        printed: &figures::Printed<'_>,
    ) -> String {
        let cells = self.plan.cells_of(self.study, number);
        let seed = cells.clone().next().map_or(1, |cell| cell.job.spec.seed);
        let mut base = experiment.base.clone();
        base.retain(|name, _| experiment.axes.iter().all(|axis| axis.0 != *name));
        let seeds = match experiment.runs {
            1 => format!("One run at each point, with seed {seed}."),
            runs => format!(
                "{runs} runs at each point, with seeds {seed} to {}.",
                seed.wrapping_add(u64::from(runs) - 1)
            ),
        };
        let mut html = format!(
            "<p class=\"note\" id=\"{}\">{seeds} {}</p>\n<div class=\"figures\">\n",
            verdicts::experiment_id(self.study, number),
            escape(&listed(&base))
        );
        let charts = Figures {
            plan: self.plan,
            outcomes: self.outcomes,
            study: self.study,
            number,
            styles,
            printed,
        }
        .charts();
        for (metric, chart) in charts {
            let words = format!(
                "{} {} {}",
                self.plan.sources[self.study].name,
                experiment.name,
                chart.name()
            )
            .to_lowercase();
            let slug: Vec<_> = words
                .split(|letter: char| !letter.is_ascii_alphanumeric())
                .filter(|word| !word.is_empty())
                .collect();
            let (name, svg) = (
                format!("{:03}-{:.100}.svg", self.report.figures.len() + 1, slug.join("-")),
                chart.svg(),
            );
            let id = format!("figure-{}", self.report.figures.len() + 1);
            html += &format!(
                "<figure id=\"{id}\">{svg}<figcaption><a href=\"#\" download=\"{name}\">Save as SVG</a></figcaption></figure>\n"
            );
            self.report.figures.push((name, svg));
            self.anchors.push(Anchor { experiment: number, metric, panel: chart.title, id });
        }
        let metrics: Vec<_> = experiment
            .metrics
            .iter()
            .filter(|metric| measure::is_scalar(metric))
            .map(String::as_str)
            .collect();
        let rows = cells.map(|cell| {
            let mean = |metric: &&str| cell.estimate(metric, self.outcomes);
            let names = [
                escape(&describe(experiment, &cell.point, |_| true)),
                escape(&experiment.label(cell.series)),
            ];
            names
                .into_iter()
                .chain(metrics.iter().map(|metric| mean(metric).map_or("–".into(), with_margin)))
                .collect()
        });
        let labels = Vec::from_iter(metrics.iter().map(|metric| measure::label(metric)));
        let heading = Vec::from_iter(
            ["Point", "Protocol"].into_iter().chain(labels.iter().map(String::as_str)),
        );
        html += &format!("</div>\n{}", details("The numbers", &table(&heading, rows)));
        match experiment.varies {
            Some(_) => details(&experiment.heading(), &html),
            None => format!("<h2>{}</h2>\n{html}", escape(&experiment.heading())),
        }
    }

    fn write_record(&mut self) {
        let mut seen = Set::default();
        let rows =
            self.plan.cells.iter().filter(|cell| cell.study == self.study).filter_map(|cell| {
                let series = &self.plan.experiment(cell).series[cell.series];
                let mut protocol =
                    seen.insert(&series.name).then(|| cell.job.selection().ok())??;
                let parameters = protocol
                    .parameters()
                    .into_iter()
                    .map(|each| (each.name.to_owned(), each.value))
                    .collect();
                Some(
                    [&series.name, &listed(&series.flags), &listed(&parameters)]
                        .map(|cell| escape(cell))
                        .to_vec(),
                )
            });
        let parameters = if self.is_this_builds {
            details("Every protocol's parameters", &table(&["Name", "Flags", "Parameters"], rows))
        } else {
            "<p>Flags and parameters had the defaults of the build that made the runs. \
             Its <code>manetd protocols NAME</code> lists them.</p>\n"
                .to_owned()
        };
        let file = details(
            "The sweep file",
            &format!("<pre>{}</pre>\n", escape(&self.plan.sources[self.study].text)),
        );
        self.report.html += &format!(
            "<h2>How this was run</h2>\n<p>Flags that are not named have the defaults of <code>manetd sim</code>.</p>\n{parameters}{file}"
        );
    }
}
