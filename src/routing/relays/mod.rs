//! Who repeats a flood, be it multicast or a service's. docs/design/multicast.md explains it.
//!
//! A node repeats only what some neighbour would otherwise miss. It leaves a neighbour to those that
//! have sent the flood, and to the nodes of higher priority that have heard them, as in the E-CDS of
//! RFC 6621, appendix A. The RFC takes every link for perfect; here links have grades.
//!
//! The link table says who the neighbours are and how well they are heard. Hellos in the floods' own
//! frames say whom those hear.

mod wire;

use std::time::Duration;

pub(crate) use wire::Header;
use wire::{Grade, Hello, MAX_LISTED};

use super::link::{CAPACITY, Links, Tag, tag};
use super::{Addr, Map, Rng, Time, millis, scaled, secs};

/// What is assumed of a radio whose broadcast rate is unknown, in bit/s.
pub(crate) const LOWEST_BROADCAST_RATE: f32 = 1e6;
/// Those of 802.11, IP and UDP, and what a key adds.
const HEADERS_LEN: usize = 108;
/// The hellos of all neighbours together take this share of the channel, if that keeps them further
/// apart than the least interval.
const HELLO_SHARE: f64 = 0.01;
const HELLO_INTERVAL: (Duration, Duration) = (secs(1), secs(60));
/// For how many of its intervals a neighbour and its hello are remembered.
const PATIENCE: f64 = 4.5;
/// Only a neighbour that has sent a frame so lately is relied on to relay.
const ACTIVE: Duration = millis(2500);
/// Without the link layer's hellos, neighbours are known only from floods. So after a silence a node
/// repeats everything for this long.
const DISCOVERY: Duration = millis(500);
const REVIEW_GAP: Duration = millis(200);
/// The delivery ratios at which a link gains each grade, and below which it loses it again.
const GRADES: [(f32, f32); GOOD as usize] = [(0.3, 0.2), (0.6, 0.5), (0.85, 0.72)];
const GOOD: Grade = 3;
/// On a busy channel a link counts as perfect at this ratio, since repair takes less air than relays.
const ENOUGH_WHEN_BUSY: f32 = 0.88;
/// How long the channel counts as busy after a frame has had to wait for it.
const BUSY_MEMORY: Duration = secs(10);
/// With more neighbours than this, their links can be compared.
const DENSE: usize = 6;
/// With more than this, each speaks too rarely to tell a good link from a fair one.
const CROWDED: usize = 32;
/// What the better links of a dense neighbourhood deliver if nothing collides, and at the worst.
const USUAL_DELIVERY: (f32, f32) = (0.9, 0.55);

pub(crate) struct Relays {
    me: Addr,
    /// At most [`CAPACITY`].
    neighbours: Map<Addr, Neighbour>,
    /// See [`Relays::crowd`].
    crowd: usize,
    review_due: Time,
    has_link_hellos: bool,
    broadcast_rate: f32,
    /// See [`Links::slowness`].
    slowness: f32,
    is_willing: bool,
    /// As the neighbours have been told it.
    priority: u8,
    sequence: u8,
    sent_at: Option<Time>,
    hello_at: Option<Time>,
    /// The interval that the last hello gave.
    promised: Duration,
    /// A grade has changed since the last hello.
    has_news: bool,
    discovery_ends: Time,
    busy_until: Time,
}

#[derive(Default)]
struct Neighbour {
    tag: Tag,
    /// The number and the time of its last frame.
    last_frame: Option<(u8, Time)>,
    interval: Duration,
    priority: u8,
    /// How it hears each of its neighbours, sorted by tag.
    hears: Option<Vec<(Tag, Grade)>>,
    hello_at: Time,
    /// How this node hears it.
    inward: Grade,
    /// The grade of the link to it, unless it has a better detour.
    served: Option<Grade>,
}

impl Neighbour {
    fn new(address: Addr) -> Self {
        Self { tag: tag(address), interval: HELLO_INTERVAL.0, ..Self::default() }
    }

    fn has_spoken_within(&self, now: Time, span: Duration) -> bool {
        self.last_frame.is_some_and(|(_, at)| now - at < span)
    }

