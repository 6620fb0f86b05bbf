//! Splits Tcl text into commands and words. Nothing is evaluated.

use super::problem::Problem;

const MAX_WORDS: usize = 64;

/// Quotes and braces around a word are taken off; brackets stay.
pub(super) struct Commands<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Commands<'a> {
    pub fn new(text: &'a str, first_line: usize) -> Self {
        Self { rest: text, line: first_line }
    }

    /// Fills `words` with the next command and returns its line.
    pub fn next(&mut self, words: &mut Vec<&'a str>) -> Result<Option<usize>, Problem> {
        words.clear();
        let mut start = self.line;
        loop {
            self.rest = self.rest.trim_start_matches([' ', '\t', '\x0b', '\x0c']);
            match self.rest.as_bytes() {
                [] => return Ok((!words.is_empty()).then_some(start)),
                [b'\n' | b';', ..] => {
                    self.advance(1);
                    if !words.is_empty() {
                        return Ok(Some(start));
                    }
                }
                [b'\\', b'\n', ..] => self.advance(2),
                // After a command Tcl wants `;#`, but the intent is plain.
                [b'#', ..] => self.advance(self.rest.find('\n').unwrap_or(self.rest.len())),
                _ if words.len() == MAX_WORDS => {
                    return Err(Problem::at(start, "this is not an ns-2 command"));
                }
                _ => {
                    if words.is_empty() {
                        start = self.line;
                    }
                    words.push(self.word()?);
                }
            }
        }
    }

    fn word(&mut self) -> Result<&'a str, Problem> {
        let (text, bytes) = (self.rest, self.rest.as_bytes());
        let (word, length) = match bytes[0] {
            b'"' => {
                let end = text[1..].find('"').map(|end| end + 1);
                let one_line =
                    |&end: &usize| !text[..end].contains('\n') || text[..end].contains("\\\n");
                let end = end.filter(one_line).ok_or_else(|| self.unclosed('"'))?;
                (&text[1..end], end + 1)
            }
            b'{' => self.matching(b'{', b'}').map(|end| (&text[1..end], end + 1))?,
            b'[' => self.matching(b'[', b']').map(|end| (&text[..=end], end + 1))?,
            _ => {
                let end = text.find([' ', '\t', '\n', ';']).unwrap_or(text.len());
                let continued = end > 1 && bytes[end - 1..].starts_with(b"\\\n");
                let end = end - usize::from(continued);
                (&text[..end], end)
            }
        };
        self.advance(length);
        Ok(word)
    }

    fn matching(&self, open: u8, close: u8) -> Result<usize, Problem> {
        let mut depth = 0;
        let closes = |byte: u8| {
            depth += i64::from(byte == open) - i64::from(byte == close);
            depth == 0
        };
        self.rest.bytes().position(closes).ok_or_else(|| self.unclosed(char::from(open)))
    }

    fn unclosed(&self, mark: char) -> Problem {
        Problem::at(self.line, format!("a {mark} is never closed; was the file cut short?"))
    }

    fn advance(&mut self, length: usize) {
        let (passed, rest) = self.rest.split_at(length);
        self.line += passed.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
    }
}

/// The `x` of `$x`, however it is quoted: `\$x`, `${x}` or `$::x`.
pub(super) fn variable(word: &str) -> Option<&str> {
    let name = word.trim_start_matches('\\').strip_prefix('$')?;
    let name = name.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(name);
    Some(name.trim_start_matches("::"))
}

/// The 7 of `$node_(7)`, `$node(7)` or `$n7`.
pub(super) fn node_id(word: &str) -> Option<u32> {
    let name = variable(word)?;
    let number = name.strip_prefix("node").or_else(|| name.strip_prefix('n'))?;
    number.trim_matches(['_', '(', ')', '\\']).parse().ok()
}

/// The command that a script stands for: `[list a b]` is `a b`.
pub(super) fn unwrap_list(script: &str) -> &str {
    let inner = script.strip_prefix("[list ").and_then(|inner| inner.strip_suffix(']'));
    inner.unwrap_or(script)
}
