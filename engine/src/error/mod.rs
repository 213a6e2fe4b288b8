//! Everything that can go wrong.

mod class;

pub use class::ErrorClass;

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

/// The result of a pagepool call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a loader failed: any error.
pub type LoadError = Box<dyn std::error::Error + Send + Sync>;

/// A failure. Its text is one line that names the cause and, where there is one, the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what its fields are")]
pub enum Error {
    /// No daemon serves the data directory.
    #[error("no daemon is running in {dir:?}; start one with `ctl start`")]
    #[non_exhaustive]
    NotRunning { dir: PathBuf },

    /// The environment names no data directory.
    #[error("no data directory: set PAGEPOOL_DATA, XDG_DATA_HOME or HOME")]
    NoDataDir,

    /// The daemon, or its segment, is of another build.
    #[error("this program is {ours} but the daemon is {theirs}; use the same version for both")]
    #[non_exhaustive]
    VersionMismatch { ours: String, theirs: String },

    /// The control channel carried something unexpected.
    #[error("control channel: {detail}")]
    #[non_exhaustive]
    Protocol { detail: String },

    /// The daemon refused a request, or failed at it.
    #[error("{message}")]
    #[non_exhaustive]
    Daemon { message: String },

    /// A system call failed.
    #[error("could not {action} {path:?}: {source}")]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, source: io::Error },

    /// The daemon that made the shared memory died before it had finished.
    #[error("the shared-memory segment was never finished")]
    UnfinishedSegment,

    /// The shared memory is damaged.
    #[error("the shared-memory segment is unusable: {reason}")]
    #[non_exhaustive]
    BadSegment { reason: &'static str },

    /// The segment was made for another data directory, or for an earlier copy of this one.
    #[error("the segment does not belong to {dir:?}: its pagepool.lock was replaced")]
    #[non_exhaustive]
    ForeignSegment { dir: PathBuf },

    /// A limit that a setting controls is reached.
    #[error("all {limit} {what} are in use; raise {setting}")]
    #[non_exhaustive]
    LimitReached { what: &'static str, limit: u32, setting: &'static str },

    /// The daemon is stopping, so no change may begin and no client may attach.
    #[error("the daemon is stopping; connect again once it has been started")]
    Stopping,

    /// The daemon has stopped, and this backend is of no more use.
    #[error("the daemon has stopped; connect again once it has been started")]
    Stopped,

    /// The shared backend was closed.
    #[error("the backend is closed")]
    Closed,

    /// The handle was inherited through `fork`.
    #[error("this handle belongs to the parent process; connect again after a fork")]
    Forked,

    /// The name or path cannot be a relation's.
    #[error("{name:?} cannot be a relation: {reason}")]
    #[non_exhaustive]
    InvalidRelation { name: String, reason: &'static str },

    /// The call does not go with the relation's logging.
    #[error("cannot do that with relation {relation:?}: {reason}")]
    #[non_exhaustive]
    Logging { relation: String, reason: String },

    /// A page in a relation's file is not as it was written. The other pages can still be used.
    #[error("block {block} of relation {relation:?} does not match its checksum; restore the file")]
    #[non_exhaustive]
    ChecksumMismatch { relation: String, block: u32 },

    /// The batch is committed, and others see it, but it may not survive a power cut yet.
    #[error("the batch is committed, but not known to be on disk: {source}")]
    #[non_exhaustive]
    NotDurable { source: Box<Error> },

    /// The redo log is damaged or missing.
    #[error(
        "the redo log cannot be used: {problem}; restore the data directory from a backup, or accept \
         that logged relations may have lost commits or have torn pages, and run ctl discard-log"
    )]
    #[non_exhaustive]
    LogUnusable { problem: String },

    /// A file that the redo log has commits for is missing, or is not the one that they were made in.
    #[error("the redo log has commits that cannot be recovered: {problem}; {way_out}")]
    #[non_exhaustive]
    RecoveryRefused { problem: String, way_out: String },

    /// Something else has moved or removed a logged relation's file.
    #[error("logged relation {relation:?} cannot be used: {problem}")]
    #[non_exhaustive]
    LoggedFile { relation: String, problem: String },

