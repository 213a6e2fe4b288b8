//! A process's way to a data directory's pool, through forks and restarts of the daemon.

use super::desk::{Desk, Need, Visit};
use super::desks::Desks;
use super::sync::unique_number;
use super::terms::{Deadline, Terms};
use crate::cluster::{Cluster, DataDir, LockFile};
use crate::error::{Error, Result, daemon_error};
use crate::slots::Patience;
use crate::sys::fork::{Generation, hold_off_forks};
use crate::sys::per_process::PerProcess;
use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// How often a call looks whether a stop or a restart is over.
const POLL: Duration = Duration::from_millis(5);
/// Times that a call goes on to a new segment, or starts a daemon, however short its timeout is.
const FREE_TRIES: u32 = 2;
const DAEMONS_TIMEOUT: u64 = u64::MAX;

thread_local! {
    /// By the number of a lender: the desk that has this thread's views, or else the last it used.
    static USUAL_DESKS: RefCell<Vec<(u64, Arc<Desk>)>> = const { RefCell::new(Vec::new()) };
}

struct Shared {
    number: u64,
    dir: PathBuf,
    terms: Terms,
    lock_timeout_ns: AtomicU64,
    is_closed: AtomicBool,
    generation: Generation,
    desks: PerProcess<Arc<Desks>>,
}

impl Shared {
    #[inline]
    fn desks(&self) -> &Arc<Desks> {
        self.desks.get_or_make(|inherited| {
            inherited.inspect(|inherited| inherited.disinherit());
            Arc::new(Desks::new(&self.terms))
        })
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.desks().close();
    }
}

/// Lends slots to the work of any thread. Clones share them.
#[derive(Clone)]
pub struct Lender(Arc<Shared>);

impl Lender {
    /// Attaches to nothing yet.
    pub fn new(dir: &Path, terms: Terms) -> Result<Self> {
        let dir = std::path::absolute(dir).map_err(|source| Error::io("find", dir, source))?;
        let timeout = terms.lock_timeout;
        // Forks are counted from the first such call on.
        drop(hold_off_forks());
        let lender = Self(Arc::new(Shared {
            number: unique_number(),
            dir,
            terms,
            lock_timeout_ns: DAEMONS_TIMEOUT.into(),
            is_closed: false.into(),
            generation: Generation::current(),
            desks: PerProcess::new(),
        }));
        lender.set_lock_timeout(timeout);
        Ok(lender)
    }

