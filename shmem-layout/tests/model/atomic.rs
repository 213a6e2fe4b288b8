//! Loom's atomics in place of `src/atomic.rs`, with sizes small enough to search.
//!
//! Loom treats a sequentially consistent access as merely acquire and release, so such a write is
//! followed by a fence here. Weaker accesses get none, so weakening one in the source fails.

pub use loom::sync::atomic::{Ordering, fence};
use std::cell::Cell;

pub const QUICK_ENTRIES: usize = 2;
pub const NEAR_ENTRIES: usize = 1;
pub const FAR_ENTRIES: usize = 2;
pub const FAR_FLUSH_ENTRIES: usize = 2;
pub const VISITOR_BITS: usize = 2;
pub const COUNTED_POOLS: usize = 0;

thread_local! {
    /// Whether sequentially consistent loads are ordered among themselves, as Rust promises. That
    /// matters only where a reader relies on another's bit, and it would hide a missing fence.
    pub static ORDERS_LOADS: Cell<bool> = const { Cell::new(false) };
}

fn fenced<T>(order: Ordering, result: T) -> T {
    if order == Ordering::SeqCst {
        fence(order);
    }
    result
}

macro_rules! atomics {
    ($($name:ident($value:ty)),*) => {$(
        #[derive(Default)]
        pub struct $name(loom::sync::atomic::$name);

        impl $name {
            pub fn load(&self, order: Ordering) -> $value {
                let value = self.0.load(order);
                if ORDERS_LOADS.get() { fenced(order, value) } else { value }
            }

            pub fn store(&self, value: $value, order: Ordering) {
                // Loom orders a store among other threads' updates more loosely than any machine
                // does, so this swaps. A relaxed swap, though, would continue a release sequence.
                match order {
                    Ordering::Relaxed => self.0.store(value, order),
                    _ => _ = fenced(order, self.0.swap(value, Ordering::Release)),
                }
            }

            pub fn swap(&self, value: $value, order: Ordering) -> $value {
                fenced(order, self.0.swap(value, order))
            }

            pub fn fetch_or(&self, value: $value, order: Ordering) -> $value {
                fenced(order, self.0.fetch_or(value, order))
            }

            pub fn fetch_and(&self, value: $value, order: Ordering) -> $value {
                fenced(order, self.0.fetch_and(value, order))
            }

            pub fn compare_exchange(&self, old: $value, new: $value, order: Ordering, failure: Ordering) -> Result<$value, $value> {
                self.0.compare_exchange(old, new, order, failure).map(|old| fenced(order, old))
            }
        }
    )*};
}
atomics!(AtomicU8(u8), AtomicU16(u16), AtomicU32(u32), AtomicU64(u64));