    /// A backup cannot be taken, or is not whole.
    #[error("the backup in {dir:?} {problem}")]
    #[non_exhaustive]
    Backup { dir: PathBuf, problem: String },

    /// There is no such file.
    #[error("relation {relation:?} does not exist")]
    #[non_exhaustive]
    NotFound { relation: String },

    /// The relation was dropped after this handle was opened.
    #[error("the relation has been dropped; open or create it again")]
    Dropped,

    /// Something else removed or replaced the relation's file.
    #[error(
        "the file of relation {relation:?} was removed or replaced while in use; \
         put it back, or drop the relation to discard its pages: pagepool drop --path {path:?}"
    )]
    #[non_exhaustive]
    FileReplaced { relation: String, path: PathBuf },

    /// Something else changed the relation's file while the pool had unwritten pages of it.
    #[error(
        "another program changed the file of relation {relation:?} while it had unwritten pages; \
         discard them with `pagepool drop --path {path:?}`, \
         or write them over the file with `ctl clear-error {path:?}`"
    )]
    #[non_exhaustive]
    FileChanged { relation: String, path: PathBuf },

    /// The relation was opened with `Access::ReadOnly`.
    #[error("relation {relation:?} is open read-only")]
    #[non_exhaustive]
    ReadOnly { relation: String },

    /// The block is past the relation's end.
    #[error("block number {block} is out of range for relation {relation:?}")]
    #[non_exhaustive]
    BlockOutOfRange { relation: String, block: u32 },

    /// The bytes are not all inside the page, or the relation.
    #[error("bytes {start}..{end} are not within the {length} bytes that are there")]
    #[non_exhaustive]
    BytesOutOfRange { start: u64, end: u64, length: u64 },

    /// The relation would have more pages than a block number can name.
    #[error("relation {relation:?} cannot be longer than {limit} bytes")]
    #[non_exhaustive]
    RelationTooLarge { relation: String, limit: u64 },

    /// A handle of one backend was given to another.
    #[error("the handle belongs to another backend; open the relation through this one")]
    WrongBackend,

    /// Every frame of the pool is pinned by a live backend.
    #[error("no unpinned buffers available")]
    #[non_exhaustive]
    NoUnpinnedBuffers { pool: String },

    /// The pool is full, and its policy never evicts.
    #[error(
        "insufficient resources: pool {pool:?} is full and never evicts; enlarge it, or evict or drop something"
    )]
    #[non_exhaustive]
    PoolFull { pool: String },

    /// The backend holds as many pages as it can.
    #[error("a backend can hold {limit} pages in each way at once; release some")]
    #[non_exhaustive]
    TooManyHeld { limit: usize },

    /// A wait lasted `lock_timeout`.
    #[error("gave up after {waited:?} waiting for {what}, held by {holder}; see lock_timeout")]
    #[non_exhaustive]
    LockTimeout { what: String, holder: String, waited: Duration },

    /// The backend asked for something that only it could release.
    #[error("this backend would wait for itself on {what}; release its own guard first")]
    #[non_exhaustive]
    SelfDeadlock { what: String },

    /// The call cannot be made while this backend has a batch open.
    #[error("cannot {action} inside a batch; commit or drop the batch first")]
    #[non_exhaustive]
    InsideBatch { action: &'static str },

    /// The undo log is full. The batch is unharmed, and can still commit what it has.
    #[error("a batch can change {pages} whole pages; write byte ranges, or raise batch_pages")]
    #[non_exhaustive]
    BatchTooLarge { pages: u32 },

    /// A page cannot be written until the caller's log is flushed.
    #[error("a page waits for the log to be flushed to position {lsn}; flush it and say so")]
    #[non_exhaustive]
    LogNotFlushed { lsn: u64 },

    /// The log-flush hook failed.
    #[error("could not flush the log to position {lsn}: {source}")]
    #[non_exhaustive]
    LogFlushFailed { lsn: u64, source: io::Error },

    /// A sync of the relation failed, now or earlier, so the kernel may have dropped writes.
    #[error(
        "relation {relation:?} may have lost writes, since a sync failed: {source}; \
         restore or check it, then run `ctl clear-error`"
    )]
    #[non_exhaustive]
    SyncFailed { relation: String, source: io::Error },

    /// A process died in a sync of the relation, and nobody is left who could learn the result.
    #[error(
        "relation {relation:?} may have lost writes, since a process died in a sync of it; \
         if the kernel log shows no disk error, run `ctl clear-error`"
    )]
    #[non_exhaustive]
    SyncInterrupted { relation: String },

    /// A library of `shared_preload_libraries` cannot be used in this process.
    #[error("cannot use the policy library {library:?}: {}", reason.escape_debug())]
    #[non_exhaustive]
    PolicyLibrary { library: String, reason: String },

    /// This backend's loader failed.
    #[error("the loader of relation {relation:?} failed for run {run}: {}", source.to_string().escape_debug())]
    #[non_exhaustive]
    LoaderFailed { relation: String, run: u32, source: LoadError },

    /// Another loader has made the relation in another shape.
    #[error(
        "loader relation {relation:?} exists with {length} bytes in runs of {run_pages} pages; \
         drop it, or choose another name"
    )]
    #[non_exhaustive]
    LoaderMismatch { relation: String, length: u64, run_pages: u32 },

    /// A cache's key is too long.
    #[error("the key has {length} bytes, and can have {limit}; use a digest of it")]
    #[non_exhaustive]
    KeyTooLong { length: usize, limit: usize },

    /// The function that was to make a cache's value failed.
    #[error("could not load a value for cache {cache:?}: {source}")]
    #[non_exhaustive]
    LoadFailed { cache: String, source: LoadError },

    /// Too many loaders run inside each other.
    #[error("loaders can run inside each other only {limit} deep")]
    #[non_exhaustive]
    LoadersTooDeep { limit: usize },

    /// Too many recordings are under way.
    #[doc(hidden)]
    #[error("{limit} of `ctl trace`, `advise` and `top` are running already; end one")]
    TooManyRecordings { limit: usize },

    /// No pool has this name.
    #[error("buffer pool {name:?} does not exist; make it with CREATE BUFFER POOL in `ctl sql`")]
    #[non_exhaustive]
    UnknownPool { name: String },

    /// A change to the pools is not allowed.
    #[doc(hidden)]
    #[error("{0}")]
    Refused(Box<Refusal>),

    /// No policy has this name.
    #[error("unknown policy {name:?}; the policies are {known}")]
    #[non_exhaustive]
    UnknownPolicy { name: String, known: String },
}

