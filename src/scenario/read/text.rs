//! Scenario files as text: perhaps gzipped, perhaps pasted from a word processor.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::scenario::limits::FILE_BYTES;
use crate::text;

pub(crate) fn load(path: &Path) -> Result<String> {
    read(path)
        .and_then(|bytes| decode(&bytes))
        .with_context(|| format!("cannot read {}", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() <= FILE_BYTES, text::too_large(FILE_BYTES));
    let mut file = BufReader::new(file);
    if file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        return text::read_limited(flate2::bufread::MultiGzDecoder::new(file), FILE_BYTES)
            .context("while unpacking it");
    }
    text::read_limited(file, FILE_BYTES)
}

pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    let text = text::decode(bytes)?;
    if text.is_ascii() {
        return Ok(text);
    }
    let plain = text.chars().filter_map(|letter| match letter {
        '\u{feff}' | '\u{200b}' => None,
        '“' | '”' => Some('"'),
        '−' => Some('-'),
        _ if letter.is_whitespace() && !letter.is_ascii() => Some(' '),
        _ => Some(letter),
    });
    Ok(plain.collect())
}
