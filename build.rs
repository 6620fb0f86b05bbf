//! Names the build by the source that decides a simulation's results. It needs no git, and gives the
//! same name on every machine.

use std::path::{Path, PathBuf};
use std::{fs, io};

const SOURCES: [&str; 2] = ["Cargo.lock", "src"];
/// Folders of `src` that cannot change a result.
const LEFT_OUT: [&str; 9] =
    ["cli", "conformance", "daemon", "fuzzing", "lab", "linux", "replay", "report", "tests"];

fn collect(path: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if path.is_dir() && !LEFT_OUT.iter().any(|name| path.ends_with(name)) {
        return fs::read_dir(path)?.try_for_each(|entry| collect(&entry?.path(), files));
    }
    // Editors keep hidden files beside the ones that they have open.
    let is_hidden = path.file_name().is_some_and(|name| name.to_string_lossy().starts_with('.'));
    if path.is_file() && !is_hidden && path.extension().is_some_and(|it| it == "rs" || it == "lock")
    {
        files.push(path.to_owned());
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let mut files = Vec::new();
    for source in SOURCES {
        println!("cargo::rerun-if-changed={source}");
        collect(Path::new(source), &mut files)?;
    }
    files.sort();
    // FNV-1a, since the standard library's hash may change with the compiler.
    let mut hash: u64 = 0xcbf2_9ce4_8422_2325;
    for file in files {
        for byte in fs::read(file)? {
            hash = (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    println!("cargo::rustc-env=MANETD_SIMULATOR={:08x}", hash >> 32);
    Ok(())
}
