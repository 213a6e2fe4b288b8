//! Waiting for another backend: spin briefly, then sleep in short naps, since a dead process wakes
//! nobody. After a nap in vain the waiter asks the kernel whether the holder lives, and reaps it if
//! not.
//!
//! A releaser stores, then reads the sleepers' flag with no fence between. So a wake-up can, very
//! rarely, be lost, which costs one nap. In exchange no release needs an atomic instruction.

use crate::session::Session;
use crate::sys::futex;
use crate::{Error, Result};
use pagepool_shmem::{FrameId, Holder, Lock, SlotId, State};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::time::{Duration, Instant};

const SPINS: u32 = 100;
const SHORTEST_NAP: Duration = Duration::from_micros(10);
const FIRST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// Tries after the time is up, so that a waiter that was itself stopped does not fail at once.
const LATE_TRIES: u32 = 2;

/// Whether a call waits for other backends' latches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Patience {
    Wait,
    Try,
}

/// The time that one call has spent waiting.
#[derive(Default)]
pub(crate) struct Wait {
    /// A bound tighter than `lock_timeout`.
    limit: Option<Duration>,
    since: Option<Instant>,
    late_tries: u32,
}

impl Wait {
    pub(crate) fn at_most(limit: Duration) -> Self {
        Self { limit: Some(limit), ..Self::default() }
    }

    pub(crate) fn elapsed(&mut self) -> Duration {
        self.since.get_or_insert_with(Instant::now).elapsed()
    }

    pub(crate) fn is_over(&mut self, session: &Session) -> bool {
        let shared =
            || Duration::from_millis(session.segment().header.lock_timeout_ms.load(Relaxed));
        let timeout = session.lock_timeout.get().unwrap_or_else(shared);
        if self.elapsed() >= timeout.min(self.limit.unwrap_or(timeout)) {
            self.late_tries += 1;
        }
        self.late_tries > LATE_TRIES
    }

    /// Lets others run, where there is no one word to sleep on.
    pub(crate) fn back_off(&mut self) {
        std::thread::sleep((self.elapsed() / 2).clamp(SHORTEST_NAP, LONGEST_NAP));
    }

    #[cold]
    pub(crate) fn timed_out(&mut self, what: String, holder: String) -> Error {
        let waited = Duration::from_millis(self.elapsed().as_millis() as u64);
        Error::LockTimeout { what, holder, waited }
    }
}

/// A word to sleep on while it has the value `seen`, and the flag that asks `holder` for a wake-up.
struct Obstacle<'a> {
    word: &'a AtomicU32,
    seen: u32,
    flag: (&'a AtomicU8, u8),
    holder: SlotId,
}

/// What a descriptor's `draining` holds while somebody sleeps on an entry of `slot`.
fn drain_mark(slot: SlotId) -> u8 {
    (slot.0 % 255) as u8 + 1
}

fn changes_soon(word: &AtomicU32, seen: u32) -> bool {
    (0..SPINS).any(|_| {
        std::hint::spin_loop();
        word.load(Relaxed) != seen
    })
}

/// Wakes the sleepers on a claim or lock that has just been released.
#[inline(always)]
pub(crate) fn wake_sleepers(flag: &AtomicU8, word: &AtomicU32) {
    if flag.load(Relaxed) != 0 {
        flag.store(0, Relaxed);
        futex::wake(word);
    }
}

impl Session {
    /// Waits a little. `Ok` means "try again", not that the obstacle is gone.
    fn pause(
        &self,
        wait: &mut Wait,
        obstacle: Obstacle<'_>,
        what: &dyn Fn() -> String,
    ) -> Result<()> {
        let Obstacle { word, seen, flag: (flag, mark), holder } = obstacle;
        if holder == self.latches().me() {
            return Err(Error::SelfDeadlock { what: what() });
        }
        if wait.is_over(self) {
            return Err(wait.timed_out(what(), self.cluster().describe_backend(holder)));
        }
        if !changes_soon(word, seen) {
            flag.store(mark, SeqCst);
            futex::sleep(word, seen, (wait.elapsed() / 8).clamp(FIRST_NAP, LONGEST_NAP));
            if word.load(SeqCst) == seen {
                self.cluster().reap_if_dead(holder);
            }
        }
        Ok(())
    }

    /// Waits a little for the claim that `state` shows on `frame`.
    pub(crate) fn pause_for_claim(
        &self,
        wait: &mut Wait,
        frame: FrameId,
        state: State,
    ) -> Result<()> {
        let Some(holder) = state.owner() else { return Ok(()) };
        let descriptor = self.descriptor(frame);
        let obstacle = Obstacle {
            word: &descriptor.state,
            seen: state.0,
            flag: (&descriptor.sleepers, 1),
            holder,
        };
        self.pause(wait, obstacle, &|| self.describe_frame(frame))
    }

    /// Waits a little for another backend's pin or share latch on `frame`.
    pub(crate) fn pause_for_holder(
        &self,
        wait: &mut Wait,
        frame: FrameId,
        holder: Holder<'_>,
    ) -> Result<()> {
        let (draining, mark) = (&self.descriptor(frame).draining, drain_mark(holder.slot));
        let obstacle = Obstacle {
            word: &holder.entry.frame,
            seen: frame.link(),
            flag: (draining, mark),
            holder: holder.slot,
        };
        let result = self.pause(wait, obstacle, &|| self.describe_frame(frame));
        let _ = draining.compare_exchange(mark, 0, Relaxed, Relaxed);
        result
    }

    /// For a try form: whether the claim that `state` shows on `frame` is out of the way without a
    /// wait, because it was a passing look by an evictor or its owner is dead.
    pub(crate) fn claim_is_passing(&self, frame: FrameId, state: State) -> bool {
        state.writer().is_none() && changes_soon(&self.descriptor(frame).state, state.0)
            || state.owner().is_some_and(|owner| self.cluster().reap_if_dead(owner))
    }

    /// Wakes whoever sleeps on this backend's entry `word` for `frame`, which has been released.
    #[cold]
    pub(crate) fn wake_drainer(&self, frame: FrameId, word: &AtomicU32) {
        let mark = drain_mark(self.latches().me());
        if self.descriptor(frame).draining.compare_exchange(mark, 0, Relaxed, Relaxed).is_ok() {
            futex::wake(word);
        }
    }

    /// Takes `lock`, whether or not it needs repair.
    #[cold]
    pub(crate) fn wait_for_lock(
        &self,
        wait: &mut Wait,
        lock: &Lock,
        what: &dyn Fn() -> String,
    ) -> Result<()> {
        while let Err((holder, seen)) = lock.try_lock(self.latches().me()) {
            self.pause(
                wait,
                Obstacle { word: &lock.word, seen, flag: (&lock.sleepers, 1), holder },
                what,
            )?;
        }
        Ok(())
    }

    #[cold]
    pub(crate) fn describe_frame(&self, frame: FrameId) -> String {
        let tag = self.descriptor(frame).tag();
        match self.cluster().relation_name(tag.relation()) {
            Some(name) => format!("block {} of relation {name:?}", tag.block()),
            None => format!("frame {}", frame.0),
        }
    }
}
