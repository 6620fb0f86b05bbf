//! Who has been heard, and what has become of unicasts to them.
//!
//! The shared neighbour set needs regular beacons, and a node at rest is to be silent.

use std::time::Duration;

use crate::routing::{Addr, Context, LinkEvent, Map, NeighbourInfo, Position, Time, secs};

const MAX_NEIGHBOURS: usize = 256;
/// A link that is lost twice within this time is distrusted for as long.
const MEMORY: Duration = secs(60);
const FIRST_PROBE_GAP: Duration = secs(1);
const LONGEST_PROBE_GAP: Duration = secs(8);
const POOR_QUALITY: f32 = 0.5;

pub(super) struct Neighbour {
    pub heard: Time,
    /// Where this node was at the time.
    pub heard_from: Option<Position>,
    state: State,
    quality: f32,
    last_loss: Option<Time>,
    distrusted_until: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Up,
    Suspect,
    /// Hearing it again is not enough, as the link may work one way only.
    Lost {
        next_probe: Time,
        gap: Duration,
    },
}

impl Neighbour {
    pub fn is_lost(&self) -> bool {
        matches!(self.state, State::Lost { .. })
    }

    /// Whether nothing speaks against the link.
    pub fn is_sound(&self, now: Time) -> bool {
        self.state == State::Up && self.quality >= POOR_QUALITY && now >= self.distrusted_until
    }
}

#[derive(Default)]
pub(super) struct Neighbours(Map<Addr, Neighbour>);

impl Neighbours {
    pub fn get(&self, address: Addr) -> Option<&Neighbour> {
        self.0.get(&address)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Addr, &Neighbour)> {
        self.0.iter().map(|(&address, neighbour)| (address, neighbour))
    }

    /// Says whether it is a newcomer.
    pub fn heard(&mut self, cx: &mut Context<'_>, address: Addr, here: Option<Position>) -> bool {
        let now = cx.now();
        if let Some(known) = self.0.get_mut(&address) {
            (known.heard, known.heard_from) = (now, here);
            if let State::Lost { next_probe, gap } = known.state
                && now >= next_probe
            {
                known.state =
                    State::Lost { next_probe: now + gap, gap: (gap * 2).min(LONGEST_PROBE_GAP) };
                cx.probe(address);
            }
            return false;
        }
        if self.0.len() >= MAX_NEIGHBOURS {
            self.0.swap_remove_index(cx.rng().below(MAX_NEIGHBOURS as u64) as usize);
        }
        let newcomer = Neighbour {
            heard: now,
            heard_from: here,
            state: State::Up,
            quality: 1.0,
            last_loss: None,
            distrusted_until: Time::ZERO,
        };
        self.0.insert(address, newcomer);
        true
    }

    pub fn link_event(&mut self, cx: &mut Context<'_>, address: Addr, event: LinkEvent) {
        let now = cx.now();
        let Some(neighbour) = self.0.get_mut(&address) else { return };
        match event {
            LinkEvent::Confirmed => neighbour.state = State::Up,
            LinkEvent::Quality(quality) => neighbour.quality = quality,
            _ if neighbour.is_lost() => {}
            LinkEvent::Suspect => neighbour.state = State::Suspect,
            LinkEvent::Lost => {
                neighbour.state = State::Lost { next_probe: now, gap: FIRST_PROBE_GAP };
                neighbour.quality = 1.0;
                // The channel may only have been crowded, and a neighbour at rest is seldom heard.
                cx.probe(address);
                if neighbour.last_loss.replace(now).is_some_and(|last| now - last < MEMORY) {
                    neighbour.distrusted_until = now + MEMORY;
                }
            }
        }
    }

    pub fn expire(&mut self, now: Time, lifetime: Duration) {
        self.0.retain(|_, neighbour| now - neighbour.heard < lifetime);
    }

    pub fn describe(&self, now: Time) -> Vec<NeighbourInfo> {
        let describe = |(address, neighbour): (Addr, &Neighbour)| {
            let state = match neighbour.state {
                State::Lost { .. } => "lost",
                State::Suspect => "suspect",
                State::Up if neighbour.is_sound(now) => "up",
                State::Up => "held",
            };
            let info = NeighbourInfo::new(address, now - neighbour.heard);
            NeighbourInfo { state: state.into(), quality: Some(neighbour.quality), ..info }
        };
        self.iter().map(describe).collect()
    }
}
