//! Waiting for another backend: spin briefly, yield once, then sleep in short naps, since a dead process wakes
//! nobody. After a nap in vain the waiter asks the kernel whether the holder lives, and reaps it if
//! not.
//!
//! A releaser stores, then reads the sleepers' flag with no fence between. So a wake-up can, very
//! rarely, be lost, which costs one nap. In exchange no release needs an atomic instruction.

use super::owned_slot::OwnedSlot;
use crate::error::{Error, Result};
use crate::sys::futex;
use crate::sys::standard_streams::StreamsPlugged;
use pagepool_shmem::{Descriptor, Entry, FrameId, Holder, Lock, Slot, SlotId, State, Tag};
use std::cell::RefCell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::time::{Duration, Instant};

const SPINS: u32 = 100;
const SHORTEST_NAP: Duration = Duration::from_micros(10);
const FIRST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// Tries after the time is up, so that a waiter that was itself stopped does not fail at once.
const LATE_TRIES: u32 = 2;

/// A sync is waited for this long, since a frozen process looks like one that waits for the disk.
const LONGEST_SYNC: Duration = Duration::from_secs(600);

/// How long one of [`OwnedSlot::patiently`]'s attempts keeps what it has while it waits for the rest.
/// The holder of one page may be waiting for another, so it then lets go and begins again.
pub(crate) const ATTEMPT: Duration = Duration::from_millis(20);

/// A wait that is shorter than this asks nobody whether to give up.
pub(crate) const UNINTERRUPTED: Duration = Duration::from_millis(60);

/// In a sleepers' flag: those who can all go on at once, and those of whom only one can.
const SHARERS: u8 = 1;
const RIVALS: u8 = 2;

/// Whether a call waits for other backends' latches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// It waits, up to `lock_timeout`.
    Wait,
    /// It gives up at once.
    Try,
}

/// Whom an impatient backend has lately waited for in vain, and when. Such a holder is most likely
/// suspended, and many calls that each waited for it would add up to a long delay.
#[derive(Default)]
pub(super) struct Impatience(RefCell<Vec<(SlotId, Instant)>>);

impl Impatience {
    /// The longest wait. A holder that only lacks a core nearly always gets one in this time.
    pub(super) const LIMIT: Duration = Duration::from_millis(20);
    const MEMORY: Duration = Duration::from_secs(1);

    fn note_stalled(&self, holder: SlotId) {
        self.0.borrow_mut().push((holder, Instant::now()));
    }

    /// Whether `holder` has stalled lately, and `has_moved` does not show that it runs again.
    fn is_still_stalled(&self, holder: SlotId, has_moved: impl Fn() -> bool) -> bool {
        let mut stalled = self.0.borrow_mut();
        stalled
            .retain(|&(slot, at)| at.elapsed() < Self::MEMORY && !(slot == holder && has_moved()));
        stalled.iter().any(|&(slot, _)| slot == holder)
    }
}

/// The time that one call has spent waiting.
#[derive(Default)]
pub struct Wait {
    /// A bound tighter than `lock_timeout`.
    limit: Option<Duration>,
    since: Option<Instant>,
    /// How much of the wait does not count, because the holder was in a sync.
    excused: Duration,
    late_tries: u32,
    has_slept: bool,
    /// It has slept as one of the rivals, of whom a release wakes only one.
    has_slept_as_rival: bool,
}

impl Wait {
    pub(crate) fn at_most(limit: Duration) -> Self {
        Self { limit: Some(limit), ..Self::default() }
    }

    pub(crate) fn elapsed(&mut self) -> Duration {
        self.since.get_or_insert_with(Instant::now).elapsed()
    }

    pub(crate) fn is_over(&mut self, slot: &OwnedSlot) -> bool {
        let timeout = slot.lock_timeout();
        if self.elapsed() - self.excused >= timeout.min(self.limit.unwrap_or(timeout)) {
            self.late_tries += 1;
        }
        self.late_tries > LATE_TRIES || self.elapsed() > UNINTERRUPTED && slot.is_interrupted()
    }

