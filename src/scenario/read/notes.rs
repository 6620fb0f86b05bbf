//! What the files say besides movement and flows, and what the user must be told about them.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use super::format::Format;
use super::problem::Problem;
use crate::routing::Set;
use crate::scenario::{Movement, Switch, limits};

/// More skipped flows than this are only counted.
const SKIPS_SHOWN: usize = 5;

#[derive(Clone, Debug, Default)]
pub(crate) struct Notes {
    /// The movement file's format, and a line that says so.
    pub recognised: Option<(Format, String)>,
    pub warnings: Vec<String>,
    /// The movement file's `shutdown` and `startup` commands.
    pub switches: Vec<Switch>,
    /// The time of the first `halt`, and where it stands.
    halt: Option<(f64, String)>,
    timeline: Option<Timeline>,
    /// Those of a table that were used.
    pub(super) columns: Option<String>,
    /// The file being read.
    path: std::path::PathBuf,
}

/// The times that a movement file speaks of.
#[derive(Clone, Debug)]
struct Timeline {
    path: std::path::PathBuf,
    first: f64,
    end: f64,
    then: Then,
    /// Whether a long wait for the first sample is known to be meant.
    is_meant: bool,
}

/// Counts what is left out of a file, and remembers the first line.
#[derive(Default)]
pub(super) struct LeftOut(Option<(usize, usize)>);

impl LeftOut {
    pub fn add(&mut self, line: usize) {
        self.0.get_or_insert((line, 0)).1 += 1;
    }

    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }

    pub fn report(&self, what: &str, notes: &mut Notes) {
        if let Some((line, count)) = self.0 {
            notes.warn(Problem::at(line, format!("{what} are left out: {count} in all")));
        }
    }
}

/// What follows the end of a movement file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Then {
    /// A script need not say when it ends, and its nodes may be meant to rest.
    Unsaid,
    NodesRest,
    NoNodeIsLeft,
}

impl Notes {
    pub fn format(&self) -> Option<Format> {
        self.recognised.as_ref().map(|it| it.0)
    }

    /// Adds to the movement file's notes those of the traffic file, which may be the same one.
    pub fn add_traffics(&mut self, mut other: Self) {
        other.warnings.retain(|warning| !self.warnings.contains(warning));
        self.warnings.append(&mut other.warnings);
        self.switches.append(&mut other.switches);
        self.halt =
            self.halt.take().into_iter().chain(other.halt).min_by(|a, b| a.0.total_cmp(&b.0));
    }

    pub(super) fn covers(&mut self, first: f64, end: f64, then: Then, is_meant: bool) {
        self.timeline = Some(Timeline { path: self.path.clone(), first, end, then, is_meant });
    }

    /// The length of a run that was given none: to the movement's end if `plays_to_end`, or else
    /// `default` with a warning if that cuts it short.
    pub fn duration_from_files(&mut self, default: f64, plays_to_end: bool) -> Result<f64> {
        let Some(Timeline { path, first, end, then, is_meant }) = &self.timeline else {
            return Ok(default);
        };
        ensure!(
            !plays_to_end || *is_meant || *first < default.max(end / 5.0),
            "{}: its first sample is at {first} s, and the last at {end} s; say when the run starts with --time-origin first or zero",
            path.display()
        );
        // A computed time of arrival may be a hair beyond the second that was meant.
        let end = match (&self.halt, (end - 1e-3).ceil()) {
            (Some((halt, _)), _) if *halt > 0.0 => *halt,
            (_, end) if end <= 0.0 || (*then == Then::Unsaid && end < default) => default,
            (_, end) => end.min(limits::SECONDS),
        };
        if !plays_to_end && end > default {
            self.warnings.push(format!(
                "{}: it goes on until {end} s, but a sweep that sets no `duration` ends at {default} s",
                path.display()
            ));
        }
        Ok(if plays_to_end { end } else { default })
    }

