//! Key files: one secret a line. The first signs, and any verifies.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

pub(super) const TAG_LEN: usize = 16;
const MAX_KEYS: usize = 16;
const MAX_FILE_BYTES: u64 = 1 << 20;
const ADVISED_LEN: usize = 16;

/// Has no `Debug`, so that no log can show a key.
#[derive(Clone)]
pub(crate) struct Keys {
    keys: Vec<Hmac<Sha256>>,
    pub warnings: Vec<String>,
}

/// 256 random bits.
pub(crate) fn new_secret() -> String {
    (0..4).map(|_| format!("{:016x}", crate::linux::random())).collect()
}

/// A file with one new secret, for its owner alone. It never replaces one.
pub(crate) fn create(path: &Path) -> Result<()> {
    crate::outputs::create_new(path, 0o600, &(new_secret() + "\n"))
        .with_context(|| format!("cannot create {}", path.display()))
}

impl Keys {
    pub fn load(path: &Path) -> Result<Self> {
        let read = || {
            let file = File::open(path)?;
            let readable_by_all = file.metadata()?.permissions().mode() & 0o004 != 0;
            let mut keys = Self::parse(&crate::text::read_limited(file, MAX_FILE_BYTES)?)?;
            keys.warnings.extend(
                readable_by_all
                    .then(|| "every user can read it; chmod 600 would stop that".to_owned()),
            );
            keys.warnings
                .iter_mut()
                .for_each(|warning| *warning = format!("key file {}: {warning}", path.display()));
            anyhow::Ok(keys)
        };
        read().with_context(|| format!("cannot use the key file {}", path.display()))
    }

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
