//! Removes all that a sandbox leaves. It is a process, so it also works after Ctrl-C or an abort.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use pagepool_engine::cluster::{DataDir, LockFile};

use super::child::{Child, THIS_BINARY};
use super::{is_alive, wait_until};

/// Every process of a sandbox, however it was detached, inherits its root in this variable.
pub(super) const MARK: &str = "PAGEPOOL_TEST_SANDBOX";

/// Starts a janitor, which cleans up when it is finished or this process dies.
pub(super) fn start(root: &Path) -> Child {
    let mut command = Command::new(THIS_BINARY);
    // Out of reach of what ends the test: Ctrl-C, or the janitor of an outer sandbox.
    command.process_group(0).env_remove(MARK);
    let janitor = Child::spawn(command, |parent| {
        let root: PathBuf = parent.receive();
        parent.pause("on duty");
        end_processes(&root);
        remove_segments(&root);
        fs::remove_dir_all(&root).unwrap();
    });
    janitor.send(root);
    janitor
}

/// The live processes that were started in the sandbox at `root`, or by one that was.
pub(super) fn processes(root: &Path) -> Vec<u32> {
    let mark = [MARK.as_bytes(), b"=", root.as_os_str().as_bytes()].concat();
    let is_marked = |pid: &u32| {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|entry| entry == mark)
    };
    let entries = fs::read_dir("/proc").unwrap();
    let pids = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(is_marked).collect()
}

/// The file of the named segment that `data_dir` refers to, whether or not it exists.
pub(super) fn segment_of(data_dir: &Path) -> Option<PathBuf> {
    let token = LockFile::open(&DataDir::open(data_dir).ok()?).ok()?.token().ok()??;
    Some(format!("/dev/shm/pagepool.{}.{token:016x}", geteuid()).into())
}

fn end_processes(root: &Path) {
    // A process may fork between the look and the kill.
    wait_until("no process is left", || {
        let pids = processes(root);
        for &pid in &pids {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
        }
        wait_until("the killed are gone", || !pids.iter().copied().any(is_alive));
        pids.is_empty()
    });
}

fn remove_segments(dir: &Path) {
    if let Some(segment) = segment_of(dir) {
        let _ = fs::remove_file(segment);
    }
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            remove_segments(&entry.path());
        }
    }
}
