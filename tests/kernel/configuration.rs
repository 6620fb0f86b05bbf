//! The configuration file, and reading it again at SIGHUP.

use crate::support::*;

tests! {
    check_and_start_point_at_the_mistake,
    a_reload_drops_no_route_and_a_bad_file_is_refused,
    a_reload_can_change_the_protocol_and_the_interfaces,
}

fn check_and_start_point_at_the_mistake() {
    let host = Host::new();
    host.write("good.toml", include_str!("../../configs/manetd.toml"));
    assert_has(&host.run(&mut manetd("check good.toml")), &["is valid: mdsdv on wlan0"]);
    host.write("bad.toml", "interfaces = ['eth0']\n\nanounce = ['10.0.0.0/8']\n");
    for arguments in ["check bad.toml", "--config bad.toml"] {
        assert_has(&host.refusal(arguments), &["bad.toml, line 3", "did you mean \"announce\"?"]);
    }
}

fn a_reload_drops_no_route_and_a_bad_file_is_refused() {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("config", "accept = '192.168.0.0/16'"));
    let daemons = lab.start_all(&format!("--config config {CALM}"));
    let mut flow = lab.flow(0, 2);
    flow.settle();
    let deleted = lab[1].watch_deletions();
    let reload = |text: &str| {
        lab[1].write("config", text);
        daemons[1].reload();
    };
    flow.loses_nothing_while(|| {
        reload("announce = '192.168.7.0/24'");
        eventually("the new prefix has spread", || lab[0].route("192.168.7.0/24").is_some());
        reload("announce = '192.168.8.1/24'");
        assert_has(&daemons[1].log(), &["keeping the old settings", "config, line 1"]);
        assert_eq!(lab[1].ask("status")["announce"][0], "192.168.7.0/24");
        // A new parameter restarts the protocol, whose routes must stay meanwhile.
        reload("[set]\nlink_retry = '40ms'");
        eventually("the prefix is withdrawn", || lab[0].route("192.168.7.0/24").is_none());
        std::thread::sleep(secs(2));
    });
    assert_eq!(deleted(), []);
}

fn a_reload_can_change_the_protocol_and_the_interfaces() {
    let lab = Lab::bare("line:3");
    lab.hosts.iter().for_each(|host| host.write("config", "interfaces = 'eth9'"));
    let daemons: Vec<_> = lab.hosts.iter().map(|host| host.start("--config config")).collect();
    for protocol in ["mdsdv", "dsr", "aodv"] {
        for (host, daemon) in lab.hosts.iter().zip(&daemons) {
            host.write("config", &format!("interfaces = 'wlan0'\nproto = '{protocol}'"));
            daemon.reload();
        }
        let mut flow = lab.flow(0, 2);
        eventually("the new protocol has found the way", || {
            flow.settle();
            lab[0].row("routes", "destination", "10.77.0.3")["active"] == true
        });
        assert_eq!(lab[0].ask("status")["proto"], protocol);
    }
}
