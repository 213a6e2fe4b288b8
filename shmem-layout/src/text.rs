//! A short byte string in the segment.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU8, AtomicU32};

/// Up to `N` bytes. A read that races a write gets a mixture, so readers check what they use.
#[repr(C)]
pub struct Text<const N: usize> {
    length: AtomicU32,
    bytes: [AtomicU8; N],
}

impl<const N: usize> Text<N> {
    /// Stores as much of `text` as fits.
    pub fn set(&self, text: &[u8]) {
        self.bytes.iter().zip(text).for_each(|(to, &byte)| to.store(byte, Relaxed));
        // Pairs with the load in `get`.
        self.length.store(text.len().min(N) as u32, Release);
    }

    /// Copies the text into `buffer`.
    pub fn get<'b>(&self, buffer: &'b mut [u8; N]) -> &'b [u8] {
        let text = &mut buffer[..N.min(self.length.load(Acquire) as usize)];
        text.iter_mut().zip(&self.bytes).for_each(|(to, byte)| *to = byte.load(Relaxed));
        text
    }
}
