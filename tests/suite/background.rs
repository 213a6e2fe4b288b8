//! The checkpointer and the background writer.

use crate::harness::*;

#[test]
fn the_checkpointer_writes_pages_unasked() {
    let sandbox = Sandbox::running("-B 16 -c checkpoint_timeout=1s -c trickle_write_batch_size=0");
    let bytes = random_bytes(1, 8 * 8192);
    sandbox.relation("pages", 0).write_at(0, &bytes).unwrap();
    wait_until("no page is dirty", || sandbox.pool().dirty == 0);
    assert_same_bytes(&sandbox.read("data/pages"), &bytes, "the file");
    assert_eq!(sandbox.pid_of("writer"), None);
}

#[test]
fn the_writer_cleans_the_next_victims() {
    for policy in evicting_policies() {
        let sandbox = Sandbox::running(&format!(
            "-B 16 -c trickle_write_batch_size=0 -c buffer_pool_algorithm={policy}"
        ));
        let pages = sandbox.relation("pages", 18);
        pages.write_at(0, &[1; 17 * 8192]).unwrap();
        let before = sandbox.pool();
        assert_eq!((before.dirty, before.dirty_evictions), (16, 1));

        sandbox.ctl("set trickle_write_batch_size=16").succeeds();
        wait_until("it has written", || sandbox.pool().dirty < 16);
        sandbox.ctl("set trickle_write_batch_size=0").succeeds();
        wait_until("it has left", || sandbox.pid_of("writer").is_none());
        drop(pages.read(17).unwrap());
        let after = sandbox.pool();
        assert_eq!((after.evictions, after.dirty_evictions), (2, 1), "{policy}");
        let in_file =
            sandbox.read("data/pages").chunks(8192).filter(|page| **page == [1; 8192]).count();
        assert_eq!(in_file as u64, 17 - after.dirty);
    }
}

#[test]
fn a_killed_child_is_started_again() {
    let sandbox = Sandbox::running("-B 4 -c checkpoint_timeout=1s");
    let pages = sandbox.relation("pages", 0);
    for kind in ["checkpointer", "writer"] {
        let first = wait_for("it has attached", || sandbox.pid_of(kind));
        signal(first, Signal::SIGKILL);
        wait_until("it has a successor", || sandbox.pid_of(kind).is_some_and(|pid| pid != first));
    }
    pages.write_at(0, b"still served").unwrap();
    wait_until("the page is written", || sandbox.read("data/pages") == b"still served");
    sandbox.assert_sound();
}
