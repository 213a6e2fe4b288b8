//! What `desk.rs` and `kept.rs` import, as far as they use it.

/// Loom treats a sequentially consistent access as merely acquire and release, so such a write is followed
/// by a fence here. Weaker accesses get none, so weakening one in the source fails.
pub mod sync {
    pub use loom::sync::Mutex;
    use loom::sync::atomic::{self, Ordering, fence};

    fn fenced<T>(order: Ordering, result: T) -> T {
        if order == Ordering::SeqCst {
            fence(order);
        }
        result
    }

    macro_rules! atomics {
        ($($name:ident($value:ty)),*) => {$(
            #[derive(Default)]
            pub struct $name(atomic::$name);

            impl From<$value> for $name {
                fn from(value: $value) -> Self {
                    Self(atomic::$name::new(value))
                }
            }

            impl std::ops::Deref for $name {
                type Target = atomic::$name;

                fn deref(&self) -> &Self::Target {
                    &self.0
                }
            }

            impl $name {
                /// Loom orders a store among other threads' updates more loosely than any machine does.
                pub fn store(&self, value: $value, order: Ordering) {
                    self.swap(value, order);
                }

                pub fn swap(&self, value: $value, order: Ordering) -> $value {
                    fenced(order, self.0.swap(value, order))
                }
            }
        )*};
    }
    atomics!(AtomicBool(bool), AtomicU64(u64), AtomicUsize(usize));

    pub fn lock<T>(mutex: &Mutex<T>) -> loom::sync::MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }

    pub fn sleep(_: std::time::Duration) {
        loom::thread::yield_now();
    }

    pub fn this_thread() -> u64 {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        BuildHasherDefault::<DefaultHasher>::new().hash_one(loom::thread::current().id())
    }
}

pub mod session {
    use loom::cell::UnsafeCell;
    use pagepool_shmem::SlotId;
    use std::sync::Arc;
    use std::sync::atomic::AtomicU32;

    /// The guards of a session, or `None` once that is gone.
    pub struct World(UnsafeCell<Option<u32>>);

    // SAFETY: loom checks each access.
    unsafe impl Sync for World {}

    impl Default for World {
        fn default() -> Self {
            Self(UnsafeCell::new(Some(0)))
        }
    }

    impl World {
        fn change<R>(&self, change: impl FnOnce(&mut Option<u32>) -> R) -> R {
            // SAFETY: as above.
            self.0.with_mut(|state| change(unsafe { &mut *state }))
        }

        fn count(&self, more: i32) {
            self.change(|it| *it = it.expect("the session is gone").checked_add_signed(more));
        }

        pub fn has_given_up_slot(&self) -> bool {
            self.change(|it| it.is_none())
        }
    }

    #[derive(Default)]
    pub struct Header {
        pub is_slot_wanted: AtomicU32,
    }

    pub struct Slot {
        pub header: Header,
        world: Arc<World>,
    }

    impl Slot {
        pub fn id(&self) -> SlotId {
            SlotId(0)
        }

        pub fn segment(&self) -> &Self {
            self.world.count(0);
            self
        }

        pub fn take_request_for_one(&self) -> bool {
            false
        }

        pub fn set_lock_timeout(&self, _: Option<std::time::Duration>) {
            self.world.count(0);
        }
    }

    pub struct Session {
        pub slot: Slot,
    }

    impl Session {
        pub fn new(world: &Arc<World>) -> Self {
            Self { slot: Slot { header: Header::default(), world: world.clone() } }
        }

        pub fn touch(&self) {
            self.slot.world.count(0);
        }

        pub fn guard(&self) -> Guard {
            self.slot.world.count(1);
            Guard(self.slot.world.clone())
        }
    }

    impl Drop for Session {
        fn drop(&mut self) {
            assert_eq!(
                self.slot.world.change(Option::take),
                Some(0),
                "a guard outlives its session"
            );
        }
    }

    pub struct Guard(Arc<World>);

    impl Guard {
        pub fn touch(&self) {
            self.0.count(0);
        }
    }

    impl Drop for Guard {
        fn drop(&mut self) {
            self.0.count(-1);
        }
    }
}

pub mod lender {
    pub struct Lender;

    impl Lender {
        pub fn current_task(&self) -> u64 {
            0
        }

        pub fn ensure_usable(&self) -> super::error::Result<()> {
            Ok(())
        }

        pub fn lock_timeout(&self) -> Option<std::time::Duration> {
            None
        }
    }
}

pub mod queue {
    #[derive(Default)]
    pub struct SlotQueue;

    impl SlotQueue {
        pub fn wake_first(&self) {}
    }
}

pub mod error {
    #[derive(Debug)]
    pub enum Error {
        Forked,
        SelfDeadlock { what: String },
    }

    pub type Result<T> = std::result::Result<T, Error>;
}

pub use pagepool_engine::sys;
