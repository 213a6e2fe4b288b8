//! One connection's way to the database's pages in the pool.

use crate::{ffi, host, stamp};
use pagepool::{Error, Result, ShareGuard};
use pagepool_engine::error::io_error;
use pagepool_engine::lending::{Holding, Kept, Lender, Need, Recipe, Terms, Visit};
use pagepool_engine::loaders::Mirror;
use pagepool_engine::slots::Patience;
use pagepool_engine::sys::gentle_file::GentleFile;
use pagepool_engine::sys::per_process::PerProcess;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

/// How long the pool is left alone after it has failed, for want of a slot or a daemon, say.
const REST: Duration = Duration::from_millis(100);
/// Reads that go to a file which is being changed, before its stamp is looked at again.
const READS_PAST_THE_POOL: u32 = 32;

/// The lender of a data directory, which lasts as long as any connection that uses it.
pub fn lender_of(data_dir: &Path) -> Result<Arc<Lender>> {
    static LENDERS: PerProcess<Mutex<Vec<Weak<Lender>>>> = PerProcess::new();
    let terms = Terms { is_pool_optional: true, ..Terms::default() };
    let made = Arc::new(Lender::new(data_dir, terms)?);
    let lenders = LENDERS.get_or_make(|_| Mutex::default());
    let mut lenders = lenders.lock().unwrap_or_else(PoisonError::into_inner);
    lenders.retain(|lender| lender.strong_count() > 0);
    let known = lenders.iter().filter_map(Weak::upgrade).find(|known| known.dir() == made.dir());
    Ok(known.unwrap_or_else(|| {
        lenders.push(Arc::downgrade(&made));
        made
    }))
}

/// What a connection knows of the pool's pages.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Unknown,
    /// Those of this edition are the file's, as far as the transaction can tell.
    Pages((u64, u64)),
    /// They may not be, so this many reads go to the file.
    File(u32),
}

pub struct Cache {
    /// What SQLite has been given the address of.
    fetched: Vec<(*const u8, Kept<ShareGuard<'static>>)>,
    mirror: Recipe<Mirror>,
    _lender: Arc<Lender>,
    file: Arc<GentleFile>,
    trust: Trust,
    /// The file has changes of ours that the stamp does not cover yet.
    is_writing: bool,
    resting_until: Option<Instant>,
}

impl Cache {
    /// Fails if there is no such pool. It does without a slot if none is free.
    pub fn open(
        lender: Arc<Lender>,
        pool: Option<&str>,
        path: &Path,
        file: Arc<GentleFile>,
    ) -> Result<Self> {
        let (path, pool, borrowed) =
            (path.to_owned(), pool.map(str::to_owned), Arc::downgrade(&file));
        let mirror = Recipe::new(&lender, move |session| {
            let file = borrowed.upgrade().ok_or(Error::Closed)?;
            Mirror::open(&session.relations, &path, &file, pool.as_deref())
        });
        let (trust, is_writing) = (Trust::Unknown, false);
        let cache = Self {
            fetched: Vec::new(),
            mirror,
            _lender: lender,
            file,
            trust,
            is_writing,
            resting_until: None,
        };
        match lend(&cache.mirror, |_, _| Ok(())) {
            Err(error @ Error::UnknownPool { .. }) => Err(error),
            _ => Ok(cache),
        }
    }

    /// `None` if the pool cannot serve, and then its pages are no longer trusted.
    fn with<T: Send>(
        &mut self,
        mut work: impl FnMut(&Mirror, &File, &Visit) -> Result<T> + Send,
    ) -> Option<T> {
        if self.resting_until.is_none_or(|until| Instant::now() >= until) {
            let file = &self.file;
            match lend(&self.mirror, |mirror, visit| work(mirror, file, visit)) {
                Ok(value) => {
                    self.resting_until = None;
                    return Some(value);
                }
                Err(error) if self.resting_until.is_none() => {
                    host::log(ffi::WARNING, &format!("going on without the pool for now: {error}"));
                }
                Err(_) => {}
            }
            self.resting_until = Some(Instant::now() + REST);
        }
        self.trust = Trust::File(READS_PAST_THE_POOL);
        None
    }

    /// For the start of a transaction: others may have changed the file since the last.
    pub fn doubt(&mut self) {
        if !self.is_writing {
            self.trust = Trust::Unknown;
        }
    }

    /// Fills `buffer` from the pool, and says whether it did.
    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> bool {
        self.if_trusted(|mirror, _| Ok(mirror.read(offset, buffer)?.then_some(()))).is_some()
    }

