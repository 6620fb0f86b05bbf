//! Sets the kernel settings that routing needs, and puts them back, even after a crash.
//!
//! The original values are written to a file before any is changed. The file stays locked while its
//! daemon lives, so the next daemon in that network namespace knows an orphan when it sees one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use tracing::warn;

use crate::node::host::Sysctl;

const IPV4_FORWARDING: &str = "net/ipv4/conf/all/forwarding";
const IPV6_FORWARDING: &str = "net/ipv6/conf/all/forwarding";
const IPV6_DEFAULT_FORWARDING: &str = "net/ipv6/conf/default/forwarding";

pub(crate) fn is_met(want: &Sysctl) -> bool {
    want.workable.is_empty() || read(&want.key).is_none_or(|value| want.workable.contains(&value))
}

pub(crate) fn read(key: &str) -> Option<u32> {
    fs::read_to_string(path(key)).ok()?.trim().parse().ok()
}

pub(crate) fn is_writable(key: &str) -> bool {
    File::options().write(true).open(path(key)).is_ok()
}

pub(crate) fn write(key: &str, value: u32) -> io::Result<()> {
    fs::write(path(key), value.to_string())
}

fn path(key: &str) -> PathBuf {
    Path::new("/proc/sys").join(key)
}

pub(crate) struct Sysctls {
    /// What each setting would be without the daemon.
    originals: BTreeMap<String, u32>,
    /// What each was when we last left it.
    left_at: BTreeMap<String, u32>,
    record: Option<(PathBuf, File)>,
}

impl Sysctls {
    /// Takes over what a killed daemon left.
    pub fn open() -> Self {
        let mut sysctls =
            Self { originals: BTreeMap::new(), left_at: BTreeMap::new(), record: None };
        if let Err(error) = sysctls.open_record() {
            warn!(
                "cannot keep a record in {} ({error}), so kernel settings will not be restored after a crash",
                directory().display()
            );
        }
        sysctls
    }

    /// The value that it would have without the daemon, as of [`Sysctls::follow_others`].
    pub fn original(&self, key: &str) -> Option<u32> {
        self.originals.get(key).copied().or_else(|| read(key))
    }

    /// What someone else has set meanwhile is what the host is to be left with.
    pub fn follow_others(&mut self) {
        let before = self.originals.clone();
        // These switches also set every interface's, which does not show where we had set it already.
        let ipv4 = read(IPV4_FORWARDING).unwrap_or(0);
        if self.originals.insert(IPV4_FORWARDING.into(), ipv4).is_some_and(|old| old != ipv4) {
            self.change_originals("net/ipv4/", "/forwarding", ipv4);
            self.change_originals("net/ipv4/conf/all/", "/accept_redirects", u32::from(ipv4 == 0));
        }
        if before.get(IPV6_FORWARDING) == Some(&0) && read(IPV6_DEFAULT_FORWARDING) == Some(1) {
            self.change_originals("net/ipv6/", "/forwarding", 1);
        }
        for (key, left_at) in &mut self.left_at {
            if let Some(current) = read(key).filter(|current| current != left_at) {
                *left_at = current;
                self.originals.insert(key.clone(), current);
            }
        }
        if self.originals != before {
            self.write_record();
        }
    }

    fn change_originals(&mut self, start: &str, end: &str, value: u32) {
        let matching = self
            .originals
            .iter_mut()
            .filter(|(key, _)| key.starts_with(start) && key.ends_with(end));
        matching.for_each(|(_, original)| *original = value);
    }

    /// Puts back the settings that are not among `wants`.
    pub fn release(&mut self, wants: &[Sysctl]) {
        let is_kept =
            |key: &str| key == IPV4_FORWARDING || wants.iter().any(|want| want.key == key);
        let mut released = Vec::from_iter(self.originals.extract_if(.., |key, _| !is_kept(key)));
        // It overwrites each interface's.
        released.sort_by_key(|(key, _)| key != IPV6_FORWARDING);
        for (key, value) in &released {
            self.left_at.remove(key);
            // An interface takes its settings with it.
            if read(key).is_some_and(|current| current != *value)
                && let Err(error) = write(key, *value)
            {
                warn!("cannot set {} back to {value}: {error}", path(key).display());
            }
        }
        if !released.is_empty() {
            self.write_record();
        }
    }

