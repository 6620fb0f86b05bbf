//! Starting in difficult places: by mistake, without privileges, in a container, under systemd.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use caps::{CapSet, Capability};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::route::RouteMessage;
use nix::libc;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use crate::support::*;

tests! {
    mistakes_are_named,
    missing_privileges_are_named,
    a_second_daemon_is_refused_and_disturbs_nothing,
    read_only_sysctls_are_named_or_lived_with,
    three_capabilities_are_enough for ["aodv", "dsr"],
    root_gives_up_its_other_capabilities,
    systemd_hears_of_readiness_and_health,
    no_refusal_by_the_kernel_is_lost,
}

fn mistakes_are_named() {
    let [host, _other] = wired_pair();
    for (arguments, expected) in [
        ("--proto mdsvd eth0", "did you mean \"mdsdv\"?"),
        ("statsu", "did you mean \"status\"?"),
        ("--proto aodv doctor eth0", "`doctor` is a command, and must be the first argument"),
        ("hosts", "did you mean \"nodes\"?"),
        ("ping robot", "did you mean \"trace\"?"),
        ("frobnicate", "there is no command or interface"),
        ("eth0 neighbors", "`neighbors` is a command"),
        ("--proto aodv", "name an interface"),
        ("--join eth0", "\"eth0\" is the mesh's name; name an interface too"),
        ("--proto dsr --forwarding kernel eth0", "use tunnel forwarding"),
        ("--set link_retyr=1 eth0", "did you mean \"link_retry\"?"),
        ("--announce 10.1.2.3/7 eth0", "did you mean 10.0.0.0/7?"),
        ("--join air eth0", "--join needs a key"),
        ("--plaintext eth0", "--plaintext does nothing without a key"),
        ("--key-file absent eth0", "cannot use the key file absent"),
    ] {
        assert_has(&host.refusal(arguments), &[expected]);
    }
    host.start("eht0").await_log("there is no such interface; did you mean \"eth0\"?");
}

fn missing_privileges_are_named() {
    let [host, _other] = wired_pair();
    host.visit(|| {
        caps::drop(None, CapSet::Bounding, Capability::CAP_NET_ADMIN).unwrap();
        for arguments in ["eth0", "doctor eth0"] {
            assert_has(&fails(&mut manetd(arguments)), &["lacks: CAP_NET_ADMIN", "sudo"]);
        }
    });
}

fn a_second_daemon_is_refused_and_disturbs_nothing() {
    let lab = Lab::up(&format!("line:3 {CALM}"));
    lab.flow(0, 2).settle();
    let (before, deleted) = (lab[1].sysctls(), lab[1].watch_deletions());
    for arguments in ["wlan0", "--proto aodv wlan0"] {
        assert_has(&lab[1].refusal(arguments), &["another manetd is already running on wlan0"]);
    }
    lab[1].assert_sysctls(&before);
    assert_eq!(deleted(), []);
}

fn spawn_as_in_a_container(host: &Host, arguments: &str) -> Process {
    const NONE: Option<&str> = None;
    host.visit(|| {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
        mount(Some("/proc/sys"), "/proc/sys", NONE, MsFlags::MS_BIND, NONE).unwrap();
        let locked = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        let read_only = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY | locked;
        mount(NONE, "/proc/sys", NONE, read_only, NONE).unwrap();
        host.spawn_here(&mut manetd(arguments))
    })
}

