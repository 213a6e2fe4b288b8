//! Temporary relations.

use pagepool::Error;

use crate::harness::{Sandbox, contents, random_bytes};

const FLAGS: &str = "-B 4 -c temp_buffers=32kB";

/// The files of the data directory that a process has open and that have no name.
fn nameless_files(sandbox: &Sandbox, pid: u32) -> usize {
    let links = std::fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .flatten()
        .flat_map(|fd| fd.path().read_link());
    links
        .filter(|target| {
            target.starts_with(sandbox.data_dir())
                && target.to_string_lossy().ends_with("(deleted)")
        })
        .count()
}

#[test]
fn they_spill_and_touch_no_shared_frame() {
    let sandbox = Sandbox::running(FLAGS);
    let (backend, bytes) = (sandbox.connect(), random_bytes(1, 300_000));
    let (first, second) =
        (backend.create_temporary().unwrap(), backend.create_temporary().unwrap());
    first.write_at(0, &bytes).unwrap();
    second.write_at(0, b"other").unwrap();
    first.truncate(30).unwrap();
    assert!(contents(&first) == bytes[..30 * 8192] && contents(&second) == b"other");
    assert_eq!((sandbox.pool().reads, sandbox.pool().hits), (0, 0));

    let pins = Vec::from_iter((0..4).map(|block| first.pin(block).unwrap()));
    assert!(pins.iter().all(|pin| (-4..=-1).contains(&pin.buffer())));
    assert_fails!(first.pin(4), Error::NoUnpinnedBuffers { .. });
    assert_eq!(sandbox.relation("shared", 1).read(0).unwrap().buffer(), 1);

    drop(pins);
    assert!(nameless_files(&sandbox, std::process::id()) > 0);
    drop((first, second));
    assert_eq!(nameless_files(&sandbox, std::process::id()), 0);
}

#[test]
fn one_batch_can_change_them_and_shared_relations() {
    let sandbox = Sandbox::running(FLAGS);
    let backend = sandbox.connect();
    let relations = [backend.create_temporary().unwrap(), backend.create("shared").unwrap()];
    relations.iter().for_each(|relation| _ = relation.extend(1).unwrap());
    for (value, commits) in [(1, true), (2, false)] {
        let mut batch = backend.batch().unwrap();
        relations.iter().for_each(|relation| batch.write(relation, 0).unwrap().fill(value));
        assert_fails!(
            batch.read(&sandbox.connect().create_temporary().unwrap(), 0),
            Error::WrongBackend
        );
        if commits {
            batch.commit().unwrap();
        }
    }
    assert!(relations.iter().all(|relation| contents(relation) == [1; 8192]));
}

#[test]
fn they_vanish_with_a_killed_backend() {
    let sandbox = Sandbox::running(FLAGS);
    let before = sandbox.list("data");
    let mut child = sandbox.child(|parent| {
        let temporary = parent.connect().create_temporary().unwrap();
        temporary.write_at(0, &[1; 100_000]).unwrap();
        parent.pause("spilled");
    });
    child.reach("spilled");
    assert!(nameless_files(&sandbox, child.pid()) > 0);
    child.kill();
    assert_eq!(sandbox.list("data"), before);
    sandbox.assert_sound();
}
