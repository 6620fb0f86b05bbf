//! Puts an interface back as it was, even after a crash.
//!
//! What is to be undone is written to a file before it is done. The daemon holds an exclusive lock on
//! that file, and a child, `manetd restore`, waits for a shared one, which it gets when the daemon
//! dies. If both are killed, the next daemon to join on that interface finds the file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use nix::sys::signal::{SigSet, Signal};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::daemon::control::client;
use crate::daemon::forwarding::{Forwarding, read_host};
use crate::daemon::radio_mtu;
use crate::linux::closure::Closed;
use crate::linux::links::{self, dump_links};
use crate::linux::multicast::Delivery;
use crate::linux::netlink::Netlink;
use crate::linux::nl80211::{Mode, Radio};
use crate::linux::redirect::Redirect;
use crate::linux::sysctl;
use crate::node::host::Interface;
use crate::routing::{millis, secs};

/// The longest that a new daemon waits for what is left of a crashed one.
const PATIENCE: Duration = secs(20);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Changes {
    index: u32,
    /// The address that we added, and its prefix length.
    address: Option<(std::net::Ipv4Addr, u8)>,
    /// The radio before we first took it: its mode's number, whether it was up, and saved power.
    pub radio: Option<(u32, bool, bool)>,
    /// `forwarding` and `nolearn` in a mesh that another program has joined.
    pub mesh_routing: Option<(bool, bool)>,
}

/// Undoes its changes when dropped.
pub(super) struct Undo {
    changes: Changes,
    record: Option<(PathBuf, File)>,
    restorer: Option<Child>,
}

impl Undo {
    /// First undoes what a killed daemon left. `None` if a living one has the interface.
    pub fn open(link: &Interface) -> Option<Self> {
        let changes = Changes { index: link.index, ..Changes::default() };
        let mut undo = Self { changes, record: None, restorer: None };
        match undo.open_record() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
            Err(error) => warn!("{}: a crash may leave it as manetd set it up: {error}", link.name),
            Ok(()) => {}
        }
        Some(undo)
    }

    fn open_record(&mut self) -> io::Result<()> {
        let (directory, path) = (sysctl::directory(), record_path(self.changes.index)?);
        let about = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
        };
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory).map_err(about)?;
        if let Ok(left) = File::open(&path) {
            // A daemon's lock refuses this. A restorer's does not, and is soon given up.
            left.try_lock_shared()?;
            left.lock()?;
            if let Some(changes) = read(&left) {
                changes.undo().unwrap_or_else(|error| warn!("{error:#}"));
                File::create(&path)?;
            }
            let _ = fs::remove_file(&path);
        }
        let file = File::create_new(&path).map_err(about)?;
        file.lock()?;
        self.record = Some((path.clone(), file));
        let mut restorer = Command::new("/proc/self/exe");
        // In a group of its own, so that what is typed at the terminal does not reach it.
        restorer.arg0("manetd").arg("restore").arg(&path).process_group(0);
        self.restorer = Some(restorer.stdin(Stdio::null()).stdout(Stdio::null()).spawn()?);
        Ok(())
    }

    /// To be called before the change is made.
    pub fn note(&mut self, change: impl FnOnce(&mut Changes)) {
        change(&mut self.changes);
        let Some((path, file)) = &self.record else { return };
        // Always as long, so that one write replaces all of it.
        let text = format!("{:200}", serde_json::to_string(&self.changes).unwrap_or_default());
        if let Err(error) = file.write_all_at(text.as_bytes(), 0) {
            warn!("cannot write {}: {error}", path.display());
        }
    }

    pub fn address(&self) -> Option<Ipv4Net> {
        self.changes.address()
    }

    /// Makes `wanted` the one address of ours on the interface. True if that took a change.
    pub fn set_address(
        &mut self,
        netlink: &Netlink,
        link: &Interface,
        wanted: Option<Ipv4Net>,
    ) -> io::Result<bool> {
        let present = self.address().filter(|net| link.addresses.contains(net));
        if (present, self.address()) == (wanted, wanted) {
            return Ok(false);
        }
        present.map_or(Ok(()), |net| links::remove_address(netlink, link, net))?;
        self.note(|changes| changes.address = wanted.map(|net| (net.addr(), net.prefix_len())));
        wanted.map_or(Ok(()), |net| links::add_address(netlink, link, net))?;
        Ok(true)
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        self.changes.undo().unwrap_or_else(|error| warn!("{error:#}"));
        if let Some((path, file)) = self.record.take() {
            let _ = file.set_len(0).and(fs::remove_file(path));
        }
        if let Some(mut restorer) = self.restorer.take() {
            let _ = restorer.kill().and(restorer.wait());
        }
    }
}

