//! What the pool knows of a file's timestamps, to tell another program's changes from its own.
//!
//! Asking for the timestamps after every write would slow the next one down. So the pool's changes
//! are counted, and a record of the timestamps holds only while the count is the one stored with it.

use crate::atomic::Ordering::SeqCst;
use crate::atomic::{AtomicU32, AtomicU64};

/// A file's timestamps, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug)]
pub struct Times {
    /// Of its contents. A program can set this one.
    pub modified: u64,
    /// Of anything about it.
    pub changed: u64,
}

/// Whether another program has changed a file's contents; a later one says more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It has not.
    Same,
    /// Only the bytes can tell.
    Doubtful,
    /// It has.
    Changed,
}

/// The record for one file.
#[repr(C)]
pub struct FileTimes {
    own_changes: AtomicU32,
    /// A [`Verdict`] that stands whatever the timestamps are now.
    standing: AtomicU32,
    /// Each a digest of a timestamp, beside the count that it belongs to.
    modified: AtomicU64,
    changed: AtomicU64,
    /// When the pool's last change ended.
    last_own_change: AtomicU64,
    /// Its maker died in a later one.
    was_cut_short: AtomicU32,
}

fn digest(time: u64) -> u32 {
    (time.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

fn word(own_changes: u32, time: u64) -> u64 {
    u64::from(own_changes) << 32 | u64::from(digest(time))
}

impl FileTimes {
    /// Before each change that the pool makes to the file.
    pub fn begin_change(&self) {
        self.own_changes.fetch_add(1, SeqCst);
    }

    /// After it, with the time.
    pub fn end_change(&self, now: u64) {
        self.last_own_change.fetch_max(now, SeqCst);
        if self.was_cut_short.load(SeqCst) != 0 {
            self.was_cut_short.store(0, SeqCst);
        }
    }

    /// For the reaper of a backend that died in a change, in place of [`FileTimes::end_change`].
    pub(crate) fn cut_short(&self) {
        self.was_cut_short.store(1, SeqCst);
    }

    /// When the pool's last change ended.
    pub fn last_own_change(&self) -> u64 {
        self.last_own_change.load(SeqCst)
    }

    /// The pool's changes that have begun. Read it before the timestamps that go with it.
    pub fn own_changes(&self) -> u32 {
        self.own_changes.load(SeqCst)
    }

    /// Records timestamps that were read while none of the `own_changes` was under way.
    pub fn record(&self, own_changes: u32, times: Times) {
        self.modified.store(word(own_changes, times.modified), SeqCst);
        self.changed.store(word(own_changes, times.changed), SeqCst);
    }

    /// Whether the record covers all of the pool's changes.
    pub fn is_current(&self) -> bool {
        self.changed.load(SeqCst) >> 32 == self.own_changes().into()
    }

    /// Whether this is the modification time that was last recorded.
    pub fn has_modified(&self, modified: u64) -> bool {
        self.modified.load(SeqCst) as u32 == digest(modified)
    }

    /// Sets the least that [`FileTimes::judge`] says from now on.
    pub fn set_standing(&self, verdict: Verdict) {
        self.standing.store(verdict as u32, SeqCst);
    }

    /// Raises that, if it is lower.
    pub fn raise_standing(&self, verdict: Verdict) {
        self.standing.fetch_max(verdict as u32, SeqCst);
    }

    /// Judges timestamps that were read after `own_changes` was. `is_quiet` says whether none of the
    /// pool's changes is under way.
    pub fn judge(
        &self,
        own_changes: u32,
        times: Times,
        is_quiet: impl FnOnce() -> bool,
    ) -> Verdict {
        let (modified, changed) = (self.modified.load(SeqCst), self.changed.load(SeqCst));
        let counts = [(modified >> 32) as u32, (changed >> 32) as u32, self.own_changes()];
        // In this order, so that the time is that of every change that the timestamps can show.
        let is_later_than_ours = || {
            is_quiet()
                && self.was_cut_short.load(SeqCst) == 0
                && times.modified.min(times.changed) > self.last_own_change()
        };
        let verdict = match counts == [own_changes; 3] {
            true if modified != word(own_changes, times.modified) => Verdict::Changed,
            true if changed == word(own_changes, times.changed) => Verdict::Same,
            false if times.changed <= self.last_own_change() => Verdict::Same,
            false if is_later_than_ours() => Verdict::Changed,
            _ => Verdict::Doubtful,
        };
        verdict.max(match self.standing.load(SeqCst) {
            0 => Verdict::Same,
            1 => Verdict::Doubtful,
            _ => Verdict::Changed,
        })
    }
}
