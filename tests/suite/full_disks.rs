//! Disks that fill up, and pools that fill with pages that cannot be written.

use std::fs;
use std::io::ErrorKind::StorageFull;
use std::os::unix::fs::MetadataExt;

use pagepool::{Access, Backend, Error, Relation};
use pagepool_engine::sys::faults::{Point, Trap};

use crate::harness::*;

const PAGE: usize = 8192;

/// An empty relation on a disk of 32 pages.
fn on_small_disk(parent: &Parent) -> (Backend, Relation) {
    parent.needs(mount_tmpfs("small", "256k"));
    fs::write("small/file", "").unwrap();
    let backend = parent.connect();
    let relation = backend.open_path("small/file", Access::ReadWrite).unwrap();
    (backend, relation)
}

fn space_taken() -> u64 {
    fs::metadata("small/file").unwrap().blocks() * 512
}

#[test]
fn growth_that_does_not_fit_fails_and_changes_nothing() {
    Sandbox::running(&format!("-B 64 {NO_WRITER}")).run_with_mounts(|parent| {
        let (_backend, file) = on_small_disk(parent);
        assert_fails!(file.extend(33), Error::Io { source, .. } if source.kind() == StorageFull);
        assert_eq!((file.len().unwrap(), space_taken()), (0, 0));

        let (bytes, mut length) = (random_bytes(1, 40 * PAGE), 0);
        while file.write_at(length as u64, &bytes[length..][..5000]).is_ok() {
            length += 5000;
        }
        assert_eq!((length, file.len().unwrap()), (260_000, 260_000));
        file.sync().unwrap();
        assert_same_bytes(&fs::read("small/file").unwrap(), &bytes[..length], "the file");
    });
}

#[test]
fn a_sparse_relation_takes_space_for_each_page_at_its_first_change() {
    Sandbox::running(&format!("-B 64 {NO_WRITER}")).run_with_mounts(|parent| {
        let (backend, file) = on_small_disk(parent);
        file.set_len(1 << 40).unwrap();
        file.write_at(2 << 40, b"far").unwrap();
        assert!(space_taken() <= PAGE as u64);
        let change = |block: u32| {
            drop(file.read(block * 1000)?);
            file.exclusive(block * 1000)?.update(|page| page.fill(1))
        };
        (0..31).for_each(|block| change(block).unwrap());
        assert_fails!(change(31), Error::Io { source, .. } if source.kind() == StorageFull);
        assert_eq!(*file.read(31_000).unwrap(), [0; PAGE]);
        change(30).unwrap();
        backend.checkpoint().unwrap();

        // The same goes for the holes of a file that the pool did not make.
        file.remove().unwrap();
        let file = backend.open_path("small/file", Access::ReadWrite).unwrap();
        file.write_at(0, b"has space").unwrap();
        assert_fails!(file.write_at(PAGE as u64, b"has none"), Error::Io { .. });
        file.sync().unwrap();
    });
}

#[test]
fn space_that_a_killed_backend_had_reserved_comes_back() {
    let (sandbox, plan) = Sandbox::with_plan("-B 4");
    let (point, signal) = (Point::SpaceReserved, Signal::SIGKILL);
    plan.set_trap(Some(Trap { point, pid: None, skip: 0, signal, persistent: false }));
    let mut child =
        sandbox.child(|parent| _ = parent.connect().create("pages").unwrap().extend(1024));
    assert!(!child.wait().success());
    assert_eq!(sandbox.connect().open("pages").unwrap().len().unwrap(), 0);
    assert!(sandbox.path("data/pages").metadata().unwrap().blocks() * 512 < PAGE as u64);
}

#[test]
fn a_daemon_on_a_full_disk_serves_checkpoints_and_stops() {
    Sandbox::new().run_with_mounts(|parent| {
        parent.needs(mount_tmpfs("data", "256k"));
        ctl_from_child("start -B 64 -c max_backends=2 -c shared_memory_type=memfd");
        let backend = parent.connect();
        let pages = backend.create("pages").unwrap();
        let fits = |block: &usize| pages.write_at((block * PAGE) as u64, &[7; PAGE]).is_ok();
        let count = (0..).take_while(fits).count();
        let _ = fs::write("data/filler", [0; PAGE]);
        for command in ["checkpoint", "reload", "stop"] {
            ctl_from_child(command);
        }
        assert_same_bytes(&fs::read("data/pages").unwrap(), &vec![7; count * PAGE], "the file");
    });
}

#[test]
fn a_pool_full_of_pages_that_cannot_be_written_still_serves_other_files() {
    for policy in evicting_policies() {
        let sandbox =
            Sandbox::running(&format!("-B 128 {NO_WRITER} -c buffer_pool_algorithm={policy}"));
        let (bytes, stuck) = (random_bytes(1, 300 * PAGE), random_bytes(2, 128 * PAGE));
        sandbox.write("data/healthy", &bytes);
        sandbox.write("data/stuck", vec![0; 200 * PAGE]);
        sandbox.connect().open("stuck").unwrap().write_at(0, &stuck).unwrap();
        fs::rename(sandbox.path("data/stuck"), sandbox.path("aside")).unwrap();

        let healthy = sandbox.connect().open("healthy").unwrap();
        assert_same_bytes(&contents(&healthy), &bytes, policy);
        assert_same_bytes(&sandbox.pagepool("get healthy").succeeds().stdout, &bytes, policy);
        healthy.write_at(0, &stuck).unwrap();
        healthy.sync().unwrap();
        assert_same_bytes(&sandbox.read("data/healthy")[..stuck.len()], &stuck, policy);
        let pool = sandbox.pool();
        assert!((pool.nbuffers, pool.dirty) == (128, 128) && pool.reads >= 728, "{pool:?}");
        sandbox.assert_sound();

        fs::rename(sandbox.path("aside"), sandbox.path("data/stuck")).unwrap();
        sandbox.ctl("checkpoint").succeeds();
        let backend = sandbox.connect();
        let (healthy, mut batch) = (backend.open("healthy").unwrap(), backend.batch().unwrap());
        (96..128).for_each(|block| _ = batch.write_range(&healthy, block, 0..1).unwrap());
        drop(batch);
        sandbox.ctl("stop").succeeds();
        assert_same_bytes(&sandbox.read("data/stuck")[..stuck.len()], &stuck, policy);
    }
}
