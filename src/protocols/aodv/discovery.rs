//! Looking for routes: the expanding ring (RFC 3561, 6.3 and 6.4) and local repair (6.12).

use std::time::Duration;

use super::Aodv;
use super::extensions::Extensions;
use super::table::{Offer, State, round_up};
use super::wire::Request;
use crate::routing::explain;
use crate::routing::link::Neighbour;
use crate::routing::{
    Addr, Context, DropReason, Map, Message, Packet, RateLimit, Time, millis, secs,
};

/// More than the largest buffer can hold packets for.
const MAX_SEARCHES: usize = 8192;

#[derive(Debug)]
struct Search {
    /// Of the last request, or else the last known distance, or else 0.
    ttl: u8,
    attempts: u8,
    network_wide: u8,
    /// In a local repair, the length of the route that broke.
    repairing: Option<u8>,
    started: Time,
    due: Time,
    /// Packets that have asked for the route.
    demand: u32,
}

/// The searches in progress.
#[derive(Debug)]
pub(super) struct Searches {
    running: Map<Addr, Search>,
    limit: RateLimit,
    /// A second, tighter limit on requests for routes that still work.
    improvements: RateLimit,
    /// Alternates, to choose the next search when the rate limit delays several.
    newest_first: bool,
    pub due: Time,
}

impl Searches {
    pub fn new(requests_per_second: u32) -> Self {
        let limit = RateLimit::per_second(requests_per_second);
        let improvements = RateLimit::new(secs(5), 4);
        Self { running: Map::default(), limit, improvements, newest_first: false, due: Time::NEVER }
    }

    pub fn is_repairing(&self, destination: Addr) -> bool {
        self.running.get(&destination).is_some_and(|search| search.repairing.is_some())
    }

    /// Cuts every wait short.
    pub fn retry_at_once(&mut self, now: Time) {
        self.running.values_mut().for_each(|search| search.due = now);
        self.due = now;
    }

    fn join(&mut self, now: Time, destination: Addr, distance: u8) -> &mut Search {
        let search = self.running.entry(destination).or_insert(Search {
            ttl: distance,
            attempts: 0,
            network_wide: 0,
            repairing: None,
            started: now,
            due: now,
            demand: 0,
        });
        search.demand = search.demand.saturating_add(1);
        search
    }
}

fn timestamp(now: Time) -> u16 {
    (now - Time::ZERO).as_millis() as u16
}

impl Aodv {
    /// Holds one of this node's own packets, and sees to it that a route is being sought.
    pub(super) fn search_for(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let (now, destination) = (cx.now(), packet.destination);
        self.pending.hold(cx, packet);
        if self.searches.running.len() >= MAX_SEARCHES {
            self.searches.running.retain(|&sought, _| self.pending.is_waiting_for(sought));
        }
        let distance = self.table.get(destination).map_or(0, |route| route.cost.hops);
        if self.searches.join(now, destination, distance).due <= now {
            self.take_next_step(cx, destination);
        }
    }

    /// Starts a local repair for a packet that has come `travelled` hops, if a request may be sent.
    pub(super) fn repair(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        travelled: u8,
    ) -> bool {
        let now = cx.now();
        let Some(route) = self.table.get(destination) else { return false };
        if !self.searches.limit.allow(now) {
            return false;
        }
        let hops = route.cost.hops;
        self.searches.join(now, destination, hops).repairing = Some(hops);
        // ns-2 takes a distance as known only once the route has been invalid.
        let ttl = if self.config.silent_repair && !route.has_lapsed {
            self.config.ttl_start
        } else {
            hops.max(travelled / 2).saturating_add(self.config.local_add_ttl)
        };
        self.send_attempt(cx, destination, ttl);
        true
    }

    /// Asks the destination itself for a new route, while the present one stays in use.
    pub(super) fn seek_better_route(&mut self, cx: &mut Context<'_>, destination: Addr, extra: u8) {
        let Some(route) = self.table.get(destination) else { return };
        // A slow link may be the very cause of the congestion.
        let is_slow = cx.links.get(route.next_hop).is_some_and(Neighbour::is_slow);
        if (is_slow || !self.flood_control.is_active(cx.now()))
            && self.searches.improvements.allow(cx.now())
        {
            self.ask_destination(cx, destination, route.cost.hops.saturating_add(extra));
        }
    }

