//! Closing a file without dropping the process's POSIX locks on it.
//!
//! The kernel drops all of a process's POSIX (`fcntl`) locks on a file when the process closes any
//! descriptor of it. So a descriptor is closed only while the file has no lock at all, since another's
//! shared lock can hide one of ours. Otherwise it is *parked*, for a later open to use or a later
//! close to try again.
//!
//! Another thread could take a lock between the look and the close. So a process with threads closes
//! behind a *fence*: an open-file-description lock on the whole file, which excludes the process's own
//! POSIX locks as it does any others. The fence has a description of its own, since it would last for
//! as long as a mapping, a child or the daemon shared the file's.
//!
//! In two cases a descriptor is closed after a look alone, because keeping it would do more harm: its
//! file has been deleted, or too many are parked.

use super::file_lock::{Kind, try_lock};
use super::fork::{Generation, parked};
use super::standard_streams::{StreamsPlugged, above_streams};
use nix::fcntl::{AtFlags, FcntlArg, OFlag, fcntl, openat};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, fstatat};
use nix::sys::statfs::{self, fstatfs};
use nix::unistd::{AccessFlags, faccessat};
use std::borrow::Borrow;
use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::io::{self, Seek};
use std::mem::ManuallyDrop;
use std::ops::{Deref, Range};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

/// To the kernel, a length of zero has no end.
const WHOLE_FILE: Range<u64> = 0..0;
/// Other parked files that each close tries again.
const RETRIES: usize = 2;
/// An open with one of these does more than find a file.
const NEVER_REUSING: OFlag =
    OFlag::O_EXCL.union(OFlag::O_TRUNC).union(OFlag::O_PATH).union(OFlag::O_TMPFILE);
/// The flags that `F_SETFL` cannot change.
const FIXED: OFlag = OFlag::O_ACCMODE.union(OFlag::O_SYNC);

/// A device and an inode number.
type Inode = (u64, u64);

fn inode(file: &Metadata) -> Inode {
    (file.dev(), file.ino())
}

/// A file that is not closed while that could cost the process a POSIX lock.
///
/// Its user releases any open-file-description lock before dropping it. A copy made by
/// [`File::try_clone`] is an ordinary file, whose close drops locks.
#[derive(Debug)]
pub struct GentleFile {
    file: ManuallyDrop<File>,
    flags: OFlag,
    /// Of the process that opened it.
    generation: Option<Generation>,
    is_reused: bool,
}

impl GentleFile {
    /// As `openat`, with `O_CLOEXEC`, and never under a standard stream's number.
    pub fn open(dir: impl AsFd, path: &[u8], flags: OFlag, mode: Mode) -> io::Result<Self> {
        let (dir, flags) = (dir.as_fd(), flags | OFlag::O_CLOEXEC);
        let reused = unpark(dir, path, flags);
        let (is_reused, open) = (reused.is_some(), || openat(dir, path, flags, mode));
        let file = match reused.map_or_else(|| above_streams(open).map(File::from), Ok) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                parked().make_room(0);
                above_streams(open)?.into()
            }
            opened => opened?,
        };
        let generation = Some(Generation::current());
        Ok(Self { file: ManuallyDrop::new(file), flags, generation, is_reused })
    }

    /// Whether the descriptor was parked, and so is older than the call that gave it. Its position and
    /// its flags are those of a fresh one.
    pub fn is_reused(&self) -> bool {
        self.is_reused
    }

    /// For a descriptor that another process has sent. No later open uses it, since that one shares it.
    pub(crate) fn received(descriptor: OwnedFd) -> Self {
        let (file, generation) = (ManuallyDrop::new(descriptor.into()), None);
        Self { file, flags: OFlag::O_RDONLY, generation, is_reused: false }
    }

    /// Another descriptor of the same description.
    pub(crate) fn duplicate(&self) -> io::Result<Self> {
        Ok(Self { file: ManuallyDrop::new(self.file.try_clone()?), ..*self })
    }

    /// Closes every parked descriptor that can be closed now.
    pub fn close_parked() {
        parked().retry(usize::MAX);
    }
}

