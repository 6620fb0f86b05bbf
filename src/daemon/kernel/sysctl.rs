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

/// One setting, by its path under /proc/sys.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sysctl {
    pub key: String,
    pub value: u32,
    /// The values with which routing works at all; empty if any will do.
    pub workable: &'static [u32],
    /// Set only once, since another program may manage that interface.
    pub once: bool,
}

impl Sysctl {
    /// As `sysctl -w` takes it, where a dot in an interface's name is written as a slash.
    pub fn assignment(&self) -> String {
        let parts = Vec::from_iter(self.key.split('/').map(|part| part.replace('.', "/")));
        format!("{}={}", parts.join("."), self.value)
    }

    pub fn is_met(&self) -> bool {
        self.workable.is_empty()
            || read(&self.key).is_none_or(|value| self.workable.contains(&value))
    }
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
    originals: BTreeMap<String, u32>,
    record: Option<(PathBuf, File)>,
}

impl Sysctls {
    /// Takes over what a killed daemon left.
    pub fn open() -> Self {
        let mut sysctls = Self { originals: BTreeMap::new(), record: None };
        if let Err(error) = sysctls.open_record() {
            warn!(
                "cannot keep a record in {} ({error}), so kernel settings will not be restored after a crash",
                directory().display()
            );
        }
        sysctls
    }

    /// The value from before any daemon changed it.
    pub fn original(&self, key: &str) -> Option<u32> {
        self.originals.get(key).copied().or_else(|| read(key))
    }

    /// Also restores what is no longer wanted. Returns the settings that stand in the way of routing.
    pub fn apply(&mut self, wants: &[Sysctl]) -> Vec<Sysctl> {
        let remembered = self.originals.len();
        for (key, value) in
            self.originals.extract_if(.., |key, _| wants.iter().all(|want| want.key != *key))
        {
            // An interface takes its settings with it.
            if let Err(error) = write(&key, value)
                && error.kind() != io::ErrorKind::NotFound
            {
                warn!("cannot set {} back to {value}: {error}", path(&key).display());
            }
        }
        if self.originals.len() < remembered {
            self.write_record();
        }
        for want in wants {
            if want.once && self.originals.contains_key(&want.key) {
                continue;
            }
            if let Some(current) =
                read(&want.key).filter(|&current| current != want.value && is_writable(&want.key))
            {
                self.remember(&want.key, current);
                let _ = write(&want.key, want.value);
            }
        }
        wants.iter().filter(|want| !want.is_met()).cloned().collect()
    }

    fn remember(&mut self, key: &str, value: u32) {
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
        let own = directory.join(format!("{namespace}{:016x}", crate::daemon::random()));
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
        self.apply(&[]);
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