    /// One request, without retries, for a sequence number newer than any known here.
    pub(super) fn ask_destination(&mut self, cx: &mut Context<'_>, destination: Addr, ttl: u8) {
        if self.searches.limit.allow(cx.now()) {
            let mut request = self.new_request(cx.now(), destination);
            request.destination_only = true;
            if !request.unknown_sequence && self.table.valid(destination).is_some() {
                request.destination_sequence = request.destination_sequence.wrapping_add(1);
            }
            self.originate(cx, &request, ttl);
        }
    }

    pub(super) fn continue_searches(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        let overdue = self.searches.running.iter().filter(|(_, search)| search.due <= now);
        let mut overdue: Vec<_> = overdue.map(|(&destination, _)| destination).collect();
        // During a scan of absent hosts, real ones must get their turn. They are those that had a
        // route before, the newest, and those with the most packets.
        self.searches.newest_first ^= true;
        overdue.sort_by_cached_key(|destination| {
            let search = &self.searches.running[destination];
            let demand = if self.searches.newest_first { 0 } else { search.demand };
            std::cmp::Reverse((self.table.get(*destination).is_some(), demand, search.started))
        });
        let waiting = self.searches.running.values().filter(|search| now < search.due);
        let due = waiting.map(|search| search.due).fold(Time::NEVER, Time::min);
        self.searches.due = round_up(due, self.config.retry_tick);
        overdue.into_iter().for_each(|destination| self.take_next_step(cx, destination));
    }

    /// Advances a search that is due: it sends a request, waits for the rate limit, or ends.
    fn take_next_step(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let now = cx.now();
        if !self.config.silent_repair && self.searches.is_repairing(destination) {
            self.abandon_repair(cx, destination);
        }
        let (config, search) = (&self.config, &mut self.searches.running[&destination]);
        let exhausted = search.network_wide > config.rreq_retries;
        if exhausted {
            self.pending.give_up(cx, destination, DropReason::NoRoute);
        }
        if exhausted && !config.search_pause.is_zero() {
            search.network_wide = 0;
            self.wait(destination, now + self.config.search_pause);
        } else if !self.pending.is_waiting_for(destination) {
            self.searches.running.swap_remove(&destination);
        } else if now < self.silent_until {
            self.wait(destination, self.silent_until);
        } else if self.searches.limit.allow(now) {
            let ttl = match search.ttl {
                0 => config.ttl_start,
                last if last < config.ttl_threshold => last.saturating_add(config.ttl_increment),
                _ => config.net_diameter,
            };
            self.send_attempt(cx, destination, ttl);
        } else {
            self.searches.due = self.searches.due.min(self.searches.limit.ready_at());
        }
    }

    /// Ends a failed local repair with a route error. The search goes on for this node's own
    /// packets.
    fn abandon_repair(&mut self, cx: &mut Context<'_>, destination: Addr) {
        self.searches.running[&destination].repairing = None;
        self.give_route_up(cx, destination);
        for packet in self.pending.take(destination) {
            if packet.source == self.me {
                self.pending.hold(cx, packet);
            } else {
                cx.drop_packet(packet, DropReason::NoRoute);
            }
        }
    }

    fn wait(&mut self, destination: Addr, until: Time) {
        self.searches.running[&destination].due = until;
        self.searches.due = self.searches.due.min(round_up(until, self.config.retry_tick));
    }

