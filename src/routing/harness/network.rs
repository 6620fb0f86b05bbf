//! What a test can do to a network.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::state::{Happening, Node};
use super::{Air, DataPath, Log, TestNode, addr};
use crate::routing::link::{LinkConfig, Station};
use crate::routing::{Event, Fix, Position, Profile, Protocol, Rng, Setup};

/// What goes wrong with one reception of a control message.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    Lost,
    Late(Duration),
}

type Maker<P> = Box<dyn Fn(&Setup) -> Box<P>>;

/// Nodes without links. They start when time first runs or something is first handed to one, so
/// the public fields and the positions can be set before that.
pub(crate) struct Network<P: ?Sized = dyn Protocol> {
    pub log: Log,
    /// Whether to panic when the routes form a circle, and not only to log it.
    pub forbid_loops: bool,
    /// Whether protocols that ask for it get `Overheard`.
    pub overhearing: bool,
    pub max_message: usize,
    /// For [`Setup::range`].
    pub range: Option<f64>,
    pub link_config: LinkConfig,
    /// What the radios' driver makes of the truth.
    pub driver: fn(Station) -> Station,
    pub(super) path: DataPath,
    pub(super) air: Air<Happening>,
    pub(super) nodes: Vec<Node<P>>,
    /// The fates of the coming receptions of control messages.
    pub(super) fates: VecDeque<Option<Fate>>,
    make: Maker<P>,
    started: bool,
    packets: u32,
}

impl<P: ?Sized> Deref for Network<P> {
    type Target = Air<Happening>;

    fn deref(&self) -> &Self::Target {
        &self.air
    }
}

impl<P: ?Sized> DerefMut for Network<P> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.air
    }
}

impl<P: Protocol + ?Sized> Network<P> {
    pub fn new(
        count: usize,
        path: DataPath,
        seed: u64,
        make: impl Fn(&Setup) -> Box<P> + 'static,
    ) -> Self {
        Self {
            log: Log::default(),
            forbid_loops: false,
            overhearing: false,
            max_message: 1472,
            range: None,
            driver: |truth| truth,
            link_config: LinkConfig::new(Profile::Field),
            path,
            air: Air::new(count, seed),
            nodes: (0..count).map(|_| Node::default()).collect(),
            fates: VecDeque::new(),
            make: Box::new(make),
            started: false,
            packets: 0,
        }
    }

    /// Spoils receptions of control messages, which are numbered from now.
    pub fn script(&mut self, fates: &[(usize, Fate)]) {
        for &(number, fate) in fates {
            self.fates.resize(self.fates.len().max(number + 1), None);
            self.fates[number] = Some(fate);
        }
    }

    /// Puts a node at rest, `x` metres east and `y` metres north. Its links do not change.
    pub fn place(&mut self, node: usize, x: f64, y: f64) {
        self.set_fix(node, Some(Fix::moving(Position::from_metres(x, y), 0.0, 0.0)));
    }

    pub fn set_fix(&mut self, node: usize, fix: Option<Fix>) {
        self.nodes[node].fix = fix;
        if self.is_running(node) && self.node(node).interests().position {
            self.dispatch(node, Event::Position(fix));
        }
    }

    /// Links the placed nodes that are within `range` metres of each other, and cuts the others.
    pub fn link_within(&mut self, range: f64) {
        for a in 0..self.len() {
            for b in 0..a {
                match (self.nodes[a].fix, self.nodes[b].fix) {
                    (Some(p), Some(q)) if p.position.distance_to(q.position) <= range => {
                        self.link(a, b);
                    }
                    (Some(_), Some(_)) => self.cut(a, b),
                    _ => {}
                }
            }
        }
    }

    /// Stops a node in good order.
    pub fn stop(&mut self, node: usize) {
        self.event(node, Event::Stop);
        self.crash(node);
    }

    /// Silences a node at once. It forwards nothing more.
    pub fn crash(&mut self, node: usize) {
        self.start_all();
        self.air.forget(|owner, what| owner == node && !what.is_in_the_air());
        self.nodes[node] = Node { fix: self.nodes[node].fix, ..Node::default() };
    }