    /// The outer `None` if it has not said whom it hears.
    fn grade_of(&self, other: Tag) -> Option<Option<Grade>> {
        let hears = self.hears.as_ref()?;
        Some(hears.binary_search_by_key(&other, |link| link.0).ok().map(|index| hears[index].1))
    }

    /// The worse direction of the link between two neighbours, as far as they have told. In a crowd
    /// hellos are rare, and then the later one counts.
    fn link_to(&self, other: &Self) -> Option<Grade> {
        match (self.grade_of(other.tag), other.grade_of(self.tag)) {
            (Some(later), _) if self.hello_at - other.hello_at > ACTIVE => later,
            (_, Some(later)) if other.hello_at - self.hello_at > ACTIVE => later,
            (Some(None), Some(None)) | (None, None) => None,
            (Some(forth), Some(back)) => Some(forth.min(back).unwrap_or(0)),
            (Some(only), None) | (None, Some(only)) => only,
        }
    }
}

/// Whether all the `needy` have a link of their grade to one of the `reached`, or to one of the
/// `helpers` that good links join to those. Those that have one are removed.
fn reach<'a>(
    mut reached: Vec<&'a Neighbour>,
    mut helpers: Vec<&'a Neighbour>,
    needy: &mut Vec<(&'a Neighbour, Grade)>,
) -> bool {
    while let Some(via) = reached.pop() {
        needy.retain(|&(it, grade)| !std::ptr::eq(it, via) && via.link_to(it) < Some(grade));
        if needy.is_empty() {
            break;
        }
        reached.extend(helpers.extract_if(.., |it| via.link_to(it) == Some(GOOD)));
    }
    needy.is_empty()
}

impl Relays {
    pub fn new(me: Addr) -> Self {
        Self {
            me,
            neighbours: Map::default(),
            crowd: 0,
            review_due: Time::ZERO,
            has_link_hellos: false,
            broadcast_rate: LOWEST_BROADCAST_RATE,
            slowness: 1.0,
            is_willing: true,
            priority: 0,
            sequence: 0,
            sent_at: None,
            hello_at: None,
            promised: HELLO_INTERVAL.0,
            has_news: false,
            discovery_ends: Time::ZERO,
            busy_until: Time::ZERO,
        }
    }

    /// How long a broadcast with a datagram of this length takes.
    pub fn airtime(&self, length: usize) -> Duration {
        airtime(self.broadcast_rate, length).mul_f32(self.slowness)
    }

    pub(super) fn channel_is_busy(&mut self, now: Time) {
        self.busy_until = now + BUSY_MEMORY;
    }

    pub(super) fn is_busy(&self, now: Time) -> bool {
        now < self.busy_until
    }

    pub fn is_neighbour(&self, address: Addr) -> bool {
        self.neighbours.contains_key(&address)
    }

    /// How many others share the channel. Some may have yet to be heard in a flood.
    pub fn crowd(&self) -> usize {
        self.crowd
    }

    /// Whether some neighbour needs this node's copy of a flood that `senders` have sent.
    pub fn is_needed(&self, now: Time, senders: &[Addr]) -> bool {
        if !self.knows_neighbours(now) {
            return true;
        }
        // Nobody relies on a node that has been silent, so it may rely on anyone.
        let is_relied_on = self.sent_at.is_some_and(|at| now - at < ACTIVE + REVIEW_GAP);
        let own = (if is_relied_on { self.priority } else { 0 }, self.me);
        let enough = GOOD - u8::from(self.crowd > CROWDED);
        let (mut reached, mut helpers, mut needy) = (Vec::new(), Vec::new(), Vec::new());
        for (address, each) in &self.neighbours {
            if senders.contains(address) {
                reached.push(each);
                continue;
            }
            needy.extend(each.served.map(|grade| (each, grade.min(enough))));
            let is_active = each.priority > 0 && each.has_spoken_within(now, ACTIVE);
            helpers.extend((is_active && (each.priority, *address) > own).then_some(each));
        }
        !reach(reached, helpers, &mut needy)
    }

    /// How many neighbours might decide to relay without this node's knowing. It need not wait for
    /// them once it is a relay, since they then rely on it.
    pub fn rivals(&self, now: Time) -> usize {
        let active = self.neighbours.values().filter(|each| each.has_spoken_within(now, ACTIVE));
        let is_relay =
            self.sent_at.is_some_and(|at| now - at < ACTIVE) && self.knows_neighbours(now);
        if is_relay { 0 } else { self.crowd.saturating_sub(active.count()) }
    }

