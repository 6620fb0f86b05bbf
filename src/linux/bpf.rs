//! A small assembler for classic socket filters, which spare the daemon from being woken in vain.

use nix::libc;
use socket2::SockFilter;

const UDP_HEADER_LEN: u32 = 8;
/// The offset that stands for the end of the link header, wherever the socket's data starts.
pub(super) const NETWORK_HEADER: u32 = libc::SKF_NET_OFF as u32;

#[derive(Clone, Copy)]
pub(crate) enum Load {
    Byte(u32),
    Word(u32),
    /// From the start of the IP header, wherever the socket's data starts.
    IpWord(u32),
    /// The destination port of a UDP header that follows the IP header at this offset.
    Port(u32),
    /// Of a UDP datagram whose IP header starts the socket's data.
    UdpPayloadByte(u32),
    EtherType,
    PacketType,
    HasVlanTag,
    Half(u32),
    IpHalf(u32),
    IpByte(u32),
    /// Of all the data.
    Length,
}

#[derive(Default)]
pub(crate) struct Filter(Vec<libc::sock_filter>);

impl FromIterator<Filter> for Filter {
    fn from_iter<I: IntoIterator<Item = Filter>>(parts: I) -> Self {
        parts.into_iter().fold(Self::default(), Self::then)
    }
}

impl Filter {
    pub fn load(mut self, what: Load) -> Self {
        let ancillary =
            |offset: i32| (libc::BPF_W | libc::BPF_ABS, (libc::SKF_AD_OFF + offset) as u32);
        let (mode, offset) = match what {
            Load::Byte(offset) => (libc::BPF_B | libc::BPF_ABS, offset),
            Load::Word(offset) => (libc::BPF_W | libc::BPF_ABS, offset),
            Load::Half(offset) => (libc::BPF_H | libc::BPF_ABS, offset),
            Load::IpHalf(offset) => (libc::BPF_H | libc::BPF_ABS, NETWORK_HEADER + offset),
            Load::IpByte(offset) => (libc::BPF_B | libc::BPF_ABS, NETWORK_HEADER + offset),
            Load::Length => (libc::BPF_W | libc::BPF_LEN, 0),
            Load::IpWord(offset) => (libc::BPF_W | libc::BPF_ABS, NETWORK_HEADER + offset),
            Load::EtherType => ancillary(libc::SKF_AD_PROTOCOL),
            Load::PacketType => ancillary(libc::SKF_AD_PKTTYPE),
            Load::HasVlanTag => ancillary(libc::SKF_AD_VLAN_TAG_PRESENT),
            Load::Port(start) => {
                self = self.push(libc::BPF_LDX | libc::BPF_B | libc::BPF_MSH, 0, 0, start);
                (libc::BPF_H | libc::BPF_IND, start + 2)
            }
            Load::UdpPayloadByte(offset) => {
                self = self.push(libc::BPF_LDX | libc::BPF_B | libc::BPF_MSH, 0, 0, 0);
                (libc::BPF_B | libc::BPF_IND, UDP_HEADER_LEN + offset)
            }
        };
        self.push(libc::BPF_LD | mode, 0, 0, offset)
    }

    /// Runs `then` if the value last loaded is `value`.
    pub fn if_equal(self, value: u32, then: Self) -> Self {
        self.push(libc::BPF_JMP | libc::BPF_JEQ, 0, then.length(), value).then(then)
    }

    pub fn if_equal_else(self, value: u32, then: Self, otherwise: Self) -> Self {
        let skip = otherwise.length().into();
        self.if_equal(value, then.push(libc::BPF_JMP | libc::BPF_JA, 0, 0, skip)).then(otherwise)
    }

    pub fn unless_equal(self, value: u32, then: Self) -> Self {
        self.push(libc::BPF_JMP | libc::BPF_JEQ, then.length(), 0, value).then(then)
    }

