//! Pings the address that `--uplink-probe` names.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type};
use socket2::{Domain, Protocol, Socket, Type};

use crate::linux::bpf::{Filter, Load};
use crate::linux::random;

/// Enough that an uplink which is merely full is not given up.
const MISSES_BEFORE_FAILURE: u8 = 5;
const IP_HEADER_LEN: u32 = 20;

pub(super) struct Probe {
    pub address: Ipv4Addr,
    socket: Socket,
    echo: IcmpEchoHeader,
    unanswered: u8,
}

impl Probe {
    pub fn open(address: Ipv4Addr) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::ICMPV4))?;
        let id = random() as u16;
        // Only our echo replies: of type 0, from that address, and with our identifier.
        Filter::on(Load::Byte(IP_HEADER_LEN))
            .unless_equal(0, Filter::reject())
            .load(Load::Word(12))
            .unless_equal(address.to_bits(), Filter::reject())
            .load(Load::Half(IP_HEADER_LEN + 4))
            .unless_equal(id.into(), Filter::reject())
            .then(Filter::accept(1))
            .attach(&socket)?;
        Ok(Self { address, socket, echo: IcmpEchoHeader { id, seq: 0 }, unanswered: 0 })
    }

    /// Notes whether an answer has come since the last call, and asks again.
    pub fn repeat(&mut self) {
        for _ in (0..64).take_while(|_| (&self.socket).read(&mut [0]).is_ok()) {
            self.unanswered = 0;
        }
        (self.unanswered, self.echo.seq) =
            (self.unanswered.saturating_add(1), self.echo.seq.wrapping_add(1));
        let request = Icmpv4Header::with_checksum(Icmpv4Type::EchoRequest(self.echo), &[]);
        // A request that cannot be sent goes unanswered, which is the right result.
        let _ =
            self.socket.send_to(&request.to_bytes(), &SocketAddrV4::new(self.address, 0).into());
    }

    pub fn has_failed(&self) -> bool {
        self.unanswered > MISSES_BEFORE_FAILURE
    }
}
