//! Dropping a relation: all of it or nothing, and its disk space with it.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use pagepool::{Access, Error, Relation};
use pagepool_engine::sys::faults::{Point, Trap};

use crate::harness::*;

fn with_overflow(sandbox: &Sandbox) -> [Relation; 2] {
    let main = sandbox.connect().create("pages").unwrap();
    let forks = [main.overflow().unwrap(), main];
    forks.iter().for_each(|fork| fork.write_at(0, b"data").unwrap());
    forks
}

#[test]
fn a_drop_that_fails_leaves_both_forks() {
    let sandbox = Sandbox::running("-B 4");
    let (forks, dropper) = (with_overflow(&sandbox), sandbox.connect());
    dropper.set_lock_timeout(Some(Duration::from_millis(30)));
    for fork in &forks {
        let _pin = fork.pin(0).unwrap();
        assert_fails!(dropper.drop_relation("pages"), Error::LockTimeout { .. });
        forks.iter().for_each(|fork| assert_eq!(contents(fork), b"data"));
    }
    let mut unprivileged = sandbox.child(|parent| {
        let backend = parent.connect();
        let dropped = while_read_only("data", || backend.drop_relation("pages"));
        assert_fails!(dropped, Error::Io { action: "remove", .. });
    });
    unprivileged.finish();
    forks.iter().for_each(|fork| assert_eq!(contents(fork), b"data"));
    dropper.set_lock_timeout(None);
    dropper.drop_relation("pages").unwrap();
    forks.iter().for_each(|fork| _ = assert_fails!(fork.len(), Error::Dropped));
    assert!(!sandbox.list("data").iter().any(|name| name.ends_with("pages")));
}

#[test]
fn a_drop_that_is_killed_takes_both_forks_or_neither() {
    let (sandbox, plan) = Sandbox::with_plan("-B 4");
    let points =
        [Point::FenceRaised, Point::DiscardClaimed, Point::FileShrunk, Point::IntentCleared];
    let both = points.into_iter().flat_map(|point| [(point, 0), (point, 1)]);
    for (point, skip) in both.chain([(Point::IntentPublished, 0)]) {
        drop(with_overflow(&sandbox));
        let signal = Signal::SIGKILL;
        plan.set_trap(Some(Trap { point, pid: None, skip, signal, persistent: false }));
        assert!(!sandbox.pagepool("drop pages").spawn().wait().success(), "{point:?}");
        let main = sandbox.connect().create("pages").unwrap();
        assert_eq!(contents(&main), contents(&main.overflow().unwrap()), "{point:?} {skip}");
    }
    sandbox.assert_sound();
}

#[test]
fn a_drop_frees_the_disk_space_whoever_has_the_file_open() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.write("data/pages", random_bytes(1, 1 << 20));
    let by_path = sandbox.connect().open_path(sandbox.path("data/pages"), Access::ReadOnly);
    let _idle = (by_path.unwrap(), with_overflow(&sandbox));
    let files =
        ["data/pages", "data/.overflow.pages"].map(|name| File::open(sandbox.path(name)).unwrap());
    sandbox.pagepool("drop pages").succeeds();
    assert_eq!(files.map(|file| file.metadata().unwrap().blocks()), [0, 0]);
}

#[test]
fn nobody_keeps_a_closed_file_that_was_deleted_from_outside() {
    let sandbox = Sandbox::running("-B 4 -c checkpoint_timeout=1s");
    let (backend, path) = (sandbox.connect(), sandbox.write("file", ""));
    let file = backend.open_path(&path, Access::ReadWrite).unwrap();
    file.write_at(0, &[1; 64 * 8192]).unwrap();
    wait_until("the daemon has written it", || sandbox.pool().dirty == 0);
    drop(file);
    fs::remove_file(&path).unwrap();
    let has_it = |pid: &u32| {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let mut files = descriptors.filter_map(|fd| fs::read_link(fd.path()).ok());
        files.any(|file| file.to_string_lossy().starts_with(path.to_str().unwrap()))
    };
    assert!(!has_it(&std::process::id()));
    wait_until("the daemon's children have closed it", || !sandbox.processes().iter().any(has_it));
}

#[test]
fn the_pages_of_a_deleted_file_can_be_given_up() {
    for way in ["drop --path gone/file", "drop ABSOLUTE", "remove"] {
        let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
        let (backend, path) = (sandbox.connect(), sandbox.write("gone/file", "old"));
        let file = backend.open_path(&path, Access::ReadWrite).unwrap();
        file.write_at(0, b"new").unwrap();
        fs::remove_dir_all(sandbox.path("gone")).unwrap();
        sandbox.ctl("stop").fails(1, &["pagepool drop --path", "gone/file"]);
        match way {
            "remove" => file.remove().unwrap(),
            _ => _ = sandbox.pagepool(&way.replace("ABSOLUTE", path.to_str().unwrap())).succeeds(),
        }
        sandbox.ctl("stop").succeeds();
    }
}

#[test]
fn removing_a_file_takes_nothing_from_one_that_had_its_path_before() {
    let sandbox = Sandbox::running(&format!("-B 4 {NO_WRITER}"));
    let open = || sandbox.connect().open_path(sandbox.write("log", "old"), Access::ReadWrite);
    let rotated = open().unwrap();
    rotated.write_at(0, b"new").unwrap();
    fs::rename(sandbox.path("log"), sandbox.path("log.1")).unwrap();
    open().unwrap().remove().unwrap();
    rotated.sync().unwrap();
    assert_eq!(sandbox.read("log.1"), b"new");
}

#[test]
fn a_file_that_was_only_read_may_become_unreadable() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.write("file", "text");
    let mut child = sandbox.child(|parent| {
        drop_privileges();
        let backend = parent.connect();
        drop(backend.open_path("file", Access::ReadOnly).unwrap());
        fs::set_permissions("file", std::os::unix::fs::PermissionsExt::from_mode(0o0)).unwrap();
        backend.checkpoint().unwrap();
    });
    child.finish();
}

#[test]
fn a_deleted_file_with_no_dirty_page_is_in_nobodys_way() {
    let sandbox = Sandbox::running("-B 4");
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let path = sandbox.write("gone/file", "old");
        let file = sandbox.connect().open_path(&path, access).unwrap();
        assert_eq!(file.write_at(0, b"new").is_ok(), access == Access::ReadWrite);
        drop(file);
        fs::remove_dir_all(sandbox.path("gone")).unwrap();
        sandbox.ctl("checkpoint").succeeds();
    }
}

#[test]
fn a_drop_or_a_rename_looks_at_no_other_relation() {
    let sandbox = Sandbox::running("-B 4 -c max_relations=256");
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        (0..200).for_each(|number| drop(backend.create(&format!("r{number}")).unwrap()));
        let known = backend.open("r4").unwrap();
        known.extend(1).unwrap();
        forbid_relation_entries_from(8, &backend, &known);
        backend.drop_relation("r0").and_then(|()| backend.rename("r1", "r2")).unwrap();
        backend.create("again").and_then(|_| backend.open("r3")).unwrap();
        // Detaching does look at each.
        exit_now(0);
    });
    child.finish();
}
