//! Readers for the files that researchers already have. Nothing in a file is ever executed.

mod agents;
mod bonnmotion;
mod ns2;
mod problem;
mod tcl;
#[cfg(test)]
mod tests;
mod text;

use std::path::Path;

use anyhow::{Result, anyhow};
use problem::Problem;
pub(crate) use text::load;

use super::{Movement, Traffic};

pub(crate) fn movement(path: &Path) -> Result<Movement> {
    parse_movement(&load(path)?).map_err(|problem| anyhow!(problem.in_file(path)))
}

/// With `skip`, each flow that cannot be simulated becomes a warning instead of an error.
pub(crate) fn traffic(path: &Path, skip: bool, warnings: &mut Vec<String>) -> Result<Traffic> {
    let (traffic, skipped) =
        parse_traffic(&load(path)?, skip).map_err(|problem| anyhow!(problem.in_file(path)))?;
    warnings.extend(skipped.iter().map(|problem| format!("{}; skipped", problem.in_file(path))));
    Ok(traffic)
}

pub(crate) fn parse_movement(text: &str) -> Result<Movement, Problem> {
    let movement = if bonnmotion::recognises(text) {
        bonnmotion::parse(text)?
    } else {
        ns2::parse(text)?.movement()
    };
    if movement.ids.is_empty() {
        return Err(Problem::overall("it places no node: expected ns-2 or BonnMotion movement"));
    }
    Ok(movement)
}

pub(crate) fn parse_traffic(text: &str, skip: bool) -> Result<(Traffic, Vec<Problem>), Problem> {
    let (traffic, mut skipped) = ns2::parse(text)?.traffic()?;
    if !skip && !skipped.is_empty() {
        let mut first = skipped.swap_remove(0);
        first.cause += "; --skip-unsupported leaves such flows out";
        return Err(first);
    }
    if traffic.flows.is_empty() && skipped.is_empty() {
        return Err(Problem::overall(
            "it starts no flow: expected ns-2 traffic, such as cbrgen writes",
        ));
    }
    Ok((traffic, skipped))
}
