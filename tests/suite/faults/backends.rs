//! Backends that are killed, stopped or forked while they hold pages.

use std::collections::VecDeque;
use std::time::Duration;
use std::{fs, process};

use nix::sched::CloneFlags;
use pagepool::Error;
use pagepool_admin::Statistics;

use crate::death::half_done_writer;
use crate::guards::Way::{Exclusive, Share};
use crate::guards::{holder, taker};
use crate::harness::*;

#[test]
fn four_waiters_go_on_when_the_holder_is_killed() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    for (held, wanted) in
        [(Share, [Exclusive; 4]), (Exclusive, [Exclusive, Share, Exclusive, Share])]
    {
        let mut holder = holder(&sandbox, held);
        let mut waiters = wanted.map(|way| taker(&sandbox, way));
        for waiter in &waiters {
            wait_until("the waiter sleeps", || is_asleep(waiter.pid()));
            waiter.resume();
        }
        holder.kill();
        for waiter in &mut waiters {
            waiter.reach("held");
            waiter.finish();
        }
        sandbox.assert_sound();
        drop(pages.cleanup(0).unwrap());
    }
}

#[test]
fn a_killed_writers_half_page_is_never_seen() {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    let mut writer = half_done_writer(&sandbox);
    let pages = sandbox.connect().open("pages").unwrap();
    assert_eq!(sandbox.pool().dirty, 2, "the earlier commit is not flushed yet");
    assert!(pages.try_read(1).unwrap().is_none());
    writer.kill();
    assert_same_bytes(&contents(&pages), &[1; 2 * 8192], "the relation");
}

#[test]
fn a_stopped_holder_is_named_not_reaped_and_its_write_stands() {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER} -c lock_timeout=300ms"));
    let mut writer = half_done_writer(&sandbox);
    writer.freeze();
    let holder = format!("pid {} ", writer.pid());
    let pages = sandbox.connect().open("pages").unwrap();
    assert_mentions(&assert_fails!(pages.read(0), Error::LockTimeout { .. }), &[&holder]);
    sandbox.ctl("checkpoint").fails(1, &[&holder]);
    assert_eq!(sandbox.cluster().reap_dead(), 0);
    let (other, bytes) = (sandbox.relation("other", 0), random_bytes(6, 8 * 8192));
    for (offset, page) in (0..).step_by(8192).zip(bytes.chunks(8192)) {
        other.write_at(offset, page).unwrap();
    }
    assert_same_bytes(&contents(&other), &bytes, "another relation");
    writer.thaw();
    writer.finish();
    sandbox.ctl("set lock_timeout=30s").succeeds();
    sandbox.ctl("stop").succeeds();
    assert_same_bytes(&sandbox.read("data/pages"), &[2; 2 * 8192], "the file");
}

#[test]
fn two_slots_serve_a_thousand_killed_clients() {
    let sandbox = Sandbox::running("-B 4 -c max_backends=2");
    drop(sandbox.relation("pages", 1));
    let cluster = sandbox.cluster();
    let mut holders = VecDeque::from([holder(&sandbox, Share), holder(&sandbox, Share)]);
    for _ in 0..1000 {
        holders.pop_front().unwrap().kill();
        holders.push_back(holder(&sandbox, Share));
        cluster.reap_dead();
        let backends = cluster.backends();
        for holder in &holders {
            let pins = backends.iter().find(|it| it.pid == holder.pid()).map(|it| it.pins);
            assert_eq!(pins, Some(1));
        }
    }
    let text = assert_fails!(pagepool::connect(sandbox.data_dir()), Error::LimitReached { .. });
    assert_mentions(&text, &["all 2", "max_backends"]);
    holders.iter_mut().for_each(Child::finish);
    sandbox.assert_sound();
}