    pub fn if_below(self, value: u32, then: Self) -> Self {
        self.push(libc::BPF_JMP | libc::BPF_JGE, then.length(), 0, value).then(then)
    }

    pub fn unless_below(self, value: u32, then: Self) -> Self {
        self.push(libc::BPF_JMP | libc::BPF_JGE, 0, then.length(), value).then(then)
    }

    /// Rejects the packet if the value last loaded is one of these, at one instruction for each.
    pub fn reject_any_of(mut self, values: &[u32]) -> Self {
        // A jump reaches at most 255 instructions ahead.
        for values in values.chunks(usize::from(u8::MAX)) {
            for (to_reject, &value) in (0..values.len() as u8).rev().zip(values) {
                let past_reject = u8::from(to_reject == 0);
                self = self.push(libc::BPF_JMP | libc::BPF_JEQ, to_reject, past_reject, value);
            }
            self = self.then(Self::reject());
        }
        self
    }

    /// Runs `then` for an Ethernet frame to this address.
    pub fn if_frame_to([a, b, c, d, e, f]: [u8; 6], then: Self) -> Self {
        let rest = Self::on(Load::Half(4)).if_equal(u16::from_be_bytes([e, f]).into(), then);
        Self::on(Load::Word(0)).if_equal(u32::from_be_bytes([a, b, c, d]), rest)
    }

    /// Runs `then` for an IPv4 packet to a group.
    pub fn if_multicast(then: Self) -> Self {
        Self::on(Load::IpByte(16)).and(0xf0).if_equal(0xe0, then)
    }

    /// Masks the value last loaded.
    pub fn and(self, mask: u32) -> Self {
        self.push(libc::BPF_ALU | libc::BPF_AND, 0, 0, mask)
    }

    /// Multiplies the value last loaded, modulo 2³².
    pub fn times(self, factor: u32) -> Self {
        self.push(libc::BPF_ALU | libc::BPF_MUL, 0, 0, factor)
    }

    /// Combines the value last loaded with the word at `offset`.
    pub fn xor_word(self, offset: u32) -> Self {
        self.xor(Load::Word(offset))
    }

    pub fn xor(self, what: Load) -> Self {
        let saved = self.push(libc::BPF_MISC | libc::BPF_TAX, 0, 0, 0);
        saved.load(what).push(libc::BPF_ALU | libc::BPF_XOR | libc::BPF_X, 0, 0, 0)
    }

    /// Passes the first `bytes` of the packet to the socket.
    pub fn accept(bytes: u32) -> Self {
        Self::default().push(libc::BPF_RET, 0, 0, bytes)
    }

    pub fn reject() -> Self {
        Self::accept(0)
    }

    pub fn on(what: Load) -> Self {
        Self::default().load(what)
    }

    pub fn then(mut self, rest: Self) -> Self {
        self.0.extend(rest.0);
        self
    }

    pub fn attach(&self, socket: &impl std::os::fd::AsFd) -> std::io::Result<()> {
        let program = self.0.iter().map(|op| SockFilter::new(op.code, op.jt, op.jf, op.k));
        socket2::SockRef::from(socket).attach_filter(&Vec::from_iter(program))
    }

    /// How many instructions there are, and their bytes.
    pub fn encode(&self) -> (u16, Vec<u8>) {
        let bytes = |op: &libc::sock_filter| {
            [&op.code.to_ne_bytes()[..], &[op.jt, op.jf], &op.k.to_ne_bytes()].concat()
        };
        (self.0.len() as u16, self.0.iter().flat_map(bytes).collect())
    }

    fn length(&self) -> u8 {
        u8::try_from(self.0.len()).expect("branches are a few instructions long")
    }

    fn push(mut self, code: u32, if_true: u8, if_false: u8, value: u32) -> Self {
        self.0.push(libc::sock_filter { code: code as u16, jt: if_true, jf: if_false, k: value });
        self
    }
}
