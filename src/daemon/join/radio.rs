//! Takes one radio into the mesh, and keeps it there.

use std::io;
use std::time::Duration;

use nix::libc;
use tracing::{info, warn};

use super::obstacles::{self, Obstacle};
use super::scans::Scans;
use super::undo::Undo;
use crate::daemon::config::join::{JoinOptions, WifiMode};
use crate::linux::links;
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::{Mode, Network, Parameters, Radio, Wiphy};
use crate::node::host::Interface;
use crate::routing::{RateLimit, Time, secs};

/// Between looks at an obstacle, since netlink announces the end of none.
const POLL: Duration = secs(2);
/// In ad hoc mode the carrier comes a while after joining. Without it for this long, we join again.
const CARRIER_WAIT: Duration = secs(30);

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Until this time.
    Waiting(Time),
    /// Up, and looking at what is on the air before it joins.
    Scanning,
    Scanned,
    Joined(Network),
    /// In a network that another program has joined.
    Borrowed,
}

/// What each step of one look at the host needs.
pub(super) struct Turn<'a> {
    pub now: Time,
    pub options: &'a JoinOptions,
    pub netlink: &'a Netlink,
    pub link: &'a Interface,
    pub undo: &'a mut Undo,
}

pub(super) struct Membership {
    radio: Radio,
    wiphy: Wiphy,
    state: State,
    /// The network that it was last in, and returns to after a reset.
    last: Option<Network>,
    scans: Scans,
    carrier_due: Option<Time>,
    /// Keeps a fight with another program, or with a driver that fails, slow.
    attempts: RateLimit,
    has_advised: bool,
    /// The driver offers 802.11s, and then refuses it, as ath10k does with some firmware.
    mesh_fails: bool,
    pub obstacle: Option<Obstacle>,
}

impl Membership {
    pub fn new(radio: Radio) -> Self {
        Self {
            radio,
            wiphy: Wiphy::default(),
            state: State::Waiting(Time::ZERO),
            last: None,
            scans: Scans::new(),
            carrier_due: None,
            attempts: RateLimit::new(secs(10), 5),
            has_advised: false,
            mesh_fails: false,
            obstacle: None,
        }
    }

    pub fn follow(&mut self, turn: &mut Turn<'_>) {
        if !self.is_as_left(turn) {
            warn!("{}: the radio has been reset, or taken out of the mesh", turn.link.name);
            self.state = State::Waiting(turn.now);
        }
        let outcome = match self.state {
            State::Waiting(_) | State::Borrowed if self.may_borrow(turn) => self.borrow(turn),
            State::Waiting(_) => self.prepare(turn),
            State::Scanned | State::Joined(_) => self.join(turn),
            State::Scanning | State::Borrowed => Ok(()),
        };
        if let Err(obstacle) = outcome {
            (self.state, self.obstacle) = (State::Waiting(turn.now + POLL), Some(obstacle));
        }
        let lacks_carrier = matches!(self.state, State::Joined(_)) && !turn.link.carrier;
        self.carrier_due =
            self.carrier_due.or(Some(turn.now + CARRIER_WAIT)).filter(|_| lacks_carrier);
    }

    fn is_as_left(&self, turn: &Turn<'_>) -> bool {
        let (link, mode) = (turn.link, self.radio.mode().ok());
        match self.state {
            State::Waiting(_) => true,
            _ if !link.up => false,
            State::Scanning | State::Scanned => matches!(mode, Some(Mode::AdHoc | Mode::MeshPoint)),
            State::Joined(Network::Mesh) => mode == Some(Mode::MeshPoint) && link.carrier,
            State::Joined(Network::Cell(_)) => {
                obstacles::is_in_cell(turn.options, &self.radio)
                    && (link.carrier || self.carrier_due.is_none_or(|due| turn.now < due))
            }
            State::Borrowed => self.may_borrow(turn),
        }
    }

    fn may_borrow(&self, Turn { options, .. }: &Turn<'_>) -> bool {
        options.mode() == WifiMode::External
            || (self.last.is_none() && obstacles::may_stay(options, &self.radio))
    }

