//! Guards that any thread may use and drop.

use crate::{PinGuard, Relation, ShareGuard};
use pagepool_engine::lending::Kept;
use std::fmt;
use std::ops::Deref;
use std::rc::Rc;

/// A share latch that any thread may use and drop. It dereferences to the page.
///
/// It keeps its bytes through a restart of the daemon, and a forked child gets a copy of them. If it
/// is dropped while the thread that took it is in a loader or doing I/O, the latch goes after that.
#[must_use = "the latch is released when this is dropped"]
pub struct View {
    pub(super) bytes: *const [u8],
    pub(super) _latch: Kept<ShareGuard<'static>>,
}

// SAFETY: the bytes are only read, and the latch keeps them still and mapped.
unsafe impl Send for View {}
// SAFETY: as above.
unsafe impl Sync for View {}

impl Deref for View {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: as above.
        unsafe { &*self.bytes }
    }
}

/// A pin that any thread may drop.
#[must_use = "the pin is released when this is dropped"]
pub struct SharedPin {
    pub(super) _pin: Kept<(PinGuard<'static>, Rc<Relation>)>,
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}

impl fmt::Debug for SharedPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedPin").finish_non_exhaustive()
    }
}
