//! The air: a thread that takes each frame from its TAP and gives it to those who hear the sender.
//! A link that is cut is silent, as a real one is: no interface loses its carrier.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use serde::{Deserialize, Serialize};
use tun_rs::SyncDevice;

use super::traffic::{self, Cargo};
use crate::routing::{Addr, Rng, millis};
use crate::scenario::capture::{Capture, mac_of_node};
use crate::scenario::metrics::Count;
use crate::scenario::units;

/// A sender whose frames would wait longer than this for a slow link loses them, as a full queue would.
const MAX_QUEUEING: Duration = millis(300);
const MAX_DELAYED_BYTES: usize = 256 << 20;
const FRAMES_PER_TURN: usize = 16;
/// How soon the thread notices that it is to stop.
const IDLE_MS: u16 = 50;

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Links")]
pub(crate) struct Quality {
    /// Frames lost, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    pub loss: f64,
    /// Unicast frames lost on top of that, in percent
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    pub unicast_loss: f64,
    /// Delay of every frame, such as 5ms
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub delay: f64,
    /// Further delay of broadcasts, as Wi-Fi power saving causes
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub broadcast_delay: f64,
    /// Bit rate at which a node sends, such as 2Mb [default: no limit]
    #[arg(long, value_parser = units::channel_rate)]
    pub rate: Option<f64>,
    /// Hold a node's frames up for this long now and then, as a scan does
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub stall: f64,
    /// Time from one stall to the next
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = time)]
    pub stall_every: f64,
}

impl Quality {
    pub fn is_perfect(&self) -> bool {
        *self == Self { stall_every: self.stall_every, ..Self::default() }
    }
}

fn percent(text: &str) -> Result<f64, String> {
    units::number(text.trim_end_matches('%'), 0.0, 100.0)
}

/// A bare number could as well mean milliseconds as seconds.
fn time(text: &str) -> Result<f64, String> {
    let seconds = units::seconds(text)?;
    if seconds == 0.0 || text.ends_with('s') {
        Ok(seconds)
    } else {
        Err(format!("give a unit, as in {text}ms"))
    }
}

/// What a node has put on the air, in Ethernet frames.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sent {
    pub all: Count,
    pub data: u64,
    /// IP packets that are not the lab's own traffic.
    pub other: Count,
    pub arp: Count,
}

pub(super) struct Radio {
    air: Arc<Mutex<Air>>,
    thread: Option<JoinHandle<Result<()>>>,
}

struct Air {
    hearers: Vec<Vec<(usize, Quality)>>,
    sent: Vec<Sent>,
    stopping: bool,
}

struct Transmitter {
    taps: Vec<SyncDevice>,
    began: Instant,
    rng: Rng,
    capture: Option<Capture>,
    /// For each node, when it is done sending, and where in the cycle its stalls lie.
    free_at: Vec<Duration>,
    stall_phase: Vec<f64>,
    delayed: BinaryHeap<Reverse<(Duration, u64, usize, Bytes)>>,
    frames_delayed: u64,
    delayed_bytes: usize,
}

fn lock(air: &Mutex<Air>) -> MutexGuard<'_, Air> {
    air.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Radio {
    pub fn start(taps: Vec<SyncDevice>, capture: Option<Capture>) -> Result<Self> {
        let (count, mut rng) = (taps.len(), Rng::new(crate::daemon::random()));
        let air = Arc::new(Mutex::new(Air {
            hearers: vec![Vec::new(); count],
            sent: vec![Sent::default(); count],
            stopping: false,
        }));
        let transmitter = Transmitter {
            taps,
            began: Instant::now(),
            capture,
            free_at: vec![Duration::ZERO; count],
            stall_phase: (0..count).map(|_| rng.uniform(0.0, 1.0)).collect(),
            rng,
            delayed: BinaryHeap::new(),
            frames_delayed: 0,
            delayed_bytes: 0,
        };
        let shared = air.clone();
        Ok(Self {
            air,
            thread: Some(
                std::thread::Builder::new()
                    .name("radio".into())
                    .spawn(move || transmitter.run(&shared))?,
            ),
        })
    }

    pub fn tune(&self, ways: &BTreeMap<(usize, usize), Quality>) {
        let mut air = lock(&self.air);
        air.hearers.iter_mut().for_each(Vec::clear);
        ways.iter().for_each(|(&(from, to), &quality)| air.hearers[from].push((to, quality)));
    }

    pub fn sent(&self) -> Vec<Sent> {
        lock(&self.air).sent.clone()
    }

    pub fn stop(&mut self) -> Result<()> {
        lock(&self.air).stopping = true;
        self.thread
            .take()
            .map_or(Ok(()), |thread| thread.join().map_err(|_| anyhow!("the radio has failed"))?)
    }
}

