//! What the segment knows about one frame.

use crate::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, fence};
use crate::ids::{PoolId, SlotId, Tag};

/// Why a frame is claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimKind {
    /// An exclusive latch, held or waited for. Others may still pin.
    Write = 0,
    /// A cleanup latch.
    Cleanup = 1,
    /// Eviction, and the load that follows it.
    Evict = 2,
    /// A truncate or drop, which the reaper completes if its intent was published.
    Discard = 3,
}

/// A frame's state word. A frame that is claimed and not valid is *loading*.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub u32);

impl State {
    const OWNER: u32 = 0xffff;
    const KIND_SHIFT: u32 = 16;
    const VALID: u32 = 1 << 24;

    /// Holds a page, and nobody claims it.
    pub const READY: Self = Self(Self::VALID);
    /// Holds no page, and nobody claims it.
    pub const EMPTY: Self = Self(0);

    /// The slot that claims the frame.
    #[inline]
    pub fn owner(self) -> Option<SlotId> {
        SlotId::from_link(self.0 & Self::OWNER)
    }

    /// Why it is claimed; meaningful only with an owner.
    #[inline]
    pub fn kind(self) -> ClaimKind {
        match self.0 >> Self::KIND_SHIFT & 3 {
            0 => ClaimKind::Write,
            1 => ClaimKind::Cleanup,
            2 => ClaimKind::Evict,
            _ => ClaimKind::Discard,
        }
    }

    /// Whether the frame holds the page that its tag names.
    #[inline]
    pub fn is_valid(self) -> bool {
        self.0 & Self::VALID != 0
    }

    /// The slot that holds, or is about to hold, an exclusive or cleanup latch.
    #[inline]
    pub fn writer(self) -> Option<SlotId> {
        self.owner().filter(|_| matches!(self.kind(), ClaimKind::Write | ClaimKind::Cleanup))
    }

    #[inline]
    pub(crate) fn claimed(self, owner: SlotId, kind: ClaimKind) -> Self {
        Self(self.0 | owner.link() | (kind as u32) << Self::KIND_SHIFT)
    }

    #[inline]
    pub(crate) fn released(self) -> Self {
        Self(self.0 & Self::VALID)
    }
}

/// Something unusual about a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    /// The last attempt to write it failed, so other victims go first.
    WriteFailed = 1,
    /// It or its checksum may lack disk space of its own, so a change has to reserve that first.
    Unreserved = 2,
    /// It is in a spare frame, and only some of those may be dirty.
    InSpareFrame = 4,
    /// Its relation may end inside it.
    Partial = 8,
    /// It is one of several pages of one [origin](crate::Origin), which are evicted together.
    InRun = 16,
    /// It begins a large value of a cache, so its first bytes are a header.
    Leads = 32,
    /// Its relation is logged.
    Logged = 64,
}

/// The one half cache line that a hit reads about a frame.
#[derive(Default)]
#[repr(C, align(32))]
pub struct Descriptor {
    /// Changes only under a claim and the page table's lock.
    pub(crate) tag: AtomicU64,
    /// A bit for each group of slots that may hold the frame.
    pub(crate) visitors: AtomicU64,
    /// A [`State`]. While it has an owner, only the owner or its reaper writes it.
    pub state: AtomicU32,
    /// Counts the claims released, so that a reader who holds nothing can tell that there was none.
    pub(crate) version: AtomicU32,
    /// The policy's count or reference bit. Races lose an update, which only blurs history.
    pub usage: AtomicU8,
    /// A hit is of interest to the policy only while `usage` is below this.
    pub hit_cap: AtomicU8,
    /// Who wants to hear of a release, in one word so that a release reads one. The low byte is the
    /// policy's cap, as above. The high byte is the mark of a holder that somebody sleeps on.
    pub(crate) listeners: AtomicU16,
    /// Set under an exclusive latch, cleared under a share latch or a claim.
    pub dirty: AtomicU8,
    /// Somebody sleeps until the claim is released.
    pub sleepers: AtomicU8,
    /// [`Flag`]s of the page.
    flags: AtomicU8,
    /// The pool that owns the frame.
    pub pool: AtomicU8,
}

impl Descriptor {
    /// The page in the frame. Only a pin or a claim keeps it so.
    #[inline]
    pub fn tag(&self) -> Tag {
        Tag(self.tag.load(SeqCst))
    }

