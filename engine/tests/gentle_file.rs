//! A `GentleFile` costs the process no POSIX lock, and the kernel behaves as that relies on.

use nix::fcntl::{AT_FDCWD, FcntlArg, OFlag, fcntl};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use pagepool_engine::sys::gentle_file::GentleFile;
use std::fs::{self, File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use libc::{F_RDLCK, F_UNLCK, F_WRLCK};

/// A directory, in a process that has a second thread and runs no other test meanwhile: all tests
/// share the list of parked descriptors.
struct Scratch {
    dir: PathBuf,
    _keeps_thread: mpsc::Sender<()>,
    _turn: MutexGuard<'static, ()>,
}

impl Scratch {
    fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        // Not the temporary directory, which may be on overlayfs.
        let dir = PathBuf::from(format!("/dev/shm/gentle-file-{}", std::process::id()));
        fs::create_dir(&dir).unwrap();
        let (_keeps_thread, end) = mpsc::channel();
        thread::spawn(move || end.recv());
        Self { dir, _keeps_thread, _turn }
    }

    /// A new file, and an ordinary descriptor of it.
    fn file(&self, name: &str) -> (PathBuf, File) {
        let path = self.dir.join(name);
        fs::write(&path, "bytes").unwrap();
        (path.clone(), plain(&path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.dir).unwrap();
        GentleFile::close_parked();
    }
}

fn plain(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn gently(path: &Path, flags: OFlag) -> io::Result<GentleFile> {
    GentleFile::open(AT_FDCWD, path.as_os_str().as_bytes(), flags, Mode::S_IRWXU)
}

fn one_byte(kind: i32) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: 7, l_len: 1, l_pid: 0 }
}

fn posix_lock(file: &File, kind: i32) -> bool {
    fcntl(file, FcntlArg::F_SETLK(&one_byte(kind))).is_ok()
}

/// To the process's POSIX locks, this is as another process's.
fn others_lock(file: &File, kind: i32) -> bool {
    fcntl(file, FcntlArg::F_OFD_SETLK(&one_byte(kind))).is_ok()
}

fn is_locked(file: &File) -> bool {
    let mut lock = one_byte(F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
    i32::from(lock.l_type) != F_UNLCK
}

/// This process's descriptors of `path`, or of the files in it.
fn descriptors(path: &Path) -> usize {
    let links = fs::read_dir("/proc/self/fd").unwrap().flatten();
    links.filter(|link| link.path().read_link().is_ok_and(|to| to.starts_with(path))).count()
}

#[test]
fn any_close_in_any_thread_drops_a_posix_lock() {
    let scratch = Scratch::new();
    let (path, own) = scratch.file("a");
    assert!(posix_lock(&own, F_WRLCK) && is_locked(&own));
    thread::spawn(|| drop(File::open(path).unwrap())).join().unwrap();
    assert!(!is_locked(&own));
}

#[test]
fn a_lock_of_a_description_excludes_the_posix_locks_of_all_threads() {
    let scratch = Scratch::new();
    let (path, own) = scratch.file("a");
    let fence = plain(&path);
    assert!(posix_lock(&own, F_RDLCK) && !others_lock(&fence, F_WRLCK));
    assert!(posix_lock(&own, F_UNLCK) && others_lock(&fence, F_WRLCK));
    drop(File::open(&path).unwrap());
    assert!(!thread::scope(|it| it.spawn(|| posix_lock(&own, F_RDLCK)).join().unwrap()));
    drop(fence);
    assert!(posix_lock(&own, F_WRLCK));
}

#[test]
fn a_locked_file_is_parked_used_again_and_closed_later() {
    let scratch = Scratch::new();
    for flags in [OFlag::O_RDONLY, OFlag::O_RDWR] {
        let ((path, own), (other, _)) = (scratch.file("a"), scratch.file("b"));
        assert!(posix_lock(&own, F_WRLCK));
        for round in 0..3 {
            assert_eq!(gently(&path, flags).unwrap().is_reused(), round > 0);
            assert!(is_locked(&own));
            assert_eq!(descriptors(&path), 2);
        }
        assert!(posix_lock(&own, F_UNLCK));
        drop(gently(&other, flags));
        assert_eq!((descriptors(&path), descriptors(&other)), (1, 0));
    }
}

#[test]
fn a_reused_descriptor_is_like_a_fresh_one() {
    let scratch = Scratch::new();
    let (path, own) = scratch.file("a");
    assert!(posix_lock(&own, F_RDLCK));
    let first = gently(&path, OFlag::O_RDWR).unwrap();
    fcntl(&first, FcntlArg::F_SETFL(OFlag::O_APPEND)).unwrap();
    (&*first).write_all(b"more").unwrap();
    drop(first);

    let link = scratch.dir.join("link");
    std::os::unix::fs::symlink(&path, &link).unwrap();
    assert!(gently(&link, OFlag::O_RDWR | OFlag::O_NOFOLLOW).is_err());
    assert!(gently(&path, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL).is_err());
    assert!(!gently(&path, OFlag::O_RDONLY).unwrap().is_reused());
    let second = gently(&link, OFlag::O_RDWR).unwrap();
    assert!(second.is_reused());
    assert_eq!((&*second).stream_position().unwrap(), 0);
    assert_eq!(fcntl(&second, FcntlArg::F_GETFL).unwrap() & libc::O_APPEND, 0);
    drop(second);
    assert_eq!(gently(&path, OFlag::O_RDWR | OFlag::O_TRUNC).unwrap().metadata().unwrap().len(), 0);

    fs::remove_file(&path).unwrap();
    let successor = scratch.file("a").1.metadata().unwrap().ino();
    assert_eq!(gently(&path, OFlag::O_RDWR).unwrap().metadata().unwrap().ino(), successor);
    assert!(is_locked(&own));
}

#[test]
fn a_lock_that_another_thread_takes_during_the_close_survives() {
    let scratch = Scratch::new();
    let kinds = [(OFlag::O_RDWR, F_WRLCK), (OFlag::O_RDONLY, F_WRLCK), (OFlag::O_RDONLY, F_RDLCK)];
    for (flags, kind) in kinds {
        let (path, own) = scratch.file("a");
        let (is_over, closes, mut lost) = (AtomicBool::new(false), AtomicU32::new(0), 0);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    drop(gently(&path, flags));
                    closes.fetch_add(1, SeqCst);
                }
            });
            while closes.load(SeqCst) < 10_000 {
                if posix_lock(&own, kind) {
                    lost += u32::from(!(0..8).all(|_| is_locked(&own)));
                    posix_lock(&own, F_UNLCK);
                }
                (0..8).for_each(|_| _ = is_locked(&own));
            }
            is_over.store(true, SeqCst);
        });
        assert_eq!(lost, 0);
        assert!(descriptors(&path) <= 3);
    }
}