    /// For a rival that has got its claim or lock: has its release wake the next.
    #[inline]
    pub(crate) fn pass_on_wake_up(&mut self, sleepers: &AtomicU8) {
        if std::mem::take(&mut self.has_slept_as_rival) {
            sleepers.fetch_or(RIVALS, Relaxed);
        }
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

#[derive(Clone, Copy)]
enum Request<'a> {
    /// In this flag, as one of [`SHARERS`] or [`RIVALS`].
    Class(&'a AtomicU8, u8),
    /// From one holder of a frame.
    Drain(&'a Descriptor),
}

/// A word to sleep on while it has the value `seen`, and the way to ask `holder` for a wake-up.
struct Obstacle<'a> {
    word: &'a AtomicU32,
    seen: u32,
    request: Request<'a>,
    holder: SlotId,
    /// [`Tag::NONE`] for a lock.
    page: Tag,
}

impl<'a> Obstacle<'a> {
    fn lock(lock: &'a Lock, (holder, seen): (SlotId, u32), class: u8) -> Self {
        let request = Request::Class(&lock.sleepers, class);
        Self { word: &lock.word, seen, request, holder, page: Tag::NONE }
    }
}

/// What a descriptor holds while somebody sleeps on an entry of `slot`.
fn drain_mark(slot: SlotId) -> u8 {
    (slot.0 % 255) as u8 + 1
}

fn changes_soon(word: &AtomicU32, seen: u32) -> bool {
    (0..SPINS).any(|_| {
        std::hint::spin_loop();
        word.load(Relaxed) != seen
    })
}

/// The holder is most likely waiting for a core. Giving it ours is cheaper than a sleep and a
/// wake-up, and no queue forms behind it.
fn changes_in_a_turn(word: &AtomicU32, seen: u32) -> bool {
    std::thread::yield_now();
    word.load(Relaxed) != seen
}

/// Wakes the sleepers on a claim or lock that has just been released.
#[inline(always)]
pub(crate) fn wake_sleepers(flag: &AtomicU8, word: &AtomicU32) {
    if flag.load(Relaxed) != 0 {
        wake_flagged(flag, word);
    }
}

#[cold]
fn wake_flagged(flag: &AtomicU8, word: &AtomicU32) {
    let classes = flag.swap(0, Relaxed);
    for (class, count) in
        [(SHARERS, i32::MAX), (RIVALS, 1)].into_iter().filter(|(class, _)| classes & class != 0)
    {
        futex::wake_some(word, class, count);
    }
}

/// Shows in the slot what its backend waits for, until this is dropped.
pub(crate) struct Awaiting<'a>(&'a Slot);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.awaited.store(Tag::NONE.0, Relaxed);
        self.0.awaited_holder.store(0, Relaxed);
    }
}

