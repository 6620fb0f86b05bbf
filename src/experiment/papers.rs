//! The five papers' sweep files, built into the program.

use anyhow::{Result, bail};
use sha2::{Digest, Sha256};

use super::plan::Source;
use crate::suggest::did_you_mean;

macro_rules! paper {
    ($name:literal $(, $values:literal)?) => {
        ($name, include_str!(concat!("../../configs/experiments/", $name, ".toml")), concat!($(include_str!(concat!("../../configs/experiments/", $values)))?))
    };
}

/// A name, a sweep file and the published values.
const PAPERS: [(&str, &str, &str); 5] = [
    paper!("etorban", "etorban.csv"),
    paper!("kumar", "kumar.csv"),
    paper!("ramakrishnan"),
    paper!("raju"),
    paper!("mahor"),
];

/// How the SHA-256 begins of each sweep file that a release held and that has since been replaced.
const REPLACED: [u64; 4] =
    [0xc7d8_6460_cbd0_cad7, 0x51be_5279_ed1a_0d09, 0xeb49_b7a0_c6a3_9939, 0x678f_ecc4_7b26_5bc8];

/// Whether it is a paper's study as an earlier release had it.
pub(super) fn is_older(source: &Source) -> bool {
    let digest = Sha256::digest(&source.text);
    REPLACED.iter().any(|start| digest.starts_with(&start.to_be_bytes()))
}

pub(crate) fn sources(wanted: &str) -> Result<Vec<Source>> {
    let chosen =
        PAPERS.iter().filter(|paper| wanted == "all" || wanted.eq_ignore_ascii_case(paper.0));
    let source = |&(name, text, values): &(&str, &str, &str)| Source {
        name: name.into(),
        text: text.into(),
        published: (!values.is_empty()).then(|| values.into()),
        path: format!("{name}.toml").into(),
    };
    let sources: Vec<_> = chosen.map(source).collect();
    if sources.is_empty() {
        let names = PAPERS.map(|paper| paper.0);
        bail!(
            "there is no paper {wanted:?}{}\nChoose {} or all.",
            did_you_mean(wanted, &names),
            names.join(", ")
        );
    }
    Ok(sources)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiment::Plan;

    #[test]
    fn every_claim_has_its_section_and_a_figure() {
        let plan = Plan::new(sources("all").unwrap(), Some(1)).unwrap();
        assert!(!plan.sources.iter().any(is_older));
        for (index, (study, _)) in plan.studies.iter().enumerate() {
            assert_eq!(crate::experiment::objections::against(&plan, index).first(), None);
            for claim in &study.claims {
                let is_drawn = study.experiments[claim.experiment].metrics.contains(&claim.metric);
                assert!(is_drawn && !claim.section.is_empty(), "{}", claim.text);
            }
        }
    }
}
