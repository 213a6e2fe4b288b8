//! A claim on a frame, released on drop.

use crate::Result;
use crate::session::Session;
use crate::wait::wake_sleepers;
use pagepool_shmem::{ClaimKind, Denial, Descriptor, FrameId, Tag};

pub(crate) struct Claim<'a> {
    session: &'a Session,
    frame: FrameId,
}

impl<'a> Claim<'a> {
    #[inline(always)]
    pub(crate) fn new(
        session: &'a Session,
        frame: FrameId,
        kind: ClaimKind,
    ) -> Result<Self, Denial> {
        session.latches().claim(frame, kind).map(|()| Self { session, frame })
    }

    #[inline(always)]
    pub(crate) fn frame(&self) -> FrameId {
        self.frame
    }

    #[inline(always)]
    pub(crate) fn session(&self) -> &'a Session {
        self.session
    }

    #[inline(always)]
    pub(crate) fn descriptor(&self) -> &'a Descriptor {
        self.session.descriptor(self.frame)
    }

    /// Whether the frame holds the page `tag`.
    #[inline(always)]
    pub(crate) fn holds(&self, tag: Tag) -> bool {
        self.descriptor().state().is_valid() && self.descriptor().tag() == tag
    }

    /// Keeps the claim, for the caller to pass to [`Session::release_claim`].
    #[inline(always)]
    pub(crate) fn keep(self) -> FrameId {
        std::mem::ManuallyDrop::new(self).frame
    }
}

impl Drop for Claim<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.session.release_claim(self.frame);
    }
}

impl Session {
    #[inline(always)]
    pub(crate) fn release_claim(&self, frame: FrameId) {
        let descriptor = self.descriptor(frame);
        self.latches().release(frame);
        wake_sleepers(&descriptor.sleepers, &descriptor.state);
    }
}
