//! Making and reading key files.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::linux::random;
use crate::node::services::sessions::Keys;

const MAX_BYTES: u64 = 1 << 20;

/// 256 random bits.
pub(crate) fn new_secret() -> String {
    (0..4).map(|_| format!("{:016x}", random())).collect()
}

/// A file with one new secret, for its owner alone. It never replaces one.
pub(crate) fn create(path: &Path) -> Result<()> {
    crate::outputs::create_new(path, 0o600, &(new_secret() + "\n"))
        .with_context(|| format!("cannot create {}", path.display()))
}

pub(super) fn load(path: &Path) -> Result<Keys> {
    let read = || {
        let file = File::open(path)?;
        let readable_by_all = file.metadata()?.permissions().mode() & 0o004 != 0;
        let mut keys = Keys::parse(&crate::text::read_limited(file, MAX_BYTES)?)?;
        keys.warnings.extend(
            readable_by_all.then(|| "every user can read it; chmod 600 would stop that".to_owned()),
        );
        keys.warnings
            .iter_mut()
            .for_each(|warning| *warning = format!("key file {}: {warning}", path.display()));
        anyhow::Ok(keys)
    };
    read().with_context(|| format!("cannot use the key file {}", path.display()))
}
