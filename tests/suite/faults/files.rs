//! Names that are long, shared or used again.

use std::fs;
use std::os::unix::fs::symlink;

use pagepool::{Access, Error};

use crate::harness::*;

#[test]
fn all_names_of_a_file_share_its_frames() {
    let sandbox = Sandbox::running("-B 4");
    let backend = sandbox.connect();
    let original = backend.create("original").unwrap();
    original.write_at(0, b"unwritten").unwrap();
    fs::hard_link(sandbox.path("data/original"), sandbox.path("data/hard")).unwrap();
    symlink("data/original", sandbox.path("soft")).unwrap();
    let frame = original.pin(0).unwrap().frame();
    let other = sandbox.connect();
    for alias in [
        other.open("hard"),
        other.open_path(sandbox.path("soft"), Access::ReadWrite),
        other.open_path(sandbox.path("tmp/../data/original"), Access::ReadOnly),
    ] {
        let alias = alias.unwrap();
        assert_eq!(contents(&alias), b"unwritten");
        assert_eq!(alias.pin(0).unwrap().frame(), frame);
    }
    backend.drop_relation("original").unwrap();
    assert!(!sandbox.path("data/original").exists());
    assert_eq!(sandbox.read("data/hard"), b"unwritten", "the other name keeps every commit");
}

#[test]
fn a_dropped_relations_pages_never_reach_its_successor() {
    let sandbox = Sandbox::running("-B 4");
    let old = sandbox.relation("pages", 0);
    old.write_at(0, &[1; 3 * 8192]).unwrap();
    sandbox.pagepool("drop pages").succeeds();
    assert!(!sandbox.path("data/pages").exists());
    let new = sandbox.relation("pages", 3);
    assert_fails!(old.write_at(0, b"late"), Error::Dropped);
    assert_fails!(old.len(), Error::Dropped);
    assert_same_bytes(&contents(&new), &[0; 3 * 8192], "the relation");
    new.write_at(8192, &[2; 8192]).unwrap();
    sandbox.ctl("checkpoint").succeeds();
    sandbox.ctl("restart").succeeds();
    let expected = [[0; 8192], [2; 8192], [0; 8192]].concat();
    assert_same_bytes(&sandbox.pagepool("get pages").succeeds().stdout, &expected, "the relation");
}

#[test]
fn a_data_directory_may_have_a_longer_path_than_a_socket() {
    let sandbox = Sandbox::new();
    let dir = "répertoire de données ".repeat(9);
    sandbox.ctl("start -B 4 -D").arg(&dir).succeeds();
    sandbox.pagepool("put note -D").arg(&dir).input("text").succeeds();
    sandbox.ctl("stop -D").arg(&dir).succeeds();
    assert_eq!(sandbox.read(&format!("{dir}/note")), b"text");
}
