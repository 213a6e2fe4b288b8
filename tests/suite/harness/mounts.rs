//! File systems that only a child and what it starts can see.

use std::fs;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::CloneFlags;

use super::enter_namespaces;

fn mount_privately(kind: &str, at: &str, options: &str) -> bool {
    let (none, private) = (None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE);
    fs::create_dir_all(at).unwrap();
    enter_namespaces(CloneFlags::CLONE_NEWNS)
        && mount(none, "/", none, private, none).is_ok()
        && mount(Some(kind), at, Some(kind), MsFlags::empty(), Some(options)).is_ok()
}

/// Mounts a disk of `size`, if this process may.
pub fn mount_tmpfs(at: &str, size: &str) -> bool {
    mount_privately("tmpfs", at, &format!("size={size}"))
}

/// Mounts an overlay of the sandbox's directory `lower`, if this process may.
pub fn mount_overlay(at: &str) -> bool {
    fs::create_dir_all("lower").unwrap();
    let overlay = || {
        ["layers/upper", "layers/work"].iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
        mount_privately("overlay", at, "lowerdir=lower,upperdir=layers/upper,workdir=layers/work")
    };
    // The sandbox may be on an overlay itself, which cannot be an upper layer.
    overlay() || mount_tmpfs("layers", "256m") && overlay()
}

/// Runs `ctl` from a child, whose limits and namespaces it inherits, and gives its warnings.
#[track_caller]
pub fn ctl_from_child(words: &str) -> String {
    let ctl = Command::new(env!("CARGO_BIN_EXE_test-ctl")).args(words.split(' ')).output().unwrap();
    let errors = String::from_utf8_lossy(&ctl.stderr).into_owned();
    assert!(ctl.status.success(), "ctl {words}: {errors}");
    errors
}
