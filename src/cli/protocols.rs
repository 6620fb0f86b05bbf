use anyhow::Result;

use super::output;
use crate::protocols::{Choice, known};
use crate::routing::Profile;

#[derive(clap::Args)]
pub(super) struct Args {
    /// List this protocol's parameters
    proto: Option<String>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    if args.proto.is_none() {
        let rows = known().into_iter().map(|each| {
            let forwarding =
                if each.is_oracle() { "-".into() } else { each.forwarding.to_string() };
            [each.name.to_owned(), forwarding, each.summary.to_owned()]
        });
        return output::table(["PROTOCOL", "FORWARDING", "WHAT IT IS"], rows);
    }
    let choice = Choice { proto: args.proto.clone(), ..Choice::default() };
    let parameters = |profile| choice.select_for_simulator(profile).map(|mut it| it.parameters());
    let (paper, field) = (parameters(Profile::Paper)?, parameters(Profile::Field)?);
    let rows = paper
        .into_iter()
        .zip(field)
        .map(|(paper, field)| [paper.name.into(), paper.value, field.value, paper.meaning.into()]);
    output::table(["PARAMETER", "PAPER", "FIELD", "MEANING"], rows)
}
