//! What is to go wrong, in a file that a test shares with every process that it starts.

use super::Operation;
use crate::sys::shared_words::shared_words;
use nix::sys::signal::{Signal, raise};
use pagepool_shmem::crash::{self, Point};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// Names the plan's file. A process obeys it if the file exists when it first maps a segment.
pub const PLAN_VARIABLE: &str = "PAGEPOOL_FAULTS";

/// Sends a process a signal at a crash point.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// Where.
    pub point: Point,
    /// Which process, or any.
    pub pid: Option<u32>,
    /// Passes that are let through first.
    pub skip: u64,
    /// `SIGKILL` or `SIGSTOP`.
    pub signal: Signal,
    /// Whether it stays set after it has sprung.
    pub persistent: bool,
}

/// Makes file operations fail.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// Which kind.
    pub operation: Operation,
    /// On which file, or any.
    pub inode: Option<u64>,
    /// Operations that are let through first.
    pub skip: u64,
    /// How they fail.
    pub errno: i32,
    /// Whether later ones fail too.
    pub persistent: bool,
    /// Whether a write first puts part of a page in the file.
    pub short: bool,
}

/// The words of a trap or a fault.
#[derive(Clone, Copy)]
enum Field {
    /// The point or operation, plus one; zero while it is not set.
    Subject,
    Filter,
    Skip,
    Effect,
    Persistent,
    Short,
    Sprung,
}
const FIELDS: usize = Field::Sprung as usize + 1;

#[derive(Clone, Copy)]
struct Rule(&'static [AtomicU64]);

impl Rule {
    fn word(self, field: Field) -> &'static AtomicU64 {
        &self.0[field as usize]
    }

    /// The subject goes last, since it arms the rule.
    fn set(self, words: [u64; FIELDS]) {
        self.word(Field::Subject).store(0, SeqCst);
        self.0.iter().zip(words).rev().for_each(|(word, value)| word.store(value, SeqCst));
    }

    fn covers(self, subject: u64, identity: impl FnOnce() -> u64) -> bool {
        let filter = || self.word(Field::Filter).load(SeqCst);
        self.word(Field::Subject).load(SeqCst) == subject + 1
            && (filter() == 0 || filter() == identity())
    }

    /// Counts a pass, and gives the effect if it is due.
    fn spring(self) -> Option<u64> {
        let is_due = self
            .word(Field::Skip)
            .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
            .is_err();
        let takes_turn = || {
            self.word(Field::Persistent).load(SeqCst) != 0
                || self.word(Field::Subject).swap(0, SeqCst) != 0
        };
        (is_due && takes_turn()).then(|| {
            self.word(Field::Sprung).fetch_add(1, SeqCst);
            self.word(Field::Effect).load(SeqCst)
        })
    }
}

/// One trap, one fault and a few switches.
pub struct Plan {
    path: PathBuf,
    trap: Rule,
    fault: Rule,
    skips_rollback: &'static AtomicU64,
    records_disk: &'static AtomicU64,
    /// Zero while syncs go through, else one more than the number that have stalled.
    stall: &'static AtomicU64,
}

fn inode(file: &File) -> u64 {
    file.metadata().map_or(0, |metadata| metadata.ino())
}

impl Plan {
    /// Opens the plan at `path`, or makes an empty one.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let words = shared_words(&file, 2 * FIELDS + 3)?;
        let (trap, fault) = (Rule(&words[..FIELDS]), Rule(&words[FIELDS..2 * FIELDS]));
        let [skips_rollback, records_disk, stall] = std::array::from_fn(|n| &words[2 * FIELDS + n]);
        Ok(Self { path: path.to_owned(), trap, fault, skips_rollback, records_disk, stall })
    }

    /// The plan that this process obeys.
    pub fn current() -> Option<&'static Self> {
        static PLAN: OnceLock<Option<Plan>> = OnceLock::new();
        let load = || {
            let path = PathBuf::from(std::env::var_os(PLAN_VARIABLE)?);
            let plan = path.exists().then(|| Self::open(&path).ok())??;
            crash::set_hook(at_point);
            crash::SKIPS_ROLLBACK.store(plan.skips_rollback.load(SeqCst) != 0, SeqCst);
            Some(plan)
        };
        PLAN.get_or_init(load).as_ref()
    }

    /// Sets the trap, or removes it.
    pub fn set_trap(&self, trap: Option<Trap>) {
        self.trap.set(trap.map_or([0; FIELDS], |Trap { point, pid, skip, signal, persistent }| {
            [
                point as u64 + 1,
                pid.unwrap_or(0).into(),
                skip,
                signal as u64,
                persistent.into(),
                0,
                0,
            ]
        }));
    }

    /// Sets the fault, or removes it.
    pub fn set_fault(&self, fault: Option<Fault>) {
        self.fault.set(fault.map_or(
            [0; FIELDS],
            |Fault { operation, inode, skip, errno, persistent, short }| {
                [
                    operation as u64 + 1,
                    inode.unwrap_or(0),
                    skip,
                    errno as u64,
                    persistent.into(),
                    short.into(),
                    0,
                ]
            },
        ));
    }

    /// How often the trap has sprung since it was set.
    pub fn traps_sprung(&self) -> u64 {
        self.trap.word(Field::Sprung).load(SeqCst)
    }

    /// How many operations have failed since the fault was set.
    pub fn faults_injected(&self) -> u64 {
        self.fault.word(Field::Sprung).load(SeqCst)
    }

    /// Breaks the processes that start from now on: they undo nothing of a dead backend's.
    pub fn disable_rollback(&self) {
        self.skips_rollback.store(1, SeqCst);
    }

    /// Keeps a copy of what each sync covers, for [`surviving_files`](super::surviving_files).
    pub fn record_disk(&self) -> io::Result<()> {
        self.records_disk.store(1, SeqCst);
        self.disk().map_or(Ok(()), std::fs::create_dir_all)
    }

    /// Has every sync last until this is turned off.
    pub fn stall_syncs(&self, stalls: bool) {
        self.stall.store(stalls.into(), SeqCst);
    }

    /// How many syncs have stalled since that was turned on.
    pub fn syncs_stalled(&self) -> u64 {
        self.stall.load(SeqCst).saturating_sub(1)
    }

    pub(super) fn disk(&self) -> Option<PathBuf> {
        (self.records_disk.load(SeqCst) != 0).then(|| self.path.with_extension("disk"))
    }

    pub(super) fn admit(&self, operation: Operation, file: &File) -> io::Result<()> {
        if operation == Operation::Sync {
            let _ =
                self.stall.fetch_update(SeqCst, SeqCst, |count| (count > 0).then_some(count + 1));
            while self.stall.load(SeqCst) != 0 {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        }
        let errno = self
            .fault
            .covers(operation as u64, || inode(file))
            .then(|| self.fault.spring())
            .flatten();
        errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno as i32)))
    }

    pub(super) fn takes_short_write(&self, file: &File) -> bool {
        self.fault.covers(Operation::Write as u64, || inode(file))
            && self.fault.word(Field::Skip).load(SeqCst) == 0
            && self.fault.word(Field::Short).swap(0, SeqCst) != 0
    }
}

fn at_point(point: Point) {
    let trap = Plan::current()
        .map(|plan| plan.trap)
        .filter(|trap| trap.covers(point as u64, || std::process::id().into()));
    if let Some(Ok(signal)) =
        trap.and_then(Rule::spring).map(|signal| Signal::try_from(signal as i32))
    {
        let _ = raise(signal);
    }
}
