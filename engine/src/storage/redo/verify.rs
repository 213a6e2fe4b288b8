//! Checking files against their checksums, with no daemon.

use super::control::Control;
use super::mark::{Mark, is_gone};
use super::sums::{SumsFile, each_with_data, next_data, page_sum};
use crate::cluster::DataDir;
use crate::error::{Error, Result};
use nix::fcntl::OFlag;
use std::io;

/// What was found in one file.
#[derive(Debug)]
pub struct Verified {
    /// Its name.
    pub name: String,
    /// Its length in pages.
    pub pages: u64,
    /// The blocks that do not match, in order.
    pub damaged: Vec<u64>,
}

fn verify_file(dir: &DataDir, name: &str, size: u64) -> io::Result<Verified> {
    let (file, sums) =
        (dir.open_file(name.as_bytes(), OFlag::O_RDONLY)?, SumsFile::open(dir, name)?);
    let mut damaged = Vec::new();
    each_with_data(&file, size as usize, |block, page| {
        sums.get(block).map(|sum| damaged.extend((sum != page_sum(page)).then_some(block)))
    })?;
    // A page may also have become a hole, or been cut off.
    sums.each_in_use(|block| {
        let data = next_data(&file, block * size)?;
        damaged.extend(data.is_none_or(|offset| offset / size > block).then_some(block));
        Ok(())
    })?;
    damaged.sort_unstable();
    Ok(Verified { name: name.to_owned(), pages: file.metadata()?.len().div_ceil(size), damaged })
}

/// Checks every file that has checksums. `None` if the log has changes that the files may lack.
pub fn verify(dir: &DataDir) -> Result<Option<Vec<Verified>>> {
    if Control::read(dir)?.is_some_and(|log| !log.is_empty()) {
        return Ok(None);
    }
    let mut all = Vec::new();
    for name in Mark::names(dir)?.iter().filter(|name| !is_gone(dir, name)) {
        if let Some(size) = Mark::read(dir, name)?.and_then(|mark| mark.checksum_page_size) {
            let failed =
                |source| Error::io("verify the checksums of", dir.path().join(name), source);
            all.push(verify_file(dir, name, size as u64).map_err(failed)?);
        }
    }
    Ok(Some(all))
}
