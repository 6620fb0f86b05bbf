//! Multicast across the mesh, and to and from its LANs.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::sys::signal::Signal;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::support::*;

const GROUP: &str = "239.2.3.1";
const PORT: u16 = 6969;

tests! {
    every_node_gets_each_datagram_once_and_unchanged for crate::protocols::ALL,
    large_datagrams_and_programs_that_name_no_interface_work,
    a_datagram_arrives_once_on_each_interface,
    a_broadcast_to_the_subnet_crosses_unless_it_is_for_the_link,
    ordinary_hosts_on_a_mesh_interface_still_get_a_programs_frames,
    a_crash_leaves_no_filter_that_the_next_daemon_misses,
    only_the_chosen_groups_are_carried,
    a_lan_with_two_nodes_takes_part_once_and_survives_their_loss,
    a_lan_takes_part_behind_nat_and_a_tunnel,
    a_lans_mdns_crosses_only_when_asked_for for ["default", "default,224.0.0.251"],
    a_heavy_stream_is_limited_and_shown,
    only_holders_of_the_key_are_relayed,
    without_tc_filters_datagrams_still_arrive,
}

/// A member of a group on one interface, which also sends to it.
struct Member {
    socket: UdpSocket,
    group: SocketAddr,
}

/// A datagram's payload, source and TTL.
type Datagram = (Vec<u8>, IpAddr, i32);

impl Member {
    /// An empty name leaves the choice of interface to the kernel.
    fn on(host: &Host, interface: &str, group: &str) -> Self {
        let (group, index) =
            (SocketAddr::new(group.parse().unwrap(), PORT), host.interface(interface));
        let socket =
            host.visit(|| Socket::new(Domain::for_address(group), Type::DGRAM, None)).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind_device_by_index_v4(index.map(|index| index.try_into().unwrap())).unwrap();
        match group.ip() {
            IpAddr::V4(address) => {
                let interface = InterfaceIndexOrAddress::Index(index.unwrap_or(0));
                socket.join_multicast_v4_n(&address, &interface).unwrap();
                socket.set_multicast_loop_v4(false).unwrap();
                setsockopt(&socket, sockopt::Ipv4RecvTtl, &true).unwrap();
            }
            IpAddr::V6(address) => {
                socket.join_multicast_v6(&address, index.unwrap_or(0)).unwrap();
                socket.set_multicast_loop_v6(false).unwrap();
                setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true).unwrap();
            }
        }
        socket.bind(&group.into()).unwrap();
        socket.set_read_timeout(Some(millis(20))).unwrap();
        Self { socket: socket.into(), group }
    }

    fn send(&self, payload: &[u8]) {
        self.socket.send_to(payload, self.group).unwrap();
    }

    fn waiting(&self) -> Vec<Datagram> {
        let next = || {
            let (mut payload, mut control) = (vec![0; 1 << 16], nix::cmsg_space!(i32));
            let slices = &mut [IoSliceMut::new(&mut payload)];
            let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
            let message = recvmsg::<SockaddrStorage>(fd, slices, Some(&mut control), flags).ok()?;
            let source = message.address.unwrap();
            let v4 = source.as_sockaddr_in().map(|it| it.ip().into());
            let source = v4.unwrap_or_else(|| source.as_sockaddr_in6().unwrap().ip().into());
            let ttl = match message.cmsgs().unwrap().next() {
                Some(
                    ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl),
                ) => ttl,
                other => panic!("no TTL: {other:?}"),
            };
            let length = message.bytes;
            Some((payload[..length].to_vec(), source, ttl))
        };
        std::iter::from_fn(next).collect()
    }

    /// Waits for so many datagrams, and then a little for any that are too many.
    fn gets(&self, count: usize) -> Vec<Datagram> {
        let mut all = Vec::new();
        eventually("the datagrams arrive", || {
            all.extend(self.waiting());
            all.len() >= count
        });
        std::thread::sleep(millis(200));
        all.extend(self.waiting());
        all.retain(|datagram| datagram.0 != b"ready?");
        all
    }

    /// Sends until all the others hear, and clears their sockets.
    fn reaches(&self, others: &[&Self]) {
        for other in others {
            eventually("multicast arrives", || {
                self.send(b"ready?");
                !other.waiting().is_empty()
            });
        }
        std::thread::sleep(millis(300));
        others.iter().for_each(|other| drop(other.waiting()));
    }
}

