//! Finds 802.11s nodes that this one cannot peer with for the width of their channel.
//!
//! A channel of 20 MHz, which `--join` always takes, peers with any. One of 40 MHz has its second half
//! above or below the first, and mac80211 refuses a peer that has it on the other side. So only a radio
//! that another program has set to 40 MHz is watched, and it scans only while it has no neighbour.

use std::time::Duration;

use crate::linux::nl80211::{Mode, Radio, Side};
use crate::node::host::Interface;
use crate::node::problems::{Check, Finding};
use crate::routing::{Time, secs};

/// Each turn reads what the last one's scan has found.
const PERIOD: Duration = secs(10);

#[derive(Default)]
pub(super) struct Widths {
    radios: Vec<Watched>,
    due: Time,
}

struct Watched {
    name: String,
    radio: Radio,
    mhz: u32,
    side: Side,
    hears_other_side: bool,
}

impl Widths {
    pub fn follow(&mut self, links: &[Interface]) {
        let old = std::mem::take(&mut self.radios);
        self.radios.extend(links.iter().filter_map(|Interface { index, name, .. }| {
            let radio = Radio::open(*index).filter(|it| it.mode().ok() == Some(Mode::MeshPoint))?;
            let (mhz, side) = (radio.mhz()?, radio.side()?);
            let is_same = |it: &Watched| (&it.name, it.mhz, it.side) == (name, mhz, side);
            let hears_other_side = old.iter().any(|it| is_same(it) && it.hears_other_side);
            Some(Watched { name: name.clone(), radio, mhz, side, hears_other_side })
        }));
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.radios.is_empty()).then_some(self.due)
    }

    pub fn work(&mut self, now: Time, has_neighbours: impl Fn(&str) -> bool) {
        if self.deadline().is_none_or(|due| now < due) {
            return;
        }
        self.due = now + PERIOD;
        for Watched { name, radio, mhz, side, hears_other_side } in &mut self.radios {
            let is_alone = !has_neighbours(name);
            *hears_other_side = is_alone && radio.sides_of_meshes(*mhz).iter().any(|it| it != side);
            if is_alone {
                // A radio that cannot scan says only that it hears nobody.
                let _ = radio.scan("", Some(*mhz), true);
            }
        }
    }

    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.radios.iter().filter(|it| it.hears_other_side).map(|Watched { name, side, .. }| {
            let (ours, theirs) = if *side == Side::Above { ('+', '-') } else { ('-', '+') };
            Check::Mismatch.finds(format!(
                "{name}: nodes nearby use the channel width HT40{theirs} and this one HT40{ours}, so \
                 they cannot talk; give every node the same"
            ))
        })
    }
}
