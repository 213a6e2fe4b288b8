//! The list of built-in policies, and calls to one chosen at run time. Shared memory holds a
//! policy's number, never a function pointer.

use crate::clock::{self, Clock};
use crate::policy::{Frames, Hint, Notice, Policy};

macro_rules! registry {
    ($($variant:ident => $policy:ty,)*) => {
        /// A built-in policy. Its methods are those of [`Policy`], over `size` frames of `state`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[allow(missing_docs)]
        pub enum Builtin { $($variant),* }

        #[allow(missing_docs)]
        impl Builtin {
            /// Every policy, in the order of its number.
            pub const ALL: &[Builtin] = &[$(Builtin::$variant),*];

            pub fn names(self) -> &'static [&'static str] {
                match self { $(Self::$variant => <$policy>::NAMES),* }
            }

            pub fn summary(self) -> &'static str {
                match self { $(Self::$variant => <$policy>::SUMMARY),* }
            }

            pub fn on_hit(self) -> Notice {
                match self { $(Self::$variant => <$policy>::ON_HIT),* }
            }

            pub fn on_release(self) -> Notice {
                match self { $(Self::$variant => <$policy>::ON_RELEASE),* }
            }

            pub fn evicts(self) -> bool {
                match self { $(Self::$variant => <$policy>::EVICTS),* }
            }

            pub fn uses_neighbours(self) -> bool {
                match self { $(Self::$variant => <$policy>::USES_NEIGHBOURS),* }
            }

            #[inline]
            pub fn state_size(self, size: u32) -> usize {
                match self { $(Self::$variant => <$policy>::state_size(size)),* }
            }

            /// Zeroes `state` and prepares it.
            pub fn init(self, state: &mut [u8], size: u32) {
                state.fill(0);
                match self { $(Self::$variant => <$policy>::open(state, size).init()),* }
            }

            #[inline]
            pub fn hit(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
                match self { $(Self::$variant => <$policy>::open(state, size).hit(frame, frames)),* }
            }

            #[inline]
            pub fn release(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
                match self { $(Self::$variant => <$policy>::open(state, size).release(frame, frames)),* }
            }

            pub fn load(
                self, state: &mut [u8], size: u32, frame: u32, page: u64, hint: Hint, frames: &mut impl Frames,
            ) {
                match self {
                    $(Self::$variant => <$policy>::open(state, size).load(frame, page, hint, frames)),*
                }
            }

            pub fn replace(
                self, state: &mut [u8], size: u32, page: u64, hint: Hint, frames: &mut impl Frames,
            ) -> Option<u32> {
                match self {
                    $(Self::$variant => <$policy>::open(state, size).replace(page, hint, frames)),*
                }
            }

            pub fn freed(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
                match self { $(Self::$variant => <$policy>::open(state, size).freed(frame, frames)),* }
            }

            pub fn evicted(self, state: &mut [u8], size: u32, frame: u32, page: u64, frames: &mut impl Frames) {
                match self { $(Self::$variant => <$policy>::open(state, size).evicted(frame, page, frames)),* }
            }

            pub fn rejected(self, state: &mut [u8], size: u32, frame: u32, frames: &mut impl Frames) {
                match self { $(Self::$variant => <$policy>::open(state, size).rejected(frame, frames)),* }
            }

            pub fn circle(self, state: &mut [u8], size: u32, visit: &mut impl FnMut(u32)) -> Option<u32> {
                match self { $(Self::$variant => <$policy>::open(state, size).circle(visit)),* }
            }

            pub fn coldest(
                self, state: &mut [u8], size: u32, limit: u32, frames: &impl Frames,
                visit: &mut impl FnMut(u32) -> bool,
            ) {
                match self {
                    $(Self::$variant => <$policy>::open(state, size).coldest(limit, frames, visit)),*
                }
            }
        }
    };
}

registry! {
    Yaclock => crate::yaclock::Yaclock,
    Clock => Clock<clock::Postgres>,
    ClockClassic => Clock<clock::Classic>,
    Osic => Clock<clock::Osic>,
    Recycle => Clock<clock::Recycle>,
    Jam => Clock<clock::Jam>,
    Keep => crate::keep::Keep,
    Lru => crate::lru::Recency<false>,
    Mru => crate::lru::Recency<true>,
    TwoQueue => crate::two_queue::TwoQueue,
    Arc => crate::arc::Arc,
    Car => crate::car::Car,
    Lirs => crate::lirs::Lirs,
    Lirs2 => crate::lirs2::Lirs2,
    S3Fifo => crate::s3fifo::S3Fifo,
    Adaptive => crate::adaptive::Adaptive,
}

impl Builtin {
    /// Its main name.
    pub fn name(self) -> &'static str {
        self.names()[0]
    }

    /// The policy with this name, in any letter case.
    pub fn by_name(name: &str) -> Option<Self> {
        let is_named =
            |policy: &Self| policy.names().iter().any(|own| own.eq_ignore_ascii_case(name));
        Self::ALL.iter().copied().find(is_named)
    }
}