impl Deref for GentleFile {
    type Target = File;

    #[inline]
    fn deref(&self) -> &File {
        &self.file
    }
}

impl Borrow<File> for GentleFile {
    fn borrow(&self) -> &File {
        &self.file
    }
}

impl AsFd for GentleFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for GentleFile {
    fn drop(&mut self) {
        // SAFETY: `self` is not used again.
        let file = unsafe { ManuallyDrop::take(&mut self.file) };
        let Ok(found) = file.metadata() else { return };
        if is_expendable(&found) && !has_lock(&file) {
            // Outside the list's lock, since freeing a deleted file's space can take long.
            drop(file);
            return parked().retry(RETRIES);
        }
        // A forked child shares the description, and its flags, with its parent.
        let is_reusable = found.is_file() && self.generation.is_some_and(Generation::is_current);
        let mut parked = parked();
        parked.retry(RETRIES);
        parked.0.push(Idle { file, inode: inode(&found), flags: self.flags & FIXED, is_reusable });
        if !parked.try_close(inode(&found)) && parked.0.len() > most_parked() {
            parked.make_room(most_parked() / 2);
        }
    }
}

struct Idle {
    file: File,
    inode: Inode,
    flags: OFlag,
    is_reusable: bool,
}

/// The descriptors that could not be closed yet, in the order in which they are tried again.
pub(super) struct Parked(Vec<Idle>);

impl Parked {
    pub(super) const EMPTY: Self = Self(Vec::new());

    fn of(&self, inode: Inode) -> impl Iterator<Item = &Idle> {
        self.0.iter().filter(move |idle| idle.inode == inode)
    }

    fn first_except(&self, files: &HashSet<Inode>) -> Option<Inode> {
        self.0.iter().map(|idle| idle.inode).find(|inode| !files.contains(inode))
    }

    fn close(&mut self, inode: Inode) {
        self.0.retain(|idle| idle.inode != inode);
    }

    /// Closes all the descriptors of one file, if that is safe.
    fn try_close(&mut self, inode: Inode) -> bool {
        let is_writable = |idle: &&Idle| idle.flags & OFlag::O_ACCMODE != OFlag::O_RDONLY;
        let Some(idle) = self.of(inode).max_by_key(is_writable) else { return true };
        // Before the look, since a thread could take a lock and end in between.
        let is_alone = is_only_thread();
        if has_lock(&idle.file) {
            return false;
        }
        let Ok(found) = idle.file.metadata() else { return false };
        if is_alone || is_expendable(&found) {
            self.close(inode);
            return true;
        }
        let may_write = is_writable(&idle) || may_open_for_writing(&idle.file, &found);
        let Some(fence) = may_write.then(|| second_description(&idle.file)).flatten() else {
            return false;
        };
        if try_lock(&fence, Kind::Exclusive, WHOLE_FILE).unwrap_or(false) {
            self.close(inode);
            // The kernel drops the POSIX locks first, and the fence after them.
            drop(fence);
            return true;
        }
        // A lock has come meanwhile, so this descriptor cannot be closed either.
        self.0.push(Idle { file: fence, inode, flags: OFlag::O_WRONLY, is_reusable: false });
        false
    }

    /// Tries again to close up to `count` files.
    fn retry(&mut self, count: usize) {
        let mut tried = HashSet::new();
        while tried.len() < count
            && let Some(inode) = self.first_except(&tried)
        {
            tried.insert(inode);
            if !self.try_close(inode) {
                self.0.sort_by_key(|idle| idle.inode == inode);
            }
        }
    }

    /// Gets down to `most` descriptors, as far as the process holds no POSIX lock on their files.
    fn make_room(&mut self, most: usize) {
        self.retry(usize::MAX);
        let own_locks = (self.0.len() > most).then(files_with_own_locks).flatten();
        let mut kept = HashSet::new();
        while self.0.len() > most
            && let Some(inode) = self.first_except(&kept)
        {
            if self.try_close(inode) {
                continue;
            }
            let holder = self.of(inode).find_map(|idle| lock_holder(&idle.file));
            let may_be_own = holder.is_some_and(|holder| {
                holder == std::process::id() as libc::pid_t
                    || own_locks.as_ref().is_none_or(|files| files.contains(&inode))
            });
            if may_be_own { _ = kept.insert(inode) } else { self.close(inode) }
        }
    }
}

