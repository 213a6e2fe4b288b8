//! One connection's way to the database's pages in the pool.

use crate::ffi;
use pagepool::{Backend, Error, Result};
use pagepool_engine::loaders::Mirror;
use pagepool_engine::sys::identity::has_just_changed;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub struct Cache {
    /// `None` once the daemon has stopped.
    attached: Option<(Mirror, Backend)>,
    file: Rc<File>,
    path: PathBuf,
    pub token: u64,
}

impl Cache {
    pub fn open(backend: Backend, pool: Option<&str>, path: &Path, file: Rc<File>) -> Result<Self> {
        let (token, mirror) = (
            backend.as_ref().slot.cluster().token(),
            Mirror::open(&backend.as_ref().relations, path, file.clone(), pool)?,
        );
        Ok(Self { attached: Some((mirror, backend)), file, path: path.to_owned(), token })
    }

    /// Runs `work`, unless the daemon has stopped. The file has everything, so it then serves alone.
    pub fn with<T>(&mut self, mut work: impl FnMut(&Mirror) -> Result<T>) -> Result<Option<T>> {
        while let Some((mirror, backend)) = &mut self.attached {
            let error = match work(mirror) {
                Ok(value) => return Ok(Some(value)),
                Err(Error::Dropped) => {
                    match Mirror::open(
                        &backend.as_ref().relations,
                        &self.path,
                        self.file.clone(),
                        None,
                    ) {
                        Ok(reopened) => {
                            *mirror = reopened;
                            continue;
                        }
                        Err(error) => error,
                    }
                }
                Err(error) => error,
            };
            if !matches!(error, Error::Stopped) {
                return Err(error);
            }
            ffi::log(
                ffi::WARNING,
                "the daemon has stopped, so this connection goes on without the pool",
            );
            self.attached = None;
        }
        Ok(None)
    }

    /// For a connection that came first: discards the pages if the file may have changed.
    pub fn verify(&mut self) -> Result<()> {
        let stamp = self.stamp();
        self.with(|mirror| {
            if Some(mirror.stamp()?) != stamp {
                mirror.was_changed(0..u64::MAX)?;
                mirror.set_stamp(stamp.unwrap_or(0))?;
            }
            Ok(())
        })
        .map(drop)
    }

    /// A number that any later change to the file alters. `None` if the last change was so recent
    /// that the next could get the same time.
    fn stamp(&self) -> Option<u64> {
        let file = self.file.metadata().ok().filter(|file| !has_just_changed(file))?;
        let mut hasher = DefaultHasher::new();
        (file.ctime(), file.ctime_nsec(), file.len()).hash(&mut hasher);
        Some(hasher.finish() | 1)
    }
}