    /// Returns the settings that stand in the way of routing.
    pub fn apply(&mut self, wants: &[Sysctl]) -> Vec<Sysctl> {
        // All are read first, since writing one may change others.
        let known = self.originals.len();
        for Sysctl { key, .. } in wants {
            if !self.originals.contains_key(key) && is_writable(key) {
                self.originals.extend(read(key).map(|value| (key.clone(), value)));
            }
        }
        if self.originals.len() > known {
            self.write_record();
        }
        let mut is_overwritten = false;
        for Sysctl { key, value, once, .. } in wants {
            if *once && self.left_at.contains_key(key) && !is_overwritten {
                continue;
            }
            if read(key).is_some_and(|current| current != *value) {
                // The caller is told below, if it matters.
                is_overwritten |= write(key, *value).is_ok() && key == IPV6_FORWARDING;
            }
            if let Some(current) = read(key).filter(|_| self.originals.contains_key(key)) {
                self.left_at.insert(key.clone(), current);
            }
        }
        wants.iter().filter(|want| !is_met(want)).cloned().collect()
    }

    /// Unless another is known already, `value` is what the setting would be without the daemon.
    pub fn remember(&mut self, key: &str, value: u32) {
        if !self.originals.contains_key(key) {
            self.originals.insert(key.to_owned(), value);
            self.write_record();
        }
    }

    /// In place, since the lock is on this very file.
    fn write_record(&self) {
        let Some((path, file)) = &self.record else { return };
        let text: String =
            self.originals.iter().map(|(key, value)| format!("{key} {value}\n")).collect();
        let written = file.write_all_at(text.as_bytes(), 0);
        if let Err(error) = written.and_then(|()| file.set_len(text.len() as u64)) {
            warn!("cannot write {}: {error}", path.display());
        }
    }

    fn open_record(&mut self) -> io::Result<()> {
        let (directory, namespace) = (directory(), format!("sysctls-{}-", namespace_name()?));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
        let own = directory.join(format!("{namespace}{:016x}", crate::linux::random()));
        let file = File::create_new(&own)?;
        file.lock()?;
        self.record = Some((own, file));
        for entry in fs::read_dir(directory)?
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(&namespace))
        {
            if let Some(orphan) =
                File::open(entry.path()).ok().filter(|file| file.try_lock().is_ok())
            {
                for (key, value) in io::read_to_string(&orphan)?
                    .lines()
                    .filter_map(parse_line)
                    .collect::<BTreeMap<_, _>>()
                {
                    self.remember(key, value);
                }
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

impl Drop for Sysctls {
    fn drop(&mut self) {
        self.follow_others();
        self.release(&[]);
        if let Some((path, _)) = &self.record {
            let _ = fs::remove_file(path);
        }
    }
}

fn parse_line(line: &str) -> Option<(&str, u32)> {
    let (key, value) =
        line.split_once(' ').filter(|(key, _)| key.starts_with("net/") && !key.contains("/../"))?;
    Some((key, value.parse().ok()?))
}

/// systemd and the lab name one.
pub(crate) fn directory() -> PathBuf {
    // With the capabilities that the daemon has kept, even root cannot write to others' folders.
    let refuses = |path: &Path| access(path, AccessFlags::W_OK) == Err(Errno::EACCES);
    let user =
        std::env::var_os("XDG_RUNTIME_DIR").filter(|_| access("/run", AccessFlags::W_OK).is_err());
    let usual = Path::new(&user.unwrap_or("/run".into())).join("manetd");
    match std::env::var_os("RUNTIME_DIRECTORY") {
        Some(named) => named.into(),
        // The service has run here before, and left the folder to its own user.
        None if refuses(&usual) => usual.with_extension(nix::unistd::geteuid().to_string()),
        None => usual,
    }
}

/// A namespace's cookie is never used again before a reboot. Before Linux 5.14 its inode must do.
#[allow(unsafe_code)]
pub(crate) fn namespace_name() -> io::Result<String> {
    use std::os::fd::AsRawFd;

    use nix::libc;
    const SO_NETNS_COOKIE: libc::c_int = 71;

    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: no crate wraps this option. The kernel writes at most `length` bytes, the size of `cookie`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &mut length,
        )
    };
    let number = if status == 0 { cookie } else { fs::metadata("/proc/self/ns/net")?.ino() };
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(format!("{}-{number}", boot.get(..8).unwrap_or_default()))
}
