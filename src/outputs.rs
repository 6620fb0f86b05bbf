//! The one way in which commands write files for the user.
//!
//! A path is checked before the work begins. The file is written beside its place and then renamed,
//! so a failure leaves the earlier one whole. It replaces no input, and nothing that manetd did not write.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempPath;

/// Tells by a file's first bytes whether it is such an output, from this release or an earlier one.
pub(crate) type IsOurs = fn(&[u8]) -> bool;

/// How many bytes [`IsOurs`] gets.
const HEAD_BYTES: u64 = 64 << 10;
const DRAFT_SUFFIX: &str = ".manetd-draft";
/// The umask takes its part away.
pub(crate) const FOR_ALL: u32 = 0o666;

/// The files of one command, which must all be different ones.
#[derive(Default)]
pub(crate) struct Outputs {
    inputs: Vec<Metadata>,
    places: Vec<PathBuf>,
}

/// A path that has been checked.
#[derive(Clone)]
pub(crate) struct Output {
    path: PathBuf,
    /// Where its links lead. `None` for a pipe or a device, which is written as it is.
    place: Option<PathBuf>,
    is_ours: IsOurs,
}

/// An output on its way. Unless it is kept, nothing remains of it.
pub(crate) struct Draft {
    output: Output,
    file: File,
    temporary: Option<TempPath>,
}

/// A file whose reader may go away, as in `--trace /dev/stdout | head`, without ending the work.
pub(crate) struct Sink(File);

impl Outputs {
    pub fn new(inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self { inputs: inputs.into_iter().flat_map(fs::metadata).collect(), places: Vec::new() }
    }

    pub fn add(&mut self, path: &Path, is_ours: IsOurs) -> Result<Output> {
        let mut check = || {
            let found = fs::metadata(path).ok();
            let is_input = |it: &Metadata| self.inputs.iter().any(|input| is_same(input, it));
            let input = found.as_ref().filter(|it| it.is_file() && is_input(it));
            ensure!(input.is_none(), "it is an input of this command");
            let is_stream = found.is_some_and(|it| {
                let kind = it.file_type();
                kind.is_fifo() || kind.is_char_device() || standard_stream(&it).is_some()
            });
            let place = (!is_stream).then(|| resolve(path)).transpose()?;
            if let Some(place) = &place {
                ensure!(!self.places.contains(place), "it is named for two outputs");
                may_replace(place, is_ours)?;
                beside(place, FOR_ALL)?;
                self.places.push(place.clone());
            }
            Ok(Output { path: path.to_owned(), place, is_ours })
        };
        check().with_context(|| cannot_write(path))
    }
}

impl Output {
    /// For a file that is written while the work goes on.
    pub fn begin(&self) -> Result<Draft> {
        self.place.iter().for_each(|place| remove_abandoned_drafts(place));
        self.draft()
    }

    fn draft(&self) -> Result<Draft> {
        let open = || {
            let Some(place) = &self.place else {
                let standard = standard_stream(&fs::metadata(&self.path)?);
                let file =
                    standard.map_or_else(|| File::options().write(true).open(&self.path), Ok);
                return Ok((file?, None));
            };
            let (file, temporary) = beside(place, FOR_ALL)?;
            // Marks it as in use. Some cluster file systems have no locks.
            let _ = file.try_lock();
            io::Result::Ok((file, Some(temporary)))
        };
        let (file, temporary) = open().with_context(|| cannot_write(&self.path))?;
        Ok(Draft { output: self.clone(), file, temporary })
    }

    /// Writes the whole file, but does not put it in place yet.
    pub fn prepare(
        &self,
        contents: impl FnOnce(&mut BufWriter<Sink>) -> io::Result<()>,
    ) -> Result<Prepared> {
        let draft = self.draft()?;
        let mut writer = draft.writer()?;
        let written = contents(&mut writer).and_then(|()| writer.flush());
        written.and_then(|()| draft.sync()).with_context(|| cannot_write(&self.path))?;
        Ok(Prepared(draft.output, draft.temporary))
    }

    fn replace_with(&self, temporary: Option<TempPath>) -> Result<()> {
        let Some((place, temporary)) = self.place.as_ref().zip(temporary) else { return Ok(()) };
        let replace = || {
            // The work may have taken hours since the first look.
            if let Some(old) = may_replace(place, self.is_ours)? {
                // Some file systems have no permissions.
                let _ = fs::set_permissions(&temporary, old.permissions());
            }
            anyhow::Ok(temporary.persist(place).map_err(|failure| failure.error)?)
        };
        replace().with_context(|| cannot_write(&self.path))
    }
}

/// A whole file beside its place.
#[must_use]
pub(crate) struct Prepared(Output, Option<TempPath>);

impl Prepared {
    pub fn keep(self) -> Result<()> {
        self.0.replace_with(self.1)
    }
}