    /// The state word.
    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(SeqCst))
    }

    /// For a claimer that has surveyed the frame: the bits of all that may hold it.
    #[inline]
    pub fn visitors(&self) -> u64 {
        self.visitors.load(SeqCst)
    }

    /// The pool that owns the frame.
    #[inline]
    pub fn pool(&self) -> PoolId {
        PoolId(self.pool.load(Relaxed))
    }

    /// A release is of interest to the policy only while `usage` is below this.
    #[inline(always)]
    pub fn release_cap(&self) -> u8 {
        self.listeners.load(Relaxed) as u8
    }

    /// Sets that.
    pub fn set_release_cap(&self, cap: u8) {
        if self.release_cap() != cap {
            self.change_listeners(|word| Some(word & 0xff00 | u16::from(cap)));
        }
    }

    /// Asks the holder with this mark, which is not zero, for a wake-up when it lets go.
    pub fn await_release(&self, mark: u8) {
        self.change_listeners(|word| Some(word & 0xff | u16::from(mark) << 8));
    }

    /// Withdraws that request, and says whether it stood.
    #[inline]
    pub fn take_release_request(&self, mark: u8) -> bool {
        self.change_listeners(|word| (word >> 8 == u16::from(mark)).then_some(word & 0xff))
    }

    #[inline]
    fn change_listeners(&self, change: impl Fn(u16) -> Option<u16>) -> bool {
        let mut word = self.listeners.load(Relaxed);
        while let Some(changed) = change(word) {
            match self.listeners.compare_exchange(word, changed, SeqCst, Relaxed) {
                Ok(_) => return true,
                Err(now) => word = now,
            }
        }
        false
    }

    /// Whether the page has changes that its file lacks.
    #[inline]
    pub fn is_dirty(&self) -> bool {
        self.dirty.load(SeqCst) != 0
    }

    /// Whether the page has `flag`.
    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.flags.load(Relaxed) & flag as u8 != 0
    }

    /// Whether a change to the page has to make sure of room first.
    #[inline(always)]
    pub fn needs_room(&self) -> bool {
        self.flags.load(Relaxed) & (Flag::Unreserved as u8 | Flag::InSpareFrame as u8) != 0
    }

    /// Whether all of the page may be changed with no further check.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.flags.load(Relaxed) == 0
    }

    /// For a holder or the claimer: sets or clears `flag`.
    #[inline]
    pub fn set(&self, flag: Flag, is_set: bool) {
        match is_set {
            _ if is_set == self.has(flag) => {}
            true => _ = self.flags.fetch_or(flag as u8, Relaxed),
            false => _ = self.flags.fetch_and(!(flag as u8), Relaxed),
        }
    }

    /// For a holder or the claimer: a number that every later change to the page raises.
    pub fn version(&self) -> u32 {
        self.version.load(Acquire)
    }

    /// Runs `copy` with no pin or latch, and says whether the frame had the page `tag`, unclaimed,
    /// all the while. If not, what was copied may be anything.
    #[inline(always)]
    pub fn read_optimistically(&self, tag: Tag, copy: impl FnOnce()) -> bool {
        // Pairs with the store in `release_unlisted`: that claimer's changes are complete.
        let version = self.version.load(Acquire);
        if self.tag.load(Relaxed) != tag.0 {
            return false;
        }
        copy();
        // Pairs with the fence in `claim_unlisted`: whoever saw a change also sees its claim. The
        // state comes first, since a release counts the version before it clears the owner.
        fence(Acquire);
        State(self.state.load(Acquire)) == State::READY && self.version.load(Relaxed) == version
    }

    /// For the claimer: the page is gone, with any changes it had.
    #[inline]
    pub fn invalidate(&self) {
        // Validity goes first: a valid page that lost its dirty mark would lose a commit.
        self.state.store(self.state.load(Relaxed) & !State::VALID, Release);
        self.dirty.store(0, Release);
        self.flags.store(0, Relaxed);
    }

    /// For the claimer: the page has been read.
    #[inline]
    pub fn validate(&self) {
        // Pairs with the state load that admits a reader, which then sees the page's bytes.
        self.state.store(self.state.load(Relaxed) | State::VALID, Release);
    }
}

/// What only misses and write-back need to know about a frame.
#[derive(Default)]
#[repr(C)]
pub struct FrameExtra {
    /// The log must be flushed this far before the page is written. Guarded like `dirty`.
    pub lsn: AtomicU64,
    /// The same for the redo log, if the page is logged.
    pub redo_end: AtomicU64,
    /// An [`Origin`](crate::Origin). It changes only under a claim.
    pub origin: AtomicU64,
    /// The frame's number within its pool, which is what a policy sees.
    pub position: AtomicU32,
    /// Zero off the free list, else the next free frame's link plus one.
    pub(crate) free_link: AtomicU32,
}
