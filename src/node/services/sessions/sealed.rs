//! A datagram under ChaCha20-Poly1305 (RFC 8439). docs/reference/wire.md gives the layout.

use bytes::{Buf, BufMut};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, Nonce, UnboundKey};

use super::keys::{Secret, derive};
use crate::routing::Addr;
use crate::routing::wire::{self, WireId};

const HEADER_LEN: usize = wire::HEADER_LEN + 1 + size_of::<Index>() + 4 + 4;
/// What sealing adds to a datagram.
pub(crate) const SEAL_LEN: usize = HEADER_LEN + MAX_TAG_LEN;

const PLAINTEXT: u8 = 1;
const STANDARD_MTU: u8 = 2;

/// Drawn at random for each run of a sender. It is so long that no two runs ever share a key.
pub(super) type Index = [u8; 16];

/// Who sent a datagram, to whom (`None`: everyone), on which port. The tag covers all three.
#[derive(Clone, Copy)]
pub(crate) struct Endpoints {
    pub from: Addr,
    pub to: Option<Addr>,
    pub port: u16,
}

/// The readable part, which the tag covers too.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub is_plaintext: bool,
    /// See [`super::Sessions::has_standard_mtu`].
    pub has_standard_mtu: bool,
    pub index: Index,
    /// How long the sender has run.
    pub seconds: u32,
    pub counter: u32,
}

/// The key of one run of one sender.
pub(super) struct SenderKey(Secret);

impl Endpoints {
    /// Unicasts and broadcasts are counted apart, since Wi-Fi may hold broadcasts back (RFC 9467).
    pub(super) fn class(self) -> usize {
        usize::from(self.to.is_none())
    }

    /// The class and the counter make it unique. The rest binds the datagram to its addressee.
    fn nonce(self, counter: u32) -> Nonce {
        let port_and_class = u32::from(self.port) << 16 | self.class() as u32;
        let words = [self.to.map_or(u32::MAX, |to| to.0), port_and_class, counter];
        Nonce::try_assume_unique_for_key(words.map(u32::to_be_bytes).as_flattened())
            .expect("a nonce has three words")
    }
}

impl Header {
    /// `None` unless the datagram has the form of a sealed one.
    pub fn of(datagram: &[u8]) -> Option<Self> {
        let mut body = wire::body(WireId::Sealed, datagram).ok()?;
        (datagram.len() >= SEAL_LEN).then(|| {
            let flags = body.get_u8();
            Self {
                is_plaintext: flags & PLAINTEXT != 0,
                has_standard_mtu: flags & STANDARD_MTU != 0,
                index: body.get_u128().to_be_bytes(),
                seconds: body.get_u32(),
                counter: body.get_u32(),
            }
        })
    }

    fn write(&self, mut out: &mut [u8]) {
        let flags = u8::from(self.is_plaintext) * PLAINTEXT
            + u8::from(self.has_standard_mtu) * STANDARD_MTU;
        let words = [self.seconds, self.counter].map(u32::to_be_bytes);
        for part in [&wire::header(WireId::Sealed)[..], &[flags], &self.index, words.as_flattened()]
        {
            out.put_slice(part);
        }
    }

    /// How much of a datagram is not encrypted, given where its tag begins.
    fn readable_len(&self, tag_at: usize) -> usize {
        if self.is_plaintext { tag_at } else { HEADER_LEN }
    }
}

impl SenderKey {
    pub fn new(secret: &Secret, sender: Addr, index: &Index) -> Self {
        Self(derive(secret, &[b"manetd sender", &sender.0.to_be_bytes(), index]))
    }

    /// Made for each use, which is only a copy, since ring does not wipe what it keeps.
    fn cipher(&self) -> LessSafeKey {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &self.0[..]);
        LessSafeKey::new(key.expect("the key has the cipher's length"))
    }

    /// Seals the datagram that begins at `start`.
    pub fn seal(&self, ends: Endpoints, header: &Header, bytes: &mut Vec<u8>, start: usize) {
        let end = bytes.len();
        bytes.reserve(SEAL_LEN);
        bytes.resize(end + HEADER_LEN, 0);
        bytes.copy_within(start..end, start + HEADER_LEN);
        let datagram = &mut bytes[start..];
        header.write(datagram);
        let (readable, hidden) = datagram.split_at_mut(header.readable_len(datagram.len()));
        let nonce = ends.nonce(header.counter);
        let tag = self.cipher().seal_in_place_separate_tag(nonce, Aad::from(readable), hidden);
        bytes.extend_from_slice(tag.expect("no datagram is too long for the cipher").as_ref());
    }

    /// What was sealed, if it was with this key. `header` must be the datagram's.
    pub fn open(&self, ends: Endpoints, header: &Header, datagram: &[u8]) -> Option<Vec<u8>> {
        let readable = &datagram[..header.readable_len(datagram.len() - MAX_TAG_LEN)];
        let mut payload = datagram[HEADER_LEN..].to_vec();
        let hidden = &mut payload[readable.len() - HEADER_LEN..];
        self.cipher()
            .open_in_place(ends.nonce(header.counter), Aad::from(readable), hidden)
            .ok()?;
        payload.truncate(datagram.len() - SEAL_LEN);
        Some(payload)
    }
}