/// Replaces none of the files unless there is room for all, so that they always belong together.
pub(crate) fn write_all(files: impl IntoIterator<Item = (Output, impl AsRef<[u8]>)>) -> Result<()> {
    let prepared = files
        .into_iter()
        .map(|(output, contents)| output.prepare(|file| file.write_all(contents.as_ref())));
    prepared.collect::<Result<Vec<_>>>()?.into_iter().try_for_each(Prepared::keep)
}

/// Makes a file that appears whole, or fails with [`ErrorKind::AlreadyExists`].
pub(crate) fn create_new(path: &Path, mode: u32, contents: &str) -> io::Result<()> {
    let (mut file, temporary) = beside(path, mode)?;
    file.write_all(contents.as_bytes())?;
    file.sync_data()?;
    temporary.persist_noclobber(path).map_err(|failure| failure.error)
}

pub(crate) fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot make {}", path.display()))
}

/// Whether there is a file at `path`, and `is_ours` knows it.
pub(crate) fn is_written_by_us(path: &Path, is_ours: IsOurs) -> bool {
    may_replace(path, is_ours).is_ok_and(|found| found.is_some())
}

/// For an [`IsOurs`]: whether the text begins with the first part, and has the others in that order.
pub(crate) fn has_parts(head: &[u8], [first, others @ ..]: &[&str; 3]) -> bool {
    let text = String::from_utf8_lossy(head);
    let after = |rest, part: &&str| Some(str::split_once(rest, *part)?.1);
    text.strip_prefix(first).and_then(|rest| others.iter().try_fold(rest, after)).is_some()
}

impl Draft {
    pub fn writer(&self) -> Result<BufWriter<Sink>> {
        Ok(BufWriter::new(Sink(self.file.try_clone()?)))
    }

    /// For the context of an error.
    pub fn failure(&self) -> String {
        cannot_write(&self.output.path)
    }

    /// Puts what has been flushed in place. More may still be written to it.
    pub fn keep(&mut self) -> Result<()> {
        self.sync().with_context(|| self.failure())?;
        self.output.replace_with(self.temporary.take())
    }

    /// A network file system may only now say that it is full.
    fn sync(&self) -> io::Result<()> {
        if self.temporary.is_some() { self.file.sync_data() } else { Ok(()) }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.write(bytes) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(bytes.len()),
            written => written,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Standard output or error, if that is this file. A shell may have opened any file as either.
fn standard_stream(file: &Metadata) -> Option<File> {
    let streams = [io::stdout().as_fd(), io::stderr().as_fd()].map(|it| it.try_clone_to_owned());
    let mut streams = streams.into_iter().flatten().map(File::from);
    streams.find(|stream| stream.metadata().is_ok_and(|it| is_same(&it, file)))
}

/// Follows links, also to a file that is not there yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    match (path.canonicalize(), path.file_name()) {
        (Err(error), Some(name))
            if error.kind() == ErrorKind::NotFound && !path.to_string_lossy().ends_with('/') =>
        {
            match fs::read_link(path) {
                Ok(target) => resolve(&folder_of(path).join(target)),
                Err(_) => Ok(folder_of(path).canonicalize()?.join(name)),
            }
        }
        (found, _) => found,
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

/// The file that is there, if any. An empty one, as `mktemp` makes, has nothing to lose.
fn may_replace(place: &Path, is_ours: IsOurs) -> Result<Option<Metadata>> {
    let found = match fs::metadata(place) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        found => found?,
    };
    ensure!(!found.is_dir(), "it is a folder");
    ensure!(found.is_file(), "it is not a plain file");
    ensure!(!found.permissions().readonly(), "it is read-only");
    let mut head = Vec::new();
    File::open(place)?.take(HEAD_BYTES).read_to_end(&mut head)?;
    ensure!(
        head.is_empty() || is_ours(&head),
        "the file that is there is not an earlier output of this kind; move it, or choose another name"
    );
    Ok(Some(found))
}

/// Leaves room for the rest within a name's 255 bytes.
fn draft_prefix(place: &Path) -> String {
    format!(".{:.50}.", place.file_name().unwrap_or_default().to_string_lossy())
}

fn beside(place: &Path, mode: u32) -> io::Result<(File, TempPath)> {
    let create = |path: &Path| File::options().write(true).create_new(true).mode(mode).open(path);
    let prefix = draft_prefix(place);
    let mut builder = tempfile::Builder::new();
    Ok(builder.prefix(&prefix).suffix(DRAFT_SUFFIX).make_in(folder_of(place), create)?.into_parts())
}

/// A command that is killed leaves its draft behind, and that of a trace may be gigabytes.
fn remove_abandoned_drafts(place: &Path) {
    let prefix = draft_prefix(place);
    let is_draft = |name: OsString| {
        name.to_str().is_some_and(|it| it.starts_with(&prefix) && it.ends_with(DRAFT_SUFFIX))
    };
    let entries = fs::read_dir(folder_of(place)).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| is_draft(entry.file_name())) {
        // An empty one may be so new that it is not locked yet.
        if entry.metadata().is_ok_and(|it| it.is_file() && it.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}
