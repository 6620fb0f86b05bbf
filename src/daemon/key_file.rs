//! Where secrets come from: a key file with one on each line, or a passphrase that is typed.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use argon2::{Algorithm, Argon2, Block, Params, Version};
use zeroize::Zeroizing;

use crate::linux::{random, terminal};
use crate::node::services::sessions::Secret;
use crate::text;

const MAX_BYTES: u64 = 1 << 20;
const MAX_SECRETS: usize = 16;
const ADVISED_LEN: usize = 16;
/// Of Argon2id. A router can spare this much for a moment, and the passes make up for more.
const MEMORY_KIB: u32 = 8192;
const PASSES: u32 = 12;
/// Nodes have nothing else in common before they have the secret.
const SALT: &[u8] = b"manetd passphrase";

/// Has no `Debug`, so that no log can show a secret.
#[derive(Clone)]
pub(crate) struct Secrets {
    pub all: Vec<Secret>,
    pub warnings: Vec<String>,
}

/// 256 random bits, as a line of a key file.
pub(crate) fn new_line() -> String {
    (0..4).map(|_| format!("{:016x}", random())).chain(["\n".into()]).collect()
}

/// A file with one new secret, for its owner alone. It never replaces one.
pub(crate) fn create(path: &Path) -> Result<()> {
    crate::outputs::create_new(path, 0o600, &new_line())
        .with_context(|| format!("cannot create {}", path.display()))
}

pub(super) fn load(path: &Path) -> Result<Secrets> {
    let read = || {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        // With room for all of it, since growing would leave copies behind.
        let room = metadata.len().min(MAX_BYTES) as usize + 4096;
        let mut bytes = Zeroizing::new(Vec::with_capacity(room));
        file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, text::too_large(MAX_BYTES));
        let text = Zeroizing::new(text::decode(&bytes)?);
        let lines = lines_of(&text)?;
        let short = lines.iter().filter(|(_, line)| line.len() < ADVISED_LEN);
        let faults = short.map(|(number, _)| too_short(&format!("the key on line {number}")));
        let exposed = (metadata.permissions().mode() & 0o004 != 0)
            .then(|| "every user can read it; chmod 600 would stop that".to_owned());
        let about = |fault| format!("key file {}: {fault}", path.display());
        anyhow::Ok(Secrets {
            warnings: faults.chain(exposed).map(about).collect(),
            all: secrets(&Vec::from_iter(lines.iter().map(|(_, line)| *line)))?,
        })
    };
    read().with_context(|| format!("cannot use the key file {}", path.display()))
}

/// The same words in a key file give the same secret.
pub(super) fn ask(mesh: &str) -> Result<Secrets> {
    let typed = terminal::ask_unseen(&format!("Passphrase for the mesh {mesh:?}: "))?;
    let words = str::from_utf8(&typed).context("the passphrase is not UTF-8 text")?.trim();
    ensure!(
        !words.is_empty(),
        "no passphrase was typed; for a mesh that anyone may join, add --open"
    );
    let warnings = Vec::from_iter((words.len() < ADVISED_LEN).then(|| too_short("the passphrase")));
    Ok(Secrets { all: secrets(&[words])?, warnings })
}

fn too_short(what: &str) -> String {
    format!("{what} is short enough to guess; use several words, or `manetd keygen`")
}

/// The lines that hold a secret, each with its number.
pub(crate) fn lines_of(text: &str) -> Result<Vec<(usize, &str)>> {
    let mut found = Vec::new();
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if !line.is_empty() && !line.starts_with('#') {
            ensure!(
                found.len() < MAX_SECRETS,
                "line {number}: there are more than {MAX_SECRETS} keys"
            );
            ensure!(!line.contains(char::REPLACEMENT_CHARACTER), "line {number} is not UTF-8 text");
            found.push((number, line));
        }
    }
    ensure!(!found.is_empty(), "it holds no key; `manetd keygen` makes one");
    Ok(found)
}

fn secrets(lines: &[&str]) -> Result<Vec<Secret>> {
    let mut all = vec![Secret::default(); lines.len()];
    let outcome = all.iter_mut().zip(lines).try_for_each(|(secret, line)| fill(secret, line));
    zeroize::zeroize_stack::<32_768>();
    outcome.map(|()| all)
}

/// 64 hexadecimal digits are the secret itself. Anything else was made up by a person.
#[inline(never)]
fn fill(secret: &mut Secret, line: &str) -> Result<()> {
    if line.len() == 2 * secret.len() && line.bytes().all(|it| it.is_ascii_hexdigit()) {
        for (at, byte) in secret.iter_mut().enumerate() {
            *byte = u8::from_str_radix(&line[2 * at..][..2], 16)?;
        }
        return Ok(());
    }
    let params = Params::new(MEMORY_KIB, PASSES, 1, None).map_err(|error| anyhow!("{error}"))?;
    let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(line.as_bytes(), SALT, &mut secret[..], &mut memory[..])
        .map_err(|error| anyhow!("{error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_secret(bytes: &[u8]) -> Option<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Some(load(file.path()).ok()?.all[0].iter().map(|byte| format!("{byte:02x}")).collect())
    }

    #[test]
    fn a_passphrase_is_stretched_and_a_random_key_is_not() {
        // From the reference implementation: argon2 'manetd passphrase' -id -k 8192 -t 12 -r
        let stretched = "f12f7be3ef97994a3d3753444b9ad5a731011028b34425863d22867608f5480e";
        assert_eq!(first_secret(b"correct horse battery").unwrap(), stretched);
        assert_eq!(first_secret(stretched.to_uppercase().as_bytes()).unwrap(), stretched);
    }

    #[test]
    fn key_files_read_the_same_however_they_were_saved() {
        let plain = first_secret(b"secret");
        assert_eq!(first_secret(b"\xef\xbb\xbf# new\r\n\r\n secret \r\nold\r\n"), plain);
        assert_eq!(first_secret(b"\xff\xfes\0e\0c\0r\0e\0t\0\r\0\n\0"), plain);
        assert_ne!(first_secret(b"old\nsecret"), plain);
        assert_eq!([&b""[..], b"# only\n", b"caf\xe9"].map(first_secret), [None, None, None]);
    }
}
