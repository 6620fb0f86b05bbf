//! `--join`: takes the radios into the mesh, and gives the node an address.

mod address;
pub(crate) mod obstacles;
mod radio;
mod scans;
mod undo;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use crate::daemon::config::join::JoinOptions;
use anyhow::{Context, Result, bail};
use ipnet::Ipv4Net;
use radio::{Membership, Turn};
use tracing::{info, warn};
use undo::Undo;
pub(crate) use undo::{await_restorers, restore};

use super::config::Options;
use super::driver::Driver;
use crate::linux::links::dump_links;
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::Radio;
use crate::linux::random;
use crate::linux::udp::UdpPort;
use crate::node::host::Interface;
use crate::node::plan::Plan;
use crate::routing::{Addr, RateLimit, Time, secs, wire};

/// Whether the node might give itself this address.
pub(super) fn may_choose(options: &Options, candidate: IpAddr) -> bool {
    let prefix = options.join_prefix();
    options.join.name.is_some() && matches!(candidate, IpAddr::V4(it) if prefix.contains(&it))
}

/// Does nothing without `--join`. Puts the interfaces back when dropped.
pub(super) struct Join {
    options: JoinOptions,
    netlink: Rc<Netlink>,
    members: Vec<Member>,
    /// The address that the node uses unless the operator gives it one.
    chosen: Option<Ipv4Net>,
    /// It is that of `--address`, and never moves.
    is_fixed: bool,
    /// RFC 5227, 2.1.1: after ten conflicts, one new address a minute.
    moves: RateLimit,
    problems: Vec<String>,
}

/// One of the daemon's interfaces.
struct Member {
    index: u32,
    name: String,
    /// With its own channel.
    options: JoinOptions,
    /// `None` unless it is Wi-Fi.
    radio: Option<Membership>,
    undo: Undo,
}

impl Member {
    fn is_ready(&self, link: &Interface) -> bool {
        self.radio.as_ref().is_none_or(|radio| link.carrier && radio.place(&self.options).is_some())
    }
}

impl Join {
    pub fn new(netlink: Rc<Netlink>) -> Self {
        Self {
            options: JoinOptions::default(),
            netlink,
            members: Vec::new(),
            chosen: None,
            is_fixed: false,
            moves: RateLimit::new(secs(60), 10),
            problems: Vec::new(),
        }
    }

    /// Corrects the radios and the addresses, and returns the host's interfaces as they then are.
    /// `is_routing` says that the daemon's port is in our own hands.
    pub fn follow(
        &mut self,
        now: Time,
        options: &Options,
        is_routing: bool,
    ) -> Result<Vec<Interface>> {
        let netlink = self.netlink.clone();
        let dump = || dump_links(&netlink).context("cannot list the interfaces");
        if self.options != options.join {
            self.leave();
            self.options = options.join.clone();
        }
        let links = dump()?;
        if self.options.name.is_none() {
            return Ok(links);
        }
        self.enrol(&options.interfaces, &links, is_routing)?;
        let links = dump()?;
        for Member { index, options, radio, undo, .. } in &mut self.members {
            if let (Some(radio), Some(link)) = (radio, links.iter().find(|it| it.index == *index)) {
                radio.follow(&mut Turn { now, options, netlink: &netlink, link, undo });
            }
        }
        self.note_problems();
        self.assign(options, &dump()?)?;
        dump()
    }

    pub fn leave(&mut self) {
        self.members.clear();
        self.problems.clear();
    }

