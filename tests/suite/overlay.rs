//! overlayfs, the root of every Docker container.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::thread;

use nix::sys::wait::wait;
use pagepool::{Access, Backend};
use pagepool_admin::control::{Request, Response};
use pagepool_admin::{cluster, control};
use pagepool_engine::cluster::{Cluster, check_slot_locks, segment_name};
use pagepool_engine::loaders::Mirror;

use crate::harness::*;

const START: &str = "start -B 8 -c max_backends=4 -c max_relations=8";

fn start_on_overlay(parent: &Parent) -> Backend {
    parent.needs(mount_overlay("data"));
    ctl_from_child(START);
    parent.connect()
}

#[test]
fn a_mapping_keeps_a_lock_in_memory_and_is_seen_not_to_on_overlayfs() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_overlay("stacked") && mount_tmpfs("memory", "1m"));
        let check = |path| check_slot_locks(&File::create_new(path).unwrap());
        check("memory/file").unwrap();
        assert_mentions(&check("stacked/file").unwrap_err().to_string(), &["does not keep a lock"]);
    });
}

#[test]
fn a_live_backend_is_never_reaped_and_a_dead_one_is() {
    Sandbox::new().run_with_mounts(|parent| {
        let backend = start_on_overlay(parent);
        let pages = backend.create("pages").unwrap();
        pages.extend(2).unwrap();
        let _latch = pages.read(0).unwrap();
        in_fork(|| {
            let pages = parent.connect().open("pages").unwrap();
            std::mem::forget(pages.exclusive(1).unwrap());
            std::mem::forget(pages);
        });
        thread::scope(|scope| drop(scope.spawn(|| drop(parent.connect()))));
        cluster(&backend).reap_dead();
        let other = parent.connect();
        assert_ne!(format!("{backend:?}"), format!("{other:?}"), "two backends share a slot");
        let theirs = other.open("pages").unwrap();
        assert!(theirs.try_exclusive(0).unwrap().is_none());
        assert!(theirs.try_exclusive(1).unwrap().is_some());
    });
}

#[test]
fn a_dev_shm_on_overlayfs_is_passed_over_for_a_memfd() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_overlay("/dev/shm"));
        assert_mentions(&ctl_from_child(START), &["does not keep a lock", "memfd"]);
        parent.connect().create("pages").unwrap().write_at(0, b"works").unwrap();
    });
}

#[test]
fn no_second_segment_starts_beside_a_live_client_whatever_its_children_do() {
    Sandbox::new().run_with_mounts(|parent| {
        let backend = start_on_overlay(parent);
        let shared: Cluster = cluster(&backend).clone();
        assert!(shared.lock_file().daemon_is_alive().unwrap());
        let Ok(Response::Status(status)) = control::call(shared.dir(), &Request::Status, DEADLINE)
        else {
            panic!("no status");
        };
        fs::remove_file(format!("/dev/shm/{}", segment_name(shared.token()))).unwrap();
        signal(status.pid, Signal::SIGKILL);
        wait_until("the daemon is dead", || !shared.lock_file().daemon_is_alive().unwrap());
        let start = Command::new(env!("CARGO_BIN_EXE_test-ctl")).args(START.split(' ')).output();
        assert_mentions(&String::from_utf8_lossy(&start.unwrap().stderr), &["clients still use"]);

        fork_off(|| wait_until("the test is over", || fs::exists("over").unwrap()));
        drop(backend);
        ctl_from_child(START);
        ctl_from_child("stop");
        fs::write("over", "").unwrap();
        wait().unwrap();
    });
}

#[test]
fn a_file_that_is_copied_up_stays_one_relation() {
    let sandbox = Sandbox::running("-B 8");
    for name in ["plain", "linked", "chmod", "mirrored"] {
        sandbox.write(&format!("lower/{name}"), [b'o'; 2 * 8192]);
    }
    fs::hard_link(sandbox.path("lower/linked"), sandbox.path("lower/twin")).unwrap();
    // The copies must get another birth time.
    let made = || sandbox.write("clock", "x").metadata().unwrap().modified().unwrap();
    let before = made();
    wait_until("the file system's clock has moved on", || made() > before);
    sandbox.run_with_mounts(|parent| {
        parent.needs(mount_overlay("root"));
        let (first, second) = (parent.connect(), parent.connect());
        for path in ["root/plain", "root/linked", "root/chmod"] {
            let reader = first.open_path(path, Access::ReadOnly).unwrap();
            assert_eq!(reader.read(0).unwrap()[0], b'o');
            let held = reader.read(1).unwrap();
            if path == "root/chmod" {
                fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
            }
            let writer = second.open_path(path, Access::ReadWrite).unwrap();
            writer.write_at(0, b"N").unwrap();
            assert_eq!((reader.read(0).unwrap()[0], held[0]), (b'N', b'o'), "{path}");
            second.evict(&writer, 0).unwrap();
            assert_eq!(reader.read(0).unwrap()[0], b'N', "{path}");
        }
        let twin = first.open_path("root/twin", Access::ReadOnly).unwrap();
        assert_eq!(twin.read(0).unwrap()[0], b'o');

        let path = "root/mirrored".as_ref();
        let mirror =
            |file: File| Mirror::open(&first.as_ref().relations, path, &file.into(), None).unwrap();
        let reader = mirror(File::open(path).unwrap());
        reader.set_stamp(7).unwrap();
        let writer = mirror(File::options().read(true).write(true).open(path).unwrap());
        assert_eq!(writer.stamp().unwrap(), 7);
    });
}