fn members<const N: usize>(lab: &Lab, group: &str) -> [Member; N] {
    std::array::from_fn(|node| Member::on(&lab[node], "wlan0", group))
}

fn from(source: impl ToString, ttl: i32, payload: &[u8], count: usize) -> Vec<Datagram> {
    vec![(payload.to_vec(), source.to_string().parse().unwrap(), ttl); count]
}

fn every_node_gets_each_datagram_once_and_unchanged(protocol: &str) {
    let lab = Lab::bare("ring:6");
    let _daemons = lab.start_all(&format!("--proto {protocol} --position fixed:0,0"));
    for (group, ttl) in [(GROUP, 1), ("224.0.0.251", 255)] {
        let [sender, others @ ..] = members::<6>(&lab, group);
        sender.socket.set_multicast_ttl_v4(ttl).unwrap();
        (0..3).for_each(|_| sender.send(b"here"));
        for other in others {
            assert_eq!(other.gets(3), from(address(0), ttl as i32, b"here", 3));
        }
        assert_eq!(sender.waiting(), []);
    }
}

fn large_datagrams_and_programs_that_name_no_interface_work() {
    let lab = Lab::bare("line:3");
    let mut daemons = lab.start_all("");
    let [sender, near, far] = [0, 1, 2].map(|node| Member::on(&lab[node], "", GROUP));
    for size in [0, 1472, 65_000] {
        let payload = Vec::from_iter((0..size).map(|at| at as u8));
        sender.send(&payload);
        assert!(
            [&near, &far].iter().all(|member| member.gets(1) == from(address(0), 1, &payload, 1))
        );
    }
    // A host's own default route keeps its multicast.
    let uplink = internet(&[&lab[0]]);
    let (server, sender) = (Member::on(&uplink, "eth0", GROUP), Member::on(&lab[0], "", GROUP));
    sender.send(b"out");
    assert_eq!((server.gets(1).len(), far.waiting().len()), (1, 0));
    let is_warned = || lab[0].run(&mut manetd("status")).contains("--multicast-route");
    eventually("status says so", is_warned);
    daemons[0].end(Signal::SIGTERM);
    daemons[0] = lab[0].start("--multicast-route wlan0");
    far.reaches(&[&Member::on(&lab[0], "", GROUP)]);
    assert!(!is_warned());

    let has_route = || lab[2].tool("ip route show table all").contains("239.0.0.0/8");
    assert!(has_route() && daemons[2].end(Signal::SIGTERM).success() && !has_route());
    assert!(!lab[2].tool("tc qdisc show").contains("clsact"));
}

fn a_datagram_arrives_once_on_each_interface() {
    let lab = Lab::bare("line:2 --delay 12ms");
    lab[0].wire("eth0", "10.77.1.1/16", &lab[1], "10.77.1.2/16");
    let _daemons = lab.start_all("eth0");
    let ([sender, on_radio], on_cable) = (members(&lab, GROUP), Member::on(&lab[1], "eth0", GROUP));
    (0..5).for_each(|_| sender.send(b"here"));
    assert_eq!([on_radio.gets(5).len(), on_cable.gets(5).len()], [5, 5]);
}

fn a_broadcast_to_the_subnet_crosses_unless_it_is_for_the_link() {
    let lab = Lab::bare("line:3");
    let _daemons = lab.start_all("");
    for (port, size, expected) in [(14550, 40, [1, 1]), (14550, 3000, [1, 1]), (137, 40, [1, 0])] {
        let [sender, others @ ..] = [0, 1, 2].map(|node| {
            let socket = lab[node].visit(|| UdpSocket::bind(("0.0.0.0", port))).unwrap();
            socket.set_broadcast(true).unwrap();
            socket.set_read_timeout(Some(millis(500))).unwrap();
            socket
        });
        sender.send_to(&vec![7; size], ("10.77.255.255", port)).unwrap();
        let count = |it: UdpSocket| std::iter::from_fn(|| it.recv(&mut [0; 9]).ok()).count();
        assert_eq!(others.map(count), expected, "{size} bytes to port {port}");
    }
}

fn ordinary_hosts_on_a_mesh_interface_still_get_a_programs_frames() {
    let lab = Lab::bare("line:4");
    lab[1].add_address("wlan0", "192.168.1.2/24");
    let _daemons = [1, 2, 3].map(|node| lab[node].start("wlan0"));
    let [ordinary, sender, near, far] = members(&lab, GROUP);
    sender.reaches(&[&far, &near, &ordinary]);
    sender.send(b"here");
    assert_eq!([ordinary, near, far].map(|member| member.gets(1).len()), [1; 3]);
}

