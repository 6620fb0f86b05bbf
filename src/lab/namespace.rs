//! Network namespaces, and the rights to make them.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use caps::{CapSet, Capability};
use netlink_packet_route::link::{LinkFlags, LinkHeader};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use crate::linux::netlink::Netlink;
use crate::linux::sysctl;
use crate::routing::Addr;
use crate::scenario::capture::mac_of_node;

pub(super) const INTERFACE: &str = "wlan0";
const PREFIX_LENGTH: u8 = 16;
const LOOPBACK_INDEX: u32 = 1;
const NO_PATH: Option<&str> = None;

pub(super) struct Namespace(File);

/// Without the capabilities of root, becomes root of a new user namespace.
pub(super) fn gain_rights() -> Result<()> {
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
    if !has(Capability::CAP_SYS_ADMIN) || !has(Capability::CAP_NET_ADMIN) {
        become_root().context(
            "cannot make a user namespace, which a lab needs unless it runs as root\nRun it with sudo, or in Docker with \
             --cap-add NET_ADMIN --cap-add SYS_ADMIN --device /dev/net/tun",
        )?;
    }
    // Two descriptors a node soon pass the usual soft limit.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most)?;
    // A container mounts /proc/sys read-only. Only our own view changes, and only the lab's
    // namespaces are written to.
    if nix::sys::statvfs::statvfs("/proc/sys")?
        .flags()
        .contains(nix::sys::statvfs::FsFlags::ST_RDONLY)
    {
        private_mounts()
            .and_then(|()| {
                mount(
                    NO_PATH,
                    "/proc/sys",
                    NO_PATH,
                    MsFlags::MS_REMOUNT | MsFlags::MS_BIND,
                    NO_PATH,
                )
            })
            .context(
                "/proc/sys is read-only; in Docker, pass --security-opt systempaths=unconfined",
            )?;
    }
    Ok(())
}

fn become_root() -> io::Result<()> {
    let (user, group) = (nix::unistd::geteuid(), nix::unistd::getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

fn private_mounts() -> nix::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NO_PATH, "/", NO_PATH, MsFlags::MS_REC | MsFlags::MS_SLAVE, NO_PATH)
}

/// Moves this process, which must have one thread, to a node of the lab that `owner` keeps.
pub(super) fn enter(owner: u32, network: &Path, resolver: Option<&Path>) -> Result<()> {
    let theirs = |kind: &str| -> io::Result<Option<File>> {
        let file = File::open(format!("/proc/{owner}/ns/{kind}"))?;
        Ok((file.metadata()?.ino() != fs::metadata(format!("/proc/self/ns/{kind}"))?.ino())
            .then_some(file))
    };
    let (user, network) = (theirs("user")?, File::open(network)?);
    user.map_or(Ok(()), |user| setns(user, CloneFlags::CLONE_NEWUSER))?;
    setns(network, CloneFlags::CLONE_NEWNET)?;
    // Where mounting is forbidden, all else still works.
    if private_mounts().is_ok() {
        // So that /sys/class/net shows the node's interfaces.
        _ = mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NO_PATH);
        _ = resolver
            .map(|it| mount(Some(it), "/etc/resolv.conf", NO_PATH, MsFlags::MS_BIND, NO_PATH));
    }
    Ok(())
}

/// A thread that changes its namespace may be unable to return, so each visit gets a new one.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .map_err(|_| anyhow!("a thread of the lab has failed"))?
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Namespace {
    /// A new host with nothing but a loopback interface.
    pub fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            let up = LinkHeader {
                index: LOOPBACK_INDEX,
                flags: LinkFlags::Up,
                change_mask: LinkFlags::Up,
                ..LinkHeader::default()
            };
            Netlink::open()?.request(nix::libc::RTM_SETLINK, 0, &up)?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    /// A new node with its interface up. Only a `foreign` daemon gets any help with sysctls.
    pub fn with_radio(index: usize, foreign: bool) -> Result<(Self, SyncDevice)> {
        let namespace = Self::new()?;
        let tap = namespace.visit(|| {
            // These fail only on a kernel without IPv6.
            let _ = ["accept_dad", "router_solicitations"]
                .map(|name| sysctl::write(&format!("net/ipv6/conf/default/{name}"), 0));
            // A new namespace inherits these from the host, and a lab must be the same on any.
            for (key, stock, helped) in [
                ("ip_forward", 0, 1),
                ("conf/all/send_redirects", 1, 0),
                ("conf/default/send_redirects", 1, 0),
                ("conf/all/rp_filter", 0, 0),
                ("conf/default/rp_filter", 0, 0),
            ] {
                sysctl::write(&format!("net/ipv4/{key}"), if foreign { helped } else { stock })?;
            }
            let address = std::net::Ipv4Addr::from(Addr::of_node(index));
            let tap = DeviceBuilder::new()
                .name(INTERFACE)
                .layer(Layer::L2)
                .mac_addr(mac_of_node(index))
                .ipv4(address, PREFIX_LENGTH, None);
            let tap = tap.mtu(1500).build_sync().context(
                "cannot make a TAP device; is /dev/net/tun there, and open to this user?",
            )?;
            tap.set_nonblocking(true)?;
            Ok(tap)
        })?;
        Ok((namespace, tap))
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Sockets that `work` opens stay in the namespace.
    pub fn visit<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(self.0.as_fd(), CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// By which other processes of this user can open it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// Has the command run here, and die with the thread that starts it.
    #[allow(unsafe_code)]
    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        let namespace = self.0.try_clone()?;
        let prepare = move || {
            setns(namespace.as_fd(), CloneFlags::CLONE_NEWNET)?;
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(SigSet::empty().thread_set_mask()?)
        };
        // SAFETY: between fork and exec, `prepare` makes three system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
        Ok(())
    }
}
