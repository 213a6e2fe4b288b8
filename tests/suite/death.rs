//! Backends and daemons that are killed or stopped.

use std::os::unix::process::ExitStatusExt;
use std::sync::OnceLock;

use pagepool_shmem::crash::{self, Point};

use crate::harness::*;

/// A process that has committed 1 to two pages, and is halfway through writing 2 to them.
pub fn half_done_writer(sandbox: &Sandbox) -> Child {
    let mut writer = sandbox.child(|parent| {
        let backend = parent.connect();
        let pages = backend.create("pages").unwrap();
        pages.write_at(0, &[1; 2 * 8192]).unwrap();
        let mut batch = backend.batch().unwrap();
        batch.write(&pages, 0).unwrap().fill(2);
        batch.write_range(&pages, 1, 0..4096).unwrap().fill(2);
        parent.pause("half done");
        batch.write(&pages, 1).unwrap().fill(2);
        batch.commit().unwrap();
    });
    writer.reach("half done");
    writer
}

pub fn kill_daemon(sandbox: &Sandbox) {
    let pid = sandbox.status().pid;
    signal(pid, Signal::SIGKILL);
    wait_until("the daemon is dead", || !is_alive(pid));
}

#[test]
fn a_waiter_needs_no_daemon_to_get_past_a_death() {
    let sandbox = Sandbox::running("-B 4");
    let mut writer = half_done_writer(&sandbox);
    let pages = sandbox.connect().open("pages").unwrap();
    signal(sandbox.status().pid, Signal::SIGSTOP);
    writer.kill();
    assert_same_bytes(&contents(&pages), &[1; 2 * 8192], "the relation");
}

#[test]
fn a_commit_takes_effect_at_one_instant() {
    static FATAL: OnceLock<Point> = OnceLock::new();
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 2);
    for (point, expected) in [(Point::CommitMarkedDirty, 0), (Point::CommitLogCleared, 1)] {
        let mut writer = sandbox.child(|parent| {
            FATAL.set(Point::ALL[parent.receive::<usize>()]).unwrap();
            let backend = parent.connect();
            let pages = backend.open("pages").unwrap();
            crash::set_hook(|point| {
                if FATAL.get() == Some(&point) {
                    signal(std::process::id(), Signal::SIGKILL);
                }
            });
            let mut batch = backend.batch().unwrap();
            batch.write_at(&pages, 0, &[1; 2 * 8192]).unwrap();
            batch.commit().unwrap();
        });
        writer.send(point as usize);
        assert_eq!(writer.wait().signal(), Some(libc::SIGKILL), "{point:?} was not reached");
        assert_same_bytes(&contents(&pages), &[expected; 2 * 8192], &format!("{point:?}"));
        sandbox.assert_sound();
    }
}

#[test]
fn the_next_daemon_adopts_a_killed_ones_pages_and_clients() {
    let flags = "-B 4 -c trickle_write_batch_size=0";
    let sandbox = Sandbox::running(flags);
    let pages = sandbox.relation("pages", 0);
    pages.write_at(0, b"before").unwrap();
    kill_daemon(&sandbox);
    wait_until("its children have left", || sandbox.processes().is_empty());
    pages.write_at(6, b" meanwhile").unwrap();
    assert_mentions(&sandbox.ctl("status").exits_with(3).text(), &["next start recovers"]);
    sandbox.start(flags);
    pages.write_at(16, b" after").unwrap();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"before meanwhile after");
}

#[test]
fn a_start_after_a_killed_memfd_daemon_warns_of_the_loss() {
    let sandbox = Sandbox::running("-B 4 -c shared_memory_type=memfd");
    sandbox.pagepool("put --sync kept").input("synced").succeeds();
    kill_daemon(&sandbox);
    assert_mentions(&sandbox.ctl("start -B 4").succeeds().stderr, &["may be lost"]);
    assert_eq!(sandbox.pagepool("get kept").succeeds().text(), "synced");
}
