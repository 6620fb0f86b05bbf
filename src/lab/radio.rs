//! The radio: a thread that reads each frame from its TAP device and writes it to those of the
//! nodes in range. A cut link is silent, as a real one is: no interface loses its carrier.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tun_rs::SyncDevice;

use super::channel::{Airtime, Channel};
use super::links::Direction;
use super::quality::{Exchange, Medium, Quality};
use super::traffic::{self, FrameKind};
use crate::routing::{Addr, Rng};
use crate::scenario::capture::{Capture, mac_of_node};
use crate::scenario::metrics::Count;

const MAX_DELAYED_BYTES: usize = 256 << 20;
const FRAMES_PER_TURN: usize = 16;
/// How soon the thread notices that it is to stop.
const IDLE_MS: u16 = 50;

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
    shared: Arc<Mutex<Shared>>,
    thread: Option<JoinHandle<Result<()>>>,
}

struct Shared {
    receivers: Vec<Vec<(usize, Quality)>>,
    /// For each node, those who must wait while it sends.
    in_sense_range: Vec<BTreeSet<usize>>,
    sent: Vec<Sent>,
    stopping: bool,
}

struct Transmitter {
    taps: Vec<SyncDevice>,
    began: Instant,
    rng: Rng,
    capture: Option<Capture>,
    capture_failure: Option<anyhow::Error>,
    channel: Channel,
    /// For each node, where in the cycle its stalls lie.
    stall_phase: Vec<f64>,
    delayed: BinaryHeap<Reverse<(Duration, u64, usize, Bytes)>>,
    frames_delayed: u64,
    delayed_bytes: usize,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Radio {
    pub fn start(taps: Vec<SyncDevice>, capture: Option<Capture>) -> Result<Self> {
        let (count, mut rng) = (taps.len(), Rng::new(crate::linux::random()));
        let shared = Arc::new(Mutex::new(Shared {
            receivers: vec![Vec::new(); count],
            in_sense_range: Vec::new(),
            sent: vec![Sent::default(); count],
            stopping: false,
        }));
        let transmitter = Transmitter {
            taps,
            began: Instant::now(),
            capture,
            capture_failure: None,
            channel: Channel::new(count),
            stall_phase: (0..count).map(|_| rng.uniform(0.0, 1.0)).collect(),
            rng,
            delayed: BinaryHeap::new(),
            frames_delayed: 0,
            delayed_bytes: 0,
        };
        let for_thread = shared.clone();
        Ok(Self {
            shared,
            thread: Some(
                std::thread::Builder::new()
                    .name("radio".into())
                    .spawn(move || transmitter.run(&for_thread))?,
            ),
        })
    }

    pub fn tune(&self, directions: &BTreeMap<Direction, Quality>) {
        let mut shared = lock(&self.shared);
        shared.receivers.iter_mut().for_each(Vec::clear);
        directions
            .iter()
            .for_each(|(&(from, to), &quality)| shared.receivers[from].push((to, quality)));
        shared.in_sense_range =
            (0..shared.receivers.len()).map(|node| shared.sense_range_of(node)).collect();
    }

    pub fn sent(&self) -> Vec<Sent> {
        lock(&self.shared).sent.clone()
    }

    pub fn stop(&mut self) -> Result<()> {
        lock(&self.shared).stopping = true;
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

fn is_broadcast(frame: &[u8]) -> bool {
    frame.first().is_some_and(|first| first & 1 == 1)
}

impl Shared {
    /// A carrier is sensed about twice as far as a frame is understood.
    fn sense_range_of(&self, sender: usize) -> BTreeSet<usize> {
        let near = self.receivers[sender].iter();
        let relays = near.clone().filter(|(_, quality)| quality.channel == Some(Medium::Dcf));
        near.chain(relays.flat_map(|&(node, _)| &self.receivers[node]))
            .map(|hearer| hearer.0)
            .collect()
    }

    /// By the slowest link that the frame takes, or by any of its sender's if it reaches nobody.
    fn airtime(&self, sender: usize, frame: &[u8]) -> Option<Airtime> {
        let mut receivers = self.receivers(sender, frame).peekable();
        if receivers.peek().is_none() {
            return self.receivers[sender].first()?.1.airtime(frame.len(), Exchange::Unanswered);
        }
        let exchange = if is_broadcast(frame) { Exchange::Broadcast } else { Exchange::Unicast };
        let times = receivers.filter_map(|(_, quality)| quality.airtime(frame.len(), exchange));
        times.max_by_key(|airtime| airtime.channel)
    }

    /// Those in range that the frame is for. A link address that is not one of ours is for everyone.
    fn receivers(&self, sender: usize, frame: &[u8]) -> impl Iterator<Item = (usize, Quality)> {
        let destination @ [_, _, address @ ..] =
            frame.first_chunk::<6>().copied().unwrap_or([0; 6]);
        let addressee = Some(Addr(u32::from_be_bytes(address)).node_index())
            .filter(|&node| node < self.receivers.len() && mac_of_node(node) == destination);
        let receivers = self.receivers[sender].iter().copied();
        receivers.filter(move |&(node, _)| addressee.is_none_or(|addressee| addressee == node))
    }
}

impl Transmitter {
    fn run(mut self, shared: &Mutex<Shared>) -> Result<()> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for (node, tap) in (0..).zip(&self.taps) {
            epoll.add(tap.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN, node))?;
        }
        let (mut events, mut frame) = ([EpollEvent::empty(); 64], vec![0; 1 << 16]);
        self.with_capture(Capture::flush);
        loop {
            let count = epoll.wait(&mut events, self.patience_ms()).unwrap_or(0);
            let mut shared = lock(shared);
            // So that the capture can be read while the lab runs.
            if count == 0 || shared.stopping {
                self.with_capture(Capture::flush);
            }
            if shared.stopping {
                return self.capture_failure.map_or(Ok(()), Err);
            }
            // Frames that are due go before newer ones.
            self.release_due(&mut shared);
            for event in &events[..count] {
                let node = event.data() as usize;
                for _ in 0..FRAMES_PER_TURN {
                    match self.taps[node].recv(&mut frame) {
                        Ok(length) => self.accept(node, &frame[..length], &mut shared),
                        // Someone has deleted the interface.
                        Err(error) if error.raw_os_error() == Some(nix::libc::EBADFD) => {
                            epoll.delete(self.taps[node].as_fd())?;
                            break;
                        }
                        Err(_) => break,
                    }
                }
            }
        }
    }

    /// How long there is nothing to do but wait for new frames.
    fn patience_ms(&self) -> u16 {
        let arrival = self.delayed.peek().map(|delayed| delayed.0.0);
        let due = arrival.into_iter().chain(self.channel.next_turn()).min();
        let left = due.map_or(Duration::MAX, |due| due.saturating_sub(self.began.elapsed()));
        left.as_micros().div_ceil(1000).min(IDLE_MS.into()) as u16
    }

    /// A capture that fails ends there, and the lab goes on.
    fn with_capture(&mut self, write: impl FnOnce(&mut Capture) -> Result<()>) {
        if let Some(Err(error)) = self.capture.as_mut().map(write) {
            (self.capture, self.capture_failure) = (None, Some(error));
        }
    }

    fn accept(&mut self, sender: usize, frame: &[u8], shared: &mut Shared) {
        match shared.airtime(sender, frame) {
            Some(airtime) => {
                let (now, band) = (self.began.elapsed(), traffic::band(frame));
                self.channel.offer(now, sender, frame, airtime, band);
            }
            None => self.transmit(sender, frame, None, shared),
        }
    }

    /// `end` is when the frame's last bit leaves, on a channel where that takes time.
    fn transmit(
        &mut self,
        sender: usize,
        frame: &[u8],
        end: Option<Duration>,
        shared: &mut Shared,
    ) {
        let is_broadcast = is_broadcast(frame);
        let (sent_at, mut copy) = (end.unwrap_or_else(|| self.began.elapsed()), None);
        for (node, quality) in shared.receivers(sender, frame) {
            if self.rng.chance(quality.loss / 100.0)
                || (!is_broadcast && self.rng.chance(quality.unicast_loss / 100.0))
            {
                continue;
            }
            let held = quality.holdup(sent_at, self.stall_phase[sender], is_broadcast);
            if end.is_none() && held.is_zero() {
                let _ = self.taps[node].send(frame);
            } else if self.delayed_bytes < MAX_DELAYED_BYTES {
                self.frames_delayed += 1;
                self.delayed_bytes += frame.len();
                let copy = copy.get_or_insert_with(|| Bytes::copy_from_slice(frame)).clone();
                self.delayed.push(Reverse((sent_at + held, self.frames_delayed, node, copy)));
            }
        }
        let sent = &mut shared.sent[sender];
        sent.all.add(frame.len());
        match traffic::classify(frame) {
            FrameKind::Data => sent.data += 1,
            FrameKind::Arp => sent.arp.add(frame.len()),
            FrameKind::Other => sent.other.add(frame.len()),
        }
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.with_capture(|capture| capture.record(now(), frame));
    }

    fn release_due(&mut self, shared: &mut Shared) {
        let now = self.began.elapsed();
        while let Some(sent) =
            self.channel.take(now, |sender| shared.in_sense_range[sender].iter().copied())
        {
            self.transmit(sent.sender, &sent.frame, Some(sent.end), shared);
        }
        while self.delayed.peek().is_some_and(|delayed| delayed.0.0 <= now)
            && let Some(Reverse((_, _, node, frame))) = self.delayed.pop()
        {
            self.delayed_bytes -= frame.len();
            let _ = self.taps[node].send(&frame);
        }
    }
}
