//! From a file, however it was saved, to text with plain line ends.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::scenario::limits::FILE_BYTES;

pub(crate) fn load(path: &Path) -> Result<String> {
    read(path)
        .and_then(|bytes| decode(&bytes))
        .with_context(|| format!("cannot read {}", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let too_large = format!("it holds more than the limit of {} MiB", FILE_BYTES >> 20);
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() <= FILE_BYTES, too_large);
    let (mut file, mut bytes) = (BufReader::new(file), Vec::new());
    if file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        let mut unpacked = flate2::bufread::MultiGzDecoder::new(file).take(FILE_BYTES + 1);
        unpacked.read_to_end(&mut bytes).context("its gzip data is damaged")?;
    } else {
        file.take(FILE_BYTES + 1).read_to_end(&mut bytes)?;
    }
    ensure!(bytes.len() as u64 <= FILE_BYTES, too_large);
    Ok(bytes)
}

/// Bytes of a legacy code page are replaced, which is harmless: they can only be in comments.
pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let mut text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32: save it as UTF-8"),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS ends a file with Ctrl-Z.
    text.truncate(text.trim_end_matches(['\u{1a}', '\0']).len());
    ensure!(!text.contains('\0'), "it is not a text file");
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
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