impl Error {
    pub(crate) fn io(
        action: &'static str,
        path: impl AsRef<Path>,
        source: impl Into<io::Error>,
    ) -> Self {
        Self::Io { action, path: path.as_ref().to_owned(), source: source.into() }
    }

    /// Whether this is how the write-back of a page fails.
    pub(crate) fn is_of_a_file(&self) -> bool {
        matches!(self, Self::Io { .. } | Self::FileReplaced { .. } | Self::FileChanged { .. })
    }

    pub(crate) fn too_many_held() -> Self {
        Self::TooManyHeld { limit: pagepool_shmem::limits::MAX_HELD_PAGES }
    }
}

/// Why a change to the pools is not made.
#[derive(Debug)]
pub struct Refusal {
    /// PostgreSQL's code for it.
    pub sqlstate: &'static str,
    /// The cause.
    pub message: String,
    /// The way out.
    pub hint: Option<String>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "; {hint}"))
    }
}

// Other crates cannot build the variants, and a public method would be part of the released API.

/// An [`Error::Io`].
pub fn io_error(
    action: &'static str,
    path: impl AsRef<Path>,
    source: impl Into<io::Error>,
) -> Error {
    Error::io(action, path, source)
}

/// An [`Error::Daemon`].
pub fn daemon_error(message: impl Into<String>) -> Error {
    Error::Daemon { message: message.into() }
}

/// An [`Error::Protocol`].
pub fn protocol_error(detail: impl ToString) -> Error {
    Error::Protocol { detail: detail.to_string() }
}

/// For the crate `pagepool`, which cannot build the variant itself.
pub fn load_failed(cache: &str, source: LoadError) -> Error {
    Error::LoadFailed { cache: cache.to_owned(), source }
}
