//! This user's named segments: finding them, and removing those that nobody needs.

use std::fs::{self, File};
use std::io;

use pagepool_engine::cluster::{SegmentState, Survey, try_keep_unused};

use crate::error::{Context, Result};
use crate::memory;

/// A segment in `/dev/shm`.
#[derive(Debug)]
pub struct NamedSegment {
    /// Its name there.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// What it holds, and for whom.
    pub survey: Survey,
    file: File,
}

/// Why a segment was not removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kept {
    /// A daemon or a client has it. Force does not change this.
    InUse,
    /// It has or may have dirty pages.
    Dirty,
    /// Its data directory may still want it.
    Wanted,
}

/// The names of this user's segments, sorted.
pub fn segment_names() -> Result<Vec<String>> {
    let entries = fs::read_dir("/dev/shm").trying_to("list /dev/shm")?.flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    let mut names = Vec::from_iter(names.filter(|name| is_segment_name(name)));
    names.sort();
    Ok(names)
}

fn is_segment_name(name: &str) -> bool {
    let token = name.rsplit('.').next().and_then(|token| u64::from_str_radix(token, 16).ok());
    token.is_some_and(|token| memory::segment_name(token) == name)
}

impl NamedSegment {
    /// Looks at the segment `name`, if this user has one.
    pub fn find(name: &str) -> Result<Option<Self>> {
        let find = || {
            let Some(file) = memory::open_named(name)?.map(File::from) else { return Ok(None) };
            let (bytes, survey) = (file.metadata()?.len(), Survey::of(&file)?);
            io::Result::Ok(Some(Self { name: name.to_owned(), bytes, survey, file }))
        };
        if !is_segment_name(name) {
            return Ok(None);
        }
        find().trying_to(format!("examine /dev/shm/{name}"))
    }

    /// Removes it if it is clean and orphaned or unfinished, or else says why not. `force` gives up
    /// its pages.
    pub fn remove(&self, force: bool) -> Result<Option<Kept>> {
        let remove = || {
            if self.survey.in_use || !try_keep_unused(&self.file)? {
                return Ok(Some(Kept::InUse));
            }
            // It may have been used since the first look.
            let Survey { state, dirty, .. } = Survey::of(&self.file)?;
            let is_unwanted = matches!(state, SegmentState::Orphaned | SegmentState::Unfinished);
            match force {
                false if dirty != Some(0) => Ok(Some(Kept::Dirty)),
                false if !is_unwanted => Ok(Some(Kept::Wanted)),
                _ => memory::remove_named(&self.name).map(|()| None),
            }
        };
        remove().trying_to(format!("remove /dev/shm/{}", self.name))
    }
}
