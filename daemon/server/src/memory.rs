//! Memory for a segment: a named object in `/dev/shm` or a sealed memfd, reserved in full.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SealFlag, fcntl, posix_fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{shm_open, shm_unlink};
use nix::sys::stat::Mode;
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;
use pagepool_engine::cluster::{check_slot_locks, mark_in_use};
use pagepool_engine::sys::mapping::make_huge;
use shared_memory::ShmemConf;

use crate::settings::HugePages;

pub use pagepool_engine::cluster::segment_name;

/// Creates a named object of `bytes`, or leaves nothing behind.
pub fn create_named(name: &str, bytes: u64, huge_pages: HugePages) -> io::Result<OwnedFd> {
    let size = usize::try_from(bytes).map_err(io::Error::other)?;
    let conf = ShmemConf::new().os_id(format!("/{name}")).size(size);
    let mut object = conf.create().map_err(io::Error::other)?;
    // The crate gives no descriptor and reserves nothing.
    let fd = use_named(name)?.ok_or(ErrorKind::NotFound)?;
    let file = File::from(fd);
    check_slot_locks(&file)?;
    let fd = file.into();
    reserve(&fd, bytes, huge_pages)?;
    // From here on it must outlive this process.
    object.set_owner(false);
    Ok(fd)
}

/// Opens a named object, if it exists and is this user's.
pub fn open_named(name: &str) -> io::Result<Option<OwnedFd>> {
    let flags = OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let object = match shm_open(format!("/{name}").as_str(), flags, Mode::empty()) {
        Err(Errno::ENOENT) => return Ok(None),
        object => File::from(object?),
    };
    if object.metadata()?.uid() != geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    Ok(Some(object.into()))
}

/// As [`open_named`], and keeps `ctl segments` from removing it.
pub fn use_named(name: &str) -> io::Result<Option<OwnedFd>> {
    let Some(object) = open_named(name)?.map(File::from) else { return Ok(None) };
    mark_in_use(&object)?;
    let was_removed_meanwhile = object.metadata()?.nlink() == 0;
    Ok((!was_removed_meanwhile).then(|| object.into()))
}

/// Removes a name. Its memory is freed when the last process lets go of it.
pub fn remove_named(name: &str) -> io::Result<()> {
    match shm_unlink(format!("/{name}").as_str()) {
        Err(Errno::ENOENT) => Ok(()),
        removed => Ok(removed?),
    }
}

/// Creates a memfd of `bytes` whose size nobody can change.
pub fn create_memfd(bytes: u64, huge_pages: HugePages) -> io::Result<OwnedFd> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let fd = memfd_create("pagepool", flags)?;
    reserve(&fd, bytes, huge_pages)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&fd, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(fd)
}

/// Makes a shortage an error now, and not a SIGBUS later.
fn reserve(fd: &OwnedFd, bytes: u64, huge_pages: HugePages) -> io::Result<()> {
    let length = bytes.try_into().map_err(io::Error::other)?;
    nix::unistd::ftruncate(fd, length)?;
    if !huge_pages.is(false) && !make_huge(fd.as_fd()) && huge_pages.is(true) {
        return Err(io::Error::new(
            ErrorKind::Unsupported,
            "the kernel gives no huge pages for it; set huge_pages to try",
        ));
    }
    loop {
        match posix_fallocate(fd, 0, length) {
            Err(Errno::EINTR) => {}
            reserved => return Ok(reserved?),
        }
    }
}

/// The room left in `/dev/shm`.
pub fn free_named_bytes() -> Option<u64> {
    let stats = statvfs("/dev/shm").ok()?;
    Some(stats.blocks_available() * stats.fragment_size())
}

/// How much memory a segment may take. Reserving more would not fail, but call the OOM killer.
pub fn available_bytes() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let bytes = |field: &str| {
        let line = meminfo.lines().find_map(|line| line.strip_prefix(field))?;
        let kilobytes: u64 = line.split_whitespace().next()?.parse().ok()?;
        Some(kilobytes * 1024)
    };
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let room = groups.lines().filter_map(|line| room_in_cgroup(Path::new("/sys/fs/cgroup"), line));
    Some(room.fold(bytes("MemAvailable:")?, u64::min) + bytes("SwapFree:")?)
}

/// What the limits of one line of `/proc/self/cgroup` leave, in version 1 or 2. Cached files count as room.
fn room_in_cgroup(root: &Path, line: &str) -> Option<u64> {
    let (root, [limit, usage, prefix], group) = match line.split_once(':')?.1.split_once(":/")? {
        ("", group) => (root.to_owned(), ["memory.max", "memory.current", ""], group),
        ("memory", group) => (
            root.join("memory"),
            ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_"],
            group,
        ),
        _ => return None,
    };
    let room = |group: &Path| {
        let read = |file| fs::read_to_string(root.join(group).join(file)).unwrap_or_default();
        let (number, stat) = (|file| read(file).trim().parse::<u64>().ok(), read("memory.stat"));
        let counts = stat.lines().filter_map(|line| line.strip_prefix(prefix)?.split_once(' '));
        let cached = counts
            .filter(|it| ["active_file", "inactive_file", "slab_reclaimable"].contains(&it.0));
        let cached: u64 = cached.flat_map(|it| it.1.parse::<u64>()).sum();
        Some(number(limit)?.saturating_sub(number(usage).unwrap_or(0).saturating_sub(cached)))
    };
    Path::new(group).ancestors().filter_map(room).min()
}

#[test]
fn a_control_group_has_room_for_its_limit_less_what_cannot_be_reclaimed() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir_all(root.path().join("outer/inner")).unwrap();
    for (file, text) in [
        ("outer/memory.max", "1000\n"),
        ("outer/memory.current", "900\n"),
        ("outer/memory.stat", "anon 600\nfile 300\nactive_file 50\ninactive_file 150\nshmem 100\n"),
        ("outer/inner/memory.max", "max\n"),
    ] {
        fs::write(root.path().join(file), text).unwrap();
    }
    assert_eq!(room_in_cgroup(root.path(), "0::/outer/inner"), Some(300));
    assert_eq!(room_in_cgroup(root.path(), "0::/"), None);
}
