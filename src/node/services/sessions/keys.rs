//! The text of a key file: one secret a line. The first signs, and any verifies.

use anyhow::{Result, ensure};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

pub(super) const TAG_LEN: usize = 16;
const MAX_KEYS: usize = 16;
const ADVISED_LEN: usize = 16;

/// Has no `Debug`, so that no log can show a key.
#[derive(Clone)]
pub(crate) struct Keys {
    keys: Vec<Hmac<Sha256>>,
    pub warnings: Vec<String>,
}

impl Keys {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = crate::text::decode(bytes)?;
        let lines = (1..)
            .zip(text.lines().map(str::trim))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let mut keys = Self { keys: Vec::new(), warnings: Vec::new() };
        for (number, secret) in lines {
            ensure!(
                keys.keys.len() < MAX_KEYS,
                "line {number}: there are more than {MAX_KEYS} keys"
            );
            ensure!(
                !secret.contains(char::REPLACEMENT_CHARACTER),
                "line {number} is not UTF-8 text"
            );
            if secret.len() < ADVISED_LEN {
                keys.warnings.push(format!("the key on line {number} is short enough to guess; `manetd keygen` makes a good one"));
            }
            keys.keys.push(Hmac::new_from_slice(secret.as_bytes())?);
        }
        ensure!(!keys.keys.is_empty(), "it holds no key; `manetd keygen` makes one");
        Ok(keys)
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn sign(&self, context: &[u8], signed: &[u8]) -> [u8; TAG_LEN] {
        let digest =
            self.keys[0].clone().chain_update(context).chain_update(signed).finalize().into_bytes();
        std::array::from_fn(|index| digest[index])
    }

    pub(super) fn verify(&self, context: &[u8], signed: &[u8], tag: &[u8; TAG_LEN]) -> bool {
        self.keys.iter().any(|key| {
            key.clone()
                .chain_update(context)
                .chain_update(signed)
                .verify_truncated_left(tag)
                .is_ok()
        })
    }
}
