//! Real traffic between hosts: numbered datagrams, TCP, and the ICMP errors that come back.

use std::collections::BTreeMap;
use std::io::{IoSliceMut, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::{Host, PATIENCE, millis};

const GAP: Duration = millis(10);
/// So many datagrams in a row must arrive for a flow to count as settled.
const STEADY: u32 = 25;

pub struct Flow {
    pub sender: UdpSocket,
    pub receiver: UdpSocket,
    pub to: SocketAddr,
    pub size: usize,
    pub sent: u32,
    arrivals: BTreeMap<u32, Instant>,
    pub duplicates: u32,
    /// Of the latest IPv4 datagram, by its TTL.
    pub hops: u32,
}

impl Flow {
    /// `destination` is an address of the host `to`.
    pub fn new(from: &Host, to: &Host, destination: impl ToString) -> Self {
        let destination: IpAddr = destination.to_string().parse().unwrap();
        let any: IpAddr = match destination {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let [sender, receiver] =
            [from, to].map(|host| host.visit(|| UdpSocket::bind((any, 0)).unwrap()));
        setsockopt(&receiver, sockopt::Ipv4RecvTtl, &true).unwrap();
        sender.set_nonblocking(true).unwrap();
        let to = (destination, receiver.local_addr().unwrap().port()).into();
        let arrivals = BTreeMap::new();
        Self { sender, receiver, to, size: 64, sent: 0, arrivals, duplicates: 0, hops: 0 }
    }

    /// One that the kernel refuses simply does not arrive.
    pub fn send(&mut self) {
        let mut datagram = self.sent.to_be_bytes().to_vec();
        datagram.resize(self.size, 0);
        let _ = self.sender.send_to(&datagram, self.to);
        self.sent += 1;
    }

    pub fn listen(&mut self, span: Duration) {
        let end = Instant::now() + span;
        loop {
            let left = end.saturating_duration_since(Instant::now());
            self.receiver.set_read_timeout(Some(left.max(millis(1)))).unwrap();
            if !self.receive() && Instant::now() >= end {
                return;
            }
        }
    }

    fn receive(&mut self) -> bool {
        let (mut number, mut control) = ([0; 4], nix::cmsg_space!(i32));
        let (mut slices, socket) = ([IoSliceMut::new(&mut number)], self.receiver.as_raw_fd());
        let Ok(message) = recvmsg::<()>(socket, &mut slices, Some(&mut control), MsgFlags::empty())
        else {
            return false;
        };
        if let Some(ControlMessageOwned::Ipv4Ttl(ttl)) = message.cmsgs().unwrap().next() {
            self.hops = 65 - ttl as u32;
        }
        let earlier = self.arrivals.insert(u32::from_be_bytes(number), Instant::now());
        self.duplicates += u32::from(earlier.is_some());
        true
    }

    /// Sends `count` datagrams, a hundred a second, and returns how many of them arrived by then.
    pub fn stream(&mut self, count: u32) -> usize {
        let first = self.sent;
        for _ in 0..count {
            self.send();
            self.listen(GAP);
        }
        self.arrivals.range(first..).count()
    }

    pub fn latest_arrived(&self) -> bool {
        self.arrivals.contains_key(&(self.sent - 1))
    }

    /// Streams until the datagrams arrive steadily, and returns how long it was until they began to.
    #[track_caller]
    pub fn settle(&mut self) -> Duration {
        let (began, first) = (Instant::now(), self.sent);
        loop {
            self.stream(1);
            let last = self.arrivals.last_key_value().map_or(0, |(&number, _)| number);
            let run = (first..=last).rev().map_while(|number| self.arrivals.get(&number));
            if run.clone().count() >= STEADY as usize {
                return *run.min().unwrap() - began;
            }
            let arrived = self.arrivals.range(first..).count();
            assert!(began.elapsed() < PATIENCE, "no steady flow to {}: {arrived} arrived", self.to);
        }
    }

    /// Sends one datagram, and returns how long it took.
    #[track_caller]
    pub fn single(&mut self) -> Duration {
        let (began, number) = (Instant::now(), self.sent);
        self.send();
        self.await_arrivals(number);
        self.arrivals[&number] - began
    }

    /// Streams while `work` is done, and fails if one datagram is lost.
    #[track_caller]
    pub fn loses_nothing_while(&mut self, work: impl FnOnce() + Send) {
        let first = self.sent;
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !worker.is_finished() {
                self.stream(1);
            }
        });
        self.stream(STEADY);
        self.await_arrivals(first);
    }

    #[track_caller]
    pub fn await_arrivals(&mut self, first: u32) {
        let (began, sent) = (Instant::now(), (self.sent - first) as usize);
        while let missing @ 1.. = sent - self.arrivals.range(first..).count() {
            assert!(began.elapsed() < PATIENCE, "{missing} of {sent} to {} were lost", self.to);
            self.listen(GAP);
        }
    }
}

/// Sends a megabyte by TCP to `destination`, an address of `to`, and checks what arrives.
pub fn transfer(from: &Host, to: &Host, destination: impl ToString) {
    transfer_for(from, to, destination, 16, Duration::ZERO);
}

/// The same with so many `pieces` of 64 KiB, and a `pause` after each.
pub fn transfer_for(
    from: &Host,
    to: &Host,
    destination: impl ToString,
    pieces: usize,
    pause: Duration,
) {
    let destination: IpAddr = destination.to_string().parse().unwrap();
    let listener = to.visit(|| TcpListener::bind((destination, 0))).unwrap();
    let server = listener.local_addr().unwrap();
    let mut client = from.visit(|| TcpStream::connect_timeout(&server, PATIENCE)).unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let piece: Vec<u8> = (0..1 << 16).map(|at: u32| (at % 251) as u8).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..pieces {
                client.write_all(&piece).unwrap();
                std::thread::sleep(pause);
            }
        });
        let (mut stream, mut received) = (listener.accept().unwrap().0, vec![0; piece.len()]);
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        for number in 0..pieces {
            stream.read_exact(&mut received).unwrap_or_else(|e| panic!("piece {number}: {e}"));
            assert!(received == piece, "piece {number} is damaged");
        }
    });
}

/// Hears the ICMP messages that a host receives.
pub struct Icmp(Socket);

impl Icmp {
    /// Types and codes.
    pub const HOST_UNREACHABLE: [u8; 2] = [3, 1];
    pub const FRAGMENTATION_NEEDED: [u8; 2] = [3, 4];
    pub const TIME_EXCEEDED: [u8; 2] = [11, 0];

    pub fn at(host: &Host) -> Self {
        let open = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4));
        let socket = host.visit(open).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket)
    }

    /// Who sent the next waiting message of this kind about a packet to `about`.
    pub fn sender_of(&self, kind: [u8; 2], about: Ipv4Addr) -> Option<Ipv4Addr> {
        let mut packet = [0; 48];
        while (&self.0).read(&mut packet).is_ok() {
            if packet[20..22] == kind && packet[44..] == about.octets() {
                return Some(Ipv4Addr::from(*packet[12..].first_chunk::<4>().unwrap()));
            }
        }
        None
    }
}
