//! A network namespace with a folder of its own, and running things in it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sched::{CloneFlags, setns, unshare};
use serde_json::Value;
use tempfile::TempDir;

use super::{MANETD, Process, eventually, fails, json, manetd, succeeds};

pub struct Host {
    pub(super) namespace: File,
    folder: TempDir,
    logs: AtomicUsize,
}

/// Of a lab's node.
pub fn address(node: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 77, 0, 1).to_bits() + node as u32)
}

/// Two hosts with the addresses of nodes 0 and 1, joined by `eth0`.
pub fn wired_pair() -> [Host; 2] {
    let [a, b] = [Host::new(), Host::new()];
    a.wire("eth0", "10.77.0.1/16", &b, "10.77.0.2/16");
    [a, b]
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let outcome = std::thread::scope(|scope| scope.spawn(work).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Host {
    /// With nothing but a loopback interface, and not forwarding whatever this machine does.
    pub fn new() -> Self {
        let host = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            Self::at("/proc/thread-self/ns/net".as_ref())
        });
        host.set_up("lo", true);
        host.set_sysctl("ipv4/ip_forward", 0);
        host.set_sysctl("ipv6/conf/default/accept_dad", 0);
        host
    }

    pub(super) fn at(namespace: &Path) -> Self {
        let (namespace, folder) = (File::open(namespace).unwrap(), TempDir::new().unwrap());
        Self { namespace, folder, logs: AtomicUsize::new(0) }
    }

    /// Sockets that `work` opens, and programs that it starts, stay in the namespace.
    pub fn visit<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a private file in one step. Programs find it in their working directory.
    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path("draft"), text).unwrap();
        fs::set_permissions(self.path("draft"), fs::Permissions::from_mode(0o600)).unwrap();
        fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    /// A copy of the program that any user can run, in a folder that any can write to.
    pub fn public_manetd(&self) -> PathBuf {
        fs::set_permissions(self.folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
        // Written by this process, the file could still be open in another test's child, and refuse to run.
        succeeds(Command::new("install").arg(MANETD).arg(self.path("manetd")));
        self.path("manetd")
    }

    fn at_home<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.current_dir(self.folder.path()).env("RUNTIME_DIRECTORY", self.path("run"))
    }

    /// In the namespaces of the calling thread, which should be on a [`Host::visit`].
    pub fn spawn_here(&self, command: &mut Command) -> Process {
        let log = self.path(&format!("{}.log", self.logs.fetch_add(1, Ordering::Relaxed)));
        Process::spawn(self.at_home(command), log)
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        self.visit(|| self.spawn_here(command))
    }

    /// Starts a daemon, and returns when it answers.
    #[track_caller]
    pub fn start(&self, arguments: &str) -> Process {
        self.await_daemon(self.spawn(&mut manetd(arguments)))
    }

    #[track_caller]
    pub fn await_daemon(&self, mut daemon: Process) -> Process {
        eventually("the daemon answers", || {
            assert!(daemon.is_running(), "the daemon has ended:\n{}", daemon.log());
            self.visit(|| manetd("status").output().unwrap().status.success())
        });
        daemon
    }

    pub fn run(&self, command: &mut Command) -> String {
        self.visit(|| succeeds(self.at_home(command)))
    }

    /// What manetd says as it fails with these arguments.
    pub fn refusal(&self, arguments: &str) -> String {
        self.visit(|| fails(self.at_home(&mut manetd(arguments))))
    }

    /// Runs `manetd QUESTION --json`.
    pub fn ask(&self, question: &str) -> Value {
        self.visit(|| json(manetd(question).arg("--json")))
    }

    /// One of the daemon's counters, such as `rejected/malformed`.
    pub fn counter(&self, path: &str) -> u64 {
        self.ask("status").pointer(&format!("/counters/{path}")).map_or(0, |n| n.as_u64().unwrap())
    }

    /// The first row that `manetd LIST --json` has with this value under this key, or null.
    pub fn row(&self, list: &str, key: &str, value: &str) -> Value {
        let rows = self.ask(list);
        rows.as_array().unwrap().iter().find(|row| row[key] == value).cloned().unwrap_or_default()
    }

    /// `key` is a path under /proc/sys/net.
    pub fn set_sysctl(&self, key: &str, value: u32) {
        self.visit(|| fs::write(format!("/proc/sys/net/{key}"), value.to_string())).unwrap();
    }

    /// Every setting of every interface.
    pub fn sysctls(&self) -> BTreeMap<String, String> {
        let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
        let root = Path::new("/proc/sys/net");
        self.visit(|| {
            let groups = ["ipv4/conf", "ipv4/neigh", "ipv6/conf"].map(|group| root.join(group));
            let files = groups.into_iter().flat_map(entries).flat_map(entries);
            let read = |file: PathBuf| {
                let value = fs::read_to_string(&file).ok()?.trim().to_owned();
                Some((file.strip_prefix(root).unwrap().display().to_string(), value))
            };
            files.filter_map(read).collect()
        })
    }

    /// Fails unless every setting is as it was `before`.
    #[track_caller]
    pub fn assert_sysctls(&self, before: &BTreeMap<String, String>) {
        let mut changed = self.sysctls();
        changed.retain(|key, value| before.get(key) != Some(value));
        assert!(changed.is_empty(), "not restored: {changed:?}");
    }

    /// A figure of the kernel's, such as `FragCreates` of `Ip`.
    pub fn statistic(&self, group: &str, name: &str) -> u64 {
        let table = self.visit(|| fs::read_to_string("/proc/thread-self/net/snmp").unwrap());
        let mut rows = table.lines().filter(|line| line.starts_with(&format!("{group}:")));
        let (names, values) = (rows.next().unwrap().split(' '), rows.next().unwrap().split(' '));
        names.zip(values).find(|pair| pair.0 == name).unwrap().1.parse().unwrap()
    }
}
