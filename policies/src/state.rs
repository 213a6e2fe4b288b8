//! Cuts a policy's bytes into typed parts.

use zerocopy::{FromBytes, IntoBytes, KnownLayout};

use crate::policy::Frames;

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

/// Asks for `value`, which spans at most two cache lines. The copy of a page between two misses pushes
/// most state out of the caches.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T, frames: &impl Frames) {
    let start = core::ptr::from_ref(value).cast::<u8>();
    frames.prefetch(start);
    if size_of::<T>() > 8 {
        frames.prefetch(start.wrapping_add(size_of::<T>() - 1));
    }
}
