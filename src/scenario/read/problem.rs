use std::path::Path;

/// What is wrong, and on which line if on any.
#[derive(Debug, PartialEq)]
pub(crate) struct Problem {
    pub(super) line: Option<usize>,
    pub(super) cause: String,
}

impl Problem {
    pub(super) fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }

    pub(super) fn overall(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    pub(super) fn in_file(&self, path: &Path) -> String {
        let line = self.line.map_or_else(String::new, |line| format!(", line {line}"));
        format!("{}{line}: {}", path.display(), self.cause)
    }
}
