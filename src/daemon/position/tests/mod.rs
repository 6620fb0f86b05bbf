mod following;
mod gpsfake;
mod parsing;
mod tracking;

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{Reading, Source, follow};
use crate::routing::Position;

fn place(latitude: f64, longitude: f64) -> Position {
    Position::from_degrees(latitude, longitude).unwrap()
}

/// A sentence with its frame and checksum.
fn sentence(body: &str) -> String {
    format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
}

/// The RMC and GGA sentences of one second of the day.
fn epoch(second: u32, position: Position, speed: f64, heading: f64) -> String {
    let angle = |degrees: f64, width: usize, signs: [char; 2]| {
        let (whole, minutes) = (degrees.abs().trunc(), degrees.abs().fract() * 60.0);
        format!("{whole:0width$}{minutes:08.5},{}", signs[usize::from(degrees < 0.0)])
    };
    let north = angle(position.latitude(), 2, ['N', 'S']);
    let east = angle(position.longitude(), 3, ['E', 'W']);
    let time = format!("{:02}{:02}{:02}.00", second / 3600 % 24, second / 60 % 60, second % 60);
    let knots = speed * 3600.0 / 1852.0;
    sentence(&format!("GPRMC,{time},A,{north},{east},{knots:.2},{heading:.1},150624,,,A"))
        + &sentence(&format!("GPGGA,{time},{north},{east},1,08,0.9,12.0,M,40.0,M,,"))
}

/// Where a boat is that sails east at 10 m/s, south of the equator and over the date line.
fn voyage(second: u32) -> Position {
    place(-16.8, 179.999).moved(10.0 * f64::from(second), 0.0)
}

/// A source that is being followed.
struct Follower(watch::Receiver<Reading>);

impl Follower {
    fn new(source: Source) -> Self {
        let (sender, receiver) = watch::channel(Reading::default());
        tokio::spawn(follow(source, sender));
        Self(receiver)
    }

    /// Every reading that wakes the receiver within `span`.
    async fn during(&mut self, span: Duration) -> Vec<Reading> {
        let (end, mut readings) = (Instant::now() + span, Vec::new());
        while timeout_at(end, self.0.changed()).await.is_ok() {
            readings.push(self.0.borrow_and_update().clone());
        }
        readings
    }

    async fn until(&mut self, limit: Duration, wanted: impl FnMut(&Reading) -> bool) -> Reading {
        let found = timeout_at(Instant::now() + limit, self.0.wait_for(wanted)).await;
        let found = found.map(|reading| reading.unwrap().clone());
        found.unwrap_or_else(|_| panic!("still {:?} after {limit:?}", *self.0.borrow()))
    }
}