fn a_crash_leaves_no_filter_that_the_next_daemon_misses() {
    let lab = Lab::bare("line:2");
    lab[0].start("--multicast default,ff05::/16 wlan0").end(Signal::SIGKILL);
    let mut daemon = lab[0].start("--multicast none wlan0");
    let [sender, other] = members(&lab, GROUP);
    sender.reaches(&[&other]);
    assert!(daemon.end(Signal::SIGTERM).success());
    assert_eq!(lab[0].tool("tc filter show dev wlan0 egress"), "");
}

fn only_the_chosen_groups_are_carried() {
    let lab = Lab::bare("line:3");
    lab[0].add_address("wlan0", "fd00::1/64");
    let carried = |flags: &str| {
        let _daemons = lab.start_all(flags);
        [GROUP, "239.255.255.250", "225.1.1.1", "ff05::99"].map(|group| {
            let [sender, near, far] = members(&lab, group);
            sender.send(b"here");
            assert_eq!(near.gets(1).len(), 1, "{flags}: {group}");
            std::thread::sleep(millis(500));
            far.waiting().len()
        })
    };
    assert_eq!(carried(""), [1, 0, 0, 0]);
    assert_eq!(carried("--multicast 225.0.0.0/8,ff05::/16"), [0, 0, 1, 1]);
    assert_eq!(carried("--multicast none"), [0, 0, 0, 0]);
    assert_has(&lab[0].refusal("--multicast 10.0.0.0/8 wlan0"), &["--multicast", "not multicast"]);
}

fn a_lan_with_two_nodes_takes_part_once_and_survives_their_loss() {
    let (lab, phone) = (Lab::bare("line:4"), Host::new());
    phone.tool("ip link add lan0 up type bridge mcast_snooping 0");
    phone.add_address("lan0", "192.168.1.9/24");
    phone.add_address("lan0", "fd00:1::9/64");
    // It has no route to the mesh.
    ["all", "lan0"]
        .iter()
        .for_each(|device| phone.set_sysctl(&format!("ipv4/conf/{device}/rp_filter"), 0));
    for node in [0, 1] {
        let name = format!("eth{node}");
        lab[node].add_veth(&name, &phone);
        lab[node].add_address(&name, &format!("192.168.1.{}/24", node + 1));
        lab[node].set_up(&name, true);
        phone.tool(&format!("ip link set {name} master lan0 up"));
    }
    // Until then they are on separate LANs, and each rightly forwards.
    eventually("the bridge joins them", || {
        phone.tool("ip -details link show").matches("state forwarding").count() == 2
    });
    let mut daemons = [0, 1, 2, 3].map(|node| {
        let announce = if node < 2 { "--announce 192.168.1.0/24" } else { "" };
        lab[node].start(&format!("--multicast default,ff05::/16 {announce} wlan0"))
    });
    let exchange = |group: &str| {
        let ([_, second, _, far], phone) =
            (members(&lab, group), Member::on(&phone, "lan0", group));
        far.reaches(&[&phone, &second]);
        (0..2).for_each(|_| phone.send(b"up"));
        let source = if group == GROUP { "192.168.1.9" } else { "fd00:1::9" };
        [&second, &far]
            .into_iter()
            .for_each(|it| assert_eq!(it.gets(2), from(source, 1, b"up", 2)));
        (0..2).for_each(|_| far.send(b"down"));
        [&second, &phone].into_iter().for_each(|it| assert_eq!(it.gets(2).len(), 2));
        assert_eq!(far.waiting(), []);
    };
    lab[3].add_address("wlan0", "fd00::4/64");
    [GROUP, "ff05::99"].into_iter().for_each(exchange);
    let forwards =
        |node: usize| lab[node].ask("status")["multicast"]["lans"][0]["forwarding"] == true;
    assert_eq!([forwards(0), forwards(1)], [true, false]);
    daemons[0].end(Signal::SIGKILL);
    exchange(GROUP);
}