    /// Makes a member of each named interface that exists, in the order of the names.
    fn enrol(&mut self, names: &[String], links: &[Interface], is_routing: bool) -> Result<()> {
        let ours = || links.iter().filter(|link| names.contains(&link.name));
        self.members
            .retain(|it| ours().any(|link| (link.index, &link.name) == (it.index, &it.name)));
        // The name may come back on another device, as it does at boot until udev has renamed them.
        self.chosen.take_if(|_| self.members.is_empty());
        for link in ours() {
            if self.members.iter().any(|member| member.index == link.index) {
                continue;
            }
            // A second daemon must give up before it has touched the first one's radio.
            // The socket is closed at once: the restoring child would hold it until it has started.
            let is_taken = !is_routing
                && UdpPort::open(Addr(0), Some(link.index), wire::PORT)
                    .is_err_and(|it| it.kind() == std::io::ErrorKind::AddrInUse);
            let Some(undo) = (!is_taken).then(|| Undo::open(link)).flatten() else {
                bail!(
                    "another manetd is already running on {}; `manetd status` shows it",
                    link.name
                );
            };
            let radio = Radio::open(link.index).map(Membership::new);
            if radio.is_none() {
                info!("{}: it is not Wi-Fi, so --join only gives it an address", link.name);
            }
            let (index, name) = (link.index, link.name.clone());
            let options = self.options.for_radio(&name, names, links);
            self.members.push(Member { index, name, options, radio, undo });
        }
        self.members.sort_by_key(|member| names.iter().position(|name| *name == member.name));
        Ok(())
    }

    /// Gives the node's one address to each interface that is ready and has none from the operator.
    fn assign(&mut self, options: &Options, links: &[Interface]) -> Result<()> {
        let prefix = options.join_prefix();
        let fixed = options.address.and_then(|it| Ipv4Net::new(it, prefix.prefix_len()).ok());
        if std::mem::replace(&mut self.is_fixed, fixed.is_some()) || self.is_fixed {
            self.chosen = fixed;
        }
        let mut pairs = Vec::from_iter(self.members.iter_mut().filter_map(|member| {
            let link = links.iter().find(|link| link.index == member.index)?;
            let given = address::operators(link, member.undo.address(), &options.prefix);
            Some((member, link, given.filter(|&given| fixed.is_none_or(|fixed| fixed == given))))
        }));
        let mut given = pairs.iter().filter_map(|(.., given)| *given);
        let shared = given.find(|net| net.trunc() == prefix);
        if self.chosen.is_none_or(|net| net.trunc() != prefix) && !pairs.is_empty() {
            let links = Vec::from_iter(pairs.iter().map(|(_, link, _)| *link));
            let recalled = address::recall(&links, prefix);
            self.chosen =
                Some(recalled.with_context(|| format!("{prefix} has no address for a host"))?);
        }
        for (member, link, given) in &mut pairs {
            let needs_one = given.is_none() && member.is_ready(link);
            let wanted = shared.or(self.chosen).filter(|_| needs_one);
            let changed = member
                .undo
                .set_address(&self.netlink, link, wanted)
                .with_context(|| format!("cannot change the address of {}", link.name))?;
            if let Some(net) = wanted.filter(|_| changed && shared.or(fixed).is_none()) {
                address::store(link, net);
            }
        }
        self.chosen.take_if(|_| shared.is_some());
        Ok(())
    }

    /// Whether the node chose this address by itself, and so may choose another.
    pub fn can_move_from(&self, address: Addr) -> bool {
        !self.is_fixed && self.own_choice() == Some(address)
    }

    /// The address that we gave the node, if an interface has it.
    fn own_choice(&self) -> Option<Addr> {
        let is_in_use =
            |net: &Ipv4Net| self.members.iter().any(|it| it.undo.address() == Some(*net));
        self.chosen.filter(is_in_use).map(|net| net.addr().into())
    }

    /// Leaves out the radios that are not in the mesh: one may be a client of another network.
    pub fn plan(&self, options: &Options, links: &[Interface], current: Option<Addr>) -> Plan {
        let waiting: BTreeMap<_, _> = self
            .members
            .iter()
            .filter(|it| !links.iter().any(|link| link.index == it.index && it.is_ready(link)))
            .map(|member| {
                let obstacle = member.radio.as_ref().and_then(|radio| radio.obstacle.as_ref());
                let joining = || format!("joining {:?}", self.options.name());
                (member.name.clone(), obstacle.map_or_else(joining, |it| it.text.clone()))
            })
            .collect();
        let mut options = options.clone();
        options.interfaces.retain(|name| !waiting.contains_key(name));
        let mut plan = Plan::new(&options.scope(), links, self.own_choice().or(current));
        plan.waiting.extend(waiting);
        plan
    }