impl OwnedSlot {
    pub(crate) fn awaiting(&self, tag: Tag, holder: SlotId) -> Awaiting<'_> {
        let slot = self.latches().slot();
        slot.awaited.store(tag.0, Relaxed);
        slot.awaited_holder.store(holder.link(), Relaxed);
        Awaiting(slot)
    }

    /// Runs a sync. It takes as long as the disk likes, so nobody gives up on our locks meanwhile.
    pub fn while_syncing<T>(&self, sync: impl FnOnce() -> T) -> T {
        let is_syncing = &self.latches().slot().is_syncing;
        is_syncing.store(1, Relaxed);
        let outcome = sync();
        is_syncing.store(0, Relaxed);
        outcome
    }

    /// Whether `holder` is waiting for the disk, and has not been stopped by a signal.
    fn is_in_sync(&self, holder: SlotId) -> bool {
        let is_stopped = |slot: &Slot| {
            let _plugged = StreamsPlugged::now();
            let stat = std::fs::read(format!("/proc/{}/stat", slot.pid.load(Relaxed)));
            let state = |stat: Vec<u8>| stat.rsplit(|&byte| byte == b')').next()?.get(1).copied();
            matches!(stat.ok().and_then(state), Some(b'T' | b't'))
        };
        let slot = self.segment().slots.get(holder.index());
        slot.is_some_and(|slot| slot.is_syncing.load(Relaxed) != 0 && !is_stopped(slot))
    }

    /// Whether `holder` is another slot of this backend's caller, or waits for one on `page`.
    fn waits_for_caller(&self, holder: SlotId, page: Tag) -> bool {
        let awaited = |slot: &Slot| {
            let is_for_page = page != Tag::NONE && slot.awaited.load(Relaxed) == page.0;
            SlotId::from_link(slot.awaited_holder.load(Relaxed)).filter(|_| is_for_page)
        };
        let next = self.segment().slots.get(holder.index()).and_then(awaited);
        self.is_callers(holder)
            || next.is_some_and(|next| next != self.id() && self.is_callers(next))
    }

    /// Waits a little. `Ok` means "try again", not that the obstacle is gone.
    fn pause(
        &self,
        wait: &mut Wait,
        obstacle: Obstacle<'_>,
        what: &dyn Fn() -> String,
    ) -> Result<()> {
        let Obstacle { word, seen, request, holder, page } = obstacle;
        if holder == self.id() || wait.has_slept && self.waits_for_caller(holder, page) {
            return Err(Error::SelfDeadlock { what: what() });
        }
        if page == Tag::NONE
            && wait.has_slept
            && wait.limit.is_none()
            && self.impatience().is_none()
            && wait.excused < LONGEST_SYNC
            && self.is_in_sync(holder)
        {
            (wait.excused, wait.late_tries) = (wait.elapsed(), 0);
        }
        let has_moved = || changes_soon(word, seen) || self.cluster().reap_if_dead(holder);
        let is_stalled = self.impatience().is_some_and(|it| it.is_still_stalled(holder, has_moved));
        if is_stalled || wait.is_over(self) {
            self.impatience().filter(|_| !is_stalled).inspect(|it| it.note_stalled(holder));
            return Err(wait.timed_out(what(), self.cluster().describe_backend(holder)));
        }
        let _awaiting = self.awaiting(page, holder);
        if !changes_soon(word, seen) && !changes_in_a_turn(word, seen) {
            let class = match request {
                Request::Class(flag, class) => {
                    flag.fetch_or(class, SeqCst);
                    class
                }
                Request::Drain(descriptor) => {
                    descriptor.await_release(drain_mark(holder));
                    SHARERS
                }
            };
            self.latches().slot().waits.add((!std::mem::replace(&mut wait.has_slept, true)).into());
            wait.has_slept_as_rival |= class == RIVALS;
            futex::sleep(word, seen, class, (wait.elapsed() / 8).clamp(FIRST_NAP, LONGEST_NAP));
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
        self.pause_in_class(wait, frame, state, SHARERS)
    }

    /// The same for a backend that wants a claim itself, and then calls [`Wait::pass_on_wake_up`].
    pub(crate) fn pause_to_claim(
        &self,
        wait: &mut Wait,
        frame: FrameId,
        state: State,
    ) -> Result<()> {
        // After an eviction the rivals may all have to look elsewhere.
        self.pause_in_class(
            wait,
            frame,
            state,
            if state.writer().is_some() { RIVALS } else { SHARERS },
        )
    }

    fn pause_in_class(
        &self,
        wait: &mut Wait,
        frame: FrameId,
        state: State,
        class: u8,
    ) -> Result<()> {
        let Some(holder) = state.owner() else { return Ok(()) };
        let descriptor = self.descriptor(frame);
        let obstacle = Obstacle {
            word: &descriptor.state,
            seen: state.0,
            request: Request::Class(&descriptor.sleepers, class),
            holder,
            page: descriptor.tag(),
        };
        self.pause(wait, obstacle, &|| self.cluster().describe_frame(frame))
    }

    /// Waits a little for another backend's pin or share latch on `frame`.
    pub(crate) fn pause_for_holder(
        &self,
        wait: &mut Wait,
        frame: FrameId,
        holder: Holder<'_>,
    ) -> Result<()> {
        let descriptor = self.descriptor(frame);
        let obstacle = Obstacle {
            word: &holder.entry.frame,
            seen: frame.link(),
            request: Request::Drain(descriptor),
            holder: holder.slot,
            page: descriptor.tag(),
        };
        let result = self.pause(wait, obstacle, &|| self.cluster().describe_frame(frame));
        descriptor.take_release_request(drain_mark(holder.slot));
        result
    }

    /// For a try form: whether the claim that `state` shows on `frame` is out of the way without a
    /// wait, because it was a passing look by an evictor or its owner is dead.
    pub(crate) fn claim_is_passing(&self, frame: FrameId, state: State) -> bool {
        state.writer().is_none() && changes_soon(&self.descriptor(frame).state, state.0)
            || state.owner().is_some_and(|owner| self.cluster().reap_if_dead(owner))
    }

    /// Wakes whoever sleeps on this backend's `entry` for a frame, which has been released.
    #[inline]
    pub(crate) fn wake_drainer(&self, descriptor: &Descriptor, entry: &Entry) {
        if descriptor.take_release_request(drain_mark(self.latches().me())) {
            futex::wake(&entry.frame);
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
        while let Err(taken) = lock.try_lock(self.latches().me()) {
            self.pause(wait, Obstacle::lock(lock, taken, RIVALS), what)?;
        }
        wait.pass_on_wake_up(&lock.sleepers);
        Ok(())
    }

    /// Waits a little for a lock whose holder may be doing the caller's work too.
    pub(crate) fn pause_for_lock(
        &self,
        wait: &mut Wait,
        lock: &Lock,
        what: &dyn Fn() -> String,
    ) -> Result<()> {
        let seen = lock.word.load(SeqCst);
        let Some(holder) = lock.owner().filter(|_| lock.word.load(SeqCst) == seen) else {
            return Ok(());
        };
        self.pause(wait, Obstacle::lock(lock, (holder, seen), SHARERS), what)
    }

    /// Repeats `attempt` for as long as it times out, until `lock_timeout` has passed in all.
    pub(crate) fn patiently<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        let wait = &mut Wait::default();
        wait.elapsed();
        loop {
            match attempt() {
                Err(Error::LockTimeout { what, holder, waited })
                    if waited >= self.lock_timeout() || wait.is_over(self) =>
                {
                    return Err(wait.timed_out(what, holder));
                }
                Err(Error::LockTimeout { .. }) => wait.back_off(),
                outcome => return outcome,
            }
        }
    }
}