    fn borrow(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        if !turn.link.carrier || !self.radio.mode().is_ok_and(Mode::is_peer_to_peer) {
            return Err(Obstacle::passing("no other program has joined a mesh with it yet".into()));
        }
        if let Ok(config) = self.radio.mesh_config()
            && (config.forwarding || config.nolearn == Some(false))
        {
            let before = (config.forwarding, config.nolearn.unwrap_or_default());
            turn.undo.note(|changes| changes.mesh_routing = Some(before));
            let switched = self.radio.set_mesh_routing(false, true);
            switched.map_err(|error| failure("switch off 802.11s's own routing", &error))?;
        }
        // wpa_supplicant has no setting for it, and may have joined again since we last looked.
        if turn.options.mode() == WifiMode::External
            && let Err(error) = self.radio.set_broadcast_rate(self.rate_to_ask(turn))
            && self.state != State::Borrowed
        {
            warn!("{}: cannot set the rate of broadcasts: {error}", turn.link.name);
        }
        (self.state, self.obstacle) = (State::Borrowed, None);
        Ok(())
    }

    fn prepare(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let Turn { now, options, link, .. } = *turn;
        self.wiphy = obstacles::examine(options, link, &self.radio)?;
        self.wiphy.has_mesh &= !self.mesh_fails;
        if !self.attempts.allow(now) {
            let cause = obstacles::holder(link).unwrap_or_else(|| {
                "stop the program that manages it, such as iwd, ConnMan or dhcpcd".into()
            });
            let fight = Obstacle::passing(format!("it keeps being taken out of the mesh: {cause}"));
            return Err(self.obstacle.take().unwrap_or(fight));
        }
        if !std::mem::replace(&mut self.has_advised, true) {
            let holder = options.force.then(|| obstacles::holder(link)).flatten();
            for warning in holder.into_iter().chain(obstacles::missing_country(&self.wiphy)) {
                warn!("{}: {warning}", link.name);
            }
        }
        let mode = self.radio.mode().map_err(|error| failure("read its mode", &error))?;
        let before = (mode.number(), link.up, self.radio.saves_power().unwrap_or(false));
        turn.undo.note(|changes| changes.radio = changes.radio.or(Some(before)));
        // mac80211 takes this only in managed mode, and other drivers only while they are up.
        let _ = self.radio.set_power_save(false);
        self.restart(turn, self.scans.choose(options, &self.wiphy, self.last))?;
        self.scans.restart(now);
        self.state = State::Scanning;
        Ok(())
    }

    /// Leaves the interface up, in the mode for `network`, and in no network.
    fn restart(&mut self, turn: &Turn<'_>, network: Network) -> Result<(), Obstacle> {
        let set_up = |up| links::set_up(turn.netlink, turn.link.index, up);
        set_up(false).map_err(|error| failure("take it down", &error))?;
        let mode = self.radio.set_mode(mode_for(network));
        mode.map_err(|error| self.refused(turn, network, "set its mode", &error))?;
        set_up(true).map_err(|error| self.refused(turn, network, "bring it up", &error))
    }

    /// The next attempt is in ad hoc mode, if it is 802.11s that the driver cannot do.
    fn refused(
        &mut self,
        turn: &Turn<'_>,
        network: Network,
        action: &str,
        error: &io::Error,
    ) -> Obstacle {
        let has_choice = turn.options.mode() == WifiMode::Auto && self.wiphy.has_ad_hoc;
        if network == Network::Mesh && has_choice && is_unsupported(error) {
            self.mesh_fails = true;
            return Obstacle::passing(format!(
                "cannot {action} for 802.11s: {error}; trying ad hoc mode"
            ));
        }
        failure(action, error)
    }

    fn join(&mut self, turn: &Turn<'_>) -> Result<(), Obstacle> {
        let Turn { now, options, link, .. } = *turn;
        let network = self.scans.choose(options, &self.wiphy, self.last);
        if self.state == State::Joined(network) {
            return Ok(());
        }
        if self.state != State::Scanned || self.radio.mode().ok() != Some(mode_for(network)) {
            info!("{}: following the ad hoc nodes of {:?} on the air", link.name, options.name());
            self.restart(turn, network)?;
        }
        let (name, mhz) = (options.name(), options.mhz());
        let broadcast_rate = self.rate_to_ask(turn);
        let join = |ht| self.radio.join(&Parameters { name, network, mhz, ht, broadcast_rate });
        let joined = match join(options.ht != Some(false)) {
            // The Pi's own radio refuses, and its firmware then chooses the rates.
            Err(error) if options.ht != Some(false) && is_unsupported(&error) => join(false),
            outcome => outcome,
        };
        joined.map_err(|error| self.refused(turn, network, "join", &error))?;
        if let Err(error) = self.radio.set_power_save(false)
            && error.raw_os_error() != Some(libc::EOPNOTSUPP)
        {
            warn!("{}: cannot switch power saving off: {error}", link.name);
        }
        self.scans.restart(now + POLL);
        (self.state, self.last, self.obstacle) = (State::Joined(network), Some(network), None);
        Ok(())
    }

