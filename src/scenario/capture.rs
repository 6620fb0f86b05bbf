//! A pcap file of Ethernet frames: what was on the air, for Wireshark.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

pub(crate) struct Capture(PcapWriter<BufWriter<File>>);

impl Capture {
    pub fn create(path: &Path) -> Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let header = PcapHeader {
            snaplen: 1 << 18,
            endianness: pcap_file::Endianness::Little,
            ..PcapHeader::default()
        };
        Ok(Self(PcapWriter::with_header(BufWriter::new(file), header)?))
    }

    pub fn record(&mut self, time: Duration, frame: &[u8]) -> Result<()> {
        self.0
            .write_packet(&PcapPacket::new(time, frame.len() as u32, frame)?)
            .context("cannot write the capture")?;
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().context("cannot write the capture")
    }
}

/// The link address of the node at `index`: locally administered, and ending in its IPv4 address.
pub(crate) fn mac_of_node(index: usize) -> [u8; 6] {
    let [a, b, c, d] = crate::routing::Addr::of_node(index).0.to_be_bytes();
    [2, 0, a, b, c, d]
}
