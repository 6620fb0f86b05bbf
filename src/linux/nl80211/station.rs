//! What the driver knows about one neighbour.

use std::io;

use nix::libc;

use super::{ATTR_MAC, Attributes, Radio};
use crate::node::arp::Mac;
use crate::routing::link::Station;
use crate::routing::millis;

const CMD_GET_STATION: u8 = 17;
const ATTR_STA_INFO: u16 = 21;
const STA_INFO_INACTIVE_TIME: u16 = 1;
const STA_INFO_SIGNAL: u16 = 7;
const STA_INFO_TX_BITRATE: u16 = 8;
const STA_INFO_TX_PACKETS: u16 = 10;
const STA_INFO_TX_RETRIES: u16 = 11;
const STA_INFO_TX_FAILED: u16 = 12;
const STA_INFO_SIGNAL_AVG: u16 = 13;
/// In kb/s.
const STA_INFO_EXPECTED_THROUGHPUT: u16 = 27;
/// Both count in 100 kb/s.
const RATE_INFO_BITRATE: u16 = 1;
const RATE_INFO_BITRATE32: u16 = 5;
/// The MCS of HT, VHT, HE and EHT.
const RATE_INFO_MCS: [u16; 4] = [2, 6, 13, 19];
/// ath11k's average signal can stay at its noise floor, while the last frame's is right.
const STUCK_DBM: i8 = -95;

impl Radio {
    pub fn station(&self, mac: Mac) -> io::Result<Station> {
        self.get(&self.command(CMD_GET_STATION).with(ATTR_MAC, &mac), station)
    }

    /// Only a driver that keeps a table of stations can say that one is not in it.
    pub fn has_station_data(&self, own: Mac) -> bool {
        self.station(own).is_err_and(|error| error.raw_os_error() == Some(libc::ENOENT))
    }
}

fn station(answer: Attributes<'_>) -> Option<Station> {
    let info = answer.nested(ATTR_STA_INFO)?;
    let signal = |kind| info.array(kind).map(i8::from_ne_bytes).filter(|&dbm| dbm != 0);
    let aggregates = (info.nested(STA_INFO_TX_BITRATE))
        .is_some_and(|rate| RATE_INFO_MCS.iter().any(|&kind| rate.bytes(kind).is_some()));
    let throughput = info.u32(STA_INFO_EXPECTED_THROUGHPUT).filter(|&kbit_s| kbit_s > 0);
    let rate = info.nested(STA_INFO_TX_BITRATE).and_then(|rate| {
        let short = || rate.array(RATE_INFO_BITRATE).map(u16::from_ne_bytes).map(u32::from);
        rate.u32(RATE_INFO_BITRATE32).or_else(short)
    });
    let (average, last) = (signal(STA_INFO_SIGNAL_AVG), signal(STA_INFO_SIGNAL));
    let is_stuck = average == Some(STUCK_DBM) && last.is_some();
    Some(Station {
        signal_dbm: average.filter(|_| !is_stuck).or(last).map(f32::from),
        rate_mbit_s: rate.filter(|&rate| rate > 0).map(|rate| rate as f32 / 10.0),
        aggregates,
        throughput_mbit_s: throughput.map(|kbit_s| kbit_s as f32 / 1000.0),
        packets: info.u32(STA_INFO_TX_PACKETS).unwrap_or(0),
        retries: info.u32(STA_INFO_TX_RETRIES).unwrap_or(0),
        failures: info.u32(STA_INFO_TX_FAILED),
        // In ad hoc mode brcmfmac answers for any address with the whole interface's figures.
        // Such an answer lacks this time.
        inactive: millis(info.u32(STA_INFO_INACTIVE_TIME)?.into()),
    })
}

#[cfg(test)]
mod tests {
    use super::super::Request;
    use super::*;

    fn nest(attributes: &[(u16, &[u8])]) -> Vec<u8> {
        let add = |request: Request, &(kind, value)| request.with(kind, value);
        attributes.iter().fold(Request::default(), add).bytes().to_vec()
    }

    fn read(info: &[(u16, &[u8])]) -> Option<Station> {
        station(Attributes::after(0, &nest(&[(ATTR_MAC, &[2; 6]), (ATTR_STA_INFO, &nest(info))])))
    }

    #[test]
    fn a_station_is_read_and_an_interface_s_totals_are_not() {
        let rate = nest(&[(RATE_INFO_BITRATE, &55u16.to_ne_bytes())]);
        let info: [(u16, &[u8]); 5] = [
            (STA_INFO_SIGNAL_AVG, &[0]),
            (STA_INFO_SIGNAL, &(-71i8).to_ne_bytes()),
            (STA_INFO_TX_BITRATE, &rate),
            (STA_INFO_TX_PACKETS, &9u32.to_ne_bytes()),
            (STA_INFO_INACTIVE_TIME, &40u32.to_ne_bytes()),
        ];
        let station = read(&info).unwrap();
        assert_eq!((station.signal_dbm, station.rate_mbit_s), (Some(-71.0), Some(5.5)));
        assert_eq!((station.packets, station.failures, station.inactive), (9, None, millis(40)));
        assert!(read(&info[..4]).is_none());
        for (average, believed) in [(-75, -75.0), (STUCK_DBM, -71.0)] {
            let average = average.to_ne_bytes();
            let info = [(STA_INFO_SIGNAL_AVG, &average[..]), info[1], info[4]];
            assert_eq!(read(&info).unwrap().signal_dbm, Some(believed));
        }
    }
}