    fn knows_neighbours(&self, now: Time) -> bool {
        self.has_link_hellos || (!self.has_been_silent(now) && now >= self.discovery_ends)
    }

    fn has_been_silent(&self, now: Time) -> bool {
        self.hello_at.is_none_or(|at| now - at > scaled(self.hello_interval(), 2.5))
    }

    fn has_said_hello(&self, now: Time, intervals: f64) -> bool {
        self.hello_at.is_some_and(|at| now - at < scaled(self.promised, intervals))
    }

    /// Whether the neighbours would forget this node unless it sent a frame.
    pub fn must_be_heard(&self, now: Time) -> bool {
        !self.has_link_hellos && !self.has_said_hello(now, 1.0)
    }

    /// When to send a hello in a frame of its own, now that there is traffic.
    pub fn plan_hello(&self, now: Time, rng: &mut Rng) -> Time {
        let due = self.hello_at.map_or(now, |at| now.max(at + self.promised));
        due + rng.up_to(self.hello_interval() / 4)
    }

    fn hello_interval(&self) -> Duration {
        let all = self.airtime(size_of::<Tag>() * self.crowd) * self.crowd as u32;
        scaled(all, 1.0 / HELLO_SHARE).clamp(HELLO_INTERVAL.0, HELLO_INTERVAL.1)
    }

    /// Whether the next frame will have a hello. It comes early, to save a frame of its own.
    pub fn has_hello(&self, now: Time) -> bool {
        !self.has_said_hello(now, if self.has_news { 0.25 } else { 0.75 })
    }

    /// For a frame that leaves now.
    pub fn header(&mut self, now: Time, with_hello: bool) -> Header {
        (self.sequence, self.sent_at) = (self.sequence.wrapping_add(1), Some(now));
        Header { sequence: self.sequence, hello: with_hello.then(|| self.hello(now)) }
    }

    fn hello(&mut self, now: Time) -> Hello {
        if self.has_been_silent(now) {
            self.discovery_ends = now + DISCOVERY;
        }
        (self.hello_at, self.has_news) = (Some(now), false);
        let mut all = Vec::from_iter(self.neighbours.values());
        all.sort_by_key(|each| std::cmp::Reverse(each.inward));
        let mut hears: [Vec<Tag>; _] = Default::default();
        all.iter().take(MAX_LISTED).for_each(|it| hears[usize::from(it.inward)].push(it.tag));
        // Neighbours learn of a change late, so the priority follows only large ones.
        let degree = 1 + hears[usize::from(GOOD)].len() as u8;
        if degree.abs_diff(self.priority) > 1 + degree / 8 || self.priority == 0 {
            self.priority = degree;
        }
        self.priority *= u8::from(self.is_willing);
        self.promised = self.hello_interval();
        let interval_s = self.promised.as_secs_f32().round() as u8;
        Hello { interval_s, priority: self.priority, hears }
    }

    pub(super) fn heard(&mut self, now: Time, links: &mut Links, from: Addr, header: Header) {
        if !self.neighbours.contains_key(&from) {
            if self.neighbours.len() >= CAPACITY {
                return;
            }
            self.review_due = now;
        }
        let neighbour = self.neighbours.entry(from).or_insert_with(|| Neighbour::new(from));
        let step = neighbour.last_frame.map_or(1, |(last, _)| header.sequence.wrapping_sub(last));
        // A copy through a second interface, or a frame that was overtaken, is no step forward. A
        // neighbour that has restarted numbers its frames anew.
        if !(1..=224).contains(&step) && neighbour.has_spoken_within(now, REVIEW_GAP) {
            return;
        }
        links.flood_heard(now, from, if step <= 64 { step.saturating_sub(1) } else { 0 });
        neighbour.last_frame = Some((header.sequence, now));
        if let Some(Hello { interval_s, priority, hears }) = header.hello {
            let graded = (0..)
                .zip(hears)
                .flat_map(|(grade, tags)| tags.into_iter().map(move |tag| (tag, grade)));
            neighbour.hears.insert(graded.collect()).sort_unstable();
            neighbour.interval = secs(interval_s.into()).clamp(HELLO_INTERVAL.0, HELLO_INTERVAL.1);
            (neighbour.priority, neighbour.hello_at) = (priority, now);
        }
    }

