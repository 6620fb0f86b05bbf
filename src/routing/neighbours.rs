//! Who is in reach, and how well.
//!
//! A protocol feeds [`Neighbours`] with beacons, link events and deadlines, and after each takes
//! what changed from [`Neighbours::pop_change`]. Whenever [`Neighbours::beacon_is_due`], it
//! broadcasts [`Neighbours::beacon`] inside a message of its own; it may do so at any other time too.
//!
//! With [`Settings::plain`] there are no beacons and no checks: whoever is [`Neighbours::heard`] is
//! a neighbour of cost 1, until it falls silent or the driver reports it lost.

mod beacon;
mod link;
mod pace;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

pub(crate) use beacon::Beacon;
use beacon::Mention;
use link::Link;
use pace::Pace;

use super::{Addr, Context, LinkEvent, Map, NeighbourInfo, Rejection, Time, earliest, secs};

/// The most neighbours that are remembered, usable or not.
pub(crate) const CAPACITY: usize = 256;
/// A beacon names every neighbour if there are no more than this, and otherwise only now and then.
const SHORT_LIST: usize = 6;
const FULL_LIST_INTERVAL: Duration = secs(20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// Whether there are beacons, and with them the two-way check, costs and hold-down.
    pub checked: bool,
    /// Between beacons while neighbours come and go. A crowd stretches it.
    pub min_interval: Duration,
    /// Between beacons once nothing changes.
    pub max_interval: Duration,
    /// How many of its announced intervals a neighbour may be silent for.
    pub patience: f64,
    /// How long an unchecked neighbour may be silent for.
    pub timeout: Duration,
}

impl Settings {
    pub fn checked(min_interval: Duration, max_interval: Duration) -> Self {
        Self { checked: true, min_interval, max_interval, patience: 3.5, timeout: Duration::MAX }
    }

    /// `Duration::MAX` keeps a neighbour until it is reported lost.
    pub fn plain(timeout: Duration) -> Self {
        Self { checked: false, timeout, ..Self::checked(secs(1), secs(1)) }
    }
}

/// What became of a neighbour. All but `Up` concern one that was usable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// It can be used. A neighbour that restarts goes `Down` and comes `Up` again.
    Up,
    Down,
    /// [`Neighbours::cost`] has a new answer.
    Cost,
    /// It is still usable, but a standby is better. `Cleared` or `Down` follows.
    Suspect,
    Cleared,
}

#[derive(Debug)]
pub(crate) struct Neighbours {
    me: Addr,
    settings: Settings,
    links: Map<Addr, Link>,
    changes: VecDeque<(Addr, Change)>,
    pace: Pace,
    /// Drawn at each start, so that the neighbours notice a restart.
    epoch: u16,
    sequence: u8,
    next_full_list: Time,
    /// No link needs attention before this.
    next_sweep: Time,
}

impl Neighbours {
    pub fn new(me: Addr, settings: Settings) -> Self {
        Self {
            me,
            settings,
            links: Map::default(),
            changes: VecDeque::new(),
            pace: Pace::new(settings.min_interval, settings.max_interval),
            epoch: 0,
            sequence: 0,
            next_full_list: Time::ZERO,
            next_sweep: Time::NEVER,
        }
    }

    /// For `Event::Start`.
    pub fn start(&mut self, cx: &mut Context<'_>) {
        self.epoch = cx.rng().bits() as u16;
        self.greet(cx);
    }

    /// For `Event::InterfaceUp`: a few beacons in quick succession.
    pub fn greet(&mut self, cx: &mut Context<'_>) {
        if self.settings.checked {
            self.pace.start(cx);
        }
    }

