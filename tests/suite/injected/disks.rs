//! Failing disks, power cuts and the write-ahead rule.

use std::cell::RefCell;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::time::Duration;

use pagepool::Error;
use pagepool_engine::sys::faults::{Fault, Operation, Plan, surviving_files};

use super::script::{FLAGS, Player, SCRIPT, Step, expected, in_pool, verify_and_clear};
use crate::harness::{Sandbox, contents, random_bytes};

const PAGE: usize = 8192;

fn fault(operation: Operation) -> Fault {
    Fault { operation, inode: None, skip: 0, errno: libc::EIO, persistent: true, short: false }
}

/// Plays the script under `fault`, and says whether the fault was reached. A step that fails must
/// change nothing, and succeed once the disk is well again.
fn survives(player: &Player, plan: &Plan, fault: Fault) -> bool {
    let (backend, case) = (&player.backend, format!("{fault:?}"));
    plan.set_fault(Some(fault));
    let mut was_reached = false;
    for step in 0..SCRIPT.len() {
        let Err(error) = player.perform(step) else { continue };
        assert!(matches!(error, Error::Io { .. } | Error::SyncFailed { .. }), "{case}: {error}");
        assert!(!was_reached, "{case}: {error} from a disk that is well");
        was_reached = true;
        if fault.persistent {
            player.perform(step).expect_err(&case);
        }
        plan.set_fault(None);
        assert!(
            in_pool(backend) == expected(step),
            "{case}: the failed step {step} changed something"
        );
        while let Err(Error::SyncFailed { relation, .. }) = backend.checkpoint() {
            backend.open(&relation).unwrap().clear_sync_error().unwrap();
        }
        player.perform(step).unwrap_or_else(|error| panic!("{case}: {error}"));
    }
    was_reached |= plan.faults_injected() > 0;
    plan.set_fault(None);
    verify_and_clear(backend, &[SCRIPT.len()], &case);
    was_reached
}

#[test]
fn failing_the_nth_operation_of_each_kind_loses_nothing() {
    let (sandbox, _) = Sandbox::with_plan(FLAGS);
    let mut child = sandbox.child(|parent| {
        let player = Player::new(parent.connect(), parent.connect());
        let kinds = [Operation::Read, Operation::Write, Operation::Sync, Operation::Resize];
        let faults = kinds.map(fault).into_iter().chain([Fault {
            short: true,
            errno: libc::ENOSPC,
            ..fault(Operation::Write)
        }]);
        for (fault, persistent) in faults.flat_map(|fault| [(fault, false), (fault, true)]) {
            let reached = (0..).take_while(|&skip| {
                survives(&player, Plan::current().unwrap(), Fault { skip, persistent, ..fault })
            });
            assert!(reached.count() >= 4, "{fault:?} is hardly used");
        }
    });
    child.finish();
    sandbox.assert_sound();
}

#[test]
fn a_power_cut_keeps_all_that_a_checkpoint_or_sync_covered() {
    let (sandbox, plan) = Sandbox::with_plan(FLAGS);
    plan.record_disk().unwrap();
    let mut child = sandbox.child(|parent| {
        let player = Player::new(parent.connect(), parent.connect());
        for step in 0..SCRIPT.len() {
            player.perform(step).unwrap();
            parent.pause("stepped");
        }
    });
    for (index, step) in SCRIPT.iter().enumerate() {
        child.reach("stepped");
        let (surviving, committed) = (surviving_files(&plan), expected(index + 1));
        match *step {
            Step::Checkpoint => assert!(surviving == committed, "after step {index}"),
            Step::Sync(name) => {
                assert!(surviving.get(name) == committed.get(name), "after step {index}")
            }
            _ => {}
        }
        child.resume();
    }
    child.finish();

    // The last write came after the last checkpoint. A machine that has only the disk loses just that.
    let rebooted = Sandbox::new();
    for (name, bytes) in surviving_files(&plan) {
        rebooted.write(&format!("data/{name}"), bytes);
    }
    rebooted.start(FLAGS);
    verify_and_clear(&rebooted.connect(), &[SCRIPT.len() - 1], "after the power cut");
}

