//! Telling by its contents whether a file is the one that the log was written for.
//!
//! Each record has the checksums of its pages, and a checkpoint notes how long each file was and which
//! of its pages had been changed last. So a few pages are replayed in memory first. Another file gives
//! other checksums, and an older copy of this one lacks those last changes.

use super::record::Change;
use super::replay::{History, Replay};
use crate::error::{Error, Result};
use crate::storage::directory::RegistryEntry;
use crate::storage::directory::sums_file::{SumsFile, page_sum, read_padded};
use nix::fcntl::OFlag;
use std::collections::{BTreeMap, HashMap};
use std::io;

/// Files whose samples are in memory together.
const FILES_PER_PASS: usize = 512;
/// Pages at the start of a file with checksums that are sampled too.
const FIRST_PAGES: u32 = 4;

struct Sample {
    page: Vec<u8>,
    /// The checksum that it should have by now.
    sum: u32,
    /// It is one of those by which the log knows the file's earlier state.
    shows_age: bool,
}

struct Samples<'a> {
    file: &'a RegistryEntry,
    history: &'a History,
    is_too_short: bool,
    by_block: BTreeMap<u32, Sample>,
}

impl Samples<'_> {
    fn apply(&mut self, change: &Change<'_>, page_size: u64) {
        match *change {
            Change::Page { block, sum, ref pieces } => {
                let Some(sample) = self.by_block.get_mut(&block) else { return };
                for &(offset, bytes) in pieces {
                    sample
                        .page
                        .iter_mut()
                        .skip(offset)
                        .zip(bytes)
                        .for_each(|(to, from)| *to = *from);
                }
                sample.sum = sum;
            }
            Change::Truncate { length, sum } => {
                for (&block, sample) in self.by_block.range_mut((length / page_size) as u32..) {
                    let kept = length.saturating_sub(u64::from(block) * page_size) as usize;
                    sample.page[kept..].fill(0);
                    sample.sum = if kept == 0 { 0 } else { sum };
                }
            }
            _ => {}
        }
    }

    /// In a file with checksums, one bad page is more likely damaged, which its checksum goes on showing.
    fn are_of_another_file(&self) -> bool {
        let bad = Vec::from_iter(self.by_block.values().filter(|it| page_sum(&it.page) != it.sum));
        let may_be_damaged = usize::from(self.file.mark.checksum_page_size.is_some());
        self.is_too_short || bad.len() > may_be_damaged || bad.iter().any(|it| it.shows_age)
    }
}

impl Replay<'_> {
    /// Those of `files` that the log was not written for. It changes nothing.
    pub(in crate::storage) fn strangers<'f>(
        &mut self,
        files: &'f [RegistryEntry],
    ) -> Result<Vec<&'f RegistryEntry>> {
        let (dir, log, mut strangers) = (self.dir, self.log, Vec::new());
        let sample = |file: &RegistryEntry, history: &History| {
            let pages = dir.open_file(file.name.as_bytes(), OFlag::O_RDONLY)?;
            let mut sums =
                BTreeMap::from_iter(history.blocks.iter().map(|&block| (block, (0, false))));
            if file.mark.checksum_page_size.is_some() && history.has_changes {
                let stored = SumsFile::open(dir, &file.name)?;
                for block in 0..FIRST_PAGES {
                    sums.insert(block, (stored.get(block.into())?, false));
                }
            }
            let state = &history.state;
            sums.extend(state.pages.iter().map(|&(block, sum)| (block, (sum, true))));
            let read = |(block, (sum, shows_age))| {
                let mut page = vec![0; log.page_size as usize];
                read_padded(&pages, u64::from(block) * log.page_size, &mut page)?;
                Ok((block, Sample { page, sum, shows_age }))
            };
            let is_too_short = pages.metadata()?.len() < state.length.min(history.kept_after(0));
            io::Result::Ok((is_too_short, sums.into_iter().map(read).collect::<io::Result<_>>()?))
        };
        let with_history =
            files.iter().filter_map(|it| Some((it, self.histories.get(&it.mark.number)?)));
        for files in
            Vec::from_iter(with_history.filter(|_| !log.is_format_1)).chunks(FILES_PER_PASS)
        {
            let mut all = HashMap::new();
            for &(file, history) in files {
                let (is_too_short, by_block) = sample(file, history)
                    .map_err(|source| Error::io("read", dir.path().join(&file.name), source))?;
                all.insert(file.mark.number, Samples { file, history, is_too_short, by_block });
            }
            self.reader.each_change(|end, number, change| {
                let samples = all.get_mut(&number).filter(|it| end > it.history.base);
                samples.into_iter().for_each(|samples| samples.apply(&change, log.page_size));
                Ok(())
            })?;
            strangers.extend(
                files.iter().map(|it| it.0).filter(|it| all[&it.mark.number].are_of_another_file()),
            );
        }
        Ok(strangers)
    }
}
