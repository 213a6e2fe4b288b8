//! The harness leaves nothing behind, however a test ends.

use std::path::PathBuf;

use crate::harness::*;

#[test]
fn a_test_that_panics_or_is_killed_leaves_nothing() {
    for is_killed in [false, true] {
        let outer = Sandbox::new();
        let mut test = outer.child(|parent| {
            let sandbox = Sandbox::running("-B 4");
            sandbox.ctl("spawn sleep 600").succeeds();
            signal(sandbox.status().pid, Signal::SIGSTOP);
            parent.send((sandbox.root(), sandbox.segment_file(), sandbox.processes()));
            parent.pause("running");
            panic!("on purpose");
        });
        let (root, segment, pids): (PathBuf, PathBuf, Vec<u32>) = test.receive();
        assert!(root.exists() && segment.exists() && pids.len() >= 2);
        test.reach("running");
        if is_killed {
            test.kill();
            wait_until("the directory is gone", || !root.exists());
        } else {
            test.resume();
            assert_eq!(test.wait().code(), Some(101));
        }
        assert!(!root.exists() && !segment.exists());
        assert!(!pids.into_iter().any(is_alive));
    }
}
