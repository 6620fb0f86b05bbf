//! Joins the entry points in manetd's `fuzzing` module to libFuzzer.

use std::path::Path;

/// Writes the seeds where `cargo fuzz run` keeps the corpus, before libFuzzer reads it.
pub fn sow(name: &str, seeds: Vec<Vec<u8>>) -> std::io::Result<()> {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
    std::fs::create_dir_all(&corpus)?;
    let mut numbered = seeds.iter().enumerate();
    numbered
        .try_for_each(|(index, seed)| std::fs::write(corpus.join(format!("seed-{index}")), seed))
}

#[macro_export]
macro_rules! target {
    ($target:ident) => {
        use manetd::fuzzing::$target;

        libfuzzer_sys::fuzz_target!(
            init: $crate::sow(env!("CARGO_BIN_NAME"), ($target.seeds)()).expect("a writable corpus"),
            |input: &[u8]| {
                ($target.run)(input);
            }
        );
    };
}