/// A parked descriptor that is what `openat` would give.
fn unpark(dir: BorrowedFd<'_>, path: &[u8], flags: OFlag) -> Option<File> {
    if parked().0.is_empty() || flags.intersects(NEVER_REUSING) {
        return None;
    }
    let follows = !flags.contains(OFlag::O_NOFOLLOW);
    let link = if follows { AtFlags::empty() } else { AtFlags::AT_SYMLINK_NOFOLLOW };
    let wanted = fstatat(dir, path, link).ok().map(|found| (found.st_dev, found.st_ino))?;
    let access = match flags & OFlag::O_ACCMODE {
        OFlag::O_RDONLY => AccessFlags::R_OK,
        OFlag::O_WRONLY => AccessFlags::W_OK,
        _ => AccessFlags::R_OK | AccessFlags::W_OK,
    };
    let mut parked = parked();
    let serves =
        |idle: &Idle| idle.is_reusable && (idle.inode, idle.flags) == (wanted, flags & FIXED);
    let index = parked.0.iter().rposition(serves)?;
    let mut file = &parked.0[index].file;
    // overlayfs may have given it another number since, by copying it up.
    file.metadata().ok().filter(|found| inode(found) == wanted)?;
    faccessat(dir, path, access, AtFlags::AT_EACCESS).ok()?;
    fcntl(file, FcntlArg::F_SETFL(flags)).ok()?;
    file.rewind().ok()?;
    Some(parked.0.remove(index).file)
}

fn most_parked() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    (limit / 4).clamp(8, 256) as usize
}

/// The pid on one of the file's locks. A descriptor that cannot be asked drops none when it is closed.
fn lock_holder(file: &File) -> Option<libc::pid_t> {
    // SAFETY: `flock` is plain integers. A length of zero means the whole file.
    let mut lock = libc::flock { l_type: libc::F_WRLCK as _, ..unsafe { std::mem::zeroed() } };
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).ok()?;
    (i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid)
}

fn has_lock(file: &File) -> bool {
    lock_holder(file).is_some()
}

/// A deleted file would keep its disk space, and to keep a pipe or a device open changes what it does.
fn is_expendable(file: &Metadata) -> bool {
    file.nlink() == 0 || !file.is_file()
}

fn is_only_thread() -> bool {
    // A directory has two links more than it has subdirectories.
    fs::metadata("/proc/self/task").is_ok_and(|tasks| tasks.nlink() == 3)
}

/// Whether it is harmless to open for writing, as a fence has to, a file that we have only read.
/// overlayfs would copy it up, a remote file system might upload it, and a program could not be run.
fn may_open_for_writing(file: &File, found: &Metadata) -> bool {
    let local = [
        statfs::EXT4_SUPER_MAGIC,
        statfs::XFS_SUPER_MAGIC,
        statfs::BTRFS_SUPER_MAGIC,
        statfs::F2FS_SUPER_MAGIC,
        statfs::TMPFS_MAGIC,
    ];
    found.mode() & 0o111 == 0 && fstatfs(file).is_ok_and(|it| local.contains(&it.filesystem_type()))
}

/// The same file, open for writing. It does not wait for the holder of a lease.
fn second_description(file: &File) -> Option<File> {
    let path = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    above_streams(|| File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path)).ok()
}

/// The files on which this process has a POSIX lock. It looks at every descriptor, so it is slow.
fn files_with_own_locks() -> Option<HashSet<Inode>> {
    let (_plugged, mut files) = (StreamsPlugged::now(), HashSet::new());
    for entry in fs::read_dir("/proc/thread-self/fd").ok()? {
        let entry = entry.ok()?;
        let name = entry.file_name();
        match fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", name.display())) {
            Ok(info) if info.contains(" POSIX ") => {
                files.extend(fs::metadata(entry.path()).as_ref().map(inode))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return None,
            _ => {}
        }
    }
    Some(files)
}
