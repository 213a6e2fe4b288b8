//! Commands that somebody else runs in a user's data directory.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::process::Command;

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

fn make_dir(path: &Path, owner: u32, mode: u32) {
    fs::create_dir(path).unwrap();
    chown(path, Some(owner), None).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn root_creates_no_data_directory_in_a_users_home() {
    if !geteuid().is_root() {
        return skip("another user's home", "it needs root");
    }
    let sandbox = Sandbox::new();
    let home = sandbox.path("home");
    make_dir(&home, OWNER, 0o755);
    symlink(&home, sandbox.path("link")).unwrap();
    let refusal = ["belongs to user 54321", "run this as that user", "mkdir -p"];
    for command in ["start -B 4", "set lock_timeout=1s"] {
        // As under `sudo -E`.
        let by_default = sandbox.ctl(command).without_env("PAGEPOOL_DATA");
        by_default.without_env("XDG_DATA_HOME").env("HOME", &home).fails(1, &refusal);
        for dir in ["home/data", "home/missing/data", "link/data"] {
            sandbox.ctl(command).env("PAGEPOOL_DATA", sandbox.path(dir)).fails(1, &refusal);
        }
    }
    assert!(sandbox.list("home").is_empty());

    make_dir(&home.join("roots"), 0, 0o700);
    make_dir(&sandbox.path("public"), OWNER, 0o1777);
    for dir in ["home/roots", "home/roots/new/data", "public/data", "new/data"] {
        sandbox.ctl("set lock_timeout=1s").env("PAGEPOOL_DATA", sandbox.path(dir)).succeeds();
    }
}

#[test]
fn root_creates_a_data_directory_in_a_users_volume_unless_that_is_a_home() {
    if !geteuid().is_root() {
        return skip("another user's volume", "it needs root");
    }
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("volume", "1m"));
        chown("volume", Some(OWNER), None).unwrap();
        fs::set_permissions("volume", Permissions::from_mode(0o755)).unwrap();
        make_dir("volume/project".as_ref(), OWNER, 0o755);
        ctl_from_child("set lock_timeout=1s -D volume/data");
        ctl_from_child("set lock_timeout=1s -D volume/project/data");

        let mut at_home = Command::new(env!("CARGO_BIN_EXE_test-ctl"));
        at_home.args(["set", "lock_timeout=1s", "-D", "volume/other"]).env("HOME", "volume");
        let errors = String::from_utf8(at_home.output().unwrap().stderr).unwrap();
        assert_mentions(&errors, &["belongs to user 54321"]);
    });
}
