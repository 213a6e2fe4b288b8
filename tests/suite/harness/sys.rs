//! System calls that have no safe wrapper. Those that change the process are for children only.

use std::fs::{self, File};
use std::num::NonZero;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use pagepool_engine::cluster::{Cluster, LAYOUT_FINGERPRINT};
use pagepool_shmem::Segment;

#[track_caller]
pub(super) fn assert_in_child() {
    let threads = fs::read_dir("/proc/self/task").unwrap().count();
    assert_eq!(threads, 1, "call this in a child");
}

/// Ends the process with one system call.
pub fn exit_now(code: i32) -> ! {
    // SAFETY: `_exit` has no precondition.
    unsafe { libc::_exit(code) }
}

/// Runs `work` in a fork of this process, and asserts that it did not panic.
#[track_caller]
pub fn in_fork(work: impl FnOnce()) {
    assert_in_child();
    // SAFETY: there is no other thread.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => exit_now(panic::catch_unwind(AssertUnwindSafe(work)).is_err().into()),
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        }
    }
}

/// Makes file permissions bind this process, even if it is root's.
pub fn drop_privileges() {
    const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
    assert_in_child();
    let (mut header, none) = ([CAPABILITY_VERSION_3, 0], [0_u32; 6]);
    // SAFETY: the arrays have the layout of the call's header and of its two sets.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) })
        .unwrap();
}

/// For a child: runs `work` while it may not change the directory `dir`.
pub fn while_read_only<T>(dir: &str, work: impl FnOnce() -> T) -> T {
    let set_mode = |mode| {
        std::fs::set_permissions(dir, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap()
    };
    drop_privileges();
    set_mode(0o500);
    let outcome = work();
    set_mode(0o700);
    outcome
}

/// From here on any system call but [`exit_now`] kills this process with SIGSYS.
///
/// It is a filter because seccomp's strict mode is refused inside most containers.
pub fn forbid_system_calls() {
    filter_system_calls(
        libc::SYS_exit_group,
        libc::SECCOMP_RET_ALLOW,
        libc::SECCOMP_RET_KILL_PROCESS,
    );
}

/// From here on this system call fails, as it does under a container's filter.
pub fn refuse_system_call(call: libc::c_long) {
    filter_system_calls(
        call,
        libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
        libc::SECCOMP_RET_ALLOW,
    );
}

fn filter_system_calls(call: libc::c_long, for_it: u32, for_others: u32) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    assert_in_child();
    let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1),
        step(BPF_RET | BPF_K, for_it, 0),
        step(BPF_RET | BPF_K, for_others, 0),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // No core file.
    prctl::set_dumpable(false).unwrap();
    prctl::set_no_new_privs().unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `filter` describes `steps`, and the kernel copies both.
    Errno::result(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const filter) }).unwrap();
}

/// Lends out the segment's own structures, to look at or to damage.
pub fn with_segment<T>(cluster: &Cluster, work: impl FnOnce(&Segment<'_>) -> T) -> T {
    let file = File::from(cluster.segment_fd().try_clone_to_owned().unwrap());
    let length = NonZero::new(file.metadata().unwrap().len() as usize).unwrap();
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the new mapping is a whole segment, and outlives the view, which `work` cannot keep.
    unsafe {
        let base = mmap(None, length, access, MapFlags::MAP_SHARED, &file, 0).unwrap();
        let memory = NonNull::slice_from_raw_parts(base.cast(), length.get());
        let result = work(&Segment::attach(memory, LAYOUT_FINGERPRINT).unwrap());
        munmap(base, length.get()).unwrap();
        result
    }
}

/// How many of a file's memory pages the kernel has cached.
pub fn cached_pages(path: &std::path::Path) -> usize {
    let file = File::open(path).unwrap();
    let length = NonZero::new(file.metadata().unwrap().len() as usize).unwrap();
    let mut states = vec![0; length.get().div_ceil(4096)];
    // SAFETY: the new mapping is never read, and `states` has a byte for each of its pages.
    unsafe {
        let base =
            mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, &file, 0).unwrap();
        Errno::result(libc::mincore(base.as_ptr(), length.get(), states.as_mut_ptr())).unwrap();
        munmap(base, length.get()).unwrap();
    }
    states.iter().filter(|&&state| state & 1 != 0).count()
}
