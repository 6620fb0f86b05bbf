//! Splits a stream into lines of bounded length.

/// Longer than any NMEA sentence or gpsd position report.
const LONGEST: usize = 2048;

#[derive(Default)]
pub(crate) struct Lines {
    line: Vec<u8>,
    complete: bool,
}

impl Lines {
    /// Takes one byte, and returns the line that it ends. Overlong lines are skipped.
    pub fn push(&mut self, byte: u8) -> Option<&[u8]> {
        if std::mem::take(&mut self.complete) {
            self.line.clear();
        }
        match byte {
            b'\r' | b'\n' => self.complete = true,
            // Skipping zeros makes the ASCII in a log saved as UTF-16 readable.
            0 => {}
            _ if self.line.len() <= LONGEST => self.line.push(byte),
            _ => {}
        }
        (self.complete && (1..=LONGEST).contains(&self.line.len())).then_some(&self.line[..])
    }
}
