//! A lab's folder, with its logs, positions and socket. Its owner holds a lock there, so a folder
//! without a lock is that of a lab whose owner was killed, and any command can clear it away.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

/// In the environment of everything started in a lab, whatever becomes of its parents.
const MARK_VARIABLE: &str = "MANETD_LAB_ID";
const LOCK: &str = "lock";

pub(crate) struct Folder {
    pub path: PathBuf,
    mark: String,
    _lock: File,
}

pub(crate) fn check_name(name: &str) -> Result<String, String> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_plain && (1..=32).contains(&name.len()) {
        Ok(name.to_owned())
    } else {
        Err("expected up to 32 letters, digits, - and _".into())
    }
}

fn root() -> PathBuf {
    std::env::temp_dir().join(format!("manetd-labs-{}", geteuid()))
}

impl Folder {
    pub fn create(name: &str) -> Result<Self> {
        let turn = lock_root()?;
        let path = root().join(name);
        if path.exists() {
            bail!(
                "a lab named {name} is already up; end it with `manetd lab down`, or choose another with --name"
            );
        }
        DirBuilder::new()
            .mode(0o700)
            .create(&path)
            .with_context(|| format!("cannot make {}", path.display()))?;
        let (lock, mark) =
            (File::create(path.join(LOCK))?, format!("{:016x}", crate::linux::random()));
        lock.lock()?;
        fs::write(path.join(LOCK), &mark)?;
        let folder = Self { path, mark, _lock: lock };
        // Dropping the folder takes this lock too.
        drop(turn);
        fs::create_dir(folder.programs())?;
        symlink(std::env::current_exe()?, folder.programs().join("manetd"))?;
        Ok(folder)
    }

    /// For a lab that nobody needs to find.
    pub fn unnamed(purpose: &str) -> Result<Self> {
        Self::create(&format!("{purpose}.{:08x}", crate::linux::random() as u32))
    }

    /// The names of the labs that are up, each with its folder.
    pub fn running() -> Result<Vec<(String, PathBuf)>> {
        let turn = lock_root()?;
        let folders = fs::read_dir(root())?.flatten();
        let mut labs: Vec<_> = folders
            .map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
            .collect();
        labs.retain(|(name, _)| check_name(name).is_ok());
        labs.sort();
        let _ = fs::remove_dir(root());
        drop(turn);
        Ok(labs)
    }

    /// Where this very program goes by the name `manetd`, installed or not.
    pub fn programs(&self) -> PathBuf {
        self.path.join("bin")
    }

    pub fn log(&self, node: usize) -> PathBuf {
        self.path.join(format!("{node}.log"))
    }

    pub fn position(&self, node: usize) -> PathBuf {
        self.path.join(format!("{node}.position"))
    }

    pub fn mark(&self) -> (&'static str, &str) {
        (MARK_VARIABLE, &self.mark)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        clear(&self.path);
        let Some(root) = self.path.parent() else { return };
        if let Ok(_turn) = File::open(root).and_then(|turn| turn.lock().map(|()| turn)) {
            let _ = fs::remove_dir(root);
        }
    }
}

/// Locks the folder of all labs, and clears away the orphans in it.
fn lock_root() -> Result<File> {
    let root = root();
    loop {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&root)
            .with_context(|| format!("cannot make {}", root.display()))?;
        let turn = match File::open(&root) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            turn => turn.with_context(|| format!("cannot open {}", root.display()))?,
        };
        turn.lock()?;
        let locked = turn.metadata()?;
        // The last lab to end removes the folder, perhaps while we waited.
        let Some(found) = fs::symlink_metadata(&root).ok().filter(|_| locked.nlink() > 0) else {
            continue;
        };
        ensure!(
            found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0,
            "{} is not this user's private folder",
            root.display()
        );
        for folder in fs::read_dir(&root)?.flatten().map(|entry| entry.path()) {
            if File::open(folder.join(LOCK)).map_or(true, |lock| lock.try_lock().is_ok()) {
                clear(&folder);
            }
        }
        return Ok(turn);
    }
}

/// Ends the processes that were started in this lab, which frees its namespaces, and removes its files.
fn clear(folder: &Path) {
    if let Some(mark) = fs::read_to_string(folder.join(LOCK)).ok().filter(|mark| !mark.is_empty()) {
        let entry = format!("{MARK_VARIABLE}={mark}");
        let is_marked = |pid: &i32| {
            fs::read(format!("/proc/{pid}/environ"))
                .is_ok_and(|all| all.split(|&byte| byte == 0).any(|each| each == entry.as_bytes()))
        };
        let processes = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        for pid in processes.filter(is_marked).map(Pid::from_raw).filter(|&pid| pid != Pid::this())
        {
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
    let _ = fs::remove_dir_all(folder);
}
