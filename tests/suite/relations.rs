//! Names, paths and links, and a relation's life.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::sys::stat::Mode;
use pagepool::{Access, Error};

use crate::harness::*;

#[test]
fn no_name_escapes_the_data_directory() {
    let sandbox = Sandbox::running("-B 4");
    let outside = sandbox.write("outside", "untouched");
    let (around, inside) = (sandbox.list("."), sandbox.list("data"));
    let backend = sandbox.connect();
    let too_long = "x".repeat(256);
    for name in [
        "",
        ".",
        "..",
        "../outside",
        "../new",
        "a/../../outside",
        "a/b",
        "a/",
        "./a",
        outside.to_str().unwrap(),
        "a\0b",
        "a\nb",
        "\x1b[2J",
        ".hidden",
        "pagepool.toml",
        "pagepool.lock",
        "PAGEPOOL.LOG",
        &too_long,
    ] {
        assert_fails!(backend.create(name), Error::InvalidRelation { .. });
        assert_fails!(backend.open(name), Error::InvalidRelation { .. });
        assert_fails!(backend.drop_relation(name), Error::InvalidRelation { .. });
    }
    sandbox.pagepool("put ../outside").input("changed").fails(1, &["cannot be a relation"]);
    assert_eq!((sandbox.list("."), sandbox.list("data")), (around, inside));
    assert_eq!(sandbox.read("outside"), b"untouched");
}

#[test]
fn unusual_names_are_plain_files() {
    let sandbox = Sandbox::running("-B 4");
    let backend = sandbox.connect();
    for name in ["two words", "données-表", "-rf", "a..b", "pagepool", "a\\b", &"x".repeat(255)] {
        backend.create(name).unwrap().write_at(0, name.as_bytes()).unwrap();
        backend.checkpoint().unwrap();
        assert_eq!(sandbox.read(&format!("data/{name}")), name.as_bytes());
    }
}

#[test]
fn a_name_never_follows_a_symbolic_link() {
    let sandbox = Sandbox::running("-B 4");
    sandbox.write("outside", "untouched");
    symlink("../outside", sandbox.path("data/link")).unwrap();
    symlink("../absent", sandbox.path("data/dangling")).unwrap();
    let backend = sandbox.connect();
    for name in ["link", "dangling"] {
        assert_fails!(backend.open(name), Error::InvalidRelation { .. });
        assert_fails!(backend.create(name), Error::InvalidRelation { .. });
    }
    assert!(!sandbox.path("absent").exists());
}

#[test]
fn only_a_regular_file_that_exists_is_a_relation() {
    let sandbox = Sandbox::running("-B 4");
    nix::unistd::mkfifo(&sandbox.path("data/fifo"), Mode::S_IRWXU).unwrap();
    fs::create_dir(sandbox.path("data/folder")).unwrap();
    // In a child, so that an open that blocks fails the test rather than hanging it.
    let mut child = sandbox.child(|parent| {
        let backend = parent.connect();
        assert_fails!(backend.open("absent"), Error::NotFound { .. });
        assert_fails!(backend.drop_relation("absent"), Error::NotFound { .. });
        assert_fails!(backend.open_path("absent", Access::ReadWrite), Error::NotFound { .. });
        assert_fails!(backend.open("fifo"), Error::InvalidRelation { .. });
        assert_mentions(&backend.open("folder").unwrap_err().to_string(), &["folder"]);
        for path in ["data/fifo", "data/folder", "data/pagepool.lock"] {
            assert_fails!(backend.open_path(path, Access::ReadOnly), Error::InvalidRelation { .. });
        }
    });
    child.finish();
}