    /// Takes up what the link table knows, unless that was done just now.
    pub(super) fn review(&mut self, now: Time, links: &Links, rate: f32, is_willing: bool) {
        if now < self.review_due {
            return;
        }
        (self.review_due, self.broadcast_rate) = (now + REVIEW_GAP, rate);
        (self.has_link_hellos, self.slowness) = (links.has_hellos(), links.slowness());
        self.is_willing = is_willing;
        self.follow_neighbours(now, links);
        self.crowd = self.neighbours.len().max(links.count_usable());
        self.grade_links(now, links);
        self.select_links(now);
    }

    fn follow_neighbours(&mut self, now: Time, links: &Links) {
        let is_audible = |address| links.get(address).and_then(|it| it.heard_at()).is_some();
        let own_interval = self.hello_interval();
        self.neighbours.retain(|&address, each| {
            let memory = scaled(each.interval.max(own_interval), PATIENCE);
            each.hears.take_if(|_| now - each.hello_at > memory);
            match self.has_link_hellos {
                true => is_audible(address) || each.has_spoken_within(now, ACTIVE),
                false => each.has_spoken_within(now, memory),
            }
        });
        for (address, _) in links.iter().filter(|it| self.has_link_hellos && is_audible(it.0)) {
            if self.neighbours.len() < CAPACITY {
                self.neighbours.entry(address).or_insert_with(|| Neighbour::new(address));
            }
        }
    }

    /// The loss that the better links of a dense neighbourhood share is collisions. Blaming it on the
    /// links would add relays, and so more of it.
    fn grade_links(&mut self, now: Time, links: &Links) {
        let each = Vec::from_iter(self.neighbours.keys().map(|&it| links.flood_delivery(now, it)));
        let mut sorted = Vec::from_iter(each.iter().flatten().copied());
        sorted.sort_by(|a, b| b.total_cmp(a));
        let quartile = sorted.get(sorted.len() / 4).filter(|_| sorted.len() > DENSE);
        let (best, worst) = USUAL_DELIVERY;
        let usual = quartile.map_or(1.0, |it| it.clamp(worst, best) / best);
        let usual = usual * if self.is_busy(now) { ENOUGH_WHEN_BUSY } else { 1.0 };
        for (neighbour, delivery) in self.neighbours.values_mut().zip(each) {
            let Some(delivery) = delivery else { continue };
            let has = |(grade, (gain, keep)): &(Grade, (f32, f32))| {
                delivery / usual >= if neighbour.inward > *grade { *keep } else { *gain }
            };
            let grade = (0..).zip(GRADES).take_while(has).count() as Grade;
            self.has_news |= std::mem::replace(&mut neighbour.inward, grade) != grade;
        }
    }

    /// Serves the neighbours on good links, and those on poor ones that have no better detour.
    fn select_links(&mut self, now: Time) {
        let me = tag(self.me);
        for each in self.neighbours.values_mut() {
            let outward = each.grade_of(me).filter(|_| now - each.hello_at < 2 * ACTIVE);
            let outward = outward.map_or(GOOD, Option::unwrap_or_default);
            each.served = Some(each.inward.min(outward));
        }
        let willing = self.neighbours.values().filter(|each| each.priority > 0);
        let (good, helpers) = willing.partition(|each| each.served == Some(GOOD));
        let poor = self.neighbours.values().filter_map(|each| Some((each, each.served? + 1)));
        let mut poor = Vec::from_iter(poor.filter(|it| it.1 <= GOOD));
        reach(good, helpers, &mut poor);
        let without_detour = Vec::from_iter(poor.iter().map(|it| it.0.tag));
        for each in self.neighbours.values_mut() {
            each.served.take_if(|grade| *grade < GOOD && !without_detour.contains(&each.tag));
        }
    }
}

/// The same as [`Relays::airtime`], at a rate in bit/s.
pub(super) fn airtime(rate: f32, length: usize) -> Duration {
    // The preamble and the gap before it, in 802.11b and in OFDM.
    let overhead = Duration::from_micros(if rate < 6e6 { 250 } else { 100 });
    overhead + Duration::from_secs_f32(8.0 * (HEADERS_LEN + length) as f32 / rate.max(1.0))
}
