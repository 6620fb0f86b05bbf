//! Packed lists of routes. Addresses lose the leading bytes that all share with the sender's.
//!
//! A list is a width of 1, 2 or 4, and entries up to the end. An entry is the destination, next
//! hop, last relay, sequence (2 bytes) and hops (1), and then either the second hop, or the cost
//! (1; 255 retracts) and the least cost (1).

use crate::routing::{Addr, Rejection};

/// A route as its owner advertises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocols::mdsdv) struct Entry {
    pub destination: Addr,
    pub next_hop: Addr,
    pub second_hop: Addr,
    pub last_relay: Addr,
    pub sequence: u16,
    pub hops: u8,
    pub cost: u8,
    pub least_cost: u8,
}

/// Which fields are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocols::mdsdv) enum Layout {
    /// The thesis's (table 5.4). Cost and least cost are read as the hop count.
    Periodic,
    /// With cost and least cost. The second hop is read as the destination.
    Incremental,
}

impl Layout {
    /// Bytes in an entry whose addresses take `width` bytes each.
    pub const fn stride(self, width: usize) -> usize {
        match self {
            Self::Periodic => 4 * width + 3,
            Self::Incremental => 3 * width + 5,
        }
    }

    /// The bytes that each address needs: 1, 2 or 4.
    pub fn width(self, sender: Addr, entries: &[Entry]) -> usize {
        let differing = entries.iter().fold(0, |bits, entry| {
            let second_hop = if self == Self::Periodic { entry.second_hop } else { sender };
            let addresses = [entry.destination, entry.next_hop, second_hop, entry.last_relay];
            addresses.iter().fold(bits, |bits, address| bits | (address.0 ^ sender.0))
        });
        match differing {
            0..=0xff => 1,
            0x100..=0xffff => 2,
            _ => 4,
        }
    }

    /// Adds the width and the entries.
    pub fn append(self, bytes: &mut Vec<u8>, sender: Addr, entries: &[Entry]) {
        let width = self.width(sender, entries);
        bytes.reserve(1 + entries.len() * self.stride(width));
        bytes.push(width as u8);
        let put = |bytes: &mut Vec<u8>, address: Addr| match width {
            1 => bytes.push(address.0 as u8),
            2 => bytes.extend((address.0 as u16).to_be_bytes()),
            _ => bytes.extend(address.0.to_be_bytes()),
        };
        for entry in entries {
            put(bytes, entry.destination);
            put(bytes, entry.next_hop);
            put(bytes, entry.last_relay);
            bytes.extend(entry.sequence.to_be_bytes());
            bytes.push(entry.hops);
            match self {
                Self::Periodic => put(bytes, entry.second_hop),
                Self::Incremental => bytes.extend([entry.cost, entry.least_cost]),
            }
        }
    }

    /// The inverse of [`Layout::append`], for a list that fills `bytes`.
    pub fn read(self, sender: Addr, bytes: &[u8]) -> Result<Entries<'_>, Rejection> {
        match *bytes {
            [width @ (1 | 2 | 4), ref packed @ ..]
                if packed.len().is_multiple_of(self.stride(width.into())) =>
            {
                Ok(Entries { layout: self, sender, width, packed })
            }
            _ => Err(Rejection::Malformed),
        }
    }
}

/// A received list, read in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::protocols::mdsdv) struct Entries<'a> {
    layout: Layout,
    sender: Addr,
    width: u8,
    packed: &'a [u8],
}

impl Entries<'_> {
    pub fn len(&self) -> usize {
        self.packed.len() / self.layout.stride(self.width.into())
    }

    /// Most of a simulation's time is spent here, so each width gets a loop of its own.
    #[inline]
    pub fn for_each(&self, visit: impl FnMut(Entry)) {
        match self.width {
            1 => self.visit::<1>(visit),
            2 => self.visit::<2>(visit),
            _ => self.visit::<4>(visit),
        }
    }

    #[inline]
    fn visit<const WIDTH: usize>(&self, mut visit: impl FnMut(Entry)) {
        for packed in self.packed.chunks_exact(self.layout.stride(WIDTH)) {
            let address = |at: usize| {
                let tail = packed[at..at + WIDTH]
                    .iter()
                    .fold(0, |tail, &byte| tail << 8 | u32::from(byte));
                Addr(self.sender.0 & !(u32::MAX >> (32 - 8 * WIDTH)) | tail)
            };
            let (destination, rest) = (address(0), 3 * WIDTH);
            let hops = packed[rest + 2];
            let (second_hop, cost, least_cost) = match self.layout {
                Layout::Periodic => (address(rest + 3), hops, hops),
                Layout::Incremental => (destination, packed[rest + 3], packed[rest + 4]),
            };
            visit(Entry {
                destination,
                next_hop: address(WIDTH),
                second_hop,
                last_relay: address(2 * WIDTH),
                sequence: u16::from_be_bytes([packed[rest], packed[rest + 1]]),
                hops,
                cost,
                least_cost,
            });
        }
    }
}
