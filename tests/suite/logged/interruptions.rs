//! What others do to the log while a backend stands still in the middle of its work.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

use pagepool::{Error, Logging};
use pagepool_engine::sys::faults::{Fault, Operation, Point, observe_syncs};

use super::failures::{fault, log_file};
use super::{PAGE, QUIET, logged, recovered, write};
use crate::death::kill_daemon;
use crate::harness::*;

fn checkpointer(sandbox: &Sandbox) -> Child {
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        parent.pause("ready");
        backend.checkpoint().unwrap();
    });
    child.reach("ready");
    child
}

fn inode(sandbox: &Sandbox, name: &str) -> Option<u64> {
    Some(sandbox.data_dir().join(name).metadata().unwrap().ino())
}

#[test]
fn a_sync_of_either_file_that_is_cut_short_needs_a_descriptor_from_before_it() {
    for (skip, name) in (0..).zip(["pages", ".sums.pages"]) {
        for daemon_dies in [false, true] {
            let flags = "-B 16 -c trickle_write_batch_size=0";
            let (sandbox, plan) = Sandbox::with_plan(flags);
            let backend = sandbox.connect();
            write(&backend, &logged(&backend, "pages", Logging::Checksummed), 7).commit().unwrap();
            let mut syncer = checkpointer(&sandbox);
            syncer.freeze_at(&plan, Point::SyncReturned, skip);
            syncer.kill();
            let daemon = sandbox.status().pid;
            wait_until("the daemon has the witnesses", || {
                let open = fs::read_dir(format!("/proc/{daemon}/fd")).unwrap().flatten();
                let paths = open.filter_map(|entry| fs::read_link(entry.path()).ok());
                paths.filter(|path| path.ends_with(name)).count() >= 3
            });
            if daemon_dies {
                kill_daemon(&sandbox);
                sandbox.start(flags);
                sandbox.ctl("checkpoint").fails(1, &["pages", "died in a sync", "clear-error"]);
                assert_ne!(backend.stats().log.replay_bytes, 0, "{name}");
                sandbox.ctl("clear-error pages").succeeds();
            }
            sandbox.ctl("checkpoint").succeeds();
            assert_eq!(backend.stats().log.replay_bytes, 0, "{name}");
            assert_eq!(recovered(&sandbox, "pages"), [7; 2 * PAGE]);
        }
    }
}

#[test]
fn a_checkpoint_keeps_the_records_of_a_replay_that_was_cut_off_behind_it() {
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    let backend = sandbox.connect();
    let [pages, later] = ["pages", "later"].map(|name| logged(&backend, name, Logging::Logged));
    (1..=2).for_each(|value| write(&backend, &pages, value).commit().unwrap());
    write(&backend, &later, 1).commit().unwrap();
    let mut slow = checkpointer(&sandbox);
    slow.freeze_at(&plan, Point::SyncRecorded, 1);

    pages.write_at(0, &[3]).unwrap();
    plan.set_fault(fault(Operation::Sync, libc::EIO, inode(&sandbox, "pages")));
    let mut failing = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        assert_fails!(pages.sync(), Error::SyncFailed { .. });
        parent.pause("failed");
        assert_fails!(pages.clear_sync_error(), Error::Io { .. });
    });
    failing.reach("failed");
    let write_fault = fault(Operation::Write, libc::EIO, inode(&sandbox, "pages"));
    plan.set_fault(write_fault.map(|fault| Fault { skip: 2, ..fault }));
    failing.resume();
    failing.finish();
    assert_eq!(sandbox.read("data/pages"), [1; 2 * PAGE]);
    slow.thaw();
    slow.finish();
    assert_eq!(recovered(&sandbox, "pages"), [&[3][..], &[2; 2 * PAGE - 1]].concat());
}

#[test]
fn commits_leave_room_in_the_log_for_a_truncate_that_is_decided() {
    let (sandbox, plan) = Sandbox::with_plan(&format!("{QUIET} -c log_file_size=16kB"));
    let backend = sandbox.connect();
    let [pages, other] = ["pages", "other"].map(|name| logged(&backend, name, Logging::Logged));
    let mut truncator = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        parent.pause("ready");
        pages.truncate(1).unwrap();
    });
    truncator.reach("ready");
    truncator.freeze_at(&plan, Point::IntentPublished, 0);
    // The log's next file cannot be made, as on a full disk.
    fs::create_dir(log_file(&sandbox).with_extension("1")).unwrap();
    // No record is smaller than that of a change of length.
    assert!((0..2000).any(|_| other.extend(1).is_err()));
    truncator.thaw();
    truncator.finish();
    assert_eq!(recovered(&sandbox, "pages"), contents(&pages));
    assert_eq!(pages.blocks().unwrap(), 1);
}

#[test]
fn nobody_sees_a_drop_before_it_is_on_disk() {
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    let backend = sandbox.connect();
    let [doomed, other] = ["doomed", "other"].map(|name| logged(&backend, name, Logging::Logged));
    let mut dropper = sandbox.child(|parent| {
        let backend = parent.connect();
        parent.pause("ready");
        backend.drop_relation("doomed").unwrap();
    });
    dropper.reach("ready");
    dropper.freeze_at(&plan, Point::RegistryWritten, 0);
    backend.set_lock_timeout(Some(std::time::Duration::from_millis(30)));
    assert_fails!(backend.open("doomed"), Error::LockTimeout { .. });
    write(&backend, &other, 1).commit_durable().unwrap();
    backend.set_lock_timeout(None);

    dropper.kill();
    let synced = Rc::new(Cell::new(false));
    let (seen, registry) = (synced.clone(), inode(&sandbox, "pagepool.registry"));
    observe_syncs(Some(Box::new(move |file| {
        seen.set(seen.get() || Some(file.metadata().unwrap().ino()) == registry)
    })));
    assert_fails!(doomed.len(), Error::Dropped);
    observe_syncs(None);
    assert!(synced.get() && !sandbox.path("data/doomed").exists());
}

#[test]
fn a_mark_that_did_not_reach_the_registry_is_taken_back() {
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    let pages = sandbox.relation("pages", 1);
    let mut marker = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        parent.pause("ready");
        pages.set_logging(Logging::Checksummed).unwrap();
    });
    marker.reach("ready");
    marker.freeze_at(&plan, Point::MarkWritten, 0);
    marker.kill();
    pages.write_at(0, b"later").unwrap();
    drop(pages);
    sandbox.ctl("restart").succeeds();
    let pages = sandbox.connect().open("pages").unwrap();
    assert_eq!(pages.logging().unwrap(), Logging::Unlogged);
    assert!(contents(&pages).starts_with(b"later"));
}

#[test]
fn repeating_a_sync_that_was_cut_short_drops_no_posix_lock() {
    use nix::fcntl::{FcntlArg, fcntl};
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    sandbox.relation("pages", 1).write_at(0, b"dirty").unwrap();
    let mut syncer = checkpointer(&sandbox);
    syncer.freeze_at(&plan, Point::SyncStarted, 0);
    syncer.kill();
    let file = fs::File::options().write(true).open(sandbox.path("data/pages")).unwrap();
    let mut lock =
        libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&file, FcntlArg::F_SETLK(&lock)).unwrap();
    sandbox.connect().open("pages").unwrap().sync().unwrap();
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock)).unwrap();
    assert_eq!(lock.l_type, libc::F_WRLCK as libc::c_short);
}