    /// The address of bytes in a frame, which is latched until [`Cache::unfetch`].
    pub fn fetch(&mut self, offset: u64, size: usize) -> Option<*const u8> {
        let (lender, held) = (self.mirror.lender().clone(), self.fetched.len());
        let (address, latch) = self.if_trusted(|mirror, visit| {
            Ok(mirror.lend_out(offset, size, held)?.map(|(page, start)| {
                let address = page[start..].as_ptr().expose_provenance();
                // SAFETY: a share guard borrows nothing but its session.
                unsafe {
                    let page = std::mem::transmute::<ShareGuard<'_>, ShareGuard<'static>>(page);
                    (address, Kept::new(&lender, visit, Holding::View, page))
                }
            }))
        })?;
        let address = std::ptr::with_exposed_provenance(address);
        self.fetched.push((address, latch));
        Some(address)
    }

    pub fn unfetch(&mut self, address: *const u8) {
        if let Some(index) = self.fetched.iter().rposition(|(known, _)| *known == address) {
            self.fetched.swap_remove(index);
        }
    }

    pub fn has_fetched_pages(&self) -> bool {
        !self.fetched.is_empty()
    }

    /// Runs `work` if the pool's pages are the file's.
    fn if_trusted<T: Send>(
        &mut self,
        mut work: impl FnMut(&Mirror, &Visit) -> Result<Option<T>> + Send,
    ) -> Option<T> {
        let (mut trust, is_writing) = (self.trust, self.is_writing);
        if let Trust::File(left) = trust
            && (left > 0 || is_writing)
        {
            self.trust = Trust::File(left.saturating_sub(1));
            return None;
        }
        let outcome = self.with(|mirror, file, visit| {
            let trusted = Trust::Pages(mirror.edition()?);
            if trust != trusted {
                let is_current = !is_writing && verify(mirror, file, false)?;
                trust = if is_current { trusted } else { Trust::File(READS_PAST_THE_POOL) };
            }
            if trust == trusted { work(mirror, visit) } else { Ok(None) }
        });
        outcome.inspect(|_| self.trust = trust)?
    }

    /// For the only writer, before it changes the file.
    pub fn begin_change(&mut self) {
        if !std::mem::replace(&mut self.is_writing, true)
            && let Some(edition) =
                self.with(|mirror, file, _| verify(mirror, file, true).and(mirror.edition()))
        {
            self.trust = Trust::Pages(edition);
        }
    }

    pub fn was_written(&mut self, offset: u64, bytes: &[u8]) {
        self.keep_in_step(|mirror, _| mirror.was_written(offset, bytes));
    }

    pub fn was_changed(&mut self, bytes: Range<u64>) {
        self.keep_in_step(|mirror, _| mirror.was_changed(bytes.clone()));
    }

    /// For the only writer, before it lets another in: vouches for the pages, if it has kept them all
    /// in step. Otherwise the old stamp stays, which the file no longer has.
    pub fn end_change(&mut self) {
        if std::mem::take(&mut self.is_writing) {
            self.keep_in_step(|mirror, file| {
                mirror.set_stamp(stamp::settle(file).unwrap_or(stamp::NONE))
            });
        }
    }

    fn keep_in_step(&mut self, mut change: impl FnMut(&Mirror, &File) -> Result<()> + Send) {
        if let Trust::Pages(edition) = self.trust {
            let is_in_step = self.with(|mirror, file, _| {
                let is_same = mirror.edition()? == edition;
                is_same.then(|| change(mirror, file)).transpose().map(|_| is_same)
            });
            if is_in_step != Some(true) {
                self.trust = Trust::File(0);
            }
        }
    }
}

fn lend<T: Send>(
    recipe: &Recipe<Mirror>,
    mut work: impl FnMut(&Mirror, &Visit) -> Result<T> + Send,
) -> Result<T> {
    let work = |visit: &Visit| match work(&*recipe.follow(visit)?, visit) {
        // Its entry has made way for another relation.
        Err(Error::Dropped) => work(&*recipe.open_afresh(visit)?, visit),
        outcome => outcome,
    };
    // SAFETY: the bounds keep the mirror from leaving, and its guards leave only in a `Kept`.
    unsafe { recipe.lender().lend(Need::Call, Patience::Try, work) }
}

/// Discards the pages unless they are the file's. `false` if the file is being changed, so that
/// nobody but its writer can vouch for them.
fn verify(mirror: &Mirror, file: &File, is_writer: bool) -> Result<bool> {
    let now = file.metadata().map_err(|source| io_error("examine", "the database", source))?;
    if mirror.stamp()? == stamp::of(&now) {
        return Ok(true);
    }
    let is_settled = stamp::is_settled(&now);
    if is_settled || is_writer {
        mirror.was_changed(0..u64::MAX)?;
        mirror.set_stamp(if is_settled { stamp::of(&now) } else { stamp::NONE })?;
    }
    Ok(is_settled)
}
