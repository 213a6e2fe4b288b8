//! Syncs, checkpoints and stops under a steady load, beside a slow disk and without a daemon.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagepool::Error;
use pagepool_admin::cluster;
use pagepool_engine::sys::faults::{Point, Trap};
use pagepool_shmem::Phase;

use crate::death::kill_daemon;
use crate::harness::*;

const PAGE: usize = 8192;

fn position_in(page: &[u8]) -> u64 {
    u64::from_le_bytes(page[..8].try_into().unwrap())
}

#[test]
fn a_sync_finishes_although_the_pages_are_always_ahead_of_the_log() {
    let sandbox = Sandbox::running("-B 8");
    let pages = sandbox.relation("pages", 3);
    let (committed, flushed, is_over) =
        (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let write = || {
        let backend = sandbox.connect();
        let pages = backend.open("pages").unwrap();
        for lsn in (1..).take_while(|_| !is_over.load(SeqCst)) {
            let mut batch = backend.batch().unwrap();
            for block in 0..3 {
                batch
                    .write_range(&pages, block, 0..8)
                    .unwrap()
                    .copy_from_slice(&u64::to_le_bytes(lsn));
            }
            batch.commit_at(lsn).unwrap();
            committed.store(lsn, SeqCst);
            // The thread that writes is the one that flushes, and it never catches up.
            flushed.store(lsn.saturating_sub(20), SeqCst);
            backend.log_flushed(lsn.saturating_sub(20));
            thread::yield_now();
        }
    };
    let verify = |sync: &dyn Fn() -> pagepool::Result<()>| {
        (0..20).try_for_each(|_| {
            let before = committed.load(SeqCst);
            sync().map_err(|error| error.to_string())?;
            let file = sandbox.read("data/pages");
            let wrong = file
                .chunks(PAGE)
                .map(position_in)
                .find(|found| !(before..=flushed.load(SeqCst)).contains(found));
            wrong.map_or(Ok(()), |found| {
                Err(format!("the file has {found} after a sync at {before}"))
            })
        })
    };
    let outcomes = thread::scope(|scope| {
        scope.spawn(write);
        wait_until("the writer is at work", || committed.load(SeqCst) > 0);
        let checkpoints = scope.spawn(|| {
            let backend = sandbox.connect();
            verify(&|| backend.checkpoint())
        });
        let outcomes = [verify(&|| pages.sync()), checkpoints.join().unwrap()];
        is_over.store(true, SeqCst);
        outcomes
    });
    assert_eq!(outcomes, [Ok(()), Ok(())]);
}

#[test]
fn an_old_copy_of_a_page_never_lands_on_a_later_version() {
    let sandbox = Sandbox::running(&format!("-B 8 {NO_WRITER}"));
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.extend(1).unwrap();
    let commit = |lsn: u64| {
        let mut batch = backend.batch().unwrap();
        batch.write_range(&pages, 0, 0..8).unwrap().copy_from_slice(&lsn.to_le_bytes());
        batch.commit_at(lsn).unwrap();
    };
    commit(1);
    let mut slow = sandbox.child(|parent| {
        let backend = parent.connect();
        parent.send("checkpointing");
        backend.checkpoint().unwrap();
    });
    slow.reach("checkpointing");
    wait_until("it waits for the log", || is_asleep(slow.pid()));
    slow.freeze();
    commit(2);
    backend.log_flushed(2);
    pages.sync().unwrap();
    commit(3);
    slow.thaw();
    slow.finish();
    assert_eq!(position_in(&sandbox.read("data/pages")), 2);
}

/// Has syncs last until the result is called.
fn stall_syncs(sandbox: &Sandbox) -> impl Fn() + use<> {
    let plan = sandbox.plan();
    plan.stall_syncs(true);
    move || plan.stall_syncs(false)
}

#[test]
fn a_sync_waits_for_a_slow_one_but_not_for_a_stopped_process() {
    let (sandbox, _) = Sandbox::with_plan("-B 8");
    let backend = sandbox.connect();
    let pages = backend.create("pages").unwrap();
    pages.write_at(0, b"first").unwrap();
    let release = stall_syncs(&sandbox);
    let mut slow = sandbox.child(|parent| parent.connect().open("pages").unwrap().sync().unwrap());
    wait_until("its sync has stalled", || sandbox.plan().syncs_stalled() == 1);
    backend.set_lock_timeout(Some(Duration::from_millis(200)));
    slow.freeze();
    let text = assert_fails!(pages.sync(), Error::LockTimeout { .. });
    assert_mentions(&text, &[&slow.pid().to_string()]);
    slow.thaw();

    pages.write_at(0, b"later").unwrap();
    let started = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || {
            wait_until("lock_timeout is long past", || started.elapsed() > Duration::from_secs(1));
            release();
        });
        pages.sync().unwrap();
    });
    slow.finish();
    assert_eq!(sandbox.read("data/pages"), b"later");
}

#[test]
fn clients_carry_on_when_the_daemon_is_killed_in_a_stop() {
    for writes_meanwhile in [true, false] {
        let (sandbox, _) = Sandbox::with_plan("-B 8");
        let backend = sandbox.connect();
        let pages = backend.create("pages").unwrap();
        pages.write_at(0, b"before").unwrap();
        let release = stall_syncs(&sandbox);
        let _stop = sandbox.ctl("stop").spawn();
        wait_until("the stop has stalled", || sandbox.plan().syncs_stalled() == 1);
        assert_fails!(pages.write_at(0, b"refused"), Error::Stopping);
        kill_daemon(&sandbox);
        if writes_meanwhile {
            pages.write_at(0, b"during").unwrap();
        }
        release();
        wait_until("the daemon's children have left", || sandbox.processes().is_empty());
        assert_eq!(cluster(&backend).phase(), Phase::Open);
        pages.write_at(6, b" after").unwrap();
        sandbox.start("-B 8");
        sandbox.ctl("stop").succeeds();
        assert!(sandbox.read("data/pages").ends_with(b" after"));
    }
}

#[test]
fn clients_carry_on_when_every_process_of_a_stop_is_killed() {
    let (sandbox, _) = Sandbox::with_plan("-B 8");
    let pages = sandbox.relation("pages", 1);
    let (point, signal) = (Point::ClosingSet, Signal::SIGSTOP);
    sandbox.plan().set_trap(Some(Trap { point, pid: None, skip: 0, signal, persistent: false }));
    let _stop = sandbox.ctl("stop").spawn();
    wait_until("the stop has begun", || sandbox.plan().traps_sprung() == 1);
    let closer = sandbox.pid_of("maintenance").unwrap();
    kill_daemon(&sandbox);
    crate::harness::signal(closer, Signal::SIGKILL);
    pages.write_at(0, b"after").unwrap();
}

#[test]
fn a_sync_looks_only_where_its_relation_has_dirty_pages() {
    let sandbox = Sandbox::running(&format!("-B 8192 -c page_size=4kB {NO_WRITER}"));
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        let [large, other] = ["large", "other"].map(|name| backend.create(name).unwrap());
        large.write_at(0, &vec![1; 6000 * 4096]).unwrap();
        large.sync().unwrap();
        other.write_at(0, &vec![1; 2000 * 4096]).unwrap();
        forbid_descriptors_from(1024, &backend, &large);
        large.sync().unwrap();
        large.write_at(4096, b"changed").unwrap();
        large.sync().unwrap();
        assert!(fs::read("data/large").unwrap()[4096..].starts_with(b"changed"));
        exit_now(0);
    });
    child.finish();
}