fn read_only_sysctls_are_named_or_lived_with() {
    let lab = Lab::bare("line:3");
    lab[1].set_sysctl("ipv4/conf/all/rp_filter", 1);
    lab[1].set_sysctl("ipv4/conf/wlan0/arp_filter", 1);
    let mut doctor = spawn_as_in_a_container(&lab[1], "doctor wlan0");
    assert!(!doctor.wait().success());
    assert_has(&doctor.log(), &["read-only", "net.ipv4.conf.wlan0.arp_filter=0"]);
    let mut refused = spawn_as_in_a_container(&lab[1], "wlan0");
    assert!(!refused.wait().success());
    let log = refused.log();
    assert_has(&log, &["net.ipv4.conf.wlan0.forwarding=1", "net.ipv4.conf.all.rp_filter=0"]);
    for (key, value) in
        log.lines().filter_map(|line| line.trim().strip_prefix("net.")?.split_once('='))
    {
        lab[1].set_sysctl(&key.replace('.', "/"), value.parse().unwrap());
    }
    let _relay = lab[1].await_daemon(spawn_as_in_a_container(&lab[1], "wlan0"));
    let _ends = [0, 2].map(|node| lab[node].start("wlan0"));
    lab.flow(0, 2).settle();
}

fn three_capabilities_are_enough(protocol: &str) {
    const NEEDED: &str = "-all,+net_admin,+net_raw,+net_bind_service";
    need_root();
    let (setpriv, lab) = (need_tool("setpriv"), Lab::bare("line:3"));
    let (program, before) = (lab[0].public_manetd(), lab[1].sysctls());
    let mut daemons = [0, 1, 2].map(|node| {
        let mut command = Command::new(&setpriv);
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs"]);
        command.args(["--bounding-set", NEEDED, "--inh-caps", NEEDED, "--ambient-caps", NEEDED]);
        lab[node].await_daemon(
            lab[node].spawn(command.arg(&program).args(["--proto", protocol, "wlan0"])),
        )
    });
    assert!(daemons[1].property("Uid").starts_with("65534"));
    lab.flow(0, 2).settle();
    transfer(&lab[0], &lab[2], address(2));
    assert!(daemons[1].end(Signal::SIGTERM).success());
    assert_eq!(lab[1].routes(OURS), []);
    lab[1].assert_sysctls(&before);
}

fn root_gives_up_its_other_capabilities() {
    let daemon = Host::new().start("eth0");
    let kept = [
        Capability::CAP_NET_ADMIN,
        Capability::CAP_NET_RAW,
        Capability::CAP_NET_BIND_SERVICE,
        Capability::CAP_DAC_READ_SEARCH,
    ];
    let mask: u64 = kept.iter().map(Capability::bitmask).sum();
    assert_eq!(daemon.property("CapPrm"), format!("{mask:016x}"));
}

fn systemd_hears_of_readiness_and_health() {
    let [host, _other] = wired_pair();
    let systemd = UnixDatagram::bind(host.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let expect = |state: &str| {
        eventually(state, || {
            let mut message = [0; 512];
            let length = systemd.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..length]).contains(state)
        });
    };
    // The shell becomes the daemon, and so knows its process number beforehand.
    let mut command = Command::new("/bin/sh");
    command.args(["-c", "WATCHDOG_PID=$$ WATCHDOG_USEC=900000 exec \"$0\" eth0", MANETD]);
    let daemon = host.spawn(command.env("NOTIFY_SOCKET", host.path("notify")));
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(expect);
    daemon.signal(Signal::SIGHUP);
    ["RELOADING=1", "READY=1"].into_iter().for_each(expect);
    daemon.signal(Signal::SIGTERM);
    expect("STOPPING=1");
}

fn no_refusal_by_the_kernel_is_lost() {
    let netlink = Host::new().visit(netlink::Netlink::open).unwrap();
    let mut link = LinkMessage::default();
    link.header.index = 99;
    link.attributes = vec![LinkAttribute::IfAlias("x".repeat(200)); 300];
    assert!(netlink.request(libc::RTM_SETLINK, 0, &link).is_err());
    // The kernel says so only at the end of the dump.
    let mut absent = RouteMessage::default();
    (absent.header.address_family, absent.header.table) = (AddressFamily::Inet, 99);
    let refusal = netlink.dump(libc::RTM_GETROUTE, &absent, |_| {}).unwrap_err();
    assert_eq!(refusal.kind(), std::io::ErrorKind::NotFound);
}
