//! What makes a well-formed sweep file misleading. A new sweep is refused for it. Results that were
//! stored with such a file still open, with a warning.

use super::measure;
use super::plan::Plan;
use crate::protocols;
use crate::routing::Set;

/// Those against one of the plan's studies.
pub(super) fn against(plan: &Plan, study: usize) -> Set<String> {
    drawn_metrics(plan, study).chain(claimed_metrics(plan, study)).collect()
}

/// A figure may show a kind of message that only other protocols send, as a line of zeros.
fn drawn_metrics(plan: &Plan, study: usize) -> impl Iterator<Item = String> {
    let mut protocols = protocols::ALL.to_vec();
    protocols.extend(plan.cells.iter().map(|cell| cell.protocol).find(|it| !it.is_built_in()));
    let (study, published) = &plan.studies[study];
    let drawn = study.experiments.iter().flat_map(|it| it.metrics.iter().chain(it.y_ranges.keys()));
    let names = Set::from_iter(drawn.chain(published.values.iter().map(|value| &value.metric)));
    names.into_iter().filter_map(move |name| measure::check_count(name, &protocols).err())
}

fn claimed_metrics(plan: &Plan, study: usize) -> impl Iterator<Item = String> {
    let claims = plan.studies[study].0.claims.iter();
    claims.flat_map(|claim| [claim].into_iter().chain(&claim.causes)).filter_map(move |claim| {
        let cells = plan.cells_of(study, claim.experiment).filter(|cell| claim.is_about(cell));
        let protocols = Vec::from_iter(cells.map(|cell| cell.protocol));
        let cause = match measure::is_scalar(&claim.metric) {
            true => measure::check_count(&claim.metric, &protocols).err()?,
            false => format!("{} is a curve, and a claim needs one number", claim.metric),
        };
        Some(format!("in the claim {:?}, {cause}", claim.text))
    })
}
