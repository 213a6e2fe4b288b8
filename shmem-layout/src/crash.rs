//! Named places between two changes of shared state, where a test can kill the process.
//! Without the `faults` feature [`point`] is empty and nothing of this reaches the binary.

macro_rules! points {
    ($($name:ident)*) => {
        /// A crash point, named for the step that has just happened.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub enum Point { $($name),* }

        #[cfg(feature = "faults")]
        impl Point {
            /// Every point, in the order of its number.
            pub const ALL: &[Point] = &[$(Point::$name),*];
        }
    };
}

points! {
    SegmentFormatted ReviewBegun SlotLocked SlotTaken DetachBegun
    EntryPublished VisitorMarked EntryRetracted
    ClaimPublished Claimed VisitorsSwapped VisitorsRestored ClaimReleased
    UndoCopied UndoPublished CommitLsnSet CommitMarkedDirty CommitLogCleared
    RedoCopied RedoNoted RedoCommitted RedoWritten RedoSynced MarkWritten MarkChanged
    RegistryWritten NameChanged
    RollbackRecordApplied RollbackLogCleared
    LockTaken FreeFramePopped PolicyChoseVictim VictimInvalidated TableUnlinked TableTagged
    TableLinked PageRead PageValidated PolicyToldFreed FreeFramePushed
    WriteBegun PageWritten WriteCounted DirtyCleared SyncStarted SyncReturned SyncRecorded
    RelationFileOpened RelationFilled RelationPublished SpaceReserved FileGrown LengthPublished
    FenceRaised DiscardClaimed IntentPublished FileShrunk FrameDiscarded IntentCleared
    CatalogDrafted CatalogReplaced TargetsSet FrameHandedOver PoolsPlaced RelationsAssigned
    PolicySwitched ClosingSet FramesRetired
    ReapRolledBack ReapVisitorsSet ReapFrameDiscarded ReapClaimReleased ReapPinsCleared
    ReapLockMarked ReapFinishing
    RepairTableCleared RepairTableLinked RepairPolicyReset RepairFrameListed RepairRelationFile
    RepairFinishing
}

#[cfg(feature = "faults")]
#[allow(unsafe_code)]
mod hook {
    use super::Point;
    use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

    static HOOK: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());

    /// Has this process call `hook` at every crash point.
    pub fn set_hook(hook: fn(Point)) {
        HOOK.store(hook as *mut (), Relaxed);
    }

    pub(super) fn call(point: Point) {
        let hook = HOOK.load(Relaxed);
        if !hook.is_null() {
            // SAFETY: only `set_hook` stores a non-null value, and it stores a `fn(Point)`.
            unsafe { core::mem::transmute::<*mut (), fn(Point)>(hook)(point) }
        }
    }
}
#[cfg(feature = "faults")]
pub use hook::set_hook;

/// Breaks the reaper's rollback, so that a test can show that it would notice.
#[cfg(feature = "faults")]
pub static SKIPS_ROLLBACK: core::sync::atomic::AtomicBool =
    core::sync::atomic::AtomicBool::new(false);

/// Marks a crash point.
#[inline(always)]
pub fn point(_point: Point) {
    #[cfg(feature = "faults")]
    hook::call(_point);
}
