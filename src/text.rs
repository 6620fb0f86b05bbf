//! From a file, however an editor saved it, to text with plain line ends.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

pub(crate) fn read(path: &Path, limit: u64) -> Result<String> {
    decode(&read_limited(File::open(path)?, limit)?)
}

pub(crate) fn read_limited(source: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, too_large(limit));
    Ok(bytes)
}

pub(crate) fn too_large(limit: u64) -> String {
    format!("it holds more than the limit of {} MiB", limit >> 20)
}

/// A byte-order mark decides the encoding. Bytes of a legacy code page become U+FFFD, which is
/// harmless in a comment and an error elsewhere.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    // Stored configuration, key and sweep files may be UTF-16 without the mark, or with a byte added.
    let unmarked = match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, encoding, _) = unmarked.decode(bytes);
    let has_odd_byte = encoding != UTF_8 && bytes.len() % 2 == 1;
    tidy(text.strip_suffix('\u{fffd}').filter(|_| has_odd_byte).unwrap_or(&text))
}

/// Makes every line end a plain one.
pub(crate) fn tidy(text: &str) -> Result<String> {
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_end_matches(['\u{1a}', '\0']);
    ensure!(
        !text.contains('\0'),
        "it has zero bytes, so it is not text, or is UTF-32 or UTF-16 without a byte-order mark: save it as UTF-8"
    );
    Ok(match text.contains('\r') {
        true => text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"),
        false => text.to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_files_open_in_every_encoding_that_a_release_took() {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}key = \"é\"\r\n");
            let wide =
                |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
            {
                assert_eq!(decode(&bytes).unwrap(), "key = \"é\"\n");
                assert_eq!(decode(&[&bytes[..], b"\x1a"].concat()).unwrap(), "key = \"é\"\n");
            }
        }
        assert!(decode(b"\xff\xfe\0\0a\0\0\0b\0\0\0").unwrap_err().to_string().contains("UTF-32"));
    }
}