    fn rate_to_ask(&self, Turn { options, link, .. }: &Turn<'_>) -> u32 {
        // Another program may have chosen the channel.
        let mhz = self.radio.mhz().filter(|_| options.mode() == WifiMode::External);
        let mhz = mhz.unwrap_or(options.mhz());
        let is_dual_band = self.radio.wiphy(mhz).is_ok_and(|wiphy| wiphy.has_5_ghz);
        options.rate_to_ask(driver(link).as_deref(), is_dual_band && mhz < 5000)
    }

    pub fn is_taken(&self) -> bool {
        !matches!(self.state, State::Waiting(_))
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.state {
            State::Waiting(until) => Some(until),
            State::Scanning | State::Joined(_) => Some(self.scans.due),
            State::Scanned | State::Borrowed => None,
        }
    }

    /// To be called at the deadline. True if it is time for [`Membership::follow`].
    pub fn work(
        &mut self,
        now: Time,
        name: &str,
        options: &JoinOptions,
        has_neighbours: bool,
    ) -> bool {
        let mut own = match &mut self.state {
            State::Waiting(until) => {
                *until = now + POLL;
                return true;
            }
            State::Joined(_) if self.carrier_due.is_some_and(|due| due <= now) => {
                self.scans.restart(now + POLL);
                return true;
            }
            State::Joined(network) => Some(*network),
            _ => None,
        };
        if !self.scans.step(now, (name, &self.radio), options, own, has_neighbours) {
            return false;
        }
        if own.is_none() {
            self.state = State::Scanned;
        } else if let Some(cell) = self.radio.joined_cell().filter(|_| own != Some(Network::Mesh)) {
            // The Pi's own radio may have joined another cell than it was asked to.
            own = Some(cell);
            (self.state, self.last) = (State::Joined(cell), own);
        }
        own != Some(self.scans.choose(options, &self.wiphy, self.last))
    }

    /// Where it is, to follow "routing as ADDRESS". `None` while it is in no network.
    pub fn place(&self, options: &JoinOptions) -> Option<String> {
        let kind = match self.state {
            State::Joined(Network::Mesh) => "802.11s mesh",
            State::Joined(Network::Cell(_)) => "ad hoc cell",
            State::Borrowed => return Some(" in the network that another program joined".into()),
            _ => return None,
        };
        Some(format!(" in the {kind} {:?} on channel {}", options.name(), options.channel()))
    }

    pub fn differences(&self, options: &JoinOptions) -> Vec<String> {
        match self.state {
            State::Joined(own) => self.scans.differences(options, own).collect(),
            _ => Vec::new(),
        }
    }
}

fn driver(link: &Interface) -> Option<String> {
    let path = std::fs::read_link(format!("/sys/class/net/{}/device/driver", link.name)).ok()?;
    Some(path.file_name()?.to_string_lossy().into_owned())
}

fn mode_for(network: Network) -> Mode {
    if network == Network::Mesh { Mode::MeshPoint } else { Mode::AdHoc }
}

fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP))
}

fn failure(action: &str, error: &io::Error) -> Obstacle {
    let cure = match error.raw_os_error() {
        Some(libc::ERFKILL) => return Obstacle::passing(obstacles::soft_block()),
        Some(libc::EBUSY) => {
            "; it may be in a bridge, or another interface may use the radio: `iw dev` lists them, \
             and `systemctl stop wpa_supplicant` removes a P2P device"
        }
        _ if is_unsupported(error) => "; try another --wifi-mode, --channel or --broadcast-rate",
        _ => "",
    };
    Obstacle::passing(format!("cannot {action}: {error}{cure}"))
}