#[test]
fn a_file_that_cannot_be_written_stays_dirty_and_hinders_no_other() {
    for (errno, short) in [(libc::ENOSPC, false), (libc::EIO, false), (libc::ENOSPC, true)] {
        let (sandbox, plan) = Sandbox::with_plan("-B 8");
        sandbox.write("data/healthy", random_bytes(1, 40 * PAGE));
        let inode = sandbox.write("data/ailing", [0; 6 * PAGE]).metadata().unwrap().ino();
        plan.set_fault(Some(Fault { inode: Some(inode), errno, short, ..fault(Operation::Write) }));
        let mut child = sandbox.child(|parent| {
            let backend = parent.connect();
            backend.open("ailing").unwrap().write_at(0, &random_bytes(2, 6 * PAGE)).unwrap();
            for _ in 0..2 {
                assert!(contents(&backend.open("healthy").unwrap()) == random_bytes(1, 40 * PAGE));
            }
        });
        child.finish();
        assert!(plan.faults_injected() > 0);
        sandbox.ctl("checkpoint").fails(1, &["ailing"]);
        sandbox.ctl("stop").fails(1, &["ailing"]);
        assert_eq!(sandbox.pool().dirty, 6);
        plan.set_fault(None);
        sandbox.ctl("stop").succeeds();
        assert!(sandbox.read("data/ailing") == random_bytes(2, 6 * PAGE));
    }
}

#[test]
fn files_that_cannot_be_written_never_take_all_the_spare_frames() {
    let (sandbox, plan) = Sandbox::with_plan("-B 4 -c trickle_write_batch_size=0");
    for name in ["first", "second", "healthy"] {
        sandbox.write(&format!("data/{name}"), random_bytes(1, 40 * PAGE));
    }
    plan.set_fault(Some(fault(Operation::Write)));
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        let [first, second] = ["first", "second"].map(|name| backend.open(name).unwrap());
        first.write_at(0, &[1; 4 * PAGE]).unwrap();
        assert_fails!(first.write_at(4 * PAGE as u64, b"more"), Error::Io { .. });
        assert_fails!(first.write_at(40 * PAGE as u64, b"longer"), Error::Io { .. });
        assert_eq!(first.blocks().unwrap(), 40);
        // Hits, on a file that nobody knows to be failing yet.
        (0..32).for_each(|block| drop(second.read(block).unwrap()));
        let change = |&block: &u32| second.write_at(u64::from(block) * PAGE as u64, b"x").is_ok();
        assert_eq!((0..32).filter(change).count(), 16);
        assert!(contents(&backend.open("healthy").unwrap()) == random_bytes(1, 40 * PAGE));
    });
    child.finish();
    plan.set_fault(None);
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/second")[15 * PAGE], b'x');
}

#[test]
fn a_sync_covers_what_another_program_wrote() {
    let (sandbox, plan) = Sandbox::with_plan(FLAGS);
    plan.record_disk().unwrap();
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        let on_disk = |name: &str| surviving_files(Plan::current().unwrap()).remove(name);
        std::fs::write("data/a", "before the open").unwrap();
        let a = backend.open("a").unwrap();
        a.sync().unwrap();
        assert_eq!(on_disk("a").unwrap(), b"before the open");
        std::fs::write("data/a", "under its feet!").unwrap();
        a.sync().unwrap();
        assert_eq!(on_disk("a").unwrap(), b"under its feet!");
        drop(a);
        std::fs::write("data/a", "between two opens").unwrap();
        drop(backend.open("a").unwrap());
        backend.checkpoint().unwrap();
        assert_eq!(on_disk("a").unwrap(), b"between two opens");
    });
    child.finish();
}

