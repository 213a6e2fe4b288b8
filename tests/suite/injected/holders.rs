//! Deaths of processes that others are waiting for.

use std::time::Duration;

use pagepool::Error;
use pagepool_engine::sys::faults::{Plan, Point, Trap};

use super::trap;
use crate::harness::{Child, Sandbox, Signal, assert_mentions, is_asleep, wait_until};

const PAGE: usize = 8192;

/// A child that, once resumed, misses on block 0 of `pages` and expects its file's bytes.
fn reader(sandbox: &Sandbox) -> Child {
    let mut child = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        parent.pause("ready");
        parent.send("reading");
        assert_eq!(*pages.read(0).unwrap(), [7; PAGE]);
    });
    child.reach("ready");
    child
}

fn waiting_reader(sandbox: &Sandbox) -> Child {
    let mut child = reader(sandbox);
    child.resume();
    child.reach("reading");
    wait_until("the reader waits", || is_asleep(child.pid()));
    child
}

fn sandbox_with_pages(flags: &str) -> (Sandbox, Plan) {
    let (sandbox, plan) = Sandbox::with_plan(flags);
    sandbox.write("data/pages", [7; 4 * PAGE]);
    (sandbox, plan)
}

#[test]
fn reaping_never_waits_for_a_dead_holder_of_a_lock() {
    for point in [Point::TableTagged, Point::FreeFramePopped] {
        for (waiters, holder_dies_first) in [(1, false), (1, true), (31, true)] {
            let (sandbox, plan) = sandbox_with_pages("-B 64 -c max_backends=40");
            let holder = reader(&sandbox);
            holder.freeze_at(&plan, point, 0);
            let mut doomed = Vec::from_iter((0..waiters).map(|_| waiting_reader(&sandbox)));
            // Frozen, so that they die waiting even after the holder is gone.
            doomed.iter().for_each(|waiter| waiter.freeze());
            let mut survivor = waiting_reader(&sandbox);
            doomed.insert(if holder_dies_first { 0 } else { waiters }, holder);
            doomed.iter().for_each(|child| crate::harness::signal(child.pid(), Signal::SIGKILL));
            doomed.iter_mut().for_each(|child| _ = child.wait());
            survivor.finish();
            sandbox.assert_sound();
        }
    }
}

#[test]
fn a_waiter_takes_over_the_read_of_a_killed_backend() {
    let (sandbox, plan) = sandbox_with_pages("-B 4");
    let mut loader = reader(&sandbox);
    loader.freeze_at(&plan, Point::TableLinked, 0);
    let mut second_loader = reader(&sandbox);
    loader.kill();
    second_loader.freeze_at(&plan, Point::PageRead, 0);
    let mut waiters = [waiting_reader(&sandbox), waiting_reader(&sandbox)];
    second_loader.kill();
    waiters.iter_mut().for_each(Child::finish);
    assert_eq!((sandbox.pool().reads, sandbox.pool().free), (1, 3));
    sandbox.assert_sound();
}

#[test]
fn a_child_that_crashes_at_every_start_is_respawned_ever_later() {
    let sandbox = Sandbox::new();
    let plan = sandbox.plan();
    plan.set_trap(Some(Trap {
        persistent: true,
        // The first slot is the postmaster's, to set up the pools.
        skip: 1,
        ..trap(Point::SlotTaken, None, Signal::SIGKILL).unwrap()
    }));
    sandbox.start("-B 4");
    let log = || String::from_utf8(sandbox.read("data/pagepool.log")).unwrap();
    wait_until("the pause has doubled twice", || log().contains("again in 400ms"));
    assert_mentions(&log(), &["again in 100ms", "again in 200ms"]);
    assert_eq!(sandbox.status().state, "degraded");
    plan.set_trap(None);
    wait_until("the checkpointer is back", || sandbox.pid_of("checkpointer").is_some());
}

#[test]
fn no_write_back_outlasts_a_truncate() {
    for writer_dies in [false, true] {
        let (sandbox, plan) = sandbox_with_pages("-B 8");
        let backend = sandbox.connect();
        let pages = backend.open("pages").unwrap();
        pages.write_at(0, &[9; 4 * PAGE]).unwrap();
        let mut writer = sandbox.child(|parent| {
            let backend = parent.connect();
            parent.pause("ready");
            backend.checkpoint().unwrap();
        });
        writer.reach("ready");
        writer.freeze_at(&plan, Point::WriteBegun, 0);

        backend.set_lock_timeout(Some(Duration::from_millis(50)));
        assert_fails!(pages.truncate(1), Error::LockTimeout { .. });
        assert_eq!(*pages.read(3).unwrap(), [9; PAGE]);
        backend.set_lock_timeout(None);
        if writer_dies {
            writer.kill()
        } else {
            writer.thaw()
        }
        pages.truncate(1).unwrap();
        if !writer_dies {
            writer.finish();
        }
        backend.checkpoint().unwrap();
        assert_eq!(sandbox.read("data/pages"), [9; PAGE]);
        pages.extend(3).unwrap();
        assert_eq!(*pages.read(3).unwrap(), [0; PAGE]);
    }
}

#[test]
fn a_sync_cut_short_counts_as_failed_only_when_its_witnesses_are_gone_too() {
    for daemon_dies in [false, true] {
        let (sandbox, plan) = sandbox_with_pages("-B 8");
        let mut syncer = sandbox.child(|parent| {
            let pages = parent.connect().open("pages").unwrap();
            pages.write_at(0, b"new").unwrap();
            parent.pause("ready");
            pages.sync().unwrap();
        });
        syncer.reach("ready");
        syncer.freeze_at(&plan, Point::SyncReturned, 0);
        syncer.kill();
        if daemon_dies {
            let daemon = sandbox.status().pid;
            crate::harness::signal(daemon, Signal::SIGKILL);
            wait_until("the daemon is gone", || !crate::harness::is_alive(daemon));
            sandbox.start("-B 8");
            sandbox.ctl("checkpoint").fails(1, &["pages", "died in a sync", "clear-error"]);
            sandbox.ctl("clear-error pages").succeeds();
        }
        sandbox.ctl("stop").succeeds();
    }
}
