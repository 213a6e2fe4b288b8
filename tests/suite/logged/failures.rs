//! Kills, full and failing disks, and damaged files.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use pagepool::{Error, Logging};
use pagepool_engine::sys::faults::{Fault, Operation, Point, Trap};

use super::{PAGE, QUIET, logged, lose_segment, recovered, write};
use crate::harness::*;

pub const OF_LOG: [Point; 8] = [
    Point::RedoCopied,
    Point::RedoNoted,
    Point::RedoCommitted,
    Point::RedoWritten,
    Point::RedoSynced,
    Point::MarkWritten,
    Point::MarkChanged,
    Point::RegistryWritten,
];

pub(super) fn fault(operation: Operation, errno: i32, inode: Option<u64>) -> Option<Fault> {
    Some(Fault { operation, inode, skip: 0, errno, persistent: true, short: false })
}

pub(super) fn log_file(sandbox: &Sandbox) -> std::path::PathBuf {
    let is_first = |name: &String| name.starts_with("pagepool.redo.") && name.ends_with(".0");
    sandbox.data_dir().join(sandbox.list("data").into_iter().find(is_first).unwrap())
}

fn damage(path: impl AsRef<std::path::Path>, offset: u64) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(b"damage", offset).unwrap();
}

#[test]
fn after_a_kill_at_any_point_the_log_agrees_with_the_pool() {
    let (sandbox, plan) = Sandbox::with_plan(&format!("{QUIET} -c log_file_size=16kB"));
    let backend = sandbox.connect();
    let others = [
        Point::CommitMarkedDirty,
        Point::CommitLogCleared,
        Point::FileGrown,
        Point::IntentPublished,
    ];
    let others =
        others.into_iter().chain([Point::FileShrunk, Point::PageWritten, Point::WriteCounted]);
    for point in OF_LOG.into_iter().chain(others) {
        let deaths = (0..).take_while(|&skip| {
            let pages = logged(&backend, "pages", Logging::Logged);
            let mut victim = sandbox.child(|parent| {
                let backend = parent.connect();
                let pages = backend.open("pages").unwrap();
                parent.pause("ready");
                write(&backend, &pages, 1).commit_durable().unwrap();
                pages.set_logging(Logging::Checksummed).unwrap();
                write(&backend, &pages, 2).commit().unwrap();
                pages.set_len(PAGE as u64 + 9).unwrap();
                pages.extend(1).unwrap();
                backend.checkpoint().unwrap();
            });
            victim.reach("ready");
            let pid = Some(victim.pid());
            plan.set_trap(Some(Trap {
                point,
                pid,
                skip,
                signal: Signal::SIGKILL,
                persistent: false,
            }));
            victim.resume();
            let died = !victim.wait().success();
            assert_eq!(died, plan.traps_sprung() > 0, "{}", victim.errors());
            // It would be overwritten by half a record, or undone by a wrong rollback.
            pages.write_at(0, &[contents(&pages)[PAGE]]).unwrap();
            let bytes = contents(&pages);
            assert!(bytes[..PAGE + 9].iter().all(|&byte| byte == bytes[0]), "{point:?}, {skip}");
            backend.batch().unwrap().commit_durable().unwrap();
            assert_same_bytes(&recovered(&sandbox, "pages"), &bytes, &format!("{point:?}, {skip}"));
            sandbox.assert_sound();
            pages.remove().unwrap();
            died
        });
        assert!(deaths.count() > 0, "{point:?} was never reached");
    }
}

#[test]
fn a_failed_flush_is_reported_and_written_again() {
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        let pages = logged(&backend, "pages", Logging::Logged);
        write(&backend, &pages, 1).commit_durable().unwrap();
        parent.pause("well");
        assert_fails!(write(&backend, &pages, 2).commit_durable(), Error::NotDurable { .. });
        assert!(backend.checkpoint().is_err() && pages.truncate(1).is_err());
        assert_eq!(contents(&pages), [2; 2 * PAGE]);
        parent.pause("failed");
    });
    child.reach("well");
    let before = fs::read(log_file(&sandbox)).unwrap();
    plan.set_fault(fault(
        Operation::Sync,
        libc::EIO,
        Some(log_file(&sandbox).metadata().unwrap().ino()),
    ));
    child.resume();
    child.reach("failed");
    assert_eq!(sandbox.read("data/pages"), [0; 2 * PAGE], "a page has overtaken the log");
    // As Linux does, forget what could not be written.
    fs::write(log_file(&sandbox), before).unwrap();
    plan.set_fault(None);
    sandbox.connect().batch().unwrap().commit_durable().unwrap();
    assert_eq!(recovered(&sandbox, "pages"), [2; 2 * PAGE]);
}

#[test]
fn on_a_full_disk_a_commit_rolls_back_and_none_is_lost() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("small", "256k"));
        let flags = "-D small/data -B 16 -c shared_memory_type=memfd -c log_file_size=32kB -c log_flush_interval=1d";
        ctl_from_child(&format!("start {flags}"));
        let backend = pagepool::connect("small/data").unwrap();
        let pages = logged(&backend, "pages", Logging::Checksummed);
        let refused = (1..).find(|&value| write(&backend, &pages, value).commit_durable().is_err()).unwrap();
        let error = write(&backend, &pages, refused).commit().unwrap_err().to_string();
        assert_mentions(&error, &["redo log", "No space"]);
        assert!(refused > 3 && contents(&pages) == [refused - 1; 2 * PAGE]);
        assert_eq!(super::recovered_from("small/data".as_ref(), "pages"), contents(&pages));
        // A checkpoint makes room, although the disk is full to the last block.
        fs::write("small/filler", [1; 256 << 10]).unwrap_err();
        backend.checkpoint().unwrap();
        (0..100).for_each(|value| {
            write(&backend, &pages, value).commit_durable().unwrap();
            backend.checkpoint().unwrap();
        });
        ctl_from_child("stop -D small/data");
    });
}

