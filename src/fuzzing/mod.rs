//! Every parser behind one kind of door, for the fuzzers in fuzz/ and for quick seeded tests.

mod daemon;
mod files;
mod node;
mod position;
mod steps;
#[cfg(test)]
mod tests;

/// A group of parsers.
pub struct Target {
    /// Panics on a finding. Says whether the input was understood, which keeps the seeds honest.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub use daemon::DAEMON;
pub use files::{SCENARIO, SETTINGS};
pub use node::{GEOGRAPHIC, PROACTIVE, REACTIVE, TUNNEL};
pub use position::POSITION;

/// One parser of a group, which an input's first byte chooses.
type Part = (fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);

fn run_part(parts: &[Part], input: &[u8]) -> bool {
    input
        .split_first()
        .is_some_and(|(&first, rest)| parts[usize::from(first) % parts.len()].0(rest))
}

fn seeds_of(parts: &[Part]) -> Vec<Vec<u8>> {
    let labelled = |(first, part): (u8, &Part)| {
        part.1().into_iter().map(move |seed| [&[first], &seed[..]].concat())
    };
    (0..).zip(parts).flat_map(labelled).collect()
}

fn texts(seeds: &[&str]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.as_bytes().to_vec()).collect()
}