    /// Fails if a radio is one that the daemon should not wait for.
    pub fn check(&self) -> Result<()> {
        for (Member { name, .. }, radio) in self.radios() {
            if let Some(obstacle) = radio.obstacle.as_ref().filter(|it| it.is_fatal) {
                bail!("cannot join with {name}: {}", obstacle.text);
            }
        }
        Ok(())
    }

    fn radios(&self) -> impl Iterator<Item = (&Member, &Membership)> {
        self.members.iter().filter_map(|it| Some((it, it.radio.as_ref()?)))
    }

    /// Which network the interface is in, to follow "routing as ADDRESS".
    pub fn place(&self, interface: &str) -> String {
        let radio = self.radios().find(|(member, _)| member.name == interface);
        radio.and_then(|(member, radio)| radio.place(&member.options)).unwrap_or_default()
    }

    /// Whether a radio has been set up for the mesh. `None` for what is not ours to set up.
    pub fn has_taken(&self, link: &Interface) -> Option<bool> {
        self.radios().find(|(member, _)| member.index == link.index).map(|(_, it)| it.is_taken())
    }

    /// Whether the interface is a radio that nothing keeps from joining.
    pub fn is_unhindered(&self, interface: &str) -> bool {
        self.radios().any(|(member, radio)| member.name == interface && radio.obstacle.is_none())
    }

    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    pub fn deadline(&self) -> Option<Time> {
        self.radios().filter_map(|(_, radio)| radio.deadline()).min()
    }

    /// Scans, and gives up an address that is a duplicate. True if it is time for [`Join::follow`].
    pub fn work(&mut self, now: Time, mut driver: Option<&mut Driver>) -> bool {
        let yields = driver.as_mut().is_some_and(|driver| driver.node.take_must_move());
        let mut is_due =
            driver.as_ref().is_some_and(|driver| yields && self.move_away(now, driver));
        if self.deadline().is_none_or(|due| now < due) {
            return is_due;
        }
        let neighbours = driver.map(|driver| driver.node.neighbours(now)).unwrap_or_default();
        for Member { name, options, radio, .. } in &mut self.members {
            if let Some(radio) =
                radio.as_mut().filter(|it| it.deadline().is_some_and(|due| due <= now))
            {
                let has_neighbours =
                    neighbours.iter().any(|row| row.interface.as_ref() == Some(name));
                is_due |= radio.work(now, name, options, has_neighbours);
            }
        }
        // A radio that is about to follow what it has heard has no problem to tell.
        if !is_due {
            self.note_problems();
        }
        is_due
    }

    fn note_problems(&mut self) {
        let mut problems = Vec::new();
        for (Member { name, options, .. }, radio) in self.radios() {
            problems.extend(radio.differences(options).iter().map(|it| format!("{name}: {it}")));
        }
        problems.sort();
        problems.dedup();
        self.problems = problems;
    }

    fn move_away(&mut self, now: Time, driver: &Driver) -> bool {
        let Some(old) = self.chosen.filter(|_| self.moves.allow(now)) else { return false };
        let known = driver.routes().filter_map(|route| route.destination.parse().ok());
        let taken: Vec<Ipv4Addr> = known.chain([old.addr()]).collect();
        // By chance, since the other node may have our hardware address too.
        let Some(new) = address::pick(old.trunc(), random(), &taken) else {
            warn!("cannot move from {}, since {} is full; widen --prefix", old.addr(), old.trunc());
            return false;
        };
        warn!("moving from {} to {}, since another node has the same", old.addr(), new.addr());
        self.chosen = Some(new);
        true
    }
}