#[test]
fn clearing_a_failed_sync_replays_what_the_file_lost() {
    let (sandbox, plan) = Sandbox::with_plan(QUIET);
    let backend = sandbox.connect();
    let pages = logged(&backend, "pages", Logging::Checksummed);
    write(&backend, &pages, 7).commit_durable().unwrap();
    plan.set_fault(fault(
        Operation::Sync,
        libc::EIO,
        Some(sandbox.path("data/pages").metadata().unwrap().ino()),
    ));
    sandbox.ctl("checkpoint").fails(1, &["pages"]);
    plan.set_fault(None);
    pages.evict_all().unwrap();
    sandbox.write("data/pages", [0; 2 * PAGE]);
    assert_fails!(pages.read(0), Error::SyncFailed { .. });
    assert_eq!(recovered(&sandbox, "pages"), [7; 2 * PAGE]);
    sandbox.ctl("clear-error pages").succeeds();
    backend.checkpoint().unwrap();
    assert_eq!(
        (sandbox.read("data/pages"), backend.stats().log.replay_bytes),
        (contents(&pages), 0)
    );
    assert_eq!(contents(&pages), [7; 2 * PAGE]);
}

#[test]
fn a_checkpoint_that_cannot_reach_a_file_keeps_its_records() {
    let sandbox = Sandbox::running(QUIET);
    drop(logged(&sandbox.connect(), "pages", Logging::Logged));
    sandbox.ctl("restart").succeeds();
    let backend = sandbox.connect();
    let pages = backend.open("pages").unwrap();
    write(&backend, &pages, 7).commit_durable().unwrap();
    fs::rename(sandbox.path("data/pages"), sandbox.path("away")).unwrap();
    sandbox.ctl("checkpoint").fails(1, &["pages"]);
    fs::rename(sandbox.path("away"), sandbox.path("data/pages")).unwrap();
    assert_eq!(recovered(&sandbox, "pages"), [7; 2 * PAGE]);
}

#[test]
fn a_damaged_or_missing_log_is_refused_with_a_way_out() {
    let harms: [fn(&Sandbox); 5] = [
        |sandbox| damage(log_file(sandbox), 600),
        |sandbox| damage(log_file(sandbox), 0),
        |sandbox| fs::remove_file(log_file(sandbox)).unwrap(),
        |sandbox| fs::remove_file(sandbox.path("data/pagepool.redo")).unwrap(),
        |sandbox| damage(sandbox.path("data/pagepool.redo"), 20),
    ];
    for harm in harms {
        let sandbox = Sandbox::running(QUIET);
        {
            let backend = sandbox.connect();
            let pages = logged(&backend, "pages", Logging::Checksummed);
            (1..4).for_each(|value| write(&backend, &pages, value).commit_durable().unwrap());
        }
        sandbox.ctl("discard-log").fails(1, &["running"]);
        lose_segment(&sandbox);
        harm(&sandbox);
        sandbox.ctl("start -B 16").fails(1, &["redo log", "ctl discard-log"]);
        assert_eq!(sandbox.read("data/pages"), [0; 2 * PAGE]);
        assert_mentions(
            &sandbox.ctl("discard-log").succeeds().text(),
            &["\"pages\" may have lost"],
        );
        sandbox.start(QUIET);
        assert_ne!(sandbox.connect().open("pages").unwrap().logging().unwrap(), Logging::Unlogged);
    }
}

#[test]
fn a_damaged_page_is_named_and_harms_no_other() {
    let sandbox = Sandbox::running(QUIET);
    let bytes = random_bytes(1, 40 * PAGE + 5);
    sandbox.pagepool("put pages --checksums").input(&bytes).succeeds();
    sandbox.ctl("verify").fails(1, &["running"]);
    sandbox.ctl("stop").succeeds();
    assert_mentions(&sandbox.ctl("verify").succeeds().text(), &["41 pages, 0 damaged"]);
    damage(sandbox.path("data/pages"), 7 * PAGE as u64 + 100);
    assert_mentions(
        &sandbox.ctl("verify").exits_with(1).text(),
        &["block 7 of relation \"pages\"", "1 damaged"],
    );

    sandbox.start(QUIET);
    let pages = sandbox.connect().open("pages").unwrap();
    for (block, page) in (0..).zip(pages.stream(0..41)) {
        match page {
            Ok((_, page)) => assert!(block != 7 && page[..5] == bytes[block * PAGE..][..5]),
            Err(error) => {
                assert!(block == 7 && matches!(error, Error::ChecksumMismatch { block: 7, .. }))
            }
        }
    }
    assert_fails!(pages.write_at(7 * PAGE as u64, b"x"), Error::ChecksumMismatch { block: 7, .. });
    assert_fails!(pages.set_len(7 * PAGE as u64 + 200), Error::ChecksumMismatch { block: 7, .. });
    assert_eq!(pages.read(40).unwrap()[..5], bytes[40 * PAGE..]);
}

#[test]
fn recovery_does_not_bless_damage_beside_the_bytes_that_it_replays() {
    let sandbox = Sandbox::running(QUIET);
    logged(&sandbox.connect(), "pages", Logging::Checksummed).write_at(0, b"new").unwrap();
    sandbox.connect().batch().unwrap().commit_durable().unwrap();
    lose_segment(&sandbox);
    sandbox.ctl("verify").fails(1, &["ctl start"]);
    damage(sandbox.path("data/pages"), 1000);
    sandbox.start(QUIET);
    let pages = sandbox.connect().open("pages").unwrap();
    assert_fails!(pages.read(0), Error::ChecksumMismatch { block: 0, .. });
}
