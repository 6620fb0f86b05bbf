//! Help with misspelt names.

/// `; did you mean "x"?` for the nearest candidate, or nothing if none is near.
pub(crate) fn did_you_mean(typed: &str, candidates: &[impl AsRef<str>]) -> String {
    let typed = typed.to_lowercase();
    candidates
        .iter()
        .map(|candidate| {
            (strsim::damerau_levenshtein(&typed, candidate.as_ref()), candidate.as_ref())
        })
        .filter(|(distance, candidate)| *distance <= 2.max(candidate.len() / 3))
        .min_by_key(|&(distance, _)| distance)
        .map_or_else(String::new, |(_, nearest)| format!("; did you mean {nearest:?}?"))
}
