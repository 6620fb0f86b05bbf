//! The five papers' sweep files, built into the program.

use anyhow::{Result, bail};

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