#[test]
fn a_read_only_file_can_be_read_and_never_changed() {
    let sandbox = Sandbox::running("-B 2");
    let bytes = random_bytes(1, 5 * 8192 + 17);
    let path = sandbox.write("archive", &bytes);
    fs::set_permissions(&path, Permissions::from_mode(0o444)).unwrap();
    let modified = || fs::metadata(&path).unwrap().modified().unwrap();
    let before = modified();
    let mut reader = sandbox.child(|parent| {
        drop_privileges();
        let backend = parent.connect();
        let text = assert_fails!(backend.open_path("archive", Access::ReadWrite), Error::Io { .. });
        assert_mentions(&text, &["archive", "Permission denied"]);
        let archive = backend.open_path("archive", Access::ReadOnly).unwrap();
        assert_same_bytes(&contents(&archive), &fs::read("archive").unwrap(), "the archive");
        assert_fails!(archive.exclusive(0), Error::ReadOnly { .. });
        assert_fails!(archive.try_cleanup(0), Error::ReadOnly { .. });
        assert_fails!(archive.pin(0).unwrap().exclusive(), Error::ReadOnly { .. });
        assert_fails!(backend.batch().unwrap().write(&archive, 0), Error::ReadOnly { .. });
        assert_fails!(archive.write_at(0, b"x"), Error::ReadOnly { .. });
        assert_fails!(archive.extend(1), Error::ReadOnly { .. });
        assert_fails!(archive.truncate(0), Error::ReadOnly { .. });
        assert_fails!(archive.set_len(1), Error::ReadOnly { .. });
        archive.sync().unwrap();
        backend.checkpoint().unwrap();
        archive.remove().unwrap();
    });
    reader.finish();
    sandbox.ctl("stop").succeeds();
    assert_same_bytes(&sandbox.read("archive"), &bytes, "the file");
    assert_eq!(modified(), before);
}

#[test]
fn removing_a_relation_opened_by_path_writes_and_keeps_its_file() {
    let sandbox = Sandbox::running("-B 4");
    let path = sandbox.write("notes", "old text");
    let notes = sandbox.connect().open_path(&path, Access::ReadWrite).unwrap();
    notes.write_at(0, b"new").unwrap();
    notes.remove().unwrap();
    assert_eq!(sandbox.read("notes"), b"new text");
    assert_eq!(sandbox.pool().free, 4);
}

#[test]
fn a_file_that_was_replaced_gets_no_stale_page() {
    let sandbox = Sandbox::running("-B 4 -c trickle_write_batch_size=0");
    sandbox.pagepool("put pages").input("stale").succeeds();
    fs::rename(sandbox.path("data/pages"), sandbox.path("aside")).unwrap();
    sandbox.write("data/pages", "other");
    sandbox.ctl("checkpoint").fails(1, &["\"pages\"", "replaced"]);
    assert_eq!(sandbox.read("data/pages"), b"other");
    fs::rename(sandbox.path("aside"), sandbox.path("data/pages")).unwrap();
    sandbox.ctl("stop").succeeds();
    assert_eq!(sandbox.read("data/pages"), b"stale");
}

#[test]
fn limits_are_named_errors() {
    let sandbox = Sandbox::running("-B 4 -c max_relations=2");
    let backend = sandbox.connect();
    let [a, _b] = ["a", "b"].map(|name| backend.create(name).unwrap());
    assert_mentions(
        &assert_fails!(backend.create("c"), Error::LimitReached { .. }),
        &["max_relations"],
    );
    assert_fails!(a.set_len(u64::MAX), Error::RelationTooLarge { .. });
    assert_fails!(a.extend(u32::MAX), Error::RelationTooLarge { .. });
    assert_fails!(a.write_at(u64::MAX, b"x"), Error::RelationTooLarge { .. });
    assert_eq!(a.read_at(u64::MAX, &mut [0; 8]).unwrap(), 0);
    assert_eq!(a.len().unwrap(), 0);
    a.remove().unwrap();
    backend.create("c").unwrap();
}

#[test]
fn concurrent_extends_get_distinct_blocks() {
    let sandbox = Sandbox::running("-B 8");
    let extend = |parent: &mut Parent| {
        let pages = parent.connect().create("pages").unwrap();
        parent.send(Vec::from_iter((0..500).map(|_| pages.extend(1).unwrap())));
    };
    let mut children = [(); 4].map(|()| sandbox.child(extend));
    let mut blocks = Vec::from_iter(children.iter_mut().flat_map(Child::receive::<Vec<u32>>));
    blocks.sort();
    assert_eq!(blocks, Vec::from_iter(0..2000));
}
