//! What a policy is, and what it may ask of its pool.

/// How a policy hears of a hit or of a release. Neither takes a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It does not care.
    Ignore,
    /// The frame's usage rises by one, up to this cap, which is below 255.
    Count(u8),
    /// The backend logs it, and calls the policy when its log fills and before its next miss.
    Log,
}

impl Notice {
    /// The cap of [`Notice::Log`], which no usage reaches.
    pub const LOG_CAP: u8 = u8::MAX;

    /// The usage below which there is something to do.
    pub const fn cap(self) -> u8 {
        match self {
            Notice::Ignore => 0,
            Notice::Count(cap) => cap,
            Notice::Log => Self::LOG_CAP,
        }
    }
}

/// Why a page is being loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// Somebody wants it.
    #[default]
    Normal,
    /// Maintenance passes over it once.
    Vacuum,
    /// It is part of a large scan.
    BulkRead,
    /// Somebody expects to want it.
    Prefetch,
}

/// A pool's frames, numbered from zero, as its policy sees them.
pub trait Frames {
    /// The frame's usage. Hits may raise it at any moment, so every loop over it needs a bound.
    fn usage(&self, frame: u32) -> u8;

    /// Sets the frame's usage, to a value below 255.
    fn set_usage(&mut self, frame: u32, usage: u8);

    /// The page in the frame.
    fn page(&self, frame: u32) -> u64;

    /// Whether the frame cannot be a victim now: it is pinned, busy or free. Only a hint.
    fn is_pinned(&self, frame: u32) -> bool;

    /// Tries to take the frame as the victim. After `true` the policy must return that frame.
    fn claim(&mut self, frame: u32) -> bool;

    /// The usages of consecutive frames, from `first` on.
    #[inline]
    fn usages(&self, first: u32, usages: &mut [u8]) {
        (first..).zip(usages).for_each(|(frame, usage)| *usage = self.usage(frame));
    }

    /// Only for speed: the cache line with this byte of the policy's state will soon be read.
    fn prefetch(&self, _address: *const u8) {}
}

/// A replacement policy: a view of its state, used under its pool's lock.
///
/// Each frame is either free or *resident*. `load` makes a free frame resident and `freed` does the
/// reverse; the other calls name resident frames only. Because misses overlap, a policy must also
/// bear with `replace` while some frames are free, and with one page in two frames for a moment.
pub trait Policy<'s>: Sized {
    /// Its name, then any other names.
    const NAMES: &'static [&'static str];
    /// One line on when to choose it.
    const SUMMARY: &'static str;
    /// How it hears of hits.
    const ON_HIT: Notice;
    /// How it hears that a guard, from a hit or a miss, was released.
    const ON_RELEASE: Notice = Notice::Ignore;
    /// If not, a miss in a full pool is an error.
    const EVICTS: bool = true;
    /// Whether it matters that consecutive blocks have consecutive pages. If not, the simulator numbers
    /// a trace's pages from zero.
    const USES_NEIGHBOURS: bool = false;

    /// Bytes of state for `frames` frames.
    fn state_size(frames: u32) -> usize;

    /// Views `state`, which is 8-byte aligned and of that size. This runs on every miss.
    fn open(state: &'s mut [u8], frames: u32) -> Self;

    /// Prepares zeroed state for a pool whose frames are all free.
    fn init(&mut self) {}

    /// A logged hit.
    fn hit(&mut self, _frame: u32, _frames: &mut impl Frames) {}

    /// A logged release.
    fn release(&mut self, _frame: u32, _frames: &mut impl Frames) {}

    /// A miss put `page` into the free `frame`. A rebuild calls this for each resident frame.
    fn load(&mut self, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames);

    /// A miss found no free frame: claims a victim, and records that `page` takes its place.
    /// `None` if every frame is pinned.
    fn replace(&mut self, page: u64, hint: Hint, frames: &mut impl Frames) -> Option<u32>;

    /// The frame's page was dropped, not evicted, and the frame is free.
    fn freed(&mut self, frame: u32, frames: &mut impl Frames);

    /// The frame is free, because its `page` was evicted along with a victim of the same run. A policy
    /// that remembers its victims should remember this page too.
    fn evicted(&mut self, frame: u32, _page: u64, frames: &mut impl Frames) {
        self.freed(frame, frames);
    }

    /// The victim that `replace` gave could not be evicted, and keeps its old page.
    fn rejected(&mut self, frame: u32, frames: &mut impl Frames) {
        self.freed(frame, frames);
        self.load(frame, frames.page(frame), Hint::Normal, frames);
    }

    /// For drawing a policy that has a hand: lists the circle that it goes round, from its start,
    /// and gives the frame under the hand.
    fn circle(&self, _visit: &mut impl FnMut(u32)) -> Option<u32> {
        None
    }

    /// Lists the frames likely to be evicted soon, soonest first, until `visit` returns `false` or
    /// about `limit` frames have been looked at.
    fn coldest(&self, limit: u32, frames: &impl Frames, visit: &mut impl FnMut(u32) -> bool);
}
