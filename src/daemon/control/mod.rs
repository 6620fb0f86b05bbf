//! The control socket: a client sends one word on a line, and gets JSON back, a value to a line.
//!
//! The socket is abstract, so it belongs to a network namespace and leaves no file. Nothing can be
//! changed through it, and no key is in any answer, so every local user may ask.

pub(crate) mod client;
pub(crate) mod graph;
pub(crate) mod report;
pub(crate) mod server;

/// A random suffix follows, so that nobody can take the name first.
const NAME_PREFIX: &str = "manetd/";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Request {
    Status,
    Routes,
    Neighbours,
    Monitor,
}

impl Request {
    fn word(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Routes => "routes",
            Self::Neighbours => "neighbours",
            Self::Monitor => "monitor",
        }
    }

    pub fn parse(line: &[u8]) -> Option<Self> {
        [Self::Status, Self::Routes, Self::Neighbours, Self::Monitor]
            .into_iter()
            .find(|each| each.word().as_bytes() == line.trim_ascii())
    }
}