impl Drop for Radio {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

impl Transmitter {
    fn run(mut self, air: &Mutex<Air>) -> Result<()> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for (node, tap) in (0..).zip(&self.taps) {
            epoll.add(tap.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN, node))?;
        }
        let (mut events, mut frame, mut failure) =
            ([EpollEvent::empty(); 64], vec![0; 1 << 16], None);
        loop {
            let wait = self
                .release_due()
                .map_or(IDLE_MS, |left| left.as_micros().div_ceil(1000).min(IDLE_MS.into()) as u16);
            let count = epoll.wait(&mut events, wait).unwrap_or(0);
            // Frames that are due go before newer ones.
            self.release_due();
            let mut air = lock(air);
            if air.stopping {
                return failure
                    .map_or_else(|| self.capture.as_mut().map_or(Ok(()), Capture::flush), Err);
            }
            for event in &events[..count] {
                let node = event.data() as usize;
                for _ in 0..FRAMES_PER_TURN {
                    let length = match self.taps[node].recv(&mut frame) {
                        Ok(length) => length,
                        // Someone has deleted the interface.
                        Err(error) if error.raw_os_error() == Some(nix::libc::EBADFD) => {
                            epoll.delete(self.taps[node].as_fd())?;
                            break;
                        }
                        Err(_) => break,
                    };
                    self.transmit(node, &frame[..length], &mut air);
                    if let Err(error) = self.record(&frame[..length]) {
                        (self.capture, failure) = (None, Some(error));
                    }
                }
            }
            // So that the capture can be read while the lab runs.
            if let Some(capture) = self.capture.as_mut().filter(|_| count == 0) {
                let _ = capture.flush();
            }
        }
    }

    fn record(&mut self, frame: &[u8]) -> Result<()> {
        let now = || SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.capture.as_mut().map_or(Ok(()), |capture| capture.record(now(), frame))
    }

    fn transmit(&mut self, sender: usize, frame: &[u8], air: &mut Air) {
        let Some(&destination) = frame.first_chunk::<6>() else { return };
        let is_broadcast = destination[0] & 1 == 1;
        // A link address that is not one of ours goes to everyone, who will know.
        let [_, _, address @ ..] = destination;
        let addressee = Some(Addr(u32::from_be_bytes(address)).node_index())
            .filter(|&node| node < self.taps.len() && mac_of_node(node) == destination);
        let hearers = || {
            air.hearers[sender]
                .iter()
                .filter(|(node, _)| addressee.is_none_or(|addressee| addressee == *node))
        };
        let now = self.began.elapsed();
        let mut done = now;
        if let Some(rate) = hearers().filter_map(|(_, quality)| quality.rate).reduce(f64::min) {
            if self.free_at[sender] > now + MAX_QUEUEING {
                return;
            }
            done = self.free_at[sender].max(now)
                + Duration::from_secs_f64(frame.len() as f64 * 8.0 / rate);
            self.free_at[sender] = done;
        }
        let mut copy = None;
        for &(node, quality) in hearers() {
            if self.rng.chance(quality.loss / 100.0)
                || (!is_broadcast && self.rng.chance(quality.unicast_loss / 100.0))
            {
                continue;
            }
            let into_cycle = (done.as_secs_f64() + self.stall_phase[sender] * quality.stall_every)
                % quality.stall_every;
            let held = (quality.stall - into_cycle).max(0.0)
                + quality.delay
                + if is_broadcast { quality.broadcast_delay } else { 0.0 };
            let arrival = done + Duration::from_secs_f64(held);
            if arrival == now {
                let _ = self.taps[node].send(frame);
            } else if self.delayed_bytes < MAX_DELAYED_BYTES {
                (self.frames_delayed, self.delayed_bytes) =
                    (self.frames_delayed + 1, self.delayed_bytes + frame.len());
                let copy = copy.get_or_insert_with(|| Bytes::copy_from_slice(frame)).clone();
                self.delayed.push(Reverse((arrival, self.frames_delayed, node, copy)));
            }
        }
        let sent = &mut air.sent[sender];
        sent.all.add(frame.len());
        match traffic::classify(frame) {
            Cargo::Data => sent.data += 1,
            Cargo::Arp => sent.arp.add(frame.len()),
            Cargo::Other => sent.other.add(frame.len()),
        }
    }

    /// Returns how long the next delayed frame has yet to wait.
    fn release_due(&mut self) -> Option<Duration> {
        loop {
            let left = self.delayed.peek()?.0.0.saturating_sub(self.began.elapsed());
            if !left.is_zero() {
                return Some(left);
            }
            let Reverse((_, _, node, frame)) = self.delayed.pop()?;
            self.delayed_bytes -= frame.len();
            let _ = self.taps[node].send(&frame);
        }
    }
}
