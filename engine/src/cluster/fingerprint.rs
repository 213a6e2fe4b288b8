//! Whether this build can use a segment that another made.

use crate::error::Error;
use pagepool_shmem::SegmentError;

/// Two builds may share a segment only if this is the same in both.
pub const LAYOUT_FINGERPRINT: u64 =
    pagepool_shmem::FINGERPRINT | (pagepool_policies::STATE_VERSION as u64) << 32;

impl From<SegmentError> for Error {
    fn from(error: SegmentError) -> Self {
        match error {
            SegmentError::Unformatted => Error::UnfinishedSegment,
            SegmentError::Damaged => {
                Error::BadSegment { reason: "its header contradicts its size" }
            }
            SegmentError::OtherLayout(theirs) => Error::VersionMismatch {
                ours: format!("layout {LAYOUT_FINGERPRINT:016x}"),
                theirs: format!("layout {theirs:016x}"),
            },
        }
    }
}
