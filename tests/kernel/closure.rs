//! A key closes the mesh's interfaces: nothing plain comes in or goes out.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};

use nix::libc;
use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::*;

const SECRET: &[u8] = b"meet-at-the-ridge";
const PORT: u16 = 14550;

tests! {
    nothing_plain_passes_even_after_a_crash for ["", "--join air", "--proto aodv"],
    a_stranger_s_packets_are_not_forwarded_however_they_look,
    a_crashed_node_is_opened_by_a_daemon_without_a_key,
    a_cable_s_other_network_stays_open,
    without_the_kernel_s_filters_it_refuses_to_start,
}

/// A daemon with a key, and a stranger on its link.
fn closed(flags: &str) -> ([Host; 2], Process) {
    let hosts = wired_pair();
    hosts[0].write("key", "the same on every node");
    let daemon = start(&hosts[0], flags);
    (hosts, daemon)
}

fn start(host: &Host, flags: &str) -> Process {
    let mut command = manetd(&format!("--key-file key {flags} eth0"));
    host.await_daemon(host.spawn(command.env("STATE_DIRECTORY", host.path(""))))
}

fn socket(host: &Host, port: u16) -> UdpSocket {
    let socket = host.visit(|| UdpSocket::bind(("::", port))).unwrap();
    socket.set_broadcast(true).and(socket.set_nonblocking(true)).unwrap();
    socket2::SockRef::from(&socket).bind_device(Some(b"eth0")).unwrap();
    socket
}

/// Every frame that reaches the host or leaves it.
fn overhear(host: &Host) -> impl Fn() -> Vec<Vec<u8>> + use<> {
    let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let socket =
        host.visit(|| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all))).unwrap();
    move || {
        std::thread::sleep(millis(200));
        let mut frame = [0; 2000];
        let read = || (&socket).read(&mut frame).ok().map(|length| frame[..length].to_vec());
        std::iter::from_fn(read).collect()
    }
}

/// To the neighbour and to everyone, over IPv4 and IPv6, whole and in fragments.
fn shout(host: &Host, neighbour: Ipv4Addr) {
    let ipv4 = [
        neighbour,
        [10, 77, 255, 255].into(),
        Ipv4Addr::BROADCAST,
        [224, 0, 0, 1].into(),
        [239, 2, 3, 1].into(),
    ];
    let all_nodes =
        SocketAddrV6::new("ff02::1".parse().unwrap(), PORT, 0, host.interface("eth0").unwrap());
    let socket = socket(host, 0);
    for to in ipv4.map(|it| SocketAddr::from((it, PORT))).into_iter().chain([all_nodes.into()]) {
        for times in [1, 200] {
            let _ = socket.send_to(&SECRET.repeat(times), to);
        }
    }
}

/// How many datagrams of the stranger reach the node, and how many of the node's frames it can read.
fn leaks([node, stranger]: &[Host; 2]) -> [usize; 2] {
    let port = socket(node, PORT);
    shout(stranger, address(0));
    std::thread::sleep(millis(200));
    let received = std::iter::from_fn(|| port.recv(&mut [0; 4000]).ok()).count();
    let air = overhear(stranger);
    shout(node, address(1));
    [received, air().iter().filter(|it| it.windows(SECRET.len()).any(|it| it == SECRET)).count()]
}

fn nothing_plain_passes_even_after_a_crash(flags: &str) {
    let (hosts, mut daemon) = closed(flags);
    assert_eq!(leaks(&hosts), [0, 0]);
    daemon.end(Signal::SIGKILL);
    assert_eq!(leaks(&hosts), [0, 0]);
    daemon = start(&hosts[0], flags);
    hosts[0].tool("tc qdisc del dev eth0 clsact");
    eventually("it is closed again", || leaks(&hosts) == [0, 0]);
    daemon.end(Signal::SIGTERM);
    assert!(leaks(&hosts).iter().all(|&count| count >= 8));
    assert!(!hosts[0].tool("tc qdisc show dev eth0").contains("clsact"));
}

fn a_stranger_s_packets_are_not_forwarded_however_they_look() {
    let ([node, stranger], mut daemon) = closed("");
    let lan = Host::new();
    node.wire("lan", "192.168.1.1/24", &lan, "192.168.1.2/24");
    node.set_sysctl("ipv4/ip_forward", 1);
    stranger.add_route("192.168.1.0/24", "10.77.0.1");
    let whole = Protocol::from(libc::IPPROTO_RAW);
    let raw = stranger.visit(|| Socket::new(Domain::IPV4, Type::RAW, Some(whole))).unwrap();
    let heard = overhear(&lan);
    let forwarded = || {
        // Like a sealed datagram, like a part of one, and too short for a filter to read.
        let payload = [26, 34, 26, 34, 0, 12, 0, 0, 0xd5, 2, 144, 0];
        for (fragment, length) in
            [([0, 0], 12), ([0x20, 0], 8), ([0, 1], 12), ([0, 0], 8), ([0, 0], 2), ([0, 0], 0)]
        {
            let header = [
                [0x45, 0, 0, 0],
                [0, 1, fragment[0], fragment[1]],
                [9, 17, 0, 0],
                [10, 77, 0, 2],
                [192, 168, 1, 2],
            ];
            let to = SocketAddr::from(([192, 168, 1, 2], 0));
            raw.send_to(&[header.as_flattened(), &payload[..length]].concat(), &to.into()).unwrap();
        }
        heard().iter().filter(|frame| frame.get(26..30) == Some(&[10, 77, 0, 2])).count()
    };
    assert_eq!(forwarded(), 0);
    daemon.end(Signal::SIGTERM);
    assert!(forwarded() >= 4);
}

fn a_crashed_node_is_opened_by_a_daemon_without_a_key() {
    let ([node, other], mut daemon) = closed("");
    daemon.end(Signal::SIGKILL);
    let _daemons = [&node, &other].map(|host| host.start("eth0"));
    Flow::new(&node, &other, address(1)).settle();
}

fn a_cable_s_other_network_stays_open() {
    let (hosts, _daemon) = closed("");
    let [node, stranger] = &hosts;
    node.add_address("eth0", "192.168.1.1/24");
    stranger.add_address("eth0", "192.168.1.2/24");
    Flow::new(stranger, node, "192.168.1.1").settle();
    transfer(node, stranger, "192.168.1.2");
    assert_has(&node.run(&mut manetd("status")), &["eth0 is also in 192.168.1.0/24"]);
    assert_eq!(Flow::new(stranger, node, address(0)).stream(20), 0);
    assert_eq!(Flow::new(node, stranger, address(1)).stream(20), 0);
}

fn without_the_kernel_s_filters_it_refuses_to_start() {
    let [host, _other] = wired_pair();
    host.write("key", "the same on every node");
    host.tool("tc qdisc add dev eth0 ingress");
    assert_has(&host.refusal("--key-file key eth0"), &["cannot close eth0", "cls_bpf"]);
}