#[test]
fn a_copy_of_the_descriptor_keeps_no_fence() {
    let scratch = Scratch::new();
    let (path, own) = scratch.file("a");
    let _copy = gently(&path, OFlag::O_RDWR).unwrap().try_clone().unwrap();
    assert!(!is_locked(&own));
    assert_eq!(descriptors(&path), 2);
}

#[test]
fn a_file_that_cannot_be_fenced_is_parked_until_it_is_deleted() {
    let scratch = Scratch::new();
    let (path, _) = scratch.file("program");
    fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
    drop(gently(&path, OFlag::O_RDONLY));
    assert_eq!(descriptors(&scratch.dir), 1);
    fs::remove_file(&path).unwrap();
    GentleFile::close_parked();
    assert_eq!(descriptors(&scratch.dir), 0);
}

#[test]
fn a_close_makes_overlayfs_copy_nothing_up() {
    let scratch = Scratch::new();
    let script = "mkdir lower upper work both && echo bytes >lower/a && mount --make-rprivate / && \
                  mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay both";
    let run = |script| {
        let status = Command::new("sh").args(["-c", script]).current_dir(&scratch.dir).status();
        status.unwrap().success()
    };
    // Only this thread, and what it starts, sees the mount.
    if unshare(CloneFlags::CLONE_NEWNS).is_err() || !run(script) {
        return eprintln!("skipped: no privilege to mount");
    }
    drop(gently(&scratch.dir.join("both/a"), OFlag::O_RDONLY).unwrap());
    let is_copied = scratch.dir.join("upper/a").exists();
    assert!(run("rm both/a && umount -l both") && !is_copied);
}

#[test]
fn the_locks_of_others_pile_up_no_descriptors_and_hide_none_of_ours() {
    let scratch = Scratch::new();
    let ((hidden, others), (busy, user)) = (scratch.file("hidden"), scratch.file("busy"));
    let own = plain(&hidden);
    assert!(others_lock(&others, F_RDLCK) && posix_lock(&own, F_RDLCK));
    assert!(others_lock(&user, F_WRLCK));
    drop(gently(&hidden, OFlag::O_RDWR));
    drop(Vec::from_iter((0..300).map(|_| gently(&busy, OFlag::O_RDWR).unwrap())));
    assert!(descriptors(&busy) <= 257);
    assert!(others_lock(&others, F_UNLCK) && is_locked(&own));
}
