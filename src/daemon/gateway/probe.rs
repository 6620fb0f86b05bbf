//! Pings the address that `--uplink-probe` names.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type};
use socket2::{Domain, Protocol, Socket, Type};

use crate::linux::bpf::{Filter, Load};
use crate::linux::random;
use crate::node::router::OWN_UPLINK;
use crate::node::uplink::Answers;

const IP_HEADER_LEN: u32 = 20;
/// Up to the end of the sequence number.
const REPLY_LEN: usize = IP_HEADER_LEN as usize + 8;

pub(super) struct Probe {
    pub answers: Answers,
    socket: Socket,
    echo: IcmpEchoHeader,
}

impl Probe {
    pub fn open(address: Ipv4Addr) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::ICMPV4))?;
        socket.set_mark(OWN_UPLINK)?;
        let id = random() as u16;
        // Only our echo replies: of type 0, from that address, and with our identifier.
        Filter::on(Load::Byte(IP_HEADER_LEN))
            .unless_equal(0, Filter::reject())
            .load(Load::Word(12))
            .unless_equal(address.to_bits(), Filter::reject())
            .load(Load::Half(IP_HEADER_LEN + 4))
            .unless_equal(id.into(), Filter::reject())
            .then(Filter::accept(REPLY_LEN as u32))
            .attach(&socket)?;
        Ok(Self { answers: Answers::new(address), socket, echo: IcmpEchoHeader { id, seq: 0 } })
    }

    /// Notes the answers that have come since the last call, and asks again.
    pub fn repeat(&mut self) {
        let mut reply = [0; REPLY_LEN];
        let next = || (&self.socket).read(&mut reply).ok().map(|_| reply);
        for [.., high, low] in std::iter::from_fn(next).take(64) {
            self.answers.answered(self.echo.seq.wrapping_sub(u16::from_be_bytes([high, low])));
        }
        self.answers.asked();
        self.echo.seq = self.echo.seq.wrapping_add(1);
        let request = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(self.echo), &[]);
        // A request that cannot be sent goes unanswered, which is the right result.
        let _ = self
            .socket
            .send_to(&request.to_bytes(), &SocketAddrV4::new(self.answers.address, 0).into());
    }
}
