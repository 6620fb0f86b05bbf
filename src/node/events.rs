//! What a node has to tell, for the counters, the log and `manetd monitor`.

use std::borrow::Cow;

use super::mismatch::Mismatch;
use crate::routing::{Addr, DropReason, Rejection};

/// What is sent besides the protocol's own messages, as the counters name it.
pub(crate) mod kind {
    pub(crate) const PROBE: &str = "probe";
    pub(crate) const PING: &str = "tunnel_ping";
    pub(crate) const ACK: &str = "tunnel_ack";
    pub(crate) const DATA: &str = "data";
    pub(crate) const ANNOUNCEMENT: &str = "directory";
    pub(crate) const ADDRESS: &str = "address";
    pub(crate) const NAME: &str = "name";
    pub(crate) const CLIENTS: &str = "clients";
    pub(crate) const TRANSIT: &str = "transit";
    pub(crate) const TOPOLOGY: &str = "topology";
    pub(crate) const POSITION: &str = "position";
    pub(crate) const TRACE: &str = "trace";
    pub(crate) const MULTICAST: &str = "multicast";
    pub(crate) const MULTICAST_CONTROL: &str = "multicast_control";
    pub(crate) const CHALLENGE: &str = "challenge";
}

#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    /// A kind of datagram or frame, and its size from the IP or ARP header on.
    Sent(&'static str, usize),
    Count(&'static str),
    /// Data was given up, for this reason.
    Dropped(&'static str),
    /// Something that a neighbour sent was ignored.
    Rejected {
        kind: &'static str,
        from: Addr,
        why: Cow<'static, str>,
    },
    /// It may come again and again, and is worth logging once for each kind and neighbour.
    Warning {
        kind: &'static str,
        about: Option<Addr>,
        text: String,
    },
    /// Only while someone listens. `kind` is one word, and `subject` an address or a prefix.
    Change {
        kind: &'static str,
        subject: String,
        detail: String,
    },
    Notice(String),
}

impl Event {
    pub fn dropped(reason: DropReason) -> Self {
        Self::Dropped(reason.name())
    }

    pub fn refused(kind: &'static str, from: Addr, why: impl Into<Cow<'static, str>>) -> Self {
        Self::Rejected { kind, from, why: why.into() }
    }

    pub fn mismatch(from: Addr, mismatch: Mismatch) -> Self {
        Self::refused(mismatch.kind(), from, mismatch.to_string())
    }

    pub fn rejected(from: Addr, why: Rejection) -> Self {
        let (kind, why): (_, Cow<'_, _>) = match why {
            Rejection::Malformed => ("malformed", "it sent a malformed datagram".into()),
            Rejection::OtherProtocol(id) => {
                ("other_protocol", format!("it runs another protocol (wire id {id})").into())
            }
            Rejection::OtherVersion(it) => return Self::mismatch(from, Mismatch::Version(it)),
            Rejection::TableFull => ("table_full", "it offers more than there is room for".into()),
        };
        Self::Rejected { kind, from, why }
    }

    pub fn change(kind: &'static str, subject: impl ToString, detail: impl ToString) -> Self {
        Self::Change { kind, subject: subject.to_string(), detail: detail.to_string() }
    }
}
