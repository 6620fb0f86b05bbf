//! The argument of `--position`.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

use crate::routing::Position;

const LOCAL_GPSD: &str = "127.0.0.1:2947";

/// Where positions come from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Fixed(Position),
    /// A file that holds `LAT,LON`.
    File(PathBuf),
    /// A serial device, a FIFO or a log.
    Nmea(PathBuf),
    /// `HOST:PORT`.
    Gpsd(String),
}

impl Source {
    pub fn path_mut(&mut self) -> Option<&mut PathBuf> {
        match self {
            Self::File(path) | Self::Nmea(path) => Some(path),
            Self::Fixed(_) | Self::Gpsd(_) => None,
        }
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match text.split_once(':').unwrap_or((text, "")) {
            ("fixed", place) => parse_place(place).map(Self::Fixed),
            (kind @ ("file" | "nmea"), "") => Err(format!("expected a path, as in {kind}:PATH")),
            ("file", path) => Ok(Self::File(path.into())),
            ("nmea", path) => Ok(Self::Nmea(path.into())),
            ("gpsd", "") => Ok(Self::Gpsd(LOCAL_GPSD.into())),
            ("gpsd", address) if is_host_and_port(address) => Ok(Self::Gpsd(address.into())),
            ("gpsd", _) => Err(format!("expected gpsd or gpsd:HOST:PORT, as in gpsd:{LOCAL_GPSD}")),
            _ => Err("expected fixed:LAT,LON, file:PATH, nmea:PATH or gpsd[:HOST:PORT]".into()),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(place) => write!(f, "fixed:{},{}", place.latitude(), place.longitude()),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Nmea(path) => write!(f, "nmea:{}", path.display()),
            Self::Gpsd(address) if address == LOCAL_GPSD => f.write_str("gpsd"),
            Self::Gpsd(address) => write!(f, "gpsd:{address}"),
        }
    }
}

fn is_host_and_port(address: &str) -> bool {
    let Some((host, port)) = address.rsplit_once(':') else { return false };
    let host_is_valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(bracketed) => bracketed.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && !host.contains([':', '/', ' ']),
    };
    host_is_valid && port.parse::<u16>().is_ok_and(|port| port != 0)
}

/// `LAT,LON` in decimal degrees. The error never quotes the text, which may be any file's.
pub(super) fn parse_place(text: &str) -> Result<Position, String> {
    // Maps and word processors write a typographic minus.
    let degrees = |part: &str| part.trim().replace('\u{2212}', "-").parse::<f64>().ok();
    let (latitude, longitude) = text
        .split_once(',')
        .and_then(|(latitude, longitude)| degrees(latitude).zip(degrees(longitude)))
        .ok_or("expected LAT,LON in degrees with a decimal point, as in -33.857,151.215")?;
    Position::from_degrees(latitude, longitude)
        .ok_or_else(|| "expected a latitude within ±90 and then a longitude within ±180".into())
}
