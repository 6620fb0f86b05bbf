//! A node's host name. It may come from anyone, so the type can hold only what is harmless in a
//! terminal, a page, a DOT file and a metric's label.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Where nodes' names stand in the DNS. ICANN keeps `internal` for private use.
pub(crate) const DOMAIN: &str = "mesh.internal";
/// The longest label of a domain name (RFC 1035, 2.3.4).
const MAX_BYTES: usize = 63;

/// Empty for a node that tells none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Name(String);

fn is_allowed(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_')
}

impl Name {
    /// Cuts `text` to length, and puts `_` for each byte that a name cannot have.
    pub fn lossy(text: &[u8]) -> Self {
        let letter = |&byte: &u8| if is_allowed(byte) { char::from(byte) } else { '_' };
        Self(text.iter().take(MAX_BYTES).map(letter).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether someone who types `text` means this name: in any case, with or without the domain.
    pub fn is_meant_by(&self, text: &str) -> bool {
        let full = format!("{self}.{DOMAIN}");
        let text = text.strip_suffix('.').unwrap_or(text);
        !self.0.is_empty() && [&self.0, &full].iter().any(|it| it.eq_ignore_ascii_case(text))
    }

    pub fn unless_empty(&self) -> Option<Self> {
        (!self.0.is_empty()).then(|| self.clone())
    }
}

impl From<String> for Name {
    fn from(text: String) -> Self {
        Self::lossy(text.as_bytes())
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Some(Self::lossy(text.as_bytes())).filter(|name| name.0 == text).ok_or_else(|| {
            format!("expected up to {MAX_BYTES} of the letters a to z, digits, '-', '.' and '_'")
        })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_from_elsewhere_is_made_harmless_and_one_from_the_operator_refused() {
        let read = |json: &str| serde_json::from_str::<Name>(json).unwrap().0;
        assert_eq!(read(r#""\u001b[2J<b>\"\\\n\u202e""#), "__2J_b_______");
        assert_eq!(read(&format!("\"{}\"", "x".repeat(999))).len(), MAX_BYTES);
        let parses = |text: &str| text.parse::<Name>().is_ok();
        assert_eq!(
            ["Pi-4.roof_2", "", "my pi", &"x".repeat(64)].map(parses),
            [true, true, false, false]
        );
    }
}