#[test]
fn the_first_checkpoint_syncs_what_a_lost_segment_wrote() {
    let flags = format!("{FLAGS} -c shared_memory_type=memfd");
    let (sandbox, plan) = Sandbox::with_plan(&flags);
    plan.record_disk().unwrap();
    sandbox.pagepool("put a").input("written").succeeds();
    sandbox.ctl("evict a").succeeds();
    sandbox.ctl("stop -m immediate").succeeds();
    sandbox.ctl("start -c shared_buffers=1TB").exits_with(1);
    sandbox.start(&flags);
    assert!(surviving_files(&plan).is_empty());
    sandbox.ctl("checkpoint").succeeds();
    assert_eq!(surviving_files(&plan)["a"], b"written");
}

#[test]
fn a_relation_is_synced_before_its_entry_is_reclaimed() {
    let (sandbox, plan) = Sandbox::with_plan(&format!("{FLAGS} -c max_relations=1"));
    plan.record_disk().unwrap();
    for name in ["a", "b"] {
        sandbox.pagepool("put").arg(name).input(name).succeeds();
    }
    sandbox.ctl("checkpoint").succeeds();
    assert_eq!(Vec::from_iter(surviving_files(&plan).into_values()), [b"a", b"b"]);
}

#[test]
fn one_failed_sync_sticks_until_it_is_cleared() {
    let (sandbox, plan) = Sandbox::with_plan("-B 8");
    let pages = sandbox.relation("pages", 1);
    pages.write_at(0, b"kept").unwrap();
    plan.set_fault(Some(Fault { persistent: false, ..fault(Operation::Sync) }));
    for command in ["checkpoint", "checkpoint", "stop"] {
        sandbox.ctl(command).fails(1, &["pages", "sync failed"]);
    }
    assert_fails!(pages.sync(), Error::SyncFailed { .. });
    assert_eq!(plan.faults_injected(), 1);

    // What the kernel does with the pages that it could not write.
    sandbox.write("data/pages", [0; PAGE]);
    sandbox.ctl("clear-error pages").succeeds();
    sandbox.ctl("stop").succeeds();
    assert!(sandbox.read("data/pages").starts_with(b"kept"));
}

#[test]
fn no_page_is_written_before_its_log() {
    let sandbox = Sandbox::running("-B 2 -c lock_timeout=200ms");
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.extend(4).unwrap();
    let commit = |block, lsn| {
        let mut batch = backend.batch().unwrap();
        batch.write(&pages, block).unwrap().fill(1);
        batch.commit_at(lsn).unwrap();
    };
    let written =
        || sandbox.read("data/pages").chunks(PAGE).map(|page| page[0]).collect::<Vec<_>>();
    commit(0, 20);
    commit(1, 10);
    assert_fails!(pages.read(2), Error::LogNotFlushed { lsn: 10, .. });
    sandbox.ctl("checkpoint").fails(1, &["position 20"]);
    sandbox.ctl("stop").fails(1, &["position 20"]);
    assert_eq!(written(), [0, 0, 0, 0]);

    backend.set_lock_timeout(Some(Duration::from_secs(30)));
    backend.log_flushed(10);
    commit(2, 30);
    assert_eq!(written(), [0, 1, 0, 0]);

    backend.set_log_flush_hook(|_, _| Err(std::io::Error::other("the log's disk is full")));
    assert_fails!(pages.read(3), Error::LogFlushFailed { lsn: 20, .. });
    let asked = Rc::new(RefCell::new(Vec::new()));
    let record = asked.clone();
    backend.set_log_flush_hook(move |_, lsn| {
        record.borrow_mut().push(lsn);
        Ok(())
    });
    drop(pages.read(3).unwrap());
    assert_eq!(written(), [1, 1, 0, 0]);
    backend.checkpoint().unwrap();
    assert_eq!((written(), asked.take()), (vec![1, 1, 1, 0], vec![20, 30]));
}
