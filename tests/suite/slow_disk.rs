//! A slot's lock outlives every transfer that its backend started. That is the kernel's doing, and no
//! promise of it, so this checks the kernel. `make test-slow-disk` provides the disk.

use std::sync::atomic::Ordering::SeqCst;

use pagepool::{Backend, Loader, Relation};
use pagepool_shmem::Slot;

use crate::harness::*;

const FRAMES: u32 = 512;
const PAGE: usize = 8192;
/// So that no two are one request.
const STRIDE: usize = 2;
const BLOCKS: u32 = 128;

/// In the main thread, or in another while that one sleeps.
fn until_killed(parent: &mut Parent, work: fn(&Backend, &Relation)) {
    let (in_thread, parent) = (parent.receive::<bool>(), parent.try_clone());
    let run = move || {
        let backend = parent.connect();
        work(&backend, &backend.open("pages").unwrap());
        std::thread::sleep(DEADLINE);
    };
    if in_thread { std::thread::spawn(run).join().unwrap() } else { run() }
}

/// Kills a child once `is_in_flight` holds for its slot, and gives every frame another page as soon as
/// the slot is free. Says whether those pages are still whole when the disk has fallen idle.
fn frames_stay_whole(sandbox: &Sandbox, child: &Child, is_in_flight: fn(&Slot) -> bool) -> bool {
    let (backend, cluster) = (sandbox.connect(), sandbox.cluster());
    let fill = |_, page: &mut [u8]| {
        page.fill(0xee);
        Ok(())
    };
    let others = backend.open_loader("others", Loader::new(1 << 30, fill)).unwrap();
    with_segment(&cluster, |segment| {
        let is_its = |slot: &&Slot| slot.pid.load(SeqCst) == child.pid();
        let slot = wait_for("the child has a slot", || segment.slots.iter().find(is_its));
        wait_until("the burst has begun", || {
            is_in_flight(slot) && is_waiting_for_burst(child.pid())
        });
        signal(child.pid(), Signal::SIGKILL);
        while slot.is_taken() {
            cluster.reap_dead();
        }
    });
    let pages = Vec::from_iter((0..FRAMES).map(|block| others.read(block).unwrap()));
    // The disk takes its requests in turn.
    std::fs::File::open(sandbox.write("later", "x")).unwrap().sync_all().unwrap();
    pages.iter().all(|page| page.iter().all(|&byte| byte == 0xee))
}

fn is_waiting_for_burst(pid: u32) -> bool {
    let call = format!("{} ", libc::SYS_io_getevents);
    std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().any(|thread| {
        std::fs::read_to_string(thread.path().join("syscall")).is_ok_and(|it| it.starts_with(&call))
    })
}

fn pool_on_disk() -> Sandbox {
    let sandbox = Sandbox::running(&format!("-B {FRAMES} -c direct_io=on {NO_WRITER}"));
    let file = sandbox.write("data/pages", vec![1; BLOCKS as usize * PAGE]);
    std::fs::File::open(file).unwrap().sync_all().unwrap();
    sandbox
}

#[test]
#[ignore = "needs the slow disk"]
fn no_read_of_a_dead_backend_lands_in_a_frame_that_was_used_again() {
    for in_thread in [false, true] {
        let sandbox = pool_on_disk();
        let child = sandbox.child(|parent| {
            until_killed(parent, |_, pages| _ = pages.prefetch_blocks((0..BLOCKS).step_by(STRIDE)))
        });
        child.send(in_thread);
        assert!(frames_stay_whole(&sandbox, &child, |slot| slot.claimed().count() > 32));
    }
}

#[test]
#[ignore = "needs the slow disk"]
fn no_write_of_a_dead_backend_takes_the_next_page_of_its_frame() {
    for in_thread in [false, true] {
        let sandbox = pool_on_disk();
        let child = sandbox.child(|parent| {
            until_killed(parent, |backend, pages| {
                for block in (0..BLOCKS as usize).step_by(STRIDE) {
                    pages.write_at((block * PAGE) as u64, &[2; PAGE]).unwrap();
                }
                backend.checkpoint().unwrap();
            })
        });
        child.send(in_thread);
        assert!(frames_stay_whole(&sandbox, &child, |slot| slot.flushing().count() > 32));
        let file = sandbox.read("data/pages");
        for (block, page) in file.chunks(PAGE).enumerate() {
            assert_same_bytes(page, &[2 - (block % STRIDE) as u8; PAGE], "a page of the file");
        }
    }
}