    fn send_attempt(&mut self, cx: &mut Context<'_>, destination: Addr, ttl: u8) {
        let now = cx.now();
        let mut request = self.new_request(now, destination);
        let search = &mut self.searches.running[&destination];
        let only_attempt = search.repairing.is_some() && !self.config.silent_repair;
        if let Some(taodv) = self.taodv.as_ref().filter(|_| !only_attempt) {
            request.extensions.zone = taodv.first_zone(now, destination, search.attempts);
        }
        let ttl = ttl.min(self.config.net_diameter);
        search.ttl = ttl;
        search.attempts = search.attempts.saturating_add(1);
        let hops_to_wait = if ttl < self.config.net_diameter {
            u32::from(ttl) + u32::from(self.config.timeout_buffer)
        } else {
            search.network_wide = search.network_wide.saturating_add(1);
            let count = u32::from(search.network_wide).min(17);
            u32::from(ttl) * if self.config.binary_backoff { 1 << (count - 1) } else { count }
        };
        let wait = (self.hop_time(destination) * 2 * hops_to_wait).min(self.config.max_reply_wait);
        self.wait(destination, now + self.flood_control.stretch(now, wait));
        self.originate(cx, &request, ttl);
    }

    fn hop_time(&self, destination: Addr) -> Duration {
        let times = self.table.get(destination).map_or([0; 3], |route| route.hop_times);
        let count = times.iter().filter(|&&time| time > 0).count() as u32;
        let total = millis(times.into_iter().map(u64::from).sum());
        total.checked_div(count).unwrap_or(self.config.node_traversal_time)
    }

    fn new_request(&mut self, now: Time, destination: Addr) -> Request {
        self.sequence = self.sequence.wrapping_add(1);
        self.request_id = self.request_id.wrapping_add(1);
        let wanted = self.table.get(destination).and_then(|route| match route.state {
            // ns-2 repairs with the old number, so the nodes upstream answer, to no purpose.
            State::Repairable if self.config.silent_repair => route.sequence,
            _ => route.wanted(),
        });
        Request {
            join: false,
            repair: false,
            gratuitous: self.config.gratuitous_replies,
            destination_only: self.config.destination_only
                || self.table.may_have_forgotten(now, destination),
            unknown_sequence: wanted.is_none(),
            hops: 0,
            id: self.request_id,
            destination,
            destination_sequence: wanted.unwrap_or(0),
            originator: self.me,
            originator_sequence: self.sequence,
            extensions: Extensions {
                position: self.position(),
                timestamp_ms: self.config.timestamps.then(|| timestamp(now)),
                ..Extensions::default()
            },
        }
    }

    fn originate(&mut self, cx: &mut Context<'_>, request: &Request, ttl: u8) {
        explain!(cx, request.destination, "sending a route request with a TTL of {ttl}");
        self.hellos.last_broadcast = cx.now();
        cx.send(Message::broadcast("rreq", request.encode()).with_ttl(ttl));
    }

    /// Enters a route if it is better than the one in the table, and says whether it was.
    pub(super) fn learn(&mut self, cx: &mut Context<'_>, offer: &Offer) -> bool {
        let taken = self.table.offer(cx, offer);
        if taken {
            self.route_found(cx, offer.destination);
        }
        taken
    }

    /// Notes how long ago the request went out that has just brought a route.
    pub(super) fn time_reply(&mut self, now: Time, destination: Addr, asked_ms: u16) {
        if let Some(route) = self.table.get_mut(destination) {
            route.hop_times.rotate_right(1);
            route.hop_times[0] =
                timestamp(now).wrapping_sub(asked_ms).div_ceil(route.cost.hops.into());
        }
    }

    /// Ends the search for a destination that has a valid route now, and sends its packets.
    pub(super) fn route_found(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let Some(search) = self.searches.running.swap_remove(&destination) else { return };
        let hops = self.table.get(destination).map(|route| route.cost.hops);
        if !self.config.silent_repair && search.repairing.is_some() && hops > search.repairing {
            self.report_longer_routes(cx, &[destination]);
        }
        // ns-2's ARP holds one packet, so of a burst for a new next hop only the last would survive.
        let mut due = cx.now();
        for packet in self.pending.take(destination) {
            if due == cx.now() || self.released.len() >= self.config.buffer_packets {
                self.route_packet(cx, packet);
            } else {
                let place = self.released.partition_point(|&(other, _)| other <= due);
                self.released.insert(place, (due, packet));
            }
            due += self.config.release_gap;
        }
    }
}
