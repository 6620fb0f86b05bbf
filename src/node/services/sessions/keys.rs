//! The mesh's secrets, and the keys that follow from them.

use std::fmt;

use ring::hkdf::{HKDF_SHA256, Prk};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(crate) type Secret = Zeroizing<[u8; 32]>;

/// Has no `Debug`, so that no log can show a secret.
#[derive(Clone, PartialEq)]
pub(crate) struct Keys {
    /// The first seals, and any opens.
    pub secrets: Vec<Secret>,
    /// False with `--plaintext`, where datagrams are only authenticated.
    pub encrypts: bool,
}

/// Tells a few secrets apart. It is too short to confirm a guess, and follows from the stretched
/// secret, so that each guess costs as much as without it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint([u8; 2]);

impl Keys {
    /// For a simulation or a test, where nothing is secret.
    #[cfg(any(test, fuzzing, feature = "sim"))]
    pub fn numbered(numbers: &[u8]) -> Self {
        Self { secrets: numbers.iter().map(|&it| [it; 32].into()).collect(), encrypts: true }
    }

    pub fn fingerprints(&self) -> Vec<Fingerprint> {
        let short = |key: Secret| Fingerprint([key[0], key[1]]);
        self.secrets.iter().map(|it| short(derive(it, &[b"manetd fingerprint"]))).collect()
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:04x}", u16::from_be_bytes(self.0))
    }
}

/// HKDF-Expand of RFC 5869. A secret is uniformly random already, so nothing is extracted.
pub(super) fn derive(secret: &Secret, info: &[&[u8]]) -> Secret {
    let mut key = Secret::default();
    Prk::new_less_safe(HKDF_SHA256, &secret[..])
        .expand(info, HKDF_SHA256)
        .and_then(|output| output.fill(&mut key[..]))
        .expect("a key is as long as the hash");
    key
}
