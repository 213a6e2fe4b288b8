//! Commands that somebody else runs in a user's data directory.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

use nix::unistd::geteuid;

use crate::harness::*;

const OWNER: u32 = 54_321;

#[test]
fn root_leaves_nothing_of_its_own_in_a_users_directory() {
    if !geteuid().is_root() {
        return skip("another user's directory", "it needs root");
    }
    // One that was never used, one that was, and a volume of root's that the user has used.
    for (dir_owner, was_used) in [(OWNER, false), (OWNER, true), (0, true)] {
        let sandbox = Sandbox::new();
        fs::create_dir(sandbox.data_dir()).unwrap();
        if was_used {
            sandbox.start("-B 4");
            sandbox.ctl("stop").succeeds();
        }
        let files = || sandbox.data_dir().read_dir().unwrap().map(|file| file.unwrap().path());
        files().for_each(|file| chown(file, Some(OWNER), None).unwrap());
        chown(sandbox.data_dir(), Some(dir_owner), None).unwrap();
        let before = sandbox.list("data");
        for command in ["start -B 4", "restart", "set lock_timeout=1s"] {
            sandbox.ctl(command).fails(1, &["belongs to user 54321", "run this as that user"]);
        }
        sandbox.pagepool("serve -B 4").fails(1, &["belongs to user 54321"]);
        sandbox.ctl("status").exits_with(3);
        sandbox.ctl("stop").succeeds();
        assert_eq!(sandbox.list("data"), before);
        assert!(files().all(|file| file.metadata().unwrap().uid() == OWNER));
    }
}
