//! Cuts a policy's bytes into typed parts.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::policy::Frames;

const CACHE_LINE: usize = 64;

/// Bytes that `count` values of `T` take in a policy's state.
pub(crate) const fn size_of_part<T>(count: usize) -> usize {
    (size_of::<T>() * count).next_multiple_of(8)
}

/// The part of a policy's state that is not yet handed out.
pub(crate) struct Parts<'s>(pub &'s mut [u8]);

impl<'s> Parts<'s> {
    #[inline]
    pub(crate) fn slice<T: FromBytes + IntoBytes + KnownLayout>(
        &mut self,
        count: usize,
    ) -> &'s mut [T] {
        let (part, rest) = core::mem::take(&mut self.0).split_at_mut(size_of_part::<T>(count));
        self.0 = rest;
        match <[T]>::mut_from_prefix_with_elems(part, count) {
            Ok((values, _)) => values,
            Err(_) => panic!("policy state is not 8-byte aligned"),
        }
    }

    #[inline]
    pub(crate) fn one<T: FromBytes + IntoBytes + KnownLayout>(&mut self) -> &'s mut T {
        &mut self.slice(1)[0]
    }
}

/// Asks for the cache lines of `value`. The copy of a page between two misses pushes most state out.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T, frames: &impl Frames) {
    let (start, last) = (core::ptr::from_ref(value).cast::<u8>(), size_of_val(value).max(1) - 1);
    for offset in (0..last).step_by(CACHE_LINE).chain([last]) {
        frames.prefetch(start.wrapping_add(offset));
    }
}
