//! Entries and ids of relations are not used up.

use pagepool::{Access, Error, Loader};

use crate::harness::*;

#[test]
fn any_number_of_files_can_be_used_in_turn() {
    let sandbox = Sandbox::running("-B 8 -c max_relations=3");
    let (backend, held) = (sandbox.connect(), sandbox.relation("held", 1));
    std::thread::scope(|scope| {
        for thread in 0..2 {
            let sandbox = &sandbox;
            scope.spawn(move || {
                let backend = sandbox.connect();
                for name in (0..300).map(|n| format!("file-{thread}-{n}")) {
                    let file = backend.open_path(sandbox.write(&name, &name), Access::ReadOnly);
                    assert_eq!(contents(&file.unwrap()), name.as_bytes());
                }
            });
        }
    });
    for name in (0..20).map(|n| n.to_string()) {
        backend.create(&name).unwrap().write_at(0, name.as_bytes()).unwrap();
        drop(
            backend.open_loader(&format!("loader {name}"), Loader::new(1, |_, _| Ok(()))).unwrap(),
        );
    }
    for name in (0..20).map(|n| n.to_string()) {
        assert_eq!(contents(&backend.open(&name).unwrap()), name.as_bytes());
    }
    held.write_at(0, b"still open").unwrap();
    sandbox.assert_sound();
}

#[test]
fn the_entry_that_was_closed_longest_ago_goes_first() {
    let sandbox = Sandbox::running("-B 8 -c max_relations=2");
    let backend = sandbox.connect();
    for name in ["hot", "a", "hot", "b", "hot", "c"] {
        backend.create(name).unwrap().write_at(0, b"x").unwrap();
    }
    assert_eq!(sandbox.pool().reads, 4);
}

#[test]
fn a_create_that_finds_no_entry_leaves_no_file_and_a_dead_backend_holds_none() {
    let sandbox = Sandbox::running("-B 8 -c max_relations=1");
    let mut holder = sandbox.child(|parent| {
        let _held = parent.connect().create("held").unwrap();
        parent.pause("open");
    });
    holder.reach("open");
    let backend = sandbox.connect();
    assert_fails!(backend.create("other"), Error::LimitReached { .. });
    assert!(!sandbox.path("data/other").exists());
    holder.kill();
    backend.create("other").unwrap();
}

#[test]
fn ids_come_round_again_but_never_to_an_old_handle() {
    let sandbox = Sandbox::running("-B 2 -c max_relations=2 -c page_size=4kB");
    let backend = sandbox.connect();
    let open = || backend.open_loader("pages", Loader::new(1, |_, _| Ok(()))).unwrap();
    let old = open();
    old.clone().remove().unwrap();
    for _ in 0..2 * 65_535 + 10 {
        let new = open();
        assert!(matches!(old.len(), Err(Error::Dropped)));
        new.remove().unwrap();
    }
}
