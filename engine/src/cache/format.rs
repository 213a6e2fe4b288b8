//! Values as they go in and come out, and the header of a large one.

use crate::sys::boot_time::now;
use std::time::Duration;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A value to store.
#[derive(Clone, Copy)]
pub struct Value<'v> {
    /// Its bytes, in pieces that need not be joined first.
    pub parts: &'v [&'v [u8]],
    /// Comes back with it. A binding says here how to read the bytes, and zero is for plain ones.
    pub flavor: u8,
    /// How long it is good for.
    pub ttl: Option<Duration>,
}

impl Value<'_> {
    pub(super) fn length(&self) -> usize {
        self.parts.iter().map(|part| part.len()).sum()
    }
}

/// Where a read puts a value. It runs under a latch, so it must not use the pool.
pub trait Sink {
    /// Begins a value, in place of any that was begun before. `false` to do without it.
    fn begin(&mut self, flavor: u8, length: usize) -> bool;

    /// Takes the value's next bytes.
    fn push(&mut self, bytes: &[u8]);
}

impl Sink for Vec<u8> {
    fn begin(&mut self, _flavor: u8, length: usize) -> bool {
        self.clear();
        self.reserve_exact(length);
        true
    }

    fn push(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Copies nothing, for a look at whether a value is there.
impl Sink for () {
    fn begin(&mut self, _flavor: u8, _length: usize) -> bool {
        true
    }

    fn push(&mut self, _bytes: &[u8]) {}
}

/// Nanoseconds since the machine started, its sleep included, which no change of the date moves.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub(super) struct Expiry(u64);

impl Expiry {
    const NEVER: u64 = u64::MAX;

    pub(super) fn after(ttl: Option<Duration>) -> Self {
        let nanoseconds = ttl.and_then(|ttl| u64::try_from(ttl.as_nanos()).ok());
        Self(nanoseconds.map_or(Self::NEVER, |ttl| now().saturating_add(ttl)))
    }

    #[inline]
    pub(super) fn has_passed(self) -> bool {
        self.0 != Self::NEVER && self.0 <= now()
    }
}

/// The start of a large value's first page. The key follows it, and then the value.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C, packed)]
pub(super) struct Header {
    pub(super) epoch: u64,
    pub(super) expiry: Expiry,
    pub(super) length: u64,
    pub(super) key_length: u16,
    pub(super) flavor: u8,
}

impl Header {
    /// The header and the rest of a page that leads a value, if that is the value of `key`.
    #[inline]
    pub(super) fn of_key<'p>(page: &'p [u8], key: &[u8]) -> Option<(Self, &'p [u8])> {
        let (header, rest) = Self::read_from_prefix(page).ok()?;
        let (found, rest) = rest.split_at_checked(header.key_length.into())?;
        (found == key).then_some((header, rest))
    }
}
