//! Listing tests, skipping them, and keeping them away from the machine's own network.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::{OnceLock, RwLock};

use libtest_mimic::{Completion, Trial};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, SFlag, mknod};
use nix::unistd::{getegid, geteuid};

#[derive(Clone, Copy, PartialEq)]
enum Rights {
    Root,
    UserNamespace,
    None,
}

const TUN: &str = "/dev/net/tun";

static RIGHTS: OnceLock<Rights> = OnceLock::new();

struct Skipped(String);

/// Defines a module's `all`. A test followed by a list runs once for each string in it.
macro_rules! tests {
    ($($test:ident $(for $cases:expr)?),* $(,)?) => {
        pub fn all() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().trim_start_matches("kernel::");
            let mut all = Vec::new();
            $(
                let name = format!("{module}::{}", stringify!($test));
                all.extend($crate::support::tests!(@trials name, $test $(, $cases)?));
            )*
            all
        }
    };
    (@trials $name:ident, $test:ident) => { [$crate::support::trial($name, $test)] };
    (@trials $name:ident, $test:ident, $cases:expr) => {
        $cases.map(|case: &'static str| {
            let label = case.replace(" --forwarding ", "_");
            $crate::support::trial(format!("{}::{label}", $name), move || $test(case))
        })
    };
}
pub(crate) use tests;

/// Moves the process to an empty network namespace. It must still have only one thread.
pub fn isolate() {
    let (user, group) = (geteuid(), getegid());
    let become_root = || {
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        std::fs::write("/proc/self/gid_map", format!("0 {group} 1"))
    };
    RIGHTS.get_or_init(|| match unshare(CloneFlags::CLONE_NEWNET) {
        Ok(()) => Rights::Root,
        Err(_) if become_root().is_ok() => Rights::UserNamespace,
        Err(_) => Rights::None,
    });
    let closed = std::fs::metadata(TUN).ok().filter(|device| device.mode() & 0o006 != 0o006);
    if let Some(device) = closed.filter(|_| RIGHTS.get() == Some(&Rights::Root))
        && let Err(error) = make_own_tun_node(device.rdev())
    {
        eprintln!("cannot give the tests a {TUN} of their own: {error}");
    }
}

/// udev opens the device to all users, and a machine without udev does not. The tests then get the
/// usual one in a mount namespace, and the machine's own stays as it is.
fn make_own_tun_node(device: u64) -> std::io::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    mount(Some("tmpfs"), "/dev/net", Some("tmpfs"), MsFlags::empty(), Some("mode=755"))?;
    mknod(TUN, SFlag::S_IFCHR, Mode::empty(), device)?;
    std::fs::set_permissions(TUN, std::fs::Permissions::from_mode(0o666))
}

pub fn trial(name: String, test: impl FnOnce() + Send + 'static) -> Trial {
    // Forty daemons that wait for a processor look like forty broken links, so those tests run alone.
    static MACHINE: RwLock<()> = RwLock::new(());
    let runs_alone = name.contains("forty_nodes");
    let run = move || {
        let _guards = (runs_alone.then(|| MACHINE.write()), (!runs_alone).then(|| MACHINE.read()));
        if RIGHTS.get() == Some(&Rights::None) {
            skip("it needs root or user namespaces");
        }
        if std::fs::File::options().write(true).open(TUN).is_err() {
            skip("it needs /dev/net/tun");
        }
        test();
    };
    Trial::ignorable_test(name, || match catch_unwind(AssertUnwindSafe(run)) {
        Ok(()) => Ok(Completion::Completed),
        Err(panic) => match panic.downcast::<Skipped>() {
            Ok(skipped) => Ok(Completion::ignored_with(format!("skipped: {}", skipped.0))),
            Err(panic) => resume_unwind(panic),
        },
    })
}

/// Ends the test as skipped, or in CI as failed.
pub fn skip(why: &str) -> ! {
    assert!(std::env::var_os("CI").is_none(), "this test cannot run: {why}");
    resume_unwind(Box::new(Skipped(why.to_owned())))
}

pub fn need_tool(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(name)).find(|tool| tool.exists());
    found.unwrap_or_else(|| skip(&format!("it needs {name}")))
}

pub fn need_root() {
    if RIGHTS.get() != Some(&Rights::Root) {
        skip("it needs the real root, to become another user");
    }
}
