//! The scenario files of a sweep. All runs share one reading of a file, and that must be the
//! content by which the sweep was identified.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow, ensure};
use sha2::{Digest, Sha256};

use crate::routing::Map;
use crate::scenario::read::{self, Notes};
use crate::scenario::{Movement, Scenario, Spec, Traffic, limits};

/// The files as they were when the sweep began.
#[derive(Default)]
pub(super) struct Inputs(BTreeMap<PathBuf, (Stamp, Vec<u8>)>);

/// Changes whenever the file does, and sometimes when it does not.
type Stamp = Option<(u64, u64, i64, i64)>;

/// Filled by the first run that needs it, and freed after the last.
type Shared<T> = Arc<OnceLock<Result<T, String>>>;

/// Hands out [`Readings`], the same ones for the same files.
#[derive(Default)]
pub(super) struct Sharing {
    movements: Map<String, Shared<(Movement, Notes)>>,
    traffics: Map<String, Shared<Option<(Traffic, Notes)>>>,
}

/// One run's hold on what it needs of the files.
pub(super) struct Readings {
    /// Runs with the same movement files have the same number.
    pub order: Option<usize>,
    movement: Option<Shared<(Movement, Notes)>>,
    traffic: Shared<Option<(Traffic, Notes)>>,
}

impl Inputs {
    pub fn digest(&mut self, path: &Path) -> Result<&[u8]> {
        if !self.0.contains_key(path) {
            self.0.insert(path.to_owned(), (stamp(path), digest(path)?));
        }
        Ok(&self.0[path].1)
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.keys()
    }

    /// Reads `files`, unless another run has.
    fn read<'a, T: Clone>(
        &self,
        shared: &Shared<T>,
        files: impl Iterator<Item = &'a PathBuf>,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let checked = || {
            let contents = read();
            for path in files {
                let (then, first) = &self.0[path];
                ensure!(
                    stamp(path) == *then || digest(path)? == *first,
                    "{} has changed since the sweep began; put it back to resume, or choose another --out",
                    path.display()
                );
            }
            contents
        };
        let contents = shared.get_or_init(|| checked().map_err(|error| format!("{error:#}")));
        contents.clone().map_err(|cause| anyhow!(cause))
    }

    pub fn scenario(&self, spec: &Spec, readings: &Readings) -> Result<Scenario> {
        let read_movement = || {
            let mut notes = Notes::default();
            Ok((spec.movement(&mut notes)?, notes))
        };
        let files = spec.movement.iter().chain(&spec.activity);
        let movement = match &readings.movement {
            Some(shared) => self.read(shared, files, read_movement)?,
            None => read_movement()?,
        };
        let traffic = self.read(&readings.traffic, spec.traffic.iter(), || spec.traffic_file())?;
        spec.build_from(movement, traffic)
    }
}

impl Sharing {
    pub fn readings(&mut self, spec: &Spec) -> Readings {
        let key = match (&spec.movement[..], &spec.activity) {
            ([], None) => None,
            // The activity is applied to a movement that the other flags generate.
            ([], Some(_)) => Some(format!("{spec:?}")),
            files => Some(format!("{:?}", (files, &spec.reading, spec.is_one_file()))),
        };
        let entry = key.map(|key| self.movements.entry(key));
        let traffic = format!("{:?}", (&spec.traffic, spec.skip_unsupported, spec.is_one_file()));
        Readings {
            order: entry.as_ref().map(|entry| entry.index()),
            movement: entry.map(|entry| entry.or_default().clone()),
            traffic: self.traffics.entry(traffic).or_default().clone(),
        }
    }
}

fn stamp(path: &Path) -> Stamp {
    fs::metadata(path).ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

/// Of its text, so that the way it was saved makes no difference; of its bytes if it is too large for that.
fn digest(path: &Path) -> Result<Vec<u8>> {
    if let Ok(text) = read::load(path) {
        return Ok(Sha256::digest(text).to_vec());
    }
    let read = || {
        let mut file = BufReader::new(File::open(path)?.take(limits::STREAM_BYTES));
        let mut digest = Sha256::new();
        while let chunk @ [_, ..] = file.fill_buf()? {
            digest.update(chunk);
            let length = chunk.len();
            file.consume(length);
        }
        anyhow::Ok(digest.finalize().to_vec())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiment::flags;

    #[test]
    fn a_file_is_read_once_and_must_not_have_changed_before_that() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("walk.ns");
        let save =
            |x| fs::write(&path, format!("$node_(0) set X_ 0\n$node_(1) set X_ {x}")).unwrap();
        let spec = |duration: &str| {
            let flags = [("movement", path.to_str().unwrap()), ("duration", duration)];
            flags::job(&flags.map(|(name, value)| (name.into(), value.into())).into()).unwrap().spec
        };
        let mut inputs = Inputs::default();
        save(100);
        inputs.digest(&path).unwrap();
        let place = |spec: Spec, sharing: &mut Sharing| {
            let scenario = inputs.scenario(&spec, &sharing.readings(&spec));
            scenario.map(|it| it.movement.places_at(0.0)[1].x).map_err(|error| error.to_string())
        };
        let sharing = &mut Sharing::default();
        save(100);
        assert_eq!(place(spec("10"), sharing), Ok(100.0));
        save(9000);
        assert_eq!(place(spec("20"), sharing), Ok(100.0));
        assert!(place(spec("10"), &mut Sharing::default()).unwrap_err().contains("has changed"));
    }
}