    /// Asks for a beacon soon. The rate is limited.
    pub fn hurry(&mut self, cx: &mut Context<'_>) {
        if self.settings.checked {
            self.pace.hurry(cx, self.links.len());
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.pace.due(), Some(self.next_sweep).filter(|&at| at != Time::NEVER)])
    }

    /// For `Event::Deadline`, before [`Neighbours::beacon_is_due`]. Cheap if nothing is due.
    pub fn expire(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        // Sweeping along with a beacon saves a wake-up of its own.
        if now < self.next_sweep && !self.beacon_is_due(now) {
            return;
        }
        self.next_sweep = Time::NEVER;
        if self.settings.checked {
            self.discount_common_loss();
        }
        for index in (0..self.links.len()).rev() {
            if self.links[index].tend(now) {
                cx.probe(self.address_at(index));
            }
            self.settle(now, index);
            if self.links[index].is_forgotten(now, self.settings.checked) {
                self.links.swap_remove_index(index);
            }
        }
    }

    pub fn beacon_is_due(&self, now: Time) -> bool {
        self.pace.due().is_some_and(|due| due <= now)
    }

    /// The next beacon, which must be broadcast without a delay: a gap counts as a loss. It takes
    /// at most 306 bytes.
    pub fn beacon(&mut self, cx: &mut Context<'_>) -> Beacon {
        let now = cx.now();
        let audible = self.links.values().filter(|link| link.is_audible()).count();
        let complete = audible <= SHORT_LIST
            || (audible <= Beacon::MAX_MENTIONS && now >= self.next_full_list);
        if complete {
            self.next_full_list = now + FULL_LIST_INTERVAL;
        }
        let mentions: Vec<_> = (self.links.iter_mut())
            .filter(|(_, link)| link.is_audible() && (complete || link.has_news()))
            .take(Beacon::MAX_MENTIONS)
            .map(|(&address, link)| link.mention(address))
            .collect();
        let unanswered = self.links.values().any(Link::awaits_answer);
        let interval = self.pace.sent(cx, audible, unanswered);
        self.sequence = self.sequence.wrapping_add(1);
        Beacon::new(self.epoch, self.sequence, interval, complete, mentions)
    }

    /// For `Event::Stop`: a beacon that takes this node `Down` at its neighbours.
    pub fn farewell(&mut self) -> Beacon {
        self.sequence = self.sequence.wrapping_add(1);
        Beacon::farewell(self.epoch, self.sequence)
    }

    /// Notes any other message. If unchecked, this is what makes a neighbour. Says whether it was
    /// usable already.
    pub fn heard(&mut self, cx: &mut Context<'_>, from: Addr) -> bool {
        let now = cx.now();
        if let Some(link) = self.links.get_mut(&from)
            && (self.settings.checked || link.cost().is_some())
        {
            link.prolong(now);
            return link.cost().is_some();
        }
        if !self.settings.checked
            && let Some(index) = self.admit(cx, from)
        {
            self.links[index].take_on_trust(now, self.settings.timeout);
            self.settle(now, index);
        }
        false
    }

    pub fn on_beacon(&mut self, cx: &mut Context<'_>, from: Addr, beacon: &Beacon) {
        if !self.settings.checked && beacon.is_farewell() {
            return self.on_link(cx, from, LinkEvent::Lost);
        } else if !self.settings.checked {
            self.heard(cx, from);
            return;
        }
        let Some(index) = self.admit(cx, from) else { return };
        let now = cx.now();
        if self.links[index].is_of_another_life(beacon) || beacon.is_farewell() {
            self.links[index].start_over();
            self.settle(now, index);
        }
        if beacon.is_farewell() {
            return;
        }
        let link = &mut self.links[index];
        let needs_answer = link.on_beacon(now, beacon, self.me, self.settings.patience);
        if link.take_probe(now) {
            cx.probe(from);
        }
        if needs_answer {
            self.hurry(cx);
        }
        self.settle(now, index);
    }

    /// For `Event::Link`; pass `Event::SendFailed` as [`LinkEvent::Lost`]. Repeats do no harm.
    pub fn on_link(&mut self, cx: &mut Context<'_>, neighbour: Addr, event: LinkEvent) {
        let Some((index, _, link)) = self.links.get_full_mut(&neighbour) else { return };
        let was_usable = link.cost().is_some();
        link.on_event(cx.now(), event, self.settings.checked);
        if was_usable && event == LinkEvent::Lost {
            // If it was a false alarm, the neighbour's answer starts the way back.
            self.hurry(cx);
        }
        self.settle(cx.now(), index);
    }

    /// The oldest change not yet taken. Take them all after every event.
    pub fn pop_change(&mut self) -> Option<(Addr, Change)> {
        self.changes.pop_front()
    }

    /// `None` unless it is usable. A clean link costs 1, a lossy one 3, and a last resort 8.
    pub fn cost(&self, neighbour: Addr) -> Option<u8> {
        self.links.get(&neighbour)?.cost()
    }

    pub fn is_usable(&self, neighbour: Addr) -> bool {
        self.cost(neighbour).is_some()
    }

    pub fn is_suspect(&self, neighbour: Addr) -> bool {
        self.links.get(&neighbour).is_some_and(Link::is_suspect)
    }

    /// The usable neighbours, each with its cost.
    pub fn usable(&self) -> impl Iterator<Item = (Addr, u8)> + '_ {
        self.links.iter().filter_map(|(&address, link)| Some((address, link.cost()?)))
    }

    /// For `Protocol::neighbours`.
    pub fn rows(&self, now: Time) -> Vec<NeighbourInfo> {
        let row = |(&address, link): (_, &Link)| link.row(now, address, self.settings.checked);
        self.links.iter().map(row).collect()
    }

    /// On a busy channel every link loses broadcasts. If that raised costs, the updates that followed
    /// would make it busier still.
    fn discount_common_loss(&mut self) {
        let audible = self.links.values().filter(|link| link.is_audible());
        let mut losses: Vec<_> = audible.map(Link::loss_in).collect();
        // Collisions hit some links much harder than others, hence twice the upper quartile.
        let common = match losses.len() {
            0..=SHORT_LIST => 0.0,
            count => 2.0 * *losses.select_nth_unstable_by((count - 1) * 3 / 4, f32::total_cmp).1,
        };
        self.links.values_mut().for_each(|link| link.common_loss = common);
    }

    fn address_at(&self, index: usize) -> Addr {
        self.links.keys()[index]
    }

    /// Finds or makes a link. When full, only one that is not usable gives way.
    fn admit(&mut self, cx: &mut Context<'_>, from: Addr) -> Option<usize> {
        if let found @ Some(_) = self.links.get_index_of(&from) {
            return found;
        } else if from == self.me || !from.is_host() {
            return None;
        }
        if self.links.len() >= CAPACITY {
            let idle = self.links.values().enumerate().filter(|(_, link)| link.cost().is_none());
            let Some((index, _)) = idle.min_by_key(|(_, link)| link.heard_at()) else {
                cx.reject(Rejection::TableFull);
                return None;
            };
            self.links.swap_remove_index(index);
        }
        Some(self.links.insert_full(from, Link::default()).0)
    }

    /// Draws the conclusions from whatever was just done to a link.
    fn settle(&mut self, now: Time, index: usize) {
        let address = self.address_at(index);
        let link = &mut self.links[index];
        for change in link.judge(now).into_iter().flatten() {
            if matches!(change, Change::Up | Change::Down) {
                self.pace.churn();
            }
            self.changes.push_back((address, change));
        }
        self.next_sweep = self.next_sweep.min(link.next_attention(now));
    }
}