fn a_lan_takes_part_behind_nat_and_a_tunnel() {
    let lab = Lab::bare("line:3");
    let (near, far) = (lan(&lab[0], 1), lan(&lab[2], 3));
    lab[2].nft("table ip nat { chain out { type nat hook postrouting priority 100; oifname wlan0 masquerade; }; }");
    let _daemons = [0, 1, 2].map(|node| {
        lab[node].start(&format!("--proto dsr --announce 192.168.{}.0/24 wlan0", node + 1))
    });
    let ([near, far], [own, _, node]) =
        ([&near, &far].map(|host| Member::on(host, "", GROUP)), members(&lab, GROUP));
    near.reaches(&[&far, &node, &own]);
    near.send(b"here");
    for member in [far, node, own] {
        assert_eq!(member.gets(1), from("192.168.1.2", 1, b"here", 1));
    }
}

fn a_lans_mdns_crosses_only_when_asked_for(groups: &str) {
    const MDNS: &str = "224.0.0.251";
    let lab = Lab::bare("line:2");
    let phone = lan(&lab[0], 1);
    let _daemons = [(0, "--announce 192.168.1.0/24"), (1, "")]
        .map(|(node, flags)| lab[node].start(&format!("--multicast {groups} {flags} wlan0")));
    let ends = |group| [Member::on(&phone, "", group), Member::on(&lab[1], "wlan0", group)];
    let (mdns, other) = (ends(MDNS), ends(GROUP));
    other[0].reaches(&[&other[1]]);
    for (sender, receiver) in [(0, 1), (1, 0)] {
        mdns[sender].send(b"name");
        // This shows that it has had time to arrive.
        other[sender].reaches(&[&other[receiver]]);
        let expected = usize::from(groups != "default");
        assert_eq!(mdns[receiver].gets(expected).len(), expected);
    }
}

fn a_heavy_stream_is_limited_and_shown() {
    let lab = Lab::bare("line:3");
    let daemons = lab.start_all("");
    let ([video, near, _], [voice, _, far]) = (members(&lab, "239.9.9.9"), members(&lab, GROUP));
    let limited = || lab[0].counter("dropped/multicast_rate_limit");
    let burst = || (0..50).for_each(|_| video.send(&[1; 1200]));
    eventually("the stream is limited", || {
        burst();
        limited() > 0
    });
    // Not even the neighbour gets more than the rate now.
    near.waiting();
    let began = std::time::Instant::now();
    let mut heard = 0;
    for _ in 0..20 {
        burst();
        voice.send(b"voice");
        heard += near.waiting().len();
    }
    let allowed = 70.0 + began.elapsed().as_secs_f64() * 400e3 / 8.0 / 1200.0;
    assert!(heard > 0 && heard as f64 <= allowed, "{heard} of 1000");
    assert_eq!(far.gets(20).len(), 20);
    assert_has(&lab[0].run(&mut manetd("status")), &["400 kbit/s", "10.77.0.1 is over the limit"]);
    assert_eq!(daemons[0].times_logged("to 239.9.9.9 is over the rate limit"), 1);
}

fn only_holders_of_the_key_are_relayed() {
    let lab = Lab::bare("line:4");
    let _daemons = [0, 1, 2, 3].map(|node| {
        lab[node]
            .write("key", if node == 0 { "a stranger's secret" } else { "the secret of the mesh" });
        lab[node].start("--key-file key wlan0")
    });
    let [stranger, first, second, third] = members(&lab, GROUP);
    first.reaches(&[&third, &second]);
    stranger.send(b"forged");
    assert_eq!(first.gets(0), []);
    first.send(b"genuine");
    assert_eq!(third.gets(1), from(address(1), 1, b"genuine", 1));
    assert_eq!(lab[1].counter("events/multicast_delivered"), 0);
}

fn without_tc_filters_datagrams_still_arrive() {
    let lab = Lab::bare("line:3");
    lab[0].add_address("wlan0", "fd00::1/64");
    lab[2].tool("tc qdisc add dev wlan0 ingress");
    let _daemons = lab.start_all("--multicast default,ff05::/16");
    for (group, source) in [(GROUP, "10.77.0.1"), ("ff05::99", "fd00::1")] {
        let [sender, near, far] = members(&lab, group);
        sender.send(b"here");
        assert_eq!((far.gets(1), near.gets(1).len()), (from(source, 0, b"here", 1), 1));
    }
    let [far, near, sender] = members(&lab, GROUP);
    sender.send(b"back");
    assert_eq!([far.gets(1).len(), near.gets(1).len()], [1; 2]);
    assert_has(&lab[2].run(&mut manetd("status")), &["multicast arrives on wlan0 with a TTL of 0"]);
}
