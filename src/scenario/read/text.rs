//! Scenario files as text: perhaps gzipped, perhaps pasted from a word processor.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::problem::Problem;
use crate::scenario::limits::{FILE_BYTES, ITEM_BYTES, STREAM_BYTES};
use crate::text;

const CHUNK: u64 = 64 << 10;

pub(crate) fn load(path: &Path) -> Result<String> {
    let read = || decode(&text::read_limited(unpacked(path, FILE_BYTES)?, FILE_BYTES)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn unpacked(path: &Path, limit: u64) -> Result<Box<dyn Read>> {
    let file = File::open(path)?;
    anyhow::ensure!(file.metadata()?.len() <= limit, text::too_large(limit));
    let mut file = BufReader::new(file);
    if file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        return Ok(Box::new(flate2::bufread::MultiGzDecoder::new(file)));
    }
    Ok(Box::new(file))
}

/// A file of any size, unpacked and in UTF-8. A byte-order mark decides what it is in.
pub(crate) fn open(path: &Path) -> Result<impl Read + use<>> {
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding(Some(encoding_rs::UTF_8)).bom_override(true);
    Ok(builder.build(unpacked(path, STREAM_BYTES)?))
}

/// The same text as [`load`] gives, a piece at a time.
pub(super) struct Stream {
    source: Box<dyn Read>,
    /// Bytes that may be the start of a character or of a line end.
    undecoded: Vec<u8>,
    piece: String,
    used: usize,
    total: u64,
    /// Bytes since [`Stream::start_item`].
    item: usize,
    pub line: usize,
}

impl Stream {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(Box::new(open(path)?))
    }

    pub fn new(source: Box<dyn Read>) -> Result<Self> {
        let mut stream = Self {
            source,
            undecoded: Vec::new(),
            piece: String::new(),
            used: 0,
            total: 0,
            item: 0,
            line: 1,
        };
        stream.refill()?;
        Ok(stream)
    }

    /// The start of the text, before anything has been read. Only a very long line is cut off.
    pub fn first_lines(&self) -> &str {
        let end = self.piece.rfind('\n').filter(|_| self.total >= CHUNK);
        end.map_or(&self.piece, |end| &self.piece[..=end])
    }

    fn refill(&mut self) -> Result<()> {
        let mut bytes = std::mem::take(&mut self.undecoded);
        let count = self.source.by_ref().take(CHUNK).read_to_end(&mut bytes)? as u64;
        self.total += count;
        anyhow::ensure!(self.total <= STREAM_BYTES, text::too_large(STREAM_BYTES));
        if count == CHUNK {
            let whole = bytes.iter().rposition(|&byte| byte.is_ascii() && byte != b'\r');
            self.undecoded = bytes.split_off(whole.map_or(bytes.len(), |last| last + 1));
        }
        (self.piece, self.used) = (plain(text::tidy(&String::from_utf8_lossy(&bytes))?), 0);
        Ok(())
    }

    /// Starts a line or a tag, whose length is limited.
    pub fn start_item(&mut self) {
        self.item = 0;
    }

    /// Puts the next line in `line`, and returns its number.
    pub fn next_line(&mut self, line: &mut String) -> Result<Option<usize>, Problem> {
        let number = self.line;
        line.clear();
        self.start_item();
        let length =
            self.read_line(line).map_err(|error| Problem::at(number, error.to_string()))?;
        Ok((length > 0).then_some(number))
    }

    pub fn whole(&mut self) -> Result<String, Problem> {
        let mut all = String::new();
        while !self.piece.is_empty() {
            all += &self.piece;
            if all.len() as u64 > FILE_BYTES {
                return Err(Problem::overall(text::too_large(FILE_BYTES)));
            }
            self.refill().map_err(|error| Problem::overall(format!("{error:#}")))?;
        }
        Ok(all)
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Stream {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.item > ITEM_BYTES {
            return Err(io::Error::other("a line or a tag is longer than 1 MiB"));
        }
        if self.used == self.piece.len() {
            self.refill().map_err(io::Error::other)?;
        }
        Ok(&self.piece.as_bytes()[self.used..])
    }

    fn consume(&mut self, count: usize) {
        let passed = &self.piece.as_bytes()[self.used..self.used + count];
        self.line += passed.iter().filter(|&&byte| byte == b'\n').count();
        (self.used, self.item) = (self.used + count, self.item + count);
    }
}

pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    text::decode(bytes).map(plain)
}

/// Undoes what a word processor does to spaces, quotes and minus signs.
fn plain(text: String) -> String {
    if text.is_ascii() {
        return text;
    }
    let plain = text.chars().filter_map(|letter| match letter {
        '\u{feff}' | '\u{200b}' => None,
        '“' | '”' => Some('"'),
        '−' => Some('-'),
        _ if letter.is_whitespace() && !letter.is_ascii() => Some(' '),
        _ => Some(letter),
    });
    plain.collect()
}