    /// Warns if the movement file has nothing to say of this time.
    pub fn check_reaches(&mut self, time: f64) {
        let Some(Timeline { path, first, end, then, .. }) = &self.timeline else { return };
        let cause = match then {
            _ if time > 0.0 && *first >= time => {
                format!("its first sample is at {first} s, after the run ends; see --time-origin")
            }
            _ if end.ceil() >= time => return,
            Then::NoNodeIsLeft => format!("its samples end at {end} s, and then no node is left"),
            Then::NodesRest if *end > 0.0 => {
                format!("its samples end at {end} s, and then the nodes rest")
            }
            Then::NodesRest | Then::Unsaid => return,
        };
        self.warnings.push(Problem::overall(cause).in_file(path));
    }

    /// Everything that `read` notes or fails with gets the file's name.
    pub(super) fn reading<T>(
        &mut self,
        path: &Path,
        read: impl FnOnce(&mut Self) -> Result<T, Problem>,
    ) -> Result<T> {
        path.clone_into(&mut self.path);
        read(self).map_err(|problem| anyhow!(problem.in_file(path)))
    }

    /// Says what was made of the movement files, which had these formats.
    pub(super) fn recognise(&mut self, formats: &[Format], movement: &Movement) {
        let titles = Set::from_iter(formats.iter().map(|format| format.title()));
        let (path, titles) = (self.path.display(), Vec::from_iter(titles).join(" and "));
        let nodes = if movement.len() == 1 { "node" } else { "nodes" };
        let mut line = format!("{path}: read as {titles}: {} {nodes}", movement.len());
        if let Some(end) = self.timeline.as_ref().map(|it| it.end).filter(|&end| end > 0.0) {
            line += &format!(" until {} s", (10.0 * end).round() / 10.0);
        }
        line.extend((!movement.is_flat()).then_some(", with heights"));
        line.extend(self.columns.take().map(|columns| format!(", from {columns}")));
        let format = if formats.contains(&Format::Csv) { Format::Csv } else { formats[0] };
        self.recognised = Some((format, line));
    }

    pub(super) fn warn(&mut self, problem: Problem) {
        let warning = problem.in_file(&self.path);
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    pub(super) fn skipped(&mut self, flows: Vec<Problem>) {
        let count = flows.len();
        for mut problem in flows.into_iter().take(SKIPS_SHOWN) {
            problem.cause += "; skipped";
            self.warn(problem);
        }
        if count > SKIPS_SHOWN {
            self.warn(Problem::overall(format!("{count} flows were skipped in all")));
        }
    }

    pub(super) fn halt_at(&mut self, time: f64, line: usize) {
        if self.halt.as_ref().is_none_or(|first| time < first.0) {
            let cause = format!("the file halts the run at {time} s");
            self.halt = Some((time, Problem::at(line, cause).in_file(&self.path)));
        }
    }

    /// The run's length: `duration`, unless a file halts it sooner.
    pub fn end_of_run(&mut self, duration: f64) -> Result<f64> {
        let Some((time, place)) = self.halt.take().filter(|halt| halt.0 < duration) else {
            self.check_reaches(duration);
            return Ok(duration);
        };
        ensure!(time > 0.0, "{place}, before anything has happened");
        self.warnings.push(format!("{place}, and not at {duration} s"));
        Ok(time)
    }

    #[cfg(feature = "lab")]
    pub fn warn_of_commands(&mut self) {
        if self.halt.is_some() || !self.switches.is_empty() {
            self.warn(Problem::overall(
                "only `lab run --movement` heeds its halt, shutdown and startup commands",
            ));
        }
    }

    pub fn print(&self) {
        let recognised = self.recognised.iter().map(|(_, line)| ("note", line));
        for (kind, line) in recognised.chain(self.warnings.iter().map(|line| ("warning", line))) {
            eprintln!("{kind}: {}", line.replace(char::is_control, " "));
        }
    }
}
