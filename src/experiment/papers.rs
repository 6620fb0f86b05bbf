//! The five papers' sweep files, built into the program.

use anyhow::{Result, bail};

use super::plan::Source;
use super::study::Study;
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

/// Whether it bears the name and the title of a paper's study, and has another text than this version's.
pub(super) fn is_older(source: &Source) -> bool {
    let title = |text| Study::parse(text).ok().map(|study| study.title);
    PAPERS.iter().any(|&(name, text, _)| {
        name == source.name && text != source.text && title(text) == title(&source.text)
    })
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
                assert!(claim.is_own || !claim.section.is_empty(), "{}", claim.text);
                for check in claim.parts.iter().flatten() {
                    let metrics = &study.experiments[check.experiment].metrics;
                    assert!(metrics.contains(&check.metric), "{}", claim.text);
                }
            }
        }
    }

    #[test]
    fn every_bound_follows_from_words_and_every_verdict_must_repeat() {
        for source in sources("all").unwrap() {
            let study = Study::parse(&source.text).unwrap();
            assert!(study.inferred.is_some() && !study.finding.is_empty(), "{}", source.name);
            for (claim, check) in study.claims.iter().flat_map(|claim| claim.checks()) {
                let is_confirmed = study.experiments[check.experiment].confirm;
                assert!(check.is_in_words() && is_confirmed, "{}", claim.text);
            }
        }
    }

    #[test]
    fn a_study_is_older_if_its_text_differs_under_the_same_name_and_title() {
        let current = sources("mahor").unwrap().remove(0);
        let changed = Source { text: format!("{}# Once.\n", current.text), ..current.clone() };
        assert!(is_older(&changed) && !is_older(&current));
        assert!(!is_older(&Source { name: "mine".into(), ..changed.clone() }));
        assert!(!is_older(&Source { text: changed.text.replacen("Mahor", "Mine", 1), ..changed }));
    }
}
