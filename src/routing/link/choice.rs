//! Which of the links to a neighbour is used. Protocols see only the cost of the best.
//!
//! The quickest link wins unless it is lossy. A relay prefers to change channel, so that it can send
//! while it receives. A failed link is left at once; a better one must first answer a series of probes.

use std::time::Duration;

use super::cost::LONGEST_AIRTIME;
use super::row::Link;
use super::{ANY_INTERFACE, Action, Arrival, Links, Neighbour};
use crate::routing::{Addr, Time, secs};

/// Another link must be this much better.
const MARGIN: f32 = 1.15;
/// How much dearer loss makes a link. One recent loss is just over the margin.
const LOSS_WEIGHT: f32 = 6.0;
/// A link that delivers less is worse than any that does not, however fast it is.
const POOR_DELIVERY: f32 = 0.8;
/// The driver reports every flow at least twice a second.
const INFLOW_MEMORY: Duration = secs(2);
/// A link on which nothing is heard is forgotten after this time, and its measurement with it.
pub(super) const LINK_MEMORY: Duration = secs(300);

impl Links {
    /// A datagram has come from `from`.
    pub(in crate::routing) fn heard_on(&mut self, now: Time, from: Addr, arrival: Arrival) {
        let index = if arrival.fresh { self.admit(from) } else { self.table.get_index_of(&from) };
        let Some(index) = index else { return };
        let (neighbour, interface) = (&mut self.table[index], arrival.interface);
        if neighbour.link.interface == ANY_INTERFACE {
            neighbour.link.interface = interface;
            self.actions.push_back(Action::Use(from, interface));
        }
        if !arrival.broadcast {
            neighbour.sends_on = interface;
        }
        if neighbour.link_on(interface).is_none() {
            neighbour.spares.push(Link::new(interface));
            let unobserved = neighbour.links().filter(|link| link.observed_at.is_none());
            self.actions.extend(unobserved.map(|link| Action::Observe(from, link.interface)));
        } else if neighbour.spares.is_empty() {
            return neighbour.link.heard(now, arrival);
        }
        neighbour.links_mut().for_each(|link| link.note(now, arrival));
        if arrival.broadcast {
            self.update_neighbour(now, index);
        }
    }

    /// Data from `from` is passed on to `to`.
    pub(in crate::routing) fn relayed(&mut self, now: Time, from: Addr, to: Addr) {
        if self.interfaces.len() <= 1 || from == to {
            return;
        }
        let Some(index) = self.table.get_index_of(&to) else { return };
        let Some(sender) = self.table.get(&from) else { return };
        let inward = sender.links().find(|link| link.interface == sender.sends_on);
        let Some(inward) = inward.filter(|link| link.is_radio()) else { return };
        let airtime = self.interfaces.airtime(inward, sender.state.loss()).unwrap_or(0.0);
        let interface = inward.interface;
        if let Some(outward) = self.table[index].link_mut(interface) {
            let (until, _) = std::mem::replace(&mut outward.inflow, (now + INFLOW_MEMORY, airtime));
            if until <= now {
                self.choose(now, index);
            }
        }
    }

    /// Leaves the link in use. False if the neighbour is heard on no other interface.
    pub(in crate::routing) fn fail_over(&mut self, now: Time, neighbour: Addr) -> bool {
        let Some(index) = self.table.get_index_of(&neighbour) else { return false };
        let Some((spare, _)) = self.best_spare(now, index, Link::is_alive) else { return false };
        self.table[index].link.fail(now);
        self.move_to(now, index, spare);
        true
    }

    /// The neighbours that were reached only that way are lost.
    pub(in crate::routing) fn interface_closed(&mut self, now: Time, interface: u32) {
        for index in 0..self.table.len() {
            let address = self.table.keys()[index];
            if self.table[index].link.interface == interface && !self.fail_over(now, address) {
                (self.table[index].link, self.table[index].spares) = Default::default();
                self.declare_lost(address);
            }
            self.table[index].spares.retain(|link| link.interface != interface);
        }
        self.interfaces.remove(interface);
    }

    pub(super) fn choose(&mut self, now: Time, index: usize) {
        let (&address, neighbour) = self.table.get_index_mut(index).expect("a row's index");
        neighbour.spares.retain(|link| now < link.heard_at + LINK_MEMORY);
        if !neighbour.link.is_alive() {
            self.fail_over(now, address);
            return;
        }
        self.wake_series(now, index);
        let neighbour = &self.table[index];
        let is_ready = |link: &Link| link.is_alive() && now >= link.held_until;
        if let Some((spare, price)) = self.best_spare(now, index, |it| is_ready(it) && it.is_proven)
            && price * MARGIN < self.price(now, neighbour, &neighbour.link)
        {
            let Neighbour { link, spares, .. } = &mut self.table[index];
            if !link.is_radio() && link.delivery.0 < spares[spare].delivery.0 {
                link.hold_down(now);
            }
            self.move_to(now, index, spare);
        }
    }

    fn best_spare(
        &self,
        now: Time,
        index: usize,
        is_eligible: impl Fn(&Link) -> bool,
    ) -> Option<(usize, f32)> {
        let neighbour = &self.table[index];
        let spares = neighbour.spares.iter().enumerate().filter(|(_, link)| is_eligible(link));
        let prices = spares.map(|(spare, link)| (spare, self.price(now, neighbour, link)));
        prices.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The WCETT of Draves, Padhye and Zill over this hop and the one before: the link's own airtime,
    /// and that of the busiest channel.
    fn price(&self, now: Time, neighbour: &Neighbour, link: &Link) -> f32 {
        let airtime = |link: &Link| {
            self.interfaces.airtime(link, neighbour.state.loss()).unwrap_or(1.0)
                * link.airtime.share()
        };
        // Anyone can repeat a broadcast on a cable, so that alone does not make it the better link.
        let least = if link.is_genuine || link.is_radio() { link } else { &neighbour.link };
        let own = airtime(link).max(airtime(least).min(LONGEST_AIRTIME / 8.0));
        let load = |each: &Link| {
            let inflow = if now < each.inflow.0 { each.inflow.1 } else { 0.0 };
            inflow + if each.interface == link.interface { own } else { 0.0 }
        };
        let price = own + neighbour.links().map(load).fold(0.0, f32::max);
        let delivery = link.delivery.0;
        price * (1.0 + LOSS_WEIGHT * (1.0 - delivery))
            + if delivery < POOR_DELIVERY { LONGEST_AIRTIME / 2.0 } else { 0.0 }
    }

    fn move_to(&mut self, now: Time, index: usize, spare: usize) {
        let (&address, neighbour) = self.table.get_index_mut(index).expect("a row's index");
        std::mem::swap(&mut neighbour.link, &mut neighbour.spares[spare]);
        neighbour.prober.link_changed(now);
        let interface = neighbour.link.interface;
        (self.next_probe, self.deadline) = (Some(now), Some(now));
        self.actions.extend([Action::Use(address, interface), Action::Observe(address, interface)]);
    }
}
