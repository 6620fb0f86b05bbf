//! What lies at the edges of a mesh: LANs, uplinks, a mock internet and firewalls.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::process::Command;

use super::{Host, PATIENCE, need_tool};

/// The address of the mock internet's server.
pub const SERVER: &str = "203.0.113.1";
/// A proactive and an on-demand protocol in the kernel, and one in the tunnel.
pub const EACH_WAY: [&str; 3] = ["mdsdv", "aodv", "dsr"];

/// A host on the network 192.168.`number`.0/24 and fd00:`number`::/64, behind `router`.
pub fn lan(router: &Host, number: u8) -> Host {
    let (host, v4, v6) = (Host::new(), format!("192.168.{number}"), format!("fd00:{number}"));
    router.wire("lan0", &format!("{v4}.1/24"), &host, &format!("{v4}.2/24"));
    router.add_address("lan0", &format!("{v6}::1/64"));
    host.add_address("lan0", &format!("{v6}::2/64"));
    host.add_route("0.0.0.0/0", &format!("{v4}.1"));
    host.add_route("::/0", &format!("{v6}::1"));
    host
}

/// The server, which has no route to the mesh. Gateway `n` reaches it by `ethn`, as 198.51.`n`.2.
pub fn internet(gateways: &[&Host]) -> Host {
    let server = Host::new();
    server.add_address("lo", &format!("{SERVER}/32"));
    for (n, gateway) in gateways.iter().enumerate() {
        let router = format!("198.51.{n}.1");
        gateway.wire(
            &format!("eth{n}"),
            &format!("198.51.{n}.2/24"),
            &server,
            &format!("{router}/24"),
        );
        gateway.add_route("0.0.0.0/0", &router);
    }
    server
}

impl Host {
    /// Runs a program with arguments that are split at spaces.
    #[track_caller]
    pub fn tool(&self, line: &str) -> String {
        let (name, arguments) = line.split_once(' ').unwrap();
        self.run(Command::new(need_tool(name)).args(arguments.split(' ')))
    }

    #[track_caller]
    pub fn nft(&self, script: &str) {
        self.write("rules.nft", &format!("{script}\n"));
        self.tool("nft -f rules.nft");
    }

    /// Adds a chain, named after its hook, to the table `ip test`.
    #[track_caller]
    pub fn filter(&self, hook: &str, rules: &str) {
        self.nft(&format!(
            "table ip test {{ chain {hook} {{ type filter hook {hook} priority 0; {rules}; }}; }}"
        ));
    }

    /// The sum of the packets that the counters of its rules have seen.
    pub fn counted(&self) -> u64 {
        let rules = self.tool("nft list table ip test");
        let counts = rules.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap());
        counts.map(|count| count.parse::<u64>().unwrap()).sum()
    }

    /// Makes it a router that hides its LAN behind its address in the mesh.
    pub fn masquerade_lan(&self) {
        self.set_sysctl("ipv4/ip_forward", 1);
        self.nft("table ip lan { chain out { type nat hook postrouting priority 100; iifname lan0 oifname wlan0 masquerade; }; }");
    }

    /// What `manetd status` lists as problems.
    pub fn problems(&self) -> String {
        let problems = self.ask("status")["problems"].clone();
        problems.as_array().unwrap().iter().map(|problem| problem.as_str().unwrap()).collect()
    }
}

/// Both ends of a TCP connection.
pub struct Connection {
    client: TcpStream,
    server: TcpStream,
}

impl Connection {
    #[track_caller]
    pub fn open(from: &Host, to: &Host, destination: impl ToString) -> Self {
        let destination: IpAddr = destination.to_string().parse().unwrap();
        let listener = to.visit(|| TcpListener::bind((destination, 0))).unwrap();
        let address = listener.local_addr().unwrap();
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
        let client = from.visit(|| TcpStream::connect_timeout(&address, PATIENCE)).unwrap();
        let server = listener.accept().unwrap().0;
        for end in [&client, &server] {
            end.set_read_timeout(Some(PATIENCE)).unwrap();
        }
        Self { client, server }
    }

    /// The client's address as the server sees it.
    pub fn seen_from(&self) -> String {
        self.server.peer_addr().unwrap().ip().to_string()
    }

    /// Sends several full segments each way.
    #[track_caller]
    pub fn exchange(&self) {
        let mut bytes = [7; 10_000];
        for (mut from, mut to) in [(&self.client, &self.server), (&self.server, &self.client)] {
            from.write_all(&bytes).unwrap();
            to.read_exact(&mut bytes).unwrap();
        }
    }
}
