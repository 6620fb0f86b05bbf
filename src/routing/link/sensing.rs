//! Hellos, and what else the protocol has found out about its neighbours.

use std::time::Duration;

use super::choice::LINK_MEMORY;
use super::hello_timer::{HELLO_SPACING, HelloTimer};
use super::{CAPACITY, Hello, Links, Sensing};
use crate::routing::{Addr, LinkEvent, Rng, Time, secs};

/// A hello names every neighbour if there are no more than this, and otherwise only now and then.
const SHORT_LIST: usize = 6;
/// How often a hello lists all of a large neighbourhood. Babel's IHU interval is 12 s (RFC 8966,
/// B). Measured: half or twice this delivers the same.
const FULL_LIST_INTERVAL: Duration = secs(20);
/// Keeps a neighbour that only relays multicast for over three of its longest hello intervals.
const UNMEASURED_MEMORY: Duration = secs(20);

/// This node's own hellos.
#[derive(Debug)]
pub(super) struct Hellos {
    timer: Option<HelloTimer>,
    /// Drawn at each start, so that the neighbours notice a restart.
    epoch: u16,
    sequence: u8,
    next_full_list: Time,
}

impl Hellos {
    pub fn new(sensing: Sensing) -> Self {
        let timer = match sensing {
            Sensing::Hellos { min_interval, max_interval, .. } => {
                Some(HelloTimer::new(min_interval, max_interval))
            }
            _ => None,
        };
        Self { timer, epoch: 0, sequence: 0, next_full_list: Time::ZERO }
    }

    pub fn due(&self) -> Option<Time> {
        self.timer.as_ref()?.due()
    }

    pub fn neighbours_changed(&mut self) {
        self.timer.iter_mut().for_each(HelloTimer::churn);
    }
}

impl Links {
    pub(in crate::routing) fn start_hellos(&mut self, now: Time, rng: &mut Rng) {
        self.hellos.epoch = rng.bits() as u16;
        self.turnover.start(now);
        self.greet(now, rng);
    }

    pub(in crate::routing) fn hello(&mut self, now: Time, rng: &mut Rng) -> Hello {
        if self.has_turnover(now) {
            self.hellos.neighbours_changed();
        }
        let Links { table, hellos, .. } = self;
        let audible = table.values().filter(|each| each.state.audible).count();
        let complete =
            audible <= SHORT_LIST || (audible <= Hello::MAX_IHUS && now >= hellos.next_full_list);
        if complete {
            hellos.next_full_list = now + FULL_LIST_INTERVAL;
        }
        let ihus: Vec<_> = (table.iter_mut())
            .filter(|(_, each)| each.state.audible && (complete || each.state.has_news()))
            .take(Hello::MAX_IHUS)
            .map(|(&address, each)| each.state.ihu(address))
            .collect();
        let unanswered = table.values().any(|each| each.state.awaits_answer());
        let interval = (hellos.timer.as_mut())
            .map_or(Duration::ZERO, |timer| timer.sent(now, rng, audible, unanswered));
        hellos.sequence = hellos.sequence.wrapping_add(1);
        let hello = Hello::new(hellos.epoch, hellos.sequence, interval, complete, ihus);
        self.plan();
        hello.with_turnover(self.turnover.left(now))
    }

    /// The most neighbours that this node has, or that one of them shows by hellos that are slowed
    /// down. Messages whose size grows with that number must be sent less often too.
    pub(crate) fn crowd(&self) -> u32 {
        let Sensing::Hellos { max_interval, .. } = self.settings.sensing else { return 0 };
        let audible = || self.table.values().filter(|each| each.state.audible);
        let slowed = audible().map(|each| each.state.interval).filter(|&it| it > max_interval);
        let shown = slowed.max().unwrap_or_default().div_duration_f32(HELLO_SPACING) as usize;
        shown.max(audible().count()).min(CAPACITY) as u32
    }

    pub(in crate::routing) fn farewell(&mut self) -> Hello {
        let hellos = &mut self.hellos;
        hellos.sequence = hellos.sequence.wrapping_add(1);
        Hello::farewell(hellos.epoch, hellos.sequence)
    }

    /// False if the table has no room for the neighbour.
    pub(in crate::routing) fn hello_heard(
        &mut self,
        now: Time,
        rng: &mut Rng,
        from: Addr,
        hello: &Hello,
    ) -> bool {
        let Sensing::Hellos { patience, .. } = self.settings.sensing else {
            if hello.is_farewell() {
                self.failed(now, rng, from);
                return true;
            }
            return self.message_from(now, from).is_some();
        };
        let Some(index) = self.admit(from) else { return !self.may_be_neighbour(from) };
        if self.table[index].state.has_restarted(hello) || hello.is_farewell() {
            self.table[index].state.start_over();
            self.update_neighbour(now, index);
        }
        if hello.is_farewell() {
            return true;
        }
        let is_news = self.turnover.extend(now, hello.turnover());
        if self.table[index].state.on_hello(now, hello, self.me, patience) || is_news {
            self.trigger(now, rng);
        }
        self.probe_if_failing(now, index);
        self.update_neighbour(now, index);
        self.wake_series(now, index);
        self.plan();
        true
    }

    /// Says whether the sender was known already; `None` if the table has no room for it.
    #[inline]
    pub(in crate::routing) fn message_from(&mut self, now: Time, from: Addr) -> Option<bool> {
        let timeout = match self.settings.sensing {
            Sensing::Hellos { .. } => None,
            Sensing::Timeout(timeout) | Sensing::OnDemand { memory: timeout, .. } => Some(timeout),
        };
        if let Some(neighbour) = self.table.get_mut(&from)
            && (timeout.is_none() || neighbour.state.audible)
        {
            neighbour.state.heard_at = now;
            return Some(neighbour.state.audible);
        }
        if let Some(timeout) = timeout.filter(|_| self.may_be_neighbour(from)) {
            let index = self.admit(from)?;
            self.table[index].state.assume_symmetric(now, timeout);
            self.update_neighbour(now, index);
        }
        Some(false)
    }

