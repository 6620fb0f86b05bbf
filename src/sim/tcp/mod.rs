//! One-way TCP as ns-2.35's agents have it with their defaults, so that results compare. It counts
//! whole segments. Segment 0 is the SYN, and an acknowledgement names the last segment in order.

mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod timeout;

pub(super) use receiver::Receiver;
pub(super) use sender::Sender;

/// Of IP and TCP together.
pub(super) const HEADERS: u32 = 40;
