//! The datagrams of a trace, one message in each.

use serde::{Deserialize, Serialize};

use crate::node::name::Name;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Rejection, Set};

/// Linux's TTL. So many addresses fit a datagram at the least MTU.
pub(super) const MAX_PATH: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Message {
    Ping(u8),
    Pong(u8),
    /// It travels as data does, and each node adds itself to the path.
    Search(Path, Addr),
    /// A search has come as far as the path's end. It goes back along the path.
    Reached(Path),
    /// It goes along the path, and has each node measure the hop to the next.
    Measure(Path),
    /// Of the path's last hop. It goes back along the path.
    Measured(Path, Figures),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Path {
    pub id: [u8; 4],
    /// From the origin on.
    pub nodes: Vec<Addr>,
}

/// Of one hop, as the node at its start sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub interface: Name,
    pub signal_dbm: Option<i8>,
    pub rate_100_kbit_s: Option<u32>,
    pub sent: u8,
    pub answered: u8,
    /// The median.
    pub round_trip_us: u32,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(WireId::Trace, self)
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Rejection> {
        let message = wire::decode(WireId::Trace, datagram)?;
        let is_sound = |Path { nodes, .. }: &Path| {
            (1..=MAX_PATH).contains(&nodes.len())
                && Set::from_iter(nodes.iter().filter(|node| node.is_host())).len() == nodes.len()
        };
        match &message {
            Self::Search(path, _)
            | Self::Reached(path)
            | Self::Measure(path)
            | Self::Measured(path, _)
                if !is_sound(path) =>
            {
                Err(Rejection::Malformed)
            }
            _ => Ok(message),
        }
    }
}

/// Whether a data packet is a search. No IP packet begins like one.
pub(crate) fn is_search(payload: &[u8]) -> bool {
    payload.starts_with(&wire::header(WireId::Trace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_pinned_and_a_path_with_a_loop_is_refused() {
        let path = |nodes: &[usize]| Path {
            id: [1, 2, 3, 4],
            nodes: nodes.iter().map(|&it| Addr::of_node(it)).collect(),
        };
        let interface = "w".parse().unwrap();
        let figures =
            Figures { interface, sent: 9, answered: 8, round_trip_us: 7, ..<_>::default() };
        let pinned: [(_, &[u8]); 3] = [
            (Message::Pong(5), &[1, 5]),
            (Message::Search(path(&[0]), Addr(6)), &[2, 1, 2, 3, 4, 1, 10, 77, 0, 1, 0, 0, 0, 6]),
            (
                Message::Measured(path(&[0]), figures),
                &[5, 1, 2, 3, 4, 1, 10, 77, 0, 1, 1, b'w', 0, 0, 9, 8, 7],
            ),
        ];
        for (message, body) in pinned {
            assert_eq!(message.encode(), [&[0xd5, 2, 151], body].concat());
            assert_eq!(Message::decode(&message.encode()), Ok(message));
        }
        for nodes in [&[][..], &[0, 1, 0], &Vec::from_iter(0..65)] {
            assert!(Message::decode(&Message::Measure(path(nodes)).encode()).is_err());
        }
    }
}