    pub(in crate::routing) fn failed(&mut self, now: Time, rng: &mut Rng, neighbour: Addr) {
        let index = match self.settings.sensing {
            Sensing::OnDemand { .. } => self.admit(neighbour),
            _ => self.table.get_index_of(&neighbour),
        };
        if let Some(index) = index {
            self.apply(now, rng, index, LinkEvent::Lost);
        }
    }

    pub(in crate::routing) fn confirmed(&mut self, now: Time, rng: &mut Rng, neighbour: Addr) {
        let Some((index, _, known)) = self.table.get_full_mut(&neighbour) else { return };
        if known.state.failed {
            self.apply(now, rng, index, LinkEvent::Confirmed);
        } else {
            known.state.confirmed_at = Some(now);
        }
    }

    pub(in crate::routing) fn set_one_way(&mut self, neighbour: Addr, until: Time) {
        if let Some(known) = self.table.get_mut(&neighbour) {
            known.state.one_way_until = until;
        }
    }

    /// Whether the link is to be probed, since nothing has lately confirmed it.
    pub(in crate::routing) fn take_verification(&mut self, now: Time, neighbour: Addr) -> bool {
        self.admit(neighbour).is_some_and(|index| self.table[index].state.take_verification(now))
    }

    /// Plans a few hellos in quick succession.
    fn greet(&mut self, now: Time, rng: &mut Rng) {
        self.hellos.timer.iter_mut().for_each(|timer| timer.start(now, rng));
        self.plan();
    }

    /// No link is to be held down for what was lost while the interface was down, at either end. The
    /// neighbours are told by a gap in the hellos.
    pub(in crate::routing) fn interface_up(&mut self, now: Time, rng: &mut Rng) {
        self.table.values_mut().for_each(|each| each.state.excuse_loss());
        self.hellos.sequence = self.hellos.sequence.wrapping_add(1);
        self.greet(now, rng);
    }

    pub(in crate::routing) fn hello_is_due(&self, now: Time) -> bool {
        self.hellos.due().is_some_and(|due| due <= now)
    }

    fn trigger(&mut self, now: Time, rng: &mut Rng) {
        let neighbours = self.table.len();
        self.hellos.timer.iter_mut().for_each(|timer| timer.trigger(now, rng, neighbours));
    }

    /// Applies the result of a probe to the neighbour's state.
    pub(super) fn apply(&mut self, now: Time, rng: &mut Rng, index: usize, finding: LinkEvent) {
        let neighbour = &mut self.table[index];
        let was_usable = neighbour.cost().is_some();
        neighbour.state.on_report(now, finding, self.settings.sensing);
        if was_usable && finding == LinkEvent::Lost {
            // If the link works after all, the answer to this hello starts its recovery.
            self.trigger(now, rng);
        }
        self.update_neighbour(now, index);
    }

    pub(super) fn sweep(&mut self, now: Time) {
        self.next_sweep = Time::NEVER;
        if self.settings.sensing.has_hellos() {
            self.discount_common_loss();
        }
        for index in (0..self.table.len()).rev() {
            let neighbour = &mut self.table[index];
            // A clear neighbour that falls silent has moved, or left. Without a signal nothing else shows it.
            if neighbour.state.expire(now)
                && std::mem::take(&mut neighbour.state.was_clear)
                && neighbour.link.is_radio()
            {
                neighbour.link.airtime.forget();
                neighbour.link.airtime.moved_at = Some(now);
                self.link_moved(now);
            }
            self.probe_if_failing(now, index);
            self.probe_if_overdue(now, index);
            self.update_neighbour(now, index);
            let neighbour = &self.table[index];
            if !neighbour.state.is_forgotten(now, self.settings.sensing)
                || neighbour.prober.is_needed(now)
            {
                continue;
            }
            // A measurement outlasts the protocol's interest, since it is dear to repeat.
            let memory = if neighbour.link.is_proven { LINK_MEMORY } else { UNMEASURED_MEMORY };
            let kept_until = neighbour.link.heard_at + memory;
            if neighbour.link.heard_at > Time::ZERO && now < kept_until {
                self.next_sweep = self.next_sweep.min(kept_until);
                self.table[index].keep_only_links(self.channel.rtt);
            } else {
                self.table.swap_remove_index(index);
            }
        }
    }

    fn probe_if_failing(&mut self, now: Time, index: usize) {
        let neighbour = &mut self.table[index];
        if neighbour.state.take_probe(now, neighbour.is_avoided()) {
            self.with_prober(now, index, |prober, env| prober.check(env));
        }
    }

    /// On a busy channel every link loses broadcasts. If that raised costs, the updates that followed
    /// would make it busier still.
    fn discount_common_loss(&mut self) {
        let audible = self.table.values().filter(|each| each.state.audible);
        let mut losses: Vec<_> = audible.map(|each| each.state.loss_in).collect();
        // Collisions hit some links much harder than others, hence twice the upper quartile.
        let common = match losses.len() {
            0..=SHORT_LIST => 0.0,
            count => 2.0 * *losses.select_nth_unstable_by((count - 1) * 3 / 4, f32::total_cmp).1,
        };
        self.table.values_mut().for_each(|each| each.state.common_loss = common);
    }
}
