//! Reads station data on a thread, since a driver that asks its firmware can block for a second.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::node::arp::Mac;
use crate::routing::link::Station;
use crate::routing::{Map, millis};

/// A driver that answers from memory takes microseconds, but on a busy host the thread waits its turn.
const PATIENCE: Duration = millis(30);
/// Bounds the late answers that nobody has come back for.
const MOST_KEPT: usize = 256;

pub(crate) struct StationReader {
    questions: Sender<Mac>,
    answers: Receiver<(Option<Station>, Duration)>,
    /// Whose answer is outstanding.
    asked: Option<Mac>,
    /// Whether the driver took long over its last answer, so that the next is not waited for.
    is_slow: bool,
    late: Map<Mac, Station>,
}

impl StationReader {
    pub fn new(read: impl Fn(Mac) -> Option<Station> + Send + 'static) -> io::Result<Self> {
        let ((questions, asked), (answer, answers)) = (mpsc::channel(), mpsc::channel());
        std::thread::Builder::new().name("stations".into()).spawn(move || {
            asked.iter().try_for_each(|mac| {
                let began = std::time::Instant::now();
                answer.send((read(mac), began.elapsed()))
            })
        })?;
        Ok(Self { questions, answers, asked: None, is_slow: false, late: Map::default() })
    }

    /// A slow driver's answer is that to an earlier question. It then has no count of failures, since
    /// an old count cannot show that a link still works.
    pub fn station(&mut self, mac: Mac) -> Option<Station> {
        if let Some((owner, Some(station))) = self.take_answer(Duration::ZERO) {
            self.late.truncate(MOST_KEPT);
            self.late.insert(owner, Station { failures: None, ..station });
        }
        let late = self.late.swap_remove(&mac);
        if self.asked.is_some() {
            return late;
        }
        self.asked = self.questions.send(mac).is_ok().then_some(mac);
        if self.is_slow {
            return late;
        }
        self.take_answer(PATIENCE).map_or(late, |(_, station)| station)
    }

    fn take_answer(&mut self, patience: Duration) -> Option<(Mac, Option<Station>)> {
        let mac = self.asked?;
        let (station, took) = self.answers.recv_timeout(patience).ok()?;
        (self.asked, self.is_slow) = (None, took > PATIENCE / 2);
        Some((mac, station))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_blocks_is_not_waited_for_and_its_answer_is_used_later() {
        let (release, released) = mpsc::channel();
        let station = Station { signal_dbm: Some(-70.0), failures: Some(3), ..Station::default() };
        let mut reader = StationReader::new(move |_| released.recv().ok()).unwrap();
        assert_eq!([[2; 6], [4; 6]].map(|mac| reader.station(mac)), [None; 2]);
        release.send(station).unwrap();
        let late = std::iter::repeat_with(|| reader.station([2; 6])).flatten().next();
        assert_eq!(late, Some(Station { failures: None, ..station }));
    }
}