    /// Starts a node afresh, after crashing it if it was running.
    pub fn restart(&mut self, node: usize) {
        self.crash(node);
        self.boot(node);
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.nodes[node].running.is_some()
    }

    fn start_all(&mut self) {
        if !std::mem::replace(&mut self.started, true) {
            (0..self.len()).for_each(|node| self.boot(node));
        }
    }

    fn boot(&mut self, node: usize) {
        let sees_every_packet = self.path != DataPath::Kernel;
        let setup = Setup { address: addr(node), sees_every_packet, range: self.range };
        let (link, rng) = (self.link_config.clone(), Rng::new(self.air.rng.bits()));
        let lone = TestNode::on_path(setup, self.path, link, rng, (self.make)(&setup));
        self.nodes[node].running = Some(lone);
        self.dispatch(node, Event::Start);
        if let fix @ Some(_) = self.nodes[node].fix {
            self.set_fix(node, fix);
        }
    }

    /// Lets time pass.
    pub fn run(&mut self, span: Duration) {
        self.run_until(span, |_| false);
    }

    /// Runs until `done`, which is asked after every step, and says whether that came in time.
    pub fn run_until(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        self.start_all();
        let end = self.now() + limit;
        while !done(self) {
            let Some((node, what)) = self.air.next(end) else { return false };
            self.happen(node, what);
        }
        true
    }

    /// Hands any event to a node now, if it is running.
    pub fn event(&mut self, node: usize, event: Event<'_>) {
        self.start_all();
        self.dispatch(node, event);
    }

    /// Has `to` hear a broadcast from `from`, which need not exist.
    pub fn inject(&mut self, from: usize, to: usize, bytes: &[u8]) {
        self.event(to, Event::Message { from: addr(from), ttl: 1, broadcast: true, bytes });
    }

    /// Sends a data packet and returns its id. The destination need not exist.
    pub fn send(&mut self, source: usize, destination: usize) -> u32 {
        self.start_all();
        self.packets += 1;
        self.take_packet(source, super::packet(source, destination, self.packets));
        self.packets
    }

    /// Sends `count` packets, running for `gap` after each.
    pub fn flow(&mut self, from: usize, to: usize, count: usize, gap: Duration) -> Vec<u32> {
        let one = |_| {
            let id = self.send(from, to);
            self.run(gap);
            id
        };
        (0..count).map(one).collect()
    }

    /// Sends a packet, runs until it arrives, and returns its path.
    pub fn trace(&mut self, from: usize, to: usize, limit: Duration) -> Option<Vec<usize>> {
        let earlier = self.log.deliveries.len();
        let id = self.send(from, to);
        self.run_until(limit, |net| net.log.deliveries[earlier..].iter().any(|each| each.id == id));
        self.log.delivery(id).map(|delivery| delivery.path.clone())
    }

    /// A node that is running: its protocol, routes and backlog.
    pub fn node(&self, node: usize) -> &TestNode<P> {
        self.nodes[node].running.as_ref().expect("the node is running")
    }

    pub fn node_mut(&mut self, node: usize) -> &mut TestNode<P> {
        self.start_all();
        self.nodes[node].running.as_mut().expect("the node is running")
    }

    pub fn protocol(&self, node: usize) -> &P {
        &self.node(node).protocol
    }

    pub fn next_hop(&self, node: usize, destination: usize) -> Option<usize> {
        self.nodes.get(node)?.running.as_ref()?.next_hop(destination)
    }

    /// The path that the routes give, if they lead all the way over links that work.
    pub fn route(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let (mut path, mut at) = (vec![from], from);
        while at != to {
            let next = self.next_hop(at, to).filter(|next| !path.contains(next))?;
            self.unicast_link(at, next)?;
            path.push(next);
            at = next;
        }
        Some(path)
    }

    /// Whether the routes lead from every running node to every other.
    pub fn is_converged(&self) -> bool {
        let running = || (0..self.len()).filter(|&node| self.is_running(node));
        running().all(|from| running().all(|to| self.route(from, to).is_some()))
    }
}
