//! A pcap file of Ethernet frames: what was on the air, for Wireshark.

use std::io::{BufWriter, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::outputs::{Draft, Output, Sink};

const HEADER_BYTES: usize = 24;
/// Where the first frame's sender stands: after the frame's own header and its destination.
const FIRST_SENDER: usize = HEADER_BYTES + 16 + 6;

pub(crate) struct Capture(PcapWriter<BufWriter<Sink>>, Draft);

fn start<W: Write>(file: W) -> Result<PcapWriter<W>> {
    let header = PcapHeader {
        snaplen: 1 << 18,
        endianness: pcap_file::Endianness::Little,
        ..PcapHeader::default()
    };
    Ok(PcapWriter::with_header(file, header)?)
}

/// tcpdump writes the same header, but its frames come from other link addresses.
pub(crate) fn is_ours(head: &[u8]) -> bool {
    let sender = head.get(FIRST_SENDER..).unwrap_or_default();
    start(Vec::new()).is_ok_and(|empty| head.starts_with(&empty.into_inner()))
        && (head.len() == HEADER_BYTES || sender.starts_with(&mac_of_node(0)[..3]))
}

impl Capture {
    #[cfg(feature = "lab")]
    pub fn create(path: &std::path::Path) -> Result<Self> {
        Self::begin(&crate::outputs::Outputs::default().add(path, is_ours)?)
    }

    pub fn begin(output: &Output) -> Result<Self> {
        let draft = output.begin()?;
        Ok(Self(start(draft.writer()?)?, draft))
    }

    pub fn record(&mut self, time: Duration, frame: &[u8]) -> Result<()> {
        let written = self.0.write_packet(&PcapPacket::new(time, frame.len() as u32, frame)?);
        written.map(drop).with_context(|| self.1.failure())
    }

    /// The file appears under its name the first time.
    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().with_context(|| self.1.failure())?;
        self.1.keep()
    }
}

/// The link address of the node at `index`: locally administered, and ending in its IPv4 address.
pub(crate) fn mac_of_node(index: usize) -> [u8; 6] {
    let [a, b, c, d] = crate::routing::Addr::of_node(index).0.to_be_bytes();
    [2, 0, a, b, c, d]
}
