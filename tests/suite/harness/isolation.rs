//! Ways for a child to cut itself off: namespaces, a fork that goes its own way, hidden memory.

use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::{fs, ptr};

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::unistd::{SysconfVar, fork, getegid, geteuid, sysconf};
use pagepool::{Backend, Relation};
use pagepool_admin::cluster;
use pagepool_shmem::{FrameId, Segment};

use super::sys::{assert_in_child, exit_now, with_segment};

/// Says that a test was skipped, past the runner's capture of its output.
pub fn skip(what: &str, why: &str) {
    let _ = writeln!(io::stderr(), "skipped {what}: {why}");
}

/// Enters new namespaces as the same user, and says whether that was allowed.
pub fn enter_namespaces(kinds: CloneFlags) -> bool {
    assert_in_child();
    let (user, group) = (geteuid(), getegid());
    let write = |file: &str, text: &str| fs::write(format!("/proc/self/{file}"), text).is_ok();
    unshare(kinds).is_ok()
        || unshare(kinds | CloneFlags::CLONE_NEWUSER).is_ok()
            && write("setgroups", "deny")
            && write("uid_map", &format!("{user} {user} 1"))
            && write("gid_map", &format!("{group} {group} 1"))
}

/// Runs `work` in a fork of this process, without waiting for it.
pub fn fork_off(work: impl FnOnce()) {
    assert_in_child();
    // SAFETY: there is no other thread.
    if unsafe { fork() }.unwrap().is_child() {
        exit_now(panic::catch_unwind(AssertUnwindSafe(work)).is_err().into());
    }
}

/// From here on `backend` dies of SIGSEGV if it looks at the descriptors from frame `first` on,
/// give or take a page of memory. Block 0 of `relation` shows where it has mapped the segment.
pub fn forbid_descriptors_from(first: usize, backend: &Backend, relation: &Relation) {
    forbid(backend, relation, |segment| addresses(&segment.descriptors[first..]));
}

/// The same for the entries of the relation table from `first` on.
pub fn forbid_relation_entries_from(first: usize, backend: &Backend, relation: &Relation) {
    forbid(backend, relation, |segment| addresses(&segment.relations[first..]));
}

fn addresses<T>(part: &[T]) -> [usize; 2] {
    [part.as_ptr_range().start.addr(), part.as_ptr_range().end.addr()]
}

fn forbid(backend: &Backend, relation: &Relation, part: impl Fn(&Segment<'_>) -> [usize; 2]) {
    assert_in_child();
    let page = relation.read(0).unwrap();
    let [start, end] = with_segment(cluster(backend), |segment| {
        let shift = page.as_ptr().addr().wrapping_sub(segment.page(FrameId(page.frame())).addr());
        part(segment).map(|address| address.wrapping_add(shift))
    });
    let unit = sysconf(SysconfVar::PAGE_SIZE).unwrap().unwrap() as usize;
    let start = start.next_multiple_of(unit);
    let length = end.saturating_sub(start) / unit * unit;
    // No core file.
    prctl::set_dumpable(false).unwrap();
    // SAFETY: the range is inside the backend's mapping, and a touch of it only ends this process.
    let protected =
        unsafe { libc::mprotect(ptr::without_provenance_mut(start), length, libc::PROT_NONE) };
    Errno::result(protected).unwrap();
}