    /// The data directory.
    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// Whether `other` is a clone of this.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Overrides the daemon's `lock_timeout`, or goes back to it.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        let nanoseconds =
            |timeout: Duration| timeout.as_nanos().min(u128::from(u64::MAX - 1)) as u64;
        self.0.lock_timeout_ns.store(timeout.map_or(DAEMONS_TIMEOUT, nanoseconds), Relaxed);
    }

    #[inline]
    pub(super) fn lock_timeout(&self) -> Option<Duration> {
        let nanoseconds = self.0.lock_timeout_ns.load(Relaxed);
        (nanoseconds != DAEMONS_TIMEOUT).then(|| Duration::from_nanos(nanoseconds))
    }

    pub(super) fn current_task(&self) -> u64 {
        self.0.terms.current_task()
    }

    /// Gives up the slots, each when its work has ended. Every later call fails.
    pub fn close(&self) {
        self.0.is_closed.store(true, SeqCst);
        // Closing a relation may write its pages, which is not left to whoever drops the last view.
        let desks = self.0.desks().open_ones();
        desks.iter().filter(|desk| !desk.has_batch()).for_each(|desk| desk.close_opened(None));
        self.0.desks().close();
    }

    #[inline]
    pub(super) fn ensure_usable(&self) -> Result<()> {
        if self.0.terms.refuses_forks && !self.0.generation.is_current() {
            return Err(Error::Forked);
        }
        if self.0.is_closed.load(SeqCst) { Err(Error::Closed) } else { Ok(()) }
    }

    /// Fails, naming `action`, if the caller has a batch open.
    pub fn ensure_no_batch(&self, action: &'static str) -> Result<()> {
        let task = self.current_task();
        let has_batch = self.0.desks().open_ones().iter().any(|desk| desk.has_own_batch(task));
        if has_batch { Err(Error::InsideBatch { action }) } else { Ok(()) }
    }

    pub(super) fn close_opened(&self, recipe: Option<u64>) {
        self.0.desks().open_ones().iter().for_each(|desk| desk.close_opened(recipe));
    }

    /// The segment of the daemon, which is fetched if need be. It takes no slot.
    pub fn cluster(&self) -> Result<Cluster> {
        self.ensure_usable()?;
        self.connected(&mut Deadline::new(Patience::Wait, self.lock_timeout(), &self.0.terms))
    }

    /// Runs `work` with a slot. If the daemon stops or is stopping, it runs `work` again with the
    /// next one, and so it does after a wait that kept a batch from its user. That must be harmless.
    ///
    /// # Safety
    ///
    /// Nothing that comes from the visit outlives `work`, unless in a [`Kept`](super::Kept).
    #[inline]
    pub unsafe fn lend<R>(
        &self,
        need: Need,
        patience: Patience,
        mut work: impl FnMut(&Visit) -> Result<R>,
    ) -> Result<R> {
        let deadline = &mut Deadline::new(patience, self.lock_timeout(), &self.0.terms);
        let mut free_tries = FREE_TRIES;
        loop {
            let visit = self.enter_usual(need).map_or_else(|| self.enter(need, deadline), Ok);
            let mut has_yielded = false;
            let run = |visit: Visit| {
                self.run(&visit, &mut work).inspect_err(|_| has_yielded = visit.take_yield())
            };
            let error = match visit.and_then(run) {
                Err(Error::LockTimeout { .. }) if has_yielded && deadline.pause(POLL) => continue,
                Err(error @ (Error::Stopped | Error::Stopping)) => error,
                outcome => return outcome,
            };
            if matches!(error, Error::Stopped) && free_tries > 0 {
                free_tries -= 1;
            // A stop waits for open batches, so their threads must not wait for the stop.
            } else if self.ensure_no_batch("wait").is_err() || !deadline.pause(POLL) {
                return Err(error);
            }
            // This lets go of a retired segment.
            self.connected(deadline)?;
        }
    }

    /// Runs `work`, which must not wait, if a slot is at hand without a wait or a system call.
    ///
    /// # Safety
    ///
    /// As for [`Lender::lend`].
    #[inline]
    pub unsafe fn lend_if_at_hand<R>(&self, work: impl FnOnce(&Visit) -> Option<R>) -> Option<R> {
        let visit = self.enter_usual(Need::Call)?;
        visit.session().slot.ensure_live().ok().and_then(|()| work(&visit))
    }

    #[inline]
    fn run<R>(&self, visit: &Visit, work: &mut impl FnMut(&Visit) -> Result<R>) -> Result<R> {
        let session = visit.session();
        session.slot.ensure_live()?;
        session.slot.set_lock_timeout(self.lock_timeout());
        work(visit)
    }

    #[inline(always)]
    fn enter_usual(&self, need: Need) -> Option<Visit> {
        let enter = |usual: &RefCell<Vec<(u64, Arc<Desk>)>>| {
            let usual = usual.borrow();
            let (_, desk) = usual.iter().find(|(lender, _)| *lender == self.0.number)?;
            desk.generation.is_current().then(|| desk.try_enter())?
        };
        USUAL_DESKS.try_with(enter).ok()?.filter(|visit| self.0.desks().fits(visit, need))
    }

    #[cold]
    fn enter(&self, need: Need, deadline: &mut Deadline) -> Result<Visit> {
        self.ensure_usable()?;
        let (cluster, desks) = (self.connected(deadline)?, self.0.desks());
        let visit = desks.enter(&cluster, need, &self.0.terms, deadline)?;
        // It may have been closed while this took a slot.
        self.ensure_usable().inspect_err(|_| desks.close())?;
        let remember = |usual: &RefCell<Vec<(u64, Arc<Desk>)>>| {
            let mut usual = usual.borrow_mut();
            usual.retain(|(lender, desk)| {
                let is_outdated = *lender == self.0.number && !desk.is_own();
                !is_outdated && !desk.is_closed() && desk.generation.is_current()
            });
            if usual.iter().all(|(lender, _)| *lender != self.0.number) {
                usual.push((self.0.number, visit.desk.clone()));
            }
        };
        // A thread that is ending does without.
        let _ = USUAL_DESKS.try_with(remember);
        Ok(visit)
    }

    /// The segment. A restart is waited for, and a daemon is started if the terms say how.
    fn connected(&self, deadline: &mut Deadline) -> Result<Cluster> {
        let Shared { dir, terms, .. } = &*self.0;
        let is_restarting = || {
            DataDir::open(dir)
                .and_then(|dir| LockFile::open(&dir))
                .is_ok_and(|it| it.is_restarting())
        };
        let mut starts_left = FREE_TRIES;
        loop {
            // Both before and after, so that neither end of a restart is missed.
            let mut was_restarting = false;
            let error = match self.0.desks().cluster(|| {
                was_restarting = is_restarting();
                Cluster::connect(dir)
            }) {
                Ok(cluster) => {
                    deadline.timeout.get_or_insert_with(|| cluster.lock_timeout());
                    return Ok(cluster);
                }
                Err(error) => error,
            };
            match &terms.start {
                // The daemon that answers has lost its lock file, and is about to stop.
                Some(_)
                    if matches!(error, Error::ForeignSegment { .. }) && deadline.pause(POLL) => {}
                _ if was_restarting || is_restarting() => {
                    if !deadline.pause(POLL) {
                        return Err(error);
                    }
                }
                // A daemon that is just ending hangs up, and that is reported as a failure to read.
                Some(start)
                    if starts_left > 0
                        && matches!(error, Error::NotRunning { .. } | Error::Io { .. }) =>
                {
                    starts_left -= 1;
                    start(dir).map_err(|cause| daemon_error(cause.to_string()))?;
                }
                _ => return Err(error),
            }
        }
    }
}
