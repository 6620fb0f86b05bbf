//! Which of the routes that neighbours advertise to believe.

use std::cmp::Ordering;

use super::Dsdv;
use super::table::{Changed, Offer};
use super::wire::Metric;
use crate::routing::explain;
use crate::routing::{Addr, Context, Rejection, Sequence, Time, scaled};

impl Dsdv {
    pub(super) fn on_route(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        link_cost: u8,
        destination: Addr,
        advertised: Metric,
    ) -> Result<(), Rejection> {
        let metric = advertised.extended(link_cost).ok_or(Rejection::Malformed)?;
        let offer = Offer { next_hop: from, metric, link_cost };
        let Some(route) = self.table.get_mut(destination) else {
            return self.add_destination(cx, destination, offer);
        };
        let (current, is_next_hop) = (route.metric(), route.next_hop() == from);
        route.standby.take_if(|standby| {
            standby.next_hop == from && metric.sequence.is_newer_than(standby.metric.sequence)
        });
        match metric.sequence.compare_age(current.sequence) {
            Ordering::Greater if is_next_hop || !self.config.keep_next_hop => {
                self.adopt(cx, destination, offer);
            }
            // Another neighbour's retraction does not affect our own route.
            Ordering::Greater if !metric.is_finite() => {}
            Ordering::Greater => {
                let is_better = metric.cost < current.cost || !current.is_finite();
                if is_better || self.requests.is_met_by(cx.now(), destination, metric) {
                    self.adopt(cx, destination, offer);
                } else if route.standby.is_none_or(|standby| beats(metric, standby.metric)) {
                    route.standby = Some(offer);
                }
            }
            Ordering::Equal if metric.cost < current.cost => self.adopt(cx, destination, offer),
            Ordering::Equal if is_next_hop && metric.is_finite() => route.confirmed_at = cx.now(),
            Ordering::Less if current.is_finite() && !metric.is_finite() => {
                self.advertise_again(cx.now(), destination);
            }
            Ordering::Less if metric.is_finite() && !current.is_finite() => {
                explain!(cx, destination, "refused the route {offer}: it is older than the break");
            }
            _ => {}
        }
        Ok(())
    }

    fn add_destination(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        offer: Offer,
    ) -> Result<(), Rejection> {
        // Where broken routes are forgotten, they must not be learnt back from neighbours.
        if !offer.metric.is_finite() && self.config.route_periods > 0 {
            return Ok(());
        }
        let (now, config) = (cx.now(), &self.config);
        let route = self.table.insert(cx, destination, offer, config.settling_time);
        let route = route.ok_or(Rejection::TableFull)?;
        if !offer.metric.is_finite() {
            return Ok(());
        }
        if self.pending.is_waiting_for(destination) {
            // As in ns-2, a destination with packets waiting counts as one whose route was broken.
            route.settling.on_new_sequence(now, config.settling_weight);
        } else {
            route.quiet_until = now + route.settling.average.mul_f64(config.damping);
            self.announce(destination);
        }
        self.table.changed(destination).cost = true;
        if self.config.beacons {
            cx.links.node_joined(now);
            self.trigger_update(cx);
        }
        self.put_to_use(cx, destination, offer);
        Ok(())
    }

    /// Takes a route that is newer than the present one, or as new and cheaper.
    fn adopt(&mut self, cx: &mut Context<'_>, destination: Addr, offer: Offer) {
        let Some(old) = self.table.get_mut(destination).map(|route| route.metric()) else { return };
        let (now, new) = (cx.now(), offer.metric);
        let route = self.table.replace(cx, destination, offer);
        let is_newer = new.sequence != old.sequence;
        if is_newer {
            route.settling.on_new_sequence(now, self.config.settling_weight);
        } else {
            route.settling.on_better_route(now);
        }
        let damping = if old.is_finite() && new.is_finite() { self.config.damping } else { 0.0 };
        route.quiet_until = now + scaled(route.settling.average, damping);
        let has_new_cost = route.has_new_cost();
        let changed = self.table.changed(destination);
        *changed = Changed { sequence: changed.sequence || is_newer, cost: has_new_cost };
        if has_new_cost && !is_newer {
            self.announce(destination);
        }
        if !self.adopt_standby(cx, destination) && new.is_finite() {
            self.put_to_use(cx, destination, offer);
        }
    }

    /// Takes the standby if the route has become worse than it, and drops one that is out of date.
    fn adopt_standby(&mut self, cx: &mut Context<'_>, destination: Addr) -> bool {
        let Some(route) = self.table.get_mut(destination) else { return false };
        let current = route.metric();
        route.standby.take_if(|standby| !beats(standby.metric, current));
        let better = route.standby.take_if(|standby| standby.metric.cost < current.cost);
        better.inspect(|&standby| self.adopt(cx, destination, standby)).is_some()
    }

    fn put_to_use(&mut self, cx: &mut Context<'_>, destination: Addr, offer: Offer) {
        self.answer_requests(cx, destination, offer.metric);
        for packet in self.pending.take(destination) {
            cx.forward(offer.next_hop, packet);
        }
    }

    pub(super) fn break_route(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let Some(route) = self.table.get(destination) else { return };
        let broken =
            Offer { next_hop: route.next_hop(), metric: route.metric().broken(), link_cost: 0 };
        self.table.replace(cx, destination, broken);
        self.advertise_again(cx.now(), destination);
        self.adopt_standby(cx, destination);
    }

    /// A neighbour whose own entry has not been heard yet gets a route that is not advertised.
    pub(super) fn assume_route_to_sender(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        if self.config.beacons || self.table.get(neighbour).is_some() {
            return;
        }
        let metric = Metric { sequence: 0, cost: 1, hops: 1 };
        let offer = Offer { next_hop: neighbour, metric, link_cost: 1 };
        if let Some(route) = self.table.insert(cx, neighbour, offer, self.config.settling_time) {
            route.quiet_until = Time::NEVER;
            self.put_to_use(cx, neighbour, offer);
        }
    }
}

/// Newer, or as new and cheaper.
fn beats(metric: Metric, other: Metric) -> bool {
    metric.sequence.compare_age(other.sequence).then(other.cost.cmp(&metric.cost)).is_gt()
}
