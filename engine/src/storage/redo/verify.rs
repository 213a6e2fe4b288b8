//! Checking files against their checksums, with no daemon.

use crate::cluster::DataDir;
use crate::error::{Error, Result};
use crate::storage::directory::control::Control;
use crate::storage::directory::inventory::Inventory;
use crate::storage::directory::sums_file::{SumsFile, each_with_data, next_data, page_sum};
use nix::fcntl::OFlag;
use std::io;

/// What was found in one file.
#[derive(Debug, Default)]
pub struct Verified {
    /// Its name.
    pub name: String,
    /// Its length in pages.
    pub pages: u64,
    /// The blocks that do not match, in order.
    pub damaged: Vec<u64>,
    /// Why it could not be checked.
    pub problem: Option<String>,
}

fn verify_file(dir: &DataDir, name: &str, size: u64) -> io::Result<Verified> {
    let (file, sums) =
        (dir.open_file(name.as_bytes(), OFlag::O_RDONLY)?, SumsFile::open(dir, name)?);
    let mut damaged = Vec::new();
    each_with_data(&file, 0..u64::MAX, size as usize, |block, page| {
        sums.get(block).map(|sum| damaged.extend((sum != page_sum(page)).then_some(block)))
    })?;
    // A page may also have become a hole, or been cut off.
    sums.each_in_use(|block| {
        let data = next_data(&file, block * size)?;
        damaged.extend(data.is_none_or(|offset| offset / size > block).then_some(block));
        Ok(())
    })?;
    damaged.sort_unstable();
    Ok(Verified {
        name: name.to_owned(),
        pages: file.metadata()?.len().div_ceil(size),
        damaged,
        problem: None,
    })
}

/// Checks every file that has checksums, and that no logged file is missing. `None` if the log has changes
/// that the files may lack.
pub fn verify(dir: &DataDir) -> Result<Option<Vec<Verified>>> {
    if Control::read(dir)?.is_some_and(|log| !log.is_empty()) {
        return Ok(None);
    }
    let mut all = Vec::new();
    for item in Inventory::take(dir)?.items {
        let (name, page_size) = (&item.entry.name, item.entry.mark.checksum_page_size);
        let failed = |problem| Verified { name: name.clone(), problem, ..Verified::default() };
        if item.is_unusable() {
            all.push(failed(item.describe()));
        } else if let Some(size) = page_size {
            let error =
                |source| Error::io("verify the checksums of", dir.path().join(name), source);
            all.push(
                verify_file(dir, name, size as u64)
                    .unwrap_or_else(|it| failed(Some(error(it).to_string()))),
            );
        }
    }
    Ok(Some(all))
}