#[test]
fn of_two_clients_with_pid_1_only_the_killed_one_loses_its_pins() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 2);
    let mut clients = Vec::new();
    for block in 0..2 {
        let mut client = sandbox.child(|parent| {
            let block = parent.receive();
            if !enter_namespaces(CloneFlags::CLONE_NEWPID) {
                return parent.send(None::<u32>);
            }
            fork_off(|| {
                assert_eq!(process::id(), 1);
                let pages = parent.connect().open("pages").unwrap();
                let _pin = pages.pin(block).unwrap();
                // This is still the test's /proc.
                let outer_pid = fs::read_link("/proc/self").unwrap();
                parent.send(outer_pid.to_str().unwrap().parse::<u32>().unwrap());
                parent.pause("pinned");
            });
        });
        client.send(block);
        let Some(pid) = client.receive::<Option<u32>>() else {
            return skip("two clients with pid 1", "no privilege to make a pid namespace");
        };
        clients.push((pid, client));
    }
    let with_pid_1 = || sandbox.status().backends.iter().filter(|it| it.pid == 1).count();
    let before = with_pid_1();
    assert!(before >= 2 && pages.try_cleanup(0).unwrap().is_none());
    signal(clients[0].0, Signal::SIGKILL);
    drop(pages.cleanup(0).unwrap());
    wait_until("one is reaped", || with_pid_1() == before - 1);
    assert!(pages.try_cleanup(1).unwrap().is_none(), "the other's pin stands");
    sandbox.ctl("check").succeeds();
}

#[test]
fn a_writer_gets_past_overlapping_readers() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    // No new reader may come while the eight leave one by one, so the writer's wait has an end.
    let mut readers = VecDeque::from([(); 8].map(|()| holder(&sandbox, Share)));
    let mut writer = taker(&sandbox, Exclusive);
    wait_until("the writer waits", || {
        sandbox.cluster().backends().iter().any(|backend| backend.awaited_page.is_some())
    });
    while let Some(mut reader) = readers.pop_front() {
        assert!(pages.try_read(0).unwrap().is_none(), "a reader overtook the writer");
        reader.finish();
    }
    writer.reach("held");
    writer.finish();
    sandbox.assert_sound();
}

#[test]
fn a_killed_waiting_writer_blocks_no_reader() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    let mut readers = [(); 8].map(|()| holder(&sandbox, Share));
    let mut writer = taker(&sandbox, Exclusive);
    wait_until("the writer waits", || {
        sandbox.cluster().backends().iter().any(|backend| backend.awaited_page.is_some())
    });
    let mut late = taker(&sandbox, Share);
    wait_until("the late reader sleeps", || is_asleep(late.pid()));
    writer.kill();
    late.reach("held");
    late.finish();
    assert!(pages.try_exclusive(0).unwrap().is_none(), "the eight still hold the page");
    readers.iter_mut().for_each(Child::finish);
    sandbox.assert_sound();
}

#[test]
fn a_killed_parent_is_reaped_while_its_fork_lives() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 1);
    let mut holder = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        let _pin = pages.pin(0).unwrap();
        fork_off(|| {
            parent.send(process::id());
            parent.pause("forked");
        });
        std::thread::sleep(Duration::MAX);
    });
    let fork: u32 = holder.receive();
    assert!(pages.try_cleanup(0).unwrap().is_none());
    holder.kill();
    drop(pages.cleanup(0).unwrap());
    assert!(is_alive(fork));
    sandbox.assert_sound();
}

#[test]
fn a_killed_writers_half_page_is_never_flushed() {
    for memory in ["named", "memfd"] {
        let sandbox = Sandbox::running(&format!(
            "-B 4 -c shared_memory_type={memory} -c trickle_write_batch_size=0"
        ));
        let mut writer = half_done_writer(&sandbox);
        let (cluster, pid) = (sandbox.cluster(), writer.pid());
        let pins = || cluster.backends().iter().find(|it| it.pid == pid).map(|it| it.pins);
        assert_eq!(pins(), Some(2));
        writer.kill();
        wait_until("it is reaped", || pins().is_none());
        sandbox.assert_sound();
        sandbox.ctl("stop").succeeds();
        assert_same_bytes(&sandbox.read("data/pages"), &[1; 2 * 8192], "the file");
    }
}

#[test]
fn a_fork_cannot_use_or_release_what_it_inherits() {
    let sandbox = Sandbox::running("-B 4");
    let pages = sandbox.relation("pages", 2);
    let mut child = sandbox.child(|parent| {
        let pages = parent.connect().open("pages").unwrap();
        let mut latch = Some(pages.exclusive(0).unwrap());
        in_fork(|| {
            drop(latch.take());
            assert_fails!(pages.read(1), Error::Forked);
            parent.connect().open("pages").unwrap().write_at(8192, b"fork").unwrap();
        });
        parent.pause("forked");
    });
    child.reach("forked");
    assert!(pages.try_read(0).unwrap().is_none());
    assert_eq!(&pages.read(1).unwrap()[..4], b"fork");
    child.finish();
    sandbox.assert_sound();
}