impl Changes {
    fn address(&self) -> Option<Ipv4Net> {
        self.address.and_then(|(address, length)| Ipv4Net::new(address, length).ok())
    }

    fn undo(&self) -> Result<()> {
        let netlink = Netlink::open()?;
        let Some(link) = dump_links(&netlink)?.into_iter().find(|link| link.index == self.index)
        else {
            return Ok(());
        };
        let address = self.address().filter(|net| link.addresses.contains(net));
        let removed = address.map_or(Ok(()), |net| links::remove_address(&netlink, &link, net));
        let radio =
            Radio::open(link.index).map_or(Ok(()), |it| self.undo_radio(&netlink, &link, &it));
        removed.and(radio).with_context(|| format!("cannot put {} back as it was", link.name))
    }

    fn undo_radio(&self, netlink: &Netlink, link: &Interface, radio: &Radio) -> io::Result<()> {
        let mode = radio.mode()?;
        if let (Some((forwarding, nolearn)), Mode::MeshPoint, true) =
            (self.mesh_routing, mode, link.carrier)
        {
            radio.set_mesh_routing(forwarding, nolearn)?;
        }
        let Some((was, was_up, saved_power)) = self.radio else { return Ok(()) };
        if matches!(mode, Mode::AdHoc | Mode::MeshPoint) {
            links::set_up(netlink, link.index, false)?;
            radio.set_mode(Mode::of(was))?;
        } else if link.up {
            // Another program has taken it since, and someone may be logged in through it.
            return Ok(());
        }
        let raised = links::set_up(netlink, link.index, was_up);
        if saved_power {
            // A driver that refuses this also refused to switch it off.
            let _ = radio.set_power_save(true);
        }
        raised.or_else(|error| match error.raw_os_error() {
            Some(nix::libc::ERFKILL) => Ok(()),
            _ => Err(error),
        })
    }
}

fn record_path(interface: u32) -> io::Result<PathBuf> {
    Ok(sysctl::directory().join(format!("join-{}-{interface}", sysctl::namespace_name()?)))
}

/// Waits until no child of a crashed daemon is at work on these interfaces. One that is still being
/// started holds the daemon's own lock and sockets, and only a living daemon answers.
pub(crate) fn await_restorers(interfaces: &[String]) {
    let began = Instant::now();
    for name in interfaces {
        let index = nix::net::if_::if_nametoindex(name.as_str()).map_err(io::Error::from);
        let Ok(record) = index.and_then(record_path).and_then(File::open) else { continue };
        let is_alive = || {
            let statuses = client::running().into_iter().map(|(_, status)| status);
            statuses.flat_map(|status| status.interfaces).any(|row| row.name == *name)
        };
        while record.try_lock().is_err() && !is_alive() && began.elapsed() < PATIENCE {
            std::thread::sleep(millis(20));
        }
    }
}

fn read(file: &File) -> Option<Changes> {
    serde_json::from_str(&io::read_to_string(file).ok()?).ok()
}

/// `manetd restore`: waits for the daemon that started it to end, and undoes what that has left.
pub(crate) fn restore(path: &Path) -> Result<()> {
    // systemd ends a crashed daemon's children, and a signal sent by name comes here too.
    SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block()?;
    nix::sys::prctl::set_name(c"manetd-restore")?;
    let daemon = parent_id();
    let file = match File::options().read(true).write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened.with_context(|| format!("cannot open {}", path.display()))?,
    };
    file.lock_shared()?;
    let Some(changes) = read(&file) else { return Ok(()) };
    // A dying process gives up its locks one by one, and its children after that.
    for _ in (0..200).take_while(|_| parent_id() == daemon) {
        std::thread::sleep(millis(10));
    }
    let outcome = stop_forwarding(changes.index).and(changes.undo());
    // A link that is still in the mesh stays closed.
    if changes.radio.is_some() {
        let netlink = Rc::new(Netlink::open()?);
        radio_mtu::set(&netlink, changes.index, None);
        drop(Closed::new(netlink, changes.index));
    }
    file.set_len(0).and(fs::remove_file(path))?;
    outcome
}

fn stop_forwarding(interface: u32) -> Result<()> {
    let netlink = Rc::new(Netlink::open()?);
    let host = read_host(&netlink, dump_links(&netlink)?, 0)?;
    let ours = host.links.iter().filter(|link| link.index == interface);
    // Each takes over what the daemon left, and removes it when dropped.
    Forwarding::new(netlink.clone())
        .take_over(&host, &Vec::from_iter(ours.map(|it| it.name.clone())));
    drop((Delivery::new(netlink.clone(), interface), Redirect::new(netlink, interface)));
    Ok(())
}
